"""A factorization that has the pattern, and the closed loop as ``T1 + T2 Q T3``."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.basis.poles import COVERED, ROUGHLY, cover
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.optimal.riccati import optimal_gain, with_feedback
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.solvers.equations import Equations
from normopt.solvers.matching import ModelMatching
from normopt.solvers.sparse.matching import SparseMatching, may_be_sparse, sparse_matching
from normopt.sparsity.stations import StationGraph
from normopt.synthesis.balanced import BalancedProblem
from normopt.youla.affine import ObserverLoop
from normopt.youla.equation import tap_equation
from normopt.youla.gains import WELL_CONDITIONED, condition_frequencies, coordinated, quadratic_gains


@dataclass(frozen=True, eq=False)
class Parametrization:
    """A balanced plant with a factorization that has the pattern, so that the constraint reads: Q is in the mask.

    Delays add equations on its first taps.
    """

    loop: ObserverLoop
    graph: StationGraph
    matching: ModelMatching
    lqg: tuple[System, System] | None  # T2 and T3 under the gains that are optimal with no pattern, if regular
    sparse: SparseMatching | None = None  # the same problem for the H2 norm, if its bound needs no `lqg`

    @staticmethod
    def local(plant: Plant, graph: StationGraph, constant: Array | None, budget: Budget) -> Parametrization | None:
        """For the H2 norm of a sparse regular network: the stations' own gains, if they are well conditioned.

        That spares the Riccati equations of the whole plant.
        """
        if graph.lags is not None or not may_be_sparse(graph.pattern):
            return None
        loop = ObserverLoop.of(plant, *quadratic_gains(plant, graph))
        matching = ModelMatching(loop, graph.pattern, constant, regular=True)
        sparse = sparse_matching(matching)
        if sparse is None or sparse.condition(condition_frequencies(plant.system), budget) > WELL_CONDITIONED:
            return None
        sparse = sparse.with_inverses(budget)
        return None if sparse is None else Parametrization(loop, graph, matching, None, sparse)

    @staticmethod
    def of(plant: Plant, graph: StationGraph, constant: Array | None, regular: bool) -> Parametrization:
        if not regular:
            loop = ObserverLoop.of(plant, *quadratic_gains(plant, graph))
            lqg = None
        else:
            F = optimal_gain(plant.P12)
            L = -optimal_gain(plant.P21.T).T
            if graph.pattern.all():
                loop = ObserverLoop.of(plant, F, L)
                lqg = loop.T2, loop.T3
            else:
                loop = ObserverLoop.of(plant, *coordinated(plant, graph, quadratic_gains(plant, graph), (F, L)))
                lqg = with_feedback(plant.P12, F), with_feedback(plant.P21.T, -L.T).T
        taps = None if graph.lags is None else Equations.of(*tap_equation(loop.factors, graph.pattern, graph.lags))
        return Parametrization(loop, graph, ModelMatching(loop, graph.pattern, constant, regular, taps), lqg)

    @property
    def plant(self) -> Plant:
        return self.loop.plant

    @property
    def centralized(self) -> bool:
        return bool(self.graph.pattern.all()) and self.graph.lags is None

    @property
    def leading(self) -> Array:
        """The poles with which every basis begins, so that its first functions are the taps that the delays bind."""
        return np.zeros(0 if self.graph.lags is None else self.graph.lags.max() - 1, complex)

    def zeros(self, error: float = COVERED) -> Array:
        """Poles for a grid that represents the inverses of ``T2* T2`` and ``T3 T3*``."""
        if self.lqg is None or self.graph.pattern.all():  # under the LQG gains those products are constant
            return np.zeros(0, complex)
        return np.concatenate([cover(system, error) for system in self.lqg])

    def for_h2(self, budget: Budget) -> tuple[ModelMatching, Array]:
        """The problem on the cheaper kind of stack, and the poles that its bound adds to the grid."""
        sparse = self.sparse
        if sparse is None and (sparse := sparse_matching(self.matching)) is not None:
            sparse = sparse.with_inverses(budget) or sparse
        if sparse is not None and sparse.inverses is not None:
            return sparse, sparse.inverses.poles
        return sparse or self.matching, self.zeros(ROUGHLY)

    @cached_property
    def natural_poles(self) -> Array:
        """Where the optimal Q tends to have its poles: at the closed-loop poles of the LQG design."""
        poles = np.concatenate([system.poles for system in self.lqg or self.loop.carriers()])
        return poles if len(poles) else np.array([0.0 if self.plant.discrete else -1.0], dtype=complex)

    def local_poles(self, budget: Budget, most: int = 12) -> Array:
        """The closed-loop poles when only those controls act that share a measurement, and likewise for filters.

        Under a nested pattern, the H2-optimal controller is made of these partial designs.
        """
        if self.lqg is None:
            return self.matching.poles
        pole_lists = [self.matching.poles]
        mask = self.graph.pattern
        for system, subsets in ((self.loop.T2, mask.T), (self.loop.T3.T, mask)):
            distinct = np.unique(subsets, axis=0)
            stride = math.ceil(len(distinct) / most)
            for subset in distinct[::stride]:
                budget.tick()
                try:
                    pole_lists.append(with_feedback(system[:, subset], optimal_gain(system[:, subset])).poles)
                except np.linalg.LinAlgError:
                    continue  # these are only suggestions for the basis
        return np.concatenate(pole_lists)


def parametrized(
    balanced: BalancedProblem, constant: Array | None, regular: bool, h2_budget: Budget | None = None
) -> Parametrization:
    """Parametrize the problem. If its Riccati equations are too ill-conditioned to solve, it counts as singular.

    With `h2_budget`, the result need only serve the built-in H2 solver.
    """
    if regular and balanced.mask.size:
        try:
            if h2_budget and (local := Parametrization.local(balanced.plant, balanced.graph, constant, h2_budget)):
                return local
            return Parametrization.of(balanced.plant, balanced.graph, constant, regular=True)
        except np.linalg.LinAlgError:
            pass  # the design's message reports it
    return Parametrization.of(balanced.plant, balanced.graph, constant, regular=False)
