"""A whole specification in cvxpy, for one basis. A constraint enters the model only once a solution breaks it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from normopt.lti.arrays import Array
from normopt.solvers.equations import Equations
from normopt.specs.specification import Cap, Limits, Term, current, is_expression
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.rules import (
    BACK_OFF,
    UNSEEN,
    UNSEEN_IN_TIME,
    Memory,
    Span,
    joint_equations,
    limits_unit,
    steady_rows,
)
from normopt.synthesis.conic.terms import Energy, Peak, Swing, TermModel, expression


class Sum:
    """A sum of norms, to be minimized or, with a `rule`, to be bounded."""

    def __init__(self, parts: list[TermModel], tol: float, rule: Cap | None = None) -> None:
        self.parts, self.tol, self.rule = parts, tol, rule
        self.unit = sum(part.term.factor * part.unit for part in parts)
        self.stated: list[Any] = []

    @property
    def total(self) -> Any:
        return sum(part.term.factor * part.unit * part.height for part in self.parts)

    def value(self, y: Array) -> float:
        return sum(part.term.factor * part.value(y) for part in self.parts)

    def constraints(self, give: Any = 0.0) -> list[Any]:
        """`give` loosens the bound by that share."""
        if self.rule is not None:
            level = self.rule.level
            size = self.unit if is_expression(level) else level
            self.stated = [self.total / size <= level / size * (1 - BACK_OFF * self.tol) + give]
        return self.stated + [constraint for part in self.parts for constraint in part.constraints()]

    def broken(self, y: Array, give: float = 0.0) -> bool:
        """Whether y exceeds what the model allowed. If so, the model is tightened there."""
        values, seen = [part.value(y) for part in self.parts], self.total.value
        allowed = seen if self.rule is None else float(current(self.rule.level)) * (1 - BACK_OFF * self.tol + give)
        value = sum(part.term.factor * value for part, value in zip(self.parts, values, strict=True))
        if value <= allowed * (1 + UNSEEN * self.tol) + 1e-7 * self.unit * (self.rule is None):
            return False
        for part, own in zip(self.parts, values, strict=True):
            floor = own * allowed / value if seen is None or len(values) == 1 else part.unit * part.height.value
            part.tighten(y, floor * (1 + UNSEEN * self.tol / 2))
        return True

    def equations(self) -> Array:
        return np.vstack([part.equations() for part in self.parts])


class Envelope(Span):
    """Limits on a probe: linear inequalities, or equations for a steady state."""

    def __init__(self, rule: Limits, affine: Affine, memory: Memory, y: Any, tol: float) -> None:
        super().__init__(rule, affine, memory)
        self.y, self.tol = y, tol
        self.unit = limits_unit(rule, affine, np.zeros(affine.unknowns))
        self.stated: list[Any] = []
        self.sides: list[tuple[int, Array]] = []

    def constraints(self, give: Any = 0.0) -> list[Any]:
        self.stated, self.sides = [], []
        flat = self.values.reshape(-1, self.values.shape[-1]) / self.unit
        for sign, bound in () if self.rule.steady else ((-1, self.rule.lower), (1, self.rule.upper)):
            if is_expression(bound):
                rows = np.arange(len(flat))
                bound = bound[rows // self.values[0, ..., 0].size] if bound.shape else bound
            else:
                rows = np.flatnonzero(np.isfinite(bound))
                bound = bound.ravel()[rows]
            if len(rows):
                self.stated.append(expression(sign * flat[rows], self.y) <= sign * bound / self.unit + give)
                self.sides.append((sign, rows))
        return self.stated

    def broken(self, y: Array, give: float = 0.0) -> bool:
        if self.tighten(y, (give + UNSEEN_IN_TIME * self.tol) * self.unit):
            return True
        values, rule = evaluated(self.values, y), self.rule.frozen()
        return not self.stated and not rule.steady and bool(((values < rule.lower) | (values > rule.upper)).any())

    def equations(self) -> Array:
        return steady_rows(self.rule, self.values) / self.unit

    def dual(self) -> Array:
        """The multiplier of each number of the probe: positive at an upper bound, negative at a lower one."""
        multipliers = np.zeros(self.values[..., 0].size)
        for (sign, rows), constraint in zip(self.sides, self.stated, strict=True):
            multipliers[rows] += sign * constraint.dual_value / self.unit
        return multipliers.reshape(self.values.shape[:-1])


class Modeler:
    """Makes the parts of a model on one set of unknowns."""

    def __init__(self, affine: Affine, tol: float, memory: Memory, directed: bool = False) -> None:
        self.affine, self.tol, self.memory, self.directed = affine, tol, memory, directed
        self.y = cp.Variable(affine.unknowns, name="coefficients")

    def _term(self, term: Term) -> TermModel:
        if term.norm == "hinf":
            return Peak(term, self.affine, self.y, self.memory.cuts.setdefault(term, []), self.directed)
        return Energy(term, self.affine, self.y) if term.norm == "h2" else Swing(term, self.affine, self.y, self.tol)

    def objective(self, terms: Sequence[Term]) -> Sum:
        return covered(Sum([self._term(term) for term in terms], self.tol))

    def constraint(self, rule: Cap | Limits) -> Sum | Envelope:
        if isinstance(rule, Cap):
            return Sum([self._term(term) for term in rule.terms], self.tol, rule)
        return Envelope(rule, self.affine, self.memory, self.y, self.tol)


def peaks(groups: Sequence[Sum | Envelope]) -> list[Peak]:
    return [part for group in groups if isinstance(group, Sum) for part in group.parts if isinstance(part, Peak)]


def covered(group: Any) -> Any:
    """The group, with each H-infinity norm in it bounded on its whole grid, and a held limit on its whole scan."""
    if isinstance(group, Envelope) and group.rule.held:
        group.take(np.append(group.rule.probe.points, group.times))
    for part in peaks([group]):
        part.cover()
    return group


def dictated(groups: Sequence[Sum | Envelope], label: str, general: bool) -> Equations:
    return joint_equations([(group.rule, group.equations()) for group in groups], label, general)


def stated(equations: Equations, y: Any) -> list[Any]:
    return [equations.padded(y.size) @ y == equations.values] if len(equations.rows) else []
