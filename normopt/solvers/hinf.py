"""The sampled H-infinity problem, by a primal-dual interior-point method.

Minimize gamma subject to ``S = [gamma I, E; E*, gamma I] >= 0`` at each frequency, with ``E = T1 + T2 Q T3``. Each
unknown enters each block with rank two, so the Schur complement has the product form of `samples.gram`. The method
is Mehrotra's, in the Nesterov-Todd scaling G for which ``G S G* = G^-* Z G^-1`` is diagonal. Both starting points
are feasible.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array, adjoint, largest_gains, two_by_two
from normopt.solvers.equations import Equations
from normopt.solvers.samples import Cholesky, Samples, combine, gram, gram_bytes, moments, scatter

_MOST_ITERATIONS = 60
# The share of the way to the boundary that a step may go.
_STEP = 0.95


class Minimax(NamedTuple):
    """Coefficients, their peak on the grid, and the dual: a matrix at each frequency, of nuclear norms adding to 1."""

    coefficients: Array
    peak: float
    dual: Array


def minimax_bytes(frequencies: int, functions: int, entries: int, block: int, equations: Equations | None) -> float:
    return gram_bytes(frequencies, functions, entries, equations) + 200.0 * frequencies * block**2


def minimax(
    samples: Samples,
    functions: Array,
    mask: Array,
    start: Array,
    tol: float,
    budget: Budget,
    equations: Equations | None = None,
) -> Minimax:
    """Minimize the largest singular value over the grid, from the coefficients `start`, to a relative gap `tol`.

    The start must meet any `equations`.
    """
    count, nz, nw = samples.T1.shape
    budget.reserve(
        minimax_bytes(count, functions.shape[1], int(mask.sum()), nz + nw, equations), "The H-infinity problem"
    )
    X, E = start, samples.closed_loop(combine(functions, start))
    unit = float(largest_gains(E).max())
    if not unit:
        return Minimax(X, 0.0, np.zeros_like(E))
    gamma, dimension = 1.2, count * (nz + nw)
    S = two_by_two(np.zeros((count, nz, nz)), E / unit, adjoint(E) / unit, np.zeros((count, nw, nw)))
    values, vectors = np.linalg.eigh(S)
    G = ((gamma + values) * dimension)[:, :, None] ** -0.25 * adjoint(vectors)
    spectrum = np.sqrt((gamma + values) / dimension)
    for _ in range(_MOST_ITERATIONS):
        budget.tick()
        if (spectrum**2).sum() <= tol * gamma or gamma < 1e-12:
            break
        try:
            newton = _Newton(G, samples, functions, mask, equations)
            dX, dgamma, S, Z = newton.step(spectrum)
            root = adjoint(np.linalg.cholesky(Z))
        except np.linalg.LinAlgError:
            break  # rounding has caught up with the gap; the last iterate is feasible, and the bounds will judge it
        values, vectors = np.linalg.eigh(root @ S @ adjoint(root))
        if not values.min() > 0:
            break
        X, gamma, spectrum = X + unit * dX, gamma + dgamma, np.sqrt(values)
        G = (adjoint(vectors) @ root @ G) / np.sqrt(spectrum)[:, :, None]
    dual = -2 * adjoint(G[:, :, :nz]) @ (spectrum[:, :, None] * G[:, :, nz:])
    return Minimax(X, float(largest_gains(samples.closed_loop(combine(functions, X))).max()), dual)


class _Newton:
    """The Newton system at one scaling. A step changes the scaled S by ``dgamma I + U dQ V* + V dQ* U*``."""

    def __init__(self, G: Array, samples: Samples, functions: Array, mask: Array, equations: Equations | None) -> None:
        nz = samples.T1.shape[1]
        self.functions, self.mask = functions, mask
        self.U, V, self.identity = G[:, :, :nz] @ samples.T2, G[:, :, nz:] @ adjoint(samples.T3), G @ adjoint(G)
        self.Uh, self.V, self.Vh = adjoint(self.U), V, adjoint(V)
        H = gram(functions, mask, 2 * self.Uh @ self.U, self.Vh @ V, np.sqrt(2) * self.Vh @ self.U, spare=1)
        H[:, -1] = self._transposed(self.identity)
        self.factor = Cholesky(H, equations)

    def _transposed(self, M: Array) -> Array:
        coefficients = 2 * moments(self.functions, self.Uh @ M @ self.V)[:, self.mask]
        return np.append(coefficients, np.vdot(self.identity, M).real)

    def _direction(self, right: Array) -> tuple[Array, float, Array]:
        right[-1] -= 1
        x = self.factor.solve(right)
        dX = scatter(x[:-1], self.mask)
        half = self.U @ combine(self.functions, dX) @ self.Vh
        return dX, float(x[-1]), half + adjoint(half) + x[-1] * self.identity

    def step(self, spectrum: Array) -> tuple[Array, float, Array, Array]:
        """The change of the unknowns, and the scaled S and Z after it."""
        n = spectrum.shape[1]
        diagonal = spectrum[:, :, None] * np.eye(n)
        relative = 1 / np.sqrt(spectrum[:, :, None] * spectrum[:, None, :])
        gap = float((spectrum**2).sum())

        _, _, dS = self._direction(np.zeros(self.factor.size))
        dZ, extremes = -diagonal - dS, np.linalg.eigvalsh(dS * relative)
        primal, dual = _length(extremes.min(), 1.0), _length(-1 - extremes.max(), 1.0)
        predicted = float(np.vdot(diagonal + primal * dS, diagonal + dual * dZ).real)
        centre = max(predicted / gap, 0.0) ** 2 * gap / spectrum.size

        second = dS @ dZ
        target = (2 * centre * np.eye(n) - second - adjoint(second)) / (spectrum[:, :, None] + spectrum[:, None, :])
        dX, dgamma, dS = self._direction(self._transposed(target))
        dZ = target - diagonal - dS
        primal, dual = (_length(np.linalg.eigvalsh(change * relative).min(), _STEP) for change in (dS, dZ))
        return primal * dX, primal * dgamma, diagonal + primal * dS, diagonal + dual * dZ


def _length(least: float, share: float) -> float:
    """The step, at most 1, that goes `share` of the way to where ``I + step * change`` turns singular."""
    return 1.0 if least >= -share else float(-share / least)
