"""Design for the H2 or H-infinity norm of the whole closed loop: parametrize, solve, bound, realize, check."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from normopt.basis.families import Basis, Ritz
from normopt.basis.functions import Expansion
from normopt.budget import OutOfTime
from normopt.design import Design
from normopt.errors import SolverError
from normopt.factorization import DCF
from normopt.problem import Problem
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
# Up to this many links, every way of shortening an H-infinity controller is tried; it often halves the order.
_THOROUGH_LINKS = 60


def norm_design(
    problem: Problem,
    norm: str,
    options: Options,
    asked_tol: float | None,
    basis: Basis | None = None,
    dcf: DCF | None = None,
    equality: bool = False,
) -> Design:
    ledger = Ledger(Setting.of(problem), Norm(norm), options)
    factored = Factored.of(ledger.setting, dcf, equality) if dcf is not None or equality else None
    with within_time(ledger):
        _search(ledger, norm, factored, asked_tol or max(options.tol, _SINGULAR_TOL))
    return assemble(ledger, basis, factored)


@contextmanager
def within_time(ledger: Ledger) -> Iterator[None]:
    """End the work when the time is up, with the best checked design so far."""
    try:
        yield
    except OutOfTime:
        seconds = ledger.options.budget.seconds
        if ledger.best is None:
            raise SolverError(f"No controller was checked within time_limit={seconds:g} s. Allow more time.") from None
        ledger.remarks.append(f"The time limit of {seconds:g} s was reached.")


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
