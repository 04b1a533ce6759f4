"""Conversions from and to python-control objects, and the checks on what users pass."""

from __future__ import annotations

import math
import numbers
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias, TypeGuard

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix

from normopt.budget import MEMORY_LIMIT
from normopt.errors import InvalidProblemError, listed
from normopt.lti.analysis.modes import exact_modes, hidden_modes, unstable
from normopt.lti.arrays import EPS, Array, frozen
from normopt.lti.domain import margins
from normopt.lti.models.polynomials import doubt_at_one, from_polynomials
from normopt.lti.models.realization import minimal, same_rolloff, unstable_poles
from normopt.lti.models.scaling import balance_system
from normopt.lti.optimal.riccati import full_column_rank
from normopt.lti.system import System

Timebase: TypeAlias = float | bool | None
SystemLike: TypeAlias = ct.StateSpace | ct.TransferFunction
# A system, or a number or matrix as a static one.
WeightLike: TypeAlias = SystemLike | ArrayLike
# Zeros and ones, dense or sparse. None allows every link.
PatternLike: TypeAlias = ArrayLike | sparray | spmatrix | None
# Signals by index or name. None is all of them.
Signals: TypeAlias = int | str | slice | Sequence[int | str] | None
FilePath: TypeAlias = str | PathLike[str]

# A hidden pole is a copy of a remaining one when they agree to this relative distance.
_SAME_POLE = 1e-6
# If a polynomial's coefficients leave its poles near z = 1 in this much relative doubt, it gets a warning or an error.
_POLE_DOUBT_WARNING = 3e-3
_POLE_DOUBT_ERROR = 0.1
# Two periods are the same if they agree to this share. An absolute tolerance would take 10 ns for continuous time.
_SAME_PERIOD = 1e-5
# Realizing a transfer function of degree n takes about this many bytes times n squared.
_REALIZATION_BYTES = 100.0
# The names that python-control gives to signals that the user has not named.
_DEFAULT_NAME = re.compile(r"[uy]\[\d+\]")


def is_system(value: object) -> TypeGuard[SystemLike]:
    return isinstance(value, ct.StateSpace | ct.TransferFunction)


def is_listing(value: Any) -> bool:
    """Tell whether the value is a collection of items. A system can be indexed, but does not count as one."""
    return not is_system(value) and np.iterable(value)


def timebase(**systems: Any) -> Timebase:
    """Return the `dt` that the named systems share. Numbers, matrices and systems with ``dt=None`` fit any."""
    return shared_timebase({name: system.dt for name, system in systems.items() if is_system(system)})


def shared_timebase(given: Mapping[str, Timebase]) -> Timebase:
    """Return the time base that fits all of these. None fits any time base, and True fits any sampling period."""
    shared: Timebase = None
    for dt in given.values():
        if dt is None or (dt is True and shared):
            continue
        if shared is None or (shared is True and dt):
            shared = dt
        elif not same_period(shared, dt):
            timebases = ", ".join(f"{name} has dt={value}" for name, value in given.items())
            raise InvalidProblemError(
                f"The systems are in different time bases: {timebases}. Bring them to one, for instance with "
                "control.c2d."
            )
    return shared


def same_period(first: Timebase, second: Timebase) -> bool:
    """Tell whether two time bases have the same period. None stands for continuous time, and True for a period of 1."""
    return math.isclose(first or 0, second or 0, rel_tol=_SAME_PERIOD)


def displaced_signals(given: Sequence[str], expected: Sequence[str]) -> list[str]:
    """Return the names that both lists hold, but in different places. Default names, such as y[0], do not count."""
    if len(given) != len(expected):
        return []
    given, expected = _comparable_names(given, expected)
    known = set(expected)
    return [
        name
        for name, other in zip(given, expected, strict=True)
        if name != other and name in known and not _DEFAULT_NAME.fullmatch(name.lstrip("_"))
    ]


def signal_order(given: Sequence[str], expected: Sequence[str], what: str) -> list[int]:
    """Return the index of each expected signal among the given ones.

    Signals are paired by position, unless that would misplace a name. They are then paired by name.
    """
    displaced = displaced_signals(given, expected)
    if not displaced:
        return list(range(len(expected)))
    given_names, expected_names = _comparable_names(given, expected)
    if set(given_names) != set(expected_names):
        raise InvalidProblemError(
            f"The {what} are {listed(given)}, and the plant has {listed(expected)}. Pairing them by position would "
            f"misplace {listed(displaced)}, and the other names do not match. Give both the same names."
        )
    return [given_names.index(name) for name in expected_names]


def _comparable_names(first: Sequence[str], second: Sequence[str]) -> tuple[list[str], list[str]]:
    """Strip the underscores that `Problem.P` puts before a repeated name, unless a list would then hold duplicates."""
    bare_first = [name.lstrip("_") for name in first]
    bare_second = [name.lstrip("_") for name in second]
    if len(set(bare_first)) < len(first) or len(set(bare_second)) < len(second):
        return list(first), list(second)
    return bare_first, bare_second


