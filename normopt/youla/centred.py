"""The doubly coprime factorization whose X, Y, Xt and Yt are the factors of given local controllers.

Each controller gets an input ``e = Y u - X y`` and an output ``r = Yt^-1 y`` on its own states. Every factor of the
plant, and T1, T2 and T3, is then a block of one closed loop, and Q = 0 is the given controller.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from normopt.lti.arrays import Array, selectors, two_by_two
from normopt.lti.norms import stable_gradient
from normopt.lti.plant import Plant, with_injection
from normopt.lti.riccati import optimal_gain, penalized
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
        """From (y, e) to (u, r)."""
        K, (p, m) = self.K, self.K.shape
        C = np.vstack([K.C, optimal_gain(penalized(K, 1.0))])
        D = two_by_two(K.D, np.eye(p), np.eye(m), np.zeros((m, p)))
        return System(K.A, np.hstack([K.B, self._injection]), C, D, K.discrete)

    def using(self, K: System) -> Local:
        return Local(self.controls, self.reads, K)

    def changed(self, Q: System) -> Local:
        """With ``e = Q r``."""
        return self.using(Plant(self.opened, Q.shape[1], Q.shape[0]).close(Q))


Controller: TypeAlias = Sequence[Local]


def whole(controller: Controller, plant: Plant) -> System:
    return placed(
        [(part.K, part.controls, part.reads) for part in controller], (plant.ncon, plant.nmeas), plant.discrete
    )


@dataclass(frozen=True, eq=False)
class CentredLoop:
    """The loop from (w, e, b, a) to (z, r, u, y), where b is added to the plant's input and a to what is measured.

    r holds one copy of a measurement for each station that reads it.
    """

    system: System
    plant: Plant
    mask: Array  # the entries of Q, from r to e, that stay within a station

    @staticmethod
    def of(plant: Plant, controller: Controller) -> CentredLoop:
        P, p, m, nw, nz = plant.system, plant.ncon, plant.nmeas, plant.nw, plant.nz
        ends = np.cumsum([0, *(len(part.reads) for part in controller)])
        copies, parts = [np.arange(*pair) for pair in itertools.pairwise(ends)], []
        mask = np.zeros((p, ends[-1]), dtype=bool)
        for part, own in zip(controller, copies, strict=True):
            parts.append((part.opened, np.append(part.controls, p + own), np.append(part.reads, m + part.controls)))
            mask[np.ix_(part.controls, own)] = True
        w, e, b, a, u, r = selectors(nw, p, p, m, p, ends[-1])
        drive = np.vstack([w, u + b])
        (Cz, Cy), (Dz, Dy) = np.split(P.C, [nz]), np.split(P.D @ drive, [nz])
        C = np.vstack([Cz, np.zeros((len(r) + p, P.order)), Cy, Cy, np.zeros((p, P.order))])
        wired = System(P.A, P.B @ drive, C, np.vstack([Dz, r, u, Dy, Dy + a, e]), P.discrete)
        opened = placed(parts, (p + len(r), m + p), P.discrete)
        return CentredLoop(Plant(wired, m + p, p + len(r)).close(opened), plant, mask)

    @cached_property
    def affine(self) -> Plant:
        """``[T1, T2; T3, T4]``: under ``e = Q r`` the closed loop is ``T1 + T2 Q (I - T4 Q)^-1 T3``."""
        (p, m), form = self.mask.shape, self.system.triangular
        return Plant(form[: self.plant.nz + m, : self.plant.nw + p], m, p)

    def responses(self, frequencies: Array) -> tuple[Array, Array, Array]:
        values, nz, nw = self.affine.system.response(frequencies), self.plant.nz, self.plant.nw
        return values[:, :nz, :nw], values[:, :nz, nw:], values[:, nz:, :nw]

    def fractions(self, frequencies: Array) -> tuple[Array, Array]:
        """``[-Nt, Mt]`` and ``[M; N]``, where no measurement is read twice."""
        (p, m), nz, nw = self.mask.shape, self.plant.nz, self.plant.nw
        left = self.system[nz : nz + m, nw + p :].response(frequencies)
        right = self.system[nz + m :, nw : nw + p].response(frequencies)
        return left, right * np.repeat([1, -1], [p, m])[:, None]

    @cached_property
    def gradient(self) -> System:
        """The stable part of ``T2* T1 T3*``, from the two Gramians of T1."""
        return stable_gradient(self.affine, self.affine.P11)
