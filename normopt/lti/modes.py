"""Which modes the inputs reach and the outputs see.

One staircase over the whole state matrix misjudges stiff systems and long chains. So the matrix is first split
into clusters of eigenvalues that can be decoupled safely, and each cluster gets a short staircase of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from normopt.lti.arrays import EPS, Array, or_one, size
from normopt.lti.domain import margins
from normopt.lti.graphs import components
from normopt.lti.schur import schur
from normopt.lti.system import System

# A direction counts as reached, or seen, when it stands out by this much relative to the balanced matrices.
RANK_TOL = 1e-9
# Clusters are decoupled only by a transformation with entries below this, which bounds the growth of errors.
_DECOUPLING = 1e3
# Eigenvalues closer than this, relative to their size, always share a cluster.
_SAME_POLE = 1e-4
# The rounding error of a computed matrix, relative to the matrix it came from.
_NOISE = 200 * EPS


class Cluster(NamedTuple):
    """An invariant subspace: ``A V = V block`` and ``W' A = block W'``, with ``W' V = I``."""

    block: Array
    V: Array
    W: Array


def _speeds(values: Array, discrete: bool) -> Array:
    """What eigenvalues are compared by. Fine sampling crowds them at z = 1, as slow dynamics do at s = 0."""
    return np.minimum(abs(values), abs(values - 1)) if discrete else abs(values)


def clusters(A: Array, discrete: bool) -> list[Cluster]:
    """Block-diagonalize a balanced A as finely as is safe (Bavely and Stewart, 1979)."""
    T, V, Vinv, eigenvalues = schur(A, balance=False)
    floor = _NOISE * size(T)
    found: list[Cluster] = []
    while len(T):
        chosen = np.arange(len(T)) == 0
        while True:  # each pass adds an eigenvalue, so this ends within len(T) passes
            upper = eigenvalues.real + 1j * abs(eigenvalues.imag)
            distance = abs(upper[:, None] - upper[chosen]).min(axis=1)
            near = distance <= _SAME_POLE * _speeds(upper, discrete) + floor
            if (near & ~chosen).any():
                chosen |= near
                continue
            k = int(chosen.sum())
            if k == len(T):
                return [*found, Cluster(T, V, Vinv.T)]
            ordered, U, real, imaginary, *_, info = lapack.dtrsen(chosen, T, np.eye(len(T)), job="N")
            if not info:
                X, scale, info = lapack.dtrsyl(ordered[:k, :k], ordered[k:, k:], -ordered[:k, k:], isgn=-1)
                if not info and abs(X).max() <= _DECOUPLING * scale:
                    break
            chosen |= distance <= 1.5 * distance[~chosen].min()
        V, Vinv, X = V @ U, U.T @ Vinv, X / scale
        found.append(Cluster(ordered[:k, :k], V[:, :k], (Vinv[:k] - X @ Vinv[k:]).T))
        T, V, Vinv, eigenvalues = ordered[k:, k:], V[:, k:] + V[:, :k] @ X, Vinv[k:], (real + 1j * imaginary)[k:]
    return found


def _krylov(A: Array, B: Array, first_floor: float, floor: float) -> Array:
    """Orthonormal basis of the smallest A-invariant subspace around B, ignoring directions under the floors."""
    basis = np.zeros((len(A), 0))
    while B.size and basis.shape[1] < len(A):
        for _ in range(2):
            B = B - basis @ (basis.T @ B)
        U, values, _ = np.linalg.svd(B, full_matrices=False)
        fresh = U[:, values > (floor if basis.size else first_floor)]
        basis, B = np.hstack([basis, fresh]), A @ fresh
    return basis


@dataclass(frozen=True, eq=False)
class Modes:
    """The clusters of one state matrix, for use with many choices of inputs and outputs."""

    A: Array
    discrete: bool
    parts: list[Cluster]
    tol: float

    @staticmethod
    def of(A: Array, discrete: bool, tol: float = RANK_TOL) -> Modes:
        return Modes(A, discrete, clusters(A, discrete), tol)

    def minimal(self, B: Array, C: Array) -> tuple[Array, Array]:
        """V in the subspace that B reaches and W in the one that C sees, so that (W'AV, W'B, CV) is minimal."""
        B, C = B / or_one(np.linalg.norm(B, axis=0)), C / or_one(np.linalg.norm(C, axis=1))[:, None]
        noise, empty = _NOISE * size(self.A), np.zeros((len(self.A), 0))
        right, left = [empty], [empty]
        for block, V, W in self.parts:
            block = min(block, block - self.discrete * np.eye(len(block)), key=size)  # with the same Krylov spaces
            floor = self.tol * size(block) + noise * size(V) * size(W) / len(block)
            reach = _krylov(block, W.T @ B, self.tol * size(W), floor)
            sight = _krylov(block.T, (C @ V).T, self.tol * size(V), floor)
            if reach.shape[1] == sight.shape[1] == len(block):
                right.append(V)
                left.append(W)
            elif reach.size and sight.size:
                U, cosines, Vt = np.linalg.svd(sight.T @ reach, full_matrices=False)
                keep = cosines > 10 * self.tol
                right.append(V @ reach @ Vt[keep].T / np.sqrt(cosines[keep]))
                left.append(W @ sight @ U[:, keep] / np.sqrt(cosines[keep]))
        return np.hstack(right), np.hstack(left)


