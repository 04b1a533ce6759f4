"""How many states a controller needs to damp a beam: the norm against the order, for both norms."""

import matplotlib.pyplot as plt
from plants import beam
from report import markdown, save_figure, save_text

import normopt

problem, orders = normopt.Problem.disturbance_attenuation(beam(modes=4), noise=0.1, control_weight=0.1), range(1, 6)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
rows = []
for ax, (norm, name) in zip(axes, {"h2": "H2", "hinf": "H-infinity"}.items(), strict=True):
    designs = []
    for order in orders:
        before = designs[-1] if designs else None
        designs.append(normopt.tune(problem, norm, normopt.FixedOrder(order), initial=before, starts=4))
    rows.append([name, *(f"{design.norm:.4f}" for design in designs), f"{designs[-1].lower_bound:.4f}"])
    ax.plot(orders, [design.norm for design in designs], "o-", label="tuned")
    ax.axhline(designs[-1].lower_bound, color="0.3", linestyle=":", label="lower bound for any order")
    ax.set(xlabel="States of the controller", ylabel=f"{name} norm", xticks=orders)
axes[0].legend()
save_text("beam_orders.md", markdown(["norm", *(f"order {order}" for order in orders), "lower bound"], rows))
save_figure("beam_orders.png", figure)
