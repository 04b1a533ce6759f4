"""`Design.discretize`: the controller sampled station by station, and checked on the sampled problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from normopt.budget import Budget
from normopt.controller.check import Case, Check, CheckedController, closed
from normopt.controller.filters import Filter, stable_form, stacked
from normopt.controller.worst_case import Box
from normopt.design import Design
from normopt.errors import InvalidProblemError, SolverError, listed
from normopt.given.sampled_problem import Smoothing, sampled_problem
from normopt.lti.domain import margins
from normopt.lti.internal_model.sampling import sampled_station
from normopt.lti.models.sampling import METHODS
from normopt.lti.plant import fed_back
from normopt.lti.system import System
from normopt.plants.measured import NO_TIME_IN_DATA
from normopt.problem import Problem, is_measured, widened
from normopt.specs.loops import ClosedLoop
from normopt.specs.specification import Specification
from normopt.tuning.box import searched
from normopt.tuning.results import accepted, judged
from normopt.tuning.structures.pid_gains import are_gains_of, as_parameters, pid_gains, sampled_gains

_MOST_HALVINGS = 40
# The period that an error suggests keeps the peak gain within this factor.
_USABLE = 1.5
# The signals of a limit in time are not smoothed, as long as that changes no norm of the goal by more than this share.
_HARMLESS = 0.03
# A design that misses its decay is held to this share of what it reaches, so that rounding cannot fail its check.
_KEPT_DECAY = 0.999
# A pole that is sampled exactly keeps its speed to this share, which allows for rounding.
_SAME_SPEED = 1e-6
# Each period of a dead time is a state. Beyond so many states, the lower bound would take far longer than all else.
_BOUNDED_ORDER = 50


@dataclass(frozen=True, eq=False)
class _Sampled:
    """The controller as it was accepted, and sentences on what sampling changed."""

    measured: CheckedController
    remarks: list[str]


def sampled_design(design: Design, period: float, method: str) -> Design:
    if any(is_measured(case.problem) for case in design.measured.check.cases):
        raise InvalidProblemError(NO_TIME_IN_DATA)
    if design.problem.dt:
        raise InvalidProblemError(f"This design is in discrete time already, with dt={design.problem.dt}.")
    if not isinstance(method, str) or method not in METHODS:
        raise InvalidProblemError(f"method must be one of {listed(METHODS)}; got {method!r}.")
    result = _try_period(design.measured.check, design.measured.filters, period, method)
    if result is None:
        raise _too_long(design, period, method)
    box = design.box and Box(design.box.plants, partial(_sampled_case, design.box.case_of, result.measured.K, period))
    if box is not None:
        result = replace(result, measured=_over_the_box(box, result.measured, period))
    on_speed = _speed_remark(result.measured.K, design.measured.check.max_speed, period)
    parameters, on_parameters = _sampled_parameters(design, result.measured, period, method)
    origin = f"It was sampled every {period:g} from a design with the norm {design.norm:.6g}."
    remark = " ".join(filter(None, [origin, *result.remarks, on_speed, on_parameters]))
    orders = (case.plant.system.order for case in result.measured.check.cases)
    is_bounded = design.measured.check.is_rational or max(orders) <= _BOUNDED_ORDER
    return replace(
        judged(result.measured, design.tol, Budget(), parameters, remark, is_bounded), ranges=design.ranges, box=box
    )


def _sampled_case(case_of: Callable[[Problem], Case], K: System, period: float, problem: Problem) -> Case:
    case = case_of(problem)
    goal = case.goal.sampled(period)
    return Case(_problem_for_goal(case.problem, goal, K, period)[0], goal)


def _over_the_box(box: Box, measured: CheckedController, period: float) -> CheckedController:
    """With the worst cases of the sampled loop."""
    verdict = searched(box, measured)
    worst = verdict.measured or accepted(verdict.check.with_decay(0.0), measured.K, measured.filters)
    if worst is None:
        fault = f"unstable on {verdict.unstable.label}" if verdict.unstable else "not robustly stable"
        raise InvalidProblemError(f"The period {period:g} is too long: the sampled loop is {fault}. Try half of it.")
    return worst


def _too_long(design: Design, period: float, method: str) -> InvalidProblemError | SolverError:
    """The error for a period that gives no stable loop. It names a shorter one that does."""
    check = design.measured.check.with_goals(Specification.unconstrained)
    peak = replace(design, box=None).measure("hinf")
    fault = "unstable" if design.robustness is None else "not robustly stable"
    shorter = period
    for _ in range(_MOST_HALVINGS):
        shorter = float(f"{shorter / 2:.1g}")
        result = _try_period(check, design.measured.filters, shorter, method)
        if result and Design(result.measured, 0.0, design.tol, (), "").measure("hinf") <= _USABLE * peak:
            return InvalidProblemError(
                f"The period {period:g} is too long: the sampled loop is {fault}. period={shorter:g} works. For a "
                "longer one, design with max_speed=, or on the sampled plant."
            )
    return SolverError(
        f"No period down to {shorter:g} gave a checked loop. Design with max_speed=, or on the sampled plant."
    )


@np.errstate(over="ignore", invalid="ignore")  # an unstable plant may overflow within a long period
def _try_period(continuous: Check, filters: Sequence[Filter], period: float, method: str) -> _Sampled | None:
    """None unless the sampled loop passes the check, apart from its constraints and its decay."""
    try:
        filters = [_sampled_filter(station, continuous.problem, period, method) for station in filters]
        ncon, nmeas = continuous.pattern.shape
        K = fed_back(stacked(filters, ncon, nmeas, discrete=True))
        cases, remarks = [], []
        for case in continuous.cases:
            goal = case.goal.sampled(period)
            problem, remark = _problem_for_goal(case.problem, goal, K, period)
            cases.append(replace(case, problem=problem, goal=goal))
            remarks.append(remark)
        check = Check(tuple(cases))
        if continuous.decay:
            check, remark = _with_decay(check, K, continuous.decay, period)
            remarks.append(remark)
        measured = accepted(check, K, filters)
    except np.linalg.LinAlgError:
        return None
    return None if measured is None else _Sampled(measured, list(dict.fromkeys(remarks)))


def _sampled_filter(station: Filter, problem: Problem, period: float, method: str) -> Filter:
    K, reads = sampled_station(problem.model, fed_back(station.system), station.measurements, period, method)
    return Filter(station.controls, reads, station.upstream, stable_form(K))


def _problem_for_goal(problem: Problem, goal: Specification, K: System, period: float) -> tuple[Problem, str]:
    """The sampled problem, on which the goal's limits in time are exact at the samples, or else a remark on them."""
    smoothing = Smoothing.of(problem)
    smooth = sampled_problem(problem, period, smoothing)
    if (sparing := smoothing.sparing_limits(problem, goal)) is None:
        return smooth, ""
    exact = sampled_problem(problem, period, sparing)
    loops = [closed(widened(each).plant, K) for each in (exact, smooth)]
    if not all(loop.is_stable() for loop in loops):
        return smooth, ""  # the check will refuse it
    exact_norms, smooth_norms = ([term.measure(ClosedLoop(loop)) for term in goal.terms] for loop in loops)
    if np.allclose(exact_norms, smooth_norms, rtol=_HARMLESS, atol=0):
        return exact, ""
    return smooth, (
        "A limit in time names a signal whose dynamics are fast against the period. There a step rises over one "
        "period, and an output is averaged over one."
    )


