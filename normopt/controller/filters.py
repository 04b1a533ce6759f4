"""The controller as one stable filter for each station.

A filter reads only the measurements that its station may use, the controls of stations upstream, and its own. So the
controller has exact zeros, and keeps them under any reduction of the filters. Likewise it gets its measurements
through delay lines, which are no part of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from normopt.lti import sparse
from normopt.lti.arrays import Array
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.models.scaling import Units, state_scaling, time_scale, with_state_scaling
from normopt.lti.models.taps import delay_lines
from normopt.lti.optimal.riccati import stabilizing_gain
from normopt.lti.plant import Plant, fed_back, with_injection
from normopt.lti.system import System, placed


@dataclass(frozen=True, eq=False)
class Filter:
    """A stable system from (measurements, upstream controls, own controls) to a station's own controls.

    A `shared` one is the exception: it holds unstable modes that several sites have in common, and adds to their
    controls. Neither it nor those sites read the controls back.
    """

    controls: Array
    measurements: Array
    upstream: Array
    system: System
    delays: Array | None = None  # how late the measurements reach it
    shared: bool = False

    @property
    def lags(self) -> Array:
        return np.zeros(len(self.measurements), dtype=int) if self.delays is None else self.delays

    @property
    def input_lags(self) -> Array:
        """The lags of all its inputs: no control is late."""
        return np.pad(self.lags, (0, self.system.shape[1] - len(self.lags)))

    def readings(self, names: Sequence[str]) -> list[str]:
        """Its measurements by name, each with any delay."""
        readings = zip(self.measurements, self.lags, strict=True)
        return [f"{names[j]} ({lag} late)" if lag else names[j] for j, lag in readings]

    def delaying(self) -> System:
        """From its inputs as they arise to its inputs as they arrive."""
        count = self.system.shape[1]
        return delay_lines(np.arange(count), self.input_lags, count)

    def inputs(self, nmeas: int) -> Array:
        """Where its inputs stand in the stack (y, u)."""
        return np.concatenate([self.measurements, nmeas + self.upstream, nmeas + self.controls])

    def using(self, system: System) -> Filter:
        return replace(self, system=system)

    def apart(self, model: InternalModel) -> Filter:
        """In the user's units: on the errors and the model's states, where it read their sum."""
        if self.shared:
            return self
        system, reads = model.apart(self.system, self.measurements)
        lags = self.lags[np.searchsorted(self.measurements, model.sources[reads])]
        return replace(self, system=system, measurements=reads, delays=lags)

    def in_units(self, units: Units, inverse: bool = False) -> Filter:
        """The filter of a balanced plant in the user's units, or with `inverse` the other way."""
        inputs = np.concatenate(
            [
                units.measurements[self.measurements],
                1 / units.controls[self.upstream],
                1 / units.controls[self.controls],
            ]
        )
        power = -1 if inverse else 1
        return self.using(self.system.scaled(units.controls[self.controls] ** power, inputs**power))


def stable_form(K: System) -> System:
    """A stable system of K's own order that gives K when its outputs are fed back to its last inputs."""
    H = np.zeros(K.C.T.shape)
    if not K.is_stable():
        scale = state_scaling(K, time_scale(K))
        even = with_state_scaling(K, scale)
        H = scale[:, None] * stabilizing_gain(even.A.T, even.C.T, K.discrete).T
    return with_injection(K, H)


def stacked(filters: Sequence[Filter], p: int, m: int, discrete: bool) -> System:
    """All filters as one system from (y, u) to u. They share one delay line for each measurement."""
    if not any(station.lags.any() for station in filters):
        return placed(
            [(station.system, station.controls, station.inputs(m)) for station in filters], (p, m + p), discrete
        )
    sources = np.concatenate([station.inputs(m) for station in filters])
    lags = np.concatenate([station.input_lags for station in filters])
    taps = np.split(np.arange(len(lags)), np.cumsum([station.system.shape[1] for station in filters])[:-1])
    blocks = [(station.system, station.controls, inputs) for station, inputs in zip(filters, taps, strict=True)]
    return placed(blocks, (p, len(lags)), discrete) @ delay_lines(sources, lags, m + p)


def line_states(filters: Sequence[Filter], m: int) -> int:
    """The states that `stacked` adds."""
    lengths = np.zeros(m, dtype=int)
    for station in filters:
        np.maximum.at(lengths, station.measurements, station.lags)
    return int(lengths.sum())


def connected(filters: Sequence[Filter], plant: Plant) -> System:
    """The controller that the filters make when their controls are fed back."""
    return fed_back(stacked(filters, plant.ncon, plant.nmeas, plant.discrete))


def sparsely_connected(filters: Sequence[Filter], plant: Plant) -> sparse.SparseSystem:
    """The same on sparse matrices, for filters without delays."""
    p, m = plant.ncon, plant.nmeas
    blocks = [(station.system, station.controls, station.inputs(m)) for station in filters]
    return sparse.fed_back(sparse.placed(blocks, (p, m + p), plant.discrete))
