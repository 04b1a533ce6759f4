"""A specification in one basis, solved by the built-in interior-point method.

Every norm is a cone under a level. The level is a constant where the norm is bounded alone, and otherwise a scalar
unknown.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from normopt.basis.functions import sample
from normopt.bounds.duals import Duals, NormBoundDual
from normopt.errors import SolverError
from normopt.lti.arrays import Array
from normopt.lti.domain import WHOLE_AXIS
from normopt.solvers.cones import Ball, Cone, Gains, Level, Rows
from normopt.solvers.equations import Equations
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.interior import Iterate, interior_point
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import combine, scatter
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.specification import Specification
from normopt.synthesis.conic.affine import Affine
from normopt.synthesis.conic.builtin_terms import ROOM, NormCone, ResponseRows
from normopt.synthesis.conic.ends import Dictated, joint_equations
from normopt.synthesis.conic.exchange import Conflict, Model
from normopt.synthesis.conic.rules import BACK_OFF, PEAK_EXCESS, REGULARIZATION, TIME_EXCESS, ConvexRule, Memory

# The solver's gap, as a share of the tolerance.
_SOLVE_SHARE = 0.1
# The gap below which an objective counts as zero, in its unit.
_FLOOR = 1e-8
_NOT_CONVERGED = "The interior-point method did not converge. Try a larger tol, or a smaller basis."


class BuiltinModel(Model):
    """The unknowns y are the plain coefficients of Q. Each solve starts from the last solution, `y`."""

    def __init__(self, spec: Specification, affine: Affine, matching: ModelMatching, memory: Memory) -> None:
        super().__init__(affine, memory, spec.tol)
        X, loop_change = _least_squares_start(affine, matching)
        # An objective that feels every change of Q needs no regularization.
        feels_all = matching.regular and any(
            term.band == WHOLE_AXIS and term.channel.is_whole(affine.loop.T1.shape) for term in spec.objective
        )
        self.loop_change = loop_change
        self.regularizer = None if feels_all else loop_change
        if memory.Q is not None:
            X = np.pad(memory.Q.coefficients, ((0, len(X) - len(memory.Q.coefficients)), (0, 0), (0, 0)))
        y = X[:, affine.mask].ravel()

        self.objective = [NormCone.of(term, affine, y) for term in spec.objective]
        self.unit = sum(norm.term.factor * norm.unit for norm in self.objective)
        self.norm_bounds = {rule: [NormCone.of(term, affine, y) for term in rule.terms] for rule in spec.norm_bounds}
        self.responses = {rule: ResponseRows(rule, affine, memory, y) for rule in spec.response_bounds}

        demands = [demand for demand in self._dictated() if demand.rows.any()]
        self.rules_with_equations = [demand.rule for demand in demands if demand.rule is not None]
        self.equations = matching.equations
        if demands:
            self.equations = joint_equations(demands, spec.label, affine, matching.equations)
        self.y = self._enforced(y)
        self.levels: dict[NormCone, float] = {}  # those of the last solution, in the user's units
        self.tighten(self.y, loosening=0.0, exchange=0)

    def _dictated(self) -> list[Dictated]:
        demands = [Dictated(None, [norm.term], norm.equations()) for norm in self.objective]
        for norm_bound, norms in self.norm_bounds.items():
            demands += [Dictated(norm_bound, [norm.term], norm.equations()) for norm in norms]
        for rule, response in self.responses.items():
            demands.append(Dictated(rule, [], response.equations()))
        return demands

    def _enforced(self, y: Array) -> Array:
        return y if self.equations is None else self.equations.enforced(y)

    def value(self, y: Array) -> float:
        return _total(self.objective, y)

    def minimize(self, loosening: float) -> Array:
        program = _ConeProgram(self.affine, self.y)
        program.add_levels([*self.objective, *self._summed_norms()])
        if self.regularizer is not None:
            program.add_scalar(ROOM)
        program.minimize_sum(self.objective, self.unit)
        self._state_constraints(program, Level(np.zeros(len(program.t)), loosening))
        if self.regularizer is not None:
            program.regularize(self.regularizer, REGULARIZATION * self.tol, program.last_scalar)
        solution = self._solve(program, _FLOOR)
        scale = float(program.cost @ solution.t) + _FLOOR / self.tol
        if not solution.converged and (solution.excess > self.tol / 10 or solution.gap > self.tol * scale):
            raise SolverError(_NOT_CONVERGED)
        self.y = self._enforced(solution.X[:, self.affine.mask].ravel())
        return self.y

    def least_violation(self) -> Conflict:
        """The dual proves that no less loosening will do in this basis."""
        program = _ConeProgram(self.affine, self.y)
        program.add_levels(self._summed_norms())
        # Bounds on single entries of the loop leave most of Q free, and it would drift away.
        channels = (term.channel for rule in self._active_norm_bounds() for term in rule.terms)
        is_loose = self.affine.mask.sum() > 1 and any(len(each.rows) == len(each.columns) == 1 for each in channels)
        if is_loose:
            program.add_scalar(ROOM)
        program.add_scalar(self._violation() + 2 * ROOM)
        self._state_constraints(program, program.last_scalar)
        program.minimize_last_scalar()
        if is_loose:
            program.regularize(self.loop_change, REGULARIZATION * self.tol, Level(np.eye(len(program.t))[-2]))
        solution = self._solve(program, _SOLVE_SHARE * self.tol / 10)
        if not solution.converged:
            raise SolverError(_NOT_CONVERGED)
        self.y = self._enforced(solution.X[:, self.affine.mask].ravel())
        rules: list[ConvexRule] = [*self.norm_bounds, *self.responses]
        prices = {rule: self._price(rule) for rule in rules if rule in self.memory.active}
        return Conflict.of(prices, self.rules_with_equations, float(solution.t[-1] - solution.gap))

    def _price(self, rule: ConvexRule) -> float:
        """Return the multiplier of an active constraint at the least violation."""
        if rule in self.program.rows:
            return float(self.program.rows[rule].dual().sum())
        assert isinstance(rule, NormBound)  # on a single norm, whose level is the loosening
        cone = self.program.norm_cones[self.norm_bounds[rule][0]]
        _, of_scalars = cone.backward(cone.point)
        return float(of_scalars[-1])

    def _violation(self) -> float:
        """Return the largest share by which the last solution breaks a constraint."""
        of_norms = (_total(norms, self.y) / rule.level - 1 for rule, norms in self.norm_bounds.items())
        of_responses = (response.violation(self.y) for response in self.responses.values())
        return float(max([0.0, *of_norms, *of_responses]))

    def _active_norm_bounds(self) -> dict[NormBound, list[NormCone]]:
        return {rule: norms for rule, norms in self.norm_bounds.items() if rule in self.memory.active}

    def _summed_norms(self) -> list[NormCone]:
        """Return the norms that an active constraint adds to others. Each of them needs a scalar for its level."""
        return [norm for norms in self._active_norm_bounds().values() if len(norms) > 1 for norm in norms]

    def _state_constraints(self, program: _ConeProgram, loosening: Level) -> None:
        limit = Level(loosening.slopes, 1 - BACK_OFF * self.tol + loosening.offset)
        for norm_bound, norms in self._active_norm_bounds().items():
            program.bound_sum(norm_bound, norms, limit)
        for rule, response in self.responses.items():
            if rule in self.memory.active:
                program.bound_rows(rule, response.rows, loosening)

    def _solve(self, program: _ConeProgram, floor: float) -> Iterate:
        """Solve the program, and keep it for its duals."""
        self.program = program
        solution = program.solve(self.equations, _SOLVE_SHARE * self.tol, floor)
        self.levels = {norm: norm.unit * level.at(solution.t) for norm, level in program.levels.items()}
        return solution

    def tighten(self, y: Array, loosening: float, exchange: int) -> bool:
        broken: set[ConvexRule] = set()
        for rule, response in self.responses.items():
            has_new_times = response.tighten(y, (loosening + TIME_EXCESS * self.tol) * response.unit)
            if has_new_times or (rule not in self.memory.active and response.violation(y) > 0):
                broken.add(rule)
        for norm_bound, norms in self.norm_bounds.items():
            if self._tighten_sum(norms, y, norm_bound.level * (1 - BACK_OFF * self.tol + loosening)):
                broken.add(norm_bound)
        self.memory.active |= broken
        modelled = sum(norm.term.factor * self.levels.get(norm, np.inf) for norm in self.objective)
        return self._tighten_sum(self.objective, y, modelled + 1e-7 * self.unit) or bool(broken)

    def _tighten_sum(self, norms: Sequence[NormCone], y: Array, allowed: float) -> bool:
        """Say whether the sum is more than `allowed` at y. If so, add the peaks that rose above their levels."""
        if _total(norms, y) <= allowed * (1 + PEAK_EXCESS * self.tol):
            return False
        for norm in norms:
            if norm in self.levels:
                norm.tighten(self.levels[norm] * (1 + PEAK_EXCESS * self.tol / 2))
        return True

    def duals(self, y: Array) -> Duals:
        cones, rows = self.program.norm_cones, self.program.rows
        objective = [norm.dual(cones[norm]) for norm in self.objective]
        norm_bounds = [
            NormBoundDual(rule.level, [norm.dual(cones[norm]) for norm in norms])
            for rule, norms in self.norm_bounds.items()
            if norms[0] in cones
        ]
        envelopes = [response.dual(rows[rule], y) for rule, response in self.responses.items() if rule in rows]
        return Duals(objective, self.unit, norm_bounds, envelopes)


def _total(norms: Sequence[NormCone], y: Array) -> float:
    return sum(norm.term.factor * norm.measure(y) for norm in norms)


def _least_squares_start(affine: Affine, matching: ModelMatching) -> tuple[Array, LeastSquares]:
    """Return coefficients to start from, and the norm of the whole loop's relative change from there."""
    frequencies, weights = affine.circle.grid(affine.poles, affine.poles, affine.loop_poles)
    samples = matching.sampled(frequencies, weights, affine.budget)
    functions = sample(affine.poles, frequencies, affine.discrete)
    X = matching.warm_start(samples, functions, affine.budget)
    E = samples.closed_loop(combine(functions, X))
    size = np.sqrt(max(samples.inner(E, E), 1e-6 * samples.inner(samples.T1, samples.T1))) or 1.0
    change = replace(samples, T1=samples.T1 - E).scaled(1 / size)
    return X, LeastSquares(change, functions, affine.mask, affine.budget)


