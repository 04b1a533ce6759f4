"""Controllers that depend on a vector of parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from normopt.lti.analysis.cuts import Cuts
from normopt.lti.arrays import Array, size, two_by_two
from normopt.lti.domain import boundary_points, from_half_plane
from normopt.lti.system import System
from normopt.sparsity.patterns import Wiring
from normopt.specs.sampled import SampledController
from normopt.tuning.structures.feedthrough import Feedthroughs
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller, Local

# Tuning holds about a dozen square matrices with a row for each unknown, and as many for the states of each loop.
_BYTES_PER_ENTRY = 100.0
# Any larger count is as hopeless, and its square might not fit in a float.
_COUNTLESS = 10**100
# Up to this order, a controller is sampled more quickly by inverses than by its Schur form.
_FEW_STATES = 6

# It samples the controller that has these parameters, given its `Family.system`.
Responder: TypeAlias = Callable[[Array, System], SampledController]


@dataclass(frozen=True, eq=False)
class Family:
    """Controllers with so many states in each station. The parameters are the `free` entries of their matrices.

    The matrices of all stations make one gain ``[[D, C], [B, A]]``, in balanced units.
    """

    wirings: Sequence[Wiring]
    orders: Sequence[int]
    discrete: bool
    feedthroughs: Feedthroughs  # they dictate the entries of D that are not free
    free: Array
    draws: ClassVar[int] = 40  # how often a random start is drawn in the hope that it stabilizes
    is_slow_to_realize: ClassVar[bool] = False  # whether `gain` takes far longer than `system`

    @staticmethod
    def of(task: Task, orders: Sequence[int]) -> Family:
        (p, m), order = task.pattern.shape, sum(orders)
        free = np.zeros((p + order, m + order), dtype=bool)
        family = Family(task.wirings, orders, task.plant.discrete, task.feedthroughs, free)
        for place in family.places:
            free[place] = True
        free[:p, :m] &= ~task.feedthroughs.held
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
            np.ix_(np.append(controls, p + indices), np.append(reads, m + indices))
            for (controls, reads), indices in zip(self.wirings, states, strict=True)
        ]

    @cached_property
    def moving(self) -> Array:
        """The entries of the gain that change with the parameters: the free ones, and those that follow them."""
        return self.free | np.pad(self.feedthroughs.followers, (0, self.order))

    def gain(self, x: Array) -> Array:
        gain = np.zeros(self.free.shape)
        gain[self.free] = x
        return self.completed(gain)

    def completed(self, gain: Array) -> Array:
        """Fill in the entries of the gain that a finite H2 norm dictates."""
        p, m = self.feedthroughs.held.shape
        gain[:p, :m] = self.feedthroughs.completed(gain[:p, :m])
        return gain

    def moving_jacobian(self, x: Array) -> Array | None:
        """The derivative of the moving entries by the parameters; None for the identity."""
        J, feedthroughs = self.jacobian(x), self.feedthroughs
        if not feedthroughs.followers.any():
            return J
        p, m = feedthroughs.held.shape
        slopes = np.zeros((*self.free.shape, len(x)))
        slopes[self.free] = np.eye(len(x)) if J is None else J
        of_D = slopes[:p, :m]
        of_D[feedthroughs.followers] = feedthroughs.tangent(self.gain(x)[:p, :m]) @ of_D[feedthroughs.leaders]
        return slopes[self.moving]

    def jacobian(self, x: Array) -> Array | None:
        """The derivative of the free entries by the parameters; None for the identity."""
        return None

    def controller(self, x: Array) -> Controller:
        gain = self.gain(x)
        stations = []
        for (controls, reads), place in zip(self.wirings, self.places, strict=True):
            (D, C), (B, A) = (np.hsplit(rows, [len(reads)]) for rows in np.vsplit(gain[place], [len(controls)]))
            stations.append(Local(controls, reads, System(A, B, C, D, self.discrete)))
        return stations

    def system(self, x: Array) -> System:
        """The whole controller, as it closes the `feedback_plants`."""
        gain = self.gain(x)
        p, m = self.feedthroughs.held.shape
        return System(gain[p:, m:], gain[p:, :m], gain[:p, m:], gain[:p, :m], self.discrete)

    def feedback_plants(self, task: Task) -> list[System]:
        """Each plant from the controls to what `system` reads, with the states of its weights."""
        return [plant.P22 for plant in task.plants]

    def responder(self, task: Task, frequencies: Array) -> Responder:
        """For the task's plants at these frequencies."""
        points = boundary_points(np.minimum(frequencies, 1e150), self.discrete)
        rows, columns = np.nonzero(self.moving)

        def sampled(x: Array, K: System) -> SampledController:
            def slopes(f: Array, left: Array, right: Array) -> Array:
                used, f = np.unique(f, return_inverse=True)
                CR, RB = _resolvent_sides(K, points[used])
                wide_left = np.hstack([left, (left[:, None, :] @ CR[f])[:, 0]])
                wide_right = np.hstack([right, (RB[f] @ right[:, :, None])[:, :, 0]])
                by_entries = (wide_left[:, rows] * wide_right[:, columns]).real
                J = self.moving_jacobian(x)
                return by_entries if J is None else by_entries @ J

            is_small = K.order <= _FEW_STATES
            return SampledController(K.D + _resolvent_sides(K, points)[0] @ K.B if is_small else K.at(points), slopes)

        return sampled

    def limits(self, x: Array) -> Cuts:
        """Rules on the parameters themselves."""
        return Cuts.none(len(x))

    def near(self, task: Task, K: System, rng: np.random.Generator) -> Array:
        """The parameters of a controller like K, which is in the user's units; of K itself if that has the form."""
        if not self.order:  # the gain where the loop is at work says more than the feedthrough
            gain = task.in_task_units(K).response(task.rates[:1])[0]
            return self.parameters(task.static(gain.real))
        pairs = zip(task.cut(K), self.orders, strict=True)
        return self.parameters(
            [
                extended(truncated(station, 0, order) if station.K.order > order else station, order, task.rates, rng)
                for station, order in pairs
            ]
        )

    def static_views(self, task: Task, K: System) -> list[Array]:
        """Other static gains that act like K: as it does at rest, and where it acts most beyond the task's rates."""
        if self.order or not self.free.any():
            return []
        K = task.in_task_units(K)
        slowest, fastest = task.rates
        frequencies = np.concatenate([[slowest / 10], fastest * 10.0 ** np.arange(6), [np.inf]])
        at_rest, *fast = K.response(frequencies).real
        return [self.parameters(task.static(gain)) for gain in (at_rest, max(fast, key=size))]

    def drawn(self, task: Task, rng: np.random.Generator, loop_gain: float = 1.0) -> Array:
        """Random parameters."""
        return self.parameters(drawn(task, self.orders, rng, loop_gain))

    def slowed(self, x: Array, speed: float) -> list[Array]:
        """Guesses at parameters whose controller acts the same well below this speed, and has no faster pole."""
        stations = []
        for station in self.controller(x):
            K = station.K
            poles, V = np.linalg.eig(K.A)
            # Each fast mode runs in slow motion, which keeps its static gain.
            slowing = (V * (speed / np.maximum(abs(poles), speed)) @ np.linalg.inv(V)).real
            stations.append(station.using(replace(K, A=slowing @ K.A, B=slowing @ K.B)))
        return [self.parameters(stations)]

    def weakened(self, x: Array, share: float) -> Array:
        """The parameters of this share of the controller, as far as the form has them."""
        gain = self.gain(x)
        gain[: len(gain) - self.order] *= share
        return gain[self.free]

    def revived(self, task: Task, x: Array) -> list[Array]:
        """Starts near x, in which terms that have fallen idle act again."""
        return []

    def quickened(self, x: Array, decay: float) -> list[Array]:
        """Guesses at parameters whose controller acts much the same, and whose loop has no pole that is slower."""
        return []

    def shown(self, x: Array) -> dict[str, Any]:
        """What `Design.parameters` holds."""
        return {}

    def remarks(self) -> list[str]:
        """What the design's message says about the form."""
        if not self.feedthroughs.held.any():
            return []
        if not self.free.any():
            return ["The feedthrough is held where the H2 norm is finite, which leaves this form nothing to tune."]
        return ["The feedthrough is held where the H2 norm is finite."]

    def parameters(self, controller: Controller) -> Array:
        """Those of a controller with these orders."""
        gain = np.zeros(self.free.shape)
        for station, place in zip(controller, self.places, strict=True):
            gain[place] = two_by_two(station.K.D, station.K.C, station.K.B, station.K.A)
        return gain[self.free]


