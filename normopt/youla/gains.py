"""State feedback and observer gains that follow the stations, so that their factorization has the pattern."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from normopt.lti.arrays import Array, size, times, used_rows
from normopt.lti.domain import boundary_points, margins
from normopt.lti.graphs import product
from normopt.lti.models.scaling import time_scale
from normopt.lti.optimal.batched import optimal_gains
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
WELL_CONDITIONED = 5.0
# The terms of a gain's effect may be this many times larger than that effect.
_MOST_CANCELLING = 1e8
# From this many stations of one shape, their Riccati equations are solved together.
_BATCH = 4
# Past this order, a condition number is estimated by so many steps of the power method.
_EXACT_ORDER = 60
POWER_STEPS = 6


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
    stations = [station for station in graph.blocks if station.V.size or graph.pattern.all()]
    if graph.pattern.all():
        V = W = np.eye(plant.system.order)
        orders = [len(V)] * len(stations)
    else:
        nothing = np.zeros((graph.core.G.order, 0))
        V = np.hstack([nothing, *(station.V for station in stations)])
        W = np.hstack([nothing, *(station.W for station in stations)])
        V, W = graph.core.lifted(V, W)
        orders = [station.V.shape[1] for station in stations]
    states = [np.arange(end - order, end) for order, end in zip(orders, np.cumsum(orders), strict=True)]
    F = _local_gains(plant.P12.projected(V, W), states, [station.controls for station in stations])
    L = -_local_gains(plant.P21.projected(V, W).T, states, [station.measurements for station in stations]).T
    return times(F, W.T), times(V, L)


def _local_gains(system: System, states: list[Array], inputs: list[Array]) -> Array:
    """Return the gain from each set of states to its inputs. Small problems of one shape are solved together."""
    F = np.zeros(system.B.T.shape)
    by_shape = defaultdict(list)
    for own_states, own_inputs in zip(states, inputs, strict=True):
        if len(own_states) and len(own_inputs):
            by_shape[len(own_states), len(own_inputs)].append((own_states, own_inputs))
    for (order, _), members in by_shape.items():
        x, u = (np.array(indices) for indices in zip(*members, strict=True))
        A, B = system.A[x[:, :, None], x[:, None]], system.B[x[:, :, None], u[:, None]]
        costs = np.concatenate([system.C[:, x], system.D[:, u]], axis=2).swapaxes(0, 1)
        C, D = np.split(np.linalg.qr(costs, mode="r"), [order], axis=2)  # the same cost on few outputs
        gains, solved = np.zeros(B.swapaxes(1, 2).shape), np.zeros(len(members), dtype=bool)
        if len(members) >= _BATCH:
            gains, solved = optimal_gains(A, B, C, D, system.discrete)
        for k in np.flatnonzero(~solved):
            gains[k] = _local_gain(System(A[k], B[k], C[k], D[k], system.discrete))
        F[u[:, :, None], x[:, None]] = gains
    return F


def _local_gain(system: System) -> Array:
    """Return a station's LQ gain, with further weights if its problem is singular or nearly so."""
    if not system.B.any():
        return np.zeros(system.B.T.shape)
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
    # These mark the controls, the measurements and the states of each station.
    count = len(graph.blocks)
    p, m = graph.pattern.shape
    controls, measurements, states = (np.zeros((count, width), dtype=bool) for width in (p, m, plant.system.order))
    core_states = np.flatnonzero(graph.core.states)
    for k, station in enumerate(graph.blocks):
        controls[k, station.controls] = measurements[k, station.measurements] = True
        states[k, core_states[used_rows(station.V)]] = True
    reads = product(product(controls, graph.pattern), measurements.T) & states.any(axis=1)
    np.fill_diagonal(reads, False)
    links_F = product(controls.T, product(reads, states))
    links_L = product(states.T, product(reads, measurements))
    F = _better_conditioned(plant.P12, local_F, local_F + central_F * links_F, central_F)
    L = -_better_conditioned(plant.P21.T, -local_L.T, -(local_L + central_L * links_L).T, -central_L.T).T
    return F, L


def condition_frequencies(system: System) -> Array:
    """Return the frequencies at which the gains of this plant are judged."""
    return time_scale(system) * np.array([0, 0.1, 0.3, 1])


def _better_conditioned(system: System, first: Array, second: Array, optimal: Array) -> Array:
    """Return the first gain, unless its T2 is ill-conditioned and that of the second is clearly less so.

    T2 is that of the optimal gain, which is all-pass, times ``I + (optimal - F) (x I - A + B F)^-1 B``.
    """
    points = boundary_points(condition_frequencies(system), system.discrete)

    def condition(F: Array) -> float:
        loop = System(system.A - times(system.B, F), system.B, optimal - F, np.eye(len(F)), system.discrete)
        if system.order <= _EXACT_ORDER:
            return float(np.linalg.cond(loop.solved_at(points)[0]).max())
        inverse = replace(loop, A=system.A - times(system.B, optimal), C=F - optimal)
        return max(_estimated_gain(loop, point) * _estimated_gain(inverse, point) for point in points)

    worst = condition(first)
    return second if worst > WELL_CONDITIONED and condition(second) < 0.7 * worst else first


def _estimated_gain(system: System, point: complex) -> float:
    """Estimate, from below, the largest singular value at this point of a system whose feedthrough is the identity."""
    shifted = la.lu_factor(point * np.eye(system.order) - system.A, check_finite=False)
    vector = np.random.default_rng(0).standard_normal(system.shape[1]).astype(complex)
    for _ in range(POWER_STEPS):
        vector /= size(vector)
        for B, C, transposed in ((system.B, system.C, 0), (system.C.T, system.B.T, 2)):
            states = la.lu_solve(shifted, B @ vector.real + 1j * (B @ vector.imag), transposed, check_finite=False)
            vector += C @ states.real + 1j * (C @ states.imag)
    return float(np.sqrt(size(vector)))
