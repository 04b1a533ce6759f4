"""The work on one start, wherever it runs. When time runs out, each gives the best that it has."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from normopt.budget import OutOfTime, TooLargeError
from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.solvers.sqp import FEASIBLE, Point
from normopt.specs.specification import Specification
from normopt.tuning.optimizer.descent import descend
from normopt.tuning.optimizer.on_samples import descended_on_samples
from normopt.tuning.optimizer.optimize import descent_end, optimized, standing
from normopt.tuning.optimizer.stabilizing import robustly_stabilized, stabilized, truly_stabilized
from normopt.tuning.searches.starts import MOST_PARAMETERS, Start, fitted, separate_lqg, stabilizing
from normopt.tuning.structures.family import Family, extended
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller

# Steps of the fixed-order optimizer that take a rough start to where the free-order descent works. A large family
# gets a fifth of them.
_FIRST_STEPS = 120
_FEW_PARAMETERS = 100
_FIRST_STEPS_OF_A_PEAK = 12
# A start for the fixed-order optimizer has at most so many states a station, and the order then grows to the second.
_FIRST_ORDER = 4
_LAST_ORDER = 14
# A controller that stays too fast starts again with its poles at this share of `max_speed`.
_SLOWED = 0.9
# The tolerance of a design that only serves as a start.
ROUGH_TOL = 1e-2
# A controller that is not robustly stable has mu times this for its violation, so that any other ranks before it.
_NOT_ROBUST = 1e9


class Attempt(NamedTuple):
    """A controller, and how far it got. They compare by their `standing`."""

    controller: Controller = ()
    margin: float = -np.inf  # of its worst pole, if it does not stabilize
    violation: float = np.inf
    value: float = np.inf
    parameters: dict[str, Any] | None = None  # as the user sees them
    x: Array | None = None  # and as its family does
    is_finished: bool = True  # or else its descent was given too few steps

    @property
    def standing(self) -> tuple[float, float, float]:
        return max(self.violation, FEASIBLE), self.value, -self.margin


def best_of(work: Callable[..., Iterator[Attempt]], *arguments: Any) -> Attempt:
    best = Attempt()
    with suppress(OutOfTime, np.linalg.LinAlgError, TooLargeError):  # a start may fail: there are others
        for attempt in work(*arguments):
            best = attempt if attempt.standing < best.standing else best
    return best


def free_order(task: Task, start: Start, seed: Sequence[int], enough: float) -> Iterator[Attempt]:
    """Stabilize, descend at a low order, and on a plain norm go on freely. It ends at the value `enough`.

    The first start is most often close to the H2 optimum, so there it is kept whole if it stabilizes.
    """
    norm = task.plain_norm
    family, x = fitted(task, start(task))
    controller = family.controller(x)  # with the feedthrough that a finite H2 norm needs
    is_first_start = not seed[-1]
    if norm != "h2" or not is_first_start or not task.stabilizes(controller):
        shorter = [truncated(station, 1e-3, _FIRST_ORDER) for station in controller]
        if task.stabilizes(shorter):
            controller = shorter
        elif not task.stabilizes(controller):
            controller, margin = stabilizing(task, controller, seed)
            yield Attempt(controller, margin)
        for attempt in _at_low_order(task, controller, np.random.default_rng(seed), enough):
            controller = attempt.controller
            yield attempt
    if norm is not None:
        yield from descended(task, controller, enough)


def descended(task: Task, start: Controller, enough: float) -> Iterator[Attempt]:
    """At free order, on the task's plain norm or its one peak gain."""
    factor = task.check.goal.objective[0].factor
    for controller, value in descend(task, task.plain_norm or "hinf", start, enough / factor):
        yield Attempt(controller, margin=0.0, violation=0.0, value=factor * value)


def for_h2(seed: Sequence[int], task: Task) -> Controller:
    """A start for the H-infinity norm. The H2 norm is smooth, so its descent passes where a peak would stop one."""
    check = task.check.with_goals(lambda goal: Specification.of_norm("h2", goal.shape))
    smooth = replace(task, check=check, tol=ROUGH_TOL, plants=(_rolled_off(task.plant, task.rates[1]),))
    attempt = best_of(free_order, smooth, separate_lqg, seed, 0.0)
    if not attempt.controller:
        raise np.linalg.LinAlgError("the H2 design has failed")
    return attempt.controller


