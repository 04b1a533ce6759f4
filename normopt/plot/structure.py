"""Figures of structure: the patterns of plant and controller, and the graph of stations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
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
from normopt.plot.common import Designs, given_axes, labelled, literal, tick_labels
from normopt.problem import Problem, link_delays
from normopt.sparsity.delays import first_taps, nearest_invariant, read_delays
from normopt.sparsity.patterns import missing_links, nonzero_gains
from normopt.sparsity.stations import Core

# A cell of a pattern is one of these kinds, which index the legend entries and colours in `_CELLS`.
_LINK, _UNUSED, _BREAKS_QI, _IN_SUPERSET, _TOO_SLOW = range(1, 6)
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


@dataclass(frozen=True)
class _Structure:
    """What one controller's panel shows. Its `delays` are infinite off the pattern."""

    label: str
    network: Network
    delays: Array
    design: Design | None = None


@guarded
def patterns(
    subject: SystemLike | Problem | Designs,
    pattern: PatternLike = None,
    *,
    delays: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw the pattern of the plant beside that of the controller, mark links that break QI, and return the figure.

    With delays, each link of the controller shows its delay, and each link of the plant shows the steps from control to
    measurement.

    Parameters
    ----------
    subject : system, Problem, Design, list, dict or Sweep
        A plant G with its `pattern` and `delays`, a problem, or designs. Designs also show which allowed links they
        do not use.
    pattern, delays : array_like, optional
    ax : Axes or list of Axes, optional
        One for the plant and one for each controller, or a single one for the controller alone.
    """
    structures = _read_structures(subject, pattern, delays)
    delayed = any(structure.delays[np.isfinite(structure.delays)].any() for structure in structures)
    plants = [_plant_delays(structure.network, delayed) for structure in structures]
    panels = _panels(ax, len(structures) + 1, max(plants[0].shape))
    if len(panels) > len(structures):
        network = structures[0].network
        _draw_cells(panels[0], _LINK * np.isfinite(plants[0]), network.measurements, network.controls, "Plant G")
        if delayed:
            _write_delays(panels[0], plants[0], plants[0])
    kinds = set()
    for panel, plant_delays, structure in zip(panels[-len(structures) :], plants, structures, strict=True):
        qi_delays = nearest_invariant(plant_delays, structure.delays)
        cells = _classify_links(structure, plant_delays, qi_delays)
        title = structure.label or ("Controller K: not QI" if (cells >= _BREAKS_QI).any() else "Controller K")
        _draw_cells(panel, cells, structure.network.controls, structure.network.measurements, title)
        if delayed:
            _write_delays(panel, structure.delays, qi_delays)
        kinds |= set(cells.flat)
    if max(kinds) > _LINK:
        entries = list(_CELLS.items())
        keys = [Patch(color=entries[kind][1], label=entries[kind][0]) for kind in sorted(kinds - {0})]
        if ax is None:
            panels[0].figure.legend(handles=keys, loc="outside lower center", ncols=4, fontsize="small")
        else:
            panels[-1].legend(handles=keys, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
    return panels[0].figure


def _read_structures(subject: Any, pattern: PatternLike, delays: ArrayLike | None) -> list[_Structure]:
    if is_system(subject):
        network = Network.read(subject, keep_states=True)
        allowed = network.pattern(pattern)
        steps = read_delays(delays, len(network.controls), len(network.measurements), network.dt)
        return [_Structure("", network, np.where(allowed, steps, np.inf))]
    if pattern is not None or delays is not None:
        raise InvalidProblemError("A problem or design has its own pattern. To draw another, pass its plant G.")
    if isinstance(subject, Problem):
        return [_Structure("", Network.of(subject), link_delays(subject))]
    return [
        _Structure(label, Network.of(design.problem), link_delays(design.problem), design)
        for label, design in labelled(subject)
    ]


def _plant_delays(network: Network, delayed: bool) -> Array:
    """Return the plant's delays, which are infinite where it has no link. They count only against delayed links."""
    G = Core.of(network.G).G
    if delayed and G.discrete:
        return first_taps(G)
    return np.where(nonzero_gains(G), 0, np.inf)


def _classify_links(structure: _Structure, plant_delays: Array, qi_delays: Array) -> Array:
    """Return the kind of each cell of a controller's pattern. `qi_delays` are the nearest delays that are QI."""
    allowed = np.isfinite(structure.delays)
    used = allowed if structure.design is None else structure.design.measured.controller.wiring()
    conditions = {  # The first condition that holds decides.
        _TOO_SLOW: allowed & (qi_delays < structure.delays),
        _LINK: used,
        _UNUSED: allowed,
        _BREAKS_QI: missing_links(np.isfinite(plant_delays), allowed),
        _IN_SUPERSET: np.isfinite(qi_delays),
    }
    return np.select(list(conditions.values()), list(conditions))


def _write_delays(ax: Axes, delays: Array, qi_delays: Array) -> None:
    """Write its delay into each cell, and beside it the delay that QI needs if that is shorter."""
    if max(delays.shape) > _MOST_LABELLED_STATIONS:
        return
    for i, j in np.argwhere(np.isfinite(delays)):
        text = f"{delays[i, j]:g}"
        if qi_delays[i, j] < delays[i, j]:
            text += f" > {qi_delays[i, j]:g}"
        outline = [withStroke(linewidth=1.5, foreground="0.2")]
        ax.text(j, i, text, ha="center", va="center", color="white", size="small", path_effects=outline)


def _panels(ax: Any, count: int, size: int) -> list[Axes]:
    if ax is not None:
        return given_axes(ax, 1 if isinstance(ax, Axes) and count == 2 else count)
    across = min(count, 4)
    down = math.ceil(count / across)
    inches = float(np.clip(1.6 + 0.22 * size, 3.2 if count < 4 else 2.6, 6))
    figure = plt.figure(figsize=(inches * across, inches * down + 0.4), layout="constrained")
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def _draw_cells(ax: Axes, cells: Array, rows: Sequence[str], columns: Sequence[str], title: str) -> None:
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
    """Draw the graph of stations, with a panel for each design, and return the figure.

    A box gives a station's controls, its order, and the measurements that no station upstream of it reads, by their
    delays. An arrow means that a station also reads all that the one above reads and sets. Arrows that follow from
    others are left out.
    """
    named = labelled(designs)
    graphs = [_graph(design) for _, design in named]
    if ax is None:
        widest = max(np.bincount(depths).max(initial=1) for _, depths in graphs)
        deepest = max(depths.max(initial=0) for _, depths in graphs) + 1
        width = float(np.clip(2.0 * widest, 3.6, 16)) * len(named)
        height = float(np.clip(0.85 * deepest + 0.6, 2.4, 14))
        _, ax = plt.subplots(1, len(named), figsize=(width, height), layout="constrained")
    panels = given_axes(ax, len(named))
    for panel, (label, design), (edges, depths) in zip(panels, named, graphs, strict=True):
        _draw_graph(panel, design, edges, depths)
        panel.set(xlim=(0, 1), ylim=(depths.max(initial=0) + 0.5, -0.5), title=label or "Stations")
        panel.set_axis_off()
    return panels[0].figure


def _graph(design: Design) -> tuple[Array, Array]:
    """Return which station directly follows which, and the length of the longest path to each station."""
    filters = design.measured.stations
    owner = np.full(design.problem.ncon, -1)
    for k, station in enumerate(filters):
        owner[station.controls] = k
    edges = np.zeros((len(filters), len(filters)), dtype=bool)
    for k, station in enumerate(filters):
        edges[k, owner[station.upstream]] = True
    paths = closure(edges) & ~np.eye(len(filters), dtype=bool) if len(filters) else edges
    depths = np.zeros(len(filters), dtype=int)
    for k in np.argsort(paths.sum(axis=1)):
        depths[k] = depths[paths[k]].max(initial=-1) + 1
    return paths & ~product(paths, paths), depths


def _station_text(design: Design, k: int, edges: Array) -> str:
    """Describe station k by its controls, its order, and the measurements that it does not inherit from upstream."""
    filters = design.measured.stations
    names = design.problem.names
    station = filters[k]
    inherited = {j for above in np.flatnonzero(edges[k]) for j in filters[above].measurements}
    is_new = np.array([j not in inherited for j in station.measurements], dtype=bool)
    lines = [f"{listed((names.u[i] for i in station.controls), 3)}: order {station.system.order}"]
    for lag in np.unique(station.lags[is_new])[:_MOST_DELAY_LINES]:
        prefix = f"{lag} late:" if lag else "reads"
        measurements = station.measurements[is_new & (station.lags == lag)]
        lines.append(f"{prefix} {listed((names.y[j] for j in measurements), 3)}")
    if len(set(station.lags)) > _MOST_DELAY_LINES:
        lines.append(f"and more, up to {station.lags.max(initial=0)} late")
    return literal("\n".join(lines))


def _draw_graph(ax: Axes, design: Design, edges: Array, depths: Array) -> None:
    """Draw the stations in rows by their depth, each near those that it follows. Too many for boxes become dots."""
    x = np.zeros(len(depths))
    for depth in np.unique(depths):
        level = sorted(np.flatnonzero(depths == depth), key=lambda k: x[edges[k]].mean() if depth else 0)
        x[level] = (np.arange(len(level)) + 0.5) / len(level)
    boxes: list[Any] = []
    if len(depths) <= _MOST_LABELLED_STATIONS:
        for k, depth in enumerate(depths):
            frame = {"boxstyle": "round", "facecolor": "#e3eef7", "edgecolor": _CELLS["link"]}
            text = ax.text(x[k], depth, _station_text(design, k, edges), ha="center", va="center", size=8, bbox=frame)
            boxes.append(text.get_bbox_patch())
    if not boxes:
        ax.plot(x, depths, "o", color=_CELLS["link"], markersize=3)
    for below, above in np.argwhere(edges):
        ends = {"patchA": boxes[above], "patchB": boxes[below]} if boxes else {}
        bend = f"arc3,rad={0.25 if depths[below] > depths[above] + 1 else 0}"
        arrow = {"arrowstyle": "-|>" if boxes else "-", "color": "0.3", "connectionstyle": bend, **ends}
        ax.annotate("", (x[below], depths[below]), (x[above], depths[above]), arrowprops=arrow)
