"""Time, peak memory and controller order over the size of a network, beside two other routes to the same optimum.

Each run is a process of its own, on one thread. It designs a two-node network first, so that imports are not timed.
A route ends at the first size at which it runs out of time or memory, or does not reach the tolerance.
"""

import json
import os
import platform
import resource
import subprocess
import sys
import time

import matplotlib.pyplot as plt

import normopt
from problems.benchmarks.baselines import vectorized_h2
from problems.plants import chain, five_by_five, platoon, tree
from problems.report import markdown, save_figure, save_text

FAMILIES = {"chain": chain, "tree": tree, "platoon": platoon}
SIZES = {"h2": [3, 5, 10, 20, 50, 100, 200], "hinf": [2, 3, 5, 8, 12, 20]}
ROUTES = {"h2": ["built-in", "cvxpy", "Riccati"], "hinf": ["built-in", "cvxpy"]}
TOL = {"h2": 1e-6, "hinf": 1e-3}
MOST_SECONDS, MOST_BYTES = 90, 8e9
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "RAYON")}


def solve(family, norm, route, nodes):
    G, pattern = FAMILIES[family](int(nodes))
    if route == "Riccati":  # only the optimal value; its controller would have an order of the cube of the size
        return {"norm": vectorized_h2(G, pattern), "status": "optimal", "order": ""}
    problem = normopt.Problem.disturbance_attenuation(G, pattern)
    design = normopt.synthesize(problem, norm, tol=TOL[norm], solver="CLARABEL" if route == "cvxpy" else None)
    return {"norm": design.norm, "status": design.status, "order": design.order}


def one_run(*case):
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (int(MOST_BYTES), int(MOST_BYTES)))
    solve(*case[:-1], 2)
    seconds = []
    while sum(seconds) < 2 and len(seconds) < 5:
        start = time.perf_counter()
        result = solve(*case)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return result | {"seconds": min(seconds), "megabytes": peak}


def in_a_process(*case):
    command, env = [sys.executable, "-m", __spec__.name, *map(str, case)], os.environ | ONE_THREAD
    try:
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return {"status": f"over {MOST_SECONDS} s"}
    if done.returncode and "memory" not in done.stderr.lower():
        raise RuntimeError(f"{case} failed:\n{done.stderr}")
    return {"status": "out of memory"} if done.returncode else json.loads(done.stdout)


def over_sizes():
    rows, (figure, axes) = [], plt.subplots(2, 3, figsize=(10, 6.4), sharey=True, layout="constrained")
    for norm, panels in zip(SIZES, axes, strict=True):
        for family, ax in zip(FAMILIES, panels, strict=True):
            optima = {}
            for route in ROUTES[norm]:
                curve = []
                for nodes in SIZES[norm]:
                    run = in_a_process(family, norm, route, nodes)
                    figures = [""] * 4
                    if "norm" in run:
                        figures = [
                            f"{run['norm']:.7g}",
                            f"{run['seconds']:.3g}",
                            f"{run['megabytes']:.0f}",
                            run["order"],
                        ]
                    rows.append([norm, family, route, nodes, *figures, run["status"]])
                    print(*rows[-1], flush=True)
                    if run["status"] != "optimal":
                        break
                    if abs(run["norm"] / optima.setdefault(nodes, run["norm"]) - 1) > 1.01 * TOL[norm]:
                        raise RuntimeError(f"The routes disagree: {rows[-1]} against {optima[nodes]}")
                    curve.append((nodes, run["seconds"]))
                ax.loglog(*zip(*curve, strict=True), "o-", label=route)
            ax.set(title=f"{'H2' if norm == 'h2' else 'H-infinity'}, {family}", xlabel="Nodes")
            ax.set_xticks(SIZES[norm], map(str, SIZES[norm]))
            ax.set_xticks([], minor=True)
            ax.grid(alpha=0.3)
        panels[0].set_ylabel("Seconds")
        panels[0].legend(fontsize="small")
    save_figure("benchmark.png", figure)
    return markdown(["norm", "family", "route", "nodes", "optimum", "seconds", "peak MB", "order", "status"], rows)


def over_workers(points=64):
    def design(weight):
        problem = normopt.Problem.disturbance_attenuation(*chain(14), control_weight=weight)
        return normopt.synthesize(problem, "hinf")

    seconds = {}
    for workers in (1, 2):
        start = time.perf_counter()
        table = normopt.sweep(design, {"weight": [1 + k / points for k in range(points)]}, workers=workers)
        seconds[workers] = time.perf_counter() - start
        if any(table.errors):
            raise RuntimeError(str(table))
    rows = [[workers, points, f"{value:.1f}", f"{seconds[1] / value:.2f}"] for workers, value in seconds.items()]
    return markdown(["workers", "points", "seconds, with start-up", "speed-up"], rows)


def constrained():
    """A bound on the H-infinity norm as a constraint, beside the plain H-infinity design through the same solver."""
    problem, rows = normopt.Problem.disturbance_attenuation(*five_by_five(discrete=True)), []
    normopt.synthesize(problem, "h2", solver="CLARABEL")
    for name, norm, options in [
        ('"hinf" with solver="CLARABEL"', "hinf", {"solver": "CLARABEL"}),
        ("H2() with Hinf() <= 6", "h2", {"constraints": [normopt.Hinf() <= 6]}),
        ("H2() with Hinf() <= 10, which is slack", "h2", {"constraints": [normopt.Hinf() <= 10]}),
    ]:
        start = time.perf_counter()
        design = normopt.synthesize(problem, norm, **options)
        rows.append([name, f"{time.perf_counter() - start:.3g}", f"{design.norm:.5f}", f"{design.gap:.1e}"])
    return markdown(["5x5 example, discrete, lower triangular", "seconds", "objective", "gap"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(one_run(*sys.argv[1:])))
    else:
        machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}."
        save_text("benchmark.md", "\n\n".join([machine, over_sizes(), over_workers(), constrained()]))
