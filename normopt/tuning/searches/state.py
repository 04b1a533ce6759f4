"""What every search has: a plan for its starts, and the best controller and the bounds so far."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, best_bound
from normopt.controller.admit import admitted
from normopt.controller.check import CheckedController
from normopt.lti.system import System
from normopt.synthesis.findings import Finding, Solution, Solved
from normopt.synthesis.rounds import CLOSING_SHARE
from normopt.tuning.searches.attempts import Attempt
from normopt.tuning.task import Task
from normopt.workers import Runner, here

# The most starts by default: at free order, in a form, and for a plant of more than so many states.
_STARTS = 8
_STARTS_IN_FORM = 48
_FEW_STARTS = 3
_SMALL_PLANT = 30
# A gap of up to so many tolerances is a near miss, which a little more search may close.
NEAR_MISS = 2.0
# It is worked on with this share of the tolerance.
FINER = 0.2
# An attempt is worth a check if it gains this share of the tolerance.
_WORTH_A_CHECK = 0.01


@dataclass(frozen=True, eq=False)
class Plan:
    """Which starts to try, and where."""

    initial: System | None = None
    starts: int | None = None
    seed: int = 0
    run: Runner = here
    quick: bool = False  # for a search that is run for its bound: it ends with the first controller
    parameters: Mapping[str, Any] = field(default_factory=dict)  # those of the initial design

    def count(self, task: Task, in_form: bool = False) -> int:
        usual = _STARTS_IN_FORM if in_form else _STARTS
        return self.starts or (usual if task.plant.system.order <= _SMALL_PLANT else _FEW_STARTS)

    def is_broad(self, task: Task) -> bool:
        """Whether a search at free order has at least its usual number of starts. It may then add a race."""
        return self.count(task) >= _STARTS


@dataclass(frozen=True, eq=False)
class SearchState:
    """`design` is the best checked controller so far, and `best` the best attempt."""

    task: Task
    bounds: tuple[Bound, ...] = ()
    best: Attempt = field(default_factory=Attempt)
    design: CheckedController | None = None
    starts: int = 0  # how many have run; in a form, at the order that had the most
    low_order: Attempt = field(default_factory=Attempt)  # at free order, the winner of any race at a low one

    @property
    def value(self) -> float:
        return np.inf if self.design is None else self.design.value

    @property
    def bound(self) -> float:
        return best_bound(self.bounds, self.value, self.task.check.goal.slack).value

    @property
    def enough(self) -> float:
        """The value that closes the gap."""
        return self.bound * (1 + CLOSING_SHARE * self.task.tol)

    @property
    def closed(self) -> bool:
        return self.design is not None and self.design.value <= self.enough

    @property
    def is_near_miss(self) -> bool:
        """Whether the design just fails to be optimal."""
        return self.bound < self.value * (1 - self.task.tol) <= self.bound * (1 + (NEAR_MISS - 1) * self.task.tol)

    def add_bounds(self, bounds: Iterable[Bound]) -> Stage:
        """Take in bounds until the gap closes. Those that are not needed are never worked out."""
        state = self
        if state.closed:
            return state
        for bound in bounds:
            yield bound
            state = replace(state, bounds=(*state.bounds, bound))
            if state.closed:
                break
        return state

    def try_attempt(self, attempt: Attempt, design: CheckedController | None = None) -> Stage:
        """Keep an attempt if it is better: by the check where that accepts it, and otherwise by its own standing."""
        is_promising = attempt.value < self.value * (1 - _WORTH_A_CHECK * self.task.tol)
        if design is None and (is_promising or attempt.value <= self.enough):
            design = self.task.checked(attempt.controller)
        if design is not None and design.value < self.value:
            yield Solution(design, standby=True, parameters=attempt.parameters)
            yield Solved(design.controller.order, design.value)
            return replace(self, best=attempt, design=design)
        if self.design is None and attempt.standing < self.best.standing:
            return replace(self, best=attempt)
        return self

    def try_controller(self, K: System) -> Stage:
        """Keep a controller in the user's units if the check accepts it, and it is better."""
        design = admitted(self.task.check, K)
        if design is None:
            return self
        attempt = Attempt(self.task.cut(K), margin=0.0, violation=0.0, value=design.value, parameters={})
        return (yield from self.try_attempt(attempt, design))


# A stage of a search yields findings, and returns the new state.
Stage: TypeAlias = Generator[Finding, None, SearchState]
