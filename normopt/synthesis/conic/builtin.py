"""Solving a specification in one basis by the built-in interior-point method.

Every norm is a cone under a level: a constant where it is bounded alone, and otherwise a scalar unknown. As through
cvxpy, a constraint enters only once a solution breaks it, and so does a frequency between those of the grid.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.grid import quadrature
from normopt.bounds.multipliers import Duals, EnvelopeDual, NormDual
from normopt.errors import SolverError
from normopt.lti.arrays import Array, largest_gains
from normopt.solvers.cones import Ball, Cone, Gains, Level, Rows
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import gains_bytes
from normopt.solvers.interior import Iterate, interior_point
from normopt.solvers.matching import ModelMatching
from normopt.solvers.newton import DIRECT
from normopt.solvers.samples import combine, scatter
from normopt.specs.specification import WHOLE_AXIS, Cap, Limits, Specification, Term
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.rules import (
    BACK_OFF,
    GIVE,
    MOST_EXCHANGES,
    TETHER,
    UNSEEN,
    UNSEEN_IN_TIME,
    Conflict,
    Cut,
    Memory,
    Scan,
    Span,
    joint_equations,
    limits_unit,
    steady_rows,
    unsettled,
)

# The solver's gap, as a share of the tolerance; and the gap below which an objective counts as zero, in its unit.
_SOLVE_SHARE = 0.1
_FLOOR = 1e-8
# Every cone starts this far from its boundary, in its unit.
_ROOM = 0.2


class _Norm:
    """A term, in units of its value at the start."""

    def __init__(self, term: Term, affine: Affine, memory: Memory, y: Array) -> None:
        self.term, self.affine, self.cuts = term, affine, memory.cuts.setdefault(term, [])
        self.feedthrough = np.zeros((0, affine.unknowns + 1))
        if term.norm == "hinf":
            self.scan = Scan(term, affine, halvings=2)
            self.cuts[:] = map(Cut, np.unique(np.append(self.scan.grid, np.clip([0, np.inf], *term.band))))
            samples = self.scan.samples
            typical = largest_gains(samples.T1).max()
        else:
            at, weights = quadrature(
                np.concatenate([affine.poles, affine.loop_poles, term.channel.poles]), affine.discrete
            )
            self.functions, self.samples = (
                sample(affine.poles, at, affine.discrete),
                affine.samples(term.channel, at, weights),
            )
            typical = np.sqrt(self.samples.inner(self.samples.T1, self.samples.T1))
        self.unit = max(self.measured(y), 1e-6 * typical) or 1.0
        if term.norm == "h2" and not affine.discrete:
            rows = affine.of_samples(affine.samples(term.channel, top := np.array([np.inf])), top).real
            self.feedthrough = rows.reshape(-1, affine.unknowns + 1) * np.sqrt(affine.circle.scale) / self.unit

    def measured(self, y: Array) -> float:
        """The norm. It is kept as `value`, along with any peaks."""
        if self.term.norm == "hinf":
            self.tops, self.heights = self.scan.peaks(y)
            self.value = float(self.heights.max(initial=0))
        else:
            E = self.samples.closed_loop(combine(self.functions, scatter(y, self.affine.mask)))
            self.value = float(np.sqrt(self.samples.inner(E, E)))
        return self.value

    def tighten(self, floor: float) -> None:
        if self.term.norm == "hinf":
            self.cuts += map(Cut, self.tops[self.heights > floor])

    @cached_property
    def _squares(self) -> LeastSquares:
        return LeastSquares(self.samples.scaled(1 / self.unit), self.functions, self.affine.mask, self.affine.budget)

    def cone(self, level: Level, X: Array, t: Array, mass: float) -> Gains | Ball:
        if self.term.norm == "h2":
            return Ball(self._squares, level, X, t, mass, _ROOM)
        affine, self.at = self.affine, np.unique([cut.frequency for cut in self.cuts])
        samples = affine.samples(self.term.channel, self.at).scaled(1 / self.unit)
        affine.budget.reserve(gains_bytes(len(self.at), sum(samples.T1.shape[1:])), "The H-infinity norm")
        return Gains(samples, sample(affine.poles, self.at, affine.discrete), level, X, t, mass, _ROOM)

    def dual(self, cone: Gains | Ball) -> NormDual:
        values = np.asarray(cone.dual()) / self.unit
        return NormDual(self.term, values, self.at) if self.term.norm == "hinf" else NormDual(self.term, values)


class _Envelope(Span):
    """Limits on a probe, as affine rows that must not be negative."""

    def __init__(self, rule: Limits, affine: Affine, memory: Memory, y: Array) -> None:
        super().__init__(rule, affine, memory)
        self.unit = limits_unit(rule, affine, y)

    def _sides(self) -> tuple[Array, Array, Array]:
        """For each finite bound: its number of the probe, 1 if it is a lower one and else -1, and its value."""
        bounds = np.append(self.rule.lower, self.rule.upper)
        side, numbers = np.divmod(np.flatnonzero(np.isfinite(bounds) & (not self.rule.steady)), len(bounds) // 2)
        return numbers, 1.0 - 2 * side, bounds.reshape(2, -1)[side, numbers]

    @property
    def rows(self) -> Array:
        numbers, signs, bounds = self._sides()
        rows = self.values.reshape(-1, self.values.shape[-1])[numbers]
        rows[:, 0] -= bounds
        return rows * (signs / self.unit)[:, None]

    def dual(self, cone: Rows, y: Array) -> EnvelopeDual:
        (numbers, signs, _), values = self._sides(), evaluated(self.values, y)
        multipliers = np.bincount(numbers, -signs * cone.dual() / self.unit, values.size)
        return EnvelopeDual(self.rule, multipliers.reshape(values.shape), values)


class Builtin:
    """It answers as `exchange.Exchange` does. `give` is the share by which the rules are loosened."""

    def __init__(self, spec: Specification, affine: Affine, matching: ModelMatching, memory: Memory) -> None:
        self.affine, self.memory, self.tol = affine, memory, spec.tol
        at, weights = affine.circle.grid(affine.poles, affine.poles, affine.loop_poles)
        whole, functions = matching.sampled(at, weights, affine.budget), sample(affine.poles, at, affine.discrete)
        X = matching.start(len(affine.poles) + 1)
        if affine.unknowns <= DIRECT:
            X += matching.squares(whole, functions, affine.budget, False).solve(
                whole.closed_loop(combine(functions, X)), 0
            )
        E = whole.closed_loop(combine(functions, X))
        size = np.sqrt(max(whole.inner(E, E), 1e-6 * whole.inner(whole.T1, whole.T1))) or 1.0
        # The tether is the norm of the loop's change from that start.
        self.tether = LeastSquares(
            replace(whole, T1=whole.T1 - E).scaled(1 / size), functions, affine.mask, affine.budget
        )
        self.held = matching.regular and any(
            term.band == WHOLE_AXIS and term.channel.is_whole(affine.loop.T1.shape) for term in spec.objective
        )
        if memory.Q is not None:
            X = np.pad(memory.Q.coefficients, ((0, len(X) - len(memory.Q.coefficients)), (0, 0), (0, 0)))
        y = X[:, affine.mask].ravel()
        self.objective = [_Norm(term, affine, memory, y) for term in spec.objective]
        self.unit = sum(part.term.factor * part.unit for part in self.objective)
        self.caps = {
            rule: [_Norm(term, affine, memory, y) for term in rule.terms]
            for rule in spec.constraints
            if isinstance(rule, Cap)
        }
        self.envelopes = {
            rule: _Envelope(rule, affine, memory, y) for rule in spec.constraints if isinstance(rule, Limits)
        }
        dictated: list[tuple[Cap | Limits | None, Array]] = [(None, part.feedthrough) for part in self.objective]
        dictated += [(rule, part.feedthrough) for rule, parts in self.caps.items() for part in parts]
        dictated += [(rule, steady_rows(rule, own.values) / own.unit) for rule, own in self.envelopes.items()]
        self.pulling = [rule for rule, rows in dictated if rule is not None and rows.any()]
        self.equations = matching.equations
        if any(rows.any() for _, rows in dictated):
            self.equations = joint_equations(dictated, spec.label, affine.general, matching.equations)
        self.y = self._enforced(y)
        self.levels: dict[_Norm, float] = {}  # those of the last solution, in the user's units

    def _enforced(self, y: Array) -> Array:
        return y if self.equations is None else self.equations.enforced(y)

    def value(self, y: Array) -> float:
        return sum(part.term.factor * part.measured(y) for part in self.objective)

    def solve(self) -> Array | Conflict:
        """The optimal unknowns, or why there are none."""
        give = 0.0
        self._broken(self.y, give)
        for _ in range(MOST_EXCHANGES):
            found = self._minimize(give)
            if not found.converged and (found.excess > self.tol / 10 or found.gap > self.tol * self._scale(found)):
                conflict = self._least_violation()
                if conflict.violation > 0.9 * GIVE * self.tol:
                    return conflict
                if give:
                    raise SolverError(
                        "The interior-point method did not converge. Try a larger tol, or a smaller basis."
                    )
                give = GIVE * self.tol
                continue
            self.y = self._enforced(found.X[:, self.affine.mask].ravel())
            if not self._broken(self.y, give):
                self.memory.Q = self.affine.Q(self.y)
                return self.y
        raise unsettled()

    def _scale(self, found: Iterate) -> float:
        return float(self.cost @ found.t) + _FLOOR / self.tol

    def _broken(self, y: Array, give: float) -> bool:
        """Whether y exceeds what the model allowed. If so, the model is tightened there."""
        broken: set[Cap | Limits] = {
            rule
            for rule, own in self.envelopes.items()
            if own.tighten(y, (give + UNSEEN_IN_TIME * self.tol) * own.unit)
            or (rule not in self.memory.active and (evaluated(own.rows, y) < 0).any())
        }
        for cap, parts in self.caps.items():
            if self._exceeds(parts, y, cap.level * (1 - BACK_OFF * self.tol + give)):
                broken.add(cap)
        self.memory.active |= broken
        seen = sum(part.term.factor * self.levels.get(part, np.inf) for part in self.objective)
        return self._exceeds(self.objective, y, seen + 1e-7 * self.unit) or bool(broken)

    def _exceeds(self, parts: list[_Norm], y: Array, allowed: float) -> bool:
        value = sum(part.term.factor * part.measured(y) for part in parts)
        if value <= allowed * (1 + UNSEEN * self.tol):
            return False
        for part in parts:
            if part in self.levels:
                part.tighten(self.levels[part] * (1 + UNSEEN * self.tol / 2))
        return True

    def _minimize(self, give: float | None) -> Iterate:
        """The objective under this `give`; or with None, the give itself."""
        affine, mask = self.affine, self.affine.mask
        caps = {rule: parts for rule, parts in self.caps.items() if rule in self.memory.active}
        goals = [] if give is None else self.objective
        own = [*goals, *(part for parts in caps.values() if len(parts) > 1 for part in parts)]
        tethered = give is not None and not self.held
        # The scalars: a level for each of `own`, then the tether's or the give, if there is one.
        t = np.array(
            [
                *(part.measured(self.y) / part.unit + _ROOM for part in own),
                *[_ROOM] * tethered,
                *[self._violation() + 2 * _ROOM] * (give is None),
            ]
        )
        eye, X = np.eye(len(t)), scatter(self.y, mask)
        loosened = Level(eye[-1]) if give is None else Level(0 * t, give)
        levels = {part: Level(eye[k]) for k, part in enumerate(own)}
        masses = {part: part.term.factor * part.unit / self.unit for part in goals}
        self.cost = (
            eye[-1] if give is None else sum((mass * levels[part].slopes for part, mass in masses.items()), 0 * t)
        )
        self.rows: dict[Cap | Limits, Rows] = {}
        for cap, parts in caps.items():
            room = 1 - BACK_OFF * self.tol + loosened.offset
            shares = {part: part.term.factor * part.unit / cap.level for part in parts}
            masses |= shares
            if len(parts) == 1:
                levels[parts[0]] = Level(loosened.slopes / shares[parts[0]], room / shares[parts[0]])
            else:
                slopes = loosened.slopes - sum(share * levels[part].slopes for part, share in shares.items())
                self.rows[cap] = Rows(room * np.eye(1, len(self.y) + 1), slopes[None], mask, X, t, 1.0, _ROOM)
        for rule, envelope in self.envelopes.items():
            if rule in self.memory.active:
                rows = envelope.rows + loosened.offset * np.eye(1, len(self.y) + 1)
                self.rows[rule] = Rows(rows, np.tile(loosened.slopes, (len(rows), 1)), mask, X, t, 1.0, _ROOM)
        self.cones = {part: part.cone(level, X, t, masses[part]) for part, level in levels.items()}
        # The preconditioner takes its grid from the first cone.
        cones: list[Cone] = [
            self.cones[part]
            for part in sorted(levels, key=lambda part: (part.term.band != WHOLE_AXIS, part.term.norm == "h2"))
        ]
        if tethered:
            price = TETHER * self.tol
            self.cost = self.cost + price * eye[len(own)]
            tether = Ball(self.tether, Level(eye[len(own)]), X, t, max(price, 1e-3), _ROOM)
            cones.insert(len(cones) * any(part.term.band == WHOLE_AXIS for part in levels), tether)
        if give is None:
            cones.append(Rows(np.zeros((1, len(self.y) + 1)), eye[-1:], mask, X, t, 1e-2, _ROOM / 2))
        floor = _FLOOR if give is not None else _SOLVE_SHARE * self.tol / 10
        found = interior_point(
            [*cones, *self.rows.values()],
            self.cost,
            X,
            t,
            mask,
            self.equations,
            _SOLVE_SHARE * self.tol,
            floor,
            affine.budget,
        )
        self.levels = {part: part.unit * level.at(found.t) for part, level in levels.items()}
        return found

    def _violation(self) -> float:
        caps = (
            sum(part.term.factor * part.measured(self.y) for part in parts) / cap.level - 1
            for cap, parts in self.caps.items()
        )
        return float(
            max([0.0, *caps, *(-evaluated(own.rows, self.y).min(initial=0) for own in self.envelopes.values())])
        )

    def _least_violation(self) -> Conflict:
        """Loosen all constraints until they can be met. The dual proves that no less will do in this basis."""
        found = self._minimize(None)
        if not found.converged:
            raise SolverError("The interior-point method did not converge. Try a larger tol, or a smaller basis.")
        self.y = self._enforced(found.X[:, self.affine.mask].ravel())
        prices: dict[Cap | Limits, float] = {rule: float(cone.dual().sum()) for rule, cone in self.rows.items()}
        for cap, parts in self.caps.items():
            if cap not in prices and parts[0] in self.cones:
                cone = self.cones[parts[0]]
                prices[cap] = float(cone.backward(cone.point)[1][-1])
        ordered = {rule: prices[rule] for rule in (*self.caps, *self.envelopes) if rule in prices}
        return Conflict.of(ordered, self.pulling, float(found.t[-1] - found.gap))

    def duals(self, y: Array) -> Duals:
        """The multipliers of the last solution."""
        caps = [
            (cap.level, [part.dual(self.cones[part]) for part in parts])
            for cap, parts in self.caps.items()
            if parts[0] in self.cones
        ]
        envelopes = [own.dual(self.rows[rule], y) for rule, own in self.envelopes.items() if rule in self.rows]
        return Duals([part.dual(self.cones[part]) for part in self.objective], self.unit, caps, envelopes)
