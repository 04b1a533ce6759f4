"""Why a search has no design."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from normopt.bounds.bound import refuse_below
from normopt.controller.check import closed
from normopt.errors import InfeasibleError, NormoptError, SolverError, listed
from normopt.problem import Problem
from normopt.specs.specification import Cap, Limits, Term
from normopt.tuning.search import Standing
from normopt.tuning.stabilize import not_stabilized
from normopt.tuning.task import Task, worst_margin
from normopt.youla.centred import Controller, whole


def failure(now: Standing, starts: int, least: Callable[[Problem, Sequence[Term]], float]) -> NormoptError:
    """`least` gives a lower bound on a sum of norms."""
    task, best, check = now.task, now.best, now.task.check
    if not best.controller or not task.stabilizes(best.controller):
        margin = worst_margin(task.plants, best.controller) if best.controller else -np.inf
        return not_stabilized(margin, check.decay, task.plant.discrete, starts)
    broken = broken_rules(task, best.controller)
    for problem, rule in broken:
        if isinstance(rule, Cap):
            refuse_below(rule, least(problem, rule.terms))
    if not (names := list(dict.fromkeys(rule.name for _, rule in broken))):
        advice = f"a max_speed above {check.max_speed:g}" if np.isfinite(check.max_speed) else "more starts"
        return SolverError(f"No controller passed the final check. Try {advice}, or a simpler or rescaled model.")
    return InfeasibleError(
        f"No controller that was found meets {listed(names)}: the best of {starts} starts is off by "
        f"{best.violation:.2g}, relative to the bounds. That proves nothing. Relax a constraint, or try more starts "
        "or states.",
        names,
    )


def broken_rules(task: Task, controller: Controller) -> list[tuple[Problem, Cap | Limits]]:
    """For a controller that stabilizes."""
    found = []
    for check, spec, plant in zip(task.check.each, task.specs, task.plants, strict=True):
        loop = closed(plant, whole(controller, plant))
        found += [(check.problem, rule) for rule in spec.constraints if not rule.holds(loop, spec.tol, True)]
    return found