def least_order(value: Any) -> int:
    """Return a lower bound on the order of a system, without realizing it.

    This is the number of states of a StateSpace, or the highest degree of a denominator of a transfer matrix.
    """
    if isinstance(value, ct.TransferFunction):
        return max((len(entry) - 1 for row in value.den_list for entry in row), default=0)
    return int(value.nstates) if isinstance(value, ct.StateSpace) else 0


def real_array(value: Any, name: str, infinite: bool = False) -> Array:
    """Return a read-only float copy of a number, nested list, array or sparse matrix. `infinite` permits infinity."""
    if is_system(value):
        raise InvalidProblemError(f"{name} must be made of real numbers; got a {type(value).__name__}.")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise InvalidProblemError(f"{name} has rows of different lengths. Pass a rectangular matrix.") from None
    if array.dtype.kind == "c" and array.imag.any():
        raise InvalidProblemError(f"{name} has complex entries. Only real systems and matrices are supported.")
    if array.dtype.kind not in "biufc":
        raise InvalidProblemError(f"{name} must be made of real numbers; got {type(value).__name__} ({array.dtype}).")
    if infinite and np.isnan(array).any():
        raise InvalidProblemError(f"{name} holds NaN. Check how it was computed.")
    if not infinite and not np.isfinite(array).all():
        raise InvalidProblemError(f"{name} holds NaN or infinity. Check how it was computed.")
    return frozen(array.real)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) < np.inf:
        raise InvalidProblemError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if float(value) % 1:
        raise InvalidProblemError(f"{name} must be a whole number; got {value!r}.")
    return int(float(value))


def positive_number(value: Any, name: str, below: float | None = None) -> float:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, numbers.Real) and float(value) > 0 and (below is None or float(value) < below):
        return float(value)
    wanted = "a positive number" if below in (None, np.inf) else f"a number between 0 and {below:g}"
    raise InvalidProblemError(f"{name} must be {wanted}; got {value!r}.")


def read_system(value: Any, name: str, dt: Timebase) -> System:
    """Read a StateSpace as it is, or a TransferFunction as a minimal realization."""
    if isinstance(value, ct.StateSpace):
        A, B, C, D = (real_array(getattr(value, letter), f"{name}.{letter}") for letter in "ABCD")
        return System(A, B, C, D, bool(dt))
    if not isinstance(value, ct.TransferFunction):
        raise InvalidProblemError(
            f"{name} must be a control.StateSpace or control.TransferFunction, not {type(value).__name__}. "
            "Build one with control.ss(A, B, C, D) or control.tf(num, den)."
        )
    size = _REALIZATION_BYTES * least_order(value) ** 2
    if size > MEMORY_LIMIT:
        raise InvalidProblemError(
            f"{name} has the degree {least_order(value)}. Realizing it would need about {size / 1e9:.3g} GB, more than "
            f"the limit of {MEMORY_LIMIT / 1e9:.3g} GB. If that is a delay, sample more slowly."
        )
    numerators = _read_polynomials(value.num_list, name)
    denominators = _read_polynomials(value.den_list, name)
    for i, j in np.ndindex(value.noutputs, value.ninputs):
        if len(numerators[i][j]) > len(denominators[i][j]):
            remedy = "Delay it by a power of 1/z" if dt else "Add a fast pole, such as 1/(s/1000 + 1)"
            raise InvalidProblemError(f"{name}[{i}, {j}] is improper: it has more zeros than poles. {remedy}.")
        if dt and numerators[i][j].any():
            _check_pole_accuracy(doubt_at_one(denominators[i][j]), f"{name}[{i}, {j}]")
    try:
        return from_polynomials(numerators, denominators, bool(dt))
    except np.linalg.LinAlgError as error:
        raise InvalidProblemError(
            f"The polynomials of {name} are too ill-conditioned: {error}. Build it as a StateSpace from its factors."
        ) from None


def _read_polynomials(rows: Any, name: str) -> list[list[Array]]:
    """Read a matrix of polynomials, and drop their leading zeros."""
    return [[np.trim_zeros(real_array(entry, name), "f") for entry in row] for row in rows]


def _check_pole_accuracy(doubt: float, name: str) -> None:
    """Warn or raise if the coefficients of a polynomial in z are too coarse to fix its poles near z = 1."""
    advice = (
        "The sampling is too fine for polynomials in z. Sample the state-space form: control.c2d(control.ss(G), dt)."
    )
    if doubt > _POLE_DOUBT_ERROR:
        raise InvalidProblemError(
            f"The coefficients of {name} have lost the plant: rounding hides its slow poles. {advice}"
        )
    if doubt > _POLE_DOUBT_WARNING:
        warnings.warn(
            f"The coefficients of {name} fix its slow poles only to about {doubt:.1%}. {advice}", stacklevel=5
        )


