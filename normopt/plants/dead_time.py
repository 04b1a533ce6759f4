"""A rational plant whose entries act late."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from normopt.budget import PLANT_BYTES, Budget
from normopt.convert import SystemLike, is_system, real_array
from normopt.errors import InvalidProblemError, NotStabilizableError, listed
from normopt.lti.arrays import Array, frozen
from normopt.lti.models.realization import minimal, unstable_poles
from normopt.lti.models.scaling import speeds
from normopt.lti.models.taps import delay_lines
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal, placed
from normopt.plants.response import TrueG, around_resonances, lattice

# The order of the Pade approximants in the model.
PADE_ORDER = 3
# An even grid resolves the delays if their sum turns by this many radians in a step. Every grid has so many such steps.
_TURN = 0.4
_EVEN_STEPS = 120
# The grid reaches this factor past the plant's speeds.
_REACH = 1e3
# Dead times that agree to this share of the longest are the same.
_SAME_TIME = 1e-12


@dataclass(frozen=True, eq=False)
class DeadTime:
    """A continuous plant with dead time. Every builder of `Problem` takes it as G.

    Parameters
    ----------
    G : StateSpace or TransferFunction
        The plant without its dead times.
    dead_times : number or array_like
        Entry (i, j) of G is delayed by ``dead_times[i][j]``. A number, a row or a column is broadcast. So a flat list
        has one for each input.
    """

    G: SystemLike
    dead_times: ArrayLike

    def __post_init__(self) -> None:
        if not is_system(self.G):
            raise InvalidProblemError(
                f"DeadTime needs a control.StateSpace or control.TransferFunction, not {type(self.G).__name__}."
            )
        if self.G.dt:
            raise InvalidProblemError(
                f"DeadTime is for a continuous plant, and this one has dt={self.G.dt}. Multiply it by a power of 1/z, "
                "or give the continuous plant and discretize the design."
            )
        times = real_array(self.dead_times, "dead_times")
        if (times < 0).any():
            raise InvalidProblemError(f"A dead time cannot be negative; got {times.min():g}. Check its sign.")
        try:
            times = np.broadcast_to(times, self.G.shape)
        except ValueError:
            raise InvalidProblemError(
                f"dead_times has the shape {times.shape}, and G has {self.G.shape}. Give a number, a row for the "
                "inputs, a column for the outputs, or one for each entry."
            ) from None
        object.__setattr__(self, "dead_times", frozen(times))

    def __call__(self, s: complex) -> Any:
        """The transfer matrix at a complex point."""
        return self.G(s, squeeze=False) * np.exp(-s * np.asarray(self.dead_times))


def read_delayed(G: System, times: Array) -> DelayedG | None:
    """None if no entry that acts is late."""
    times = times * G.wiring()
    if not times.any():
        return None
    poles = unstable_poles(G)
    if len(poles) and len(unstable_poles(minimal(G))) < len(poles):
        raise NotStabilizableError(
            f"Of the unstable modes of G, at {listed(poles)}, one is hidden from its inputs or its outputs. No "
            "controller moves it. Add an actuator or a sensor.",
            poles,
        )
    return DelayedG(G, times)


@dataclass(frozen=True, eq=False)
class DelayedG(TrueG):
    """`times` is zero where the entry of the `rational` part is."""

    rational: System
    times: Array
    pade_order: int = PADE_ORDER

    @property
    def wiring(self) -> Array:
        return self.rational.wiring()

    @property
    def remark(self) -> str:
        return "Its figures are for the true dead times, but closed_loop is only a rational model."

    def response(self, frequencies: Array) -> Array:
        return self.rational.response(frequencies) * np.exp(-1j * frequencies[:, None, None] * self.times)

    @cached_property
    def even_step(self) -> float:
        """No product of entries from different rows and columns turns far within it."""
        return _TURN / float(min(self.times.max(axis=0).sum(), self.times.max(axis=1).sum()))

    @property
    def resolved_up_to(self) -> float:
        """Up to here, its own `frequencies` resolve the delays."""
        return _EVEN_STEPS * self.even_step

    @cached_property
    def frequencies(self) -> Array:
        rates = np.append(speeds(self.rational), 1 / self.times[self.times > 0])
        coarse = lattice(rates.min() / _REACH, rates.max() * _REACH)
        coarse = self.resolved(coarse, self.resolved_up_to)
        return np.union1d(coarse, around_resonances(self.rational.poles))

    def resolved(self, frequencies: Array, end: float) -> Array:
        """With each step below this end split evenly, into parts that resolve the delays."""
        steps = np.diff(frequencies)
        counts = np.where(frequencies[:-1] < end, np.ceil(steps / self.even_step * (1 - 1e-9)), 1).astype(int)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.append(
            np.repeat(frequencies[:-1], counts) + within * np.repeat(steps / counts, counts), frequencies[-1]
        )

    @cached_property
    def _split(self) -> tuple[Array, Array, Array]:
        """The dead times of the outputs, those of the inputs, and what is left for each entry."""
        wired = np.where(self.wiring, self.times, np.inf)
        at_outputs = np.nan_to_num(wired.min(axis=1), posinf=0)
        at_inputs = np.nan_to_num((wired - at_outputs[:, None]).min(axis=0), posinf=0)
        rest = (self.times - at_outputs[:, None] - at_inputs) * self.wiring
        rounding = _SAME_TIME * self.times.max()
        return at_outputs, at_inputs * (at_inputs > rounding), rest * (rest > rounding)

    def _entrywise(self, times: Array, delayed: Callable[[System, float], System]) -> System:
        """The sum of the parts of G, each of which has one input and one of these times, and is `delayed` by it."""
        blocks = []
        for j, column in enumerate(times.T):
            for time in np.unique(column[self.wiring[:, j]]):
                rows = np.flatnonzero(self.wiring[:, j] & (column == time))
                blocks.append((delayed(self.rational[rows, [j]].pruned(), float(time)), rows, np.array([j])))
        return placed(blocks, self.rational.shape, blocks[0][0].discrete)

    @cached_property
    def opened(self) -> tuple[System, Array]:
        """A system whose last outputs come back to its last inputs, so many times later; and those times."""
        at_outputs, at_inputs, rest = self._split
        m, p = self.rational.shape
        stages = [_ported(System.static(np.eye(p), False), np.diag(at_inputs))]
        stages += [_ported(self.rational, rest), _ported(System.static(np.eye(m), False), np.diag(at_outputs))]
        system, times = stages[0]
        for stage, more in stages[1:]:
            # The ports so far pass the next stage by. Its own then stand behind them.
            width = stage.shape[1] - len(more)
            through = System.static(np.eye(len(times)), False)
            before = diagonal([system, System.static(np.eye(len(more)), False)])
            after = diagonal([stage, through])
            height = stage.shape[0] - len(more)
            rows = np.r_[:height, stage.shape[0] : after.shape[0], height : stage.shape[0]]
            columns = np.r_[:width, stage.shape[1] : after.shape[1], width : stage.shape[1]]
            system, times = after[rows, columns] @ before, np.append(times, more)
        return system, times

    @cached_property
    def model(self) -> System:
        system, times = self.opened
        model = Plant(system, len(times), len(times)).close(diagonal([_pade(time, self.pade_order) for time in times]))
        return minimal(model) if self._split[2].any() and len(unstable_poles(model)) else model

    @cached_property
    def unstable_poles(self) -> Array:
        """Dead times that differ by entry can raise the rank of a residue, and so the number of its poles.

        The unstable part of ``C (sI - A)^-1 B exp(-s t)`` is that of ``C exp(-A t) (sI - A)^-1 B``.
        """
        poles = unstable_poles(self.rational).astype(complex)
        rest = self._split[2]
        if not len(poles) or not rest.any():
            return poles

        def residues(part: System, time: float) -> System:
            part = _unstable_part(part, poles)
            return replace(part, C=part.C @ la.expm(-time * part.A))

        found = minimal(self._entrywise(rest, residues), strict=True).poles
        # The poles are G's own, without the errors that the reduction adds. Each is there at least as often as in G.
        nearest = abs(found[:, None] - poles).argmin(axis=1) if len(found) else np.zeros(0, int)
        return found + (poles[nearest] - found) * (abs(poles[nearest] - found) < 1e-5 * abs(self.frequencies[0]))

    def sampled(self, period: float) -> System:
        """Exactly, under a zero-order hold. A dead time need not be a whole number of periods."""
        steps = np.ceil(self.times.max(axis=0) / period).sum()
        what = f"Dead times of {steps:.6g} periods in all"
        Budget().reserve(PLANT_BYTES * steps**2, what, "Use a longer period")
        m, p = self.rational.shape
        blocks = []
        sources: list[int] = []
        lags: list[int] = []
        for j, column in enumerate(self.times.T):
            for time in np.unique(column[self.wiring[:, j]]):
                rows = np.flatnonzero(self.wiring[:, j] & (column == time))
                whole = math.ceil(time / period * (1 - _SAME_TIME))
                part = _held(self.rational[rows, [j]].pruned(), period, max(whole * period - time, 0))
                blocks.append((part, rows, len(lags) + np.arange(2)))
                sources += [j, j]
                lags += [whole, max(whole - 1, 0)]
        system = placed(blocks, (m, len(lags)), True) @ delay_lines(np.array(sources), np.array(lags), p)
        return minimal(system) if len(blocks) > 1 and len(self.unstable_poles) else system


def _ported(G: System, times: Array) -> tuple[System, Array]:
    """G with a port for each input and each dead time that it has. Without any, G keeps its states."""
    if not times.any():
        return G, np.zeros(0)
    (m, p), wiring = G.shape, G.wiring()
    blocks, sources = [], []
    delays: list[float] = []
    for j, column in enumerate(times.T):
        for time in np.unique(column[wiring[:, j]]):
            rows = np.flatnonzero(wiring[:, j] & (column == time))
            blocks.append((minimal(G[rows, [j]], strict=True), rows, np.array([p + len(delays) if time else j])))
            if time:
                sources.append(j)
                delays.append(time)
    blocks.append((System.static(np.eye(p)[sources], False), m + np.arange(len(delays)), np.arange(p)))
    return placed(blocks, (m + len(delays), p + len(delays)), False), np.array(delays)


def _pade(time: float, order: int) -> System:
    """As a chain of all-pass sections, which is well conditioned at any order."""
    roots = np.roots(ct.pade(1.0, order)[1]) / time
    system = System.static(np.eye(1), False)
    for root in roots[roots.imag >= 0]:
        if root.imag:
            A, b = np.array([[2 * root.real, -abs(root)], [abs(root), 0]]), np.array([[np.sqrt(-4 * root.real)], [0]])
            system = System(A, b, -b.T, np.eye(1), False) @ system
        else:
            b = np.array([[np.sqrt(-2 * root.real)]])
            system = System(np.array([[root.real]]), b, b, -np.eye(1), False) @ system
    return system


def _unstable_part(system: System, poles: Array) -> System:
    """The share of the response that has these poles of the system."""
    if not system.order:
        return system
    scale = abs(system.poles).max() or 1.0

    def is_unstable(real: float, imaginary: float) -> bool:
        return bool(real >= 0 or abs(poles - complex(real, imaginary)).min() < 1e-7 * scale)

    T, V, count = la.schur(system.A, sort=is_unstable)
    X = la.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:]) if 0 < count < len(T) else 0
    B = V.T @ system.B
    B = B[:count] + (X @ B[count:] if 0 < count < len(T) else 0)
    return System(T[:count, :count], B, system.C @ V[:, :count], 0 * system.D, False)


def _held(part: System, period: float, early: float) -> System:
    """From (older, newer) samples of one input, the newer of which arrives this much before the period's end."""
    n = part.order
    generator = np.pad(np.hstack([part.A, part.B]), ((0, 1), (0, 0)))
    whole, last = (la.expm(span * generator)[:n] for span in (period, early))
    B = np.hstack([whole[:, n:] - last[:, n:], last[:, n:]])
    return System(whole[:, :n], B, part.C, np.hstack([part.D, 0 * part.D]), True)
