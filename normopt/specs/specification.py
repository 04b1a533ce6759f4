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
from normopt.lti.simulation import l1_norm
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
        values = self.probe.read(self.probe.channel.of_loop(loop)).ravel()
        bounds: Array = np.append(self.lower, self.upper)
        margins = np.append(values - self.lower.ravel(), self.upper.ravel() - values)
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
