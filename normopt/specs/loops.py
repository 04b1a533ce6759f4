"""The closed loop, as terms and constraints see it.

Every loop answers the same questions: its `response`, its `poles`, whether it `is_stable`, and what one `channel` of it
is. A `ClosedLoop` is for measuring a given controller. A `TunedLoop` also knows how it changes with the controller.
These two are rational. `true_loops` has both kinds for dead time and for measured data.

For tuning, the controller ``[[D, C], [B, A]]`` is a static gain on the plant with the controller's states appended. A
change dK of that gain changes the loop by ``T2 dK T3`` at first order, where T2 and T3 share the loop's states. So
gradients are matrices in the shape of the gain.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from normopt.lti.analysis.mu import estimated_peak, is_proven_below, mu_peak
from normopt.lti.analysis.norms import (
    Peak,
    Response,
    hinf_norm,
    sampled_peak,
    stays_below,
    subdivided,
    telling_frequencies,
)
from normopt.lti.analysis.scalings import Structure, WarmStart
from normopt.lti.arrays import EPS, Array, largest_gains
from normopt.lti.delayed import DelayedSystem
from normopt.lti.domain import WHOLE_AXIS, boundary_points, margins, to_half_plane
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.specs.channel import Channel
from normopt.specs.cross_check import first_h2_opinion, h2_opinion, hinf_opinion
from normopt.specs.sampled import SampledPlants

# The scan of a tuned loop has so many points in each decade.
PER_DECADE = 8
# A resonance is also scanned this many half-widths from its centre.
_SHOULDER = 2.5
# Eigenvectors are used while their condition number is below this.
_DIAGONALIZABLE = 1e7
# A tuned loop counts as stable only by this many times the rounding of its fastest pole.
_CLEARLY_STABLE = 1e3


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """With a `cross_check`, which is its response as computed another way, each norm is confirmed or corrected."""

    system: System
    controller: System | None = None
    cross_check: Response | None = None

    @property
    def poles(self) -> Array:
        return self.system.poles

    def is_stable(self, decay: float = 0.0) -> bool:
        return self.system.is_stable(decay)

    def response(self, frequencies: Array) -> Array:
        return (self.cross_check or self.system.response)(frequencies)

    def channel(self, channel: Channel) -> ClosedLoop:
        cross_check = None if self.cross_check is None else partial(channel.of_response, self.cross_check)
        return ClosedLoop(channel.of_loop(self.system), self.controller, cross_check)

    @property
    def in_time(self) -> System | DelayedSystem:
        """What `lti.analysis.simulation` takes."""
        return self.system

    def h2_norm(self) -> float:
        if not self.system.discrete and self.system.D.any():
            return np.inf
        return first_h2_opinion(self.system) if self.cross_check is None else h2_opinion(self.system, self.cross_check)

    def peak_gain(self, band: tuple[float, float] = WHOLE_AXIS) -> float:
        if self.cross_check is None:
            return hinf_norm(self.system, band).gain
        return hinf_opinion(self.system, self.cross_check, band)

    def stays_below(self, level: float, band: tuple[float, float]) -> bool:
        return stays_below(self.system, level, band) if self.cross_check is None else self.peak_gain(band) <= level

    def gain_above(self, limit: float) -> float | None:
        """A gain above the limit, if a glance at the likeliest frequencies shows one. That spares measuring it."""
        peak = sampled_peak(self.system, telling_frequencies(self.poles, self.system.discrete))
        if not peak.gain > limit:
            return None
        if self.cross_check is not None and not largest_gains(self.response(np.array([peak.frequency])))[0] > limit:
            return None
        return peak.gain

    def mu_peak(self, structure: Structure, band: tuple[float, float] = WHOLE_AXIS) -> Peak:
        """A loop without a cross-check is on trial, and is spared the proof."""
        return (estimated_peak if self.cross_check is None else mu_peak)(self.system, structure, band)

    def is_mu_below(self, structure: Structure, level: float) -> bool:
        if self.cross_check is None or len(structure.blocks) == 1:
            return self.mu_peak(structure).gain < level
        return is_proven_below(self.system, structure, level)

    def perturbed(self, channel: Channel, Delta: System) -> ClosedLoop:
        """With Delta from the outputs of this channel to its inputs. All signals stay."""
        return ClosedLoop(closed_around(self.system, channel, Delta), self.controller)

    def without_cross_check(self) -> ClosedLoop:
        """For a quick trial, whose figures need no confirming."""
        return replace(self, cross_check=None)


def closed_around(system: System, channel: Channel, Delta: System) -> System:
    rows, columns = (
        np.r_[:count, chosen] for count, chosen in zip(system.shape, (channel.rows, channel.columns), strict=True)
    )
    return Plant(system[rows, columns], len(channel.rows), len(channel.columns)).close(Delta)


def appended(plant: Plant, order: int) -> Plant:
    """The plant with a controller's states, whose values it measures and whose changes it controls."""
    eye = np.eye(order)
    states = System(0 * eye, eye, eye, 0 * eye, plant.discrete)
    return Plant(diagonal([plant.system, states]), plant.nmeas + order, plant.ncon + order)


