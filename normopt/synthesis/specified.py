"""Design for a specification: try the unconstrained optimum, and otherwise solve in cvxpy in a growing basis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from normopt.basis.families import Basis
from normopt.basis.functions import Expansion
from normopt.basis.poles import ladder, spread
from normopt.budget import TooLargeError
from normopt.design import Design
from normopt.errors import InfeasibleError, InvalidProblemError, SolverError, listed
from normopt.factorization import DCF
from normopt.lti.arrays import Array
from normopt.lti.domain import from_half_plane
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.problem import Names, Problem, assembled
from normopt.solvers.generic import DEFAULT_SOLVER
from normopt.specs.affine import Affine
from normopt.specs.brief import WHOLE_AXIS, Brief, Cap, Limits, Term
from normopt.specs.exchange import Conflict, Exchange
from normopt.specs.model import Memory
from normopt.synthesis.check import measured, passes
from normopt.synthesis.factored import Factored
from normopt.synthesis.model import CLOSING_SHARE, Candidate, Model, Options, basis_sizes
from normopt.synthesis.multipliers import multiplier_bound
from normopt.synthesis.plain import DEFAULT_TOL, assemble, norm_design, parametrized, within_time
from normopt.synthesis.search import Ledger
from normopt.synthesis.setting import Setting
from normopt.synthesis.singular import defects

_FIRST_SIZE = 8
# Past its first two sizes, an automatic basis stays within these limits: cvxpy's models here are dense.
_LARGEST_SIZE = 40
_MOST_UNKNOWNS = 1000


def specified_design(problem: Problem, brief: Brief, options: Options, basis: Basis | None, dcf: DCF | None) -> Design:
    ledger = Ledger(Setting.of(problem), brief, options, thorough=True, clipped=True)
    free = [free_design(problem, term, options, dcf) for term in brief.objective]
    if len(free) == 1 and basis is None and (design := _if_slack(problem, brief, free[0])):
        return design
    ledger.bounds.append(free_bound(brief.objective, free))
    factored = None if dcf is None else Factored.of(ledger.setting, dcf, equality=False)
    with within_time(ledger):
        _grow(ledger, brief, model_of(ledger.setting))
    return assemble(ledger, basis, factored)


def model_of(setting: Setting) -> Model:
    if not setting.mask.size:
        raise InvalidProblemError("The pattern has no links, so there is nothing to design. Allow at least one.")
    return parametrized(setting, None, regular=not any(defects(setting.plant)))


def affine_of(setting: Setting, model: Model, poles: Array, options: Options) -> Affine:
    return Affine.of(model.loop, model.space.poles, setting.units.gain, setting.mask, poles, options.budget)


def free_design(problem: Problem, term: Term, options: Options, dcf: DCF | None = None) -> Design | None:
    """The design for one norm with no constraints, by the built-in solvers. For L1, that for H-infinity."""
    if term.band != WHOLE_AXIS:
        return None
    plant, names, channel = problem._plant, problem._names, term.channel
    rows, columns = np.r_[channel.rows, plant.nz : plant.nz + plant.nmeas], np.r_[channel.columns, -plant.ncon : 0]
    weight, through = (System.static(np.eye(k), plant.discrete) for k in (len(channel.rows), plant.nmeas))
    part = Plant(diagonal([channel.weighted(weight), through]) @ plant.system[rows, columns], plant.nmeas, plant.ncon)
    z = [names.z[i] for i in channel.rows] if part.nz == len(channel.rows) else [f"z[{i}]" for i in range(part.nz)]
    names = Names(tuple(names.w[j] for j in channel.columns), names.u, tuple(z), names.y)
    norm = "h2" if term.norm == "h2" else "hinf"
    own = replace(options, tol=min(options.tol, DEFAULT_TOL[norm]), poles=None, solver=None)
    try:
        return norm_design(assembled(part, problem.pattern, problem.dt, names), norm, own, options.tol, dcf=dcf)
    except (SolverError, TooLargeError, np.linalg.LinAlgError):
        return None  # it only serves as a shortcut and a bound


def free_bound(terms: Sequence[Term], designs: Sequence[Design | None]) -> float:
    """No controller takes a sum of norms below this. The L1 norm of r rows is at least their peak gain over sqrt(r)."""
    return sum(
        term.factor * design.lower_bound / (np.sqrt(design.problem._plant.nz) if term.norm == "l1" else 1)
        for term, design in zip(terms, designs, strict=True)
        if design is not None
    )


def _if_slack(problem: Problem, brief: Brief, free: Design | None) -> Design | None:
    """The unconstrained optimum as the answer, if it meets every constraint."""
    if free is None or brief.objective[0].norm == "l1":
        return None
    found = measured(problem, brief, free._measured.filters)
    if found is None or not passes(problem, brief, found):
        return None
    factor, remark = (
        brief.objective[0].factor,
        "The unconstrained optimum meets every constraint." * bool(brief.constraints),
    )
    history = tuple(
        step._replace(norm=factor * step.norm, lower_bound=factor * step.lower_bound) for step in free.history
    )
    return replace(
        free,
        problem=problem,
        lower_bound=min(factor * free.lower_bound, found.value),
        tol=brief.tol,
        history=history,
        _remarks=f"{free._remarks} {remark}".strip(),
        _goal=brief,
        _measured=found,
    )


def automatic_bases(model: Model, brief: Brief) -> Iterator[Array]:
    """Nested pole lists: the plant's own speeds first, and then those that the specification speaks of."""
    discrete, natural = model.plant.discrete, model.natural_poles
    speeds = [end for term in brief.terms for end in term.band]
    for rule in brief.constraints:
        if isinstance(rule, Limits) and not rule.steady:
            times = rule.probe.points[rule.probe.points > 0]
            speeds += list((1.5 if discrete else 3) / np.maximum(times[-1:], 2 * discrete))
    asked = from_half_plane(-np.array([speed for speed in speeds if 0 < speed < np.inf]), discrete)
    candidates = np.concatenate(
        [natural, asked, np.zeros(int(discrete)), *(term.channel.poles for term in brief.terms)]
    )
    poles = np.zeros(0, complex)
    for k, size in enumerate(basis_sizes(_FIRST_SIZE)):
        if k > 1 and (size > _LARGEST_SIZE or size * model.layout.pattern.sum() > _MOST_UNKNOWNS):
            return
        if k == 1 and not any(term.norm == "l1" for term in brief.terms):  # there, slow poles lengthen the horizon
            candidates = np.concatenate([candidates, ladder(candidates, discrete, 3, 1, 3 if discrete else 10)])
        poles = spread(candidates, size, discrete, blur=0.1, start=poles)
        yield poles


