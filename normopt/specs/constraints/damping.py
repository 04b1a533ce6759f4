"""A least damping of the closed-loop poles. It is not convex, and no lower bound takes it into account."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from normopt.convert import positive_number
from normopt.lti.analysis.cuts import Cuts
from normopt.lti.arrays import Array, or_one
from normopt.problem import Problem, require_poles
from normopt.specs.constraints.rule import Margin, Rule
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.norms import Constraint, read_band

# A closed-loop pole this close to one of a weight, relatively, is that pole.
_SAME_POLE = 1e-5
# A pole gets a cut while its excess is above this.
_NEAR = -1.0


class Damping(Constraint):
    """The closed-loop poles have at least this damping ratio. For `tune` and `assess`.

    It keeps a controller from cancelling a resonance, which would then ring after every load. The poles of the weights
    do not count. In discrete time, a pole z counts as ``log(z) / dt``.

    Parameters
    ----------
    ratio : float
        Between 0 and 1.
    band : (float, float), optional
        Only the poles whose natural frequency lies in it count. In radians per unit of time.
    """

    def __init__(self, ratio: float, band: Any = None) -> None:
        self.ratio = positive_number(ratio, "The damping ratio", below=1)
        self.band = None if band is None else read_band(band)

    def __repr__(self) -> str:
        band = "" if self.band is None else ", ({:g}, {:g})".format(*self.band)
        return f"Damping({self.ratio:g}{band})"

    def tied(self, problem: Problem) -> DampingBound:
        require_poles(problem, repr(self))
        plant = problem.plant
        is_outside = ~plant.P22.wired_states()
        is_outside[len(is_outside) - problem.model.order :] = False  # The controller takes those into the loop.
        low, high = (0.0, np.inf) if self.band is None else map(float, self.band)
        weight_poles = plant.system.restricted(is_outside).poles
        return DampingBound(repr(self), self.ratio, (low, high), float(problem.dt or 0), weight_poles)


@dataclass(frozen=True, eq=False)
class DampingBound(Rule):
    name: str
    ratio: float
    band: tuple[float, float]
    period: float  # 0 in continuous time
    weight_poles: Array

    def _in_loop(self, poles: Array) -> Array:
        """The indices of the poles that could ring, one of each pair. Each pole of a weight takes one away."""
        is_kept = np.ones(len(poles), dtype=bool)
        for pole in self.weight_poles:
            distances = np.where(is_kept, abs(poles - pole), np.inf)
            if distances.min(initial=np.inf) <= _SAME_POLE * abs(pole - bool(self.period)):
                is_kept[distances.argmin()] = False
        alternates = bool(self.period) & (poles.imag == 0) & (poles.real < 0)
        return np.flatnonzero(is_kept & ((poles.imag > 0) | alternates))

    def _continuous(self, poles: Array) -> Array:
        poles = poles.real + 1j * abs(poles.imag)
        return np.log(poles) / self.period if self.period else poles

    def margin(self, loop: ClosedLoop) -> Margin:
        s = self._continuous(loop.poles[self._in_loop(loop.poles)])
        s = s[(abs(s) >= self.band[0]) & (abs(s) <= self.band[1])]
        damping = float((-s.real / abs(s)).min(initial=1.0))
        return Margin(self.name, damping, self.ratio, damping - self.ratio)

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        return self.margin(loop).margin >= (0 if strict else -tol * self.ratio)

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        """A pole may be damped, or leave the band at either end. Its cut is the least of these three excesses."""
        chosen = self._in_loop(loop.poles)
        s = self._continuous(loop.poles[chosen])
        speeds = abs(s)
        with np.errstate(divide="ignore"):  # A band may reach to zero or to infinity.
            into_band = np.log(speeds) - np.log(self.band[0]), np.log(self.band[1]) - np.log(speeds)
        excesses = np.array([1 + s.real / speeds / self.ratio, *into_band]) + back_off
        # Each excess changes by the real part of its slope times the change of s.
        slopes = np.array([(1 - s.real / s) / speeds / self.ratio, 1 / s, -1 / s])
        least = excesses.argmin(axis=0)
        near = np.flatnonzero(excesses.min(axis=0) > _NEAR)

        def gradients() -> Array:
            by_pole = slopes[least[near], near]
            if self.period:
                by_pole = by_pole / (self.period * loop.poles[chosen[near]])
            left, right = (side[chosen[near]] for side in loop.pole_factors())
            return (by_pole[:, None, None] * left[:, :, None] * right[:, None, :]).real

        return Cuts(excesses[least[near], near], least[near].astype(float), np.log(or_one(speeds[near])), gradients)

    def relaxation(self) -> None:
        return None

    def sampled(self, period: float) -> DampingBound:
        return replace(self, period=period, weight_poles=np.exp(period * self.weight_poles))
