"""The least-squares problem on sparse stacks."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from normopt.budget import Budget
from normopt.lti.analysis.decisions import ROUNDING
from normopt.lti.arrays import Array, adjoint, sizes
from normopt.solvers.h2 import LeastSquares, with_blur
from normopt.solvers.samples import combine, gram, moments
from normopt.solvers.sparse.inverses import Inverses
from normopt.solvers.sparse.stacks import SparseSamples

# One pass over the frequencies may hold this many numbers in a dense stack.
_DENSE_CHUNK = 100_000


class SparseSquares(LeastSquares):
    samples: SparseSamples

    def __init__(
        self, samples: SparseSamples, functions: Array, mask: Array, budget: Budget, inverses: Inverses | None
    ) -> None:
        """With `inverses`, the bound is sparse too."""
        super().__init__(samples, functions, mask, budget)
        self.inverses = inverses

    def whitened(self, gradient: Array) -> Array:
        A, L = self.samples.factors
        return self.samples.shapes.between_adjoints(A.inverses, gradient, L.inverses)

    def unwhitened(self, whitened: Array) -> Array:
        A, L = self.samples.factors
        return self.samples.shapes.between(A.inverses, whitened, L.inverses)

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

    def energies(self, gradient: Array) -> Array:
        """`whitened` will not do for these: it has further poles, for which the grid is not exact."""
        if self.inverses is not None:
            return self.inverses.energies(gradient, self.samples.frequencies)
        count = len(gradient)
        passes = min(count, 1 + count * self.samples.shapes.T3.shape[0] ** 2 // _DENSE_CHUNK)
        chunks = np.array_split(np.arange(count), passes)
        return np.concatenate([self._dense_energies(gradient, chunk) for chunk in chunks])

    def _dense_energies(self, gradient: Array, chunk: Array) -> Array:
        """Those of the dense stacks, which take the whole of ``T3 T3*``."""
        self.budget.tick()
        samples, shapes, count = self.samples, self.samples.shapes, len(chunk)
        p, m = shapes.Q.shape
        T3 = shapes.T3.block_diagonal(samples.T3[chunk])
        right = (T3 @ _stacked(T3.conj().T, m)).toarray().reshape(count, m, m)
        b = np.array([lapack.ztrtri(factor, lower=1)[0] for factor in np.linalg.cholesky(right)])
        a = shapes.left.block_diagonal(samples.factors[0].inverses[chunk])
        whitened = a.conj().T @ (shapes.Q.block_diagonal(gradient[chunk]) @ adjoint(b).reshape(count * m, m))
        columns = np.sqrt(shapes.T2.sums(abs(samples.T2[chunk]) ** 2)[1])
        rows = np.sqrt(np.einsum("fii->fi", right).real)
        terms = sizes((columns.ravel() @ abs(a)).reshape(count, 1, p)) ** 2 + sizes(abs(b) @ rows[:, :, None]) ** 2
        flat = whitened.reshape(count, p * m)
        return with_blur(np.vecdot(flat, flat).real, ROUNDING * terms)


def _stacked(blocks: csr_array, width: int) -> csr_array:
    """The blocks of a block diagonal matrix, one above the other."""
    blocks = csr_array(blocks)
    return csr_array((blocks.data, blocks.indices % width, blocks.indptr), shape=(blocks.shape[0], width))
