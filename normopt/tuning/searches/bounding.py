"""When a search pays for which lower bound.

The quick bounds are those of convex problems, and the closed-form multipliers. The others need a search at free order
for each norm on each plant, and optimized multipliers around its result. No bound can pass the value of a controller
with the pattern, so a few steps at free order most often show that they could not close the gap.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, best_bound, sum_bound
from normopt.bounds.moments import is_affordable
from normopt.bounds.true_plant import true_bound
from normopt.budget import TooLargeError
from normopt.controller.check import Check
from normopt.errors import SolverError
from normopt.lti.domain import WHOLE_AXIS
from normopt.lti.system import System
from normopt.problem import Problem, true_plant
from normopt.sparsity.patterns import diagonal_blocks
from normopt.specs.terms.term import Term
from normopt.synthesis.findings import Finding, Kept, Search, Solution, keep_best
from normopt.tuning.optimizer.descent import descend, norm_under
from normopt.tuning.searches.free_order import plain_search
from normopt.tuning.searches.proofs import (
    block_bounds,
    dead_time_bounds,
    delay_bounds,
    first_bound,
    has_block_bounds,
    superset_bound,
    superset_design,
)
from normopt.tuning.searches.starts import given
from normopt.tuning.searches.state import FINER, Plan, SearchState, Stage
from normopt.tuning.task import Task
from normopt.youla.centred import Controller

MAY_TIGHTEN = "Design.tighten() may prove a higher bound."
_BLOCK_PROOF = "the multipliers of the pattern, for each norm on its own"
# A search that is run for its bound has so many starts.
_BOUNDING_STARTS = 3

# A stage that works out bounds. It returns the new state, and the controllers that it met, to serve as starts.
Bounding: TypeAlias = Generator[Finding, None, tuple[SearchState, list[System]]]


class _Part(NamedTuple):
    """One norm of an objective on one plant, as a task of its own."""

    term: Term
    task: Task


class _Rival(NamedTuple):
    """A controller with the pattern for one part. No bound on that part can pass its norm."""

    controller: Controller
    norm: float


def bound_by_superset(state: SearchState, with_design: bool = True) -> Bounding:
    """Bound the objective on each plant by its optimum under the QI superset. See `first_bound` for `with_design`."""
    task = state.task
    seeds = []
    for k, case in enumerate(task.check.cases):
        bound, design = first_bound(case, task.tol, task.budget.silent(), with_design)
        bound = bound._replace(model=k)
        yield bound
        state = replace(state, bounds=(*state.bounds, bound))
        if design is not None:
            seeds.append(design.measured.K)
    return state, seeds


def convex_bounds(state: SearchState, with_design: bool = False) -> Bounding:
    """Bound the objective on each plant by the QI superset, and by the nearest QI delays."""
    task = state.task
    state, seeds = yield from bound_by_superset(state, with_design)
    for k, case in enumerate(task.check.cases):
        by_delays = (bound._replace(model=k) for bound in delay_bounds(case, task.tol, task.budget.silent()))
        state = yield from state.add_bounds(by_delays)
    return state, seeds


@dataclass
class GapCloser:
    """The closed-form multipliers, and the dear bounds where they could close the gap of a design.

    It may be asked again when the design has improved, and then does nothing twice.
    """

    seed: int = 0
    reach: float = 1.0  # A bound is worked out if it could bring the gap within so many tolerances.
    _parts: dict[int, list[_Part]] = field(default_factory=dict)
    _rivals: dict[int, list[_Rival]] = field(default_factory=dict)
    _searched: set[int] = field(default_factory=set)

    def bounds(self, state: SearchState) -> Bounding:
        assert state.design is not None
        K = state.design.K
        state = yield from around_the_design(state)
        closing = state.value * (1 - state.task.tol)
        needed = state.value * (1 - self.reach * state.task.tol)
        seeds = []
        for k, value in _worst_first(state):
            if state.bound >= closing or value <= state.bound:
                break
            if k in self._searched:
                continue
            if k not in self._parts:
                self._parts[k] = _parts(state.task, k)
                self._rivals[k] = [_as_rival(part, K) for part in self._parts[k]]
            parts = self._parts[k]
            rivals = self._rivals[k] = _improved(parts, self._rivals[k], needed)
            state = yield from state.add_bounds(_closed_form_bounds(parts, rivals, k))
            if parts and _ceiling(parts, rivals) >= needed and state.bound < closing:
                self._searched.add(k)
                state, controllers = yield from _bound_by_searches(state, parts, k, _bounding_plan(self.seed))
                if state.is_near_miss and _ceiling(parts, rivals) >= closing:
                    state, _ = yield from _bound_by_searches(state, _finer(parts), k, _bounding_plan(self.seed))
                seeds += controllers
        return state, seeds

    def rival_controllers(self) -> list[System]:
        """Those for the plant that was the worst. Having left the form, they are good starts for it."""
        k = next(iter(self._parts), 0)
        pairs = zip(self._parts.get(k, ()), self._rivals.get(k, ()), strict=True)
        checked = (part.task.checked(rival.controller) for part, rival in pairs if rival.norm < np.inf)
        return [design.K for design in checked if design is not None]

    def remarks(self, state: SearchState) -> list[str]:
        """The advice to tighten, if a bound that was left out could be clearly higher."""
        left_out = [k for k in self._parts if k not in self._searched]
        ceiling = max((_ceiling(self._parts[k], self._rivals[k]) for k in left_out), default=0.0)
        return [MAY_TIGHTEN] if state.bound < min(state.value, ceiling) * (1 - state.task.tol) else []


def around_the_design(state: SearchState) -> Stage:
    """The bounds under dead time that need a controller."""
    if state.design is None or state.task.is_rational:
        return state
    return (yield from state.add_bounds(dead_time_bounds(state.design, state.task.tol, state.task.budget.silent())))


def bounds_that_could_close(state: SearchState) -> Bounding:
    """For a controller that will not change."""
    closer = GapCloser()
    state, seeds = yield from closer.bounds(state)
    yield from closer.remarks(state)
    return state, seeds


def dear_bounds(state: SearchState, seed: int = 0, thorough: bool = False) -> Bounding:
    """Bound each norm by a search at free order, on every plant where that may raise the bound."""
    seeds = []
    for k, value in _worst_first(state):
        if value > state.bound and not state.closed:
            plan = Plan(seed=seed) if thorough else _bounding_plan(seed)
            parts = _parts(state.task, k)
            state, controllers = yield from _bound_by_searches(state, parts, k, plan)
            if thorough and state.is_near_miss:
                state, _ = yield from _bound_by_searches(state, _finer(parts), k, _bounding_plan(seed))
            seeds += controllers
    return state, seeds


def least_sum(task: Task, seed: int, problem: Problem, terms: Sequence[Term]) -> float:
    """A lower bound on a sum of norms under no constraints."""
    if truth := true_plant(problem):
        return true_bound(truth, tuple(terms), problem.pattern, task.tol, task.budget).value
    least = []
    for term in terms:
        part = _part(task, problem, term)
        kept = None if part is None else _searched(part, _bounding_plan(seed))
        if kept is not None:
            least.append(kept.bound.value)
        elif term.band == WHOLE_AXIS:
            case = _check_of(problem, term).cases[0]
            least.append(superset_bound(case, superset_design(case, task.tol, task.budget.silent())).value)
        else:
            least.append(0.0)
    return sum_bound(terms, least).value


def _bounding_plan(seed: int) -> Plan:
    return Plan(starts=_BOUNDING_STARTS, seed=seed, quick=True)


def _worst_first(state: SearchState) -> list[tuple[int, float]]:
    """The index of each plant, with the design's value on it."""
    values = [np.inf] * len(state.task.plants) if state.design is None else state.design.values
    return sorted(enumerate(values), key=lambda pair: -pair[1])


