"""What all figures share: labelled designs, colours, axes, and text that is drawn as written."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from normopt.convert import is_listing
from normopt.design import Design, with_all_signals
from normopt.errors import InvalidProblemError, listed
from normopt.sweeps.table import Sweep, brief

SIZE = (6.4, 4.2)

# The keys of a dict are the labels.
Designs: TypeAlias = Design | Iterable[Design] | Mapping[Any, Design] | Sweep


def literal(text: object) -> str:
    """Users' text for matplotlib, which reads dollar signs as mathematics and hides labels that begin with _."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def described(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={brief(value, 4)}" for name, value in point.items())


def labelled(designs: Any) -> list[tuple[str, Design]]:
    """Designs with their labels. A lone one has none, and a sweep's failed points are left out."""
    if isinstance(designs, Sweep):
        named = [(described(row.point), row.design) for row in designs if row.design is not None]
    elif isinstance(designs, Mapping):
        named = list(designs.items())
    elif is_listing(designs):
        named = [(f"design {k}", design) for k, design in enumerate(designs)]
    else:
        named = [("", designs)]
    if not named:
        raise InvalidProblemError("There is no design to draw. If this is a sweep, look at its errors.")
    for _, design in named:
        if not isinstance(design, Design):
            raise InvalidProblemError(
                f"Expected a Design, a list or dict of them, or a Sweep, but found {type(design).__name__}."
            )
    return [(literal(label), design) for label, design in named]


def on_each_plant(design: Design, label: str) -> list[tuple[str, Design]]:
    """A design for several plants once for each, and with all of its signals."""
    curves = []
    for k, model in enumerate(design.models):
        plant = literal(described(model.worst_case)) or f"plant {k}"
        name = label if len(design.models) == 1 else ", ".join(filter(None, [label, plant]))
        curves.append((name, with_all_signals(model)))
    return curves


def colours(count: int, ax: Axes) -> list[Any]:
    """The style's colours, going on from those already in `ax`; past ten, shades in order."""
    used = {str(line.get_color()) for line in ax.lines}
    free = [f"C{k}" for k in range(10) if f"C{k}" not in used]
    return free[:count] if count <= len(free) else list(plt.get_cmap("viridis")(np.linspace(0, 0.95, count)))


def one_axes(ax: Any, size: tuple[float, float] = SIZE) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else given_axes(ax, 1)[0]


def given_axes(ax: Any, count: int) -> list[Axes]:
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) != count or not all(isinstance(item, Axes) for item in panels):
        raise InvalidProblemError(f"This figure needs {count} matplotlib Axes in ax, but got {listed(panels, 2)}.")
    return panels


def legend(ax: Axes) -> None:
    if count := len(ax.get_legend_handles_labels()[0]):
        outside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": 1 + count // 22}
        ax.legend(fontsize="small", **(outside if count > 8 else {}))


def time_label(designs: Sequence[Design], time_unit: str) -> str:
    """The unit of time, which is the sample if the plants have no period."""
    counted = {design.problem.dt is True for design in designs}
    if len(counted) > 1:
        raise InvalidProblemError("Some designs count time in samples (dt=True) and some do not. Draw them apart.")
    return "sample" if counted.pop() else literal(time_unit)


def tick_labels(axis: Any, names: Sequence[str], most: int = 25, **style: Any) -> None:
    """Names at 0, 1, 2..., thinned out to stay legible."""
    positions = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(positions, [literal(names[k]) for k in positions], **style)
