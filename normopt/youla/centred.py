"""The doubly coprime factorization whose X, Y, Xt and Yt are the factors of given local controllers.

Each controller gets an input ``e = Y u - X y`` and an output ``r = Yt^-1 y`` with no new states. T1, T2 and T3 are
then blocks of one closed loop, and Q = 0 is the given controller.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from normopt.lti.analysis.norms import stable_gradient
from normopt.lti.arrays import Array, selectors, two_by_two
from normopt.lti.optimal.riccati import optimal_gain, penalized
from normopt.lti.plant import Plant, with_injection
from normopt.lti.system import System, placed


@dataclass(frozen=True, eq=False)
class Local:
    """A station's controller, from the measurements that it reads to its controls."""

    controls: Array
    reads: Array
    K: System

    @cached_property
    def _injection(self) -> Array:
        """H of the normalized left factors."""
        return optimal_gain(penalized(self.K.T, 1.0)).T

    @property
    def filter(self) -> System:
        """The stable ``[X, I - Y]``."""
        return with_injection(self.K, self._injection)

    @cached_property
    def opened(self) -> System:
        """The controller with its added input and output, as a system from (y, e) to (u, r)."""
        K = self.K
        p, m = K.shape
        C = np.vstack([K.C, optimal_gain(penalized(K, 1.0))])
        D = two_by_two(K.D, np.eye(p), np.eye(m), np.zeros((m, p)))
        return System(K.A, np.hstack([K.B, self._injection]), C, D, K.discrete)

    def using(self, K: System) -> Local:
        """Return the same station with another controller."""
        return Local(self.controls, self.reads, K)

    def changed(self, Q: System) -> Local:
        """Return the station with ``e = Q r`` closed around its controller."""
        return self.using(Plant(self.opened, Q.shape[1], Q.shape[0]).close(Q))


Controller: TypeAlias = Sequence[Local]


def whole(controller: Controller, plant: Plant) -> System:
    """Join the stations into one system from all measurements to all controls."""
    blocks = [(station.K, station.controls, station.reads) for station in controller]
    return placed(blocks, (plant.ncon, plant.nmeas), plant.discrete)


@dataclass(frozen=True, eq=False)
class CentredLoop:
    """The loop from (w, e) to (z, r), where r holds one copy of a measurement for each station that reads it."""

    system: System
    plant: Plant
    mask: Array  # the entries of Q, from r to e, that stay within a station

    @staticmethod
    def of(plant: Plant, controller: Controller) -> CentredLoop:
        P = plant.system
        p, m = plant.ncon, plant.nmeas
        nz, nw = plant.nz, plant.nw
        ends = np.cumsum([0, *(len(station.reads) for station in controller)])
        mask = np.zeros((p, ends[-1]), dtype=bool)
        blocks = []
        for station, (start, end) in zip(controller, itertools.pairwise(ends), strict=True):
            copies = np.arange(start, end)
            outputs = np.append(station.controls, p + copies)
            inputs = np.append(station.reads, m + station.controls)
            blocks.append((station.opened, outputs, inputs))
            mask[np.ix_(station.controls, copies)] = True
        w, e, u, r = selectors(nw, p, p, ends[-1])
        drive = np.vstack([w, u])
        Cz, Cy = np.split(P.C, [nz])
        Dz, Dy = np.split(P.D @ drive, [nz])
        C = np.vstack([Cz, np.zeros((len(r), P.order)), Cy, np.zeros((p, P.order))])
        wired = System(P.A, P.B @ drive, C, np.vstack([Dz, r, Dy, e]), P.discrete)
        opened = placed(blocks, (p + len(r), m + p), P.discrete)
        return CentredLoop(Plant(wired, m + p, p + len(r)).close(opened), plant, mask)

    @cached_property
    def affine(self) -> Plant:
        """``[T1, T2; T3, T4]``: under ``e = Q r`` the closed loop is ``T1 + T2 Q (I - T4 Q)^-1 T3``."""
        p, m = self.mask.shape
        return Plant(self.system.triangular, m, p)

    def responses(self, frequencies: Array) -> tuple[Array, Array, Array]:
        """T1, T2 and T3."""
        return self.blocks(self.affine.system.response(frequencies))[:3]

    def blocks(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """T1, T2, T3 and T4, from samples of the whole loop."""
        nz, nw = self.plant.nz, self.plant.nw
        return values[:, :nz, :nw], values[:, :nz, nw:], values[:, nz:, :nw], values[:, nz:, nw:]

    @cached_property
    def gradient(self) -> System:
        """The stable part of ``T2* T1 T3*``, from the two Gramians of T1."""
        return stable_gradient(self.affine, self.affine.P11)
