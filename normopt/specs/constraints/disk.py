"""Disk margins. A loop with the sensitivity S tolerates the disk of radius ``1 / max |S - 1/2|``.

That disk holds the factors ``(1 + d/2) / (1 - d/2)`` for every complex d within the radius.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.analysis.cuts import Cuts, union
from normopt.lti.analysis.scalings import Structure
from normopt.problem import Problem
from normopt.specs.channel import Channel
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.rule import Margin, Rule
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.norms import Constraint
from normopt.specs.terms.hinf import HinfTerm
from normopt.specs.terms.mu_cuts import MU_BACK_OFF, mu_cuts

_SIDES = {"inputs": ("inputs",), "outputs": ("outputs",), "both": ("inputs", "outputs")}


def disk_gain_db(disk: float) -> float:
    """The change of gain, in either direction, that a disk holds."""
    return 20 * math.log10((2 + disk) / (2 - disk)) if disk < 2 else math.inf


def disk_phase_deg(disk: float) -> float:
    return math.degrees(2 * math.atan(disk / 2))


class DiskMargin(Constraint):
    """Every loop stays stable under this change of gain, and under this change of phase, and under mixtures of less.

    Loop by loop the constraint is convex, so `synthesize` takes it and bounds its price.

    Parameters
    ----------
    gain_db, phase_deg : float
        The symmetric disk margin holds both. The phase is below 90 degrees.
    at : {"both", "inputs", "outputs"}
        Where the loops are broken: at the controls, at the measurements, or at each of the two in turn.
    together : bool
        Whether all loops of a side may change at once, each in its own way. That is not convex, and needs `tune`.
    """

    def __init__(self, gain_db: float = 0, phase_deg: float = 0, *, at: str = "both", together: bool = False) -> None:
        self.gain_db = _read_change(gain_db, "gain_db")
        self.phase_deg = _read_change(phase_deg, "phase_deg")
        if self.phase_deg >= 90:
            raise InvalidProblemError(
                f"phase_deg must be below 90; got {phase_deg!r}. A disk that holds 90 degrees also holds every gain, "
                "and a loop that rolls off has no larger one. Usual values are 30 to 45."
            )
        if not (self.gain_db or self.phase_deg):
            raise InvalidProblemError("DiskMargin asks for nothing. Give gain_db or phase_deg, such as phase_deg=30.")
        if not isinstance(at, str) or at not in _SIDES:
            raise InvalidProblemError(f'at must be "inputs", "outputs" or "both"; got {at!r}.')
        if not isinstance(together, bool | np.bool_):
            raise InvalidProblemError(f"together must be True or False; got {together!r}.")
        self.at = at
        self.together = bool(together)

    def __repr__(self) -> str:
        words = [f"{name}={getattr(self, name):g}" for name in ("gain_db", "phase_deg") if getattr(self, name)]
        if self.at != "both":
            words.append(f"at={self.at!r}")
        if self.together:
            words.append("together=True")
        return f"DiskMargin({', '.join(words)})"

    @property
    def disk(self) -> float:
        """The smallest disk that holds the gain and the phase."""
        return 2 * max(math.tanh(self.gain_db * math.log(10) / 40), math.tan(math.radians(self.phase_deg) / 2))

    def signals(self, problem: Problem) -> tuple[tuple[int, ...], tuple[int, ...]]:
        sides = self._sides(problem)
        return sum((side.rows for side in sides), ()), sum((side.columns for side in sides), ())

    def _sides(self, problem: Problem) -> tuple[Channel, ...]:
        """A single loop is the same at both ends. Its output is taken, since a load would excite poles of w1."""
        names = ("outputs",) if problem.pattern.shape == (1, 1) else _SIDES[self.at]
        return tuple(Channel(*problem.signals.loop_breaks(name)) for name in names)

    def tied(self, problem: Problem) -> DiskBound:
        rows, columns = self.signals(problem)
        if max(rows) >= problem.plant.nz or max(columns) >= problem.plant.nw:
            raise InvalidProblemError(f"A Program does not carry the signals of {self!r}. Use synthesize or tune.")
        return DiskBound(repr(self), self._sides(problem), self.disk, self.together)


def _read_change(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InvalidProblemError(
            f"{name} must be a finite number that is not negative; got {value!r}. A margin holds for changes in both "
            "directions, so give its size."
        )
    return float(value)


@dataclass(frozen=True, eq=False)
class DiskBound(Rule):
    """The disk margin is at least `disk`. Each of the `sides` is ``S - I/2`` at one end of the plant."""

    name: str
    sides: tuple[Channel, ...]
    disk: float
    together: bool

    @property
    def _each_loop(self) -> list[HinfTerm]:
        pairs = (pair for side in self.sides for pair in zip(side.rows, side.columns, strict=True))
        return [HinfTerm(1.0, Channel((row,), (column,))) for row, column in pairs]

    def _peak(self, loop: ClosedLoop) -> float:
        if self.together:
            return max(loop.channel(side).mu_peak(Structure.of_scalars(len(side.rows))).gain for side in self.sides)
        return max(term.measure(loop) for term in self._each_loop)

    def margin(self, loop: ClosedLoop) -> Margin:
        peak = self._peak(loop)
        disk = 1 / peak if peak else math.inf
        return Margin(self.name, disk, self.disk, disk - self.disk)

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        if not all(bound.holds(loop, tol, strict) for bound in self.convex_form()):
            return False
        return not self.together or self._peak(loop) * self.disk <= (1 if strict else 1 + tol)

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        if not self.together:
            return union([term.cuts(loop) for term in self._each_loop]).scaled(self.disk, back_off - 1)
        peaks = union([mu_cuts(loop.channel(side), Structure.of_scalars(len(side.rows))) for side in self.sides])
        return peaks.scaled(self.disk, max(back_off, MU_BACK_OFF) - 1)

    def convex_form(self) -> tuple[Rule, ...]:
        return tuple(_LoopBound(self.name, (term,), 1 / self.disk) for term in self._each_loop)

    def relaxation(self) -> DiskBound:
        return replace(self, together=False) if self.together else self

    def sampled(self, period: float) -> DiskBound:
        return self


class _LoopBound(NormBound):
    """``|S - 1/2|`` of one loop stays below the inverse of the disk."""

    def refusal(self, least: float) -> str:
        return (
            f"one of its loops can have a disk margin of at most {1 / least:.4g}, which holds "
            f"{disk_phase_deg(1 / least):.3g} degrees or {disk_gain_db(1 / least):.3g} dB, even with no other "
            "constraint. Unstable poles and zeros set that limit. Ask for less, or allow more links."
        )
