"""Design for a specification: try the unconstrained optimum, and otherwise solve in a growing basis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from normopt.basis.families import Basis
from normopt.basis.poles import at_edges, ladder, spread
from normopt.bounds.bound import Bound, final_bound, refuse_below, sum_bound
from normopt.bounds.multipliers import multiplier_bound
from normopt.bounds.pointwise import steady_bound
from normopt.budget import TooLargeError
from normopt.controller.check import Check
from normopt.design import Design, free_bound
from normopt.errors import InfeasibleError, InvalidProblemError, SolverError, listed
from normopt.lti.arrays import Array
from normopt.lti.domain import from_half_plane
from normopt.lti.singular import defects
from normopt.paper.factorization import DCF
from normopt.problem import Problem
from normopt.solvers.generic import DEFAULT_SOLVER
from normopt.specs.specification import WHOLE_AXIS, Cap, Limits, Specification, Term
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.conic.affine import Affine
from normopt.synthesis.conic.builtin import Builtin
from normopt.synthesis.conic.rules import Conflict, Memory
from normopt.synthesis.factored import Factored
from normopt.synthesis.findings import Search, Solved, keep_best
from normopt.synthesis.parametrize import Parametrization, parametrized
from normopt.synthesis.plain import DEFAULT_TOL, assemble, norm_design
from normopt.synthesis.realize import Finishing, Realizer
from normopt.synthesis.rounds import CLOSING_SHARE, Candidate, Options, basis_sizes
from normopt.youla.affine import ObserverLoop

if TYPE_CHECKING:
    from normopt.synthesis.conic.exchange import Exchange

_FIRST_SIZE = 8
# Past its first two sizes, an automatic basis passes these only on the built-in solver, and only while that pays.
_USUAL_SIZE = 40
_USUAL_UNKNOWNS = 1000


def specified_design(
    problem: Problem, spec: Specification, options: Options, basis: Basis | None, dcf: DCF | None
) -> Design:
    balanced = BalancedProblem.of(problem, options.budget)
    free = [free_design(problem, term, options, dcf) for term in spec.objective]
    if len(free) == 1 and basis is None and (design := _if_slack(problem, spec, free[0])):
        return design
    factored = None if dcf is None else Factored.of(balanced, dcf, equality=False)
    realizer = realizer_for(balanced, spec, options)
    search = _grow(realizer, spec, options, free_bound(spec.objective, free))
    return assemble(keep_best(search, realizer.check, options.budget), balanced, spec.tol, basis, factored)


def realizer_for(balanced: BalancedProblem, spec: Specification, options: Options) -> Realizer:
    check = Check(balanced.problem, spec, options.max_speed)
    return Realizer(balanced, check, spec.tol, options.budget, thorough=True)


def parametrization_of(balanced: BalancedProblem) -> Parametrization:
    if not balanced.mask.size:
        raise InvalidProblemError("The pattern has no links, so there is nothing to design. Allow at least one.")
    youla = parametrized(balanced, None, regular=not any(defects(balanced.plant)))
    if not balanced.problem.names.plain:
        return youla
    # The plain signals have no say in the factorization: their units are arbitrary.
    shown = balanced.units.applied(balanced.problem.plant).with_channels(balanced.controls, balanced.measurements)
    loop = ObserverLoop.of(shown, youla.loop.F, youla.loop.L)
    return replace(youla, loop=loop, matching=replace(youla.matching, loop=loop))


def affine_of(balanced: BalancedProblem, youla: Parametrization, poles: Array, options: Options) -> Affine:
    return Affine.of(youla.matching, balanced.units.gain, poles, options.budget)


def free_design(problem: Problem, term: Term, options: Options, dcf: DCF | None = None) -> Design | None:
    """The design for one norm with no constraints, by the built-in solvers. For L1, that for H-infinity."""
    if term.band != WHOLE_AXIS:
        return None
    norm = "h2" if term.norm == "h2" else "hinf"
    own = replace(options, tol=min(options.tol, DEFAULT_TOL[norm]), poles=None, solver=None)
    try:
        return norm_design(term.channel.as_problem(problem), norm, own, options.tol, dcf=dcf)
    except (SolverError, TooLargeError, np.linalg.LinAlgError):
        return None  # it only serves as a shortcut and a bound


def _if_slack(problem: Problem, spec: Specification, free: Design | None) -> Design | None:
    """The unconstrained optimum as the answer, if it meets every constraint."""
    if free is None or spec.objective[0].norm == "l1":
        return None
    check = Check(problem, spec, free.measured.check.max_speed)
    if (found := check.passed(check.measured(free.measured.filters))) is None:
        return None
    factor, remark = (
        spec.objective[0].factor,
        "The unconstrained optimum meets every constraint." * bool(spec.constraints),
    )
    history = tuple(
        step._replace(norm=factor * step.norm, lower_bound=factor * step.lower_bound) for step in free.history
    )
    return replace(
        free,
        lower_bound=final_bound([free_bound(spec.objective, [free])], found.value, spec.tol).value,
        tol=spec.tol,
        history=history,
        remarks=f"{free.remarks} {remark}".strip(),
        measured=found,
    )


def automatic_bases(youla: Parametrization, spec: Specification, options: Options) -> Iterator[Array]:
    """Nested pole lists: the plant's own speeds first, and then those that the specification speaks of."""
    discrete, natural = youla.plant.discrete, youla.natural_poles
    speeds = [end for term in spec.terms for end in term.band]
    for rule in spec.constraints:
        if isinstance(rule, Limits) and not rule.steady:
            times = rule.probe.points[rule.probe.points > 0]
            speeds += list((1.5 if discrete else 3) / np.maximum(times[-1:], 2 * discrete))
    asked = from_half_plane(-np.array([speed for speed in speeds if 0 < speed < np.inf]), discrete)
    candidates = np.concatenate([natural, asked, np.zeros(int(discrete)), *(term.channel.poles for term in spec.terms)])
    poles = youla.leading
    for k, size in enumerate(basis_sizes(_FIRST_SIZE, options.largest)):
        if k == 1 and not any(term.norm == "l1" for term in spec.terms):  # there, slow poles lengthen the horizon
            candidates = np.concatenate([candidates, ladder(candidates, discrete, 3, 1, 3 if discrete else 10)])
        if k == 1:
            candidates = np.concatenate([candidates, *(at_edges(term.band, discrete) for term in spec.terms)])
        candidates = candidates / np.maximum(1, 2 * abs(candidates) / options.max_speed)
        poles = spread(candidates, len(youla.leading) + size, discrete, blur=0.1, start=poles)
        yield poles


