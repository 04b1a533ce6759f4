"""Large systems whose matrices are mostly zeros."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from normopt.lti.arrays import Array, compressed, is_mostly_zero, merging
from normopt.lti.graphs import components, disjoint_groups, product, reached
from normopt.lti.plant import Plant, loop_inverse
from normopt.lti.system import System


class SparseSystem(System):
    """A system that keeps sparse matrices. It serves as any other, and builds A, B, C and D on first use."""

    matrices: tuple[csr_array, ...]

    def __init__(self, A: Any, B: Any, C: Any, D: Any, discrete: bool) -> None:
        matrices = tuple(compressed(matrix) for matrix in (A, B, C, D))
        for matrix in matrices:
            matrix.eliminate_zeros()
        vars(self).update(matrices=matrices, discrete=discrete)

    @staticmethod
    def of(system: System) -> SparseSystem:
        if isinstance(system, SparseSystem):
            return system
        return SparseSystem(system.A, system.B, system.C, system.D, system.discrete)

    def __getattr__(self, name: str) -> Array:
        if name not in ("A", "B", "C", "D"):
            raise AttributeError(name)
        dense: Array = vars(self).setdefault(name, self.matrices["ABCD".index(name)].toarray())
        return dense

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseSystem, (*self.matrices, self.discrete)

    @property
    def order(self) -> int:
        return int(self.matrices[0].shape[0])

    @property
    def shape(self) -> tuple[int, int]:
        outputs, inputs = self.matrices[3].shape
        return outputs, inputs

    @property
    def T(self) -> SparseSystem:
        A, B, C, D = self.matrices
        return SparseSystem(A.T, C.T, B.T, D.T, self.discrete)

    @cached_property
    def _blocks(self) -> list[Array]:
        """The sets of states that are coupled both ways, upstream ones first."""
        return components(self.matrices[0], any_order=True)

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of the diagonal blocks. Those of one size are computed together."""
        A = self.matrices[0]
        poles = [np.zeros(0, complex)]
        for count in {len(block) for block in self._blocks}:
            states = np.array([block for block in self._blocks if len(block) == count])
            entries = A[np.repeat(states, count, axis=1).ravel(), np.tile(states, count).ravel()]
            poles.append(np.linalg.eigvals(entries.reshape(-1, count, count)).ravel())
        return np.concatenate(poles)

    @property
    def extent(self) -> float:
        return float(abs(self.matrices[0].data).max(initial=0))

    @cached_property
    def _driven(self) -> Array:
        """Mark which inputs lead to which states."""
        A, B, _, _ = self.matrices
        return reached(A, B.astype(bool).toarray())

    def wiring(self) -> Array:
        _, _, C, D = self.matrices
        return D.astype(bool).toarray() | product(C, self._driven)

    def factored(self, scale: complex, shift: complex) -> Factored:
        """Factor ``scale A + shift I``. Raise `LinAlgError` if that is singular."""
        A, order = self._block_triangular
        try:
            lu = splu(scale * A + shift * sparse.eye_array(self.order, format="csc"), permc_spec="NATURAL")
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        return Factored(lu, order)

    @cached_property
    def _block_triangular(self) -> tuple[Any, Array]:
        """A with its upstream states last, and that order. Pivots then stay within the blocks, and nothing fills in."""
        order = np.concatenate(self._blocks[::-1])
        return self.matrices[0][order][:, order].tocsc(), order

    def at(self, points: Array) -> Array:
        _, B, C, D = self.matrices
        inputs = B.toarray()
        values = np.repeat(D.toarray()[None].astype(complex), len(points), axis=0)
        for k in np.flatnonzero(np.isfinite(points)):
            values[k] += C @ self.factored(-1, complex(points[k])).solve(inputs)
        return values

    def largest_entries(self, points: Array) -> tuple[Array, Array]:
        _, B, C, D = self.matrices
        # Inputs that lead to no common state are solved for in one column.
        groups = disjoint_groups(self._driven)
        together = B @ merging(groups)
        states, inputs = np.nonzero(self._driven)
        values = terms = csr_array(self.shape)
        for point in points:
            entries = self.factored(-1, complex(point)).solve(together)[states, groups[inputs]]
            X = csr_array((entries, (states, inputs)), shape=B.shape)
            values = values.maximum(abs(D + C @ X))
            terms = terms.maximum(abs(D) + abs(C) @ abs(X))
        return values.toarray(), terms.toarray()


