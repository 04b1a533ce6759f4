"""The objective and the constraints of a specification as groups of cvxpy constraints, for one basis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from normopt.bounds.duals import NormDual
from normopt.lti.arrays import Array
from normopt.solvers.equations import Equations
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.constraints.rule import Rule, current, is_expression
from normopt.specs.terms.term import Term
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.ends import Dictated, joint_equations
from normopt.synthesis.conic.rules import BACK_OFF, PEAK_EXCESS, TIME_EXCESS, Memory, SampledResponse, limits_unit
from normopt.synthesis.conic.terms import H2Model, HinfModel, L1Model, TermModel, expression


class Sum:
    """A sum of norms, to be minimized or, with a `rule`, to be bounded."""

    def __init__(self, parts: list[TermModel], tol: float, rule: NormBound | None = None) -> None:
        self.parts = parts
        self.tol = tol
        self.rule = rule
        self.unit = sum(norm.term.factor * norm.unit for norm in parts)
        self.stated: list[Any] = []

    @property
    def total(self) -> Any:
        return sum(norm.term.factor * norm.unit * norm.height for norm in self.parts)

    def value(self, y: Array) -> float:
        return sum(norm.term.factor * norm.value(y) for norm in self.parts)

    def constraints(self, loosening: Any = 0.0) -> list[Any]:
        """Return the cvxpy constraints, with the bound relaxed by the share `loosening`."""
        if self.rule is not None:
            level = self.rule.level
            size = self.unit if is_expression(level) else level
            self.stated = [self.total / size <= level / size * (1 - BACK_OFF * self.tol) + loosening]
        return self.stated + [constraint for norm in self.parts for constraint in norm.constraints()]

    def broken(self, y: Array, loosening: float = 0.0) -> bool:
        """Say whether the sum at y exceeds what the model allowed. If so, tighten the model there."""
        values = [norm.value(y) for norm in self.parts]
        total = sum(norm.term.factor * value for norm, value in zip(self.parts, values, strict=True))
        modelled = self.total.value  # None while the constraint is not in the model
        if self.rule is None:
            allowed = modelled
            rounding = 1e-7 * self.unit
        else:
            allowed = float(current(self.rule.level)) * (1 - BACK_OFF * self.tol + loosening)
            rounding = 0.0
        if total <= allowed * (1 + PEAK_EXCESS * self.tol) + rounding:
            return False
        for norm, value in zip(self.parts, values, strict=True):
            floor = value * allowed / total if modelled is None or len(values) == 1 else norm.unit * norm.height.value
            norm.tighten(y, floor * (1 + PEAK_EXCESS * self.tol / 2))
        return True

    def duals(self) -> list[NormDual]:
        return [norm.dual() for norm in self.parts]

    def equations(self) -> Array:
        return np.vstack([norm.equations() for norm in self.parts])


class Envelope(SampledResponse):
    """A bound on a response: linear inequalities, or equations for a steady state."""

    def __init__(self, rule: ResponseBound, affine: Affine, memory: Memory, y: Any, tol: float) -> None:
        super().__init__(rule, affine, memory)
        self.y = y
        self.tol = tol
        self.unit = limits_unit(rule, affine, np.zeros(affine.unknowns))
        self.stated: list[Any] = []
        self.sides: list[tuple[int, Array]] = []

    def constraints(self, loosening: Any = 0.0) -> list[Any]:
        """Return the cvxpy inequalities, with the limits relaxed by the share `loosening`."""
        self.stated = []
        self.sides = []
        if self.rule.steady:
            return self.stated
        flat = self.values.reshape(-1, self.values.shape[-1]) / self.unit
        for sign, bound in ((-1, self.rule.lower), (1, self.rule.upper)):
            if is_expression(bound):
                rows = np.arange(len(flat))
                bound = bound[rows // self.values[0, ..., 0].size] if bound.shape else bound
            else:
                rows = np.flatnonzero(np.isfinite(bound))
                bound = bound.ravel()[rows]
            if len(rows):
                self.stated.append(expression(sign * flat[rows], self.y) <= sign * bound / self.unit + loosening)
                self.sides.append((sign, rows))
        return self.stated

    def broken(self, y: Array, loosening: float = 0.0) -> bool:
        """Say whether y breaks the bound at a point that the model does not state yet."""
        if self.tighten(y, (loosening + TIME_EXCESS * self.tol) * self.unit):
            return True
        if self.stated or self.rule.steady:
            return False
        values = evaluated(self.values, y)
        rule = self.rule.frozen()
        return bool(((values < rule.lower) | (values > rule.upper)).any())

    def dual(self) -> Array:
        """The multiplier of each number of the probe: positive at an upper bound, negative at a lower one."""
        multipliers = np.zeros(self.values[..., 0].size)
        for (sign, rows), constraint in zip(self.sides, self.stated, strict=True):
            multipliers[rows] += sign * constraint.dual_value / self.unit
        return multipliers.reshape(self.values.shape[:-1])


class Modeler:
    """Makes the groups of one model, which share the cvxpy variable `y`."""

    def __init__(self, affine: Affine, tol: float, memory: Memory, directed: bool = False) -> None:
        self.affine = affine
        self.tol = tol
        self.memory = memory
        self.directed = directed
        self.y = cp.Variable(affine.unknowns, name="coefficients")

    def _term(self, term: Term) -> TermModel:
        if term.norm == "hinf":
            return HinfModel(term, self.affine, self.y, self.memory.cuts.setdefault(term, []), self.directed)
        if term.norm == "h2":
            return H2Model(term, self.affine, self.y)
        return L1Model(term, self.affine, self.y, self.tol)

    def objective(self, terms: Sequence[Term]) -> Sum:
        return covered(Sum([self._term(term) for term in terms], self.tol))

    def constraint(self, rule: Rule) -> Sum | Envelope:
        if isinstance(rule, NormBound):
            return Sum([self._term(term) for term in rule.terms], self.tol, rule)
        assert isinstance(rule, ResponseBound)
        return Envelope(rule, self.affine, self.memory, self.y, self.tol)


def peaks(groups: Sequence[Sum | Envelope]) -> list[HinfModel]:
    """Return the H-infinity norms in these groups."""
    return [norm for group in groups if isinstance(group, Sum) for norm in group.parts if isinstance(norm, HinfModel)]


def covered(group: Any) -> Any:
    """State each H-infinity norm of the group on its whole grid, or a held response on its whole scan. Return it."""
    if isinstance(group, Envelope) and group.rule.held:
        group.state_at(np.append(group.rule.probe.points, group.scan))
    for norm in peaks([group]):
        norm.cover()
    return group


def dictated(groups: Sequence[Sum | Envelope], label: str, affine: Affine) -> Equations:
    """Join the equations of these groups. `label` names the objective."""
    demands = []
    for group in groups:
        terms = [norm.term for norm in group.parts] if isinstance(group, Sum) else []
        demands.append(Dictated(group.rule, terms, group.equations()))
    return joint_equations(demands, label, affine)


def stated(equations: Equations, y: Any) -> list[Any]:
    """Return the equations as cvxpy constraints on y."""
    return [equations.padded(y.size) @ y == equations.values] if len(equations.rows) else []
