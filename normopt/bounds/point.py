"""The closed loop at one frequency, where it is affine in the entries of Q, with the size of its rounding errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from normopt.lti.analysis.decisions import ZERO, solvability
from normopt.lti.analysis.rounding import response_with_terms
from normopt.lti.arrays import Array
from normopt.solvers.samples import Samples
from normopt.specs.channel import Channel
from normopt.youla.affine import AffineLoop


@dataclass(frozen=True, eq=False)
class Point:
    """T1, T2 and T3 at one frequency, and their terms in the sense of `lti.analysis.decisions`."""

    values: Samples
    terms: Samples

    @staticmethod
    def of(loop: AffineLoop, frequency: float, channel: Channel | None = None, gain: float = 1.0) -> Point:
        """Sample a channel of ``gain * (T1 + T2 Q T3)``. An entry that is zero to rounding becomes an exact zero."""
        T1, T2, T3 = loop.T1.scaled(gain), loop.T2.scaled(gain), loop.T3
        if channel is not None:
            T1 = channel.of_loop(T1)
            T2 = channel.weighted(T2[list(channel.rows), :])
            T3 = T3[:, list(channel.columns)]
        responses = [response_with_terms(system, np.array([frequency])) for system in (T1, T2, T3)]
        values = [value * (abs(value) > ZERO * terms) for value, terms in responses]
        return Point(_one_sample(values), _one_sample([terms for _, terms in responses]))

    def less(self, target: Array | float) -> Point:
        """The loop's distance from a target."""
        return Point(
            replace(self.values, T1=self.values.T1 - target), replace(self.terms, T1=self.terms.T1 + abs(target))
        )

    def affine(self, mask: Array) -> tuple[Array, Array]:
        """Return the matrix ``[slopes, offset]`` and its terms.

        It has a row for each entry of the loop, and a slope for each link.
        """
        T2, T3 = self.values.T2[0], self.values.T3[0]
        slopes = link_effects(T2, T3, mask)
        terms = link_effects(self.terms.T2[0], abs(T3), mask) + link_effects(abs(T2), self.terms.T3[0], mask)
        return np.column_stack([slopes, self.values.T1.ravel()]), np.column_stack([terms, self.terms.T1.ravel()])


def _one_sample(blocks: Sequence[Array]) -> Samples:
    T1, T2, T3 = blocks
    return Samples(T1, T2, T3, np.ones(1))


def link_effects(left: Array, right: Array, mask: Array) -> Array:
    """The matrix that takes the entries of Q within the mask to those of ``left @ Q @ right``."""
    rows, columns = np.nonzero(mask)
    return (left[:, None, rows] * right.T[None, :, columns]).reshape(len(left) * right.shape[1], len(rows))


def cannot_vanish(points: Sequence[Point], mask: Array) -> bool:
    """Whether it is proven that no real Q in the mask makes all these loops zero. They lie at one end of the axis."""
    if not points:
        return False
    if any(map(_is_out_of_reach, points)):
        return True
    if mask.all() and len(points) == 1:
        return False  # the two sides have said all that there is, and the whole equation can be very large
    matrices, terms = zip(*(point.affine(mask) for point in points), strict=True)
    rows = np.vstack(matrices).real
    return solvability(rows[:, :-1], rows[:, -1], np.vstack(terms)).unsolvable


def _is_out_of_reach(point: Point) -> bool:
    """Whether T2 alone, or T3 alone, cannot produce T1. Then no pattern helps."""
    T1, T2, T3 = (block[0].real for block in (point.values.T1, point.values.T2, point.values.T3))
    terms = point.terms
    return (
        solvability(T2, T1, np.hstack([terms.T2[0], terms.T1[0]])).unsolvable
        or solvability(T3.T, T1.T, np.hstack([terms.T3[0].T, terms.T1[0].T])).unsolvable
    )
