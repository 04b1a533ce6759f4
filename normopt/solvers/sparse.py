"""The H2 problem on sparse stacks, for a network whose signals flow along a forest.

T1, T2, T3 and Q are then matrices of `lti.forest`. So are the triangular factors of the weights, in
``|T2 Q T3| = |A Q L|``. A network that is no forest is embedded in one. One that converges on its roots is transposed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import block_array, csr_array

from normopt.budget import Budget
from normopt.lti.analysis.decisions import ROUNDING
from normopt.lti.arrays import Array, adjoint, compressed, sizes
from normopt.lti.forest import Factor, Layout, Product, Signals, Triangular, elimination_forest, term_count
from normopt.lti.graphs import product
from normopt.solvers.h2 import LeastSquares, Whitening, with_blur
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples, combine, gram, moments
from normopt.youla.affine import AffineLoop

# A term of a sparse product takes as long as this many of a dense one. Laying the stacks out adds the second number.
_TERM_COST = 20
_FIXED_COST = 15_000
# No pattern with more than this share of links is cheaper on sparse stacks.
_DENSEST = 0.25
# One pass over the frequencies may hold this many numbers in a dense stack.
_DENSE_CHUNK = 100_000


class Shapes:
    """The layouts of the loop's matrices, and their products. Q leads from the innovations r to the controls u."""

    def __init__(self, T1: Array, T2: Array, T3: Array, mask: Array) -> None:
        """Each argument marks which inputs of a system lead to which of its outputs."""
        from_r = product(T2, mask)
        reach = [np.ones(len(T1)), T2.sum(axis=0), from_r.sum(axis=0), (T1 | product(from_r, T3)).sum(axis=0)]
        # A signal that reaches few outputs lies near the leaves. Ties keep the order (z, u, r, w).
        order = np.argsort(np.concatenate([np.maximum(count, 1) for count in reach]), kind="stable")
        nothing = csr_array((len(T1), len(T1)), dtype=bool), csr_array((T1.shape[1], T1.shape[1]), dtype=bool)
        links = block_array(
            [
                [nothing[0], compressed(T2), None, compressed(T1)],
                [None, None, compressed(mask), None],
                [None, None, None, compressed(T3)],
                [None, None, None, nothing[1]],
            ]
        )
        parents = elimination_forest(csr_array(links.T)[order][:, order])
        nodes = np.split(np.argsort(order), np.cumsum([len(count) for count in reach])[:-1])
        z, u, r, w = (Signals(parents, group) for group in nodes)
        self.T1, self.T2, self.T3, self.Q = Layout(z, w), Layout(z, u), Layout(r, w), Layout(u, r)
        self.QT3, self.left, self.right = Layout(u, w), Layout(u, u), Layout(r, r)

    @cached_property
    def cost(self) -> int:
        """That of one product from each side of Q, in terms of a dense product."""
        return _FIXED_COST + _TERM_COST * (term_count(self.left, self.Q) + term_count(self.Q, self.right))

    @cached_property
    def Q_T3(self) -> Product:
        return Product(self.Q, self.T3, self.QT3)

    @cached_property
    def T2_QT3(self) -> Product:
        return Product(self.T2, self.QT3, self.T1)

    @cached_property
    def left_Q(self) -> Product:
        return Product(self.left, self.Q, self.Q)

    @cached_property
    def Q_right(self) -> Product:
        return Product(self.Q, self.right, self.Q)

    def between(self, left: Array, Q: Array, right: Array) -> Array:
        return self.left_Q.times(left, self.Q_right.times(Q, right))

    def between_adjoints(self, left: Array, Q: Array, right: Array) -> Array:
        """``left* Q right*``, in the layout of Q."""
        return self.Q_right.times_adjoint(self.left_Q.adjoint_times(left, Q), right)


@dataclass(frozen=True, eq=False)
class SparseSamples(Samples):
    shapes: Shapes

    def closed_loop(self, Q: Array) -> Array:
        return self.T1 + self.shapes.T2_QT3.times(self.T2, self.shapes.Q_T3.times(Q, self.T3))

    def pulled_back(self, E: Array) -> Array:
        return self.shapes.Q_T3.times_adjoint(self.shapes.T2_QT3.adjoint_times(self.T2, E), self.T3)

    @cached_property
    def left(self) -> Array:
        """``T2* T2``. It is zero between controls that share no path."""
        return Product(self.shapes.T2, self.shapes.left, self.shapes.T2).adjoint_times(self.T2, self.T2)

    @cached_property
    def right(self) -> Array:
        """``T3 T3*`` along the paths. Its other entries are not zero, but ``|Q T3|`` does not depend on them."""
        return Product(self.shapes.right, self.shapes.T3, self.shapes.T3).times_adjoint(self.T3, self.T3)

    @cached_property
    def factors(self) -> tuple[Factor, Factor]:
        """A and L, with ``|T2 Q T3| = |A Q L|``."""
        return Triangular(self.shapes.left).from_leaves(self.left), Triangular(self.shapes.right).from_roots(self.right)


