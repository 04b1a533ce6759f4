"""Delays on the links, and their quadratic invariance.

Let t be the delays of the links and p those of the plant. The design is convex exactly when
``t[k, i] + p[i, j] + t[j, l] >= t[k, l]`` for all indices (Rotkowitz, Cogill and Lall). In words, no information
reaches a control sooner through the plant than over the direct link.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import Timebase, real_array
from normopt.errors import InvalidProblemError, NotQuadraticallyInvariantError, listed
from normopt.lti.arrays import Array
from normopt.lti.models.realization import without_dust
from normopt.lti.models.scaling import balance_system
from normopt.lti.models.taps import advanced, delay_lines, latency
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.sparsity.patterns import CANCELLED_PATHS, SOLID_ENTRY, ZERO_GAIN, in_controller_shape, nonzero_gains


def read_delays(delays: ArrayLike | None, ncon: int, nmeas: int, dt: Timebase) -> Array:
    """Read delays as an array of floats, with a row for each control and a column for each measurement.

    Each delay is a whole number of steps, or infinity.
    """
    array = real_array(0 if delays is None else delays, "delays", infinite=True)
    invalid = array[(array < 0) | (array != np.floor(array))]
    if len(invalid):
        advice = "A control cannot read the future" if invalid[0] < 0 else "Divide a time by the period, and round up"
        raise InvalidProblemError(f"delays must be whole numbers of steps or inf, but holds {invalid[0]:g}. {advice}.")
    require_steps(dt, needed=bool(array[np.isfinite(array)].any()))
    if not array.ndim:
        array = np.full((ncon, nmeas), array)
    return in_controller_shape(array, "delays", ncon, nmeas, "Or give one number.")


def require_steps(dt: Timebase, needed: bool = True) -> None:
    if needed and not dt:
        raise InvalidProblemError(
            "Delays count steps, and this plant is in continuous time. Sample it first, with control.c2d(G, period)."
        )


def first_taps(G: System) -> Array:
    """Return the index of the first non-zero tap in each entry of a balanced system, or infinity if there is none.

    A tap counts as non-zero by the same two tests as a gain in `nonzero_gains`.
    """
    links = nonzero_gains(G)
    solid = without_dust(G, SOLID_ENTRY)
    steps = np.where(links & (solid.D != 0), 0, np.inf)
    scale = np.linalg.norm(G.A, 1) if G.A.any() else 1.0
    # In pass k, X is A^(k-1) B and Y is C A^(k-1), with A divided by `scale`.
    X = G.B
    Y = G.C
    solid_X = solid.B
    solid_terms = abs(solid.B)
    column_norms = []
    row_norms = []
    for k in range(1, G.order + 1):
        undecided = links & np.isinf(steps)
        if not undecided.any():
            break
        column_norms.append(np.linalg.norm(X, axis=0))
        row_norms.append(np.linalg.norm(Y, axis=1))
        above_rounding = abs(G.C @ X) > ZERO_GAIN * np.array(row_norms).T @ np.array(column_norms[::-1])
        above_path_rounding = abs(solid.C @ solid_X) > CANCELLED_PATHS * abs(solid.C) @ solid_terms
        steps[undecided & (above_rounding | above_path_rounding)] = k
        X = G.A @ X / scale
        Y = Y @ G.A / scale
        solid_X = solid.A @ solid_X / scale
        solid_terms = abs(solid.A) @ solid_terms / scale
    # A gain too faint to show in any one tap may come as early as its entries allow.
    faint = links & np.isinf(steps)
    return np.where(faint, latency(G, G.order + 1), steps) if faint.any() else steps


def _min_plus_product(first: Array, second: Array) -> Array:
    """Multiply two matrices with min in place of the sum, and + in place of the product."""
    return np.array([(row[:, None] + second).min(axis=0) for row in first])


def nearest_invariant(plant: Array, delays: Array) -> Array:
    """Return the longest quadratically invariant delays that exceed none of the given ones."""
    # Each round at least doubles the links that a path may have, and a shortest path passes no control twice.
    for _ in range(len(delays).bit_length()):
        shorter = np.minimum(delays, _min_plus_product(_min_plus_product(delays, plant), delays))
        if np.array_equal(shorter, delays):
            return shorter
        delays = shorter
    return delays


def require_fast_links(plant: Array, delays: Array, controls: Sequence[str], measurements: Sequence[str]) -> None:
    """Refuse delays that are not quadratically invariant under the plant's, and list the links that are too slow."""
    nearest = nearest_invariant(plant, delays)
    links = []
    for i, j in np.argwhere(nearest < delays):
        excess = f"by {delays[i, j] - nearest[i, j]:g}" if np.isfinite(delays[i, j]) else "is missing"
        links.append(f"{controls[i]} <- {measurements[j]} {excess} (at most {nearest[i, j]:g})")
    if not links:
        return
    raise NotQuadraticallyInvariantError(
        "The delays are not quadratically invariant: the plant carries news faster than some links do. These are too "
        f"slow, in steps: {listed(links)}. The error's .delays and .superset are the nearest delays and pattern that "
        "will do. To keep the links as they are, call tune instead of synthesize.",
        np.isfinite(nearest),
        nearest,
    )


def early_links(K: System, lags: Array) -> Array:
    """Return the index pairs of the controller's entries that act before their delay is over."""
    if not (latency(K, lags.max(initial=0)) < lags).any():
        return np.zeros((0, 2), dtype=int)
    return np.argwhere(first_taps(balance_system(K.pruned())[0]) < lags)


class Copies(NamedTuple):
    """A copy of each measurement for each delay at which it is read. On these copies, delays are just a pattern.

    Copy k is the measurement ``sources[k]``, delayed by ``lags[k]`` steps.
    """

    sources: Array
    lags: Array

    @staticmethod
    def of(pattern: Array, lags: Array, chosen: Array | None = None) -> Copies:
        """List the copies of all measurements, or of the `chosen` ones."""
        chosen = np.arange(pattern.shape[1]) if chosen is None else chosen
        distinct_lags = [np.unique(lags[pattern[:, j], j]) if pattern[:, j].any() else [0] for j in chosen]
        return Copies(np.repeat(chosen, list(map(len, distinct_lags))), np.concatenate(distinct_lags))

    def pattern(self, pattern: Array, lags: Array) -> Array:
        """Return which copies each control reads."""
        return pattern[:, self.sources] & (lags[:, self.sources] == self.lags)

    def find(self, measurements: Array, lags: Array) -> Array:
        """Return the index of the copy for each pair of a measurement and a delay."""
        return ((self.sources == measurements[:, None]) & (self.lags == lags[:, None])).argmax(axis=1)

    def plant(self, plant: Plant) -> Plant:
        """Return the plant whose measurements are the copies."""
        if not self.lags.any():
            return plant.with_channels(np.arange(plant.ncon), self.sources)
        lines = delay_lines(self.sources, self.lags, plant.nmeas)
        output_stage = diagonal([System.static(np.eye(plant.nz), True), lines])
        return Plant(output_stage @ plant.system, len(self.lags), plant.ncon)

    def controller(self, K: System) -> System:
        """Return K as it acts on the copies, each of which stands for the whole measurement."""
        return advanced(K[:, self.sources], self.lags)
