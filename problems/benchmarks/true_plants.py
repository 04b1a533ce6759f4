"""How long a design takes under dead time, beside its Pade model; and on data, as frequencies are added."""

import control as ct
import numpy as np

import normopt
from normopt import PID, Problem
from problems.benchmarks.forms import TRACKING, best_of_three
from problems.plants import pade_model, wood_berry
from problems.report import markdown, save_text


def measured(count):
    omega, true = np.geomspace(1e-3, 10, count), wood_berry()
    return ct.frd(np.moveaxis([true(1j * each) for each in omega], 0, -1), omega)


def jobs():
    plants = {"Pade model of order 2": pade_model(wood_berry(), 2), "true dead times": wood_berry()}
    plants |= {f"{count} measured frequencies": measured(count) for count in (200, 2000)}
    for name, G in plants.items():
        yield f"two PI loops, {name}", Problem.mixed_sensitivity(G, np.eye(2), w1=TRACKING, w2=0.5), PID("PI")
    yield (
        "all links at free order, true dead times",
        Problem.mixed_sensitivity(wood_berry(), w1=TRACKING, w2=0.05),
        None,
    )


if __name__ == "__main__":
    rows = []
    for name, problem, form in jobs():
        design, seconds = best_of_three(normopt.tune, problem, "hinf", form)
        rows.append([name, f"{design.norm:.4f}", f"{design.lower_bound:.4f}", design.order, f"{seconds:.2f}"])
    save_text(
        "benchmark_true_plants.md", markdown(["Wood and Berry's column", "norm", "bound", "order", "seconds"], rows)
    )
