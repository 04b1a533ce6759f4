"""Pushing a family's closed-loop poles into the stability region.

The largest real part is not even Lipschitz where poles meet. So the loop is shifted until it is stable, its H2 norm
from every state to every state is lowered for a few steps, and the shift is taken back as far as that allows.
Under `max_speed`, a second H2 norm keeps the controller's poles within a circle, which shrinks in the same way.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from normopt.lti.analysis.cuts import Cuts
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.domain import margins, shifted
from normopt.lti.models.scaling import state_scaling, time_scale, with_state_scaling
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.solvers.sqp import Point, minimize
from normopt.specs.channel import Channel
from normopt.specs.loops import TunedLoop, appended
from normopt.specs.specification import Specification
from normopt.specs.terms.h2 import H2Term, h2_cuts
from normopt.tuning.optimizer.optimize import descent_end, optimized, point_of
from normopt.tuning.structures.family import Family
from normopt.tuning.task import Task

_MOST_STAGES = 40
_STEPS = 8
# It gives up after this many stages that gained next to nothing.
_PATIENCE = 5
# While the controller is too fast, the circle that holds its poles is this factor wider than the fastest of them.
_CIRCLE_ROOM = 1.05
# The first shift leaves the worst pole this share of the plant's rate, or under a small gain the second.
_ROOM = 0.03
_SMALL_ROOM = 0.003
_SMALL_GAIN = 0.01
# From this mu on, the worst gain is tame enough for a descent.
_ROBUST = 0.9
_STEPS_ON_MODELS = 15


class Placement(NamedTuple):
    """Where some parameters put the poles."""

    x: Array
    margin: float  # of the worst closed-loop pole
    speed: float  # the size of the controller's fastest pole, or 0 if that is not limited


def stabilized(task: Task, family: Family, x: Array, room_share: float = _ROOM) -> tuple[Array, float]:
    """Return parameters, and the margin of the worst closed-loop pole under them.

    If this succeeded, the margin is above the task's decay, and the controller's poles are within its `max_speed`.
    """
    cores = [_exposed(plant, family.order) for plant in task.plants]
    decay = task.check.decay
    rate = time_scale(task.plant.G.pruned())
    max_speed = task.check.max_speed if family.order else np.inf
    place = partial(_placement, cores, family, np.isfinite(max_speed))

    def evaluate(shift: float, radius: float, x: Array) -> Point | None:
        placement = place(x)
        if not (placement.margin > shift and placement.speed < radius):
            return None
        gain = family.gain(x)
        loops = [TunedLoop.of(_shifted(core, shift), gain) for core in cores]
        norms = [h2_cuts(loop) for loop in loops]
        if np.isfinite(radius):
            loops.append(TunedLoop.of(_within_circle(family, radius), gain))
            barrier = h2_cuts(loops[-1])
            norms = [_product(norm, barrier) for norm in norms]
        return point_of(
            family, x, norms, [], [(H2Term(1.0, Channel.whole(loop.plant.loop_shape)), loop) for loop in loops]
        )

    def shortfall(placement: Placement) -> tuple[float, float]:
        return max(decay - placement.margin, 0.0), max(placement.speed - max_speed, 0.0)

    best = present = place(x)
    if not (len(x) and np.isfinite(present.margin)):
        return best.x, best.margin
    room = 0.3 * max(decay - present.margin, 0.0) + room_share * rate  # between the worst pole and the shifted boundary
    idle = 0
    for _ in range(_MOST_STAGES):
        decays = present.margin > decay + 1e-6 * rate
        done = decays and present.speed < max_speed
        shift = decay if decays else min(present.margin - room, decay)
        radius = max_speed if present.speed < max_speed else _CIRCLE_ROOM * present.speed
        with suppress(np.linalg.LinAlgError):
            stage = partial(evaluate, shift, radius)
            start = stage(x)
            if start is not None:
                for point in minimize(stage, start, 1e-2, _STEPS, task.budget):
                    x = point.x
        before = present
        present = place(x)
        gained = any(new < 0.98 * old for new, old in zip(shortfall(present), shortfall(best), strict=True))
        idle = 0 if gained else idle + 1
        if shortfall(present) <= shortfall(best):
            best = present
        if done or idle >= _PATIENCE:
            break
        rise = present.margin - before.margin
        if rise > 0.7 * room:
            room *= 1.3
        elif rise < 0.2 * room:
            room *= 0.3
        else:
            room *= 0.8
    return best.x, best.margin


def stabilized_by_small_gain(task: Task, family: Family, rng: np.random.Generator) -> tuple[Array, float] | None:
    """As `stabilized`, from a small random gain. None unless the plants are on the verge of stability.

    Their poles then need only a push in the right direction, which the phase of the controller decides.
    """
    rate = time_scale(task.plant.G.pruned())
    least = min(margins(plant.G.pruned().poles, family.discrete).min(initial=np.inf) for plant in task.plants)
    if least < task.check.decay - _SMALL_ROOM * rate:
        return None
    return stabilized(task, family, family.drawn(task, rng, _SMALL_GAIN), _SMALL_ROOM)


def truly_stabilized(task: Task, family: Family, x: Array) -> Array:
    """Parameters that stabilize the models may fail on the true plants. A better loop on the models has more margin."""
    if task.is_rational or task.stabilizes(family.controller(x)):
        return x
    points = optimized(task.on_models, family, x, _STEPS_ON_MODELS)
    return next((point.x for point in points if task.stabilizes(family.controller(point.x))), x)


def robustly_stabilized(task: Task, family: Family, x: Array) -> tuple[Array, float]:
    """From parameters that stabilize, lower mu until it is clearly below 1. Also returns the mu that was reached."""
    if not any(case.goal.stability for case in task.check.cases):
        return x, 0.0
    for_mu = replace(task, check=task.check.with_goals(Specification.for_robustness))
    end = descent_end(optimized(for_mu, family, x), 0.0, _ROBUST, None)
    return (x, np.inf) if end is None else (end.point.x, end.point.value)


def _placement(cores: Sequence[Plant], family: Family, with_speed: bool, x: Array) -> Placement:
    try:
        gain = family.gain(x)
        poles = np.concatenate([TunedLoop.of(core, gain).poles for core in cores])
        speed = abs(np.linalg.eigvals(gain[-family.order :, -family.order :])).max() if with_speed else 0.0
    except np.linalg.LinAlgError:
        return Placement(x, -np.inf, np.inf)
    return Placement(x, float(margins(poles, family.discrete).min(initial=np.inf)), float(speed))


def _within_circle(family: Family, radius: float) -> Plant:
    """A plant whose loop is the recursion ``x+ = A x / radius + w``, for the controller's state matrix A.

    Its H2 norm is finite while the controller's poles lie within the radius.
    """
    n = family.order
    p, m = np.subtract(family.free.shape, n)
    B = np.hstack([np.eye(n), np.zeros((n, p)), np.eye(n) / radius])
    C = np.vstack([np.eye(n), np.zeros((m, n)), np.eye(n)])
    return Plant(System(np.zeros((n, n)), B, C, np.zeros((len(C), B.shape[1])), True), int(m + n), int(p + n))


def _product(first: Cuts, second: Cuts) -> Cuts:
    """The product of two single cuts. Unlike their sum, it does not depend on the units of either."""
    return first._replace(
        values=first.values * second.values,
        gradients=lambda: first.gradients() * second.values[0] + second.gradients() * first.values[0],
    )


def _exposed(plant: Plant, order: int) -> Plant:
    """Return a plant on the states of G, in which every state is disturbed and every state and control is penalized."""
    G = plant.P22.pruned()
    rate = time_scale(G)
    G = with_state_scaling(G, state_scaling(G, rate))
    m, p = G.shape
    P = appended(Plant(G, m, p), order).system
    n = P.order
    root = np.sqrt(rate)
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
