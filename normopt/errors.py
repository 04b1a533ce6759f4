"""The errors that normopt raises. All of them survive pickling, with their attributes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class NormoptError(Exception):
    """The base class of every error that normopt raises on purpose."""


class InvalidProblemError(NormoptError, ValueError):
    """The input is malformed, or too large for the memory limit."""


class NotQuadraticallyInvariantError(NormoptError):
    """The pattern or the delays are not quadratically invariant (QI) under the plant, so the problem is not convex.

    Attributes
    ----------
    superset : ndarray of bool
        The smallest QI pattern that contains the given one.
    delays : ndarray
        The longest QI delays that exceed none of the given ones. They are infinite outside `superset`. In continuous
        time they are zero within it.
    """

    def __init__(self, message: str, superset: ArrayLike = (), delays: ArrayLike | None = None) -> None:
        super().__init__(message)
        self.superset: NDArray[np.bool_] = np.array(superset, dtype=bool)
        if delays is None:
            delays = np.where(self.superset, 0, np.inf)
        self.delays: NDArray[Any] = np.array(delays, float)


class NotStabilizableError(NormoptError):
    """No controller with the pattern stabilizes the plant.

    Attributes
    ----------
    fixed_modes : ndarray
        The unstable modes that no admissible controller moves, with multiplicity.
    """

    def __init__(self, message: str, fixed_modes: ArrayLike = ()) -> None:
        super().__init__(message)
        self.fixed_modes: NDArray[Any] = np.array(fixed_modes)


class InfeasibleError(NormoptError):
    """The H2 norm is infinite under every controller, or the constraints cannot be met.

    Attributes
    ----------
    constraints : tuple of str
        The constraints in conflict.
    proven : bool
        True if it is proven that no controller can succeed, either of any order or of the form that the message
        names. False if the search only failed to find one.
    lower_bound : float or None
        If a norm is constrained to less than it can be, this is the proven lower bound on that norm.
    design : Design or None
        From `tune`, the nearest miss: the checked design whose worst relative violation is least. None if no start
        stabilized, or if a proof made the search needless. A sweep's checkpoint does not keep it.
    """

    design: Any = None

    def __init__(
        self, message: str, constraints: Iterable[str] = (), proven: bool = False, lower_bound: float | None = None
    ) -> None:
        super().__init__(message)
        self.constraints = tuple(constraints)
        self.proven = proven
        self.lower_bound = lower_bound


class SolverError(NormoptError):
    """The computation ended without a controller that passed the final check."""


def guarded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a public function, so that a breakdown of the linear algebra reaches users as a `SolverError`."""

    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return function(*args, **kwargs)
        except np.linalg.LinAlgError as error:
            raise SolverError(
                f"{function.__name__} broke down numerically: {error}. The plant may be close to losing "
                "controllability or observability, or its loop close to ill-posed. Try a simpler or rescaled model."
            ) from error

    return wrapper


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message. Numbers get six digits, and the items after the first `most` are only counted."""
    words = [_as_word(item) for item in items]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def _as_word(item: object) -> str:
    if isinstance(item, float | complex):
        return f"{item:.6g}" if item.imag else f"{item.real + 0.0:.6g}"
    return str(item)