class Factored:
    """The LU factors of a sparse matrix whose rows and columns were put in this order."""

    def __init__(self, lu: SuperLU, order: Array) -> None:
        self._lu = lu
        self._order = order

    def solve(self, right: Array) -> Array:
        """The right side may be complex only if the matrix is."""
        ordered = self._lu.solve(right[self._order])
        solution = np.empty(ordered.shape, ordered.dtype)
        solution[self._order] = ordered
        return solution


def sparse_if_cheaper(system: System) -> System:
    return SparseSystem.of(system) if is_mostly_zero(system.A) else system


def placed(blocks: Sequence[tuple[System, Array, Array]], shape: tuple[int, int], discrete: bool) -> SparseSystem:
    """Do what `system.placed` does, on sparse matrices."""
    systems, outputs, inputs = zip(*blocks, strict=True)
    ends = np.cumsum([system.order for system in systems])
    states = np.split(np.arange(ends[-1]), ends[:-1])
    return SparseSystem(
        _scattered([system.A for system in systems], states, states, (ends[-1], ends[-1])),
        _scattered([system.B for system in systems], states, inputs, (ends[-1], shape[1])),
        _scattered([system.C for system in systems], outputs, states, (shape[0], ends[-1])),
        _scattered([system.D for system in systems], outputs, inputs, shape),
        discrete,
    )


def _scattered(blocks: list[Array], rows: Sequence[Array], columns: Sequence[Array], shape: tuple[int, int]) -> Any:
    heights, widths = np.array([block.shape for block in blocks]).T
    lengths = np.repeat(widths, heights)  # of each row of each block
    first_columns = np.repeat(np.cumsum(widths) - widths, heights)
    places = np.arange(lengths.sum()) + np.repeat(first_columns - (np.cumsum(lengths) - lengths), lengths)
    indices = np.repeat(np.concatenate(rows), lengths), np.concatenate(columns)[places]
    return csr_array((np.concatenate([block.ravel() for block in blocks]), indices), shape=shape)


def _loop_inverse(gain: csr_array) -> csr_array:
    if not gain.count_nonzero():
        return sparse.eye_array(gain.shape[0], format="csr")
    return csr_array(loop_inverse(gain.toarray()))


def fed_back(system: SparseSystem) -> SparseSystem:
    """Do what `plant.fed_back` does, on sparse matrices."""
    A, B, C, D = system.matrices
    m = system.shape[1] - system.shape[0]
    loop = _loop_inverse(D[:, m:])
    Bu, C, D = B[:, m:], loop @ C, loop @ D[:, :m]
    return SparseSystem(A + Bu @ C, B[:, :m] + Bu @ D, C, D, system.discrete)


class SparsePlant:
    """The blocks of a generalized plant, as sparse matrices."""

    def __init__(self, plant: Plant) -> None:
        nz, nw = plant.loop_shape
        self.A, B, C, D = SparseSystem.of(plant.system).matrices
        self.B1, self.B2, self.C1, self.C2 = B[:, :nw], B[:, nw:], C[:nz], C[nz:]
        self.D11, self.D12, self.D21, self.D22 = D[:nz, :nw], D[:nz, nw:], D[nz:, :nw], D[nz:, nw:]

    def close(self, K: SparseSystem, cancelled: float) -> SparseSystem:
        """Do what `Plant.close` does. A feedthrough of at most the share `cancelled` of its terms becomes zero."""
        AK, BK, CK, DK = K.matrices
        through = _loop_inverse(DK @ self.D22)
        gain = through @ DK
        # These matrices give u and y in terms of the loop's state, and in terms of w.
        u, u_w = sparse.hstack([gain @ self.C2, through @ CK], format="csr"), gain @ self.D21
        y, y_w = _widened(self.C2, K.order) + self.D22 @ u, self.D21 + self.D22 @ u_w
        A = sparse.block_diag([self.A, AK], format="csr") + sparse.vstack([self.B2 @ u, BK @ y])
        B = sparse.vstack([self.B1 + self.B2 @ u_w, BK @ y_w])
        D = self.D11 + self.D12 @ u_w
        terms = abs(self.D11) + abs(self.D12) @ abs(gain) @ abs(self.D21)
        D.data[abs(D.data) <= cancelled * terms.data.max(initial=0)] = 0
        return SparseSystem(A, B, _widened(self.C1, K.order) + self.D12 @ u, D, K.discrete)


def _widened(matrix: csr_array, columns: int) -> csr_array:
    return csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], matrix.shape[1] + columns))
