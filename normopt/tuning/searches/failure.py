"""Why a search has no design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from normopt.bounds.bound import refuse_below
from normopt.budget import OutOfTime
from normopt.controller.check import closed
from normopt.design import Design
from normopt.errors import InfeasibleError, NormoptError, SolverError, listed
from normopt.problem import Problem
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.rule import Rule
from normopt.specs.loops import ClosedLoop
from normopt.specs.specification import Specification
from normopt.tuning.results import judged
from normopt.tuning.searches.attempts import Attempt
from normopt.tuning.searches.bounding import least_sum
from normopt.tuning.searches.state import SearchState
from normopt.tuning.stabilize import not_stabilized
from normopt.tuning.task import Task, worst_margin
from normopt.youla.centred import Controller, whole


def failure(state: SearchState, seed: int) -> NormoptError:
    task = state.task
    check = task.check
    best = state.best
    if not best.controller or not task.stabilizes(best.controller):
        margin = worst_margin(task.pole_plants, best.controller) if best.controller else -np.inf
        return not_stabilized(margin, check.decay, task.plant.discrete, state.starts)
    broken = broken_rules(task, best.controller)
    if not broken:
        advice = f"a max_speed above {check.max_speed:g}" if np.isfinite(check.max_speed) else "more starts"
        return SolverError(f"No controller passed the final check. Try {advice}, or a simpler or rescaled model.")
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
    broken = []
    for case, plant in zip(task.check.cases, task.plants, strict=True):
        loop = ClosedLoop(closed(plant, whole(controller, plant)))
        broken += [(case.problem, rule) for rule in case.goal.constraints if not rule.holds(loop, case.goal.tol, True)]
    return broken
