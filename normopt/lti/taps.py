"""Discrete-time systems by their taps: the first terms of the series in 1 / z."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.graphs import product
from normopt.lti.system import System


def taps_of(system: System, count: int) -> Array:
    """The first Markov parameters, stacked along the first axis."""
    taps, X = np.empty((count, *system.shape)), system.B
    taps[:1] = system.D
    for k in range(1, count):
        taps[k], X = system.C @ X, system.A @ X
    return taps


def from_taps(taps: Array) -> System:
    """The FIR system, with a shift register on its outputs."""
    count, p, m = taps.shape
    n = (count - 1) * p
    return System(np.eye(n, k=p), taps[1:].reshape(n, m), np.eye(p, n), taps[0], True)


def advanced(system: System, steps: Array) -> System:
    """Each input taken so many steps earlier. The taps that would then come before time zero are dropped."""
    B, D = system.B.copy(), system.D.copy()
    for k in range(steps.max(initial=0)):
        late = steps > k
        D[:, late], B[:, late] = system.C @ B[:, late], system.A @ B[:, late]
    return replace(system, B=B, D=D)


def delay_lines(sources: Array, steps: Array, inputs: int) -> System:
    """Output k is input ``sources[k]``, late by ``steps[k]``. Each input has one shift register."""
    lengths = np.zeros(inputs, dtype=int)
    np.maximum.at(lengths, sources, steps)
    starts, n, used = np.cumsum(lengths) - lengths, lengths.sum(), np.flatnonzero(lengths)
    A, B, C = np.eye(n, k=-1), np.zeros((n, inputs)), np.zeros((len(steps), n))
    A[starts[used]], B[starts[used], used] = 0, 1
    C[steps > 0, (starts[sources] + steps - 1)[steps > 0]] = 1
    return System(A, B, C, np.eye(inputs)[sources] * (steps == 0)[:, None], True)


def latency(system: System, most: int) -> Array:
    """The shortest chain of non-zero entries from each input to each output, in steps; `most` if none is shorter."""
    steps, links, seen, reach = np.where(system.D != 0, 0, most), system.A != 0, system.C != 0, system.B != 0
    for k in range(1, min(most, system.order + 1)):
        steps[(steps > k) & product(seen, reach)] = k
        reach = product(links, reach)
    return steps
