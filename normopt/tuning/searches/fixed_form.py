"""The search for a controller of a fixed form."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from normopt.controller.admit import admitted
from normopt.controller.check import CheckedController
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.synthesis.findings import Finding, Solution
from normopt.synthesis.realize import FILLED_SHARE, loss_limit
from normopt.tuning.optimizer.stabilizing import stabilized, stabilized_by_small_gain
from normopt.tuning.searches.attempts import Attempt, best_of, tuned
from normopt.tuning.searches.preferences import preferred
from normopt.tuning.searches.race import Entrant, race
from normopt.tuning.searches.state import FINER, Plan, SearchState
from normopt.tuning.structures.family import Family, extended, reserve_stations
from normopt.tuning.structures.feasibility import require_stable_remainder
from normopt.tuning.structures.forms import PID, FixedOrder, Form, Tunable
from normopt.tuning.structures.model_poles import free_orders
from normopt.tuning.structures.pid import PIDFamily
from normopt.tuning.structures.tunable import TunableFamily
from normopt.tuning.task import Task
from normopt.youla.centred import Controller

# Each order up to this gets all the starts. A higher one gets only those from the order below and the free designs.
_EXPLORED_ORDER = 3
# The loop gains of the random starts, in turn. Some optima are only reached from very high ones.
_LOOP_GAINS = (1.0, 1e3, 0.2, 5.0, 300.0, 30.0)
# A start that is not informed first gets so many steps.
_HEAT_STEPS = 15
# A lower order may be unable to stabilize at all. It gets so many starts, until one order has.
_STARTS_ON_THE_WAY = 10
# The starts near so many seeds count as informed.
_INFORMED_SEEDS = 2
# On a stable true plant, a start that does not stabilize is first tried at these shares of its gain.
_WEAKER = 0.25 ** np.arange(1, 7)
# Each race draws its random numbers by its level. This stands for the races that follow all levels.
_AFTER_THE_LEVELS = 10**6
# While the gap is open, a design whose value is higher by this share of the tolerance counts as equally good.
_PREFERENCE_SHARE = 0.5

# It gives the same parameters wherever it runs.
Begin: TypeAlias = Callable[[Task, np.random.Generator], Array]


def families(task: Task, form: Form, plan: Plan) -> list[Family]:
    """For a fixed order, every order up to it: so a higher one is never worse."""
    if isinstance(form, Tunable):
        return [TunableFamily.compiled(task, form, plan.parameters)]
    levels: list[Family]
    if isinstance(form, PID):
        levels = [PIDFamily.compiled(task, form)]
    else:
        assert isinstance(form, FixedOrder)
        orders = free_orders(task, form)
        reserve_stations(task, orders, f"{form}")
        levels = [Family.of(task, np.minimum(orders, level).tolist()) for level in range(max(orders, default=0) + 1)]
    if task.wirings and not levels[-1].free.any():
        require_stable_remainder(task, form)
    return levels


class Tuned(NamedTuple):
    """The best checked controller that a search had at the end of a family in which it made progress."""

    family: Family
    attempt: Attempt
    design: CheckedController


# A search in a form returns its new state, and the best of each family that did better than those before it.
FormSearch: TypeAlias = Generator[Finding, None, tuple[SearchState, list[Tuned]]]


def form_search(state: SearchState, plan: Plan, levels: Sequence[Family], seeds: Sequence[System]) -> FormSearch:
    """Race the starts in each family in turn. `seeds` are controllers of any form that do well."""
    records: list[Tuned] = []
    count = plan.count(state.task, in_form=True)
    for level, family in enumerate(levels):
        begins: list[Begin] = [partial(_at, family.start)] if isinstance(family, TunableFamily) else []
        if plan.initial is not None and family is levels[-1]:
            begins.insert(0, partial(_near, family, plan.initial))
        grown: list[Begin] = []  # The added states are drawn at random, so each is another start.
        if level and np.isfinite(state.best.value):
            grown = [partial(_grown, family, state.best.controller)]
        begins += grown * 2
        begins += [partial(_near, family, K) for K in seeds[:_INFORMED_SEEDS]]
        if seeds:
            begins += [partial(_at, x) for x in family.static_views(state.task, seeds[0])]
        informed = len(begins)
        if level <= _EXPLORED_ORDER or state.design is None:
            others = [partial(_near, family, K) for K in seeds[_INFORMED_SEEDS:]]
            begins += _uninformed(family, [*others, *grown * count], range(informed, count))
        if plan.starts is None and family is not levels[-1] and state.design is None:
            del begins[_STARTS_ON_THE_WAY:]
        state, records = yield from _raced(state, records, plan, family, begins[:count], informed, level)
    if not state.task.is_rational and records and records[-1].attempt.x is not None:
        # No convex design leads the way here.
        begins = [partial(_at, x) for x in records[-1].family.revived(state.task, records[-1].attempt.x)]
        state, records = yield from _raced(state, records, plan, levels[-1], begins, len(begins), _AFTER_THE_LEVELS)
    return state, records


def search_near(
    state: SearchState, records: list[Tuned], plan: Plan, family: Family, seeds: list[System]
) -> FormSearch:
    """More starts, from controllers that have turned up after the search. A near miss is tuned more finely."""
    begins: list[Begin] = [partial(_near, family, K) for K in seeds]
    state, records = yield from _raced(state, records, plan, family, begins, len(begins), _AFTER_THE_LEVELS)
    if state.is_near_miss and records and state.design is records[-1].design:
        family = records[-1].family
        finer = replace(state.task, tol=FINER * state.task.tol)
        attempt = best_of(in_form, finer, family, partial(_at, state.best.x), (), None, state.enough)
        state = yield from state.try_attempt(attempt)
        records = _recorded(records, family, state)
    return state, records


def _recorded(records: list[Tuned], family: Family, state: SearchState) -> list[Tuned]:
    """With the state's design, if that is new and was tuned in this family."""
    if state.design is None or state.best.x is None or (records and state.design is records[-1].design):
        return records
    return [*records, Tuned(family, state.best, state.design)]


