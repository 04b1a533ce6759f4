"""What rounding does to a checked loop: whether plain double precision confirms it, and whether its norm is zero."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from normopt.lti.analysis.norms import Response
from normopt.lti.arrays import EPS, Array, block_diagonal, largest_gains, size, two_by_two
from normopt.lti.domain import margins
from normopt.lti.graphs import components
from normopt.lti.models.scaling import probe_points, time_scale
from normopt.lti.plant import Plant, loop_inverse
from normopt.lti.system import System
from normopt.specs.cross_check import integrated_h2_norm

# Rounding is no threat to a loop whose least stability margin is this share of its balanced state matrix.
_STIFF = 1e-5
# Every other way of computing the poles must leave this share of that margin.
_KEPT_MARGIN = 0.75
# A larger loop is taken block by block. Whole, a long cascade has scattered poles under every controller.
_WHOLE_ORDER = 150
# The loop is also tried so many times with other rounding errors, in each order of plant and controller.
_REPEATS = 3
# A norm this far below the open loop's gain is what rounding leaves of zero.
ZERO_NORM = 1e-12
# The error of a response in which the open loop cancels, as a share of that loop's gain.
_NOISE = 100 * EPS
# A loop whose norm is zero cancels the open loop to this share even beyond its fastest pole. A high gain does not.
_CANCELLED = 1e-6
# A feedthrough may be dropped if it is the first share of the terms that cancel in it, or the second of the plant's
# own; or if that changes the H2 norm by no more than the third.
_FEEDTHROUGH_ROUNDING = 100 * EPS
_PLANT_FEEDTHROUGH = 1e-10
_HARMLESS = 1e-7


def is_reproducible(plant: Plant, K: System, loop: System) -> bool:
    """Whether a user who closes this stable loop and takes its eigenvalues will find it stable too.

    The errors of eigenvalues grow with the fastest pole, and depend on how the loop is formed and its states are
    ordered. So a stiff loop is tried in several such ways.
    """
    margin = margins(loop.poles, loop.discrete).min(initial=np.inf)
    if margin >= _STIFF * loop.extent:
        return True
    try:
        return all(_least_margin(A, loop.discrete) >= _KEPT_MARGIN * margin for A in _state_matrices(plant, K, loop))
    except np.linalg.LinAlgError:
        return False


def _state_matrices(plant: Plant, K: System, loop: System) -> Iterator[Array]:
    """The loop's own, the one that python-control's `lft` forms, and that one as `feedback` may order and round it."""
    yield loop.A
    P22 = plant.P22
    algebraic = two_by_two(np.eye(plant.nmeas), -P22.D, -K.D, np.eye(plant.ncon))
    y, u = np.vsplit(np.linalg.solve(algebraic, block_diagonal([P22.C, K.C])), [plant.nmeas])
    A = block_diagonal([P22.A, K.A]) + np.vstack([P22.B @ u, K.B @ y])
    if len(A) > _WHOLE_ORDER:
        A = A * (loop.A != 0)  # pivoting leaves rounding errors where no path leads
    yield A
    rng = np.random.default_rng(0)
    for _ in range(_REPEATS if len(A) <= _WHOLE_ORDER else 0):
        for ordered in (A, np.roll(A, K.order, axis=(0, 1))):
            yield ordered * (1 + 2 * EPS * rng.uniform(-1, 1, A.shape))


def _least_margin(A: Array, discrete: bool) -> float:
    blocks = [A] if len(A) <= _WHOLE_ORDER else [A[np.ix_(states, states)] for states in components(A != 0)]
    return min(float(margins(np.linalg.eigvals(block), discrete).min()) for block in blocks)


def hides_feedthrough(plant: Plant, K: System, loop: System, norm: float) -> bool:
    """Whether the loop's H2 norm owes something to a feedthrough that was taken for cancelled, but is no rounding.

    Cutting fast states can leave a large direct gain that nearly cancels. Dropping what is left of it would change the
    response at all frequencies, and could flatter the norm.
    """
    if plant.discrete or not K.D.any():
        return False
    D11, D12, D21 = plant.P11.D, plant.P12.D, plant.P21.D
    gain = loop_inverse(K.D @ plant.P22.D) @ K.D
    dropped = abs(D11 + D12 @ gain @ D21)[loop.D == 0].max(initial=0)
    rounding = _FEEDTHROUGH_ROUNDING * (abs(D12) @ abs(gain) @ abs(D21)).max() + _PLANT_FEEDTHROUGH * abs(D11).max()
    bandwidth = abs(loop.poles).max(initial=0)
    return bool(dropped > rounding and dropped * np.sqrt(bandwidth) > _HARMLESS * norm)


def open_loop_gain(plant: Plant, norm: str) -> float:
    """The gain from w to z with no controller, at the plant's own time scale. For "h2", in the units of that norm."""
    gain = float(largest_gains(plant.P11.solved_at(probe_points(plant.system))[0]).max())
    return gain * float(np.sqrt(time_scale(plant.system) / 2)) if norm == "h2" else gain


def cancelled_h2_norm(plant: Plant, loop: System, response: Response) -> float:
    """The H2 norm of a loop that is so small that the rounding of the open loop shows in it. Infinite for any other."""
    if loop.D.any() and not loop.discrete:
        return np.inf
    coarse, fine = (integrated_h2_norm(loop, response, copies) for copies in (2, 4))
    settled = abs(fine - coarse) <= _NOISE * open_loop_gain(plant, "h2")
    return fine if settled and _cancels(plant, loop) else np.inf


def is_zero_to_rounding(plant: Plant, loop: System, norm: str, value: float) -> bool:
    """Whether the controller cancels the open loop exactly, so that the norm's `value` is only rounding."""
    return value <= ZERO_NORM * open_loop_gain(plant, norm) and _cancels(plant, loop)


def _cancels(plant: Plant, loop: System) -> bool:
    fastest = abs(loop.poles - loop.discrete).max(initial=0) or 1.0
    beyond = np.array([loop.discrete + 2 * fastest * (1 + 1j)])
    return size(loop.at(beyond)) <= _CANCELLED * size(plant.P11.solved_at(beyond)[0])
