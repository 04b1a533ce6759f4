"""Why a search has no design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from normopt.bounds.bound import refuse_below
from normopt.budget import OutOfTime
from normopt.controller.check import Case
from normopt.design import Design
from normopt.errors import InfeasibleError, NormoptError, SolverError, listed
from normopt.problem import Problem
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.robust import RobustStability
from normopt.specs.constraints.rule import Rule
from normopt.specs.loops import ClosedLoop
from normopt.specs.specification import Specification
from normopt.specs.true_loops import TrueLoop
from normopt.tuning.results import judged
from normopt.tuning.searches.attempts import Attempt
from normopt.tuning.searches.bounding import least_sum
from normopt.tuning.searches.state import SearchState
from normopt.tuning.stabilize import not_stabilized
from normopt.tuning.task import Task, worst_margin
from normopt.youla.centred import Controller


def failure(state: SearchState, seed: int) -> NormoptError:
    task = state.task
    check = task.check
    best = state.best
    if not best.controller or not task.stabilizes(best.controller):
        if best.controller and not task.is_rational:
            return _not_truly_stable(state)
        margin = worst_margin(task.pole_plants, best.controller) if best.controller else -np.inf
        return not_stabilized(margin, check.decay, task.plant.discrete, state.starts)
    broken = broken_rules(task, best.controller)
    if not broken:
        advice = f"a max_speed above {check.max_speed:g}" if np.isfinite(check.max_speed) else "more starts"
        return SolverError(f"No controller passed the final check. Try {advice}, or a simpler or rescaled model.")
    if fragile := [(problem, rule) for problem, rule in broken if isinstance(rule, RobustStability)]:
        return _not_robust(state, _proven_refusal(task, fragile, seed))
    design = _nearest_miss(task, best)
    error = _proven_refusal(task, broken, seed)
    if error is None:
        names = list(dict.fromkeys(rule.name for _, rule in broken))
        error = InfeasibleError(
            f"No controller that was found meets {listed(names)}: the best of {state.starts} starts is off by "
            f"{best.violation:.2g}, relative to the bounds. That proves nothing. Relax a constraint, or try more "
            "starts or states." + ("" if design is None else " The error's .design is that nearest miss."),
            names,
        )
    error.design = design
    return error


def _not_truly_stable(state: SearchState) -> SolverError:
    verdicts = [loop.verdict for loop in state.task.loops(state.best.controller) if isinstance(loop, TrueLoop)]
    reason = next((f" On the best: {verdict.reason}" for verdict in verdicts if not verdict.is_stable), "")
    return SolverError(
        f"None of {state.starts} starts is known to stabilize the true plant, which proves nothing.{reason} Or try "
        "more starts or states, or an initial controller."
    )


def _not_robust(state: SearchState, proof: InfeasibleError | None) -> InfeasibleError:
    loops = _loops(state.task, state.best.controller)
    best = min(case.goal.stability.robustness(loop) for case, loop in loops if case.goal.stability)
    reached = f"The best of {state.starts} starts has a robustness of {best:.4g}, and 1 is needed."
    if proof is not None:
        return InfeasibleError(f"{proof} {reached}", proof.constraints, True, proof.lower_bound)
    return InfeasibleError(
        f"No controller that was found is robustly stable. {reached} That proves nothing. Scale the uncertainty down "
        "by that factor, or try more starts or states.",
        [RobustStability.name],
    )


def _proven_refusal(task: Task, broken: Sequence[tuple[Problem, Rule]], seed: int) -> InfeasibleError | None:
    """The error for a bound on a norm that lies below that norm's own lower bound."""
    try:
        for problem, rule in broken:
            for form in rule.convex_form():
                if isinstance(form, NormBound):
                    refuse_below(form, least_sum(task, seed, problem, form.terms))
    except InfeasibleError as error:
        return error
    except OutOfTime:
        return None
    return None


def _nearest_miss(task: Task, best: Attempt) -> Design | None:
    """Its constraints are only reported. It need not keep `max_speed`, if that was in conflict with them."""
    reported = task.check.with_goals(Specification.only_reported)
    for check in (reported, reported.with_max_speed(np.inf)):
        measured = replace(task, check=check).checked(best.controller)
        if measured is not None:
            return judged(measured, task.tol, task.budget.silent(), best.parameters or {})
    return None


def broken_rules(task: Task, controller: Controller) -> list[tuple[Problem, Rule]]:
    """For a controller that stabilizes."""
    loops = _loops(task, controller)
    pairs = ((case, loop, rule) for case, loop in loops for rule in case.goal.rules)
    return [(case.problem, rule) for case, loop, rule in pairs if not rule.holds(loop, case.goal.tol, True)]


def _loops(task: Task, controller: Controller) -> list[tuple[Case, ClosedLoop]]:
    return list(zip(task.check.cases, task.loops(controller), strict=True))
