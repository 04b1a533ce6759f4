"""The model-matching problem, before it is sampled."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.basis.poles import ROUGHLY, cover
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.solvers.equations import Equations, admissible
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.newton import DIRECT
from normopt.solvers.samples import Samples, combine
from normopt.youla.affine import AffineLoop


@dataclass(frozen=True, eq=False)
class ModelMatching:
    """Where Q is sought: the loop it enters, the entries it may use, and any equations it must meet."""

    loop: AffineLoop
    mask: Array
    constant: Array | None  # Q(inf), where a finite H2 norm dictates it
    regular: bool  # whether T2 and T3 keep full rank on the whole boundary
    equations: Equations | None = None  # on the first coefficients, of any basis that begins as they suppose

    @cached_property
    def poles(self) -> Array:
        """Poles for a grid that represents T1, and T2 times T3."""
        return np.concatenate([cover(system) for system in self.loop.carriers()])

    @cached_property
    def rough_covers(self) -> list[Array]:
        """The `rough_poles` of each of the loop's carriers."""
        return [cover(system, ROUGHLY) for system in self.loop.carriers()]

    @property
    def rough_poles(self) -> Array:
        """A shorter list than `poles`, for a grid that lists it twice and so squares its error."""
        return np.concatenate(self.rough_covers)

    def packed(self, X: Array) -> Array:
        """Coefficients with the axes (function, i, j), in the shape that the solvers take."""
        return X

    def unpacked(self, X: Array) -> Array:
        """The inverse of `packed`."""
        return X

    def start(self, functions: int) -> Array:
        """The least admissible coefficients."""
        return admissible(np.zeros((functions, *self.mask.shape)), self.mask, self.equations)

    def warm_start(self, samples: Samples, functions: Array, budget: Budget) -> Array:
        """Return coefficients to start an interior-point method from: the least-squares solution on these samples.

        A large problem gains less from that than it costs, and gets the least admissible coefficients.
        """
        X = self.start(functions.shape[1])
        if len(X) * self.mask.sum() <= DIRECT:
            E = samples.closed_loop(combine(functions, X))
            X += self.squares(samples, functions, budget, regular=False).solve(E, 0)
        return X

    def squares(self, samples: Samples, functions: Array, budget: Budget, regular: bool = True) -> LeastSquares:
        return LeastSquares(samples, functions, self.mask, budget, regular, self.equations)

    def sampled(self, frequencies: Array, weights: Array | None, budget: Budget) -> Samples:
        nz, nw = self.loop.T1.shape
        p, m = self.mask.shape
        budget.tick()
        budget.reserve(64.0 * len(frequencies) * (nz + m) * (nw + p), "Sampling the closed loop")
        return Samples(*self.loop.responses(frequencies), np.ones(len(frequencies)) if weights is None else weights)
