"""Limits on the impulse response."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import Signals, Timebase
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.specs.channel import Probe
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.envelopes import Envelope, peak_envelope


class ImpulseEnvelope(Envelope):
    """At the given times, the response to an impulse of unit area lies between two bounds. Between them it is free.

    This is the response that `control.impulse_response` gives. In discrete time the impulse is one sample of the
    height ``1 / dt``. In continuous time, the impulse that a feedthrough passes on at time 0 is left out.
    The arguments are those of `StepEnvelope`.
    """

    _kind = "impulse"
    _title = "ImpulseEnvelope"

    @staticmethod
    def peak(times: ArrayLike, limit: Any, outputs: Signals = None, inputs: Signals = None) -> ImpulseEnvelope:
        """The response stays within ``+-limit``, at all times from the first to the last."""
        return peak_envelope(ImpulseEnvelope, times, limit, outputs, inputs)

    def _bound_on(self, probe: Probe, lower: Any, upper: Any, dt: Timebase) -> ResponseBound:
        return ImpulseBound(repr(self), _of_unit_area(probe, dt) if dt else probe, lower, upper)


class ImpulseBound(ResponseBound):
    """The impulse response is the derivative of the step response, or in discrete time its difference."""

    def flow(self, M: Array, time: float, discrete: bool) -> Array:
        if not discrete:
            return M @ super().flow(M, time, discrete)
        if time < 1:
            return np.eye(len(M))
        return (M - np.eye(len(M))) @ super().flow(M, time - 1, discrete)

    def on_pulses(self, weights: Array) -> Array:
        return weights

    def sampled(self, period: float) -> Self | None:
        """Sample 0 is the feedthrough, which the continuous response leaves out. Its bounds move to sample 1."""
        probe = _of_unit_area(replace(self.probe, points=np.maximum(self.probe.points, period)), period)
        return ResponseBound.sampled(replace(self, probe=probe), period)


def _of_unit_area(probe: Probe, period: float) -> Probe:
    """A discrete probe reads the response to a pulse of height one, whose area is the period."""
    return replace(probe, channel=replace(probe.channel, weight=System.static(np.array([[1 / period]]), True)))
