"""From a checked controller, or from the end of a search, to a `Design`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from normopt.bounds.bound import final_bound
from normopt.budget import Budget
from normopt.controller.admit import admitted
from normopt.controller.check import Check, CheckedController
from normopt.controller.filters import Filter
from normopt.design import Design
from normopt.lti.system import System
from normopt.specs.specification import Specification
from normopt.synthesis.findings import Kept, Search, Solution, keep_best
from normopt.tuning.searches.bounding import MAY_TIGHTEN, bounds_that_could_close, convex_bounds
from normopt.tuning.searches.state import SearchState
from normopt.tuning.task import Task


def as_design(kept: Kept, tol: float) -> Design:
    measured = kept.solution.measured
    model_bounds = []
    if measured.check.has_several_plants:
        for k, value in enumerate(measured.values):
            bounds = [bound for bound in kept.bounds if bound.model == k]
            model_bounds.append(final_bound(bounds, value, measured.check.goal.slack).value)
    design = Design(measured, kept.bound.value, tol, kept.history, kept.remarks)
    return replace(design, parameters=kept.solution.parameters or {}, model_bounds=tuple(model_bounds))


def accepted(check: Check, K: System, filters: Sequence[Filter]) -> CheckedController | None:
    """K as it passes the check, in these filters if they do. If it breaks a constraint, that is only reported."""
    for asked in (check, check.with_goals(Specification.only_reported)):
        measured = asked.passed(asked.measured(filters)) if filters else None
        measured = measured or admitted(asked, K)
        if measured is not None:
            return measured
    return None


def judged(
    measured: CheckedController,
    tol: float,
    budget: Budget,
    parameters: dict[str, Any],
    remark: str = "",
    is_bounded: bool = True,
) -> Design:
    """The design of an `accepted` controller, with the bounds that are quick or could close its gap.

    Unless it `is_bounded`, even those are left to `Design.tighten`.
    """
    is_met = measured.check.goal.binding

    def search() -> Search:
        yield Solution(measured, parameters=parameters)
        if remark:
            yield remark
        if not is_met:
            yield "The controller breaks a constraint."
        if not is_bounded:
            yield MAY_TIGHTEN
            return
        state, _ = yield from convex_bounds(state_of(measured, tol, budget))
        yield from bounds_that_could_close(state)

    return as_design(keep_best(search(), measured.check, budget), tol)


def state_of(measured: CheckedController, tol: float, budget: Budget) -> SearchState:
    """The state of a search that has this controller. Constraints that it breaks are left out of its bounds."""
    check = measured.check
    if not check.goal.binding:
        check = check.with_goals(Specification.unconstrained)
    return SearchState(Task.of(check, tol, budget), design=measured)
