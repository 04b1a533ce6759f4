"""The H-infinity norm, on the whole axis or within a band."""

from __future__ import annotations

import numpy as np

from normopt.lti.analysis.cuts import MOST_CUTS, NEAR_PEAK, NEAR_SCAN, Cuts
from normopt.lti.analysis.norms import hinf_norm, sampled_peak, stays_below, telling_frequencies
from normopt.lti.analysis.parabola import Parabolas
from normopt.lti.arrays import Array, adjoint, largest_gains
from normopt.lti.domain import to_half_plane
from normopt.specs.cross_check import hinf_opinion
from normopt.specs.loops import PER_DECADE, ClosedLoop, TunedLoop
from normopt.specs.terms.term import Term

# A resonance is also scanned this many half-widths from its centre.
_SHOULDER = 2.5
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
        if channel.cross_check is None:
            return hinf_norm(channel.system, self.band).gain
        return hinf_opinion(channel.system, channel.cross_check, self.band)

    def cuts_of(self, channel: TunedLoop) -> Cuts:
        return hinf_cuts(channel, self.band)

    def stays_below(self, loop: ClosedLoop, level: float) -> bool:
        if loop.cross_check is not None:
            return super().stays_below(loop, level)
        return stays_below(self.channel.of_loop(loop.system), level / self.factor, self.band)


def gain_above(loop: ClosedLoop, limit: float) -> float | None:
    """A gain above the limit, if a glance at the likeliest frequencies shows one. That spares measuring the norm."""
    peak = sampled_peak(loop.system, telling_frequencies(loop.poles, loop.system.discrete))
    if not peak.gain > limit:
        return None
    if loop.cross_check is not None and not largest_gains(loop.response(np.array([peak.frequency])))[0] > limit:
        return None
    return peak.gain


def hinf_cuts(loop: TunedLoop, band: tuple[float, float]) -> Cuts:
    """The singular values near the peak gain: at each local peak, and at the points of the scan."""
    scan = np.unique(np.append(loop.scan, shoulders(loop)).clip(*band))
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


def shoulders(loop: TunedLoop) -> Array:
    """Frequencies between a sharp resonance and the lattice. A zero beside the pole pushes the peak out to there."""
    poles = to_half_plane(loop.poles, loop.plant.discrete)[:, None]
    offsets = poles.real * np.array([-_SHOULDER, _SHOULDER])
    return np.asarray((poles.imag + offsets)[abs(offsets) < (10 ** (0.5 / PER_DECADE) - 1) * poles.imag])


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