def _grow(ledger: Ledger, brief: Brief, model: Model) -> None:
    options, gain, memory = ledger.options, ledger.setting.units.gain, Memory()
    solved: list[Candidate] = []
    conflict, size, closed = None, 0, False
    for poles in automatic_bases(model, brief) if options.poles is None else [options.poles]:
        try:
            affine = affine_of(ledger.setting, model, poles, options).whitened()
            exchange = Exchange(brief, affine, memory, options.solver or DEFAULT_SOLVER)
            outcome = exchange.solve()
        except (TooLargeError, SolverError) as error:
            if not solved and conflict is None:
                raise
            ledger.remarks.append(f"The basis could not grow further: {error}")
            break
        if isinstance(outcome, Conflict):
            if conflict is None:
                _refuse_the_impossible(ledger.setting.problem, brief, outcome, options)
            conflict, size = outcome, len(poles) + 1
            continue
        value = exchange.objective.value(outcome)
        solved.append(Candidate(model, affine.Q(outcome), value / gain))
        try:
            ledger.bounds.append(multiplier_bound(exchange, outcome))
        except (np.linalg.LinAlgError, TooLargeError):
            ledger.remarks += [] if len(solved) > 1 else ["The multipliers gave no bound."]
        ledger.note(solved[-1], value)
        if options.budget.seconds is not None:
            ledger.offer(ledger.shortener(solved[-1]).faithful(options.tol), solved[-1])
        idle = len(solved) > 1 and solved[-1].value > solved[-2].value * (1 - options.tol / 2)
        if (closed := value <= ledger.bound(value) * (1 + CLOSING_SHARE * options.tol)) or idle:
            break
    if not solved:
        assert conflict is not None
        raise InfeasibleError(
            f"No controller in the largest basis tried ({size} functions) meets {listed(conflict.names)}"
            f"{' together' * (len(conflict.names) > 1)}: the least violation is {conflict.violation:.2g} or more, "
            f"relative to the bounds. That proves nothing for other bases. Relax a constraint, or give a basis with "
            f"more, faster or slower poles. {' '.join(ledger.remarks)}".strip(),
            conflict.names,
        )
    ledger.remarks.append("A larger basis cannot help." if closed else _growth(solved, options))
    finish(ledger, brief, sorted(solved, key=lambda candidate: candidate.value))


def finish(ledger: Ledger, brief: Brief, candidates: Sequence[Candidate]) -> None:
    """Shorten and check the first candidate that passes: within the bounds if it can be, and else within tol."""
    for candidate in candidates:
        shortener = ledger.shortener(candidate)
        for strict in (True, False):
            ledger.goal = shortener.goal = replace(brief, strict=strict)
            ledger.finish(candidate, shortener)
            if ledger.best is not None:
                return


def _growth(solved: list[Candidate], options: Options) -> str:
    if options.poles is not None:
        return "The basis was fixed, so a larger one was not tried."
    sizes = [len(candidate.Q.poles) + 1 for candidate in solved if isinstance(candidate.Q, Expansion)]
    if len(solved) < 2:
        return f"Only the basis of {sizes[0]} functions gave a design."
    gained = 1 - solved[-1].value / (solved[-2].value or 1.0)
    verdict = f"still helped, by {gained:.2g}" if gained >= options.tol / 2 else "no longer helped"
    return f"A larger basis ({sizes[-1]} functions after {sizes[-2]}) {verdict}."


def _refuse_the_impossible(problem: Problem, brief: Brief, conflict: Conflict, options: Options) -> None:
    for rule in brief.constraints:
        if isinstance(rule, Cap) and rule.name in conflict.names:
            least = free_bound(rule.terms, [free_design(problem, term, options) for term in rule.terms])
            if least > rule.level:
                raise InfeasibleError(
                    f"No controller with this pattern, of any order, can meet {rule.name}: that norm is at least "
                    f"{least:.6g}, even with no other constraint. Raise the bound, or allow more links.",
                    [rule.name],
                    proven=True,
                    lower_bound=least,
                )
