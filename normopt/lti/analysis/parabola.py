"""The parabola through three samples, which estimates a peak between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import Array


class Parabolas(NamedTuple):
    """Many parabolas at once, each described from the middle one of its three points."""

    middle: Array  # the height of that point
    before: Array  # the distance to the point on its left
    after: Array  # and to that on its right
    rise: Array  # the slope up from the left point
    fall: Array  # the slope down to the right point

    @staticmethod
    def through(x: Array, y: Array) -> Parabolas:
        """Each row of x holds three increasing positions, and the same row of y their heights."""
        before = x[:, 1] - x[:, 0]
        after = x[:, 2] - x[:, 1]
        return Parabolas(y[:, 1], before, after, (y[:, 1] - y[:, 0]) / before, (y[:, 1] - y[:, 2]) / after)

    @property
    def shift(self) -> Array:
        """How far the vertex lies to the right of the middle point. Where there is no maximum, it is far uphill."""
        return (self.rise * self.after - self.fall * self.before) / (2 * np.maximum(self.rise + self.fall, 1e-300))

    @property
    def height(self) -> Array:
        """The height of the vertex, where that is a maximum."""
        return self.middle + (self.rise + self.fall) / (self.before + self.after) * self.shift**2

    @property
    def ceiling(self) -> Array:
        """A height that no concave function through the three points exceeds, if the middle one is the highest."""
        return self.middle + self.rise * self.after + self.fall * self.before
