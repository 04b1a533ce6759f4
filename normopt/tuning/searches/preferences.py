"""Choosing among tuned controllers whose values are the same within the tolerance.

A norm is often flat in some parameter, and the descent then leaves that parameter wherever it has drifted: a derivative
filter at 1e-12 s, or an integral gain of 1e-10. The first cannot be built, and the second never removes a load. So the
poles are compared with the problem's own, and those that lie far outside are pulled in while the value allows.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.controller.check import CheckedController
from normopt.errors import listed
from normopt.lti.analysis.cuts import Cuts, union
from normopt.lti.arrays import Array
from normopt.lti.domain import margins
from normopt.lti.models.realization import minimal
from normopt.lti.models.scaling import speeds, time_scale
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.solvers.sqp import FEASIBLE, Point, minimize
from normopt.specs.constraints.poles import pole_cuts
from normopt.specs.loops import TunedLoop, appended, controller_loop
from normopt.tuning.optimizer.optimize import Evaluator, by_parameters
from normopt.tuning.structures.family import Family
from normopt.tuning.task import Task

# A pole is pulled in if it is this many times slower or faster than all of the problem's own.
_FAR = 10.0
# The design's message names a pole that stays this many times slower.
_REMARKABLE = 30.0
# A rise of the value must buy at least this factor in a pole.
_WORTHWHILE = 2.0
# Of the rise that is allowed, the controller's speed may take this share, and the slowest pole the rest.
_SPEED_SHARE = 0.5
# The descent aims at this share of the allowed rise, because it approaches its limits from outside.
_AIM = 0.8
# Poles that agree to this share are the same pole.
_SAME_POLE = 1e-3
# A regularization that is far below the one behind `Task.natural_poles`.
_FAINT = 1e-4
# A pole with less damping than this lies on the stability boundary, and sets no time scale.
_UNDAMPED = 1e-6
# The check may measure a value that is higher by this share than the one that the descent saw.
_MEASURING_ERROR = 1e-7
# So many results of a descent are put to the check, best first.
_MOST_CHECKS = 4
_MOST_STEPS = 150
_CONVERGED = 1e-2


def preferred(task: Task, family: Family, x: Array, limit: float) -> Iterator[tuple[Array, CheckedController]]:
    """Ever better parameters and their checked designs, with a value of at most `limit`.

    First the controller is made slower, and then the loop faster.
    """
    if not len(x):
        return
    with suppress(np.linalg.LinAlgError):  # what was reached so far stands
        poles = Poles(task, family)
        for offers in (_slower_controllers, _faster_loops):
            for offer in itertools.islice(offers(poles, x, limit * (1 - _MEASURING_ERROR)), _MOST_CHECKS):
                design = task.checked(family.controller(offer))
                if design is not None and design.value <= limit:
                    yield (x := offer), design
                    break


def slow_pole_remarks(task: Task, design: CheckedController) -> list[str]:
    """A warning if the closed loop has a pole that is far slower than the plant and the weights."""
    discrete = task.plant.discrete
    poles = np.concatenate([loop.poles for loop in design.loops])
    if not len(poles):
        return []
    pole = poles[margins(poles, discrete).argmin()]
    decay, pace = margins(pole, discrete), _slowest_decay(_problem_poles(task), task)
    if decay * _REMARKABLE >= pace:
        return []
    place = f"within {decay:.2g} of the unit circle" if discrete else f"at {listed([complex(pole)])}"
    return [
        f"The closed loop has a pole {place}, far slower than the plant and the weights, so a load or an offset may "
        "take very long to die out. Ask for a faster one with decay=, or weigh the low frequencies more."
    ]


def _problem_poles(task: Task) -> Array:
    """The poles of the plants and the weights, and those of the LQG loop, which show the bandwidth that is asked."""
    groups = []
    for plant in task.pole_plants:
        system = plant.system
        integrators = system.order - len(speeds(system))
        groups.append(system.poles[np.argsort(abs(system.poles - system.discrete))[integrators:]])
    with suppress(np.linalg.LinAlgError):  # the plants' own poles must do
        groups.append(_settled_lqg_poles(task))
    return np.concatenate(groups)


def _settled_lqg_poles(task: Task) -> Array:
    """In a singular problem some poles creep to the boundary as the regularization shrinks. Those are left out."""
    poles = task.lqg_poles(_FAINT)
    moves = abs(poles[:, None] - task.natural_poles).min(axis=1)
    return np.asarray(poles[moves < margins(poles, task.plant.discrete)])


def _slowest_decay(poles: Array, task: Task) -> float:
    """The least distance of these poles from the stability boundary, but for those that lie on it."""
    system = task.pole_plants[0].system
    distances = abs(margins(poles, system.discrete))
    damped = distances > _UNDAMPED * abs(poles - system.discrete)
    return float(distances[damped].min()) if damped.any() else time_scale(system)


@dataclass(frozen=True, eq=False)
class Poles:
    """The poles that a family's parameters move, and the paces that they are compared with."""

    task: Task
    family: Family

    @cached_property
    def evaluate(self) -> Evaluator:
        return Evaluator(self.task, self.family)

    @cached_property
    def cores(self) -> list[System]:
        """Each plant from the controls to the measurements, without the modes that feedback cannot move."""
        return [minimal(plant.P22) for plant in self.task.plants]

    @cached_property
    def slow_pace(self) -> float:
        """A weight's pole near zero only stands for an integrator, so the poles outside the loop do not count."""
        poles = _problem_poles(self.task)
        in_loop = np.concatenate([core.poles for core in self.cores])
        in_problem = np.concatenate([plant.system.poles for plant in self.task.plants])
        outside = self._among(poles, in_problem) & ~self._among(poles, in_loop)
        return _slowest_decay(poles[~outside], self.task)

    @cached_property
    def fast_pace(self) -> float:
        """In discrete time no pole is too fast."""
        if self.family.discrete or not self.family.order:
            return np.inf
        return float(max(speeds(plant.system).max(initial=self.task.rates[0]) for plant in self.task.pole_plants))

    def _among(self, poles: Array, others: Array) -> Array:
        distances = abs(poles[:, None] - others).min(axis=1, initial=np.inf)
        return np.asarray(distances <= _SAME_POLE * abs(poles - self.family.discrete))

    def loops(self, x: Array) -> list[TunedLoop]:
        gain = self.family.gain(x)
        return [TunedLoop.of(appended(Plant(core, *core.shape), self.family.order), gain) for core in self.cores]

    def decay(self, x: Array) -> float:
        """The margin of the slowest closed-loop pole."""
        poles = np.concatenate([loop.poles for loop in self.loops(x)])
        return float(margins(poles, self.family.discrete).min(initial=np.inf))

    def speed(self, x: Array) -> float:
        """The size of the controller's fastest pole."""
        return float(abs(controller_loop(self.family.gain(x), self.family.order).poles).max(initial=0))

    def log_slowness(self, decay: float, x: Array) -> Cuts:
        """For the closed-loop poles that are not far faster than this decay, the logarithm of how much slower."""
        discrete = self.family.discrete
        figures = union([pole_cuts(loop, discrete, discrete - _FAR * decay) for loop in self.loops(x)])
        return by_parameters(self.family, x, _logarithm(figures.scaled(-1 / decay, discrete / decay)).scaled(-1))

    def slowness(self, x: Array) -> Cuts:
        """For each plant, a smooth measure of how far its closed-loop poles fall short of the slow pace."""
        return by_parameters(self.family, x, union([slowness(loop, self.slow_pace) for loop in self.loops(x)]))

    def log_speed(self, speed: float, x: Array) -> Cuts:
        """For the controller's poles that are not far slower than this speed, the logarithm of how much faster."""
        figures = pole_cuts(controller_loop(self.family.gain(x), self.family.order), True, speed / _FAR)
        return by_parameters(self.family, x, _logarithm(figures.scaled(1 / speed)))


