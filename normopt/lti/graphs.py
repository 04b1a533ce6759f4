"""Directed graphs as Boolean matrices, in which ``links[i, j]`` is an edge from node j to node i.

Where an argument is `Links`, a sparse matrix will do as well. Its stored entries are then the edges.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from normopt.lti.arrays import Array, compressed, is_mostly_zero

Links: TypeAlias = Array | csr_array


def product(left: Links, right: Array) -> Array:
    """Multiply two Boolean matrices. Dense ones are multiplied as floats, because BLAS is much faster on those."""
    if isinstance(left, np.ndarray) and not is_mostly_zero(left):
        return left.astype(np.float32) @ right.astype(np.float32) > 0
    sets = _as_sets(right)
    return _as_matrix([_union(sets, columns) for columns in _columns_by_row(left)], right.shape[1])


def reached(links: Links, start: Array) -> Array:
    """For each column of `start`, which marks some nodes, mark the nodes on any path from them."""
    if not isinstance(links, np.ndarray) or is_mostly_zero(links):
        return _reached_in_one_pass(compressed(links), start)
    visited = start.astype(bool)
    frontier = visited
    for _ in range(len(links)):
        active = frontier.any(axis=1)
        if not active.any() or visited.all():
            break
        frontier = product(links[:, active], frontier[active]) & ~visited
        visited = visited | frontier
    return visited


def _reached_in_one_pass(links: csr_array, start: Array) -> Array:
    sets, sources = _as_sets(start), _columns_by_row(links)
    for component in components(links, any_order=True):
        nodes = component.tolist()
        whole = _union(sets, set(nodes).union(*(sources[node] for node in nodes)))
        for node in nodes:
            sets[node] = whole
    return _as_matrix(sets, start.shape[1])


def disjoint_groups(marks: Array) -> Array:
    """Give each column the number of a group, so that no two columns of a group mark the same row."""
    sets = _as_sets(marks.T)
    groups = np.zeros(len(sets), dtype=int)
    taken = [0]  # the rows that each group marks; the last group is always empty
    for column in np.argsort(-marks.sum(axis=0), kind="stable").tolist():
        group = next(k for k, rows in enumerate(taken) if not rows & sets[column])
        groups[column] = group
        taken[group] |= sets[column]
        if taken[-1]:
            taken.append(0)
    return groups


def _as_sets(marks: Array) -> list[int]:
    """Each row as the bits of an integer."""
    return [int.from_bytes(row.tobytes()) for row in np.packbits(marks, axis=1)]


def _as_matrix(sets: list[int], width: int) -> Array:
    length = -(-width // 8)
    packed = np.frombuffer(b"".join(bits.to_bytes(length) for bits in sets), dtype=np.uint8)
    return np.unpackbits(packed.reshape(len(sets), length), axis=1, count=width).view(bool)


def _union(sets: list[int], chosen: Iterable[int]) -> int:
    return reduce(or_, map(sets.__getitem__, chosen), 0)


def _columns_by_row(links: Links) -> list[list[int]]:
    rows = compressed(links)
    columns, starts = rows.indices.tolist(), rows.indptr.tolist()
    return [columns[start:end] for start, end in pairwise(starts)]


def closure(links: Array) -> Array:
    """Mark which nodes lead to which, counting paths of length zero."""
    paths = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        shorter = paths
        paths = product(paths, paths)
        if np.array_equal(paths, shorter):
            break
    return paths


def components(links: Links, any_order: bool = False) -> list[Array]:
    """Return the strongly connected components, ordered so that edges lead only to later ones.

    Each comes as early as it can. With `any_order` it may come later, which is faster on a long cascade.
    """
    if not links.shape[0]:
        return []
    rows = compressed(links)
    heads, tails = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)), rows.indices
    graph = csr_array((np.ones(len(tails)), tails.astype(np.int32), rows.indptr.astype(np.int32)), shape=links.shape)
    count, labels = connected_components(graph, connection="strong")
    nodes, ends = np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels)).tolist()
    members = [nodes[start:end] for start, end in pairwise([0, *ends])]
    if any_order and (labels[tails] <= labels[heads]).all():
        return members
    between = np.zeros((count, count), dtype=bool)
    between[labels[heads], labels[tails]] = True
    np.fill_diagonal(between, False)
    waiting = between.sum(axis=1)
    order = []
    while len(ready := np.flatnonzero(waiting == 0)):
        order += list(ready)
        waiting -= between[:, ready].sum(axis=1)
        waiting[ready] = -1
    return [members[label] for label in order]