@dataclass(frozen=True, eq=False)
class TunedPlant:
    """A plant under controllers of one order. It keeps the `appended` plant of each channel between the gains."""

    plant: Plant
    order: int
    warm_starts: dict[Structure, WarmStart] = field(default_factory=dict)  # for the scalings of its next loop
    by_channel: dict[Channel, TunedPlant] = field(default_factory=dict)

    @cached_property
    def _appended(self) -> Plant:
        return appended(self.plant, self.order)

    def channel(self, channel: Channel) -> TunedPlant:
        if channel not in self.by_channel:
            self.by_channel[channel] = TunedPlant(channel.of_plant(self.plant), self.order)
        return self.by_channel[channel]

    def sampled(self, frequencies: Array) -> SampledPlants:
        return SampledPlants.of([self.plant], frequencies)

    def under(self, gain: Array) -> TunedLoop:
        return TunedLoop(_closed_by(self._appended, gain), gain, self)


def _closed_by(plant: Plant, gain: Array) -> Plant:
    """``[T1, T2; T3, T4]`` under a static gain."""
    P, nz, nw, n = plant.system, plant.nz, plant.nw, plant.system.order
    D22 = P.D[nz:, nw:]
    through = np.linalg.inv(np.eye(len(gain)) - gain @ D22) if D22.any() else np.eye(len(gain))
    u = through @ gain @ np.hstack([P.C[nz:], P.D[nz:, :nw]])
    Bu, Du = P.B[:, nw:], P.D[:, nw:]
    B = np.hstack([P.B[:, :nw] + Bu @ u[:, n:], Bu @ through])
    D = np.hstack([P.D[:, :nw] + Du @ u[:, n:], Du @ through])
    return replace(plant, system=System(P.A + Bu @ u[:, :n], B, P.C + Du @ u[:, :n], D, P.discrete))


