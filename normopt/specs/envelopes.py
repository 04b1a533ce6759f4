"""Limits on a response over time, as users write them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import Signals, Timebase, positive_number, real_array
from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array, or_one
from normopt.problem import Problem
from normopt.specs.channel import Channel, Probe, in_samples, increasing
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.constraints.rule import is_expression
from normopt.specs.norms import Constraint, spelled


class Envelope(Constraint):
    """Bounds on one kind of response, at given times. `StepEnvelope` describes the arguments."""

    _kind: ClassVar[str]  # as a `Probe` calls it
    _title: ClassVar[str]

    def __init__(
        self, times: ArrayLike, lower: Any = None, upper: Any = None, outputs: Signals = None, inputs: Signals = None
    ) -> None:
        if lower is None and upper is None:
            raise InvalidProblemError(f"{self._title} needs a lower bound, an upper bound, or both.")
        self.times = increasing(times, "times")
        self.lower, self.upper = _side(lower, "lower", -np.inf), _side(upper, "upper", np.inf)
        self.outputs, self.inputs = outputs, inputs
        self.held_from: float | None = None  # from which it holds at all times
        self._name = spelled(self._title, outputs=outputs, inputs=inputs)

    def __repr__(self) -> str:
        return self._name

    def _as_helper(self, helper: str, figure: float, start: float | None = None) -> Self:
        """Name it after the helper that made it. It then holds at all times, from `start` on if that is earlier."""
        self.held_from = self.times[0] if start is None else min(start, self.times[0])
        self._name = spelled(f"{self._title}.{helper}", f"{figure:g}", outputs=self.outputs, inputs=self.inputs)
        return self

    def _bound_on(self, probe: Probe, lower: Any, upper: Any, dt: Timebase) -> ResponseBound:
        return ResponseBound(self._name, probe, lower, upper)

    def tied(self, problem: Problem) -> ResponseBound:
        channel = Channel.of(problem, self.outputs, self.inputs)
        shape = len(channel.rows), len(channel.columns), len(self.times)
        lower, upper = (_spread(side, shape, self._name) for side in (self.lower, self.upper))
        if not (is_expression(lower) or is_expression(upper)) and (crossed := (lower > upper).any(axis=(1, 2))).any():
            raise InvalidProblemError(f"{self} has lower above upper at time {self.times[crossed][0]:g}. Swap them?")
        rule = self._bound_on(Probe(self._kind, channel, in_samples(self.times, problem.dt)), lower, upper, problem.dt)
        if self.held_from is None:
            return rule
        if problem.dt:
            return rule.at(np.arange(np.ceil(self.held_from / problem.dt - 1e-6), rule.probe.points[-1] + 1))
        return replace(rule.at(np.union1d(self.held_from, self.times)), held=True)


_Kind = TypeVar("_Kind", bound=Envelope)


def peak_envelope(kind: type[_Kind], times: ArrayLike, limit: Any, outputs: Signals, inputs: Signals) -> _Kind:
    """The envelope of this kind that keeps the response within ``+-limit``."""
    if is_expression(limit):
        envelope = kind(times, -limit, limit, outputs, inputs)
        envelope.held_from = None if limit.shape else envelope.times[0]
        return envelope
    limit = positive_number(limit, "limit")
    return kind(times, -limit, limit, outputs, inputs)._as_helper("peak", limit)


class StepEnvelope(Envelope):
    """At the given times, the response to a unit step lies between two bounds. Between them it is free.

    `peak`, `overshoot` and `settling` differ: they hold at all times from the first to the last.

    Parameters
    ----------
    times : array_like
        Increasing. In discrete time, multiples of the sampling period (of 1, for ``dt=True``).
    lower, upper : float, array_like or cvxpy.Parameter, optional
        One value, one for each time, or an array with the axes (output, input, time). Infinite values are no bound.
    outputs, inputs : int, str or list of them, optional
        The bounds hold for each chosen output, under a step on each chosen input alone.
    """

    _kind = "step"
    _title = "StepEnvelope"

    @staticmethod
    def overshoot(
        times: ArrayLike, share: float, outputs: Signals = None, inputs: Signals = None, *, final: ArrayLike = 1.0
    ) -> StepEnvelope:
        """The response never passes `final` by more than this share of it: 0.1 is ten percent.

        `final` is a number, or a matrix with a row for each output. Where that is zero there is no limit.
        """
        share, end = float(real_array(share, "share")), _read_final(final)
        if share < 0 or not end.any():
            raise InvalidProblemError("Overshoot needs a share of at least 0, and a final value other than 0.")
        lower, upper = np.where(end < 0, end * (1 + share), -np.inf), np.where(end > 0, end * (1 + share), np.inf)
        return StepEnvelope(times, lower, upper, outputs, inputs)._as_helper("overshoot", share)

    @staticmethod
    def settling(
        times: ArrayLike,
        after: float,
        outputs: Signals = None,
        inputs: Signals = None,
        *,
        final: ArrayLike = 1.0,
        band: float = 0.02,
    ) -> StepEnvelope:
        """From the time `after` on, the response is within `band` of `final`: as a share of it, unless that is 0.

        `final` is a number, or a matrix with a row for each output.
        """
        times, after = increasing(times, "times"), positive_number(after, "after")
        if times[-1] < after:
            raise InvalidProblemError(f"The times end at {times[-1]:g}, before the response is to settle. Extend them.")
        end = _read_final(final)
        width = positive_number(band, "band") * or_one(abs(end))
        late = times[times >= after * (1 - 1e-12)]
        return StepEnvelope(late, end - width, end + width, outputs, inputs)._as_helper(
            "settling", after, max(after, times[0])
        )

    @staticmethod
    def peak(times: ArrayLike, limit: Any, outputs: Signals = None, inputs: Signals = None) -> StepEnvelope:
        """The response stays within ``+-limit``. On a control among the outputs, this limits the peak effort."""
        return peak_envelope(StepEnvelope, times, limit, outputs, inputs)


class SteadyState(Constraint):
    """The step response of a channel ends exactly at `gain`. Zero from a disturbance to an error is integral action.

    Parameters
    ----------
    gain : float or array_like
        One value for every entry, or a matrix.
    outputs, inputs : int, str or list of them, optional
    """

    def __init__(self, gain: ArrayLike = 0.0, outputs: Signals = None, inputs: Signals = None) -> None:
        self.gain, self.outputs, self.inputs = real_array(gain, "gain"), outputs, inputs

    def __repr__(self) -> str:
        gain = "..." if self.gain.ndim else f"{self.gain:g}"
        return spelled("SteadyState", gain, outputs=self.outputs, inputs=self.inputs)

    def tied(self, problem: Problem) -> ResponseBound:
        channel = Channel.of(problem, self.outputs, self.inputs)
        gain = _spread(self.gain[..., None], (len(channel.rows), len(channel.columns), 1), repr(self))
        return ResponseBound(repr(self), Probe("step", channel, np.array([np.inf])), gain, gain)


def _read_final(final: ArrayLike) -> Array:
    """A number as it is, and else with the axes (output, input, time)."""
    end = real_array(final, "final")
    if end.ndim > 2 or not end.size:
        raise InvalidProblemError(f"final must be a number, or a matrix with a row for each output; got {final!r}.")
    return end.reshape(len(end), -1, 1) if end.ndim else end


def _side(bound: Any, name: str, none: float) -> Any:
    if bound is None or is_expression(bound):
        return np.array(none) if bound is None else bound
    try:
        values: Array = np.array(bound, dtype=float)
    except (TypeError, ValueError):
        raise InvalidProblemError(f"{name} must be made of real numbers; got {bound!r}.") from None
    if np.isnan(values).any() or (values == -none).any():
        raise InvalidProblemError(f"{name} holds NaN or {-none}. Where there is no bound, use {none}.")
    return values


def _spread(bound: Any, shape: tuple[int, int, int], name: str) -> Any:
    """A bound with the axes (time, output, input). An axis of length one may be left out of what is given."""
    if is_expression(bound):
        if bound.shape in ((), shape[2:]) and not bound.variables():
            return bound
    elif bound.ndim == 2 and 1 in shape[:2] and bound.shape == (shape[0] * shape[1], shape[2]):
        return np.moveaxis(bound.reshape(shape), 2, 0)
    elif bound.ndim in (0, 1, 3) and all(a in (1, b) for a, b in zip(bound.shape[::-1], shape[::-1], strict=False)):
        return np.moveaxis(np.broadcast_to(bound, shape), 2, 0).copy()
    raise InvalidProblemError(
        f"The values of {name} have the shape {bound.shape}, which does not fit {shape[0]} outputs, {shape[1]} "
        f"inputs and {shape[2]} times. Give one value, or one for each."
    )
