"""What one would write without normopt. The benchmark times these, and the tests compare against them."""

import control as ct
import cvxpy as cp
import numpy as np
import scipy.linalg as la
from scipy import sparse
from scipy.optimize import NonlinearConstraint, minimize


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


def system_level(G, pattern, norm, level=None):
    """The optimum by system level synthesis in cvxpy, for a discrete G with B = C = I. `level` bounds the peak gain.

    The unknowns are the taps of an FIR closed loop, on the pattern's entries. The peak gain is sampled.
    """
    n, taps = len(G.A), 20 if norm == "h2" and level is None else 10
    entries = np.flatnonzero(pattern)
    spread = sparse.eye_array(n * n, format="csc")[:, entries]
    left, right = (spread.T @ sparse.kron(*pair) @ spread for pair in ((G.A, np.eye(n)), (np.eye(n), G.A.T)))
    xd, xn, ud, un = maps = [cp.Variable((len(entries), taps + 1)) for _ in range(4)]  # (state, control) from (d, n)
    later, pulse = np.eye(taps + 1, k=-1), np.outer(np.eye(n).ravel()[entries], np.eye(1, taps + 1))
    rules = [xd @ later == left @ xd + ud + pulse, xn @ later == left @ xn + un, ud @ later == right @ ud + un]
    rules += [own[:, 0] == 0 for own in (xd, xn, ud)]
    energy, peak = sum(map(cp.sum_squares, maps)), cp.Variable()
    for angle in np.linspace(0, np.pi, 30) if norm == "hinf" or level else ():
        real, imaginary = (
            cp.bmat(
                [[cp.reshape(spread @ own @ wave, (n, n), order="C") for own in row] for row in ((xd, xn), (ud, un))]
            )
            for wave in (np.cos(angle * np.arange(taps + 1)), np.sin(angle * np.arange(taps + 1)))
        )
        rules.append(cp.sigma_max(cp.bmat([[real, -imaginary], [imaginary, real]])) <= (level or peak))
    loose = {"tol_gap_rel": 1e-4, "tol_gap_abs": 1e-4, "tol_feas": 1e-5} if taps == 10 else {}
    value = cp.Problem(cp.Minimize(peak if norm == "hinf" else energy), rules).solve(solver="CLARABEL", **loose)
    return float(value if norm == "hinf" else np.sqrt(value))


def sampled_slsqp(problems, response, first, band):
    """The least worst peak gain that SLSQP finds from the gains `first`, on 150 frequencies and by finite differences.

    ``response(gains, s)`` is the controller at each point s. Nothing checks that the loop is stable.
    """
    s = 1j * np.geomspace(*band, 150)
    nz, nw = problems[0].P.noutputs - problems[0].nmeas, problems[0].P.ninputs - problems[0].ncon
    samples = np.array([np.moveaxis(problem.P(s), -1, 0) for problem in problems])
    (P11, P12), (P21, P22) = (np.split(rows, [nw], axis=-1) for rows in np.split(samples, [nz], axis=-2))
    units = np.where(first, np.abs(first), 1)

    def gains(x):
        K = response(units * x, s[:, None, None])
        T = P11 + P12 @ np.linalg.solve(np.eye(K.shape[1]) - K @ P22, K @ P21)
        return np.linalg.svd(T, compute_uv=False)[..., 0].ravel()

    # The unknowns are the level, and then the gains.
    start = np.append(gains(first / units).max(), first / units)
    below_level = NonlinearConstraint(lambda unknowns: unknowns[0] - gains(unknowns[1:]), 0, np.inf)
    result = minimize(lambda unknowns: unknowns[0], start, method="SLSQP", constraints=below_level, tol=1e-4)
    return gains(result.x[1:]).max()
