"""Solving a specification in one basis: solve, state what the solution broke, and solve again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from normopt.bounds.multipliers import Duals
from normopt.errors import SolverError
from normopt.lti.arrays import Array
from normopt.solvers import generic
from normopt.specs.specification import Specification
from normopt.synthesis.conic.affine import Affine
from normopt.synthesis.conic.constraints import Envelope, Memory, Modeler, Sum, joint_equations, peaks, stated

_MOST_EXCHANGES = 40
# After this many rounds, cuts in single directions give way to matrix inequalities.
_DIRECTED_EXCHANGES = 25
# Idle cuts are dropped only in the first rounds; later on they tend to be needed again.
_PRUNED_EXCHANGES = 5
# Shares of the tolerance: the price of moving the rest of the loop, which no specification may be holding...
_TETHER = 1e-3
# ...and how far constraints that can only just be met are loosened.
_GIVE = 0.6


@dataclass(frozen=True)
class Conflict:
    """Every Q in the basis breaks one of the named constraints by at least the share `violation`."""

    names: list[str]
    violation: float


class Exchange:
    def __init__(self, spec: Specification, affine: Affine, memory: Memory, solver: str) -> None:
        modeler = Modeler(affine, spec.tol, memory, directed=all(term.norm == "h2" for term in spec.objective))
        self.affine, self.memory, self.solver, self.tol, self.y = affine, memory, solver, spec.tol, modeler.y
        self.objective = modeler.objective(spec.objective)
        self.rules = {rule: modeler.constraint(rule) for rule in spec.constraints}
        self.equations = joint_equations([self.objective, *self.rules.values()], spec.label, affine.general)

    @property
    def active(self) -> list[Sum | Envelope]:
        return [group for rule, group in self.rules.items() if rule in self.memory.active]

    def solve(self) -> Array | Conflict:
        """The optimal unknowns, or why there are none."""
        give = 0.0
        for count in range(_MOST_EXCHANGES):
            try:
                self._minimize(self.objective.total / self.objective.unit, self.objective.constraints(), give)
            except SolverError:
                conflict = self._least_violation()
                if conflict.violation > 0.9 * _GIVE * self.tol:
                    return conflict
                if give:
                    raise
                give = _GIVE * self.tol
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
        raise SolverError(
            f"The peaks between grid points did not settle in {_MOST_EXCHANGES} solves. Try a larger tol."
        )

    def duals(self) -> Duals:
        """The multipliers of the last solution."""
        caps = [
            (group.rule.level, [part.dual() for part in group.parts])
            for group in self.active
            if isinstance(group, Sum) and group.rule
        ]
        envelopes = [(group.rule, group.dual()) for group in self.active if isinstance(group, Envelope)]
        return Duals([part.dual() for part in self.objective.parts], self.objective.unit, caps, envelopes)

    def _minimize(self, cost: Any, own: list[Any], give: Any) -> None:
        constraints = own + [constraint for group in self.active for constraint in group.constraints(give)]
        objective = cp.Minimize(cost + _TETHER * self.tol * cp.norm(self.y))
        generic.run(
            cp.Problem(objective, constraints + stated(self.equations, self.y)), self.solver, self.affine.budget
        )

    def _least_violation(self) -> Conflict:
        """A solver's word on infeasibility is not enough, so loosen all constraints until they can be met."""
        give = cp.Variable(nonneg=True)
        self._minimize(give, [], give)
        prices = {
            rule.name: sum(float(np.sum(constraint.dual_value)) for constraint in group.stated)
            for rule, group in self.rules.items()
        }
        names = [name for name, price in prices.items() if price > 1e-4]
        pulls = [np.linalg.norm(group.equations()) for group in self.rules.values()]
        names += [rule.name for rule, pull in zip(self.rules, pulls, strict=True) if pull and rule.name not in names]
        return Conflict(names, float(give.value))
