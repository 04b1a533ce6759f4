"""State feedback and observer gains that follow the stations, so that their factorization has the pattern."""

from __future__ import annotations

import numpy as np

from normopt.lti.arrays import Array, size, used_rows
from normopt.lti.domain import boundary_points, margins
from normopt.lti.plant import Plant
from normopt.lti.riccati import optimal_gain, penalized, stabilizing_gain, with_feedback
from normopt.lti.scaling import time_scale
from normopt.lti.singular import Defect
from normopt.lti.system import System
from normopt.sparsity.stations import StationGraph

# A station whose own weights leave a pole this near the boundary, relative to its fastest, gets further
# weights, unless it is merely stiff.
_MARGINAL = 1e-7
_EXTRA_WEIGHT = 0.03
# Up to this condition number of T2 or T3, the stations keep their own gains, which give the shortest filters.
_WELL_CONDITIONED = 5.0


def stabilizing_gains(graph: StationGraph, decay: float = 0.0) -> tuple[Array, Array]:
    """F and L for which ``A - B F`` and ``A - L C`` have the margin `decay`, for the plant that gave the graph."""
    G = graph.core.G
    F, L = np.zeros(G.B.T.shape), np.zeros(G.C.T.shape)
    for station in graph.blocks:
        if station.V.size:
            own = G[station.measurements, station.controls].projected(station.V, station.W)
            F[station.controls] = stabilizing_gain(own.A, own.B, own.discrete, decay) @ station.W.T
            L[:, station.measurements] = station.V @ stabilizing_gain(own.A.T, own.C.T, own.discrete, decay).T
    return graph.core.lifted_gains(F, L)


def quadratic_gains(plant: Plant, graph: StationGraph) -> tuple[Array, Array]:
    """Stabilizing gains from the problem's own weights, station by station.

    The optimum does not depend on them, but they keep T2 and T3 close to all-pass, and the solves well conditioned.
    """
    P12, P21, eye = plant.P12, plant.P21, np.eye(plant.system.order)
    F, L = np.zeros(P12.B.T.shape), np.zeros(P21.C.T.shape)
    for station in graph.blocks:
        V, W = (eye, eye) if graph.pattern.all() else graph.core.lifted(station.V, station.W)
        if V.size:
            F[station.controls] = _local_gain(P12[:, station.controls].projected(V, W)) @ W.T
            L[:, station.measurements] = -V @ _local_gain(P21[station.measurements, :].projected(V, W).T).T
    return F, L


def _local_gain(system: System) -> Array:
    if not system.B.any():
        return np.zeros(system.B.T.shape)
    R = np.asarray(np.linalg.qr(np.hstack([system.C, system.D]), mode="r"))  # the same cost on few outputs
    system = System(system.A, system.B, R[:, : system.order], R[:, system.order :], system.discrete)
    try:
        F = optimal_gain(system)
        poles = with_feedback(system, F).poles
        if margins(poles, system.discrete).min() > _MARGINAL * abs(poles).max() or not Defect.of(system):
            return F
    except np.linalg.LinAlgError:
        pass  # a station's own share of a regular problem can be singular
    weight = _EXTRA_WEIGHT * (size(system.D) or 1.0)
    return optimal_gain(penalized(system, weight, weight * time_scale(system) / size(system.B)))


def coordinated(
    plant: Plant, graph: StationGraph, own: tuple[Array, Array], central: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The stations' `own` gains; where those are ill-conditioned, with the `central` ones between the stations.

    The poles stay where they are, since the stations are triangular. But under its own gains alone, a platoon passes a
    disturbance down the line undamped, and the condition of the solves grows with the square of its length.
    """
    if not graph.structural:
        return own
    for_F, for_L = (np.zeros(gain.shape, dtype=bool) for gain in own)
    states = [np.flatnonzero(graph.core.states)[used_rows(station.V)] for station in graph.blocks]
    for station, mine in zip(graph.blocks, states, strict=True):
        read = graph.pattern[station.controls[0]]
        for other, theirs in zip(graph.blocks, states, strict=True):
            if other is not station and len(theirs) and read[other.measurements[0]]:
                for_F[station.controls[:, None], theirs] = for_L[mine[:, None], other.measurements] = True
    F = _better(plant.P12, own[0], own[0] + central[0] * for_F, central[0])
    return F, -_better(plant.P21.T, -own[1].T, -(own[1] + central[1] * for_L).T, -central[1].T).T


def _better(system: System, first: Array, second: Array, optimal: Array) -> Array:
    """T2 is that of the optimal gain, which is all-pass, times ``I + (optimal - F) (x I - A + B F)^-1 B``."""
    rate = time_scale(system)
    points = boundary_points(rate * np.array([0, 0.1, 0.3, 1]), system.discrete)

    def condition(F: Array) -> float:
        loop = System(system.A - system.B @ F, system.B, optimal - F, np.eye(len(F)), system.discrete)
        return float(np.linalg.cond(loop.solved_at(points)[0]).max())

    worst = condition(first)
    return second if worst > _WELL_CONDITIONED and condition(second) < 0.7 * worst else first
