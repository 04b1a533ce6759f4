"""The search at free order for one peak gain, under Delta or dead time.

A step at free order finds states that are of use, but cannot move their poles. A descent at a fixed order moves all,
but finds no new states. So they take turns, and the order grows only while that pays.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from normopt.lti.analysis.modes import Cluster, clusters, joined_bases
from normopt.lti.arrays import Array
from normopt.lti.domain import to_half_plane
from normopt.lti.system import System
from normopt.tuning.optimizer.on_samples import descended_smoothly
from normopt.tuning.searches.attempts import Attempt, best_of, descended, free_order
from normopt.tuning.searches.free_order import seeded_starts
from normopt.tuning.searches.starts import MOST_PARAMETERS, Start, fitted
from normopt.tuning.searches.state import Plan, SearchState, Stage
from normopt.tuning.task import Task, truncated
from normopt.workers import in_order
from normopt.youla.centred import Controller

# By default the starts end once so many are robustly stable.
_STARTS = 3
# The descent at a fixed order begins anew at most so often, while that gains this share of the tolerance.
_MOST_DESCENTS = 3
_WORTHWHILE = 1.0
# A long controller is cut to the order of the short one, with so many more states a station in turn, and tuned again.
_ADDED_STATES = (0, 3, 0)
# If a cut leaves the loop unstable, or not robustly stable, each station keeps so many more states.
_MORE_STATES = 3
# The search goes on while each further state would gain this share of the tolerance.
_STATE_PRICE = 0.05
# A pole of the controller rings if its damping is below this. Removing it may cost this share of the tolerance.
_RINGING = 2e-3
_RINGING_PRICE = 0.5


def peak_search(state: SearchState, plan: Plan, seeds: Sequence[System]) -> Stage:
    task = state.task
    calls = [partial(best_of, _first_steps, task, *start, state.enough) for start in seeded_starts(task, plan, seeds)]
    values = []
    with closing(in_order(plan.run, [] if state.closed else calls)) as attempts:
        for attempt in attempts:
            values.append(attempt.value)
            state = yield from replace(state, starts=len(values)).try_attempt(attempt)
            if state.closed or (plan.starts is None and np.isfinite(values).sum() >= _STARTS):
                break
            task.budget.tick()
    if state.design is None or state.closed:
        return state
    state = yield from state.try_attempt(best_of(_at_fixed_order, task, state.best.controller, state.enough))
    state = yield from _in_turns(state)
    return _without_ringing(state) if plan.initial is None else state


def _first_steps(task: Task, start: Start, seed: Sequence[int], enough: float) -> Iterator[Attempt]:
    """A few steps at a low order, and one at free order."""
    low = best_of(free_order, task, start, seed, enough)
    yield low
    if low.value < np.inf:
        yield from itertools.islice(descended(task, low.controller, enough), 2)


def _in_turns(state: SearchState) -> Stage:
    """The state keeps a short controller, unless a long one stays clearly better."""
    task = state.task
    long = state.best
    last_start = None
    tried: set[tuple[float, ...]] = set()
    for added in (*_ADDED_STATES, None):
        task.budget.tick()
        if state.closed:
            return state
        if state.best is not last_start:
            last_start = state.best
            longer = best_of(descended, task, last_start.controller, state.enough)
            long = longer if longer.value < long.value else long
        orders = np.array([station.K.order for station in state.best.controller])
        price = task.tol * max(1.0, _STATE_PRICE * (sum(station.K.order for station in long.controller) - sum(orders)))
        if state.value * (1 - price) <= long.value:
            return state
        if added is not None:
            state = yield from state.try_attempt(_cut_and_tuned(task, long, orders + added, state.enough, tried))
    return (yield from state.try_attempt(long))


def _without_ringing(state: SearchState) -> SearchState:
    """Drop the controller's undamped poles, if that costs little.

    A descent can narrow such a resonance until it only fills a notch of the gain. A zero then nearly cancels it, and
    the closed loop keeps a mode that rings for thousands of periods.
    """
    if state.closed:
        return state
    task, controller = state.task, state.best.controller
    calm = [station.using(_damped_part(station.K)) for station in controller]
    if all(new.K.order == old.K.order for new, old in zip(calm, controller, strict=True)):
        return state
    attempt = best_of(_at_fixed_order, task, calm, state.value)
    design = task.checked(attempt.controller) if attempt.value < np.inf else None
    if design is None or design.value > state.value * (1 + _RINGING_PRICE * task.tol):
        return state
    return replace(state, best=attempt, design=design)


def _damped_part(K: System) -> System:
    def rings(cluster: Cluster) -> bool:
        poles = to_half_plane(np.linalg.eigvals(cluster.block), K.discrete)
        return bool((abs(poles.real) < _RINGING * abs(poles.imag)).all())

    kept = [cluster for cluster in clusters(K.A, K.discrete) if not rings(cluster)]
    return K.projected(*joined_bases(kept, K.order))


def _cut_and_tuned(task: Task, long: Attempt, orders: Array, enough: float, tried: set[tuple[float, ...]]) -> Attempt:
    """With these orders, or with the fewest further states that give a new cut with a finite value.

    Each cut is noted in `tried`, by the value of the long controller and by its own orders.
    """
    longest = max(station.K.order for station in long.controller)
    for more in range(0, max(longest - orders.min(), 1), _MORE_STATES):
        task.budget.tick()
        cut = _best_cut(task, long.controller, (orders + more).tolist())
        key = (long.value, *(station.K.order for station in cut))
        if key not in tried:
            tried.add(key)
            if (attempt := best_of(_at_fixed_order, task, cut, enough)).value < np.inf:
                return attempt
    return Attempt()


def _best_cut(task: Task, controller: Controller, orders: Sequence[int]) -> Controller:
    """With at most so many states in each station. It need not stabilize.

    A station of the task also holds the inverse of any internal model, which a checked controller does not count.
    """
    with suppress(np.linalg.LinAlgError):  # a plain cut must do
        if (short := task.shortener(controller).at_order(sum(orders) - task.model.order)) is not None:
            controller = task.cut(short.K)
            orders = [station.K.order for station in controller]
    return [truncated(station, 0, order) for station, order in zip(controller, orders, strict=True)]


def _at_fixed_order(task: Task, controller: Controller, enough: float) -> Iterator[Attempt]:
    family, x = fitted(task, controller)
    before = np.inf
    for _ in range(_MOST_DESCENTS if len(x) <= MOST_PARAMETERS else 0):
        x, value = descended_smoothly(task, family, x, enough)
        yield Attempt(family.controller(x), 0.0, 0.0, value)
        if value <= enough or not value < before * (1 - _WORTHWHILE * task.tol):
            return
        before = value
