"""A lower bound on the H2 norm under dead time that counts causality. It is that of all links.

Around any controller that stabilizes the true plant, every loop is ``T1 + T2 Q T3`` for a stable Q. Let R be
``T2* T1 T3*``, and let A be any anticausal function, which is orthogonal to Q. Completing the square gives ::

    |T1 + T2 Q T3|^2  >=  |T1|^2 - |(T2* T2)^(-1/2) (R - A) (T3 T3*)^(-1/2)|^2

So a poor A gives a poor bound, never a false one. A is fitted on one grid, and judged on two finer ones.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from normopt.basis.functions import sample
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.budget import Budget
from normopt.lti.analysis.norms import subdivided
from normopt.lti.arrays import Array, adjoint, largest_gains
from normopt.plants.response import lattice
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.samples import Samples, combine
from normopt.specs.sampled import SampledPlants
from normopt.specs.true_loops import trapezoid_weights

_PROOF = "the causality of the true plant, with all links"
# The grids resolve the basis of A with so many points in a decade.
_PER_DECADE = 80
# The Gram matrices may change by this share between two samples. More could hide a zero of T2 or T3.
_SMOOTH = 0.6
# What the grids disagree on counts so many times, and so do the first and the last decade, for what lies beyond them.
_DOUBT = 3.0
# This share of the square is given up for rounding.
_ROUNDING = 1e-6


def causal_bound(centred: Callable[[Array], SampledPlants], frequencies: Array, poles: Array, budget: Budget) -> Bound:
    """`centred` samples ``[T1, T2; T3, T4]``, which these frequencies resolve. A has the poles, mirrored."""
    grid = np.union1d(frequencies, lattice(abs(poles).min() / 10, abs(poles).max() * 10, _PER_DECADE))
    coefficients = None
    squares = []
    for _ in range(3):
        budget.tick()
        plants = centred(grid)
        budget.reserve(
            400.0 * (plants.P11.size + plants.P22.size + len(grid) * len(poles)), "The bound under dead time"
        )
        if (white := _whitened(plants)) is None:
            return NO_BOUND
        functions = sample(poles, grid, False)[:, 1:].conj()
        if coefficients is None:
            mask = np.ones(white.T1.shape[1:], dtype=bool)
            coefficients = LeastSquares(white, functions, mask, budget, regular=False).solve(white.T1, 1e-8)
        energies = white.weights * (abs(plants.P11[0]) ** 2).sum(axis=(1, 2))
        losses = white.weights * (abs(white.closed_loop(combine(functions, coefficients))) ** 2).sum(axis=(1, 2))
        beyond = losses[(grid < 10 * grid[0]) | (grid > grid[-1] / 10)].sum()
        squares.append((1 - _ROUNDING) * energies.sum() - losses.sum() - _DOUBT * beyond)
        grid = subdivided(grid)
    square = min(squares[1:]) - _DOUBT * abs(squares[2] - squares[1])
    return Bound(float(np.sqrt(square)), _PROOF) if square > 0 else NO_BOUND


def _whitened(plants: SampledPlants) -> Samples | None:
    """The fit of A as a problem of least squares. None unless T2 and T3 keep their full rank on the whole axis."""
    T1, T2, T3 = plants.P11[0], plants.P12[0], plants.P21[0]
    if T2.shape[1] < T2.shape[2] or T3.shape[2] < T3.shape[1]:
        return None
    sides = []
    for tall in (T2, adjoint(T3)):
        span, factor = np.linalg.qr(tall)
        inverse = np.linalg.inv(factor)
        if not largest_gains(_gram_changes(factor, inverse)).max() < _SMOOTH:
            return None
        sides.append((span, inverse))
    (left, a), (right, b) = sides
    return Samples(adjoint(left) @ T1 @ right, adjoint(a), b, trapezoid_weights(plants.frequencies, False))


def _gram_changes(factor: Array, inverse: Array) -> Array:
    """How each Gram matrix differs from the one before it, in the coordinates in which that is the identity."""
    relative = factor[1:] @ inverse[:-1]
    return adjoint(relative) @ relative - np.eye(relative.shape[1])