def read_gain(value: Any, name: str, dt: Timebase) -> System:
    """Read a system, or a number or matrix as a static system. A vector stands for a diagonal matrix."""
    if is_system(value):
        return read_system(value, name, dt)
    gain = real_array(value, name)
    if gain.ndim > 2 or not gain.size:
        raise InvalidProblemError(f"{name} must be a number, a matrix or a system; its shape is {gain.shape}.")
    return System.static(np.diag(gain) if gain.ndim == 1 else np.atleast_2d(gain), bool(dt))


def read_weight(
    value: Any, name: str, dt: Timebase, channels: int, side: str = "inputs", marginal: bool = False
) -> System:
    """Read a stable weight that has `channels` signals on the given `side`. A scalar weight applies to every channel.

    If `marginal` is true, the weight may have poles on the stability boundary.
    """
    weight = read_gain(value, name, dt)
    poles = unstable_poles(weight)
    if marginal and len(poles):
        # Rounding errors in A would split a double integrator into a stable and an unstable pole.
        significant = abs(weight.A) > EPS * abs(weight.A).max()
        weight = replace(weight, A=weight.A * significant)
        poles = unstable_poles(weight)
        poles = poles[margins(poles, bool(dt)) < -4 * EPS]
    if len(poles):
        inside = "1 - 1e-4" if dt else "-1e-4"
        raise InvalidProblemError(
            f"The weight {name} has a pole at {listed(poles)}. A weight lies outside the loop, so no controller can "
            f"stabilize it. Move that pole into the stable region (an integrator to about {inside}). Only w1 of "
            "mixed_sensitivity may have poles on the boundary."
        )
    if weight.shape == (1, 1):
        A, B, C, D = (np.kron(np.eye(channels), matrix) for matrix in (weight.A, weight.B, weight.C, weight.D))
        return System(A, B, C, D, weight.discrete)
    count = weight.shape[1] if side == "inputs" else weight.shape[0]
    if count != channels:
        raise InvalidProblemError(f"The weight {name} must be scalar or have {channels} {side}; it has {count}.")
    return weight


def without_hidden_modes(system: System, name: str, *, keep_stable: bool = False) -> System:
    """Drop the modes that no input reaches or no output sees.

    An unstable mode is dropped, with a warning, only if it is an artefact of how the model was put together: it lies
    on the stability boundary, or is a copy of a pole that remains. Any other stays, and later shows up as a fixed mode.
    """
    wired = system.wired_states()
    if not keep_stable and not wired.all() and not len(unstable_poles(system.restricted(~wired))):
        system = system.restricted(wired)
    if not system.order or (full_column_rank(system.B.T) and full_column_rank(system.C)):
        return system
    # Removing a stable mode numerically would cost a sparse realization its zeros, and it does no harm.
    drop_stable = not keep_stable and system.wiring().all()
    if not drop_stable and not len(unstable_poles(system)):
        return system
    hidden = hidden_modes(balance_system(system)[0])
    unstable_hidden = unstable(hidden, system.discrete)
    if not len(unstable_hidden):
        if not (drop_stable and len(hidden)):
            return system
        reduced = minimal(system, strict=True)
        return reduced if reduced is system or same_rolloff(system, reduced) else system
    reduced = minimal(system)
    remaining = exact_modes(balance_system(reduced)[0].A, system.discrete)
    on_boundary = abs(margins(unstable_hidden, system.discrete)) <= 1e-15 * abs(unstable_hidden)
    distances = abs(unstable_hidden[:, None] - remaining).min(axis=1, initial=np.inf)
    copied = distances <= _SAME_POLE * abs(unstable_hidden)
    if reduced.order > system.order - len(unstable_hidden) or not (on_boundary | copied).all():
        return system
    warnings.warn(
        f"Dropped the modes at {listed(unstable_hidden)} from {name}: no input reaches them or no output sees them, as "
        "happens when blocks are stacked. If they are physical, no controller can stabilize them.",
        stacklevel=4,
    )
    return reduced


def to_control(
    system: System, dt: Timebase, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
) -> ct.StateSpace:
    """Return a new StateSpace that shares no memory with `system`."""
    names = {key: list(value) for key, value in (("inputs", inputs), ("outputs", outputs)) if value}
    return ct.StateSpace(system.A, system.B, system.C, system.D, dt, remove_useless_states=False, **names)


def read_speed(max_speed: float | None, dt: Timebase) -> float:
    """Read the limit on the speed of the controller's poles. It is infinite if none is given."""
    if max_speed is not None and dt:
        raise InvalidProblemError(
            "max_speed is for continuous time: a sampled controller has no fast poles. Leave it out."
        )
    return np.inf if max_speed is None else positive_number(max_speed, "max_speed")
