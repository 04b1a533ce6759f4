"""Exact responses of stable systems at given times, and the sum of an impulse response.

Responses have the axes (time, output, input). In discrete time, times are whole numbers of samples.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cache
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from normopt.lti.analysis.norms import gramians
from normopt.lti.analysis.parabola import Parabolas
from normopt.lti.arrays import Array
from normopt.lti.delayed import DelayedSystem
from normopt.lti.system import System

_BLOCK = 64
_MOST_BLOCKS = 50_000
# An impulse response is summed until what is left of it is provably below this share.
_TAIL = 1e-9
# A scan of a step response has so many points for each radian of its fastest swing, and at most so many in all.
_PER_RADIAN = 3
_MOST_TIMES = 20_000

Simulated: TypeAlias = System | DelayedSystem


def forced(system: Simulated, times: Array, signal: Array) -> Array:
    """The response from rest at ``times[0]`` to each column of `signal` alone.

    Between its samples the signal is linear in continuous time, and held in discrete time.
    """
    if isinstance(system, DelayedSystem):
        return system.forced(times, signal)
    form = system.triangular
    n, m = system.order, system.shape[1]
    # The state, the input and the input's slope evolve together.
    whole = np.zeros((n + 2 * m, n + 2 * m))
    whole[:n, : n + m] = np.hstack([form.A, form.B])
    whole[n : n + m, n:] = np.eye(m, 2 * m, k=0 if system.discrete else m)

    @cache
    def transition(span: float) -> Array:
        return (np.linalg.matrix_power(whole, round(span)) if system.discrete else la.expm(span * whole))[:n]

    states = np.zeros((len(times), n, m))
    for k, span in enumerate(np.diff(times)):
        step = transition(float(f"{span:.13g}"))  # the steps of an even grid differ by rounding
        slope = (signal[k + 1] - signal[k]) / span
        states[k + 1] = step[:, :n] @ states[k] + step[:, n : n + m] * signal[k] + step[:, n + m :] * slope
    return form.C @ states + system.D * signal[:, None, :]


def step(system: Simulated, times: Array) -> Array:
    """The response to a unit step at time 0. The times increase, and the last may be infinite."""
    if isinstance(system, DelayedSystem):
        return system.step(times)
    finite = times[np.isfinite(times)]
    padded = np.unique(np.append(0, finite))
    values = forced(system, padded, np.ones((len(padded), system.shape[1])))[len(padded) - len(finite) :]
    return np.concatenate([values, system.response(np.zeros(len(times) - len(finite))).real])


def impulse(system: Simulated, times: Array) -> Array:
    """The response to a unit pulse; in continuous time to a Dirac impulse, without the feedthrough."""
    if isinstance(system, DelayedSystem):
        return system.impulse(times)
    if system.discrete:
        earlier = step(system, times[times > 0] - 1)
        return step(system, times) - np.pad(earlier, ((len(times) - len(earlier), 0), (0, 0), (0, 0)))
    return step(System(system.A, system.B, system.C @ system.A, system.C @ system.B, False), times)


def pulse_blocks(system: System) -> Iterator[tuple[Array, Array]]:
    """A discrete pulse response in pieces, each with a bound on the absolute sum of what follows, input by input.

    By Cauchy and Schwarz, that sum is at most the energy of the response divided by rho^t, times that of rho^t.
    """
    rho = (1 + abs(system.poles).max(initial=0)) / 2
    slower = System(system.A / rho, system.B, system.C, system.D, True)
    _, energy = gramians(slower)
    form = slower.triangular
    A = rho * form.A
    X = form.B
    block = [system.D]
    for _ in range(_MOST_BLOCKS):
        for _ in range(_BLOCK):
            block.append(form.C @ X)
            X = A @ X
        yield np.array(block), np.sqrt(abs((X * (energy @ X)).sum(axis=0)) / (1 - rho**2))
        block = []
    raise np.linalg.LinAlgError("the impulse response decays too slowly to be summed")


def l1_norm(system: System) -> float:
    """The largest peak of an output under inputs of peak 1, from above. Discrete time."""
    sums = np.zeros(system.shape[0])
    for block, tail in pulse_blocks(system):
        sums += abs(block).sum(axis=(0, 2))
        if tail.sum() <= _TAIL * sums.max():
            break
    return float(sums.max() + tail.sum())


def step_scan(poles: Array, start: float, end: float, discrete: bool) -> Array:
    """Times that resolve a step response with these poles. They are evenly spaced within each octave."""
    if discrete:
        return np.unique(np.linspace(start, end, min(int(end - start), _MOST_TIMES) + 1).round())
    if end <= start:
        return np.array([start])
    first = min(0.1 / (abs(poles).sum() or 1 / end), end / 2)
    edges = np.unique(np.clip(np.append(0, first * 2.0 ** np.arange(np.log2(end / first) + 1)), start, end))
    rates = []
    for low, high in itertools.pairwise(edges):
        alive = abs(poles[-poles.real * low < 15 + len(poles) / 2])
        # A cluster of poles swings faster than any one of them, as Laguerre functions do early on.
        rates.append(alive.max(initial=0) + np.sqrt(2 * alive.sum() / high))
    counts = np.maximum(_PER_RADIAN * np.array(rates), 20 / (end - start)) * np.diff(edges)
    counts = np.maximum(np.ceil(counts * min(1, _MOST_TIMES / counts.sum())), 3).astype(int)
    octaves = [
        np.linspace(low, high, count, endpoint=False)
        for (low, high), count in zip(itertools.pairwise(edges), counts, strict=True)
    ]
    return np.append(np.concatenate(octaves), end)


def summits(times: Array, values: Array) -> tuple[Array, Array]:
    """Return the times and the heights of each column's inner local maxima, as parabolas estimate them."""
    before_top, column = np.nonzero((values[1:-1] >= values[:-2]) & (values[1:-1] > values[2:]))
    triples = before_top[:, None] + np.arange(3)
    parabolas = Parabolas.through(times[triples], values[triples, column[:, None]])
    return times[before_top + 1] + parabolas.shift, parabolas.height
