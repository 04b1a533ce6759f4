"""Minimizing the largest of some smooth functions, under others that must not be positive.

Each step solves a QP on the tangents of all nearly active functions, so it goes along a kink and not across it. The
curvature is learnt by BFGS, and the line search is on an exact penalty.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
from scipy.linalg import lapack
from scipy.optimize import nnls

from normopt.budget import Budget
from normopt.lti.analysis.cuts import Cuts
from normopt.lti.arrays import Array, or_one

# The weight of the change of the epigraph's variables in the QP, which makes it a least-distance problem.
_EPIGRAPH = 0.01
_MOST_PENALTY = 1e6
# A violation this small is none.
FEASIBLE = 1e-10
# Progress is judged over this many steps.
_WINDOW = 8


@dataclass(frozen=True, eq=False)
class Point:
    """The parameters x, with the cuts of the objective and of the constraints there."""

    x: Array
    objective: Cuts
    rules: Cuts  # relative to their limits
    metric: Callable[[], Array]  # a positive definite guess at the curvature, relative to the objective's value

    @property
    def value(self) -> float:
        return float(self.objective.values.max())

    @property
    def violation(self) -> float:
        return float(self.rules.values.max(initial=0))

    @cached_property
    def gradients(self) -> tuple[Array, Array]:
        return self.objective.gradients(), self.rules.gradients()


# None where the functions are not defined.
Evaluate: TypeAlias = Callable[[Array], Point | None]


class _Direction(NamedTuple):
    """The solution of one QP."""

    step: Array
    objective_multipliers: Array
    rule_multipliers: Array
    predicted: float  # the fall of the merit


def minimize(evaluate: Evaluate, point: Point, tol: float, steps: int, budget: Budget) -> Iterator[Point]:
    """Yield the iterates, until a fresh start of the curvature gains less than the share `tol`."""
    penalty = 3.0
    while steps > 0 and point.value > 0:
        start = point
        unit = point.value
        H = point.metric()
        recent = []
        while steps > 0 and unit / 4 < point.value < 4 * unit:
            budget.tick()
            recent.append(point)
            direction = _direction(point, H, unit, penalty)
            is_penalty_binding = direction.rule_multipliers.sum() > 0.9 * penalty
            if point.violation > FEASIBLE and is_penalty_binding and penalty < _MOST_PENALTY:
                penalty *= 2
                direction = _direction(point, H, unit, penalty)
            merit = partial(_merit, unit=unit, penalty=penalty)
            if direction.predicted < 1e-3 * tol and point.violation <= FEASIBLE:
                break
            successor = _line_search(evaluate, point, direction, merit)
            if successor is None:
                break
            H = _updated(H, successor.x - point.x, _gradient_change(point, successor, direction, unit))
            point = successor
            steps -= 1
            yield point
            if len(recent) >= _WINDOW and merit(recent[-_WINDOW]) - merit(point) < tol * merit(point) / 2:
                break
            price = direction.rule_multipliers.sum()
            if price < 0.9 * penalty:
                penalty = max(1.0, 1.5 * price, 0.8 * penalty)
        gain = _merit(start, unit, penalty) - _merit(point, unit, penalty)
        if not gain > tol * _merit(point, unit, penalty):
            break
    yield from _restored(evaluate, point)


def _merit(point: Point, unit: float, penalty: float) -> float:
    return point.value / unit + penalty * point.violation


def _direction(point: Point, H: Array, unit: float, penalty: float) -> _Direction:
    """Solve the QP on the tangents of the cuts, with the curvature H."""
    F, C = point.gradients
    L = np.linalg.cholesky(H)
    f = (point.objective.values - point.value) / unit
    c = penalty * point.rules.values
    broken = penalty * point.violation
    rows = lapack.dtrtrs(L, np.vstack([F / unit, penalty * C]).T, lower=True)[0].T
    # The last two unknowns are the changes of the largest value and of the penalty, shifted to complete the square.
    root = np.sqrt(_EPIGRAPH / max(1.0, broken))
    A = np.zeros((len(rows) + 1, len(H) + 2))
    A[:-1, :-2] = -rows
    A[: len(f), -2] = 1 / root
    A[len(f) :, -1] = 1 / root
    z, multipliers = _least_distance(A, np.concatenate([f, c - broken, [-broken]]) + 1 / root**2)
    moved = rows @ z[:-2]
    predicted = broken - (f + moved[: len(f)]).max() - (c + moved[len(f) :]).max(initial=0)
    step = lapack.dtrtrs(L, z[:-2], lower=True, trans=1)[0]
    return _Direction(step, multipliers[: len(f)], penalty * multipliers[len(f) : -1], float(predicted))


def _least_distance(A: Array, b: Array) -> tuple[Array, Array]:
    """The shortest z with ``A z >= b``, and the multipliers, by non-negative least squares (Lawson and Hanson)."""
    lengths = or_one(np.linalg.norm(A, axis=1))
    scale = (b / lengths).max(initial=0) or 1.0
    E = np.vstack([A.T, b / scale]) / lengths
    if not np.isfinite(E).all():
        raise np.linalg.LinAlgError("a gradient is not finite")
    try:
        u = nnls(E, np.eye(len(E))[-1], maxiter=30 * len(b))[0]
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    slack = 1 - E[-1] @ u
    if not slack > 1e-12:
        raise np.linalg.LinAlgError("the tangents contradict each other")
    return scale * E[:-1] @ u / slack, scale * u / lengths / slack


def _line_search(
    evaluate: Evaluate, point: Point, direction: _Direction, merit: Callable[[Point], float]
) -> Point | None:
    """Return a point along the direction that has a lower merit, or None."""
    if not direction.predicted > 0:
        return None
    start = merit(point)
    length = 1.0
    for _ in range(14):
        trial = evaluate(point.x + length * direction.step)
        ratio = -np.inf if trial is None else (start - merit(trial)) / (length * direction.predicted)
        if trial is not None and ratio > 1e-3:
            if length == 1 and ratio > 0.8:  # the curvature is less than was thought
                return _lengthened(evaluate, point.x, direction.step, trial, merit)
            return trial
        length *= float(np.clip(0.5 / (1 - ratio), 0.15, 0.5))
    return None


def _lengthened(evaluate: Evaluate, x: Array, step: Array, best: Point, merit: Callable[[Point], float]) -> Point:
    """Try ever longer steps from x while the merit falls. `best` is the point of the whole step."""
    length = 1.0
    for _ in range(4):
        length *= 2.5
        further = evaluate(x + length * step)
        if further is None or merit(further) >= merit(best):
            break
        best = further
    return best


def _gradient_change(point: Point, successor: Point, direction: _Direction, unit: float) -> Array:
    """Return by how much the gradient of the Lagrangian has changed from one point to the next."""
    of_objective = _matched(point, successor, 0) - point.gradients[0]
    of_rules = _matched(point, successor, 1) - point.gradients[1]
    return direction.objective_multipliers @ of_objective / unit + direction.rule_multipliers @ of_rules


def _matched(point: Point, successor: Point, side: int) -> Array:
    """Return the gradient at `successor` of each cut of `point`, or the old one if the cut is gone.

    Side 0 is the objective, and side 1 the rules.
    """
    old = (point.objective, point.rules)[side]
    new = (successor.objective, successor.rules)[side]
    if not len(new.values) or not len(old.values):
        return point.gradients[side]
    distance = np.where(old.labels[:, None] == new.labels, abs(old.places[:, None] - new.places), np.inf)
    is_matched = distance.min(axis=1, keepdims=True) < 0.5
    return np.where(is_matched, successor.gradients[side][distance.argmin(axis=1)], point.gradients[side])


def _updated(H: Array, step: Array, change: Array) -> Array:
    """BFGS with Powell's damping."""
    image = H @ step
    curvature = step @ image
    if not curvature > 0:
        return H
    observed = step @ change
    if observed < 0.2 * curvature:
        change = image + 0.8 * curvature / (curvature - observed) * (change - image)
    H = H - np.outer(image, image) / curvature + np.outer(change, change) / (step @ change)
    return H + 1e-11 * np.diag(H.diagonal())


def _restored(evaluate: Evaluate, point: Point) -> Iterator[Point]:
    """Newton steps onto the rules alone, which an exact steady state needs."""
    for _ in range(8):
        if point.violation <= FEASIBLE:
            return
        L = np.linalg.cholesky(point.metric())
        rows = la.solve_triangular(L, point.gradients[1].T, lower=True).T
        try:
            z = _least_distance(-rows, point.rules.values - FEASIBLE / 10)[0]
        except np.linalg.LinAlgError:
            return  # the rules are in conflict here
        successor = evaluate(point.x + la.solve_triangular(L.T, z))
        if successor is None or successor.violation > 0.7 * point.violation:
            return
        point = successor
        yield point
