"""Decoupling time scales that lie far apart.

A fast state that follows a slow one makes large terms cancel in the output. In decoupled coordinates they cancel
once, and not in every product of a Riccati equation.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from normopt.lti.analysis.modes import clusters, joined_bases
from normopt.lti.arrays import Array
from normopt.lti.models.scaling import speeds, state_scaling, time_scale
from normopt.lti.system import System

# Poles that are this ratio apart, with none between them, are on two time scales.
_GAP = 300.0


def decouple_time_scales(system: System) -> tuple[System, Array]:
    """Return the system on the states ``W' x``, in which its time scales are decoupled and each is balanced, and W."""
    rates = speeds(system)
    rates = rates[max(len(rates) - 1, 0) // 2 :]  # The slow half needs no decoupling, and would suffer from it.
    cuts = np.sqrt(rates[1:] * rates[:-1])[rates[1:] > _GAP * rates[:-1]]
    if not len(cuts):
        return system, np.eye(system.order)
    subspaces = clusters(system.A, system.discrete)
    fastest = [abs(np.linalg.eigvals(cluster.block) - system.discrete).max() for cluster in subspaces]
    scales = np.searchsorted(cuts, fastest)
    right = []
    left = []
    for scale in np.unique(scales):
        members = [subspaces[k] for k in np.flatnonzero(scales == scale)]
        V, W = joined_bases(members, system.order)
        # Stay as close to the given states as can be: mixing them would cost the small entries their accuracy.
        kept = np.sort(la.qr((V @ W.T) * (W @ V.T), pivoting=True, mode="r")[1][: V.shape[1]])
        if np.linalg.cond(V[kept]) < 1e6:
            W = W @ V[kept].T
            V = np.linalg.solve(V[kept].T, V.T).T
        subsystem = system.projected(V, W)
        units = state_scaling(subsystem, time_scale(subsystem))
        right.append(V * units)
        left.append(W / units)
    W = np.hstack(left)
    return system.projected(np.hstack(right), W), W
