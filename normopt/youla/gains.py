"""State feedback and observer gains that follow the stations, so that their factorization has the pattern."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from normopt.lti.arrays import Array, size
from normopt.lti.domain import margins
from normopt.lti.plant import Plant
from normopt.lti.riccati import optimal_gain, penalized, stabilizing_gain, with_feedback
from normopt.lti.scaling import time_scale
from normopt.lti.system import System
from normopt.sparsity.stations import Group, Layout

# A station whose own weights leave a pole this near the boundary, relative to its fastest, gets further weights.
_MARGINAL = 1e-7
_EXTRA_WEIGHT = 0.03


def _assembled(layout: Layout, local: Callable[[Group], tuple[Array, Array]]) -> tuple[Array, Array]:
    n, (p, m) = layout.G.order, layout.pattern.shape
    F, L = np.zeros((p, n)), np.zeros((n, m))
    for group in layout.groups:
        if group.V.size:
            state_gain, observer_gain = local(group)
            F[group.controls], L[:, group.measurements] = state_gain @ group.W.T, group.V @ observer_gain
    return F, L


def stabilizing_gains(layout: Layout, decay: float = 0.0) -> tuple[Array, Array]:
    """F and L for which ``A - B F`` and ``A - L C`` have the margin `decay`."""

    def local(group: Group) -> tuple[Array, Array]:
        own = layout.G[group.measurements, group.controls].projected(group.V, group.W)
        F = stabilizing_gain(own.A, own.B, own.discrete, decay)
        return F, stabilizing_gain(own.A.T, own.C.T, own.discrete, decay).T

    return _assembled(layout, local)


def quadratic_gains(plant: Plant, layout: Layout) -> tuple[Array, Array]:
    """Stabilizing gains from the problem's own weights, station by station.

    The optimum does not depend on them, but they keep T2 and T3 close to all-pass, and the solves well conditioned.
    """
    P12, P21 = plant.P12, plant.P21

    def local(group: Group) -> tuple[Array, Array]:
        F = _local_gain(P12[:, group.controls].projected(group.V, group.W))
        return F, -_local_gain(P21[group.measurements, :].projected(group.V, group.W).T).T

    return _assembled(layout, local)


def _local_gain(system: System) -> Array:
    R = np.asarray(np.linalg.qr(np.hstack([system.C, system.D]), mode="r"))  # the same cost on few outputs
    system = System(system.A, system.B, R[:, : system.order], R[:, system.order :], system.discrete)
    try:
        F = optimal_gain(system)
        poles = with_feedback(system, F).poles
        if margins(poles, system.discrete).min() > _MARGINAL * abs(poles).max():
            return F
    except np.linalg.LinAlgError:
        pass  # a station's own share of a regular problem can be singular
    weight = _EXTRA_WEIGHT * (size(system.D) or 1.0)
    return optimal_gain(penalized(system, weight, weight * time_scale(system) / size(system.B)))
