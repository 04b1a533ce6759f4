"""The check that every returned controller passes, on the user's own plant. It trusts nothing that a solver said."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from normopt.controller.filters import Filter, connected, sparsely_connected
from normopt.controller.rounding import cancelled_h2_norm, is_zero_to_rounding
from normopt.controller.stations import as_controller, as_stations, joined_groups
from normopt.lti.arrays import Array
from normopt.lti.domain import to_half_plane
from normopt.lti.models.taps import latency
from normopt.lti.plant import Plant, loop_inverse
from normopt.lti.sparse import SparsePlant, SparseSystem
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.plants.true_plant import TruePlant
from normopt.problem import Problem, Wide, true_plant, widened, with_signals
from normopt.specs.constraints.poles import Decay, MaxSpeed, PoleBound
from normopt.specs.cross_check import SMALL_LOOP
from normopt.specs.loops import ClosedLoop
from normopt.specs.specification import Specification
from normopt.specs.true_loops import TrueLoop
from normopt.uncertain import described

# A feedthrough counts as cancelled when it is this small beside the terms that make it up.
CANCELLED = 1e-10
# Sparse matrices pay from this order of the loop, if no more than this share of the links and couplings exist.
_SPARSE_ORDER = 300
_SPARSE_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Case:
    """One plant of a set, with the goal as it reads on that plant."""

    problem: Problem
    goal: Specification
    parameters: Mapping[str, float] = field(default_factory=dict)  # where it lies in the box of an `Uncertain`

    @cached_property
    def _wide(self) -> Wide:
        return widened(self.problem)

    @property
    def plant(self) -> Plant:
        """The plant on the signals that a controller's filters read. `pattern` and `lags` are on those too."""
        return self._wide.plant

    @cached_property
    def _sparse_plant(self) -> SparsePlant:
        return SparsePlant(self.plant)

    @cached_property
    def truth(self) -> TruePlant | None:
        """On the same signals. With it, `plant` is only a model."""
        return true_plant(self.problem, is_wide=True)

    @property
    def pattern(self) -> Array:
        return self._wide.pattern

    @property
    def lags(self) -> Array:
        return self._wide.lags

    @property
    def network(self) -> Network:
        """G on those signals. The problem's own measurements would hide a pole at a zero of its internal model."""
        problem = self.problem
        measurements = tuple(problem.names.y[j] for j in problem.model.sources)
        return Network(self.plant.G, problem.dt, problem.names.u, measurements)

    @property
    def label(self) -> str:
        """For a message, if it has parameters."""
        return f"the plant at {described(self.parameters)}"

    def moving_poles(self, K: System) -> Array:
        """The poles of the loop without its weights, in the half plane."""
        G = self.plant.P22.restricted(self.plant.P22[K.wiring().any(axis=0), :].wired_states())
        return to_half_plane(Plant(G, *G.shape).close(K).poles.astype(complex), K.discrete)

    def relaxed(self) -> Case:
        """With a convex goal, and without the signals that only Delta needs."""
        goal = self.goal.relaxed()
        if not self.problem.uncertainty:
            return Case(self.problem, goal)
        channels = [term.channel for term in goal.objective]
        channels += [channel for rule in goal.constraints for channel, _ in rule.channels()]
        channels += [term.channel for rule in goal.norm_bounds for term in rule.terms]
        problem = with_signals(
            self.problem, (max(each.rows) for each in channels), (max(each.columns) for each in channels)
        )
        return Case(problem, replace(goal, shape=problem.plant.loop_shape))

    def loop(self, K: System) -> ClosedLoop:
        """Its cross-check is the response of the plant and of the controller, each computed on its own."""
        plant = self.plant
        system = self._sparse_plant.close(K, CANCELLED) if isinstance(K, SparseSystem) else closed(plant, K)
        if self.truth is not None:
            model = self.problem.model
            left = len(model.poles_of(model.left_under(K)))
            return TrueLoop.of(self.truth, K, system, system.order <= plant.system.order + K.order - left)
        return ClosedLoop(system, K, partial(_separately, plant, K, system))

    def value(self, loop: ClosedLoop, limit: float = np.inf) -> float:
        value = self.goal.measure(loop, limit)
        if np.isinf(value) and loop.cross_check is not None and self.goal.plain_norm == "h2" and not self.truth:
            return cancelled_h2_norm(self.plant, loop.system, loop.cross_check)
        return value


