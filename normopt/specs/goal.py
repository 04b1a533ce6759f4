"""What a design is measured by: a plain norm, or a `Specification`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from normopt.lti.arrays import largest_gains
from normopt.lti.norms import Response, sampled_peak, telling_frequencies
from normopt.lti.system import System
from normopt.specs.channel import Channel
from normopt.specs.specification import Margin, Term


class Goal(Protocol):
    """What a design is measured by."""

    @property
    def label(self) -> str: ...

    @property
    def steady(self) -> bool:
        """Whether the controller's gain at zero frequency must be kept exactly."""

    @property
    def slack(self) -> float:
        """The share by which an accepted design may beat a true bound: by rounding, or by bending a constraint."""

    def measure(self, loop: System, limit: float = np.inf, second: Response | None = None) -> float:
        """The value for a stable closed loop; infinite if it is unacceptable. Above `limit` it may be too low.

        `second` is the loop's response as computed another way, for a second opinion.
        """

    def margins(self, loop: System, second: Response | None = None) -> tuple[Margin, ...]:
        """Each constraint, as measured."""


@dataclass(frozen=True)
class Norm:
    """The H2 or H-infinity norm of the whole closed loop."""

    name: str
    steady = False
    slack = 3e-7

    @property
    def label(self) -> str:
        return "H2 norm" if self.name == "h2" else "H-infinity norm"

    def measure(self, loop: System, limit: float = np.inf, second: Response | None = None) -> float:
        if self.name == "hinf" and np.isfinite(limit):
            glance = sampled_peak(loop, telling_frequencies(loop.poles, loop.discrete))
            if glance.gain > limit and (second is None or _bears_out(second, glance.frequency, limit)):
                return glance.gain
        return Term(1.0, self.name, Channel(tuple(range(loop.shape[0])), tuple(range(loop.shape[1])))).measure(
            loop, second
        )

    def margins(self, loop: System, second: Response | None = None) -> tuple[Margin, ...]:
        return ()


def _bears_out(second: Response, frequency: float, limit: float) -> bool:
    return bool(largest_gains(second(np.array([frequency])))[0] > limit)
