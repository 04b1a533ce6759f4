"""The Newton system of the interior-point method: by its Schur complement, or by conjugate gradients without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array, adjoint, or_one
from normopt.solvers.cones import Cone
from normopt.solvers.equations import Equations
from normopt.solvers.h2 import Whitening
from normopt.solvers.samples import Cholesky, combine, gram_bytes, moments, scatter

# Up to this many unknowns the Schur complement is formed at once; beyond, only if conjugate gradients stall.
DIRECT = 1200
_MOST_STEPS = 1500
# They count as stalled once a solve has cost this many factorizations.
_PATIENCE = 2.0


class Newton:
    """Solves ``sum backward(forward(dX, dt)) = right`` within the mask and the equations, at each scaling in turn."""

    def __init__(
        self, cones: Sequence[Cone], shape: tuple[int, ...], mask: Array, equations: Equations | None, budget: Budget
    ) -> None:
        self.cones, self.shape, self.mask, self.equations, self.budget = cones, shape, mask, equations, budget
        self.unknowns = shape[0] * int(mask.sum())
        frequencies = max((len(weights[0]) for cone in cones if (weights := cone.weights())), default=0)
        self.bytes = (
            gram_bytes(frequencies, shape[0], int(mask.sum()), equations) + 16.0 * len(cones) * self.unknowns**2
        )
        # In multiplications, with the overhead of small matrices counted as such.
        step = 6e6 + frequencies * (4e5 + 100 * mask.size * max(mask.shape))
        self.patience = int(_PATIENCE * self.unknowns**2 * (self.unknowns / 3 + 4 * frequencies) / step)
        self.direct = self.unknowns <= DIRECT or not frequencies

    def prepare(self) -> None:
        """For the cones' present scaling."""
        count, zero = self.cones[0].scalars, np.zeros(self.shape)
        self.columns = np.array(
            [self.flat(backward(self.cones, [cone.forward(zero, dt) for cone in self.cones])) for dt in np.eye(count)]
        ).T
        if not self.direct:
            self.preconditioner = Preconditioner.of(
                [weights for cone in self.cones if (weights := cone.weights())], self.mask
            )
            return
        self.budget.reserve(self.bytes, "The Schur complement")
        H = np.zeros((len(self.columns),) * 2)
        for cone in self.cones:
            H[: self.unknowns, : self.unknowns] += cone.schur(self.mask)
        H[:, self.unknowns :] = self.columns
        self.factor = Cholesky(H, self.equations)

    def flat(self, pair: tuple[Array, Array]) -> Array:
        return np.append(pair[0][:, self.mask], pair[1])

    def split(self, x: Array) -> tuple[Array, Array]:
        return scatter(x[: self.unknowns], self.mask), x[self.unknowns :]

    def solve(self, right: Array, error: float, guess: Array) -> Array:
        """`error` is the energy that the residual may keep."""
        if not self.direct:
            affordable = self.bytes <= self.budget.memory
            x, converged = self._iterated(
                right,
                error,
                guess,
                min(self.patience, _MOST_STEPS) if affordable else _MOST_STEPS,
            )
            if converged or not affordable:
                return x
            self.direct = True
            self.prepare()
        return self.factor.solve(right)

    def _within(self, x: Array) -> Array:
        return x if self.equations is None else self.equations.enforced(x, share=0.0)

    def _applied(self, x: Array) -> Array:
        dX, dt = self.split(x)
        own = reduce(np.add, (cone.normal(dX) for cone in self.cones))[:, self.mask].ravel()
        return self._within(np.append(own + self.columns[: self.unknowns] @ dt, x @ self.columns))

    def _iterated(self, right: Array, error: float, x: Array, most: int) -> tuple[Array, bool]:
        corner = np.linalg.pinv(self.columns[self.unknowns :], hermitian=True)
        residual, direction, before = self._within(right) - self._applied(x), np.zeros_like(x), 1.0
        for _ in range(most):
            self.budget.tick()
            dX, dt = self.split(residual)
            step = self._within(self.flat((self.preconditioner.inverse(dX), corner @ dt)))
            if (energy := float(residual @ step)) <= error:
                return x, True
            direction, before = step + energy / before * direction, energy
            image = self._applied(direction)
            length = energy / float(direction @ image)
            x, residual = x + length * direction, residual - length * image
        return x, False


def backward(cones: Sequence[Cone], elements: Sequence[Array]) -> tuple[Array, Array]:
    parts = [cone.backward(M) for cone, M in zip(cones, elements, strict=True)]
    return reduce(np.add, (part[0] for part in parts)), reduce(np.add, (part[1] for part in parts))


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """The inverse of ``Q -> L Q R`` at each frequency of one grid, between fits of the basis to that grid."""

    fit: Array
    white: Whitening
    mask: Array

    @staticmethod
    def of(weights: Sequence[tuple[Array, Array, Array]], mask: Array) -> Preconditioner:
        """The first grid must cover the axis. Any other frequency joins the one whose functions are most alike."""
        grid = weights[0][0]
        fit = grid @ np.linalg.pinv((adjoint(grid) @ grid).real, hermitian=True)
        functions, L, R = (np.concatenate(part) for part in zip(*weights, strict=True))
        likeness = abs(fit @ adjoint(functions)) / np.sqrt(or_one((fit * grid.conj()).sum(axis=1).real))[:, None]
        owners = np.append(np.arange(len(grid)), likeness[:, len(grid) :].argmax(axis=0))
        joined, first, second = np.eye(len(grid))[:, owners], *(np.einsum("fii->f", M).real for M in (L, R))
        # A sum of Kronecker products, as the one with the same partial traces.
        left = np.tensordot(joined * second / or_one(joined @ (first * second))[:, None], L, 1)
        return Preconditioner(fit, Whitening.of(_firm(left), _firm(np.tensordot(joined * first, R, 1)), mask), mask)

    def inverse(self, X: Array) -> Array:
        return moments(self.fit, self.white.backward(self.white.forward(combine(self.fit, X)) * self.mask))


def _firm(matrices: Array) -> Array:
    """With enough on the diagonal to be factored, where T2 or T3 lacks rank."""
    return matrices + or_one(np.einsum("fii->f", matrices).real)[:, None, None] * 1e-12 * np.eye(matrices.shape[1])
