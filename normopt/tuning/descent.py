"""The descent of a controller of free order on a plain norm: a damped Gauss-Newton method.

Around the present controller the closed loop is ``T1 + T2 Q (I - T4 Q)^-1 T3``. Without T4 that is the convex problem,
with a mask, and its solver gives the step. Samples alone can miss a loop that has crossed into instability, so every
step is measured in state space; and the basis and the grid follow the closed loop's poles.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, cascade, realized, sample
from normopt.basis.grid import quadrature
from normopt.basis.poles import cover, ladder, spread
from normopt.budget import Budget
from normopt.controller.check import closed
from normopt.lti.arrays import Array, largest_gains, or_one
from normopt.lti.domain import margins
from normopt.lti.norms import local_peaks, telling_frequencies
from normopt.lti.plant import Plant
from normopt.lti.truncation import balanced
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import minimax
from normopt.solvers.samples import Samples, combine
from normopt.specs.goal import Norm
from normopt.tuning.task import truncated
from normopt.youla.centred import CentredLoop, Controller, whole

_MOST_STEPS = {"h2": 60, "hinf": 80}
# The numbers of poles in a step, of which the later ones come once the earlier have converged.
_SIZES = {"h2": (10, 20), "hinf": (6, 12, 20)}
# The descent has converged when its steps gain this share of the tolerance.
_CONVERGED = {"h2": 0.005, "hinf": 0.025}
# The range of Hankel singular values below which states are dropped.
_COARSEST, _FINEST = 3e-2, 1e-9
# A station that grows this far past the plant's order is filling up with resonances, in a valley that leads nowhere.
LONGEST = 20
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e3


def descend(
    plant: Plant, norm: str, controller: Controller, natural: Array, tol: float, budget: Budget
) -> Iterator[tuple[Controller, float]]:
    """Ever better controllers with their values, beginning with the given one, which stabilizes.

    `natural` holds poles that suit the problem, whatever the controller.
    """
    sizes, damping, share, idle = list(_SIZES[norm]), 0.03 if norm == "h2" else 0.3, _COARSEST / 10, 0
    value = norm_under(plant, norm, controller)
    longest = LONGEST + max(min(plant.system.order, LONGEST), *(part.K.order for part in controller))
    yield controller, value
    for _ in range(_MOST_STEPS[norm] if 0 < value < np.inf else 0):
        loop = CentredLoop.of(plant, controller)
        Q, predicted = _step(loop, norm, sizes[0], damping, value, tol, budget, natural)
        hoped, gained = 1 - predicted / value, 0.0
        if hoped > 0.1 * _CONVERGED[norm] * tol:
            found, after, length, share = _along(plant, norm, controller, loop, Q, value, hoped, share, budget)
            if (gained := 1 - after / value) > 0:
                controller, value = found, after
                yield controller, value
            damping = max(
                damping * (2.5 if gained <= 0 or length < 0.6 else 0.5 if gained > 0.6 * hoped else 1), _LEAST_DAMPING
            )
        else:
            damping = max(damping / 10, _LEAST_DAMPING)
        idle = (
            idle + 1 if gained < _CONVERGED[norm] * tol and (gained > 0 or hoped < 10 * _CONVERGED[norm] * tol) else 0
        )
        if idle >= (1 if norm == "h2" else 2):
            sizes, idle = sizes[1:], 0
        if not sizes or damping > _MOST_DAMPING or max(part.K.order for part in controller) > longest:
            return


def norm_under(plant: Plant, norm: str, controller: Controller) -> float:
    loop = closed(plant, whole(controller, plant))
    return Norm(norm).measure(loop) if loop.is_stable() else np.inf


def _along(
    plant: Plant,
    norm: str,
    controller: Controller,
    loop: CentredLoop,
    Q: Expansion,
    value: float,
    hoped: float,
    share: float,
    budget: Budget,
) -> tuple[Controller, float, float, float]:
    """A line search. Returns a controller, its value, the step's length, and the `share` at which it was truncated."""
    A, b = cascade(Q.poles, Q.discrete)
    blocks = [Q.coefficients[:, part.controls][:, :, loop.mask[part.controls[0]]] for part in controller]

    @cache
    def changed(length: float) -> Controller:
        return [
            part.changed(realized(A, b, length * block, Q.discrete))
            for part, block in zip(controller, blocks, strict=True)
        ]

    def trial(length: float, share: float) -> tuple[Controller, float, float, float]:
        budget.tick()
        try:
            found = [truncated(part, share) for part in changed(length)]
            return found, norm_under(plant, norm, found), length, share
        except np.linalg.LinAlgError:
            return controller, np.inf, length, share

    # Every step adds states. The truncation is as coarse as it can be without costing much of the step's gain.
    best = trial(1.0, min(10 * share, _COARSEST))
    while best[1] > value * (1 - 0.8 * hoped) and best[3] > _FINEST:
        finer = trial(1.0, best[3] / 10)
        if best[3] <= share and not finer[1] < best[1] - 0.1 * hoped * value:
            break
        best = finer
    share = best[3]
    ratio = (1 - best[1] / value) / hoped
    if ratio > 1.25:  # the minimum of the parabola with the predicted slope
        return min(best, trial(1 / max(2 - ratio, 0.25), best[3]), key=lambda found: found[1])
    for length in (max(1 / (2 - ratio), 0.3), 0.1, 0.02) if ratio < 0.4 else ():
        best = min(best, trial(length, share if length > 0.1 else max(share / 30, _FINEST)), key=lambda found: found[1])
        if best[1] < value:
            break
    return best


