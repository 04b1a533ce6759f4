"""Many small SDPs at once, one for each frequency, which may share some variables.

Maximize ``gain . y`` subject to ``constant + sum y_i terms_i >= 0`` in every block. The method is Mehrotra's, with the
direction of Helmberg, Kojima and Monteiro. Every y on the way is strictly feasible, so an early end only costs value.
Each frequency's own variables are eliminated from the Newton system, which leaves one in the shared ones.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array, adjoint, or_one

_MOST_ITERATIONS = 50
# The share of the way to the boundary that a step may go.
_STEP = 0.93
# Terms can be linearly dependent, so the Newton matrix gets this on its unit diagonal.
_RIDGE = 1e-12


class Block(NamedTuple):
    """One matrix inequality at each frequency. `terms` has the axes (frequency, variable, row, column)."""

    constant: Array
    terms: Array
    variables: slice

    def of(self, y: Array) -> Array:
        count, n = self.terms.shape[1:3]
        return (y[:, None, self.variables] @ self.terms.reshape(-1, count, n * n)).reshape(-1, n, n)

    def paired(self, M: Array) -> Array:
        count, n = self.terms.shape[1:3]
        return (self.terms.reshape(-1, count, n * n) @ M.conj().reshape(-1, n * n, 1))[:, :, 0].real


@dataclass(frozen=True, eq=False)
class Batch:
    """With `ports`, the last variables at each frequency are ``ports @ shared``, and all frequencies are one problem.

    With `normal`, the start's ``normal . y`` is kept: in each problem, and so in total if they are one. A `ridge`
    takes ``ridge * y^2 / 2`` off the gain.
    """

    blocks: Sequence[Block]
    gain: Array
    normal: Array | None = None
    ports: Array | None = None
    ridge: Array | float = 0.0

    def joined(self, values: Array, how: Callable[..., Array] = np.sum) -> Array:
        """A figure for each frequency, as one for the problem that it belongs to."""
        return values if self.ports is None else np.full(len(values), how(values))


def maximize(batch: Batch, y: Array, gap: float, budget: Budget, enough: float = np.inf) -> tuple[Array, Array]:
    """From a strictly feasible y with zero ports, to an absolute `gap` in each problem. Returns y and the shared ones.

    The last entry of the first block's dual must be 1 at the optimum, as in a moment matrix, or about that; it sets the
    scale. A problem is also done once its gain is `enough`.
    """
    blocks, shared = batch.blocks, np.zeros(0 if batch.ports is None else batch.ports.shape[2])
    S = [block.constant + block.of(y) for block in blocks]
    inverses = [np.linalg.inv(part) for part in S]
    level = batch.joined(1 / inverses[0][:, -1, -1], np.mean)
    X, left = [level[:, None, None] * part for part in inverses], np.ones(len(y))
    for _ in range(_MOST_ITERATIONS):
        budget.tick()
        products = batch.joined(_pairing(X, S))
        open_ = (products > gap) | ((left > 1e-3) & (products > 1e-3 * gap))
        if not (busy := open_ & (batch.joined((batch.gain * y).sum(axis=1)) < enough)).any():
            break
        try:
            dy, dshared, dX, primal, dual = _step(batch, y, X, S, products)
            stepped = y + (busy * dual)[:, None] * dy
            S = [block.constant + block.of(stepped) for block in blocks]
            for part in S:
                np.linalg.cholesky(part)
        except np.linalg.LinAlgError:
            break  # rounding has caught up with the gap
        y, shared, left = stepped, shared + dual[0] * dshared, left * (1 - busy * primal)
        X = [part + (busy * primal)[:, None, None] * change for part, change in zip(X, dX, strict=True)]
    return y, shared


def _pairing(X: Sequence[Array], S: Sequence[Array]) -> Array:
    return np.sum([np.einsum("fij,fij->f", a.conj(), b).real for a, b in zip(X, S, strict=True)], axis=0)


def _step(
    batch: Batch, y: Array, X: list[Array], S: list[Array], products: Array
) -> tuple[Array, Array, list[Array], Array, Array]:
    blocks, (count, width) = batch.blocks, batch.gain.shape
    roots, inverse_roots = (
        [np.linalg.cholesky(part) for part in X],
        [np.linalg.inv(np.linalg.cholesky(part)) for part in S],
    )
    inverses, H = [adjoint(root) @ root for root in inverse_roots], np.zeros((count, width, width))
    for block, R, L in zip(blocks, roots, inverse_roots, strict=True):
        terms, n = block.terms.shape[1:3]
        half = (block.terms.reshape(-1, terms * n, n) @ R).reshape(count, terms, n, n).swapaxes(2, 3)
        flat = (half.reshape(count, terms * n, n) @ L.swapaxes(1, 2)).reshape(count, terms, n * n).view(float)
        H[:, block.variables, block.variables] += flat @ flat.swapaxes(1, 2)
    H[:, np.arange(width), np.arange(width)] += batch.ridge
    solve, primal_roots = _newton(batch, H), [np.linalg.inv(root) for root in roots]

    def direction(targets: list[Array], share: float) -> tuple[Array, Array, list[Array], list[Array], Array, Array]:
        right = batch.gain - batch.ridge * y
        for block, target in zip(blocks, targets, strict=True):
            right[:, block.variables] += block.paired(target)
        dy, dshared = solve(right)
        dS = [block.of(dy) for block in blocks]
        dX = [
            target - x - _hermitian(x @ ds @ inverse)
            for target, x, ds, inverse in zip(targets, X, dS, inverses, strict=True)
        ]
        primal, dual = _length(batch, primal_roots, dX, share), _length(batch, inverse_roots, dS, share)
        if np.any(batch.ridge):  # it ties the two sides together
            primal = dual = np.minimum(primal, dual)
        return dy, dshared, dX, dS, primal, dual

    _, _, dX, dS, primal, dual = direction([0 * part for part in X], 1.0)
    ahead = (
        [a + length[:, None, None] * b for a, b in zip(now, change, strict=True)]
        for now, change, length in ((X, dX, primal), (S, dS, dual))
    )
    ratio = np.clip(batch.joined(_pairing(*ahead)) / products, 0.1, 1)
    centre = (ratio**2 * products / batch.joined(np.full(count, sum(part.shape[1] for part in S))))[:, None, None]
    targets = [
        centre * inverse - _hermitian(dx @ ds @ inverse) for inverse, dx, ds in zip(inverses, dX, dS, strict=True)
    ]
    dy, dshared, dX, _, primal, dual = direction(targets, _STEP)
    return dy, dshared, dX, primal, dual


def _hermitian(stack: Array) -> Array:
    return (stack + adjoint(stack)) / 2


def _length(batch: Batch, inverse_roots: list[Array], changes: list[Array], share: float) -> Array:
    least = [
        np.linalg.eigvalsh(L @ change @ adjoint(L))[:, 0] for L, change in zip(inverse_roots, changes, strict=True)
    ]
    return -share / np.minimum(batch.joined(np.min(least, axis=0), np.min), -share)


def _inverse_root(H: Array) -> Array:
    """L with ``L' L = H^-1``."""
    diagonal = np.diagonal(H, axis1=-2, axis2=-1)
    scale = 1 / np.sqrt(or_one(np.maximum(diagonal, 1e-20 * diagonal.max(axis=-1, keepdims=True))))
    unit = H * scale[..., :, None] * scale[..., None, :] + _RIDGE * np.eye(H.shape[-1])
    return np.linalg.inv(np.linalg.cholesky(unit)) * scale[..., None, :]


