"""A solver's multipliers as rational functions Psi, on a grid that pairs them exactly with any closed loop.

`bounds.multipliers` makes a proof of them, and says what the *anchor* is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, functions_of, sample
from normopt.basis.grid import Grid, upper_sum
from normopt.basis.poles import at_edges, spread
from normopt.bounds.duality import smoothed
from normopt.bounds.duals import Duals, EnvelopeDual, NormDual
from normopt.bounds.staircase import poles_for, staircase
from normopt.budget import Budget
from normopt.lti.analysis.norms import local_peaks, subdivided
from normopt.lti.analysis.simulation import pulse_blocks
from normopt.lti.arrays import Array, largest_gains
from normopt.lti.domain import WHOLE_AXIS, boundary_points
from normopt.solvers.h2 import Whitening
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples, combine, moments
from normopt.specs.channel import Channel
from normopt.specs.terms.term import Term

# Multipliers over more samples than this are left out: each sample is one more function to project on.
MOST_SAMPLES = 400
# An ascent fits its multipliers with at least this many poles.
_ASCENT_POLES = 16
# A band's multiplier fades out over so many points of the grid, which is made this many times finer for it.
_FADING_POINTS = 5
_BAND_REFINEMENT = 4
# So many more poles hold the multipliers of the continuous-time envelopes.
_STAIRCASE_POLES = 40

# The samples of a channel, in the user's units, at given frequencies and weights.
Sampler: TypeAlias = Callable[[Channel, Array, Array], Samples]


class PrimalDual(NamedTuple):
    """A solver's Q with its multipliers, and the problem that it solves."""

    matching: ModelMatching
    sampler: Sampler
    Q: Expansion
    duals: Duals


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A rational function Psi on one channel, whose closed loop at the solution is E."""

    samples: Samples  # of that channel
    Psi: Array
    value: float  # <Psi, E>
    in_band: Array | None = None  # for a norm over a band, the part of Psi within it, which is the true multiplier
    ceiling: float = 0.0  # for an envelope, the largest value on any loop that stays within it
    error: float = 0.0  # times the anchor's change, how far the value of the true multiplier may differ


class Pairing:
    """The grid for one choice of the anchor. `zeros` represents the inverses of its ``T2* T2`` and ``T3 T3*``."""

    def __init__(self, solution: PrimalDual, anchor: Term, zeros: Array, budget: Budget) -> None:
        matching, self.sampler, Q, duals = solution
        terms = [dual.term for dual in duals.norms]
        self.anchor = anchor
        self.circle = Circle.around(np.concatenate([Q.poles, matching.poles]), Q.discrete)
        self.can_ascend = anchor.norm == "h2" and any(term.norm == "hinf" for term in terms)
        self.has_bands = any(term.band != WHOLE_AXIS for term in terms)
        # A continuous-time H2 norm integrates over dw. All other norms use the uniform measure of the circle.
        self.on_axis = anchor.norm == "h2" and not Q.discrete

        # The poles of the H-infinity multipliers.
        loop_poles = np.concatenate([matching.poles, *(term.channel.poles for term in terms)])
        candidates = np.concatenate([loop_poles, Q.poles, *(at_edges(term.band, Q.discrete) for term in terms)])
        self.ascent_poles = spread(candidates, max(len(Q.poles), _ASCENT_POLES), Q.discrete, blur=0.1)
        if self.can_ascend:
            further = np.tile(self.ascent_poles, 2)
        else:
            further = spread(loop_poles, max(len(Q.poles), 6) // 2, Q.discrete, blur=0.1)
        self.extended_poles = np.concatenate([Q.poles, further])

        # The poles of the multipliers over time.
        laguerre = np.zeros(0, complex) if Q.discrete else _laguerre_poles(duals.envelopes)
        self.staircase_poles = np.append(Q.poles, laguerre)
        taps = np.zeros(_longest_span(duals, Q.discrete))

        density_poles = [-self.circle.scale] if self.on_axis else []
        projection_poles = np.concatenate([self.extended_poles, laguerre, zeros, taps, density_poles])
        self.spanning_poles = np.concatenate([projection_poles, loop_poles])
        self.all_poles = np.concatenate([self.spanning_poles, zeros])
        grid_poles = np.concatenate([self.extended_poles, self.all_poles, loop_poles])
        if self.has_bands:
            grid_poles = np.tile(grid_poles, _BAND_REFINEMENT)
        self.frequencies, circle_weights = self.circle.judging_grid(grid_poles)
        self.density = np.ones(len(self.frequencies))  # of the circle's measure, in the one that is used
        if self.on_axis:
            self.density = 2 * self.circle.scale / (self.circle.scale**2 + self.frequencies**2)
        self.weights = circle_weights / self.density

        self.Q = Q.response(self.frequencies)
        self.anchor_samples = self.sampler(anchor.channel, self.frequencies, self.weights)
        self.projection = matching.squares(self.anchor_samples, self.functions(projection_poles), budget)

    def functions(self, poles: Array) -> Array:
        """Sample the functions with these poles that are orthonormal in the grid's measure."""
        if self.on_axis:
            return sample(poles, self.frequencies, False)[:, 1:]
        return self.circle.functions(poles, self.frequencies)

    def upper_integral(self, values: Array) -> float:
        """Integrate a function that is not rational, and add the error of the grid."""
        return upper_sum(Grid(self.frequencies, self.weights), values)

    def window(self, term: Term) -> Array:
        """Sample a smooth function that is 1 well within the term's band, and 0 outside it."""
        low, high = term.band
        index = np.arange(len(self.frequencies))
        first = np.searchsorted(self.frequencies, low) if low else -np.inf
        last = np.searchsorted(self.frequencies, high, side="right") - 1 if np.isfinite(high) else np.inf
        return _fading_in(index - first) * _fading_in(last - index)

    def of_norm(self, dual: NormDual, poles: Array) -> Multiplier:
        """Convert the multiplier of a norm. That of an H-infinity norm is smoothed with these poles."""
        term = dual.term
        if term.norm == "h2":
            return self._along_response(term.channel, float(dual.values))
        if term.norm == "l1" and len(dual.values) <= MOST_SAMPLES:
            return self._on_channel(term.channel, self._z_transform(dual.values))
        if term.norm == "l1" or not len(dual.frequencies):
            return self._along_response(term.channel, 0.0)
        on_solver_grid = self.circle.functions(poles, dual.frequencies)
        Psi = smoothed(dual.values, on_solver_grid, self.circle.functions(poles, self.frequencies))
        return self.of_peak(term, self.density[:, None, None] * Psi)

    def of_peak(self, term: Term, Psi: Array) -> Multiplier:
        """Take Psi as the multiplier of an H-infinity term, as far as it lies within the term's band."""
        multiplier = self._on_channel(term.channel, Psi)
        if term.band == WHOLE_AXIS:
            return multiplier
        return replace(multiplier, in_band=Psi * self.window(term)[:, None, None])

    def of_envelope(self, dual: EnvelopeDual) -> Multiplier:
        """Convert the multipliers of an envelope. In continuous time that is not exact, and leaves an `error`."""
        rule = dual.rule
        probe = rule.probe
        prices = dual.multipliers
        at_upper, at_lower = prices > 0, prices < 0
        ceiling = float(prices[at_upper] @ rule.upper[at_upper] + prices[at_lower] @ rule.lower[at_lower])
        if self.on_axis:
            coefficients, rest = staircase(probe.points, prices, self.staircase_poles)
            multiplier = self._on_channel(probe.channel, combine(self.functions(self.staircase_poles), coefficients))
            error = rest * self._gain_from_anchor(probe.channel)
            return replace(multiplier, value=float(np.vdot(prices, dual.values)), ceiling=ceiling, error=error)
        at_every_sample = np.zeros((int(probe.points[-1]) + 1, *prices.shape[1:]))
        at_every_sample[probe.points.astype(int)] = prices
        multiplier = self._on_channel(probe.channel, self._z_transform(rule.on_pulses(at_every_sample)))
        return replace(multiplier, ceiling=ceiling)

    def mass(self, term: Term, Psi: Array) -> float:
        """Return the dual norm of Psi over the term's factor, so that ``<Psi, E> <= mass * term`` for every loop E."""
        if term.norm == "h2":
            energies = (abs(Psi) ** 2).sum(axis=(1, 2))
            mass = np.sqrt(self.upper_integral(energies) if self.has_bands else self.weights @ energies)
        elif term.norm == "hinf":
            mass = self.upper_integral(np.linalg.svd(Psi, compute_uv=False).sum(axis=1))
        else:
            mass = self._dual_of_l1(Psi)
        return float(mass) / term.factor

    def _dual_of_l1(self, Psi: Array) -> float:
        """Sum over the rows the largest entry of the pulse response of Psi's causal part."""
        causal = moments(self.functions(self.all_poles) * self.weights[:, None], Psi)
        lengths = np.linalg.norm(causal, axis=0).max(axis=1)
        largest = np.zeros(Psi.shape[1])
        for block, tail in pulse_blocks(functions_of(self.all_poles, True)):
            largest = np.maximum(largest, abs(np.tensordot(block[:, :, 0], causal, axes=1)).max(axis=(0, 2)))
            if tail[0] <= 1e-6:
                break
        return float(np.maximum(largest, tail[0] * lengths).sum())

    def _on_channel(self, channel: Channel, Psi: Array) -> Multiplier:
        samples = self.sampler(channel, self.frequencies, self.weights)
        return Multiplier(samples, Psi, samples.inner(Psi, samples.closed_loop(self.Q)))

    def _along_response(self, channel: Channel, length: float) -> Multiplier:
        """Take as Psi the channel's response, scaled to this H2 norm."""
        samples = self.sampler(channel, self.frequencies, self.weights)
        E = samples.closed_loop(self.Q)
        Psi = length * E / (np.sqrt(samples.inner(E, E)) or 1.0)
        return Multiplier(samples, Psi, samples.inner(Psi, E))

    def _z_transform(self, pulses: Array) -> Array:
        return combine(boundary_points(self.frequencies, True)[:, None] ** -np.arange(len(pulses)), pulses)

    def _gain_from_anchor(self, channel: Channel) -> float:
        """Return the most that a change of Q can move this channel, for each unit that it moves the anchor."""

        def gains(frequencies: Array) -> Array:
            weights = np.ones(len(frequencies))
            anchor = self.sampler(self.anchor.channel, frequencies, weights)
            other = self.sampler(channel, frequencies, weights)
            white = Whitening.of(anchor.left, anchor.right, self.projection.mask)
            return largest_gains(other.T2 @ white.a) * largest_gains(white.b @ other.T3)

        scan = np.unique(np.append([0, np.inf], subdivided(self.frequencies)))
        _, heights = local_peaks(gains, scan, 0.0)
        return 1.01 * float(heights.max(initial=0))


def _fading_in(depths: Array) -> Array:
    return np.sin(np.pi / 2 * np.clip(depths / _FADING_POINTS, 0, 1)) ** 2


def _laguerre_poles(envelopes: list[EnvelopeDual]) -> Array:
    """Return poles that hold the multipliers of continuous-time envelopes, an equal number for each."""
    poles = np.zeros(0, complex)
    for dual in envelopes:
        count = _STAIRCASE_POLES // len(envelopes)
        poles = np.append(poles, poles_for(dual.rule.probe.points, dual.multipliers, count))
    return poles


def _longest_span(duals: Duals, discrete: bool) -> int:
    """Return the number of samples that the longest multiplier of an L1 norm or a discrete-time envelope spans."""
    spans = [len(dual.values) for dual in duals.norms if dual.term.norm == "l1" and len(dual.values) <= MOST_SAMPLES]
    if discrete:
        spans += [int(dual.rule.probe.points[-1]) for dual in duals.envelopes]
    return max(spans, default=0)
