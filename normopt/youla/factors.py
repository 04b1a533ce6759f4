"""A doubly coprime factorization on plain arrays, and the maps between Q and K."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from normopt.lti.analysis.norms import telling_frequencies
from normopt.lti.arrays import Array, times
from normopt.lti.graphs import reached
from normopt.lti.plant import Plant
from normopt.lti.system import System, beside
from normopt.sparsity.stations import StationBlock


@dataclass(frozen=True, eq=False)
class Factors:
    """``left = [Y, X; -Nt, Mt]`` and its inverse ``right = [M, -Xt; N, Yt]``, both stable. M is p by p."""

    left: System
    right: System
    p: int

    @staticmethod
    def from_gains(G: System, F: Array, L: Array) -> Factors:
        """The factorization of the state feedback ``A - B F`` and the observer ``A - L C``."""
        m, p = G.shape
        A, B, C, D = G.A, G.B, G.C, G.D
        left_D, right_D = np.eye(p + m), np.eye(p + m)
        left_D[p:, :p], right_D[p:, :p] = -D, D
        left = System(A - times(L, C), np.hstack([B - times(L, D), L]), np.vstack([F, -C]), left_D, G.discrete)
        right = System(A - times(B, F), np.hstack([B, L]), np.vstack([-F, C - times(D, F)]), right_D, G.discrete)
        return Factors(left, right, p)

    @property
    def m(self) -> int:
        return self.left.shape[0] - self.p

    def factor(self, name: str) -> System:
        """Return one of the eight factors by its name, such as "Mt"."""
        first, second = slice(self.p), slice(self.p, None)
        whole, rows, columns, sign = {
            "Y": (self.left, first, first, 1),
            "X": (self.left, first, second, 1),
            "Nt": (self.left, second, first, -1),
            "Mt": (self.left, second, second, 1),
            "M": (self.right, first, first, 1),
            "Xt": (self.right, first, second, -1),
            "N": (self.right, second, first, 1),
            "Yt": (self.right, second, second, 1),
        }[name]
        return whole[rows, columns].scaled(sign).pruned()

    def plant(self) -> System:
        """``G = N M^-1``."""
        return right_fraction(self.right[:, : self.p], self.p)

    def controller(self, Q: System) -> System:
        """``K = (Y - Q Nt)^-1 (X + Q Mt)``. Raises `LinAlgError` if that is improper."""
        return left_fraction(beside([System.static(np.eye(self.p), Q.discrete), Q]) @ self.left, self.p)

    def station_rows(self, station: StationBlock, Q: System) -> System:
        """A station's rows of ``u = X_Q y + (I - Y_Q) u``, for its block of Q. The factors must have the pattern.

        They are stable, and take only the station's measurements, its upstream controls and its controls.
        """
        p = self.p
        count = len(station.controls)
        rows = np.concatenate([station.controls, p + station.reads])
        columns = np.concatenate([p + station.reads, station.upstream, station.controls])
        signs = np.where(columns < p, -1.0, 1.0)
        left = self.left
        states = np.flatnonzero(self._seen[rows].any(axis=0))
        A, B, C, D = (
            left.A[states[:, None], states],
            left.B[states[:, None], columns],
            left.C[rows[:, None], states],
            left.D[rows[:, None], columns],
        )
        # [I, Q] [X, -Y; Mt, Nt], plus the identity on the station's controls
        passing = System(
            Q.A, np.hstack([np.zeros((Q.order, count)), Q.B]), Q.C, np.hstack([np.eye(count), Q.D]), Q.discrete
        )
        whole = passing @ System(A, B * signs, C, D * signs, left.discrete)
        return replace(whole, D=whole.D + np.eye(count, len(columns), k=len(columns) - count))

    @cached_property
    def _seen(self) -> Array:
        """Mark the states that lead to each output of `left`."""
        return reached(self.left.A.T != 0, self.left.C.T != 0).T.copy()

    def parameter(self, K: System) -> System:
        """The Q of the controller K. It has the closed loop's poles, so it is stable when K stabilizes."""
        # (u, g) = right (a, b) with u = -K g gives a = -Q b. Solve the first row for a, and close the loop.
        p, right = self.p, self.right
        inverse = np.linalg.inv(right.D[:p, :p])
        a = inverse @ np.hstack([-right.C[:p], -right.D[:p, p:], np.eye(p)])  # in terms of (state, b, u)
        states = np.hstack([right.A, right.B[:, p:], np.zeros((right.order, p))]) + right.B[:, :p] @ a
        g = np.hstack([right.C[p:], right.D[p:, p:], np.zeros((self.m, p))]) + right.D[p:, :p] @ a
        outputs = -np.vstack([a, g])
        n = right.order
        loop = System(states[:, :n], states[:, n:], outputs[:, :n], outputs[:, n:], right.discrete)
        return Plant(loop, self.m, p).close(K)

    def bezout_residual(self) -> float:
        """How far ``left right`` is from the identity on the boundary, relative to the sizes of the two."""
        frequencies = self.frequencies()
        left, right = self.left.response(frequencies), self.right.response(frequencies)
        errors = np.linalg.norm(left @ right - np.eye(self.p + self.m), axis=(1, 2))
        return float((errors / np.linalg.norm(abs(left) @ abs(right), axis=(1, 2))).max())

    def frequencies(self, *others: System) -> Array:
        """Frequencies at which an identity between these factors and other stable systems would show a flaw."""
        poles = np.concatenate([system.poles for system in (self.left, self.right, *others)])
        return telling_frequencies(poles, self.left.discrete)

    def scaled(self, controls: Array, measurements: Array) -> Factors:
        """The factorization of ``diag(measurements) G diag(controls)``."""
        scale = np.append(1 / controls, measurements)
        return Factors(self.left.scaled(scale, 1 / scale), self.right.scaled(scale, 1 / scale), self.p)


def left_fraction(pair: System, size: int) -> System:
    """``D^-1 N`` from a realization of ``[D, N]``, on the same states. D has `size` columns."""
    lead = pair.D[:, :size]
    if np.linalg.cond(lead / np.maximum(np.linalg.norm(lead, axis=0), 1e-300)) > 1e14:
        raise np.linalg.LinAlgError("the denominator is singular at infinity")
    C = np.linalg.solve(lead, pair.C)
    D = np.linalg.solve(lead, pair.D[:, size:])
    return System(pair.A - pair.B[:, :size] @ C, pair.B[:, size:] - pair.B[:, :size] @ D, C, D, pair.discrete)


def right_fraction(pair: System, size: int) -> System:
    """``N D^-1`` from a realization of ``[D; N]``."""
    return left_fraction(pair.T, size).T
