"""Calling the function of a `Tunable`, and checking what it returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.sparsity.delays import early_links
from normopt.sparsity.patterns import forbidden_links
from normopt.tuning.structures.forms import Tunable

# The step of a finite difference, relative to the parameter.
STEP = 1e-6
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
    exact: tuple[int, ...] = ()  # the parameters that may reach their bounds

    def joined(self, values: Iterable[Any]) -> Array:
        return np.concatenate([np.ravel(value) for value in values]).astype(float)

    @cached_property
    def scale(self) -> Array:
        return self.joined(np.where(value, abs(value), abs(value).max() or 1.0) for value in self.form.initial.values())

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        low, high = (self.joined(pair[side] for pair in self.form.bounds.values()) / self.scale for side in (0, 1))
        inside = np.minimum(_INSIDE, (high - low) / 2)
        inside[list(self.exact)] = 0
        return low + inside, high - inside

    def vector(self, parameters: Mapping[str, Any]) -> Array:
        """An exact zero is moved a little, because it can hide a part of the form."""
        x = self.joined(parameters[name] for name in self.form.initial) / self.scale
        return np.clip(np.where(x, x, 10 * STEP), *self.ends)

    def named(self, x: Array) -> dict[str, Any]:
        first = self.form.initial
        pieces = np.split(np.clip(x, *self.ends) * self.scale, np.cumsum([value.size for value in first.values()])[:-1])
        return {
            name: piece.reshape(value.shape) if value.ndim else piece.item()
            for (name, value), piece in zip(first.items(), pieces, strict=True)
        }

    def __call__(self, x: Array) -> Any:
        parameters = self.named(x)
        try:
            controller = self.form.function(**parameters)
        except Exception as error:
            raise self.refusal(
                x, f"raised {error!r}", "Mend it, or keep the parameters where it works with bounds="
            ) from error
        if self.declared is not None and declared_order(controller) != self.declared:
            raise self.refusal(
                x, f"changed its order from {self.declared} to {declared_order(controller)}", "It must keep one form"
            )
        return controller

    def system(self, x: Array) -> System:
        controller = self(x)
        try:
            K = self.network.read_gain(controller, "its result")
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
        controller = self(x)
        if isinstance(controller, ct.TransferFunction):  # with no need to realize it
            return np.moveaxis(controller(points, squeeze=False), 2, 0)
        return self.network.read_gain(controller, "its result").at(points)

    def refusal(self, x: Array, what: str, advice: str) -> InvalidProblemError:
        values = ", ".join(
            f"{name}={np.array2string(np.asarray(value), precision=6)}" for name, value in self.named(x).items()
        )
        return InvalidProblemError(f"The function of the Tunable {what}, at {values}. {advice}.")


def declared_order(controller: Any) -> int:
    if isinstance(controller, ct.TransferFunction):
        return sum(len(entry) - 1 for row in controller.den_list for entry in row)
    return int(getattr(controller, "nstates", 0))
