"""Closed-loop responses over time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from normopt.convert import Signals
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded
from normopt.lti import simulation
from normopt.lti.arrays import Array
from normopt.lti.domain import margins
from normopt.lti.system import System
from normopt.plot.common import Designs, colours, literal, on_each_plant, time_label
from normopt.plot.panels import arranged, finish
from normopt.specs.channel import Channel, in_samples, increasing, read_signal
from normopt.specs.envelopes import SteadyState, StepEnvelope
from normopt.specs.norms import read_constraints
from normopt.specs.specification import Limits, Specification

_MOST_PANELS = 240
_MOST_POINTS = 5000
# By default a response is drawn until it stays this close to its final value, as a share of its whole swing.
_SETTLED = 0.01

_Response = Callable[[System, Array], Array]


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
    """The response to a unit step on each input alone, with a panel for each output and input. Returns the figure.

    Parameters
    ----------
    designs : Design, list, dict or Sweep
    times : array_like or float, optional
        The times to draw, or just the last. By default, until the responses have settled.
    outputs, inputs : int, str or list of them, optional
        Signals of the closed loop. All by default.
    envelope : StepEnvelope, SteadyState or list of them, optional
        Limits to draw. By default those that the designs were made for; pass ``()`` for none.
    time_unit : str
        For the axis label.
    ax : Axes or array of Axes, optional
        One for each panel, or a single one for all curves.
    """
    named = on_each_plant(designs)
    limits = _own_limits(named) if envelope is None else _limits(envelope, named[0][1])
    return _draw("Step response", named, simulation.step, times, outputs, inputs, limits, time_unit, ax)


def impulse(
    designs: Designs,
    times: Any = None,
    *,
    outputs: Signals = None,
    inputs: Signals = None,
    envelope: Any = (),
    time_unit: str = "s",
    ax: Any = None,
) -> Any:
    """The response to an impulse of unit area on each input alone. The arguments are those of `step`.

    In continuous time, the impulse that a feedthrough passes on at time 0 is not drawn.
    """
    named = on_each_plant(designs)
    limits = _limits(envelope, named[0][1])
    return _draw("Impulse response", named, simulation.impulse, times, outputs, inputs, limits, time_unit, ax)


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
    """The response from rest to a given signal, with a panel for each output. The other arguments are those of `step`.

    Parameters
    ----------
    times : array_like
    signal : array_like
        A row for each chosen input, and a column for each time. A single row drives all chosen inputs at once.
        Between its samples it is linear in continuous time, and held in discrete time.
    """
    named, times = on_each_plant(designs), increasing(times, "times")
    values = read_signal(signal, (len(_channels(named, outputs, inputs)[0].columns), len(times)), shared=True)

    def response(system: System, points: Array) -> Array:
        return simulation.forced(system, points, values).sum(axis=2, keepdims=True)

    limits = _limits(envelope, named[0][1])
    return _draw("Response", named, response, times, outputs, inputs, limits, time_unit, ax, summed=True)


def _channels(named: list[tuple[str, Design]], outputs: Signals, inputs: Signals) -> list[Channel]:
    channels = [Channel.of(design.problem, outputs, inputs) for _, design in named]
    if len({(len(channel.rows), len(channel.columns)) for channel in channels}) > 1:
        raise InvalidProblemError("The designs' closed loops differ in size. Choose common outputs= and inputs=.")
    return channels


# Limits, with the design whose signals and sampling period they refer to.
_Envelope = tuple[Limits, Design]


def _own_limits(named: list[tuple[str, Design]]) -> list[_Envelope]:
    return [
        (rule, design)
        for _, design in named
        if isinstance(design.goal, Specification)
        for rule in design.goal.constraints
        if isinstance(rule, Limits) and rule.written
    ]


def _limits(envelope: Any, design: Design) -> list[_Envelope]:
    found = []
    for rule in read_constraints(envelope):
        if not isinstance(rule, StepEnvelope | SteadyState):
            raise InvalidProblemError(
                f"{rule!r} is no limit over time. An envelope is a StepEnvelope or a SteadyState."
            )
        found.append((rule.tied(design.problem).frozen(), design))
    return found


def _settling_time(system: System, response: _Response) -> float:
    """In the units of `lti.simulation`. The slowest pole alone would mislead where it hardly shows."""
    if not system.order:
        return 10.0 if system.discrete else 1.0
    longest = 12 / margins(system.poles, system.discrete).min() + system.order * system.discrete
    probes = np.append(0, np.geomspace(1 if system.discrete else 0.1 / abs(system.poles).max(), longest, 80))
    probes = np.unique(probes.round()) if system.discrete else probes
    values = response(system, probes)
    distance = abs(values - values[-1])
    swing = distance.max(axis=0)
    moving = (distance > _SETTLED * np.maximum(swing, 0.05 * swing.max())).any(axis=(1, 2))
    return max(1.3 * probes[min(np.flatnonzero(moving).max(initial=0) + 1, len(probes) - 1)], 10 * system.discrete)


def _times(end: float, design: Design) -> Array:
    if dt := design.problem.dt:
        count = int(end / dt + 1e-9)
        return dt * np.arange(0.0, count + 1, 1 + count // _MOST_POINTS)
    poles = design.measured.loop.poles
    ringing = abs(poles.imag)[abs(poles.real) * end < 50].max(initial=0)
    even = np.linspace(0, end, int(np.clip(3 * ringing * end, 500, _MOST_POINTS)))
    return np.insert(even, 1, even[1] * np.geomspace(1e-3, 0.5, 8))  # for a transient that ends within one step


@guarded
def _draw(
    title: str,
    named: list[tuple[str, Design]],
    response: _Response,
    times: Any,
    outputs: Signals,
    inputs: Signals,
    limits: list[_Envelope],
    time_unit: str,
    ax: Any,
    summed: bool = False,
) -> Any:
    channels, names = _channels(named, outputs, inputs), named[0][1].problem.names
    designs = [design for _, design in named]
    rows, columns = [names.z[i] for i in channels[0].rows], [names.w[j] for j in channels[0].columns]
    if len(rows) * (1 if summed else len(columns)) > _MOST_PANELS:
        raise InvalidProblemError(
            f"{len(rows)} outputs and {len(columns)} inputs are too many to read. Choose with outputs= and inputs=."
        )
    unit = time_label(designs, time_unit)
    systems = [channel.of_loop(d.measured.loop) for channel, d in zip(channels, designs, strict=True)]
    if times is None:
        ends = [
            _settling_time(system, response) * (d.problem.dt or 1) for system, d in zip(systems, designs, strict=True)
        ]
        times = max(ends + [rule.probe.points[-1] * (d.problem.dt or 1) for rule, d in limits if not rule.steady])
    given, curves = increasing(times, "times"), []
    end = given[-1]
    for design, system in zip(designs, systems, strict=True):
        own, dt = given if np.ndim(times) else _times(end, design), design.problem.dt
        values = response(system, in_samples(own, dt))
        curves.append((own, values / (dt or 1) if response is simulation.impulse else values))
    sources = [", ".join(columns[:3] + ["..."] * (len(columns) > 3))] if summed else columns
    panels = arranged(ax, rows, sources, "samples" if unit == "sample" else unit, title)
    overlaid = panels.size > 1 and panels[0, 0] is panels[-1, -1]
    shades = colours(panels.size if overlaid else len(named), panels[0, 0])
    for k, ((label, design), (own, values)) in enumerate(zip(named, curves, strict=True)):
        for number, ((i, j), panel) in enumerate(np.ndenumerate(panels)):
            style = {"color": shades[k], "label": label}
            if overlaid:
                signal = literal(rows[i] if len(sources) == 1 else f"{sources[j]} to {rows[i]}")
                dashes = ("-", "--", ":", "-.")[k % 4]
                style = {
                    "color": shades[number],
                    "linestyle": dashes,
                    "label": ", ".join(filter(None, [signal, label])),
                }
            stairs = "steps-post" if design.problem.dt else "default"
            panel.plot(own, values[:, i, j], drawstyle=stairs, linewidth=1.0 if panels.size > 30 else 1.5, **style)
    for (i, j), panel in np.ndenumerate(panels):
        _shade(panel, limits, rows[i], columns if summed else [columns[j]], end)
    finish(panels, owned=ax is None, peak=max(abs(values).max() for _, values in curves))
    return panels[0, 0].figure


def _shade(panel: Axes, limits: list[_Envelope], output: str, sources: Sequence[str], end: float) -> None:
    for rule, design in limits:
        names, channel = design.problem.names, rule.probe.channel
        rows = [i for i, row in enumerate(channel.rows) if names.z[row] == output]
        columns = [j for j, column in enumerate(channel.columns) if names.w[column] in sources]
        times = np.array([end]) if rule.steady else rule.probe.points * (design.problem.dt or 1)
        shown = times <= end * (1 + 1e-9)
        for i, j, side in ((i, j, side) for i in rows for j in columns for side in (rule.lower, rule.upper)):
            bound = np.where(np.isfinite(side[:, i, j]), side[:, i, j], np.nan)[shown]
            if np.isfinite(bound).any():
                label = None if "limit" in panel.get_legend_handles_labels()[1] else "limit"
                marker = "<" if rule.steady else "_" if np.isfinite(bound).sum() < 10 else None
                panel.plot(times[shown], bound, color="0.15", linestyle="--", linewidth=1, marker=marker, label=label)
