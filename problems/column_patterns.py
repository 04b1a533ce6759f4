"""What separate loops cost on the distillation column of Wood and Berry, with a proof of each price."""

import numpy as np
from plants import wood_berry
from report import markdown, save_figure, save_text

import normopt

PATTERNS = {"diagonal": np.eye(2), "lower triangular": np.tri(2), "upper triangular": np.tri(2).T, "full": None}

problem = normopt.Problem.disturbance_attenuation(wood_berry())
designs = {name: normopt.tune(problem.with_pattern(pattern), "h2", tol=1e-3) for name, pattern in PATTERNS.items()}

# The true price of a pattern, its optimum over that with all links, lies between these two ratios.
full = designs["full"]
rows = [
    [
        name,
        f"{design.norm:.4f}",
        f"{design.lower_bound:.4f}",
        design.status,
        design.order,
        f"{max(design.lower_bound / full.norm - 1, 0):.2%} to {design.norm / full.lower_bound - 1:.2%}",
    ]
    for name, design in designs.items()
]
save_text("column_patterns.md", markdown(["pattern", "H2 norm", "lower bound", "status", "order", "price"], rows))

figure = normopt.plot.step(
    designs, inputs="d", outputs=["top", "bottom"], time_unit="min", times=np.linspace(0, 80, 400)
)
save_figure("column_patterns.png", figure)
