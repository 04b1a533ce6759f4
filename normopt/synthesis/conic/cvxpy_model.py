"""A specification in one basis, solved through cvxpy."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from normopt.bounds.duals import Duals, EnvelopeDual, NormBoundDual
from normopt.lti.arrays import Array
from normopt.solvers import generic
from normopt.specs.specification import Specification
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.constraints import Envelope, Modeler, Sum, dictated, peaks, stated
from normopt.synthesis.conic.exchange import Conflict, Model
from normopt.synthesis.conic.rules import REGULARIZATION, Memory

# After this many exchanges, cuts in single directions give way to matrix inequalities.
_DIRECTED_EXCHANGES = 25
# Idle cuts are dropped only in the first exchanges; later on they tend to be needed again.
_PRUNED_EXCHANGES = 5


class CvxpyModel(Model):
    """The objective and each constraint are a *group* of cvxpy constraints: a `Sum` or an `Envelope`."""

    def __init__(self, spec: Specification, affine: Affine, memory: Memory, solver: str) -> None:
        super().__init__(affine, memory, spec.tol)
        self.solver = solver
        modeler = Modeler(affine, spec.tol, memory, directed=all(term.norm == "h2" for term in spec.objective))
        self.y = modeler.y
        self.objective = modeler.objective(spec.objective)
        self.groups = {rule: modeler.constraint(rule) for rule in spec.convex_constraints}
        self.equations = dictated([self.objective, *self.groups.values()], spec.label, affine)

    @property
    def _active(self) -> list[Sum | Envelope]:
        return [group for rule, group in self.groups.items() if rule in self.memory.active]

    def minimize(self, loosening: float) -> Array:
        self._run(self.objective.total / self.objective.unit, self.objective.constraints(), loosening)
        return self.equations.enforced(self.y.value)

    def least_violation(self) -> Conflict:
        loosening = cp.Variable(nonneg=True)
        self._run(loosening, [], loosening)
        prices = {
            rule: sum(float(np.sum(constraint.dual_value)) for constraint in group.stated)
            for rule, group in self.groups.items()
        }
        with_equations = [rule for rule, group in self.groups.items() if group.equations().any()]
        return Conflict.of(prices, with_equations, float(loosening.value))

    def tighten(self, y: Array, loosening: float, exchange: int) -> bool:
        for peak in peaks(self._active):
            if exchange >= _DIRECTED_EXCHANGES:
                peak.directed = False
            if peak.directed and exchange < _PRUNED_EXCHANGES:
                peak.prune()
        broken = {rule for rule, group in self.groups.items() if group.broken(y, loosening)}
        self.memory.active |= broken
        return self.objective.broken(y) or bool(broken)

    def value(self, y: Array) -> float:
        return self.objective.value(y)

    def duals(self, y: Array) -> Duals:
        norm_bounds = []
        envelopes = []
        for group in self._active:
            if isinstance(group, Sum) and group.rule is not None:
                norm_bounds.append(NormBoundDual(group.rule.level, group.duals()))
            elif isinstance(group, Envelope) and not group.rule.steady:
                envelopes.append(EnvelopeDual(group.rule, group.dual(), evaluated(group.values, y)))
        return Duals(self.objective.duals(), self.objective.unit, norm_bounds, envelopes)

    def _run(self, cost: Any, cost_constraints: list[Any], loosening: Any) -> None:
        """Minimize a cost under the constraints that define it, the active ones, and the equations."""
        constraints = list(cost_constraints)
        for group in self._active:
            constraints += group.constraints(loosening)
        constraints += stated(self.equations, self.y)
        objective = cp.Minimize(cost + REGULARIZATION * self.tol * cp.norm(self.y))
        generic.run(cp.Problem(objective, constraints), self.solver, self.affine.budget)
