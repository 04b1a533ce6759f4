"""State feedback and observer gains that follow the stations, so that their factorization has the pattern."""

from __future__ import annotations

import numpy as np

from normopt.lti.arrays import Array, size, used_rows
from normopt.lti.domain import boundary_points, margins
from normopt.lti.models.scaling import time_scale
from normopt.lti.optimal.riccati import optimal_gain, penalized, stabilizing_gain, with_feedback
from normopt.lti.optimal.singular import Defect
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.sparsity.stations import StationGraph

# A station whose weights leave a pole this near the boundary, relative to its fastest, gets further
# weights, unless it is merely stiff.
_MARGINAL = 1e-7
_EXTRA_WEIGHT = 0.03
# Up to this condition number of T2 or T3, the stations keep their local gains, which give the shortest filters.
_WELL_CONDITIONED = 5.0
# The terms of a gain's effect may be this many times larger than that effect.
_MOST_CANCELLING = 1e8


def stabilizing_gains(graph: StationGraph, decay: float = 0.0) -> tuple[Array, Array]:
    """F and L for which ``A - B F`` and ``A - L C`` have the margin `decay`, for the plant that gave the graph."""
    G = graph.core.G
    F, L = np.zeros(G.B.T.shape), np.zeros(G.C.T.shape)
    for station in graph.blocks:
        if station.V.size:
            local = G[station.measurements, station.controls].projected(station.V, station.W)
            F[station.controls] = stabilizing_gain(local.A, local.B, local.discrete, decay) @ station.W.T
            L[:, station.measurements] = station.V @ stabilizing_gain(local.A.T, local.C.T, local.discrete, decay).T
    return graph.core.lifted_gains(F, L)


def quadratic_gains(plant: Plant, graph: StationGraph) -> tuple[Array, Array]:
    """Return stabilizing gains from the problem's weights, station by station.

    The optimum does not depend on them, but they keep T2 and T3 close to all-pass, and the solves well conditioned.
    """
    P12, P21 = plant.P12, plant.P21
    eye = np.eye(plant.system.order)
    F, L = np.zeros(P12.B.T.shape), np.zeros(P21.C.T.shape)
    for station in graph.blocks:
        V, W = (eye, eye) if graph.pattern.all() else graph.core.lifted(station.V, station.W)
        if V.size:
            F[station.controls] = _local_gain(P12[:, station.controls].projected(V, W)) @ W.T
            L[:, station.measurements] = -V @ _local_gain(P21[station.measurements, :].projected(V, W).T).T
    return F, L


def _local_gain(system: System) -> Array:
    """Return a station's LQ gain, with further weights if its problem is singular or nearly so."""
    if not system.B.any():
        return np.zeros(system.B.T.shape)
    R = np.asarray(np.linalg.qr(np.hstack([system.C, system.D]), mode="r"))  # the same cost on few outputs
    system = System(system.A, system.B, R[:, : system.order], R[:, system.order :], system.discrete)
    try:
        F = optimal_gain(system)
        poles = with_feedback(system, F).poles
        is_damped = margins(poles, system.discrete).min() > _MARGINAL * abs(poles).max()
        if not _is_mostly_idle(system, F) and (is_damped or not Defect.of(system)):
            return F
    except np.linalg.LinAlgError:
        pass  # a station's share of a regular problem can be singular
    weight = _EXTRA_WEIGHT * (size(system.D) or 1.0)
    return optimal_gain(penalized(system, weight, weight * time_scale(system) / size(system.B)))


def _is_mostly_idle(system: System, F: Array) -> bool:
    """Whether the gain is huge along controls that cancel each other, as free ones can.

    Its effect is then mostly rounding, so T1 and T2 would not be the plant's, and no bound from them would hold.
    """
    effects = np.vstack([system.B, system.D])
    return size(abs(effects) @ abs(F)) > _MOST_CANCELLING * size(effects @ F)


def coordinated(
    plant: Plant, graph: StationGraph, local: tuple[Array, Array], central: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the stations' `local` gains F and L. If they are ill-conditioned, add the `central` ones between stations.

    The poles stay where they are, since the stations are triangular. But under local gains alone, a platoon passes a
    disturbance down the line undamped, and the condition of the solves grows with the square of its length.
    """
    if not graph.structural:
        return local
    local_F, local_L = local
    central_F, central_L = central
    links_F = np.zeros(local_F.shape, dtype=bool)
    links_L = np.zeros(local_L.shape, dtype=bool)
    states = [np.flatnonzero(graph.core.states)[used_rows(station.V)] for station in graph.blocks]
    for station, station_states in zip(graph.blocks, states, strict=True):
        reads = graph.pattern[station.controls[0]]
        for other, other_states in zip(graph.blocks, states, strict=True):
            if other is not station and len(other_states) and reads[other.measurements[0]]:
                links_F[station.controls[:, None], other_states] = True
                links_L[station_states[:, None], other.measurements] = True
    F = _better_conditioned(plant.P12, local_F, local_F + central_F * links_F, central_F)
    L = -_better_conditioned(plant.P21.T, -local_L.T, -(local_L + central_L * links_L).T, -central_L.T).T
    return F, L


def _better_conditioned(system: System, first: Array, second: Array, optimal: Array) -> Array:
    """Return the first gain, unless its T2 is ill-conditioned and that of the second is clearly less so.

    T2 is that of the optimal gain, which is all-pass, times ``I + (optimal - F) (x I - A + B F)^-1 B``.
    """
    rate = time_scale(system)
    points = boundary_points(rate * np.array([0, 0.1, 0.3, 1]), system.discrete)

    def condition(F: Array) -> float:
        loop = System(system.A - system.B @ F, system.B, optimal - F, np.eye(len(F)), system.discrete)
        return float(np.linalg.cond(loop.solved_at(points)[0]).max())

    worst = condition(first)
    return second if worst > _WELL_CONDITIONED and condition(second) < 0.7 * worst else first