@dataclass(frozen=True, eq=False)
class Check:
    """What is asked of a controller on a set of plants. A single problem is the smallest such set.

    All cases have the same controls, measurements and links, so the first can speak for them.
    """

    cases: tuple[Case, ...]
    pole_bounds: tuple[PoleBound, ...] = ()

    @staticmethod
    def of(problem: Problem, goal: Specification) -> Check:
        return Check((Case(problem, goal),))

    @staticmethod
    def of_norm(problem: Problem, norm: str) -> Check:
        return Check.of(problem, Specification.of_norm(norm, problem.plant.loop_shape))

    @property
    def problem(self) -> Problem:
        return self.cases[0].problem

    @property
    def goal(self) -> Specification:
        return self.cases[0].goal

    @property
    def plant(self) -> Plant:
        return self.cases[0].plant

    @property
    def pattern(self) -> Array:
        return self.cases[0].pattern

    @property
    def lags(self) -> Array:
        return self.cases[0].lags

    @property
    def is_rational(self) -> bool:
        return all(case.problem.signals.truth is None for case in self.cases)

    @property
    def has_several_plants(self) -> bool:
        return len(self.cases) > 1

    def label(self, k: int) -> str:
        """What a message calls the plant of this case."""
        if self.cases[k].parameters:
            return self.cases[k].label
        return f"plant {k}" if self.has_several_plants else "the plant"

    @property
    def loop_bounds(self) -> list[PoleBound]:
        return [bound for bound in self.pole_bounds if not bound.on_controller]

    @property
    def controller_bounds(self) -> list[PoleBound]:
        return [bound for bound in self.pole_bounds if bound.on_controller]

    @property
    def decay(self) -> float:
        return max((bound.limit for bound in self.pole_bounds if isinstance(bound, Decay)), default=0.0)

    @property
    def max_speed(self) -> float:
        return min((bound.limit for bound in self.pole_bounds if isinstance(bound, MaxSpeed)), default=np.inf)

    def with_decay(self, decay: float) -> Check:
        """In place of any earlier one. Zero asks for nothing but stability."""
        others = tuple(bound for bound in self.pole_bounds if not isinstance(bound, Decay))
        return replace(self, pole_bounds=(*others, Decay(decay)) if decay else others)

    def with_max_speed(self, max_speed: float) -> Check:
        """In place of any earlier one. Infinity is no bound."""
        others = tuple(bound for bound in self.pole_bounds if not isinstance(bound, MaxSpeed))
        return replace(self, pole_bounds=(*others, MaxSpeed(max_speed)) if np.isfinite(max_speed) else others)

    def with_goals(self, change: Callable[[Specification], Specification]) -> Check:
        return replace(self, cases=tuple(replace(case, goal=change(case.goal)) for case in self.cases))

    def is_sparse(self, filters: Sequence[Filter]) -> bool:
        """Whether the loop with these filters is measured on sparse matrices, which only the H2 norm can be."""
        order = self.plant.system.order + sum(station.system.order for station in filters)
        if order < _SPARSE_ORDER or self.goal.plain_norm != "h2" or not self.is_rational:
            return False
        largest = max((station.system.order for station in filters), default=order)
        return self._has_few_links and largest <= _SPARSE_SHARE * order

    @cached_property
    def _has_few_links(self) -> bool:
        """Those of the pattern and of the plant, and none of them late."""
        densities = self.pattern.mean(), np.mean(self.plant.system.A != 0) if self.plant.system.order else 1.0
        return max(densities) <= _SPARSE_SHARE and not self.lags.any()

    def measured(self, filters: Sequence[Filter], limit: float = np.inf) -> CheckedController | None:
        """Connect the filters and close each loop. None unless all are well posed, stable and acceptable to the goal.

        Above `limit` a value may be too low. The cross-check waits for `passed` on a large loop, and in a trial
        against constraints or of an H2 norm.
        """
        is_trial = np.isfinite(limit) and (bool(self.goal.rules) or self.goal.plain_norm == "h2")
        loops, values, confirmed = [], [], True
        try:
            K = (sparsely_connected if self.is_sparse(filters) else connected)(filters, self.plant)
            for case in self.cases:
                loop = case.loop(K)
                if not (loop.is_stable() and _all_hold(self.loop_bounds, loop)):
                    return None
                is_quick = is_trial or loop.system.order > SMALL_LOOP
                value = case.value(loop.without_cross_check() if is_quick else loop, limit)
                if not np.isfinite(value):
                    return None
                loops.append(loop)
                values.append(value)
                confirmed = confirmed and not is_quick
        except np.linalg.LinAlgError:
            return None
        return CheckedController(self, tuple(filters), K, tuple(loops), tuple(values), confirmed)

    def passed(self, design: CheckedController | None) -> CheckedController | None:
        """The rest of the check: wiring, delays, speed, the stability of each filter, and the cross-check."""
        if design is None or (design.K.wiring() & ~self.pattern).any():
            return None
        lags = self.lags
        if lags.any() and (latency(design.K, lags.max()) < lags).any():
            return None
        if not all(station.shared or station.system.is_stable() for station in design.filters):
            return None
        if not all(bound.holds(design.with_whole_controller, 0.0, strict=True) for bound in self.controller_bounds):
            return None
        if design.confirmed:
            return design
        try:
            values = tuple(case.value(loop) for case, loop in zip(self.cases, design.loops, strict=True))
        except np.linalg.LinAlgError:
            return None
        return replace(design, values=values, confirmed=True) if np.isfinite(values).all() else None


