"""A set of problems, whose parameters lie in a box."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from normopt.convert import is_listing, real_array, same_period
from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import Array
from normopt.problem import Problem, UncertainSet
from normopt.workers import pickled

# A positive range that spans more than this factor is sampled evenly in its logarithm.
_WIDE = 5.0


class Uncertain(UncertainSet):
    """Every problem that a function gives for parameters within their ranges. For `tune` and `assess`.

    The worst case is searched for, and not proven. The problems may also have `Unmodelled` dynamics.

    Parameters
    ----------
    function : callable
        ``function(**values)`` returns a `Problem`. Its signals, pattern, delays and time base must not change.
    **ranges : (low, high) or (low, nominal, high)
        By default the nominal value lies in the middle.

    Attributes
    ----------
    nominal : Problem
    ranges : mapping
        The (low, nominal, high) of each parameter.
    """

    def __init__(self, function: Callable[..., Problem], **ranges: Any) -> None:
        if not callable(function):
            raise InvalidProblemError(f"Uncertain needs a function that returns a Problem, not {function!r}.")
        if not ranges:
            raise InvalidProblemError("Uncertain needs the range of at least one parameter, such as k=(0.5, 2).")
        self.function = function
        self.ranges = MappingProxyType({name: _read_range(name, given) for name, given in ranges.items()})
        self.nominal = self._called(self.nominal_values)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickled(self.function), dict(self.ranges))

    def __repr__(self) -> str:
        return f"<Uncertain: {described_ranges(self.ranges)}>"

    @property
    def nominal_values(self) -> dict[str, float]:
        return {name: nominal for name, (_, nominal, _) in self.ranges.items()}

    def at(self, **values: float) -> Problem:
        """The problem for these values. The other parameters are nominal."""
        if unknown := [name for name in values if name not in self.ranges]:
            raise InvalidProblemError(f"There is no parameter {listed(unknown)}. There are {listed(self.ranges)}.")
        values = self.nominal_values | values
        problem = self._called(values)
        if change := _change(problem, self.nominal):
            raise InvalidProblemError(
                f"At {described(values)}, the function of Uncertain changes {change}. One controller and one goal "
                "must fit all its problems, so let only their numbers vary."
            )
        return problem

    def _called(self, values: Mapping[str, float]) -> Problem:
        try:
            problem = self.function(**values)
        except Exception as error:
            raise InvalidProblemError(
                f"At {described(values)}, the function of Uncertain raised {type(error).__name__}: {error} It must "
                "work for all values within the ranges."
            ) from error
        if not isinstance(problem, Problem):
            raise InvalidProblemError(
                f"At {described(values)}, the function of Uncertain returned a {type(problem).__name__}. It must "
                "return a Problem, such as Problem.mixed_sensitivity(G, ...)."
            )
        return problem


def _unpickled(function: bytes, ranges: dict[str, Any]) -> Uncertain:
    return Uncertain(pickle.loads(function), **ranges)


def _read_range(name: str, given: Any) -> tuple[float, float, float]:
    values = real_array(given, f"The range of {name}") if is_listing(given) else np.zeros(0)
    if values.shape not in ((2,), (3,)):
        raise InvalidProblemError(f"The range of {name} must be (low, high) or (low, nominal, high); got {given!r}.")
    low, high = float(values[0]), float(values[-1])
    if not low < high:
        fault = "is empty. Give a value that is known to the function itself" if low == high else "is reversed. Swap it"
        raise InvalidProblemError(f"The range of {name}, from {low:g} to {high:g}, {fault}.")
    nominal = float(values[1]) if len(values) == 3 else (low + high) / 2
    if not low <= nominal <= high:
        raise InvalidProblemError(
            f"The nominal {name}={nominal:g} lies outside its range, from {low:g} to {high:g}. The order is (low, "
            "nominal, high)."
        )
    return low, nominal, high


def _change(problem: Problem, nominal: Problem) -> str:
    """What differs, beyond the numbers."""
    if (problem.names, problem.signals.outputs) != (nominal.names, nominal.signals.outputs):
        return "the number or the names of its signals"
    if problem.uncertainty != nominal.uncertainty:
        return "the blocks of Delta"
    if not same_period(problem.dt, nominal.dt):
        return "the time base"
    if not (np.array_equal(problem.pattern, nominal.pattern) and np.array_equal(problem.lags, nominal.lags)):
        return "the pattern or the delays"
    return "" if problem.model.has_poles_of(nominal.model) else "the poles that w1 has on the boundary"


def described(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


def described_ranges(ranges: Mapping[str, tuple[float, float, float]]) -> str:
    return listed(f"{name} from {low:g} to {high:g}" for name, (low, _, high) in ranges.items())


def values_at(plants: Uncertain, shares: Array) -> dict[str, float]:
    """The values that lie these shares of the way through their ranges. The ends are exact."""
    values = {}
    for (name, (low, _, high)), share in zip(plants.ranges.items(), map(float, shares), strict=True):
        inner = low * (high / low) ** share if 0 < _WIDE * low < high else low + share * (high - low)
        values[name] = high if share >= 1 else min(max(inner, low), high)
    return values


def shares_of(plants: Uncertain, values: Mapping[str, float]) -> Array:
    """The inverse of `values_at`."""
    shares = []
    for name, (low, _, high) in plants.ranges.items():
        scaled = np.array([low, values[name], high])
        scaled = np.log(scaled) if 0 < _WIDE * low < high else scaled
        shares.append((scaled[1] - scaled[0]) / (scaled[2] - scaled[0]))
    return np.array(shares)
