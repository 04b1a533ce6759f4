"""Design for a specification: try the unconstrained optimum, and otherwise solve in a growing basis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from normopt.basis.poles import at_edges, ladder, spread
from normopt.bounds.bound import Bound, final_bound, refuse_below, sum_bound
from normopt.bounds.multipliers import multiplier_bound
from normopt.bounds.pairing import PrimalDual
from normopt.bounds.pointwise import SteadyGain, steady_bound
from normopt.budget import TooLargeError
from normopt.controller.check import Check
from normopt.design import Design, free_bound
from normopt.errors import InfeasibleError, InvalidProblemError, SolverError, listed
from normopt.lti.arrays import Array
from normopt.lti.domain import WHOLE_AXIS, from_half_plane
from normopt.lti.optimal.singular import defects
from normopt.paper.factorization import DCF
from normopt.problem import Problem
from normopt.solvers.generic import DEFAULT_SOLVER
from normopt.specs.specification import Specification
from normopt.specs.terms.term import Term
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.conic.affine import Affine
from normopt.synthesis.conic.builtin import BuiltinModel
from normopt.synthesis.conic.exchange import Conflict, Model
from normopt.synthesis.conic.rules import Memory, limits_unit
from normopt.synthesis.factored import Factored
from normopt.synthesis.findings import Search, Solved, keep_best
from normopt.synthesis.parametrize import Parametrization, parametrized
from normopt.synthesis.plain import DEFAULT_TOL, Choices, assemble, norm_design
from normopt.synthesis.realize import Finishing, Realizer
from normopt.synthesis.rounds import CLOSING_SHARE, Candidate, Options, basis_sizes
from normopt.youla.affine import ObserverLoop

_FIRST_SIZE = 8
# Past its first two sizes, an automatic basis passes these only on the built-in solver, and only while that pays.
_USUAL_SIZE = 40
_USUAL_UNKNOWNS = 1000
# Under bounds on norms, so many larger bases in a row may gain nothing.
_PATIENCE = 3


def specified_design(problem: Problem, spec: Specification, options: Options, choices: Choices) -> Design:
    basis, dcf = choices.basis, choices.dcf
    balanced = BalancedProblem.of(problem, options.budget)
    free = [free_design(problem, term, options, dcf) for term in spec.objective]
    if len(free) == 1 and basis is None and (design := _if_slack(problem, spec, free[0])):
        return design
    factored = None if dcf is None else Factored.of(balanced, dcf, equality=False)
    realizer = realizer_for(balanced, spec, options)
    search = _grow(realizer, spec, options, free_bound(spec.objective, free))
    return assemble(keep_best(search, realizer.check, options.budget), balanced, spec.tol, basis, factored)


def realizer_for(balanced: BalancedProblem, spec: Specification, options: Options) -> Realizer:
    check = Check.of(balanced.problem, spec).with_max_speed(options.max_speed)
    return Realizer(balanced, check, spec.tol, options.budget, thorough=True)


def parametrization_of(balanced: BalancedProblem) -> Parametrization:
    if not balanced.mask.size:
        raise InvalidProblemError("The pattern has no links, so there is nothing to design. Allow at least one.")
    youla = parametrized(balanced, None, regular=not any(defects(balanced.plant)))
    if balanced.problem.plant.loop_shape == balanced.plant.loop_shape:
        return youla
    # Signals beside the default ones have no say in the factorization: their units are arbitrary.
    shown = balanced.units.applied(balanced.problem.plant).with_channels(balanced.controls, balanced.measurements)
    loop = ObserverLoop.of(shown, youla.loop.F, youla.loop.L)
    return replace(youla, loop=loop, matching=replace(youla.matching, loop=loop))


def affine_of(balanced: BalancedProblem, youla: Parametrization, poles: Array, options: Options) -> Affine:
    return Affine.of(youla.matching, balanced.units.gain, poles, options.budget)


def free_design(problem: Problem, term: Term, options: Options, dcf: DCF | None = None) -> Design | None:
    """The design for one norm with no constraints, by the built-in solvers. For L1, that for H-infinity."""
    if term.band != WHOLE_AXIS:
        return None
    norm = term.bounding_norm
    free_options = replace(options, tol=min(options.tol, DEFAULT_TOL[norm]), poles=None, solver=None)
    try:
        return norm_design(term.channel.as_problem(problem), norm, free_options, Choices(dcf=dcf))
    except (SolverError, TooLargeError, np.linalg.LinAlgError):
        return None  # it only serves as a shortcut and a bound


def _if_slack(problem: Problem, spec: Specification, free: Design | None) -> Design | None:
    """The unconstrained optimum as the answer, if it meets every constraint."""
    if free is None or spec.objective[0].norm != spec.objective[0].bounding_norm:
        return None
    check = Check.of(problem, spec).with_max_speed(free.measured.check.max_speed)
    checked = check.passed(check.measured(free.measured.filters))
    if checked is None:
        return None
    factor = spec.objective[0].factor
    remark = "The unconstrained optimum meets every constraint." if spec.constraints else ""
    history = tuple(
        step._replace(norm=factor * step.norm, lower_bound=factor * step.lower_bound) for step in free.history
    )
    return replace(
        free,
        lower_bound=final_bound([free_bound(spec.objective, [free])], checked.value, spec.tol).value,
        tol=spec.tol,
        history=history,
        remarks=f"{free.remarks} {remark}".strip(),
        measured=checked,
    )


def automatic_bases(youla: Parametrization, spec: Specification, options: Options) -> Iterator[Array]:
    """Yield nested pole lists, drawn from the speeds of the plant and from those that the specification speaks of."""
    discrete = youla.plant.discrete
    delay = np.zeros(1 if discrete else 0)
    weights = [term.channel.poles for term in spec.terms]
    candidates = np.concatenate([youla.natural_poles, _specified_poles(spec, discrete), delay, *weights])
    poles = youla.leading
    for k, size in enumerate(basis_sizes(_FIRST_SIZE, options.largest)):
        if k == 1 and not any(term.norm == "l1" for term in spec.terms):  # there, slow poles lengthen the horizon
            candidates = np.concatenate([candidates, ladder(candidates, discrete, 3, 1, 3 if discrete else 10)])
        if k == 1:
            candidates = np.concatenate([candidates, *(at_edges(term.band, discrete) for term in spec.terms)])
        candidates = candidates / np.maximum(1, 2 * abs(candidates) / options.max_speed)
        poles = spread(candidates, len(youla.leading) + size, discrete, blur=0.1, start=poles)
        yield poles


def _specified_poles(spec: Specification, discrete: bool) -> Array:
    """Return real poles at the ends of the bands, and ones that settle within the horizon of each envelope."""
    speeds = [end for term in spec.terms for end in term.band]
    for rule in spec.response_bounds:
        horizon = rule.probe.points[-1]
        if not rule.steady and horizon > 0:
            speeds.append(1.5 / max(horizon, 2) if discrete else 3 / horizon)
    return from_half_plane(-np.array([speed for speed in speeds if 0 < speed < np.inf]), discrete)


def _through_cvxpy(spec: Specification, options: Options) -> bool:
    """The linear program of an L1 norm is long and sparse, which suits a general solver."""
    return options.solver is not None or any(term.norm == "l1" for term in spec.terms)


@dataclass
class _GrowingBasis:
    """The search for a specification: solve it in ever larger bases, while that helps."""

    realizer: Realizer
    spec: Specification
    options: Options
    youla: Parametrization
    bounds: list[Bound]
    memory: Memory = field(default_factory=Memory)
    solved: list[Candidate] = field(default_factory=list)
    conflict: Conflict | None = None  # in the last basis that had no solution
    conflict_size: int = 0  # the number of functions in that basis
    pays: bool = True  # whether the last basis gained enough to justify an unusually large one
    closed: bool = False  # whether the last solution is within the tolerance of a bound

    def search(self) -> Search:
        yield from self.bounds
        options = self.options
        bases = automatic_bases(self.youla, self.spec, options) if options.poles is None else [options.poles]
        obstacle = ""
        for k, poles in enumerate(bases):
            if k > 1 and not self._is_worth_solving(poles):
                break
            try:
                model = self._model(poles)
                outcome = model.solve()
            except (TooLargeError, SolverError, np.linalg.LinAlgError) as error:
                if not self.solved and self.conflict is None:
                    raise
                obstacle = f"The basis could not grow further: {error}"
                yield obstacle
                break
            if isinstance(outcome, Conflict):
                self._record_conflict(outcome, len(poles) + 1)
                continue
            yield from self._record_solution(model, outcome)
            if self.closed or self._has_stalled(poles):
                break
        if not self.solved:
            raise self._infeasible(obstacle)
        yield "A larger basis cannot help." if self.closed else _growth_remark(self.solved, options)
        best_first = sorted(self.solved, key=lambda candidate: candidate.value)
        yield from finish(self.realizer, self.spec, best_first, self.bounds)

    def _has_stalled(self, poles: Array) -> bool:
        """Whether larger bases no longer lower the value.

        Bounds on norms all enter the lower bound, so under them an open gap says that there is more to gain. It often
        takes fast poles, which come late. So they get more patience, as long as the basis is of a usual size.
        """
        is_patient = not self.spec.response_bounds and not _through_cvxpy(self.spec, self.options)
        is_patient = is_patient and bool(self.spec.norm_bounds) and self._is_usual(poles)
        back = _PATIENCE if is_patient else 1
        values = [candidate.value for candidate in self.solved]
        return len(values) > back and values[-1] > values[-1 - back] * (1 - self.options.tol / 2)

    def _is_usual(self, poles: Array) -> bool:
        count = len(poles) - len(self.youla.leading)
        return bool(count <= _USUAL_SIZE + 1 and count * self.realizer.balanced.mask.sum() <= _USUAL_UNKNOWNS)

    def _is_worth_solving(self, poles: Array) -> bool:
        return self._is_usual(poles) or (self.pays and not _through_cvxpy(self.spec, self.options))

    def _model(self, poles: Array) -> Model:
        balanced = self.realizer.balanced
        matching = self.youla.matching
        if not _through_cvxpy(self.spec, self.options):
            affine = Affine.plain(matching, balanced.units.gain, poles, self.options.budget)
            return BuiltinModel(self.spec, affine, matching, self.memory)
        from normopt.synthesis.conic.cvxpy_model import CvxpyModel  # it imports cvxpy

        affine = affine_of(balanced, self.youla, poles, self.options).whitened()
        return CvxpyModel(self.spec, affine, self.memory, self.options.solver or DEFAULT_SOLVER)

    def _record_conflict(self, conflict: Conflict, size: int) -> None:
        if self.conflict is None:
            _refuse_the_impossible(self.realizer.balanced.problem, self.spec, conflict, self.options)
        self.pays = self.conflict is None or conflict.violation < 0.8 * self.conflict.violation
        self.conflict = conflict
        self.conflict_size = size

    def _record_solution(self, model: Model, y: Array) -> Search:
        tol = self.options.tol
        value = model.value(y)
        last_bound = max(self.bounds).value
        candidate = Candidate(self.youla, model.affine.Q(y), value / self.realizer.balanced.units.gain)
        self.solved.append(candidate)
        for finding in _bounds(self.spec, self.youla, model, y, first=len(self.solved) == 1):
            if isinstance(finding, Bound):
                self.bounds.append(finding)
            yield finding
        yield Solved(candidate.basis_size, value)
        yield from self.realizer.standby(candidate)
        # Under a steady state, more functions go on gaining for ever, by making the integrator slower.
        self.pays = not self.spec.steady or max(self.bounds).value > last_bound * (1 + tol)
        self.closed = value <= self.realizer.bound(self.bounds, value) * (1 + CLOSING_SHARE * tol)

    def _infeasible(self, obstacle: str) -> InfeasibleError:
        assert self.conflict is not None
        names = self.conflict.names
        wanted = f"{listed(names)} together" if len(names) > 1 else listed(names)
        return InfeasibleError(
            f"No controller in the largest basis tried ({self.conflict_size} functions) meets {wanted}: the least "
            f"violation is {self.conflict.violation:.2g} or more, relative to the bounds. That proves nothing for "
            "other bases. Relax a constraint, or give a basis with more, faster or slower poles. "
            f"{obstacle}".strip(),
            names,
        )


def _grow(realizer: Realizer, spec: Specification, options: Options, free: Bound) -> Search:
    """Search from the bound `free` of the unconstrained problem."""
    yield from _GrowingBasis(realizer, spec, options, parametrization_of(realizer.balanced), [free]).search()


def _bounds(spec: Specification, youla: Parametrization, model: Model, y: Array, first: bool) -> Search:
    """Yield the bounds that the solution y proves. What is the same in every basis comes only with the `first`."""
    affine = model.affine
    try:
        if first and spec.steady:
            yield _steady_state_bound(spec, affine, y)
        yield multiplier_bound(PrimalDual(youla.matching, affine.samples, affine.Q(y), model.duals(y)), affine.budget)
    except (np.linalg.LinAlgError, TooLargeError):
        if first:
            yield "The multipliers gave no bound."


def finish(
    realizer: Realizer, spec: Specification, candidates: Sequence[Candidate], bounds: Sequence[Bound]
) -> Finishing:
    """Shorten and check the first candidate that passes: within the limits if it can be, and else within tol."""
    for candidate in candidates:
        shortener = realizer.shortener(candidate)
        for strict in (True, False):
            answer = yield from realizer.finish(candidate, shortener.toward(replace(spec, strict=strict)), bounds)
            if answer is not None:
                return answer
    return None


def _steady_state_bound(spec: Specification, affine: Affine, y: Array) -> Bound:
    """Bound the peak gains in the objective by what the steady states dictate at zero frequency."""
    held = [
        SteadyGain(affine.point(rule.probe.channel, 0.0).less(rule.lower), limits_unit(rule, affine, y))
        for rule in spec.response_bounds
        if rule.steady
    ]
    least = []
    for term in spec.objective:
        if term.norm == "h2":
            least.append(0.0)
        else:
            point = affine.point(term.channel, 0.0)
            least.append(steady_bound(point, held, affine.mask, spec.tol / 20, affine.budget).value)
    return Bound(sum_bound(spec.objective, least).value, "the steady state")


def _growth_remark(solved: list[Candidate], options: Options) -> str:
    if options.poles is not None:
        return "The basis was fixed, so a larger one was not tried."
    sizes = [candidate.basis_size for candidate in solved]
    if len(solved) < 2:
        return f"Only the basis of {sizes[0]} functions gave a design."
    gained = 1 - solved[-1].value / (solved[-2].value or 1.0)
    verdict = f"still helped, by {gained:.2g}" if gained >= options.tol / 2 else "no longer helped"
    return f"A larger basis ({sizes[-1]} functions after {sizes[-2]}) {verdict}."


def _refuse_the_impossible(problem: Problem, spec: Specification, conflict: Conflict, options: Options) -> None:
    """Raise if a bound on norms in the conflict cannot be met even alone, by any controller."""
    any_speed = replace(options, max_speed=np.inf)
    for rule in spec.norm_bounds:
        if rule.name in conflict.names:
            designs = [free_design(problem, term, any_speed) for term in rule.terms]
            refuse_below(rule, free_bound(rule.terms, designs).value)
