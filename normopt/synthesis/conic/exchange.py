"""The exchange method for a specification in one basis: solve, state what the solution broke, and solve again.

A constraint enters the model only once a solution breaks it, and so does a frequency or a time between those of a grid.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from normopt.bounds.duals import Duals
from normopt.errors import SolverError
from normopt.lti.arrays import Array
from normopt.synthesis.conic.affine import Affine
from normopt.synthesis.conic.rules import ConvexRule, Memory

_MOST_EXCHANGES = 40
# Constraints that can only just be met are loosened by this share of the tolerance.
_LOOSENING = 0.6
# A constraint takes part in a conflict if its multiplier is above this. The multipliers add up to about one.
_LEAST_PRICE = 1e-4


@dataclass(frozen=True)
class Conflict:
    """Every Q in the basis breaks one of the named constraints by at least the share `violation`."""

    names: list[str]
    violation: float

    @staticmethod
    def of(prices: Mapping[ConvexRule, float], with_equations: Iterable[ConvexRule], violation: float) -> Conflict:
        """Name the constraints that have a multiplier at the least violation, and those that bring equations."""
        names = [rule.name for rule, price in prices.items() if price > _LEAST_PRICE]
        names += [rule.name for rule in with_equations]
        return Conflict(list(dict.fromkeys(names)), violation)


class Model(ABC):
    """A specification as one solver sees it. A `loosening` is the share by which every constraint is relaxed."""

    def __init__(self, affine: Affine, memory: Memory, tol: float) -> None:
        self.affine = affine
        self.memory = memory
        self.tol = tol

    def solve(self) -> Array | Conflict:
        """Return the optimal unknowns, or the conflict that leaves none."""
        loosening = 0.0
        for exchange in range(_MOST_EXCHANGES):
            try:
                y = self.minimize(loosening)
            except SolverError:
                # A solver's word on infeasibility is not enough, so the violation is measured.
                conflict = self.least_violation()
                if conflict.violation > 0.9 * _LOOSENING * self.tol:
                    return conflict
                if loosening:
                    raise
                loosening = _LOOSENING * self.tol
                continue
            if not self.tighten(y, loosening, exchange):
                self.memory.Q = self.affine.Q(y)
                return y
        raise SolverError(
            f"The peaks between grid points did not settle in {_MOST_EXCHANGES} solves. Try a larger tol."
        )

    @abstractmethod
    def minimize(self, loosening: float) -> Array:
        """Minimize the objective under what is stated so far. Raise `SolverError` if that gives no solution."""

    @abstractmethod
    def least_violation(self) -> Conflict:
        """Loosen the stated constraints until they can be met."""

    @abstractmethod
    def tighten(self, y: Array, loosening: float, exchange: int) -> bool:
        """State whatever y breaks, and say whether it breaks anything. `exchange` counts the solves before this one."""

    @abstractmethod
    def value(self, y: Array) -> float:
        """Return the objective at y, in the user's units."""

    @abstractmethod
    def duals(self, y: Array) -> Duals:
        """Return the multipliers of the last solution, which is y."""
