"""H2 against H-infinity on the discrete, lower-triangular 5x5 example. The front runs from one optimum to the other."""

import matplotlib.pyplot as plt
import numpy as np
from plants import five_by_five
from report import markdown, save_figure, save_text

import normopt
from normopt import H2, Hinf

problem = normopt.Problem.disturbance_attenuation(*five_by_five(discrete=True))
h2, hinf = normopt.synthesize(problem, "h2"), normopt.synthesize(problem, "hinf")

# From just above the least peak that there is, to the peak of the H2 optimum. The front is steep at the left.
least, most = 1.0005 * hinf.norm, 1.0005 * h2.measure("hinf")
bounds = least + (most - least) * np.linspace(0, 1, 8) ** 2
front = normopt.sweep(
    lambda bound: normopt.synthesize(problem, H2(), constraints=[Hinf() <= bound]), {"bound": bounds}, workers=2
)

named = {"H-infinity optimum": hinf}
named |= {f"H2 with Hinf <= {row.point['bound']:.4f}": row.design for row in front} | {"H2 optimum": h2}
rows = [
    [
        name,
        *(f"{value:.4f}" for value in (design.measure("hinf"), design.measure("h2"), design.lower_bound)),
        design.order,
    ]
    for name, design in named.items()
]
save_text("tradeoff.md", markdown(["design", "H-infinity norm", "H2 norm", "bound on the objective", "order"], rows))

figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
ax.axvline(hinf.lower_bound, color="C1", linestyle="--", label="least H-infinity norm")
ax.axhline(h2.lower_bound, color="C2", linestyle="--", label="least H2 norm")
ax.plot(bounds, front["lower_bound"], ":", color="0.3", label="proven lower bound")
normopt.plot.tradeoff(front, Hinf(), H2(), label="H2 with a bound on H-infinity", ax=ax)
ax.set(xlabel="H-infinity norm", ylabel="H2 norm")
save_figure("tradeoff.png", figure)
