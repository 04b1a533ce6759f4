"""`assess`: how good a given controller is, and how much better any could be."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from normopt.budget import MEMORY_LIMIT, one_thread
from normopt.controller.check import Check, CheckedController
from normopt.controller.filters import Filter
from normopt.convert import WeightLike
from normopt.design import Design
from normopt.errors import InvalidProblemError, NormoptError, SolverError, guarded, listed
from normopt.lti.models.realization import unstable_poles
from normopt.lti.system import System
from normopt.problem import Problem, lifted_controller
from normopt.sparsity.delays import early_links
from normopt.sparsity.patterns import forbidden_links
from normopt.specs.norms import Constraint, ObjectiveLike
from normopt.specs.true_loops import TrueLoop
from normopt.synthesis.run import read_budget
from normopt.tuning.arguments import ProblemsLike, read_controller, read_request
from normopt.tuning.box import on_cases, searched
from normopt.tuning.results import accepted, judged

# Within rounding of a robustness of 1, no worst gain can be proven.
_BARELY_ROBUST = 1.001


@guarded
def assess(
    problem: ProblemsLike,
    controller: Design | WeightLike,
    norm: ObjectiveLike,
    *,
    constraints: Iterable[Constraint] = (),
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Design:
    """The design of a controller that you already have. Its `gap` is the most that any redesign could gain.

    Parameters
    ----------
    problem : Problem, sequence of Problem, or Uncertain
        As in `tune`.
    controller : system, matrix or Design
        For negative feedback if the problem was built from G, and otherwise ``u = K y``. Signals that have the plant's
        names are paired by name, and all others by position.
    norm, constraints
        As in `synthesize`. A broken constraint shows as a negative margin, and the bound then ignores the constraints.
    time_limit : float, optional
        Seconds, after which the design has the best bound so far. The controller is always checked in full.
    memory_limit : float
        As in `synthesize`.

    Raises
    ------
    InvalidProblemError
        If the controller breaks the pattern or the delays, makes the H2 norm infinite, or does not stabilize every
        plant. That includes those of any uncertainty.
    """
    check, tol, box = read_request(problem, norm, constraints, None, controller)
    budget = read_budget(time_limit, memory_limit, [each.problem for each in check.cases])
    given = read_controller(check, controller, "controller", budget)
    _require_wired(check.problem, given.K)
    K = lifted_controller(check.problem, given.K)
    with one_thread():
        measured = _accepted(check, K, given.filters)
        if box is None:
            return judged(measured, tol, budget, given.parameters)
        verdict = searched(box, measured)
        measured = verdict.measured or _accepted(verdict.check, K, measured.filters)
        return on_cases(judged(measured, tol, budget, given.parameters), measured, box)


def _accepted(check: Check, K: System, filters: Sequence[Filter]) -> CheckedController:
    _require_stabilizing(check, K)
    if (measured := accepted(check, K, filters)) is None:
        raise _unmeasurable(check, K)
    return measured


def _require_wired(problem: Problem, K: System) -> None:
    names = problem.names
    if len(links := forbidden_links(K, problem.pattern)):
        raise InvalidProblemError(
            f"The controller uses the links {listed(f'{names.u[i]} <- {names.y[j]}' for i, j in links)}, which the "
            "pattern forbids. Make those entries zero, or assess it under another pattern."
        )
    if len(links := early_links(K, lags := problem.lags)):
        early = (f"{names.u[i]} <- {names.y[j]} (delay {lags[i, j]})" for i, j in links)
        raise InvalidProblemError(
            f"The controller acts before the delay is over on {listed(early)}. Delay those entries, or assess it "
            "under shorter delays."
        )


def _require_stabilizing(check: Check, K: System) -> None:
    for k, case in enumerate(check.cases):
        plant = check.label(k)
        try:
            loop = case.plant.close(K)
        except np.linalg.LinAlgError:
            raise InvalidProblemError(
                f"The loop with {plant} is not well posed: I + K G is singular at infinity."
            ) from None
        if isinstance(true_loop := case.loop(K), TrueLoop):
            _require_true_stability(true_loop, plant)
        elif len(poles := unstable_poles(loop)):
            message = (
                f"The controller does not stabilize {plant}: the loop has poles at {listed(poles)}. Check its sign: it "
                "is in negative feedback around problem.G."
            )
            if case.problem.model.order:
                message += " It must also contain the poles that w1 has on the boundary, unless the plant does."
            raise InvalidProblemError(message)


def _require_true_stability(loop: TrueLoop, plant: str) -> None:
    if loop.verdict.unstable is None:
        raise InvalidProblemError(f"The controller is not known to stabilize {plant}. {loop.verdict.reason}")
    if loop.verdict.unstable:
        raise InvalidProblemError(
            f"The controller does not stabilize {plant}. {loop.verdict.reason} Check its gain, and its sign: it is in "
            "negative feedback around G."
        )
    if not loop.has_cancelled:
        raise InvalidProblemError(
            "The controller must contain the poles that w1 has on the boundary, unless the plant does."
        )


def _unmeasurable(check: Check, K: System) -> NormoptError:
    for k, case in enumerate(check.cases):
        if case.goal.stability and (robustness := case.goal.stability.robustness(case.loop(K))) <= _BARELY_ROBUST:
            return InvalidProblemError(
                f"The controller is not proven to stabilize {check.label(k)} under every Delta: its robustness is "
                f"{robustness:.4g}, and more than 1 is needed. Scale the uncertainty down by that factor to assess it, "
                "or tune for robustness."
            )
    if any(np.isinf(case.goal.only_reported().measure(case.loop(K).without_cross_check())) for case in check.cases):
        return InvalidProblemError(
            "The H2 norm is infinite under this controller, because the loop has a direct feedthrough. Give the "
            "controller a roll-off, or assess the H-infinity norm."
        )
    return SolverError(
        "The controller could not be split into checked stations. If they share an unstable mode, give a realization "
        "whose zero entries show the pattern."
    )
