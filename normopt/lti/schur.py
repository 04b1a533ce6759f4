"""Real Schur forms, and the triangular solves that reuse one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from normopt.lti.arrays import Array
from normopt.lti.graphs import components

# Below this order, looking for a block triangular form costs more than it saves, unless an eigenvalue is so small
# beside the matrix that the other blocks' rounding errors would spoil it.
_STRUCTURE_ORDER = 40
_STIFF = 1e-6
# A triangular solve takes up to this many rows one by one. Between such panels it uses matrix products.
_PANEL = 48


class Schur(NamedTuple):
    """``A = V T Vinv`` with `T` upper quasi-triangular, and `V` a scaled orthogonal matrix."""

    T: Array
    V: Array
    Vinv: Array
    eigenvalues: Array


def schur(A: Array, balance: bool = True) -> Schur:
    """Compute the real Schur form, block by block where A is a permuted block triangular matrix.

    Working on the diagonal blocks is faster, and keeps apart the equal eigenvalues of a long cascade, which
    rounding would otherwise scatter. Turn `balance` off for a matrix that was balanced along with its inputs and
    outputs: on its own, balancing blows up entries that are only rounding errors.
    """
    if len(A) <= _STRUCTURE_ORDER:
        form = _dense_schur(A, balance)
        if abs(form.eigenvalues).min(initial=np.inf) >= _STIFF * abs(form.T).max(initial=0) or A.all():
            return form
    blocks = components(A != 0, any_order=True)[::-1]
    order = np.concatenate(blocks)
    T = A[np.ix_(order, order)]
    V = np.zeros_like(A)
    Vinv = np.zeros_like(A)
    V[order, np.arange(len(A))] = Vinv[np.arange(len(A)), order] = 1
    eigenvalues = T.diagonal().astype(complex)
    end = 0
    for block in blocks:
        start = end
        end += len(block)
        if len(block) > 1:
            span = slice(start, end)
            form = _dense_schur(T[span, span], balance)
            T[span, end:] = form.Vinv @ T[span, end:]
            T[:start, span] = T[:start, span] @ form.V
            T[span, span], V[block, span], Vinv[span, block], eigenvalues[span] = form
    return Schur(T, V, Vinv, eigenvalues)


def _dense_schur(A: Array, balance: bool) -> Schur:
    if not len(A):
        return Schur(A, A, A, np.zeros(0, complex))
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("the state matrix is not finite")
    balanced, _, _, scale, _ = lapack.dgebal(A, scale=int(balance), permute=0)
    T, _, real, imaginary, U, _, info = lapack.dgees(lambda *_: 0, balanced, lwork=40 * len(A))
    if info:
        raise np.linalg.LinAlgError("the QR iteration did not converge")
    return Schur(T, scale[:, None] * U, U.T / scale, real + 1j * imaginary)


def _middle(T: Array) -> int:
    """Return the index at which to halve a quasi-triangular matrix without cutting a 2x2 block."""
    half = len(T) // 2
    return half + 1 if T[half, half - 1] else half


def resolvent(T: Array, points: Array, B: Array) -> Array:
    """Return ``(point I - T)^-1 B`` for all points at once, with the axes (state, point, column)."""
    X = np.empty((len(T), len(points), B.shape[1]), dtype=complex)
    X[:] = B[:, None, :]
    if X.size:
        _back_substitute(T, points[:, None], X)
    return X


def _back_substitute(T: Array, points: Array, X: Array) -> None:
    flat = X.reshape(len(T), -1).view(float)  # T is real, so it acts on real and imaginary parts alike.
    if len(T) > _PANEL:
        k = _middle(T)
        _back_substitute(T[k:, k:], points, X[k:])
        flat[:k] += T[:k, k:] @ flat[k:]
        _back_substitute(T[:k, :k], points, X[:k])
        return
    shifts = points - T.diagonal()[:, None, None]
    end = len(T)
    while end:
        k = end - 2 if end > 1 and T[end - 1, end - 2] else end - 1
        flat[k:end] += T[k:end, end:] @ flat[end:]
        if end - k == 1:
            X[k] *= 1 / shifts[k]
        else:
            scale = 1 / (shifts[k] * shifts[k + 1] - T[k, k + 1] * T[k + 1, k])
            X[k], X[k + 1] = (
                (shifts[k + 1] * scale) * X[k] + (T[k, k + 1] * scale) * X[k + 1],
                (T[k + 1, k] * scale) * X[k] + (shifts[k] * scale) * X[k + 1],
            )
        end = k


def sylvester(S: Array, T: Array, R: Array) -> Array:
    """Solve ``S X + X T' = R`` for upper quasi-triangular S and T, by halving down to LAPACK's unblocked solver."""
    if not R.size:
        return R
    if max(R.shape) <= _PANEL:
        X, scale, _ = lapack.dtrsyl(S, T, R, tranb="T")
        return X / scale
    if len(S) < len(T):
        return sylvester(T, S, R.T).T
    k = _middle(S)
    lower = sylvester(S[k:, k:], T, R[k:])
    return np.vstack([sylvester(S[:k, :k], T, R[:k] - S[:k, k:] @ lower), lower])


def lyapunov(T: Array, R: Array) -> Array:
    """Solve ``T X + X T' = R`` for symmetric R and upper quasi-triangular T."""
    if len(T) <= _PANEL:
        return sylvester(T, T, R)
    k = _middle(T)
    last = lyapunov(T[k:, k:], R[k:, k:])
    side = sylvester(T[:k, :k], T[k:, k:], R[:k, k:] - T[:k, k:] @ last)
    coupling = T[:k, k:] @ side.T
    return np.block([[lyapunov(T[:k, :k], R[:k, :k] - coupling - coupling.T), side], [side.T, last]])
