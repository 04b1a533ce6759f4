"""A part of the closed loop, and the responses that can be read from it."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from normopt.convert import (
    Signals,
    Timebase,
    WeightLike,
    is_listing,
    is_system,
    read_weight,
    real_array,
    shared_timebase,
)
from normopt.errors import InvalidProblemError, listed
from normopt.lti.analysis import simulation
from normopt.lti.analysis.norms import Response
from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.problem import Problem, assembled
from normopt.signals import NamedPlant, Names, Ports, numbered


def chosen_signals(problem: Problem, outputs: Signals, inputs: Signals) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The rows and the columns that these choose among all signals of the problem, whether in use or not."""
    signals = problem.signals if outputs is None and inputs is None else problem.signals.complete
    rows = _indices(outputs, signals.outputs, "outputs of the closed loop")
    columns = _indices(inputs, signals.inputs, "inputs of the closed loop")
    return rows, columns


def _indices(chosen: Any, ports: Ports, side: str) -> tuple[int, ...]:
    """The indices for None, a slice, an index, a name, or a list of them. Only a name reaches past the defaults."""
    defaults = range(ports.defaults)
    if chosen is None:
        return tuple(defaults)
    if isinstance(chosen, slice):
        chosen = defaults[chosen]
    indices: list[int] = []
    for item in chosen if is_listing(chosen) and not isinstance(chosen, str) else [chosen]:
        if isinstance(item, numbers.Integral) and not isinstance(item, bool):
            matches = [defaults[int(item)]] if -len(defaults) <= int(item) < len(defaults) else []
        else:
            matches = ports.called(item)
        if not matches:
            raise InvalidProblemError(
                f"{item!r} is not among the {side}. Use an index below {len(defaults)}, or one of "
                f"{listed(ports.names, 20)}."
            )
        indices += matches
    if not indices:
        raise InvalidProblemError(f"No {side} are selected. Name at least one, or pass None for all.")
    return tuple(indices)


