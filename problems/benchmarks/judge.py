"""A second check of a design, with nothing but NumPy, SciPy and a frequency sweep."""

import numpy as np
import scipy.linalg as la
from scipy.integrate import simpson


def closed_loop(problem, K):
    P, m, p = problem.P, problem.nmeas, problem.ncon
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


def confirmed(design, norm):
    """Whether the controller stabilizes, keeps the pattern and has the stated norm."""
    problem, K, discrete = design.problem, design.controller, bool(design.problem.dt)
    A, B, C, D = closed_loop(problem, K)
    poles = np.linalg.eigvals(A)
    poles = (poles - 1) / (poles + 1) if discrete else poles
    if (poles.real >= 0).any() or (wiring(K) & ~problem.pattern).any():
        return False

    def agrees(value, slack):
        return bool(abs(value - design.norm) <= slack * design.norm + 1e-9)

    if norm == "h2":
        gramian = la.solve_discrete_lyapunov(A, B @ B.T) if discrete else la.solve_continuous_lyapunov(A, -B @ B.T)
        if agrees(np.sqrt(abs(np.trace(C @ gramian @ C.T + discrete * D @ D.T))), 1e-4):
            return True
    # A Gramian loses the slow modes of a stiff loop, so there the H2 norm is integrated over frequency.
    ends = abs(poles).min(initial=1) / 1e6, abs(poles).max(initial=1) * 1e6
    flanks = abs(poles.imag + poles.real * np.sinh(np.linspace(-6, 6, 61))[:, None]).ravel()
    w = np.unique(np.r_[flanks[flanks > ends[0]], np.geomspace(*ends, 3000)])
    w = w[np.r_[True, np.diff(w) > 1e-7 * w[1:]]]
    x = (1 + 1j * w) / (1 - 1j * w) if discrete else 1j * w
    response = np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in x])
    if norm == "hinf":
        return agrees(np.linalg.norm(response, 2, axis=(1, 2)).max(), 2e-3)
    density = (abs(response - (not discrete) * D) ** 2).sum(axis=(1, 2)) * (2 / (1 + w**2) if discrete else 1)
    return agrees(np.sqrt(simpson(density * w, x=np.log(w)) / np.pi), 1e-3)
