"""Better multipliers for the H-infinity terms of a specification that also has an H2 term.

A solver's multipliers are point masses at its frequencies, and smooth badly. But with an H2 term, the Q that answers
a given set of multipliers is one least-squares solve, so the dual can be climbed directly on a fine grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from normopt.bounds.duality import smoothed
from normopt.lti.arrays import Array, adjoint, largest_gains, size
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.samples import Samples, combine

_MOST_STEPS = 100
# The ascent ends once a step changes no multiplier by more than this share.
_SETTLED = 3e-3


@dataclass(frozen=True, eq=False)
class Climber:
    """A term's samples and first multiplier. In an objective its `mass` is fixed; in a constraint, its gain is."""

    samples: Samples
    Psi: Array
    mass: float | None
    inside: Array  # the frequencies of its band


def ascended(
    climbers: Sequence[Climber], projection: LeastSquares, Q: Array, stiffness: float, held: Array
) -> list[Array]:
    """Accelerated proximal ascent on ``min over Q of stiffness / 2 ||E||^2 + <held, Q> + sum <Psi, E of its term>``.

    E is the channel of `projection`, and Q the solver's solution.
    """
    own, white = projection.samples, projection.whitening
    constant = held + stiffness * own.pulled_back(own.closed_loop(Q))
    steps, levels = [], [largest_gains(part.samples.closed_loop(Q))[part.inside].max() for part in climbers]
    for part in climbers:
        reach = largest_gains(part.samples.T2 @ white.a) * largest_gains(white.b @ part.samples.T3)
        steps.append(stiffness / len(climbers) / np.maximum(reach, 1e-3 * reach.max() or 1.0)[:, None] ** 2)
    Psi = [part.Psi for part in climbers]
    ahead, X = list(Psi), np.zeros((projection.functions.shape[1], *Q.shape[1:]))
    for count in range(_MOST_STEPS):
        projection.budget.tick()
        pulled = sum((part.samples.pulled_back(guess) for part, guess in zip(climbers, ahead, strict=True)), constant)
        X = projection.descent(pulled, X, 1e-8)
        answer, before = Q + combine(projection.functions, X) / stiffness, list(Psi)
        for k, (part, step) in enumerate(zip(climbers, steps, strict=True)):
            trial = (ahead[k] + step[:, :, None] * part.samples.closed_loop(answer)) * part.inside[:, None, None]
            U, values, Vt = np.linalg.svd(trial, full_matrices=False)
            level = levels[k] if part.mass is None else _level(values, step, own.weights, part.mass)
            shrunk = (U * np.maximum(values - step * level, 0)[:, None, :]) @ Vt
            Psi[k], ahead[k] = shrunk, shrunk + count / (count + 3) * (shrunk - Psi[k])
        if count >= 5 and all(size(new - old) <= _SETTLED * size(new) for new, old in zip(Psi, before, strict=True)):
            break
    return Psi


def _level(values: Array, step: Array, weights: Array, mass: float) -> float:
    """How far the singular values must shrink to leave no more than this mass."""

    def excess(level: float) -> float:
        return float(weights @ np.maximum(values - step * level, 0).sum(axis=1)) - mass

    top = 2 * float((values / step).max())
    return float(brentq(excess, 0, top, xtol=1e-9 * top)) if excess(0) > 0 else 0.0


def rational(Psi: Array, E: Array, functions: Array, weights: Array) -> Array:
    """A rational function near a sampled multiplier, in the form ``E F F*`` that the optimal one has.

    An error in F costs the bound only its square, whereas one in Psi itself would add to the nuclear norm.
    """
    _, values, Vt = np.linalg.svd(Psi / (largest_gains(E).max() or 1.0), full_matrices=False)
    root = adjoint(Vt) * np.sqrt(values)[:, None, :] @ Vt
    F = smoothed(root * weights[:, None, None], functions, functions)
    return E @ F @ adjoint(F)