def _resolvent_sides(K: System, points: Array) -> tuple[Array, Array]:
    """``C R`` and ``R B`` at each point, for the resolvent R of A."""
    poles = K.A.diagonal()
    if np.count_nonzero(K.A) == np.count_nonzero(poles):
        modes = 1 / (points[:, None] - poles)
        return K.C * modes[:, None, :], modes[:, :, None] * K.B
    R = np.linalg.inv(points[:, None, None] * np.eye(K.order) - K.A)
    return K.C @ R, R @ K.B


def reserve_stations(task: Task, orders: Sequence[int], what: str) -> None:
    """Refuse stations of these orders if tuning them would pass the memory limit. Nothing is allocated."""
    entries = sum(
        (len(controls) + order) * (len(reads) + order)
        for (controls, reads), order in zip(task.wirings, orders, strict=True)
    )
    entries -= int(task.feedthroughs.held.sum())
    reserve_unknowns(task, entries, what, "Use fewer states or links")
    states = sum(orders) + max(plant.system.order for plant in task.plants)
    reserve_unknowns(task, states, f"{what} on {len(task.plants)} plants", "Use fewer plants", len(task.plants))


def reserve_unknowns(task: Task, count: int, what: str, advice: str, copies: int = 1) -> None:
    """Refuse work with square matrices of so many rows, if that would pass the memory limit."""
    rows = float(min(count, _COUNTLESS))
    task.budget.reserve(_BYTES_PER_ENTRY * copies * rows**2, what, advice)


