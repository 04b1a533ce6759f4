"""The generalized plant, and closing its loop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.domain import boundary_points
from normopt.lti.graphs import closure
from normopt.lti.system import System

# An algebraic loop that amplifies rounding errors by more than this counts as having no solution.
_ILL_POSED = 1e12
# One pass of a response may hold this many complex numbers in a matrix.
_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class Plant:
    """A system from (w, u) to (z, y), to be closed by ``u = K y``."""

    system: System
    nmeas: int
    ncon: int

    @property
    def discrete(self) -> bool:
        return self.system.discrete

    @property
    def nz(self) -> int:
        return self.system.shape[0] - self.nmeas

    @property
    def nw(self) -> int:
        return self.system.shape[1] - self.ncon

    @property
    def loop_shape(self) -> tuple[int, int]:
        return self.nz, self.nw

    @property
    def P11(self) -> System:
        return self.system[: self.nz, : self.nw]

    @property
    def P12(self) -> System:
        return self.system[: self.nz, self.nw :]

    @property
    def P21(self) -> System:
        return self.system[self.nz :, : self.nw]

    @property
    def P22(self) -> System:
        return self.system[self.nz :, self.nw :]

    @property
    def G(self) -> System:
        """The plant around which K is negative feedback."""
        return -self.P22

    @property
    def T(self) -> Plant:
        return Plant(self.system.T, self.ncon, self.nmeas)

    def with_channels(self, controls: Array, measurements: Array) -> Plant:
        """Return the plant with only these of its controls and measurements."""
        rows = np.concatenate([np.arange(self.nz), self.nz + measurements])
        columns = np.concatenate([np.arange(self.nw), self.nw + controls])
        return Plant(self.system[rows, columns], len(measurements), len(controls))

    def close(self, K: System) -> System:
        """Return the closed loop from w to z. Its states are the plant's, and then the controller's."""
        P11 = self.P11
        P22 = self.P22
        D12 = self.P12.D
        D21 = self.P21.D
        # These matrices give u and y in terms of (plant state, controller state, w).
        u = loop_inverse(K.D @ P22.D) @ np.hstack([K.D @ P22.C, K.C, K.D @ D21])
        y = np.hstack([P22.C, np.zeros((self.nmeas, K.order)), D21]) + P22.D @ u
        n = P11.order
        order = n + K.order
        states = np.vstack([P22.B @ u, K.B @ y])
        outputs = D12 @ u
        states[:n, :n] += P11.A
        states[:n, order:] += P11.B
        states[n:, n:order] += K.A
        outputs[:, :n] += P11.C
        return System(
            states[:, :order], states[:, order:], outputs[:, :order], outputs[:, order:] + P11.D, self.discrete
        )

    def closed_response(self, K: System, frequencies: Array) -> Array:
        """Compute the closed loop's response from the plant and the controller separately, by a solve per frequency.

        That is slow, but it stays accurate on stiff loops and under high gain, where a Schur form does not.
        """
        P = self.system
        n = P.order
        nw = self.nw
        nz = self.nz
        points = boundary_points(frequencies, self.discrete)
        values = np.empty((len(points), nz, nw), dtype=complex)
        for chunk in np.array_split(np.arange(len(points)), 1 + len(points) * (n + K.order) ** 2 // _CHUNK):
            finite = np.isfinite(points[chunk])[:, None, None]
            x = np.where(finite, points[chunk][:, None, None], 0)
            gain = K.D + K.C @ _solved(np.where(finite, x * np.eye(K.order) - K.A, np.eye(K.order)), finite * K.B)
            # The unknowns are the state and u; the columns of `rows` are these, and then w.
            state_rows = np.where(
                finite,
                np.hstack([P.A, P.B[:, nw:], P.B[:, :nw]]) - x * np.eye(n, n + P.shape[1]),
                np.eye(n, n + P.shape[1]),
            )
            output_rows = np.hstack([P.C, P.D[:, nw:], P.D[:, :nw]])
            rows = np.concatenate(
                [state_rows, gain @ output_rows[nz:] - np.eye(self.ncon, output_rows.shape[1], k=n)], axis=1
            )
            values[chunk] = output_rows[:nz, -nw:] - output_rows[:nz, :-nw] @ _solved(
                rows[:, :, :-nw], rows[:, :, -nw:]
            )
        return values


def _solved(matrices: Array, right: Array) -> Array:
    """Solve with one step of refinement, which makes the error small entry by entry however the rows are scaled."""
    if not matrices.size:
        return right
    inverse = np.linalg.inv(matrices)
    X = inverse @ right
    return X + inverse @ (right - matrices @ X)


def loop_inverse(gain: Array) -> Array:
    """Return ``(I - gain)^-1``, with exact zeros wherever no path leads."""
    eye = np.eye(len(gain))
    if not gain.any():
        return eye
    inverse = np.linalg.inv(eye - gain) * closure(gain != 0)
    if not abs(inverse.diagonal()).max() < _ILL_POSED:  # The diagonal does not depend on units.
        raise np.linalg.LinAlgError("the algebraic loop has no solution")
    return inverse


def fed_back(system: System) -> System:
    """Feed the output u of a system from (y, u) to u back to its input, and return the system from y to u."""
    m = system.shape[1] - system.shape[0]
    loop = loop_inverse(system.D[:, m:])
    Bu = system.B[:, m:]
    C = loop @ system.C
    D = loop @ system.D[:, :m]
    return System(system.A + Bu @ C, system.B[:, :m] + Bu @ D, C, D, system.discrete)


def with_injection(K: System, H: Array) -> System:
    """Return the system from (y, u) to u that has the state matrix ``A - H C``, and that is K when `fed_back`."""
    D = np.hstack([K.D, np.zeros((len(K.D), len(K.D)))])
    return System(K.A - H @ K.C, np.hstack([K.B - H @ K.D, H]), K.C, D, K.discrete)
