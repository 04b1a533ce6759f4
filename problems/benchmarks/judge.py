"""A second check of a design, with nothing but NumPy, SciPy and a frequency sweep."""

import numpy as np
import scipy.linalg as la
from scipy.integrate import simpson
from scipy.optimize import minimize_scalar


def closed_loop(P, K):
    """The matrices of the loop under u = K y, balanced."""
    p, m = K.D.shape
    (B1, B2), (C1, C2) = np.hsplit(P.B, [-p]), np.vsplit(P.C, [-m])
    (D11, D12), (D21, D22) = (np.hsplit(rows, [-p]) for rows in np.vsplit(P.D, [-m]))
    u = np.linalg.solve(np.eye(p) - K.D @ D22, np.c_[K.D @ C2, K.C, K.D @ D21])
    y = np.c_[C2, np.zeros((m, K.nstates)), D21] + D22 @ u
    whole = np.r_[
        np.c_[P.A, np.zeros((P.nstates, K.nstates)), B1] + B2 @ u,
        np.c_[np.zeros((K.nstates, P.nstates)), K.A, np.zeros((K.nstates, B1.shape[1]))] + K.B @ y,
        np.c_[C1, np.zeros((len(C1), K.nstates)), D11] + D12 @ u,
    ]
    n = P.nstates + K.nstates
    A, B, C, D = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    if not n:
        return A, B, C, D
    A, (scale, _) = la.matrix_balance(A, permute=False, separate=True)
    return A, B / scale[:, None], C * scale, D


def wiring(K):
    reached = K.B != 0
    for _ in range(K.nstates):
        reached = reached | ((K.A != 0) @ reached)
    return (K.D != 0) | ((K.C != 0) @ reached)


def half_plane_poles(A, discrete):
    poles = np.linalg.eigvals(A)
    return (poles - 1) / (poles + 1) if discrete else poles


def sweep(poles, count=3000):
    """Frequencies far past all poles, and on the flanks of each."""
    ends = abs(poles).min(initial=1) / 1e6, abs(poles).max(initial=1) * 1e6
    flanks = abs(poles.imag + poles.real * np.sinh(np.linspace(-6, 6, 61))[:, None]).ravel()
    w = np.unique(np.r_[flanks[flanks > ends[0]], np.geomspace(*ends, count)])
    return w[np.r_[True, np.diff(w) > 1e-7 * w[1:]]]


def response(loop, w, discrete):
    """In discrete time, w is the tangent of half the angle."""
    A, B, C, D = loop
    points = (1 + 1j * w) / (1 - 1j * w) if discrete else 1j * w
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in points])


def gramian_norm(loop, discrete):
    A, B, C, D = loop
    gramian = la.solve_discrete_lyapunov(A, B @ B.T) if discrete else la.solve_continuous_lyapunov(A, -B @ B.T)
    return np.sqrt(abs(np.trace(C @ gramian @ C.T + discrete * D @ D.T)))


def peak_gain(loop, discrete):
    """The highest points of a sweep, each refined between its neighbours."""

    def gains(w):
        return np.linalg.norm(response(loop, np.atleast_1d(w), discrete), 2, axis=(1, 2))

    w = sweep(half_plane_poles(loop[0], discrete), 600)
    swept = gains(w)
    tops = 1 + np.flatnonzero((swept[1:-1] > swept[:-2]) & (swept[1:-1] >= swept[2:]))
    peak = swept.max()
    for k in tops[np.argsort(-swept[tops])[:8]]:
        accuracy = {"xatol": 1e-5 * (w[k + 1] - w[k - 1])}
        peak = max(peak, -minimize_scalar(lambda at: -gains(at)[0], bounds=(w[k - 1], w[k + 1]), options=accuracy).fun)
    return peak


def confirmed(design, norm):
    """Whether the controller stabilizes, keeps the pattern and has the stated norm."""
    problem, K, discrete = design.problem, design.controller, bool(design.problem.dt)
    loop = closed_loop(problem.P, K)
    poles = half_plane_poles(loop[0], discrete)
    if (poles.real >= 0).any() or (wiring(K) & ~problem.pattern).any():
        return False

    def agrees(value, slack):
        return bool(abs(value - design.norm) <= slack * design.norm + 1e-9)

    if norm == "h2" and agrees(gramian_norm(loop, discrete), 1e-4):
        return True
    # A Gramian loses the slow modes of a stiff loop, so there the H2 norm is integrated over frequency.
    w = sweep(poles)
    values = response(loop, w, discrete)
    if norm == "hinf":
        return agrees(np.linalg.norm(values, 2, axis=(1, 2)).max(), 2e-3)
    density = (abs(values - (not discrete) * loop[3]) ** 2).sum(axis=(1, 2)) * (2 / (1 + w**2) if discrete else 1)
    return agrees(np.sqrt(simpson(density * w, x=np.log(w)) / np.pi), 1e-3)
