"""Shortening the stations' filters as far as a limit on the closed loop allows.

The states of all stations are ranked together by their Hankel singular values, and a search finds how many must
stay. Every trial is judged by measuring the closed loop.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from normopt.budget import Budget
from normopt.controller.check import Check, CheckedController
from normopt.controller.fast_poles import slowed, without_fast
from normopt.controller.filters import Filter, connected, line_states, stacked
from normopt.controller.rounding import hides_feedthrough, is_reproducible
from normopt.lti.arrays import Array, size, two_by_two
from normopt.lti.models.realization import minimal
from normopt.lti.models.scaling import Units, balance_plant, time_scale
from normopt.lti.models.truncation import Balanced, balanced
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.specs.sparse_norm import LARGEST_DENSE
from normopt.specs.specification import Specification

# The search ends when it knows the order to within this share.
_RESOLUTION = 0.03
# With this many stations, the loss of an H2 norm is regular enough to be predicted. A trial then aims at this share of
# the loss that is allowed, and so many are made before bisection takes over.
_PREDICTABLE = 6
_AIM = 0.85
_MOST_PREDICTIONS = 4
# Filters of up to this many states in all are kept as they came, in case balancing them loses too much accuracy.
_KEPT_WHOLE = 600
# Weighting by the closed loop takes two Gramians of its order for each station, so it is tried up to this order.
_WEIGHTED_ORDER = 400
# A pole this much faster than the plant's fastest is worth taking out. Each try cuts the speed to one of these shares.
_FAST = 5.0
_SPEED_SHARES = (0.01, 0.3)
_MOST_SLOWINGS = 12
# python-control's lft refuses a loop whose feedthroughs have a condition number near 1 / eps.
_TAME = 1e13
# A state does nothing if its Hankel singular value is this far below its filter's gain, and dropping it changes the
# value by less than this share.
_IDLE = 1e-10


@dataclass(frozen=True, eq=False)
class Ranking:
    """Filters in balanced units, with their states in order of importance."""

    forms: list[tuple[Filter, Balanced]]
    cut: Callable[[Balanced, int], System]
    trials: dict[int, CheckedController | None] = field(default_factory=dict)
    reached: dict[int, float] = field(default_factory=dict)  # the value of each trial, even beyond the limit

    @cached_property
    def values(self) -> Array:
        return np.concatenate([np.zeros(0), *(form.values for _, form in self.forms)])

    def count_above(self, share: float) -> int:
        return int((self.values > share * self.values.max(initial=0)).sum())

    def predicted(self, count: int, full: float, limit: float) -> int:
        """The fewest states that should keep an H2 norm within the limit, to judge by the trial with `count`.

        With all states the norm is `full`, which is an optimum. So it rises with the sum of the squared values cut.
        """
        cut = np.append(np.cumsum(np.sort(self.values) ** 2)[::-1], 0.0)
        loss = self.reached.get(count, np.inf) - full
        if not 0 < loss < np.inf or not cut[count]:
            return -1
        return int((loss * cut > _AIM * (limit - full) * cut[count]).sum())

    def filters(self, count: int) -> list[Filter]:
        owners = np.repeat(np.arange(len(self.forms)), [len(form.values) for _, form in self.forms])
        orders = np.bincount(owners[np.argsort(-self.values, kind="stable")[:count]], minlength=len(self.forms))
        return [station.using(self.cut(form, int(k))) for (station, form), k in zip(self.forms, orders, strict=True)]


class Shortener:
    """Finds short versions of filters that are numbered like the user's signals and in balanced units.

    Whatever it returns has passed the check, is stable in plain double precision too, and has at most `most_states`.
    """

    def __init__(
        self, check: Check, units: Units, filters: Iterable[Filter], budget: Budget, most_states: float = np.inf
    ) -> None:
        self.check = check
        self.units = units
        self.budget = budget
        self.most_states = most_states
        self.whole: list[Filter] | None = []
        self.shared: list[Filter] = []  # these are never cut
        forms = []
        states = 0
        for station in filters:
            budget.tick()
            if station.shared:
                self.shared.append(station)
                continue
            station = station.using(station.system.pruned())
            form = balanced(station.system)
            forms.append((station.using(form.system), form))
            states += station.system.order
            self.whole = [*self.whole, station] if self.whole is not None and states <= _KEPT_WHOLE else None
        is_steady = any(case.goal.steady for case in check.cases)
        self.plain = Ranking(forms, Balanced.matched if is_steady else Balanced.truncated)
        lines = line_states([*(station for station, _ in forms), *self.shared], check.plant.nmeas)
        self.uncut = lines + sum(station.system.order for station in self.shared)

    @staticmethod
    def of(design: CheckedController, budget: Budget) -> Shortener:
        units = balance_plant(design.check.plant)[1]
        return Shortener(
            design.check, units, (station.in_units(units, inverse=True) for station in design.filters), budget
        )

    def toward(self, goal: Specification) -> Shortener:
        """For the same filters under another goal."""
        other = copy(self)
        other.check = self.check.with_goals(lambda _: goal)
        other.plain = replace(self.plain, trials={}, reached={})
        return other

    def _measure(self, filters: Sequence[Filter], limit: float) -> CheckedController | None:
        self.budget.tick()
        order = self.check.plant.system.order + sum(station.system.order for station in filters) + self.uncut
        dense_order = min(order, LARGEST_DENSE) if self.check.is_sparse(filters) else order
        self.budget.reserve(max(120.0 * dense_order**2, 10.0 * order**2), "Checking the closed loop")
        design = self.check.measured([station.in_units(self.units) for station in (*filters, *self.shared)], limit)
        if np.isinf(self.check.max_speed) or design is None or design.speed <= self.check.max_speed:
            return design
        return min(
            self._slower_versions(design, self.check.max_speed, limit), key=lambda other: other.value, default=None
        )

    def _slower_versions(self, design: CheckedController, cutoff: float, limit: float) -> Iterator[CheckedController]:
        """Versions with no pole beyond `cutoff`, the shorter first."""
        for method in (without_fast, slowed):
            self.budget.tick()
            try:
                filters = [method(station.in_units(self.units, inverse=True), cutoff) for station in design.filters]
            except np.linalg.LinAlgError:
                continue  # it is only one of the ways
            other = self.check.measured([station.in_units(self.units) for station in filters], limit)
            if other is not None and other.speed <= cutoff and (is_tame(other) or not is_tame(design)):
                yield other

    def slowed_down(self, design: CheckedController, limit: float) -> CheckedController:
        """The design with its poles as slow as the limit allows, down to the speed of the plant's own."""
        plant = self.check.plant
        if plant.discrete or design.loop.order > _WEIGHTED_ORDER:
            return design
        floor = _FAST * (abs(plant.G.pruned().poles).max(initial=0) or time_scale(design.loop))
        for _ in range(_MOST_SLOWINGS):
            if design.speed <= floor:
                break
            versions = (
                other for share in _SPEED_SHARES for other in self._slower_versions(design, share * design.speed, limit)
            )
            slower = self._first_sound(versions, limit)
            if slower is None:
                break
            design = slower
        return design

    def _trial(self, ranking: Ranking, count: int, limit: float) -> CheckedController | None:
        """The design with `count` states, if it is within the limit."""
        if count not in ranking.trials:
            try:
                design = self._measure(ranking.filters(count), limit)
            except np.linalg.LinAlgError:
                design = None
            ranking.reached[count] = design.value if design else np.inf
            ranking.trials[count] = (
                design if design and design.value <= limit and self._keeps_feedthrough_usable(design) else None
            )
        design = ranking.trials[count]
        return design if design and design.value <= limit else None

    def _keeps_feedthrough_usable(self, design: CheckedController) -> bool:
        """Residualizing can turn fast poles into a feedthrough that nobody could use."""
        if is_tame(design):
            return True
        direct = connected([station.in_units(self.units) for station in self.plain.filters(0)], self.check.plant)
        return size(design.K.D) <= 10 * size(direct.D)

    def lossless(self) -> CheckedController | None:
        """The filters as they came, less any states that have no effect at all, checked."""
        filters = [station.using(minimal(station.system, strict=True)) for station in self.whole or ()]
        if not filters or (design := self._measure(filters, np.inf)) is None:
            return None
        gain = max(max(size(form.system.D), form.values.max(initial=0)) for _, form in self.plain.forms)
        count = int((self.plain.values > _IDLE * gain).sum())
        if count + self.uncut < design.K.order:
            limit = design.value * (1 + _IDLE)
            if short := self._first_sound([self._measure(self.plain.filters(count), limit)], limit):
                return short
        return self._first_sound([design])

    def faithful(self, tol: float) -> CheckedController | None:
        """A checked design whose value is that of the full filters, to a fraction of `tol`.

        If that takes more than `most_states`, it is the best design found that has no more.
        """
        designs = []
        before = np.inf
        for count in sorted({self.plain.count_above(10.0**-digits) for digits in (3, 4, 5, 6, 8, 10, 13)}):
            design = self._measure(self.plain.filters(count), np.inf)
            if design is not None:
                designs.append(design)
                if abs(design.value - before) <= 0.02 * tol * design.value:
                    break
            before = design.value if design else np.inf
        else:
            if self.whole is not None and (design := self._measure(self.whole, np.inf)):
                designs.append(design)
        if any(design.K.order > self.most_states for design in designs):
            designs += filter(None, [self.at_order(int(self.most_states))])
        return self._first_sound(sorted(designs, key=lambda design: design.value))

    def within(self, limit: float, tol: float, thorough: bool, full: float | None = None) -> CheckedController | None:
        """The smallest checked design found with a value of at most `limit`.

        `tol` says about how much loss that allows, and so where the search starts. With `thorough`, residualization
        and closed-loop weights get their turn too. `full` is the value with all states, if that is an optimum.
        """
        guess = 0.3 * np.sqrt(tol) if self.check.goal.plain_norm == "h2" else tol  # an optimal H2 norm is flat
        self.plain.trials.clear()
        best = None
        if full is not None and self.check.goal.plain_norm == "h2" and len(self.plain.forms) >= _PREDICTABLE:
            best = self._by_prediction(limit, guess, full)
        best = best or self._smallest(self.plain, limit, guess)
        alternatives = self._alternatives() if thorough else ()
        for ranking in alternatives:
            if best is None:
                best = self._smallest(ranking, limit, guess)
            else:
                best = self._descend(ranking, best.K.order - self.uncut, limit) or best
        return best and self.slowed_down(best, limit)

    def at_order(self, order: int) -> CheckedController | None:
        """The best checked design found with at most `order` states."""
        rankings = [self.plain, *self._alternatives()]
        designs = []
        top = min(order - self.uncut, len(self.plain.values))
        # Fewer states are sometimes better, or stable where `order` states are not.
        for tried, count in enumerate(range(top, max(top - 12, -1), -1)):
            designs += [design for ranking in rankings if (design := self._trial(ranking, count, np.inf))]
            if designs and tried >= 2:
                break
        return self._first_sound(sorted(designs, key=lambda design: design.value))

    def cuts(self, count: int) -> Iterator[list[Filter]]:
        """The filters with so many states, by each way of cutting them. Unchecked."""
        for ranking in [*self._alternatives(), self.plain][::-1]:
            with suppress(np.linalg.LinAlgError):  # it is only one of the ways
                yield ranking.filters(count)

    def _first_sound(
        self, designs: Iterable[CheckedController | None], limit: float = np.inf
    ) -> CheckedController | None:
        for design in designs:
            if design is None or design.value > limit or design.K.order > self.most_states:
                continue
            if not _is_usable(design):
                continue
            if (checked := self.check.passed(design)) and checked.value <= limit:
                return checked
        return None

    def _by_prediction(self, limit: float, share: float, full: float) -> CheckedController | None:
        """Let each trial predict the next, until one is within the limit and promises little from cutting more."""
        ranking = self.plain
        count, low, high = ranking.count_above(share), -1, len(ranking.values) + 1
        for tried in itertools.count(1):
            low, high = (low, count) if self._trial(ranking, count, limit) else (count, high)
            predicted = ranking.predicted(count, full, limit) if tried < _MOST_PREDICTIONS else -1
            if high > len(ranking.values):  # No trial has been within the limit.
                if predicted < 0 or count == len(ranking.values):
                    return None
                count = min(max(predicted, int((1 + _RESOLUTION) * low) + 1), len(ranking.values))
            elif high - max(predicted, low + 1) <= _RESOLUTION * high:
                break
            else:
                count = predicted if predicted > low else (low + high) // 2
        return self._first_sound([ranking.trials[high]], limit)

    def _smallest(self, ranking: Ranking, limit: float, share: float) -> CheckedController | None:
        low, high = -1, ranking.count_above(share)
        for _ in range(8):
            if self._trial(ranking, high, limit):
                break
            low, share = high, share / 6
            high = min(max(ranking.count_above(share), low + 1), len(ranking.values))
        else:
            return None
        while low < 0 and high > 0:
            share *= 4
            count = min(ranking.count_above(share), high - 1)
            low, high = (low, count) if self._trial(ranking, count, limit) else (count, high)
        while high - low > max(1, _RESOLUTION * high):
            count = (low + high) // 2
            low, high = (low, count) if self._trial(ranking, count, limit) else (count, high)
        return self._first_sound((ranking.trials[count] for count in sorted(ranking.trials)), limit)

    def _descend(self, ranking: Ranking, order: int, limit: float) -> CheckedController | None:
        """A design with fewer than `order` states, if this ranking has one. Two misses in a row end the search."""
        misses = 0
        count = min(order, len(ranking.values) + 1)
        while count > 0 and misses < 2:
            count -= max(1, int(_RESOLUTION * count))
            misses = 0 if self._trial(ranking, count, limit) else misses + 1
        self._trial(ranking, 0, limit)  # a singular problem can have a static optimum that no partial cut comes near
        return self._first_sound((ranking.trials[count] for count in sorted(ranking.trials) if count < order), limit)

    def _alternatives(self) -> Iterator[Ranking]:
        yield Ranking(self.plain.forms, Balanced.residualized)
        filters = self.plain.filters(self.plain.count_above(1e-8))
        states = sum(station.system.order for station in filters) + self.uncut + self.check.plant.system.order
        if states > _WEIGHTED_ORDER:
            return
        try:
            weighted = self._weighted(filters)
        except np.linalg.LinAlgError:
            return  # the other rankings stand on their own
        yield from (Ranking(weighted, cut) for cut in (self.plain.cut, Balanced.residualized))

    def _weighted(self, filters: list[Filter]) -> list[tuple[Filter, Balanced]]:
        """Each filter balanced between the signals that really reach it and its real effect on z."""
        plant = self.units.applied(self.check.plant)
        nz, nw = plant.loop_shape
        loop = _tapped(plant).close(stacked([*filters, *self.shared], plant.ncon, plant.nmeas, plant.discrete))
        if not loop.is_stable():
            raise np.linalg.LinAlgError("the weights are unstable")
        forms = []
        for station in filters:
            self.budget.tick()
            before = loop[nz + station.inputs(plant.nmeas), :nw]
            if station.lags.any():
                before = station.delaying() @ before
            after = loop[:nz, nw + station.controls]
            forms.append((station, balanced(station.system, before, after)))
        return forms


