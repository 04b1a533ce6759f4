"""The forms that users can give a controller."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import WeightLike, is_listing, positive_number, real_array, whole_number
from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import Array


class Form:
    """Base of `FixedOrder`, `PID` and `Tunable`."""


@dataclass(frozen=True)
class FixedOrder(Form):
    """At most so many states a station. 0 is a static gain.

    Parameters
    ----------
    order : int or sequence of int
        One number for all stations, or one for each, in the order of their first controls. A station is a set of
        controls that read the same measurements with the same delays. Delay lines do not count.
    """

    order: int | Sequence[int]

    def __post_init__(self) -> None:
        read = partial(whole_number, name="order", least=0)
        given: Any = self.order
        object.__setattr__(self, "order", tuple(map(read, given)) if is_listing(given) else read(given))

    def each(self, stations: int) -> list[int]:
        if isinstance(self.order, int):
            return [self.order] * stations
        if len(self.order) != stations:
            raise InvalidProblemError(
                f"FixedOrder lists {len(self.order)} orders, but the pattern has {stations} stations: sets of controls "
                "that read the same measurements. Give one number, or one for each."
            )
        return list(self.order)


@dataclass(frozen=True)
class PID(Form):
    """``kp + ki / s + kd s / (tf s + 1)`` on each link. In discrete time, s stands for ``(z - 1) / (dt z)``.

    Parameters
    ----------
    terms : {"P", "I", "PI", "PD", "PID"}
    filter_time : float, optional
        The time constant tf of every derivative. By default each is tuned.
    """

    terms: str = "PID"
    filter_time: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.terms, str) or self.terms.upper() not in ("P", "I", "PI", "PD", "PID"):
            raise InvalidProblemError(f'terms must be "P", "I", "PI", "PD" or "PID"; got {self.terms!r}.')
        object.__setattr__(self, "terms", self.terms.upper())
        if self.filter_time is not None:
            if "D" not in self.terms:
                raise InvalidProblemError(f"PID({self.terms!r}) has no derivative to filter. Leave filter_time out.")
            object.__setattr__(self, "filter_time", positive_number(self.filter_time, "filter_time", below=np.inf))


class Tunable(Form):
    """A controller of your own form: ``function(**parameters)``, which returns a python-control system or a matrix.

    Parameters
    ----------
    function : callable
        It must be smooth, and keep its order, the pattern and any delays.
    bounds : dict, optional
        ``name: (low, high)``, with None for no limit. The function is never called outside them.
    **initial : float or array_like
        The parameters, and the values to start from.
    """

    def __init__(
        self,
        function: Callable[..., WeightLike],
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        **initial: ArrayLike,
    ) -> None:
        if not callable(function) or not initial:
            raise InvalidProblemError(
                "Tunable needs a function and its parameters' first values, as in Tunable(f, gain=1)."
            )
        if not isinstance(bounds := {} if bounds is None else bounds, Mapping) or set(bounds) - set(initial):
            raise InvalidProblemError(f"bounds must be a dict whose keys are among {listed(initial)}; got {bounds!r}.")
        self.function, self.initial = function, {name: real_array(value, name) for name, value in initial.items()}
        self.bounds = {
            name: _limits(name, value, bounds.get(name, (None, None))) for name, value in self.initial.items()
        }

    def __repr__(self) -> str:
        return f"Tunable({getattr(self.function, '__name__', 'function')}, {', '.join(self.initial)})"


def _limits(name: str, value: Array, pair: Any) -> tuple[Array, Array]:
    try:
        low, high = (
            np.broadcast_to(np.array(none if end is None else end, dtype=float), value.shape)
            for end, none in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InvalidProblemError(
            f"The bounds of {name} must be (low, high), each None, a number or in its shape; got {pair!r}."
        ) from None
    if not ((low <= value) & (value <= high)).all():
        raise InvalidProblemError(f"The first value of {name} lies outside its bounds {pair!r}. Move one of them.")
    return low, high
