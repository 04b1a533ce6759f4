"""Design for the H2 or H-infinity norm of the whole closed loop: parametrize, solve, bound, realize, check."""

from __future__ import annotations

import itertools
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
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.factored import Factored
from normopt.synthesis.findings import Kept, Search, Solution, keep_best
from normopt.synthesis.parametrize import Parametrization, parametrized
from normopt.synthesis.realize import Realizer
from normopt.synthesis.regularize import Ladder, descend
from normopt.synthesis.rounds import Candidate, Options
from normopt.synthesis.search import pursue, rounds
from normopt.synthesis.singular import singular_bounds
from normopt.synthesis.slow import capped

DEFAULT_TOL = {"h2": 1e-6, "hinf": 1e-3}
# A singular problem pays for each further digit with faster poles, so it goes no further than this unless asked.
_SINGULAR_TOL = 1e-4
# Up to this many links, every way of shortening an H-infinity controller is tried; it often halves the order.
_THOROUGH_LINKS = 60
# With no pattern, a gap of this many tolerances can only come from rounding.
_FAR_OFF = 5.0


def norm_design(
    problem: Problem,
    norm: str,
    options: Options,
    asked_tol: float | None,
    basis: Basis | None = None,
    dcf: DCF | None = None,
    equality: bool = False,
) -> Design:
    """Parametrize: a factorization that has the pattern, and the closed loop as ``T1 + T2 Q T3``. Then search."""
    balanced = BalancedProblem.of(problem, options.budget)
    factored = Factored.of(balanced, dcf, equality) if dcf is not None or equality else None
    constant = balanced.cancelling_constant() if norm == "h2" and not balanced.plant.discrete else None
    causes = defects(balanced.plant)
    youla = parametrized(balanced, constant, regular=not any(causes))
    if not (youla.matching.regular or asked_tol):
        options = replace(options, tol=max(options.tol, _SINGULAR_TOL))
    thorough = (
        (norm == "hinf" and balanced.mask.sum() <= _THOROUGH_LINKS) or youla.centralized or not youla.matching.regular
    )
    realizer = Realizer(balanced, Check(problem, Norm(norm)), options.tol, options.budget, thorough)
    ladder = Ladder(youla, norm, causes, realizer, options)
    search = _search(ladder, factored)
    slow = replace(realizer, check=replace(realizer.check, max_speed=options.max_speed))
    if np.isfinite(options.max_speed):
        gentle = replace(ladder, realizer=slow, causes=(replace(causes[0], rank=True), replace(causes[1], rank=True)))
        search = capped(search, slow, gentle if options.poles is None and not equality else None)
    kept = keep_best(itertools.chain(_diagnosis(ladder), search), slow.check, options.budget)
    return assemble(kept, balanced, options.tol, basis, factored)


def _diagnosis(ladder: Ladder) -> Search:
    if any(ladder.causes) and ladder.youla.matching.mask.size:
        yield f"The problem is singular: {described(*ladder.causes)}."
    elif not ladder.youla.matching.regular and ladder.youla.matching.mask.size:
        yield "The problem is regular, but too ill-conditioned for its Riccati equations."


def _search(ladder: Ladder, factored: Factored | None) -> Search:
    """Solve and bound in rounds; realize and check what they find."""
    youla, norm, realizer, options = ladder.youla, ladder.norm, ladder.realizer, ladder.options
    first, regular = _least(youla), youla.matching.regular
    if not youla.matching.mask.size:
        if design := realizer.shortener(first).faithful(options.tol):
            yield from (Solution(design, first), Bound(design.value, "there being no other controller"))
        return
    yield from realizer.standby(first)
    easier = () if regular else singular_bounds(youla, norm, ladder.causes, options)
    prove = (bound.scaled(realizer.balanced.units.gain) for bound in easier)
    directly = factored is not None and factored.solves_directly(options)
    if directly or options.poles is not None:
        source = factored.rounds(youla, norm, options) if factored and directly else rounds(youla, norm, options)
        yield from (bounds := list(prove))
        yield from pursue(source, realizer, bounds, options.poles is not None)
    elif not regular:
        yield from descend(ladder, prove)
    else:
        yield from _or_regularized(pursue(rounds(youla, norm, options), realizer, (), False), ladder)


def _or_regularized(search: Search, ladder: Ladder) -> Search:
    """Where rounding defeats a regular problem, a little more penalty and noise often gets the controller."""
    answer, bounds = None, []
    try:
        for found in search:
            answer = found if isinstance(found, Solution) and not found.standby else answer
            bounds += [found] if isinstance(found, Bound) else []
            yield found
    except np.linalg.LinAlgError as error:
        yield f"The search broke down: {error}."
    if answer is None or (ladder.youla.centralized and not ladder.realizer.closes(bounds, answer, _FAR_OFF)):
        yield from descend(ladder, iter(bounds), answer)


def _least(youla: Parametrization) -> Candidate:
    """The shortest admissible Q."""
    matching, poles = youla.matching, youla.leading
    X = matching.start(len(poles) + 1) if matching.constant is None else matching.constant[None]
    return Candidate(youla, Expansion(X, poles, youla.plant.discrete), np.inf)


def assemble(
    kept: Kept, balanced: BalancedProblem, tol: float, basis: Basis | None, factored: Factored | None = None
) -> Design:
    """The design in the user's terms."""
    design, candidate = kept.solution.measured, kept.solution.candidate
    assert candidate is not None
    basis = basis or Ritz((candidate.solved or candidate.Q).poles)
    if balanced.problem.model is not None:  # Q would refer to the plant behind that model
        return Design(design, kept.bound.value, tol, kept.history, kept.remarks, basis=basis)
    if factored is None:
        dcf, Q = balanced.dcf(candidate.youla.loop.F, candidate.youla.loop.L), balanced.widened(candidate.Q)
    else:
        dcf, Q = factored.result(candidate)
    return Design(design, kept.bound.value, tol, kept.history, kept.remarks, dcf, basis, Q)
