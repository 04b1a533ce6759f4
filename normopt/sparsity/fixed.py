"""The fixed modes of any pattern.

If no static gain in the pattern moves a mode, then no controller with the pattern does (Wang and Davison). Random gains
find the candidates, and the rank test of Anderson and Clements confirms each. A mode is fixed if the controls split
into two sets so that ``[A - mode I, B; C, D]``, with the first set's columns and the rows that the second set reads,
has a rank below the order.
"""

from __future__ import annotations

import numpy as np

from normopt.lti.analysis.modes import exact_modes, sorted_modes, unstable
from normopt.lti.arrays import Array, or_one, two_by_two
from normopt.lti.models.scaling import time_scale
from normopt.lti.system import System
from normopt.sparsity.certain import certainly_fixed
from normopt.sparsity.stations import StationGraph

# The sizes of the random gains, in balanced units.
_GAINS = (1.0, 0.03, 30.0)
# A mode has stayed if it moved by less than this share. Rounding scatters a multiple mode about this far.
_STAYED = 1e-4
# A matrix whose rows and columns are of size one has lost rank below this.
_SINGULAR = 1e-10


def any_fixed_modes(graph: StationGraph, pattern: Array, decay: float | None = None) -> Array:
    """Return the fixed modes of a pattern that need not be quadratically invariant (QI).

    `graph` is the station graph of the pattern's QI superset, whose fixed modes are fixed under the pattern too. With
    `decay`, only the modes that lack this margin are listed. They decide a refusal, so each must be certain.
    """
    modes = _candidates(graph, pattern, decay)
    return modes if decay is None else certainly_fixed(graph.core.given, pattern, modes, decay)


def _candidates(graph: StationGraph, pattern: Array, decay: float | None) -> Array:
    """Add to the superset's fixed modes those that random gains in the pattern leave in place."""
    G = graph.core.G
    fixed = list(graph.fixed_modes(decay))
    if np.array_equal(graph.pattern, pattern):
        return np.array(fixed)
    modes = exact_modes(G.A, G.discrete)
    modes = modes if decay is None else unstable(modes, G.discrete, decay)
    rng = np.random.default_rng(0)
    rate = time_scale(G)
    gains = [scale * rng.standard_normal(pattern.shape) * pattern for scale in _GAINS]
    moved = [np.linalg.eigvals(G.A - G.B @ np.linalg.solve(np.eye(len(K)) + K @ G.D, K @ G.C)) for K in gains]
    for mode, count in zip(*np.unique(modes, return_counts=True), strict=True):
        radius = _STAYED * (abs(mode - G.discrete) + 1e-3 * rate)
        stayed = min(count, *((abs(poles - mode) <= radius).sum() for poles in moved))
        listed_already = int((abs(np.array(fixed) - mode) <= radius).sum())
        outside_core = int((abs(graph.core.outside - mode) <= radius).sum())
        known = listed_already - outside_core
        if stayed > known and _confirmed(G, pattern, gains[0], mode):
            fixed += [mode] * (stayed - known)
    return sorted_modes(np.array(fixed, dtype=complex))


def _confirmed(G: System, pattern: Array, K: Array, mode: complex) -> bool:
    """Apply the rank test. The controls that are active in the mode's closed-loop eigenvector give the split."""
    n, p = G.B.shape
    pencil = two_by_two(G.A - mode * np.eye(n), G.B, G.C, G.D)
    terms = two_by_two(abs(G.A) + abs(mode) * np.eye(n), abs(G.B), abs(G.C), abs(G.D))
    vector = np.linalg.svd(np.vstack([pencil[:n], K @ pencil[n:] + np.eye(p, n + p, k=n)]))[2][-1]
    active = abs(vector[n:]) > np.sqrt(_SINGULAR)
    rows = np.append(np.ones(n, bool), pattern[~active].any(axis=0))
    columns = np.append(np.ones(n, bool), active)
    pencil = pencil[np.ix_(rows, columns)]
    terms = terms[np.ix_(rows, columns)]
    for axis in (0, 1) * 4:  # Without this scaling, a slow mode of a stiff plant would look singular.
        scale = np.sqrt(or_one(terms.max(axis=axis, keepdims=True)))
        pencil = pencil / scale
        terms = terms / scale
    return bool(np.linalg.svd(pencil, compute_uv=False)[n - 1] <= _SINGULAR)
