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
from normopt.solvers.h2 import LeastSquares, Whitening
from normopt.solvers.samples import Samples, combine

_MOST_STEPS = 100
# The ascent ends once a step changes no multiplier by more than this share.
_SETTLED = 3e-3


@dataclass(frozen=True, eq=False)
class PeakMultiplier:
    """The samples of an H-infinity term, and the multiplier Psi that the ascent starts from.

    In an objective, the `mass` of Psi (the integral of its nuclear norm) is fixed. In a constraint the mass is None,
    and the term's peak gain is fixed instead.
    """

    samples: Samples
    Psi: Array
    mass: float | None
    in_band: Array  # whether each frequency lies in the term's band


def ascend_dual(
    terms: Sequence[PeakMultiplier], projection: LeastSquares, Q: Array, stiffness: float, fixed_gradient: Array
) -> list[Array]:
    """Return a better Psi for each term, by accelerated proximal ascent on the dual function ::

        min over Q of  stiffness / 2 ||E||^2 + <fixed_gradient, Q> + sum <Psi, E of its term>

    E is the channel of `projection`, and the given Q is the solver's solution.
    """
    h2_samples = projection.samples
    constant = fixed_gradient + stiffness * h2_samples.pulled_back(h2_samples.closed_loop(Q))
    peaks = [largest_gains(term.samples.closed_loop(Q))[term.in_band].max() for term in terms]
    steps = [_step_lengths(term.samples, projection.whitening, stiffness / len(terms)) for term in terms]
    Psi = [term.Psi for term in terms]
    extrapolated = list(Psi)
    X = np.zeros((projection.functions.shape[1], *Q.shape[1:]))
    for count in range(_MOST_STEPS):
        projection.budget.tick()
        gradients = (term.samples.pulled_back(guess) for term, guess in zip(terms, extrapolated, strict=True))
        X = projection.descent(sum(gradients, constant), X, 1e-8)
        minimizer = Q + combine(projection.functions, X) / stiffness
        previous = list(Psi)
        for k, (term, step) in enumerate(zip(terms, steps, strict=True)):
            trial = extrapolated[k] + step[:, :, None] * term.samples.closed_loop(minimizer)
            U, values, Vt = np.linalg.svd(trial * term.in_band[:, None, None], full_matrices=False)
            level = peaks[k] if term.mass is None else _level(values, step, h2_samples.weights, term.mass)
            Psi[k] = (U * np.maximum(values - step * level, 0)[:, None, :]) @ Vt
            extrapolated[k] = Psi[k] + count / (count + 3) * (Psi[k] - previous[k])
        if count >= 5 and all(size(new - old) <= _SETTLED * size(new) for new, old in zip(Psi, previous, strict=True)):
            break
    return Psi


def _step_lengths(samples: Samples, whitening: Whitening, stiffness: float) -> Array:
    """Return the step at each frequency, which is the reciprocal of the dual's curvature there."""
    gains = largest_gains(samples.T2 @ whitening.a) * largest_gains(whitening.b @ samples.T3)
    return stiffness / np.maximum(gains, 1e-3 * gains.max() or 1.0)[:, None] ** 2


def _level(values: Array, step: Array, weights: Array, mass: float) -> float:
    """Return how far the singular values must shrink to leave no more than this mass."""

    def excess(level: float) -> float:
        return float(weights @ np.maximum(values - step * level, 0).sum(axis=1)) - mass

    top = 2 * float((values / step).max())
    return float(brentq(excess, 0, top, xtol=1e-9 * top)) if excess(0) > 0 else 0.0


def rational_multiplier(Psi: Array, E: Array, functions: Array, weights: Array) -> Array:
    """Return a rational function near a sampled multiplier, in the form ``E F F*`` that the optimal one has.

    An error in F costs the bound only its square, whereas one in Psi itself would add to the nuclear norm.
    """
    _, values, Vt = np.linalg.svd(Psi / (largest_gains(E).max() or 1.0), full_matrices=False)
    root = adjoint(Vt) * np.sqrt(values)[:, None, :] @ Vt
    F = smoothed(root * weights[:, None, None], functions, functions)
    return E @ F @ adjoint(F)
