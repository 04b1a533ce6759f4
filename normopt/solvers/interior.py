"""A primal-dual interior-point method for a linear cost on the scalars, over cones: Mehrotra's predictor and corrector.

Neither start need be feasible. Each step removes a share of what is missing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.solvers.cones import Cone
from normopt.solvers.equations import Equations
from normopt.solvers.newton import Accuracy, Newton, backward

_MOST_ITERATIONS = 80
# The share of the way to the boundary that a step may go.
_STEP = 0.95
# The energy that an iterative solve may leave in its residual, as a share of the mean complementarity: for the
# predictor, and for the step itself. A looser step converges too, but its noise in Q lengthens the controller.
_ROUGH, _INEXACT = 1.0, 0.03
# In the first scaling, that energy must fall faster than the gap, by this power of the share of the gap that is left.
_LEAD = 0.5
# A rough predictor can mislead the corrector. After a step shorter than this, it is as accurate as the step itself.
_BLOCKED = 0.3
# Inexact steps leave an error in the dual, and so in the bound. Once the gap is closed, tighter ones remove most of it.
_EXACT, _SHARP = 1e-6, 0.2
# The dual counts as feasible when this share of its first error is left.
_FEASIBLE = 1e-4
# A gap that has grown so far beyond its first is on its way to a proof that nothing is feasible.
_DIVERGED = 1e3


class Iterate(NamedTuple):
    """The primal unknowns at the end of a solve. The dual stays in the cones."""

    X: Array
    t: Array
    gap: float
    excess: float  # by how much a cone may still be broken
    converged: bool


def interior_point(
    cones: Sequence[Cone],
    cost: Array,
    X: Array,
    t: Array,
    mask: Array,
    equations: Equations | None,
    tol: float,
    floor: float,
    budget: Budget,
    enough: float = -np.inf,
) -> Iterate:
    """Minimize ``cost @ t`` from where the cones were set up, to a gap of ``tol * (cost @ t) + floor``.

    It also ends at a feasible cost that is low `enough`. X must meet the equations. If rounding
    catches up with the gap, the last iterate is returned.
    """
    newton = Newton(cones, X.shape, mask, equations, budget)
    gradient = np.append(np.zeros(newton.unknowns), cost)
    excess = max(cone.excess for cone in cones)
    first = gap = _gap(cones)
    error = newton.flat(backward(cones, [cone.point for cone in cones])) - gradient
    # The shares that are left of the first primal and dual errors, and of the error from inexact steps.
    primal_left = float(excess > 0)
    dual_left = float(abs(error).max() > 1e-9)
    inexact_left = 1.0
    blocked = False
    for _ in range(_MOST_ITERATIONS):
        budget.tick()
        proven = gap <= tol * cost @ t + floor and dual_left <= _FEASIBLE
        is_optimal = proven and (newton.direct or inexact_left <= _SHARP)
        is_feasible = primal_left * excess <= tol / 10
        if is_feasible and (is_optimal or cost @ t <= enough):
            return Iterate(X, t, gap, primal_left * excess, True)
        if primal_left and gap > _DIVERGED * first:
            break
        mean = gap / sum(cone.degree for cone in cones)
        accuracy = Accuracy((_EXACT if proven else _INEXACT) * mean, mean * (gap / first) ** _LEAD)
        rough = accuracy if blocked else Accuracy(_ROUGH * mean)
        try:
            newton.prepare()
            dx, dS, dZ, primal, dual = _step(newton, gradient, primal_left, gap, rough, accuracy)
            for cone, ds, dz in zip(cones, dS, dZ, strict=True):
                cone.advance(cone.point + primal * ds, cone.point + dual * dz)
        except np.linalg.LinAlgError:
            break
        dX, dt = newton.split(primal * dx)
        X, t = X + dX, t + dt
        primal_left *= 1 - primal
        dual_left *= 1 - dual
        gap = _gap(cones)
        inexact_left = inexact_left * (1 - dual) if proven else 1.0
        blocked = min(primal, dual) < _BLOCKED
    return Iterate(X, t, gap, primal_left * excess, False)


def _step(
    newton: Newton, gradient: Array, left: float, gap: float, rough: Accuracy, accuracy: Accuracy
) -> tuple[Array, list[Array], list[Array], float, float]:
    """The changes of the unknowns, the slacks and the duals, and how far the primal and the dual may go.

    `rough` is the accuracy of the predictor, and `accuracy` that of the step itself.
    """
    cones = newton.cones
    mean = gap / sum(cone.degree for cone in cones)
    errors = [left * cone.excess * cone.identity if left else 0.0 for cone in cones]

    def direction(targets: Sequence[Any], wanted: Accuracy, guess: Array) -> tuple[Array, list[Array], list[Array]]:
        both = [target + error for target, error in zip(targets, errors, strict=True)]
        right = newton.flat(backward(cones, both)) - gradient if np.ndim(both[0]) else -gradient
        dx = newton.solve(right, wanted, guess)
        dS = [cone.forward(*newton.split(dx)) - error for cone, error in zip(cones, errors, strict=True)]
        return dx, dS, [target - cone.point - ds for target, cone, ds in zip(targets, cones, dS, strict=True)]

    dx, dS, dZ = direction([0.0] * len(cones), rough, 0 * gradient)
    extremes = np.array([cone.extremes(change) for cone, change in zip(cones, dS, strict=True)])
    primal, dual = _length(extremes.min(), 1.0), _length(-1 - extremes.max(), 1.0)
    predicted = _inner(_moved(cones, dS, primal), _moved(cones, dZ, dual))
    centre = min(max(predicted / gap, 0.0), 1.0) ** 2 * mean
    targets = [cone.corrector(ds, dz, centre) for cone, ds, dz in zip(cones, dS, dZ, strict=True)]
    dx, dS, dZ = direction(targets, accuracy, dx)
    primal, dual = (
        _length(min(cone.extremes(change)[0] for cone, change in zip(cones, changes, strict=True)), _STEP)
        for changes in (dS, dZ)
    )
    return dx, dS, dZ, primal, dual


def _gap(cones: Sequence[Cone]) -> float:
    points = [cone.point for cone in cones]
    return _inner(points, points)


def _moved(cones: Sequence[Cone], changes: Sequence[Array], length: float) -> list[Array]:
    return [cone.point + length * change for cone, change in zip(cones, changes, strict=True)]


def _inner(first: Sequence[Array], second: Sequence[Array]) -> float:
    return float(sum(np.vdot(*pair).real for pair in zip(first, second, strict=True)))


def _length(least: float, share: float) -> float:
    """The step, at most 1, that goes `share` of the way to where ``I + step * change`` turns singular."""
    return 1.0 if least >= -share else float(-share / least)
