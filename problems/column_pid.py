"""PI and PID loops on the column of Wood and Berry, for valve gains that are off by 20% either way."""

import itertools

import control as ct
import numpy as np
from plants import wood_berry
from report import markdown, save_figure, save_text

import normopt
from normopt import PID

s = ct.tf("s")  # in 1/min
weights = {"w1": (s / 2 + 0.05) / (s + 5e-4), "w2": 0.5}
problems = [
    normopt.Problem.mixed_sensitivity(wood_berry(valves), np.eye(2), **weights)
    for valves in itertools.product((0.8, 1.2), repeat=2)
]

pi = normopt.tune(problems, "hinf", PID("PI"), starts=6)
pid = normopt.tune(problems, "hinf", PID(), initial=pi, starts=6)
designs = {
    "PI": pi,
    "PID": pid,
    "free order": normopt.tune(problems, "hinf", initial=pid, starts=1),
    "free order, all links": normopt.tune([own.with_pattern(None) for own in problems], "hinf", initial=pid, starts=1),
}

rows = [
    [name, f"{design.norm:.4f}", f"{design.lower_bound:.4f}", design.order]
    + [f"{model.norm:.4f}" for model in design.models]
    for name, design in designs.items()
]
header = ["controller", "worst norm", "lower bound", "order", "0.8, 0.8", "0.8, 1.2", "1.2, 0.8", "1.2, 1.2"]
gains = [
    [name, loop, *(f"{gain[k, k]:.4g}" for gain in designs[name].parameters.values())]
    for name in ("PI", "PID")
    for k, loop in enumerate(["reflux from top", "steam from bottom"])
]
save_text("column_pid.md", f"{markdown(header, rows)}\n\n{markdown(['form', 'loop', *pi.parameters], gains)}")
save_figure("column_pid.png", normopt.plot.singular_values({"PI": pi, "PID": pid}, largest_only=True, time_unit="min"))
