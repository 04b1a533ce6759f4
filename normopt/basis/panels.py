"""An integral over frequency with an estimate of its error, for an integrand that is not rational.

The variable is the `Phase` of a pole list, so the points crowd at every resonance that the list holds. Each panel is
summed by Simpson's rule, once whole and once by halves. Panels on which the two differ are split, and what difference
is left counts as error. So does any peak that a search finds between the points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from normopt.basis.grid import Grid, Phase
from normopt.lti.analysis.norms import local_peaks
from normopt.lti.arrays import Array

_NODES = np.linspace(0, 1, 5)
_BY_HALVES = np.array([1, 4, 2, 4, 1]) / 12
_WHOLE = np.array([1, 0, 4, 0, 1]) / 6
# Infinite frequency is approached to within this share of a step. The integrand is even about it, and so flat there.
_SHORT_OF_THE_END = 1e-4
# The first panels are split until each sums its length in frequency to this relative error.
_LENGTH_ERROR = 0.02
_MOST_SPLITS = 14
# Refinement ends once there are this many times the first panels.
_MOST_GROWTH = 4

# The integrand times the weights of a grid, with a row for each frequency. It may have several columns.
Integrand: TypeAlias = Callable[[Grid], Array]


class Panels(NamedTuple):
    """Intervals of the phase, in the steps of its grid."""

    starts: Array
    widths: Array

    @staticmethod
    def first(phase: Phase) -> Panels:
        """Start with as many points as the phase's grid, and more where the frequency runs unevenly with the phase.

        Between two sharp resonances the phase nearly stands still, so a wide band can hide between two points.
        """
        count = int(np.ceil(phase.steps / 4))
        panels = Panels(np.arange(count) * phase.steps / count, np.full(count, phase.steps / count))
        middle = phase.at(np.array([phase.steps / 2])).frequencies[0]
        for _ in range(_MOST_SPLITS):
            points = panels.points(phase)
            w, rates = (values.reshape(points.shape) for values in phase.with_rates(points.ravel()))
            # Lengths are those of arctan(w / middle), which keeps the last one finite.
            lengths = np.arctan2(middle * (w[:, -1] - w[:, 0]), middle**2 + w[:, -1] * w[:, 0])
            summed = panels.widths * ((rates * middle / (middle**2 + w**2)) @ _BY_HALVES)
            uneven = abs(summed - lengths) > _LENGTH_ERROR * lengths
            if not uneven.any():
                return panels
            panels = panels.split(uneven)
        raise np.linalg.LinAlgError("a resonance is too sharp for the grid")

    def points(self, phase: Phase) -> Array:
        """Return five points for each panel. They are rounded, so that neighbours share exactly the same numbers."""
        points = np.round(self.starts[:, None] + self.widths[:, None] * _NODES, 11)
        return np.minimum(points, phase.steps - _SHORT_OF_THE_END * min(self.widths[-1], 1))

    def split(self, chosen: Array) -> Panels:
        widths = np.where(chosen, self.widths / 2, self.widths)
        starts = np.append(self.starts, (self.starts + widths)[chosen])
        order = np.argsort(starts)
        return Panels(starts[order], np.append(widths, widths[chosen])[order])


@dataclass(frozen=True, eq=False)
class Integral:
    """The integrand on its panels. A `mix` is a vector that combines its columns into one function."""

    grid: Grid  # all points, in order
    widths: Array  # the stretch of the phase that each stands for
    samples: Array  # the integrand at them
    sums: Array  # of each panel and column
    differences: Array  # between the two rules, likewise
    unseen: Array  # what peaks between the points may add to each panel

    def errors(self, mix: Array) -> Array:
        return abs(self.differences @ mix) + self.unseen

    def upper(self, mix: Array) -> float:
        """The integral, with all of its error added."""
        return float((self.sums @ mix).sum() + self.errors(mix).sum())


def integrate(integrand: Integrand, phase: Phase, mix: Array, allowed: Callable[[Array], float]) -> Integral:
    """Refine until the error of this `mix` is no more than is `allowed` for the integrals of the columns."""
    known: dict[float, Array] = {}

    def evaluated(points: Array) -> Array:
        if new := sorted(set(points.ravel().tolist()) - known.keys()):
            values = integrand(phase.at(np.array(new)))
            if not np.isfinite(values).all():
                raise np.linalg.LinAlgError("the integrand is not finite")
            known.update(zip(new, values, strict=True))
        return np.array([known[point] for point in points.ravel().tolist()]).reshape(*points.shape, -1)

    panels = Panels.first(phase)
    most = _MOST_GROWTH * len(panels.starts)
    for splits_left in range(_MOST_SPLITS, -1, -1):
        points = panels.points(phase)
        values = evaluated(points) * panels.widths[:, None, None]
        sums = _BY_HALVES @ values
        differences = (_BY_HALVES - _WHOLE) @ values
        errors = abs(differences @ mix)
        limit = allowed(sums.sum(axis=0))
        is_last = not splits_left or len(panels.starts) >= most
        if is_last or errors.sum() <= limit:
            unseen = _unseen(lambda at: evaluated(at) @ mix, panels, np.unique(points))
            errors = errors + unseen
            if is_last or errors.sum() <= limit:
                break
        order = np.argsort(errors)
        harmless = order[np.cumsum(errors[order]) <= limit / 2]
        panels = panels.split(~np.isin(np.arange(len(errors)), harmless))
    points = np.unique(points)
    return Integral(phase.at(points), np.gradient(points), evaluated(points), sums, differences, unseen)


def _unseen(function: Callable[[Array], Array], panels: Panels, points: Array) -> Array:
    """For each panel, by how much its peaks rise above the points beside them, times the distance of those."""
    heights = function(points)
    peaks, tops = local_peaks(function, points, -np.inf, heights)
    after = np.clip(np.searchsorted(points, peaks), 1, len(points) - 1)
    rises = np.maximum(tops - np.maximum(heights[after - 1], heights[after]), 0)
    owners = np.searchsorted(panels.starts, points[after]) - 1
    return np.bincount(owners, rises * (points[after] - points[after - 1]), len(panels.starts))
