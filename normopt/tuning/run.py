"""`tune`: reads its arguments, and takes the convex route where that applies."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace

from normopt.budget import MEMORY_LIMIT, Budget, working
from normopt.controller.admit import admitted
from normopt.controller.check import Check
from normopt.convert import WeightLike, read_speed, whole_number
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.problem import explaining, is_measured, lifted_controller, poles_beyond, require_poles
from normopt.specs.norms import Constraint, ObjectiveLike
from normopt.synthesis.plain import Choices
from normopt.synthesis.rounds import Options
from normopt.synthesis.run import convex_design, read_budget
from normopt.tuning.arguments import ProblemsLike, read_controller, read_request
from normopt.tuning.box import tuned_over_box
from normopt.tuning.route import tuned_design
from normopt.tuning.searches.proofs import is_convex
from normopt.tuning.searches.state import Plan
from normopt.tuning.structures.forms import PID, FixedOrder, Form, Tunable
from normopt.workers import read_runner

FORM_FOR_DATA = (
    "Measured data need a controller of a fixed form, since one of free order would fit their noise and their gaps. "
    "Call tune with FixedOrder(order), PID(terms) or Tunable(...)."
)


@guarded
def tune(
    problem: ProblemsLike,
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
    problem : Problem, sequence of Problem, or Uncertain
        Several must have the same controls, measurements, pattern, delays and `dt`, with their signals in the same
        order. The controller then stabilizes all and meets the constraints on each, and the objective is the worst.
        The same holds over the parameters of an `Uncertain`, and for a peak gain under `Unmodelled` dynamics.
    norm, constraints
        As in `synthesize`. It also takes `Damping`, and a `DiskMargin` for all loops together.
    form : FixedOrder, PID or Tunable, optional
        By default the order is free, and as low as `tol` allows.
    tol : float, optional
        The relative gap to reach: by default 1e-4 for an H2 norm with no constraints, and 1e-2 otherwise.
    initial : system, matrix or Design, optional
        A controller to start from. If it is of this kind and meets the constraints, the result is no worse.
        Signals that have the plant's names are paired by name.
    starts : int, optional
        The most starting points to try. A number that is set is run in full, unless the gap closes. By default the
        search ends when several starts agree, and at the latest after 8, or 48 with a `form`, or 3 for a plant of
        over 30 states.
    seed : int
        Which random ones. The same call gives the same design, wherever the starts run.
    decay : float
        The closed-loop poles lie left of ``-decay``, or in discrete time within the radius ``1 - decay``.
    max_speed : float, optional
        No pole of the controller is larger in magnitude. Continuous time only.
    workers, executor
        Where the starts and the search of an `Uncertain` run, as in `sweep`.
    time_limit, memory_limit, progress
        As in `synthesize`.

    Returns
    -------
    Design
        Its `lower_bound` holds for every controller with the pattern, of any order and form; it ignores `decay` and
        `max_speed`. The status is "optimal" only if that bound proves it. With a `form`, a bound that could not close
        the gap is left to `Design.tighten`.

    Raises
    ------
    NotStabilizableError
        If a fixed mode proves that no controller stabilizes.
    InfeasibleError
        If the constraints were not met, or no start was robustly stable. Its `proven` says whether none can be, and its
        `design` is the nearest miss.
    SolverError
        If no start stabilized, or the time ran out before one did.
    InvalidProblemError
    """
    if form is not None and not isinstance(form, FixedOrder | PID | Tunable):
        raise InvalidProblemError(f"form must be FixedOrder(order), PID(terms), Tunable(...) or None; got {form!r}.")
    check, tol, box = read_request(problem, norm, constraints, tol, initial)
    first = check.problem
    check = check.with_max_speed(read_speed(max_speed, first.dt)).with_decay(Network.of(first).decay(decay))
    for case in check.cases:
        if check.decay:
            require_poles(case.problem, "decay")
        if form is None and is_measured(case.problem):
            raise InvalidProblemError(FORM_FOR_DATA)
    budget = read_budget(time_limit, memory_limit, [case.problem for case in check.cases])
    given = None if initial is None else read_controller(check, initial, "initial", budget)
    K = None if given is None else lifted_controller(first, given.K)
    starts = None if starts is None else whole_number(starts, "starts")
    plan = Plan(
        K,
        starts,
        whole_number(seed, "seed", least=0),
        read_runner(workers, executor),
        parameters={} if given is None else given.parameters,
    )
    with working(budget, progress, single_thread=True), explaining(first):
        if box is not None:
            return tuned_over_box(box, check, tol, budget, plan, form)
        return (form is None and _convex(check, tol, budget, K)) or tuned_design(check, tol, budget, plan, form)


def _convex(check: Check, tol: float, budget: Budget, initial: System | None) -> Design | None:
    """The convex route's design, if it applies, has the decay, and is no worse than the initial controller."""
    problem = check.problem
    if check.has_several_plants or not check.is_rational:
        return None
    if not is_convex(problem) or len(poles_beyond(problem, check.max_speed)):
        return None
    if any(rule.relaxation() is not rule for rule in check.goal.rules):
        return None
    design = convex_design(problem, check.goal, Options(tol, budget, max_speed=check.max_speed), Choices())
    with_decay = design.measured.check.with_decay(check.decay)
    rival = initial and admitted(check, initial)
    if not design.measured.loop.is_stable(check.decay) or (rival and rival.value < design.norm):
        return None
    return replace(design, measured=replace(design.measured, check=with_decay))
