"""The controller as one stable filter for each station.

``K = Y_Q^-1 X_Q`` is ``u = X_Q y + (I - Y_Q) u``. A station's rows of that are stable, and read only the
measurements that it may use and the controls that affect them. Each is realized with no other inputs, so the
controller has exact zeros and keeps them under any reduction of the filters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from normopt.lti.arrays import Array, block_diagonal
from normopt.lti.plant import loop_inverse
from normopt.lti.riccati import stabilizing_gain
from normopt.lti.scaling import Units
from normopt.lti.system import System, beside
from normopt.sparsity.stations import Group
from normopt.youla.factors import Factors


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


def station_filter(group: Group, factors: Factors, Q: System) -> Filter:
    """A station's filter, from a factorization that has the pattern and the station's block of Q."""
    p, own = factors.p, len(group.controls)
    rows = np.concatenate([group.controls, p + group.reads])
    columns = np.concatenate([p + group.reads, group.upstream, group.controls])
    signs = np.where(columns < p, -1.0, 1.0)
    # [I, Q] [X, -Y; Mt, Nt], plus the identity on the station's own controls
    whole = beside([System.static(np.eye(own), Q.discrete), Q]) @ factors.left[rows, columns].scaled(1.0, signs)
    D = whole.D + np.eye(own, len(columns), k=len(columns) - own)
    return Filter(group.controls, group.reads, group.upstream, replace(whole, D=D))


def whole_filter(group: Group, K: System) -> Filter:
    """A stable filter of K's own order for a station that runs all of K."""
    p = K.shape[0]
    H = np.zeros((K.order, p)) if K.is_stable() else stabilizing_gain(K.A.T, K.C.T, K.discrete).T
    D = np.hstack([K.D, np.zeros((p, p))])
    system = System(K.A - H @ K.C, np.hstack([K.B - H @ K.D, H]), K.C, D, K.discrete)
    return Filter(group.controls, group.reads, group.upstream, system)


def stacked(filters: Sequence[Filter], ncon: int, nmeas: int, discrete: bool) -> System:
    """All filters as one system from (y, u) to u."""
    A = block_diagonal([part.system.A for part in filters])
    B, C, D = np.zeros((len(A), nmeas + ncon)), np.zeros((ncon, len(A))), np.zeros((ncon, nmeas + ncon))
    end = 0
    for part in filters:
        own, inputs = slice(end, end := end + part.system.order), part.inputs(nmeas)
        B[own, inputs], C[part.controls, own] = part.system.B, part.system.C
        D[part.controls[:, None], inputs] = part.system.D
    return System(A, B, C, D, discrete)


def connected(filters: Sequence[Filter], ncon: int, nmeas: int, discrete: bool) -> System:
    """The controller that the filters make when their controls are fed back."""
    whole = stacked(filters, ncon, nmeas, discrete)
    loop, Bu = loop_inverse(whole.D[:, nmeas:]), whole.B[:, nmeas:]
    C, D = loop @ whole.C, loop @ whole.D[:, :nmeas]
    return System(whole.A + Bu @ C, whole.B[:, :nmeas] + Bu @ D, C, D, discrete)
