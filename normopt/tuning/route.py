"""The local route from end to end: bound, search, shorten, check."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, final_bound
from normopt.bounds.moments import is_affordable
from normopt.budget import Budget
from normopt.controller.check import Check, CheckedController
from normopt.design import Design, free_bound
from normopt.errors import SolverError
from normopt.lti.system import System
from normopt.problem import Problem, explaining
from normopt.sparsity.patterns import diagonal_blocks
from normopt.specs.terms.term import WHOLE_AXIS, Term
from normopt.synthesis.findings import Finding, Kept, Search, Solution, keep_best
from normopt.synthesis.realize import FILLED_SHARE, loss_limit
from normopt.tuning.searches.attempts import Attempt, best_of
from normopt.tuning.searches.failure import failure
from normopt.tuning.searches.fixed_form import Tuned, chosen_solution, families, form_search, in_form
from normopt.tuning.searches.free_order import plain_search, specified_search
from normopt.tuning.searches.preferences import slow_pole_remarks
from normopt.tuning.searches.proofs import delay_bounds, has_block_bounds, superset_bound, superset_design
from normopt.tuning.searches.starts import open_loop
from normopt.tuning.searches.state import Plan, SearchState
from normopt.tuning.stabilize import require_stabilizable
from normopt.tuning.structures.family import Family
from normopt.tuning.structures.forms import FixedOrder, Form
from normopt.tuning.structures.model_poles import left_pole_remarks, plant_supplies, refusal, tasks_for
from normopt.tuning.task import Task

# Up to this order of the plant, every way of shortening is tried.
_THOROUGH_ORDER = 30
# Under a time limit, one start of so many steps comes before the bounds.
_STANDBY_STEPS = 15
# What a search holds for each start that waits for its turn; and for each plant, at least and by entry of its matrix.
_START_BYTES = 1500.0
_MODEL_BYTES = 2e4
_MODEL_BYTES_PER_ENTRY = 100.0


def tuned_design(check: Check, tol: float, budget: Budget, plan: Plan, form: Form | None = None) -> Design:
    _reserve_search(check, budget, plan)
    for case in check.cases:
        with explaining(case.problem):
            require_stabilizable(case.network, case.pattern, check.decay)
    tasks = tasks_for(check, tol, budget, form, plan.parameters)
    search = _search(tasks[0], plan) if form is None else _search_in_form(tasks, plan, form)
    kept = keep_best(search, check, budget)
    remarks = [kept.remarks, *left_pole_remarks(kept.solution.measured)]
    if form is not None:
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


def as_design(kept: Kept, tol: float) -> Design:
    measured = kept.solution.measured
    model_bounds = []
    if measured.check.has_several_plants:
        for k, value in enumerate(measured.values):
            bounds = [bound for bound in kept.bounds if bound.model == k]
            model_bounds.append(final_bound(bounds, value, measured.check.goal.slack).value)
    design = Design(measured, kept.bound.value, tol, kept.history, kept.remarks)
    return replace(design, parameters=kept.solution.parameters or {}, model_bounds=tuple(model_bounds))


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
        state, seeds = yield from bound_any_form(state, plan)
        for K in seeds:  # the constraints may be slack
            state = yield from state.try_controller(K)
        state = yield from specified_search(state, plan, seeds)
    if state.design is None:
        raise failure(state, plan.count(task), partial(_least_sum, task, plan))
    yield Solution(_shortened(state, initial_value))
    if not state.closed:
        yield f"It is the best of {plan.count(task)} starts; the gap may lie with the bound or with the controller."


def _search_in_form(tasks: Sequence[Task], plan: Plan, form: Form) -> Search:
    """The search in a form, on each task in turn. The result of a later one must be clearly better."""
    candidates = [(task, families(task, form, plan)) for task in tasks]
    candidates = [(task, levels) for task, levels in candidates if plant_supplies(task, levels[-1])]
    if not candidates:
        raise refusal(tasks[0], form)
    task, levels = candidates[0]
    starts = plan.count(task, in_form=True)
    if task.budget.seconds is not None:
        first = best_of(in_form, task, levels[-1], levels[-1].drawn, (plan.seed,), _STANDBY_STEPS, 0.0)
        if np.isfinite(first.value) and (design := task.checked(first.controller)):
            yield Solution(design, standby=True, parameters=first.parameters)
    bounded, seeds = yield from bound_any_form(SearchState(task), plan)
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
        raise failure(best, starts, partial(_least_sum, task, plan))
    yield chosen_solution(best, records, plan.initial)
    yield from levels[-1].remarks()
    if not best.closed:
        yield f"It is the best {form} of {starts} starts, and the bound is for any form and order."


def _tuned_in_form(
    state: SearchState, plan: Plan, form: Form, levels: Sequence[Family], seeds: Sequence[System]
) -> Generator[Finding, None, tuple[SearchState, list[Tuned]]]:
    state, records = yield from form_search(state, plan, levels, seeds)
    if plan.initial is not None:
        state = yield from state.try_attempt(_as_it_is(state.task, form, levels[-1], plan.initial))
    return state, records


def _as_it_is(task: Task, form: Form, family: Family, K: System) -> Attempt:
    """An initial controller of a low enough order, without the idle states that a start gets."""
    stations = task.cut(K)
    if not isinstance(form, FixedOrder):
        return Attempt()
    if any(station.K.order > order for station, order in zip(stations, family.orders, strict=True)):
        return Attempt()
    # Any finite value has it checked, and the check then gives the true one.
    return Attempt(stations, margin=0.0, violation=np.inf, value=np.finfo(float).max)


def _shortened(state: SearchState, initial_value: float) -> CheckedController:
    """The best controller with as few states as the tolerance allows. It never gets worse than the initial one."""
    task = state.task
    design = state.design
    assert design is not None
    if state.closed:
        limit = state.bound * (1 + FILLED_SHARE * task.tol)
    else:
        limit = loss_limit(design.value, state.bound, task.tol)
    thorough = task.plant.system.order <= _THOROUGH_ORDER
    with suppress(np.linalg.LinAlgError):  # the long one stands
        short = task.shortener(state.best.controller).within(min(limit, initial_value), task.tol, thorough)
        if short is not None and short.K.order <= design.K.order:
            return short
    return design


# A stage that works out bounds. It returns the new state, and the controllers that it met, to serve as starts.
Bounding: TypeAlias = Generator[Finding, None, tuple[SearchState, list[System]]]


def bound_by_superset(state: SearchState) -> Bounding:
    """Bound the objective on each plant by its optimum under the QI superset."""
    task = state.task
    seeds = []
    for k, case in enumerate(task.check.cases):
        design = superset_design(case, task.tol, task.budget)
        state = yield from state.add_bounds([superset_bound(case, design)._replace(model=k)])
        if design is not None:
            seeds.append(design.measured.K)
    return state, seeds


def bound_any_form(state: SearchState, plan: Plan) -> Bounding:
    """Bound the objective by the QI superset. If the pattern is block diagonal, also bound each norm separately."""
    task = state.task
    state, superset_seeds = yield from bound_by_superset(state)
    seeds = []
    for k, case in enumerate(task.check.cases):
        by_delays = (bound._replace(model=k) for bound in delay_bounds(case, task.tol, task.budget))
        state = yield from state.add_bounds(by_delays)
        designs = [_block_design(case.problem, term, task, plan) for term in case.goal.objective]
        if any(designs):
            least = free_bound(case.goal.objective, designs).value
            bound = Bound(least, "the multipliers of the pattern, for each norm on its own", k)
            state = yield from state.add_bounds([bound])
            seeds += [design.measured.K for design in designs if design]
    return state, seeds + superset_seeds


def _block_design(problem: Problem, term: Term, task: Task, plan: Plan) -> Design | None:
    """The free-order design for one norm, if its bound can say more than that of the QI superset."""
    problem = term.channel.as_problem(problem)
    norm = term.bounding_norm
    if term.band != WHOLE_AXIS or not has_block_bounds(problem):
        return None
    if norm == "hinf" and not is_affordable(problem.plant, diagonal_blocks(problem.pattern), norm):
        return None
    quick = Plan(starts=3, seed=plan.seed, quick=True)
    with suppress(SolverError):
        return tuned_design(Check.of_norm(problem, norm), task.tol, task.budget, quick)
    return None


def _least_sum(task: Task, plan: Plan, problem: Problem, terms: Sequence[Term]) -> float:
    """A lower bound on a sum of norms under no constraints."""
    designs = []
    for term in terms:
        design = _block_design(problem, term, task, plan)
        if design is None and term.band == WHOLE_AXIS:
            case = Check.of_norm(term.channel.as_problem(problem), term.bounding_norm).cases[0]
            design = superset_design(case, task.tol, task.budget)
        designs.append(design)
    return free_bound(terms, designs).value