def _rolled_off(plant: Plant, rate: float) -> Plant:
    """With a lag at this rate in the direct path from w to z, which would make the H2 norm infinite."""
    if plant.discrete or not plant.P11.D.any():
        return plant
    direct = np.pad(plant.P11.D, ((0, plant.nmeas), (0, plant.ncon)))
    into_lag = rate * np.eye(plant.nw, plant.nw + plant.ncon)
    change = System(-rate * np.eye(plant.nw), into_lag, direct[:, : plant.nw], -direct, False)
    return replace(plant, system=change + plant.system)


def _at_low_order(task: Task, controller: Controller, rng: np.random.Generator, enough: float) -> Iterator[Attempt]:
    """Where these steps only prepare the free-order descent, they are few."""
    family, x = fitted(task, [extended(station, 2, task.rates, rng) for station in controller])
    if len(x) > MOST_PARAMETERS:
        return
    steps = None
    if task.plain_norm:
        steps = _FIRST_STEPS if len(x) <= _FEW_PARAMETERS else _FIRST_STEPS // 5
    elif task.peak_structure:
        steps = _FIRST_STEPS_OF_A_PEAK
    yield from tuned(task, family, x, enough, steps)


def tuned(task: Task, family: Family, x: Array, enough: float, steps: int | None = None) -> Iterator[Attempt]:
    """The end of a descent from parameters that stabilize. It stops at the value `enough`, or when time runs out."""
    x = truly_stabilized(task, family, x)
    x, mu = robustly_stabilized(task, family, x)
    if np.isinf(mu):
        return
    if not mu < 1:
        yield Attempt(family.controller(x), 0.0, _NOT_ROBUST * mu)
        return
    sampled = descended_on_samples(task, family, x, enough, steps)
    is_cut_short = sampled is not None and not sampled.is_finished
    if sampled is not None:
        x = sampled.x
        steps = 0 if sampled.is_confirmed or is_cut_short else steps
    end = descent_end(_descent(task, family, x, steps), task.tol, enough, steps)
    if end is not None:
        x = end.point.x
        attempt = Attempt(family.controller(x), 0.0, end.point.violation, end.point.value, family.shown(x), x)
        yield attempt._replace(is_finished=end.is_finished and not is_cut_short)


def _descent(task: Task, family: Family, x: Array, steps: int | None) -> Iterator[Point]:
    """A descent can stall above `max_speed`, where two poles meet. A full one then goes on from a slower controller."""
    last = None
    for last in optimized(task, family, x, steps):
        yield last
    if last is None or steps is not None or last.violation <= FEASIBLE:
        return
    max_speed = task.check.max_speed
    if all((abs(station.K.poles) <= max_speed).all() for station in family.controller(last.x)):
        return
    stable = (x for x in family.slowed(last.x, _SLOWED * max_speed) if task.stabilizes(family.controller(x)))
    slower = next(stable, None)
    if slower is None:
        slower, _ = stabilized(task, family, last.x)
    for point in optimized(task, family, slower, steps):
        if standing(point) < standing(last):
            yield point


def polished(task: Task, best: Attempt, seed: Sequence[int], enough: float) -> Iterator[Attempt]:
    """The fixed-order optimizer at a growing order, until twice in a row that gains less than the tolerance.

    It has the curvature that the free-order descent lacks, so it also rescues one that has stalled, which then goes
    on from fewer states.
    """
    rng = np.random.default_rng(seed)
    idle = 0
    controller = best.controller
    added_states: Iterator[int] = itertools.cycle([1, 2])
    if task.plain_norm:
        shorter = ([truncated(station, share) for station in best.controller] for share in (1e-2, 1e-3, 1e-5))
        controller = next(filter(task.stabilizes, shorter), controller)
        added_states = itertools.chain([0], added_states)
    present = best._replace(controller=controller, violation=np.inf)
    for more in added_states:
        controller = [extended(station, station.K.order + more, task.rates, rng) for station in present.controller]
        family, x = fitted(task, controller)
        if len(x) > MOST_PARAMETERS // 2 or (more and max(family.orders) > _LAST_ORDER):
            break
        before = present
        for attempt in tuned(task, family, x, enough):
            present = attempt if attempt.standing < present.standing else present
            yield attempt
        feasible = present.violation <= FEASIBLE
        nearer = before.violation > FEASIBLE and present.violation < 0.9 * before.violation
        gained = nearer or (feasible and present.value < before.value * (1 - task.tol / 3))
        if feasible and present.value <= enough:
            return
        idle = 0 if gained else idle + 1
        if idle == 2:
            break
    if task.plain_norm:
        yield from descended(task, present.controller, enough)
