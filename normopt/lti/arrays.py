"""The array type, and small helpers on matrices and stacks of matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)


def adjoint(stack: Array) -> Array:
    """Conjugate transpose of each matrix in a stack."""
    return stack.conj().swapaxes(-1, -2)


def size(matrix: Array) -> float:
    """Frobenius norm."""
    return float(np.linalg.norm(matrix))


def largest_gains(stack: Array) -> Array:
    """Largest singular value of each matrix in a stack."""
    if 0 in stack.shape:
        return np.zeros(stack.shape[:-2])
    gram = stack @ adjoint(stack) if stack.shape[-2] < stack.shape[-1] else adjoint(stack) @ stack
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[..., -1], 0))


def used_rows(array: Array) -> Array:
    """Which slices along the first axis hold a non-zero entry."""
    return np.asarray(array.any(axis=tuple(range(1, array.ndim))))


def or_one(values: Array) -> Array:
    """Replace zeros by ones, so that dividing by `values` leaves empty rows and columns alone."""
    return np.where(values > 0, values, 1.0)


def power_of_two(values: ArrayLike) -> Array:
    """The nearest powers of two: scaling by them adds no rounding error."""
    return np.exp2(np.round(np.log2(or_one(np.asarray(values, dtype=float)))))


def frozen(values: ArrayLike, dtype: type = float) -> Array:
    """A read-only copy."""
    copy: Array = np.array(values, dtype=dtype)
    copy.flags.writeable = False
    return copy


def block_diagonal(matrices: list[Array]) -> Array:
    """Like `scipy.linalg.block_diag`, at a tenth of its overhead on small blocks."""
    whole = np.zeros((sum(m.shape[0] for m in matrices), sum(m.shape[1] for m in matrices)))
    row = column = 0
    for matrix in matrices:
        whole[row : row + matrix.shape[0], column : column + matrix.shape[1]] = matrix
        row, column = row + matrix.shape[0], column + matrix.shape[1]
    return whole


def two_by_two(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The block matrix [[a, b], [c, d]], or a stack of them."""
    return np.concatenate([np.concatenate([a, b], axis=-1), np.concatenate([c, d], axis=-1)], axis=-2)


def selectors(*sizes: int) -> list[Array]:
    """The matrices that pick each group of signals from their stack."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
