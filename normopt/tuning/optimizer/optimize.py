"""Tuning the parameters of a family for a task: its norms and constraints, as the cuts of `solvers.sqp`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from normopt.budget import Budget, OutOfTime
from normopt.lti.analysis.cuts import Cuts, summed, union
from normopt.lti.arrays import Array, adjoint, largest_gains
from normopt.solvers.sqp import FEASIBLE, Evaluate, Point, minimize
from normopt.specs.loops import TunedLoop, TunedPlant
from normopt.specs.terms.term import Term
from normopt.tuning.structures.family import Family
from normopt.tuning.task import Task

# Bounds on norms, the decay and the speed are tightened by this share of the tolerance, so that they hold outright.
_BACK_OFF = 0.05
# The descent ends when it gains less than this share of the tolerance.
_CONVERGED = 0.04
_MOST_STEPS = 400
# Points within this share of the tolerance are about as good.
_TAME = 0.15


class Evaluator:
    """A task's objective and constraints, as functions of a family's parameters."""

    def __init__(self, task: Task, family: Family) -> None:
        self.task = task
        self.family = family
        self.plants = task.tuned_plants(family.order)
        self.pole_plants = [TunedPlant(plant, family.order) for plant in task.pole_plants]
        self.back_off = min(_BACK_OFF * task.tol, 1e-4)

    def __call__(self, x: Array) -> Point | None:
        """None unless the loops are stable."""
        try:
            gain = self.family.gain(x)
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._point(x, gain)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def _point(self, x: Array, gain: Array) -> Point | None:
        check = self.task.check
        objectives: list[Cuts] = []
        constraints: list[Cuts] = []
        norms: list[tuple[Term, TunedLoop]] = []
        for plant, pole_plant, case in zip(self.plants, self.pole_plants, check.cases, strict=True):
            loop = plant.under(gain)
            if not loop.is_stable():
                return None
            if case.goal.objective:
                objectives.append(summed([term.cuts(loop) for term in case.goal.objective]))
            constraints += [rule.cuts(loop, self.back_off) for rule in case.goal.rules]
            if check.loop_bounds:
                pole_loop = loop if pole_plant.plant is plant.plant else pole_plant.under(gain)
                constraints += [rule.cuts(pole_loop, self.back_off) for rule in check.loop_bounds]
            norms += [(term, loop) for term in case.goal.terms]
        constraints += [rule.cuts(loop, self.back_off) for rule in check.controller_bounds]
        return point_of(self.family, x, objectives, constraints, norms)


def point_of(
    family: Family, x: Array, objectives: list[Cuts], constraints: list[Cuts], norms: list[tuple[Term, TunedLoop]]
) -> Point:
    """With the gradients by the parameters. The `norms`, each on its loop, give the metric."""
    jacobian = cache(partial(family.moving_jacobian, x))

    def pulled(by_entries: Array) -> Array:
        J = jacobian()
        return by_entries if J is None else by_entries @ J

    def metric() -> Array:
        rows, columns = np.nonzero(family.moving)
        by_entries = np.mean([_curvature(term, loop, rows, columns) for term, loop in norms], axis=0)
        H = pulled(pulled(by_entries).T)
        return H + np.diag(1e-4 * H.diagonal() + 1e-8 / (x**2 + 1e-2 * (x**2).mean() + 1e-4))

    objective = by_parameters(family, x, union(objectives), jacobian)
    excess = by_parameters(family, x, union(constraints), jacobian)
    return Point(x, objective, union([excess, family.limits(x)]), metric)


def _curvature(term: Term, loop: TunedLoop, rows: Array, columns: Array) -> Array:
    """The Gram matrix of ``T2 dK T3`` for these entries of the gain, relative to T1: integrated, or on average."""
    scan = loop.channel(term.measured_channel).scan[1:-1]
    T1, T2, T3 = term.scaled_sides(loop)
    if term.norm == "h2":
        weights = np.gradient(2 * np.arctan(scan) if loop.plant.discrete else scan)
        weights /= weights @ (abs(T1) ** 2).sum(axis=(1, 2)) or 1.0
    else:
        weights = np.full(len(scan), 3 / len(scan) / (largest_gains(T1).max() ** 2 or 1.0))
    H = np.zeros((len(rows), len(rows)))
    for chunk in np.array_split(np.arange(len(scan)), 1 + len(scan) * H.size // 2_000_000):
        left, right = adjoint(T2[chunk]) @ T2[chunk], T3[chunk].conj() @ T3[chunk].swapaxes(1, 2)
        H += np.tensordot(weights[chunk], (left[:, rows][:, :, rows] * right[:, columns][:, :, columns]).real, 1)
    return H


def by_parameters(family: Family, x: Array, cuts: Cuts, jacobian: Callable[[], Array | None] | None = None) -> Cuts:
    """Turn gradients by the gain into gradients by the parameters. `jacobian` may give a cached `moving_jacobian`."""

    def gradients() -> Array:
        if not len(cuts.values):
            return np.zeros((0, len(x)))
        J = family.moving_jacobian(x) if jacobian is None else jacobian()
        by_entries = cuts.gradients()[:, family.moving]
        return by_entries if J is None else by_entries @ J

    return cuts._replace(gradients=gradients)


def optimized(task: Task, family: Family, x: Array, steps: int | None = None) -> Iterator[Point]:
    """Ever better points from parameters that stabilize, by the exact evaluation."""
    evaluate = Evaluator(task, family)
    return improving(evaluate, evaluate(x), task.tol, steps, task.budget)


def improving(
    evaluate: Evaluate, start: Point | None, tol: float, steps: int | None, budget: Budget
) -> Iterator[Point]:
    """The start, and the best point after each step: first by its violation, and then by its value."""
    if start is None:
        return
    yield start
    if not len(start.x):
        return
    best = start
    with suppress(np.linalg.LinAlgError):  # what was reached so far stands
        for point in minimize(evaluate, start, _CONVERGED * tol, _MOST_STEPS if steps is None else steps, budget):
            best = min(best, point, key=standing)
            yield best


def standing(point: Point) -> tuple[float, float]:
    return max(point.violation, FEASIBLE), point.value


class DescentEnd(NamedTuple):
    point: Point
    is_finished: bool  # or else it used up its steps


def descent_end(points: Iterable[Point], tol: float, enough: float, steps: int | None) -> DescentEnd | None:
    """Follow ever better points to the value `enough`, to their end or to the time limit. None if there are none.

    Of those that are about as good as the last, the earliest is taken: it has chased nothing.
    """
    path = []
    with suppress(OutOfTime):
        for point in points:
            path.append(point)
            if _meets(point, enough):
                return DescentEnd(point, True)
    if not path:
        return None
    limit = path[-1].value * (1 + _TAME * tol)
    tamest = next((point for point in path if _meets(point, limit)), path[-1])
    return DescentEnd(tamest, not steps or len(path) <= steps)


def _meets(point: Point, value: float) -> bool:
    return point.value <= value and point.violation <= FEASIBLE
