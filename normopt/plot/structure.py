"""Who is wired to whom: the patterns of plant and controller, and the stations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from normopt.convert import PatternLike, SystemLike, is_system
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded, listed
from normopt.lti.arrays import Array
from normopt.lti.graphs import closure, product
from normopt.paper.network import Network
from normopt.plot.common import Designs, given_axes, labelled, literal, one_axes, tick_labels
from normopt.problem import Problem
from normopt.sparsity.delays import first_taps, nearest_invariant, read_delays
from normopt.sparsity.patterns import missing_links, nonzero_gains
from normopt.sparsity.stations import Core

_CELLS = {
    "": "white",
    "link": "#2b6ca3",
    "allowed, not used": "#bcd6ea",
    "missing: breaks QI": "#d62728",
    "missing: also in the QI superset": "#f7b6a8",
    "too slow for QI": "#e68a00",
}
_MOST_LABELLED_STATIONS = 30
_MOST_DELAY_LINES = 5


@guarded
def patterns(
    subject: SystemLike | Problem | Designs,
    pattern: PatternLike = None,
    *,
    delays: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """The pattern of the plant beside that of the controller, with any links that break QI. Returns the figure.

    Under delays, each link shows its own, and the plant its steps from control to measurement.

    Parameters
    ----------
    subject : system, Problem, Design, list, dict or Sweep
        A plant G with its `pattern` and `delays`, a problem, or designs. Designs also show which allowed links they
        do not use.
    pattern, delays : array_like, optional
    ax : Axes or list of Axes, optional
        One for the plant and one for each controller, or a single one for the controller alone.
    """
    cases = _cases(subject, pattern, delays)
    timed = any(steps[np.isfinite(steps)].any() for _, _, steps, _ in cases)
    cores = (Core.of(network.G).G for _, network, _, _ in cases)
    plants = [first_taps(G) if timed and G.discrete else np.where(nonzero_gains(G), 0, np.inf) for G in cores]
    panels = _panels(ax, len(cases) + 1, max(plants[0].shape))
    if len(panels) > len(cases):
        network = cases[0][1]
        _matrix(panels[0], 1 * np.isfinite(plants[0]), network.measurements, network.controls, "Plant G")
        _numbers(panels[0], plants[0], plants[0], timed)
    shown = set()
    for panel, own, (label, network, steps, design) in zip(panels[-len(cases) :], plants, cases, strict=True):
        allowed, nearest = np.isfinite(steps), nearest_invariant(own, steps)
        used, missing = (
            allowed if design is None else design.measured.controller.wiring(),
            missing_links(np.isfinite(own), allowed),
        )
        cells = np.select([allowed & (nearest < steps), used, allowed, missing, np.isfinite(nearest)], [5, 1, 2, 3, 4])
        title = label or ("Controller K: not QI" if (cells >= 3).any() else "Controller K")
        _matrix(panel, cells, network.controls, network.measurements, title)
        _numbers(panel, steps, nearest, timed)
        shown |= set(cells.flat)
    keys = [Patch(color=colour, label=name) for k, (name, colour) in enumerate(_CELLS.items()) if k and k in shown]
    if max(shown) > 1 and ax is None:
        panels[0].figure.legend(handles=keys, loc="outside lower center", ncols=4, fontsize="small")
    elif max(shown) > 1:
        panels[-1].legend(handles=keys, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
    return panels[0].figure


def _cases(
    subject: Any, pattern: PatternLike, delays: ArrayLike | None
) -> list[tuple[str, Network, Array, Design | None]]:
    """Each with its label, and its delays, which are infinite off the pattern."""
    if is_system(subject):
        network = Network.read(subject, keep_states=True)
        allowed = network.pattern(pattern)
        steps = read_delays(delays, len(network.controls), len(network.measurements), network.dt)
        return [("", network, np.where(allowed, steps, np.inf), None)]
    if pattern is not None or delays is not None:
        raise InvalidProblemError("A problem or design has its own pattern. To draw another, pass its plant G.")
    if isinstance(subject, Problem):
        return [("", Network.of(subject), subject.waits, None)]
    return [(label, Network.of(d.problem), d.problem.waits, d) for label, d in labelled(subject)]


def _numbers(ax: Axes, steps: Array, nearest: Array, wanted: bool) -> None:
    for i, j in np.argwhere(np.isfinite(steps)) if wanted and max(steps.shape) <= _MOST_LABELLED_STATIONS else ():
        text = f"{steps[i, j]:g}" + f" > {nearest[i, j]:g}" * bool(nearest[i, j] < steps[i, j])
        outline = [withStroke(linewidth=1.5, foreground="0.2")]
        ax.text(j, i, text, ha="center", va="center", color="white", size="small", path_effects=outline)


def _panels(ax: Any, count: int, size: int) -> list[Axes]:
    if ax is not None:
        return given_axes(ax, 1 if isinstance(ax, Axes) and count == 2 else count)
    across, inches = min(count, 4), float(np.clip(1.6 + 0.22 * size, 3.2 if count < 4 else 2.6, 6))
    down = -(-count // across)
    figure = plt.figure(figsize=(inches * across, inches * down + 0.4), layout="constrained")
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def _matrix(ax: Axes, cells: Array, rows: Sequence[str], columns: Sequence[str], title: str) -> None:
    ax.imshow(cells, cmap=ListedColormap(list(_CELLS.values())), vmin=-0.5, vmax=len(_CELLS) - 0.5, aspect="auto")
    tick_labels(ax.xaxis, columns, rotation=90, fontsize="small")
    tick_labels(ax.yaxis, rows, fontsize="small")
    if max(cells.shape) <= 40:
        ax.set_xticks(np.arange(len(columns)) - 0.5, minor=True)
        ax.set_yticks(np.arange(len(rows)) - 0.5, minor=True)
        ax.grid(True, which="minor", color="0.85", linewidth=0.8)
    ax.tick_params(which="both", length=0)
    ax.set(xlabel="from", ylabel="to", title=title)


def stations(designs: Designs, *, ax: Any = None) -> Any:
    """The graph of stations, with a panel for each design. Returns the figure.

    A box gives a station's controls, its order, and the measurements that no station upstream of it reads, by their
    delays. An arrow means that a station also reads all that the one above reads and sets. Arrows that follow from
    others are left out.
    """
    named = labelled(designs)
    graphs = [_graph(design) for _, design in named]
    if ax is None:
        widest = max(np.bincount(depths).max(initial=1) for _, depths in graphs)
        deepest = max(depths.max(initial=0) for _, depths in graphs) + 1
        size = float(np.clip(2.0 * widest, 3.6, 16)) * len(named), float(np.clip(0.85 * deepest + 0.6, 2.4, 14))
        ax = (
            one_axes(None, size)
            if len(named) == 1
            else plt.subplots(1, len(named), figsize=size, layout="constrained")[1]
        )
    panels = given_axes(ax, len(named))
    for panel, (label, design), (edges, depths) in zip(panels, named, graphs, strict=True):
        _draw_graph(panel, design, edges, depths)
        panel.set(xlim=(0, 1), ylim=(depths.max(initial=0) + 0.5, -0.5), title=label or "Stations")
        panel.set_axis_off()
    return panels[0].figure


def _graph(design: Design) -> tuple[Array, Array]:
    """Which station directly follows which, and the length of the longest path to each."""
    filters = design.measured.stations
    owner = np.full(design.problem.ncon, -1)
    for k, part in enumerate(filters):
        owner[part.controls] = k
    edges = np.zeros((len(filters), len(filters)), dtype=bool)
    for k, part in enumerate(filters):
        edges[k, owner[part.upstream]] = True
    paths = closure(edges) & ~np.eye(len(filters), dtype=bool) if len(filters) else edges
    depths = np.zeros(len(filters), dtype=int)
    for k in np.argsort(paths.sum(axis=1)):
        depths[k] = depths[paths[k]].max(initial=-1) + 1
    return paths & ~product(paths, paths), depths


def _draw_graph(ax: Axes, design: Design, edges: Array, depths: Array) -> None:
    filters, names, x = design.measured.stations, design.problem.names, np.zeros(len(depths))
    for depth in np.unique(depths):
        level = sorted(np.flatnonzero(depths == depth), key=lambda k: x[edges[k]].mean() if depth else 0)
        x[level] = (np.arange(len(level)) + 0.5) / len(level)
    boxes: list[Any] = []
    for k, part in enumerate(filters):
        inherited = {j for above in np.flatnonzero(edges[k]) for j in filters[above].measurements}
        reads = np.array([j not in inherited for j in part.measurements], dtype=bool)
        lines = [f"{listed((names.u[i] for i in part.controls), 3)}: order {part.system.order}"]
        for lag in np.unique(part.lags[reads])[:_MOST_DELAY_LINES]:
            late = f"{lag} late:" if lag else "reads"
            lines.append(f"{late} {listed((names.y[j] for j in part.measurements[reads & (part.lags == lag)]), 3)}")
        lines += [f"and more, up to {part.lags.max(initial=0)} late"] * (len(set(part.lags)) > _MOST_DELAY_LINES)
        if len(filters) <= _MOST_LABELLED_STATIONS:
            frame = {"boxstyle": "round", "facecolor": "#e3eef7", "edgecolor": _CELLS["link"]}
            text = ax.text(x[k], depths[k], literal("\n".join(lines)), ha="center", va="center", size=8, bbox=frame)
            boxes.append(text.get_bbox_patch())
    if not boxes:
        ax.plot(x, depths, "o", color=_CELLS["link"], markersize=3)
    for below, above in np.argwhere(edges):
        ends = {"patchA": boxes[above], "patchB": boxes[below]} if boxes else {}
        bend = f"arc3,rad={0.25 if depths[below] > depths[above] + 1 else 0}"
        arrow = {"arrowstyle": "-|>" if boxes else "-", "color": "0.3", "connectionstyle": bend, **ends}
        ax.annotate("", (x[below], depths[below]), (x[above], depths[above]), arrowprops=arrow)