class Trade(NamedTuple):
    """What is bought with a rise of the value."""

    wanted: Callable[[Array], Cuts]  # these are lowered, at most to zero
    kept: Callable[[Array], Cuts] | None  # these must stay at most zero
    shortfall: Callable[[Array], float]  # the factor by which the pole misses its target
    value: float  # before the trade
    limit: float


def _slower_controllers(poles: Poles, x: Array, limit: float) -> list[Array]:
    """If the controller is far too fast, parameters under which it is slower, best first."""
    speed, target = poles.speed(x), _FAR * poles.fast_pace
    if speed <= target or (start := poles.evaluate(x)) is None:
        return []
    decay = min(poles.decay(x), poles.slow_pace) / _WORTHWHILE
    trade = Trade(
        lambda x: poles.log_speed(target, x),
        lambda x: poles.log_slowness(decay, x),
        lambda x: poles.speed(x) / target,
        start.value,
        start.value + _SPEED_SHARE * max(limit - start.value, 0),
    )
    # A descent would crawl over many decades, so the family first offers its own slower versions.
    caps = target * _FAR ** np.arange(np.log(speed / target) / np.log(_FAR))
    offers = (offer for cap in caps for offer in poles.family.slowed(x, 0.99 * cap))
    return _traded(poles, next(_affordable(poles, offers, trade), x), trade, speed / target)


