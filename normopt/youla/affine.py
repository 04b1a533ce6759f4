"""The closed loop as ``T1 + T2 Q T3``, for the factorization of a state feedback and an observer.

The controller is ``u = -F xhat + Q r``, where r is the observer's innovation. Each of T1, T2, T3 is realized
directly, so no unstable pole has to cancel numerically.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.lti.arrays import Array, times, two_by_two
from normopt.lti.models.realization import minimal
from normopt.lti.optimal.riccati import with_feedback
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.youla.equation import Change
from normopt.youla.factors import Factors


@dataclass(frozen=True, eq=False)
class AffineLoop:
    T1: System
    T2: System
    T3: System

    @property
    def discrete(self) -> bool:
        return self.T1.discrete

    def responses(self, frequencies: Array) -> tuple[Array, Array, Array]:
        return self.T1.response(frequencies), self.T2.response(frequencies), self.T3.response(frequencies)

    def carriers(self) -> list[System]:
        """Systems whose poles, together, are those of T1 and of the product of T2 and T3."""
        return [self.T1, self.T2, self.T3]


@dataclass(frozen=True, eq=False)
class ObserverLoop(AffineLoop):
    """The loop of `plant` under the gains of ``A - B F`` and ``A - L C``, with (A, B, C, D) its G."""

    plant: Plant
    F: Array
    L: Array

    @staticmethod
    def of(plant: Plant, F: Array, L: Array) -> ObserverLoop:
        P11 = plant.P11
        T2 = with_feedback(plant.P12, F)
        T3 = with_feedback(plant.P21.T, -L.T).T
        # The states of T1 are the plant's and the observer's error.
        A = two_by_two(T2.A, times(T2.B, F), np.zeros_like(T3.A), T3.A)
        T1 = System(A, np.vstack([P11.B, T3.B]), np.hstack([T2.C, times(T2.D, F)]), P11.D, plant.discrete)
        return ObserverLoop(T1, T2, T3, plant, F, L)

    def carriers(self) -> list[System]:
        return [self.T2, self.T3]

    @cached_property
    def factors(self) -> Factors:
        return Factors.from_gains(self.plant.G, self.F, self.L)

    def in_terms_of(self, other: Factors) -> AffineLoop:
        """T1, T2 and T3 for the Q of another factorization of the same plant."""
        change = Change(self.factors, other)
        T1 = minimal(self.T1 + self.T2 @ change.Q0 @ self.T3, strict=True)
        T2 = minimal(self.T2 @ change.U, strict=True)
        T3 = minimal(change.Ut @ self.T3, strict=True)
        return AffineLoop(T1, T2, T3)

    @cached_property
    def _halves(self) -> tuple[System, System]:
        """The system of the plant's state under feedback, and that of the observer's error."""
        T2, T3, P11 = self.T2, self.T3, self.plant.P11
        state = System(T2.A, np.hstack([P11.B, T2.B]), T2.C, np.hstack([P11.D, T2.D]), self.discrete)
        D = np.vstack([np.zeros((len(self.F), T3.shape[1])), T3.D])
        return state, System(T3.A, T3.B, np.vstack([self.F, T3.C]), D, self.discrete)

    def responses(self, frequencies: Array) -> tuple[Array, Array, Array]:
        """Sample T1, T2 and T3 by two solves of the plant's order. The three systems separately would take four."""
        state, error = (half.response(frequencies) for half in self._halves)
        nw, p = self.plant.nw, self.plant.ncon
        T2 = np.ascontiguousarray(state[:, :, nw:])
        T3 = np.ascontiguousarray(error[:, p:])
        return state[:, :, :nw] + T2 @ error[:, :p], T2, T3
