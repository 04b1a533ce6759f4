"""A grid of panels over time, one for each output and input."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from normopt.lti.arrays import Array
from normopt.plot.common import SIZE, given_axes, legend, literal


def arranged(ax: Any, rows: list[str], columns: list[str], unit: str, title: str) -> Array:
    """Labelled axes in the shape (output, input). A single given Axes stands in every place."""
    shape, count, lone = (len(rows), len(columns)), len(rows) * len(columns), len(columns) == 1
    title += f" from {literal(columns[0])}" * lone
    if isinstance(ax, Axes) and count > 1:
        ax.set(xlabel=f"Time ({unit})", ylabel=title)
        return np.full(shape, ax, dtype=object)
    if ax is None:
        found, lowest = _new_grid(shape, title)
    else:
        found = given_axes(ax, count)
        lowest = found[-len(columns) :]
    panels = np.array(found, dtype=object).reshape(shape)
    for panel in lowest:
        panel.set_xlabel(f"Time ({unit})")
        panel.tick_params(labelbottom=True)
    for panel, name in zip(panels[:, 0], rows, strict=True):
        panel.set_ylabel(literal(name))
    for panel, name in zip(panels[0], columns, strict=True):
        if not lone or ax is not None:
            panel.set_title(f"from {literal(name)}", fontsize="medium")
    return panels


def _new_grid(shape: tuple[int, int], title: str) -> tuple[list[Axes], list[Axes]]:
    """The panels row by row, and those at the bottom. One long column is wrapped into several."""
    count, lone = shape[0] * shape[1], shape[1] == 1
    across = -(-count // 8) if lone else shape[1]
    down = -(-count // across)
    size = np.clip([2.4 * across, 1.35 * down + 1], SIZE, [max(10, 1.25 * across), max(9, down)])
    figure, grid = plt.subplots(
        down, across, figsize=size, sharex=True, sharey="none" if lone else "row", squeeze=False, layout="constrained"
    )
    figure.suptitle(title)
    found = list(grid.ravel(order="F" if lone else "C"))
    for spare in found[count:]:
        spare.remove()
    del found[count:]
    return found, found[down - 1 :: down] + found[-1:] if lone else found[-across:]


def finish(panels: Array, owned: bool, peak: float) -> None:
    """Grid lines, ticks and one legend. Axes that the user gave keep their own ticks."""
    entries: dict[str, Any] = {}
    for panel in panels.flat:
        panel.grid(True, alpha=0.3)
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        if owned and panels.size > 4:
            panel.tick_params(labelsize=8)
            panel.xaxis.set_major_locator(MaxNLocator(3 if panels.shape[1] > 2 else 6, steps=[1, 2, 5, 10]))
            panel.yaxis.set_major_locator(MaxNLocator(3))
        if np.ptp(panel.get_ylim()) < 1e-9 * peak and owned:  # a response that is zero must not magnify its rounding
            panel.set_ylim(np.mean(panel.get_ylim()) + np.array([-0.1, 0.1]) * peak)
    if not owned or panels.size == 1:
        legend(panels[0, 0])
    elif entries:
        panels[0, 0].figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, fontsize="small")
