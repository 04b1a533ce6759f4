"""What a search at free order owes to controllers of a few states: far starts, and a short answer."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from normopt.controller.check import CheckedController
from normopt.lti.system import System
from normopt.synthesis.findings import Solution
from normopt.tuning.searches.attempts import ROUGH_TOL, Attempt, best_of, tuned
from normopt.tuning.searches.fixed_form import form_search
from normopt.tuning.searches.starts import MOST_PARAMETERS, fitted
from normopt.tuning.searches.state import Plan, SearchState, Stage
from normopt.tuning.structures.family import Family, extended
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller

# From so many stations on, a controller is a long chain. Each further state in all of them is dear.
_LONG_CHAIN = 6
# The starts race up to this order, and in a long chain only at the first.
_RACED_ORDER = 3
# In a long chain whose gap stays open, each state must gain this share of the value, or `tol` if that is less.
_STATE_PRICE = 1e-4
# A long controller is cut to these orders in turn, and tuned for so many steps.
_RETUNED_ORDERS = (2, 4, 6)
_RETUNING_STEPS = 60


def is_long_chain(task: Task) -> bool:
    return len(task.wirings) >= _LONG_CHAIN


def raced_at_low_order(state: SearchState, plan: Plan, seeds: Sequence[System]) -> Stage:
    """A race of its own, whose best controller may be worse than that of `state`. It finds valleys that others miss."""
    task = replace(state.task, tol=max(state.task.tol, ROUGH_TOL))
    orders = [1] if is_long_chain(task) else range(1, _RACED_ORDER + 1)
    levels = [Family.of(task, [order] * len(task.wirings)) for order in orders]
    levels = [family for family in levels if family.free.sum() <= MOST_PARAMETERS]
    search = form_search(SearchState(task, state.bounds), replace(plan, initial=None), levels, seeds)
    while True:
        try:
            finding = next(search)
        except StopIteration as end:
            raced, _ = end.value
            return raced
        if isinstance(finding, Solution):  # It stands by, but is no step in the history of the search.
            yield finding


def pays(short: CheckedController, long: CheckedController, tol: float) -> bool:
    """Whether the further states of the long controller gain enough."""
    price = min(tol, _STATE_PRICE) * (long.K.order - short.K.order)
    return long.value < short.value * (1 - max(price, 0))


def grown_while_it_pays(task: Task, controller: Controller, design: CheckedController, seed: int) -> CheckedController:
    """Give every station one more state at a time."""
    for added in itertools.count():
        rng = np.random.default_rng((seed, added))
        family, x = fitted(task, [extended(station, station.K.order + 1, task.rates, rng) for station in controller])
        longer = best_of(tuned, task, family, x, 0.0) if len(x) <= MOST_PARAMETERS else Attempt()
        longer_design = task.checked(longer.controller) if np.isfinite(longer.value) else None
        if longer_design is None or not pays(design, longer_design, task.tol):
            break
        controller, design = longer.controller, longer_design
    return design


def retuned_shorter(task: Task, controller: Controller, most_states: float, limit: float) -> CheckedController | None:
    """A controller of at most so many states whose value is within the limit, by cutting and tuning again."""
    for order in _RETUNED_ORDERS:
        cut = [truncated(station, 0, order) for station in controller]
        family, x = fitted(task, cut)
        if family.order > most_states or len(x) > MOST_PARAMETERS:
            break
        attempt = best_of(tuned, task, family, x, limit, _RETUNING_STEPS)
        design = task.checked(attempt.controller) if attempt.value <= limit else None
        if design is not None and design.value <= limit:
            return design
    return None
