"""What a decentralized design and its proof cost: beside the design with all links, and along a line of nodes."""

import numpy as np

import normopt
from problems.benchmarks.measure import peak_megabytes, timed
from problems.plants import coupled, line, neighbours
from problems.report import markdown, save_text


def h2_by(design, G, pattern, **options):
    return timed(design, normopt.Problem.disturbance_attenuation(G, pattern), "h2", **options)


def two_stations(count=40):
    runs = []
    for seed in range(count):
        rng, discrete = np.random.default_rng(seed), seed % 4 < 2
        G, pattern = coupled(rng, discrete, 2) if seed % 2 else neighbours(rng, discrete, 2, 0.3)
        central = min(h2_by(normopt.synthesize, G, None)[1] for _ in range(3))
        design, seconds = h2_by(normopt.tune, G, pattern, tol=1e-3)
        runs.append((seconds, central, seconds / central, design.status == "optimal"))
    *figures, optimal = zip(*runs, strict=True)
    header = ["plants with two stations", "optimal", "median of tune, s", "of synthesize, s", "of their ratio"]
    return markdown(header, [[count, sum(optimal), *(f"{np.median(own):.3g}" for own in figures)]])


def over_nodes():
    rows = []
    for nodes in (3, 8, 16, 40):
        design, seconds = h2_by(normopt.tune, *line(nodes), tol=1e-3)
        peak = peak_megabytes()
        rows.append([nodes, f"{design.norm:.5f}", f"{design.gap:.1e}", design.order, f"{seconds:.3g}", f"{peak:.0f}"])
    return markdown(["nodes in a line", "H2 norm", "gap", "order", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    save_text("benchmark_tuning.md", f"{two_stations()}\n\n{over_nodes()}")
