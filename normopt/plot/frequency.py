"""The gain of the closed loop over frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from normopt.convert import Signals
from normopt.design import Design
from normopt.errors import InvalidProblemError, guarded
from normopt.lti.analysis.norms import telling_frequencies
from normopt.lti.analysis.scalings import each_level
from normopt.lti.arrays import Array, largest_gains
from normopt.lti.domain import WHOLE_AXIS, to_half_plane
from normopt.plants.measured import MeasuredG
from normopt.plot.common import Designs, colours, legend, literal, one_axes, time_label
from normopt.plot.spread import Drawn, bold_curves
from normopt.problem import true_G
from normopt.specs.channel import Channel, in_radians, increasing, on_axis
from normopt.specs.terms.term import Term
from normopt.specs.terms.worst_gain import Delta, WorstGainTerm
from normopt.specs.true_loops import TrueLoop

# Singular values are drawn down to this share of the peak.
_DEPTH = 1e-4


@guarded
def singular_values(
    designs: Designs,
    omega: ArrayLike | None = None,
    *,
    outputs: Signals = None,
    inputs: Signals = None,
    largest_only: bool = False,
    time_unit: str = "s",
    ax: Any = None,
) -> Axes:
    """Draw the singular values of the closed loop, with the largest in bold, and return the axes.

    If the objective is the H-infinity norm of the chosen signals, the norm and its lower bound are drawn as lines;
    any other objective is quoted in the legend. Bounds and masks on the gain of the same signals are drawn too.
    An uncertain design has the curves of its nominal plant, and a dash-dotted one for the worst gain.

    Parameters
    ----------
    designs : Design, list, dict or Sweep
    omega : array_like, optional
        Increasing frequencies, in radians per unit of time.
    outputs, inputs : int, str or list of them, optional
    largest_only : bool
    time_unit : str
    ax : Axes, optional
    """
    named = bold_curves(designs)
    unit = time_label([design for _, design, _ in named], time_unit)
    channels = [Channel.of(design.problem, outputs, inputs) for _, design, _ in named]
    omega = default_frequencies([design for _, design, _ in named]) if omega is None else increasing(omega, "omega")
    if not omega[-1]:
        raise InvalidProblemError("omega needs a frequency above 0, since the axis is logarithmic.")
    axes = one_axes(ax)
    peak = 0.0
    for drawn, channel, colour in zip(named, channels, colours(len(named), axes), strict=True):
        label, design, whole = drawn
        dt = design.problem.dt
        up_to_nyquist = omega * (dt or 0) <= np.pi * (1 + 1e-9)
        frequencies = omega[(omega > 0) & up_to_nyquist & _is_known(design, omega)]
        response = design.measured.loops[0].without_cross_check().channel(channel).response(on_axis(frequencies, dt))
        gains = np.linalg.svd(response, compute_uv=False)
        summary = f"{literal(design.goal.label)} {whole.norm:.5g}, lower bound {whole.lower_bound:.5g}"
        axes.plot(frequencies, gains[:, 0], color=colour, linewidth=2, label=": ".join(filter(None, [label, summary])))
        if not largest_only and gains.shape[1] > 1:
            axes.plot(frequencies, gains[:, 1:], color=colour, linewidth=0.7, alpha=0.45)
        if whole.ranges or design.problem.uncertainty:
            worst = _worst_gains(drawn, channel, on_axis(frequencies, dt))
            axes.plot(frequencies, worst, "-.", color=colour, label=": ".join(filter(None, [label, "worst gain"])))
            peak = max(peak, worst.max(initial=0))
        _draw_levels(axes, whole, channel, omega[omega > 0], colour)
        peak = max(peak, gains.max(initial=0))
    axes.set(xscale="log", yscale="log" if peak else "linear", xlabel=f"Frequency (rad/{unit})")
    axes.set_ylabel("Largest singular value" if largest_only else "Singular values")
    if peak and axes.get_ylim()[0] < _DEPTH * peak:
        axes.set_ylim(_DEPTH * peak, 1.5 * axes.dataLim.y1)
    axes.grid(True, alpha=0.3)
    legend(axes)
    return axes


def _is_known(design: Design, omega: Array) -> Array:
    """Data say nothing beyond their ends."""
    G = true_G(design.problem)
    low, high = G.in_radians(G.lines[[0, -1]]) if isinstance(G, MeasuredG) else (0, np.inf)
    return (omega >= low * (1 - 1e-12)) & (omega <= high * (1 + 1e-12))


def _worst_gains(drawn: Drawn, channel: Channel, frequencies: Array) -> Array:
    """At each frequency, over all Delta and over the plants of the spread."""
    delta = Delta.of(drawn.design.problem)
    if delta is None:
        return np.max([largest_gains(loop.channel(channel).response(frequencies)) for loop in drawn.plants], axis=0)
    term = WorstGainTerm(1.0, channel, delta=delta)
    responses = (loop.channel(term.measured_channel).response(frequencies) for loop in drawn.plants)
    return np.max([each_level(M, term.structure) for M in responses], axis=0)


def default_frequencies(designs: list[Design]) -> Array:
    """Choose frequencies that reach past the poles on both sides and include every resonance."""
    landmarks = []
    for design in designs:
        loop = design.measured.loop
        dt = design.problem.dt
        if isinstance(G := true_G(design.problem), MeasuredG):
            landmarks.append(G.in_radians(G.lines))
            continue
        speeds = abs(to_half_plane(loop.poles, loop.discrete)) if loop.order else np.ones(1)
        w = np.append(telling_frequencies(loop.poles, loop.discrete)[1:-1], [speeds.min() / 20, speeds.max() * 10])
        landmarks.append(in_radians(w, dt))
        if isinstance(true_loop := design.measured.loops[design.measured.worst], TrueLoop):
            landmarks.append(
                true_loop.frequencies[(true_loop.frequencies > w.min()) & (true_loop.frequencies < w.max())]
            )
        if dt:
            nyquist = np.pi / dt
            landmarks.append(np.array([nyquist / 100, nyquist]))
    special = np.concatenate(landmarks)
    return np.union1d(special, np.geomspace(special.min(), special.max(), 400))


def _is_gain_of(terms: tuple[Term, ...], channel: Channel) -> bool:
    """Tell whether the terms are a single, unweighted H-infinity norm of the channel."""
    measured = terms[0].channel
    same = measured.weight is None and (measured.rows, measured.columns) == (channel.rows, channel.columns)
    return same and len(terms) == 1 and terms[0].nominal().norm == "hinf"


def _draw_levels(axes: Axes, design: Design, channel: Channel, omega: Array, colour: Any) -> None:
    """Draw the limits on the channel's gain. If that gain is the objective, also draw the norm and its lower bound."""
    goal = design.goal
    dt = design.problem.dt
    factor = 0.0
    if _is_gain_of(goal.objective, channel) and goal.objective[0].band == WHOLE_AXIS:
        factor = goal.objective[0].factor
    for rule in goal.norm_bounds:
        if _is_gain_of(rule.terms, channel):
            ends = np.clip(in_radians(np.array(rule.terms[0].band), dt), omega[0], omega[-1])
            label = None if "limit" in axes.get_legend_handles_labels()[1] else "limit"
            axes.plot(ends, [rule.level / rule.terms[0].factor] * 2, "--|", color="0.15", linewidth=1, label=label)
    for value, dashes in ((design.norm, "--"), (design.lower_bound, ":")):
        if factor and value:
            axes.axhline(value / factor, color=colour, linestyle=dashes, linewidth=1)
