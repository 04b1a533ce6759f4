"""Matrices whose entries follow a forest, and their products.

Every signal is a node of the forest. Entry (i, j) of a matrix may be non-zero only if j is i or an ancestor of i. A
product of such matrices is again one. It has a term for each triple of nodes on one path to a root, and no others.

A stack of such matrices is an array with the axes (frequency, entry).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from normopt.lti.arrays import Array, merging
from normopt.lti.sparse import sparse_if_cheaper
from normopt.lti.system import System

# One pass of a product takes about this many terms, so that they stay in the processor's cache.
_TERMS_AT_ONCE = 60_000
# Up to this order, one triangular solve for all frequencies is faster than a sparse one for each.
_DENSE_ORDER = 700


def elimination_forest(count: int, sources: Array, targets: Array) -> Array:
    """Return the parent of each node, or -1 for a root, in a forest where every link leads to a descendant.

    Each link leads from a source to a target with a lower number. This is Liu's algorithm.
    """
    parents = [-1] * count
    tops = list(range(count))  # a node farther up the same tree, or the node itself at the top
    order = np.argsort(sources, kind="stable")
    for node, below in zip(sources[order].tolist(), targets[order].tolist(), strict=True):
        while (above := tops[below]) != node:
            tops[below] = node
            if above == below:
                parents[below] = node
            below = above
    return np.array(parents, dtype=int)


@dataclass(frozen=True, eq=False)
class Signals:
    """Some of the nodes of a forest, in which every parent comes after its children."""

    parents: Array
    nodes: Array

    @cached_property
    def counts(self) -> Array:
        """For each node of the forest, how many of these signals lie on its path to the root."""
        counts = np.bincount(self.nodes, minlength=len(self.parents) + 1).tolist()  # The last stands for no parent.
        for node, parent in reversed(list(enumerate(self.parents.tolist()))):
            counts[node] += counts[parent]
        return np.array(counts[:-1])

    @cached_property
    def depths(self) -> Array:
        """For each signal, how many others lie above it."""
        return self.counts[self.nodes] - 1

    @cached_property
    def paths(self) -> list[list[int]]:
        """For each node of the forest, the signals on its path, from the root down."""
        signal_at = {node: [signal] for signal, node in enumerate(self.nodes.tolist())}
        paths: list[list[int]] = [[]] * (len(self.parents) + 1)
        for node, parent in reversed(list(enumerate(self.parents.tolist()))):
            paths[node] = paths[parent] + signal_at.get(node, [])
        return paths


@dataclass(frozen=True, eq=False)
class Layout:
    """The entries of a matrix from some signals to others. They are listed row by row, each from the root down."""

    outputs: Signals
    inputs: Signals

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs.nodes), len(self.inputs.nodes)

    @cached_property
    def lengths(self) -> Array:
        return self.inputs.counts[self.outputs.nodes]

    @cached_property
    def starts(self) -> Array:
        """Where each row begins, and then the number of entries."""
        return np.append(0, np.cumsum(self.lengths))

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.shape[0]), self.lengths)

    @cached_property
    def columns(self) -> Array:
        paths = self.inputs.paths
        return np.array([signal for node in self.outputs.nodes.tolist() for signal in paths[node]], dtype=int)

    def response(self, system: System, frequencies: Array) -> Array:
        """Sample a system that follows the forest.

        No output feels two inputs of the same depth. So those are driven together, and one column serves each depth.
        """
        depths = self.inputs.depths
        together = merging(depths)
        merged = replace(system, B=system.B @ together, D=system.D @ together)
        values = (sparse_if_cheaper(merged) if system.order > _DENSE_ORDER else merged).response(frequencies)
        return values[:, self.rows, depths[self.columns]]

    def sums(self, stack: Array) -> tuple[Array, Array]:
        """Return the sums of the rows and those of the columns, for each matrix of the stack."""
        rows, columns = (_adding(*side) @ stack.T for side in zip((self.rows, self.columns), self.shape, strict=True))
        return rows.T, columns.T

    def dense(self, stack: Array) -> Array:
        matrices = np.zeros((len(stack), *self.shape), dtype=stack.dtype)
        matrices[:, self.rows, self.columns] = stack
        return matrices

    def block_diagonal(self, stack: Array) -> csr_array:
        """One sparse matrix with the matrices of the stack on its diagonal."""
        count = len(stack)
        height, width = self.shape
        block = np.arange(count)[:, None]
        starts = np.append((block * self.size + self.starts[:-1]).ravel(), count * self.size)
        columns = (block * width + self.columns).ravel()
        return csr_array((stack.ravel(), columns, starts), shape=(count * height, count * width))


class Product:
    """The terms of ``result = left @ right``. Any two of the three stacks give the third, within its layout."""

    def __init__(self, left: Layout, right: Layout, result: Layout) -> None:
        lengths = right.lengths[left.columns]
        offsets = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        self._left = _Terms(np.repeat(np.arange(left.size), lengths), left.size)
        self._right = _Terms(np.repeat(right.starts[left.columns], lengths) + offsets, right.size)
        self._result = _Terms(np.repeat(result.starts[left.rows], lengths) + offsets, result.size)

    def times(self, left: Array, right: Array) -> Array:
        return self._result.summed(left, self._left, right, self._right)

    def adjoint_times(self, left: Array, result: Array) -> Array:
        """``left* @ result``, in the layout of the right factor."""
        return self._right.summed(left.conj(), self._left, result, self._result)

    def times_adjoint(self, result: Array, right: Array) -> Array:
        """``result @ right*``, in the layout of the left factor."""
        return self._left.summed(result, self._result, right.conj(), self._right)


def term_count(left: Layout, right: Layout) -> int:
    """How many terms their `Product` has. Nothing of that size is built."""
    below = np.zeros(len(left.inputs.parents) + 1, dtype=int)  # the rows of the left factor under each node
    below[left.outputs.nodes] = 1
    counts = below.tolist()
    for node, parent in enumerate(left.inputs.parents.tolist()):
        counts[parent] += counts[node]
    return int(np.array(counts)[left.inputs.nodes] @ right.lengths)


@dataclass(frozen=True, eq=False)
class _Terms:
    """For each term of a product, the entry that it has in one of the three stacks."""

    entries: Array
    size: int

    @cached_property
    def _adding(self) -> csc_array:
        return _adding(self.entries, self.size)

    def summed(self, first: Array, in_first: _Terms, second: Array, in_second: _Terms) -> Array:
        sums = np.empty((len(first), self.size), dtype=complex)
        step = max(4, _TERMS_AT_ONCE // max(len(self.entries), 1))
        for start in range(0, len(first), step):
            chunk = slice(start, start + step)
            terms = np.ascontiguousarray(first[chunk].T, dtype=complex).take(in_first.entries, axis=0)
            terms *= np.ascontiguousarray(second[chunk].T).take(in_second.entries, axis=0)
            sums[chunk] = (self._adding @ terms.view(float)).view(complex).T
        return sums


class Factor(NamedTuple):
    """A stack of triangular matrices, and that of their inverses."""

    matrices: Array
    inverses: Array


class Triangular:
    """Cholesky factors of Hermitian matrices on one kind of signal. They are worked out one depth at a time.

    Such a matrix is given by its entries in the layout. `LinAlgError` is raised unless it is positive definite.
    """

    def __init__(self, layout: Layout) -> None:
        self._levels = [_Level(layout, depth) for depth in range(layout.inputs.depths.max(initial=-1) + 1)]

    def from_leaves(self, matrix: Array) -> Factor:
        """Return A with ``matrix = A* A``. The matrix must be zero between signals that share no path."""
        factor = np.array(matrix.T, dtype=complex, order="C")
        for level in reversed(self._levels):
            factor[level.pivots] = _root(factor[level.pivots].real)
            factor[level.entries] /= factor[level.pivots][:, None]
            targets, places = np.unique(level.kj, return_inverse=True)
            terms = factor[level.ik].conj() * factor[level.ij]
            factor[targets] -= _adding(places.ravel(), len(targets)) @ terms.reshape(places.size, len(matrix))
        inverse = np.zeros_like(factor)
        for level in self._levels:
            level.invert(factor, inverse)
        return Factor(factor.T, inverse.T)

    def from_roots(self, matrix: Array) -> Factor:
        """Return L with ``matrix = L L*`` on every path. Entries between different paths play no part."""
        factor = np.array(matrix.T, dtype=complex, order="C")
        inverse = np.zeros_like(factor)
        for level in self._levels:
            rows = _summed(level.by_k, factor[level.ij] * inverse[level.kj].conj())
            factor[level.entries] = rows
            factor[level.pivots] = _root(factor[level.pivots].real - (abs(rows) ** 2).sum(axis=1))
            level.invert(factor, inverse)
        return Factor(factor.T, inverse.T)


class _Level:
    """The rows of one depth. For each row i it lists the entries among i and its ancestors k and j, with j on top."""

    def __init__(self, layout: Layout, depth: int) -> None:
        starts = layout.starts[:-1][layout.inputs.depths == depth, None]
        k, j = np.tril_indices(depth)
        self.pivots = starts[:, 0] + depth
        self.entries = starts + np.arange(depth)  # those off the diagonal
        self.ik = starts + k
        self.ij = starts + j
        self.kj = layout.starts[layout.columns[self.ik]] + j
        self.by_k = np.eye(depth)[:, k]
        self.by_j = np.eye(depth)[:, j]

    def invert(self, factor: Array, inverse: Array) -> None:
        """Fill in these rows of the factor's inverse, from the rows above them."""
        inverse[self.pivots] = 1 / factor[self.pivots]
        inverse[self.entries] = -_summed(self.by_j, factor[self.ik] * inverse[self.kj]) * inverse[self.pivots][:, None]


def _summed(groups: Array, terms: Array) -> Array:
    return (groups @ terms.view(float)).view(complex)


def _adding(targets: Array, count: int) -> csc_array:
    """The matrix that adds each of its inputs to one of so many outputs."""
    return csc_array((np.ones(len(targets)), targets, np.arange(len(targets) + 1)), shape=(count, len(targets)))


def _root(pivots: Array) -> Array:
    if not (pivots > 0).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return np.sqrt(pivots)