def _with_decay(check: Check, K: System, decay: float, period: float) -> tuple[Check, str]:
    """The check with the same decay for each unit of time; or with what is left of it, and a remark."""
    loops = [closed(case.plant, K) for case in check.cases]
    wanted = float(-np.expm1(-decay * period))
    if all(loop.is_stable(wanted) for loop in loops):
        return check.with_decay(wanted), ""
    reached = max(0.0, min(float(margins(loop.poles, True).min(initial=1)) for loop in loops))
    rate = -np.log1p(-reached) / period if reached < 1 else np.inf
    remark = f"Sampling breaks decay={decay:g}: the slowest pole now decays at the rate {rate:.6g}."
    return check.with_decay(_KEPT_DECAY * reached), remark


def _speed_remark(K: System, max_speed: float, period: float) -> str:
    """A sentence if the sampled controller is too fast. Its pole z counts as ``log(z) / period``."""
    with np.errstate(divide="ignore"):  # a pole at zero is infinitely fast
        speed = abs(np.log(K.poles.astype(complex))).max(initial=0) / period
    if speed <= max_speed * (1 + _SAME_SPEED):
        return ""
    return f"Sampling breaks max_speed={max_speed:g}: the controller's fastest pole now has the speed {speed:.6g}."


def _sampled_parameters(
    design: Design, measured: CheckedController, period: float, method: str
) -> tuple[dict[str, Any], str]:
    """The parameters of the sampled design, and a remark if they could be misread."""
    if not design.parameters:
        return {}, ""
    if (gains := pid_gains(design)) is not None:
        gains = sampled_gains(gains, period, method)
        if are_gains_of(gains, measured):
            remark = ""
            if (gains["tf"] < 0).any():
                remark = (
                    "A negative tf stands for a filter pole on the negative real axis, which rings. A shorter period, "
                    'or the method "backward_diff", avoids that.'
                )
            return as_parameters(gains, design.parameters), remark
    return design.parameters, f'The parameters are those of the continuous controller, before "{method}" sampled it.'
