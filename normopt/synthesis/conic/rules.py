"""What the built-in and the cvxpy model have in common: the points at which they state a norm or a response."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from normopt.basis.functions import Expansion, functions_of
from normopt.basis.poles import spread
from normopt.lti.arrays import Array, largest_gains
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.constraints.rule import is_expression
from normopt.specs.terms.term import Term
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.peak_scan import PeakScan

# These four are shares of the tolerance.
# A norm is held this far below its bound, which leaves room to shorten the controller.
BACK_OFF = 0.5
# A norm may rise by this much between the frequencies at which it is bounded.
PEAK_EXCESS = 0.2
# A response may pass its limit by this much between the times at which it is bounded.
TIME_EXCESS = 0.08
# The price of moving the whole loop, which keeps in place the parts that the specification does not speak of.
REGULARIZATION = 1e-3

# A bound that holds at all times is first stated at every so many points of its scan.
_THINNED = 4

ConvexRule: TypeAlias = NormBound | ResponseBound


class Cut(NamedTuple):
    """A frequency at which the gain is bounded: in every direction, or only in that of one input vector."""

    frequency: float
    direction: Array | None = None


@dataclass
class Memory:
    """What one basis passes on to the next: the constraints that matter and where, and the solution."""

    active: set[ConvexRule] = field(default_factory=set)
    cuts: dict[Term, list[Cut]] = field(default_factory=dict)
    times: dict[ResponseBound, Array] = field(default_factory=dict)
    Q: Expansion | None = None


def peak_grids(term: Term, affine: Affine, halvings: int) -> tuple[Array, PeakScan]:
    """Return the frequencies at which to bound an H-infinity term, and a finer scan that finds its peaks."""
    poles = np.concatenate([affine.loop_poles, term.channel.poles])
    thinned = spread(poles, max(len(affine.poles), 6), affine.discrete, blur=0.1)
    grid = np.unique(np.clip(affine.circle.grid(affine.poles, affine.poles, thinned).frequencies, *term.band))
    frequencies = np.append(grid, affine.circle.grid(poles).frequencies)
    return grid, PeakScan.of(partial(affine.samples, term.channel), frequencies, halvings, term.band)


class SampledResponse:
    """A bound on a response at finitely many points: `rule` has the points, and `values` the affine response there.

    If the `given` bound holds at all times, points are added wherever a solution breaks it.
    """

    unit: float  # what a violation is relative to

    def __init__(self, rule: ResponseBound, affine: Affine, memory: Memory) -> None:
        self.given = rule
        self.affine = affine
        self.memory = memory
        if not rule.held:
            self.rule = rule
            self.values = affine.probed(rule.probe)
            return
        poles, _ = affine.expansion(rule.probe.channel)
        self.scan = rule.scan(poles, False)
        self._function_responses = rule.response(functions_of(poles, False), self.scan)[:, :, 0]
        self.state_at(np.concatenate([rule.probe.points, self.scan[::_THINNED], memory.times.get(rule, [])]))

    def state_at(self, points: Array) -> None:
        self.rule = self.given.at(np.unique(points))
        self.values = self.affine.probed(self.rule.probe)

    def equations(self) -> Array:
        """Return the affine rows that a steady state makes vanish. Any other bound has none."""
        rows = self.values.reshape(-1, self.values.shape[-1])
        if not self.rule.steady:
            return rows[:0]
        rows = rows.copy()
        rows[:, 0] -= self.rule.lower.ravel()
        return rows / self.unit

    def tighten(self, y: Array, allowed: float) -> bool:
        """Say whether y passes a limit by more than is `allowed` between the points. If so, add points there."""
        if not self.given.held:
            return False
        times = self._times_past_limit(y, allowed)
        if not len(times):
            return False
        self.memory.times[self.given] = np.append(self.memory.times.get(self.given, []), times)
        # The next solution may move a summit, so its neighbours in the scan come along.
        after = np.searchsorted(self.scan, times)
        self.state_at(np.concatenate([self.rule.probe.points, times, self.scan[after - 1], self.scan[after]]))
        return True

    def _times_past_limit(self, y: Array, allowed: float) -> Array:
        rule = self.rule.frozen()
        _, coefficients = self.affine.expansion(self.given.probe.channel)
        scanned = np.tensordot(self._function_responses, evaluated(coefficients, y), axes=1)
        summits, estimates = rule.closest(self.scan, scanned)
        times = np.unique(summits[estimates > allowed])
        if not len(times):
            return times
        # A parabola only estimates a summit, so the response is evaluated there.
        values = evaluated(self.affine.probed(replace(rule.probe, points=times)), y)
        excess = np.maximum(values - rule.upper[0], rule.lower[0] - values).max(axis=(1, 2))
        return times[excess > allowed]


def limits_unit(rule: ResponseBound, affine: Affine, y: Array) -> float:
    """Return what a violation is relative to: the largest limit, or else the channel's gain at y."""
    if not (is_expression(rule.lower) or is_expression(rule.upper)) and rule.size():
        return rule.size()
    frequencies = affine.circle.grid(affine.loop_poles).frequencies
    return float(largest_gains(affine.response(rule.probe.channel, frequencies, y)).max()) or 1.0
