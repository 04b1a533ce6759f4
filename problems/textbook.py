"""Three textbook jobs, from the plant to separate sampled loops.

The column is Wood and Berry's (1973), and the tanks are Johansson's (2000) at the minimum-phase operating point. The
two power areas have figures that are usual in textbooks.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from plants import wood_berry
from report import markdown, save_figure, save_text

import normopt
from normopt import PID, Problem, StepEnvelope

s = ct.tf("s")


def column():
    """Two PI loops, with a limit on the valves at all times. In minutes."""
    problem = Problem.mixed_sensitivity(wood_berry(), np.eye(2), w1=(s / 2 + 0.05) / s, w2=0.5)
    limit = StepEnvelope.peak([0, 150], 0.5, "u")
    return normopt.tune(problem, "hinf", PID("PI"), constraints=[limit], starts=4)


def tanks():
    """With all links, and both levels within 5% after a minute. In seconds."""
    A = np.diag(-1 / np.array([62, 90, 23, 30])) + np.diag([1 / 23, 1 / 30], k=2)
    B = [[0.0833, 0], [0, 0.0628], [0, 0.0479], [0.0312, 0]]
    G = ct.ss(A, B, 0.5 * np.eye(2, 4), 0, inputs=["pump1", "pump2"], outputs=["level1", "level2"])
    problem = Problem.mixed_sensitivity(G, w1=(s / 2 + 0.02) / s, w2=0.2)
    settled = StepEnvelope.settling([0, 400], 60, "y", final=np.eye(2), band=0.05)
    return normopt.synthesize(problem, "hinf", constraints=[settled], tol=1e-2).reduce(tol=0.01)


def power_areas():
    """Each area drives its own control error, the tie flow plus a bias times its frequency, to zero. In seconds."""
    area = [
        [-1 / 20, 120 / 20, 0],
        [0, -1 / 0.3, 1 / 0.3],
        [-1 / (2.4 * 0.08), 0, -1 / 0.08],
    ]  # frequency, power, valve
    A, B, C = np.pad(np.kron(np.eye(2), area), (0, 1)), np.zeros((7, 2)), np.zeros((2, 7))
    A[[0, 3], 6], A[6, [0, 3]] = [-6, 6], [0.545, -0.545]
    B[[2, 5], [0, 1]], C[[0, 1], [0, 3]], C[:, 6] = 1 / 0.08, 0.425, [1, -1]
    G = ct.ss(A, B, C, 0, inputs=["setpoint1", "setpoint2"], outputs=["error1", "error2"])
    return normopt.tune(Problem.mixed_sensitivity(G, np.eye(2), w1=(s / 2 + 0.3) / s, w2=0.3), "hinf", starts=2)


JOBS = {
    "Column": (column, 0.2, 100, "min"),
    "Tanks": (tanks, 0.5, 150, "s"),
    "Power areas": (power_areas, 0.02, 12, "s"),
}
rows, (figure, axes) = [], plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for ax, (name, (job, period, end, unit)) in zip(axes, JOBS.items(), strict=True):
    design = job()
    sampled = design.discretize(period)
    figures = (f"{value:.4f}" for value in (design.norm, design.lower_bound, sampled.norm))
    rows.append([name, *figures, f"{period} {unit}", sampled.order, len(sampled.stations)])
    normopt.plot.step(sampled, end, outputs="y", inputs="r[0]", time_unit=unit, ax=ax)
    ax.set_title(f"{name}: a step in the first set point")
save_text(
    "textbook.md", markdown(["job", "H-infinity norm", "lower bound", "sampled", "period", "order", "stations"], rows)
)
save_figure("textbook.png", figure)
