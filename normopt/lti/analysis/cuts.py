"""A figure that is the largest of several smooth functions, such as a peak gain, given as those functions: its cuts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import Array

# No figure is given more cuts than about this.
MOST_CUTS = 40
# Gains above this share of the peak gain are cuts: at a local peak, and at any other frequency of a scan.
NEAR_PEAK = 0.6
NEAR_SCAN = 0.9


class Cuts(NamedTuple):
    """Smooth functions at one point. At the next, each is known again by its label and the nearest place."""

    values: Array
    labels: Array
    places: Array
    gradients: Callable[[], Array]

    @staticmethod
    def smooth(value: float, gradients: Callable[[], Array]) -> Cuts:
        """For a figure that is a single smooth function."""
        return Cuts(np.array([value]), np.zeros(1), np.zeros(1), gradients)

    @staticmethod
    def none(*shape: int) -> Cuts:
        """For no figure at all. A gradient would have this shape."""
        return Cuts(np.zeros(0), np.zeros(0), np.zeros(0), lambda: np.zeros((0, *shape)))

    def scaled(self, factor: float, offset: float = 0.0) -> Cuts:
        """Each cut times the factor, plus the offset."""
        return self._replace(values=factor * self.values + offset, gradients=lambda: factor * self.gradients())


def union(figures: Sequence[Cuts]) -> Cuts:
    """The cuts of the largest of these figures. Their labels keep the figures apart."""
    if len(figures) == 1:
        return figures[0]
    values = np.concatenate([np.zeros(0), *(figure.values for figure in figures)])
    places = np.concatenate([np.zeros(0), *(figure.places for figure in figures)])
    labels = np.concatenate([np.zeros(0), *(figure.labels * len(figures) + k for k, figure in enumerate(figures))])
    used = [figure for figure in figures if len(figure.values)] or figures[-1:]
    return Cuts(values, labels, places, lambda: np.concatenate([figure.gradients() for figure in used]))


def summed(figures: Sequence[Cuts]) -> Cuts:
    """The cuts of the sum of these figures: each cut of each figure, added to the highest of the others."""
    if len(figures) == 1:
        return figures[0]
    tops = [int(figure.values.argmax()) for figure in figures]

    def with_the_others(rows: list[Array]) -> Array:
        total = sum(each[top] for each, top in zip(rows, tops, strict=True))
        return np.concatenate([each - each[top] + total for each, top in zip(rows, tops, strict=True)])

    return union(figures)._replace(
        values=with_the_others([figure.values for figure in figures]),
        gradients=lambda: with_the_others([figure.gradients() for figure in figures]),
    )
