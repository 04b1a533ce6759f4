"""Specifications tied to one problem, and their values for a given closed loop."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array
from normopt.lti.norms import Response, h2_norm, hinf_norm, sampled_peak, stays_below, telling_frequencies
from normopt.lti.simulation import l1_norm, step, step_scan, summits
from normopt.lti.system import System
from normopt.specs.channel import Channel, Probe
from normopt.specs.opinion import h2_opinion, hinf_opinion

WHOLE_AXIS = (0.0, np.inf)
# An exact steady-state gain may be off by this much, relatively, whatever the tolerance.
_EXACT = 1e-8


class Margin(NamedTuple):
    """A constraint as measured, at its tightest point. The margin is negative where it is broken."""

    name: str
    value: float
    limit: float
    margin: float


def is_expression(value: object) -> bool:
    """Whether this comes from cvxpy, without importing it."""
    return "cvxpy" in sys.modules and isinstance(value, sys.modules["cvxpy"].Expression)


def current(value: Any) -> Any:
    """A number or array as it is, or the present value of a cvxpy parameter."""
    if not is_expression(value):
        return value
    if value.value is None:
        raise InvalidProblemError(f"The parameter {value} has no value yet. Set its .value first.")
    return np.array(value.value, dtype=float)


@dataclass(frozen=True, eq=False)
class Term:
    """`factor` times the norm "h2", "hinf" or "l1" of a channel. An H-infinity norm may cover only a band."""

    factor: float
    norm: str
    channel: Channel
    band: tuple[float, float] = WHOLE_AXIS

    def measure(self, loop: System, second: Response | None = None) -> float:
        """With `second`, the loop's response as computed another way, the value is confirmed or corrected by it."""
        part = self.channel.of_loop(loop)
        if self.norm == "l1":
            return self.factor * l1_norm(part)
        if self.norm == "h2" and not part.discrete and part.D.any():
            return np.inf
        if second is None:
            return self.factor * (h2_norm(part) if self.norm == "h2" else hinf_norm(part, self.band).gain)
        response = partial(self.channel.of_response, second)
        return self.factor * (
            h2_opinion(part, response) if self.norm == "h2" else hinf_opinion(part, response, self.band)
        )


@dataclass(frozen=True, eq=False)
class Cap:
    """A sum of norms that must stay below a level, which may be a cvxpy parameter."""

    name: str
    terms: tuple[Term, ...]
    level: Any

    def frozen(self) -> Cap:
        return replace(self, level=float(current(self.level)))

    def margin(self, loop: System, second: Response | None = None) -> Margin:
        value = sum(term.measure(loop, second) for term in self.terms)
        return Margin(self.name, value, self.level, self.level - value)

    def holds(self, loop: System, tol: float, strict: bool, second: Response | None = None) -> bool:
        allowed, term = self.level * (1 if strict else 1 + tol), self.terms[0]
        if second is None and len(self.terms) == 1 and term.norm == "hinf":
            return stays_below(term.channel.of_loop(loop), allowed / term.factor, term.band)
        return bool(self.margin(loop, second).value <= allowed)


