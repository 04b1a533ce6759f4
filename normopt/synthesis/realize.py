"""From a solved Q to a short, checked controller."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, best_bound
from normopt.budget import Budget, TooLargeError
from normopt.controller.check import Check, Measured
from normopt.controller.filters import Filter, connected
from normopt.controller.shorten import Shortener
from normopt.controller.sites import in_sites
from normopt.errors import SolverError
from normopt.lti.scaling import balance_plant
from normopt.lti.truncation import balanced as balanced_form
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.findings import Finding, Search, Solution
from normopt.synthesis.rounds import Candidate, Round

# Shares of the tolerance: the gap that shortening may fill, and the loss it may cause while the gap is open anyway.
FILLED_SHARE = 0.9
_LOSS_SHARE = 0.2
# An earlier basis gets a second look if it has at most this many poles for each state of the average station.
_SHORTER = 0.8
# Before filters are joined, states go whose Hankel singular values are this far below the largest.
_IDLE = 1e-11

# Yields findings, and returns its answer if it has one.
Finishing: TypeAlias = Generator[Finding, None, Solution | None]


@dataclass(frozen=True, eq=False)
class Realizer:
    balanced: BalancedProblem
    check: Check
    tol: float
    budget: Budget
    thorough: bool  # whether shortening tries every method

    def bound(self, bounds: Iterable[Bound], value: float) -> float:
        return best_bound(bounds, value, self.check.goal.slack).value

    def closes(self, bounds: Iterable[Bound], solution: Solution | None, share: float = 1.0) -> bool:
        """Whether the gap is within this share of the tolerance."""
        value = np.inf if solution is None else solution.measured.value
        return value * (1 - share * self.tol) <= self.bound(bounds, value)

    def shortener(self, candidate: Candidate) -> Shortener:
        balanced = self.balanced
        filters: Iterable[Filter] = map(balanced.renumbered, candidate.filters())
        if balanced.graph.lags is not None:
            problem = balanced.problem
            filters = in_sites(connected(list(map(_lean, filters)), problem.plant), problem.pattern, problem.lags)
        if (model := balanced.problem.model) is None:
            return Shortener(self.check, balanced.units, filters, self.budget)
        more = balance_plant(self.check.wide.plant)[1].measurements[balanced.problem.nmeas :]
        units = replace(balanced.units, measurements=np.append(balanced.units.measurements, more))
        wide = (part.in_units(units).apart(model).in_units(units, inverse=True) for part in filters)
        return Shortener(self.check, units, wide, self.budget)

    def standby(self, candidate: Candidate) -> Search:
        """Under a time limit, the candidate checked as it is."""
        if self.budget.seconds is None:
            return
        with suppress(TooLargeError, np.linalg.LinAlgError):  # a limit that is not reached must change nothing
            if design := self.shortener(candidate).faithful(self.tol):
                yield Solution(design, candidate, standby=True)

    def finish(
        self, candidate: Candidate, shortener: Shortener, bounds: Sequence[Bound], rival: Solution | None = None
    ) -> Finishing:
        """Shorten and check a candidate: up to the tolerance if its gap is closed, else at a small loss.

        The answer stays `rival` if the gap is open and that is better.
        """
        tol, value, design = self.tol, candidate.value * self.balanced.units.gain, None
        limit = self.bound(bounds, value * (1 + tol)) * (1 + FILLED_SHARE * tol)
        if value <= limit:
            design = shortener.lossless() if candidate.exact else None
            design = design if design and design.value <= limit else shortener.within(limit, tol, self.thorough)
        if design is None:
            full = shortener.faithful(tol)
            if full is None or (rival is not None and full.value > rival.measured.value):
                return rival
            yield Solution(full, candidate, standby=True)
            design = (
                shortener.within(loss_limit(full.value, self.bound(bounds, full.value), tol), tol, self.thorough)
                or full
            )
        yield (answer := Solution(design, candidate))
        return answer

    def simpler(self, latest: Round, long: Measured, bounds: Sequence[Bound]) -> Search:
        """The bound can need a larger basis than the norm does. If the stations are long, try an earlier solution."""
        try:
            if latest.simpler and (candidate := latest.simpler(_SHORTER * long.K.order / len(long.filters))):
                limit = self.bound(bounds, long.value) * (1 + FILLED_SHARE * self.tol)
                short = self.shortener(candidate).within(limit, self.tol, self.thorough)
                if short is not None and short.K.order < long.K.order:
                    yield Solution(short, candidate)
        except (TooLargeError, SolverError, np.linalg.LinAlgError):
            return  # the design at hand is checked and optimal


def _lean(part: Filter) -> Filter:
    form = balanced_form(part.system.pruned())
    return part.using(form.truncated(int((form.values > _IDLE * form.values.max(initial=0)).sum())))


def loss_limit(value: float, bound: float, tol: float) -> float:
    """How far shortening may raise a value: a little, and not out of the tolerance if it is in it."""
    loose, tight = value * (1 + _LOSS_SHARE * tol), bound * (1 + tol)
    return min(loose, tight) if value <= tight else loose
