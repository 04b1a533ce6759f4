"""The Newton system of the interior-point method: by its Schur complement, or by conjugate gradients without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array, adjoint, or_one
from normopt.solvers.cones import Cone
from normopt.solvers.conjugate_gradients import LinearSystem, Residual, conjugate_gradients
from normopt.solvers.equations import Equations
from normopt.solvers.h2 import Whitening
from normopt.solvers.samples import Cholesky, combine, gram_bytes, moments, scatter

# Up to this many unknowns the Schur complement is formed at once; beyond, only if conjugate gradients stall.
DIRECT = 1200
_MOST_STEPS = 1500
# They count as stalled once a solve has cost this many factorizations.
_PATIENCE = 2.0
# The memory for their earlier directions.
_DIRECTION_BYTES = 32_000_000


class Accuracy(NamedTuple):
    """What an iterative solve may leave in its residual, which becomes an error of the dual.

    The present scaling weighs some directions less and less as the gap closes, and an error could stay there for good.
    So the residual is also measured in the first scaling, which does not change.
    """

    energy: float
    first_energy: float = np.inf


class Scaling(NamedTuple):
    """An approximate inverse of the Newton system, for the coefficients and for the scalars."""

    coefficients: Preconditioner
    scalars: Array


class Newton:
    """Solves ``sum backward(forward(dX, dt)) = right`` within the mask and the equations, at each scaling in turn."""

    def __init__(
        self, cones: Sequence[Cone], shape: tuple[int, ...], mask: Array, equations: Equations | None, budget: Budget
    ) -> None:
        self.cones = cones
        self.shape = shape
        self.mask = mask
        self.equations = equations
        self.budget = budget
        self.unknowns = shape[0] * int(mask.sum())
        frequencies = max((len(weights[0]) for cone in cones if (weights := cone.weights())), default=0)
        self.bytes = (
            gram_bytes(frequencies, shape[0], int(mask.sum()), equations) + 16.0 * len(cones) * self.unknowns**2
        )
        # The cost of one step of conjugate gradients in multiplications, the overhead of small matrices included.
        step = 6e6 + frequencies * (4e5 + 100 * mask.size * max(mask.shape))
        self.patience = int(_PATIENCE * self.unknowns**2 * (self.unknowns / 3 + 4 * frequencies) / step)
        self.direct = self.unknowns <= DIRECT or not frequencies
        self.first_scaling: Scaling | None = None

    def prepare(self) -> None:
        """Factor the system for the cones' present scaling, or build its preconditioner."""
        count = self.cones[0].scalars
        zero = np.zeros(self.shape)
        self.columns = np.array(
            [self.flat(backward(self.cones, [cone.forward(zero, dt) for cone in self.cones])) for dt in np.eye(count)]
        ).T
        if not self.direct:
            weights = [weights for cone in self.cones if (weights := cone.weights())]
            corner = np.linalg.pinv(self.columns[self.unknowns :], hermitian=True)
            self.scaling = Scaling(Preconditioner.of(weights, self.mask), corner)
            self.first_scaling = self.first_scaling or self.scaling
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

    def solve(self, right: Array, accuracy: Accuracy, guess: Array) -> Array:
        if not self.direct:
            affordable = self.bytes <= self.budget.memory
            most = min(self.patience, _MOST_STEPS) if affordable else _MOST_STEPS
            x, converged = self._iterated(right, accuracy, guess, most)
            if converged or not affordable:
                return x
            self.direct = True
            self.prepare()
        return self.factor.solve(right)

    def _within(self, x: Array) -> Array:
        return x if self.equations is None else self.equations.enforced(x, share=0.0)

    def _applied(self, x: Array) -> Array:
        dX, dt = self.split(x)
        of_coefficients = reduce(np.add, (cone.normal(dX) for cone in self.cones))[:, self.mask].ravel()
        return self._within(np.append(of_coefficients + self.columns[: self.unknowns] @ dt, x @ self.columns))

    def _iterated(self, right: Array, accuracy: Accuracy, guess: Array, most_steps: int) -> tuple[Array, bool]:
        """Solve by conjugate gradients. The flag says whether they converged.

        Near the optimum the system is very ill-conditioned, so they keep as many directions as memory allows.
        """

        def is_small(residual: Residual) -> bool:
            return residual.energy <= accuracy.energy and self._is_small_at_the_start(residual.vector, accuracy)

        dimension = len(guess) - (0 if self.equations is None else len(self.equations.rows))
        system = LinearSystem(self._applied, partial(self._preconditioned, self.scaling), dimension, self._within)
        residual = self._within(right) - self._applied(guess)
        kept = _DIRECTION_BYTES // (16 * len(guess))
        return conjugate_gradients(system, guess, residual, is_small, most_steps, self.budget, kept)

    def _preconditioned(self, scaling: Scaling, residual: Array) -> Array:
        dX, dt = self.split(residual)
        return self._within(self.flat((scaling.coefficients.inverse(dX), scaling.scalars @ dt)))

    def _is_small_at_the_start(self, residual: Array, accuracy: Accuracy) -> bool:
        if self.first_scaling is None or np.isinf(accuracy.first_energy):
            return True
        return bool(residual @ self._preconditioned(self.first_scaling, residual) <= accuracy.first_energy)


def backward(cones: Sequence[Cone], elements: Sequence[Array]) -> tuple[Array, Array]:
    """Sum `Cone.backward` over the cones, each applied to its element."""
    coefficients, scalars = zip(*(cone.backward(M) for cone, M in zip(cones, elements, strict=True)), strict=True)
    return reduce(np.add, coefficients), reduce(np.add, scalars)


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
        functions, L, R = (np.concatenate(arrays) for arrays in zip(*weights, strict=True))
        likeness = abs(fit @ adjoint(functions)) / np.sqrt(or_one((fit * grid.conj()).sum(axis=1).real))[:, None]
        owners = np.append(np.arange(len(grid)), likeness[:, len(grid) :].argmax(axis=0))
        joined = np.eye(len(grid))[:, owners]
        trace_L, trace_R = (np.einsum("fii->f", M).real for M in (L, R))
        # A sum of Kronecker products, as the one with the same partial traces.
        left = np.tensordot(joined * trace_R / or_one(joined @ (trace_L * trace_R))[:, None], L, 1)
        right = np.tensordot(joined * trace_L, R, 1)
        return Preconditioner(fit, Whitening.of(_definite(left), _definite(right), mask), mask)

    def inverse(self, X: Array) -> Array:
        return moments(self.fit, self.white.backward(self.white.forward(combine(self.fit, X)) * self.mask))


def _definite(matrices: Array) -> Array:
    """Add enough to the diagonal for a Cholesky factor to exist where T2 or T3 lacks rank."""
    return matrices + or_one(np.einsum("fii->f", matrices).real)[:, None, None] * 1e-12 * np.eye(matrices.shape[1])
