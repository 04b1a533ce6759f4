"""Discrete-time systems by their taps: the first terms of the series in 1 / z."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.graphs import product
from normopt.lti.system import System


def taps_of(system: System, count: int) -> Array:
    """Return the first Markov parameters, stacked along the first axis."""
    taps = np.empty((count, *system.shape))
    X = system.B
    taps[:1] = system.D
    for k in range(1, count):
        taps[k] = system.C @ X
        X = system.A @ X
    return taps


def from_taps(taps: Array) -> System:
    """Realize the FIR system with these taps, with a shift register on its outputs."""
    count, p, m = taps.shape
    n = (count - 1) * p
    return System(np.eye(n, k=p), taps[1:].reshape(n, m), np.eye(p, n), taps[0], True)


def advanced(system: System, steps: Array) -> System:
    """Advance each input by its number of steps. The taps that would then come before time zero are dropped."""
    B = system.B.copy()
    D = system.D.copy()
    for k in range(steps.max(initial=0)):
        late = steps > k
        D[:, late] = system.C @ B[:, late]
        B[:, late] = system.A @ B[:, late]
    return replace(system, B=B, D=D)


def delay_lines(sources: Array, steps: Array, inputs: int) -> System:
    """Return the system whose output k is input ``sources[k]``, delayed by ``steps[k]``.

    Each input has one shift register.
    """
    lengths = np.zeros(inputs, dtype=int)
    np.maximum.at(lengths, sources, steps)
    starts = np.cumsum(lengths) - lengths
    used = np.flatnonzero(lengths)
    n = lengths.sum()
    A = np.eye(n, k=-1)
    A[starts[used]] = 0
    B = np.zeros((n, inputs))
    B[starts[used], used] = 1
    C = np.zeros((len(steps), n))
    C[steps > 0, (starts[sources] + steps - 1)[steps > 0]] = 1
    return System(A, B, C, np.eye(inputs)[sources] * (steps == 0)[:, None], True)


def latency(system: System, most: int) -> Array:
    """Count the steps on the shortest chain of non-zero entries from each input to each output, up to `most`."""
    steps = np.where(system.D != 0, 0, most)
    links = system.A != 0
    seen = system.C != 0
    reach = system.B != 0
    for k in range(1, min(most, system.order + 1)):
        steps[(steps > k) & product(seen, reach)] = k
        reach = product(links, reach)
    return steps