def _is_usable(design: CheckedController) -> bool:
    """Whether a user who closes each loop in double precision will find what the check found."""
    for case, loop, value in design.on_each_plant():
        plant = case.plant
        if case.truth is not None:
            continue  # No user can close that loop in state space.
        if not is_reproducible(plant, design.K, loop.system) or hides_feedthrough(plant, design.K, loop.system, value):
            return False
    return True


def is_tame(design: CheckedController) -> bool:
    """Whether the controller's feedthrough is small enough for python-control to close the loop."""
    D, D22 = design.K.D, design.check.plant.P22.D
    if not D.any() or (not D22.any() and (1 + size(D)) ** 2 < _TAME):
        return True
    return bool(np.linalg.cond(two_by_two(np.eye(len(D22)), -D22, -D, np.eye(len(D)))) < _TAME)


def _tapped(plant: Plant) -> Plant:
    """The plant for the stacked filters, from (w, an error added to u) to (z, y, u)."""
    p, nw, nz, whole = plant.ncon, plant.nw, plant.nz, plant.system
    C, D = np.vstack([whole.C, np.zeros((p, whole.order))]), np.vstack([whole.D, np.eye(p, nw + p, k=nw)])
    rows, columns = np.r_[: len(C), nz : len(C)], np.r_[: nw + p, nw : nw + p]
    return Plant(System(whole.A, whole.B, C, D, whole.discrete)[rows, columns], plant.nmeas + p, p)


def reduced(design: CheckedController, order: int | None, loss: float) -> CheckedController | None:
    """The best version with at most `order` states, or else the shortest within the relative `loss`.

    That is the design itself if nothing shorter or slower is found. The design may be too fast for its own check; the
    loss then counts from the best version that is not, unless one is within it anyway.
    """
    shortener = Shortener.of(design, Budget(memory=np.inf))
    fits = design.speed <= design.check.max_speed
    if order is not None:
        if fits and order >= design.K.order:
            return design
        short = shortener.at_order(order)
        return short and shortener.slowed_down(short, short.value * (1 + loss / 10))
    short = shortener.within(design.value * (1 + loss), 1e-3, thorough=True)
    if fits:
        return min(filter(None, (design, short)), key=lambda other: (other.K.order, other.speed > design.speed / 2))
    if short is None and (short := shortener.faithful(loss)):
        return shortener.within(short.value * (1 + loss), 1e-3, thorough=True) or short
    return short
