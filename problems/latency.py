"""The cost of latency in a line of coupled, unstable nodes: from no delay to no communication at all.

The plant passes news on at one step a hop. Links that are as fast keep the design convex. For slower ones `tune`
searches, and proves its bound from the nearest delays that are convex, or from the pattern's multipliers.
"""

import matplotlib.pyplot as plt
import numpy as np
from plants import hops, line
from report import markdown, save_figure, save_text

import normopt

NODES = 4
G, own = line(NODES)
problem, distance = normopt.Problem.disturbance_attenuation(G), hops(NODES)
networks = {
    "no delay": 0,
    "one step to anywhere": np.minimum(distance, 1),
    "one step a hop": distance,
    "one step a hop, and one to send": distance + ~own,
    "two steps a hop": 2 * distance,
    "four steps a hop": 4 * distance,
    "no communication": np.where(own, 0, np.inf),
}
designs = {name: normopt.tune(problem.with_delays(delays), "h2", starts=3) for name, delays in networks.items()}
least = designs["no delay"].norm

rows = [
    [
        name,
        "yes" if normopt.is_quadratically_invariant(G, None, networks[name]) else "no",
        f"{design.norm:.4f}",
        f"{design.lower_bound:.4f}",
        f"{100 * (design.norm / least - 1):.1f}",
        len(design.stations),
    ]
    for name, design in designs.items()
]
save_text("latency.md", markdown(["network", "convex", "H2 norm", "lower bound", "cost, %", "stations"], rows))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), width_ratios=[3, 2], layout="constrained")
left.plot([design.norm for design in designs.values()], list(designs), "o", label="checked controller")
left.plot([design.lower_bound for design in designs.values()], list(designs), "|", markersize=16, label="lower bound")
left.set(xlabel="H2 norm", title=f"The cost of latency in a line of {NODES} nodes")
left.invert_yaxis()
left.grid(alpha=0.3)
left.legend()
normopt.plot.patterns(problem.with_delays(networks["two steps a hop"]), ax=right)
right.set_title("Delays at two steps a hop")
save_figure("latency.png", figure)
