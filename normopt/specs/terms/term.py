"""What every kind of norm has to offer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from normopt.lti.analysis.cuts import Cuts
from normopt.lti.arrays import Array
from normopt.lti.domain import WHOLE_AXIS
from normopt.lti.models.sampling import sampled
from normopt.specs.channel import Channel, on_axis
from normopt.specs.loops import ClosedLoop, TunedLoop


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """`factor` times a norm of a channel. An H-infinity norm may cover only a band."""

    factor: float
    channel: Channel
    band: tuple[float, float] = WHOLE_AXIS

    # Its name in files. This is also its convex form: `synthesis.conic` has a cone of each name.
    norm: ClassVar[str]
    # The plain norm, "h2" or "hinf", whose optimum bounds this one from below.
    bounding_norm: ClassVar[str]

    @abstractmethod
    def norm_of(self, channel: ClosedLoop) -> float:
        """The norm of the channel's own loop, without the factor."""

    @abstractmethod
    def cuts_of(self, channel: TunedLoop) -> Cuts:
        """The same with its gradients."""

    @property
    def measured_channel(self) -> Channel:
        """What `norm_of` and `cuts_of` are given."""
        return self.channel

    def measure(self, loop: ClosedLoop) -> float:
        return self.factor * self.norm_of(loop.channel(self.measured_channel))

    def cuts(self, loop: TunedLoop) -> Cuts:
        return self.cuts_of(loop.channel(self.measured_channel)).scaled(self.factor)

    def scaled_sides(self, loop: TunedLoop) -> tuple[Array, Array, Array]:
        """T1, T2 and T3 on the inner points of the channel's scan, in units in which this is about a norm of T1."""
        channel = loop.channel(self.measured_channel)
        return channel.sides(channel.scan[1:-1])

    def nominal(self) -> Term:
        """The term for Delta = 0, which is never larger."""
        return self

    def stays_below(self, loop: ClosedLoop, level: float) -> bool:
        return bool(self.measure(loop) <= level)

    def least(self, bound: float) -> float:
        """The least value of this term, given a lower bound on the `bounding_norm` of its channel."""
        return self.factor * bound

    def sampled(self, period: float) -> Term:
        """The term for the sampled loop.

        Its weight takes a straight line between samples. Tustin's method would fold a fast pole's gain into the band.
        """
        weight = self.channel.weight and sampled(self.channel.weight, period, "foh")
        low, high = on_axis(np.minimum(self.band, np.pi / period), period)
        return replace(self, channel=replace(self.channel, weight=weight), band=(float(low), float(high)))

    def sampling_gain(self, period: float) -> float:
        """About the ratio of this norm after sampling to the norm before."""
        return 1.0
