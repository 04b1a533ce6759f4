"""`assess`: how good a given controller is, and how much better any could be."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from normopt.budget import Budget, one_thread
from normopt.controller.check import Check, Measured, closed
from normopt.controller.filters import Filter
from normopt.controller.given import admitted
from normopt.convert import WeightLike
from normopt.design import Design
from normopt.errors import InvalidProblemError, NormoptError, SolverError, guarded, listed
from normopt.lti.realization import unstable_poles
from normopt.lti.system import System
from normopt.problem import Problem, on_wide
from normopt.sparsity.delays import early_links
from normopt.sparsity.patterns import forbidden_links
from normopt.specs.goal import Goal
from normopt.specs.norms import Constraint, ObjectiveLike
from normopt.specs.specification import Specification
from normopt.synthesis.findings import Search, Solution, keep_best
from normopt.tuning.route import as_design, bounded
from normopt.tuning.run import read_check, read_controller
from normopt.tuning.search import Plan, Standing
from normopt.tuning.task import Task


@guarded
def assess(
    problem: Problem | Sequence[Problem],
    controller: Design | WeightLike,
    norm: ObjectiveLike,
    *,
    constraints: Iterable[Constraint] = (),
) -> Design:
    """The design of a controller that you already have. Its `gap` is the most that any redesign could gain.

    Parameters
    ----------
    problem : Problem or sequence of Problem
        As in `tune`.
    controller : system, matrix or Design
        For negative feedback if the problem was built from G, and otherwise ``u = K y``.
    norm, constraints
        As in `synthesize`. A broken constraint shows as a negative margin, and the bound then ignores the constraints.

    Raises
    ------
    InvalidProblemError
        If the controller breaks the pattern or the delays, does not stabilize, or makes the H2 norm infinite.
    """
    check, tol = read_check(problem, norm, constraints, None)
    K = read_controller(check.problem, controller, "controller")
    _require_wired(check.problem, K)
    _require_stabilizing(check, K := on_wide(check.problem, K))
    own = controller if isinstance(controller, Design) else None
    alike = own and np.array_equal(own.problem.lags, check.problem.lags) and own.problem.model is check.problem.model
    with one_thread():
        if (found := accepted(check, K, own.measured.filters if own and alike else ())) is None:
            raise _unmeasurable(check, K)
        return judged(check, found, tol, own.parameters if own else None)


def accepted(check: Check, K: System, filters: Sequence[Filter]) -> Measured | None:
    """K as it passes the check, in these filters if they do. If it breaks a constraint, that is only reported."""
    for own in (check, check.with_goals(_only_reported)):
        if found := (filters and own.passed(own.measured(filters))) or admitted(own, K):
            return found
    return None


def judged(
    check: Check, found: Measured, tol: float, parameters: dict[str, Any] | None = None, remark: str = ""
) -> Design:
    """The design of an `accepted` controller, with its bound."""
    met, budget = found.check is check, Budget()
    bounding = check if met else check.with_goals(_unconstrained)

    def search() -> Search:
        yield Solution(found, parameters=parameters)
        yield from filter(None, [remark, "The controller breaks a constraint." * (not met)])
        yield from bounded(Standing(Task.of(bounding, tol, budget)), Plan())

    return as_design(keep_best(search(), found.check, budget), tol)


def _unconstrained(goal: Goal) -> Goal:
    return replace(goal, constraints=()) if isinstance(goal, Specification) else goal


def _only_reported(goal: Goal) -> Goal:
    return replace(goal, binding=False) if isinstance(goal, Specification) else goal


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
    for k, own in enumerate(check.each):
        plant = f"plant {k}" if check.others else "the plant"
        try:
            loop = own.wide.plant.close(K)
        except np.linalg.LinAlgError:
            raise InvalidProblemError(
                f"The loop with {plant} is not well posed: I + K G is singular at infinity."
            ) from None
        if len(poles := unstable_poles(loop)):
            raise InvalidProblemError(
                f"The controller does not stabilize {plant}: the loop has poles at {listed(poles)}. Check its sign: it "
                "is in negative feedback around problem.G."
                + " It must also contain the poles that w1 has on the boundary."
                * (own.problem.model is not None)
            )


def _unmeasurable(check: Check, K: System) -> NormoptError:
    if any(np.isinf(_only_reported(own.goal).measure(closed(own.wide.plant, K))) for own in check.each):
        return InvalidProblemError(
            "The H2 norm is infinite under this controller, because the loop has a direct feedthrough. Give the "
            "controller a roll-off, or assess the H-infinity norm."
        )
    return SolverError(
        "The controller could not be split into checked stations. If they share an unstable mode, give a realization "
        "whose zero entries show the pattern."
    )
