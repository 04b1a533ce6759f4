"""Where a search begins: sensible controllers, random ones, and the way from either to one that stabilizes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from normopt.lti.analysis.modes import Modes
from normopt.lti.arrays import Array
from normopt.lti.models.scaling import balance_plant
from normopt.lti.optimal.riccati import optimal_gain
from normopt.lti.optimal.singular import Defect, regularized
from normopt.lti.system import System
from normopt.tuning.optimizer.stabilizing import stabilized, stabilized_by_small_gain
from normopt.tuning.structures.family import Family, drawn, extended
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller, Local
from normopt.youla.factors import Factors

# A start that must be stabilized first is cut down to so many states a station.
_SHORT = 3
# The relative size of the penalty and the noise that each station's LQG design gets on top of the problem's.
_REGULARIZATION = 0.03
# A family may have this many parameters.
MOST_PARAMETERS = 700

# It gives the same controller wherever it runs. That need not stabilize.
Start: TypeAlias = Callable[[Task], Controller]


def given(K: System, task: Task) -> Controller:
    """A controller in the user's units, with the forbidden links cut."""
    return [truncated(station, 1e-6) for station in task.cut(K)]


def open_loop(task: Task) -> Controller:
    return task.static(task.feedthroughs.base)


def separate_lqg(task: Task) -> Controller:
    """Each station's LQG controller, as if it were alone."""
    modes = Modes.of(task.plant.system.A, task.plant.discrete)
    no_defect = Defect(False, np.zeros(0), np.zeros(0))
    stations = []
    for wiring in task.wirings:
        task.budget.tick()
        plant = task.plant.with_channels(*wiring)
        plant = replace(plant, system=plant.system.projected(*modes.minimal(plant.P22.B, plant.P22.C)))
        output_scales = np.repeat([1 / balance_plant(plant)[1].gain, 1], [plant.nz, plant.nmeas])
        plant = replace(plant, system=plant.system.scaled(output_scales))
        plant = regularized(plant, no_defect, no_defect, _REGULARIZATION)
        factors = Factors.from_gains(plant.G, optimal_gain(plant.P12), -optimal_gain(plant.P21.T).T)
        K = factors.controller(System.static(np.zeros((plant.ncon, plant.nmeas)), plant.discrete))
        stations.append(truncated(Local(*wiring, K), 1e-3))
    return stations


def _random(seed: Sequence[int], order: int, task: Task) -> Controller:
    return drawn(task, [order] * len(task.wirings), np.random.default_rng(seed))


def random_starts(seed: int) -> Iterator[Start]:
    return (partial(_random, (seed, k), 1 + k % 3) for k in itertools.count())


def fitted(task: Task, controller: Controller) -> tuple[Family, Array]:
    """The family of the controller's own orders, and its parameters there."""
    family = Family.of(task, [station.K.order for station in controller])
    return family, family.parameters(controller)


def stabilizing(task: Task, controller: Controller, seed: Sequence[int]) -> tuple[Controller, float]:
    """A controller near this one, and the margin of its worst pole. Its order rises until that margin is enough."""
    rng = np.random.default_rng(seed)
    best = controller, -np.inf
    controller = [truncated(station, 1e-3, _SHORT) for station in controller]
    for more in (0, 2, 3, 4):
        controller = [extended(station, station.K.order + more, task.rates, rng, used=0.1) for station in controller]
        family, x = fitted(task, controller)
        if len(x) > MOST_PARAMETERS:
            break
        x, margin = stabilized(task, family, x)
        if margin <= task.check.decay and (retry := stabilized_by_small_gain(task, family, rng)):
            x, margin = max((x, margin), retry, key=lambda pair: pair[1])
        controller = family.controller(x)
        best = max(best, (controller, margin), key=lambda pair: pair[1])
        if margin > task.check.decay or max(family.orders) > task.plant.system.order + 1:
            break
    return best
