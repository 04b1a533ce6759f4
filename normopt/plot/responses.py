"""Closed-loop responses over time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from normopt.convert import Signals, displaced_signals
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded, listed
from normopt.lti.analysis import simulation
from normopt.lti.analysis.simulation import Simulated
from normopt.lti.arrays import Array
from normopt.lti.domain import margins
from normopt.plot.common import Designs, colours, literal, time_label
from normopt.plot.panels import arranged, finish
from normopt.plot.spread import Drawn, bold_curves
from normopt.specs.channel import Channel, in_samples, increasing, read_signal
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.envelopes import Envelope, SteadyState
from normopt.specs.norms import read_constraints

_MOST_PANELS = 240
_MOST_POINTS = 5000
# By default a response is drawn until it stays this close to its final value, as a share of its whole swing.
_SETTLED = 0.01

_Response = Callable[[Simulated, Array], Array]


@dataclass(frozen=True)
class _View:
    """The arguments that say which times and signals to draw, and where. `step` describes them."""

    times: Any
    outputs: Signals
    inputs: Signals
    time_unit: str
    ax: Any


class _Limit(NamedTuple):
    """A bound on a response, with the design whose signals and sampling period it refers to."""

    bound: ResponseBound
    design: Design


class _Curves(NamedTuple):
    """The responses of one design. The `values` have the axes (time, output, input)."""

    label: str
    times: Array
    values: Array
    discrete: bool
    spread: list[Array]  # the values on other plants of an uncertain design


@guarded
def step(
    designs: Designs,
    times: Any = None,
    *,
    outputs: Signals = None,
    inputs: Signals = None,
    envelope: Any = None,
    time_unit: str = "s",
    ax: Any = None,
) -> Any:
    """Draw the response to a unit step on each input alone, with a panel for each output and input. Return the figure.

    An uncertain design has its nominal plant in bold, and a spread of the others faintly.

    Parameters
    ----------
    designs : Design, list, dict or Sweep
    times : array_like or float, optional
        The times to draw, or just the last one. By default the responses are drawn until they have settled.
    outputs, inputs : int, str or list of them, optional
        The signals of the closed loop to draw. By default all are drawn.
    envelope : StepEnvelope, SteadyState or list of them, optional
        The limits to draw. By default they are those that the designs were made for. Pass ``()`` for none.
    time_unit : str
        The unit in the label of the time axis.
    ax : Axes or array of Axes, optional
        One for each panel, or a single one for all curves.
    """
    named = bold_curves(designs)
    limits = _designed_limits(named, "step") if envelope is None else _read_limits(envelope, named[0].design)
    return _draw("Step response", simulation.step, named, limits, _View(times, outputs, inputs, time_unit, ax))


@guarded
def impulse(
    designs: Designs,
    times: Any = None,
    *,
    outputs: Signals = None,
    inputs: Signals = None,
    envelope: Any = None,
    time_unit: str = "s",
    ax: Any = None,
) -> Any:
    """Draw the response to an impulse of unit area on each input alone. The arguments are those of `step`.

    In continuous time, the impulse that a feedthrough passes on at time 0 is not drawn.
    """
    named = bold_curves(designs)
    limits = _designed_limits(named, "impulse") if envelope is None else _read_limits(envelope, named[0].design)
    return _draw("Impulse response", simulation.impulse, named, limits, _View(times, outputs, inputs, time_unit, ax))


@guarded
def disturbance(
    designs: Designs,
    times: Any,
    signal: Any,
    *,
    outputs: Signals = None,
    inputs: Signals = None,
    envelope: Any = (),
    time_unit: str = "s",
    ax: Any = None,
) -> Any:
    """Draw the response from rest to a signal, with a panel for each output. The other arguments are those of `step`.

    Parameters
    ----------
    times : array_like
    signal : array_like
        A row for each chosen input, and a column for each time. A single row drives all chosen inputs at once.
        Between its samples it is linear in continuous time, and held in discrete time.
    """
    named = bold_curves(designs)
    times = increasing(times, "times")
    input_count = len(_channels(named, outputs, inputs)[0].columns)
    values = read_signal(signal, (input_count, len(times)), shared=True)

    def response(system: Simulated, points: Array) -> Array:
        return simulation.forced(system, points, values).sum(axis=2, keepdims=True)

    limits = _read_limits(envelope, named[0].design)
    return _draw("Response", response, named, limits, _View(times, outputs, inputs, time_unit, ax), summed=True)


def _channels(named: list[Drawn], outputs: Signals, inputs: Signals) -> list[Channel]:
    """Return the chosen channel of each design, with its signals in the order of the first design's."""
    channels = [Channel.of(design.problem, outputs, inputs) for _, design, _ in named]
    if len({(len(channel.rows), len(channel.columns)) for channel in channels}) > 1:
        raise InvalidProblemError("The designs' closed loops differ in size. Choose common outputs= and inputs=.")
    # The panels are titled by the first design's signals, so those of the others are paired with them by name.
    first = named[0].design.problem.names
    titles = [first.z[i] for i in channels[0].rows]
    sources = [first.w[j] for j in channels[0].columns]
    return [
        Channel(
            _in_order(channel.rows, design.problem.names.z, titles, "outputs"),
            _in_order(channel.columns, design.problem.names.w, sources, "inputs"),
        )
        for (_, design, _), channel in zip(named, channels, strict=True)
    ]


