"""A state-space system on plain arrays, and its algebra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from normopt.lti.arrays import (
    EPS,
    Array,
    block_diagonal,
    size,
    times,
    two_by_two,
    used_rows,
)
from normopt.lti.domain import boundary_points, margins
from normopt.lti.graphs import product, reached
from normopt.lti.schur import Schur, resolvent, schur

# One pass of a frequency response may hold this many complex numbers at a time.
_RESPONSE_CHUNK = 4_000_000


@dataclass(frozen=True, eq=False)
class System:
    """The system ``D + C (x I - A)^-1 B``, where x is the variable s or z. Nothing writes to its arrays."""

    A: Array
    B: Array
    C: Array
    D: Array
    discrete: bool

    @staticmethod
    def static(D: Array, discrete: bool) -> System:
        return System(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D, discrete)

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self.A, self.B, self.C, self.D, self.discrete)  # The cached Schur form is left out.

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def shape(self) -> tuple[int, int]:
        return self.D.shape[0], self.D.shape[1]

    @property
    def T(self) -> System:
        return System(self.A.T, self.C.T, self.B.T, self.D.T, self.discrete)

    @cached_property
    def schur(self) -> Schur:
        """The Schur form of A.

        A is balanced first, unless that inflates B and C by more than it gains, as for a nearly nilpotent A.
        """
        # A finely sampled A is nearly the identity, which would drown the rest.
        centre = float(self.discrete and bool(self.A.diagonal().sum() > 0.9 * self.order))
        A = self.A - centre * np.eye(self.order)
        form = schur(A)
        scale = np.linalg.norm(form.V, axis=1)
        inflated = size(form.T) * size(self.B / scale[:, None]) * size(self.C * scale)
        if not inflated <= 100 * size(A) * size(self.B) * size(self.C):
            form = schur(A, balance=False)
        return form._replace(T=form.T + centre * np.eye(self.order), eigenvalues=form.eigenvalues + centre)

    @cached_property
    def triangular(self) -> System:
        """The same system in the coordinates of its Schur form."""
        return System(self.schur.T, times(self.schur.Vinv, self.B), times(self.C, self.schur.V), self.D, self.discrete)

    @property
    def poles(self) -> Array:
        return self.schur.eigenvalues

    @property
    def extent(self) -> float:
        """The largest entry of the balanced state matrix. The rounding errors of the poles are relative to it."""
        return float(abs(self.schur.T).max(initial=0))

    def is_stable(self, decay: float = 0.0) -> bool:
        """Tell whether every pole has a margin of `decay`, by more than the rounding error of the fastest pole."""
        noise = 10 * EPS * abs(self.poles).max(initial=0)
        return bool((margins(self.poles, self.discrete) > decay + noise).all())

    def at(self, points: Array) -> Array:
        """Evaluate the transfer matrix at complex points, and stack the values along the first axis."""
        values = np.empty((len(points), *self.shape), dtype=complex)
        if not self.order or not self.D.size:
            values[:] = self.D
            return values
        form = self.triangular
        finite = np.isfinite(points)
        step = max(1, _RESPONSE_CHUNK // (self.order * self.shape[1]))
        if not finite.all():
            # At infinity the value is D, so any finite point can stand in there.
            points = np.where(finite, points, points[finite.argmax()])
        count = len(points) if finite.any() else 0
        for start in range(0, count, step):
            chunk = slice(start, start + step)
            states = resolvent(form.A, points[chunk], form.B).swapaxes(0, 1)
            np.matmul(form.C, states.view(float), out=values[chunk].view(float))
        values[~finite] = 0
        values += self.D
        return values

    def solved_at(self, points: Array) -> tuple[Array, Array]:
        """Evaluate the transfer matrix by a solve at each point, which keeps a tiny gain more accurate than `at` does.

        Return the values, and the size of the terms that add up to each entry.
        """
        values = np.zeros((len(points), *self.shape), dtype=complex)
        terms = np.zeros((len(points), *self.shape))
        for k, point in enumerate(points):
            X = np.linalg.solve(point * np.eye(self.order) - self.A, self.B)
            values[k] = self.D + self.C @ X
            terms[k] = abs(self.D) + abs(self.C) @ abs(X)
        return values, terms

    def largest_entries(self, points: Array) -> tuple[Array, Array]:
        """Return what `solved_at` does, as the largest magnitude of each entry over the points."""
        values, terms = self.solved_at(points)
        return abs(values).max(axis=0), terms.max(axis=0)

    def response(self, frequencies: Array) -> Array:
        """Return the frequency response. `lti.domain` says what a frequency is in discrete time."""
        return self.at(boundary_points(frequencies, self.discrete))

    def __getitem__(self, index: tuple[Any, Any]) -> System:
        rows, columns = index
        return System(self.A, self.B[:, columns], self.C[rows], self.D[rows][:, columns], self.discrete)

    def __neg__(self) -> System:
        return System(self.A, self.B, -self.C, -self.D, self.discrete)

    def __add__(self, other: System) -> System:
        A = block_diagonal([self.A, other.A])
        return System(A, np.vstack([self.B, other.B]), np.hstack([self.C, other.C]), self.D + other.D, self.discrete)

    def __sub__(self, other: System) -> System:
        return self + -other

    def __matmul__(self, first: System) -> System:
        A = two_by_two(self.A, times(self.B, first.C), np.zeros((first.order, self.order)), first.A)
        B = np.vstack([times(self.B, first.D), first.B])
        C = np.hstack([self.C, times(self.D, first.C)])
        return System(A, B, C, times(self.D, first.D), self.discrete)

    def inverse(self) -> System:
        D = np.linalg.inv(self.D)
        return System(self.A - self.B @ D @ self.C, self.B @ D, -D @ self.C, D, self.discrete)

    def scaled(self, outputs: Array | float = 1.0, inputs: Array | float = 1.0) -> System:
        """Return ``diag(outputs) G diag(inputs)``."""
        rows = np.reshape(outputs, (-1, 1))
        return System(self.A, self.B * inputs, rows * self.C, rows * self.D * inputs, self.discrete)

    def projected(self, V: Array, W: Array) -> System:
        """Project the system on the states ``W' x``, where ``W' V = I``."""
        return System(times(times(W.T, self.A), V), times(W.T, self.B), times(self.C, V), self.D, self.discrete)

    def restricted(self, states: Array) -> System:
        """Keep only these states."""
        return System(self.A[states][:, states], self.B[states], self.C[:, states], self.D, self.discrete)

    def wired_states(self) -> Array:
        """Mark the states that lie on a chain of non-zero entries from an input to an output."""
        links = self.A != 0
        driven = used_rows(self.B)[:, None]
        seen = used_rows(self.C.T)[:, None]
        return (reached(links, driven) & reached(links.T, seen))[:, 0]

    def pruned(self) -> System:
        """Drop the states that the zeros of the matrices cut off."""
        wired = self.wired_states()
        return self if wired.all() else self.restricted(wired)

    def wiring(self) -> Array:
        """Mark which inputs lead to which outputs through non-zero entries."""
        return (self.D != 0) | product(self.C != 0, reached(self.A != 0, self.B != 0))

    def bilinear(self, scale: float = 1.0) -> System:
        """Map the system to the other time domain by ``s = scale (z - 1) / (z + 1)``. The Gramians stay the same."""
        eye = np.eye(self.order)
        root = np.sqrt(2 * scale)
        if self.discrete:
            R = np.linalg.inv(self.A + eye)
            RB = R @ self.B
            return System(scale * (eye - 2 * R), root * RB, root * self.C @ R, self.D - self.C @ RB, False)
        R = np.linalg.inv(scale * eye - self.A)
        RB = R @ self.B
        return System(2 * scale * R - eye, root * RB, root * self.C @ R, self.D + self.C @ RB, True)

    def continuous(self) -> System:
        """Return a continuous-time system with the same response at every frequency."""
        return self.bilinear() if self.discrete else self


def diagonal(systems: Sequence[System]) -> System:
    """Return ``diag(G1, G2, ...)``, in which each system keeps separate inputs and outputs."""
    A, B, C, D = (block_diagonal([getattr(system, name) for system in systems]) for name in "ABCD")
    return System(A, B, C, D, systems[0].discrete)


def beside(systems: Sequence[System]) -> System:
    """Return ``[G1 G2 ...]``."""
    A, B = (block_diagonal([getattr(system, name) for system in systems]) for name in "AB")
    C, D = (np.hstack([getattr(system, name) for system in systems]) for name in "CD")
    return System(A, B, C, D, systems[0].discrete)


def above(systems: Sequence[System]) -> System:
    """Return ``[G1; G2; ...]``."""
    return beside([system.T for system in systems]).T


def placed(blocks: Sequence[tuple[System, Array, Array]], shape: tuple[int, int], discrete: bool) -> System:
    """Assemble a system from blocks. Each is a system, the outputs that it adds to, and the inputs that it reads."""
    A = block_diagonal([system.A for system, _, _ in blocks])
    B = np.zeros((len(A), shape[1]))
    C = np.zeros((shape[0], len(A)))
    D = np.zeros(shape)
    start = 0
    for system, outputs, inputs in blocks:
        states = slice(start, start + system.order)
        start = states.stop
        B[states, inputs] = system.B
        C[outputs, states] = system.C
        D[outputs[:, None], inputs] += system.D
    return System(A, B, C, D, discrete)
