"""How long an uncertain problem takes: beside its nominal one, and as parameters are added."""

import control as ct
import numpy as np

import normopt
from normopt import PID, Problem, Uncertain, Unmodelled
from problems.benchmarks.forms import TRACKING, best_of_three
from problems.plants import skogestad_column
from problems.report import markdown, save_text

s = ct.tf("s")
VALVES = Unmodelled((s + 0.2) / (0.5 * s + 1))
# The gains and the lags of four paths, and the lags of two valves.
NOMINAL = np.array([2, 5, 1.5, 4, 1, 8, -1, 6, 0.5, 0.8])


def two_loops(**factors):
    values = NOMINAL * np.pad(list(factors.values()), (0, len(NOMINAL) - len(factors)), constant_values=1)
    gains, lags = values[:8:2], values[1:8:2]
    paths = ct.ss(np.diag(-1 / lags), np.eye(2)[[0, 1, 1, 0]], np.eye(2)[:, [0, 1, 0, 1]] * gains / lags, 0)
    valves = ct.ss(np.diag(-1 / values[8:]), np.diag(1 / values[8:]), np.eye(2), 0)
    return Problem.mixed_sensitivity(paths * valves, np.eye(2), w1=(s / 2 + 0.3) / s, w2=0.3)


def jobs():
    G = skogestad_column()
    yield "the column at free order, under Delta", Problem.mixed_sensitivity(G, w1=TRACKING, uncertainty=VALVES), None
    for name, uncertainty in (("nominal", None), ("under Delta", VALVES)):
        problem = Problem.mixed_sensitivity(G, np.eye(2), w1=TRACKING, uncertainty=uncertainty)
        yield f"the column with two PI loops, {name}", problem, PID("PI")
    for count in (1, 3, 10):
        plants = Uncertain(two_loops, **{f"p{k}": (0.8, 1.2) for k in range(count)})
        yield f"two PI loops, {count} of 10 parameters uncertain", plants, PID("PI")


if __name__ == "__main__":
    rows = []
    for name, problem, form in jobs():
        design, seconds = best_of_three(normopt.tune, problem, "hinf", form)
        rows.append([name, f"{design.norm:.4f}", design.order, len(design.models), f"{seconds:.2f}"])
    save_text("benchmark_robust.md", markdown(["job", "norm", "order", "cases kept", "seconds"], rows))
