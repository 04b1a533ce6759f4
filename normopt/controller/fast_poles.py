"""Taking the fast poles out of a controller, or slowing them down. Continuous time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.controller.filters import Filter, stable_form
from normopt.lti.analysis.modes import clusters
from normopt.lti.models.scaling import state_scaling, time_scale, with_state_scaling
from normopt.lti.plant import fed_back
from normopt.lti.system import System


def without_fast(station: Filter, cutoff: float) -> Filter:
    """The station with its poles beyond `cutoff` at their steady state."""
    slow, fast = _split(station, cutoff)
    if not fast:
        return station
    still = sum(-mode.C @ np.linalg.solve(mode.A, mode.B) for mode in fast)
    return _filter(station, replace(slow, D=slow.D + still))


def slowed(station: Filter, cutoff: float) -> Filter:
    """The station with its poles beyond `cutoff` moved in to it. Each keeps its static gain."""
    slow, fast = _split(station, cutoff)
    for mode in fast:
        share = cutoff / abs(mode.poles).max() * (1 - 1e-6)
        slow += replace(mode, A=share * mode.A, B=share * mode.B)
    return _filter(station, slow) if fast else station


def _split(station: Filter, cutoff: float) -> tuple[System, list[System]]:
    """The station, with its own controls fed back, as the sum of a slow system and of fast modes."""
    K = fed_back(station.system)
    if abs(K.poles).max(initial=0) <= cutoff:
        return K, []
    K = with_state_scaling(K, state_scaling(K, time_scale(K)))
    slow, fast = System.static(K.D, False), []
    for _, V, W in clusters(K.A, False):
        mode = replace(K.projected(V, W), D=0 * K.D)
        if abs(mode.poles).max() > cutoff:
            fast.append(mode)
        else:
            slow += mode
    return slow, fast


def _filter(station: Filter, K: System) -> Filter:
    return station.using(stable_form(K))
