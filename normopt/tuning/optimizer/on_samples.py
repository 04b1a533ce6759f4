"""Lowering the peak gain of a family's loops, on samples of the plants on a lattice of frequencies.

All plants are closed at once, and the controller gives only its response. The closed-loop poles are the verdict on
stability. They also show where the lattice would miss a peak, and there the exact evaluation takes over.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.budget import OutOfTime
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.domain import WHOLE_AXIS, from_half_plane, to_half_plane
from normopt.lti.models.scaling import time_scale
from normopt.lti.system import System
from normopt.solvers.sqp import Point
from normopt.specs.sampled import SampledLoops, SampledPlants, inner, peak_cuts
from normopt.tuning.optimizer.optimize import Evaluator, descent_end, improving
from normopt.tuning.optimizer.smooth import OnSamples, SmoothDescent
from normopt.tuning.structures.family import Family, Responder
from normopt.tuning.task import Task

# The lattice has so many points in each decade. It is shifted by this share of a step, so that no round frequency,
# such as that of an undamped pole, lies on it.
_PER_DECADE = 24
_SHIFT = 0.382
# The lattice shows the peak of a pole that has at least this damping.
_RESOLVED_DAMPING = 0.05
# It reaches this factor past the poles. One more sample, at this factor below its start, stands for zero frequency.
_REACH = 3.0
_TO_ZERO = 100.0
# Over more decades than these, the poles of the loop are too stiff to be trusted.
_MOST_DECADES = 11
# Samples serve this tolerance. A descent that needs a finer one goes on with the exact evaluation.
_SAMPLED_TOL = 1e-2
# So does one whose sampled value is off by more than this share of the tolerance.
_MISSED = 0.1


class SampledDescent(NamedTuple):
    x: Array
    is_finished: bool  # or else it used up its steps
    is_confirmed: bool  # whether the exact evaluation agrees with the samples there


def descended_on_samples(
    task: Task, family: Family, x: Array, enough: float, steps: int | None
) -> SampledDescent | None:
    """From parameters that stabilize, until the value `enough`. None where samples are of no use."""
    if not (len(x) and _samples_pay(task, family)):
        return None
    evaluate = SampledEvaluator(Evaluator(task, family))
    points = improving(evaluate, evaluate(x), max(task.tol, _SAMPLED_TOL), steps, task.budget)
    end = descent_end(points, task.tol, enough, steps)
    exact = None if end is None else evaluate.exact(end.point.x)
    if end is None or exact is None:
        return None
    is_close = abs(exact.value - end.point.value) <= _MISSED * task.tol * exact.value
    return SampledDescent(exact.x, end.is_finished, is_close and task.tol >= _SAMPLED_TOL)


def descended_smoothly(task: Task, family: Family, x: Array, enough: float) -> tuple[Array, float]:
    """For a task with a `peak_structure`. Returns the best parameters and about their value."""
    assert task.peak_structure is not None
    factor = task.check.goal.objective[0].factor
    pairs = zip(task.tuned_plants(family.order), task.check.cases, strict=True)
    tuned_plants = [plant.channel(case.goal.objective[0].measured_channel) for plant, case in pairs]

    def samples_for(x: Array) -> OnSamples:
        frequencies = np.unique(np.concatenate([plant.under(family.gain(x)).fine_scan() for plant in tuned_plants]))
        plants = SampledPlants.stacked([plant.sampled(inner(frequencies)) for plant in tuned_plants])
        responder = family.responder(task, plants.frequencies)

        def on_samples(x: Array) -> SampledLoops | None:
            is_stable = all(plant.under(family.gain(x)).is_stable() for plant in tuned_plants)
            return SampledLoops(plants, responder(x, family.system(x))) if is_stable else None

        return on_samples

    best = x, np.inf
    with suppress(OutOfTime, np.linalg.LinAlgError):  # what was reached so far stands
        for trial, value in SmoothDescent(task.peak_structure, task.pattern, samples_for, task.budget).points(x):
            best = min(best, (trial, factor * value), key=lambda pair: pair[1])
            if best[1] <= enough:
                break
    return best


def _samples_pay(task: Task, family: Family) -> bool:
    """They serve if one peak gain on each plant is all that is asked. One loop alone is as quick in its own modes."""
    check = task.check
    if not task.is_rational:
        return False  # Its exact evaluation is on samples already.
    if check.pole_bounds or len(task.left) or not (check.has_several_plants or family.is_slow_to_realize):
        return False
    goals = [case.goal for case in check.cases]
    if any(goal.rules or len(goal.objective) > 1 for goal in goals):
        return False
    return all(goal.objective[0].norm == "hinf" and goal.objective[0].band == WHOLE_AXIS for goal in goals)


class SampledEvaluator:
    """It stands in for an `Evaluator` of one peak gain. Its values are good to about three digits."""

    def __init__(self, exact: Evaluator) -> None:
        self.exact = exact
        self.task = exact.task
        self.family = exact.family
        self.stack = _Stack.of(self.family.feedback_plants(self.task), time_scale(self.task.plant.system))
        self._responders: dict[tuple[int, int], Responder] = {}

    def __call__(self, x: Array) -> Point | None:
        """None unless the loops are stable, with every state that the family's `system` has."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._point(x)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def _point(self, x: Array) -> Point | None:
        K = self.family.system(x)
        poles = to_half_plane(np.append(self.stack.poles_under(K), self._weight_poles), K.discrete)
        if not (poles.real < 0).all():
            return None
        decades = _resolving_decades(poles)
        if decades is None:
            return self.exact(x)
        plants = _sampled_plants(self.task, decades)
        if decades not in self._responders:
            self._responders[decades] = self.family.responder(self.task, plants.frequencies)
        cuts = peak_cuts(SampledLoops(plants, self._responders[decades](x, K)))
        factor = self.task.check.goal.objective[0].factor
        return Point(x, cuts.scaled(factor), self.family.limits(x), lambda: self._metric(x))

    @cached_property
    def _weight_poles(self) -> Array:
        """Those of the objective's own weight, which no plant holds."""
        return self.task.check.goal.objective[0].channel.poles

    def _metric(self, x: Array) -> Array:
        point = self.exact(x)
        if point is None:
            raise np.linalg.LinAlgError("the loop is stable only to rounding")
        return point.metric()


