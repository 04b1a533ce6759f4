"""The multiplier of a continuous-time envelope, as a function of time.

``sum_t multiplier(t) step(t)`` is the integral of the impulse response times a staircase m, which at each time is the
sum of the later multipliers. Its projection on orthonormal functions is rational, and the rest has a known energy.
"""

from __future__ import annotations

import numpy as np

from normopt.basis.functions import functions_of
from normopt.lti.analysis.simulation import step
from normopt.lti.arrays import Array


def poles_for(times: Array, multipliers: Array, count: int) -> Array:
    """Return the poles of Laguerre functions that span the times at which the multipliers act."""
    sizes = abs(multipliers).max(axis=(1, 2))
    last = times[sizes >= 1e-3 * sizes.max()].max()
    if not last:
        return np.zeros(0, complex)
    return np.full(count, -1.2 * count / last, dtype=complex)


def staircase(times: Array, multipliers: Array, poles: Array) -> tuple[Array, float]:
    """The coefficients of m in the functions after the constant, and the H2 norm of what they leave out."""
    coefficients = np.tensordot(step(functions_of(poles, False), times)[:, 1:, 0], multipliers, axes=(0, 0))
    heights = np.cumsum(multipliers[::-1], axis=0)[::-1]
    energy = np.diff(times, prepend=0) @ (heights**2).sum(axis=(1, 2))
    return coefficients, float(np.sqrt(max(energy - (coefficients**2).sum(), 0) + 1e-12 * energy))
