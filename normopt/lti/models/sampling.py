"""Conversion from continuous to discrete time that keeps the zeros of the matrices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import expm
from scipy.signal import cont2discrete

from normopt.lti.arrays import Array, power_of_two, two_by_two, used_rows
from normopt.lti.graphs import closure, product
from normopt.lti.models.scaling import state_scaling, with_state_scaling
from normopt.lti.system import System

METHODS = {
    "tustin": "bilinear",
    "bilinear": "bilinear",
    "zoh": "zoh",
    "foh": "foh",
    "euler": "euler",
    "backward_diff": "backward_diff",
}
# Each method integrates over a period with this weight on the sample at its end, and the rest on that at its start.
END_WEIGHT = {"tustin": 0.5, "bilinear": 0.5, "zoh": 0.0, "foh": 0.5, "euler": 0.0, "backward_diff": 1.0}


def sampled(system: System, period: float, method: str) -> System:
    if not system.order:
        return replace(system, discrete=True)
    scale = state_scaling(system, 1 / period)
    balanced = with_state_scaling(system, scale)
    paths = closure(system.A != 0)
    A, B, C, D, _ = cont2discrete((balanced.A, balanced.B, balanced.C, balanced.D), period, METHODS[method])
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("the system overflows within one period")
    exact = System(
        A * paths, B * product(paths, system.B != 0), C * product(system.C != 0, paths), D * system.wiring(), True
    )
    return with_state_scaling(exact, 1 / scale)


def sampled_smoothly(system: System, period: float, ramped: Array, averaged: Array) -> System:
    """Sample a system under a zero-order hold, except for the inputs and outputs that the two masks mark.

    A `ramped` input runs in a straight line between its samples. An `averaged` output is the mean over the period that
    begins. If that mean depends on the next sample of a ramped input, the output is the mean over the period that has
    just ended instead. This takes one more state for each such output, and these states come first.
    """
    if not ramped.any() and not averaged.any():
        return sampled(system, period, "zoh")
    scale = state_scaling(system, 1 / period)
    balanced = with_state_scaling(system, scale)
    held, slope = _over_one_period(balanced, period, ramped, averaged)
    n = system.order
    # The state less its share of the present input does not depend on the next input.
    share = slope[:n]
    B = held.B + held.A @ share - share
    from_next = slope[n:]
    D = held.D + held.C @ share - from_next
    result = with_state_scaling(System(held.A, B, held.C, D, True), 1 / scale)
    return _made_causal(result, from_next)


def _over_one_period(system: System, period: float, ramped: Array, averaged: Array) -> tuple[System, Array]:
    """Return the system under held inputs, and how its next state and outputs depend on each ramp's rise in a period.

    One matrix exponential gives both. Its states are the outputs' integrals, x, the inputs and their rises.
    """
    A, B, C, D = system.A, system.B, system.C, system.D
    sizes = [int(averaged.sum()), system.order, system.shape[1], int(ramped.sum())]
    means, states, inputs, rises = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    # The units of the signals must not decide how the exponential is scaled.
    input_units = power_of_two(period * abs(B).max(axis=0, initial=0))
    output_units = power_of_two(abs(C[averaged]).max(axis=1, initial=0))[:, None]
    generator = np.zeros((sum(sizes), sum(sizes)))
    generator[np.ix_(means, states)] = C[averaged] / output_units
    generator[np.ix_(states, states)] = period * A
    generator[np.ix_(states, inputs)] = period * B / input_units
    generator[inputs[ramped], rises] = 1
    flow = expm(generator)
    if not np.isfinite(flow).all():
        raise np.linalg.LinAlgError("the system overflows within one period")
    flow *= closure(generator != 0)
    flow[means] *= output_units
    flow[:, inputs] *= input_units
    flow[:, rises] *= input_units[ramped]

    held_C = C.copy()
    held_D = D.copy()
    held_C[averaged] = flow[np.ix_(means, states)]
    held_D[averaged] += flow[np.ix_(means, inputs)]
    state_slope = np.zeros(B.shape)
    output_slope = np.zeros(D.shape)
    state_slope[:, ramped] = flow[np.ix_(states, rises)]
    output_slope[np.ix_(averaged, ramped)] = flow[np.ix_(means, rises)] + D[np.ix_(averaged, ramped)] / 2
    held = System(flow[np.ix_(states, states)], flow[np.ix_(states, inputs)], held_C, held_D, True)
    return held, np.vstack([state_slope, output_slope])


def _made_causal(system: System, from_next: Array) -> System:
    """Realize ``system + from_next z``, with each output that needs the next input delayed by one step."""
    late = used_rows(from_next)
    count = int(late.sum())
    A = two_by_two(np.zeros((count, count)), system.C[late], np.zeros((system.order, count)), system.A)
    B = np.vstack([system.D[late], system.B])
    stored = np.zeros((len(late), count))
    stored[late] = np.eye(count)
    C = np.hstack([stored, np.where(late[:, None], 0.0, system.C)])
    return System(A, B, C, np.where(late[:, None], from_next, system.D), True)
