"""The closed loop, as terms and constraints see it.

Every loop answers the same questions: its `response`, its `poles`, whether it `is_stable`, and what one `channel` of it
is. A `ClosedLoop` is for measuring a given controller. A `TunedLoop` also knows how it changes with the controller.

For tuning, the controller ``[[D, C], [B, A]]`` is a static gain on the plant with the controller's states appended. A
change dK of that gain changes the loop by ``T2 dK T3`` at first order, where T2 and T3 share the loop's states. So
gradients are matrices in the shape of the gain.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from normopt.lti.analysis.norms import Response
from normopt.lti.analysis.scalings import Structure, WarmStart
from normopt.lti.arrays import EPS, Array
from normopt.lti.domain import boundary_points, margins, to_half_plane
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.specs.channel import Channel

# The scan of a tuned loop has so many points in each decade.
PER_DECADE = 8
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
    _channels: dict[Channel, TunedPlant] = field(default_factory=dict)

    @cached_property
    def _appended(self) -> Plant:
        return appended(self.plant, self.order)

    def channel(self, channel: Channel) -> TunedPlant:
        if channel not in self._channels:
            self._channels[channel] = TunedPlant(channel.of_plant(self.plant), self.order)
        return self._channels[channel]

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
    _channels: dict[Channel, TunedLoop] = field(default_factory=dict)

    @staticmethod
    def of(plant: Plant, gain: Array) -> TunedLoop:
        """For a plant that has any states of the controller already."""
        return TunedLoop(_closed_by(plant, gain), gain, TunedPlant(plant, 0))

    def channel(self, channel: Channel) -> TunedLoop:
        if channel.is_whole((self.plant.nz, self.plant.nw)):
            return self
        if channel not in self._channels:
            loop = self.source.channel(channel).under(self.gain)
            self._channels[channel] = loop if channel.weight is not None else replace(loop, known_modes=self._modes)
        return self._channels[channel]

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
