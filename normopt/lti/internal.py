"""The internal model: poles on the stability boundary that a weight and the controller have in common.

Such a weight cannot be stabilized from outside the loop. But its states x are the errors e, integrated, which the
controller can do too. So the plant is given the measurement ``e + C x = Phi e``, where Phi is diagonal and has a stable
inverse. That is an ordinary problem, with the same pattern, and ``K = K' Phi`` has the poles exactly.

A controller may read the *wide* signals: ``Phi e``, then the errors that have a model, then x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.linalg as la

from normopt.lti.arrays import Array, block_diagonal
from normopt.lti.plant import Plant
from normopt.lti.realization import minimal
from normopt.lti.system import System

# A system whose poles come this close to the model's, beside the model's zeros, is not taken apart.
_CLOSE = 1e-6
# An input that cancels to this share no longer drives its state.
_CANCELLED = 1e-11


@dataclass(frozen=True, eq=False)
class InternalModel:
    """Phi, and the error that drives each of its states."""

    Phi: System
    owners: Array

    @staticmethod
    def of(poles: Sequence[Array], rate: float, discrete: bool) -> InternalModel:
        """For the boundary poles of each error."""
        chains = [_chain(own) for own in poles]
        A, B = (block_diagonal([chain[k] for chain in chains]) for k in (0, 1))
        return InternalModel.around(A, B, np.repeat(np.arange(len(poles)), list(map(len, poles))), rate, discrete)

    @staticmethod
    def around(A: Array, B: Array, owners: Array, rate: float, discrete: bool) -> InternalModel:
        """With the zeros of Phi at about this rate from its poles, by Ackermann's formula."""
        C = np.zeros(B.T.shape)
        for j in np.unique(owners):
            own, eye = A[np.ix_(owners == j, owners == j)], np.eye((owners == j).sum())
            poles = np.linalg.eigvals(own)
            zeros = poles * (1 - min(rate, 0.5)) if discrete else poles - rate
            powers = [np.linalg.matrix_power(own - discrete * eye, k) @ B[owners == j, j] for k in range(len(own))]
            C[j, owners == j] = (
                np.linalg.solve(powers, eye[-1]) @ reduce(np.matmul, (own - z * eye for z in zeros))
            ).real
        return InternalModel(System(A, B, C, np.eye(len(C)), discrete), owners)

    @property
    def order(self) -> int:
        return len(self.owners)

    @cached_property
    def sources(self) -> Array:
        """The error behind each wide signal."""
        return np.concatenate([np.arange(self.Phi.shape[0]), np.unique(self.owners), self.owners])

    @cached_property
    def errors(self) -> Array:
        """Where each plain error stands among the wide signals."""
        places, modelled = np.arange(self.Phi.shape[0]), np.unique(self.owners)
        places[modelled] = len(places) + np.arange(len(modelled))
        return places

    @property
    def states(self) -> Array:
        """Where x stands among them."""
        return np.arange(len(self.sources) - self.order, len(self.sources))

    @cached_property
    def from_errors(self) -> System:
        """The wide signals, as the controller makes them."""
        Phi, m = self.Phi, self.Phi.shape[0]
        C, D = np.zeros((len(self.sources), self.order)), np.eye(m)[self.sources]
        C[:m], C[self.states], D[self.states] = Phi.C, np.eye(self.order), 0
        return replace(Phi, C=C, D=D)

    def widened(self, plant: Plant) -> Plant:
        """The plant, whose last states are x, with the wide signals as its measurements."""
        P, nz, front = plant.system, plant.nz, self.from_errors
        C = front.D @ P.C[nz:]
        C[:, -self.order :] = front.C
        return Plant(
            replace(P, C=np.vstack([P.C[:nz], C]), D=np.vstack([P.D[:nz], front.D @ P.D[nz:]])), len(C), plant.ncon
        )

    def narrowed(self, K: System) -> System:
        """From a system on the wide signals, the one on ``Phi e``."""
        front = self.from_errors
        return K @ replace(front, A=front.A - front.B @ self.Phi.C, C=front.C - front.D @ self.Phi.C)

    def parts(self, reads: Array) -> Array:
        """The wide signals that ``Phi e`` is made of, for these errors."""
        return np.append(self.errors[reads], self.states[np.isin(self.owners, reads)])

    def apart(self, K: System, reads: Array) -> tuple[System, Array]:
        """A system whose first inputs are ``Phi e`` for some errors, on their `parts` instead; and what it now reads.

        The states lose their share of x, which then only passes through. A pole on a zero of Phi becomes hidden.
        """
        own, count = np.isin(self.owners, reads), len(reads)
        Phi = self.Phi[reads, reads].restricted(own)
        rate = abs(Phi.B @ Phi.C).diagonal().max(initial=0)
        if not own.any() or abs(K.poles[:, None] - Phi.poles).min(initial=np.inf) <= _CLOSE * rate:
            return K, reads
        X = la.solve_sylvester(K.A, -Phi.A, -K.B[:, :count] @ Phi.C) if K.order else np.zeros((0, Phi.order))
        B = K.B[:, :count] - X @ Phi.B
        B = np.hstack([B * (abs(B) > _CANCELLED * abs(K.B[:, :count])), 0 * X, K.B[:, count:]])
        return replace(
            K, B=B, D=np.hstack([K.D[:, :count], K.D[:, :count] @ Phi.C + K.C @ X, K.D[:, count:]])
        ), self.parts(reads)

    def on_wide(self, K: System) -> System:
        """From a system on the errors, the shortest on the wide signals. It leaves the model's poles to the model."""
        found = self.spread(minimal(K @ self.Phi.inverse()))
        return replace(found, D=found.D * K.wiring()[:, self.sources])

    def spread(self, K: System) -> System:
        """The same from a system on ``Phi e``."""
        K, reads = self.apart(K, np.arange(K.shape[1]))
        return minimal(K @ System.static(np.eye(len(self.sources))[reads], K.discrete))


def _chain(poles: Array) -> tuple[Array, Array]:
    """(A, b) with a section for each real pole or pair, each driven by the one before."""
    sections = [np.array([[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]]) for p in poles if p.imag >= 0]
    A, b, start = block_diagonal(sections), np.zeros((len(poles), 1)), 0
    for section, end in zip(sections, np.cumsum([len(section) for section in sections]), strict=True):
        if end == len(section):
            b[end - 1] = 1
        else:
            A[end - 1, start] = 1
        start = end - len(section)
    return A, b