def _resolving_decades(poles: Array) -> tuple[int, int] | None:
    """The range of a lattice that shows the peaks of these stable poles, or None if there is none."""
    speeds = abs(poles)
    if not len(poles) or (-poles.real < _RESOLVED_DAMPING * speeds).any():
        return None
    low = int(np.floor(np.log10(speeds.min() / _REACH)))
    high = int(np.ceil(np.log10(speeds.max() * _REACH)))
    return (low, high) if high - low <= _MOST_DECADES else None


def _sampled_plants(task: Task, decades: tuple[int, int]) -> SampledPlants:
    """The channel of the objective on each plant. All starts of a task share these samples."""
    if decades not in task.samples:
        low, high = decades
        lattice = 10 ** ((np.arange(low * _PER_DECADE, high * _PER_DECADE) + _SHIFT) / _PER_DECADE)
        frequencies = np.concatenate([lattice[:1] / _TO_ZERO, lattice, [np.inf]])
        plants = task.objective_plants
        entries = sum(np.prod(plant.system.shape) for plant in plants) * len(frequencies)
        task.budget.reserve(100.0 * entries, "Sampling the plants", "Use fewer plants")
        task.samples[decades] = SampledPlants.of(plants, frequencies)
    return task.samples[decades]


@dataclass(frozen=True, eq=False)
class _Stack:
    """The matrices of several systems from u to y, stacked along the first axis."""

    A: Array
    B: Array
    C: Array
    D: Array

    @staticmethod
    def of(systems: list[System], rate: float) -> _Stack:
        """A system of a lower order gets idle states, which decay at this rate."""
        count = len(systems)
        order = max(system.order for system in systems)
        m, p = systems[0].shape
        idle_pole = from_half_plane(np.array(-rate), systems[0].discrete)
        A = np.tile(idle_pole * np.eye(order), (count, 1, 1))
        B = np.zeros((count, order, p))
        C = np.zeros((count, m, order))
        for k, system in enumerate(systems):
            n = system.order
            A[k, :n, :n] = system.A
            B[k, :n] = system.B
            C[k, :, :n] = system.C
        return _Stack(A, B, C, np.array([system.D for system in systems]))

    def poles_under(self, K: System) -> Array:
        """The poles of all loops under ``u = K y``."""
        through = np.linalg.inv(np.eye(len(K.D)) - K.D @ self.D)
        from_plant = through @ K.D @ self.C
        from_controller = through @ K.C
        A = two_by_two(
            self.A + self.B @ from_plant,
            self.B @ from_controller,
            K.B @ (self.C + self.D @ from_plant),
            K.A + K.B @ self.D @ from_controller,
        )
        return np.linalg.eigvals(A).ravel()
