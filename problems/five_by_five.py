"""The 5x5 example of Rotkowitz and Lall over its seven patterns, both norms and both time domains."""

import matplotlib.pyplot as plt
from plants import five_by_five
from report import markdown, save_figure, save_text

import normopt

# For patterns 6 (lower triangular) and 7 (unconstrained).
PUBLISHED = {
    ("discrete", "h2"): ("Furieri et al., input-output parametrization", 6.73, 5.67),
    ("continuous", "h2"): ("Furieri et al., with a short basis", 7.36, 6.38),
    ("discrete", "hinf"): ("Alavian and Rotkowitz, order 13, read off a chart", 5.95, 4.90),
}


def design(time, norm, pattern):
    G, links = five_by_five(time == "discrete", pattern)
    return normopt.synthesize(normopt.Problem.disturbance_attenuation(G, links), norm)


table = normopt.sweep(design, {"norm": ["h2", "hinf"], "time": ["discrete", "continuous"], "pattern": range(1, 8)})

rows = []
for row in table:
    (norm, time, pattern), found = row.point.values(), row.design
    source = PUBLISHED.get((time, norm)) if pattern > 5 else None
    digits = 6 if norm == "h2" else 4
    figures = [f"{found.norm:.{digits}f}", f"{found.lower_bound:.{digits}f}", found.status, found.order]
    rows.append([norm, time, pattern, *figures, f"{source[pattern - 5]:.2f} ({source[0]})" if source else ""])
header = ["norm", "time", "pattern", "normopt", "lower bound", "status", "order", "published"]
save_text("five_by_five.md", markdown(header, rows))

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, norm in zip(axes, ("h2", "hinf"), strict=True):
    published = [figures[1:] for (_, name), figures in PUBLISHED.items() if name == norm]
    ax.plot([6, 7] * len(published), sum(published, ()), "k+", markersize=9, label="published", zorder=3)
    normopt.plot.sweep(table.where(norm=norm), "pattern", ax=ax)
    ax.set_xlabel("pattern (6 is lower triangular, 7 unconstrained)")
save_figure("five_by_five.png", figure)
