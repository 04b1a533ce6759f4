"""Designs for a box of parameters: tune on a few cases, search the box for the worst, add it, and tune again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from normopt.budget import Budget
from normopt.controller.check import Case, Check, CheckedController
from normopt.controller.worst_case import Box, worst_cases
from normopt.design import Design
from normopt.errors import InfeasibleError, SolverError
from normopt.lti.arrays import Array, or_one
from normopt.specs.constraints.poles import PoleBound
from normopt.specs.loops import ClosedLoop
from normopt.specs.specification import Specification
from normopt.tuning.route import tuned_design
from normopt.tuning.searches.attempts import best_of
from normopt.tuning.searches.fixed_form import families, in_form
from normopt.tuning.searches.starts import fitted
from normopt.tuning.searches.state import Plan
from normopt.tuning.structures.forms import PID, Form, Tunable
from normopt.tuning.task import Task
from normopt.workers import Runner, here

MOST_ROUNDS = 20
# The cases are complete when the box raises the value by less than this share of the tolerance.
_COMPLETE = 0.3
# A search from many starts runs again, at most so often in all, once the value has risen by so many tolerances.
_MOST_SEARCHES = 3
_RISEN = 2.0
# Each of those searches may take this share of the time that is left.
_TIME_SHARE = 0.5
# Beyond so many cases, those that bind least are dropped.
_MOST_CASES = 10


class Verdict(NamedTuple):
    """What a search of the box says about a controller."""

    check: Check  # with the worst cases
    measured: CheckedController | None  # on that check, if it passes
    unstable: Case | None = None

    def confirms(self, design: Design) -> bool:
        """Whether the design's own cases were about the worst."""
        return self.measured is not None and self.measured.value <= design.norm * (1 + _COMPLETE * design.tol)


def searched(box: Box, design: CheckedController, run: Runner = here, is_quick: bool = False) -> Verdict:
    check = design.check
    worst = worst_cases(box, design.K, partial(_goal_figures, check.loop_bounds), check.cases, run, is_quick)
    if worst.unstable is not None:
        return Verdict(replace(check, cases=(*check.cases, worst.unstable)), None, worst.unstable)
    added = [case for case in worst.cases if case not in check.cases]
    if not added:
        return Verdict(check, design)
    kept = _binding(check.cases, worst.known, _MOST_CASES - len(added), worst.cases)
    check = replace(check, cases=(*kept, *added))
    if not design.check.goal.binding:
        check = check.with_goals(Specification.only_reported)
    return Verdict(check, check.passed(check.measured(design.filters)))


def _goal_figures(pole_bounds: Sequence[PoleBound], case: Case, loop: ClosedLoop) -> list[float]:
    objective = sum(term.measure(loop) for term in case.goal.objective)
    return [objective, *(-rule.margin(loop).margin for rule in (*case.goal.rules, *pole_bounds))]


def _binding(cases: Sequence[Case], figures: Array, count: int, needed: Sequence[Case]) -> list[Case]:
    """The nominal case, the needed ones, and up to this count those that come nearest to the worst of any figure."""
    figures = figures[:, np.isfinite(figures).all(axis=0)]
    nearness = ((figures - figures.min(axis=0)) / or_one(np.ptp(figures, axis=0))).max(axis=1, initial=0)
    nearness[[k for k, case in enumerate(cases) if not k or case in needed]] = np.inf
    order = np.argsort(-nearness, kind="stable")
    return [cases[k] for k in sorted(order[: max(count, np.isinf(nearness).sum())])]


def on_cases(design: Design, measured: CheckedController, box: Box) -> Design:
    """The design with this controller on other cases of its box. Its bound holds whichever cases are kept."""
    before = design.measured.check.cases
    bounds = design.model_bounds or (design.lower_bound,)
    known = {tuple(case.parameters.values()): bound for case, bound in zip(before, bounds, strict=True)}
    model_bounds = tuple(known.get(tuple(case.parameters.values()), 0.0) for case in measured.check.cases)
    return replace(
        design,
        measured=measured,
        lower_bound=min(design.lower_bound, measured.value),
        model_bounds=model_bounds if measured.check.has_several_plants else (),
        box=box,
        ranges=dict(box.plants.ranges),
    )


