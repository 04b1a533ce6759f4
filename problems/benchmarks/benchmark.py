"""Time, peak memory and controller order over the size of a network, beside what one would write instead.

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
from problems.benchmarks.baselines import system_level, vectorized_h2
from problems.benchmarks.measure import peak_megabytes
from problems.plants import chain, five_by_five, platoon, tree
from problems.report import markdown, save_figure, save_text

FAMILIES = {"chain": chain, "tree": tree, "platoon": platoon}
# "mixed" is H2 under a bound on the H-infinity norm.
SIZES = {
    ("h2", "chain"): [5, 10, 20, 40, 100, 200],
    ("h2", "tree"): [5, 10, 20, 40, 100, 200, 1000],
    ("h2", "platoon"): [5, 10, 20, 40, 100],
    ("mixed", "chain"): [3, 5, 8, 20],
    ("hinf", "chain"): [3, 5, 8, 20, 50],
    ("hinf", "tree"): [3, 5, 8, 20, 50],
    ("hinf", "platoon"): [2, 4, 8, 12],
    ("mixed", "tree"): [3, 5, 8, 20],
}
TITLES = {"h2": "H2", "hinf": "H-infinity", "mixed": "H2 under H-infinity"}
TOL, LEVEL = {"h2": 1e-6, "hinf": 1e-3, "mixed": 1e-3}, {"chain": 2.5, "tree": 2.8}
MOST_SECONDS, MOST_BYTES = 60, 8e9
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "RAYON")}


def solve(family, norm, route, nodes):
    G, pattern = FAMILIES[family](int(nodes))
    objective, level = ("h2", LEVEL[family]) if norm == "mixed" else (norm, None)
    if route != "normopt":  # only the optimal value, with no controller, check or bound
        value = vectorized_h2(G, pattern) if route == "Riccati" else system_level(G, pattern, objective, level)
        return {"norm": value, "status": "optimal", "order": ""}
    problem, rules = normopt.Problem.disturbance_attenuation(G, pattern), [normopt.Hinf() <= level] if level else []
    design = normopt.synthesize(problem, objective, constraints=rules, tol=TOL[norm])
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
    return result | {"seconds": min(seconds), "megabytes": peak_megabytes()}


def in_a_process(*case):
    command, env = [sys.executable, "-m", __spec__.name, *map(str, case)], os.environ | ONE_THREAD
    try:
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return {"status": f"over {MOST_SECONDS} s"}
    if done.returncode and "memory" not in done.stderr.lower():
        raise RuntimeError(f"{case} failed:\n{done.stderr}")
    return {"status": "out of memory"} if done.returncode else json.loads(done.stdout)


def one_curve(norm, family, route, optima):
    for nodes in SIZES[norm, family]:
        run = in_a_process(family, norm, route, nodes)
        print(norm, family, route, nodes, run, flush=True)
        yield nodes, run
        if run["status"] != "optimal":
            return
        if abs(run["norm"] / optima.setdefault(nodes, run["norm"]) - 1) > 10 * TOL[norm]:
            raise RuntimeError(f"The routes disagree: {run} against {optima[nodes]}")


def over_sizes():
    rows, (figure, axes) = [], plt.subplots(2, 4, figsize=(12, 6.4), sharey=True, layout="constrained")
    for ((norm, family), sizes), ax in zip(SIZES.items(), axes.flat, strict=True):
        optima = {}
        for route in ["normopt", *["cvxpy"] * (family != "platoon"), *["Riccati"] * (norm == "h2")]:
            runs = dict(one_curve(norm, family, route, optima))
            for nodes, run in runs.items():
                shown = {"norm": ".7g", "seconds": ".3g", "megabytes": ".0f", "order": "", "status": ""}
                rows.append(
                    [norm, family, route, nodes, *(format(run[key], shown[key]) if key in run else "" for key in shown)]
                )
            times = {nodes: run["seconds"] for nodes, run in runs.items() if run["status"] == "optimal"}
            ax.loglog(
                list(times),
                list(times.values()),
                "o-",
                label=route,
                color=f"C{['normopt', 'cvxpy', 'Riccati'].index(route)}",
            )
        ax.set(title=f"{TITLES[norm]}, {family}", xlabel="Nodes")
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.3)
    for ax in axes[:, 0]:
        ax.set_ylabel("Seconds")
    axes[0, 0].legend(fontsize="small")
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
    """A bound on the H-infinity norm as a constraint, on the built-in solver and through cvxpy."""
    problem, rows = normopt.Problem.disturbance_attenuation(*five_by_five(discrete=True)), []
    normopt.synthesize(problem, "h2", solver="CLARABEL")
    for name, norm, options in [
        ("H2() with Hinf() <= 6", "h2", {"constraints": [normopt.Hinf() <= 6]}),
        ('The same with solver="CLARABEL"', "h2", {"constraints": [normopt.Hinf() <= 6], "solver": "CLARABEL"}),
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
