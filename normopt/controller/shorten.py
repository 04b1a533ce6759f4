"""Shortening the stations' filters as far as a limit on the closed loop allows.

The states of all stations are ranked together by their Hankel singular values, and a search finds how many must
stay. Every trial is judged by measuring the closed loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from normopt.budget import Budget
from normopt.controller.calm import slowed, without_fast
from normopt.controller.check import Check, Measured
from normopt.controller.filters import Filter, connected, line_states, stacked
from normopt.lti.arrays import Array, size, two_by_two
from normopt.lti.plant import Plant
from normopt.lti.realization import minimal
from normopt.lti.scaling import Units, balance_plant, time_scale
from normopt.lti.system import System
from normopt.lti.truncation import Balanced, balanced
from normopt.specs.goal import Goal, Norm

# The search ends when it knows the order to within this share.
_RESOLUTION = 0.03
# Filters of up to this many states in all are kept as they came, in case balancing them loses too much accuracy.
_KEPT_WHOLE = 600
# Weighting by the closed loop takes two Gramians of its order for each station, so it is tried up to this order.
_WEIGHTED_ORDER = 400
# A pole this much faster than the plant's fastest is worth taking out. Each try cuts the speed to one of these shares.
_FAST = 5.0
_CALMINGS = (0.01, 0.3)
_MOST_CALMINGS = 12
# python-control's lft refuses a loop whose feedthroughs have a condition number near 1 / eps.
_TAME = 1e13


@dataclass(frozen=True, eq=False)
class Ranking:
    """Filters in balanced units, with their states in order of importance."""

    parts: list[tuple[Filter, Balanced]]
    cut: Callable[[Balanced, int], System]
    trials: dict[int, Measured | None] = field(default_factory=dict)

    @property
    def values(self) -> Array:
        return np.concatenate([np.zeros(0), *(form.values for _, form in self.parts)])

    def count_above(self, share: float) -> int:
        return int((self.values > share * self.values.max(initial=0)).sum())

    def filters(self, count: int) -> list[Filter]:
        owners = np.repeat(np.arange(len(self.parts)), [len(form.values) for _, form in self.parts])
        orders = np.bincount(owners[np.argsort(-self.values, kind="stable")[:count]], minlength=len(self.parts))
        return [part.using(self.cut(form, int(k))) for (part, form), k in zip(self.parts, orders, strict=True)]


class Shortener:
    """Finds short versions of filters that are numbered like the user's signals and in balanced units."""

    def __init__(self, check: Check, units: Units, filters: Iterable[Filter], budget: Budget) -> None:
        self.check, self.units, self.budget = check, units, budget
        self.whole: list[Filter] | None = []
        self.shared: list[Filter] = []  # these are never cut
        parts, states = [], 0
        for part in filters:
            budget.tick()
            if part.shared:
                self.shared.append(part)
                continue
            part = part.using(part.system.pruned())
            form = balanced(part.system)
            parts.append((part.using(form.system), form))
            states += part.system.order
            self.whole = [*self.whole, part] if self.whole is not None and states <= _KEPT_WHOLE else None
        self.plain = Ranking(parts, Balanced.matched if check.goal.steady else Balanced.truncated)
        lines = line_states([*(part for part, _ in parts), *self.shared], check.wide.nmeas)
        self.uncut = lines + sum(part.system.order for part in self.shared)

    @staticmethod
    def of(design: Measured, budget: Budget) -> Shortener:
        units = balance_plant(design.check.wide.plant)[1]
        return Shortener(design.check, units, (part.in_units(units, inverse=True) for part in design.filters), budget)

    def toward(self, goal: Goal) -> Shortener:
        """For the same filters under another goal."""
        other = copy(self)
        other.check, other.plain = replace(self.check, goal=goal), replace(self.plain, trials={})
        return other

    def _measure(self, filters: Sequence[Filter], limit: float) -> Measured | None:
        self.budget.tick()
        order = self.check.wide.plant.system.order + sum(part.system.order for part in filters) + self.uncut
        self.budget.reserve(120.0 * order**2, "Checking the closed loop")
        design = self.check.measured([part.in_units(self.units) for part in (*filters, *self.shared)], limit)
        if np.isinf(self.check.max_speed) or design is None or design.speed <= self.check.max_speed:
            return design
        return min(self._calmer(design, self.check.max_speed, limit), key=lambda other: other.value, default=None)

    def _calmer(self, design: Measured, cutoff: float, limit: float) -> Iterator[Measured]:
        """Versions with no pole beyond `cutoff`, the shorter first."""
        for method in (without_fast, slowed):
            self.budget.tick()
            try:
                filters = [method(part.in_units(self.units, inverse=True), cutoff) for part in design.filters]
            except np.linalg.LinAlgError:
                continue  # it is only one of the ways
            other = self.check.measured([part.in_units(self.units) for part in filters], limit)
            if other is not None and other.speed <= cutoff and (is_tame(other) or not is_tame(design)):
                yield other

    def calmed(self, design: Measured, limit: float) -> Measured:
        """The design with its poles as slow as the limit allows, down to the speed of the plant's own."""
        plant = self.check.wide.plant
        if plant.discrete or design.loop.order > _WEIGHTED_ORDER:
            return design
        floor = _FAST * (abs(plant.G.pruned().poles).max(initial=0) or time_scale(design.loop))
        for _ in range(_MOST_CALMINGS):
            if design.speed <= floor:
                break
            versions = (other for share in _CALMINGS for other in self._calmer(design, share * design.speed, limit))
            if (found := self._first_sound(versions, limit)) is None:
                break
            design = found
        return design

    def _trial(self, ranking: Ranking, count: int, limit: float) -> Measured | None:
        """The design with `count` states, if it is within the limit."""
        if count not in ranking.trials:
            try:
                design = self._measure(ranking.filters(count), limit)
            except np.linalg.LinAlgError:
                design = None
            ranking.trials[count] = design if design and design.value <= limit and self._no_wilder(design) else None
        design = ranking.trials[count]
        return design if design and design.value <= limit else None

    def _no_wilder(self, design: Measured) -> bool:
        """Residualizing can turn fast poles into a feedthrough that nobody could use."""
        if is_tame(design):
            return True
        own = connected([part.in_units(self.units) for part in self.plain.filters(0)], self.check.wide.plant)
        return size(design.K.D) <= 10 * size(own.D)

    def lossless(self) -> Measured | None:
        """The filters as they came, less any states that have no effect at all, checked."""
        filters = [part.using(minimal(part.system, strict=True)) for part in self.whole or ()]
        return self._first_sound([self._measure(filters, np.inf)]) if filters else None

    def faithful(self, tol: float) -> Measured | None:
        """A checked design whose value is that of the full filters, to a fraction of `tol`."""
        found, before = [], np.inf
        for count in sorted({self.plain.count_above(10.0**-digits) for digits in (3, 4, 5, 6, 8, 10, 13)}):
            design = self._measure(self.plain.filters(count), np.inf)
            if design is not None:
                found.append(design)
                if abs(design.value - before) <= 0.02 * tol * design.value:
                    break
            before = design.value if design else np.inf
        else:
            if self.whole is not None and (design := self._measure(self.whole, np.inf)):
                found.append(design)
        return self._first_sound(sorted(found, key=lambda design: design.value))

    def within(self, limit: float, tol: float, thorough: bool) -> Measured | None:
        """The smallest checked design found with a value of at most `limit`.

        `tol` says about how much loss that allows, and so where the search starts. With `thorough`, residualization
        and closed-loop weights get their turn too.
        """
        guess = 0.3 * np.sqrt(tol) if self.check.goal == Norm("h2") else tol  # an optimal H2 norm is flat
        self.plain.trials.clear()
        best = self._smallest(self.plain, limit, guess)
        for ranking in self._alternatives() if thorough else ():
            if best is None:
                best = self._smallest(ranking, limit, guess)
            else:
                best = self._descend(ranking, best.K.order - self.uncut, limit) or best
        return best and self.calmed(best, limit)

    def at_order(self, order: int) -> Measured | None:
        """The best checked design found with at most `order` states."""
        rankings, found = [self.plain, *self._alternatives()], []
        top = min(order - self.uncut, len(self.plain.values))
        # Fewer states are sometimes better, or stable where `order` states are not.
        for tried, count in enumerate(range(top, max(top - 12, -1), -1)):
            found += [design for ranking in rankings if (design := self._trial(ranking, count, np.inf))]
            if found and tried >= 2:
                break
        return self._first_sound(sorted(found, key=lambda design: design.value))

    def cuts(self, count: int) -> Iterator[list[Filter]]:
        """The filters with so many states, by each way of cutting them. Unchecked."""
        for ranking in [*self._alternatives(), self.plain][::-1]:
            with suppress(np.linalg.LinAlgError):  # it is only one of the ways
                yield ranking.filters(count)

    def _first_sound(self, designs: Iterable[Measured | None], limit: float = np.inf) -> Measured | None:
        passed = (self.check.passed(design) for design in designs if design and design.value <= limit)
        return next((design for design in passed if design and design.value <= limit), None)

    def _smallest(self, ranking: Ranking, limit: float, share: float) -> Measured | None:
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

    def _descend(self, ranking: Ranking, order: int, limit: float) -> Measured | None:
        """A design with fewer than `order` states, if this ranking has one. Two misses in a row end the search."""
        misses, count = 0, min(order, len(ranking.values) + 1)
        while count > 0 and misses < 2:
            count -= max(1, int(_RESOLUTION * count))
            misses = 0 if self._trial(ranking, count, limit) else misses + 1
        self._trial(ranking, 0, limit)  # a singular problem can have a static optimum that no partial cut comes near
        return self._first_sound((ranking.trials[count] for count in sorted(ranking.trials) if count < order), limit)

    def _alternatives(self) -> Iterator[Ranking]:
        yield Ranking(self.plain.parts, Balanced.residualized)
        filters = self.plain.filters(self.plain.count_above(1e-8))
        if (
            sum(part.system.order for part in filters) + self.uncut + self.check.wide.plant.system.order
            > _WEIGHTED_ORDER
        ):
            return
        try:
            weighted = self._weighted(filters)
        except np.linalg.LinAlgError:
            return  # the other rankings stand on their own
        yield from (Ranking(weighted, cut) for cut in (self.plain.cut, Balanced.residualized))

    def _weighted(self, filters: list[Filter]) -> list[tuple[Filter, Balanced]]:
        """Each filter balanced between the signals that really reach it and its real effect on z."""
        plant = self.units.applied(self.check.wide.plant)
        loop, nz, nw = (
            _tapped(plant).close(stacked([*filters, *self.shared], plant.ncon, plant.nmeas, plant.discrete)),
            plant.nz,
            plant.nw,
        )
        if not loop.is_stable():
            raise np.linalg.LinAlgError("the weights are unstable")
        parts = []
        for part in filters:
            self.budget.tick()
            before, after = loop[nz + part.inputs(plant.nmeas), :nw], loop[:nz, nw + part.controls]
            parts.append((part, balanced(part.system, part.delaying() @ before if part.lags.any() else before, after)))
        return parts