def extended(station: Local, order: int, rates: Array, rng: np.random.Generator, used: float = 1e-6) -> Local:
    """The controller with further states, which have poles among these rates and reach its output by `used`."""
    K = station.K
    p, m = K.shape
    if (count := order - K.order) <= 0:
        return station
    speeds = np.exp(rng.uniform(np.log(rates.min()), np.log(rates.max()), count))
    poles, roots = from_half_plane(-speeds, K.discrete), np.sqrt(np.minimum(speeds, 1) if K.discrete else speeds)
    B, C = roots[:, None] * rng.standard_normal((count, m)), used * roots * rng.standard_normal((p, count))
    return station.using(K + System(np.diag(poles), B, C, np.zeros((p, m)), K.discrete))


def drawn(task: Task, orders: Sequence[int], rng: np.random.Generator, loop_gain: float = 1.0) -> Controller:
    """Stable stations whose loop gain is somewhere around this one."""
    stations = []
    scale = loop_gain * 10 ** rng.uniform(-0.7, 0.5) / task.plant_gain
    for station, order in zip(
        task.static(rng.standard_normal(task.pattern.shape) * 10 ** rng.uniform(-1, 0, task.pattern.shape)),
        orders,
        strict=True,
    ):
        K = extended(station, order, task.rates, rng, used=1.0).K
        stations.append(station.using(K.scaled(np.sqrt(scale), np.sqrt(scale))))
    return stations
