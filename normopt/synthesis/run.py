"""`synthesize`: reads its arguments, and hands a plain norm or a specification to its search."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from normopt.basis.families import Basis, require_basis, stable_poles, with_taps
from normopt.budget import MEMORY_LIMIT, PLANT_BYTES, Budget, working
from normopt.convert import positive_number, read_speed
from normopt.design import Design
from normopt.errors import InfeasibleError, InvalidProblemError, guarded, listed
from normopt.paper.factorization import DCF
from normopt.problem import Problem, explaining, require_certain, require_no_model, require_slow_model
from normopt.solvers import generic
from normopt.specs.norms import Constraint, ObjectiveLike, as_specified, read_constraints, read_objective
from normopt.specs.specification import Specification, is_lone_h2, read_goal, require_convex
from normopt.synthesis.plain import DEFAULT_TOL, Choices, norm_design
from normopt.synthesis.rounds import Options
from normopt.synthesis.specified import specified_design

# Up to this many links, the matrices are too small for BLAS threads to pay.
_THREADED_LINKS = {"h2": 5000, "hinf": 150}


@guarded
def synthesize(
    problem: Problem,
    norm: ObjectiveLike,
    *,
    tol: float | None = None,
    basis: Basis | None = None,
    solver: str | None = None,
    dcf: DCF | None = None,
    sparsity: str = "eliminate",
    constraints: Iterable[Constraint] = (),
    max_speed: float | None = None,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    progress: bool | None = None,
) -> Design:
    """Design the controller with the problem's pattern and delays that minimizes a norm of the closed loop.

    Parameters
    ----------
    problem : Problem
    norm : {"h2", "hinf"} or objective
        An objective is a sum of `H2`, `Hinf` and `L1` terms.
    tol : float, optional
        The relative gap to reach: by default 1e-6 for an H2 norm with no constraints, and 1e-3 otherwise.
        A singular problem aims at no less than 1e-4 by default.
        No constraint is broken by more than this share.
    basis : FIR, Laguerre or Ritz, optional
        The functions that span Q. By default they are chosen, and added to until the gap closes. Under delays,
        a fixed basis gets the leading zero poles that it lacks.
    solver : str, optional
        The name of a cvxpy solver, to be used instead of the built-in one.
    dcf : DCF, optional
        The factorization of ``problem.G`` that Q refers to.
    sparsity : {"eliminate", "equality"}
        Whether the sparsity equation is solved ahead, or handed to a cvxpy solver as equality constraints.
    constraints : iterable
        Bounds on norms, such as ``Hinf() <= 6``, limits on responses, such as `StepEnvelope`, and `DiskMargin`.
    max_speed : float, optional
        No pole of the controller is larger in magnitude. Continuous time only. The lower bound ignores it.
    time_limit : float, optional
        Seconds, after which the best checked design so far is returned.
    memory_limit : float
        Bytes that one step may need, by an estimate made before it allocates. 4e9 by default.
    progress : bool, optional
        Whether to show a bar. By default it appears on a terminal or in a notebook once the work is long.

    Returns
    -------
    Design
        Its controller was checked on the problem's plant: it stabilizes, keeps the pattern, and has the stated norm.

    Raises
    ------
    InvalidProblemError, NotQuadraticallyInvariantError, NotStabilizableError, InfeasibleError, SolverError
    """
    require_certain(problem, "synthesize")
    objective, constraints = read_objective(norm), read_constraints(constraints)
    problem = as_specified(problem, [objective, *constraints])
    name = "h2" if is_lone_h2(objective, constraints) else "hinf"
    gap = DEFAULT_TOL[name] if tol is None else positive_number(tol, "tol", below=1)
    goal = read_goal(problem, objective, constraints, gap)
    require_convex(goal.constraints)
    if dcf is not None or sparsity == "equality":
        require_no_model(problem, 'dcf= and sparsity="equality"')
    if sparsity not in ("eliminate", "equality"):
        raise InvalidProblemError(f'sparsity must be "eliminate" or "equality"; got {sparsity!r}.')
    if sparsity == "equality" and not goal.plain_norm:
        raise InvalidProblemError('Specifications need sparsity="eliminate", which has the same optimum.')
    budget = read_budget(time_limit, memory_limit, [problem])
    basis = None if basis is None else read_basis(problem, basis, budget)
    options = read_options(problem, gap, basis, solver, budget)
    options = replace(options, max_speed=read_speed(max_speed, problem.dt))
    with working(budget, progress, single_thread=problem.pattern.sum() <= _THREADED_LINKS[name]), explaining(problem):
        return convex_design(problem, goal, options, Choices(basis, dcf, sparsity == "equality", tol is None))


def convex_design(problem: Problem, goal: Specification, options: Options, choices: Choices) -> Design:
    """A plain norm has solvers of its own, which are faster."""
    require_slow_model(problem, options.max_speed)
    if goal.plain_norm:
        return norm_design(problem, goal.plain_norm, options, choices)
    try:
        return specified_design(problem, goal, options, choices)
    except InfeasibleError as error:
        if not (error.proven and set(error.constraints) & _steady_states_of_left_poles(problem, goal)):
            raise
        raise InfeasibleError(
            f"No controller that contains the poles of w1 meets {listed(error.constraints)}. That proves nothing: the "
            "plant has such a pole itself, and a controller without it gives the weighted error another steady state. "
            "Ask for SteadyState(0), or assess a controller that has no such pole.",
            error.constraints,
        ) from None


def _steady_states_of_left_poles(problem: Problem, goal: Specification) -> set[str]:
    """The steady states of outputs that show poles of w1, where a controller may leave those to the plant."""
    model = problem.model
    if not (model.order and model.may_be_in(problem.plant)):
        return set()
    shows_model = problem.plant.P11.C[:, -model.order :]
    return {
        rule.name for rule in goal.response_bounds if rule.steady and shows_model[list(rule.probe.channel.rows)].any()
    }


def read_basis(problem: Problem, basis: Basis, budget: Budget) -> Basis:
    """The basis that is used for the given one. What cannot fit in memory is refused at once."""
    size = require_basis(basis).size
    budget.reserve(100.0 * size * (size + problem.pattern.size), f"A basis of {size} functions")
    return with_taps(basis, problem.lags.max())


def read_options(problem: Problem, tol: float, basis: Basis | None, solver: str | None, budget: Budget) -> Options:
    poles = None if basis is None else stable_poles(basis, problem.plant.discrete)
    solver = None if solver is None else generic.installed(solver)
    return Options(positive_number(tol, "tol", below=1), budget, poles, solver)


def read_budget(time_limit: float | None, memory_limit: float, problems: Sequence[Problem]) -> Budget:
    seconds = None if time_limit is None else positive_number(time_limit, "time_limit")
    budget = Budget(seconds, positive_number(memory_limit, "memory_limit"))
    order = max(problem.plant.system.order for problem in problems)
    budget.reserve(PLANT_BYTES * order**2, f"A plant of {order} states")
    # The controller has a shift register for each measurement, and as many states again for its first taps.
    lags = problems[0].lags
    budget.reserve(PLANT_BYTES * (order + 2.0 * lags.max(axis=0).sum()) ** 2, f"Delays of up to {lags.max()} steps")
    return budget
