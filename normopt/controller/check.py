"""The check that every returned controller passes, on the user's own plant. It trusts nothing that a solver said."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from normopt.controller.filters import Filter, connected
from normopt.controller.stations import as_stations
from normopt.lti.arrays import Array
from normopt.lti.domain import to_half_plane
from normopt.lti.plant import Plant, loop_inverse
from normopt.lti.system import System
from normopt.lti.taps import latency
from normopt.problem import Problem
from normopt.specs.goal import Goal
from normopt.specs.opinion import SMALL_LOOP
from normopt.specs.specification import Specification

# A feedthrough counts as cancelled when it is this small beside the terms that make it up.
CANCELLED = 1e-10


@dataclass(frozen=True, eq=False)
class Measured:
    """A controller in the user's units, the stable closed loop that it gives, and the goal's value for it.

    K and the filters read the wide signals of any internal model.
    """

    check: Check
    filters: tuple[Filter, ...]
    K: System
    loop: System
    value: float
    models: tuple[Measured, ...] = ()  # on several plants: each one's own, of which the rest is the worst's
    confirmed: bool = False  # whether the value has had its second opinion

    @property
    def speed(self) -> float:
        """The size of the controller's fastest pole."""
        return float(abs(self.K.poles).max(initial=0))

    @property
    def stations(self) -> list[Filter]:
        return as_stations(self.filters, self.check.wide.plant, self.check.problem.model)

    @property
    def controller(self) -> System:
        """As the user gets it: on the measurements, and with any internal model."""
        model = self.check.problem.model
        return self.K if model is None else self.K @ model.from_errors

    @property
    def worst(self) -> Measured:
        """On the plant where the value is largest."""
        return max(self.models, key=lambda model: model.value, default=self)

    def second(self, frequencies: Array) -> Array:
        """The loop's response, from the plant and the controller separately."""
        return _separately(self.worst.check.wide.plant, self.K, self.loop, frequencies)


@dataclass(frozen=True, eq=False)
class Check:
    """What is asked of a controller."""

    problem: Problem
    goal: Goal
    max_speed: float = np.inf
    decay: float = 0.0
    others: tuple[tuple[Problem, Goal], ...] = ()  # further plants for the same controller

    @cached_property
    def wide(self) -> Problem:
        return self.problem.wide

    @cached_property
    def each(self) -> tuple[Check, ...]:
        """One check for each plant."""
        pairs = ((self.problem, self.goal), *self.others)
        return tuple(Check(*pair, self.max_speed, self.decay) for pair in pairs) if self.others else (self,)

    def with_goals(self, change: Callable[[Goal], Goal]) -> Check:
        return replace(
            self, goal=change(self.goal), others=tuple((problem, change(goal)) for problem, goal in self.others)
        )

    def _worst(self, models: Iterable[Measured | None]) -> Measured | None:
        found = tuple(filter(None, itertools.takewhile(bool, models)))
        if len(found) < len(self.each):
            return None
        return replace(max(found, key=lambda model: model.value), check=self, models=found)

    def measured(self, filters: Sequence[Filter], limit: float = np.inf) -> Measured | None:
        """Connect the filters and close the loop. None unless that is well posed, stable and acceptable to the goal.

        Above `limit` the value may be too low. The second opinion waits for `passed` on a large loop, and in a trial
        against constraints.
        """
        if self.others:
            return self._worst(check.measured(filters, limit) for check in self.each)
        plant = self.wide.plant
        try:
            K = connected(filters, plant)
            loop = closed(plant, K)
            if not loop.is_stable(self.decay):
                return None
            trial = np.isfinite(limit) and isinstance(self.goal, Specification) and bool(self.goal.constraints)
            now = loop.order <= SMALL_LOOP and not trial
            value = self.goal.measure(loop, limit, partial(_separately, plant, K, loop) if now else None)
        except np.linalg.LinAlgError:
            return None
        return Measured(self, tuple(filters), K, loop, value, confirmed=now) if np.isfinite(value) else None

    def passed(self, design: Measured | None) -> Measured | None:
        """The rest of the check: wiring, delays, speed, the stability of each filter, and the second opinion."""
        if self.others and design is not None:
            return self._worst(check.passed(model) for check, model in zip(self.each, design.models, strict=True))
        if design is None or (design.K.wiring() & ~self.wide.pattern).any():
            return None
        lags = self.wide.lags
        if lags.any() and (latency(design.K, lags.max()) < lags).any():
            return None
        if not all(part.shared or part.system.is_stable() for part in design.filters):
            return None
        if np.isfinite(self.max_speed) and design.speed > self.max_speed:
            return None
        if design.confirmed:
            return design
        try:
            value = self.goal.measure(design.loop, np.inf, design.second)
        except np.linalg.LinAlgError:
            return None
        return replace(design, value=value, confirmed=True) if np.isfinite(value) else None


def closed(plant: Plant, K: System) -> System:
    """The closed loop, with exact zeros where its feedthrough cancels."""
    loop = plant.close(K)
    if not loop.D.any():
        return loop
    passed = abs(plant.P12.D) @ abs(loop_inverse(K.D @ plant.P22.D) @ K.D) @ abs(plant.P21.D)
    return replace(loop, D=loop.D * (abs(loop.D) > CANCELLED * (abs(plant.P11.D) + passed).max()))


def _separately(plant: Plant, K: System, loop: System, frequencies: Array) -> Array:
    # An integrator of the controller has no response at zero itself.
    slowest = abs(to_half_plane(loop.poles, loop.discrete)).min(initial=1)
    return plant.closed_response(K, np.maximum(frequencies, 1e-9 * slowest))
