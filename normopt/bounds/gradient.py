"""The H2 bound of the convex problem: what is left of the gradient cannot gain much."""

from __future__ import annotations

import numpy as np

from normopt.bounds.bound import Bound
from normopt.lti.arrays import Array
from normopt.solvers.h2 import LeastSquares


def gradient_bound(problem: LeastSquares, E: Array, spanning: Array, error: float = 0.0) -> Bound:
    """Bound the H2 optimum from the closed loop E. `spanning` spans g, the stable part of its gradient in the mask.


    ``||E + T2 Q T3||^2 = ||E||^2 + 2 <g, Q> + ||T2 Q T3||^2``, and completing the square at each frequency
    leaves at least ``||E||^2 - ||a* g b*||^2``. `error` is the relative one with which the grid holds g.
    """
    samples = problem.samples
    least = samples.inner(E, E) - (1 + error) * problem.steepness(samples.pulled_back(E), spanning) ** 2
    return Bound(float(np.sqrt(max(least, 0))), "the gradient at the solution")
