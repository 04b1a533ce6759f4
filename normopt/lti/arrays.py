"""The array type, and small helpers on matrices and stacks of matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
# A matrix is worth treating as sparse if it has at least this many entries, and at most this share of them count.
_LARGE = 150**2
_SPARSE_SHARE = 0.03


def is_mostly_zero(matrix: Array) -> bool:
    return matrix.size >= _LARGE and int(np.count_nonzero(matrix)) <= _SPARSE_SHARE * matrix.size


def times(left: Array, right: Array) -> Array:
    """Multiply two matrices, and skip the zeros of a large sparse one."""
    if left.size * right.shape[1] < 1000 * _LARGE:
        return left @ right
    if is_mostly_zero(left):
        return np.asarray(compressed(left) @ right)
    return np.ascontiguousarray(left @ compressed(right)) if is_mostly_zero(right) else left @ right


def compressed(matrix: Any) -> csr_array:
    """Return the matrix in compressed rows. This is several times as fast as SciPy's own conversion."""
    if not isinstance(matrix, np.ndarray):
        return csr_array(matrix)
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), max(matrix.shape[1], 1))
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return csr_array((matrix[rows, columns], columns.astype(np.int32), starts.astype(np.int32)), shape=matrix.shape)


def adjoint(stack: Array) -> Array:
    """Return the conjugate transpose of each matrix in a stack."""
    return stack.conj().swapaxes(-1, -2)


def size(matrix: Array) -> float:
    """Return the Frobenius norm."""
    flat = np.asarray(matrix).ravel("K")
    return math.sqrt(flat @ flat) if flat.dtype == float else float(np.linalg.norm(flat))


def sizes(stack: Array) -> Array:
    """Return the Frobenius norm of each matrix in a stack."""
    return np.linalg.norm(stack, axis=(-2, -1))


def largest_gains(stack: Array) -> Array:
    """Return the largest singular value of each matrix in a stack."""
    if 0 in stack.shape:
        return np.zeros(stack.shape[:-2])
    gram = stack @ adjoint(stack) if stack.shape[-2] < stack.shape[-1] else adjoint(stack) @ stack
    if gram.shape[-1] == 1:
        return np.sqrt(gram[..., 0, 0].real)
    if gram.shape[-1] == 2:  # The closed form is several times as fast, and has no cancellation.
        first, second = gram[..., 0, 0].real / 2, gram[..., 1, 1].real / 2
        return np.sqrt(first + second + np.hypot(first - second, abs(gram[..., 0, 1])))
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[..., -1], 0))


def used_rows(array: Array) -> Array:
    """Mark the slices along the first axis that hold a non-zero entry."""
    return np.asarray(array.any(axis=tuple(range(1, array.ndim))))


def or_one(values: Array) -> Array:
    """Replace zeros by ones, so that dividing by `values` leaves empty rows and columns alone."""
    return np.where(values > 0, values, 1.0)


def power_of_two(values: ArrayLike) -> Array:
    """Round to the nearest powers of two. Scaling by those adds no rounding error."""
    return np.exp2(np.round(np.log2(or_one(np.asarray(values, dtype=float)))))


def frozen(values: ArrayLike, dtype: type = float) -> Array:
    """Return a read-only copy."""
    copy: Array = np.array(values, dtype=dtype)
    copy.flags.writeable = False
    return copy


def block_diagonal(matrices: list[Array]) -> Array:
    """Do what `scipy.linalg.block_diag` does, at a tenth of its overhead on small blocks."""
    whole = np.zeros((sum(m.shape[0] for m in matrices), sum(m.shape[1] for m in matrices)))
    row = column = 0
    for matrix in matrices:
        whole[row : row + matrix.shape[0], column : column + matrix.shape[1]] = matrix
        row += matrix.shape[0]
        column += matrix.shape[1]
    return whole


def two_by_two(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Return the block matrix [[a, b], [c, d]], or a stack of them."""
    height, width = a.shape[-2:]
    whole = np.empty((*a.shape[:-2], height + d.shape[-2], width + d.shape[-1]), np.result_type(a, b, c, d))
    whole[..., :height, :width], whole[..., :height, width:] = a, b
    whole[..., height:, :width], whole[..., height:, width:] = c, d
    return whole


def merging(groups: Array) -> Array:
    """Return the matrix that, from the right, adds up the columns that have the same number in `groups`."""
    return np.eye(groups.max(initial=0) + 1)[groups]


def selectors(*sizes: int) -> list[Array]:
    """Return the matrices that pick each group of signals from a stack of groups with these sizes."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
