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
from scipy.optimize import nnls

from normopt.budget import Budget
from normopt.lti.arrays import Array, or_one

# The weight of the change of the epigraph's variables in the QP, which makes it a least-distance problem.
_EPIGRAPH = 0.01
_MOST_PENALTY = 1e6
# A violation this small is none.
FEASIBLE = 1e-10
# Progress is judged over this many steps.
_WINDOW = 8


class Cuts(NamedTuple):
    """Smooth functions at one point. At the next, each is known again by its label and the nearest place."""

    values: Array
    labels: Array
    places: Array
    gradients: Callable[[], Array]


@dataclass(frozen=True, eq=False)
class Point:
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


def minimize(evaluate: Evaluate, point: Point, tol: float, steps: int, budget: Budget) -> Iterator[Point]:
    """The iterates, until a fresh start of the curvature gains less than the share `tol`."""
    penalty = 3.0
    while steps > 0 and point.value > 0:
        unit, H, recent, start = point.value, point.metric(), [], point
        while steps > 0 and unit / 4 < point.value < 4 * unit:
            steps -= 1
            budget.tick()
            recent.append(point)
            step, weights, prices, predicted = _direction(point, H, unit, penalty)
            if point.violation > FEASIBLE and prices.sum() > 0.9 * penalty and penalty < _MOST_PENALTY:
                penalty *= 2
                step, weights, prices, predicted = _direction(point, H, unit, penalty)
            merit = partial(_merit, unit=unit, penalty=penalty)
            if predicted < 1e-3 * tol and point.violation <= FEASIBLE:
                break
            if (found := _line_search(evaluate, point, step, predicted, merit)) is None:
                break
            change = weights @ (_matched(point, found, 0) - point.gradients[0]) / unit
            change = change + prices @ (_matched(point, found, 1) - point.gradients[1])
            H = _updated(H, found.x - point.x, change)
            yield (point := found)
            if len(recent) >= _WINDOW and merit(recent[-_WINDOW]) - merit(point) < tol * merit(point) / 2:
                break
            penalty = max(1.0, 1.5 * prices.sum(), 0.8 * penalty) if prices.sum() < 0.9 * penalty else penalty
        if _merit(start, unit, penalty) - _merit(point, unit, penalty) < tol * _merit(point, unit, penalty):
            break
    yield from _restored(evaluate, point)


def _merit(point: Point, unit: float, penalty: float) -> float:
    return point.value / unit + penalty * point.violation


def _direction(point: Point, H: Array, unit: float, penalty: float) -> tuple[Array, Array, Array, float]:
    """The step, the multipliers of the objective's and of the rules' cuts, and the predicted fall of the merit."""
    (F, C), L = point.gradients, np.linalg.cholesky(H)
    f, c, broken = (
        (point.objective.values - point.value) / unit,
        penalty * point.rules.values,
        penalty * point.violation,
    )
    rows = la.solve_triangular(L, np.vstack([F / unit, penalty * C]).T, lower=True, check_finite=False).T
    # The last two unknowns are the changes of the largest value and of the penalty, shifted to complete the square.
    root = np.sqrt(_EPIGRAPH / max(1.0, broken))
    A = np.zeros((len(rows) + 1, len(H) + 2))
    A[:-1, :-2], A[: len(f), -2], A[len(f) :, -1] = -rows, 1 / root, 1 / root
    z, multipliers = _least_distance(A, np.concatenate([f, c - broken, [-broken]]) + 1 / root**2)
    moved = rows @ z[:-2]
    predicted = broken - (f + moved[: len(f)]).max() - (c + moved[len(f) :]).max(initial=0)
    step = la.solve_triangular(L.T, z[:-2], check_finite=False)
    return step, multipliers[: len(f)], penalty * multipliers[len(f) : -1], float(predicted)


def _least_distance(A: Array, b: Array) -> tuple[Array, Array]:
    """The shortest z with ``A z >= b``, and the multipliers, by non-negative least squares (Lawson and Hanson)."""
    lengths = or_one(np.linalg.norm(A, axis=1))
    scale = (b / lengths).max(initial=0) or 1.0
    E = np.vstack([A.T, b / scale]) / lengths
    try:
        u = nnls(E, np.eye(len(E))[-1], maxiter=30 * len(b))[0]
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    if not (slack := 1 - E[-1] @ u) > 1e-12:
        raise np.linalg.LinAlgError("the tangents contradict each other")
    return scale * E[:-1] @ u / slack, scale * u / lengths / slack


def _line_search(
    evaluate: Evaluate, point: Point, step: Array, predicted: float, merit: Callable[[Point], float]
) -> Point | None:
    length, start = 1.0, merit(point)
    for _ in range(14 if predicted > 0 else 0):
        found = evaluate(point.x + length * step)
        ratio = -np.inf if found is None else (start - merit(found)) / (length * predicted)
        if found is not None and ratio > 1e-3:
            for _ in range(4 if length == 1 and ratio > 0.8 else 0):  # the curvature is less than was thought
                further = evaluate(point.x + (length := 2.5 * length) * step)
                if further is None or merit(further) >= merit(found):
                    break
                found = further
            return found
        length *= float(np.clip(0.5 / (1 - ratio), 0.15, 0.5))
    return None


def _matched(point: Point, found: Point, side: int) -> Array:
    """For each cut of `point`, its gradient at `found`; the old one if it is no longer nearly active."""
    old, new = ((each.objective, each.rules)[side] for each in (point, found))
    if not len(new.values) or not len(old.values):
        return point.gradients[side]
    distance = np.where(old.labels[:, None] == new.labels, abs(old.places[:, None] - new.places), np.inf)
    return np.where(
        distance.min(axis=1, keepdims=True) < 0.5, found.gradients[side][distance.argmin(axis=1)], point.gradients[side]
    )


def _updated(H: Array, step: Array, change: Array) -> Array:
    """BFGS with Powell's damping."""
    image = H @ step
    if not (curvature := step @ image) > 0:
        return H
    if (met := step @ change) < 0.2 * curvature:
        change = image + 0.8 * curvature / (curvature - met) * (change - image)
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
        found = evaluate(point.x + la.solve_triangular(L.T, z))
        if found is None or found.violation > 0.7 * point.violation:
            return
        yield (point := found)
