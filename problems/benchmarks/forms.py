"""How long a fixed form takes to tune: beside a short SciPy script, and as plants and loops are added."""

import itertools

import control as ct
import numpy as np

import normopt
from normopt import PID, Problem, Tunable
from problems.benchmarks.baselines import sampled_slsqp
from problems.benchmarks.measure import peak_megabytes, timed
from problems.plants import pade_model, skogestad_column, wood_berry
from problems.report import markdown, save_text

s = ct.tf("s")
TRACKING = (s / 2 + 0.05) / s
CORNERS = list(itertools.product((0.8, 1.2), repeat=2))


def columns(valves):
    return [
        Problem.mixed_sensitivity(pade_model(wood_berry(each), 2), np.eye(2), w1=TRACKING, w2=0.5) for each in valves
    ]


def separate_pi(gains, s):
    kp, ki = np.split(gains, 2)
    return np.diag(kp) + np.diag(ki) / s


def decoupled_pi(D, kp, ki):
    return ct.ss(np.zeros((2, 2)), D, np.diag(ki), np.diag(kp) @ D)


def jobs():
    """For each: its problems and its form; and the script's controller, first gains and band."""
    cautious = np.array([0.2, -0.03, 0.01, -0.004])
    yield "two PI loops", columns([(1, 1)]), PID("PI"), (separate_pi, cautious, (1e-3, 30))
    yield "the same on four plants", columns(CORNERS), PID("PI"), (separate_pi, cautious, (1e-3, 30))

    lag = ct.ss((1 - s) / (1 + 5 * s) ** 2)  # Hovd and Skogestad's plant, paired as they advise
    G = ct.append(lag, lag, lag) * np.array([[-4.19, -25.96, 1], [1, -25.96, 6.19], [1, 1, 1]])
    problem = Problem.mixed_sensitivity(G, np.eye(3), w1=(s / 2 + 0.0023) / s, w2=0.1)
    cautious = np.array([-0.2, -0.02, 0.2, -0.002, -0.0002, 0.002])
    yield "three PI loops", [problem], PID("PI"), (separate_pi, cautious, (1e-4, 10))

    late = ct.ss((2 - s) / (2 + s))
    plants = [skogestad_column() * ct.append(*(gain * late for gain in valves)) for valves in CORNERS]
    problems = [Problem.mixed_sensitivity(G, w1=TRACKING, w2=0.01) for G in plants]
    form = Tunable(decoupled_pi, D=np.diag([1.0, -1]), kp=[0.2, 0.2], ki=[0.01, 0.01])
    first = np.concatenate([value.ravel() for value in form.initial.values()])
    script = lambda gains, s: separate_pi(gains[4:], s) @ gains[:4].reshape(2, 2), first, (1e-3, 30)
    yield "a decoupler on four plants", problems, form, script


def best_of_three(function, *arguments):
    return min((timed(function, *arguments) for _ in range(3)), key=lambda run: run[1])


def beside_the_script():
    rows = []
    for name, problems, form, script in jobs():
        norm, script_seconds = best_of_three(sampled_slsqp, problems, *script)
        design, seconds = best_of_three(normopt.tune, problems, "hinf", form)
        later = best_of_three(normopt.assess, problems, design, "hinf")[1], best_of_three(design.discretize, 0.05)[1]
        rows.append(
            [name, f"{norm:.4f}", f"{design.norm:.4f}", *(f"{t:.2f}" for t in (script_seconds, seconds, *later))]
        )
    header = ["job", "script's norm", "tune's norm", "script, s", "tune, s", "assess, s", "discretize, s"]
    return markdown(header, rows)


def row_of_loops(count):
    """Lags that each feel their neighbours' valves, one time unit late."""
    speeds = np.diag(1 / np.linspace(4, 8, count))
    coupling = np.eye(count) + 0.3 * np.eye(count, k=1) - 0.15 * np.eye(count, k=-1)
    G = ct.ss(-speeds, speeds @ coupling, np.eye(count), 0) * ct.append(*count * [ct.ss((2 - s) / (2 + s))])
    return [Problem.mixed_sensitivity(G, np.eye(count), w1=(s / 2 + 0.1) / s, w2=0.3)]


def growth():
    inside = np.random.default_rng(0).uniform(0.8, 1.2, (36, 2))
    sets = [columns(CORNERS), columns([*CORNERS, *inside]), row_of_loops(2), row_of_loops(20)]
    rows = []
    for problems in sets:
        design, seconds = best_of_three(normopt.tune, problems, "hinf", PID("PI"))
        rows.append(
            [len(problems), problems[0].ncon, f"{design.norm:.4f}", f"{seconds:.2f}", f"{peak_megabytes():.0f}"]
        )
    return markdown(["plants", "PI loops", "norm", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    save_text("benchmark_forms.md", f"{beside_the_script()}\n\n{growth()}")
