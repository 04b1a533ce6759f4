"""The sparsity equation: ``M Q Mt + Xt Mt`` must vanish off the pattern."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.lti.arrays import Array, or_one
from normopt.lti.models.realization import minimal
from normopt.lti.models.taps import taps_of
from normopt.lti.system import System
from normopt.youla.factors import Factors

# A relative residual below this is rounding.
SOLVED = 1e-8


def leak(factors: Factors, pattern: Array, Q: System) -> float:
    """The peak of the equation's residual over frequency, relative to the peak of its two terms."""
    frequencies = factors.frequencies(Q)
    M, Mt, Xt = (factors.factor(name).response(frequencies) for name in ("M", "Mt", "Xt"))
    moved = M @ Q.response(frequencies) @ Mt
    offset = Xt @ Mt
    return float(abs((moved + offset) * ~pattern).max() / or_one((abs(moved) + abs(offset)).max()))


def has_pattern(factors: Factors, pattern: Array) -> bool:
    """Whether the equation says just that Q is in the pattern. It is tested on zero and on a random such Q."""
    generic = np.random.default_rng(0).uniform(1, 2, pattern.shape) * pattern
    return all(leak(factors, pattern, System.static(Q, factors.left.discrete)) < SOLVED for Q in (0 * generic, generic))


@dataclass(frozen=True, eq=False)
class Change:
    """How the parameter Q of one factorization depends on the parameter Qs of another: ``Q = Q0 + U Qs Ut``.

    U and Ut are stable with stable inverses, which are those of the reverse change.
    """

    to: Factors
    source: Factors

    @property
    def reverse(self) -> Change:
        return Change(self.source, self.to)

    @cached_property
    def U(self) -> System:
        """``Y Ms + X Ns``."""
        p = self.to.p
        return minimal(self.to.left[:p, :] @ self.source.right[:, :p], strict=True)

    @cached_property
    def Ut(self) -> System:
        """``Mts Yt + Nts Xt``."""
        p = self.to.p
        return minimal(self.source.left[p:, :] @ self.to.right[:, p:], strict=True)

    @cached_property
    def Q0(self) -> System:
        """``(Y Xts - X Yts) Ut``."""
        p = self.to.p
        return minimal(-(self.to.left[:p, :] @ self.source.right[:, p:]) @ self.Ut, strict=True)

    def applied(self, Qs: System) -> System:
        return self.Q0 + self.U @ Qs @ self.Ut


def kronecker(left: System, right: System) -> System:
    """The system with ``vec(left Q right) = kronecker(left, right) vec(Q)``, where vec stacks columns."""

    def spread(system: System, first: int, last: int) -> System:
        matrices = system.A, system.B, system.C, system.D
        A, B, C, D = (np.kron(np.kron(np.eye(first), matrix), np.eye(last)) for matrix in matrices)
        return System(A, B, C, D, system.discrete)

    return spread(right.T, 1, left.shape[0]) @ spread(left, right.shape[0], 1)


def vectorized(system: System) -> System:
    """The single column ``vec(system)``."""
    columns = system.shape[1]
    whole = kronecker(system, System.static(np.eye(columns), system.discrete))
    return whole @ System.static(np.eye(columns).reshape(-1, 1), system.discrete)


def tap_equation(factors: Factors, mask: Array, lags: Array) -> tuple[Array, Array]:
    """A and b for which ``A q = b`` says that ``M Q Mt + Xt Mt`` has these delays.

    q lists the mask's entries in each of the first ``lags.max()`` taps of Q. A is a choice of rows from a block
    triangular matrix with the invertible ``M(inf) kron Mt(inf)`` on its diagonal, so there is always a solution.
    """
    depth = int(lags.max())
    rows, columns = np.nonzero(mask)
    M, Mt, Xt = (taps_of(factors.factor(name), depth) for name in ("M", "Mt", "Xt"))
    tap, i, j = np.nonzero(np.arange(depth)[:, None, None] < lags)
    A = np.zeros((len(tap), depth, len(rows)))
    b = np.zeros(len(tap))
    for k in range(depth):
        later = np.flatnonzero(tap >= k)
        at_k = tap == k
        left = M[: k + 1, i[later]].transpose(1, 2, 0)
        right = Mt[k::-1, :, j[later]].transpose(2, 0, 1)
        A[later, tap[later] - k] = (left @ right)[:, rows, columns]
        b[at_k] = -(Xt[: k + 1] @ Mt[k::-1]).sum(axis=0)[i[at_k], j[at_k]]
    return A.reshape(len(tap), -1), b
