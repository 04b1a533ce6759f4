"""Stability margins: each loop's Nyquist curve with its disk, and the disk margin over frequency."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from normopt.controller.margins import Sensitivity, sensitivities
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded
from normopt.lti.arrays import Array
from normopt.plot.common import Designs, colours, given_axes, labelled, legend, literal, on_each_plant, time_label
from normopt.plot.frequency import default_frequencies
from normopt.specs.channel import on_axis
from normopt.specs.constraints.disk import DiskBound, disk_phase_deg

_SIDES = ("inputs", "outputs")
# A Nyquist panel shows the plane up to this distance from the point -1/2.
_REACH = 2.6
# A figure has at most so many Nyquist panels, in rows of so many.
_MOST_LOOPS = 24
_ACROSS = 4


@guarded
def margins(designs: Designs, *, at: str = "both", time_unit: str = "s", ax: Any = None) -> Figure:
    """Draw each loop's Nyquist curve with the disk that it avoids, and the disk margin over frequency.

    Each loop is broken alone, with the others closed. The last panel of a side has a thin line for each loop, a bold
    one for all at once, and a dashed one for any `DiskMargin`. It gives each disk as the phase that it holds.

    Parameters
    ----------
    designs : Design, list, dict or Sweep
        They need the same numbers of controls and measurements.
    at : {"both", "inputs", "outputs"}
        A single loop is the same at both, and is drawn once.
    time_unit : str
    ax : array of Axes, optional
        For each side, one for each loop and one more.
    """
    if not isinstance(at, str) or at not in (*_SIDES, "both"):
        raise InvalidProblemError(f'at must be "inputs", "outputs" or "both"; got {at!r}.')
    named = [curve for label, design in labelled(designs) for curve in on_each_plant(design, label)]
    unit = time_label([design for _, design in named], time_unit)
    shape = named[0][1].problem.pattern.shape
    if any(design.problem.pattern.shape != shape for _, design in named):
        raise InvalidProblemError("The designs have different numbers of controls or measurements. Draw them apart.")
    sides = [side for side, name in enumerate(_SIDES) if at in (name, "both")]
    if shape == (1, 1):
        del sides[1:]
    counts = [shape[side] for side in sides]
    if sum(counts) > _MOST_LOOPS:
        raise InvalidProblemError(
            f"{sum(counts)} loops are too many for one figure, which holds {_MOST_LOOPS}. Choose one side with at=, "
            "or print design.stability_margins."
        )
    rows = _new_panels(counts) if ax is None else _given_panels(ax, counts)
    for (label, design), colour in zip(named, colours(len(named), rows[0][0]), strict=True):
        both = next(sensitivities(design.measured.check.cases, design.measured.controller))
        for side, panels in zip(sides, rows, strict=True):
            _draw_side(panels, design, side, both[side], label, colour)
    for side, panels in zip(sides, rows, strict=True):
        panels[-1].set(xscale="log", xlabel=f"Frequency (rad/{unit})", ylabel="Disk margin (degrees)", ylim=(0, 100))
        panels[-1].set_title(f"at the {_SIDES[side]}", fontsize="medium")
        panels[-1].grid(True, alpha=0.3)
    figure: Any = rows[0][0].figure
    handles, labels = rows[0][-1].get_legend_handles_labels()
    if ax is not None:
        legend(rows[0][-1])
    elif handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize="small")
    return figure


def _new_panels(counts: list[int]) -> list[list[Axes]]:
    """For each side, the panels of its loops and one more. Each side begins a new row."""
    across = min(max(counts) + 1, _ACROSS)
    heights = [-(-(count + 1) // across) for count in counts]
    size = (3.1 * across, 2.9 * sum(heights) + 0.4)
    grid = plt.subplots(sum(heights), across, figsize=size, squeeze=False, layout="constrained")[1]
    rows = []
    for count, block in zip(counts, np.split(grid, np.cumsum(heights)[:-1]), strict=True):
        rows.append(list(block.flat[: count + 1]))
        for unused in block.flat[count + 1 :]:
            unused.remove()
    return rows


def _given_panels(ax: Any, counts: list[int]) -> list[list[Axes]]:
    panels = given_axes(ax, sum(counts) + len(counts))
    return [panels[: counts[0] + 1], panels[counts[0] + 1 :]][: len(counts)]


def _draw_side(panels: list[Axes], design: Design, side: int, S: Sensitivity, label: str, colour: Any) -> None:
    omega = default_frequencies([design])
    frequencies = on_axis(omega, design.problem.dt)
    diagonal = np.einsum("fii->if", S.response(frequencies))
    loops = (design.stability_margins.inputs, design.stability_margins.outputs)[side]
    for panel, loop, values in zip(panels, loops, diagonal, strict=False):
        _draw_nyquist(panel, values, loop.disk, colour)
        panel.set_title(f"{_SIDES[side][:-1]} {literal(loop.name)}", fontsize="medium")
        if len(loops) > 1:
            panels[-1].plot(omega, _phases(abs(values - 0.5)), color=colour, linewidth=0.8, alpha=0.7)
    panels[-1].plot(omega, _phases(S.sampled_mu(frequencies)), color=colour, linewidth=2, label=label or None)
    rows = design.problem.signals.loop_breaks(_SIDES[side])[0]
    for rule in design.goal.constraints:
        if not isinstance(rule, DiskBound):
            continue
        if design.problem.pattern.size == 1 or any(channel.rows == rows for channel in rule.sides):
            panels[-1].axhline(disk_phase_deg(rule.disk), color=colour, linestyle="--", linewidth=1)


def _phases(mu: Array) -> Array:
    """The phase that the disk of radius ``1 / mu`` holds."""
    return np.degrees(2 * np.arctan2(0.5, mu))


def _draw_nyquist(panel: Axes, S: Array, disk: float, colour: Any) -> None:
    """The loop gain ``1 / S - 1`` for positive frequencies. It stays out of the disk, and touches it."""
    L = _loop_gain(S)
    panel.plot(L.real, L.imag, color=colour)
    if disk < 2:
        gain = (2 + disk) / (2 - disk)
        panel.add_patch(Circle((-(gain + 1 / gain) / 2, 0), (gain - 1 / gain) / 2, color=colour, alpha=0.15))
    else:
        panel.axvspan(-0.5 - _REACH, 0, color=colour, alpha=0.15)  # The disk holds the whole half plane.
    panel.plot(-1, 0, "+", color="0.15")
    panel.set(xlim=(-0.5 - _REACH, _REACH - 0.5), ylim=(-_REACH, _REACH), xlabel="Real", ylabel="Imaginary")
    panel.set_aspect("equal")
    panel.grid(True, alpha=0.3)


def _loop_gain(S: Array) -> Array:
    """It is not a number where it is far outside the panel."""
    is_near = abs(S) > 1e-4
    return np.where(is_near, 1 / np.where(is_near, S, 1) - 1, np.nan)
