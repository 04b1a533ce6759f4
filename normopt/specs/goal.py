"""What a design is measured by: a plain norm, or a `Specification`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from normopt.lti.norms import h2_confirmed, h2_norm, hinf_norm, sampled_peak, telling_frequencies
from normopt.lti.system import System
from normopt.specs.specification import Margin


class Goal(Protocol):
    """What a design is measured by."""

    @property
    def label(self) -> str: ...

    @property
    def steady(self) -> bool:
        """Whether the controller's gain at zero frequency must be kept exactly."""

    def measure(self, loop: System, limit: float = np.inf) -> float:
        """The value for a stable closed loop; infinite if it is unacceptable. Above `limit` it may be too low."""

    def confirms(self, loop: System, value: float) -> bool:
        """Whether a second computation agrees with the measured value."""

    def margins(self, loop: System) -> tuple[Margin, ...]:
        """Each constraint, as measured."""


@dataclass(frozen=True)
class Norm:
    """The H2 or H-infinity norm of the whole closed loop."""

    name: str
    steady = False

    @property
    def label(self) -> str:
        return "H2 norm" if self.name == "h2" else "H-infinity norm"

    def measure(self, loop: System, limit: float = np.inf) -> float:
        if self.name == "h2":
            return h2_norm(loop) if loop.discrete or not loop.D.any() else np.inf
        if np.isfinite(limit):
            glance = sampled_peak(loop, telling_frequencies(loop.poles, loop.discrete)).gain
            if glance > limit:
                return glance
        return hinf_norm(loop).gain

    def confirms(self, loop: System, value: float) -> bool:
        # The H-infinity norm is already a response at one frequency that the Hamiltonian test could not beat.
        return self.name != "h2" or h2_confirmed(loop, value)

    def margins(self, loop: System) -> tuple[Margin, ...]:
        return ()
