"""The local route from end to end: bound, search, shorten, check."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import suppress

import numpy as np

from normopt.bounds.bound import Bound, final_bound, refuse_below, sum_bound
from normopt.bounds.moments import is_affordable
from normopt.budget import Budget
from normopt.controller.check import Check, closed
from normopt.design import Design
from normopt.errors import InfeasibleError, NormoptError, SolverError, listed
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.problem import Problem
from normopt.sparsity.patterns import separate_parts
from normopt.specs.goal import Norm
from normopt.specs.specification import WHOLE_AXIS, Cap, Term
from normopt.synthesis.findings import Finding, Kept, Search, Solution, keep_best
from normopt.synthesis.realize import FILLED_SHARE, loss_limit
from normopt.tuning.attempts import Attempt, best_of
from normopt.tuning.proofs import has_block_bounds, relaxed_bound, relaxed_design
from normopt.tuning.search import Plan, Standing, plain_search, specified_search
from normopt.tuning.stabilize import not_stabilized, require_stabilizable
from normopt.tuning.starts import open_loop
from normopt.tuning.task import Task, worst_margin
from normopt.youla.centred import whole

# Up to this order of the plant, every way of shortening is tried.
_THOROUGH_ORDER = 30


def tuned_design(check: Check, tol: float, budget: Budget, plan: Plan) -> Design:
    for own in check.each:
        require_stabilizable(Network.of(own.problem), own.problem.pattern, check.decay)
    return as_design(keep_best(_search(Task.of(check, tol, budget), plan), check, budget), tol)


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
        now = yield from now.offered(unmeasured(task, plan.initial))
    most = now.design.value if now.design else np.inf
    now, seeds = yield from (relaxed if task.plain_norm else bounded)(now, plan)
    for K in () if task.plain_norm else seeds:  # the constraints may be slack
        now = yield from now.offered(unmeasured(task, K))
    now = yield from (plain_search if task.plain_norm else specified_search)(now, plan, seeds)
    if now.design is None:
        raise failure(now, plan)
    yield from _shortened(now, most)
    if not now.closed:
        yield f"It is the best of {plan.count(task)} starts; the gap may lie with the bound or with the controller."


def unmeasured(task: Task, K: System) -> Attempt:
    """A controller in the user's units, for the check to judge."""
    return best_of(lambda: iter([Attempt(task.cut(K), value=np.finfo(float).max)]))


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
        designs = [_alone(check.problem, term, task, plan) for term in spec.objective]
        if any(designs):
            least = sum_bound(spec.objective, [design.lower_bound if design else 0.0 for design in designs])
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
        return tuned_design(Check(problem, Norm(norm)), task.tol, task.budget, Plan(starts=2, seed=plan.seed))
    return None


def failure(now: Standing, plan: Plan) -> NormoptError:
    """Why there is no design."""
    task, best = now.task, now.best
    if np.isinf(best.violation) or (task.check.decay and not task.stabilizes(best.controller)):
        return not_stabilized(
            worst_margin(task.plants, best.controller) if best.controller else best.margin,
            task.check.decay,
            task.plant.discrete,
            plan.count(task),
        )
    broken: dict[str, None] = {}
    for check, spec, plant in zip(task.check.each, task.specs, task.plants, strict=True):
        loop = closed(plant, whole(best.controller, plant))
        for rule in (rule for rule in spec.constraints if not rule.holds(loop, spec.tol, True)):
            broken[rule.name] = None
            if isinstance(rule, Cap):
                designs = [_alone(check.problem, term, task, plan) for term in rule.terms]
                refuse_below(
                    rule, sum_bound(rule.terms, [design.lower_bound if design else 0.0 for design in designs]).value
                )
    if not broken:
        advice = f"a max_speed above {task.check.max_speed:g}" if np.isfinite(task.check.max_speed) else "more starts"
        return SolverError(f"No controller passed the final check. Try {advice}, or a simpler or rescaled model.")
    return InfeasibleError(
        f"No controller that was found meets {listed(broken)}: the best of {plan.count(task)} starts is off by "
        f"{best.violation:.2g}, relative to the bounds. That proves nothing. Relax a constraint, or try more starts.",
        broken,
    )
