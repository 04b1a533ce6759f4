"""The peak over frequency of the bound in `scalings`: that of mu, or of a worst gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.lti.analysis.norms import (
    PEAK_TOL,
    Peak,
    Response,
    hinf_norm,
    intervals_below,
    telling_frequencies,
)
from normopt.lti.analysis.parabola import Parabolas
from normopt.lti.analysis.scalings import POWERS, Scaling, Structure, best_logs, each_level, least_level, unsmoothed
from normopt.lti.arrays import Array, largest_gains
from normopt.lti.domain import WHOLE_AXIS
from normopt.lti.system import System

# The proven peak lies this share above the highest value that was seen: for mu, and for a worst gain.
_MU_SLACK = 5e-4
_GAIN_SLACK = 1.5e-3
# Only the samples whose scaled gain is above this get their best D, and only the tops above the second are refined.
_NEAR = 0.8
_HOPEFUL = 0.9
_PER_DECADE = 12
_REFINEMENTS = 3
# The scaled gain must stay this share below 1, which is more than the error of the level-set test.
_ROOM = 2e-5
# After each round of so many intervals, the slack grows by this factor.
_INTERVALS = 120
_LOOSER = 3.0
_MOST_ROUNDS = 8
# Towards an end of the axis, the frequencies at which D is held advance by this factor.
_STRIDE = 3.0
# The slope of D is taken over this share of a frequency. A lead or a lag gives at most this slope, and at most so many
# of them stand in series.
_NUDGE = 1e-2
_STEEPEST = 0.8
_MOST_SECTIONS = 3


def mu_bounds(M: Array) -> Array:
    """For each matrix of a stack, and one complex scalar a channel."""
    return each_level(M, Structure.of_scalars(M.shape[-1]))


def slack(structure: Structure) -> float:
    return _GAIN_SLACK if structure.others[1] else _MU_SLACK


def sampled_peak(response: Response, structure: Structure, scan: Array, is_refined: bool = True) -> Peak:
    """The highest bound at the sorted frequencies, and at the summits between them. It proves nothing."""
    M = response(scan)
    scaling = least_level(M, structure, POWERS[:-1], _NEAR)
    for refinement in range(_REFINEMENTS):
        if scaling is None:
            break
        summits = np.setdiff1d(_summits(scan, scaling), scan) if is_refined else scan[:0]
        if refinement and not len(summits):
            break
        order = np.argsort(np.append(scan, summits))
        logs = np.vstack([scaling.logs, scaling.logs[np.searchsorted(scan, summits)]])[order]
        scan, M = (
            np.append(scan, summits)[order],
            (np.concatenate([M, response(summits)]) if len(summits) else M)[order],
        )
        scaling = least_level(M, structure, POWERS[-2:], _HOPEFUL, logs)
    if scaling is None:
        return Peak(np.inf, float(scan[0]))
    bounds = unsmoothed(M, structure, scaling).bounds
    return Peak(max(float(bounds.max()), 0.0), float(scan[bounds.argmax()]))


def _summits(scan: Array, scaling: Scaling) -> Array:
    """The vertices of the parabolas that could pass the highest sample. None goes through the last frequency."""
    heights = scaling.excess[:-1]
    tops = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])) + 1
    triples = tops[:, None] + np.arange(-1, 2)
    parabolas = Parabolas.through(scan[triples], heights[triples])
    is_hopeful = (parabolas.ceiling > scaling.excess.max()) & (parabolas.height > parabolas.middle + 1e-6)
    return np.asarray((scan[tops] + parabolas.shift)[is_hopeful])


def estimated_peak(system: System, structure: Structure, band: tuple[float, float] = WHOLE_AXIS) -> Peak:
    """What `mu_peak` most often proves, without the proof."""
    scan = np.unique(np.clip(telling_frequencies(system.poles, system.discrete, _PER_DECADE), *band))
    peak = sampled_peak(system.response, structure, scan)
    return peak._replace(gain=peak.gain * (1 + slack(structure)))


def mu_peak(system: System, structure: Structure | None = None, band: tuple[float, float] = WHOLE_AXIS) -> Peak:
    """An upper bound at all frequencies of the band, for a stable system; and where the bound is highest.

    By default Delta has one scalar a channel. A worst gain is infinite if it cannot be proven finite.
    """
    structure = structure or Structure.of_scalars(system.shape[0])
    if len(structure.blocks) == 1 and not structure.others[1]:
        peak = hinf_norm(system, band)
        return peak._replace(gain=peak.gain * (1 + 2 * PEAK_TOL))
    return _Cover(system, structure, band).proven(estimated_peak(system, structure, band))


def is_proven_below(system: System, structure: Structure, level: float) -> bool:
    """Whether `mu_peak` is below this level. A level with room to spare takes few intervals."""
    estimate = estimated_peak(system, structure)
    if not estimate.gain < level:
        return False
    roomy = estimate._replace(gain=(estimate.gain + level) / 2)
    return _Cover(system, structure, WHOLE_AXIS).proven(roomy).gain < level


@dataclass(frozen=True, eq=False)
class _Cover:
    """A grid proves nothing between its points, so the band is covered by intervals.

    Each has the best D of one frequency, with its slope. The level-set test says how far the scaled gain then stays
    below 1. An interval that holds at one level also holds at every higher one.
    """

    system: System
    structure: Structure
    band: tuple[float, float]

    def proven(self, peak: Peak) -> Peak:
        """From a first level."""
        uncovered = [self.band] if self.band[0] < self.band[1] and self.system.order else []
        frequencies = self._first_frequencies(peak)
        room = slack(self.structure)
        tested = 0
        while uncovered and 0 < peak.gain < np.inf:
            logs, slopes, gains = self._scalings(frequencies, peak.gain)
            if gains.max() > 1 - 2 * _ROOM:
                highest = sampled_peak(self.system.response, self.structure, np.sort(frequencies))
                peak = max(highest, peak)
                peak = peak._replace(gain=peak.gain * (1 + room))
                tested += _INTERVALS // 4
            else:
                for k in np.argsort(-gains):
                    if any(low <= frequencies[k] <= high for low, high in uncovered):
                        held = self._held(frequencies[k], logs[k], slopes[k])
                        # The cut at the frequency itself makes progress where rounding leaves no interval around it.
                        covered = [(frequencies[k], frequencies[k]), *intervals_below(held, 1 - _ROOM)]
                        uncovered = _without(uncovered, covered)
                        tested += 1
                frequencies = np.array([_inside(*interval) for interval in uncovered])
            if tested >= _INTERVALS:
                tested = 0
                room *= _LOOSER
                is_hopeless = room > slack(self.structure) * _LOOSER**_MOST_ROUNDS
                peak = peak._replace(gain=np.inf if is_hopeless else peak.gain * (1 + room))
        return peak

    def _first_frequencies(self, peak: Peak) -> Array:
        """Never an end of the axis. M is often triangular there, and its extreme D serves no other frequency."""
        scan = np.append(telling_frequencies(self.system.poles, self.system.discrete, 3), peak.frequency)
        scan = np.unique(np.clip(scan, *self.band))
        return np.asarray(scan[(scan > 0) & (scan < np.inf)])

    def _scalings(self, frequencies: Array, level: float) -> tuple[Array, Array, Array]:
        """At each frequency: the best logarithms, their slopes by the frequency's logarithm, and the scaled gain."""
        M = self.system.response(np.outer(np.exp([0, -_NUDGE, _NUDGE]), frequencies).ravel())
        logs, below, above = np.split(best_logs(M, self.structure, level), 3)
        return logs, (above - below) / (2 * _NUDGE), largest_gains(self.structure.scaled(M[: len(logs)], logs))

    def _held(self, frequency: float, logs: Array, slopes: Array) -> System:
        """The scaled system, in continuous time. Its D is made of leads and lags, which are stable both ways."""
        structure = self.structure
        held = self.system.triangular.continuous().scaled(*structure.factors(logs))
        outputs, inputs = structure.left @ slopes, -structure.right @ slopes
        return _sloped(outputs, frequency) @ held @ _sloped(inputs, frequency)


