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
from normopt.sparsity.stations import StationBlock, StationGraph

# A station whose own weights leave a pole this near the boundary, relative to its fastest, gets further weights.
_MARGINAL = 1e-7
_EXTRA_WEIGHT = 0.03


def _assembled(graph: StationGraph, local: Callable[[StationBlock], tuple[Array, Array]]) -> tuple[Array, Array]:
    n, (p, m) = graph.G.order, graph.pattern.shape
    F, L = np.zeros((p, n)), np.zeros((n, m))
    for station in graph.blocks:
        if station.V.size:
            state_gain, observer_gain = local(station)
            F[station.controls], L[:, station.measurements] = state_gain @ station.W.T, station.V @ observer_gain
    return F, L


def stabilizing_gains(graph: StationGraph, decay: float = 0.0) -> tuple[Array, Array]:
    """F and L for which ``A - B F`` and ``A - L C`` have the margin `decay`."""

    def local(station: StationBlock) -> tuple[Array, Array]:
        own = graph.G[station.measurements, station.controls].projected(station.V, station.W)
        F = stabilizing_gain(own.A, own.B, own.discrete, decay)
        return F, stabilizing_gain(own.A.T, own.C.T, own.discrete, decay).T

    return _assembled(graph, local)


def quadratic_gains(plant: Plant, graph: StationGraph) -> tuple[Array, Array]:
    """Stabilizing gains from the problem's own weights, station by station.

    The optimum does not depend on them, but they keep T2 and T3 close to all-pass, and the solves well conditioned.
    """
    P12, P21 = plant.P12, plant.P21

    def local(station: StationBlock) -> tuple[Array, Array]:
        F = _local_gain(P12[:, station.controls].projected(station.V, station.W))
        return F, -_local_gain(P21[station.measurements, :].projected(station.V, station.W).T).T

    return _assembled(graph, local)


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
