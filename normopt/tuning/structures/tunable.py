"""A user's function as a family.

Its realization may jump as the parameters move, so derivatives are taken of its frequency response, by differences,
and then expressed as a change of the realization at hand.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from normopt.errors import InfeasibleError
from normopt.lti.analysis.cuts import Cuts
from normopt.lti.arrays import Array, or_one
from normopt.lti.domain import boundary_points, from_half_plane, to_half_plane
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.specs.sampled import SampledController
from normopt.tuning.structures.caller import STEP, Caller, declared_order
from normopt.tuning.structures.dependents import Dependents, choose_dependents
from normopt.tuning.structures.family import Family, Responder, extended, reserve_stations, reserve_unknowns
from normopt.tuning.structures.forms import Tunable
from normopt.tuning.task import Task

# The step of a one-sided difference, relative to the parameter.
_FORWARD_STEP = 1e-7
# Infinity is sampled at this many times the last finite frequency.
_BEYOND = 1e6


@dataclass(frozen=True, eq=False)
class TunableFamily(Family):
    dependents: Dependents
    task: Task
    start: Array
    draws = 3
    is_slow_to_realize = True

    @staticmethod
    def compiled(task: Task, form: Tunable, parameters: Mapping[str, Any]) -> TunableFamily:
        """It starts from the given `parameters` if they are this form's."""
        caller, start, generic = _caller_and_points(task, form, parameters)
        dependents = choose_dependents(task, caller, start, generic)
        if dependents is None:
            raise _no_finite_norm("no parameters were found that remove it")
        controller = task.cut_given(dependents.caller.system(dependents.solved(generic)))
        orders = [part.K.order for part in controller]
        reserve_stations(task, orders, f"{form}")
        base = Family.of(task, orders)
        if dependents.indices and not base.free.any() and not task.stabilizes(controller):
            raise _no_finite_norm("the parameters that were found to remove it leave a gain that does not stabilize")
        return TunableFamily(base.wirings, orders, base.discrete, base.feedthroughs, base.free, dependents, task, start)

    @property
    def caller(self) -> Caller:
        return self.dependents.caller

    def gain(self, x: Array) -> Array:
        controller = self.task.cut_given(self.caller.system(self.dependents.solved(x)))
        rng = np.random.default_rng(0)
        if any(part.K.order > order for part, order in zip(controller, self.orders, strict=True)):
            raise np.linalg.LinAlgError("rounding keeps a state that should cancel")
        pairs = zip(controller, self.orders, strict=True)
        return super().gain(
            self.parameters([extended(part, order, self.task.rates, rng, used=0.0) for part, order in pairs])
        )

    def jacobian(self, x: Array) -> Array:
        controller, (low, high) = self.controller(x), self.caller.ends
        x = self.dependents.solved(x)
        poles = np.concatenate([part.K.poles for part in controller])
        speeds = np.append(abs(poles - self.discrete), self.task.rates)
        speeds = np.geomspace(
            speeds[speeds > 1e-9 * speeds.max()].min() / 2, 2 * speeds.max(), 3 * max(self.orders) + 4
        )
        points = from_half_plane(
            np.append(speeds, abs(to_half_plane(poles, self.discrete).imag[poles.imag > 0])) * (0.05 + 1j),
            self.discrete,
        )
        slopes, x = [], np.clip(x, low, high)
        for step in np.diag(STEP * np.maximum(abs(x), 1e-3)):
            up, down = np.minimum(x + step, high), np.maximum(x - step, low)
            slopes.append(
                (self.caller.response(up, points) - self.caller.response(down, points)) / ((up - down).sum() or 1.0)
            )
        of_controls = np.stack(slopes, axis=-1) / self.task.units.controls[:, None, None]
        readings = self.task.readings_at(points)
        J = np.zeros((*self.free.shape, len(x)))
        for station, place in zip(controller, self.places, strict=True):
            measurements = np.unique(self.task.measurements[station.reads])
            front = readings[:, station.reads][:, :, measurements]
            J[place] = _as_change(station.K, points, front, of_controls[:, station.controls][:, :, measurements])
        return J[self.free] @ self.dependents.tangent(x)

    def system(self, x: Array) -> System:
        """As the function returns it. Realizing it in stations would take far longer."""
        return self.caller.system(self.dependents.solved(x))

    def feedback_plants(self, task: Task) -> list[System]:
        return [-case.problem.model.bare(case.problem.plant) for case in task.check.cases]

    def responder(self, task: Task, frequencies: Array) -> Responder:
        # A transfer function cannot be evaluated at infinity itself.
        points = boundary_points(np.minimum(frequencies, _BEYOND * frequencies[-2]), self.discrete)
        # The task's plants give copies of the measurements, from which this recovers the measurements themselves.
        from_copies = np.linalg.pinv(task.readings_at(points))
        control_units = task.units.controls

        def sampled(x: Array, K: System) -> SampledController:
            response = K.at(points)

            def slopes(f: Array, left: Array, right: Array) -> Array:
                changes = self._forward_differences(x, points[f], response[f])
                measured = (from_copies[f] @ right[:, :, None])[:, :, 0]
                return np.einsum("ci,xcij,cj->cx", left / control_units, changes, measured).real

            return SampledController(response / control_units[:, None] @ from_copies, slopes)

        return sampled

    def _forward_differences(self, x: Array, points: Array, response: Array) -> Array:
        """The derivative of the `response` by each parameter. At an upper bound the step goes back."""
        low, high = self.caller.ends
        x = np.clip(x, low, high)
        steps = _FORWARD_STEP * np.maximum(abs(x), 1e-1)
        moved = np.clip(np.where(x + steps <= high, x + steps, x - steps), low, high)
        changes = np.zeros((len(x), *response.shape), dtype=complex)
        for k in np.flatnonzero(moved != x):
            neighbour = np.where(np.arange(len(x)) == k, moved, x)
            changes[k] = (self.caller.response(neighbour, points) - response) / (moved[k] - x[k])
        return changes

    def limits(self, x: Array) -> Cuts:
        x, (low, high) = self.dependents.solved(x), self.caller.ends
        excess = np.concatenate([low - x, x - high])
        kept = np.flatnonzero(np.isfinite(excess))

        def gradients() -> Array:
            tangent = self.dependents.tangent(x)
            return np.vstack([-tangent, tangent])[kept]

        return Cuts(excess[kept], kept.astype(float), np.zeros(len(kept)), gradients)

    def slowed(self, x: Array, speed: float) -> list[Array]:
        """Nothing is known of what the parameters mean."""
        return []

    def weakened(self, x: Array, share: float) -> Array:
        return x

    def shown(self, x: Array) -> dict[str, Any]:
        return self.caller.named(self.dependents.solved(x))

    def remarks(self) -> list[str]:
        if not self.dependents.indices:
            return []
        return [f"The feedthrough is held where the H2 norm is finite, by {self.dependents.names}."]

    def near(self, task: Task, K: System, rng: np.random.Generator) -> Array:
        points = boundary_points(np.geomspace(task.rates[0], task.rates[1], 12), self.discrete)
        wanted = (K @ task.model.from_errors).at(points) * self.caller.pattern
        scale = or_one(abs(wanted).max(axis=(1, 2), keepdims=True))

        def errors(x: Array) -> Array:
            task.budget.tick()
            return ((self.caller.response(x, points) - wanted) / scale).ravel().view(float)

        return np.clip(least_squares(errors, self.start, method="trf", max_nfev=30).x, *self.caller.ends)

    def static_views(self, task: Task, K: System) -> list[Array]:
        """The parameters are not the gains."""
        return []

    def drawn(self, task: Task, rng: np.random.Generator, loop_gain: float = 1.0) -> Array:
        """Around the first values, and with their signs unless they are zero."""
        spread = np.where(
            abs(self.start) > 10 * STEP,
            self.start * np.exp(rng.standard_normal(len(self.start))),
            rng.standard_normal(len(self.start)),
        )
        return np.clip(spread, *self.caller.ends)


