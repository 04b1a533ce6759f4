"""Design for the H2 or H-infinity norm of the whole closed loop: parametrize, solve, bound, realize, check."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from normopt.basis.families import Basis, Ritz
from normopt.basis.functions import Expansion
from normopt.bounds.bound import Bound
from normopt.controller.check import Check
from normopt.controller.shorten import is_tame
from normopt.design import Design
from normopt.lti.optimal.singular import defects, described
from normopt.paper.factorization import DCF
from normopt.problem import Problem
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.centralized import state_feedbacks
from normopt.synthesis.factored import Factored
from normopt.synthesis.findings import Kept, Search, Solution, followed, keep_best
from normopt.synthesis.parametrize import Parametrization, parametrized
from normopt.synthesis.realize import FILLED_SHARE, Realizer, loss_limit
from normopt.synthesis.regularize import Regularizations, Trial, regularized_search, smallest_negligible
from normopt.synthesis.rounds import Candidate, Options
from normopt.synthesis.search import rounds, search_rounds
from normopt.synthesis.singular import singular_bounds
from normopt.synthesis.slow import within_max_speed

DEFAULT_TOL = {"h2": 1e-6, "hinf": 1e-3}
# A singular problem pays for each further digit with faster poles, so it goes no further than this unless asked.
_SINGULAR_TOL = 1e-4
# Up to this many links, every way of shortening an H-infinity controller is tried; it often halves the order.
_THOROUGH_LINKS = 60
# With no pattern, a gap of this many tolerances can only come from rounding.
_FAR_OFF = 5.0


@dataclass(frozen=True)
class Choices:
    """What the user chose for Q and its factorization. By default all is left open."""

    basis: Basis | None = None
    dcf: DCF | None = None
    equality: bool = False  # whether the sparsity equation goes to cvxpy as constraints
    tol_is_default: bool = False  # a singular problem may then loosen it
    is_for_bound: bool = False  # The controller only serves as a start, so the plant's order is short enough.


def norm_design(problem: Problem, norm: str, options: Options, choices: Choices) -> Design:
    """Parametrize: a factorization that has the pattern, and the closed loop as ``T1 + T2 Q T3``. Then search."""
    balanced = BalancedProblem.of(problem, options.budget)
    factored = (
        Factored.of(balanced, choices.dcf, choices.equality) if choices.dcf is not None or choices.equality else None
    )
    constant = balanced.cancelling_constant() if norm == "h2" and not balanced.plant.discrete else None
    causes = defects(balanced.plant)
    is_builtin_h2 = norm == "h2" and options.solver is None and factored is None
    youla = parametrized(balanced, constant, not any(causes), options.budget if is_builtin_h2 else None)
    if choices.tol_is_default and not youla.matching.regular:
        options = replace(options, tol=max(options.tol, _SINGULAR_TOL))
    thorough = (
        (norm == "hinf" and balanced.mask.sum() <= _THOROUGH_LINKS) or youla.centralized or not youla.matching.regular
    )
    realizer = Realizer(balanced, Check.of_norm(problem, norm), options.tol, options.budget, thorough)
    if youla.centralized and options.poles is None and not (factored and factored.solves_directly(options)):
        model_states = problem.model.order
        realizer = replace(realizer, most_states=problem.plant.system.order - model_states)
        realizer = replace(realizer, shortens=not choices.is_for_bound)
    regularizations = Regularizations(youla, norm, causes, realizer, options)
    search = _search(regularizations, factored)
    slow = replace(realizer, check=realizer.check.with_max_speed(options.max_speed))
    if np.isfinite(options.max_speed):
        gentle = replace(
            regularizations, realizer=slow, causes=(replace(causes[0], rank=True), replace(causes[1], rank=True))
        )
        search = within_max_speed(search, slow, gentle if options.poles is None and not choices.equality else None)
    kept = keep_best(itertools.chain(_diagnosis(regularizations), search), slow.check, options.budget)
    return assemble(kept, balanced, options.tol, choices.basis, factored)


def _diagnosis(regularizations: Regularizations) -> Search:
    if any(regularizations.causes) and regularizations.youla.matching.mask.size:
        yield f"The problem is singular: {described(*regularizations.causes)}."
    elif not regularizations.youla.matching.regular and regularizations.youla.matching.mask.size:
        yield "The problem is regular, but too ill-conditioned for its Riccati equations."


def _search(regularizations: Regularizations, factored: Factored | None) -> Search:
    """Solve and bound in rounds; realize and check what they find."""
    youla, norm, realizer, options = (
        regularizations.youla,
        regularizations.norm,
        regularizations.realizer,
        regularizations.options,
    )
    first, regular = _least(youla), youla.matching.regular
    if not youla.matching.mask.size:
        if design := realizer.shortener(first).faithful(options.tol):
            yield from (Solution(design, first), Bound(design.value, "there being no other controller"))
        return
    yield from realizer.standby(first)
    easier = () if regular else singular_bounds(youla, norm, regularizations.causes, options)
    prove = (bound.scaled(realizer.balanced.units.gain) for bound in easier)
    directly = factored is not None and factored.solves_directly(options)
    if directly or options.poles is not None:
        source = factored.rounds(youla, norm, options) if factored and directly else rounds(youla, norm, options)
        yield from (bounds := list(prove))
        yield from search_rounds(source, realizer, bounds, options.poles is not None)
    elif not regular:
        yield from _or_static(regularized_search(regularizations, prove), regularizations)
    else:
        search = search_rounds(rounds(youla, norm, options), realizer, (), False)
        yield from _or_static(_or_regularized(search, regularizations), regularizations)


def _or_regularized(search: Search, regularizations: Regularizations) -> Search:
    """Where rounding defeats a regular problem, a higher level, or more penalty and noise, often gets a controller."""
    youla, realizer = regularizations.youla, regularizations.realizer
    answer, bounds = yield from followed(search, forgiving=True)
    if answer is not None and answer.measured.value and realizer.closes(bounds, answer):
        return
    if answer is not None and answer.candidate is not None and answer.measured.vanishes:
        shortener = realizer.shortener(answer.candidate)
        yield from smallest_negligible(regularizations, Trial(0.0, answer.measured, answer.candidate, shortener))
        return
    with suppress(np.linalg.LinAlgError):  # the regularized problems are still to come
        if central := regularizations.central_trial(youla, regularizations.options):
            answer = yield from realizer.finish(central.candidate, central.shortener, bounds, answer)
    if answer is None or (youla.centralized and not realizer.closes(bounds, answer, _FAR_OFF)):
        yield from regularized_search(regularizations, iter(bounds), answer)


def _or_static(search: Search, regularizations: Regularizations) -> Search:
    """Where the whole state is measured, a static gain takes the place of an H-infinity controller with states."""
    realizer, tol = regularizations.realizer, regularizations.realizer.tol
    answer, bounds = yield from followed(search)
    if (
        answer is None
        or not answer.measured.K.order
        or regularizations.norm != "hinf"
        or not regularizations.youla.centralized
    ):
        return
    value = answer.measured.value
    bound = realizer.bound(bounds, value)
    limit = max(bound * (1 + FILLED_SHARE * tol), loss_limit(value, bound, tol))
    for candidate in state_feedbacks(regularizations.youla, limit / realizer.balanced.units.gain):
        design = realizer.shortener(candidate).lossless()
        if design is not None and design.value <= limit and is_tame(design):
            yield Solution(design, candidate)
            return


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
    if balanced.problem.model.order:  # Q would refer to the plant behind that model
        return Design(design, kept.bound.value, tol, kept.history, kept.remarks, basis=basis)
    if factored is None:
        dcf, Q = balanced.dcf(candidate.youla.loop.F, candidate.youla.loop.L), balanced.widened(candidate.Q)
    else:
        dcf, Q = factored.result(candidate)
    return Design(design, kept.bound.value, tol, kept.history, kept.remarks, dcf, basis, Q)