def _step(
    loop: CentredLoop, norm: str, size: int, damping: float, value: float, tol: float, budget: Budget, natural: Array
) -> tuple[Expansion, float]:
    """Q, and the value that the model predicts for it."""
    discrete, own = loop.plant.discrete, cover(loop.affine.system)
    own = own if len(own) else natural
    form = balanced(loop.affine.P11)
    dominant = np.append(
        natural, form.truncated(min(size // 2, int((form.values > 0.02 * form.values.max(initial=0)).sum()))).poles
    )
    dominant = dominant[margins(dominant, discrete) > 0]
    poles = spread(np.append(dominant, ladder(dominant, discrete, 1.5, 1, 3)), size, discrete, blur=0.1)
    if norm == "h2":
        frequencies, weights = quadrature(np.concatenate([poles, own, own]), discrete)
    else:
        frequencies = (
            Circle.around(own, discrete).grid(poles, poles, spread(own, 2 * size, discrete, blur=0.1)).frequencies
        )
        T1 = loop.affine.P11
        peaks = local_peaks(
            lambda at: largest_gains(T1.response(at)), telling_frequencies(T1.poles, discrete), 0.8 * value
        )[0]
        frequencies = np.unique(np.concatenate([frequencies, peaks, [0, np.inf]]))
        weights = np.ones(len(frequencies))
    budget.reserve(200.0 * len(frequencies) * np.prod(loop.affine.system.shape), "Sampling the closed loop")
    samples = _damped(Samples(*loop.responses(frequencies), weights), damping)
    first = int(norm == "h2" and not discrete)  # a constant would make the H2 norm infinite
    functions, X = sample(poles, frequencies, discrete)[:, first:], np.zeros((len(poles) + 1, *loop.mask.shape))
    if norm == "h2":
        X[first:] = LeastSquares(samples, functions, loop.mask, budget).solve(samples.T1, 1e-4 * tol)
        E = samples.closed_loop(combine(functions, X[first:]))
        return Expansion(X, poles, discrete), value * np.sqrt(
            samples.inner(E, E) / samples.inner(samples.T1, samples.T1)
        )
    solution = minimax(samples, functions, loop.mask, X, 0.02 * tol, budget)
    return Expansion(solution.coefficients, poles, discrete), solution.peak


def _damped(samples: Samples, damping: float) -> Samples:
    """With multiples of the identity below T2 and beside T3, in proportion to their typical gains."""
    (count, _, p), m = samples.T2.shape, samples.T3.shape[1]
    below = damping * or_one(np.median(np.linalg.norm(samples.T2, axis=1), axis=0))
    beside = damping * or_one(np.median(np.linalg.norm(samples.T3, axis=2), axis=0))
    T2 = np.concatenate([samples.T2, np.broadcast_to(np.diag(below), (count, p, p))], axis=1)
    T3 = np.concatenate([samples.T3, np.broadcast_to(np.diag(beside), (count, m, m))], axis=2)
    return Samples(np.pad(samples.T1, ((0, 0), (0, p), (0, m))), T2, T3, samples.weights)
