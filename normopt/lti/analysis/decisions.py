"""Decisions about rank that are safe to build a proof on.

Rounding blurs the line between zero and small. So a matrix comes with its `terms`: for each entry, the size of what
was added up to give it, of which its rounding error is a few `EPS`. Exact data are their own terms. The rows and
columns are scaled so that no choice of units shows in the terms. A singular value then counts as zero if `ROUNDING`
explains it, and as real above `CLEAR`. A decision that depends on one in between is not made.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import EPS, Array, or_one, size

# These lie over a thousand times below and above a tolerance of 1e-10, so a decision survives that change of it.
# The square of CLEAR is above ZERO: the product of two clear factors is never taken for zero.
ZERO = 1e-13
CLEAR = 1e-6
# The rounding error of an entry, as a share of its terms.
ROUNDING = 8 * EPS
_SWEEPS = 20


class Solvability(NamedTuple):
    """The answer to whether ``A x = b`` has a solution. If neither flag is set, rounding hides which."""

    x: Array  # This is the least-squares solution in the scaled rows and columns.
    solvable: bool  # This is true if x solves the equation up to rounding.
    unsolvable: bool  # This is true if it is proven that nothing solves it.


def unit_free_scaling(terms: Array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that give the matrix norm 1, and make it independent of units.

    The logarithms of the entries are first brought closest to zero (Curtis and Reid, 1972). That removes the units,
    but lets tiny entries pull too hard, so the lengths of the rows and of the columns are then evened out in turn.
    """
    if len(terms) < terms.shape[1]:
        columns, rows = unit_free_scaling(terms.T)
        return rows, columns
    present = (terms > 0).astype(float)
    logs = np.log(or_one(terms))
    shares = present / or_one(present.sum(axis=1))[:, None]
    laplacian = np.diag(present.sum(axis=0)) - present.T @ shares
    column_logs = np.linalg.lstsq(laplacian, shares.T @ logs.sum(axis=1) - logs.sum(axis=0), rcond=1e-10)[0]
    rows = np.exp(-(shares * (logs + column_logs)).sum(axis=1))
    columns = np.exp(column_logs)
    for _ in range(_SWEEPS):
        rows = rows / or_one(np.linalg.norm(rows[:, None] * terms * columns, axis=1))
        columns = columns / or_one(np.linalg.norm(rows[:, None] * terms * columns, axis=0))
    return rows / (size(rows[:, None] * terms * columns) or 1.0), columns


def _rank_of(values: Array) -> int | None:
    """Decide the rank from the singular values of a scaled matrix, or return None if rounding hides it."""
    rank = int((values > ZERO).sum())
    if rank == len(values):
        return rank
    is_rounding = values[rank] <= ROUNDING
    return rank if is_rounding and (values[:rank] >= CLEAR).all() else None


def clear_rank(matrix: Array, terms: Array) -> int | None:
    """Return the rank, or None if rounding hides it."""
    rows, columns = unit_free_scaling(terms)
    return _rank_of(np.linalg.svd(rows[:, None] * matrix * columns, compute_uv=False))


def solvability(A: Array, b: Array, terms: Array | None = None) -> Solvability:
    """Decide whether ``A x = b`` has a solution, for a real A and a vector or matrix b.

    `terms` are those of ``[A, b]``. By default the data are taken as exact.
    """
    augmented = np.column_stack([A, b])
    rows, columns = unit_free_scaling(abs(augmented) if terms is None else terms)
    left, right = np.hsplit(rows[:, None] * augmented * columns, [A.shape[1]])
    U, values, Vt = np.linalg.svd(left, full_matrices=False)
    kept = values > ZERO
    scaled_x = Vt[kept].T @ (U[:, kept].T @ right / values[kept, None])
    residual = size(left @ scaled_x - right)
    blur = ROUNDING * size(scaled_x)
    x = columns[: A.shape[1], None] * scaled_x / columns[A.shape[1] :]
    return Solvability(
        x.reshape(A.shape[1], *b.shape[1:]),
        solvable=bool(residual <= min(ZERO + blur, CLEAR)),
        unsolvable=bool(_rank_of(values) is not None and residual > CLEAR + 1e3 * blur),
    )
