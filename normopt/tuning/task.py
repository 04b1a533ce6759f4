"""What is to be tuned, in the balanced units in which every search works."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from normopt.budget import Budget
from normopt.controller.check import Check, Measured, closed
from normopt.controller.filters import Filter, stable_form
from normopt.controller.shorten import Shortener
from normopt.errors import InfeasibleError
from normopt.lti.arrays import EPS, Array
from normopt.lti.domain import margins
from normopt.lti.internal import InternalModel
from normopt.lti.plant import Plant, fed_back
from normopt.lti.realization import minimal
from normopt.lti.riccati import lqg_poles
from normopt.lti.scaling import Units, balance_plant, speeds, time_scale, typical_gains
from normopt.lti.singular import defects, regularized
from normopt.lti.system import System
from normopt.lti.truncation import balanced
from normopt.sparsity.delays import Copies
from normopt.sparsity.patterns import Wiring, station_wirings
from normopt.specs.goal import Norm, as_specification
from normopt.specs.specification import Specification
from normopt.tuning.slopes import Loop
from normopt.youla.centred import Controller, Local, whole


@dataclass(frozen=True, eq=False)
class Task:
    """The plants share the units of their controls and measurements. Their closed loops are the user's.

    Under delays they measure `copies`, so the searches see nothing but a pattern.
    """

    check: Check
    tol: float
    budget: Budget
    plants: tuple[Plant, ...]
    units: Units
    wirings: Sequence[Wiring]
    copies: Copies

    @staticmethod
    def of(check: Check, tol: float, budget: Budget, signals: Array | None = None) -> Task:
        """`signals` are the wide ones that the stations read; by default the problem's own measurements."""
        each = [balance_plant(own.wide.plant)[1] for own in check.each]
        units = replace(each[0], gain=1.0)
        plants = (
            replace(units, states=own.states).applied(other.wide.plant)
            for own, other in zip(each, check.each, strict=True)
        )
        links = check.wide.pattern, check.wide.lags
        copies = Copies.of(*links, np.arange(check.problem.nmeas) if signals is None else signals)
        return Task(
            check, tol, budget, tuple(map(copies.plant, plants)), units, station_wirings(copies.pattern(*links)), copies
        )

    @property
    def plant(self) -> Plant:
        return self.plants[0]

    @cached_property
    def pattern(self) -> Array:
        pattern = np.zeros((self.plant.ncon, self.plant.nmeas), dtype=bool)
        for wiring in self.wirings:
            pattern[np.ix_(*wiring)] = True
        return pattern

    def relayed(self, filters: Sequence[Filter]) -> Task:
        """For the stations of these filters, which also read the controls upstream: they follow the measurements."""
        (p, m), plants = self.pattern.shape, []
        for plant in self.plants:
            P = plant.system
            C, D = np.vstack([P.C, np.zeros((p, P.order))]), np.vstack([P.D, np.eye(p, P.shape[1], k=plant.nw)])
            plants.append(Plant(replace(P, C=C, D=D), m + p, p))
        wirings = [
            Wiring(part.controls, np.append(self.copies.find(part.measurements, part.lags), m + part.upstream))
            for part in filters
        ]
        return replace(self, plants=tuple(plants), wirings=wirings)

    @cached_property
    def specs(self) -> list[Specification]:
        pairs = zip(self.check.each, self.plants, strict=True)
        return [as_specification(check.goal, (plant.nz, plant.nw), self.tol) for check, plant in pairs]

    @property
    def plain_norm(self) -> str | None:
        """The name of the norm, if one norm of one plant's whole loop is all that is asked."""
        check = self.check
        alone = not (check.others or check.decay or np.isfinite(check.max_speed))
        return check.goal.name if alone and isinstance(check.goal, Norm) else None

    @cached_property
    def feedthrough(self) -> tuple[Array, Array]:
        """What a finite H2 norm dictates of the controller's feedthrough in continuous time, and at which entries."""
        parts = [
            term.channel.of_plant(plant)
            for plant, spec in zip(self.plants, self.specs, strict=True)
            for term in spec.terms
            if term.norm == "h2" and not plant.discrete
        ]
        pinned = np.zeros_like(self.pattern)
        for part in parts:
            pinned |= np.outer(part.P12.D.any(axis=0), part.P21.D.any(axis=1)) & self.pattern
        return _cancelling(parts, pinned), pinned

    @cached_property
    def natural_poles(self) -> Array:
        """The closed-loop poles of the LQG design with all links, which the best controller's tend to be near."""
        plant = balance_plant(self.plant)[0]
        if any(causes := defects(plant)):
            plant = regularized(plant, *causes, 1e-2)
        return lqg_poles(plant)

    @cached_property
    def plant_gain(self) -> float:
        return float(np.linalg.norm(typical_gains(self.plant.P22)[0], 2)) or 1.0

    @cached_property
    def rates(self) -> Array:
        """The range of speeds at which a controller's poles may be of use, as frequencies."""
        system = self.plant.system
        clear = speeds(system) / (1 + system.discrete)
        rate = time_scale(system)
        return np.clip(
            [clear.min(initial=rate) / 2, 3 * clear.max(initial=rate)],
            rate / 100,
            min(100 * rate, self.check.max_speed / 2),
        )

    def filters(self, controller: Controller) -> list[Filter]:
        (sources, lags), found = self.copies, []
        for part in controller:
            own, upstream = part.reads[part.reads < len(lags)], part.reads[part.reads >= len(lags)] - len(lags)
            found.append(Filter(part.controls, sources[own], upstream, part.filter, lags[own]))
        return found if self.model is None or self.apart else list(map(self._taken_apart, found))

    def _taken_apart(self, part: Filter) -> Filter:
        assert self.model is not None
        part = part.in_units(self.units)
        part = part.using(fed_back(part.system)).apart(self.model)
        return part.using(stable_form(minimal(part.system, strict=True))).in_units(self.units, inverse=True)

    @property
    def model(self) -> InternalModel | None:
        return self.check.problem.model

    @property
    def apart(self) -> bool:
        """Whether the stations read the states of an internal model."""
        return bool(self.copies.sources.max() >= self.check.problem.nmeas)

    @property
    def link_units(self) -> Array:
        """The gain of each link in the user's units, over that in balanced ones."""
        return np.outer(self.units.controls, self.units.measurements[self.copies.sources])

    def own_terms(self, K: System) -> System:
        """A controller on the wide signals, in balanced units and on the copies."""
        if self.model is not None:
            K = minimal(self.model.narrowed(K))
            K = (
                self.model.spread(K)
                if self.apart
                else K @ System.static(np.eye(K.shape[1], len(self.model.sources)), K.discrete)
            )
        return self.copies.controller(K.scaled(1 / self.units.controls, 1 / self.units.measurements))

    def checked(self, controller: Controller) -> Measured | None:
        try:
            filters = [part.in_units(self.units) for part in self.filters(controller)]
        except np.linalg.LinAlgError:
            return None  # a station has a hidden mode that is not stable
        return self.check.passed(self.check.measured(filters))

    def shortener(self, controller: Controller) -> Shortener:
        return Shortener(self.check, self.units, self.filters(controller), self.budget)

    def cut(self, K: System) -> Controller:
        """A controller in the user's units, without the links that the pattern forbids."""
        K = self.own_terms(K)
        return [Local(controls, reads, minimal(K[controls, reads], strict=True)) for controls, reads in self.wirings]

    def static(self, gain: Array) -> Controller:
        return [Local(*wiring, System.static(gain[np.ix_(*wiring)], self.plant.discrete)) for wiring in self.wirings]

    def stabilizes(self, controller: Controller) -> bool:
        return worst_margin(self.plants, controller) > self.check.decay


