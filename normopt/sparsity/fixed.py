"""The fixed modes of any pattern.

A mode that no static gain in the pattern moves is moved by no controller with it (Wang and Davison). Random gains find
the candidates. The rank test of Anderson and Clements confirms one: it is fixed if the controls split into two sets so
that ``[A - mode I, B; C, D]``, with the first set's columns and the rows that the second set reads, has a rank below
the order.
"""

from __future__ import annotations

import numpy as np

from normopt.lti.arrays import Array, or_one, two_by_two
from normopt.lti.modes import exact_modes, tidy, unstable
from normopt.lti.scaling import time_scale
from normopt.lti.system import System
from normopt.sparsity.stations import StationGraph

# The sizes of the random gains, in balanced units.
_GAINS = (1.0, 0.03, 30.0)
# A mode has stayed if it moved by less than this, relatively. Rounding scatters a multiple one about so far.
_STAYED = 1e-4
# A matrix whose rows and columns are of size one has lost rank below this.
_SINGULAR = 1e-10


def any_fixed_modes(graph: StationGraph, pattern: Array, decay: float | None = None) -> Array:
    """`graph` is that of the pattern's QI superset, whose fixed modes are among them. `decay` is as there."""
    G, found = graph.core.G, list(graph.fixed_modes(decay))
    if np.array_equal(graph.pattern, pattern):
        return np.array(found)
    modes = exact_modes(G.A, G.discrete)
    modes = modes if decay is None else unstable(modes, G.discrete, decay)
    rng, rate = np.random.default_rng(0), time_scale(G)
    gains = [scale * rng.standard_normal(pattern.shape) * pattern for scale in _GAINS]
    moved = [np.linalg.eigvals(G.A - G.B @ np.linalg.solve(np.eye(len(K)) + K @ G.D, K @ G.C)) for K in gains]
    for mode, count in zip(*np.unique(modes, return_counts=True), strict=True):
        near = _STAYED * (abs(mode - G.discrete) + 1e-3 * rate)
        stayed = min(count, *((abs(poles - mode) <= near).sum() for poles in moved))
        known = int((abs(np.array(found) - mode) <= near).sum()) - int((abs(graph.core.outside - mode) <= near).sum())
        if stayed > known and _confirmed(G, pattern, gains[0], mode):
            found += [mode] * (stayed - known)
    return tidy(np.array(found, dtype=complex))


def _confirmed(G: System, pattern: Array, K: Array, mode: complex) -> bool:
    """The controls that are active in the closed loop's own eigenvector give the split."""
    n, p = G.B.shape
    pencil = two_by_two(G.A - mode * np.eye(n), G.B, G.C, G.D)
    terms = two_by_two(abs(G.A) + abs(mode) * np.eye(n), abs(G.B), abs(G.C), abs(G.D))
    vector = np.linalg.svd(np.vstack([pencil[:n], K @ pencil[n:] + np.eye(p, n + p, k=n)]))[2][-1]
    active = abs(vector[n:]) > np.sqrt(_SINGULAR)
    kept = np.ix_(np.append(np.ones(n, bool), pattern[~active].any(axis=0)), np.append(np.ones(n, bool), active))
    pencil, terms = pencil[kept], terms[kept]
    for axis in (0, 1) * 4:  # or a slow mode of a stiff plant would look singular
        scale = np.sqrt(or_one(terms.max(axis=axis, keepdims=True)))
        pencil, terms = pencil / scale, terms / scale
    return bool(np.linalg.svd(pencil, compute_uv=False)[n - 1] <= _SINGULAR)