@dataclass(frozen=True, eq=False)
class Limits:
    """Bounds on the numbers of a probe. Each is an array in the probe's shape, or a cvxpy parameter over its points."""

    name: str
    probe: Probe
    lower: Any
    upper: Any
    held: bool = False  # whether the bounds, which are then constant, also hold between the points. Continuous time.

    @property
    def written(self) -> bool:
        """Whether a user wrote it. The others keep the responses that a Program has handed out."""
        return self.name.startswith(("StepEnvelope", "SteadyState"))

    def at(self, points: Array) -> Limits:
        """The same constant bounds at other points."""
        lower, upper = (
            side if is_expression(side) else np.repeat(side[:1], len(points), axis=0)
            for side in (self.lower, self.upper)
        )
        return replace(self, probe=replace(self.probe, points=points), lower=lower, upper=upper)

    def scan(self, poles: Array, discrete: bool) -> Array:
        return step_scan(poles, self.probe.points[0], self.probe.points[-1], discrete)

    def closest(self, times: Array, values: Array) -> tuple[Array, Array]:
        """Where a scan of the response comes closest to constant bounds, and its excess there. The largest is first."""
        excess = np.concatenate([values - self.upper[0], self.lower[0] - values], axis=1).reshape(len(times), -1)
        at, heights = summits(times, excess[:, np.isfinite(excess[0])])
        return at[np.argsort(-heights)], -np.sort(-heights)

    def sharpened(self, system: System, most: int) -> Limits:
        """If it is held: at both ends, and at so many points between them where this channel comes closest to it."""
        if not self.held:
            return self
        times = self.scan(system.poles, False)
        return self.at(np.unique(np.append(self.closest(times, step(system, times))[0][:most], times[[0, -1]])))

    def breach(self, loop: System, tol: float, dt: float | None) -> str:
        """A sentence on the worst point between those of a user's envelope that passes both neighbours' bounds."""
        points, system = self.probe.points, self.probe.channel.of_loop(loop)
        if self.held or self.steady or not self.written or len(points) < 2:
            return ""
        times = self.scan(system.poles, system.discrete)
        values, later = step(system, times), np.clip(np.searchsorted(points, times), 1, len(points) - 1)
        lower, upper = (
            np.minimum(self.lower[later - 1], self.lower[later]),
            np.maximum(self.upper[later - 1], self.upper[later]),
        )
        excess = np.maximum(values - upper, lower - values)
        worst = np.unravel_index(excess.argmax(), excess.shape)
        if excess[worst] <= max(tol * self.size(), -self.margin(loop).margin):
            return ""
        time, limit = times[worst[0]] * (dt or 1), np.clip(values[worst], lower[worst], upper[worst])
        return (
            f"Between the times of {self.name}, the response reaches {values[worst]:.4g} at {time:.4g}, past "
            f"{limit:.4g}. Add times there, or use peak, overshoot or settling."
        )

    @property
    def steady(self) -> bool:
        """Whether this dictates the steady-state gain."""
        return self.probe.kind == "step" and bool(np.isinf(self.probe.points[0]))

    def frozen(self) -> Limits:
        channel = self.probe.channel
        lower, upper = (
            np.reshape(current(side), (-1, 1, 1))
            * np.ones((len(self.probe.points), len(channel.rows), len(channel.columns)))
            if is_expression(side)
            else side
            for side in (self.lower, self.upper)
        )
        return replace(self, lower=lower, upper=upper)

    def size(self) -> float:
        """The largest finite bound: what a violation is relative to."""
        both = np.append(self.lower, self.upper)
        return float(abs(both[np.isfinite(both)]).max(initial=0))

    def margin(self, loop: System, second: Response | None = None) -> Margin:
        rule = self.sharpened(system := self.probe.channel.of_loop(loop), most=8)
        values = rule.probe.read(system).ravel()
        bounds: Array = np.append(rule.lower, rule.upper)
        margins = np.append(values - rule.lower.ravel(), rule.upper.ravel() - values)
        k = int(margins.argmin())
        return Margin(self.name, float(values[k % len(values)]), float(bounds[k]), float(margins[k]))

    def holds(self, loop: System, tol: float, strict: bool, second: Response | None = None) -> bool:
        size = (
            self.size()
            or sampled_peak(self.probe.channel.of_loop(loop), telling_frequencies(loop.poles, loop.discrete))[0]
        )
        return self.margin(loop).margin >= -size * (min(tol, _EXACT) if self.steady else tol / 10 if strict else tol)


@dataclass(frozen=True, eq=False)
class Specification:
    """An objective and constraints, as a design's goal. With `strict`, no bound on a norm may be exceeded at all."""

    label: str
    objective: tuple[Term, ...]
    constraints: tuple[Cap | Limits, ...]
    tol: float
    strict: bool = True
    binding: bool = True  # or else the constraints are only reported

    @property
    def steady(self) -> bool:
        return any(isinstance(rule, Limits) and rule.steady for rule in self.constraints)

    @property
    def slack(self) -> float:
        return self.tol

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.objective + tuple(term for rule in self.constraints if isinstance(rule, Cap) for term in rule.terms)

    def measure(self, loop: System, limit: float = np.inf, second: Response | None = None) -> float:
        value = sum(term.measure(loop, second) for term in self.objective)
        met = (
            value > limit
            or not self.binding
            or all(rule.holds(loop, self.tol, self.strict, second) for rule in self.constraints)
        )
        return value if met else np.inf

    def margins(self, loop: System, second: Response | None = None) -> tuple[Margin, ...]:
        return tuple(rule.margin(loop, second) for rule in self.constraints)
