"""The local route from end to end: bound, search, shorten, check."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from normopt.budget import Budget
from normopt.controller.check import Check, CheckedController
from normopt.design import Design
from normopt.lti.system import System
from normopt.problem import explaining, is_measured
from normopt.synthesis.findings import Search, Solution, keep_best
from normopt.synthesis.realize import FILLED_SHARE, loss_limit
from normopt.tuning.results import as_design
from normopt.tuning.searches.attempts import best_of
from normopt.tuning.searches.bounding import GapCloser, around_the_design, bound_by_superset, convex_bounds, dear_bounds
from normopt.tuning.searches.failure import failure
from normopt.tuning.searches.fixed_form import (
    FormSearch,
    Tuned,
    chosen_solution,
    families,
    form_search,
    in_form,
    search_near,
)
from normopt.tuning.searches.free_order import plain_search, specified_search
from normopt.tuning.searches.low_order import grown_while_it_pays, is_long_chain, pays, retuned_shorter
from normopt.tuning.searches.peaks import peak_search
from normopt.tuning.searches.preferences import slow_pole_remarks
from normopt.tuning.searches.starts import open_loop
from normopt.tuning.searches.state import NEAR_MISS, Plan, SearchState
from normopt.tuning.stabilize import require_stabilizable
from normopt.tuning.structures.family import Family
from normopt.tuning.structures.forms import FixedOrder, Form
from normopt.tuning.structures.model_poles import left_pole_remarks, plant_supplies, refusal, tasks_for
from normopt.tuning.task import Task

# Up to this order of the plant, every way of shortening is tried.
_THOROUGH_ORDER = 30
# Tuning again is worth it if it could leave this share of the states.
_WORTH_RETUNING = 0.7
# Under a time limit, one start of so many steps comes before the bounds.
_STANDBY_STEPS = 15
# A search in a form returns at most so often to the bounds, after their controllers have led it further.
_MOST_RETURNS = 3
# What a search holds for each start that waits for its turn; and for each plant, at least and by entry of its matrix.
_START_BYTES = 1500.0
_MODEL_BYTES = 2e4
_MODEL_BYTES_PER_ENTRY = 100.0


def tuned_design(check: Check, tol: float, budget: Budget, plan: Plan, form: Form | None = None) -> Design:
    _reserve_search(check, budget, plan)
    for case in check.cases:
        if is_measured(case.problem):
            continue  # Its rough model proves nothing.
        with explaining(case.problem):
            require_stabilizable(case.network, case.pattern, check.decay)
    tasks = tasks_for(check, tol, budget, form, plan.parameters)
    search = _search(tasks[0], plan) if form is None else _search_in_form(tasks, plan, form)
    kept = keep_best(search, check, budget)
    remarks = [kept.remarks, *left_pole_remarks(kept.solution.measured)]
    if form is not None and check.is_rational:
        remarks += slow_pole_remarks(tasks[0], kept.solution.measured)
    kept = replace(kept, remarks=" ".join(remarks).strip())
    return as_design(kept, tol)


def _reserve_search(check: Check, budget: Budget, plan: Plan) -> None:
    """Refuse a number of starts or of plants that would pass the memory limit."""
    if plan.starts is not None:
        budget.reserve(_START_BYTES * plan.starts, f"A search from {plan.starts:.6g} starts", "Use fewer starts")
    if check.has_several_plants:
        sizes = [case.problem.plant.system.order + max(case.problem.plant.system.shape) for case in check.cases]
        needed = sum(_MODEL_BYTES + _MODEL_BYTES_PER_ENTRY * size**2 for size in sizes)
        budget.reserve(needed, f"A list of {len(sizes)} plants", "Use fewer plants")


def _search(task: Task, plan: Plan) -> Search:
    """The search at free order."""
    if len(task.left) and not plant_supplies(task, Family.of(task, [1] * len(task.wirings))):
        raise refusal(task, None)
    state = SearchState(task)
    no_feedback = open_loop(task)
    if task.budget.seconds is not None and (design := task.checked(no_feedback)):
        yield Solution(design, standby=True)
    if plan.initial is not None:
        state = yield from state.try_controller(plan.initial)
    initial_value = state.value
    if task.plain_norm:
        state, seeds = yield from bound_by_superset(state)
        state = yield from plain_search(state, plan, seeds)
    else:
        state, superset_seeds = yield from convex_bounds(state, with_design=True)
        state, seeds = yield from dear_bounds(state, plan.seed)
        seeds += superset_seeds
        for K in seeds:  # the constraints may be slack
            state = yield from state.try_controller(K)
        search = peak_search if task.peak_structure else specified_search
        state = yield from search(state, plan, seeds)
        state = yield from around_the_design(state)
    if state.design is None:
        raise failure(state, plan.seed)
    yield Solution(_shortened(state, initial_value, plan.seed))
    if not state.closed:
        yield f"It is the best of {state.starts} starts; the gap may lie with the bound or with the controller."


def _search_in_form(tasks: Sequence[Task], plan: Plan, form: Form) -> Search:
    """The search in a form, on each task in turn. The result of a later one must be clearly better."""
    candidates = [(task, families(task, form, plan)) for task in tasks]
    candidates = [(task, levels) for task, levels in candidates if plant_supplies(task, levels[-1])]
    if not candidates:
        raise refusal(tasks[0], form)
    task, levels = candidates[0]
    if task.budget.seconds is not None:
        first = best_of(in_form, task, levels[-1], levels[-1].drawn, (plan.seed,), _STANDBY_STEPS, 0.0)
        if np.isfinite(first.value) and (design := task.checked(first.controller)):
            yield Solution(design, standby=True, parameters=first.parameters)
    bounded, seeds = yield from convex_bounds(SearchState(task), with_design=True)
    best, records = yield from _tuned_in_form(bounded, plan, form, levels, seeds)
    # Nothing may be worse than an initial controller, so with one any gain counts.
    share = 1 - task.tol if plan.initial is None else 1.0
    for other_task, other_levels in candidates[1:]:
        if best.closed and plan.initial is None:
            break
        state, others = yield from _tuned_in_form(replace(bounded, task=other_task), plan, form, other_levels, seeds)
        if state.value < share * best.value:
            best, records, levels = state, others, other_levels
    if best.design is None:
        raise failure(best, plan.seed)
    best, records = yield from _towards_the_bound(best, records, plan, levels[-1])
    yield chosen_solution(best, records, plan.initial)
    yield from levels[-1].remarks()
    if not best.closed:
        yield f"It is the best {form} of {best.starts} starts, and the bound is for any form and order."


def _towards_the_bound(state: SearchState, records: list[Tuned], plan: Plan, family: Family) -> FormSearch:
    """Work on the bounds that could close the gap. The controllers of free order that this finds are new starts."""
    closer = GapCloser(plan.seed, NEAR_MISS)
    for _ in range(_MOST_RETURNS):
        if state.closed:
            break
        before = state.value
        state, seeds = yield from closer.bounds(state)
        state, records = yield from search_near(state, records, plan, family, seeds or closer.rival_controllers())
        if state.value > before * (1 - state.task.tol / 2):
            break
    yield from closer.remarks(state)
    return state, records


def _tuned_in_form(
    state: SearchState, plan: Plan, form: Form, levels: Sequence[Family], seeds: Sequence[System]
) -> FormSearch:
    state, records = yield from form_search(state, plan, levels, seeds)
    if plan.initial is not None and _has_form(state.task, form, levels[-1], plan.initial):
        state = yield from state.try_controller(plan.initial)
    return state, records


def _has_form(task: Task, form: Form, family: Family, K: System) -> bool:
    """Whether a controller has a low enough order to serve as it is, without the idle states that a start gets."""
    if not isinstance(form, FixedOrder):
        return False
    return all(station.K.order <= order for station, order in zip(task.cut(K), family.orders, strict=True))


def _shortened(state: SearchState, initial_value: float, seed: int) -> CheckedController:
    """The best controller with as few states as the tolerance allows. It never gets worse than the initial one."""
    task = state.task
    design = state.design
    assert design is not None
    if state.closed:
        limit = state.bound * (1 + FILLED_SHARE * task.tol)
    else:
        limit = loss_limit(design.value, state.bound, task.tol)
    limit = min(limit, initial_value)
    plant_order = task.plant.system.order
    with suppress(np.linalg.LinAlgError):  # the longer one stands
        short = task.shortener(state.best.controller).within(limit, task.tol, plant_order <= _THOROUGH_ORDER)
        if short is not None and short.K.order <= design.K.order:
            design = short
        if design.K.order <= plant_order or not task.plain_norm:
            return design
        if not is_long_chain(task):
            return retuned_shorter(task, state.best.controller, _WORTH_RETUNING * design.K.order, limit) or design
        is_open = design.value * (1 - task.tol) > state.bound
        if is_open and state.low_order.controller and (short := task.checked(state.low_order.controller)):
            short = grown_while_it_pays(task, state.low_order.controller, short, seed)
            if short.value <= initial_value and not pays(short, design, task.tol):
                return short
    return design
