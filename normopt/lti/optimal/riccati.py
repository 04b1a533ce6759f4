"""Linear-quadratic gains, and the test of whether a problem is regular enough to have them."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack

from normopt.lti.analysis.modes import (
    RANK_TOL,
    Modes,
    clusters,
    exact_modes,
    joined_bases,
    remaining_modes,
    sorted_modes,
    unstable,
)
from normopt.lti.analysis.norms import gramians
from normopt.lti.arrays import EPS, Array, or_one, power_of_two, size, times, two_by_two
from normopt.lti.domain import margins, shifted
from normopt.lti.models.scaling import time_scale
from normopt.lti.models.stiff import decouple_time_scales
from normopt.lti.plant import Plant
from normopt.lti.schur import lyapunov, schur
from normopt.lti.system import System

# A Riccati solution is accepted when its residual is this small beside the terms of its equation.
_RESIDUAL = 1e-7
_REFINED = 1e-13
_MOST_REFINEMENTS = 6
_MOST_DOUBLINGS = 50
_MOST_NEWTON_STEPS = 60


def stable_solution(H: Array) -> tuple[Array | None, Array]:
    """Return the stabilizing solution that a Hamiltonian matrix defines, or None, and the matrix's eigenvalues."""
    n = len(H) // 2
    if not n:
        return np.zeros((0, 0)), np.zeros(0, complex)
    if not np.isfinite(H).all():
        return None, np.zeros(0, complex)
    if not H[n:, :n].any():
        poles = schur(H[:n, :n]).eigenvalues
        if poles.real.max() < 0:  # There is no cost, and nothing to stabilize.
            return np.zeros((n, n)), np.concatenate([poles, -poles])
    # Balance by a symplectic scaling, which keeps the pairing of the eigenvalues.
    balancing = lapack.dgebal(H, scale=1, permute=0)[3]
    d = power_of_two(np.sqrt(balancing[:n] / balancing[n:]))
    scale = np.concatenate([d, 1 / d])
    H = H * scale / scale[:, None]
    _, count, real, imaginary, U, _, info = lapack.dgees(lambda re, _: re < 0, H, sort_t=1, lwork=80 * n)
    eigenvalues = real + 1j * imaginary
    if info or count != n:
        return None, eigenvalues
    *_, X, singular = lapack.dgesv(U[:n, :n].T, U[n:, :n].T)
    if singular:
        return None, eigenvalues
    X = _refined(H, (X + X.T) / 2)
    AX, XGX = X @ H[:n, :n], X @ H[:n, n:] @ X
    terms = 2 * size(AX) + size(XGX) + size(H[n:, :n])
    accurate = size(AX + AX.T + XGX - H[n:, :n]) <= _RESIDUAL * terms + 100 * EPS * size(H)
    return (X / np.outer(d, d) if accurate else None), eigenvalues


def _refined(H: Array, X: Array) -> Array:
    """Take Newton steps until each entry of the residual is small beside its terms. The slow states need that."""
    n = len(X)
    A, G, Q = H[:n, :n], H[:n, n:], H[n:, :n]
    best, least = X, np.inf
    for _ in range(_MOST_REFINEMENTS):
        residual = X @ A + A.T @ X + X @ G @ X - Q
        terms = np.sqrt((2 * abs(X) @ abs(A) + abs(X) @ abs(G) @ abs(X) + abs(Q)).diagonal())
        terms = np.maximum(terms, 1e-8 * terms.max()) if terms.any() else terms + 1
        error = abs(residual / np.outer(terms, terms)).max()
        if not error < least:
            break
        best, least = X, error
        if error < _REFINED:
            break
        T, V, Vinv, _ = schur((A + G @ X).T)
        step = V @ lyapunov(T, -Vinv @ residual @ Vinv.T) @ V.T
        X = X + (step + step.T) / 2
    return best


