"""A plant that is known by its measured frequency response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import Timebase
from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import Array, frozen, or_one, size, sizes
from normopt.lti.domain import margins, to_half_plane
from normopt.lti.system import System
from normopt.plants.fitting import rough_model
from normopt.plants.response import TrueG

NO_TIME_IN_DATA = (
    "Measured data have no response over time, so they give no limit in time, steady state, L1 norm, time plot or "
    "sampled plant. Use Hinf or GainMask, or assess the controller on a model."
)
_FEWEST_LINES = 8
# What lies below the first line is read off the lines within an octave of it. If those are fewer than so many, the
# lines of a second octave fill them up.
_FIRST_LINES = 4
# Those lines contradict it if it is off by this share, or if their slope is off by so many powers of the frequency.
_CONTRADICTED = 0.6
_WRONG_SLOPE = 0.6
# A pole within this factor of the first line shapes the response below it.
_SLOW = 10.0


@dataclass(frozen=True, eq=False)
class FrequencyData:
    """A measured response, with the poles of the plant that are not stable. Every builder of `Problem` takes it as G.

    For a stable plant, pass the ``control.frd`` itself.

    Parameters
    ----------
    frd : control.FrequencyResponseData
        Its frequencies are in radians per unit of time, in any order.
    poles : array_like
        Each as often as the plant has it, such as ``[0, 0]`` for a free mass. Data cannot show them.
    """

    frd: Any
    poles: ArrayLike = ()

    def __post_init__(self) -> None:
        if not isinstance(self.frd, ct.FrequencyResponseData):
            raise InvalidProblemError(
                f"FrequencyData needs a control.frd(response, frequencies), not {type(self.frd).__name__}."
            )
        try:
            poles = np.array(self.poles, dtype=complex, ndmin=1)
        except (TypeError, ValueError):
            poles = np.array([[np.nan]])
        if poles.ndim > 1 or not np.isfinite(poles).all():
            raise InvalidProblemError(f"poles must be a list of numbers, such as [0, 0]; got {self.poles!r}.")
        if not np.allclose(np.sort_complex(poles), np.sort_complex(poles.conj()), rtol=1e-9, atol=0):
            raise InvalidProblemError(f"The poles {listed(poles)} lack a complex conjugate. List both of each pair.")
        if len(stable := poles[margins(poles, bool(self.frd.dt)) > 1e-12 * abs(poles)]):
            raise InvalidProblemError(f"The poles at {listed(stable)} are stable. List only those that are not.")
        object.__setattr__(self, "poles", frozen(poles, complex))


def read_data(data: FrequencyData, dt: Timebase) -> MeasuredG:
    """A line at zero or at the Nyquist frequency moves slightly inside."""
    omega, values = np.asarray(data.frd.omega), np.asarray(data.frd.frdata)
    if omega.ndim != 1 or values.ndim != 3 or values.shape[2] != len(omega) or 0 in values.shape[:2]:
        raise InvalidProblemError(
            f"The response has the shape {values.shape} for {omega.size} frequencies. It needs the axes (output, "
            "input, frequency)."
        )
    if not (np.isfinite(omega).all() and np.isfinite(values).all()):
        lines = omega[~(np.isfinite(omega) & np.isfinite(values).all(axis=(0, 1)))]
        raise InvalidProblemError(
            f"The data hold NaN or infinity, at the frequencies {listed(lines)}. Leave those out."
        )
    order = np.argsort(omega)
    omega, values = omega[order].astype(float), np.moveaxis(values, -1, 0)[order].astype(complex)
    if len(omega) < _FEWEST_LINES:
        raise InvalidProblemError(f"{len(omega)} frequencies are too few. Measure at least {_FEWEST_LINES}.")
    if omega[0] < 0:
        raise InvalidProblemError(f"The data have negative frequencies: {listed(omega[omega < 0])}. Leave those out.")
    if len(repeated := np.unique(omega[1:][np.diff(omega) == 0])):
        raise InvalidProblemError(
            f"The frequencies {listed(repeated)} are repeated. Average their responses, or make a list of problems."
        )
    period = float(dt or 0)
    if omega[-1] * period > np.pi * (1 + 1e-9):
        raise InvalidProblemError(
            f"The frequency {omega[-1]:g} is above the Nyquist frequency {np.pi / period:g}. Frequencies are in "
            "radians per unit of time."
        )
    omega[0] = omega[0] or omega[1] / 1e3
    frequencies = np.tan(np.minimum(omega * period, np.pi * (1 - 1e-7)) / 2) if period else omega
    poles = np.asarray(data.poles)
    if period and (poles == -1).any():
        raise InvalidProblemError("A pole at z = -1 lies beyond the data. Use a model of this plant.")
    measured = MeasuredG(frequencies, values, to_half_plane(poles, bool(period)), period)
    measured.require_known_start()
    return measured


@dataclass(frozen=True, eq=False)
class MeasuredG(TrueG):
    """Between its `lines` the response is interpolated, and above the last it stays as it is there.

    Below the first it is that of its slow poles, times real gains.
    """

    lines: Array
    values: Array
    declared: Array
    period: float  # 0 in continuous time

    @property
    def unstable_poles(self) -> Array:
        return self.declared

    @property
    def frequencies(self) -> Array:
        return self.lines

    @property
    def wiring(self) -> Array:
        return np.asarray(self.values.any(axis=0))

    @cached_property
    def model(self) -> System:
        model = rough_model(self.lines, self.values, self.declared)
        return model.bilinear() if self.period else model

    @property
    def remark(self) -> str:
        low, high = self.in_radians(self.lines[[0, -1]])
        return (
            f"Its figures are for the measured frequencies, from {low:.4g} to {high:.4g}. Below them the plant is "
            f"taken for {self._start}, and above them its gain is taken not to rise."
        )

    @property
    def _start(self) -> str:
        return "its declared poles times a real constant" if len(self.declared) else "a real constant"

    def in_radians(self, frequencies: Any) -> Any:
        return 2 * np.arctan(frequencies) / self.period if self.period else frequencies

    def as_frd(
        self, values: Array, dt: Timebase, inputs: Sequence[str], outputs: Sequence[str]
    ) -> ct.FrequencyResponseData:
        """These values at its lines."""
        names = {"inputs": list(inputs), "outputs": list(outputs)}
        return ct.frd(np.moveaxis(values, 0, -1).copy(), np.array(self.in_radians(self.lines)), dt, **names)

    def response(self, frequencies: Array) -> Array:
        after = np.searchsorted(self.lines, frequencies).clip(1, len(self.lines) - 1)
        low, high = self.lines[after - 1], self.lines[after]
        shares = ((frequencies - low) / (high - low)).clip(0, 1)[:, None, None]
        values = (1 - shares) * self.values[after - 1] + shares * self.values[after]
        below = frequencies < self.lines[0]
        values[below] = self._below(frequencies[below])
        return values

    @cached_property
    def _slow_poles(self) -> Array:
        return np.asarray(self.declared[abs(self.declared) < _SLOW * self.lines[0]])

    @cached_property
    def _first(self) -> slice:
        in_one, in_two = np.searchsorted(self.lines, self.lines[0] * np.array([2, 4]), "right")
        return slice(max(in_one, min(in_two, _FIRST_LINES), 2))

    def _shape(self, frequencies: Array, order: int) -> Array:
        """The response of the first so many slow poles."""
        return 1 / (1j * frequencies[:, None] - self._slow_poles[:order]).prod(axis=1)[:, None, None]

    def _below(self, frequencies: Array) -> Array:
        return np.sum([gain * self._shape(frequencies, order) for order, gain in self._gains], axis=0)

    @cached_property
    def _orders(self) -> list[int]:
        """How many of the slow poles each direction of G has, largest first. The slopes of the first lines say so."""
        count, rank = len(self._slow_poles), min(self.values.shape[1:])
        if rank == 1 or not count:
            return [count] * rank
        lines, gains = self.lines[self._first], np.linalg.svd(self.values[self._first], compute_uv=False)
        slopes = -np.polyfit(np.log(lines), np.log(or_one(gains)), 1)[0]
        orders = np.zeros(rank, dtype=int)
        for _ in range(count):
            orders[(slopes - orders).argmax()] += 1
        return sorted(orders.tolist(), reverse=True)

    @cached_property
    def _gains(self) -> list[tuple[int, Array]]:
        """For each number of slow poles, the real gain of the directions that have so many."""
        lines, rest = self.lines[self._first], self.values[self._first]
        gains = []
        for order in sorted(set(self._orders), reverse=True):
            U, values, Vt = np.linalg.svd((rest / self._shape(lines, order)).real.mean(axis=0), full_matrices=False)
            rank = self._orders.count(order) if order > min(self._orders) or order else len(values)
            gains.append((order, U[:, :rank] * values[:rank] @ Vt[:rank]))
            rest = rest - gains[-1][1] * self._shape(lines, order)
        return gains

    @cached_property
    def jumps(self) -> Array:
        """How far the response moves from each line to the next, beside its size there."""
        magnitudes = sizes(self.values)
        return sizes(np.diff(self.values, axis=0)) / or_one(np.maximum(magnitudes[1:], magnitudes[:-1]))

    def require_known_start(self) -> None:
        """Refuse data whose first lines contradict what is taken below them."""
        lines, values = self.lines[self._first], self.values[self._first]
        start = f"below {self.in_radians(lines[0]):.4g}"
        if min(values.shape[1:]) > 1 and self._slow_poles.any():
            raise InvalidProblemError(
                f"With several inputs and outputs, the data must begin a decade below each declared pole that is no "
                f"integrator. Measure {start}."
            )
        assumed = self._below(lines)
        scales = or_one(np.linalg.norm(assumed, axis=(1, 2)))
        ratios = or_one(np.linalg.norm(values, axis=(1, 2))) / scales
        slope = np.polyfit(np.log(lines), np.log(ratios), 1)[0]
        # Each line's error is turned by the phase that is expected there. Noise then averages out, and a lag does not.
        turns = np.exp(-1j * np.angle(self._shape(lines, self._orders[0])))
        error = size(((values - assumed) * turns / scales[:, None, None]).mean(axis=0))
        if error > _CONTRADICTED or abs(slope) > _WRONG_SLOPE:
            raise InvalidProblemError(
                f"The first lines of the data are not those of {self._start}, so the plant is unknown {start}. "
                "Measure there, or declare each integrator and unstable pole with FrequencyData(frd, poles=[...])."
            )
