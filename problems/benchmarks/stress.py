"""Random problems of awkward kinds. Each must end in a design that a second check confirms, or in a documented error.

Each bound is held against the controller of a second run at a tenth of the tolerance, and that run's bound against the
first controller. A time limit that was not reached must have changed nothing.

python -m problems.benchmarks.stress [count]
"""

import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import normopt
from normopt import Problem
from problems.benchmarks.judge import confirmed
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
    "fast weight",
    "fine sampling",
    "time limit",
)


def random_problem(kind, rng):
    discrete, nodes = bool(rng.integers(2)), int(rng.integers(2, 5))
    options = {"dense": rng.random() < 0.5, "feedthrough": rng.random() < 0.3, "cycles": True}
    G, pattern = random_network(rng, discrete, nodes, blind=0.4 * (kind == "blind"), **options)
    if kind == "stiff":
        G, pattern = cascade(rng, np.logspace(-4, 4, 6) * rng.choice([-1, -1, -1, 1], 6))
    if kind == "resonant":
        G, pattern = cascade(rng, 10 ** rng.uniform(-1, 1.5, 4) * (1j - 1e-4))
    if kind == "fine sampling":
        G, pattern = random_network(rng, False, nodes, **options)
        G = ct.c2d(G, 10 ** rng.uniform(-5, -2))
    if kind == "fast weight":
        G, pattern = random_network(rng, False, nodes, **options)
        weight = ct.tf([1, 10 ** rng.uniform(-1, 1)], [10 ** rng.uniform(-7, -3), 1])
        return Problem.disturbance_attenuation(G, pattern, **{("control_weight", "noise")[rng.integers(2)]: weight})
    if kind == "integrators":
        eye = np.eye(G.ninputs)
        G = G * ct.ss(eye * discrete, eye, eye, 0, G.dt)
    if kind == "static":
        G = ct.ss([], [], [], G(0.3).real.reshape(G.shape) * (G(0.3).reshape(G.shape).round(9) != 0), True)
    if kind == "any pattern":
        pattern = rng.random(pattern.shape) < 0.6
    pattern = pattern if rng.random() < 0.85 else None
    if kind == "singular" or (kind == "time limit" and rng.random() < 0.7):
        weight, noise = [(0, 1), (1, 0), (0, 0)][rng.integers(3)]
        return Problem.disturbance_attenuation(G, pattern, control_weight=weight, noise=noise)
    if kind == "weighted":
        w1 = ct.tf([0.1], [1, -0.99], G.dt) if discrete else ct.tf([1], [1, 0.01])
        return Problem.mixed_sensitivity(G, pattern, w1=w1, w2=0.1)
    problem = Problem.disturbance_attenuation(G, pattern)
    if kind == "rescaled":
        return Problem(in_units(problem.P, *G.shape, rng), *G.shape, pattern)
    return problem


FAULTS = ("NOT CONFIRMED", "FALSE BOUND", "CHANGED BY THE LIMIT", "RAW EXCEPTION", "TOO SLOW")
MOST_SECONDS = 60


def judged(design, norm, limit):
    if not confirmed(design, norm):
        return "NOT CONFIRMED"
    if limit and "time limit" not in design.message and str(normopt.synthesize(design.problem, norm)) != str(design):
        return "CHANGED BY THE LIMIT"
    with suppress(normopt.SolverError):
        rival = normopt.synthesize(design.problem, norm, tol=design.tol / 10, time_limit=1)
        if max(design.lower_bound, rival.lower_bound) > min(design.norm, rival.norm) * (1 + 3e-7):
            return "FALSE BOUND"
    return design.status


def outcome(seed):
    kind, norm, rng = KINDS[seed % len(KINDS)], ("h2", "hinf")[seed // len(KINDS) % 2], np.random.default_rng(seed)
    start, seconds = time.perf_counter(), None
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped the modes")
        warnings.filterwarnings("error", "A lower bound was dropped")
        try:
            problem, limit = random_problem(kind, rng), 10 ** rng.uniform(-1.3, 1.3) if kind == "time limit" else None
            design = normopt.synthesize(problem, norm, time_limit=limit)
            seconds = time.perf_counter() - start
            result = "TOO SLOW" if seconds > MOST_SECONDS else judged(design, norm, limit)
        except normopt.NormoptError as error:
            result = type(error).__name__
        except Exception as error:
            result = "FALSE BOUND" if isinstance(error, RuntimeWarning) else "RAW EXCEPTION"
    if result in FAULTS:
        print(f"Seed {seed}, {kind}, {norm}: {result}", flush=True)
    return kind, result, seconds or time.perf_counter() - start


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)))
    counts = Counter((kind, result) for kind, result, _ in outcomes)
    columns = [result for result, _ in Counter(result for _, result, _ in outcomes).most_common()]
    rows = []
    for kind in KINDS:
        slowest = max(seconds for name, _, seconds in outcomes if name == kind)
        rows.append([kind, *(counts[kind, result] for result in columns), f"{slowest:.1f}"])
    rows.append(["all", *(sum(counts[kind, result] for kind in KINDS) for result in columns), ""])
    save_text("stress.md", markdown(["kind", *columns, "slowest, s"], rows))
    sys.exit(any(fault in columns for fault in FAULTS))
