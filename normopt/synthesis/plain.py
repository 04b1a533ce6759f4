"""Design for the H2 or H-infinity norm of the whole closed loop: parametrize, solve, bound, realize, check."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.basis.families import Basis, Ritz
from normopt.basis.functions import Expansion
from normopt.bounds.bound import Bound
from normopt.controller.check import Check
from normopt.design import Design
from normopt.lti.singular import defects, described
from normopt.paper.factorization import DCF
from normopt.problem import Problem
from normopt.specs.goal import Norm
from normopt.synthesis import regularize
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.factored import Factored
from normopt.synthesis.findings import Kept, Search, Solution, keep_best
from normopt.synthesis.parametrize import Parametrization, parametrized
from normopt.synthesis.realize import Realizer
from normopt.synthesis.rounds import Candidate, Options
from normopt.synthesis.search import pursue, rounds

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
    balanced = BalancedProblem.of(problem)
    factored = Factored.of(balanced, dcf, equality) if dcf is not None or equality else None
    search = _search(balanced, norm, options, factored, asked_tol or max(options.tol, _SINGULAR_TOL))
    return assemble(keep_best(search, options.budget), balanced, options.tol, basis, factored)


def _search(
    balanced: BalancedProblem, norm: str, options: Options, factored: Factored | None, singular_tol: float
) -> Search:
    # Parametrize: a factorization that has the pattern, and the closed loop as T1 + T2 Q T3.
    constant = balanced.cancelling_constant() if norm == "h2" and not balanced.plant.discrete else None
    causes = defects(balanced.plant)
    youla = parametrized(balanced, constant, regular=not any(causes))
    regular, fixed_basis = youla.matching.regular, options.poles is not None
    thorough = (norm == "hinf" and balanced.mask.sum() <= _THOROUGH_LINKS) or youla.centralized or not regular
    realizer, first = (
        Realizer(balanced, Check(balanced.problem, Norm(norm)), options.tol, options.budget, thorough),
        _static(youla),
    )
    if not balanced.mask.size:
        if design := realizer.shortener(first).faithful(options.tol):
            yield from (Solution(design, first), Bound(design.value, "there being no other controller"))
        return
    yield from realizer.standby(first)

    # Solve and bound in rounds; realize and check what they find.
    bounds = []
    if not regular:
        yield f"The problem is singular: {described(*causes)}."
        for bound in regularize.singular_bounds(youla, norm, causes, replace(options, tol=singular_tol)):
            bounds.append(bound.scaled(balanced.units.gain))
            yield bounds[-1]
    if factored is not None and factored.solves_directly(options):
        yield from pursue(factored.rounds(youla, norm, options), realizer, bounds, fixed_basis)
    elif regular or fixed_basis:
        yield from pursue(rounds(youla, norm, options), realizer, bounds, fixed_basis)
    else:
        yield from regularize.descend(youla, norm, causes, replace(realizer, tol=singular_tol), options, bounds)


def _static(youla: Parametrization) -> Candidate:
    matching = youla.matching
    constant = np.zeros(matching.mask.shape) if matching.constant is None else matching.constant
    return Candidate(youla, Expansion(constant[None], np.zeros(0, complex), youla.plant.discrete), np.inf)


def assemble(
    kept: Kept, balanced: BalancedProblem, tol: float, basis: Basis | None, factored: Factored | None = None
) -> Design:
    """The design in the user's terms."""
    design, candidate = kept.solution.measured, kept.solution.candidate
    if factored is None:
        dcf, Q = balanced.dcf(candidate.youla.loop.F, candidate.youla.loop.L), balanced.widened(candidate.Q)
    else:
        dcf, Q = factored.result(candidate)
    basis = basis or Ritz((candidate.solved or candidate.Q).poles)
    return Design(balanced.problem, kept.bound.value, tol, dcf, basis, kept.history, kept.remarks, design, Q)
