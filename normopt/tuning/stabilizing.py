"""Pushing a family's closed-loop poles into the stability region.

The largest real part is not even Lipschitz where poles meet. So the loop is shifted until it is stable, its H2 norm
from every state to every state is lowered for a few steps, and the shift is taken back as far as that allows.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.domain import margins, shifted
from normopt.lti.plant import Plant
from normopt.lti.scaling import state_scaling, time_scale, with_state_scaling
from normopt.lti.system import System
from normopt.solvers.sqp import Point, minimize
from normopt.tuning.family import Family
from normopt.tuning.optimize import point_of
from normopt.tuning.slopes import Loop, appended, energy

_MOST_STAGES = 40
_STEPS = 8
# It gives up after this many stages that gained next to nothing.
_PATIENCE = 5


def stabilized(plants: Sequence[Plant], family: Family, x: Array, decay: float, budget: Budget) -> tuple[Array, float]:
    """Parameters, and the margin of the worst pole under them, which is above `decay` if this succeeded."""
    cores = [_exposed(plant, family.order) for plant in plants]
    discrete, rate = plants[0].discrete, time_scale(plants[0].G.pruned())

    def margin(x: Array) -> float:
        try:
            return min(margins(Loop.of(core, family.gain(x)).modes[0], discrete).min(initial=np.inf) for core in cores)
        except np.linalg.LinAlgError:
            return -np.inf

    def evaluate(shift: float, x: Array) -> Point | None:
        if not margin(x) > shift:
            return None
        loops = [Loop.of(_shifted(core, shift), family.gain(x)) for core in cores]
        return point_of(family, x, list(map(energy, loops)), [], [(loop, True) for loop in loops])

    best = present = margin(x)
    room, idle, found = 0.3 * (decay - present) + 0.03 * rate, 0, x
    for _ in range(_MOST_STAGES if len(x) and np.isfinite(present) else 0):
        shift, done = min(present - room, decay), present > decay + 1e-6 * rate
        shift = decay if done else shift
        with suppress(np.linalg.LinAlgError):
            start = evaluate(shift, x)
            for point in minimize(partial(evaluate, shift), start, 1e-2, _STEPS, budget) if start else ():
                x = point.x
        before, present = present, margin(x)
        idle = 0 if present > best + 0.02 * (decay - best) else idle + 1
        best, found = (present, x) if present > best or done else (best, found)
        if done or idle >= _PATIENCE:
            break
        room *= 1.3 if present - before > 0.7 * room else 0.3 if present - before < 0.2 * room else 0.8
    return found, best


def _exposed(plant: Plant, order: int) -> Plant:
    """The states between controls and measurements, each disturbed and each penalized, as is each control."""
    G = plant.P22.pruned()
    G, (m, p) = with_state_scaling(G, state_scaling(G, rate := time_scale(G))), G.shape
    P = appended(Plant(G, m, p), order).system
    n, root = P.order, np.sqrt(rate)
    D = two_by_two(
        np.zeros((n + p, n)),
        np.vstack([np.zeros((n, p + order)), 0.1 * np.eye(p, p + order)]),
        np.zeros((m + order, n)),
        P.D,
    )
    C = np.vstack([root * np.eye(n + p, n), P.C])
    return Plant(System(P.A, np.hstack([root * np.eye(n), P.B]), C, D, P.discrete), m + order, p + order)


def _shifted(plant: Plant, shift: float) -> Plant:
    A, B = shifted(plant.system.A, plant.system.B, shift, plant.discrete)
    return replace(plant, system=replace(plant.system, A=A, B=B))