@dataclass(frozen=True, eq=False)
class SparseWhitening(Whitening):
    samples: SparseSamples
    budget: Budget

    def forward(self, gradient: Array) -> Array:
        return self.samples.shapes.between_adjoints(self.a, gradient, self.b)

    def backward(self, whitened: Array) -> Array:
        return self.samples.shapes.between(self.a, whitened, self.b)

    def energies(self, gradient: Array) -> Array:
        """These take the whole of ``T3 T3*``, and nothing is cut to the layout, as on dense stacks.

        The sparse `forward` would give less, but a function with further poles, on which the grid is not exact.
        """
        count = len(gradient)
        passes = min(count, 1 + count * self.samples.shapes.T3.shape[0] ** 2 // _DENSE_CHUNK)
        chunks = np.array_split(np.arange(count), passes)
        return np.concatenate([self._energies(gradient, chunk) for chunk in chunks])

    def _energies(self, gradient: Array, chunk: Array) -> Array:
        self.budget.tick()
        shapes, count = self.samples.shapes, len(chunk)
        p, m = shapes.Q.shape
        T3 = shapes.T3.block_diagonal(self.samples.T3[chunk])
        right = (T3 @ _stacked(T3.conj().T, m)).toarray().reshape(count, m, m)
        b = np.array([lapack.ztrtri(factor, lower=1)[0] for factor in np.linalg.cholesky(right)])
        a = shapes.left.block_diagonal(self.a[chunk])
        whitened = a.conj().T @ (shapes.Q.block_diagonal(gradient[chunk]) @ adjoint(b).reshape(count * m, m))
        columns = np.sqrt(self.left[chunk][:, shapes.left.starts[1:] - 1].real)
        rows = np.sqrt(np.einsum("fii->fi", right).real)
        spread = ((columns.ravel() @ abs(a)).reshape(count, p) ** 2).sum(axis=1) + sizes(abs(b) @ rows[:, :, None]) ** 2
        flat = whitened.reshape(count, p * m)
        return with_blur(np.vecdot(flat, flat).real, ROUNDING * spread)


def _stacked(blocks: csr_array, width: int) -> csr_array:
    """The blocks of a block diagonal matrix, one above the other."""
    blocks = csr_array(blocks)
    return csr_array((blocks.data, blocks.indices % width, blocks.indptr), shape=(blocks.shape[0], width))


class SparseSquares(LeastSquares):
    samples: SparseSamples

    @cached_property
    def whitening(self) -> Whitening:
        A, L = self.samples.factors
        return SparseWhitening(A.inverses, L.inverses, self.samples.left, self.samples.right, self.samples, self.budget)

    def applied(self, X: Array) -> Array:
        A, L = (factor.matrices for factor in self.samples.factors)
        shapes = self.samples.shapes
        return moments(self.weighted, shapes.between_adjoints(A, shapes.between(A, combine(self.functions, X), L), L))

    def hessian(self) -> Array:
        self.budget.reserve(self.hessian_bytes, "The Hessian of the H2 problem")
        samples, shapes = self.samples, self.samples.shapes
        T2, T3 = shapes.T2.dense(samples.T2), shapes.T3.dense(samples.T3)
        links = shapes.Q.rows[self.mask], shapes.Q.columns[self.mask]
        return gram(self.functions, links, adjoint(T2) @ T2 * samples.weights[:, None, None], T3 @ adjoint(T3))


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseMatching(ModelMatching):
    """Its mask and its coefficients have one axis of entries."""

    shapes: Shapes
    is_transposed: bool

    @staticmethod
    def of(matching: ModelMatching) -> SparseMatching:
        """The problem or its transpose, whichever has the shorter paths."""
        loop = matching.loop
        T1, T2, T3 = (system.wiring() for system in (loop.T1, loop.T2, loop.T3))
        shapes, transposed = Shapes(T1, T2, T3, matching.mask), Shapes(T1.T, T3.T, T2.T, matching.mask.T)
        is_transposed = transposed.cost < shapes.cost
        shapes = transposed if is_transposed else shapes
        links = _links(shapes, is_transposed)
        constant = None if matching.constant is None else matching.constant[links]
        return SparseMatching(loop, matching.mask[links], constant, True, shapes=shapes, is_transposed=is_transposed)

    def packed(self, X: Array) -> Array:
        return X[:, *_links(self.shapes, self.is_transposed)]

    def unpacked(self, X: Array) -> Array:
        matrices = self.shapes.Q.dense(X)
        return matrices.swapaxes(1, 2) if self.is_transposed else matrices

    def squares(self, samples: Samples, functions: Array, budget: Budget, regular: bool = True) -> LeastSquares:
        return SparseSquares(samples, functions, self.mask, budget, regular)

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
        )


def _links(shapes: Shapes, is_transposed: bool) -> tuple[Array, Array]:
    """The rows and the columns of Q's entries, before any transposing."""
    return (shapes.Q.columns, shapes.Q.rows) if is_transposed else (shapes.Q.rows, shapes.Q.columns)


def cheapest(matching: ModelMatching) -> ModelMatching:
    """The problem on sparse stacks, if they can hold it and cost less. Otherwise the problem as it is."""
    p, m = matching.mask.shape
    dense_cost = p * m * (p + m)
    if not matching.regular or matching.equations or dense_cost <= _FIXED_COST or matching.mask.mean() > _DENSEST:
        return matching
    sparse = SparseMatching.of(matching)
    return sparse if sparse.shapes.cost < dense_cost else matching
