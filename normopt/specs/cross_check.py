"""A second opinion on the norms of a closed loop, from a frequency response that was computed another way.

Both norms are first measured on the loop's Schur form, whose errors are relative to its fastest pole and largest gain.
"""

from __future__ import annotations

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from normopt.basis.grid import quadrature
from normopt.lti.analysis.norms import Peak, Response, between, h2_norm, highest, hinf_norm, telling_frequencies
from normopt.lti.arrays import Array, largest_gains, size
from normopt.lti.sparse import SparseSystem
from normopt.lti.system import System
from normopt.specs.sparse_norm import Expanded

# The first opinion stands if the second is this close, relatively.
_AGREEMENT = 2e-7
# Two quadratures of the second must be this close, or the loop cannot be measured.
_SETTLED = 1e-6
# Past this order, only a few frequencies are compared unless they disagree.
SMALL_LOOP = 80
_FEW = 4
# This change of a frequency changes nothing but the rounding.
_NUDGE = 1e-12
# A trial has its first opinion long before it needs the second.
_FIRST_OPINIONS: WeakKeyDictionary[System, float | Expanded] = WeakKeyDictionary()


def first_h2_opinion(system: System) -> float:
    """The H2 norm, unconfirmed."""
    opinion = _first_opinion(system)
    return opinion.norm if isinstance(opinion, Expanded) else opinion


def _first_opinion(system: System) -> float | Expanded:
    if system not in _FIRST_OPINIONS:
        expanded = Expanded.if_cheaper(system) if isinstance(system, SparseSystem) else None
        _FIRST_OPINIONS[system] = h2_norm(system) if expanded is None else expanded
    return _FIRST_OPINIONS[system]


def h2_opinion(system: System, response: Response) -> float:
    """The H2 norm; infinite if rounding has taken over."""
    value = _first_opinion(system)
    if isinstance(value, Expanded):
        if abs(value.integrated() - value.norm) <= _AGREEMENT * value.norm:
            return value.norm
        value = h2_norm(system)
    if system.order > SMALL_LOOP and abs(h2_norm(system.T) - value) <= _AGREEMENT * value:
        return value
    # The rule is exact for exact poles. Each repetition of the list squares the effect of their errors.
    before, noise = value, _noise(system)
    for copies, close in ((1, _AGREEMENT), (2, _SETTLED), (4, _SETTLED)):
        value = integrated_h2_norm(system, response, copies)
        if not np.isfinite(value):
            break
        if abs(value - before) <= close * value + noise:
            return before if copies == 1 else value
        before = value
    return np.inf


def integrated_h2_norm(system: System, response: Response, copies: int) -> float:
    """By the quadrature for so many copies of the system's poles. Not finite if the response overflows."""
    frequencies, weights = quadrature(np.tile(system.poles, copies), system.discrete)
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sqrt(weights @ (abs(response(frequencies)) ** 2).sum(axis=(1, 2))))


def hinf_opinion(system: System, response: Response, band: tuple[float, float]) -> float:
    """The peak gain within a band."""
    peak = hinf_norm(system, band)
    probes = np.unique(np.clip(telling_frequencies(system.poles, system.discrete, per_decade=2), *band))
    probes = probes[:: -(-len(probes) // _FEW)] if system.order > SMALL_LOOP else probes
    probes = np.append(probes, peak.frequency)
    if largest_gains(response(probes) - system.response(probes)).max() <= _AGREEMENT * peak.gain:
        return peak.gain
    scan = np.unique(
        np.clip(np.append(probes, telling_frequencies(system.poles, system.discrete, per_decade=24)), *band)
    )
    scan = np.unique(np.concatenate([scan, between(scan)]))
    steady = partial(_without_spikes, response)
    peak = _searched(response, scan)
    reproduced = largest_gains(steady(np.array([peak.frequency])))[0] >= peak.gain * (1 - _SETTLED)
    return (peak if reproduced else _searched(steady, scan)).gain


def _without_spikes(response: Response, frequencies: Array) -> Array:
    """Under a very high gain, rounding can spoil a single solve. The median of three close ones passes over that."""
    values = np.array([response(frequencies * (1 + k * _NUDGE)) for k in (-1, 0, 1)])
    return np.median(values.real, axis=0) + 1j * np.median(values.imag, axis=0)


def _searched(response: Response, scan: Array) -> Peak:
    gains = largest_gains(response(scan))
    padded = np.pad(gains, 1)
    tops = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]) & (gains >= 0.9 * gains.max()))
    return max(highest(response, scan[max(k - 1, 0) : k + 2]) for k in tops[np.argsort(-gains[tops])][:12])


def _noise(system: System) -> float:
    """The H2 norm of rounding errors, where the terms of the response cancel."""
    fastest = 1.0 if system.discrete else float(abs(system.poles).max(initial=1e-300))
    return 1e-14 * size(abs(system.C) @ abs(system.B)) / np.sqrt(fastest)
