"""`assess`: how good a given controller is, and how much better any could be."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from normopt.budget import MEMORY_LIMIT, one_thread
from normopt.controller.check import Check
from normopt.convert import WeightLike
from normopt.design import Design
from normopt.errors import InvalidProblemError, NormoptError, SolverError, guarded, listed
from normopt.lti.models.realization import unstable_poles
from normopt.lti.system import System
from normopt.problem import Problem, lifted_controller
from normopt.sparsity.delays import early_links
from normopt.sparsity.patterns import forbidden_links
from normopt.specs.norms import Constraint, ObjectiveLike
from normopt.synthesis.run import read_budget
from normopt.tuning.arguments import read_check, read_controller
from normopt.tuning.results import accepted, judged


@guarded
def assess(
    problem: Problem | Sequence[Problem],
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
    problem : Problem or sequence of Problem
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
        If the controller breaks the pattern or the delays, does not stabilize, or makes the H2 norm infinite.
    """
    check, tol = read_check(problem, norm, constraints, None, controller)
    budget = read_budget(time_limit, memory_limit, [each.problem for each in check.cases])
    given = read_controller(check, controller, "controller", budget)
    _require_wired(check.problem, given.K)
    K = lifted_controller(check.problem, given.K)
    _require_stabilizing(check, K)
    with one_thread():
        if (measured := accepted(check, K, given.filters)) is None:
            raise _unmeasurable(check, K)
        return judged(measured, tol, budget, given.parameters)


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
        plant = f"plant {k}" if check.has_several_plants else "the plant"
        try:
            loop = case.plant.close(K)
        except np.linalg.LinAlgError:
            raise InvalidProblemError(
                f"The loop with {plant} is not well posed: I + K G is singular at infinity."
            ) from None
        if len(poles := unstable_poles(loop)):
            message = (
                f"The controller does not stabilize {plant}: the loop has poles at {listed(poles)}. Check its sign: it "
                "is in negative feedback around problem.G."
            )
            if case.problem.model.order:
                message += " It must also contain the poles that w1 has on the boundary, unless the plant does."
            raise InvalidProblemError(message)


def _unmeasurable(check: Check, K: System) -> NormoptError:
    if any(np.isinf(case.goal.only_reported().measure(case.loop(K).without_cross_check())) for case in check.cases):
        return InvalidProblemError(
            "The H2 norm is infinite under this controller, because the loop has a direct feedthrough. Give the "
            "controller a roll-off, or assess the H-infinity norm."
        )
    return SolverError(
        "The controller could not be split into checked stations. If they share an unstable mode, give a realization "
        "whose zero entries show the pattern."
    )
