"""Skogestad's column: the design that is best on the model, against the one that is best when the valves are off."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from plants import skogestad_column
from report import markdown, save_figure, save_text

import normopt
from normopt import Problem, Unmodelled

s = ct.tf("s")
G, w1 = skogestad_column(), (s / 2 + 0.05) / s
valves = Unmodelled((s + 0.2) / (0.5 * s + 1))  # each is 20% off, and at high frequencies up to 200%
nominal = Problem.mixed_sensitivity(G, w1=w1)
uncertain = Problem.mixed_sensitivity(G, w1=w1, uncertainty=valves)

designs = {
    "nominal design": normopt.assess(uncertain, normopt.synthesize(nominal, "hinf"), "hinf"),
    "robust design": normopt.tune(uncertain, "hinf"),
}
rows = []
for name, design in designs.items():
    on_model = normopt.assess(nominal, design, "hinf").norm
    rows.append([name, f"{on_model:.3f}", f"{design.norm:.3f}", f"{design.robustness:.2f}", design.order])
save_text("robust_column.md", markdown(["", "norm on the model", "worst gain", "robustness", "order"], rows))

figure, (gains, *steps) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
normopt.plot.singular_values(designs, np.geomspace(1e-3, 1e2, 200), largest_only=True, time_unit="min", ax=gains)
for ax, (name, design) in zip(steps, designs.items(), strict=True):
    normopt.plot.step(design, 60, outputs="y", inputs=0, time_unit="min", ax=ax)
    ax.set_title(name)
save_figure("robust_column.png", figure)
