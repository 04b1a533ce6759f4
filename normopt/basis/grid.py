"""Frequency grids on which a weighted sum is exactly the H2 inner product.

Sample where the phase of the all-pass function with given poles passes an odd multiple of pi, and weigh each point
by the reciprocal of the phase's slope. The sum is then exact for any two strictly proper functions with those
poles; in discrete time, for proper ones. The points crowd around resonances by themselves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import EPS, Array
from normopt.lti.domain import to_half_plane

_MOST_NEWTON_STEPS = 80


class Grid(NamedTuple):
    """Frequencies from 0 up. The weights count each one's mirror image too, so take the real part of a sum."""

    frequencies: Array
    weights: Array


def quadrature(poles: Array, discrete: bool) -> Grid:
    """The grid of a pole list."""
    poles = to_half_plane(np.append(poles, 0) if discrete else poles, discrete).astype(complex)
    if not len(poles):
        return Grid(np.zeros(0), np.zeros(0))
    distinct, counts = np.unique(poles, return_counts=True)
    centre, width, n = distinct.imag, -distinct.real, len(poles)

    def phase(w: Array) -> tuple[Array, Array]:
        x = (w[:, None] - centre) / width
        return np.arctan(x) @ (2.0 * counts), (1 / (1 + x * x)) @ (2 * counts / width)

    targets = np.pi * np.arange((n - 1) % 2, n, 2)
    if not width.min() > 0:
        raise np.linalg.LinAlgError("rounding has moved a pole onto the stability boundary")
    ends = np.log10([min(width.min(), abs(distinct).min()) / (4 * n), abs(distinct).max() * 4 * n])
    flanks = abs(centre[centre > 0, None] + width[centre > 0, None] * np.array([-8, -2, -0.6, 0.6, 2, 8]))
    marks = np.unique(np.concatenate([[0], np.logspace(ends[0], ends[1], int(8 * np.ptp(ends))), flanks.ravel()]))
    known = phase(marks)[0]
    above = np.clip(np.searchsorted(known, targets), 1, len(marks) - 1)
    low, high, w = marks[above - 1], marks[above], np.interp(targets, known, marks)
    for _ in range(_MOST_NEWTON_STEPS):
        value, slope = phase(w)
        error = value - targets
        open_ = abs(error) > 8 * EPS * (n * np.pi + slope * w)
        if not open_.any():
            break
        low, high = np.where(error < 0, w, low), np.where(error > 0, w, high)
        step = w - error / slope
        w = np.where(open_, np.where((low < step) & (step < high), step, (low + high) / 2), w)
    w[targets == 0] = 0
    weights = np.where(targets > 0, 2, 1) / slope
    return Grid(w, weights * 2 / (1 + w**2) if discrete else weights)


def upper_sum(grid: Grid, values: Array) -> float:
    """The integral of a function that is not rational, plus the distance to the rules of half the resolution.

    An end point that lies half a step inside the axis's end belongs to both of those rules, by symmetry.
    """
    each, signs = grid.weights * values, (-1.0) ** np.arange(len(values))
    signs[[0, -1]] *= [0.5 if grid.frequencies[0] else 1, 0.5]
    return float(each.sum() + abs(signs @ each))
