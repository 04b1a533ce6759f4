"""The H-infinity norm, on the whole axis or within a band."""

from __future__ import annotations

import numpy as np

from normopt.lti.analysis.cuts import MOST_CUTS, NEAR_PEAK, NEAR_SCAN, Cuts
from normopt.lti.analysis.parabola import Parabolas
from normopt.lti.arrays import Array, adjoint, largest_gains
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.terms.term import Term
from normopt.specs.true_loops import TunedTrueLoop

# Gains that agree to this share are equally high.
_FLAT = 1e-4
# Where parabolas fail to find a peak, its bracket shrinks by this factor, so many times.
_ZOOM = 8
_ZOOMS = 3
_NEIGHBOURS = np.arange(-1, 2)


class HinfTerm(Term):
    norm = "hinf"
    bounding_norm = "hinf"

    def norm_of(self, channel: ClosedLoop) -> float:
        return channel.peak_gain(self.band)

    def cuts_of(self, channel: TunedLoop) -> Cuts:
        return channel.peak_cuts(self.band) if isinstance(channel, TunedTrueLoop) else hinf_cuts(channel, self.band)

    def stays_below(self, loop: ClosedLoop, level: float) -> bool:
        return loop.channel(self.channel).stays_below(level / self.factor, self.band)


def hinf_cuts(loop: TunedLoop, band: tuple[float, float]) -> Cuts:
    """The singular values near the peak gain: at each local peak, and at the points of the scan."""
    scan = np.unique(loop.scan_with_shoulders.clip(*band))
    heights = largest_gains(loop.response(scan))
    peak = heights.max()
    padded = np.concatenate([[0], heights, [0]])
    tops = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]) & (heights > NEAR_PEAK * peak))
    tops = tops[np.argsort(-heights[tops])][: MOST_CUTS // 2]
    is_inner = (tops > 0) & (tops < len(scan) - 1 - np.isinf(scan[-1]))
    inner = tops[is_inner]
    is_near = heights >= NEAR_SCAN * peak
    is_near[tops] = False
    others = np.flatnonzero(is_near)
    others = np.append(others[:: 1 + len(others) // MOST_CUTS], tops[~is_inner])
    at = np.append(_summits(loop, scan, heights, inner), scan[others])
    U, values, Vh = np.linalg.svd(loop.response(at), full_matrices=False)
    near = values >= np.where(np.arange(len(at)) < len(inner), NEAR_PEAK, NEAR_SCAN)[:, None] * values.max()
    f, k = np.nonzero(near | (values == values.max()))

    def gradients() -> Array:
        _, T2, T3 = loop.sides(at)
        return ((adjoint(U) @ T2)[f, k][:, :, None] * (T3 @ adjoint(Vh))[f, :, k][:, None, :]).real

    return Cuts(values[f, k], 2.0 * k + (f < len(inner)), np.log(at[f].clip(1e-99, 1e99)), gradients)


def _summits(loop: TunedLoop, scan: Array, heights: Array, tops: Array) -> Array:
    """The frequencies of these local peaks, by successive parabolas."""
    if not len(tops):
        return np.zeros(0)
    triples = tops[:, None] + _NEIGHBOURS
    x, y = scan[triples], heights[triples]
    lowest = (x[:, 0] + x[:, 1] / 100) / 1.01
    highest = x[:, 2]
    for share in (0.15, 0.1, 0.0):
        parabolas = Parabolas.through(x, y)
        before, after = parabolas.before, parabolas.after
        shift = np.minimum(np.maximum(parabolas.shift, -2 * before), 2 * after)
        vertex = np.minimum(np.maximum(x[:, 1] + shift, lowest), highest)
        x = vertex[:, None] + (share * np.minimum((before + after) / 2, vertex))[:, None] * _NEIGHBOURS
        y = largest_gains(loop.response(x.ravel())).reshape(x.shape) if share else y
    summits = x[:, 1]
    # A lopsided peak leads the parabolas astray. They then end on its slope, or lower than they began.
    if (astray := np.maximum(y.max(axis=1), heights[tops]) > (1 + _FLAT) * y[:, 1]).any():
        summits[astray] = _zoomed(loop, scan[triples[astray]])
    return summits


def _zoomed(loop: TunedLoop, brackets: Array) -> Array:
    """The summits, by grids that shrink around their highest point. A row has three frequencies, highest in between."""
    shares = np.linspace(0, 1, _ZOOM, endpoint=False)
    for _ in range(_ZOOMS):
        steps = brackets[:, :2, None] + np.diff(brackets)[:, :, None] * shares
        grid = np.column_stack([steps.reshape(len(brackets), -1), brackets[:, 2]])
        gains = largest_gains(loop.response(grid[:, 1:-1].ravel())).reshape(len(grid), -1)
        brackets = np.take_along_axis(grid, gains.argmax(axis=1)[:, None] + np.arange(3), axis=1)
    return brackets[:, 1]
