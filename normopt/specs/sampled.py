"""Closed loops on samples of their plants, for a whole stack of plants at once.

Closing such a loop needs only the controller's response, so the controller need not be realized. Samples say nothing
about stability, and can miss a sharp peak. Whoever uses them must see to both.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.lti.analysis.cuts import MOST_CUTS, NEAR_PEAK, NEAR_SCAN, Cuts
from normopt.lti.analysis.parabola import Parabolas
from normopt.lti.arrays import Array, adjoint, largest_gains
from normopt.lti.plant import Plant

# A summit between samples is believed up to this factor above the highest of them.
_HIGHEST_SUMMIT = 1.2
# A sample this factor beyond the others stands for an end of the axis.
_TO_THE_END = 100.0
_OFF_ROUND = 1 + 1e-6


class SampledController(NamedTuple):
    """A controller's response at the frequencies of the samples.

    ``slopes(f, left, right)`` has a row for each c: the gradient of ``Re(left[c] @ K[f[c]] @ right[c])``.
    """

    K: Array
    slopes: Callable[[Array, Array, Array], Array]


@dataclass(frozen=True, eq=False)
class SampledPlants:
    """The four blocks have the axes (plant, frequency, row, column). The frequencies are sorted."""

    frequencies: Array
    P11: Array
    P12: Array
    P21: Array
    P22: Array

    @staticmethod
    def of(plants: Sequence[Plant], frequencies: Array) -> SampledPlants:
        """Plants with fewer signals w or z get zeros in their place, which changes no singular value."""
        nz, nw = np.max([plant.loop_shape for plant in plants], axis=0)
        values = np.zeros((len(plants), len(frequencies), nz + plants[0].nmeas, nw + plants[0].ncon), dtype=complex)
        for k, plant in enumerate(plants):
            values[k, :, nz - plant.nz :, nw - plant.nw :] = plant.system.response(frequencies)
        return SampledPlants.split(frequencies, values, (nz, nw))

    @staticmethod
    def split(frequencies: Array, values: Array, loop_shape: tuple[int, int]) -> SampledPlants:
        nz, nw = loop_shape
        blocks = values[..., :nz, :nw], values[..., :nz, nw:], values[..., nz:, :nw], values[..., nz:, nw:]
        return SampledPlants(frequencies, *map(np.ascontiguousarray, blocks))

    @staticmethod
    def stacked(stacks: Sequence[SampledPlants]) -> SampledPlants:
        """They have the same frequencies and shapes."""
        blocks = zip(*((each.P11, each.P12, each.P21, each.P22) for each in stacks), strict=True)
        return SampledPlants(stacks[0].frequencies, *map(np.concatenate, blocks))

    @cached_property
    def places(self) -> Array:
        return places_of(self.frequencies)


def inner(frequencies: Array) -> Array:
    """Sorted frequencies with none at an end of the axis or on a round number, where an open loop may have a pole."""
    finite = frequencies[(frequencies > 0) & (frequencies < np.inf)]
    return np.concatenate([finite[:1] / _TO_THE_END, finite, finite[-1:] * _TO_THE_END]) * _OFF_ROUND


def places_of(frequencies: Array) -> Array:
    """Their logarithms, which are finite at the ends of the axis too."""
    return np.log(np.clip(frequencies, 1e-99, 1e99))


@dataclass(frozen=True, eq=False)
class SampledLoops:
    """The plants under ``u = K y``."""

    plants: SampledPlants
    controller: SampledController

    @cached_property
    def return_difference(self) -> Array:
        K = self.controller.K
        return np.eye(K.shape[1]) - K @ self.plants.P22

    @cached_property
    def _sensitivity(self) -> Array:
        difference = self.return_difference
        return 1 / difference if difference.shape[-1] == 1 else np.linalg.inv(difference)

    @cached_property
    def _controls(self) -> Array:
        """The response from w to u."""
        return self._sensitivity @ (self.controller.K @ self.plants.P21)

    @cached_property
    def T1(self) -> Array:
        return self.plants.P11 + self.plants.P12 @ self._controls

    def sides(self, n: Array, f: Array) -> tuple[Array, Array]:
        """T2 and T3 for these pairs of a plant and a frequency. A change dK changes the loop by ``T2 dK T3``."""
        plants = self.plants
        return plants.P12[n, f] @ self._sensitivity[n, f], plants.P21[n, f] + plants.P22[n, f] @ self._controls[n, f]


class Candidates(NamedTuple):
    """The samples that could become the highest, by their flat indices: local peaks, and others."""

    tops: Array
    others: Array

    @staticmethod
    def among(heights: Array, most: int, near_peak: float = NEAR_PEAK) -> Candidates:
        """The heights have the axes (plant, frequency). About `most` of each kind are kept."""
        level = heights.max()
        is_top = np.zeros(heights.shape, dtype=bool)
        # The first and the last sample stand for the ends of the axis, far from the others.
        is_top[:, 2:-2] = (heights[:, 2:-2] >= heights[:, 1:-3]) & (heights[:, 2:-2] > heights[:, 3:-1])
        tops = np.flatnonzero(is_top & (heights > near_peak * level))
        tops = tops[np.argsort(-heights.flat[tops])[:most]]
        others = np.flatnonzero(~is_top & (heights >= NEAR_SCAN * level))
        if len(others) > most:
            ranked = others[np.argsort(-heights.flat[others])]
            others = np.union1d(ranked[: most // 4], others[:: 1 + len(others) // most])
        return Candidates(tops, others)

    @property
    def samples(self) -> Array:
        """The tops, their left neighbours, their right ones, and the others."""
        return np.concatenate([self.tops, self.tops - 1, self.tops + 1, self.others])

    @property
    def triples(self) -> Array:
        """Where each top stands among the `samples`, between its neighbours."""
        return np.arange(len(self.tops))[:, None] + len(self.tops) * np.array([1, 0, 2])


def peak_cuts(loops: SampledLoops, most: int = MOST_CUTS) -> Cuts:
    """The cuts of the highest gain of all loops: the singular values that come near it.

    A local peak is interpolated between its three samples. Of the other samples about `most` are kept.
    """
    heights = largest_gains(loops.T1)
    candidates = Candidates.among(heights, most)
    tops, triples = candidates.tops, candidates.triples
    n, f = np.unravel_index(candidates.samples, heights.shape)
    U, values, Vh = np.linalg.svd(loops.T1[n, f], full_matrices=False)
    summits, weights = interpolated_summits(loops.plants.places[f[triples]], values[triples, 0])
    # The largest singular value of every sample comes first, and then the lesser ones that are near.
    is_near = values >= NEAR_SCAN * heights.max()
    is_near[len(tops) : 3 * len(tops)] = False
    is_near[:, 0] = True
    k, c = np.nonzero(is_near.T)
    plain = slice(3 * len(tops), None)

    def gradients() -> Array:
        T2, T3 = loops.sides(n[c], f[c])
        left = U[c, :, k].conj()[:, None, :] @ T2
        right = T3 @ adjoint(Vh[c, k][:, None, :])
        slopes = loops.controller.slopes(f[c], left[:, 0], right[:, :, 0])
        return np.concatenate([(weights[:, :, None] * slopes[triples]).sum(axis=1), slopes[plain]])

    kept = np.r_[: len(tops), 3 * len(tops) : len(c)]
    labels = (2.0 * k[kept] + (kept < len(tops))) * len(heights) + n[c[kept]]
    return Cuts(np.append(summits, values[c, k][plain]), labels, loops.plants.places[f[c[kept]]], gradients)


def interpolated_summits(places: Array, heights: Array) -> tuple[Array, Array]:
    """The summit of each row of three gains, and its derivatives by those three.

    Near a resonance the inverse square of a gain is a parabola.
    """
    shares = np.clip(heights / heights[:, 1:2], 1e-3, 1)  # On a plateau, rounding may lift a neighbour above the top.
    parabolas = Parabolas.through(places, -(shares**-2))
    is_believed = -parabolas.height > _HIGHEST_SUMMIT**-2
    before, after = parabolas.before, parabolas.after
    shift = np.where(is_believed, parabolas.shift, 0.0)
    first = shift * (shift - after) / (before * (before + after))
    last = shift * (shift + before) / (after * (before + after))
    lagrange = np.column_stack([first, 1 - first - last, last])
    rise = (lagrange * shares**-2).sum(axis=1) ** -0.5
    return rise * heights[:, 1], lagrange * (rise[:, None] / shares) ** 3
