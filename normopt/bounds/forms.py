"""The Lagrangian of a block diagonal problem at single frequencies, as real quadratic forms.

They act on ``x = (Re q, Im q, 1)``, where ``Q = a q b`` is whitened. A stack of forms has the axes (frequency, form,
row, column).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.bounds.blocks import BlockProblem
from normopt.lti.arrays import Array, adjoint, or_one, two_by_two
from normopt.solvers.samples import Samples

# The error of a form's entries, beside the largest constraint's.
# Large multipliers would otherwise turn it into a false bound.
_DOUBT = 1e-12
# The weight of the linear equations that the constraints imply, beside a curvature of one.
_PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class Forms:
    samples: Samples
    directions: Array  # Q for each entry of x but the last
    constraints: Array  # the real and imaginary parts of R(Q), for all blocks but one, whose R the others imply
    penalty: Array  # a convex form that vanishes wherever they all hold

    @staticmethod
    def of(problem: BlockProblem, frequencies: Array, scales: Array) -> Forms:
        """At each frequency, a unit q changes the closed loop by its scale."""
        (samples, white), (left, right) = problem.sampled(frequencies), problem.loop.fractions(frequencies)
        (p, m), count, blocks = problem.loop.mask.shape, len(frequencies), np.arange(problem.owners.max())
        q = np.concatenate([np.eye(p * m), 1j * np.eye(p * m)]).reshape(-1, p, m) * scales[:, None, None, None]
        a, b, n = white.a[:, None], white.b[:, None], 2 * p * m
        R = np.zeros((count, len(blocks), p, m, n + 1, n + 1), dtype=complex)
        for block in blocks:  # a^-1 R b^-1
            own = problem.owners == block
            Eu, Ey = np.linalg.solve(a, own[:p, None] * a), (b * own[p:]) @ np.linalg.inv(b)
            W = b @ (left[:, :, own] @ right[:, own])[:, None] @ a
            R[:, block, :, :, :n, :n] = np.einsum("faik,fbkj->fijab", q @ W, q)
            R[:, block, :, :, :n, n] = np.moveaxis(Eu @ q - q @ Ey, 1, -1)
        R = (R + R.swapaxes(-1, -2)).reshape(count, -1, n + 1, n + 1)
        R /= abs(R).max(axis=(1, 2, 3), keepdims=True)
        R = np.concatenate([R.real, R.imag], axis=1)
        R *= abs(R).max(axis=(2, 3), keepdims=True) > 100 * _DOUBT  # a constraint that is only rounding is none
        penalty = _penalty(white.b @ left, right @ white.a, problem.owners)
        return Forms(samples, a @ q @ b, R, penalty)

    @property
    def size(self) -> int:
        return int(self.directions.shape[1]) + 1

    def pairing(self, G: Array) -> Array:
        """The vector h with ``Re <G, Q> = h . x``."""
        return np.einsum("fij,faij->fa", G.conj(), self.directions).real

    def antistable(self, functions: Array, products: bool) -> Array:
        """``Re(function * Q[i, j])`` for each function and entry, and with `products` for each product of two entries.

        These all integrate to zero. They are given by their coefficients in `port_forms`, with the axes (frequency,
        port, function and entry).
        """
        count, k = len(functions), (self.size - 1) // 2
        D = self.directions[:, :k].reshape(count, k, k)
        parts = [D]
        if products:
            a, b = np.triu_indices(k)
            parts.append(
                (D[:, a][:, :, a] * D[:, b][:, :, b] + D[:, b][:, :, a] * D[:, a][:, :, b]) / (1 + (a == b))[:, None]
            )
        blocks = [(part[:, :, None] * functions[:, None, :, None]).reshape(count, part.shape[1], -1) for part in parts]
        blocks = [np.concatenate([block.real, -block.imag], axis=1) for block in blocks]
        if not products:
            return blocks[0]
        first, second = blocks
        return two_by_two(
            first, np.zeros((count, 2 * k, second.shape[2])), np.zeros((count, second.shape[1], first.shape[2])), second
        )

    def gains(self, unit: float) -> tuple[Array, list[Array]]:
        """``tr(Z T* T)`` and ``tr(Z T T*)`` over the squared `unit`, for each Z of a Hermitian basis; and the bases."""
        samples, forms, bases = self.samples, [], []
        T = (
            np.concatenate([samples.T2[:, None] @ self.directions @ samples.T3[:, None], samples.T1[:, None]], axis=1)
            / unit
        )
        for side in (T, adjoint(T)):
            count, n, rows, k = side.shape
            flat = side.swapaxes(2, 3).reshape(count, n * k, rows)
            products = (flat @ adjoint(flat)).reshape(count, n, k, n, k).transpose(0, 2, 4, 1, 3)
            # Each Z is e_i e_j' + its adjoint for i <= j, and the same times the imaginary unit for i > j.
            phases = np.where(np.tri(k, k=-1, dtype=bool), 1j, 1) / np.sqrt(2 + 2 * np.eye(k))
            half = (products * phases[:, :, None, None]).real.reshape(count, k * k, n, n)
            basis = (np.eye(k * k) * phases.ravel()).reshape(-1, k, k)
            bases.append(basis + adjoint(basis))
            traces = np.einsum("vii->v", bases[-1]).real[:, None, None]
            forms.append(half + half.swapaxes(2, 3) + traces * self.penalty[:, None])
        return np.concatenate(forms, axis=1), bases


def _penalty(left: Array, right: Array, owners: Array) -> Array:
    """The sum of ``|tr(W Q)|^2`` over the blocks.

    Each is zero for a block diagonal K, for which a block of ``K (I + G K)^-1 G`` and one of ``G K (I + G K)^-1`` have
    the same trace. The relaxation cannot see that from R alone.
    """
    count, penalties = len(left), []
    for block in range(owners.max() + 1):
        own = owners == block
        row = (left[:, :, own] @ right[:, own]).swapaxes(1, 2).reshape(count, -1)
        terms = np.linalg.norm(left, axis=(1, 2)) * np.linalg.norm(right, axis=(1, 2))
        row /= np.maximum(np.linalg.norm(row, axis=1), 1e-6 * terms)[:, None]  # what cancelled must not be blown up
        row = np.concatenate([row, 1j * row, np.zeros((count, 1))], axis=1)
        penalties.append((row.conj()[:, :, None] * row[:, None, :]).real)
    return _PENALTY * np.sum(penalties, axis=0)


def linear_forms(h: Array) -> Array:
    """``2 h . x``, for vectors along the last axis."""
    forms = np.zeros((*h.shape[:-1], h.shape[-1] + 1, h.shape[-1] + 1))
    forms[..., -1, :-1] = forms[..., :-1, -1] = h
    return forms


def least_values(base: Array, forms: Array, multipliers: Array) -> Array:
    """The minimum over q of the whole of ``base + sum multiplier * form``; minus infinity if it is not convex."""
    total = base + np.einsum("fv,fvab->fab", multipliers, forms)
    doubt = _DOUBT * (
        abs(base).max(axis=(1, 2)) + (abs(multipliers) * abs(forms).max(axis=(2, 3), initial=1)).sum(axis=1)
    )
    total = total - doubt[:, None, None] * np.eye(total.shape[1])
    values, vectors = np.linalg.eigh(total[:, :-1, :-1])
    pulls = np.einsum("fab,fa->fb", vectors, total[:, :-1, -1])
    return np.where(values[:, 0] > 0, total[:, -1, -1] - (pulls**2 / or_one(values)).sum(axis=1), -np.inf)


def port_forms(n: int, count: int) -> Array:
    """The first `count` of: twice each real and imaginary part of q, and those of each product of two entries."""
    k = (n - 1) // 2
    a, b = np.triu_indices(k)
    q = np.eye(k, n) + 1j * np.eye(k, n, k=k)
    products = q[a, :, None] * q[b, None, :]
    products = (products + products.swapaxes(1, 2)) / 2
    return np.concatenate([linear_forms(np.eye(n - 1)), products.real, products.imag])[:count]


def ported(values: Array, n: int) -> Array:
    """The forms with these coefficients in `port_forms`."""
    return np.tensordot(values, port_forms(n, values.shape[1]), 1)
