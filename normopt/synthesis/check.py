"""The check that every returned controller passes, on the user's own plant. It trusts nothing that a solver said."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from normopt.lti.norms import h2_confirmed, h2_norm, hinf_norm, sampled_peak, telling_frequencies
from normopt.lti.plant import loop_inverse
from normopt.lti.system import System
from normopt.problem import Problem
from normopt.specs.brief import Margin
from normopt.synthesis.setting import CANCELLED
from normopt.youla.filters import Filter, connected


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


@dataclass(frozen=True, eq=False)
class Measured:
    """A controller in the user's units, the stable closed loop that it gives, and the goal's value for it."""

    filters: tuple[Filter, ...]
    K: System
    loop: System
    value: float


def measured(problem: Problem, goal: Goal, filters: Sequence[Filter], limit: float = np.inf) -> Measured | None:
    """Connect the filters and close the loop. None unless that is well posed, stable and acceptable to the goal."""
    plant = problem._plant
    try:
        K = connected(filters, plant.ncon, plant.nmeas, plant.discrete)
        loop = plant.close(K)
        if not loop.is_stable():
            return None
        if loop.D.any():
            passed = abs(plant.P12.D) @ abs(loop_inverse(K.D @ plant.P22.D) @ K.D) @ abs(plant.P21.D)
            if (cancelled := abs(loop.D) <= CANCELLED * (abs(plant.P11.D) + passed).max()).any():
                loop = replace(loop, D=loop.D * ~cancelled)
        value = goal.measure(loop, limit)
    except np.linalg.LinAlgError:
        return None
    return Measured(tuple(filters), K, loop, value) if np.isfinite(value) else None


def passes(problem: Problem, goal: Goal, design: Measured) -> bool:
    """The rest of the check: the wiring, the stability of each filter, and a second opinion on the value."""
    return (
        not (design.K.wiring() & ~problem.pattern).any()
        and all(part.system.is_stable() for part in design.filters)
        and goal.confirms(design.loop, design.value)
    )
