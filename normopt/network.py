"""A plant G as the paper's functions take it: read, balanced, and split into stations."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct

from normopt.convert import Timebase, read_system, timebase, to_control, without_hidden_modes
from normopt.errors import InvalidProblemError, SolverError
from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.lti.realization import minimal
from normopt.lti.scaling import Units, balance_system
from normopt.lti.system import System
from normopt.sparsity.patterns import read_pattern
from normopt.sparsity.stations import Group, Layout, find_layout
from normopt.youla.factors import Factors
from normopt.youla.filters import connected, station_filter


@dataclass(frozen=True, eq=False)
class Network:
    G: System
    dt: Timebase
    controls: tuple[str, ...]
    measurements: tuple[str, ...]

    @staticmethod
    def read(G: Any, *, keep_states: bool = False) -> Network:
        """With `keep_states`, a StateSpace stays in exactly its own coordinates."""
        dt = timebase(G=G)
        system = read_system(G, "G", dt)
        if 0 in system.shape:
            raise InvalidProblemError("G needs at least one input and one output.")
        if not keep_states:
            system = without_hidden_modes(system, "G", keep_stable=True)
        return Network(system, dt, tuple(G.input_labels), tuple(G.output_labels))

    @cached_property
    def balanced(self) -> tuple[System, Units]:
        return balance_system(self.G)

    def pattern(self, pattern: Any) -> Array:
        return read_pattern(pattern, self.G.shape[1], self.G.shape[0])

    def layout(self, pattern: Any) -> Layout:
        return find_layout(self.balanced[0], self.pattern(pattern), self.controls, self.measurements)

    def decay(self, decay: Any) -> float:
        if not isinstance(decay, numbers.Real) or not 0 <= float(decay) < (1 if self.G.discrete else float("inf")):
            meaning = "below 1: poles go within the radius 1 - decay" if self.G.discrete else "finite"
            raise InvalidProblemError(f"decay must be at least 0 and {meaning}; got {decay!r}.")
        return float(decay)

    def as_controller(self, K: System) -> ct.StateSpace:
        return to_control(K, self.dt, self.measurements, self.controls)

    def sparse_controller(
        self, layout: Layout, factors: Factors, block: Callable[[Group], System], decay: float = 0.0
    ) -> ct.StateSpace:
        """The controller for a factorization with the pattern and each station's `block` of Q, checked."""
        (m, p), G = self.G.shape, self.G
        filters = [station_filter(group, factors, block(group)) for group in layout.groups]
        filters = [part.using(minimal(part.system, strict=True)) for part in filters]
        K = connected(filters, p, m, G.discrete)
        if not Plant(-G, m, p).close(K).is_stable(decay) or (K.wiring() & ~layout.pattern).any():
            raise SolverError(
                "Rounding spoiled the controller: it failed its stability check. The plant is close to having a "
                "fixed mode. Ask for less decay, allow more links, or pass G in coordinates that show its zeros."
            )
        return self.as_controller(K)