def _sloped(slopes: Array, frequency: float) -> System:
    """A diagonal system whose gains at this frequency are 1, and have these slopes if they are not too steep."""
    counts = np.minimum(np.ceil(abs(slopes) / _STEEPEST - 1e-2), _MOST_SECTIONS)
    each = np.clip(slopes / np.maximum(counts, 1), -_STEEPEST, _STEEPEST)
    ratios = np.sqrt((1 + each) / (1 - each))
    system = System.static(np.eye(len(slopes)), False)
    for section in range(int(counts.max())):
        # Each is ratio (s + frequency / ratio) / (s + frequency ratio).
        is_used = counts > section
        ratio, B = ratios[is_used], np.sqrt(frequency) * np.eye(len(slopes))[is_used]
        D = np.diag(np.where(is_used, ratios, 1.0))
        system = System(np.diag(-frequency * ratio), B, B.T * (1 - ratio**2), D, False) @ system
    return system


def _inside(low: float, high: float) -> float:
    if not low:
        return high / _STRIDE if np.isfinite(high) else 1.0
    return low * _STRIDE if np.isinf(high) else float(np.sqrt(low * high))


def _without(intervals: list[tuple[float, float]], holes: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for start, end in holes:
        parts = (part for low, high in intervals for part in ((low, min(high, start)), (max(low, end), high)))
        intervals = [(low, high) for low, high in parts if low < high]
    return intervals