def tuned_over_box(box: Box, nominal: Check, tol: float, budget: Budget, plan: Plan, form: Form | None) -> Design:
    """Only the first round and the last search from many starts. The others go on from the controller so far."""
    count = len(box.plants.ranges)
    ends = (box.case(np.full(count, end)) for end in (0.0, 1.0))
    others = [case for case in ends if case.parameters != box.plants.nominal_values]
    check = replace(nominal, cases=(*nominal.cases, *others))
    design = thorough = _from_many_starts(box, check, tol, budget, plan, form)
    searches = 1
    complete: Design | None = None  # the best design that the whole box has passed
    for rounds_left in reversed(range(MOST_ROUNDS)):
        verdict = searched(box, design.measured, plan.run, is_quick=True)
        is_complete = verdict.confirms(design)
        is_due = design.norm > thorough.norm * (1 + _RISEN * tol) and searches < _MOST_SEARCHES
        is_last = budget.is_spent() or not rounds_left
        if is_last or (is_complete and not is_due):
            verdict = searched(box, verdict.measured or design.measured, plan.run)
            is_complete = verdict.confirms(design)
            if verdict.measured is not None and (complete is None or verdict.measured.value < complete.norm):
                complete = on_cases(design, verdict.measured, box)
            if is_last or is_complete:
                break
        plan = replace(plan, initial=design.measured.K, parameters=design.parameters)
        nearby = None if is_complete else _retuned(box, design, verdict.check, budget, plan, form)
        if nearby is None:
            nearby = thorough = _from_many_starts(box, verdict.check, tol, budget, plan, form)
            searches += 1
        design = nearby
    if complete is None:
        raise _incomplete(verdict, budget)
    bound = min(max(complete.lower_bound, thorough.lower_bound), complete.norm)
    remarks = complete.remarks
    if not is_complete and not budget.is_spent():
        remarks += f" The worst case still moved after {MOST_ROUNDS} rounds, so a better controller is likely."
    elif not is_complete and budget.remark not in remarks:
        remarks += f" {budget.remark}"
    return replace(complete, lower_bound=bound, remarks=remarks.strip())


def _from_many_starts(box: Box, check: Check, tol: float, budget: Budget, plan: Plan, form: Form | None) -> Design:
    try:
        return tuned_design(check, tol, budget.share(_TIME_SHARE), plan, form)
    except InfeasibleError as error:
        if error.design is not None:
            measured = searched(box, error.design.measured, plan.run).measured
            error.design = measured and on_cases(error.design, measured, box)
        raise


def _retuned(box: Box, design: Design, check: Check, budget: Budget, plan: Plan, form: Form | None) -> Design | None:
    """One descent from the design's controller, at its order. None if that finds nothing that passes the check."""
    K = design.measured.K
    model = check.problem.model
    task = Task.of(check, design.tol, budget, model.parts(np.arange(model.nmeas), model.left_under(K)))
    if isinstance(form, PID | Tunable):
        family = families(task, form, plan)[-1]
        x = family.near(task, K, np.random.default_rng(plan.seed))
    else:
        family, x = fitted(task, task.cut(K))
    attempt = best_of(in_form, task, family, lambda *_: x, (plan.seed,), None, 0.0)
    measured = task.checked(attempt.controller) if np.isfinite(attempt.value) else None
    if measured is None:
        return None
    return replace(on_cases(design, measured, box), parameters=attempt.parameters or {})


def _incomplete(verdict: Verdict, budget: Budget) -> SolverError:
    last = verdict.check.cases[-1]
    fault = f"does not stabilize {last.label}" if verdict.unstable else f"breaks a constraint near {last.label}"
    if budget.is_spent():
        return SolverError(f"Within time_limit={budget.seconds:g} s, the last controller {fault}. Allow more time.")
    return SolverError(
        f"After {MOST_ROUNDS} rounds, the last controller still {fault}. That proves nothing. Try narrower ranges, "
        "more states, or Unmodelled dynamics in the place of a parameter."
    )