def _through_cvxpy(spec: Specification, options: Options) -> bool:
    """The linear program of an L1 norm is long and sparse, which suits a general solver."""
    return options.solver is not None or any(term.norm == "l1" for term in spec.terms)


def _model(
    spec: Specification,
    balanced: BalancedProblem,
    youla: Parametrization,
    poles: Array,
    memory: Memory,
    options: Options,
) -> Builtin | Exchange:
    if not _through_cvxpy(spec, options):
        return Builtin(
            spec, Affine.plain(youla.matching, balanced.units.gain, poles, options.budget), youla.matching, memory
        )
    from normopt.synthesis.conic.exchange import Exchange  # it imports cvxpy

    return Exchange(
        spec, affine_of(balanced, youla, poles, options).whitened(), memory, options.solver or DEFAULT_SOLVER
    )


def _grow(realizer: Realizer, spec: Specification, options: Options, free: Bound) -> Search:
    youla = parametrization_of(balanced := realizer.balanced)
    gain, memory, bounds, stuck = balanced.units.gain, Memory(), [free], ""
    yield free

    solved: list[Candidate] = []
    conflict, size, closed, pays = None, 0, False, True
    for k, poles in enumerate(automatic_bases(youla, spec, options) if options.poles is None else [options.poles]):
        if (
            k > 1
            and _is_unusual(len(poles) - len(youla.leading), balanced)
            and (_through_cvxpy(spec, options) or not pays)
        ):
            break
        try:
            model = _model(spec, balanced, youla, poles, memory, options)
            outcome = model.solve()
        except (TooLargeError, SolverError, np.linalg.LinAlgError) as error:
            if not solved and conflict is None:
                raise
            yield (stuck := f"The basis could not grow further: {error}")
            break
        if isinstance(outcome, Conflict):
            if conflict is None:
                _refuse_the_impossible(balanced.problem, spec, outcome, options)
            pays = conflict is None or outcome.violation < 0.8 * conflict.violation
            conflict, size = outcome, len(poles) + 1
            continue
        value, before = model.value(outcome), max(bounds).value
        solved.append(Candidate(youla, model.affine.Q(outcome), value / gain))
        for found in _bounds(spec, youla, model, outcome, first=len(solved) == 1):
            bounds += [found] if isinstance(found, Bound) else []
            yield found
        yield Solved(solved[-1].basis_size, value)
        yield from realizer.standby(solved[-1])
        # Under a steady state, more functions go on gaining for ever, by making the integrator slower.
        pays = not spec.steady or max(bounds).value > before * (1 + options.tol)
        idle = len(solved) > 1 and solved[-1].value > solved[-2].value * (1 - options.tol / 2)
        if (closed := value <= realizer.bound(bounds, value) * (1 + CLOSING_SHARE * options.tol)) or idle:
            break
    if not solved:
        assert conflict is not None
        raise InfeasibleError(
            f"No controller in the largest basis tried ({size} functions) meets {listed(conflict.names)}"
            f"{' together' * (len(conflict.names) > 1)}: the least violation is {conflict.violation:.2g} or more, "
            f"relative to the bounds. That proves nothing for other bases. Relax a constraint, or give a basis with "
            f"more, faster or slower poles. {stuck}".strip(),
            conflict.names,
        )
    yield "A larger basis cannot help." if closed else _growth(solved, options)
    yield from finish(realizer, spec, sorted(solved, key=lambda candidate: candidate.value), bounds)


