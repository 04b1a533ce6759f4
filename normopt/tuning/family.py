"""Controllers that depend on a vector of parameters."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from normopt.lti.arrays import Array, two_by_two
from normopt.lti.domain import from_half_plane
from normopt.lti.system import System
from normopt.solvers.sqp import Cuts
from normopt.sparsity.patterns import Wiring
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller, Local


@dataclass(frozen=True, eq=False)
class Family:
    """Controllers with so many states in each station. The parameters are the `free` entries of their matrices.

    The matrices of all stations make one gain ``[[D, C], [B, A]]``, in balanced units.
    """

    wirings: Sequence[Wiring]
    orders: Sequence[int]
    discrete: bool
    constant: Array  # the gain where it is not free
    free: Array
    draws: ClassVar[int] = 40  # how often a random start is drawn in the hope that it stabilizes

    @staticmethod
    def of(task: Task, orders: Sequence[int]) -> Family:
        (p, m), order = task.pattern.shape, sum(orders)
        constant, free = np.zeros((p + order, m + order)), np.zeros((p + order, m + order), dtype=bool)
        family = Family(task.wirings, orders, task.plant.discrete, constant, free)
        for place in family.places:
            free[place] = True
        constant[:p, :m], pinned = task.feedthrough
        free[:p, :m] &= ~pinned
        return family

    @cached_property
    def order(self) -> int:
        return sum(self.orders)

    @cached_property
    def places(self) -> list[tuple[Array, ...]]:
        """Where each station's matrices stand in the gain."""
        (p, m), ends = np.subtract(self.free.shape, self.order), np.cumsum([0, *self.orders])
        states = (np.arange(*pair) for pair in itertools.pairwise(ends))
        return [
            np.ix_(np.append(controls, p + own), np.append(reads, m + own))
            for (controls, reads), own in zip(self.wirings, states, strict=True)
        ]

    def gain(self, x: Array) -> Array:
        gain = self.constant.copy()
        gain[self.free] = x
        return gain

    def jacobian(self, x: Array) -> Array | None:
        """The derivative of the free entries by the parameters; None for the identity."""
        return None

    def controller(self, x: Array) -> Controller:
        gain, found = self.gain(x), []
        for (controls, reads), place in zip(self.wirings, self.places, strict=True):
            (D, C), (B, A) = (np.hsplit(rows, [len(reads)]) for rows in np.vsplit(gain[place], [len(controls)]))
            found.append(Local(controls, reads, System(A, B, C, D, self.discrete)))
        return found

    def limits(self, x: Array) -> Cuts:
        """Rules on the parameters themselves."""
        return Cuts(np.zeros(0), np.zeros(0), np.zeros(0), lambda: np.zeros((0, len(x))))

    def near(self, task: Task, K: System, rng: np.random.Generator) -> Array:
        """The parameters of a controller like K, which is in the user's units; of K itself if that has the form."""
        if not self.order:  # the gain where the loop is at work says more than the feedthrough
            gain = task.own_terms(K).response(task.rates[:1])[0]
            return self.parameters(task.static(gain.real))
        pairs = zip(task.cut(K), self.orders, strict=True)
        return self.parameters(
            [
                extended(truncated(part, 0, order) if part.K.order > order else part, order, task.rates, rng)
                for part, order in pairs
            ]
        )

    def drawn(self, task: Task, rng: np.random.Generator, loop_gain: float = 1.0) -> Array:
        """Random parameters."""
        return self.parameters(drawn(task, self.orders, rng, loop_gain))

    def shown(self, x: Array) -> dict[str, Any]:
        """What `Design.parameters` holds."""
        return {}

    def parameters(self, controller: Controller) -> Array:
        """Those of a controller with these orders."""
        gain = np.zeros(self.free.shape)
        for part, place in zip(controller, self.places, strict=True):
            gain[place] = two_by_two(part.K.D, part.K.C, part.K.B, part.K.A)
        return gain[self.free]


def extended(part: Local, order: int, rates: Array, rng: np.random.Generator, used: float = 1e-6) -> Local:
    """The controller with further states, which have poles among these rates and reach its output by `used`."""
    K, (p, m) = part.K, part.K.shape
    if (count := order - K.order) <= 0:
        return part
    speeds = np.exp(rng.uniform(np.log(rates.min()), np.log(rates.max()), count))
    poles, roots = from_half_plane(-speeds, K.discrete), np.sqrt(np.minimum(speeds, 1) if K.discrete else speeds)
    B, C = roots[:, None] * rng.standard_normal((count, m)), used * roots * rng.standard_normal((p, count))
    return part.using(K + System(np.diag(poles), B, C, np.zeros((p, m)), K.discrete))


def drawn(task: Task, orders: Sequence[int], rng: np.random.Generator, loop_gain: float = 1.0) -> Controller:
    """Stable stations whose loop gain is somewhere around this one."""
    found = []
    scale = loop_gain * 10 ** rng.uniform(-0.7, 0.5) / task.plant_gain
    for part, order in zip(
        task.static(rng.standard_normal(task.pattern.shape) * 10 ** rng.uniform(-1, 0, task.pattern.shape)),
        orders,
        strict=True,
    ):
        K = extended(part, order, task.rates, rng, used=1.0).K
        found.append(part.using(K.scaled(np.sqrt(scale), np.sqrt(scale))))
    return found
