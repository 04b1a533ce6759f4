"""A grid of panels over time, one for each output and input."""

from __future__ import annotations

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from normopt.lti.arrays import Array
from normopt.plot.common import SIZE, given_axes, legend, literal


def arranged(ax: Any, rows: list[str], columns: list[str], unit: str, title: str) -> Array:
    """Return labelled axes in the shape (output, input). If a single Axes is given, it stands in every place."""
    shape = (len(rows), len(columns))
    count = len(rows) * len(columns)
    single_input = len(columns) == 1
    if single_input:
        title += f" from {literal(columns[0])}"
    if isinstance(ax, Axes) and count > 1:
        ax.set(xlabel=f"Time ({unit})", ylabel=title)
        return np.full(shape, ax, dtype=object)
    if ax is None:
        axes, bottom = _new_grid(shape, title)
    else:
        axes = given_axes(ax, count)
        bottom = axes[-len(columns) :]
    panels = np.array(axes, dtype=object).reshape(shape)
    for panel in bottom:
        panel.set_xlabel(f"Time ({unit})")
        panel.tick_params(labelbottom=True)
    for panel, name in zip(panels[:, 0], rows, strict=True):
        panel.set_ylabel(literal(name))
    for panel, name in zip(panels[0], columns, strict=True):
        if not single_input or ax is not None:
            panel.set_title(f"from {literal(name)}", fontsize="medium")
    return panels


def _new_grid(shape: tuple[int, int], title: str) -> tuple[list[Axes], list[Axes]]:
    """Make a figure, and return its panels row by row and those at the bottom. One long column is wrapped."""
    count = shape[0] * shape[1]
    single_input = shape[1] == 1
    across = math.ceil(count / 8) if single_input else shape[1]
    down = math.ceil(count / across)
    size = np.clip([2.4 * across, 1.35 * down + 1], SIZE, [max(10, 1.25 * across), max(9, down)])
    figure, grid = plt.subplots(
        down,
        across,
        figsize=size,
        sharex=True,
        sharey="none" if single_input else "row",
        squeeze=False,
        layout="constrained",
    )
    figure.suptitle(title)
    axes = list(grid.ravel(order="F" if single_input else "C"))
    for unused in axes[count:]:
        unused.remove()
    del axes[count:]
    if single_input:
        return axes, axes[down - 1 :: down] + axes[-1:]
    return axes, axes[-across:]


def finish(panels: Array, new_figure: bool, peak: float) -> None:
    """Add grid lines, ticks and one legend. Axes that the user gave keep their ticks and limits."""
    entries: dict[str, Any] = {}
    for panel in panels.flat:
        panel.grid(True, alpha=0.3)
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        if new_figure and panels.size > 4:
            panel.tick_params(labelsize=8)
            panel.xaxis.set_major_locator(MaxNLocator(3 if panels.shape[1] > 2 else 6, steps=[1, 2, 5, 10]))
            panel.yaxis.set_major_locator(MaxNLocator(3))
        # The panel of a response that is zero must not magnify its rounding errors.
        if np.ptp(panel.get_ylim()) < 1e-9 * peak and new_figure:
            panel.set_ylim(np.mean(panel.get_ylim()) + np.array([-0.1, 0.1]) * peak)
    if not new_figure or panels.size == 1:
        legend(panels[0, 0])
    elif entries:
        panels[0, 0].figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, fontsize="small")
