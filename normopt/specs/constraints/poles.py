"""Bounds on where the poles lie: `decay` for the closed loop, and `max_speed` for the controller.

Neither is convex, and no lower bound takes them into account. Both always hold outright.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from normopt.lti.analysis.cuts import Cuts
from normopt.lti.arrays import Array, or_one
from normopt.lti.domain import margins
from normopt.specs.constraints.rule import Margin, Rule
from normopt.specs.loops import ClosedLoop, TunedLoop


@dataclass(frozen=True, eq=False)
class PoleBound(Rule):
    limit: float

    # Whether it speaks of the controller alone, and so is the same on every plant.
    on_controller: ClassVar[bool] = False


class Decay(PoleBound):
    """The closed-loop poles lie left of ``-limit``, or in discrete time within the radius ``1 - limit``."""

    name = "decay"

    def margin(self, loop: ClosedLoop) -> Margin:
        decay = float(margins(loop.poles, loop.system.discrete).min(initial=np.inf))
        return Margin(self.name, decay, self.limit, decay - self.limit)

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        return loop.is_stable(self.limit)

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        discrete = loop.plant.discrete
        edge = discrete - self.limit * (1 + back_off)
        return pole_cuts(loop, discrete, edge - self.limit).scaled(1 / self.limit, -edge / self.limit)


class MaxSpeed(PoleBound):
    """No pole of the continuous controller is larger in magnitude than the limit."""

    name = "max_speed"
    on_controller = True

    def margin(self, loop: ClosedLoop) -> Margin:
        assert loop.controller is not None
        speed = float(abs(loop.controller.poles).max(initial=0))
        return Margin(self.name, speed, self.limit, self.limit - speed)

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        return self.margin(loop).margin >= 0

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        return pole_cuts(loop.controller, True, self.limit / 2).scaled(1 / self.limit, back_off - 1)


def pole_cuts(loop: TunedLoop, by_size: bool, floor: float) -> Cuts:
    """The sizes or the real parts of the poles, where they are above `floor`."""
    poles = loop.poles
    figures = abs(poles) if by_size else poles.real
    chosen = np.flatnonzero((poles.imag >= 0) & (figures > floor))

    def gradients() -> Array:
        phases = (poles.conj() / or_one(abs(poles)))[chosen, None, None] if by_size else 1
        left, right = (side[chosen] for side in loop.pole_factors())
        return (phases * left[:, :, None] * right[:, None, :]).real

    return Cuts(figures[chosen], np.zeros(len(chosen)), np.log(abs(poles[chosen]) + 1e-99), gradients)
