"""H2 for a line of nodes that is coupled both ways, when news takes one step a hop."""

import normopt
from problems.benchmarks.measure import peak_megabytes, timed
from problems.plants import hops, line
from problems.report import markdown, save_text

if __name__ == "__main__":
    rows = []
    for nodes in (5, 10, 20):
        problem = normopt.Problem.disturbance_attenuation(line(nodes)[0], delays=hops(nodes))
        design, seconds = timed(normopt.synthesize, problem, "h2")
        figures = f"{design.norm:.6f}", f"{design.gap:.1e}", design.order, len(design.stations)
        rows.append([nodes, *figures, f"{seconds:.3g}", f"{peak_megabytes():.0f}"])
    save_text(
        "benchmark_delays.md", markdown(["nodes", "H2 norm", "gap", "order", "stations", "seconds", "peak MB"], rows)
    )
