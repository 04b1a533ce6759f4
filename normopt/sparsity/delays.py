"""Delays on the links, and their quadratic invariance.

With t the links' delays and p the plant's, the design is convex exactly when ``t[k, i] + p[i, j] + t[j, l] >= t[k, l]``
for all indices (Rotkowitz, Cogill and Lall): no news gets through the plant sooner than over its own link.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import Timebase, real_array
from normopt.errors import InvalidProblemError, NotQuadraticallyInvariantError, listed
from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.lti.realization import without_dust
from normopt.lti.scaling import balance_system
from normopt.lti.system import System, diagonal
from normopt.lti.taps import advanced, delay_lines, latency
from normopt.sparsity.patterns import CANCELLED_PATHS, SOLID_ENTRY, ZERO_GAIN, nonzero_gains, on_links


def read_delays(delays: ArrayLike | None, ncon: int, nmeas: int, dt: Timebase) -> Array:
    """Whole numbers of steps or infinity, as floats, with a row for each control and a column for each measurement."""
    array = real_array(0 if delays is None else delays, "delays", infinite=True)
    if len(odd := array[(array < 0) | (array != np.floor(array))]):
        advice = "A control cannot read the future" if odd[0] < 0 else "Divide a time by the period, and round up"
        raise InvalidProblemError(f"delays must be whole numbers of steps or inf, but holds {odd[0]:g}. {advice}.")
    require_steps(dt, needed=bool(array[np.isfinite(array)].any()))
    return on_links(
        array if array.ndim else np.full((ncon, nmeas), array), "delays", ncon, nmeas, "Or give one number."
    )


def require_steps(dt: Timebase, needed: bool = True) -> None:
    if needed and not dt:
        raise InvalidProblemError(
            "Delays count steps, and this plant is in continuous time. Sample it first, with control.c2d(G, period)."
        )


def first_taps(G: System) -> Array:
    """The index of the first tap that is not zero, in each entry of a balanced system; infinite if there is none.

    A tap counts by the same two tests as a gain in `nonzero_gains`.
    """
    links, solid = nonzero_gains(G), without_dust(G, SOLID_ENTRY)
    steps, scale = np.where(links & (solid.D != 0), 0, np.inf), np.linalg.norm(G.A, 1) if G.A.any() else 1.0
    X, Y, own, terms, columns, rows = G.B, G.C, solid.B, abs(solid.B), [], []
    for k in range(1, G.order + 1):
        if not (open_ := links & np.isinf(steps)).any():
            break
        columns.append(np.linalg.norm(X, axis=0))
        rows.append(np.linalg.norm(Y, axis=1))
        clear = abs(G.C @ X) > ZERO_GAIN * np.array(rows).T @ np.array(columns[::-1])
        steps[open_ & (clear | (abs(solid.C @ own) > CANCELLED_PATHS * abs(solid.C) @ terms))] = k
        X, Y, own, terms = G.A @ X / scale, Y @ G.A / scale, solid.A @ own / scale, abs(solid.A) @ terms / scale
    # A gain too faint to show in any one tap may come as early as its entries allow.
    faint = links & np.isinf(steps)
    return np.where(faint, latency(G, G.order + 1), steps) if faint.any() else steps


def _shortest(first: Array, second: Array) -> Array:
    """The matrix product with (min, +) for (+, *)."""
    return np.array([(row[:, None] + second).min(axis=0) for row in first])


def nearest_invariant(plant: Array, delays: Array) -> Array:
    """The longest quadratically invariant delays that exceed none of the given ones."""
    while True:  # each round doubles the length of the paths that count
        delays, before = np.minimum(delays, _shortest(_shortest(delays, plant), delays)), delays
        if np.array_equal(delays, before):
            return delays


def require_fast_links(plant: Array, delays: Array, controls: Sequence[str], measurements: Sequence[str]) -> None:
    nearest = nearest_invariant(plant, delays)
    if not len(slow := np.argwhere(nearest < delays)):
        return
    links = (
        f"{controls[i]} <- {measurements[j]} "
        + (f"by {delays[i, j] - nearest[i, j]:g}" if np.isfinite(delays[i, j]) else "is missing")
        + f" (at most {nearest[i, j]:g})"
        for i, j in slow
    )
    raise NotQuadraticallyInvariantError(
        "The delays are not quadratically invariant: the plant carries news faster than some links do. These are too "
        f"slow, in steps: {listed(links)}. The error's .delays and .superset are the nearest delays and pattern that "
        "will do. To keep the links as they are, call tune instead of synthesize.",
        np.isfinite(nearest),
        nearest,
    )


def early_links(K: System, lags: Array) -> Array:
    """The entries of a controller that act before their delay is over, as pairs of indices."""
    if not (latency(K, lags.max(initial=0)) < lags).any():
        return np.zeros((0, 2), dtype=int)
    return np.argwhere(first_taps(balance_system(K.pruned())[0]) < lags)


class Copies(NamedTuple):
    """Each measurement once for each delay at which it is read. Delays are a pattern on these."""

    sources: Array
    lags: Array

    @staticmethod
    def of(pattern: Array, lags: Array, chosen: Array | None = None) -> Copies:
        """Of all measurements, or the `chosen` ones."""
        chosen = np.arange(pattern.shape[1]) if chosen is None else chosen
        each = [np.unique(lags[pattern[:, j], j]) if pattern[:, j].any() else [0] for j in chosen]
        return Copies(np.repeat(chosen, list(map(len, each))), np.concatenate(each))

    def pattern(self, pattern: Array, lags: Array) -> Array:
        return pattern[:, self.sources] & (lags[:, self.sources] == self.lags)

    def find(self, measurements: Array, lags: Array) -> Array:
        return ((self.sources == measurements[:, None]) & (self.lags == lags[:, None])).argmax(axis=1)

    def plant(self, plant: Plant) -> Plant:
        """The plant that measures the copies."""
        if not self.lags.any():
            return plant.with_channels(np.arange(plant.ncon), self.sources)
        lines = delay_lines(self.sources, self.lags, plant.nmeas)
        return Plant(
            diagonal([System.static(np.eye(plant.nz), True), lines]) @ plant.system, len(self.lags), plant.ncon
        )

    def controller(self, K: System) -> System:
        """K as it acts on the copies, each of which stands for the whole measurement."""
        return advanced(K[:, self.sources], self.lags)