def _in_order(indices: Sequence[int], names: Sequence[str], expected: Sequence[str], side: str) -> tuple[int, ...]:
    """Reorder the indices so that they give the expected names. Signals with other names stay in their places."""
    chosen = [names[k] for k in indices]
    displaced = displaced_signals(chosen, expected)
    if not displaced:
        return tuple(indices)
    if sorted(chosen) != sorted(expected):
        raise InvalidProblemError(
            f"The designs have the signals {listed(displaced)} in different places, and their other {side} differ. "
            f"List the common ones in {side}=, or draw the designs apart."
        )
    return tuple(indices[chosen.index(name)] for name in expected)


def _designed_limits(named: list[Drawn], kind: str) -> list[_Limit]:
    """Return the limits on this kind of response that the designs were made for."""
    limits = [(rule, design) for _, design, _ in named for rule in design.goal.response_bounds]
    return [_Limit(rule, design) for rule, design in limits if rule.written and rule.probe.kind == kind]


def _read_limits(envelope: Any, design: Design) -> list[_Limit]:
    limits = []
    for rule in read_constraints(envelope):
        if not isinstance(rule, Envelope | SteadyState):
            raise InvalidProblemError(
                f"{rule!r} is no limit over time. An envelope is a StepEnvelope, an ImpulseEnvelope or a SteadyState."
            )
        limits.append(_Limit(rule.tied(design.problem).frozen(), design))
    return limits


def _settling_time(system: Simulated, response: _Response) -> float:
    """Estimate when the response has settled, in the units of `lti.analysis.simulation`.

    It is simulated, because the slowest pole alone would mislead where that pole hardly shows.
    """
    if not system.order:
        return 10.0 if system.discrete else 1.0
    longest = 12 / abs(margins(system.poles, system.discrete)).min() + system.order * system.discrete
    probes = np.append(0, np.geomspace(1 if system.discrete else 0.1 / abs(system.poles).max(), longest, 80))
    probes = np.unique(probes.round()) if system.discrete else probes
    values = response(system, probes)
    distance = abs(values - values[-1])
    swing = distance.max(axis=0)
    moving = (distance > _SETTLED * np.maximum(swing, 0.05 * swing.max())).any(axis=(1, 2))
    first_settled = min(np.flatnonzero(moving).max(initial=0) + 1, len(probes) - 1)
    return max(1.3 * probes[first_settled], 10 if system.discrete else 0)


def _default_end(response: _Response, designs: list[Design], systems: list[Simulated], limits: list[_Limit]) -> float:
    """Return a time by which every response has settled and every envelope has ended."""
    ends = []
    for design, system in zip(designs, systems, strict=True):
        ends.append(_settling_time(system, response) * (design.problem.dt or 1))
    for bound, design in limits:
        if not bound.steady:
            ends.append(bound.probe.points[-1] * (design.problem.dt or 1))
    return max(ends)


