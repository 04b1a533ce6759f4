"""The Lagrangian of a block diagonal problem at single frequencies, as real quadratic forms.

They act on ``x = (Re q, Im q, 1)``, where ``Q = a q b`` is whitened. A stack of forms has the axes (frequency, form,
row, column).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.bounds.blocks import BlockProblem, LoopSamples
from normopt.lti.analysis.decisions import ROUNDING
from normopt.lti.arrays import Array, adjoint, or_one, sizes, two_by_two

# The error of summing and factoring forms, beside their largest entries.
_DOUBT = 1e-12
# A constraint is left out unless it is this many times larger than its error.
_CLEAR = 100
# The weight of the linear equations that the constraints imply, beside a curvature of one.
_PENALTY = 1e3
# Such an equation is scaled up no further than until its error is this large.
_PENALTY_ERROR = 1e-6


@dataclass(frozen=True, eq=False)
class Forms:
    """The constraints of the pattern at some frequencies, with their rounding errors."""

    sampled: LoopSamples
    scales: Array  # by how much a unit q changes the closed loop
    directions: Array  # Q for each entry of x but the last
    constraints: Array  # the real and imaginary parts of R(Q), for all blocks but one, whose R the others imply
    errors: Array  # at an admissible x, no constraint is further from zero than its error times |x|^2
    penalty: Array  # a form that is at most zero at an admissible x, with room for the rounding of the curvature

    @staticmethod
    def of(problem: BlockProblem, frequencies: Array, scales: Array) -> Forms:
        """Build the forms. Raise `LinAlgError` if an admissible controller breaks one by more than its error."""
        sampled = problem.sampled(frequencies, precise=True)
        p, m = problem.loop.mask.shape
        members = [problem.owners == block for block in range(problem.owners.max() + 1)]
        q = np.concatenate([np.eye(p * m), 1j * np.eye(p * m)]).reshape(-1, p, m) * scales[:, None, None, None]
        directions = sampled.whitening.a[:, None] @ q @ sampled.whitening.b[:, None]
        stacks, errors = zip(*(_constraints(sampled, member, q, scales) for member in members[:-1]), strict=True)
        R = np.concatenate(stacks, axis=1)
        error = np.concatenate(errors, axis=1)
        lengths = abs(R).max(axis=(2, 3))
        largest = lengths.max(axis=1, keepdims=True)
        factors = (lengths > _CLEAR * (error + _DOUBT * largest)) / largest
        constraints = R * factors[:, :, None, None]
        forms = Forms(sampled, scales, directions, constraints, error * factors, _penalty(sampled, members))
        _require_admissible(forms, problem.loop.mask)
        return forms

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
        count = len(functions)
        k = (self.size - 1) // 2
        D = self.directions[:, :k].reshape(count, k, k)
        monomials = [D]
        if products:
            a, b = np.triu_indices(k)
            symmetrized = D[:, a][:, :, a] * D[:, b][:, :, b] + D[:, b][:, :, a] * D[:, a][:, :, b]
            monomials.append(symmetrized / (1 + (a == b))[:, None])
        blocks = [
            (term[:, :, None] * functions[:, None, :, None]).reshape(count, term.shape[1], -1) for term in monomials
        ]
        blocks = [np.concatenate([block.real, -block.imag], axis=1) for block in blocks]
        if not products:
            return blocks[0]
        first, second = blocks
        return two_by_two(
            first, np.zeros((count, 2 * k, second.shape[2])), np.zeros((count, second.shape[1], first.shape[2])), second
        )

    def gains(self, unit: float) -> tuple[Array, list[Array]]:
        """``tr(Z T* T)`` and ``tr(Z T T*)`` over the squared `unit`, for each Z of a Hermitian basis; and the bases."""
        samples = self.sampled.values
        # The closed loop is at most `reach |x|`, and rounding moves it by at most `slip |x|`.
        reach = np.hypot(sizes(samples.T1), self.scales) / unit
        slip = np.hypot(sizes(self.sampled.errors.T1), self.scales * self.sampled.blur) / unit
        allowance = self.penalty - (2 * reach * slip)[:, None, None] * np.eye(self.size)
        slopes = samples.T2[:, None] @ self.directions @ samples.T3[:, None]
        T = np.concatenate([slopes, samples.T1[:, None]], axis=1) / unit
        forms = []
        bases = []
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
            forms.append(half + half.swapaxes(2, 3) + traces * allowance[:, None])
        return np.concatenate(forms, axis=1), bases


def _whitened_W(sampled: LoopSamples, member: Array) -> tuple[Array, Array]:
    """``b W a`` for the block with these members, where ``W = T4 Eu - Ey T4``; and the size of its error."""
    a, b = sampled.whitening.a, sampled.whitening.b
    controls, reads = np.split(member.astype(float), [a.shape[1]])
    signs = controls - reads[:, None]
    errors = abs(signs) * (sampled.coupling_errors + ROUNDING * abs(sampled.coupling))
    return b @ (signs * sampled.coupling) @ a, sizes(abs(b) @ errors @ abs(a))


def _whitened_projector(factor: Array, chosen: Array) -> tuple[Array, Array]:
    """``factor^-1 E factor`` for the projector E on the chosen signals, and the size of its error."""
    inverse = np.linalg.inv(factor)
    growth = abs(inverse) @ abs(factor)
    return inverse @ (chosen[:, None] * factor), ROUNDING * sizes(growth @ growth)


def _constraints(sampled: LoopSamples, member: Array, q: Array, scales: Array) -> tuple[Array, Array]:
    """The forms of ``2 a^-1 R(Q) b^-1`` for one block, and their errors. `q` holds the whitened directions."""
    count, n, p, m = q.shape
    Eu, Eu_error = _whitened_projector(sampled.whitening.a, member[:p])
    Ey, Ey_error = _whitened_projector(adjoint(sampled.whitening.b), member[p:])
    W, W_error = _whitened_W(sampled, member)
    R = np.zeros((count, p, m, n + 1, n + 1), dtype=complex)
    R[..., :n, :n] = np.einsum("faik,fbkj->fijab", q @ W[:, None], q)
    R[..., :n, n] = np.moveaxis(Eu[:, None] @ q - q @ adjoint(Ey)[:, None], 1, -1)
    R = (R + R.swapaxes(-1, -2)).reshape(count, p * m, n + 1, n + 1)
    error = 2 * scales**2 * W_error + scales * (Eu_error + Ey_error)
    return np.concatenate([R.real, R.imag], axis=1), np.repeat(error[:, None], 2 * p * m, axis=1)


def _penalty(sampled: LoopSamples, members: list[Array]) -> Array:
    """The sum of ``|tr(W Q)|^2`` over the blocks, less what rounding may add to it or take from ``|q|^2``.

    Each trace is zero for a block diagonal K, for which a block of ``K (I + G K)^-1 G`` and one of
    ``G K (I + G K)^-1`` have the same trace. The relaxation cannot see that from R alone.
    """
    squares = []
    doubt = sampled.blur
    for member in members:
        W, error = _whitened_W(sampled, member)
        length = or_one(np.maximum(sizes(W), error / _PENALTY_ERROR))
        row = W.swapaxes(1, 2).reshape(len(W), -1) / length[:, None]
        row = np.concatenate([row, 1j * row, np.zeros((len(W), 1))], axis=1)
        squares.append((row.conj()[:, :, None] * row[:, None, :]).real)
        doubt = doubt + _PENALTY * (error / length) ** 2
    penalty = _PENALTY * np.sum(squares, axis=0)
    return penalty - doubt[:, None, None] * curvature(penalty.shape[1])


def _require_admissible(forms: Forms, mask: Array) -> None:
    """At one frequency any block diagonal gain is admissible. Test the constraints on the best one, and on others."""
    values = forms.sampled.values
    white = forms.sampled.whitening
    T4 = forms.sampled.coupling
    inverse_a, inverse_b = np.linalg.inv(white.a), np.linalg.inv(white.b)
    rng = np.random.default_rng(0)
    drawn = (rng.standard_normal(mask.shape) + 1j * rng.standard_normal(mask.shape)) * forms.scales[:, None, None]
    for wanted in (-white.forward(values.pulled_back(values.T1)), drawn, 0.1 * drawn.conj()):
        gain = mask * white.backward(wanted)
        inverse = np.linalg.inv(np.eye(mask.shape[1]) - T4 @ gain)
        q = (inverse_a @ gain @ inverse @ inverse_b).reshape(len(gain), -1) / forms.scales[:, None]
        x = np.column_stack([q.real, q.imag, np.ones(len(q))])
        lengths = np.linalg.norm(x, axis=1, keepdims=True)
        # The draw has a rounding error too.
        inverse_terms = abs(inverse) @ (np.eye(mask.shape[1]) + abs(T4) @ abs(gain)) @ abs(inverse)
        a_terms = abs(inverse_a) @ abs(white.a) @ abs(inverse_a)
        b_terms = abs(inverse_b) @ abs(white.b) @ abs(inverse_b)
        slip = ROUNDING * sizes(a_terms @ abs(gain) @ inverse_terms @ b_terms)[:, None] / forms.scales[:, None]
        allowed = (forms.errors + _DOUBT) * lengths**2 + sizes(forms.constraints) * slip * (2 * lengths + slip)
        residuals = ((forms.constraints @ x[:, None, :, None])[..., 0] * x[:, None]).sum(axis=2)
        if not (abs(residuals) <= allowed).all():
            raise np.linalg.LinAlgError("rounding has spoiled the equations of the pattern")


def curvature(n: int) -> Array:
    """The form ``|q|^2``."""
    return np.diag(np.arange(n) < n - 1).astype(float)


def linear_forms(h: Array) -> Array:
    """``2 h . x``, for vectors along the last axis."""
    forms = np.zeros((*h.shape[:-1], h.shape[-1] + 1, h.shape[-1] + 1))
    forms[..., -1, :-1] = forms[..., :-1, -1] = h
    return forms


def least_values(base: Array, forms: Array, multipliers: Array, errors: Array | float = 0.0) -> Array:
    """Return the minimum over q of ``base + sum multiplier * form``, or minus infinity if that is not convex.

    The `errors` of the forms count against it, so that a large multiplier cannot turn rounding into a bound.
    """
    total = base + np.einsum("fv,fvab->fab", multipliers, forms)
    errors = errors + _DOUBT * abs(forms).max(axis=(2, 3), initial=1)
    doubt = _DOUBT * abs(base).max(axis=(1, 2)) + (abs(multipliers) * errors).sum(axis=1)
    total = total - doubt[:, None, None] * np.eye(total.shape[1])
    values, vectors = np.linalg.eigh(total[:, :-1, :-1])
    pulls = np.einsum("fab,fa->fb", vectors, total[:, :-1, -1])
    return np.where(values[:, 0] > 0, total[:, -1, -1] - (pulls**2 / or_one(values)).sum(axis=1), -np.inf)


def port_forms(n: int, count: int) -> Array:
    """Return the first `count` of the forms that Psi multiplies, which are its *ports*.

    They are twice each real and imaginary part of q, and then the same parts of each product of two entries.
    """
    k = (n - 1) // 2
    a, b = np.triu_indices(k)
    q = np.eye(k, n) + 1j * np.eye(k, n, k=k)
    products = q[a, :, None] * q[b, None, :]
    products = (products + products.swapaxes(1, 2)) / 2
    return np.concatenate([linear_forms(np.eye(n - 1)), products.real, products.imag])[:count]


def ported(values: Array, n: int) -> Array:
    """The forms with these coefficients in `port_forms`."""
    return np.tensordot(values, port_forms(n, values.shape[1]), 1)