def _all_hold(bounds: Sequence[PoleBound], loop: ClosedLoop) -> bool:
    return all(bound.holds(loop, 0.0, strict=True) for bound in bounds)


@dataclass(frozen=True, eq=False)
class CheckedController:
    """A controller in the user's units, with its stable closed loop and the goal's value in each case of the check.

    K and the filters read the wide signals of any internal model.
    """

    check: Check
    filters: tuple[Filter, ...]
    K: System
    loops: tuple[ClosedLoop, ...]
    values: tuple[float, ...]
    confirmed: bool = False  # whether the values have had their cross-check

    @property
    def value(self) -> float:
        return max(self.values)

    @property
    def worst(self) -> int:
        """The index of the case with the largest value."""
        return self.values.index(self.value)

    @property
    def loop(self) -> System:
        """That of the worst case."""
        return self.loops[self.worst].system

    def on_each_plant(self) -> list[tuple[Case, ClosedLoop, float]]:
        return list(zip(self.check.cases, self.loops, self.values, strict=True))

    def on_plant(self, k: int) -> CheckedController:
        """The same controller, as if that case were the only one."""
        check = replace(self.check, cases=(self.check.cases[k],))
        return replace(self, check=check, loops=(self.loops[k],), values=(self.values[k],))

    @property
    def speed(self) -> float:
        """The size of the fastest pole of K. Those of an internal model cannot be moved, and do not count."""
        return float(abs(self.K.poles).max(initial=0))

    @cached_property
    def vanishes(self) -> bool:
        """Whether the value is a norm that is zero to rounding. No controller does better then."""
        return all(
            case.goal.plain_norm
            and not case.truth
            and is_zero_to_rounding(case.plant, loop.system, case.goal.plain_norm, value)
            for case, loop, value in self.on_each_plant()
        )

    @property
    def fixed_poles(self) -> Array:
        """The poles of w1 that the controller holds. No reduction can move them."""
        model = self.check.problem.model
        return model.poles_of(np.setdiff1d(model.modelled, model.left_under(self.K)))

    @property
    def open_signals(self) -> Array:
        """The signals that its filters may come to read without holding more such poles."""
        return np.flatnonzero(self.check.problem.model.open_to(self.K))

    @property
    def groups(self) -> list[list[Filter]]:
        """The filters that make up each station."""
        return joined_groups(self.filters, self.check.problem.model)

    @property
    def stations(self) -> list[Filter]:
        return as_stations(self.filters, self.check.problem)

    @cached_property
    def controller(self) -> System:
        """As the user gets it: on the measurements, and with any internal model."""
        return as_controller(self.filters, self.K, self.check.problem)

    @property
    def with_whole_controller(self) -> ClosedLoop:
        """The first loop, for a bound on the controller as the user gets it."""
        return replace(self.loops[0], controller=self.controller)


def closed(plant: Plant, K: System) -> System:
    """The closed loop, with exact zeros where its feedthrough cancels."""
    loop = plant.close(K)
    if not loop.D.any():
        return loop
    passed = abs(plant.P12.D) @ abs(loop_inverse(K.D @ plant.P22.D) @ K.D) @ abs(plant.P21.D)
    return replace(loop, D=loop.D * (abs(loop.D) > CANCELLED * (abs(plant.P11.D) + passed).max()))


def _separately(plant: Plant, K: System, loop: System, frequencies: Array) -> Array:
    # An integrator of the controller has no response at zero itself.
    slowest = abs(to_half_plane(loop.poles, loop.discrete)).min(initial=1)
    return plant.closed_response(K, np.maximum(frequencies, 1e-9 * slowest))