def is_tame(design: Measured) -> bool:
    """Whether the controller's feedthrough is small enough for python-control to close the loop."""
    D, D22 = design.K.D, design.check.wide.plant.P22.D
    return not D.any() or bool(np.linalg.cond(two_by_two(np.eye(len(D22)), -D22, -D, np.eye(len(D)))) < _TAME)


def _tapped(plant: Plant) -> Plant:
    """The plant for the stacked filters, from (w, an error added to u) to (z, y, u)."""
    p, nw, nz, whole = plant.ncon, plant.nw, plant.nz, plant.system
    C, D = np.vstack([whole.C, np.zeros((p, whole.order))]), np.vstack([whole.D, np.eye(p, nw + p, k=nw)])
    rows, columns = np.r_[: len(C), nz : len(C)], np.r_[: nw + p, nw : nw + p]
    return Plant(System(whole.A, whole.B, C, D, whole.discrete)[rows, columns], plant.nmeas + p, p)


def reduced(design: Measured, order: int | None, loss: float) -> Measured | None:
    """The best version with at most `order` states, or else the shortest within the relative `loss`.

    That is the design itself if nothing shorter or slower is found. The design may be too fast for its own check; the
    loss then counts from the best version that is not, unless one is within it anyway.
    """
    shortener, check = Shortener.of(design, Budget(memory=np.inf)), design.check
    fits = design.speed <= check.max_speed
    if order is not None:
        if fits and order >= design.K.order:
            return design
        found = shortener.at_order(order)
        return found and shortener.calmed(found, found.value * (1 + loss / 10))
    found = shortener.within(design.value * (1 + loss), 1e-3, thorough=True)
    if fits:
        return min(filter(None, (design, found)), key=lambda other: (other.K.order, other.speed > design.speed / 2))
    if found is None and (found := shortener.faithful(loss)):
        return shortener.within(found.value * (1 + loss), 1e-3, thorough=True) or found
    return found
