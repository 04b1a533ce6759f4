"""The search for a controller of free order: many starts, each better result proven, until the gap closes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from normopt.bounds.bound import Bound
from normopt.lti.system import System
from normopt.tuning.optimizer.descent import LONGEST, norm_under
from normopt.tuning.searches.attempts import Attempt, best_of, descended, for_h2, free_order, polished
from normopt.tuning.searches.low_order import is_long_chain, raced_at_low_order
from normopt.tuning.searches.proofs import block_bounds, delay_bounds, has_block_bounds
from normopt.tuning.searches.race import Tally
from normopt.tuning.searches.starts import Start, fitted, given, open_loop, random_starts, separate_lqg
from normopt.tuning.searches.state import Plan, SearchState, Stage
from normopt.tuning.task import Task
from normopt.workers import in_order

# The best controller is polished at most so many times, and only while that gains this share of the tolerance.
_MOST_POLISHES = 3
_WORTHWHILE = 1 / 3
# A start is promising if its norm is at most this many times the bound.
_PROMISING = 3.0

# A start with its random seed.
Seeded: TypeAlias = tuple[Start, tuple[int, int]]
BoundsFor: TypeAlias = Callable[[SearchState], Iterable[Bound]]


def plain_search(state: SearchState, plan: Plan, seeds: Sequence[System]) -> Stage:
    """For a plain norm. The first start goes alone, because with its proof it is most often the last."""
    task = state.task
    has_bounds = has_block_bounds(task.check.problem)

    def bounds_for(state: SearchState, optimized: bool = False) -> Iterable[Bound]:
        if not has_bounds or state.design is None:
            return ()
        return block_bounds(task, state.best.controller, state.value, optimized)

    starts = seeded_starts(task, plan, seeds)
    tally = Tally(task.tol)
    is_low_order_first = is_long_chain(task) and not _is_promising(state, starts[0])
    if is_low_order_first:
        state = yield from _from_low_order(state, replace(plan, starts=1), seeds, bounds_for, _PROMISING * state.bound)
        state = yield from _from_low_order(state, plan, seeds, bounds_for)
    if not is_low_order_first or state.design is None:
        state = yield from _run_starts(state, plan, starts[:1], tally, bounds_for)
    if not plan.quick:
        state = yield from state.add_bounds(delay_bounds(task.check.cases[0], task.tol, task.budget))

    value_at_bound = np.inf  # of the controller around which the multipliers were last optimized
    if _is_good_centre(state):
        value_at_bound = state.value
        state = yield from state.add_bounds(bounds_for(state, optimized=True))
        if plan.quick:
            return state

    if not is_low_order_first or state.design is None:
        state = yield from _run_starts(state, plan, starts[1:], tally, bounds_for)
    if not is_low_order_first and plan.is_broad(task) and not tally.is_unanimous(state):
        state = yield from _from_low_order(state, plan, seeds, bounds_for)
    if state.design is None:
        return state
    for _ in range(0 if is_low_order_first else _MOST_POLISHES):
        before = state.best.value
        state = yield from _polished(state, plan, bounds_for)
        if state.best.value > before * (1 - _WORTHWHILE * task.tol):
            break
    if state.value < value_at_bound * (1 - _WORTHWHILE * task.tol):
        state = yield from state.add_bounds(bounds_for(state, optimized=True))
    return state


def _is_promising(state: SearchState, start: Seeded) -> bool:
    """Whether a start is so near the bound that a descent at free order is the quickest way."""
    task = state.task
    assert task.plain_norm is not None
    try:
        family, x = fitted(task, start[0](task))
        return norm_under(task.plant, task.plain_norm, family.controller(x)) <= _PROMISING * state.bound
    except np.linalg.LinAlgError:
        return False


def _from_low_order(
    state: SearchState, plan: Plan, seeds: Sequence[System], bounds_for: BoundsFor, worst: float = np.inf
) -> Stage:
    """Race at a low order. A winner that is new, and no worse than `worst`, goes on at free order."""
    if state.closed:
        return state
    raced = yield from raced_at_low_order(state, plan, seeds)
    is_new = raced.best.value < state.low_order.value * (1 - state.task.tol)
    state = replace(state, starts=state.starts + raced.starts)
    state = yield from state.try_attempt(raced.best, raced.design)
    if raced.design is None or not is_new or raced.value > worst:
        return state
    state = replace(state, low_order=raced.best)
    if state.task.plain_norm:
        attempt = best_of(descended, state.task, raced.best.controller, state.enough)
        state = yield from _tried(state, attempt, bounds_for)
    return state


def _is_good_centre(state: SearchState) -> bool:
    """An H2 controller that has grown long is most likely not the optimum, and a poor centre for the multipliers."""
    if state.design is None:
        return False
    longest = max((station.K.order for station in state.best.controller), default=0)
    return longest <= LONGEST or state.task.plain_norm == "hinf"


def specified_search(state: SearchState, plan: Plan, seeds: Sequence[System]) -> Stage:
    """For any other goal. Each start is tuned at a low order, and the order of the best then grows."""
    state = yield from _run_starts(
        state, plan, seeded_starts(state.task, plan, seeds), Tally(state.task.tol), _no_bounds
    )
    if np.isinf(state.best.value) and plan.is_broad(state.task):
        state = yield from _from_low_order(state, plan, seeds, _no_bounds)
    if np.isfinite(state.best.value):
        state = yield from _polished(state, plan, _no_bounds)
    return state


def _no_bounds(state: SearchState) -> Iterable[Bound]:
    return ()


def _run_starts(state: SearchState, plan: Plan, starts: Sequence[Seeded], tally: Tally, bounds_for: BoundsFor) -> Stage:
    """Take the results in their order, until the gap closes or they agree."""
    calls = [] if state.closed else [partial(best_of, free_order, state.task, *start, state.enough) for start in starts]
    with closing(in_order(plan.run, calls)) as attempts:
        for attempt in attempts:
            state = yield from _tried(replace(state, starts=state.starts + 1), attempt, bounds_for)
            tally.add(state.starts, attempt)
            if state.closed or (plan.starts is None and tally.is_settled(state)):
                break
    return state


def _polished(state: SearchState, plan: Plan, bounds_for: BoundsFor) -> Stage:
    if state.closed:
        return state
    attempt = best_of(polished, state.task, state.best, (plan.seed,), state.enough)
    return (yield from _tried(state, attempt, bounds_for))


def _tried(state: SearchState, attempt: Attempt, bounds_for: BoundsFor) -> Stage:
    """A better controller is the centre of new bounds."""
    before = state.design
    state = yield from state.try_attempt(attempt)
    if state.design is not before:
        state = yield from state.add_bounds(bounds_for(state))
    if not state.closed:
        state.task.budget.tick()
    return state


def seeded_starts(task: Task, plan: Plan, seeds: Sequence[System]) -> list[Seeded]:
    """The known controllers first, and then random ones. Each comes with its random seed."""
    known: list[Start] = [partial(given, K) for K in (plan.initial, *seeds) if K is not None]
    if task.plain_norm == "hinf":
        known.append(partial(for_h2, (plan.seed, 1)))
    known.append(separate_lqg)
    if task.plant.system.is_stable():
        known.append(open_loop)
    starts = itertools.islice(itertools.chain(known, random_starts(plan.seed)), plan.count(task))
    return [(start, (plan.seed, k)) for k, start in enumerate(starts)]
