"""A frequency response together with a bound on its rounding error.

The error of each entry is at most `decisions.ROUNDING` times its *terms*, to first order.
"""

from __future__ import annotations

import numpy as np

from normopt.lti.analysis.decisions import ROUNDING
from normopt.lti.arrays import Array, size
from normopt.lti.domain import boundary_points
from normopt.lti.schur import resolvent
from normopt.lti.system import System

# One pass may hold this many complex numbers at a time.
_CHUNK = 2_000_000


def response_with_terms(system: System, frequencies: Array) -> tuple[Array, Array]:
    """Return the response by a solve at each frequency, and its sensitivity to relative errors in the matrices.

    Neither depends on the units of the states, and a tiny gain between two weakly coupled parts stays accurate.
    """
    values = np.tile(system.D.astype(complex), (len(frequencies), 1, 1))
    terms = abs(values)
    for chunk, points in _finite_points(system, frequencies, system.order):
        diagonal = points[:, None, None] * np.eye(system.order)
        pencil = diagonal - system.A
        inverse = np.linalg.inv(pencil)
        X = inverse @ system.B
        X += inverse @ (system.B - pencil @ X)
        residual = abs(system.B - pencil @ X)
        state_terms = (abs(diagonal) + abs(system.A)) @ abs(X) + abs(system.B) + residual / ROUNDING
        values[chunk] += system.C @ X
        terms[chunk] += abs(system.C) @ abs(X) + abs(system.C @ inverse) @ state_terms
    return values, terms


def schur_terms(system: System, frequencies: Array) -> Array:
    """Return the terms of the faster `System.response`. A Schur form spreads its error over all entries of A."""
    form = system.triangular
    terms = np.tile(abs(system.D), (len(frequencies), 1, 1))
    # Reversing the states makes the transpose upper triangular again.
    transposed = np.ascontiguousarray(form.A.T[::-1, ::-1])
    B_sizes = np.linalg.norm(form.B, axis=0)
    C_sizes = np.linalg.norm(form.C, axis=1)
    for chunk, points in _finite_points(system, frequencies, max(system.shape)):
        X_sizes = np.linalg.norm(resolvent(form.A, points, form.B), axis=0)[:, None, :]
        Y_sizes = np.linalg.norm(resolvent(transposed, points, form.C.T[::-1]), axis=0)[:, :, None]
        pencil_sizes = size(form.A) + abs(points)[:, None, None]
        terms[chunk] += Y_sizes * (pencil_sizes * X_sizes + B_sizes) + C_sizes[:, None] * X_sizes
    return terms


def _finite_points(system: System, frequencies: Array, columns: int) -> list[tuple[Array, Array]]:
    """Return the indices and the values of the finite points, in chunks that fit in memory."""
    points = boundary_points(frequencies, system.discrete)
    finite = np.flatnonzero(np.isfinite(points))
    if not system.order or not len(finite):
        return []
    count = min(len(finite), 1 + len(finite) * system.order * columns // _CHUNK)
    return [(chunk, points[chunk]) for chunk in np.array_split(finite, count)]
