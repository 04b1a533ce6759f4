"""Directed graphs as Boolean matrices, in which ``links[i, j]`` is an edge from node j to node i."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from normopt.lti.arrays import Array


def product(left: Array, right: Array) -> Array:
    """Multiply two Boolean matrices. Floats are used because BLAS is much faster on them."""
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def reached(links: Array, start: Array) -> Array:
    """For each column of `start`, which marks some nodes, mark the nodes on any path from them."""
    visited = start.astype(bool)
    frontier = visited
    for _ in range(len(links)):
        active = frontier.any(axis=1)
        if not active.any():
            break
        frontier = product(links[:, active], frontier[active]) & ~visited
        visited = visited | frontier
    return visited


def closure(links: Array) -> Array:
    """Mark which nodes lead to which, counting paths of length zero."""
    paths = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        shorter = paths
        paths = product(paths, paths)
        if np.array_equal(paths, shorter):
            break
    return paths


def components(links: Array, any_order: bool = False) -> list[Array]:
    """Return the strongly connected components, ordered so that edges lead only to later ones.

    Each comes as early as it can. With `any_order` it may come later, which is faster on a long cascade.
    """
    if not len(links):
        return []
    heads, tails = np.nonzero(links)
    starts = np.searchsorted(heads, np.arange(len(links) + 1))
    graph = csr_array((np.ones(len(tails)), tails.astype(np.int32), starts.astype(np.int32)), shape=links.shape)
    count, labels = connected_components(graph, connection="strong")
    if any_order and (labels[tails] <= labels[heads]).all():
        return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    between = np.zeros((count, count), dtype=bool)
    between[labels[heads], labels[tails]] = True
    np.fill_diagonal(between, False)
    waiting = between.sum(axis=1)
    order = []
    while len(ready := np.flatnonzero(waiting == 0)):
        order += list(ready)
        waiting -= between[:, ready].sum(axis=1)
        waiting[ready] = -1
    return [np.flatnonzero(labels == label) for label in order]
