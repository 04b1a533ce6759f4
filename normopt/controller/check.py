"""The check that every returned controller passes, on the user's own plant. It trusts nothing that a solver said."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from normopt.controller.filters import Filter, connected
from normopt.lti.plant import loop_inverse
from normopt.lti.system import System
from normopt.problem import Problem
from normopt.specs.goal import Goal

# A feedthrough counts as cancelled when it is this small beside the terms that make it up.
CANCELLED = 1e-10


@dataclass(frozen=True, eq=False)
class Measured:
    """A controller in the user's units, the stable closed loop that it gives, and the goal's value for it."""

    filters: tuple[Filter, ...]
    K: System
    loop: System
    goal: Goal
    value: float


def measured(problem: Problem, goal: Goal, filters: Sequence[Filter], limit: float = np.inf) -> Measured | None:
    """Connect the filters and close the loop. None unless that is well posed, stable and acceptable to the goal."""
    plant = problem.plant
    try:
        K = connected(filters, plant)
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
    return Measured(tuple(filters), K, loop, goal, value) if np.isfinite(value) else None


def passes(problem: Problem, design: Measured) -> bool:
    """The rest of the check: the wiring, the stability of each filter, and a second opinion on the value."""
    return (
        not (design.K.wiring() & ~problem.pattern).any()
        and all(part.system.is_stable() for part in design.filters)
        and design.goal.confirms(design.loop, design.value)
    )
