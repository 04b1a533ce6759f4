"""A plant G as the paper's functions take it: read, balanced, and split into stations."""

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
    read_gain,
    read_system,
    timebase,
    to_control,
    without_hidden_modes,
)
from normopt.errors import InvalidProblemError, NotQuadraticallyInvariantError, SolverError, listed
from normopt.lti.arrays import Array
from normopt.lti.plant import Plant, fed_back
from normopt.lti.realization import minimal, unstable_poles
from normopt.lti.scaling import Units, balance_system
from normopt.lti.system import System, placed
from normopt.problem import Problem
from normopt.sparsity.patterns import read_pattern
from normopt.sparsity.stations import StationBlock, StationGraph, station_graph
from normopt.youla.factors import Factors


@dataclass(frozen=True, eq=False)
class Network:
    G: System
    dt: Timebase
    controls: tuple[str, ...]
    measurements: tuple[str, ...]

    @staticmethod
    def read(G: SystemLike, *, keep_states: bool = False) -> Network:
        """With `keep_states`, a StateSpace stays in exactly its own coordinates."""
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
        return read_pattern(pattern, self.G.shape[1], self.G.shape[0])

    def graph(self, pattern: PatternLike) -> StationGraph:
        return station_graph(self.G, self.pattern(pattern), self.controls, self.measurements)

    def widest_graph(self, pattern: Array) -> StationGraph:
        """The graph of the pattern's QI superset, which is the pattern itself if that is QI."""
        try:
            return self.graph(pattern)
        except NotQuadraticallyInvariantError as error:
            return self.graph(error.superset)

    def decay(self, decay: Any) -> float:
        if not isinstance(decay, numbers.Real) or not 0 <= float(decay) < (1 if self.G.discrete else float("inf")):
            meaning = "below 1: poles go within the radius 1 - decay" if self.G.discrete else "finite"
            raise InvalidProblemError(f"decay must be at least 0 and {meaning}; got {decay!r}.")
        return float(decay)

    def read_gain(self, value: Any, name: str) -> System:
        """A system or matrix in the shape of a controller."""
        timebase(**{"the plant": self.as_plant(), name: value})
        system, shape = read_gain(value, name, self.dt), self.G.shape[::-1]
        if system.shape == (1, 1) and not system.order and not system.D.any():
            return System.static(np.zeros(shape), system.discrete)
        if system.shape != shape:
            raise InvalidProblemError(
                f"{name} has shape {system.shape}, but needs {shape}: a row for each control and a column for each "
                "measurement."
            )
        return system

    def read_stable(self, value: Any, name: str) -> System:
        return require_stable(self.read_gain(value, name), name)

    def read_stabilizing(self, K: WeightLike) -> System:
        system = self.read_gain(K, "K")
        if len(poles := unstable_poles(self.loop(system))):
            raise InvalidProblemError(
                f"K does not stabilize G in negative feedback: the loop has poles at {listed(poles)}. Check its sign."
            )
        return system

    def loop(self, K: System) -> System:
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
        """The controller for a factorization with the pattern and each station's `block` of Q, checked."""
        (m, p), G = self.G.shape, self.G
        parts = [
            (
                minimal(factors.station_rows(station, block(station)), strict=True),
                station.controls,
                np.concatenate([station.reads, m + station.upstream, m + station.controls]),
            )
            for station in graph.blocks
        ]
        K = fed_back(placed(parts, (p, m + p), G.discrete))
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
