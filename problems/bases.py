"""How fast FIR, Laguerre and automatic bases approach the H2 optimum, and how much the Laguerre pole matters."""

import matplotlib.pyplot as plt
import numpy as np
from plants import platoon
from report import markdown, save_figure, save_text

import normopt
from normopt import FIR, Laguerre

G, pattern = platoon(4)
problem = normopt.Problem.disturbance_attenuation(G.sample(0.2), pattern)
automatic = normopt.synthesize(problem, "h2", tol=1e-9)


def fixed(basis):
    return normopt.synthesize(problem, "h2", basis=basis, tol=1e-9)


def excess(design):
    return design.norm / automatic.lower_bound - 1


sizes = [2, 4, 8, 12, 16, 24, 32, 48]
families = {
    "FIR": normopt.sweep(lambda size: fixed(FIR(size)), {"size": sizes}),
    "Laguerre, pole 0.8": normopt.sweep(lambda size: fixed(Laguerre(0.8, size - 1)), {"size": sizes}),
}
poles = normopt.sweep(
    lambda terms, pole: fixed(Laguerre(pole, terms)), {"terms": [4, 8, 16], "pole": np.linspace(0, 0.95, 20)}
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, table in families.items():
    left.semilogy(sizes, [excess(design) for design in table.designs], "o-", label=name)
steps = np.array(automatic.history)
left.semilogy(steps[:, 0], steps[:, 1] / automatic.lower_bound - 1, "s-", label="automatic")
left.set(xlabel="Basis functions", ylabel="H2 norm over the optimum, less 1")
left.grid(alpha=0.3)
left.legend(fontsize="small")
normopt.plot.sweep(poles, "pole", excess, ax=right).set(xlabel="Laguerre pole", ylabel=left.get_ylabel())
save_figure("bases.png", figure)

rows = [[size, *(f"{excess(table[k].design):.1e}" for table in families.values())] for k, size in enumerate(sizes)]
best = [min(poles.where(terms=terms), key=lambda row: row.design.norm) for terms in (4, 8, 16)]
parts = [
    f"Four vehicles, sampled every 0.2 s. The H2 optimum is {automatic.norm:.7f}; the tables give the excess over it.",
    markdown(["functions", *families], rows),
    markdown(["functions", "automatic"], [[int(n), f"{norm / automatic.lower_bound - 1:.1e}"] for n, norm, _ in steps]),
    markdown(
        ["Laguerre terms", "best pole", "excess"],
        [[row.point["terms"], f"{row.point['pole']:.2f}", f"{excess(row.design):.1e}"] for row in best],
    ),
]
save_text("bases.md", "\n\n".join(parts))