def _newton(batch: Batch, H: Array) -> Callable[[Array], tuple[Array, Array]]:
    ports = np.zeros((len(H), 0, 0)) if batch.ports is None else batch.ports
    own = H.shape[1] - ports.shape[1]
    L = _inverse_root(H[:, :own, :own])
    coupling = L @ H[:, :own, own:]
    if ports.size:
        reduced, flat = H[:, own:, own:] - coupling.swapaxes(1, 2) @ coupling, ports.reshape(-1, ports.shape[2])
        values, vectors = np.linalg.eigh(reduced)  # a difference, which rounding can leave indefinite
        half = ((vectors * np.sqrt(abs(values))[:, None, :]).swapaxes(1, 2) @ ports).reshape(flat.shape)
        joint = _inverse_root(half.T @ half)

    def free(right: Array) -> tuple[Array, Array]:
        inner, shared = L @ right[:, :own, None], np.zeros(0)
        if ports.size:
            shared = joint.T @ (joint @ (flat.T @ (right[:, own:, None] - coupling.swapaxes(1, 2) @ inner).ravel()))
        at_ports = (ports @ shared)[:, :, None]
        return np.concatenate([L.swapaxes(1, 2) @ (inner - coupling @ at_ports), at_ports], axis=1)[:, :, 0], shared

    if (normal := batch.normal) is None:
        return free
    along, shared_along = free(normal)

    def kept(right: Array) -> tuple[Array, Array]:
        dy, shared = free(right)
        share = batch.joined((normal * dy).sum(axis=1)) / batch.joined((normal * along).sum(axis=1))
        return dy - share[:, None] * along, shared - share[0] * shared_along

    return kept