def _is_unusual(poles: int, balanced: BalancedProblem) -> bool:
    return bool(poles > _USUAL_SIZE + 1 or poles * balanced.mask.sum() > _USUAL_UNKNOWNS)


def _bounds(spec: Specification, youla: Parametrization, model: Builtin | Exchange, y: Array, first: bool) -> Search:
    affine = model.affine
    try:
        if first and spec.steady:
            yield _at_rest(spec, affine)
        yield multiplier_bound(youla.matching, affine.samples, affine.Q(y), model.duals(y), affine.budget)
    except (np.linalg.LinAlgError, TooLargeError):
        yield from ["The multipliers gave no bound."] * first


def finish(
    realizer: Realizer, spec: Specification, candidates: Sequence[Candidate], bounds: Sequence[Bound]
) -> Finishing:
    """Shorten and check the first candidate that passes: within the limits if it can be, and else within tol."""
    for candidate in candidates:
        shortener = realizer.shortener(candidate)
        for strict in (True, False):
            if answer := (
                yield from realizer.finish(candidate, shortener.toward(replace(spec, strict=strict)), bounds)
            ):
                return answer
    return None


def _at_rest(spec: Specification, affine: Affine) -> Bound:
    """What the steady states alone dictate of the peak gains in the objective."""
    zero = np.zeros(1)
    held = [
        (affine.samples(rule.probe.channel, zero), rule.lower)
        for rule in spec.constraints
        if isinstance(rule, Limits) and rule.steady
    ]
    least = [
        0.0
        if term.norm == "h2"
        else steady_bound(affine.samples(term.channel, zero), held, affine.mask, spec.tol / 20, affine.budget).value
        for term in spec.objective
    ]
    return Bound(sum_bound(spec.objective, least).value, "the steady state")


def _growth(solved: list[Candidate], options: Options) -> str:
    if options.poles is not None:
        return "The basis was fixed, so a larger one was not tried."
    sizes = [candidate.basis_size for candidate in solved]
    if len(solved) < 2:
        return f"Only the basis of {sizes[0]} functions gave a design."
    gained = 1 - solved[-1].value / (solved[-2].value or 1.0)
    verdict = f"still helped, by {gained:.2g}" if gained >= options.tol / 2 else "no longer helped"
    return f"A larger basis ({sizes[-1]} functions after {sizes[-2]}) {verdict}."


def _refuse_the_impossible(problem: Problem, spec: Specification, conflict: Conflict, options: Options) -> None:
    for rule in spec.constraints:
        if isinstance(rule, Cap) and rule.name in conflict.names:
            least = free_bound(
                rule.terms, [free_design(problem, term, replace(options, max_speed=np.inf)) for term in rule.terms]
            ).value
            refuse_below(rule, least)
