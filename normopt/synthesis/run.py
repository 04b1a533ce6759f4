"""`synthesize`: the short story of a design."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from normopt.basis.families import Basis, Ritz, require_basis, stable_poles
from normopt.basis.functions import Expansion
from normopt.budget import MEMORY_LIMIT, Budget, OutOfTime, one_thread, progress_bar
from normopt.convert import positive_number
from normopt.design import Design
from normopt.errors import InvalidProblemError, SolverError, guarded
from normopt.factorization import DCF
from normopt.problem import Problem, require_problem
from normopt.solvers import generic
from normopt.synthesis import regularize
from normopt.synthesis.check import Norm
from normopt.synthesis.factored import Factored
from normopt.synthesis.model import Candidate, Model, Options
from normopt.synthesis.search import Ledger, rounds
from normopt.synthesis.setting import Setting
from normopt.synthesis.singular import defects, described

DEFAULT_TOL = {"h2": 1e-6, "hinf": 1e-3}
# A singular problem pays for each further digit with faster poles, so it goes no further than this unless asked.
_SINGULAR_TOL = 1e-4
# Up to this many links, the matrices are too small for BLAS threads to pay.
_THREADED_LINKS = {"h2": 5000, "hinf": 150}
# Up to this many links, every way of shortening an H-infinity controller is tried; it often halves the order.
_THOROUGH_LINKS = 60


@guarded
def synthesize(
    problem: Problem,
    norm: Any,
    *,
    tol: float | None = None,
    basis: Basis | None = None,
    solver: str | None = None,
    dcf: DCF | None = None,
    sparsity: str = "eliminate",
    constraints: Iterable[Any] = (),
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
    progress: bool | None = None,
) -> Design:
    """Design the controller with the problem's pattern that minimizes a norm of the closed loop.

    Parameters
    ----------
    problem : Problem
    norm : {"h2", "hinf"} or objective
        An objective is a sum of `H2`, `Hinf` and `L1` terms.
    tol : float, optional
        The relative gap to reach: 1e-6 for H2 and 1e-3 otherwise, by default.
    basis : FIR, Laguerre or Ritz, optional
        The functions that span Q. By default they are chosen, and added to until the gap closes.
    solver : str, optional
        The name of a cvxpy solver, to be used instead of the built-in one.
    dcf : DCF, optional
        The factorization of ``problem.G`` that Q refers to.
    sparsity : {"eliminate", "equality"}
        Whether the sparsity equation is solved ahead, or handed to a cvxpy solver as equality constraints.
    constraints : iterable
        Bounds on norms, such as ``Hinf() <= 6``, and limits on responses, such as `StepEnvelope`.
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
    require_problem(problem)
    name = _norm_name(norm)
    if sparsity not in ("eliminate", "equality"):
        raise InvalidProblemError(f'sparsity must be "eliminate" or "equality"; got {sparsity!r}.')
    seconds = None if time_limit is None else positive_number(time_limit, "time_limit")
    budget = Budget(seconds, positive_number(memory_limit, "memory_limit"))
    options = read_options(problem, DEFAULT_TOL[name] if tol is None else tol, basis, solver, budget)
    with (
        progress_bar(progress, desc="normopt", bar_format="{desc}: {elapsed}{postfix}") as budget.bar,
        one_thread(problem.pattern.sum() <= _THREADED_LINKS[name]),
    ):
        ledger, factored = Ledger(Setting.of(problem), Norm(name), options), None
        if dcf is not None or sparsity == "equality":
            factored = Factored.of(ledger.setting, dcf, equality=sparsity == "equality")
        try:
            _search(ledger, name, factored, options.tol if tol else max(options.tol, _SINGULAR_TOL))
        except OutOfTime:
            if ledger.best is None:
                raise SolverError(
                    f"No controller was checked within time_limit={seconds:g} s. Allow more time."
                ) from None
            ledger.remarks.append(f"The time limit of {seconds:g} s was reached.")
        return assemble(ledger, basis, factored)


