"""Many small linear-quadratic problems of one shape, solved together. Every array has the problem as its first axis."""

from __future__ import annotations

import numpy as np

from normopt.lti.arrays import Array, adjoint, two_by_two
from normopt.lti.domain import margins

# A solution is accepted if each entry of its residual is this small beside its terms.
_RESIDUAL = 1e-11
# Only well-posed problems are solved: the condition of D, and the spread of the closed-loop poles, stay below this.
_BENIGN = 1e5


def optimal_gains(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the gains of `riccati.optimal_gain`, and mark those that were found. The others need that function."""
    gains, solved = np.zeros(B.swapaxes(1, 2).shape), np.zeros(len(A), dtype=bool)
    values = np.linalg.svd(D, compute_uv=False)
    scale = np.maximum(values[:, 0], np.linalg.norm(C, axis=(1, 2)))
    benign = (values[:, -1] * _BENIGN > scale) & (D.shape[1] >= D.shape[2])
    try:
        with np.errstate(all="ignore"):
            gains[benign], solved[benign] = _solved(A[benign], B[benign], C[benign], D[benign], discrete)
    except np.linalg.LinAlgError:
        pass  # none is marked as solved
    return gains, solved


def _solved(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[Array, Array]:
    R, S = adjoint(D) @ D, adjoint(D) @ C
    direct = np.linalg.solve(R, S)
    rest = C - D @ direct
    X = _riccati(A - B @ direct, B @ np.linalg.solve(R, adjoint(B)), adjoint(rest) @ rest, discrete)
    BX = adjoint(B) @ X
    F = np.linalg.solve(R + BX @ B, BX @ A + S) if discrete else np.linalg.solve(R, BX + S)
    A, C = A - B @ F, C - D @ F
    residual = adjoint(C) @ C + (adjoint(A) @ X @ A - X if discrete else adjoint(A) @ X + X @ A)
    terms = np.sqrt(np.einsum("kii->ki", adjoint(C) @ C + (abs(X) if discrete else abs(X) @ abs(A))))
    is_accurate = (abs(residual) <= _RESIDUAL * terms[:, :, None] * terms[:, None]).all(axis=(1, 2))
    poles = np.linalg.eigvals(A)
    return F, is_accurate & (margins(poles, discrete).min(axis=1) * _BENIGN > abs(poles).max(axis=1))


def _riccati(A: Array, G: Array, Q: Array, discrete: bool) -> Array:
    """The stabilizing solution, from the stable eigenvectors of the Hamiltonian matrix."""
    n = A.shape[1]
    H = two_by_two(A, -G, -Q, -adjoint(A))
    if discrete:  # The Cayley transform of the symplectic pencil has the same eigenvectors.
        eye = np.broadcast_to(np.eye(n), A.shape)
        M, L = two_by_two(A, 0 * eye, -Q, eye), two_by_two(eye, G, 0 * eye, adjoint(A))
        H = np.linalg.solve(M + L, M - L)
    values, vectors = np.linalg.eig(H)
    stable = np.take_along_axis(vectors, np.argsort(values.real, axis=1)[:, None, :n], axis=2)
    X = (stable[:, n:] @ np.linalg.pinv(stable[:, :n])).real
    return np.asarray((X + adjoint(X)) / 2)
