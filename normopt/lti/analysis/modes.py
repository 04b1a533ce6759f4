"""The modes of a system, and which of them the inputs reach and the outputs see.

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


def joined_bases(subspaces: list[Cluster], order: int) -> tuple[Array, Array]:
    """Return V and W for these clusters together, of a matrix of this order."""
    if not subspaces:
        return np.zeros((order, 0)), np.zeros((order, 0))
    return np.hstack([cluster.V for cluster in subspaces]), np.hstack([cluster.W for cluster in subspaces])


def _speeds(values: Array, discrete: bool) -> Array:
    """Return the sizes by which eigenvalues are compared. Fine sampling crowds them at z = 1, which counts as slow."""
    return np.minimum(abs(values), abs(values - 1)) if discrete else abs(values)


def clusters(A: Array, discrete: bool) -> list[Cluster]:
    """Block-diagonalize a balanced A as finely as is safe (Bavely and Stewart, 1979)."""
    T, V, Vinv, eigenvalues = schur(A, balance=False)
    floor = _NOISE * size(T)
    separated: list[Cluster] = []
    while len(T):
        chosen = np.arange(len(T)) == 0
        while True:  # Each pass adds an eigenvalue, so this ends within len(T) passes.
            upper = eigenvalues.real + 1j * abs(eigenvalues.imag)
            distance = abs(upper[:, None] - upper[chosen]).min(axis=1)
            near = distance <= _SAME_POLE * _speeds(upper, discrete) + floor
            if (near & ~chosen).any():
                chosen |= near
                continue
            k = int(chosen.sum())
            if k == len(T):
                return [*separated, Cluster(T, V, Vinv.T)]
            ordered, U, real, imaginary, *_, info = lapack.dtrsen(chosen, T, np.eye(len(T)), job="N")
            if not info:
                X, scale, info = lapack.dtrsyl(ordered[:k, :k], ordered[k:, k:], -ordered[:k, k:], isgn=-1)
                if not info and abs(X).max() <= _DECOUPLING * scale:
                    break
            chosen |= distance <= 1.5 * distance[~chosen].min()
        V = V @ U
        Vinv = U.T @ Vinv
        X = X / scale
        separated.append(Cluster(ordered[:k, :k], V[:, :k], (Vinv[:k] - X @ Vinv[k:]).T))
        T = ordered[k:, k:]
        V = V[:, k:] + V[:, :k] @ X
        Vinv = Vinv[k:]
        eigenvalues = (real + 1j * imaginary)[k:]
    return separated


def _krylov(A: Array, B: Array, first_floor: float, floor: float) -> Array:
    """Return an orthonormal basis of the smallest A-invariant subspace that contains the columns of B.

    A direction is ignored if it is below `first_floor` in B, or below `floor` in a later step.
    """
    basis = np.zeros((len(A), 0))
    while B.size and basis.shape[1] < len(A):
        for _ in range(2):
            B = B - basis @ (basis.T @ B)
        U, values, _ = np.linalg.svd(B, full_matrices=False)
        fresh = U[:, values > (floor if basis.size else first_floor)]
        basis = np.hstack([basis, fresh])
        B = A @ fresh
    return basis


@dataclass(frozen=True, eq=False)
class Modes:
    """The clusters of one state matrix, for use with many choices of inputs and outputs."""

    A: Array
    discrete: bool
    clusters: list[Cluster]
    tol: float

    @staticmethod
    def of(A: Array, discrete: bool, tol: float = RANK_TOL) -> Modes:
        return Modes(A, discrete, clusters(A, discrete), tol)

    def minimal(self, B: Array, C: Array) -> tuple[Array, Array]:
        """Return V and W for which (W'AV, W'B, CV) is minimal. V is reachable from B, and W is observable from C."""
        B = B / or_one(np.linalg.norm(B, axis=0))
        C = C / or_one(np.linalg.norm(C, axis=1))[:, None]
        noise = _NOISE * size(self.A)
        empty = np.zeros((len(self.A), 0))
        right = [empty]
        left = [empty]
        for block, V, W in self.clusters:
            # Subtracting the identity keeps the Krylov spaces, and makes a finely sampled block small.
            block = min(block, block - self.discrete * np.eye(len(block)), key=size)
            floor = self.tol * size(block) + noise * size(V) * size(W) / len(block)
            reachable = _krylov(block, W.T @ B, self.tol * size(W), floor)
            observable = _krylov(block.T, (C @ V).T, self.tol * size(V), floor)
            if reachable.shape[1] == observable.shape[1] == len(block):
                right.append(V)
                left.append(W)
            elif reachable.size and observable.size:
                U, cosines, Vt = np.linalg.svd(observable.T @ reachable, full_matrices=False)
                keep = cosines > 10 * self.tol
                right.append(V @ reachable @ Vt[keep].T / np.sqrt(cosines[keep]))
                left.append(W @ observable @ U[:, keep] / np.sqrt(cosines[keep]))
        return np.hstack(right), np.hstack(left)


def remaining_modes(A: Array, bases: list[tuple[Array, Array]], discrete: bool) -> Array:
    """Return the eigenvalues of A, less those of each minimal part that is given by its bases (V, W).

    Each part's dynamics are replaced by a far-away pole. Subtracting the lists instead would fail on multiple
    eigenvalues, which rounding scatters.
    """
    count = len(A) - sum(V.shape[1] for V, _ in bases)
    if count <= 0:
        return np.zeros(0, complex)
    if count == len(A):
        return exact_modes(A, discrete)
    far = 4 * (np.linalg.norm(A, 2) or 1.0)
    moved = A
    for V, W in bases:
        moved = moved - V @ (W.T @ A @ V + far * np.eye(V.shape[1])) @ W.T
    T, _, _, eigenvalues = schur(moved, balance=False)
    chosen = eigenvalues.real >= np.sort(eigenvalues.real)[-count]
    ordered, *_ = lapack.dtrsen(chosen, T, np.eye(len(T)), job="N", wantq=0)
    return _sharpened(ordered[: chosen.sum(), : chosen.sum()], 10 * _NOISE * size(moved), discrete)


def exact_modes(A: Array, discrete: bool, scale: float = 0.0) -> Array:
    """Return eigenvalues that are fit for a verdict: multiple ones are equal, and those on the boundary lie on it.

    `scale` is the size of the matrix that A was cut from.
    """
    blocks = [A[np.ix_(states, states)] for states in components(A != 0)]
    floor = 10 * EPS * max([scale, *(size(block) for block in blocks)])
    modes = [_sharpened(block, _NOISE * size(block) + floor, discrete) for block in blocks]
    return np.concatenate([np.zeros(0, complex), *modes])


def _sharpened(A: Array, noise: float, discrete: bool) -> Array:
    """Return the eigenvalues of A, merged and moved onto the stability boundary where the noise allows it."""
    if len(A) == 1:
        modes = A[0].astype(complex)
    else:
        modes = np.concatenate([_merged(cluster.block, noise) for cluster in clusters(A, discrete)])
    edge = abs(margins(modes, discrete)) <= noise
    modes[edge] = modes[edge] / abs(modes[edge]) if discrete else 1j * modes[edge].imag
    return modes


def _merged(block: Array, noise: float) -> Array:
    """Return the block's eigenvalues, or their mean where they are one multiple eigenvalue up to the noise."""
    values = np.linalg.eigvals(block).astype(complex)
    upper = values[values.imag > 0]
    groups = [values]
    if 2 * len(upper) == len(values):  # They may be one multiple conjugate pair.
        groups.append(upper)
    for group in groups:
        centre = group.mean()
        scale = size(block) + noise
        if not scale or (abs(np.poly((group - centre) / scale)[1:]) <= noise / scale).all():
            pair = [centre.real] if group is values else [centre, centre.conjugate()]
            return np.repeat(np.array(pair, dtype=complex), len(group))
    return values


