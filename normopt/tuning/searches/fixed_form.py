"""The search for a controller of a fixed form."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from normopt.budget import OutOfTime
from normopt.controller.admit import admitted
from normopt.controller.check import CheckedController
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.solvers.sqp import FEASIBLE
from normopt.synthesis.findings import Finding, Solution
from normopt.synthesis.realize import FILLED_SHARE, loss_limit
from normopt.tuning.optimizer.stabilizing import stabilized
from normopt.tuning.searches.attempts import Attempt, tuned
from normopt.tuning.searches.preferences import preferred
from normopt.tuning.searches.state import Plan, SearchState, run_starts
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
# Of the iterates within this share of the tolerance of the last, the earliest is taken: it has chased nothing.
_TAME = 0.15
# The loop gains of the random starts, in turn. Some optima are only reached from very high ones.
_LOOP_GAINS = (1.0, 1e3, 0.2, 5.0, 300.0, 30.0)
_HEAT_STEPS = 20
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


def form_search(
    state: SearchState, plan: Plan, levels: Sequence[Family], seeds: Sequence[System]
) -> Generator[Finding, None, tuple[SearchState, list[Tuned]]]:
    """The informed starts run to their end. The random ones race for a few steps, and only the best go on.

    Returns the new state, and the best of each family that did better than those before it.
    """
    records: list[Tuned] = []
    count = plan.count(state.task, in_form=True)
    for level, family in enumerate(levels):
        begins: list[Begin] = [partial(_at, family.start)] if isinstance(family, TunableFamily) else []
        if plan.initial is not None and family is levels[-1]:
            begins.insert(0, partial(_near, family, plan.initial))
        if level and np.isfinite(state.best.value):
            begins += [partial(_grown, family, state.best.controller)] * 2
        begins += [partial(_near, family, K) for K in seeds]
        informed = [(family, begin, (plan.seed, level, k), None) for k, begin in enumerate(begins[:count])]
        state = yield from run_starts(state, plan.run, in_form, informed)
        is_explored = level <= _EXPLORED_ORDER or state.design is None
        others = range(len(informed), count if is_explored else 0)
        random = [(family, partial(_random, family, k), (plan.seed, level, k), _HEAT_STEPS) for k in others]
        state = yield from run_starts(state, plan.run, in_form, random)
        finalists = [(family, partial(_at, ahead.x), (), None) for ahead in state.finalists if ahead.x is not None]
        state = yield from run_starts(state, plan.run, in_form, finalists)
        if state.design is not None and (not records or state.design is not records[-1].design):
            records.append(Tuned(family, state.best, state.design))
    return state, records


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
    x = begin(task, np.random.default_rng(seed))
    if not task.stabilizes(family.controller(x)):
        x, margin = stabilized(task, family, x)
        yield Attempt(family.controller(x), margin)
    iterates: list[Attempt] = []
    with suppress(OutOfTime):
        iterates.extend(tuned(task, family, x, enough, steps))
    if iterates:
        yield _tamest(iterates, task.tol, enough)


def _tamest(iterates: Sequence[Attempt], tol: float, enough: float) -> Attempt:
    """The earliest iterate that is about as good as the last."""
    last = iterates[-1]
    if last.violation > FEASIBLE or last.value <= enough:
        return last
    limit = last.value * (1 + _TAME * tol)
    return next(attempt for attempt in iterates if attempt.violation <= FEASIBLE and attempt.value <= limit)
