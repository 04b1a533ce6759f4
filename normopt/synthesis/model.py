"""One plant's parametrization, and what the searches over it have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.basis.functions import Expansion, cascade, realized
from normopt.basis.poles import cover
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.lti.riccati import optimal_gain, with_feedback
from normopt.lti.system import System
from normopt.solvers.generic import Equations
from normopt.solvers.samples import Samples
from normopt.sparsity.stations import Layout
from normopt.youla.affine import AffineLoop, ObserverLoop
from normopt.youla.factors import Factors
from normopt.youla.filters import Filter, station_filter, whole_filter
from normopt.youla.gains import quadratic_gains

# An automatic basis grows by half in each round, up to this many poles.
LARGEST_BASIS = 160
# A search ends at this share of the tolerance, and leaves the rest for shortening the controller.
CLOSING_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Options:
    """How to solve. `poles` fixes the basis, and `solver` names a cvxpy solver."""

    tol: float
    budget: Budget
    poles: Array | None = None
    solver: str | None = None


@dataclass(frozen=True, eq=False)
class Space:
    """Where Q is sought: the loop it enters, the entries it may use, and any equations it must meet."""

    loop: AffineLoop
    mask: Array
    constant: Array | None  # Q(inf), where a finite H2 norm dictates it
    regular: bool  # whether T2 and T3 keep full rank on the whole boundary
    equations: Equations | None = None  # on the coefficients of the one basis that they were made for

    @cached_property
    def poles(self) -> Array:
        """Poles for a grid that represents T1, and T2 times T3."""
        return np.concatenate([cover(system) for system in self.loop.carriers()])

    def sampled(self, frequencies: Array, weights: Array | None, budget: Budget) -> Samples:
        (nz, nw), (p, m) = self.loop.T1.shape, self.mask.shape
        budget.tick()
        budget.reserve(64.0 * len(frequencies) * (nz + m) * (nw + p), "Sampling the closed loop")
        return Samples(*self.loop.responses(frequencies), np.ones(len(frequencies)) if weights is None else weights)


@dataclass(frozen=True, eq=False)
class Model:
    """A balanced plant with a factorization that has the pattern, so that the constraint reads: Q is in the mask."""

    loop: ObserverLoop
    layout: Layout
    space: Space
    lqg: tuple[System, System] | None  # T2 and T3 under the gains that are optimal with no pattern, if regular

    @staticmethod
    def of(plant: Plant, layout: Layout, constant: Array | None, regular: bool) -> Model:
        if not regular:
            loop, lqg = ObserverLoop.of(plant, *quadratic_gains(plant, layout)), None
        else:
            F, L = optimal_gain(plant.P12), -optimal_gain(plant.P21.T).T
            if layout.pattern.all():
                loop = ObserverLoop.of(plant, F, L)
                lqg = loop.T2, loop.T3
            else:
                loop = ObserverLoop.of(plant, *quadratic_gains(plant, layout))
                lqg = with_feedback(plant.P12, F), with_feedback(plant.P21.T, -L.T).T
        return Model(loop, layout, Space(loop, layout.pattern, constant, regular), lqg)

    @property
    def plant(self) -> Plant:
        return self.loop.plant

    @property
    def centralized(self) -> bool:
        return bool(self.layout.pattern.all())

    @cached_property
    def factors(self) -> Factors:
        return Factors.from_gains(self.plant.G, self.loop.F, self.loop.L)

    @cached_property
    def zeros(self) -> Array:
        """Poles for a grid that represents the inverses of ``T2* T2`` and ``T3 T3*``."""
        if self.lqg is None or self.centralized:  # under the LQG gains those products are constant
            return np.zeros(0, complex)
        return np.concatenate([cover(system) for system in self.lqg])

    @cached_property
    def natural_poles(self) -> Array:
        """Where the optimal Q tends to have its poles: at the closed-loop poles of the LQG design."""
        poles = np.concatenate([system.poles for system in self.lqg or self.loop.carriers()])
        return poles if len(poles) else np.array([0.0 if self.plant.discrete else -1.0], dtype=complex)

    def local_poles(self, budget: Budget, most: int = 12) -> Array:
        """The closed-loop poles when only those controls act that share a measurement, and likewise for filters.

        Under a nested pattern, the H2-optimal controller is made of these partial designs.
        """
        found, mask = [self.space.poles], self.layout.pattern
        for system, subsets in ((self.loop.T2, mask.T), (self.loop.T3.T, mask)):
            distinct = np.unique(subsets, axis=0)
            for subset in distinct[:: -(-len(distinct) // most)] if self.lqg else ():
                budget.tick()
                try:
                    found.append(with_feedback(system[:, subset], optimal_gain(system[:, subset])).poles)
                except np.linalg.LinAlgError:
                    continue  # these are only suggestions for the basis
        return np.concatenate(found)


@dataclass(frozen=True, eq=False)
class Candidate:
    """An unchecked design: Q in the model's factorization, and the norm that the model predicts for it."""

    model: Model
    Q: Expansion | System
    value: float
    K: System | None = None  # the controller itself, where a formula gave it in fewer states
    solved: Expansion | None = None  # the Q of a user's factorization, if that is what was solved for
    exact: bool = False  # whether this is the LQG controller, which users want as it is

    def filters(self) -> Iterator[Filter]:
        """One by one: before they are shortened, the filters of a large network do not fit in memory together."""
        groups, Q = self.model.layout.groups, self.Q
        if self.K is not None:
            yield whole_filter(groups[0], self.K)
            return
        assert isinstance(Q, Expansion)
        A, b = cascade(Q.poles, Q.discrete)
        for group in groups:
            block = Q.coefficients[:, group.controls][:, :, group.reads]
            yield station_filter(group, self.model.factors, realized(A, b, block, Q.discrete))


@dataclass(frozen=True, eq=False)
class Round:
    """One solve: its candidate, and the lower bounds that it proved for its own model."""

    candidate: Candidate
    bounds: tuple[float, ...]
    trend: float = 0.0  # the bound that grows with the basis: it shows progress even while another one is higher
    simpler: Callable[[float], Candidate | None] | None = None  # an earlier solution, with at most so many poles


def basis_sizes(first: int) -> Iterator[int]:
    size = min(first, LARGEST_BASIS)
    while size < LARGEST_BASIS:
        yield size
        size += max(size // 2, 4)
    yield LARGEST_BASIS