class _ConeProgram:
    """One solve: minimize ``cost @ t`` over the coefficients X and the scalars t. All scalars are added first."""

    def __init__(self, affine: Affine, y: Array) -> None:
        self.affine = affine
        self.y = y
        self.X = scatter(y, affine.mask)
        self.t = np.zeros(0)
        self.cost = np.zeros(0)
        self.levels: dict[NormCone, Level] = {}
        self.masses: dict[NormCone, float] = {}  # with which the duals of the norms start
        self.rows: dict[ConvexRule, Rows] = {}
        self.norm_cones: dict[NormCone, Gains | Ball] = {}
        self._regularizer: Ball | None = None
        self._other_cones: list[Cone] = []

    def add_scalar(self, start: float) -> None:
        self.t = np.append(self.t, start)
        self.cost = np.append(self.cost, 0.0)
        self.levels = {norm: Level(np.append(level.slopes, 0.0)) for norm, level in self.levels.items()}

    @property
    def last_scalar(self) -> Level:
        return Level(np.eye(len(self.t))[-1])

    def add_levels(self, norms: Sequence[NormCone]) -> None:
        """Give each of these norms a scalar as its level."""
        for norm in norms:
            self.add_scalar(norm.measure(self.y) / norm.unit + ROOM)
            self.levels[norm] = self.last_scalar

    def minimize_sum(self, norms: Sequence[NormCone], unit: float) -> None:
        for norm in norms:
            self.masses[norm] = norm.term.factor * norm.unit / unit
            self.cost += self.masses[norm] * self.levels[norm].slopes

    def minimize_last_scalar(self) -> None:
        """Make the last scalar the cost, and keep it from turning negative."""
        self.cost = self.last_scalar.slopes
        nothing = np.zeros((1, len(self.y) + 1))
        self._other_cones.append(Rows(nothing, self.cost[None], self.affine.mask, self.X, self.t, 1e-2, ROOM / 2))

    def regularize(self, squares: LeastSquares, price: float, level: Level) -> None:
        """Add a multiple of this norm to the cost, with a scalar as its level."""
        self.cost = self.cost + price * level.slopes
        self._regularizer = Ball(squares, level, self.X, self.t, max(price, 1e-3), ROOM)

    def bound_sum(self, rule: NormBound, norms: Sequence[NormCone], limit: Level) -> None:
        """Hold the sum of the norms, as a share of the rule's level, below `limit`."""
        shares = {norm: norm.term.factor * norm.unit / rule.level for norm in norms}
        self.masses |= shares
        if len(norms) == 1:
            share = shares[norms[0]]
            self.levels[norms[0]] = Level(limit.slopes / share, limit.offset / share)
        else:
            slopes = limit.slopes - sum(share * self.levels[norm].slopes for norm, share in shares.items())
            self.bound_rows(rule, np.zeros((1, len(self.y) + 1)), Level(slopes, limit.offset))

    def bound_rows(self, rule: ConvexRule, rows: Array, slack: Level) -> None:
        """Keep each affine row plus the `slack` from turning negative."""
        shifted = rows + slack.offset * np.eye(1, len(self.y) + 1)
        slopes = np.tile(slack.slopes, (len(rows), 1))
        self.rows[rule] = Rows(shifted, slopes, self.affine.mask, self.X, self.t, 1.0, ROOM)

    def solve(self, equations: Equations | None, tol: float, floor: float) -> Iterate:
        for norm, level in self.levels.items():
            self.norm_cones[norm] = norm.cone(level, self.X, self.t, self.masses[norm])
        # The preconditioner takes its grid from the first cone, which must cover the whole axis.
        norms = sorted(self.levels, key=lambda norm: (norm.term.band != WHOLE_AXIS, norm.term.norm == "h2"))
        cones: list[Cone] = [self.norm_cones[norm] for norm in norms]
        if self._regularizer is not None:
            position = len(cones) if norms[0].term.band == WHOLE_AXIS else 0
            cones.insert(position, self._regularizer)
        cones += [*self._other_cones, *self.rows.values()]
        affine = self.affine
        return interior_point(cones, self.cost, self.X, self.t, affine.mask, equations, tol, floor, affine.budget)
