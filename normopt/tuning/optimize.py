"""Tuning the parameters of a family for a task: its norms and constraints, as the cuts of `solvers.sqp`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial

import numpy as np

from normopt.lti.arrays import EPS, Array
from normopt.lti.domain import margins
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.solvers.sqp import FEASIBLE, Cuts, Point, minimize
from normopt.specs.channel import Channel
from normopt.specs.specification import Cap, Limits, Term
from normopt.tuning.family import Family
from normopt.tuning.slopes import Loop, appended, curvature, energy, peaks, pole_figures, step_excess, swing
from normopt.tuning.task import Task

# Bounds on norms, the decay and the speed are tightened by this share of the tolerance, so that they hold outright.
_BACK_OFF = 0.05
# The descent ends when it gains less than this share of the tolerance.
_CONVERGED = 0.03
_MOST_STEPS = 400


class Evaluator:
    """A task's objective and rules, as functions of a family's parameters."""

    def __init__(self, task: Task, family: Family) -> None:
        self.task, self.family = task, family
        self.plants: list[dict[Channel | None, Plant]] = [
            {None: appended(plant, family.order)} for plant in task.plants
        ]
        self.back_off = min(_BACK_OFF * task.tol, 1e-4)

    def __call__(self, x: Array) -> Point | None:
        """None unless the loops are stable."""
        try:
            gain = self.family.gain(x)
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._point(x, gain)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def _point(self, x: Array, gain: Array) -> Point | None:
        task, objectives, rules, shown = self.task, [], [], []
        for model, spec in enumerate(task.specs):
            loop = cache(partial(self._loop, model, gain))
            poles = loop(None).modes[0]
            if not (margins(poles, task.plant.discrete) > 1e3 * EPS * abs(poles).max(initial=0)).all():
                return None
            looped = partial(_looped, loop, task.plants[model])
            objectives.append(_sum([_of_term(looped(term.channel), term) for term in spec.objective]))
            rules += [self._rule(looped, rule) for rule in spec.constraints] + self._decay(loop(None))
            shown += [(looped(term.channel), term.norm == "h2") for term in spec.terms]
        return point_of(self.family, x, objectives, rules + self._speed(gain), shown)

    def _loop(self, model: int, gain: Array, channel: Channel | None) -> Loop:
        plants = self.plants[model]
        if channel not in plants:
            assert channel is not None
            plants[channel] = appended(channel.of_plant(self.task.plants[model]), self.family.order)
        return Loop.of(plants[channel], gain)

    def _rule(self, looped: Callable[[Channel], Loop], rule: Cap | Limits) -> Cuts:
        if isinstance(rule, Cap):
            return _affine(
                _sum([_of_term(looped(term.channel), term) for term in rule.terms]), 1 / rule.level, self.back_off - 1
            )
        return _affine(step_excess(looped(rule.probe.channel), rule), 1 / (rule.size() or 1.0))

    def _decay(self, loop: Loop) -> list[Cuts]:
        if not (decay := self.task.check.decay):
            return []
        edge = loop.plant.discrete - decay * (1 + self.back_off)
        return [_affine(pole_figures(loop, loop.plant.discrete, edge - decay), 1 / decay, -edge / decay)]

    def _speed(self, gain: Array) -> list[Cuts]:
        """The controller's poles are those of its loop with a plant that is zero."""
        if np.isinf(cap := self.task.check.max_speed):
            return []
        p, m = self.task.pattern.shape
        alone = Loop.of(appended(Plant(System.static(np.zeros((m, p)), False), m, p), self.family.order), gain)
        return [_affine(pole_figures(alone, True, cap / 2), 1 / cap, self.back_off - 1)]


def _looped(loop: Callable[[Channel | None], Loop], plant: Plant, channel: Channel) -> Loop:
    return loop(None if channel.is_whole((plant.nz, plant.nw)) else channel)


def _of_term(loop: Loop, term: Term) -> Cuts:
    return _affine(
        peaks(loop, term.band) if term.norm == "hinf" else (energy if term.norm == "h2" else swing)(loop), term.factor
    )


def _affine(cuts: Cuts, factor: float, offset: float = 0.0) -> Cuts:
    return cuts._replace(values=factor * cuts.values + offset, gradients=lambda: factor * cuts.gradients())


def _sum(parts: list[Cuts]) -> Cuts:
    """Each cut of each term, added to the highest of the others."""
    if len(parts) == 1:
        return parts[0]
    tops, joined = [int(part.values.argmax()) for part in parts], _union(parts)
    total = sum(part.values[top] for part, top in zip(parts, tops, strict=True))

    def gradients() -> Array:
        each = [part.gradients() for part in parts]
        whole = sum(own[top] for own, top in zip(each, tops, strict=True))
        return np.concatenate([own - own[top] + whole for own, top in zip(each, tops, strict=True)])

    values = np.concatenate([part.values - part.values[top] + total for part, top in zip(parts, tops, strict=True)])
    return joined._replace(values=values, gradients=gradients)


def _union(parts: list[Cuts]) -> Cuts:
    values, places = (np.concatenate([np.zeros(0), *(part[k] for part in parts)]) for k in (0, 2))
    labels = np.concatenate([np.zeros(0), *(part.labels * len(parts) + k for k, part in enumerate(parts))])
    used = [part for part in parts if len(part.values)] or parts[-1:]
    return Cuts(values, labels, places, lambda: np.concatenate([part.gradients() for part in used]))


def point_of(
    family: Family, x: Array, objectives: list[Cuts], rules: list[Cuts], shown: list[tuple[Loop, bool]]
) -> Point:
    """With the gradients by the parameters. The `shown` loops, each an H2 norm's or not, give the metric."""
    jacobian = cache(partial(family.jacobian, x))

    def pulled(by_entries: Array) -> Array:
        return by_entries if (J := jacobian()) is None else by_entries @ J

    def by_parameters(cuts: Cuts) -> Cuts:
        return cuts._replace(
            gradients=lambda: pulled(cuts.gradients()[:, family.free]) if len(cuts.values) else np.zeros((0, len(x)))
        )

    def metric() -> Array:
        H = pulled(pulled(np.mean([curvature(*pair, *np.nonzero(family.free)) for pair in shown], axis=0)).T)
        return H + np.diag(1e-4 * H.diagonal() + 1e-8 / (x**2 + 1e-2 * (x**2).mean() + 1e-4))

    return Point(x, by_parameters(_union(objectives)), _union([by_parameters(_union(rules)), family.limits(x)]), metric)


def optimized(task: Task, family: Family, x: Array, steps: int | None = None) -> Iterator[Point]:
    """Ever better points from parameters that stabilize: first in their violation, and then in their value."""
    evaluate = Evaluator(task, family)
    if (best := evaluate(x)) is None:
        return
    yield best
    with suppress(np.linalg.LinAlgError):  # what was reached so far stands
        for point in (
            minimize(evaluate, best, _CONVERGED * task.tol, steps or _MOST_STEPS, task.budget) if len(x) else ()
        ):
            if standing(point) < standing(best):
                yield (best := point)


def standing(point: Point) -> tuple[float, float]:
    return max(point.violation, FEASIBLE), point.value