def _norm_name(norm: object) -> str:
    name = norm.lower() if isinstance(norm, str) else None
    if name not in DEFAULT_TOL:
        raise InvalidProblemError(f'norm must be "h2", "hinf", or an objective such as H2() + Hinf(); got {norm!r}.')
    return name


def read_options(problem: Problem, tol: float, basis: Basis | None, solver: str | None, budget: Budget) -> Options:
    """Check the arguments, and refuse at once what cannot fit in memory."""
    plant, poles = problem._plant, None
    budget.reserve(400.0 * plant.system.order**2, f"A plant of {plant.system.order} states")
    if basis is not None:
        size = require_basis(basis).size
        budget.reserve(100.0 * size * (size + problem.pattern.size), f"A basis of {size} functions")
        poles = stable_poles(basis, plant.discrete)
    solver = None if solver is None else generic.installed(solver)
    return Options(positive_number(tol, "tol", below=1), budget, poles, solver)


def _search(ledger: Ledger, norm: str, factored: Factored | None, singular_tol: float) -> None:
    setting, options = ledger.setting, ledger.options
    constant = setting.cancelling_constant() if norm == "h2" and not setting.plant.discrete else None

    # Parametrize: a factorization that has the pattern, and the closed loop as T1 + T2 Q T3.
    causes = defects(setting.plant)
    model = parametrized(setting, constant, regular=not any(causes))
    small = norm == "hinf" and setting.mask.sum() <= _THOROUGH_LINKS
    ledger.thorough = small or model.centralized or not model.space.regular
    if options.budget.seconds is not None or not setting.mask.size:
        first = Candidate(model, _static(model), np.inf)
        ledger.offer(ledger.shortener(first).faithful(options.tol), first)
    if not setting.mask.size:
        ledger.bounds += [ledger.best[0].value] if ledger.best else []  # with no link, K = 0 is the only controller
        return

    # Solve, bound, realize and check, in rounds.
    if not model.space.regular:
        ledger.remarks.append(f"The problem is singular: {described(*causes)}.")
        regularize.prove_bounds(ledger, model, norm, causes, singular_tol)
    if factored is not None and factored.solves_directly(options):
        ledger.pursue(factored.rounds(model, norm, options))
    elif model.space.regular or options.poles is not None:
        ledger.pursue(rounds(model, norm, options))
    else:
        regularize.descend(ledger, model, norm, causes, singular_tol)


def parametrized(setting: Setting, constant: Any, regular: bool) -> Model:
    """The model of a setting. One whose Riccati equations are too ill-conditioned to solve counts as singular."""
    if regular and setting.mask.size:
        try:
            return Model.of(setting.plant, setting.layout, constant, regular=True)
        except np.linalg.LinAlgError:
            pass  # the design's message reports it
    return Model.of(setting.plant, setting.layout, constant, regular=False)


def _static(model: Model) -> Expansion:
    constant = np.zeros(model.space.mask.shape) if model.space.constant is None else model.space.constant
    return Expansion(constant[None], np.zeros(0, complex), model.plant.discrete)


def assemble(ledger: Ledger, basis: Basis | None, factored: Factored | None = None) -> Design:
    """The design in the user's terms."""
    if ledger.best is None:
        raise SolverError(
            f"No controller passed the final check. {' '.join(ledger.remarks)} Try a larger tol, or add a small "
            "penalty on every control and a small noise on every measurement."
        )
    (design, candidate), setting, problem = ledger.best, ledger.setting, ledger.setting.problem
    solved = candidate.solved or candidate.Q
    if factored is None:
        dcf, Q = setting.dcf(candidate.model.loop.F, candidate.model.loop.L), setting.widened(candidate.Q)
    else:
        dcf, Q = factored.result(candidate)
    history = tuple(step._replace(lower_bound=min(step.lower_bound, design.value)) for step in ledger.history)
    bound, remarks = ledger.bound(design.value), " ".join(ledger.remarks)
    return Design(
        problem, bound, ledger.options.tol, dcf, basis or Ritz(solved.poles), history, remarks, ledger.goal, design, Q
    )
