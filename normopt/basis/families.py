"""The bases that users can name. All are pole lists for the one orthonormal construction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import whole_number
from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import Array
from normopt.lti.domain import margins


class Basis:
    """A constant, and one orthonormal function for each of `poles`. Base of `FIR`, `Laguerre` and `Ritz`."""

    @property
    def poles(self) -> Array:
        """The poles, with both members of each complex pair."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of functions, the constant included."""
        return len(self.poles) + 1


@dataclass(frozen=True)
class FIR(Basis):
    """``Q = Q0 + Q1 / z + ...`` with `taps` coefficients in all. Discrete time only."""

    taps: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "taps", whole_number(self.taps, "taps"))

    @property
    def poles(self) -> Array:
        return np.zeros(self.taps - 1)

    @property
    def size(self) -> int:
        return self.taps


@dataclass(frozen=True)
class Laguerre(Basis):
    """A constant and `terms` Laguerre functions with one real, stable `pole` (negative in continuous time)."""

    pole: float
    terms: int

    def __post_init__(self) -> None:
        pole = _numbers(self.pole)
        if pole.size != 1 or pole.imag.any():
            raise InvalidProblemError(f"A Laguerre basis has one real pole; got {self.pole!r}. For others, use Ritz.")
        object.__setattr__(self, "pole", float(pole.real[0]))
        object.__setattr__(self, "terms", whole_number(self.terms, "terms", least=0))

    @property
    def poles(self) -> Array:
        return np.full(self.terms, self.pole)

    @property
    def size(self) -> int:
        return self.terms + 1


class Ritz(Basis):
    """A constant and the orthonormal functions with the given stable `poles`, which may repeat.

    A complex pole brings its conjugate, whether or not that is listed too.
    """

    def __init__(self, poles: ArrayLike) -> None:
        complete: list[complex] = []
        awaited: list[complex] = []
        for pole in map(complex, _numbers(poles)):
            partner = next((other for other in awaited if abs(other - pole) <= 1e-10 * abs(pole)), None)
            if partner is not None:
                awaited.remove(partner)
            elif pole.imag:
                complete += [complex(pole.real, abs(pole.imag)), complex(pole.real, -abs(pole.imag))]
                awaited.append(pole.conjugate())
            else:
                complete.append(pole)
        self._poles = tuple(complete)

    @property
    def poles(self) -> Array:
        poles = np.array(self._poles, dtype=complex)
        return poles if poles.imag.any() else poles.real

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ritz) and self._poles == other._poles

    def __hash__(self) -> int:
        return hash(self._poles)

    def __repr__(self) -> str:
        return f"Ritz([{listed(self._poles)}])"


def _numbers(poles: Any) -> Array:
    try:
        array = np.array(poles, dtype=complex).ravel()
    except (TypeError, ValueError):
        raise InvalidProblemError(f"The poles of a basis must be numbers; got {poles!r}.") from None
    if not np.isfinite(array).all():
        raise InvalidProblemError(f"The poles of a basis must be finite numbers; got {poles!r}.")
    return array


def require_basis(basis: object) -> Basis:
    if not isinstance(basis, Basis):
        raise InvalidProblemError(f"basis must be FIR(taps), Laguerre(pole, terms) or Ritz(poles); got {basis!r}.")
    return basis


def stable_poles(basis: Basis, discrete: bool) -> Array:
    """The poles of a user's basis, checked against the problem's time domain."""
    if isinstance(basis, FIR) and not discrete:
        raise InvalidProblemError("An FIR basis needs a discrete-time plant. Use Laguerre(pole, terms) or Ritz(poles).")
    poles = basis.poles.astype(complex)
    bad = np.unique(poles[margins(poles, discrete) <= 0])
    if len(bad):
        region = "inside the unit circle" if discrete else "in the open left half-plane"
        raise InvalidProblemError(f"The basis pole {listed(bad)} is not stable. Every pole must lie {region}.")
    return poles


def with_taps(basis: Basis, taps: int) -> Basis:
    """Return the basis with its zero poles first, and with enough of them that its first functions are these taps."""
    poles = basis.poles
    if len(poles) >= taps - 1 and not poles[: max(taps - 1, 0)].any():
        return basis
    others = poles[poles != 0]
    if not len(others):
        return FIR(taps)
    zeros = np.zeros(max(taps - 1, len(poles) - len(others)))
    return Ritz(np.append(zeros, others))
