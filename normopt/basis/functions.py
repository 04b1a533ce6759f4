"""Orthonormal rational functions with given poles (Takenaka and Malmquist), and expansions in them.

A *pole list* holds both members of each complex pair. Each real pole or pair makes one all-pass section, and the
functions are the states of the sections in cascade. Function 0 is always the constant.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from normopt.basis.grid import quadrature
from normopt.lti.arrays import Array, block_diagonal, used_rows
from normopt.lti.domain import boundary_points
from normopt.lti.system import System


def _section(pole: complex, discrete: bool) -> tuple[Array, Array, Array, float]:
    """The balanced all-pass (A, b, c, d) with one real pole or one complex pair."""
    p, r = pole.real, abs(pole)
    if not discrete:
        A = np.array([[2 * p, -r], [r, 0]] if pole.imag else [[p]])
        b = np.array([np.sqrt(-4 * p), 0] if pole.imag else [np.sqrt(-2 * p)])
        return A, b, -b, 1.0
    if not pole.imag:
        b = np.array([np.sqrt((1 - p) * (1 + p))])
        return np.array([[p]]), b, b, -p
    k1, k2 = -2 * p / (1 + r**2), r**2  # the reflection coefficients of a normalized lattice
    c1, c2 = abs(1 - pole) * abs(1 + pole) / (1 + k2), np.sqrt((1 - k2) * (1 + k2))
    return np.array([[-k1 * k2, -k2 * c1], [c1, -k1]]), np.array([c2, 0]), np.array([c2 * k1, c2 * c1]), k2


def cascade(poles: Array, discrete: bool) -> tuple[Array, Array]:
    """(A, b) for which ``(x I - A)^-1 b`` lists the functions after the constant."""
    n = len(poles)
    A, b, c, d = np.zeros((n, n)), np.zeros(n), np.zeros(n), 1.0
    start = 0
    for pole in poles[poles.imag >= 0]:
        A_k, b_k, c_k, d_k = _section(complex(pole), discrete)
        states = slice(start, start + len(b_k))
        # The output (c, d) of the sections so far drives section k, whose output then takes its place.
        A[states] = np.outer(b_k, c)
        A[states, states] = A_k
        b[states] = b_k * d
        c = d_k * c
        c[states] = c_k
        d = d_k * d
        start = states.stop
    return A, b


def sample(poles: Array, frequencies: Array, discrete: bool) -> Array:
    """The functions' values, with axes (frequency, function)."""
    values = np.zeros((len(frequencies), len(poles) + 1), dtype=complex)
    values[:, 0] = 1
    x = boundary_points(frequencies, discrete)
    finite = np.isfinite(x)
    x = x[finite, None]
    pole = poles[poles.imag >= 0].astype(complex)
    pair = pole.imag > 0
    p, r = pole.real, abs(pole)
    denominator = (x - pole) * np.where(pair, x - pole.conj(), 1)
    if discrete:
        mirror = (1 - pole.conj() * x) * np.where(pair, 1 - pole * x, 1)
        gain = np.sqrt((1 - r) * (1 + r) * np.where(pair, 1 + r**2, 1))
        first = x - 2 * p / (1 + r**2)
        second = abs(1 - pole) * abs(1 + pole) / (1 + r**2)
    else:
        mirror = (x + pole.conj()) * np.where(pair, x + pole, 1)
        gain = np.sqrt(-p * np.where(pair, 4, 2))
        first, second = x, r
    entering = np.ones_like(denominator)
    entering[:, 1:] = np.cumprod(mirror / denominator, axis=1)[:, :-1]
    entering *= gain / denominator
    both = np.stack([entering * np.where(pair, first, 1), entering * second], axis=2)
    values[finite, 1:] = both[:, np.stack([np.ones_like(pair), pair], axis=1)]
    return values


@dataclass(frozen=True, eq=False)
class Expansion:
    """The stable system ``sum_k coefficients[k] * function_k``."""

    coefficients: Array
    poles: Array
    discrete: bool

    @staticmethod
    def fitted(response: Callable[[Array], Array], feedthrough: Array, poles: Array, discrete: bool) -> Expansion:
        """The expansion of a stable system whose poles are among `poles`, from its frequency response."""
        frequencies, weights = quadrature(poles, discrete)
        weighted = sample(poles, frequencies, discrete).conj() * weights[:, None]
        coefficients = np.tensordot(weighted, response(frequencies) - feedthrough, axes=(0, 0)).real
        coefficients[0] = feedthrough
        return Expansion(coefficients, poles, discrete)

    def response(self, frequencies: Array) -> Array:
        return np.tensordot(sample(self.poles, frequencies, self.discrete), self.coefficients, axes=1)

    def realized(self) -> System:
        A, b = cascade(self.poles, self.discrete)
        return realized(A, b, self.coefficients, self.discrete)


def realized(A: Array, b: Array, coefficients: Array, discrete: bool) -> System:
    """The expansion in the cascade (A, b), with a copy of it for each row or column in use, whichever are fewer."""
    rows = used_rows(coefficients[1:].swapaxes(0, 1))
    if rows.sum() > used_rows(coefficients[1:].T).sum():
        return realized(A, b, coefficients.swapaxes(1, 2), discrete).T
    B = coefficients[1:, rows].swapaxes(0, 1).reshape(len(b) * rows.sum(), coefficients.shape[2])
    copies = int(rows.sum())
    C = (np.eye(len(rows))[:, rows, None] * b).reshape(len(rows), len(B))
    return System(block_diagonal([A.T] * copies), B, C, coefficients[0], discrete)


def functions_of(poles: Array, discrete: bool) -> System:
    """The system with one input whose outputs are the orthonormal functions."""
    A, b = cascade(poles, discrete)
    return System(A, b[:, None], np.eye(len(b) + 1, len(b), k=-1), np.eye(len(b) + 1, 1), discrete)
