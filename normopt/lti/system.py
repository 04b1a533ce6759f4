"""A state-space system on plain arrays, and its algebra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from normopt.lti.arrays import EPS, Array, block_diagonal, size, two_by_two, used_rows
from normopt.lti.domain import boundary_points, margins
from normopt.lti.graphs import product, reached
from normopt.lti.schur import Schur, resolvent, schur

# Complex numbers that one pass of a frequency response may hold at a time.
_RESPONSE_CHUNK = 4_000_000


@dataclass(frozen=True, eq=False)
class System:
    """``D + C (x I - A)^-1 B``, with x the variable s or z. Nothing writes to its arrays."""

    A: Array
    B: Array
    C: Array
    D: Array
    discrete: bool

    @staticmethod
    def static(D: Array, discrete: bool) -> System:
        return System(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D, discrete)

    def __reduce__(self) -> tuple[Any, ...]:
        return System, (self.A, self.B, self.C, self.D, self.discrete)  # without the cached Schur form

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
        """Of the balanced A, unless balancing costs B and C more than it gains, as for a nearly nilpotent A."""
        # A finely sampled A is nearly the identity, which would drown the rest.
        centre = float(self.discrete and bool(self.A.diagonal().sum() > 0.9 * self.order))
        A = self.A - centre * np.eye(self.order)
        form = schur(A)
        scale = np.linalg.norm(form.V, axis=1)
        inflated = size(form.T) * size(self.B / scale[:, None]) * size(self.C * scale)
        form = form if inflated <= 100 * size(A) * size(self.B) * size(self.C) else schur(A, balance=False)
        return form._replace(T=form.T + centre * np.eye(self.order), eigenvalues=form.eigenvalues + centre)

    @cached_property
    def triangular(self) -> System:
        """The same system in the coordinates of its Schur form."""
        return System(self.schur.T, self.schur.Vinv @ self.B, self.C @ self.schur.V, self.D, self.discrete)

    @property
    def poles(self) -> Array:
        return self.schur.eigenvalues

    def is_stable(self, decay: float = 0.0) -> bool:
        """Whether every pole has a margin of `decay`, by more than the rounding error of the fastest."""
        noise = 10 * EPS * abs(self.poles).max(initial=0)
        return bool((margins(self.poles, self.discrete) > decay + noise).all())

    def at(self, points: Array) -> Array:
        """The transfer matrix at complex points, stacked along the first axis."""
        values = np.empty((len(points), *self.shape), dtype=complex)
        if not self.order or not self.D.size:
            values[:] = self.D
            return values
        form, finite = self.triangular, np.isfinite(points)
        step = max(1, _RESPONSE_CHUNK // (self.order * self.shape[1]))
        if not finite.all():
            points = np.where(finite, points, points[finite.argmax()])  # any will do where D is the answer
        for start in range(0, len(points) * finite.any(), step):
            chunk = slice(start, start + step)
            states = resolvent(form.A, points[chunk], form.B).swapaxes(0, 1)
            np.matmul(form.C, states.view(float), out=values[chunk].view(float))
        values[~finite] = 0
        values += self.D
        return values

    def solved_at(self, points: Array) -> tuple[Array, Array]:
        """`at` by a solve for each point, which keeps a tiny gain accurate; and the size of the terms in each entry."""
        values, terms = np.zeros((len(points), *self.shape), dtype=complex), np.zeros((len(points), *self.shape))
        for k, point in enumerate(points):
            X = np.linalg.solve(point * np.eye(self.order) - self.A, self.B)
            values[k], terms[k] = self.D + self.C @ X, abs(self.D) + abs(self.C) @ abs(X)
        return values, terms

    def response(self, frequencies: Array) -> Array:
        """The frequency response; `lti.domain` says what a frequency is."""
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
        A = two_by_two(self.A, self.B @ first.C, np.zeros((first.order, self.order)), first.A)
        B, C = np.vstack([self.B @ first.D, first.B]), np.hstack([self.C, self.D @ first.C])
        return System(A, B, C, self.D @ first.D, self.discrete)

    def inverse(self) -> System:
        D = np.linalg.inv(self.D)
        return System(self.A - self.B @ D @ self.C, self.B @ D, -D @ self.C, D, self.discrete)

    def scaled(self, outputs: Array | float = 1.0, inputs: Array | float = 1.0) -> System:
        """``diag(outputs) G diag(inputs)``."""
        rows = np.reshape(outputs, (-1, 1))
        return System(self.A, self.B * inputs, rows * self.C, rows * self.D * inputs, self.discrete)

    def projected(self, V: Array, W: Array) -> System:
        """The system on the states ``W' x``, with ``W' V = I``."""
        return System(W.T @ self.A @ V, W.T @ self.B, self.C @ V, self.D, self.discrete)

    def restricted(self, states: Array) -> System:
        """The system on some of its states."""
        return System(self.A[states][:, states], self.B[states], self.C[:, states], self.D, self.discrete)

    def wired_states(self) -> Array:
        """Which states lie on a chain of non-zero entries from an input to an output."""
        links = self.A != 0
        driven, seen = used_rows(self.B)[:, None], used_rows(self.C.T)[:, None]
        return (reached(links, driven) & reached(links.T, seen))[:, 0]

    def pruned(self) -> System:
        """Without the states that the zeros of the matrices cut off."""
        return self.restricted(self.wired_states())

    def wiring(self) -> Array:
        """Which inputs lead to which outputs through non-zero entries."""
        return (self.D != 0) | product(self.C != 0, reached(self.A != 0, self.B != 0))

    def bilinear(self, scale: float = 1.0) -> System:
        """The system in the other time domain, under ``s = scale (z - 1) / (z + 1)``. Gramians stay the same."""
        eye, root = np.eye(self.order), np.sqrt(2 * scale)
        if self.discrete:
            R = np.linalg.inv(self.A + eye)
            RB = R @ self.B
            return System(scale * (eye - 2 * R), root * RB, root * self.C @ R, self.D - self.C @ RB, False)
        R = np.linalg.inv(scale * eye - self.A)
        RB = R @ self.B
        return System(2 * scale * R - eye, root * RB, root * self.C @ R, self.D + self.C @ RB, True)

    def continuous(self) -> System:
        """A continuous-time system with the same response at every frequency."""
        return self.bilinear() if self.discrete else self


def diagonal(systems: Sequence[System]) -> System:
    """The systems next to each other, each with its own inputs and outputs."""
    A, B, C, D = (block_diagonal([getattr(system, name) for system in systems]) for name in "ABCD")
    return System(A, B, C, D, systems[0].discrete)


def beside(systems: Sequence[System]) -> System:
    """``[G1 G2 ...]``."""
    A, B = (block_diagonal([getattr(system, name) for system in systems]) for name in "AB")
    C, D = (np.hstack([getattr(system, name) for system in systems]) for name in "CD")
    return System(A, B, C, D, systems[0].discrete)


def above(systems: Sequence[System]) -> System:
    """``[G1; G2; ...]``."""
    return beside([system.T for system in systems]).T


def placed(parts: Sequence[tuple[System, Array, Array]], shape: tuple[int, int], discrete: bool) -> System:
    """Systems as blocks of a larger one. Each comes with the outputs that it adds to, and the inputs it reads."""
    A = block_diagonal([system.A for system, _, _ in parts])
    B, C, D, end = np.zeros((len(A), shape[1])), np.zeros((shape[0], len(A))), np.zeros(shape), 0
    for system, outputs, inputs in parts:
        own = slice(end, end := end + system.order)
        B[own, inputs], C[outputs, own] = system.B, system.C
        D[outputs[:, None], inputs] += system.D
    return System(A, B, C, D, discrete)
