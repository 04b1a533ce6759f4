"""Bounds for a block diagonal pattern that is not QI. docs/theory.md derives them.

Around a block diagonal controller, ``R(Q) = Eu Q - Q Ey + Q W Q = 0`` for each station says that the controller of Q is
block diagonal too. That holds at each frequency separately. Only the stability of Q ties the frequencies together, and
an antistable Psi prices that. This module has the closed-form multipliers, and `moments` the optimized ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from normopt.basis.grid import Phase, quadrature, upper_sum
from normopt.basis.poles import cover
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.budget import Budget
from normopt.lti.analysis.decisions import ROUNDING
from normopt.lti.analysis.norms import h2_norm, local_peaks, subdivided
from normopt.lti.analysis.rounding import response_with_terms, schur_terms
from normopt.lti.arrays import Array, adjoint, largest_gains, or_one, sizes
from normopt.lti.optimal.riccati import lqg_poles, optimal_gain, with_feedback
from normopt.lti.plant import Plant
from normopt.solvers.h2 import Whitening
from normopt.solvers.samples import Samples
from normopt.sparsity.patterns import Wiring
from normopt.youla.centred import CentredLoop, Controller, Local, whole

# The curvature that the multipliers take away is overstated by this factor, for its change between frequencies.
_CURVATURE_MARGIN = 1.02
# Its eigenproblems, cubed and summed, may take so much work.
_MOST_WORK = 3e10
# Up to this order, a precise response takes a linear solve at each frequency.
_SOLVED_ORDER = 60
# The loop's energy is lowered by this share, and by this many times the distance between its two values.
_ENERGY_MARGIN = 1e-6
_ENERGY_DOUBT = 10
# An integrated loss is raised by this factor, on top of the error that its grid reports.
_LOSS_MARGIN = 1.02


@dataclass(frozen=True, eq=False)
class LoopSamples:
    """The loop at some frequencies, with a bound on the rounding error of each entry."""

    values: Samples
    errors: Samples
    coupling: Array  # T4 without the entries within a block, which cancel in W
    coupling_errors: Array
    whitening: Whitening

    @cached_property
    def blur(self) -> Array:
        """The share by which rounding can make ``|T2 Q T3|^2`` differ from ``|q|^2``."""
        white = self.whitening
        return white.blur + 2 * (sizes(self.errors.T2 @ abs(white.a)) + sizes(abs(white.b) @ self.errors.T3))


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """A regular plant under one stabilizing controller for each block. Every signal is in a block, in their order."""

    loop: CentredLoop

    @staticmethod
    def of(plant: Plant, controller: Controller, parts: Sequence[Wiring]) -> BlockProblem:
        """Centre the loop on a controller that lies within the block diagonal pattern of these `parts`."""
        K = whole(controller, plant)
        blocks = []
        p = m = 0
        for controls, reads in parts:
            rows = p + np.arange(len(controls))
            columns = m + np.arange(len(reads))
            blocks.append(Local(rows, columns, K[controls, reads].pruned()))
            p += len(controls)
            m += len(reads)
        reordered = plant.with_channels(*(np.concatenate(signals) for signals in zip(*parts, strict=True)))
        return BlockProblem(CentredLoop.of(reordered, blocks))

    @cached_property
    def owners(self) -> Array:
        """The block of each control, and then of each measurement."""
        mask = self.loop.mask
        # A block is known by the first measurement that its controls read.
        of_controls = mask.argmax(axis=1)
        of_measurements = of_controls[mask.argmax(axis=0)]
        _, owners = np.unique(np.append(of_controls, of_measurements), return_inverse=True)
        return owners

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

    def sampled(self, frequencies: Array, precise: bool = False) -> LoopSamples:
        """Sample the loop. `precise` samples are slower, but keep a faint coupling accurate."""
        loop = self.loop
        values, errors = self._responses(frequencies, precise)
        T1, T2, T3, T4 = loop.blocks(values)
        E1, E2, E3, E4 = loop.blocks(errors)
        weights = np.ones(len(frequencies))
        samples = Samples(T1, T2, T3, weights)
        across_blocks = ~loop.mask.T
        whitening = Whitening.of(samples.left, samples.right, loop.mask)
        return LoopSamples(samples, Samples(E1, E2, E3, weights), T4 * across_blocks, E4 * across_blocks, whitening)

    def _responses(self, frequencies: Array, precise: bool) -> tuple[Array, Array]:
        system = self.loop.system
        if precise and system.order <= _SOLVED_ORDER:
            values, terms = response_with_terms(system, frequencies)
        else:
            values = system.response(frequencies)
            terms = schur_terms(system, frequencies)
        return values, ROUNDING * terms

    @cached_property
    def energy(self) -> float:
        """The squared H2 norm of T1, from below.

        The gradient comes from Gramians, which a pole near the stability boundary can spoil. An exact sum over
        frequency shows that, so the distance between the two values counts against the bound.
        """
        frequencies, weights = quadrature(self.poles, self.loop.plant.discrete)
        T1 = self.loop.blocks(self._responses(frequencies, precise=True)[0])[0]
        summed = float(weights @ sizes(T1) ** 2)
        by_gramian = h2_norm(self.loop.affine.P11) ** 2
        return min(summed, by_gramian) * (1 - _ENERGY_MARGIN) - _ENERGY_DOUBT * abs(summed - by_gramian)

    def after_loss(self, loss: float, proof: str) -> Bound:
        """Return the H2 bound, given the most that any Q can take off the integral of the Lagrangian."""
        return Bound(float(np.sqrt(max(self.energy - _LOSS_MARGIN * loss, 0))), proof)


def closed_form_bound(problem: BlockProblem, budget: Budget) -> Bound:
    """Bound the H2 optimum by the closed-form multipliers. Where they cost convexity, they are shrunk."""
    loop = problem.loop
    grid = Phase.of(np.concatenate([problem.poles, problem.poles, problem.zeros]), loop.plant.discrete).bridged().grid()
    edges = np.concatenate([[0], grid.frequencies, [np.inf]])
    size = min(loop.mask.size, 2 * int((problem.owners[:, None] == problem.owners).sum()))
    work = len(edges) * float(size) ** 3
    if work > _MOST_WORK:
        return NO_BOUND
    budget.reserve(100.0 * len(edges) * np.prod(loop.system.shape), "The multipliers")
    scan = np.unique(edges)
    if work < 1e-3 * _MOST_WORK:
        scan = subdivided(scan, 2)
    curvature = partial(_curvature, problem, budget)
    scanned = curvature(scan)
    peaks, tops = local_peaks(curvature, scan, 0.0, scanned)
    at = np.append(scan, peaks)
    heights = np.append(scanned, tops)
    # Each point of the grid answers for everything up to its neighbours.
    near = (at >= edges[:-2, None]) & (at <= edges[2:, None])
    rho = _CURVATURE_MARGIN * (near * heights).max(axis=1)

    sampled = problem.sampled(grid.frequencies)
    if not (sampled.blur < 1).all():
        return NO_BOUND
    white = sampled.whitening
    g = loop.gradient.response(grid.frequencies)
    convexity = 1 - sampled.blur
    shares = np.linspace(0, 1, 41)[:, None] * np.minimum(1, 0.99 * convexity / or_one(rho))
    full = white.forward(g)
    outside = white.forward(g * ~loop.mask)
    losses = [sizes(full - share[:, None, None] * outside) ** 2 / (convexity - share * rho) for share in shares]
    return problem.after_loss(upper_sum(grid, np.min(losses, axis=0)), "closed-form multipliers of the pattern")


def _curvature(problem: BlockProblem, budget: Budget, at: Array) -> Array:
    """The norm of the symmetric S with ``2 sum tr(Lambda* Q W Q) = q' S q``, for ``Q = a q b``, with its rounding.

    That sum is the trace of the product of ``[I; g*] Q [T4, I]`` and ``[I; -T4] Q [-g*, I]``, each cut to the entries
    within one block. So S has a low rank, and its norm follows from the Gram matrix of those entries.
    """
    loop = problem.loop
    sampled = problem.sampled(at)
    white = sampled.whitening
    p, m = loop.mask.shape
    left = np.concatenate([sampled.coupling, np.broadcast_to(np.eye(m), (len(at), m, m))], axis=2)
    right = np.concatenate([np.broadcast_to(np.eye(p), (len(at), p, p)), -sampled.coupling], axis=1)
    gh = adjoint(loop.gradient.response(at) * ~loop.mask)
    i, j = np.nonzero(problem.owners[:, None] == problem.owners)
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
    W_errors = sampled.coupling_errors + ROUNDING * abs(sampled.coupling)
    multiplier_sizes = sizes(abs(white.b) @ abs(gh) @ abs(white.a))
    W_error_sizes = sizes(abs(white.b) @ W_errors @ abs(white.a))

    return np.concatenate(norms) + (problem.owners.max() + 1) * multiplier_sizes * W_error_sizes
