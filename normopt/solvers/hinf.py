"""The sampled H-infinity problem: the least level that bounds the gain at every frequency of a grid."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array, largest_gains
from normopt.solvers.cones import Gains, Level
from normopt.solvers.equations import Equations
from normopt.solvers.interior import interior_point
from normopt.solvers.samples import Samples, combine


class Minimax(NamedTuple):
    """Coefficients, their peak on the grid, and the dual: a matrix at each frequency, of nuclear norms adding to 1."""

    coefficients: Array
    peak: float
    dual: Array


def gains_bytes(frequencies: int, block: int) -> float:
    return 260.0 * frequencies * block**2


def minimax(
    samples: Samples,
    functions: Array,
    mask: Array,
    start: Array,
    tol: float,
    budget: Budget,
    equations: Equations | None = None,
    enough: float = 0.0,
) -> Minimax:
    """Minimize the largest singular value over the grid, from the coefficients `start`, to a relative gap `tol`.

    A peak that is low `enough` ends it sooner: the last steps of a large problem cost the most.
    The start must meet any `equations`. Every iterate is feasible, so the bounds can judge one that has not converged.
    """
    count, nz, nw = samples.T1.shape
    budget.reserve(gains_bytes(count, nz + nw), "The H-infinity problem")
    E = samples.closed_loop(combine(functions, start))
    unit = float(largest_gains(E).max())
    if not unit:
        return Minimax(start, 0.0, np.zeros_like(E))
    # The unknowns are the change from the start, and the level. Both are in units of the start's peak.
    zero = np.zeros_like(start)
    level = np.array([1.2])
    cost = np.ones(1)
    cone = Gains(replace(samples, T1=E / unit), functions, Level(cost), zero, level, mass=1.0, room=0.0)
    solution = interior_point([cone], cost, zero, level, mask, equations, tol, 1e-12, budget, enough / unit)
    X = start + unit * solution.X
    return Minimax(X, float(largest_gains(samples.closed_loop(combine(functions, X))).max()), cone.dual())
