"""`tune`: reads its arguments, and takes the convex route where that applies."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from normopt.budget import MEMORY_LIMIT, Budget, working
from normopt.controller.check import Check
from normopt.controller.given import admitted
from normopt.convert import WeightLike, is_listing, positive_number, read_speed, whole_number
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded
from normopt.lti.internal import InternalModel
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.problem import Problem, explaining, on_wide, require_problem
from normopt.specs.goal import is_lone_h2, read_goal
from normopt.specs.norms import Constraint, ObjectiveLike, as_specified, read_constraints, read_objective
from normopt.synthesis.rounds import Options
from normopt.synthesis.run import convex_design, read_budget
from normopt.tuning.forms import PID, FixedOrder, Form, Tunable
from normopt.tuning.proofs import is_convex
from normopt.tuning.route import tuned_design
from normopt.tuning.search import Plan
from normopt.workers import read_runner

TUNE_TOL = {"h2": 1e-4, "other": 1e-2}


@guarded
def tune(
    problem: Problem | Sequence[Problem],
    norm: ObjectiveLike,
    form: Form | None = None,
    *,
    constraints: Iterable[Constraint] = (),
    tol: float | None = None,
    initial: Design | WeightLike | None = None,
    starts: int | None = None,
    seed: int = 0,
    decay: float = 0.0,
    max_speed: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    progress: bool | None = None,
) -> Design:
    """Design a controller under any pattern, by a local search, and bound how much better any other could be.

    For one quadratically invariant problem and no `form`, this is `synthesize`.

    Parameters
    ----------
    problem : Problem or sequence of Problem
        Several must have the same controls, measurements, pattern, delays and `dt`. The controller then stabilizes
        all and meets the constraints on each, and the objective is the worst of them.
    norm, constraints
        As in `synthesize`.
    form : FixedOrder, PID or Tunable, optional
        By default the order is free, and as low as `tol` allows.
    tol : float, optional
        The relative gap to reach: by default 1e-4 for an H2 norm with no constraints, and 1e-2 otherwise.
    initial : system, matrix or Design, optional
        A controller to start from. If it is of this kind and meets the constraints, the result is no worse.
    starts : int, optional
        The most starting points to try. By default 8, or 24 with a `form`; 3 for a plant of over 30 states.
    seed : int
        Which random ones. The same call gives the same design, wherever the starts run.
    decay : float
        The closed-loop poles lie left of ``-decay``, or in discrete time within the radius ``1 - decay``.
    max_speed : float, optional
        No pole of the controller is larger in magnitude. Continuous time only.
    workers, executor
        Where the starts run, as in `sweep`.
    time_limit, memory_limit, progress
        As in `synthesize`.

    Returns
    -------
    Design
        Its `lower_bound` holds for every controller with the pattern, of any order and form; it ignores `decay` and
        `max_speed`. The status is "optimal" only if that bound proves it.

    Raises
    ------
    NotStabilizableError
        If a fixed mode proves that no controller stabilizes.
    InfeasibleError
        If the constraints were not met. Its `proven` says whether they cannot be.
    SolverError
        If no start stabilized, or the time ran out before one did.
    InvalidProblemError
    """
    if form is not None and not isinstance(form, FixedOrder | PID | Tunable):
        raise InvalidProblemError(f"form must be FixedOrder(order), PID(terms), Tunable(...) or None; got {form!r}.")
    check, tol = read_check(problem, norm, constraints, tol)
    first = check.problem
    check = replace(check, max_speed=read_speed(max_speed, first.dt), decay=Network.of(first).decay(decay))
    budget = read_budget(time_limit, memory_limit, [own.problem for own in check.each])
    K = None if initial is None else on_wide(first, read_controller(first, initial, "initial"))
    starts = None if starts is None else whole_number(starts, "starts")
    plan = Plan(
        K,
        starts,
        whole_number(seed, "seed", least=0),
        read_runner(workers, executor),
        parameters=initial.parameters if isinstance(initial, Design) else {},
    )
    with working(budget, progress, single_thread=True), explaining(first):
        return (form is None and _convex(check, tol, budget, K)) or tuned_design(check, tol, budget, plan, form)


def _convex(check: Check, tol: float, budget: Budget, initial: System | None) -> Design | None:
    """The convex route's design, if it applies, has the decay, and is no worse than the initial controller."""
    problem = check.problem
    if check.others or not is_convex(problem):
        return None
    design = convex_design(problem, check.goal, Options(tol, budget, max_speed=check.max_speed), tol)
    own = replace(design.measured.check, decay=check.decay)
    rival = initial and admitted(check, initial)
    if not design.measured.loop.is_stable(check.decay) or (rival and rival.value < design.norm):
        return None
    return replace(design, measured=replace(design.measured, check=own))


def read_check(
    problem: Problem | Sequence[Problem], norm: ObjectiveLike, constraints: Iterable[Constraint], tol: float | None
) -> tuple[Check, float]:
    """The check for one problem or several, and the tolerance."""
    problems = list(problem) if isinstance(problem, Iterable) and is_listing(problem) else [problem]
    if not problems:
        raise InvalidProblemError("The list of problems is empty. Pass at least one.")
    objective, constraints = read_objective(norm), read_constraints(constraints)
    problems = [as_specified(require_problem(own), [objective, *constraints]) for own in problems]
    for k, other in enumerate(problems[1:], 1):
        if other.pattern.shape != problems[0].pattern.shape:
            cause = f"its controller is {other.ncon}x{other.nmeas}, not {problems[0].ncon}x{problems[0].nmeas}"
        elif (other.dt or 0) != (problems[0].dt or 0):
            cause = f"it has dt={other.dt}, not {problems[0].dt}"
        elif not np.array_equal(other.pattern, problems[0].pattern):
            cause = "it has another pattern"
        elif not np.array_equal(other.lags, problems[0].lags):
            cause = "it has other delays"
        elif not _alike(other.model, problems[0].model):
            cause = "its w1 has other poles on the boundary"
        else:
            problems[k] = other.on(other.plant.system, other.dt, problems[0].model) if other.model else other
            continue
        raise InvalidProblemError(f"One controller cannot serve problem {k} and the first: {cause}. Make them alike.")
    tol = (
        TUNE_TOL["h2" if is_lone_h2(objective, constraints) else "other"]
        if tol is None
        else positive_number(tol, "tol", below=1)
    )
    pairs = [(own, read_goal(own, objective, constraints, tol)) for own in problems]
    return Check(*pairs[0], others=tuple(pairs[1:])), tol


def _alike(first: InternalModel | None, second: InternalModel | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first.owners, second.owners) and np.allclose(first.Phi.A, second.Phi.A, rtol=1e-12, atol=0)


def read_controller(problem: Problem, controller: Design | WeightLike, name: str) -> System:
    return Network.of(problem).read_gain(controller.controller if isinstance(controller, Design) else controller, name)