def _cancelling(plants: Sequence[Plant], entries: Array) -> Array:
    """The gain on these entries under which no plant's loop has a feedthrough, by Newton's method."""
    gain, (rows, columns) = np.zeros(entries.shape), np.nonzero(entries)
    for _ in range(20):
        if not any(closed(plant, System.static(gain, False)).D.any() for plant in plants):
            return gain
        loops = [Loop.of(plant, gain).plant for plant in plants]
        effects = [
            (loop.P12.D[:, None, rows] * loop.P21.D.T[:, columns]).reshape(loop.P11.D.size, -1) for loop in loops
        ]
        gain[rows, columns] -= np.linalg.lstsq(
            np.vstack(effects), np.concatenate([loop.P11.D.ravel() for loop in loops])
        )[0]
    raise InfeasibleError(
        "The H2 norm is infinite: no controller with this pattern cancels the closed loop's direct feedthrough. Put a "
        "strictly proper weight on those signals, or minimize the H-infinity norm.",
        proven=not any(plant.P22.D.any() for plant in plants),
    )


def truncated(part: Local, share: float = 0.0, most: float = np.inf) -> Local:
    """With at most so many states, and none whose Hankel singular value in the normalized factors is below `share`."""
    form = balanced(part.filter)
    return part.using(fed_back(form.truncated(int(min((form.values > share).sum(), most)))))


def worst_margin(plants: Sequence[Plant], controller: Controller) -> float:
    """How far inside the stability region all closed-loop poles lie, beyond rounding."""
    try:
        poles = np.concatenate([plant.close(whole(controller, plant)).poles for plant in plants])
    except np.linalg.LinAlgError:
        return -np.inf  # the loop is not well posed
    return float(margins(poles, plants[0].discrete).min(initial=np.inf) - 10 * EPS * abs(poles).max(initial=0))