def _doubling(A: Array, G: Array, X: Array) -> Array | None:
    """Solve ``X = A' X (I + G X)^-1 A + Q`` from X = Q by doubling: only products and solves, unlike QZ."""
    n = len(A)
    eye = np.eye(n)
    for _ in range(_MOST_DOUBLINGS):
        *_, solved, singular = lapack.dgesv(eye + G @ X, np.hstack([A, G]))
        if singular or not abs(solved).max() < 1e50:
            break
        X, G, A = X + A.T @ X @ solved[:, :n], G + A @ solved[:, n:] @ A.T, A @ solved[:, :n]
        if abs(A).max() < np.sqrt(EPS) / 100:
            return (X + X.T) / 2
    return None


def without_cross_term(system: System) -> tuple[Array, Array, Array, Array]:
    """Return (A, B, C, F) such that, with ``u = -F x + v`` and v normalized, the cost is ``|C x|^2 + |v|^2``."""
    if _has_own_outputs(system.D):
        rows = abs(system.D).argmax(axis=0)
        weights = system.D[rows, np.arange(len(rows))]
        F = system.C[rows] / weights[:, None]
        return system.A - times(system.B, F), system.B / weights, np.delete(system.C, rows, axis=0), F
    U, R = np.linalg.qr(system.D, mode="complete")
    m = system.shape[1]
    inverse = np.linalg.inv(R[:m])
    C = U.T @ system.C
    F = inverse @ C[:m]
    return system.A - system.B @ F, system.B @ inverse, C[m:], F


def _has_own_outputs(D: Array) -> bool:
    """Tell whether each input shows in exactly one output, and no two in the same. Diagonal weights give that."""
    entries = D != 0
    return bool((entries.sum(axis=0) == 1).all() and (entries.sum(axis=1) <= 1).all())


def optimal_gain(system: System) -> Array:
    """Return the stabilizing F for which ``u = -F x`` minimizes the energy of ``C x + D u``, or raise `LinAlgError`."""
    if not system.order or not system.shape[1]:
        return np.zeros(system.B.T.shape)
    decoupled, W = decouple_time_scales(system)
    try:
        return _direct_gain(decoupled) @ W.T
    except np.linalg.LinAlgError:
        return _newton_gain(decoupled) @ W.T


def _direct_gain(system: System) -> Array:
    if full_column_rank(system.D):
        A, B, C, _ = without_cross_term(system)
        G, Q = times(B, B.T), times(C.T, C)
        X = _doubling(A, G, Q) if system.discrete else stable_solution(two_by_two(A, -G, -Q, -A.T))[0]
        if X is not None and (F := _gain(system, X)) is not None:
            return F
    # The extended pencil is slower, but inverts nothing: it serves cheap control and singular D.
    A, B, C, D = system.A, system.B, system.C, system.D
    try:
        with np.errstate(all="ignore"):
            if system.discrete:
                X = la.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
            else:
                X = la.solve_continuous_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    except ValueError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    if (F := _gain(system, X)) is None:
        raise np.linalg.LinAlgError("the Riccati equation has no stabilizing solution")
    return F


def _newton_gain(system: System) -> Array:
    """Run Kleinman's iteration. Its Lyapunov equations bear stiffness better than a Hamiltonian matrix does."""
    F = _unstable_modes_gain(system)
    for _ in range(_MOST_NEWTON_STEPS):
        loop = with_feedback(system, F)
        X = loop.schur.Vinv.T @ gramians(loop)[1] @ loop.schur.Vinv
        if (better := _gain(system, X)) is None:
            break
        change = abs(better - F)
        F = better
        if (change <= _RESIDUAL * abs(F).max(axis=0)).all():
            return F
    raise np.linalg.LinAlgError("the Riccati equation has no stabilizing solution")


