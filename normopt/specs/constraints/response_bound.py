"""Bounds on a response over time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg as la

from normopt.budget import Budget
from normopt.lti.analysis.cuts import MOST_CUTS, Cuts
from normopt.lti.analysis.norms import sampled_peak, telling_frequencies
from normopt.lti.analysis.simulation import Simulated, step_scan, summits
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.plant import Plant
from normopt.specs.channel import Channel, Probe
from normopt.specs.constraints.rule import Margin, Rule, current, is_expression
from normopt.specs.loops import ClosedLoop, TunedLoop

# An exact steady-state gain may be off by this much, relatively, whatever the tolerance.
STEADY_TOL = 1e-8
# A bound that is held is measured at so many of the points where the response comes closest to it.
_CLOSEST_POINTS = 8
# The bytes that it takes to check one number of a sampled bound.
_NUMBER_BYTES = 100.0


@dataclass(frozen=True, eq=False)
class ResponseBound(Rule):
    """Bounds on the numbers of a probe. Each is an array in the probe's shape, or a cvxpy parameter over its points.

    `flow` and `on_pulses` are those of the step response. A subclass for another response replaces them.
    """

    name: str
    probe: Probe
    lower: Any
    upper: Any
    held: bool = False  # whether the bounds, which are then constant, also hold between the points. Continuous time.
    written: bool = True  # by a user. The others keep the responses that a Program has handed out.

    @property
    def steady(self) -> bool:
        """Whether this dictates the steady-state gain."""
        return self.probe.kind == "step" and bool(np.isinf(self.probe.points[0]))

    def size(self) -> float:
        """The largest finite bound: what a violation is relative to."""
        both = np.append(self.lower, self.upper)
        return float(abs(both[np.isfinite(both)]).max(initial=0))

    def at(self, points: Array) -> Self:
        """The same constant bounds at other points."""
        lower, upper = (
            side if is_expression(side) else np.repeat(side[:1], len(points), axis=0)
            for side in (self.lower, self.upper)
        )
        return replace(self, probe=replace(self.probe, points=points), lower=lower, upper=upper)

    def response(self, system: Simulated, times: Array) -> Array:
        """The probe's kind of response, for any system and times."""
        return replace(self.probe, points=times).read(system)

    def scan(self, poles: Array, discrete: bool) -> Array:
        """Times that resolve a response with these poles, from the first point to the last."""
        return step_scan(poles, self.probe.points[0], self.probe.points[-1], discrete)

    def closest(self, times: Array, values: Array) -> tuple[Array, Array]:
        """Where a scan of the response comes closest to constant bounds, and its excess there. The largest is first."""
        excess = np.concatenate([values - self.upper[0], self.lower[0] - values], axis=1).reshape(len(times), -1)
        at, heights = summits(times, excess[:, np.isfinite(excess[0])])
        return at[np.argsort(-heights)], -np.sort(-heights)

    def sharpened(self, system: Simulated, most: int) -> Self:
        """If it is held: at both ends, and at so many points between them where this channel comes closest to it."""
        if not self.held:
            return self
        times = self.scan(system.poles, False)
        closest = self.closest(times, self.response(system, times))[0]
        return self.at(np.unique(np.append(closest[:most], times[[0, -1]])))

    def margin(self, loop: ClosedLoop) -> Margin:
        system = loop.channel(self.probe.channel).in_time
        rule = self.sharpened(system, _CLOSEST_POINTS)
        values = rule.probe.read(system).ravel()
        bounds: Array = np.append(rule.lower, rule.upper)
        margins = np.append(values - rule.lower.ravel(), rule.upper.ravel() - values)
        k = int(margins.argmin())
        return Margin(self.name, float(values[k % len(values)]), float(bounds[k]), float(margins[k]))

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        size = self.size()
        if not size:  # the bounds are zero, so the channel's own gain sets the scale
            frequencies = telling_frequencies(loop.poles, loop.system.discrete)
            size = sampled_peak(self.probe.channel.of_loop(loop.system), frequencies).gain
        if self.steady:
            tol = min(tol, STEADY_TOL)
        elif strict:
            tol = tol / 10
        return self.margin(loop).margin >= -size * tol

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        """It needs no backing off, since `holds` allows it a small excess."""
        return self._excess(loop.channel(self.probe.channel)).scaled(1 / (self.size() or 1.0))

    def _excess(self, channel: TunedLoop) -> Cuts:
        """By how much the response passes its bounds, where it is closest to them."""
        T1 = channel.in_time
        rule = self.sharpened(T1, MOST_CUTS // 2)
        times, values = rule.probe.points, rule.probe.read(T1)
        excess = np.stack([values - rule.upper, rule.lower - values])
        count = min(np.isfinite(excess).sum(), excess.size if self.steady else MOST_CUTS)
        chosen = np.argsort(-excess, axis=None)[:count]
        side, t, i, j = np.unravel_index(chosen, excess.shape)
        signs = (1 - 2 * side)[:, None, None]

        def gradients() -> Array:
            if self.steady:
                _, T2, T3 = (samples[0].real for samples in channel.sides(np.zeros(1)))
                return signs * T2[i][:, :, None] * T3.T[j][:, None, :]
            points = zip(times[t], i, j, strict=True)
            return signs * np.array([self._gradient(channel.plant, *point) for point in points])

        # The points of a held bound move with the controller, so those cuts are known again by their time.
        labels = np.ravel_multi_index((side, 0 * t if self.held else t, i, j), excess.shape)
        places = times[t] if self.held else 0.0 * t
        return Cuts(excess.ravel()[chosen], labels.astype(float), places, gradients)

    def _gradient(self, plant: Plant, time: float, row: int, column: int) -> Array:
        """A step is one more state. The corner of the flow of a doubled matrix is the derivative of the flow of one."""
        P, nz, nw, n = plant.system, plant.nz, plant.nw, plant.system.order + 1
        M = np.zeros((n, n))
        M[:-1, :-1], M[:-1, -1], M[-1, -1] = P.A, P.B[:, column], P.discrete
        output = np.append(P.C[row], P.D[row, column])
        flow = self.flow(two_by_two(M.T, np.outer(output, np.eye(n)[-1]), 0 * M, M.T), time, P.discrete)
        measured = np.column_stack([P.C[nz:], P.D[nz:, column]])
        return (P.B[:, nw:].T @ flow[: n - 1, n:] + np.outer(P.D[row, nw:], flow[n - 1, :n])) @ measured.T

    def flow(self, M: Array, time: float, discrete: bool) -> Array:
        """The function of M that gives the response at this time, if the step is a state of M."""
        return np.linalg.matrix_power(M, round(time)) if discrete else la.expm(time * M)

    def on_pulses(self, weights: Array) -> Array:
        """In discrete time: weights on the response at each sample, as weights on the pulse response."""
        return np.cumsum(weights[::-1], axis=0)[::-1]

    def convex_form(self) -> tuple[Rule, ...]:
        return (self,)

    def sampled(self, period: float) -> Self | None:
        if not self.written:
            return None
        counts = self.probe.points / period
        if not self.held:
            points, kept = np.unique(counts.round(), return_index=True)
            return replace(
                self, probe=replace(self.probe, points=points), lower=self.lower[kept], upper=self.upper[kept]
            )
        first = np.ceil(counts[0] - 1e-6)
        last = max(first, np.floor(counts[-1] + 1e-6))
        samples = last - first + 1
        Budget().reserve(_NUMBER_BYTES * samples * self.lower[0].size, f"{self.name} at {samples:.3g} samples")
        return replace(self.at(np.arange(first, last + 1)), held=False)

    def frozen(self) -> Self:
        channel = self.probe.channel
        ones = np.ones((len(self.probe.points), len(channel.rows), len(channel.columns)))
        lower, upper = (
            np.reshape(current(side), (-1, 1, 1)) * ones if is_expression(side) else side
            for side in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def remark(self, loop: ClosedLoop, tol: float, dt: float | None) -> str:
        """A sentence on the worst point between those of a user's envelope that passes both neighbours' bounds."""
        points = self.probe.points
        if self.held or self.steady or not self.written or len(points) < 2:
            return ""
        system = loop.channel(self.probe.channel).in_time
        times = self.scan(system.poles, system.discrete)
        values = self.response(system, times)
        later = np.clip(np.searchsorted(points, times), 1, len(points) - 1)
        lower = np.minimum(self.lower[later - 1], self.lower[later])
        upper = np.maximum(self.upper[later - 1], self.upper[later])
        excess = np.maximum(values - upper, lower - values)
        worst = np.unravel_index(excess.argmax(), excess.shape)
        if excess[worst] <= max(tol * self.size(), -self.margin(loop).margin):
            return ""
        time = times[worst[0]] * (dt or 1)
        limit = np.clip(values[worst], lower[worst], upper[worst])
        helpers = "peak, overshoot or settling" if self.probe.kind == "step" else "peak"
        return (
            f"Between the times of {self.name}, the response reaches {values[worst]:.4g} at {time:.4g}, past "
            f"{limit:.4g}. Add times there, or use {helpers}."
        )

    def channels(self) -> list[tuple[Channel, bool]]:
        bounds_differ = any((side != side[:, :1, :1]).any() for side in (self.lower, self.upper))
        return [(self.probe.channel, bounds_differ)]
