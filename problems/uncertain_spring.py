"""Two masses on a spring of unknown stiffness: a design for the two ends of its range, and one for all of it."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from plants import two_masses
from report import markdown, save_figure, save_text

import normopt
from normopt import FixedOrder, Problem, Uncertain

springs = Uncertain(lambda k: Problem(two_masses(k), 1, 1), k=(0.5, 1, 2))
designs = {
    "for both ends": normopt.tune([springs.at(k=0.5), springs.at(k=2)], "h2", FixedOrder(4)),
    "for the whole range": normopt.tune(springs, "h2", FixedOrder(4)),
}

figure, (decay, pulse) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
stiffness = np.linspace(0.5, 2, 151)
rows = []
for name, design in designs.items():
    worst = np.array([ct.poles(two_masses(k).lft(design.controller)).real.max() for k in stiffness])
    decay.plot(stiffness, worst, label=name)
    unstable = stiffness[worst >= 0]
    rows.append([name, f"{design.norm:.3f}", f"{unstable[0]:.2f} to {unstable[-1]:.2f}" if len(unstable) else "none"])
decay.axhline(0, color="0.15", linewidth=1)
decay.set(xlabel="Stiffness k", ylabel="Largest real part of a pole")
decay.grid(True, alpha=0.3)
decay.legend()
normopt.plot.impulse(designs["for the whole range"], 40, outputs="x", inputs="w", ax=pulse)

save_text("uncertain_spring.md", markdown(["design", "H2 norm that it reports", "springs that are unstable"], rows))
save_figure("uncertain_spring.png", figure)
