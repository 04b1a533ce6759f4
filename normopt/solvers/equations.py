"""Linear equations on the unknowns of a sampled problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from normopt.lti.arrays import Array


@dataclass(frozen=True, eq=False)
class Equations:
    """``rows @ x = values``, with orthonormal rows. They may be shorter than x, and then bind only its beginning."""

    rows: Array
    values: Array

    @staticmethod
    def of(A: Array, b: Array) -> Equations:
        """From ``A x = b``, for an A of full row rank, which is overwritten."""
        Q, R = la.qr(A.T, mode="economic", overwrite_a=True, check_finite=False)
        return Equations(Q.T, la.solve_triangular(R, b, trans="T"))

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @cached_property
    def free(self) -> Array:
        """Orthonormal columns for the directions that the equations leave open, within their width."""
        return la.qr(self.rows.T)[0][:, len(self.rows) :] if len(self.rows) else np.eye(self.width)

    def padded(self, size: int) -> Array:
        return np.pad(self.rows, ((0, 0), (0, size - self.width)))

    def enforced(self, x: Array, share: float = 1.0) -> Array:
        """The nearest x that meets them to rounding; with a `share` of 0, the nearest change that keeps them."""
        head = x[: self.width]
        return np.append(head - self.rows.T @ (self.rows @ head - share * self.values), x[self.width :])

    def reduced(self, x: Array) -> Array:
        """Along the first axis, the components in the open directions."""
        return np.concatenate([self.free.T @ x[: self.width], x[self.width :]])

    def expanded(self, y: Array) -> Array:
        """The adjoint of `reduced`."""
        return np.concatenate([self.free @ y[: self.free.shape[1]], y[self.free.shape[1] :]])


def admissible(X: Array, mask: Array, equations: Equations | None, share: float = 1.0) -> Array:
    """The nearest coefficients that lie in the mask and meet the equations, as in `Equations.enforced`."""
    if equations is None:
        return X * mask
    nearest = np.zeros_like(X)
    nearest[:, mask] = equations.enforced(X[:, mask].ravel(), share).reshape(len(X), -1)
    return nearest