def _parts(task: Task, k: int) -> list[_Part]:
    case = task.check.cases[k]
    parts = (_part(task, case.problem, term) for term in case.goal.objective)
    return [part for part in parts if part is not None]


def _part(task: Task, problem: Problem, term: Term) -> _Part | None:
    """None unless the multipliers of the pattern can say more about this norm than the QI superset does."""
    if term.band != WHOLE_AXIS or problem.signals.truth is not None:
        return None
    check = _check_of(problem, term)
    problem = check.problem
    if term.bounding_norm == "hinf" and not is_affordable(problem.plant, diagonal_blocks(problem.pattern), "hinf"):
        return None
    return _Part(term, Task.of(check, task.tol, task.budget.silent())) if has_block_bounds(problem) else None


def _finer(parts: Sequence[_Part]) -> list[_Part]:
    """A part's search ends when its own gap is within the tolerance. That may leave too little for the design's."""
    return [_Part(term, replace(task, tol=FINER * task.tol)) for term, task in parts]


def _check_of(problem: Problem, term: Term) -> Check:
    return Check.of_norm(term.channel.as_problem(problem), term.bounding_norm)


def _ceiling(parts: Sequence[_Part], rivals: Sequence[_Rival]) -> float:
    """No bound from these parts can be higher."""
    return sum(part.term.least(rival.norm) for part, rival in zip(parts, rivals, strict=True))


