"""What one would write without normopt. The benchmark times these, and the tests compare against them."""

import control as ct
import numpy as np
import scipy.linalg as la


def _riccati(A, B, Q, R, discrete, S=None):
    return (la.solve_discrete_are if discrete else la.solve_continuous_are)(A, B, Q, R, s=S)


def _local_gain(A, B, C, pattern, discrete):
    """A stabilizing state feedback, subsystem by subsystem, for a G whose matrices show its structure."""
    paths = np.linalg.matrix_power((A != 0) + np.eye(len(A)), len(A)) > 0
    F = np.zeros(B.T.shape)
    for row in np.unique(pattern, axis=0):
        controls = (pattern == row).all(axis=1)
        own = (paths @ B[:, controls].any(axis=1)) & (C[row].any(axis=0) @ paths)
        if own.any():
            a, b = A[np.ix_(own, own)], B[np.ix_(own, controls)]
            X = _riccati(a, b, np.eye(len(a)), np.eye(b.shape[1]), discrete)
            gain = np.linalg.solve(np.eye(b.shape[1]) + b.T @ X @ b, b.T @ X @ a) if discrete else b.T @ X
            F[np.ix_(controls, own)] = gain
    return F


def affine_loop(G, pattern):
    """(T1, T2, T3) of disturbance attenuation with unit weights, for a strictly proper G."""
    A, B, C, discrete = G.A, G.B, G.C, bool(G.dt)
    (n, p), m = B.shape, len(C)
    F, L = _local_gain(A, B, C, pattern, discrete), _local_gain(A.T, C.T, B.T, pattern.T, discrete).T
    B1, D21, C1, D12 = (
        np.c_[B, np.zeros((n, m))],
        np.eye(m, p + m, k=p),
        np.r_[C, np.zeros((p, n))],
        np.eye(m + p, p, k=-m),
    )
    T2, T3 = ct.ss(A - B @ F, B, C1 - D12 @ F, D12, G.dt), ct.ss(A - L @ C, B1 + L @ D21, -C, D21, G.dt)
    T1 = ct.ss(np.block([[T2.A, B @ F], [0 * A, T3.A]]), np.r_[B1, T3.B], np.c_[T2.C, D12 @ F], 0, G.dt)
    return T1, T2, T3


def vectorized_h2(G, pattern):
    """The exact H2 optimum of disturbance attenuation (Rotkowitz and Lall, 2006).

    ``vec(T1 + T2 Q T3)`` is one column, driven by the allowed entries of Q: a regulator problem of order n^2.
    """
    T1, T2, T3 = affine_loop(G, pattern)
    nw, p = T1.ninputs, T2.ninputs
    first = ct.ss(*(np.kron(M.T, np.eye(p)) for M in (T3.A, T3.C, T3.B, T3.D)), G.dt)
    second = ct.ss(*(np.kron(np.eye(nw), M) for M in (T2.A, T2.B, T2.C, T2.D)), G.dt)
    steered = (second * first)[:, np.flatnonzero(pattern.ravel(order="F")).tolist()]
    A = la.block_diag(np.kron(np.eye(nw), T1.A), steered.A)
    B = np.r_[np.zeros((nw * T1.nstates, steered.ninputs)), steered.B]
    C, D = np.c_[np.kron(np.eye(nw), T1.C), steered.C], steered.D
    start = np.r_[T1.B.ravel(order="F"), np.zeros(steered.nstates)]
    X = _riccati(A, B, C.T @ C, D.T @ D, bool(G.dt), C.T @ D)
    cost = start @ X @ start
    if G.dt:  # the feedthrough of Q acts along with the impulse
        cost -= (B.T @ X @ start) @ np.linalg.solve(D.T @ D + B.T @ X @ B, B.T @ X @ start)
    return float(np.sqrt(cost))
