"""The plant G of the paper's functions, and the conversions of controllers that go with it."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from normopt.convert import (
    PatternLike,
    SystemLike,
    Timebase,
    WeightLike,
    displaced_signals,
    is_system,
    least_order,
    read_gain,
    read_system,
    shared_timebase,
    signal_order,
    timebase,
    to_control,
    without_hidden_modes,
)
from normopt.errors import InvalidProblemError, NotQuadraticallyInvariantError, SolverError, listed
from normopt.lti.arrays import Array
from normopt.lti.models.realization import minimal, unstable_poles
from normopt.lti.models.scaling import Units, balance_system
from normopt.lti.plant import Plant, fed_back
from normopt.lti.system import System, placed
from normopt.problem import Problem
from normopt.sparsity.patterns import read_pattern
from normopt.sparsity.stations import StationBlock, StationGraph, station_graph
from normopt.youla.factors import Factors


@dataclass(frozen=True, eq=False)
class Network:
    """A plant G from controls to measurements, with its time base and the names of its signals."""

    G: System
    dt: Timebase
    controls: tuple[str, ...]
    measurements: tuple[str, ...]

    @staticmethod
    def read(G: SystemLike, *, keep_states: bool = False) -> Network:
        """Read a user's plant. With `keep_states`, a StateSpace keeps all of its states and their coordinates."""
        dt = timebase(G=G)
        system = read_system(G, "G", dt)
        if 0 in system.shape:
            raise InvalidProblemError("G needs at least one input and one output.")
        if not keep_states:
            system = without_hidden_modes(system, "G", keep_stable=True)
        return Network(system, dt, tuple(G.input_labels), tuple(G.output_labels))

    @staticmethod
    def of(problem: Problem) -> Network:
        return Network(problem.plant.G, problem.dt, problem.names.u, problem.names.y)

    @cached_property
    def balanced(self) -> tuple[System, Units]:
        return balance_system(self.G)

    def pattern(self, pattern: PatternLike) -> Array:
        """Read a user's pattern as a Boolean array in the shape of a controller."""
        return read_pattern(pattern, self.G.shape[1], self.G.shape[0])

    def graph(self, pattern: PatternLike) -> StationGraph:
        """Split the plant into stations along a pattern, which must be quadratically invariant (QI)."""
        return station_graph(self.G, self.pattern(pattern), self.controls, self.measurements)

    def widest_graph(self, pattern: Array) -> StationGraph:
        """Return the station graph of the pattern's QI superset. A QI pattern is its own superset."""
        try:
            return self.graph(pattern)
        except NotQuadraticallyInvariantError as error:
            return self.graph(error.superset)

    def decay(self, decay: Any) -> float:
        """Read a user's stability margin, whose range depends on the time domain."""
        limit = 1 if self.G.discrete else float("inf")
        if not isinstance(decay, numbers.Real) or not 0 <= float(decay) < limit:
            meaning = "below 1: poles go within the radius 1 - decay" if self.G.discrete else "finite"
            raise InvalidProblemError(f"decay must be at least 0 and {meaning}; got {decay!r}.")
        return float(decay)

    def require_timebase(self, name: str, dt: Timebase, static: bool) -> None:
        """Refuse a system whose time base does not fit the plant's.

        A plant with ``dt=None`` has been taken as continuous. It fits a discrete system only if both are static.
        """
        shared_timebase({"the plant": self.dt, name: dt})
        if dt and self.dt is None and (self.G.order or not static):
            raise InvalidProblemError(
                f"The time bases differ: {name} has dt={dt}, but the plant has dt=None and was taken as continuous. "
                "Give the plant that dt."
            )

    def pairing(self, value: Any, name: str) -> tuple[list[int], list[int]]:
        """Return the controller's output for each control, and its input for each measurement, as indices."""
        outputs = value.output_labels if is_system(value) else ()
        inputs = value.input_labels if is_system(value) else ()
        return (
            signal_order(outputs, self.controls, f"outputs of {name}"),
            signal_order(inputs, self.measurements, f"inputs of {name}"),
        )

    def read_controller(self, value: Any, name: str) -> System:
        """Read a system or matrix in the shape of a controller. Signals with the plant's names are paired by name."""
        return self._read_by_position(value, name)[self.pairing(value, name)]

    def read_gain(self, value: Any, name: str) -> System:
        """Read a controller whose signals must be in the plant's order, because the caller also uses `value`."""
        if is_system(value):
            displaced = displaced_signals(value.output_labels, self.controls)
            displaced += displaced_signals(value.input_labels, self.measurements)
            if displaced:
                raise InvalidProblemError(
                    f"The plant and {name} have the signals {listed(displaced)} in different places. Give {name} the "
                    f"inputs {listed(self.measurements)} and the outputs {listed(self.controls)}, in that order."
                )
        return self._read_by_position(value, name)

    def _read_by_position(self, value: Any, name: str) -> System:
        """Read a controller and ignore the names of its signals. A scalar zero stands for a matrix of zeros."""
        if is_system(value):
            self.require_timebase(name, value.dt, static=not least_order(value))
        system = read_gain(value, name, self.dt)
        shape = self.G.shape[::-1]
        if system.shape == (1, 1) and not system.order and not system.D.any():
            return System.static(np.zeros(shape), system.discrete)
        if system.shape != shape:
            raise InvalidProblemError(
                f"{name} has shape {system.shape}, but needs {shape}: a row for each control and a column for each "
                "measurement."
            )
        return system

    def read_stable(self, value: Any, name: str) -> System:
        return require_stable(self.read_controller(value, name), name)

    def read_stabilizing(self, K: WeightLike) -> System:
        system = self.read_controller(K, "K")
        if len(poles := unstable_poles(self.loop(system))):
            raise InvalidProblemError(
                f"K does not stabilize G in negative feedback: the loop has poles at {listed(poles)}. Check its sign."
            )
        return system

    def loop(self, K: System) -> System:
        """Close the loop of G and K in negative feedback. The result has states, but no inputs or outputs."""
        return Plant(-self.G, K.shape[1], K.shape[0]).close(K)

    def in_balanced_units(self, factors: Factors) -> Factors:
        units = self.balanced[1]
        return factors.scaled(units.controls, units.measurements)

    def as_plant(self) -> ct.StateSpace:
        return to_control(self.G, self.dt, self.controls, self.measurements)

    def as_controller(self, K: System) -> ct.StateSpace:
        return to_control(K, self.dt, self.measurements, self.controls)

    def sparse_controller(
        self, graph: StationGraph, factors: Factors, block: Callable[[StationBlock], System], decay: float = 0.0
    ) -> ct.StateSpace:
        """Assemble and check the controller, from a factorization with the pattern and each station's `block` of Q."""
        m, p = self.G.shape
        filters = []
        for station in graph.blocks:
            station_filter = minimal(factors.station_rows(station, block(station)), strict=True)
            # A station reads measurements, the controls of the stations upstream, and its own controls.
            inputs = np.concatenate([station.reads, m + station.upstream, m + station.controls])
            filters.append((station_filter, station.controls, inputs))
        K = fed_back(placed(filters, (p, m + p), self.G.discrete))
        if not self.loop(K).is_stable(decay) or (K.wiring() & ~graph.pattern).any():
            raise SolverError(
                "Rounding spoiled the controller: it failed its stability check. The plant is close to having a "
                "fixed mode. Ask for less decay, allow more links, or pass G in coordinates that show its zeros."
            )
        return self.as_controller(K)


def require_stable(system: System, name: str, decay: float = 0.0) -> System:
    if len(poles := unstable_poles(system, decay)):
        margin = f" with a decay of {decay:g}" if decay else ""
        raise InvalidProblemError(f"{name} must be stable{margin}, but has poles at {listed(poles)}.")
    return system
