"""Solving a specification in one basis through cvxpy: solve, state what the solution broke, and solve again."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from normopt.bounds.multipliers import Duals, EnvelopeDual
from normopt.errors import SolverError
from normopt.lti.arrays import Array
from normopt.solvers import generic
from normopt.specs.specification import Specification
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.constraints import Envelope, Modeler, Sum, dictated, peaks, stated
from normopt.synthesis.conic.rules import GIVE, MOST_EXCHANGES, TETHER, Conflict, Memory, unsettled

# After this many rounds, cuts in single directions give way to matrix inequalities.
_DIRECTED_EXCHANGES = 25
# Idle cuts are dropped only in the first rounds; later on they tend to be needed again.
_PRUNED_EXCHANGES = 5


class Exchange:
    def __init__(self, spec: Specification, affine: Affine, memory: Memory, solver: str) -> None:
        modeler = Modeler(affine, spec.tol, memory, directed=all(term.norm == "h2" for term in spec.objective))
        self.affine, self.memory, self.solver, self.tol, self.y = affine, memory, solver, spec.tol, modeler.y
        self.objective = modeler.objective(spec.objective)
        self.rules = {rule: modeler.constraint(rule) for rule in spec.constraints}
        self.equations = dictated([self.objective, *self.rules.values()], spec.label, affine.general)

    @property
    def active(self) -> list[Sum | Envelope]:
        return [group for rule, group in self.rules.items() if rule in self.memory.active]

    def solve(self) -> Array | Conflict:
        """The optimal unknowns, or why there are none."""
        give = 0.0
        for count in range(MOST_EXCHANGES):
            try:
                self._minimize(self.objective.total / self.objective.unit, self.objective.constraints(), give)
            except SolverError:
                conflict = self._least_violation()
                if conflict.violation > 0.9 * GIVE * self.tol:
                    return conflict
                if give:
                    raise
                give = GIVE * self.tol
                continue
            y = self.equations.enforced(self.y.value)
            for part in peaks(self.active):
                part.directed &= count < _DIRECTED_EXCHANGES
                if part.directed and count < _PRUNED_EXCHANGES:
                    part.prune()
            broken = {rule for rule, group in self.rules.items() if group.broken(y, give)}
            self.memory.active |= broken
            if not self.objective.broken(y) and not broken:
                return y
        raise unsettled()

    def value(self, y: Array) -> float:
        return self.objective.value(y)

    def duals(self, y: Array) -> Duals:
        """The multipliers of the last solution."""
        caps = [
            (group.rule.level, [part.dual() for part in group.parts])
            for group in self.active
            if isinstance(group, Sum) and group.rule
        ]
        envelopes = [
            EnvelopeDual(group.rule, group.dual(), evaluated(group.values, y))
            for group in self.active
            if isinstance(group, Envelope) and not group.rule.steady
        ]
        return Duals([part.dual() for part in self.objective.parts], self.objective.unit, caps, envelopes)

    def _minimize(self, cost: Any, own: list[Any], give: Any) -> None:
        constraints = own + [constraint for group in self.active for constraint in group.constraints(give)]
        objective = cp.Minimize(cost + TETHER * self.tol * cp.norm(self.y))
        generic.run(
            cp.Problem(objective, constraints + stated(self.equations, self.y)), self.solver, self.affine.budget
        )

    def _least_violation(self) -> Conflict:
        """A solver's word on infeasibility is not enough, so loosen all constraints until they can be met."""
        give = cp.Variable(nonneg=True)
        self._minimize(give, [], give)
        prices = {
            rule: sum(float(np.sum(constraint.dual_value)) for constraint in group.stated)
            for rule, group in self.rules.items()
        }
        pulling = [rule for rule, group in self.rules.items() if group.equations().any()]
        return Conflict.of(prices, pulling, float(give.value))