def _improved(parts: Sequence[_Part], rivals: Sequence[_Rival], needed: float) -> list[_Rival]:
    """Improve one rival after another at free order, until their ceiling is below the `needed` bound."""
    rivals = list(rivals)
    for k, (term, task) in enumerate(parts):
        excess = _ceiling(parts, rivals) - needed
        if not 0 <= excess < np.inf:
            break
        enough = rivals[k].norm - excess / term.least(1.0)
        start = rivals[k].controller
        with suppress(np.linalg.LinAlgError, TooLargeError):  # the rival so far stands
            for controller, norm in descend(task, term.bounding_norm, start, enough * (1 - task.tol)):
                rivals[k] = _Rival(controller, norm)
                if norm < enough:
                    break
    return rivals


def _as_rival(part: _Part, K: System) -> _Rival:
    """Its norm is infinite if K does not serve in separate stations."""
    try:
        controller = given(K, part.task)
        return _Rival(controller, norm_under(part.task.plant, part.term.bounding_norm, controller))
    except np.linalg.LinAlgError:
        return _Rival((), np.inf)


def _closed_form_bounds(parts: Sequence[_Part], rivals: Sequence[_Rival], k: int) -> Iterator[Bound]:
    least = []
    for part, rival in zip(parts, rivals, strict=True):
        bounds = block_bounds(part.task, rival.controller, rival.norm, optimized=False) if rival.norm < np.inf else ()
        least.append(best_bound(bounds, rival.norm, part.task.check.goal.slack).value)
    if any(least):
        yield Bound(sum_bound([part.term for part in parts], least).value, _BLOCK_PROOF, k)


def _bound_by_searches(state: SearchState, parts: Sequence[_Part], k: int, plan: Plan) -> Bounding:
    """Each part's bound counts as soon as it is known, in case time runs out."""
    terms = [part.term for part in parts]
    least = [0.0] * len(parts)
    seeds = []
    for index, part in enumerate(parts):
        if (kept := _searched(part, plan)) is not None:
            least[index] = kept.bound.value
            seeds.append(kept.solution.measured.K)
            state = yield from state.add_bounds([Bound(sum_bound(terms, least).value, _BLOCK_PROOF, k)])
        state.task.budget.tick()
    return state, seeds


def _searched(part: _Part, plan: Plan) -> Kept | None:
    """The search at free order for one part. None if it has no controller."""

    def search() -> Search:
        state, seeds = yield from bound_by_superset(SearchState(part.task))
        state = yield from plain_search(state, plan, seeds)
        if state.design is not None:
            yield Solution(state.design)

    with suppress(SolverError):
        return keep_best(search(), part.task.check, part.task.budget)
    return None
