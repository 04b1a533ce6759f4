"""The few operations in which continuous and discrete time differ.

A *frequency* is always a number w in [0, inf]. It stands for the point s = jw, or for z = (1 + jw) / (1 - jw).
"""

from __future__ import annotations

import numpy as np

from normopt.lti.arrays import Array

WHOLE_AXIS = (0.0, np.inf)


def boundary_points(frequencies: Array, discrete: bool) -> Array:
    """Return the points of the imaginary axis or the unit circle that the frequencies stand for."""
    if discrete:
        return np.exp(2j * np.arctan(frequencies))
    points = np.zeros(len(frequencies), dtype=complex)
    points.imag = frequencies  # The product 1j * frequencies would have a real part of NaN at infinity.
    return points


def to_half_plane(poles: Array, discrete: bool) -> Array:
    """Map discrete-time poles to the s-plane by the bilinear transform. Continuous-time poles stay as they are."""
    return (poles - 1) / (poles + 1) if discrete else poles


def from_half_plane(poles: Array, discrete: bool) -> Array:
    """Undo `to_half_plane`."""
    return (1 + poles) / (1 - poles) if discrete else poles


def margins(poles: Array, discrete: bool) -> Array:
    """Return how far inside the stability region each pole lies. The margin of a pole outside it is negative."""
    return 1 - abs(poles) if discrete else -poles.real


def shifted(A: Array, B: Array, decay: float, discrete: bool) -> tuple[Array, Array]:
    """Return the pair that a gain stabilizes exactly when it gives (A, B) a margin of `decay`."""
    return (A / (1 - decay), B / (1 - decay)) if discrete else (A + decay * np.eye(len(A)), B)
