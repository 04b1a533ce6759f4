"""The inner factor of a system that may be singular.

Whatever stable signals a system can produce from rest, its inner factor can too. Controls that the output does not
feel at once can set some states at will, so those states are made inputs, until every input has a feedthrough (the
reduction of Emami-Naeini and Van Dooren). Zeros on the axis are dropped with their states, which only allows more.
The loop of the optimal state feedback is then inner.
"""

from __future__ import annotations

import numpy as np

from normopt.lti.analysis.modes import RANK_TOL, Modes, clusters
from normopt.lti.arrays import Array, or_one, size
from normopt.lti.models.scaling import state_scaling, time_scale, with_state_scaling
from normopt.lti.optimal.riccati import optimal_gain, with_feedback, without_cross_term
from normopt.lti.system import System

# Relative to the balanced matrices, a singular value is a zero below the first, and in doubt up to the second.
# They lie a thousand times below and above 1e-10, so a rank that is decided survives that change of a tolerance.
_ZERO = 1e-13
_CLEAR = 1e-7
# A zero this near the axis, relative to its size or the system's rate, is dropped.
_ON_AXIS = 1e-6


def inner_factor(system: System) -> System:
    """Return the inner factor of a stabilizable continuous system. Raise `LinAlgError` if rounding hides a rank."""
    rate = time_scale(system)
    system = with_state_scaling(system, state_scaling(system, rate))
    A, B, C, D = system.A / rate, system.B / np.sqrt(rate), system.C / np.sqrt(rate), system.D
    lengths = or_one(np.linalg.norm(np.vstack([B, D]), axis=0))
    B, D = B / lengths, D / lengths
    scale = max(size(A), size(C), 1.0)
    while True:  # Each pass removes a state.
        felt, free = _split(D.T, scale)
        steered, rest = _split(B @ free, scale)
        B, D = B @ felt, D @ felt
        if not steered.size:
            break
        A, B, C, D = rest.T @ A @ rest, rest.T @ np.hstack([B, A @ steered]), C @ rest, np.hstack([D, C @ steered])
    if not D.size:
        return System.static(D, False)
    regular = _without_zeros_on_axis(System(A, B, C, D, False), scale)
    loop = with_feedback(regular, optimal_gain(regular))
    unit = np.linalg.inv(np.linalg.qr(D, mode="r"))
    return System(rate * loop.A, np.sqrt(rate) * loop.B @ unit, np.sqrt(rate) * loop.C, D @ unit, False)


def _split(matrix: Array, scale: float) -> tuple[Array, Array]:
    """Return orthonormal bases of a matrix's range and of its orthogonal complement."""
    U, values, _ = np.linalg.svd(matrix)
    if ((values > _ZERO * scale) & (values < _CLEAR * scale)).any():
        raise np.linalg.LinAlgError("a rank is in doubt")
    rank = int((values > _ZERO * scale).sum())
    return U[:, :rank], U[:, rank:]


def _without_zeros_on_axis(system: System, scale: float) -> System:
    A, _, C, F = without_cross_term(system)
    C = _split(C.T, scale)[0].T
    near_axis = []
    off_axis = []
    for cluster in clusters(A, False):
        centre = np.trace(cluster.block) / len(cluster.block)
        if abs(centre) <= _ON_AXIS * max(1.0, size(cluster.block)):
            near_axis.append(cluster)
        else:
            off_axis.append(cluster)
    seen = Modes(A, False, near_axis, RANK_TOL).minimal(np.eye(len(A)), C)
    pairs = [seen, *((cluster.V, cluster.W) for cluster in off_axis)]
    return with_feedback(system, F).projected(np.hstack([V for V, _ in pairs]), np.hstack([W for _, W in pairs]))