@dataclass(frozen=True, eq=False)
class TunedLoop:
    """`plant` is ``[T1, T2; T3, T4]`` under the `gain`."""

    plant: Plant
    gain: Array
    source: TunedPlant
    known_modes: tuple[Array, Array] | None = None  # from another channel of the same loop
    by_channel: dict[Channel, TunedLoop] = field(default_factory=dict)

    @staticmethod
    def of(plant: Plant, gain: Array) -> TunedLoop:
        """For a plant that has any states of the controller already."""
        return TunedLoop(_closed_by(plant, gain), gain, TunedPlant(plant, 0))

    def channel(self, channel: Channel) -> TunedLoop:
        if channel.is_whole((self.plant.nz, self.plant.nw)):
            return self
        if channel not in self.by_channel:
            loop = self.source.channel(channel).under(self.gain)
            self.by_channel[channel] = loop if channel.weight is not None else replace(loop, known_modes=self._modes)
        return self.by_channel[channel]

    @cached_property
    def controller(self) -> TunedLoop:
        return controller_loop(self.gain, self.source.order)

    @property
    def poles(self) -> Array:
        return self._modes[0]

    def is_stable(self) -> bool:
        rounding = _CLEARLY_STABLE * EPS * abs(self.poles).max(initial=0)
        return bool((margins(self.poles, self.plant.discrete) > rounding).all())

    def response(self, frequencies: Array) -> Array:
        """The samples of T1."""
        if self._residues is None:
            return self._T1.response(frequencies)
        return self._from_residues(frequencies, slice(self.plant.nz), slice(self.plant.nw))

    def sides(self, frequencies: Array) -> tuple[Array, Array, Array]:
        """The samples of T1, T2 and T3."""
        if self._residues is None:
            values = self.plant.system.triangular[:, :].response(frequencies)
        else:
            values = self._from_residues(frequencies, slice(None), slice(None))
        nz, nw = self.plant.nz, self.plant.nw
        return values[:, :nz, :nw], values[:, :nz, nw:], values[:, nz:, :nw]

    def pole_factors(self) -> tuple[Array, Array]:
        """The gradient of each pole is the outer product of its rows in these two."""
        V = self._modes[1]
        return np.linalg.pinv(V, 1e-14) @ self.plant.P12.B, (self.plant.P21.C @ V).T

    @cached_property
    def scan(self) -> Array:
        """Frequencies: a fixed lattice past all poles, both ends of the axis, and the resonances."""
        poles = to_half_plane(self.poles, self.plant.discrete) if self.plant.system.order else -np.ones(1)
        low, high = np.log10(np.clip([abs(poles).min() / 5, abs(poles).max() * 5], 1e-14, 1e14)) * PER_DECADE
        lattice = 10 ** (np.arange(np.floor(low), high + 1) / PER_DECADE)
        sharp = poles[poles.imag > 2 * abs(poles.real)]
        flanks = sharp.imag[:, None] + sharp.real[:, None] * np.array([-1, 0, 1])
        return np.unique(np.concatenate([[0, np.inf], lattice, flanks.ravel()]))

    @cached_property
    def scan_with_shoulders(self) -> Array:
        """Also between a sharp resonance and the lattice. A zero beside the pole pushes the peak out to there."""
        poles = to_half_plane(self.poles, self.plant.discrete)[:, None]
        offsets = poles.real * np.array([-_SHOULDER, _SHOULDER])
        shoulders = (poles.imag + offsets)[abs(offsets) < (10 ** (0.5 / PER_DECADE) - 1) * poles.imag]
        return np.union1d(self.scan, shoulders)

    def fine_scan(self, band: tuple[float, float] = WHOLE_AXIS) -> Array:
        """Frequencies between which a parabola finds a peak to about three digits."""
        return np.unique(subdivided(self.scan_with_shoulders).clip(*band))

    @property
    def in_time(self) -> System | DelayedSystem:
        return self._T1

    @cached_property
    def _T1(self) -> System:
        return self.plant.P11

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        if self.known_modes is not None:
            return self.known_modes
        poles, vectors = np.linalg.eig(self.plant.system.A)
        return poles, vectors

    @cached_property
    def _residues(self) -> tuple[Array, Array] | None:
        """C and B in the coordinates of the modes, unless those are ill-conditioned."""
        system, V = self.plant.system, self._modes[1]
        try:
            inverse = np.linalg.inv(V)
        except np.linalg.LinAlgError:
            return None
        # This is nearly the condition number for the best scaling of the states.
        if not (abs(inverse) @ abs(V)).max(initial=0) < _DIAGONALIZABLE:
            return None
        return system.C @ V, inverse @ system.B

    def _from_residues(self, frequencies: Array, rows: slice, columns: slice) -> Array:
        assert self._residues is not None
        C, B = self._residues
        points = boundary_points(np.minimum(frequencies, 1e150), self.plant.discrete)
        return (
            self.plant.system.D[rows, columns] + (C[rows] / (points[:, None] - self.poles)[:, None, :]) @ B[:, columns]
        )


def controller_loop(gain: Array, order: int) -> TunedLoop:
    """The loop with a continuous plant that is zero. Its poles are the controller's."""
    p, m = (count - order for count in gain.shape)
    return TunedPlant(Plant(System.static(np.zeros((m, p)), False), m, p), order).under(gain)
