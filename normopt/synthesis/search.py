"""Running the rounds of a search: when to check a candidate, when to stop, and what to keep."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from normopt.budget import TooLargeError
from normopt.design import Step
from normopt.errors import SolverError
from normopt.synthesis import h2, hinf
from normopt.synthesis.check import Goal, Measured
from normopt.synthesis.model import CLOSING_SHARE, Candidate, Model, Options, Round
from normopt.synthesis.setting import Setting
from normopt.synthesis.shorten import Shortener

# Shares of the tolerance: the gap that shortening may fill, and the loss it may cause while the gap is open anyway.
_FILLED_SHARE = 0.9
_LOSS_SHARE = 0.2
# An earlier basis gets a second look if it has at most this many poles for each state of the average station.
_SHORTER = 0.8
# A bound may exceed the measured norm by this relative rounding error. Beyond it, the bound is thrown away.
_ROUNDING = 1e-7
# Every bound is lowered by this much, relatively, to stay below the optimum in spite of rounding.
_SAFETY = 1e-10


def rounds(model: Model, norm: str, options: Options) -> Iterator[Round]:
    return (h2 if norm == "h2" else hinf).rounds(model, options)


@dataclass
class Progress:
    """Follows the rounds of one search, and ends them once `patience` in a row have brought nothing."""

    tol: float
    patience: int = 3
    best: Candidate | None = None
    bound: float = 0.0
    ending: str = ""

    @property
    def closed(self) -> bool:
        return self.best is not None and self.best.value <= self.bound * (1 + CLOSING_SHARE * self.tol)

    def follow(self, source: Iterator[Round], bound_counts: bool = True) -> Iterator[Round]:
        idle, value, gap, trend = 0, np.inf, np.inf, 0.0
        try:
            for latest in source:
                if self.best is None or latest.candidate.value < self.best.value:
                    self.best = latest.candidate
                self.bound = max(self.bound, *latest.bounds)
                yield latest
                rising = self.best.value - latest.trend < 0.7 * (self.best.value - trend)
                closer = bound_counts and (self.best.value - self.bound < 0.8 * gap or rising)
                idle = 0 if closer or self.best.value < value * (1 - 0.1 * self.tol) else idle + 1
                value, gap, trend = self.best.value, self.best.value - self.bound, max(trend, latest.trend)
                if idle >= self.patience:
                    self.ending = "A larger basis no longer improved the norm or the bound."
                    return
            self.ending = "The basis reached its largest size."
        except (TooLargeError, SolverError, np.linalg.LinAlgError) as error:
            if self.best is None:
                raise
            self.ending = f"The basis could not grow further: {error}"

    def settle(self, source: Iterator[Round], bound_counts: bool = True) -> Candidate:
        """Run until the gap closes or the search ends, and return the best candidate."""
        for _ in self.follow(source, bound_counts):
            if self.closed:
                break
        assert self.best is not None
        return self.best


@dataclass
class Ledger:
    """What is known so far about the user's problem, in the user's units. It outlives a time-out."""

    setting: Setting
    goal: Goal
    options: Options
    thorough: bool = False  # whether shortening tries every method
    clipped: bool = False  # whether a design may beat a true bound, by breaking a constraint within the tolerance
    bounds: list[float] = field(default_factory=lambda: [0.0])
    history: list[Step] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    best: tuple[Measured, Candidate] | None = None

    def bound(self, value: float = np.inf) -> float:
        """The best lower bound that is consistent with a controller of this value."""
        highest = value * (1 + (self.options.tol if self.clipped else _ROUNDING))
        return min(value, max(bound for bound in self.bounds if bound <= highest) * (1 - _SAFETY))

    def is_optimal(self, tol: float) -> bool:
        return self.best is not None and self.best[0].value * (1 - tol) <= self.bound(self.best[0].value)

    def prove(self, *bounds: float) -> None:
        """Take in lower bounds on the norm of the balanced plant."""
        self.bounds += [bound * self.setting.units.gain for bound in bounds if np.isfinite(bound)]

    def note(self, candidate: Candidate, value: float) -> None:
        self.history.append(Step(len((candidate.solved or candidate.Q).poles) + 1, value, self.bound(value)))
        self.options.budget.report(f"norm {value:.6g}, bound {self.bound(value):.6g}")

    def shortener(self, candidate: Candidate) -> Shortener:
        setting = self.setting
        filters = map(setting.renumbered, candidate.filters())
        return Shortener(setting.problem, self.goal, setting.units, filters, self.options.budget)

    def offer(self, design: Measured | None, candidate: Candidate) -> None:
        if design is not None and (self.best is None or design.value < self.best[0].value):
            self.best = design, candidate

    def finish(self, candidate: Candidate, shortener: Shortener | None = None, tol: float | None = None) -> None:
        """Shorten and check a candidate: up to the tolerance if its gap is closed, else at a small loss."""
        shortener, tol = shortener or self.shortener(candidate), tol or self.options.tol
        guess = 0.3 * np.sqrt(tol) if self.goal.label == "H2 norm" else tol
        value = candidate.value * self.setting.units.gain
        limit = self.bound(value * (1 + tol)) * (1 + _FILLED_SHARE * tol)
        if candidate.exact and value <= limit and (design := shortener.lossless()) and design.value <= limit:
            self.best = design, candidate
            return
        if value <= limit and (design := shortener.within(limit, guess, self.thorough)):
            self.best = design, candidate
        elif (full := shortener.faithful(tol)) and (self.best is None or full.value <= self.best[0].value):
            self.best = full, candidate  # in case the time runs out below
            loose, tight = full.value * (1 + _LOSS_SHARE * tol), self.bound(full.value) * (1 + tol)
            limit = min(loose, tight) if full.value <= tight else loose
            self.best = shortener.within(limit, guess, self.thorough) or full, candidate

    def _simplify(self, latest: Round) -> None:
        """The bound can need a larger basis than the norm does. If the stations are long, try an earlier solution."""
        assert self.best is not None
        long, tol = self.best[0], self.options.tol
        try:
            if latest.simpler and (candidate := latest.simpler(_SHORTER * long.K.order / len(long.filters))):
                limit = self.bound(long.value) * (1 + _FILLED_SHARE * tol)
                short = self.shortener(candidate).within(limit, tol, self.thorough)
                if short is not None and short.K.order < long.K.order:
                    self.best = short, candidate
        except (TooLargeError, SolverError, np.linalg.LinAlgError):
            return  # the design at hand is checked and optimal

    def pursue(self, source: Iterator[Round]) -> None:
        """Follow rounds whose bounds hold for the user's problem, until a checked design closes the gap."""
        options = self.options
        progress, finished = Progress(options.tol, bound=self.bound() / self.setting.units.gain), None
        for latest in progress.follow(source):
            assert progress.best is not None
            self.prove(*latest.bounds)
            self.note(latest.candidate, latest.candidate.value * self.setting.units.gain)
            if options.budget.seconds is not None and progress.best is latest.candidate:
                self.offer(self.shortener(progress.best).faithful(options.tol), progress.best)
            if progress.closed and progress.best is not finished:
                self.finish(finished := progress.best)
                if self.is_optimal(options.tol):
                    self._simplify(latest)
                    return
        if progress.best is not None and progress.best is not finished:
            self.finish(progress.best)
        if not self.is_optimal(options.tol):
            fixed = "The basis was fixed: give it more functions or better poles, or leave it to be chosen."
            self.remarks.append(progress.ending if options.poles is None else fixed)