def _faster_loops(poles: Poles, x: Array, limit: float) -> list[Array]:
    """If a closed-loop pole is far too slow, parameters under which the slowest is faster, best first."""
    if not 0 < poles.decay(x) < poles.slow_pace / _FAR or (start := poles.evaluate(x)) is None:
        return []
    speed = max(_WORTHWHILE * poles.speed(x), _FAR * poles.fast_pace)
    trade = Trade(
        poles.slowness,
        (lambda x: poles.log_speed(speed, x)) if np.isfinite(speed) else None,
        lambda x: poles.slow_pace / _WORTHWHILE / poles.decay(x),
        start.value,
        max(limit, start.value),
    )
    # Here too a descent would crawl, and rounding blurs the gradient of a pole that is very slow.
    decays = poles.slow_pace / _FAR ** np.arange(1, np.log(poles.slow_pace / poles.decay(x)) / np.log(_FAR))
    offers = (offer for decay in decays for offer in poles.family.quickened(x, decay))
    nearer = (offer for offer in _affordable(poles, offers, trade) if poles.decay(offer) > poles.decay(x))
    return _traded(poles, next(nearer, x), trade, trade.shortfall(x))


def _affordable(poles: Poles, offers: Iterable[Array], trade: Trade) -> Iterator[Array]:
    """The offers that keep the limit on the value, and about keep the rules."""
    for offer in offers:
        point = poles.evaluate(offer)
        if point is not None and point.value <= trade.limit and point.violation <= _CONVERGED:
            yield offer


def _traded(poles: Poles, x: Array, trade: Trade, shortfall: float) -> list[Array]:
    """Descend under the task's rules and the limit on its value. Returns what clearly beats `shortfall`, best first."""
    aim = trade.value + _AIM * (trade.limit - trade.value)

    def evaluate(x: Array) -> Point | None:
        if (point := poles.evaluate(x)) is None:
            return None
        try:
            wanted, kept = trade.wanted(x), [] if trade.kept is None else [trade.kept(x)]
        except np.linalg.LinAlgError:
            return None
        # The objective must be positive, and is flat once the wanted cuts are met.
        met = Cuts(np.zeros(1), np.zeros(1), np.zeros(1), lambda: np.zeros((1, len(x))))
        objective = union([met, wanted]).scaled(1.0, 1.0)
        rules = union([point.objective.scaled(1 / aim, -1), point.rules, *kept])
        return Point(x, objective, rules, point.metric)

    def is_allowed(x: Array) -> bool:
        point = poles.evaluate(x)
        if point is None or point.value > trade.limit or point.violation > FEASIBLE:
            return False
        return trade.kept is None or trade.kept(x).values.max(initial=0) <= _CONVERGED

    if (start := evaluate(x)) is None:
        return []
    offers, to_beat = [], shortfall / _WORTHWHILE
    with suppress(np.linalg.LinAlgError):  # what was reached so far stands
        for point in itertools.chain([start], minimize(evaluate, start, _CONVERGED, _MOST_STEPS, poles.task.budget)):
            if 0 <= (shortfall := trade.shortfall(point.x)) < to_beat and is_allowed(point.x):
                offers.append(point.x)
                to_beat = shortfall
                if shortfall <= 1:
                    break
    return offers[::-1]


def _logarithm(cuts: Cuts) -> Cuts:
    if not (cuts.values > 0).all():
        raise np.linalg.LinAlgError("rounding has moved a pole onto the stability boundary")
    return cuts._replace(values=np.log(cuts.values), gradients=lambda: cuts.gradients() / cuts.values[:, None, None])


def slowness(loop: TunedLoop, pace: float) -> Cuts:
    """About the sum of ``log(pace / decay)`` over all pairs of poles whose product decays more slowly than `pace`.

    It is symmetric in the poles. So it stays smooth where they meet, which the slowest pole's real part does not.
    """
    poles, discrete = loop.poles, loop.plant.discrete
    decays = (1 - np.outer(poles, poles) if discrete else -np.add.outer(poles, poles)) / 2

    def gradients() -> Array:
        by_decays = 1 / (decays + pace) - 1 / decays
        by_poles = -by_decays @ (poles if discrete else np.ones(len(poles)))
        left, right = loop.pole_factors()
        return ((left.T * by_poles) @ right).real[None]

    return Cuts.smooth(np.log(abs(1 + pace / decays)).sum(), gradients)
