"""Frequency grids on which a weighted sum is exactly the H2 inner product.

Sample where the phase of the all-pass function with given poles passes an odd multiple of pi, and weigh each point
by the reciprocal of the phase's slope. The sum is then exact for any two strictly proper functions with those
poles; in discrete time, for proper ones. The points crowd around resonances by themselves.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import EPS, Array
from normopt.lti.domain import to_half_plane

_MOST_NEWTON_STEPS = 80
# Bridging poles widen by this factor, wherever a grid has fewer than so many points for each e-fold of the distance.
# The modulus of a lone resonance is then summed to a relative error below 1e-4.
_BRIDGE_RATIO = 1.6
_LEAST_DENSITY = 0.8


class Grid(NamedTuple):
    """Frequencies from 0 up. The weights count each one's mirror image too, so take the real part of a sum."""

    frequencies: Array
    weights: Array


class Phase:
    """The phase of the all-pass function with these poles, as a coordinate along the frequency axis.

    It is counted in steps of 2 pi, from 0 at zero frequency to `steps` at the end of the axis. All frequencies are
    multiplied by `scale`.
    """

    @staticmethod
    def of(poles: Array, discrete: bool, scale: float = 1.0) -> Phase:
        return Phase(to_half_plane(np.append(poles, 0) if discrete else poles, discrete), discrete, scale)

    def __init__(self, poles: Array, discrete: bool, scale: float) -> None:
        """These poles lie in the left half-plane, in either time domain."""
        self.discrete = discrete
        self.scale = scale
        self.order = len(poles)
        self.poles, self.counts = np.unique(poles.astype(complex), return_counts=True)
        if not (self.poles.real < 0).all():
            raise np.linalg.LinAlgError("rounding has moved a pole onto the stability boundary")

    @property
    def steps(self) -> float:
        return self.order / 2

    def grid(self) -> Grid:
        """One point in each step. Their sum is exact for the rational functions with these poles."""
        if not self.order:
            return Grid(np.zeros(0), np.zeros(0))
        points = np.arange((self.order - 1) % 2, self.order, 2) / 2
        frequencies, weights = self.at(points)
        return Grid(frequencies, np.where(points > 0, weights, weights / 2))

    def bridged(self) -> Phase:
        """Add ever wider poles around each sharp one, until they meet the rest of the grid.

        A grid is exact for squares of rational functions, which fall off like 1 / d^2 at a distance d from a pole. A
        modulus falls off like 1 / d, so every decade of d holds as much of it as the peak does, and needs points too.
        """
        upper = self.poles[self.poles.imag >= 0]
        if not len(upper):
            return self
        first = np.ceil(np.log(-upper.real) / np.log(_BRIDGE_RATIO))
        last = np.where(upper.imag > -upper.real, upper.imag, abs(upper).max())
        count = np.log((last / -upper.real).max()) / np.log(_BRIDGE_RATIO)
        rungs = _BRIDGE_RATIO ** (first[:, None] + np.arange(count))
        within = rungs < last[:, None]
        centres = np.broadcast_to(upper.imag[:, None], rungs.shape)[within]
        widths = rungs[within]
        # Poles that lie closer together than a width share its bridge.
        distinct = np.unique(np.round(centres / widths) * widths + 1j * widths, return_index=True)[1]
        centres, widths = centres[distinct], widths[distinct]
        slopes = np.minimum(self._radians(centres - widths)[1], self._radians(centres + widths)[1])
        sparse = slopes * widths / (2 * np.pi) < _LEAST_DENSITY
        bridges = -widths[sparse] + 1j * np.where(centres > widths, centres, 0)[sparse]
        poles = np.concatenate([np.repeat(self.poles, self.counts), bridges, bridges[bridges.imag > 0].conj()])
        return Phase(poles, self.discrete, self.scale)

    def at(self, points: Array) -> Grid:
        """The frequencies at these values of the phase, each with the weight of a whole step."""
        w, slopes = self._inverted(2 * np.pi * points)
        return Grid(self.scale * w, self._weights(w, slopes))

    def with_rates(self, points: Array) -> tuple[Array, Array]:
        """The frequencies at these values of the phase, and by how much they rise per step."""
        w, slopes = self._inverted(2 * np.pi * points)
        return self.scale * w, self.scale * 2 * np.pi / slopes

    def _weights(self, w: Array, slopes: Array) -> Array:
        return 2 / slopes * (2 / (1 + w**2) if self.discrete else 1)

    def _radians(self, w: Array) -> tuple[Array, Array]:
        """The phase and its slope."""
        widths = -self.poles.real
        x = (w[:, None] - self.poles.imag) / widths
        return np.arctan(x) @ (2.0 * self.counts), (1 / (1 + x * x)) @ (2 * self.counts / widths)

    @cached_property
    def _marks(self) -> tuple[Array, Array]:
        """Frequencies that bracket any phase short of the end, and the phases there."""
        centres, widths, speeds = self.poles.imag, -self.poles.real, abs(self.poles)
        low, high = np.log10([widths.min() / (4 * self.order), speeds.max() * 4 * self.order])
        sweep = np.logspace(low, high, int(8 * (high - low)))
        flanks = abs(centres[centres > 0, None] + widths[centres > 0, None] * np.array([-8, -2, -0.6, 0.6, 2, 8]))
        marks = np.unique(np.concatenate([[0], sweep, flanks.ravel(), 10 ** (high + np.arange(1, 11))]))
        return marks, self._radians(marks)[0]

    def _inverted(self, targets: Array) -> tuple[Array, Array]:
        """The frequencies with these phases, by Newton's method within brackets; and the slopes there."""
        marks, known = self._marks
        above = np.clip(np.searchsorted(known, targets), 1, len(marks) - 1)
        low, high = marks[above - 1], marks[above]
        w = np.interp(targets, known, marks)
        for _ in range(_MOST_NEWTON_STEPS):
            value, slope = self._radians(w)
            error = value - targets
            unsettled = abs(error) > 8 * EPS * (self.order * np.pi + slope * w)
            if not unsettled.any():
                break
            low, high = np.where(error < 0, w, low), np.where(error > 0, w, high)
            step = w - error / slope
            w = np.where(unsettled, np.where((low < step) & (step < high), step, (low + high) / 2), w)
        w[targets == 0] = 0
        return w, slope


def quadrature(poles: Array, discrete: bool) -> Grid:
    """The grid of a pole list."""
    return Phase.of(poles, discrete).grid()


def upper_sum(grid: Grid, values: Array) -> float:
    """The integral of a function that is not rational, plus the distance to the rules of half the resolution.

    An end point that lies half a step inside the axis's end belongs to both of those rules, by symmetry.
    """
    terms = grid.weights * values
    signs = (-1.0) ** np.arange(len(values))
    signs[[0, -1]] *= [0.5 if grid.frequencies[0] else 1, 0.5]
    return float(terms.sum() + abs(signs @ terms))
