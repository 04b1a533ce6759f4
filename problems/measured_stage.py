"""A motion stage that is known only by its measured response. The script simulates that measurement itself."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from report import markdown, save_figure, save_text

import normopt
from normopt import PID, DeadTime, FixedOrder, FrequencyData, Problem

s = ct.tf("s")
true = DeadTime(1 / s**2 - 0.5 / (s**2 + 0.6 * s + 900), 0.015)  # a free mass with one mode
omega = np.union1d(np.geomspace(0.05, 600, 400), np.linspace(25, 35, 200))
noise = 0.005 * np.random.default_rng(0).standard_normal((len(omega), 2)) @ [1, 1j]
measured = ct.frd([true(1j * each).item() for each in omega] * (1 + noise), omega)

weights = {"w1": 0.5 * ((s + 5) / (s + 0.05)) ** 2, "w2": 0.002}
problem = Problem.mixed_sensitivity(FrequencyData(measured, poles=[0, 0]), **weights)
designs = {
    "PD": normopt.tune(problem, "hinf", PID("PD")),
    "third order": normopt.tune(problem, "hinf", FixedOrder(3)),
}
on_true = {name: normopt.assess(Problem.mixed_sensitivity(true, **weights), K, "hinf") for name, K in designs.items()}

rows = [
    [
        name,
        *(f"{each.norm:.3f}" for each in pair),
        *(f"{each.stability_margins.inputs[0].phase_deg:.1f}" for each in pair),
    ]
    for name, pair in ((name, (designs[name], on_true[name])) for name in designs)
]
header = ["form", "norm on the data", "on the true plant", "phase margin on the data", "on the true plant"]
save_text("measured_stage.md", markdown(header, rows))

figure, (gains, step) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
normopt.plot.singular_values(designs, ax=gains)
normopt.plot.step(on_true, 2, outputs="y", ax=step)
step.set_title("on the true plant", fontsize="medium")
save_figure("measured_stage.png", figure)
