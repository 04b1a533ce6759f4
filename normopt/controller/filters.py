"""The controller as one stable filter for each station.

A filter reads only the measurements that its station may use, the controls of stations upstream, and its own. So the
controller has exact zeros, and keeps them under any reduction of the filters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.plant import Plant, fed_back, with_injection
from normopt.lti.riccati import stabilizing_gain
from normopt.lti.scaling import Units, state_scaling, time_scale, with_state_scaling
from normopt.lti.system import System, placed


@dataclass(frozen=True, eq=False)
class Filter:
    """A stable system from (measurements, upstream controls, own controls) to a station's own controls."""

    controls: Array
    measurements: Array
    upstream: Array
    system: System

    def inputs(self, nmeas: int) -> Array:
        """Where its inputs stand in the stack (y, u)."""
        return np.concatenate([self.measurements, nmeas + self.upstream, nmeas + self.controls])

    def using(self, system: System) -> Filter:
        return replace(self, system=system)

    def in_units(self, units: Units, inverse: bool = False) -> Filter:
        """The filter of a balanced plant in the user's units, or with `inverse` the other way."""
        inputs = np.append(units.measurements, 1 / units.controls)[self.inputs(len(units.measurements))]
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


def stacked(filters: Sequence[Filter], plant: Plant) -> System:
    """All filters as one system from (y, u) to u."""
    parts = [(part.system, part.controls, part.inputs(plant.nmeas)) for part in filters]
    return placed(parts, (plant.ncon, plant.nmeas + plant.ncon), plant.discrete)


def connected(filters: Sequence[Filter], plant: Plant) -> System:
    """The controller that the filters make when their controls are fed back."""
    return fed_back(stacked(filters, plant))
