"""Where a search begins: sensible controllers, random ones, and the way from either to one that stabilizes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.modes import Modes
from normopt.lti.riccati import optimal_gain
from normopt.lti.scaling import balance_plant
from normopt.lti.singular import Defect, regularized
from normopt.lti.system import System
from normopt.tuning.family import Family, drawn, extended
from normopt.tuning.stabilizing import stabilized
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller, Local
from normopt.youla.factors import Factors

# A start that must be stabilized first is cut down to so many states a station.
_SHORT = 3
# A family may have this many parameters.
MOST_PARAMETERS = 700

# It gives the same controller wherever it runs. That need not stabilize.
Start: TypeAlias = Callable[[Task], Controller]


def given(K: System, task: Task) -> Controller:
    """A controller in the user's units, with the forbidden links cut."""
    return [truncated(part, 1e-6) for part in task.cut(K)]


def open_loop(task: Task) -> Controller:
    return task.static(task.feedthrough[0])


def own_loops(task: Task) -> Controller:
    """Each station's LQG controller, as if it were alone."""
    found, modes, missing = (
        [],
        Modes.of(task.plant.system.A, task.plant.discrete),
        Defect(False, np.zeros(0), np.zeros(0)),
    )
    for wiring in task.wirings:
        task.budget.tick()
        own = task.plant.with_channels(*wiring)
        own = replace(own, system=own.system.projected(*modes.minimal(own.P22.B, own.P22.C)))
        gain = balance_plant(own)[1].gain
        own = regularized(
            replace(own, system=own.system.scaled(np.repeat([1 / gain, 1], [own.nz, own.nmeas]))),
            missing,
            missing,
            0.03,
        )
        factors = Factors.from_gains(own.G, optimal_gain(own.P12), -optimal_gain(own.P21.T).T)
        K = factors.controller(System.static(np.zeros((own.ncon, own.nmeas)), own.discrete))
        found.append(truncated(Local(*wiring, K), 1e-3))
    return found


def _random(seed: Sequence[int], order: int, task: Task) -> Controller:
    return drawn(task, [order] * len(task.wirings), np.random.default_rng(seed))


def random_starts(seed: int) -> Iterator[Start]:
    return (partial(_random, (seed, k), 1 + k % 3) for k in itertools.count())


def fitted(task: Task, controller: Controller) -> tuple[Family, Array]:
    """The family of the controller's own orders, and its parameters there."""
    family = Family.of(task, [part.K.order for part in controller])
    return family, family.parameters(controller)


def stabilizing(task: Task, controller: Controller, seed: Sequence[int]) -> tuple[Controller, float]:
    """A controller near this one, and the margin of its worst pole. Its order rises until that margin is enough."""
    rng, best = np.random.default_rng(seed), (controller, -np.inf)
    controller = [truncated(part, 1e-3, _SHORT) for part in controller]
    for more in (0, 2, 3, 4):
        controller = [extended(part, part.K.order + more, task.rates, rng, used=0.1) for part in controller]
        family, x = fitted(task, controller)
        if len(x) > MOST_PARAMETERS:
            break
        x, margin = stabilized(task.plants, family, x, task.check.decay, task.budget)
        controller = family.controller(x)
        best = max(best, (controller, margin), key=lambda pair: pair[1])
        if margin > task.check.decay or max(family.orders) > task.plant.system.order + 1:
            break
    return best
