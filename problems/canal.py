"""An irrigation canal under mixed-sensitivity weights. Each gate may read its own pool and those downstream.

Every pool is an integrator with a delay; the sizes are made up. Time is in minutes.

    area_i level_i' = flow_i(t - delay_i) - flow_(i+1)(t)
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from report import markdown, save_figure, save_text

import normopt

PERIOD = 4.0
AREAS = [12.0, 8.0, 10.0]  # in 1000 m^2, so that flows are in 1000 m^3 a minute
DELAYS = [2, 1, 2]  # in periods

z, pools = ct.tf([1, 0], [1], PERIOD), range(len(AREAS))
entries = [[0 * z for _ in pools] for _ in pools]
for i, (area, delay) in enumerate(zip(AREAS, DELAYS, strict=True)):
    entries[i][i] = PERIOD / area / (z - 1) / z**delay
    if i + 1 in pools:
        entries[i][i + 1] = -PERIOD / area / (z - 1)
G = ct.combine_tf(entries, inputs=[f"gate{i + 1}" for i in pools], outputs=[f"level{i + 1}" for i in pools])

# Level errors: under 1% when slow, a bandwidth of 0.02 rad/min, a peak of 2. Gates: calm where waves would slosh.
s = ct.tf("s")
w1 = ((s / 2 + 0.02) / (s + 0.0002)).sample(PERIOD, "tustin")
w2 = ((s + 0.03) / (0.2 * s + 0.1)).sample(PERIOD, "tustin")
problem = normopt.Problem.mixed_sensitivity(G, np.tri(len(pools)).T, w1=w1, w2=w2)
designs = {
    "downstream only": normopt.synthesize(problem, "hinf").reduce(tol=0.002),
    "all links": normopt.synthesize(problem.with_pattern(None), "hinf"),
}
rows = [[name, f"{d.norm:.4f}", f"{d.lower_bound:.4f}", len(d.stations), d.order] for name, d in designs.items()]
save_text("canal.md", markdown(["pattern", "H-infinity norm", "lower bound", "stations", "order"], rows))

figure, axes = plt.subplot_mosaic("ab;cb", figsize=(11, 6), layout="constrained")
for ax, outputs in ((axes["a"], "y"), (axes["c"], "u")):
    normopt.plot.step(designs, 300, outputs=outputs, inputs="r[1]", time_unit="min", ax=ax)
axes["a"].set(title="The set point of pool 2 rises by 1 m", ylabel="Level (m)")
axes["c"].set(title="", ylabel="Inflow (1000 m$^3$/min)")
omega = np.geomspace(1e-4, np.pi / PERIOD, 400)
normopt.plot.singular_values(designs, omega=omega, time_unit="min", ax=axes["b"]).set_title("The weighted loop")
save_figure("canal.png", figure)