def unstable(modes: Array, discrete: bool, decay: float = 0.0) -> Array:
    """Return those of the modes that lack the margin `decay`, as `sorted_modes` arranges them."""
    return sorted_modes(modes[margins(modes, discrete) <= decay + 4 * EPS * abs(modes)])


def sorted_modes(modes: Array) -> Array:
    """Sort the modes, and make the array real if they all are."""
    modes = np.sort_complex(modes)
    return modes if modes.imag.any() else modes.real


def hidden_modes(system: System) -> Array:
    """Return the modes that are unreachable or unobservable. The system should be balanced."""
    bases = Modes.of(system.A, system.discrete).minimal(system.B, system.C)
    return remaining_modes(system.A, [bases], system.discrete)


def without_cancelled(system: System, decay: float = 0.0) -> tuple[System, Array]:
    """Drop the hidden unstable modes of a balanced system. Return the result, and the unstable modes that remain."""

    def unstable_modes(block: Array) -> Array:
        return unstable(exact_modes(block, system.discrete, size(system.A)), system.discrete, decay)

    stable_clusters = []
    unstable_clusters = []
    for cluster in clusters(system.A, system.discrete):
        if len(unstable_modes(cluster.block)):
            unstable_clusters.append(cluster)
        else:
            stable_clusters.append(cluster)
    V, W = Modes(system.A, system.discrete, unstable_clusters, RANK_TOL).minimal(system.B, system.C)
    remaining = unstable_modes(W.T @ system.A @ V)
    V = np.hstack([V, *(cluster.V for cluster in stable_clusters)])
    W = np.hstack([W, *(cluster.W for cluster in stable_clusters)])
    return system.projected(V, W), remaining