def generic_controller(task: Task, form: Tunable, parameters: Mapping[str, Any]) -> System:
    """The function's result at parameters where nothing cancels by chance."""
    caller, _, generic = _caller_and_points(task, form, parameters)
    return caller.system(generic)


def _caller_and_points(task: Task, form: Tunable, parameters: Mapping[str, Any]) -> tuple[Caller, Array, Array]:
    """The caller of the function, the parameters to start from, and some beside those where nothing cancels."""
    problem = task.check.problem
    count = sum(value.size for value in form.initial.values())
    reserve_unknowns(task, count, f"{form} with {count} parameters", "Use fewer parameters")
    caller = Caller(form, Network.of(problem), problem.pattern, problem.lags)
    fit = parameters.keys() == form.initial.keys() and all(
        np.shape(parameters[name]) == form.initial[name].shape for name in parameters
    )
    start = caller.vector(parameters if fit else form.initial)
    generic = start * (1 + 1e-3 * np.random.default_rng(0).uniform(-1, 1, len(start)))
    caller = replace(caller, declared=declared_order(caller(start)))
    _reserve_order(task, caller)
    return caller, start, generic


def _reserve_order(task: Task, caller: Caller) -> None:
    """Refuse a huge order before the function's result is realized, which would itself take long."""
    declared, what = caller.declared or 0, f"{caller.form} of order {caller.declared}"
    reserve_unknowns(task, declared, what, "Use fewer states")
    # Links may share their states, and those of the delay lines and of the internal model are not tuned.
    untuned = int(caller.lags.sum()) + task.model.order
    least = max(declared - untuned, 0) // max(int(caller.pattern.sum()), 1)
    reserve_unknowns(task, least**2, what, "Use fewer states")


def _no_finite_norm(reason: str) -> InfeasibleError:
    return InfeasibleError(
        f"The direct feedthrough of the Tunable makes the H2 norm infinite, and {reason}. That proves nothing about "
        "other parameters. Make it strictly proper, widen its bounds, or minimize the H-infinity norm."
    )


def _as_change(K: System, points: Array, front: Array, slopes: Array) -> Array:
    """The changes of ``[[D, C], [B, A]]`` that have these effects on the response of ``K front``, by least squares."""
    (p, m), n = K.shape, K.order
    sizes = np.linalg.norm(front, axis=1, keepdims=True)
    slopes = slopes / sizes[..., None]
    R = np.linalg.inv(points[:, None, None] * np.eye(n) - K.A)
    left = np.concatenate([np.broadcast_to(np.eye(p), (len(points), p, p)), K.C @ R], axis=2)
    right = np.concatenate([np.broadcast_to(np.eye(m), (len(points), m, m)), R @ K.B], axis=1) @ (front / sizes)
    weights = 1 / or_one(abs(slopes).max(axis=(1, 2, 3)))[:, None, None, None]
    effects = weights[..., None] * np.einsum("fia,fbj->fijab", left, right)
    effects = effects.reshape(-1, (p + n) * (m + n))
    wanted = (weights * slopes).reshape(len(effects), -1)
    lengths = or_one(np.linalg.norm(effects, axis=0))
    changes = np.linalg.lstsq(
        np.vstack([effects.real, effects.imag]) / lengths, np.vstack([wanted.real, wanted.imag]), rcond=1e-10
    )[0]
    return (changes / lengths[:, None]).reshape(p + n, m + n, -1)
