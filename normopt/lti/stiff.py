"""Decoupling time scales that lie far apart.

A fast state that follows a slow one makes large terms cancel in the output. In decoupled coordinates they cancel
once, and not in every product of a Riccati equation.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from normopt.lti.arrays import Array
from normopt.lti.modes import clusters
from normopt.lti.scaling import speeds, state_scaling, time_scale
from normopt.lti.system import System

# Poles that are this ratio apart, with none between them, are on two time scales.
_GAP = 300.0


def separated(system: System) -> tuple[System, Array]:
    """The system on the states ``W' x``, in which its time scales are decoupled and each is balanced; and W."""
    clear = speeds(system)
    clear = clear[max(len(clear) - 1, 0) // 2 :]  # the slow half needs no decoupling, and would suffer from it
    cuts = np.sqrt(clear[1:] * clear[:-1])[clear[1:] > _GAP * clear[:-1]]
    if not len(cuts):
        return system, np.eye(system.order)
    parts = clusters(system.A, system.discrete)
    scales = np.searchsorted(cuts, [abs(np.linalg.eigvals(part.block) - system.discrete).max() for part in parts])
    right, left = [], []
    for scale in np.unique(scales):
        V, W = (
            np.hstack([getattr(part, side) for part, own in zip(parts, scales, strict=True) if own == scale])
            for side in "VW"
        )
        # Stay as close to the given states as can be: mixing them would cost the small entries their accuracy.
        kept = np.sort(la.qr((V @ W.T) * (W @ V.T), pivoting=True, mode="r")[1][: V.shape[1]])
        if np.linalg.cond(V[kept]) < 1e6:
            V, W = np.linalg.solve(V[kept].T, V.T).T, W @ V[kept].T
        own = system.projected(V, W)
        units = state_scaling(own, time_scale(own))
        right.append(V * units)
        left.append(W / units)
    return system.projected(np.hstack(right), W := np.hstack(left)), W
