"""A user's function as a family.

Its realization may jump as the parameters move, so derivatives are taken of its frequency response, by differences,
and then expressed as a change of the realization at hand.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from scipy.optimize import least_squares

from normopt.errors import InfeasibleError, InvalidProblemError, listed
from normopt.lti.arrays import Array, or_one
from normopt.lti.domain import boundary_points, from_half_plane, to_half_plane
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.problem import on_wide
from normopt.solvers.sqp import Cuts
from normopt.sparsity.delays import early_links
from normopt.sparsity.patterns import forbidden_links
from normopt.tuning.family import Family, extended
from normopt.tuning.forms import Tunable
from normopt.tuning.task import Task
from normopt.youla.centred import whole

_STEP = 1e-6
# The parameters stay this far inside their bounds, relatively, where a form often loses states.
_INSIDE = 1e-9


@dataclass(frozen=True, eq=False)
class Caller:
    """Calls the function with a vector of parameters, each in units of its first value, and checks what it returns."""

    form: Tunable
    network: Network
    pattern: Array
    lags: Array
    declared: int | None = None  # the order that it must keep

    def joined(self, values: Iterable[Any]) -> Array:
        return np.concatenate([np.ravel(value) for value in values]).astype(float)

    @cached_property
    def scale(self) -> Array:
        return self.joined(np.where(value, abs(value), abs(value).max() or 1.0) for value in self.form.initial.values())

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        low, high = (self.joined(pair[side] for pair in self.form.bounds.values()) / self.scale for side in (0, 1))
        inside = np.minimum(_INSIDE, (high - low) / 2)
        return low + inside, high - inside

    def vector(self, parameters: Mapping[str, Any]) -> Array:
        """An exact zero is moved a little, because it can hide a part of the form."""
        x = self.joined(parameters[name] for name in self.form.initial) / self.scale
        return np.clip(np.where(x, x, 10 * _STEP), *self.ends)

    def named(self, x: Array) -> dict[str, Any]:
        first = self.form.initial
        parts = np.split(np.clip(x, *self.ends) * self.scale, np.cumsum([value.size for value in first.values()])[:-1])
        return {
            name: part.reshape(value.shape) if value.ndim else part.item()
            for (name, value), part in zip(first.items(), parts, strict=True)
        }

    def __call__(self, x: Array) -> Any:
        parameters = self.named(x)
        try:
            found = self.form.function(**parameters)
        except Exception as error:
            raise self.refusal(
                x, f"raised {error!r}", "Mend it, or keep the parameters where it works with bounds="
            ) from error
        if self.declared is not None and declared_order(found) != self.declared:
            raise self.refusal(
                x, f"changed its order from {self.declared} to {declared_order(found)}", "It must keep one form"
            )
        return found

    def system(self, x: Array) -> System:
        found = self(x)
        try:
            K = self.network.read_gain(found, "its result")
        except InvalidProblemError as error:
            raise self.refusal(x, "returned no usable controller", str(error).rstrip(".")) from None
        if len(links := forbidden_links(K, self.pattern)):
            names = (f"{self.network.controls[i]} <- {self.network.measurements[j]}" for i, j in links)
            raise self.refusal(x, f"breaks the pattern with {listed(names)}", "Make those entries zero")
        if len(links := early_links(K, self.lags)):
            names = (f"{self.network.controls[i]} <- {self.network.measurements[j]}" for i, j in links)
            raise self.refusal(
                x, f"acts too early on {listed(names)}", "It is the whole controller, so include the delays"
            )
        return K

    def response(self, x: Array, points: Array) -> Array:
        found = self(x)
        if isinstance(found, ct.TransferFunction):  # with no need to realize it
            return np.moveaxis(found(points, squeeze=False), 2, 0)
        return self.network.read_gain(found, "its result").at(points)

    def refusal(self, x: Array, what: str, advice: str) -> InvalidProblemError:
        values = ", ".join(
            f"{name}={np.array2string(np.asarray(value), precision=6)}" for name, value in self.named(x).items()
        )
        return InvalidProblemError(f"The function of the Tunable {what}, at {values}. {advice}.")


def declared_order(found: Any) -> int:
    if isinstance(found, ct.TransferFunction):
        return sum(len(entry) - 1 for row in found.den_list for entry in row)
    return int(getattr(found, "nstates", 0))


@dataclass(frozen=True, eq=False)
class TunableFamily(Family):
    caller: Caller
    task: Task
    start: Array
    draws = 3

    @staticmethod
    def compiled(task: Task, form: Tunable, parameters: Mapping[str, Any]) -> TunableFamily:
        """It starts from the given `parameters` if they are this form's."""
        caller = Caller(form, Network.of(problem := task.check.problem), problem.pattern, problem.lags)
        fit = parameters.keys() == form.initial.keys() and all(
            np.shape(parameters[name]) == form.initial[name].shape for name in parameters
        )
        start = caller.vector(parameters if fit else form.initial)
        generic = start * (1 + 1e-3 * np.random.default_rng(0).uniform(-1, 1, len(start)))  # where nothing cancels
        caller = replace(caller, declared=declared_order(caller(start)))
        controller = task.cut(on_wide(problem, caller.system(generic)))
        required, pinned = task.feedthrough
        if (abs(whole(controller, task.plant).D - required) > 1e-12)[pinned].any():
            raise InfeasibleError(
                "The Tunable has a direct feedthrough, which passes noise straight on and makes the H2 norm infinite. "
                "Make it strictly proper, or minimize the H-infinity norm.",
                proven=True,
            )
        base = Family.of(task, [part.K.order for part in controller])
        return TunableFamily(base.wirings, base.orders, base.discrete, base.constant, base.free, caller, task, start)

    def gain(self, x: Array) -> Array:
        controller, rng = (
            self.task.cut(on_wide(self.task.check.problem, self.caller.system(x))),
            np.random.default_rng(0),
        )
        if any(part.K.order > order for part, order in zip(controller, self.orders, strict=True)):
            raise np.linalg.LinAlgError("rounding keeps a state that should cancel")
        pairs = zip(controller, self.orders, strict=True)
        return super().gain(
            self.parameters([extended(part, order, self.task.rates, rng, used=0.0) for part, order in pairs])
        )

    def jacobian(self, x: Array) -> Array:
        controller, (low, high) = self.controller(x), self.caller.ends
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
        for step in np.diag(_STEP * np.maximum(abs(x), 1e-3)):
            up, down = np.minimum(x + step, high), np.maximum(x - step, low)
            slopes.append(
                (self.caller.response(up, points) - self.caller.response(down, points)) / ((up - down).sum() or 1.0)
            )
        sources, lags = self.task.copies
        if self.task.model is not None:
            slopes = [slope @ self.task.model.Phi.inverse().at(points) for slope in slopes]
        slopes_ = (
            np.stack(slopes, axis=-1)[:, :, sources] * (points[:, None, None] ** lags / self.task.link_units)[..., None]
        )
        J = np.zeros((*self.free.shape, len(x)))
        for part, place in zip(controller, self.places, strict=True):
            J[place] = _as_change(part.K, points, slopes_[:, part.controls][:, :, part.reads])
        return J[self.free]

    def limits(self, x: Array) -> Cuts:
        excess, rows = (
            np.concatenate([self.caller.ends[0] - x, x - self.caller.ends[1]]),
            np.vstack([-np.eye(len(x)), np.eye(len(x))]),
        )
        kept = np.flatnonzero(np.isfinite(excess))
        return Cuts(excess[kept], kept.astype(float), np.zeros(len(kept)), lambda: rows[kept])

    def shown(self, x: Array) -> dict[str, Any]:
        return self.caller.named(x)

    def near(self, task: Task, K: System, rng: np.random.Generator) -> Array:
        points = boundary_points(np.geomspace(task.rates[0], task.rates[1], 12), self.discrete)
        wanted = (K if task.model is None else K @ task.model.from_errors).at(points) * self.caller.pattern
        scale = or_one(abs(wanted).max(axis=(1, 2), keepdims=True))

        def errors(x: Array) -> Array:
            task.budget.tick()
            return ((self.caller.response(x, points) - wanted) / scale).ravel().view(float)

        return np.clip(least_squares(errors, self.start, method="trf", max_nfev=30).x, *self.caller.ends)

    def drawn(self, task: Task, rng: np.random.Generator, loop_gain: float = 1.0) -> Array:
        """Around the first values, and with their signs unless they are zero."""
        spread = np.where(
            abs(self.start) > 10 * _STEP,
            self.start * np.exp(rng.standard_normal(len(self.start))),
            rng.standard_normal(len(self.start)),
        )
        return np.clip(spread, *self.caller.ends)


def _as_change(K: System, points: Array, slopes: Array) -> Array:
    """The changes of ``[[D, C], [B, A]]`` that have these effects on the response, by least squares."""
    (p, m), n = K.shape, K.order
    R = np.linalg.inv(points[:, None, None] * np.eye(n) - K.A)
    left = np.concatenate([np.broadcast_to(np.eye(p), (len(points), p, p)), K.C @ R], axis=2)
    right = np.concatenate([np.broadcast_to(np.eye(m), (len(points), m, m)), R @ K.B], axis=1)
    weights = 1 / or_one(abs(slopes).max(axis=(1, 2, 3)))[:, None, None, None]
    effects = (weights * np.einsum("fia,fbj->fijab", left, right).reshape(len(points), p, m, -1)).reshape(
        len(points) * p * m, -1
    )
    wanted, lengths = (weights * slopes).reshape(len(effects), -1), or_one(np.linalg.norm(effects, axis=0))
    found = np.linalg.lstsq(
        np.vstack([effects.real, effects.imag]) / lengths, np.vstack([wanted.real, wanted.imag]), rcond=1e-10
    )[0]
    return (found / lengths[:, None]).reshape(p + n, m + n, -1)
