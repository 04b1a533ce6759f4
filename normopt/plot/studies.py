"""Figures of how a result changes: with the size of the basis, over a sweep, and against another result."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from normopt.design import Design
from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import Array
from normopt.plot.common import Designs, colours, described, labelled, legend, literal, one_axes, tick_labels
from normopt.specs.norms import Objective
from normopt.sweeps.grid import same
from normopt.sweeps.table import Row, Sweep, brief

_QUANTITIES = ("norm", "lower_bound", "gap", "order")
# Positive values that span this ratio get a logarithmic axis.
_WIDE = 50


def convergence(designs: Designs, *, gap: bool = False, ax: Any = None) -> Axes:
    """Draw the norm and its lower bound against the size of the basis, and return the axes.

    The values come from each design's `history`. With `gap`, the gap between the two is drawn on a logarithmic axis.
    """
    named = labelled(designs)
    axes = one_axes(ax)
    for (label, design), colour in zip(named, colours(len(named), axes), strict=True):
        final_size = design.basis.size if design.basis else design.order
        history = design.history or [(final_size, design.norm, design.lower_bound)]
        sizes, norms, bounds = np.array(history, dtype=float).T
        if gap:
            axes.semilogy(sizes, 1 - bounds / np.where(norms > 0, norms, np.nan), "o-", color=colour, label=label)
        else:
            prefix = f"{label} " if label else ""
            axes.plot(sizes, norms, "o-", color=colour, label=f"{prefix}norm")
            axes.plot(sizes, np.where(bounds > 0, bounds, np.nan), "x:", color=colour, label=f"{prefix}lower bound")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    tuned = [design.basis is None for _, design in named]
    if all(tuned):
        x_label = "Controller states"
    elif any(tuned):
        x_label = "Basis functions or states"
    else:
        x_label = "Basis functions"
    norm_label, _ = _quantity("norm", [design for _, design in named])
    return _finish(axes, x_label, "gap" if gap else norm_label)


def sweep(table: Sweep, x: str | None = None, y: Any = "norm", *, ax: Any = None) -> Axes:
    """Draw a result against one parameter, with a curve for each combination of the others, and return the axes.

    Beside the norm, its lower bound is dotted. A design that is not "optimal" has a hollow marker, and a point that
    failed has a cross on the axis.

    Parameters
    ----------
    table : Sweep
    x : str, optional
        A name of the grid. By default the one with the most values.
    y : str, objective or callable
        "norm", "lower_bound", "gap", "order" or "seconds"; a norm such as ``Hinf(outputs="u")``, to be measured on
        each design; or a function of a design.
    ax : Axes, optional
    """
    varied = _varied_parameters(table)
    x = _parameter(table, x or max(varied, key=lambda name: len(varied[name]), default=None))
    levels = _levels(table, varied, x)
    y_label, read = _row_quantity(y, table)
    numeric = all(isinstance(level, numbers.Real) and not isinstance(level, bool) for level in levels)
    with_bounds = isinstance(y, str) and y == "norm"
    groups = _group_rows(table, [name for name in varied if name != x])
    if len(groups) == len(levels) == len(table):  # The other parameters change along with x.
        groups = [({}, list(table))]
    axes = one_axes(ax)
    for number, ((fixed, rows), colour) in enumerate(zip(groups, colours(len(groups), axes), strict=True)):
        places = np.array([row.point[x] if numeric else _index(levels, row.point.get(x)) for row in rows], dtype=float)
        order = np.argsort(places, kind="stable")
        places = places[order]
        rows = [rows[k] for k in order]
        _curve(axes, places, np.array([read(row) for row in rows]), rows, colour, literal(described(fixed)))
        if with_bounds:
            bounds = [row.design.lower_bound or np.nan if row.design else np.nan for row in rows]
            axes.plot(places, bounds, ":", color=colour, linewidth=1)
        if failed := [place for place, row in zip(places, rows, strict=True) if row.design is None]:
            heights = np.full(len(failed), 0.02 + 0.025 * (number % 8))
            axes.plot(failed, heights, "x", color=colour, transform=axes.get_xaxis_transform())
            _add_legend_key(axes, "failed", marker="x", linestyle="none")
    if with_bounds:
        _add_legend_key(axes, "lower bound", linestyle=":")
    if not numeric:
        tick_labels(axes.xaxis, [brief(level, 4) for level in levels], rotation=30, ha="right")
    elif _is_wide(levels):
        axes.set_xscale("log")
    elif all(isinstance(level, numbers.Integral) for level in levels):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if _is_wide([read(row) for row in table]):
        axes.set_yscale("log")
    return _finish(axes, literal(x), y_label)


def _group_rows(table: Sweep, names: list[str]) -> list[tuple[dict[str, Any], list[Row]]]:
    """Group the rows by their values of these parameters. The values need not be hashable."""
    groups: list[tuple[dict[str, Any], list[Row]]] = []
    for row in table:
        values = {name: row.point.get(name) for name in names}
        for known, rows in groups:
            if same(known, values):
                rows.append(row)
                break
        else:
            groups.append((values, [row]))
    return groups


def heat_map(table: Sweep, x: str | None = None, y: str | None = None, value: Any = "norm", *, ax: Any = None) -> Axes:
    """Draw a result over two parameters, by default the two that vary, and return the axes.

    `value` is chosen like `y` of `sweep`. A point that failed has a cross.
    """
    varied = _varied_parameters(table)
    unassigned = [name for name in varied if name not in (x, y)]
    x = _parameter(table, x or (unassigned.pop() if unassigned else None))
    y = _parameter(table, y or (unassigned.pop() if unassigned else None))
    name, read = _row_quantity(value, table)
    x_levels = _levels(table, varied, x)
    y_levels = _levels(table, varied, y)
    cells = {(_index(y_levels, row.point.get(y)), _index(x_levels, row.point.get(x))): row for row in table}
    if len(cells) < len(table):
        raise InvalidProblemError(
            f"Several points have the same {x} and {y}. Fix the other parameters first, with table.where(name=value)."
        )
    values = np.full((len(y_levels), len(x_levels)), np.nan)
    for cell, row in cells.items():
        values[cell] = read(row)
    axes = one_axes(ax)
    image = axes.imshow(values, origin="lower", aspect="auto", norm=LogNorm() if _is_wide(values.ravel()) else None)
    for (i, j), row in cells.items():
        if row.design is None:
            axes.plot(j, i, "x", color="0.3")
        elif max(values.shape) <= 10 and np.isfinite(values[i, j]):
            ink = "black" if np.asarray(image.norm(values[i, j])) > 0.6 else "white"
            axes.text(j, i, f"{values[i, j]:.3g}", ha="center", va="center", fontsize=8, color=ink)
    tick_labels(axes.yaxis, [brief(level, 3) for level in y_levels], most=10)
    tick_labels(axes.xaxis, [brief(level, 3) for level in x_levels], most=10)
    axes.figure.colorbar(image, ax=axes, label=name)
    axes.set(xlabel=literal(x), ylabel=literal(y))
    return axes


def tradeoff(designs: Designs, x: Any, y: Any = "norm", *, label: str | None = None, ax: Any = None) -> Axes:
    """Draw one result against another, and return the axes.

    A line joins the Pareto front: the designs that no other design beats in both results. `x` and `y` are chosen like
    `y` of `sweep`, except for "seconds", as in ``tradeoff(table, Hinf(), H2())``. A dict's keys label its points.
    """
    named = labelled(designs)
    drawn = [design for _, design in named]
    x_name, read_x = _quantity(x, drawn)
    y_name, read_y = _quantity(y, drawn)
    points = np.array([(read_x(design), read_y(design)) for design in drawn])
    front = np.array([point for point in points if not _is_dominated(point, points)])
    axes = one_axes(ax)
    colour = colours(1, axes)[0]
    axes.plot(*points.T, "o", color=colour, alpha=0.35)
    axes.plot(*front[front[:, 0].argsort()].T, "o-", color=colour, label=label and literal(label))
    if isinstance(designs, dict):
        for (text, _), point in zip(named, points, strict=True):
            axes.annotate(text, point, xytext=(5, 5), textcoords="offset points", fontsize="small")
    return _finish(axes, x_name, y_name)


def _is_dominated(point: Array, points: Array) -> bool:
    """Tell whether one of the points is better than this one in some result, and worse in none."""
    return bool(((points <= point).all(axis=1) & (points < point).any(axis=1)).any())


def _quantity(what: Any, designs: Sequence[Design]) -> tuple[str, Callable[[Design], float]]:
    """Return an axis label, and a function that reads the quantity from a design."""
    if isinstance(what, Objective):
        return literal(what), lambda design: design.measure(what)
    if callable(what):
        label = getattr(what, "__name__", "value").replace("<lambda>", "value")
        return literal(label), lambda design: float(what(design))
    if not isinstance(what, str) or what not in _QUANTITIES:
        raise InvalidProblemError(
            f"Cannot draw {what!r}. Choose one of {listed(_QUANTITIES)}, a norm such as Hinf(), or a function of a "
            "design."
        )
    goals = {design.goal.label for design in designs}
    name = goals.pop() if what == "norm" and len(goals) == 1 else what.replace("_", " ")
    return literal(name), lambda design: float(getattr(design, what))


def _row_quantity(what: Any, table: Sweep) -> tuple[str, Callable[[Row], float]]:
    """Return an axis label, and a function that reads the quantity from a row. It is NaN at a point that failed."""
    if isinstance(what, str) and what == "seconds":
        return "seconds", lambda row: row.seconds
    name, read = _quantity(what, [design for _, design in labelled(table)])
    values = {id(row): np.nan if row.design is None else read(row.design) for row in table}
    return name, lambda row: values[id(row)]


def _varied_parameters(table: Sweep) -> dict[str, list[Any]]:
    """Return the distinct values of each parameter that has several, in the order of the grid."""
    if not isinstance(table, Sweep) or not len(table):
        raise InvalidProblemError(f"Expected the result of normopt.sweep with some points; got {table!r}.")
    distinct: dict[str, list[Any]] = {name: [] for name in table.parameters}
    for row in table:
        for name, levels in distinct.items():
            if _index(levels, row.point.get(name)) == len(levels):
                levels.append(row.point.get(name))
    return {name: levels for name, levels in distinct.items() if len(levels) > 1}


def _levels(table: Sweep, varied: dict[str, list[Any]], name: str) -> list[Any]:
    """Return the distinct values of a parameter, which need not be among the varied ones."""
    return varied.get(name, [table[0].point.get(name)])


def _index(levels: list[Any], value: Any) -> int:
    """Return the position of the value among the levels, or their number if it is not there."""
    return next((k for k, level in enumerate(levels) if same(level, value)), len(levels))


def _parameter(table: Sweep, name: str | None) -> str:
    if name is None or name not in table.parameters:
        cause = "Too few parameters vary" if name is None else f"{name!r} is not a parameter of the sweep"
        raise InvalidProblemError(f"{cause}. Name each axis, from {listed(table.parameters)}.")
    return name


def _is_wide(values: Any) -> bool:
    """Tell whether the values call for a logarithmic axis."""
    finite = np.array(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    return bool(len(finite) and 0 < finite.min() * _WIDE <= finite.max())


def _curve(axes: Axes, x: Array, y: Array, rows: list[Row], colour: Any, label: str) -> None:
    axes.plot(x, y, "o-", color=colour, label=label, markersize=5)
    suboptimal = np.array([row.status == "suboptimal" for row in rows])
    if suboptimal.any():
        axes.plot(x[suboptimal], y[suboptimal], "o", color=colour, markerfacecolor="white", markersize=5)
        _add_legend_key(axes, "suboptimal", marker="o", markerfacecolor="white", linestyle="none")


def _add_legend_key(axes: Axes, label: str, **style: Any) -> None:
    """Add a legend entry that explains a style of line. If it is there already, it moves to the end."""
    for line in [line for line in axes.lines if line.get_label() == label and not len(np.ravel(line.get_xdata()))]:
        line.remove()
    axes.plot([], [], color="0.3", label=label, **style)


def _finish(axes: Axes, x: str, y: str) -> Axes:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(True, alpha=0.3)
    legend(axes)
    return axes