def _time_grid(end: float, design: Design) -> Array:
    """Return times up to `end`: the samples in discrete time, and else enough points to resolve any ringing."""
    if dt := design.problem.dt:
        count = int(end / dt + 1e-9)
        return dt * np.arange(0.0, count + 1, 1 + count // _MOST_POINTS)
    poles = design.measured.loop.poles
    ringing = abs(poles.imag)[abs(poles.real) * end < 50].max(initial=0)
    even = np.linspace(0, end, int(np.clip(3 * ringing * end, 500, _MOST_POINTS)))
    # Further points at the start show a transient that ends within the first step.
    return np.insert(even, 1, even[1] * np.geomspace(1e-3, 0.5, 8))


def _draw(
    title: str,
    response: _Response,
    named: list[Drawn],
    limits: list[_Limit],
    view: _View,
    summed: bool = False,
) -> Any:
    """Simulate the designs and draw the figure. With `summed`, all inputs act at once and share a column of panels."""
    designs = [design for _, design, _ in named]
    channels = _channels(named, view.outputs, view.inputs)
    names = designs[0].problem.names
    outputs = [names.z[i] for i in channels[0].rows]
    inputs = [names.w[j] for j in channels[0].columns]
    if len(outputs) * (1 if summed else len(inputs)) > _MOST_PANELS:
        raise InvalidProblemError(
            f"{len(outputs)} outputs and {len(inputs)} inputs are too many to read. Choose with outputs= and inputs=."
        )
    unit = time_label(designs, view.time_unit)
    systems = [
        design.measured.loops[0].channel(channel).in_time for channel, design in zip(channels, designs, strict=True)
    ]
    requested = _default_end(response, designs, systems, limits) if view.times is None else view.times
    given_times = increasing(requested, "times")
    end = given_times[-1]

    curves = []
    for drawn, channel in zip(named, channels, strict=True):
        dt = drawn.design.problem.dt
        times = given_times if np.ndim(requested) else _time_grid(end, drawn.design)
        # A pulse of unit area has the height 1 / dt.
        height = 1 / (dt or 1) if response is simulation.impulse else 1.0
        loops = [drawn.design.measured.loops[0], *drawn.spread]
        values, *spread = (height * response(loop.channel(channel).in_time, in_samples(times, dt)) for loop in loops)
        curves.append(_Curves(drawn.label, times, values, bool(dt), spread))

    columns = [_joined(inputs)] if summed else inputs
    panels = arranged(view.ax, outputs, columns, "samples" if unit == "sample" else unit, title)
    _draw_curves(panels, curves, outputs, columns)
    for (i, j), panel in np.ndenumerate(panels):
        for limit in limits:
            _draw_limit(panel, limit, outputs[i], inputs if summed else [inputs[j]], end)
    finish(panels, new_figure=view.ax is None, peak=max(abs(curve.values).max() for curve in curves))
    return panels[0, 0].figure


def _joined(names: list[str]) -> str:
    text = ", ".join(names[:3])
    return f"{text}, ..." if len(names) > 3 else text


def _draw_curves(panels: Array, curves: list[_Curves], rows: list[str], columns: list[str]) -> None:
    """Draw each design in one colour. If all panels are one Axes, colours mark the signals and dashes the designs."""
    overlaid = panels.size > 1 and panels[0, 0] is panels[-1, -1]
    palette = colours(panels.size if overlaid else len(curves), panels[0, 0])
    linewidth = 1.0 if panels.size > 30 else 1.5
    for k, curve in enumerate(curves):
        drawstyle = "steps-post" if curve.discrete else "default"
        for number, ((i, j), panel) in enumerate(np.ndenumerate(panels)):
            style = {"color": palette[k], "label": curve.label}
            if overlaid:
                signal = literal(rows[i] if len(columns) == 1 else f"{columns[j]} to {rows[i]}")
                style = {
                    "color": palette[number],
                    "linestyle": ("-", "--", ":", "-.")[k % 4],
                    "label": ", ".join(filter(None, [signal, curve.label])),
                }
            width = 1.4 * linewidth if curve.spread else linewidth
            panel.plot(curve.times, curve.values[:, i, j], drawstyle=drawstyle, linewidth=width, **style)
            for values in curve.spread:
                faint = {"color": style["color"], "linewidth": 0.7, "alpha": 0.3, "zorder": 1.5}
                panel.plot(curve.times, values[:, i, j], drawstyle=drawstyle, **faint)


def _draw_limit(panel: Axes, limit: _Limit, output: str, inputs: Sequence[str], end: float) -> None:
    """Draw the lower and upper limits that apply to a panel's signals. A steady-state limit is marked at the `end`."""
    bound, design = limit
    names = design.problem.names
    channel = bound.probe.channel
    rows = [i for i, row in enumerate(channel.rows) if names.z[row] == output]
    columns = [j for j, column in enumerate(channel.columns) if names.w[column] in inputs]
    times = np.array([end]) if bound.steady else bound.probe.points * (design.problem.dt or 1)
    shown = times <= end * (1 + 1e-9)
    for i, j, side in itertools.product(rows, columns, (bound.lower, bound.upper)):
        levels = np.where(np.isfinite(side[:, i, j]), side[:, i, j], np.nan)[shown]
        count = np.isfinite(levels).sum()
        if not count:
            continue
        marker = None
        if bound.steady:
            marker = "<"
        elif count < 10:
            marker = "_"
        label = None if "limit" in panel.get_legend_handles_labels()[1] else "limit"
        panel.plot(times[shown], levels, color="0.15", linestyle="--", linewidth=1, marker=marker, label=label)
