"""The model-matching problem on sparse stacks, and the choice between the two kinds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.forest import Factor, Layout
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples
from normopt.solvers.sparse.inverses import Inverses
from normopt.solvers.sparse.squares import SparseSquares
from normopt.solvers.sparse.stacks import FIXED_COST, Shapes, SparseSamples
from normopt.youla.affine import AffineLoop
from normopt.youla.gains import POWER_STEPS

# No pattern with more than this share of links is cheaper on sparse stacks.
_DENSEST = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseMatching(ModelMatching):
    """Its mask and its coefficients have one axis of entries."""

    dense: ModelMatching  # the same problem
    shapes: Shapes
    is_transposed: bool
    inverses: Inverses | None = None  # without them, the bound needs the zeros of T2 and T3

    @staticmethod
    def of(matching: ModelMatching) -> SparseMatching:
        """The problem or its transpose, whichever has the shorter paths."""
        loop = matching.loop
        T1, T2, T3 = (system.wiring() for system in (loop.T1, loop.T2, loop.T3))
        # If a control reads more measurements than any measurement has readers, the network converges on its roots.
        is_transposed = bool(matching.mask.sum(axis=1).max() > matching.mask.sum(axis=0).max())
        shapes = Shapes(T1.T, T3.T, T2.T, matching.mask.T) if is_transposed else Shapes(T1, T2, T3, matching.mask)
        links = _links(shapes, is_transposed)
        constant = None if matching.constant is None else matching.constant[links]
        return SparseMatching(
            loop, matching.mask[links], constant, True, dense=matching, shapes=shapes, is_transposed=is_transposed
        )

    @cached_property
    def rough_covers(self) -> list[Array]:
        return self.dense.rough_covers

    def packed(self, X: Array) -> Array:
        return X[:, *_links(self.shapes, self.is_transposed)]

    def unpacked(self, X: Array) -> Array:
        matrices = self.shapes.Q.dense(X)
        return matrices.swapaxes(1, 2) if self.is_transposed else matrices

    def squares(self, samples: Samples, functions: Array, budget: Budget, regular: bool = True) -> LeastSquares:
        assert isinstance(samples, SparseSamples)
        budget.reserve(24.0 * functions.shape[1] * np.prod(self.shapes.Q.shape), "The coefficients of Q")
        return SparseSquares(samples, functions, self.mask, budget, self.inverses)

    def with_inverses(self, budget: Budget) -> SparseMatching | None:
        """None if they cannot be found. The loop must be an `ObserverLoop`."""
        loop = self._oriented
        first, second = self.rough_covers[::-1] if self.is_transposed else self.rough_covers
        inverses = Inverses.of(self.shapes, loop.T2, loop.T3, (first, second), budget)
        return None if inverses is None else replace(self, inverses=inverses)

    def condition(self, frequencies: Array, budget: Budget) -> float:
        """Estimate how far T2 and T3 are, at these frequencies, from a multiple of what they are at infinity."""
        samples = self.sampled(np.append(frequencies, np.inf), None, budget)
        assert isinstance(samples, SparseSamples)
        try:
            A, L = samples.factors
        except np.linalg.LinAlgError:
            return np.inf
        return max(_condition(A, self.shapes.left), _condition(Factor(L.inverses, L.matrices), self.shapes.right))

    @cached_property
    def _oriented(self) -> AffineLoop:
        return AffineLoop(self.loop.T1.T, self.loop.T3.T, self.loop.T2.T) if self.is_transposed else self.loop

    def sampled(self, frequencies: Array, weights: Array | None, budget: Budget) -> Samples:
        loop, shapes = self._oriented, self.shapes
        budget.tick()
        budget.reserve(200.0 * len(frequencies) * shapes.T1.size + 100.0 * loop.T1.order**2, "Sampling the closed loop")
        return SparseSamples(
            shapes.T1.response(loop.T1, frequencies),
            shapes.T2.response(loop.T2, frequencies),
            shapes.T3.response(loop.T3, frequencies),
            np.ones(len(frequencies)) if weights is None else weights,
            shapes,
            frequencies,
        )


def _condition(factor: Factor, layout: Layout) -> float:
    """The largest condition number of a matrix of the stack times the inverse of the last, by the power method."""
    count = len(factor.matrices)
    gains = np.ones(count)
    for left, right in (
        (factor.matrices, factor.inverses[[-1] * count]),
        (factor.matrices[[-1] * count], factor.inverses),
    ):
        matrix = layout.block_diagonal(left) @ layout.block_diagonal(right)
        transposed = matrix.conj().T
        vectors = np.random.default_rng(0).standard_normal((count, layout.shape[1]))
        for _ in range(POWER_STEPS):
            vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
            vectors = (transposed @ (matrix @ vectors.ravel())).reshape(count, -1)
        gains *= np.sqrt(np.linalg.norm(vectors, axis=1))
    return float(gains.max())


def _links(shapes: Shapes, is_transposed: bool) -> tuple[Array, Array]:
    """The rows and the columns of Q's entries, before any transposing."""
    return (shapes.Q.columns, shapes.Q.rows) if is_transposed else (shapes.Q.rows, shapes.Q.columns)


def may_be_sparse(mask: Array) -> bool:
    """Whether this pattern is large and sparse enough for `sparse_matching` to be worth asking."""
    return _dense_cost(mask) > FIXED_COST and bool(mask.mean() <= _DENSEST)


def sparse_matching(matching: ModelMatching) -> SparseMatching | None:
    """The problem on sparse stacks, if they can hold it and cost less."""
    if not matching.regular or matching.equations or not may_be_sparse(matching.mask):
        return None
    sparse = SparseMatching.of(matching)
    return sparse if sparse.shapes.cost < _dense_cost(matching.mask) else None


def _dense_cost(mask: Array) -> int:
    p, m = mask.shape
    return int(p * m * (p + m))
