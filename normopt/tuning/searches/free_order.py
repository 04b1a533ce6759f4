"""The search for a controller of free order: many starts, each better result proven, until the gap closes."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from normopt.bounds.bound import Bound
from normopt.lti.system import System
from normopt.tuning.optimizer.descent import LONGEST
from normopt.tuning.searches.attempts import free_order, polished
from normopt.tuning.searches.proofs import block_bounds, delay_bounds, has_block_bounds
from normopt.tuning.searches.starts import Start, given, open_loop, random_starts, separate_lqg
from normopt.tuning.searches.state import Plan, SearchState, Stage, run_starts
from normopt.tuning.task import Task
from normopt.workers import here

# The best controller is polished at most so many times, and only while that gains this share of the tolerance.
_MOST_POLISHES = 3
_WORTHWHILE = 1 / 3


def plain_search(state: SearchState, plan: Plan, seeds: Sequence[System]) -> Stage:
    """For a plain norm. The first start goes alone, because with its proof it is most often the last."""
    task = state.task
    has_bounds = has_block_bounds(task.check.problem)

    def bounds_for(state: SearchState, optimized: bool = False) -> Iterable[Bound]:
        if not has_bounds or state.design is None:
            return ()
        return block_bounds(task, state.best.controller, state.value, optimized)

    first, *rest = _starts(task, plan, seeds)
    state = yield from run_starts(state, plan.run, free_order, [first], bounds_for)
    if not plan.quick:
        state = yield from state.add_bounds(delay_bounds(task.check.cases[0], task.tol, task.budget))

    value_at_bound = np.inf  # of the controller around which the multipliers were last optimized
    if _is_good_centre(state):
        value_at_bound = state.value
        state = yield from state.add_bounds(bounds_for(state, optimized=True))
        if plan.quick:
            return state

    state = yield from run_starts(state, plan.run, free_order, rest, bounds_for)
    if state.design is None:
        return state
    for _ in range(_MOST_POLISHES):
        before = state.best.value
        state = yield from run_starts(state, here, polished, [(state.best, (plan.seed,))], bounds_for)
        if state.best.value > before * (1 - _WORTHWHILE * task.tol):
            break
    if state.value < value_at_bound * (1 - _WORTHWHILE * task.tol):
        state = yield from state.add_bounds(bounds_for(state, optimized=True))
    return state


def _is_good_centre(state: SearchState) -> bool:
    """An H2 controller that has grown long is most likely not the optimum, and a poor centre for the multipliers."""
    if state.design is None:
        return False
    longest = max((station.K.order for station in state.best.controller), default=0)
    return longest <= LONGEST or state.task.plain_norm == "hinf"


def specified_search(state: SearchState, plan: Plan, seeds: Sequence[System]) -> Stage:
    """For any other goal. Each start is tuned at a low order, and the order of the best then grows."""
    state = yield from run_starts(state, plan.run, free_order, _starts(state.task, plan, seeds))
    if np.isfinite(state.best.value):
        state = yield from run_starts(state, here, polished, [(state.best, (plan.seed,))])
    return state


def _starts(task: Task, plan: Plan, seeds: Sequence[System]) -> list[tuple[Start, tuple[int, int]]]:
    """The known controllers first, and then random ones. Each comes with its random seed."""
    known: list[Start] = [partial(given, K) for K in (plan.initial, *seeds) if K is not None]
    known.append(separate_lqg)
    if task.plant.system.is_stable():
        known.append(open_loop)
    starts = itertools.islice(itertools.chain(known, random_starts(plan.seed)), plan.count(task))
    return [(start, (plan.seed, k)) for k, start in enumerate(starts)]
