"""Random problems of awkward kinds. Each must end in a design that a second check confirms, or in a documented error.

python -m problems.benchmarks.stress [count]
"""

import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import control as ct
import numpy as np
import scipy.linalg as la
from threadpoolctl import threadpool_limits

import normopt
from normopt import Problem
from problems.plants import cascade, in_units, random_network
from problems.report import markdown, save_text

KINDS = (
    "regular",
    "singular",
    "stiff",
    "resonant",
    "rescaled",
    "integrators",
    "blind",
    "any pattern",
    "weighted",
    "static",
)


def random_problem(kind, rng):
    discrete, nodes = bool(rng.integers(2)), int(rng.integers(2, 5))
    options = {"dense": rng.random() < 0.5, "feedthrough": rng.random() < 0.3, "cycles": True}
    G, pattern = random_network(rng, discrete, nodes, blind=0.4 * (kind == "blind"), **options)
    if kind == "stiff":
        G, pattern = cascade(rng, np.logspace(-4, 4, 6) * rng.choice([-1, -1, -1, 1], 6))
    if kind == "resonant":
        G, pattern = cascade(rng, 10 ** rng.uniform(-1, 1.5, 4) * (1j - 1e-4))
    if kind == "integrators":
        eye = np.eye(G.ninputs)
        G = G * ct.ss(eye * discrete, eye, eye, 0, G.dt)
    if kind == "static":
        G = ct.ss([], [], [], G(0.3).real.reshape(G.shape) * (G(0.3).reshape(G.shape).round(9) != 0), True)
    if kind == "any pattern":
        pattern = rng.random(pattern.shape) < 0.6
    pattern = pattern if rng.random() < 0.85 else None
    if kind == "singular":
        weight, noise = [(0, 1), (1, 0), (0, 0)][rng.integers(3)]
        return Problem.disturbance_attenuation(G, pattern, control_weight=weight, noise=noise)
    if kind == "weighted":
        w1 = ct.tf([0.1], [1, -0.99], G.dt) if discrete else ct.tf([1], [1, 0.01])
        return Problem.mixed_sensitivity(G, pattern, w1=w1, w2=0.1)
    problem = Problem.disturbance_attenuation(G, pattern)
    if kind == "rescaled":
        return Problem(in_units(problem.P, *G.shape, rng), *G.shape, pattern)
    return problem


def confirmed(design, norm):
    """Stability, pattern and norm again, with nothing but NumPy, SciPy and a frequency sweep."""
    problem, K = design.problem, design.controller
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
    poles = np.linalg.eigvals(A)
    poles = (poles - 1) / (poles + 1) if P.dt else poles
    reached = K.B != 0
    for _ in range(K.nstates):
        reached = reached | ((K.A != 0) @ reached)
    if (poles.real >= 0).any() or (((K.D != 0) | ((K.C != 0) @ reached)) & ~problem.pattern).any():
        return False
    if n:
        A, (scale, _) = la.matrix_balance(A, permute=False, separate=True)
        B, C = B / scale[:, None], C * scale
    if norm == "h2":
        gramian = la.solve_discrete_lyapunov(A, B @ B.T) if P.dt else la.solve_continuous_lyapunov(A, -B @ B.T)
        value, slack = np.sqrt(abs(np.trace(C @ gramian @ C.T + bool(P.dt) * D @ D.T))), 1e-4
    else:
        w = np.r_[
            0,
            abs(poles.imag + poles.real * np.linspace(-2, 2, 21)[:, None]).ravel(),
            np.geomspace(abs(poles).min(initial=1) / 100, abs(poles).max(initial=1) * 100, 1500),
        ]
        x = (1 + 1j * w) / (1 - 1j * w) if P.dt else 1j * w
        response = C @ np.linalg.solve(x[:, None, None] * np.eye(n) - A, B) + D
        value, slack = np.linalg.norm(response, 2, axis=(1, 2)).max(), 2e-3
    return bool(abs(value - design.norm) <= slack * design.norm + 1e-9 and design.lower_bound <= design.norm)


def outcome(seed):
    kind, norm = KINDS[seed % len(KINDS)], ("h2", "hinf")[seed // len(KINDS) % 2]
    start = time.perf_counter()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped the modes")
        try:
            design = normopt.synthesize(random_problem(kind, np.random.default_rng(seed)), norm)
        except normopt.NormoptError as error:
            return kind, type(error).__name__, time.perf_counter() - start
        seconds = time.perf_counter() - start
        return kind, design.status if confirmed(design, norm) else "NOT CONFIRMED", seconds


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)))
    counts = Counter((kind, result) for kind, result, _ in outcomes)
    columns = [result for result, _ in Counter(result for _, result, _ in outcomes).most_common()]
    rows = []
    for kind in KINDS:
        slowest = max(seconds for name, _, seconds in outcomes if name == kind)
        rows.append([kind, *(counts[kind, result] for result in columns), f"{slowest:.1f}"])
    rows.append(["all", *(sum(counts[kind, result] for kind in KINDS) for result in columns), ""])
    save_text("stress.md", markdown(["kind", *columns, "slowest, s"], rows))
    sys.exit("NOT CONFIRMED" in columns)
