"""The loop around a plant with dead time, or around a measured one.

It answers the questions of `loops` from samples of the true plant and from the verdict of `plants.nyquist`. Its
`system` and its `poles` are those of the loop around the rational model, which need not even be stable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.analysis.cuts import Cuts
from normopt.lti.analysis.mu import sampled_peak, slack
from normopt.lti.analysis.norms import Peak, local_peaks, subdivided
from normopt.lti.analysis.scalings import Structure
from normopt.lti.arrays import Array, adjoint, largest_gains
from normopt.lti.delayed import DelayedSystem
from normopt.lti.domain import WHOLE_AXIS, boundary_points
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.plants.dead_time import DelayedG
from normopt.plants.measured import NO_TIME_IN_DATA, MeasuredG
from normopt.plants.nyquist import Verdict
from normopt.plants.response import around_resonances, lattice
from normopt.plants.true_plant import TruePlant
from normopt.specs.channel import Channel
from normopt.specs.loops import ClosedLoop, TunedLoop, TunedPlant, closed_around
from normopt.specs.sampled import SampledController, SampledLoops, SampledPlants, peak_cuts, places_of

# A measurement resolves the dead times for so many steps. Beyond, a lattice of so many points a decade meets the
# ripple in ever other phases.
_EVEN_STEPS = 1200
_EVEN_STEPS_IN_A_DESCENT = 800
_RIPPLE_PER_DECADE = 150
# It reaches this factor past the poles of the weights.
_REACH = 100.0
_REFINEMENTS = 3
_NEAR_PEAK = 0.97
# A descent gives up on a loop that needs more samples than this.
MOST_IN_A_DESCENT = 3000
# The metric of a descent takes about so many samples.
_SCAN = 100
# The H2 norm is infinite if the last decade of the grid holds this share of its square.
_DIVERGENT = 1e-2


@dataclass(frozen=True, eq=False)
class _Feedback:
    """One true plant under one controller. All channels of the loop share it."""

    plant: TruePlant
    K: System
    most: int = 300_000

    @cached_property
    def verdict(self) -> Verdict:
        return self.plant.verdict(self.K, self.most)

    @cached_property
    def frequencies(self) -> Array:
        """Those on which a descent sees the loop."""
        G = self.plant.G
        if isinstance(G, MeasuredG):
            return G.lines
        assert isinstance(G, DelayedG)
        grid, quiet = self.verdict.frequencies, self.verdict.quiet
        if quiet <= G.resolved_up_to:
            return grid
        end = min(quiet, _EVEN_STEPS_IN_A_DESCENT * G.even_step)
        ripple = lattice(end, min(quiet, 100 * end), _RIPPLE_PER_DECADE) if end < quiet else np.zeros(0)
        return G.resolved(np.union1d(grid, ripple), end)

    @cached_property
    def fine_frequencies(self) -> Array:
        G = self.plant.G
        if not isinstance(G, DelayedG):
            return self.frequencies
        grid, poles = self.frequencies, self.plant.frame.system.poles
        rates = abs(poles[poles != 0])
        low, high = min(grid[0], rates.min(initial=np.inf) / _REACH), max(grid[-1], rates.max(initial=0) * _REACH)
        end = _EVEN_STEPS * G.even_step
        beyond = [lattice(max(low, grid[0] / 1e6), grid[0]), lattice(end, high, _RIPPLE_PER_DECADE)]
        return G.resolved(np.unique(np.concatenate([grid, around_resonances(poles), *beyond])), end)

    def sampled(self, frequencies: Array) -> SampledLoops:
        plants = SampledPlants.split(frequencies, self.plant.response(frequencies)[None], self.plant.loop_shape)
        return SampledLoops(plants, SampledController(self.K.response(frequencies), _no_slopes))

    @cached_property
    def _fine_response(self) -> Array:
        return self.sampled(self.fine_frequencies).T1[0]

    def response(self, frequencies: Array) -> Array:
        """The ends of the axis stand for those of the grid."""
        grid = self.fine_frequencies
        if frequencies is grid:
            return self._fine_response
        return self.sampled(np.where(frequencies, np.minimum(frequencies, 1e3 * grid[-1]), grid[0])).T1[0]

    @cached_property
    def opened(self) -> tuple[System, Array]:
        """The loop with ports at its dead times, as `DelayedSystem` takes it."""
        G = self.plant.G
        if not isinstance(G, DelayedG):
            raise InvalidProblemError(NO_TIME_IN_DATA)
        ported, times = G.opened
        (p, m), count = self.plant.ports, len(times)
        loop = diagonal([self.plant.frame.close(self.K), System.static(np.eye(2 * count), False)])
        nz, nw = loop.shape[0] - 2 * count, loop.shape[1] - 2 * count
        # The outer ports pass through to those of G.
        rows = np.r_[p:nz, nz + count : nz + 2 * count, :p, nz : nz + count]
        columns = np.r_[m:nw, nw : nw + count, :m, nw + count : nw + 2 * count]
        return Plant(loop[rows, columns], p + count, m + count).close(ported), times


def _no_slopes(f: Array, left: Array, right: Array) -> Array:
    raise AssertionError("a measurement takes no gradient")


def trapezoid_weights(frequencies: Array, discrete: bool) -> Array:
    """Of the trapezoidal rule, for the square of the H2 norm."""
    angles = 2 * np.arctan(frequencies) if discrete else frequencies
    return np.convolve(np.diff(angles), [0.5, 0.5]) / np.pi


def _in_time(feedback: _Feedback, channels: tuple[Channel, ...], model: System) -> DelayedSystem:
    opened, times = feedback.opened
    for channel in channels:
        opened = channel.of_plant(Plant(opened, len(times), len(times))).system
    return DelayedSystem(opened, times, model)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrueLoop(ClosedLoop):
    """A channel of the loop, as these `channels` choose it one after another."""

    feedback: _Feedback
    channels: tuple[Channel, ...] = ()
    has_cancelled: bool = True  # whether any poles of w1 that are left to the plant have left the loop

    @staticmethod
    def of(plant: TruePlant, K: System, model: System, has_cancelled: bool = True) -> TrueLoop:
        feedback = _Feedback(plant, K)
        return TrueLoop(model, K, feedback.response, feedback=feedback, has_cancelled=has_cancelled)

    @property
    def verdict(self) -> Verdict:
        return self.feedback.verdict

    @property
    def frequencies(self) -> Array:
        """Those at which its figures are measured."""
        grid = self.feedback.fine_frequencies
        more = np.concatenate([np.zeros(0), *(around_resonances(channel.poles) for channel in self.channels)])
        return np.union1d(grid, more) if len(more) and not self._is_data else grid

    @property
    def _is_data(self) -> bool:
        return isinstance(self.feedback.plant.G, MeasuredG)

    def is_stable(self, decay: float = 0.0) -> bool:
        return self.has_cancelled and self.verdict.is_stable

    def channel(self, channel: Channel) -> TrueLoop:
        response = partial(channel.of_response, self.response)
        return replace(
            self, system=channel.of_loop(self.system), cross_check=response, channels=(*self.channels, channel)
        )

    def without_cross_check(self) -> TrueLoop:
        return self

    def _within(self, band: tuple[float, float]) -> Array:
        grid = self.frequencies
        if band == WHOLE_AXIS:
            return grid
        if not self._is_data:
            return np.unique(grid.clip(*band))
        if not len(lines := grid[(grid >= band[0]) & (grid <= band[1])]):
            raise InvalidProblemError("A band holds no frequency of the data. Widen it, or measure there.")
        return np.asarray(lines)

    def peak_gain(self, band: tuple[float, float] = WHOLE_AXIS) -> float:
        return self.peak(band).gain

    def stays_below(self, level: float, band: tuple[float, float]) -> bool:
        return self.peak_gain(band) <= level

    def peak(self, band: tuple[float, float] = WHOLE_AXIS) -> Peak:
        def gains(frequencies: Array) -> Array:
            return largest_gains(self.response(frequencies))

        grid = self._within(band)
        heights = gains(grid)
        for _ in range(0 if self._is_data else _REFINEMENTS):
            places = np.setdiff1d(local_peaks(gains, grid, _NEAR_PEAK * heights.max(), heights)[0], grid)
            if not len(places):
                break
            order = np.argsort(np.append(grid, places))
            grid, heights = np.append(grid, places)[order], np.append(heights, gains(places))[order]
        return Peak(float(heights.max()), float(grid[heights.argmax()]))

    def gain_above(self, limit: float) -> None:
        return None

    def mu_peak(self, structure: Structure, band: tuple[float, float] = WHOLE_AXIS) -> Peak:
        grid = self._within(band)
        peak = sampled_peak(self.response, structure, grid, is_refined=not self._is_data)
        return peak._replace(gain=peak.gain * (1 + slack(structure)))

    def is_mu_below(self, structure: Structure, level: float) -> bool:
        return self.mu_peak(structure).gain < level

    def h2_norm(self) -> float:
        """Under dead time, by Richardson's extrapolation from two grids."""
        grids = [self.frequencies] if self._is_data else [self.frequencies, subdivided(self.frequencies)]
        squares = []
        for grid in grids:
            energies = (abs(self.response(grid)) ** 2).sum(axis=(1, 2))
            shares = trapezoid_weights(grid, self.system.discrete) * energies
            squares.append(shares.sum())
        if self._is_data:
            return float(np.sqrt(squares[0]))
        if shares[grid > grid[-1] / 10].sum() > _DIVERGENT * squares[1]:
            return np.inf
        ends = (grid[0] * energies[0] + grid[-1] * energies[-1]) / np.pi
        return float(np.sqrt(squares[1] + (squares[1] - squares[0]) / 3 + ends))

    @cached_property
    def in_time(self) -> DelayedSystem:
        return _in_time(self.feedback, self.channels, self.system)

    def perturbed(self, channel: Channel, Delta: System) -> ClosedLoop:
        """Only for its responses over time."""
        model, delayed = closed_around(self.system, channel, Delta), self.in_time
        return _PerturbedLoop(
            model, delayed=DelayedSystem(closed_around(delayed.opened, channel, Delta), delayed.times, model)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _PerturbedLoop(ClosedLoop):
    delayed: DelayedSystem

    def channel(self, channel: Channel) -> _PerturbedLoop:
        model, count = channel.of_loop(self.system), len(self.delayed.times)
        opened = channel.of_plant(Plant(self.delayed.opened, count, count)).system
        return _PerturbedLoop(model, delayed=DelayedSystem(opened, self.delayed.times, model))

    @property
    def in_time(self) -> DelayedSystem:
        return self.delayed


def channel_samples(plants: SampledPlants, channel: Channel) -> SampledPlants:
    """The samples of the plants whose whole loops are this channel."""
    if channel.is_whole(plants.P11.shape[2:]):
        return plants
    rows, columns = list(channel.rows), list(channel.columns)
    P11, P12 = plants.P11[:, :, rows][..., columns], plants.P12[:, :, rows]
    if channel.weight is not None:
        weight = channel.weight.response(plants.frequencies)
        P11, P12 = (weight @ block if channel.has_matrix_weight else weight * block for block in (P11, P12))
    return SampledPlants(plants.frequencies, P11, P12, plants.P21[..., columns], plants.P22)


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedTruePlant(TunedPlant):
    """`plant` is the rational model of the chosen channel."""

    truth: TruePlant
    channels: tuple[Channel, ...] = ()

    def channel(self, channel: Channel) -> TunedPlant:
        if channel not in self.by_channel:
            model = channel.of_plant(self.plant)
            self.by_channel[channel] = TunedTruePlant(
                model, self.order, truth=self.truth, channels=(*self.channels, channel)
            )
        return self.by_channel[channel]

    def sampled(self, frequencies: Array) -> SampledPlants:
        return self._usual if frequencies is self.truth.G.frequencies else self._sampled(frequencies)

    @cached_property
    def _usual(self) -> SampledPlants:
        return self._sampled(self.truth.G.frequencies)

    def _sampled(self, frequencies: Array) -> SampledPlants:
        whole = SampledPlants.split(frequencies, self.truth.response(frequencies)[None], self.truth.loop_shape)
        return reduce(channel_samples, self.channels, whole)

    def under(self, gain: Array) -> TunedTrueLoop:
        p, m = self.plant.ncon, self.plant.nmeas
        K = System(gain[p:, m:], gain[p:, :m], gain[:p, m:], gain[:p, :m], self.plant.discrete)
        return self.under_feedback(gain, _Feedback(self.truth, K, MOST_IN_A_DESCENT))

    def under_feedback(self, gain: Array, feedback: _Feedback) -> TunedTrueLoop:
        return TunedTrueLoop(super().under(gain).plant, gain, self, feedback=feedback)


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedTrueLoop(TunedLoop):
    """Only the gradients of a limit in time come from the model, which `plant` holds."""

    feedback: _Feedback

    @property
    def _true_source(self) -> TunedTruePlant:
        assert isinstance(self.source, TunedTruePlant)
        return self.source

    def is_stable(self) -> bool:
        return self.feedback.verdict.is_stable

    def channel(self, channel: Channel) -> TunedLoop:
        if channel.is_whole(self.plant.loop_shape):
            return self
        if channel not in self.by_channel:
            source = self.source.channel(channel)
            assert isinstance(source, TunedTruePlant)
            self.by_channel[channel] = source.under_feedback(self.gain, self.feedback)
        return self.by_channel[channel]

    @cached_property
    def scan(self) -> Array:
        grid = self.feedback.frequencies
        places = places_of(grid)
        return grid[
            np.unique(np.searchsorted(places, np.linspace(places[0], places[-1], _SCAN)).clip(max=len(grid) - 1))
        ]

    def fine_scan(self, band: tuple[float, float] = WHOLE_AXIS) -> Array:
        grid = self.feedback.frequencies
        if band == WHOLE_AXIS:
            return grid
        if isinstance(self.feedback.plant.G, MeasuredG):
            return np.asarray(grid[(grid >= band[0]) & (grid <= band[1])])
        return np.unique(grid.clip(*band))

    @cached_property
    def _usual(self) -> SampledLoops:
        return self._on(self.feedback.frequencies)

    def _loops(self, frequencies: Array) -> SampledLoops:
        return self._usual if frequencies is self.feedback.frequencies else self._on(frequencies)

    def _on(self, frequencies: Array) -> SampledLoops:
        def slopes(f: Array, left: Array, right: Array) -> Array:
            left, right = self._widened(frequencies[f], left[:, None, :], right[:, :, None])
            return (right @ left).real.swapaxes(1, 2).reshape(len(f), -1)

        controller = SampledController(self.feedback.K.response(frequencies), slopes)
        return SampledLoops(self._true_source.sampled(frequencies), controller)

    def _widened(self, frequencies: Array, T2: Array, T3: Array) -> tuple[Array, Array]:
        """From the two sides of a change of the controller's response, to those of a change of its gain."""
        K = self.feedback.K
        R = np.linalg.inv(boundary_points(frequencies, K.discrete)[:, None, None] * np.eye(K.order) - K.A)
        return np.concatenate([T2, T2 @ K.C @ R], axis=2), np.concatenate([T3, R @ (K.B @ T3)], axis=1)

    def response(self, frequencies: Array) -> Array:
        return self._loops(frequencies).T1[0]

    def sides(self, frequencies: Array) -> tuple[Array, Array, Array]:
        frequencies = frequencies if frequencies.all() else np.maximum(frequencies, self.feedback.frequencies[0])
        loops, f = self._loops(frequencies), np.arange(len(frequencies))
        return loops.T1[0], *self._widened(frequencies, *loops.sides(np.zeros_like(f), f))

    def peak_cuts(self, band: tuple[float, float]) -> Cuts:
        cuts = peak_cuts(self._loops(self.fine_scan(band)))
        return cuts._replace(gradients=lambda: cuts.gradients().reshape(-1, *self.gain.shape))

    def h2_cuts(self) -> Cuts:
        grid = self.feedback.frequencies
        weights = trapezoid_weights(grid, self.plant.discrete)
        value = float(np.sqrt(weights @ (abs(self.response(grid)) ** 2).sum(axis=(1, 2))))

        def gradients() -> Array:
            T1, T2, T3 = self.sides(grid)
            return np.tensordot(weights, (T3 @ adjoint(T1) @ T2).real, 1).T[None] / (value or 1.0)

        return Cuts.smooth(value, gradients)

    @cached_property
    def in_time(self) -> DelayedSystem:
        return _in_time(self.feedback, self._true_source.channels, self.plant.P11)