def _unstable_modes_gain(system: System) -> Array:
    """Return a gain that moves only the unstable modes, on their time scale."""
    unstable_clusters = [
        cluster
        for cluster in clusters(system.A, system.discrete)
        if len(unstable(exact_modes(cluster.block, system.discrete, size(system.A)), system.discrete))
    ]
    if not unstable_clusters:
        return np.zeros(system.B.T.shape)
    V, W = joined_bases(unstable_clusters, system.order)
    return _direct_gain(_with_unit_weights(W.T @ system.A @ V, W.T @ system.B, system.discrete)) @ W.T


def _gain(system: System, X: Array) -> Array | None:
    """Return the gain for a Riccati solution X, or None if it does not stabilize."""
    A, B, C, D = system.A, system.B, system.C, system.D
    R, S, BX = times(D.T, D), times(D.T, C), times(B.T, X)
    F = np.linalg.solve(R + times(BX, B), times(BX, A) + S) if system.discrete else np.linalg.solve(R, BX + S)
    return F if with_feedback(system, F).is_stable() else None


def with_feedback(system: System, F: Array) -> System:
    """Return the system from v to its output under ``u = -F x + v``."""
    return System(system.A - times(system.B, F), system.B, system.C - times(system.D, F), system.D, system.discrete)


def penalized(system: System, controls: float, states: float = 0.0) -> System:
    """Give the system further outputs: its inputs and its states, times these weights."""
    n, m = system.B.shape
    C = [system.C]
    D = [system.D]
    if controls:
        C.append(np.zeros((m, n)))
        D.append(controls * np.eye(m))
    if states:
        C.append(states * np.eye(n))
        D.append(np.zeros((n, m)))
    return System(system.A, system.B, np.vstack(C), np.vstack(D), system.discrete)


def stabilizing_gain(A: Array, B: Array, discrete: bool, decay: float = 0.0) -> Array:
    """Return a gain that gives the balanced pair (A, B) the margin `decay`. It is optimal for unit weights."""
    return optimal_gain(_with_unit_weights(*shifted(A, B, decay, discrete), discrete))


def _with_unit_weights(A: Array, B: Array, discrete: bool) -> System:
    lengths = or_one(np.linalg.norm(B, axis=0))
    bare = System(A, B / lengths, np.zeros((0, len(A))), np.zeros((0, B.shape[1])), discrete)
    return penalized(bare, 1.0, time_scale(bare)).scaled(1.0, lengths)


def full_column_rank(D: Array, floor: Array | float = 0.0) -> bool:
    """Tell whether the columns are independent, whatever their lengths, and all longer than `floor`."""
    lengths = np.linalg.norm(D, axis=0)
    if D.shape[0] < D.shape[1] or (lengths <= floor).any():
        return False
    return D.shape[1] <= 1 or _has_own_outputs(D) or bool(np.linalg.svd(D / lengths, compute_uv=False)[-1] > RANK_TOL)


def boundary_zeros(system: System) -> Array:
    """Return the invariant zeros on the stability boundary of a balanced system whose D has full column rank."""
    A, _, C, F = without_cross_term(system)
    C = C * (abs(C) > 100 * EPS * abs(system.C).max(initial=0))
    if full_column_rank(C):
        return np.zeros(0)
    A = A * (abs(A) > 100 * EPS * (abs(system.A) + abs(system.B) @ abs(F)))  # An entry that cancelled is zero.
    zeros = remaining_modes(A, [Modes.of(A, system.discrete).minimal(np.eye(len(A)), C)], system.discrete)
    return sorted_modes(zeros[abs(margins(zeros, system.discrete)) <= 4 * EPS * abs(zeros)])


def lqg_poles(plant: Plant) -> Array:
    """Return the closed-loop poles of a regular plant's LQG design. A static plant gets one pole of unit speed."""
    poles = np.concatenate([with_feedback(side, optimal_gain(side)).poles for side in (plant.P12, plant.P21.T)])
    return poles if len(poles) else np.array([0.0 if plant.discrete else -1.0], dtype=complex)
