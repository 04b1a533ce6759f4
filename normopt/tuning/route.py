"""The local route from end to end: bound, search, shorten, check."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from normopt.bounds.bound import Bound, final_bound
from normopt.bounds.moments import is_affordable
from normopt.budget import Budget
from normopt.controller.check import Check
from normopt.design import Design, free_bound
from normopt.errors import SolverError
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.problem import Problem, explaining
from normopt.sparsity.patterns import separate_parts
from normopt.specs.goal import Norm
from normopt.specs.specification import WHOLE_AXIS, Term
from normopt.synthesis.findings import Finding, Kept, Search, Solution, keep_best
from normopt.synthesis.realize import FILLED_SHARE, loss_limit
from normopt.tuning.attempts import Attempt, best_of
from normopt.tuning.failure import failure
from normopt.tuning.family import Family
from normopt.tuning.fixed import families, form_search, in_form
from normopt.tuning.forms import PID, FixedOrder, Form, Tunable
from normopt.tuning.proofs import delay_bounds, has_block_bounds, relaxed_bound, relaxed_design
from normopt.tuning.search import Plan, Standing, plain_search, specified_search
from normopt.tuning.stabilize import require_stabilizable
from normopt.tuning.starts import open_loop
from normopt.tuning.task import Task

# Up to this order of the plant, every way of shortening is tried.
_THOROUGH_ORDER = 30
# Under a time limit, one start of so many steps comes before the bounds.
_STANDBY_STEPS = 15


def tuned_design(check: Check, tol: float, budget: Budget, plan: Plan, form: Form | None = None) -> Design:
    for own in check.each:
        with explaining(own.problem):
            require_stabilizable(Network.of(own.problem), own.problem.pattern, check.decay)
    # These forms count the states of an internal model among their own, so they must see them.
    model = check.problem.model if isinstance(form, FixedOrder | PID) else None
    task = Task.of(check, tol, budget, None if model is None else model.parts(np.arange(check.problem.nmeas)))
    search = _search(task, plan) if form is None else _search_in_form(task, plan, form)
    return as_design(keep_best(search, check, budget), tol)


def as_design(kept: Kept, tol: float) -> Design:
    found, parameters = kept.solution.measured, kept.solution.parameters or {}
    own = tuple(
        final_bound([bound for bound in kept.bounds if bound.model == k], model.value, found.check.goal.slack).value
        for k, model in enumerate(found.models)
    )
    return Design(found, kept.bound.value, tol, kept.history, kept.remarks, parameters=parameters, model_bounds=own)


def _search(task: Task, plan: Plan) -> Search:
    now, first = Standing(task), open_loop(task)
    if task.budget.seconds is not None and (design := task.checked(first)):
        yield Solution(design, standby=True)
    if plan.initial is not None:
        now = yield from now.offered_whole(plan.initial)
    most = now.design.value if now.design else np.inf
    now, seeds = yield from (relaxed if task.plain_norm else bounded)(now, plan)
    for K in () if task.plain_norm else seeds:  # the constraints may be slack
        now = yield from now.offered_whole(K)
    now = yield from (plain_search if task.plain_norm else specified_search)(now, plan, seeds)
    if now.design is None:
        raise failure(now, plan.count(task), partial(_least, task, plan))
    yield from _shortened(now, most)
    if not now.closed:
        yield f"It is the best of {plan.count(task)} starts; the gap may lie with the bound or with the controller."


def _search_in_form(task: Task, plan: Plan, form: Form) -> Search:
    now, levels = Standing(task), families(task, form, plan)
    if task.budget.seconds is not None:
        first = best_of(in_form, task, levels[-1], levels[-1].drawn, (plan.seed,), _STANDBY_STEPS, 0.0)
        if np.isfinite(first.value) and (design := task.checked(first.controller)):
            yield Solution(design, standby=True, parameters=first.parameters)
    now, seeds = yield from bounded(now, plan)
    now = yield from form_search(now, plan, levels, seeds)
    if plan.initial is not None:
        now = yield from now.offered(_as_it_is(task, form, levels[-1], plan.initial))
    if now.design is None:
        raise failure(now, plan.count(task, in_form=True), partial(_least, task, plan))
    yield Solution(now.design, parameters=now.best.parameters)
    if task.feedthrough[1].any() and not isinstance(form, Tunable):
        yield "The feedthrough is held where the H2 norm is finite."
    if not now.closed:
        yield f"It is the best {form} of {plan.count(task, True)} starts, and the bound is for any form and order."


def _as_it_is(task: Task, form: Form, family: Family, K: System) -> Attempt:
    """An initial controller of a low enough order, without the idle states that a start gets."""
    own = task.cut(K)
    fits = isinstance(form, FixedOrder) and all(
        part.K.order <= order for part, order in zip(own, family.orders, strict=True)
    )
    return Attempt(own, 0.0, np.inf, np.finfo(float).max) if fits else Attempt()


def _shortened(now: Standing, most: float) -> Search:
    task, design = now.task, now.design
    assert design is not None
    limit = now.bound * (1 + FILLED_SHARE * task.tol) if now.closed else loss_limit(design.value, now.bound, task.tol)
    with suppress(np.linalg.LinAlgError):  # the long one stands
        thorough = task.plant.system.order <= _THOROUGH_ORDER
        short = task.shortener(now.best.controller).within(min(limit, most), task.tol, thorough)
        design = short if short is not None and short.K.order <= design.K.order else design
    yield Solution(design)


def relaxed(now: Standing, plan: Plan) -> Generator[Finding, None, tuple[Standing, list[System]]]:
    """The bounds of the QI superset for each plant, and its controllers as starts."""
    task, seeds = now.task, []
    for model, check in enumerate(task.check.each):
        design = relaxed_design(check, task.tol, task.budget)
        now = yield from now.proven([relaxed_bound(check, design)._replace(model=model)])
        seeds += [design.measured.K] if design else []
    return now, seeds


def bounded(now: Standing, plan: Plan) -> Generator[Finding, None, tuple[Standing, list[System]]]:
    """`relaxed`, and the same from each norm of the objective on its own, where the pattern's multipliers say more."""
    (now, seeds), task, own = (yield from relaxed(now, plan)), now.task, []
    for model, (check, spec) in enumerate(zip(task.check.each, task.specs, strict=True)):
        now = yield from now.proven(bound._replace(model=model) for bound in delay_bounds(check, task.tol, task.budget))
        designs = [_alone(check.problem, term, task, plan) for term in spec.objective]
        if any(designs):
            least = free_bound(spec.objective, designs)
            now = yield from now.proven(
                [Bound(least.value, "the multipliers of the pattern, for each norm on its own", model)]
            )
            own += [design.measured.K for design in designs if design]
    return now, own + seeds


def _alone(problem: Problem, term: Term, task: Task, plan: Plan) -> Design | None:
    """The free-order design for one norm, if it can prove more than the QI superset."""
    problem, norm = term.channel.as_problem(problem), "h2" if term.norm == "h2" else "hinf"
    if term.band != WHOLE_AXIS or not has_block_bounds(problem):
        return None
    if norm == "hinf" and not is_affordable(problem.plant, separate_parts(problem.pattern), norm):
        return None
    with suppress(SolverError):
        return tuned_design(
            Check(problem, Norm(norm)), task.tol, task.budget, Plan(starts=3, seed=plan.seed, quick=True)
        )
    return None


def _least(task: Task, plan: Plan, problem: Problem, terms: Sequence[Term]) -> float:
    """A bound on a sum of norms under no constraints."""
    designs = []
    for term in terms:
        norm = Norm("h2" if term.norm == "h2" else "hinf")
        wide = partial(relaxed_design, Check(term.channel.as_problem(problem), norm), task.tol, task.budget)
        designs.append(_alone(problem, term, task, plan) or (wide() if term.band == WHOLE_AXIS else None))
    return free_bound(terms, designs).value
