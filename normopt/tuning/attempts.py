"""The work on one start, wherever it runs. When time runs out, each gives the best that it has."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from normopt.budget import OutOfTime, TooLargeError
from normopt.lti.arrays import Array
from normopt.solvers.sqp import FEASIBLE
from normopt.tuning.descent import descend
from normopt.tuning.family import Family, extended
from normopt.tuning.optimize import optimized
from normopt.tuning.starts import MOST_PARAMETERS, Start, fitted, stabilizing
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller

# Steps of the fixed-order optimizer that take a rough start to where the free-order descent works. A large family
# gets a fifth of them.
_FIRST_STEPS = 120
_FEW_PARAMETERS = 100
# A start for the fixed-order optimizer has at most so many states a station, and the order then grows to the second.
_FIRST_ORDER = 4
_LAST_ORDER = 14


class Attempt(NamedTuple):
    """A controller, and how far it got. They compare by their `standing`."""

    controller: Controller = ()
    margin: float = -np.inf  # of its worst pole, if it does not stabilize
    violation: float = np.inf
    value: float = np.inf
    parameters: dict[str, Any] | None = None  # as the user sees them
    x: Array | None = None  # and as its family does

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

    The first start is most often close to the optimum, so it is kept whole if it stabilizes.
    """
    controller, norm = start(task), task.plain_norm
    family, x = fitted(task, controller)
    controller = family.controller(x)  # with the feedthrough that a finite H2 norm needs
    if norm is None or seed[-1] or not task.stabilizes(controller):
        shorter = [truncated(part, 1e-3, _FIRST_ORDER) for part in controller]
        if not task.stabilizes(controller := shorter if task.stabilizes(shorter) else controller):
            controller, margin = stabilizing(task, controller, seed)
            yield Attempt(controller, margin)
        rng = np.random.default_rng(seed)
        family, x = fitted(task, [extended(part, 2, task.rates, rng) for part in controller])
        steps = None if norm is None else _FIRST_STEPS if len(x) <= _FEW_PARAMETERS else _FIRST_STEPS // 5
        for attempt in tuned(task, family, x, enough, steps) if len(x) <= MOST_PARAMETERS else ():
            controller = attempt.controller
            yield attempt
    if norm is not None:
        yield from _descended(task, norm, controller, enough)


def _descended(task: Task, norm: str, controller: Controller, enough: float) -> Iterator[Attempt]:
    for found, value in descend(task.plant, norm, controller, task.natural_poles, task.tol, task.budget):
        yield Attempt(found, 0.0, 0.0, value)
        if value <= enough:
            return


def tuned(task: Task, family: Family, x: Array, enough: float, steps: int | None = None) -> Iterator[Attempt]:
    for point in optimized(task, family, x, steps):
        yield Attempt(family.controller(point.x), 0.0, point.violation, point.value, family.shown(point.x), point.x)
        if point.value <= enough and point.violation <= FEASIBLE:
            return


def polished(task: Task, best: Attempt, seed: Sequence[int], enough: float) -> Iterator[Attempt]:
    """The fixed-order optimizer at a growing order, until twice in a row that gains less than the tolerance.

    It has the curvature that the free-order descent lacks, so it also rescues one that has stalled, which then goes
    on from fewer states.
    """
    rng, idle = np.random.default_rng(seed), 0
    shorter = ([truncated(part, share) for part in best.controller] for share in (1e-2, 1e-3, 1e-5))
    controller = next(filter(task.stabilizes, shorter), best.controller) if task.plain_norm else best.controller
    present = best._replace(controller=controller, violation=np.inf)
    for more in itertools.chain([0] * bool(task.plain_norm), itertools.cycle([1, 2])):
        controller = [extended(part, part.K.order + more, task.rates, rng) for part in present.controller]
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
        if (idle := 0 if gained else idle + 1) == 2:
            break
    if task.plain_norm:
        yield from _descended(task, task.plain_norm, present.controller, enough)
