"""`synthesize`: reads its arguments, and takes the convex route unless the plant has dead time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from normopt.basis.families import Basis
from normopt.budget import MEMORY_LIMIT, working
from normopt.convert import positive_number, read_speed
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded, listed
from normopt.paper.factorization import DCF
from normopt.paper.network import Network
from normopt.problem import Problem, explaining, is_measured, require_certain, require_no_model
from normopt.specs.norms import Constraint, ObjectiveLike, as_specified, read_constraints, read_objective
from normopt.specs.specification import is_lone_h2, read_goal, require_convex
from normopt.synthesis.plain import DEFAULT_TOL, Choices
from normopt.synthesis.run import convex_design, read_basis, read_budget, read_options
from normopt.tuning.run import FORM_FOR_DATA, tune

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
        Under dead time the design is that of `tune` at free order, with its default `tol`.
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
    if is_measured(problem):
        raise InvalidProblemError(FORM_FOR_DATA)
    if problem.signals.truth is not None:
        _require_no_convex_options(basis=basis, solver=solver, dcf=dcf, sparsity=None if sparsity == "eliminate" else 1)
        Network.of(problem).graph(problem.pattern)  # It refuses a pattern that is not QI, as for any other plant.
        limits: dict[str, Any] = {"time_limit": time_limit, "memory_limit": memory_limit, "max_speed": max_speed}
        return tune(problem, objective, constraints=constraints, tol=tol, progress=progress, **limits)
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


def _require_no_convex_options(**options: object) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InvalidProblemError(
            f"Under dead time the design descends on the true plant, which has no use for {listed(given)}. Leave that "
            "out."
        )
