"""What separate loops cost on the distillation column of Wood and Berry, with its true dead times."""

import numpy as np
from plants import wood_berry
from report import markdown, save_figure, save_text

import normopt

PATTERNS = {"diagonal": np.eye(2), "lower triangular": np.tri(2), "upper triangular": np.tri(2).T, "full": None}

problem = normopt.Problem.disturbance_attenuation(wood_berry())
designs = {name: normopt.tune(problem.with_pattern(pattern), "h2", tol=1e-2) for name, pattern in PATTERNS.items()}

full = designs["full"]
rows = [
    [name, f"{design.norm:.4f}", f"{design.lower_bound:.4f}", design.order, f"{design.norm / full.lower_bound - 1:.1%}"]
    for name, design in designs.items()
]
save_text("column_patterns.md", markdown(["pattern", "H2 norm", "lower bound", "order", "price, at most"], rows))

figure = normopt.plot.step(
    designs, inputs="d", outputs=["top", "bottom"], time_unit="min", times=np.linspace(0, 80, 400)
)
save_figure("column_patterns.png", figure)