def _uninformed(family: Family, others: Sequence[Begin], indices: range) -> list[Begin]:
    """Random starts, in turn with the others as long as there are any."""
    random = (partial(_random, family, k) for k in indices)
    return [begin for pair in itertools.zip_longest(random, others) for begin in pair if begin is not None]


def _raced(
    state: SearchState, records: list[Tuned], plan: Plan, family: Family, begins: list[Begin], informed: int, level: int
) -> FormSearch:
    """The first so many starts are `informed`."""
    run = partial(best_of, in_form, state.task, family)
    entrants = []
    for k, begin in enumerate(begins):
        steps = None if k < informed else _HEAT_STEPS
        entrants.append(Entrant(partial(run, begin, (plan.seed, level, k), steps, state.enough), k < informed))
    enough = state.enough
    state = yield from race(state, plan, entrants, lambda ahead: run(partial(_at, ahead.x), (), None, enough))
    return state, _recorded(records, family, state)


def chosen_solution(state: SearchState, records: Sequence[Tuned], initial: System | None) -> Solution:
    """Among the designs that are as good within the tolerance, the smallest, with its poles pulled in."""
    assert state.design is not None
    task = state.task
    limit = _value_limit(state, initial)
    # The size may take what shortening a free design does, which leaves the rest for the poles.
    size_limit = limit if state.closed else min(limit, loss_limit(state.design.value, state.bound, task.tol))
    record = next((record for record in records if record.design.value <= size_limit), None)
    if record is None:
        return Solution(state.design, parameters=state.best.parameters)  # the initial controller, as it was given
    family, attempt, design = record
    assert attempt.x is not None
    solution = Solution(design, parameters=attempt.parameters)
    for x, design in preferred(task, family, attempt.x, limit):
        solution = Solution(design, parameters=family.shown(x))
    return solution


def _value_limit(state: SearchState, initial: System | None) -> float:
    """How far a preference may raise the value. An optimal design stays so, and none gets worse than the initial."""
    assert state.design is not None
    value = state.design.value
    tol = state.task.tol
    limit = value * (1 + _PREFERENCE_SHARE * tol)
    if state.closed:
        limit = state.bound * (1 + FILLED_SHARE * tol)
    elif value * (1 - tol) <= state.bound:
        limit = min(limit, state.bound * (1 + tol))
    rival = None if initial is None else admitted(state.task.check, initial)
    # One that is clearly better than the search's best is not of this form.
    if rival is not None and rival.value >= value * (1 - _PREFERENCE_SHARE * tol):
        limit = min(limit, rival.value)
    return max(limit, value)


def _at(x: Any, task: Task, rng: np.random.Generator) -> Array:
    return x


def _random(family: Family, index: int, task: Task, rng: np.random.Generator) -> Array:
    """One that stabilizes as it is, if there is one among a few: stabilizing it would lead back to moderate gains."""
    for _ in range(family.draws):
        x = family.drawn(task, rng, _LOOP_GAINS[index % len(_LOOP_GAINS)])
        with suppress(np.linalg.LinAlgError):  # the form loses a state here
            if task.stabilizes(family.controller(x)):
                break
    return x


def _near(family: Family, K: System, task: Task, rng: np.random.Generator) -> Array:
    return family.near(task, K, rng)


def _grown(family: Family, controller: Controller, task: Task, rng: np.random.Generator) -> Array:
    return family.parameters(
        [extended(station, order, task.rates, rng) for station, order in zip(controller, family.orders, strict=True)]
    )


def in_form(
    task: Task, family: Family, begin: Begin, seed: Sequence[int], steps: int | None, enough: float
) -> Iterator[Attempt]:
    """Stabilize, and descend."""
    rng = np.random.default_rng(seed)
    x = begin(task, rng)
    if not task.stabilizes(family.controller(x)) and task.is_truly_stable:
        weaker = (family.weakened(x, share) for share in _WEAKER)
        x = next((trial for trial in weaker if task.stabilizes(family.controller(trial))), x)
    if not task.stabilizes(family.controller(x)):
        x, margin = stabilized(task, family, x)
        yield Attempt(family.controller(x), margin)
        if margin <= task.check.decay and (retry := stabilized_by_small_gain(task, family, rng)):
            x, margin = retry
            yield Attempt(family.controller(x), margin)
    yield from tuned(task, family, x, enough, steps)
