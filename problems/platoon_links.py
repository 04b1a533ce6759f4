"""The price of each missing link in a platoon whose vehicles see only the gaps ahead.

A link to a gap behind keeps the problem convex only together with the links of its QI superset, so those come along.
"""

import matplotlib.pyplot as plt
from plants import platoon
from report import markdown, save_figure, save_text

import normopt

VEHICLES = 6
G, ahead = platoon(VEHICLES)
problem = normopt.Problem.disturbance_attenuation(G, ahead)
base = normopt.synthesize(problem, "h2")


def with_link(vehicle, gap):
    pattern = ahead.copy()
    pattern[vehicle - 1, gap - 1] = True
    return normopt.synthesize(problem.with_pattern(normopt.qi_superset(G, pattern)), "h2")


def price(design):
    return 100 * (base.norm / design.norm - 1)


missing = [{"vehicle": i, "gap": j} for i in range(1, VEHICLES) for j in range(i + 1, VEHICLES + 1)]
table = normopt.sweep(with_link, missing)

rows = [
    [
        *row.point.values(),
        (row.design.problem.pattern & ~ahead).sum(),
        f"{row.design.norm:.5f}",
        f"{price(row.design):.2f}",
    ]
    for row in table
]
header = ["vehicle", "also reads gap", "links added", "H2 norm", "price of doing without, %"]
save_text("platoon_links.md", f"Seeing only ahead, the H2 optimum is {base.norm:.5f}.\n\n{markdown(header, rows)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
wish = ahead.copy()
wish[1, 4] = True
normopt.plot.patterns(G, wish, ax=left)
left.set_title("Letting vehicle 2 read gap 5")
normopt.plot.heat_map(table, "gap", "vehicle", price, ax=right).invert_yaxis()
right.set_title("Price of the missing link, % of the H2 norm")
save_figure("platoon_links.png", figure)
