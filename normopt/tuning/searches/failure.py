"""Why a search has no design."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from normopt.bounds.bound import refuse_below
from normopt.controller.check import closed
from normopt.errors import InfeasibleError, NormoptError, SolverError, listed
from normopt.problem import Problem
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.rule import Rule
from normopt.specs.loops import ClosedLoop
from normopt.specs.terms.term import Term
from normopt.tuning.searches.state import SearchState
from normopt.tuning.stabilize import not_stabilized
from normopt.tuning.task import Task, worst_margin
from normopt.youla.centred import Controller, whole


def failure(state: SearchState, starts: int, least: Callable[[Problem, Sequence[Term]], float]) -> NormoptError:
    """`least` gives a lower bound on a sum of norms."""
    task = state.task
    check = task.check
    best = state.best
    if not best.controller or not task.stabilizes(best.controller):
        margin = worst_margin(task.pole_plants, best.controller) if best.controller else -np.inf
        return not_stabilized(margin, check.decay, task.plant.discrete, starts)
    broken = broken_rules(task, best.controller)
    for problem, rule in broken:
        for form in rule.convex_form():
            if isinstance(form, NormBound):
                refuse_below(form, least(problem, form.terms))
    names = list(dict.fromkeys(rule.name for _, rule in broken))
    if not names:
        advice = f"a max_speed above {check.max_speed:g}" if np.isfinite(check.max_speed) else "more starts"
        return SolverError(f"No controller passed the final check. Try {advice}, or a simpler or rescaled model.")
    return InfeasibleError(
        f"No controller that was found meets {listed(names)}: the best of {starts} starts is off by "
        f"{best.violation:.2g}, relative to the bounds. That proves nothing. Relax a constraint, or try more starts "
        "or states.",
        names,
    )


def broken_rules(task: Task, controller: Controller) -> list[tuple[Problem, Rule]]:
    """For a controller that stabilizes."""
    broken = []
    for case, plant in zip(task.check.cases, task.plants, strict=True):
        loop = ClosedLoop(closed(plant, whole(controller, plant)))
        broken += [(case.problem, rule) for rule in case.goal.constraints if not rule.holds(loop, case.goal.tol, True)]
    return broken
