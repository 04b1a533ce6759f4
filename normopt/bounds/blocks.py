"""Bounds for a block diagonal pattern that is not QI. docs/theory.md derives them.

Around a block diagonal controller, ``R(Q) = Eu Q - Q Ey + Q W Q = 0`` for each station says that the controller of Q is
block diagonal too. That holds at each frequency on its own. Only the stability of Q ties the frequencies together, and
an antistable Psi prices that. This module has the closed-form multipliers, and `moments` the optimized ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from normopt.basis.grid import Grid, quadrature, upper_sum
from normopt.basis.poles import cover
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.budget import Budget
from normopt.lti.arrays import Array, adjoint, largest_gains, or_one
from normopt.lti.norms import between, local_peaks
from normopt.lti.plant import Plant
from normopt.lti.riccati import lqg_poles, optimal_gain, with_feedback
from normopt.solvers.h2 import Whitening
from normopt.solvers.samples import Samples
from normopt.sparsity.patterns import Wiring
from normopt.youla.centred import CentredLoop, Controller, Local, whole

# The curvature that the multipliers take away is overstated by this factor, for its change between frequencies.
_CURVATURE_MARGIN = 1.02
# Its eigenproblems, cubed and summed, may take so much work.
_MOST_WORK = 3e10


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """A regular plant under one stabilizing controller for each block. Every signal is in a block, in their order."""

    loop: CentredLoop

    @staticmethod
    def of(plant: Plant, controller: Controller, parts: Sequence[Wiring]) -> BlockProblem:
        """For a controller within the block diagonal pattern of these `parts`."""
        K, blocks, p, m = whole(controller, plant), [], 0, 0
        for controls, reads in parts:
            own = np.arange(p, p := p + len(controls)), np.arange(m, m := m + len(reads))
            blocks.append(Local(*own, K[controls, reads].pruned()))
        used = plant.with_channels(*(np.concatenate(signals) for signals in zip(*parts, strict=True)))
        return BlockProblem(CentredLoop.of(used, blocks))

    @cached_property
    def owners(self) -> Array:
        """The block of each control, and then of each measurement."""
        mask = self.loop.mask
        return np.unique(np.append(mask.argmax(axis=1), mask.argmax(axis=1)[mask.argmax(axis=0)]), return_inverse=True)[
            1
        ]

    @cached_property
    def poles(self) -> Array:
        return cover(self.loop.affine.system)

    @cached_property
    def zeros(self) -> Array:
        """Poles for a grid that represents the inverses of ``T2* T2`` and ``T3 T3*``."""
        sides = self.loop.affine.P12, self.loop.affine.P21.T
        return np.concatenate([cover(with_feedback(side, optimal_gain(side))) for side in sides])

    @cached_property
    def natural(self) -> Array:
        """The closed-loop poles of the LQG design with all links."""
        return lqg_poles(self.loop.plant)

    def sampled(self, frequencies: Array) -> tuple[Samples, Whitening]:
        samples = Samples(*self.loop.responses(frequencies), np.ones(len(frequencies)))
        return samples, Whitening.of(samples.left, samples.right, self.loop.mask)


def closed_form_bound(problem: BlockProblem, norm: float, budget: Budget) -> Bound:
    """For the H2 problem whose controller has this `norm`. Where the multipliers cost convexity, they are shrunk."""
    loop = problem.loop
    grid = quadrature(np.concatenate([problem.poles, problem.poles, problem.zeros]), loop.plant.discrete)
    edges = np.concatenate([[0], grid.frequencies, [np.inf]])
    size = min(loop.mask.size, 2 * int((problem.owners[:, None] == problem.owners).sum()))
    if (work := len(edges) * float(size) ** 3) > _MOST_WORK:
        return NO_BOUND
    budget.reserve(100.0 * len(edges) * np.prod(loop.system.shape), "The multipliers")
    scan = np.unique(edges)
    for _ in range(2 if work < 1e-3 * _MOST_WORK else 0):
        scan = np.unique(np.concatenate([scan, between(scan)]))
    curvature = partial(_curvature, problem, budget)
    scanned = curvature(scan)
    peaks, tops = local_peaks(curvature, scan, 0.0, scanned)
    at, heights = np.append(scan, peaks), np.append(scanned, tops)
    # Each point of the grid answers for everything up to its neighbours.
    near = (at >= edges[:-2, None]) & (at <= edges[2:, None])
    rho = _CURVATURE_MARGIN * (near * heights).max(axis=1)

    white, g = problem.sampled(grid.frequencies)[1], loop.gradient.response(grid.frequencies)
    shares = np.linspace(0, 1, 41)[:, None] * np.minimum(1, 0.99 / or_one(rho))
    full, outside = white.forward(g), white.forward(g * ~loop.mask)
    losses = [
        (abs(full - share[:, None, None] * outside) ** 2).sum(axis=(1, 2)) / (1 - share * rho) for share in shares
    ]
    return after_loss(norm, grid, np.min(losses, axis=0), "closed-form multipliers of the pattern")


def after_loss(norm: float, grid: Grid, losses: Array, proof: str) -> Bound:
    """The H2 bound, given the most that any Q can take off the Lagrangian at each frequency."""
    return Bound(float(np.sqrt(max(norm**2 * (1 - 1e-6) - 1.02 * upper_sum(grid, losses), 0))), proof)


def _curvature(problem: BlockProblem, budget: Budget, at: Array) -> Array:
    """The norm of the symmetric S with ``2 sum tr(Lambda* Q W Q) = q' S q``, for the whitened ``Q = a q b``.

    That sum is the trace of the product of ``[I; g*] Q [-Nt, Mt]`` and ``[M; N] Q [-g*, I]``, each cut to the entries
    within one block. So S has a low rank, and its norm follows from the Gram matrix of those entries.
    """
    loop, (p, m) = problem.loop, problem.loop.mask.shape
    white, (left, right) = problem.sampled(at)[1], loop.fractions(at)
    gh, (i, j) = adjoint(loop.gradient.response(at)), np.nonzero(problem.owners[:, None] == problem.owners)
    first = np.concatenate([white.a, gh @ white.a], axis=1)[:, i], (white.b @ left).swapaxes(1, 2)[:, j]
    second = (right @ white.a)[:, j], np.concatenate([-white.b @ gh, white.b], axis=2).swapaxes(1, 2)[:, i]
    rows, columns = (np.concatenate(pair, axis=1) for pair in zip(first, second, strict=True))
    norms = []
    for chunk in np.array_split(np.arange(len(at)), 1 + len(at) * len(i) ** 2 // 100_000):
        budget.tick()
        if p * m <= 2 * len(i):
            L = (rows[chunk, :, :, None] * columns[chunk, :, None, :]).reshape(len(chunk), 2 * len(i), p * m)
        else:
            gram = (rows[chunk] @ adjoint(rows[chunk])) * (columns[chunk] @ adjoint(columns[chunk]))
            ridge = 1e-10 * np.einsum("fii->fi", gram).real + 1e-100  # a larger Gram matrix only overstates the norm
            L = np.linalg.cholesky(gram + ridge[:, :, None] * np.eye(2 * len(i)))
        half = L[:, : len(i)].swapaxes(1, 2) @ L[:, len(i) :]
        norms.append(largest_gains(half + half.swapaxes(1, 2)) / 2)
    return np.concatenate(norms)