@dataclass(frozen=True, eq=False)
class Channel:
    """Rows and columns of the closed loop, followed by a stable weight. A scalar weight applies to every row."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    weight: System | None = None

    @staticmethod
    def of(
        problem: Problem, outputs: Signals = None, inputs: Signals = None, weight: WeightLike | None = None
    ) -> Channel:
        rows, columns = chosen_signals(problem, outputs, inputs)
        if max(rows) >= problem.plant.nz or max(columns) >= problem.plant.nw:
            raise InvalidProblemError(
                f"The loop here does not carry the signals outputs={outputs!r} and inputs={inputs!r}. Choose outputs "
                f"among {listed(problem.names.z, 20)}, and inputs among {listed(problem.names.w, 20)}."
            )
        channel = Channel(rows, columns)
        if weight is None:
            return channel
        if is_system(weight):
            shared_timebase({"the problem": problem.dt, "weight": weight.dt})
            if weight.dt and problem.dt is None:
                raise InvalidProblemError(
                    f"The weight has dt={weight.dt}, but the problem has dt=None and was taken as continuous. Give the "
                    "plant that dt."
                )
        scalar = is_system(weight) and weight.issiso()
        return replace(channel, weight=read_weight(weight, "of a norm", problem.dt, 1 if scalar else len(rows)))

    @staticmethod
    def whole(shape: tuple[int, int]) -> Channel:
        return Channel(tuple(range(shape[0])), tuple(range(shape[1])))

    @property
    def poles(self) -> Array:
        return np.zeros(0, complex) if self.weight is None else self.weight.poles

    @property
    def height(self) -> int:
        """The number of outputs after the weight."""
        return len(self.rows) if self.weight is None or self.weight.shape == (1, 1) else self.weight.shape[0]

    @property
    def has_matrix_weight(self) -> bool:
        return self.weight is not None and self.weight.shape != (1, 1)

    def weighted(self, system: System) -> System:
        if self.weight is None:
            return system
        return (diagonal([self.weight] * len(self.rows)) if self.weight.shape == (1, 1) else self.weight) @ system

    def of_loop(self, loop: System) -> System:
        if self.is_whole(loop.shape):
            return loop  # with its cached Schur form
        return self.weighted(loop[list(self.rows), list(self.columns)])

    def of_plant(self, plant: Plant) -> Plant:
        """The plant whose whole closed loop is this channel."""
        if self.is_whole((plant.nz, plant.nw)):
            return plant
        rows, columns = np.r_[self.rows, plant.nz : plant.nz + plant.nmeas], np.r_[self.columns, -plant.ncon : 0]
        weight, through = (System.static(np.eye(k), plant.discrete) for k in (len(self.rows), plant.nmeas))
        return replace(plant, system=diagonal([self.weighted(weight), through]) @ plant.system[rows, columns])

    def as_problem(self, problem: Problem) -> Problem:
        """The problem whose whole closed loop is this channel."""
        names = problem.names
        z = tuple(names.z[i] for i in self.rows) if self.height == len(self.rows) else numbered("z", self.height)
        names = Names(tuple(names.w[j] for j in self.columns), names.u, z, names.y)
        signals = NamedPlant.of(self.of_plant(problem.plant).system, names, problem.dt, problem.model)
        return assembled(signals, problem.pattern, problem.delays)

    def of_response(self, response: Response, frequencies: Array) -> Array:
        values = response(frequencies)[:, self.rows][:, :, self.columns]
        if self.weight is None:
            return values
        weight = self.weight.response(frequencies)
        return weight * values if self.weight.shape == (1, 1) else weight @ values

    def is_whole(self, shape: tuple[int, int]) -> bool:
        return self.weight is None and (self.rows, self.columns) == tuple(tuple(range(count)) for count in shape)


@dataclass(frozen=True, eq=False)
class Probe:
    """Real numbers that depend linearly on a channel, with the axes (point, row, column).

    `kind` is "step", "impulse", "forced" or "frequency". The last lists all real parts and then all imaginary ones.
    """

    kind: str
    channel: Channel
    points: Array
    signal: Array | None = None

    def read(self, system: simulation.Simulated) -> Array:
        if self.kind == "frequency":
            assert isinstance(system, System)  # Only a Program probes frequencies.
            values = system.response(self.points)
            return np.concatenate([values.real, values.imag])
        if self.signal is not None:
            return simulation.forced(system, self.points, self.signal)
        return (simulation.step if self.kind == "step" else simulation.impulse)(system, self.points)


def increasing(values: Any, name: str) -> Array:
    points = np.atleast_1d(real_array(values, name))
    if points.ndim > 1 or not points.size or points[0] < 0 or (np.diff(points) <= 0).any():
        raise InvalidProblemError(f"{name} must be a list of increasing numbers, none of them negative.")
    return points


def read_signal(signal: Any, shape: tuple[int, int], shared: bool = False) -> Array:
    """A signal of the shape (input, time), with the axes swapped. With `shared`, one row may stand for all inputs."""
    values = np.atleast_2d(real_array(signal, "signal"))
    if values.shape != shape and not (shared and values.shape == (1, shape[1])):
        raise InvalidProblemError(
            f"signal has shape {values.shape}, but needs {shape}: a row for each input and a column for each time. "
            "Choose the inputs with inputs=."
        )
    return values.T * np.ones(shape[0])


def in_samples(times: Array, dt: Timebase) -> Array:
    """Times as `lti.analysis.simulation` counts them."""
    if not dt:
        return times
    counts = times / dt
    if len(off := times[~np.isclose(counts, counts.round(), rtol=0, atol=1e-6)]):
        raise InvalidProblemError(
            f"The plant is sampled every {float(dt):g}, so it has no response at the times {listed(off, 3)}. "
            f"Use multiples of the period, such as {float(dt):g} * np.arange(50)."
        )
    return counts.round()


def on_axis(omega: Array, dt: Timebase) -> Array:
    """Frequencies in radians per unit of time, as `lti.domain` counts them."""
    if not dt:
        return omega
    if (np.isfinite(omega) & (omega * dt > np.pi * (1 + 1e-9))).any():
        raise InvalidProblemError(
            f"The frequency {omega[np.isfinite(omega)].max():g} is above the Nyquist frequency {np.pi / dt:g}. "
            "Frequencies are in radians per unit of time."
        )
    angles = np.minimum(omega * dt, np.pi)
    return np.where(angles < np.pi * (1 - 1e-12), np.tan(angles / 2), np.inf)


def in_radians(frequencies: Array, dt: Timebase) -> Array:
    """The inverse of `on_axis`."""
    return 2 * np.arctan(frequencies) / dt if dt else frequencies
