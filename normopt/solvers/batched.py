"""Many small SDPs at once, one for each frequency, which may share some variables.

Maximize ``gain . y`` subject to ``constant + sum y_i terms_i >= 0`` in every block. The method is Mehrotra's, with the
direction of Helmberg, Kojima and Monteiro. Every y on the way is strictly feasible, so an early end only costs value.
The variables of each single frequency are eliminated from the Newton system, which leaves one in the shared ones.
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
        """Combine one figure for each frequency into that of the problem to which the frequency belongs."""
        return values if self.ports is None else np.full(len(values), how(values))


class _Step(NamedTuple):
    """A Newton direction, and how far the matrices X and the variables y may follow it at each frequency."""

    dy: Array
    dshared: Array
    dX: list[Array]
    dS: list[Array]
    X_length: Array
    y_length: Array


def maximize(batch: Batch, y: Array, gap: float, budget: Budget, enough: float = np.inf) -> tuple[Array, Array]:
    """Solve each problem to an absolute `gap`, or until its gain is `enough`. Return y and the shared variables.

    The given y must be strictly feasible, with zero ports. The last entry of the first block's dual sets the scale, and
    must be about 1 at the optimum, as in a moment matrix.
    """
    blocks = batch.blocks
    shared = np.zeros(0 if batch.ports is None else batch.ports.shape[2])
    S = [block.constant + block.of(y) for block in blocks]
    inverses = [np.linalg.inv(slack) for slack in S]
    level = batch.joined(1 / inverses[0][:, -1, -1], np.mean)
    X = [level[:, None, None] * inverse for inverse in inverses]
    infeasibility = np.ones(len(y))  # the share that is left of the first error of X
    for _ in range(_MOST_ITERATIONS):
        budget.tick()
        products = batch.joined(_pairing(X, S))
        unsolved = (products > gap) | ((infeasibility > 1e-3) & (products > 1e-3 * gap))
        busy = unsolved & (batch.joined((batch.gain * y).sum(axis=1)) < enough)
        if not busy.any():
            break
        try:
            step = _predictor_corrector(batch, y, X, S, products)
            stepped = y + (busy * step.y_length)[:, None] * step.dy
            S = [block.constant + block.of(stepped) for block in blocks]
            for slack in S:
                np.linalg.cholesky(slack)
        except np.linalg.LinAlgError:
            break  # rounding has caught up with the gap
        y = stepped
        shared = shared + step.y_length[0] * step.dshared
        infeasibility = infeasibility * (1 - busy * step.X_length)
        X = _moved(X, step.dX, busy * step.X_length)
    return y, shared


def _moved(matrices: Sequence[Array], changes: Sequence[Array], lengths: Array) -> list[Array]:
    return [matrix + lengths[:, None, None] * change for matrix, change in zip(matrices, changes, strict=True)]


def _pairing(X: Sequence[Array], S: Sequence[Array]) -> Array:
    return np.sum([np.einsum("fij,fij->f", a.conj(), b).real for a, b in zip(X, S, strict=True)], axis=0)


def _predictor_corrector(batch: Batch, y: Array, X: list[Array], S: list[Array], products: Array) -> _Step:
    blocks = batch.blocks
    count, width = batch.gain.shape
    roots = [np.linalg.cholesky(x) for x in X]
    inverse_roots = [np.linalg.inv(np.linalg.cholesky(slack)) for slack in S]
    inverses = [adjoint(root) @ root for root in inverse_roots]
    H = np.zeros((count, width, width))
    for block, R, L in zip(blocks, roots, inverse_roots, strict=True):
        terms, n = block.terms.shape[1:3]
        half = (block.terms.reshape(-1, terms * n, n) @ R).reshape(count, terms, n, n).swapaxes(2, 3)
        flat = (half.reshape(count, terms * n, n) @ L.swapaxes(1, 2)).reshape(count, terms, n * n).view(float)
        H[:, block.variables, block.variables] += flat @ flat.swapaxes(1, 2)
    H[:, np.arange(width), np.arange(width)] += batch.ridge
    solve = _newton(batch, H)
    X_inverse_roots = [np.linalg.inv(root) for root in roots]

    def direction(targets: list[Array], share: float) -> _Step:
        right = batch.gain - batch.ridge * y
        for block, target in zip(blocks, targets, strict=True):
            right[:, block.variables] += block.paired(target)
        dy, dshared = solve(right)
        dS = [block.of(dy) for block in blocks]
        dX = [
            target - x - _hermitian(x @ ds @ inverse)
            for target, x, ds, inverse in zip(targets, X, dS, inverses, strict=True)
        ]
        X_length = _length(batch, X_inverse_roots, dX, share)
        y_length = _length(batch, inverse_roots, dS, share)
        if np.any(batch.ridge):  # it ties the two sides together
            X_length = y_length = np.minimum(X_length, y_length)
        return _Step(dy, dshared, dX, dS, X_length, y_length)

    predictor = direction([0 * x for x in X], 1.0)
    predicted = _pairing(_moved(X, predictor.dX, predictor.X_length), _moved(S, predictor.dS, predictor.y_length))
    ratio = np.clip(batch.joined(predicted) / products, 0.1, 1)
    degree = batch.joined(np.full(count, sum(slack.shape[1] for slack in S)))
    centre = (ratio**2 * products / degree)[:, None, None]
    targets = [
        centre * inverse - _hermitian(dx @ ds @ inverse)
        for inverse, dx, ds in zip(inverses, predictor.dX, predictor.dS, strict=True)
    ]
    return direction(targets, _STEP)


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
    """Factor the Newton system. Return a function from a right side to the changes of y and the shared variables."""
    ports = np.zeros((len(H), 0, 0)) if batch.ports is None else batch.ports
    local = H.shape[1] - ports.shape[1]
    L = _inverse_root(H[:, :local, :local])
    coupling = L @ H[:, :local, local:]
    if ports.size:
        reduced = H[:, local:, local:] - coupling.swapaxes(1, 2) @ coupling
        flat = ports.reshape(-1, ports.shape[2])
        values, vectors = np.linalg.eigh(reduced)  # a difference, which rounding can leave indefinite
        half = ((vectors * np.sqrt(abs(values))[:, None, :]).swapaxes(1, 2) @ ports).reshape(flat.shape)
        joint = _inverse_root(half.T @ half)

    def free(right: Array) -> tuple[Array, Array]:
        inner = L @ right[:, :local, None]
        shared = np.zeros(0)
        if ports.size:
            shared = joint.T @ (joint @ (flat.T @ (right[:, local:, None] - coupling.swapaxes(1, 2) @ inner).ravel()))
        at_ports = (ports @ shared)[:, :, None]
        return np.concatenate([L.swapaxes(1, 2) @ (inner - coupling @ at_ports), at_ports], axis=1)[:, :, 0], shared

    normal = batch.normal
    if normal is None:
        return free
    along, shared_along = free(normal)

    def kept(right: Array) -> tuple[Array, Array]:
        dy, shared = free(right)
        share = batch.joined((normal * dy).sum(axis=1)) / batch.joined((normal * along).sum(axis=1))
        return dy - share[:, None] * along, shared - share[0] * shared_along

    return kept
