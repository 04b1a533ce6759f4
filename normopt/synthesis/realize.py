"""From a solved Q to a short, checked controller."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, best_bound
from normopt.budget import Budget, TooLargeError
from normopt.controller.check import Check, CheckedController
from normopt.controller.filters import Filter, connected, stable_form
from normopt.controller.shorten import Shortener
from normopt.controller.sites import in_sites
from normopt.errors import SolverError
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.models.realization import minimal
from normopt.lti.models.scaling import Units, balance_plant
from normopt.lti.models.truncation import balanced as balanced_form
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
    most_states: float = np.inf  # of the controller, without those of an internal model
    shortens: bool = True  # or else the controller keeps the states that it was solved with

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
        model = balanced.problem.model
        if not model.order:
            return Shortener(self.check, balanced.units, filters, self.budget, self.most_states)
        more = balance_plant(self.check.plant)[1].measurements[balanced.problem.nmeas :]
        units = replace(balanced.units, measurements=np.append(balanced.units.measurements, more))
        wide = [part.in_units(units).apart(model).in_units(units, inverse=True) for part in filters]
        if candidate.K is not None and not candidate.K.is_stable():
            # Its stable form has moved the poles that cancel the model's zeros. So those must go first.
            whole = balanced.renumbered(next(candidate.filters())).using(candidate.K)
            wide = [_with_model(whole, model, units)]
        return Shortener(self.check, units, wide, self.budget, self.most_states)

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
        if value <= limit and self.shortens:
            design = shortener.lossless() if candidate.exact else None
            design = design if design and design.value <= limit else shortener.within(limit, tol, self.thorough, value)
        if design is None:
            full = shortener.faithful(tol)
            if full is None or (rival is not None and full.value > rival.measured.value):
                return rival
            yield Solution(full, candidate, standby=True)
            design = full
            if self.shortens:
                limit = loss_limit(full.value, self.bound(bounds, full.value), tol)
                design = shortener.within(limit, tol, self.thorough) or full
        yield (answer := Solution(design, candidate))
        return answer

    def simpler(self, latest: Round, long: CheckedController, bounds: Sequence[Bound]) -> Search:
        """The bound can need a larger basis than the norm does. If the stations are long, try an earlier solution."""
        try:
            if latest.simpler and (candidate := latest.simpler(_SHORTER * long.K.order / len(long.filters))):
                limit = self.bound(bounds, long.value) * (1 + FILLED_SHARE * self.tol)
                short = self.shortener(candidate).within(limit, self.tol, self.thorough)
                if short is not None and short.K.order < long.K.order:
                    yield Solution(short, candidate)
        except (TooLargeError, SolverError, np.linalg.LinAlgError):
            return  # the design at hand is checked and optimal


def _with_model(whole: Filter, model: InternalModel, units: Units) -> Filter:
    """The stable filter on the wide signals, from one that holds the controller itself. Both are in balanced units."""
    controls = units.controls[whole.controls]
    K, reads = model.apart(whole.system.scaled(controls, units.measurements[whole.measurements]), whole.measurements)
    K = minimal(K.scaled(1 / controls, 1 / units.measurements[reads]))
    return replace(whole, measurements=reads, system=stable_form(K))


def _lean(part: Filter) -> Filter:
    form = balanced_form(part.system.pruned())
    return part.using(form.truncated(int((form.values > _IDLE * form.values.max(initial=0)).sum())))


def loss_limit(value: float, bound: float, tol: float) -> float:
    """How far shortening may raise a value: a little, and not out of the tolerance if it is in it."""
    loose, tight = value * (1 + _LOSS_SHARE * tol), bound * (1 + tol)
    return min(loose, tight) if value <= tight else loose
