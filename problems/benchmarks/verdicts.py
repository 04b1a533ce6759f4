"""The verdict on stability under dead time, against the poles of a finely sampled loop.

The judge samples each entry and the controller by Tustin's method, with a shift register for each dead time, and takes
eigenvalues. Half of the loops have their gain within 3% of where the judge's verdict changes.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import control as ct
import numpy as np
import scipy.linalg as la
from scipy.signal import cont2discrete
from threadpoolctl import threadpool_limits

import normopt
from normopt.lti.system import System
from normopt.plants.nyquist import verdict
from normopt.problem import true_G
from problems.report import markdown, save_text

PERIOD = 0.025
# Tustin's method moves a pole by about this much, so the judge says nothing about one that is nearer to the axis.
UNSURE = 5e-4
# Where the two disagree, the judge samples this many times more finely.
FINER = 12
OUTCOMES = ("stable", "unstable", "judge unsure", "cannot tell", "called unstable wrongly", "CALLED STABLE WRONGLY")


def entry(rng):
    """A lag, an integrator, an unstable pole or a resonance, with states of its own."""
    kind = rng.choice(["lag", "integrator", "unstable", "resonance"], p=[0.5, 0.15, 0.15, 0.2])
    gain, speed = rng.choice([-1, 1]) * rng.uniform(0.3, 2), rng.uniform(0.3, 2)
    if kind == "resonance":
        A = speed * np.array([[0, 1], [-1, -2 * 10 ** rng.uniform(-1.7, -0.5)]])
        return ct.ss(A, [[0], [speed]], [[gain, 0]], 0)
    return ct.ss({"lag": -speed, "integrator": 0, "unstable": speed / 5}[kind], 1, gain, 0)


def drawn_loop(rng):
    """The entries, their dead times in periods, and a controller. Some loops are two copies of one."""
    size = int(rng.integers(1, 3))
    entries = [
        [entry(rng) if i == j else 0.3 * ct.ss(-rng.uniform(0.5, 2), 1, rng.normal(), 0) for j in range(size)]
        for i in range(size)
    ]
    lags = rng.integers(2, 30, (size, size))
    loops = []
    for i in range(size):
        sign = np.sign(entries[i][i].C[0, 0]) * rng.choice([1, -1], p=[0.93, 0.07])
        pi = ct.ss(0, 1, rng.uniform(0.02, 0.4), 1) if rng.random() < 0.6 else ct.ss([], [], [], 1)
        pole = rng.choice([-4, -1.5, 0.2], p=[0.6, 0.3, 0.1])
        loops.append(sign * pi * (ct.ss(pole, 1, pole + 0.7, 1) if rng.random() < 0.5 else 1))
    if size == 2 and rng.random() < 0.25:
        entries, loops = [[entries[0][0], None], [None, entries[0][0]]], [loops[0]] * 2
        lags[1, 1] = lags[0, 0]
    return entries, lags, ct.append(*loops)


def tustin(system, finer=1):
    if not system.nstates:
        return system.A, system.B, system.C, system.D
    return cont2discrete((system.A, system.B, system.C, system.D), PERIOD / finer, "bilinear")[:4]


def sampled_plant(entries, lags, finer=1):
    """Each entry has a shift register at its input."""
    size, parts = len(entries), []
    for (i, j), lag in np.ndenumerate(finer * lags):
        if entries[i][j] is not None:
            A, B, C, D = tustin(entries[i][j], finer)
            late = np.block([[A, np.zeros((len(A), lag - 1)), B], [np.zeros((lag, len(A))), np.eye(lag, k=-1)]])
            drive = np.outer(np.eye(len(late))[len(A)], np.eye(size)[j])
            parts.append((late, drive, np.outer(np.eye(size)[i], np.hstack([C, np.zeros((1, lag - 1)), D]))))
    A, B, C = zip(*parts, strict=True)
    return la.block_diag(*A), np.vstack(B), np.hstack(C)


def growth(plant, K, gain):
    """The largest real part of a pole."""
    (A, B, C), (a, b, c, d) = plant, K
    return np.log(abs(np.linalg.eigvals(np.block([[A - gain * B @ d @ C, gain * B @ c], [-b @ C, a]]))).max()) / PERIOD


def near_the_boundary(plant, K, rng):
    gains = np.geomspace(0.03, 30, 7)
    is_stable = [growth(plant, K, gain) < 0 for gain in gains]
    if len(set(is_stable)) == 1:
        return None
    k = rng.choice(np.flatnonzero(np.diff(is_stable)))
    low, high = gains[k : k + 2]
    for _ in range(8):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if (growth(plant, K, middle) < 0) == is_stable[k] else (low, middle)
    return low * (1 + rng.choice([-1, 1]) * rng.uniform(0.01, 0.03))


def outcome(seed):
    rng, gain = np.random.default_rng(seed), None
    with threadpool_limits(1):
        while gain is None:
            entries, lags, K = drawn_loop(rng)
            plant, sampled_K = sampled_plant(entries, lags), tustin(K)
            gain = near_the_boundary(plant, sampled_K, rng) if seed % 2 else 10 ** rng.uniform(-1, 0.8)
        used = [(i, j) for i, j in np.ndindex(lags.shape) if entries[i][j] is not None]
        rows, columns = (np.eye(len(lags))[list(side)] for side in zip(*used, strict=True))
        G = rows.T * ct.append(*(entries[i][j] for i, j in used)) * columns
        late = true_G(normopt.Problem.closed_loop(normopt.DeadTime(G, lags * PERIOD)))
        count = verdict(late, System(K.A, K.B, -gain * K.C, -gain * K.D, False)).unstable
        rate = growth(plant, sampled_K, gain)
        if (count == 0) != (rate < 0):  # A fast pole may have been moved further than that.
            rate = FINER * growth(sampled_plant(entries, lags, FINER), tustin(K, FINER), gain)
    if abs(rate) < UNSURE:
        return "judge unsure"
    if count is None:
        return "cannot tell"
    return OUTCOMES[bool(count)] if bool(count) == (rate > 0) else OUTCOMES[4 if count else 5]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(int(sys.argv[1]) if len(sys.argv) > 1 else 1400), chunksize=10))
    kinds = {"at random": Counter(outcomes[::2]), "near the boundary": Counter(outcomes[1::2])}
    rows = [[kind, *(counts[name] for name in OUTCOMES)] for kind, counts in kinds.items()]
    save_text("verdicts.md", markdown(["gain", *map(str.lower, OUTCOMES)], rows))
    print(*(f"Seed {seed}: {each}" for seed, each in enumerate(outcomes) if each in OUTCOMES[3:]), sep="\n")
    sys.exit(OUTCOMES[5] in outcomes)
