"""The README's example: separate loops on a coupled plant, proven optimal."""

import control as ct
import numpy as np
from report import save_figure, save_text

import normopt

s = ct.tf("s")
G = ct.combine_tf([[2 / (5 * s + 1), 1 / (8 * s + 1)], [-1 / (6 * s + 1), 1.5 / (4 * s + 1)]])
problem = normopt.Problem.mixed_sensitivity(G, np.eye(2), w1=(s / 2 + 0.3) / s, w2=0.5)  # with integral action

design = normopt.tune(problem, "hinf")
designs = {"separate loops": design, "all links": normopt.synthesize(problem.with_pattern(None), "hinf")}
save_text("demo.txt", str(design))
save_figure("demo.png", normopt.plot.step(designs, 25, outputs="y"))
