"""The proven price of a disk margin, for two unstable units in a row, with all links and with one-way links."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from report import markdown, save_figure, save_text

import normopt
from normopt import DiskMargin

s = ct.tf("s")
valve = ct.ss(4 / (s + 4))
G = ct.ss([[0.5, 0], [2, 0.3]], np.eye(2), np.eye(2), 0) * ct.append(valve, valve)  # the first unit feeds the second
patterns = {"all links": None, "downstream only": np.tri(2)}
phases = [35, 40, 45, 50, 55, 60]

figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
rows = []
for colour, (name, pattern) in zip(["C0", "C1"], patterns.items(), strict=True):
    problem = normopt.Problem.disturbance_attenuation(G, pattern)
    designs = [normopt.synthesize(problem, "h2", constraints=[DiskMargin(phase_deg=each)], tol=1e-2) for each in phases]
    ax.plot(phases, [design.norm for design in designs], "o-", color=colour, label=name)
    ax.plot(phases, [design.lower_bound for design in designs], ":", color=colour, label=f"{name}: lower bound")
    for phase, design in zip(phases, designs, strict=True):
        margins = design.stability_margins
        least = min(loop.disk_phase_deg for loop in margins.inputs + margins.outputs)
        rows.append([name, phase, f"{least:.1f}", f"{design.norm:.3f}", f"{design.lower_bound:.3f}", design.order])
ax.set(xlabel="Disk margin of every loop (degrees)", ylabel="H2 norm")
ax.grid(True, alpha=0.3)
ax.legend()

save_text("margins.md", markdown(["pattern", "margin asked", "reached", "H2 norm", "lower bound", "order"], rows))
save_figure("margins.png", figure)
save_figure("margins_loops.png", normopt.plot.margins({"35 degrees": designs[0], "55 degrees": designs[4]}))