def remaining_modes(A: Array, parts: list[tuple[Array, Array]], discrete: bool) -> Array:
    """The eigenvalues of A, less those of each minimal part (V, W).

    Each part's dynamics are replaced by a far-away pole. Subtracting the lists instead would fail on multiple
    eigenvalues, which rounding scatters.
    """
    count = len(A) - sum(V.shape[1] for V, _ in parts)
    if count <= 0:
        return np.zeros(0, complex)
    if count == len(A):
        return exact_modes(A, discrete)
    far, moved = 4 * (np.linalg.norm(A, 2) or 1.0), A
    for V, W in parts:
        moved = moved - V @ (W.T @ A @ V + far * np.eye(V.shape[1])) @ W.T
    T, _, _, eigenvalues = schur(moved, balance=False)
    chosen = eigenvalues.real >= np.sort(eigenvalues.real)[-count]
    ordered, *_ = lapack.dtrsen(chosen, T, np.eye(len(T)), job="N", wantq=0)
    return _sharpened(ordered[: chosen.sum(), : chosen.sum()], 10 * _NOISE * size(moved), discrete)


def exact_modes(A: Array, discrete: bool, scale: float = 0.0) -> Array:
    """Eigenvalues fit for a verdict: multiple ones are equal, and those on the boundary lie exactly on it.

    `scale` is the size of the matrix that A was cut from.
    """
    blocks = [A[np.ix_(states, states)] for states in components(A != 0)]
    floor = 10 * EPS * max([scale, *(size(block) for block in blocks)])
    found = [_sharpened(block, _NOISE * size(block) + floor, discrete) for block in blocks]
    return np.concatenate([np.zeros(0, complex), *found])


def _sharpened(A: Array, noise: float, discrete: bool) -> Array:
    values = [A[0].astype(complex)] if len(A) == 1 else [_merged(part.block, noise) for part in clusters(A, discrete)]
    modes = np.concatenate(values)
    edge = abs(margins(modes, discrete)) <= noise
    modes[edge] = modes[edge] / abs(modes[edge]) if discrete else 1j * modes[edge].imag
    return modes


def _merged(block: Array, noise: float) -> Array:
    """The block's eigenvalues, or their mean where they are one multiple eigenvalue up to the noise."""
    values = np.linalg.eigvals(block).astype(complex)
    upper = values[values.imag > 0]
    for group in [values] + ([upper] if 2 * len(upper) == len(values) else []):
        centre, scale = group.mean(), size(block) + noise
        if not scale or (abs(np.poly((group - centre) / scale)[1:]) <= noise / scale).all():
            pair = [centre.real] if group is values else [centre, centre.conjugate()]
            return np.repeat(np.array(pair, dtype=complex), len(group))
    return values


def unstable(modes: Array, discrete: bool, decay: float = 0.0) -> Array:
    """Those of the modes that lack the margin `decay`, sorted, and real if they all are."""
    return tidy(modes[margins(modes, discrete) <= decay + 4 * EPS * abs(modes)])


def tidy(modes: Array) -> Array:
    modes = np.sort_complex(modes)
    return modes if modes.imag.any() else modes.real


def hidden_modes(system: System) -> Array:
    """The modes that are unreachable or unobservable. The system should be balanced."""
    return remaining_modes(system.A, [Modes.of(system.A, system.discrete).minimal(system.B, system.C)], system.discrete)


def without_cancelled(system: System, decay: float = 0.0) -> tuple[System, Array]:
    """A balanced system less those of its unstable modes that are hidden, and the unstable modes that remain."""
    kept, suspect = [(np.zeros((system.order, 0)),) * 2], []
    for part in clusters(system.A, system.discrete):
        if len(unstable(exact_modes(part.block, system.discrete, size(system.A)), system.discrete, decay)):
            suspect.append(part)
        else:
            kept.append((part.V, part.W))
    V, W = Modes(system.A, system.discrete, suspect, RANK_TOL).minimal(system.B, system.C)
    left = unstable(exact_modes(W.T @ system.A @ V, system.discrete, size(system.A)), system.discrete, decay)
    return system.projected(
        np.hstack([V, *(pair[0] for pair in kept)]), np.hstack([W, *(pair[1] for pair in kept)])
    ), left
