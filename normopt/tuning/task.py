"""What is to be tuned, in the balanced units in which every search works."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from normopt.budget import Budget
from normopt.controller.check import Check, CheckedController, closed
from normopt.controller.filters import Filter, stable_form
from normopt.controller.shorten import Shortener
from normopt.lti.analysis.scalings import Structure
from normopt.lti.arrays import EPS, Array
from normopt.lti.domain import margins
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.models.realization import minimal
from normopt.lti.models.scaling import Units, balance_plant, speeds, time_scale, typical_gains
from normopt.lti.models.truncation import balanced
from normopt.lti.optimal.riccati import lqg_poles
from normopt.lti.optimal.singular import defects, regularized
from normopt.lti.plant import Plant, fed_back
from normopt.lti.system import System
from normopt.plants.true_plant import TruePlant
from normopt.sparsity.delays import Copies
from normopt.sparsity.patterns import Wiring, station_wirings
from normopt.specs.loops import ClosedLoop, TunedPlant
from normopt.specs.sampled import SampledPlants
from normopt.specs.terms.worst_gain import WorstGainTerm
from normopt.specs.true_loops import MOST_IN_A_DESCENT, TrueLoop, TunedTruePlant
from normopt.tuning.structures.feedthrough import DirectPath, Feedthroughs, finite_h2_feedthroughs
from normopt.youla.centred import Controller, Local, whole

# The relative size of the penalty and the noise that stand in for missing ones in the LQG design.
_REGULARIZATION = 1e-2
# Feedback has moved a pole if that lies this share of its speed from all poles of the plant.
_MOVED = 0.1
# The middle of a task's rates lies at most this factor below the bandwidth of its loop.
_BELOW_BANDWIDTH = 10.0


@dataclass(frozen=True, eq=False)
class Task:
    """The plants share the units of their controls and measurements. Their closed loops are the user's.

    Under delays they measure `copies`, so the searches see nothing but a pattern. Poles of w1 that are `left` to the
    plant leak a little here, and only the check has them exactly.
    """

    check: Check
    tol: float
    budget: Budget
    plants: tuple[Plant, ...]
    units: Units
    wirings: Sequence[Wiring]
    copies: Copies
    truths: tuple[TruePlant | None, ...]  # where there is one, that of `plants` is only a model

    @staticmethod
    def of(check: Check, tol: float, budget: Budget, signals: Array | None = None) -> Task:
        """`signals` are the wide ones that the stations read; by default the problem's own measurements."""
        model = check.problem.model
        signals = np.arange(model.nmeas) if signals is None else signals
        copies = Copies.of(check.pattern, check.lags, signals)
        scalings = [balance_plant(case.plant)[1] for case in check.cases]
        units = replace(scalings[0], gain=1.0)

        def in_units(plant: Plant, states: Array) -> Plant:
            return copies.plant(model.leaking(replace(units, states=states).applied(plant), model.left_by(signals)))

        plants = tuple(
            in_units(case.plant, scaling.states) for case, scaling in zip(check.cases, scalings, strict=True)
        )
        truths = _reframed(
            [case.truth for case in check.cases], lambda frame: in_units(frame, np.ones(frame.system.order))
        )
        wirings = station_wirings(copies.pattern(check.pattern, check.lags))
        return Task(check, tol, budget, plants, units, wirings, copies, truths)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "samples"}

    @cached_property
    def samples(self) -> dict[tuple[int, int], SampledPlants]:
        """The samples of the plants that have been taken in this process, by their range of decades."""
        return {}

    @cached_property
    def pole_plants(self) -> tuple[Plant, ...]:
        """The plants whose closed-loop poles count. They lack the leaking states, which cancel in the true loop."""
        return tuple(self.model.without_states(plant, self.left) for plant in self.plants)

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
        p, m = self.pattern.shape

        def with_controls(plant: Plant) -> Plant:
            P = plant.system
            C = np.vstack([P.C, np.zeros((p, P.order))])
            D = np.vstack([P.D, np.eye(p, P.shape[1], k=plant.nw)])
            return Plant(replace(P, C=C, D=D), m + p, p)

        wirings = [
            Wiring(
                station.controls, np.append(self.copies.find(station.measurements, station.lags), m + station.upstream)
            )
            for station in filters
        ]
        plants = tuple(map(with_controls, self.plants))
        return replace(self, plants=plants, wirings=wirings, truths=_reframed(self.truths, with_controls))

    @property
    def plain_norm(self) -> str | None:
        """The name of the norm, if one norm of one plant's whole loop is all that is asked."""
        if self.check.has_several_plants or self.check.pole_bounds or not self.is_rational:
            return None
        return self.check.goal.plain_norm

    @property
    def is_rational(self) -> bool:
        return not any(self.truths)

    @property
    def is_truly_stable(self) -> bool:
        """Whether all plants are true ones, and stable."""
        return all(truth and not len(truth.G.unstable_poles) for truth in self.truths)

    @cached_property
    def on_models(self) -> Task:
        return replace(self, truths=(None,) * len(self.truths))

    def tuned_plants(self, order: int) -> list[TunedPlant]:
        """Under controllers of this order."""
        return [
            TunedPlant(plant, order) if truth is None else TunedTruePlant(plant, order, truth=truth)
            for plant, truth in zip(self.plants, self.truths, strict=True)
        ]

    def loops(self, controller: Controller) -> list[ClosedLoop]:
        """With no cross-check."""
        K = whole(controller, self.plant)
        return [
            ClosedLoop(closed(plant, K)) if truth is None else TrueLoop.of(truth, K, plant.close(K))
            for plant, truth in zip(self.plants, self.truths, strict=True)
        ]

    @cached_property
    def peak_structure(self) -> Structure | None:
        """If all that is asked is one peak gain under Delta or dead time, the structure that it has on every plant."""
        goals = [case.goal for case in self.check.cases]
        if self.check.pole_bounds or any(goal.constraints or len(goal.objective) > 1 for goal in goals):
            return None
        terms = [goal.objective[0] for goal in goals]
        if any(term.nominal().norm != "hinf" for term in terms):
            return None
        structures = {
            term.structure
            if isinstance(term, WorstGainTerm)
            else Structure((), (term.channel.height, len(term.channel.columns)))
            for term in terms
        }
        structure = structures.pop()
        return structure if not structures and (structure.blocks or not self.is_rational) else None

    @cached_property
    def objective_plants(self) -> list[Plant]:
        """The plants whose whole loops are what the first term of the objective measures."""
        pairs = zip(self.check.cases, self.plants, strict=True)
        return [case.goal.objective[0].measured_channel.of_plant(plant) for case, plant in pairs]

    @cached_property
    def direct_paths(self) -> list[DirectPath]:
        """What passes straight through each plant, for each H2 norm in continuous time."""
        return [
            DirectPath.of(plant, term.channel)
            for plant, case in zip(self.plants, self.check.cases, strict=True)
            for term in case.goal.terms
            if term.norm == "h2" and not plant.discrete
        ]

    @cached_property
    def feedthroughs(self) -> Feedthroughs:
        """The feedthroughs of the controller under which all H2 norms are finite."""
        return finite_h2_feedthroughs(self.direct_paths, self.pattern, self.budget)

    @cached_property
    def natural_poles(self) -> Array:
        """The closed-loop poles of the LQG design with all links, which the best controller's tend to be near."""
        return self.lqg_poles(_REGULARIZATION)

    def lqg_poles(self, regularization: float) -> Array:
        """The closed-loop poles of the LQG design, with a penalty and a noise of this size wherever one is missing."""
        plant = balance_plant(self.plant)[0]
        if any(causes := defects(plant)):
            plant = regularized(plant, *causes, regularization)
        return lqg_poles(plant)

    @cached_property
    def plant_gain(self) -> float:
        return float(np.linalg.norm(typical_gains(self.plant.P22)[0], 2)) or 1.0

    @cached_property
    def rate(self) -> float:
        """A typical speed: that of the plant and the weights, unless the loop is to be far faster."""
        return max(time_scale(self.pole_plants[0].system), self._bandwidth / _BELOW_BANDWIDTH)

    @cached_property
    def rates(self) -> Array:
        """The range of speeds at which a controller's poles may be of use, as frequencies."""
        system = self.pole_plants[0].system
        clear = speeds(system) / (1 + system.discrete)
        rate = self.rate
        fastest = clear.max(initial=max(rate, self._bandwidth))
        return np.clip(
            [clear.min(initial=rate) / 2, 3 * fastest], rate / 100, min(100 * rate, self.check.max_speed / 2)
        )

    @cached_property
    def _bandwidth(self) -> float:
        """The median speed of the poles that the LQG design has moved, or 0. A slow weight says nothing about that."""
        discrete = self.plant.discrete
        try:
            poles = self.natural_poles
        except np.linalg.LinAlgError:
            return 0.0
        distances = abs(poles[:, None] - self.plant.system.poles).min(axis=1, initial=np.inf)
        moved = poles[distances > _MOVED * abs(poles - discrete)]
        return float(np.median(abs(moved - discrete))) / (1 + discrete) if len(moved) else 0.0

    def filters(self, controller: Controller) -> list[Filter]:
        sources, lags = self.copies
        filters = []
        for station in controller:
            copies = station.reads[station.reads < len(lags)]
            upstream = station.reads[station.reads >= len(lags)] - len(lags)
            filters.append(Filter(station.controls, sources[copies], upstream, station.filter, lags[copies]))
        reads_sums = self.model.order and sources.max() < self.model.nmeas
        return list(map(self._taken_apart, filters)) if reads_sums else filters

    def _taken_apart(self, station: Filter) -> Filter:
        station = station.in_units(self.units)
        station = station.using(fed_back(station.system)).apart(self.model)
        return station.using(stable_form(minimal(station.system, strict=True))).in_units(self.units, inverse=True)

    @property
    def model(self) -> InternalModel:
        return self.check.problem.model

    @cached_property
    def left(self) -> Array:
        """The errors whose poles of w1 the stations leave to the plant."""
        return self.model.left_by(self.copies.sources)

    @property
    def measurements(self) -> Array:
        """The user's measurement behind each copy."""
        return self.model.sources[self.copies.sources]

    @property
    def reads_measurement(self) -> Array:
        """Whether each copy is a measurement, and not a state of the internal model."""
        return ~np.isin(self.copies.sources, self.model.states)

    @property
    def has_integral(self) -> Array:
        """Whether the stations read the internal model of the measurement behind each copy."""
        return np.isin(self.measurements, self.model.held_through(self.copies.sources))

    def readings_at(self, points: Array) -> Array:
        """The response from the user's measurements to the copies, in balanced units."""
        sources, lags = self.copies
        scale = self.units.measurements[sources] / points[:, None] ** lags
        return np.asarray(self.model.from_errors[sources, :].at(points) * scale[:, :, None])

    @property
    def link_units(self) -> Array:
        """The gain of each link in the user's units, over that in balanced ones."""
        return np.outer(self.units.controls, self.units.measurements[self.copies.sources])

    def in_task_units(self, K: System) -> System:
        """A controller on the wide signals, in balanced units and on the copies."""
        return self._on_copies(self.model.moved_onto(K, self.check.problem.lags, self.copies.sources))

    def _on_copies(self, K: System) -> System:
        return self.copies.controller(K.scaled(1 / self.units.controls, 1 / self.units.measurements))

    def checked(self, controller: Controller) -> CheckedController | None:
        try:
            filters = [station.in_units(self.units) for station in self.filters(controller)]
        except np.linalg.LinAlgError:
            return None  # a station has a hidden mode that is not stable
        return self.check.passed(self.check.measured(filters))

    def shortener(self, controller: Controller) -> Shortener:
        return Shortener(self.check, self.units, self.filters(controller), self.budget)

    def cut(self, K: System) -> Controller:
        """A controller in the user's units, without the links that the pattern forbids."""
        return self._stations(self.in_task_units(K))

    def cut_given(self, K: System) -> Controller:
        """The same for a controller on the user's measurements. The stations must read the `parts` of any model."""
        lifted = self.model.lifted(K, self.check.problem.lags, self.left)
        return self._stations(self._on_copies(self.model.on_parts(lifted)))

    def _stations(self, K: System) -> Controller:
        return [Local(controls, reads, minimal(K[controls, reads], strict=True)) for controls, reads in self.wirings]

    def static(self, gain: Array) -> Controller:
        return [Local(*wiring, System.static(gain[np.ix_(*wiring)], self.plant.discrete)) for wiring in self.wirings]

    def stabilizes(self, controller: Controller) -> bool:
        if self.is_rational:
            return worst_margin(self.pole_plants, controller) > self.check.decay
        K = whole(controller, self.plant)
        try:
            return all(
                truth.verdict(K, MOST_IN_A_DESCENT).is_stable if truth else worst_margin([plant], controller) > 0
                for plant, truth in zip(self.pole_plants, self.truths, strict=True)
            )
        except np.linalg.LinAlgError:
            return False


def _reframed(truths: Sequence[TruePlant | None], change: Callable[[Plant], Plant]) -> tuple[TruePlant | None, ...]:
    return tuple(truth and replace(truth, frame=change(truth.frame)) for truth in truths)


def truncated(station: Local, share: float = 0.0, most: float = np.inf) -> Local:
    """With at most so many states, and none whose Hankel singular value in the normalized factors is below `share`."""
    form = balanced(station.filter)
    return station.using(fed_back(form.truncated(int(min((form.values > share).sum(), most)))))


def worst_margin(plants: Sequence[Plant], controller: Controller) -> float:
    """How far inside the stability region all closed-loop poles lie, beyond rounding."""
    try:
        poles = np.concatenate([plant.close(whole(controller, plant)).poles for plant in plants])
    except np.linalg.LinAlgError:
        return -np.inf  # the loop is not well posed
    return float(margins(poles, plants[0].discrete).min(initial=np.inf) - 10 * EPS * abs(poles).max(initial=0))
