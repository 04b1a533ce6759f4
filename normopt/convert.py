"""python-control objects on the way in and on the way out, and the checks on what users pass."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeAlias, TypeGuard

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix

from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import EPS, Array, frozen
from normopt.lti.domain import margins
from normopt.lti.modes import exact_modes, hidden_modes, unstable
from normopt.lti.polynomials import doubt_at_one, from_polynomials
from normopt.lti.realization import minimal, same_rolloff, unstable_poles
from normopt.lti.riccati import full_column_rank
from normopt.lti.scaling import balance_system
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
_COPY = 1e-6
# Coefficients that leave the poles near z = 1 in this much doubt get a warning, and an error.
_BLURRED = 3e-3
_LOST = 0.1


def is_system(value: object) -> TypeGuard[SystemLike]:
    return isinstance(value, ct.StateSpace | ct.TransferFunction)


def is_listing(value: Any) -> bool:
    """Whether this lists items. A system only seems to, because it can be indexed."""
    return not is_system(value) and np.iterable(value)


def timebase(**systems: Any) -> Timebase:
    """The `dt` that the named systems share. Numbers, matrices and systems with ``dt=None`` go with any."""
    given = {name: system.dt for name, system in systems.items() if is_system(system)}
    dt = None
    try:
        for other in given.values():
            dt = ct.common_timebase(dt, other)
    except ValueError:
        found = ", ".join(f"{name} has dt={value}" for name, value in given.items())
        raise InvalidProblemError(
            f"The systems are in different time bases: {found}. Bring them to one, for instance with control.c2d."
        ) from None
    return dt


def real_array(value: Any, name: str, infinite: bool = False) -> Array:
    """A read-only float copy of a number, nested list, array or sparse matrix."""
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
    if (np.isnan(array) if infinite else ~np.isfinite(array)).any():
        raise InvalidProblemError(f"{name} holds NaN{' or infinity' * (not infinite)}. Check how it was computed.")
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
    """A StateSpace as it is, or a TransferFunction as a minimal realization."""
    if isinstance(value, ct.StateSpace):
        A, B, C, D = (real_array(getattr(value, part), f"{name}.{part}") for part in "ABCD")
        return System(A, B, C, D, bool(dt))
    if not isinstance(value, ct.TransferFunction):
        raise InvalidProblemError(
            f"{name} must be a control.StateSpace or control.TransferFunction, not {type(value).__name__}. "
            "Build one with control.ss(A, B, C, D) or control.tf(num, den)."
        )
    numerators, denominators = (
        [[np.trim_zeros(real_array(entry, name), "f") for entry in row] for row in rows]
        for rows in (value.num_list, value.den_list)
    )
    for i, j in np.ndindex(value.noutputs, value.ninputs):
        if len(numerators[i][j]) > len(denominators[i][j]):
            remedy = "Delay it by a power of 1/z" if dt else "Add a fast pole, such as 1/(s/1000 + 1)"
            raise InvalidProblemError(f"{name}[{i}, {j}] is improper: it has more zeros than poles. {remedy}.")
        if dt and numerators[i][j].any():
            _mind_the_sampling(doubt_at_one(denominators[i][j]), f"{name}[{i}, {j}]")
    try:
        return from_polynomials(numerators, denominators, bool(dt))
    except np.linalg.LinAlgError as error:
        raise InvalidProblemError(
            f"The polynomials of {name} are too ill-conditioned: {error}. Build it as a StateSpace from its factors."
        ) from None


def _mind_the_sampling(doubt: float, name: str) -> None:
    advice = (
        "The sampling is too fine for polynomials in z. Sample the state-space form: control.c2d(control.ss(G), dt)."
    )
    if doubt > _LOST:
        raise InvalidProblemError(
            f"The coefficients of {name} have lost the plant: rounding hides its slow poles. {advice}"
        )
    if doubt > _BLURRED:
        warnings.warn(
            f"The coefficients of {name} fix its slow poles only to about {doubt:.1%}. {advice}", stacklevel=5
        )


def read_gain(value: Any, name: str, dt: Timebase) -> System:
    """A system, or a number or matrix as a static one. A vector is a diagonal."""
    if is_system(value):
        return read_system(value, name, dt)
    gain = real_array(value, name)
    if gain.ndim > 2 or not gain.size:
        raise InvalidProblemError(f"{name} must be a number, a matrix or a system; its shape is {gain.shape}.")
    return System.static(np.diag(gain) if gain.ndim == 1 else np.atleast_2d(gain), bool(dt))


def read_weight(
    value: Any, name: str, dt: Timebase, channels: int, side: str = "inputs", marginal: bool = False
) -> System:
    """A stable weight with `channels` inputs (or outputs). A scalar one applies to every channel.

    A `marginal` one may have poles on the boundary.
    """
    weight = read_gain(value, name, dt)
    if len(poles := unstable_poles(weight)) and marginal:  # rounding in A would split a double integrator
        weight = replace(weight, A=weight.A * (abs(weight.A) > EPS * abs(weight.A).max()))
        poles = unstable_poles(weight)
    if len(poles := poles[margins(poles, bool(dt)) < -4 * EPS] if marginal else poles):
        inside = "1 - 1e-4" if dt else "-1e-4"
        raise InvalidProblemError(
            f"The weight {name} has a pole at {listed(poles)}. A weight lies outside the loop, so no controller can "
            f"stabilize it. Move that pole into the stable region (an integrator to about {inside}). Only w1 of "
            "mixed_sensitivity may have poles on the boundary."
        )
    if weight.shape == (1, 1):
        A, B, C, D = (np.kron(np.eye(channels), part) for part in (weight.A, weight.B, weight.C, weight.D))
        return System(A, B, C, D, weight.discrete)
    if (found := weight.shape[side == "inputs"]) != channels:
        raise InvalidProblemError(f"The weight {name} must be scalar or have {channels} {side}; it has {found}.")
    return weight


def without_hidden_modes(system: System, name: str, *, keep_stable: bool = False) -> System:
    """Drop the modes that no input reaches or no output sees.

    Unstable ones go, with a warning, only where they are artefacts of how the model was put together: on the
    boundary, or copies of a pole that remains. Any other stays, and later shows up as a fixed mode.
    """
    wired = system.wired_states()
    if not keep_stable and not wired.all() and not len(unstable_poles(system.restricted(~wired))):
        system = system.restricted(wired)
    if not system.order or (full_column_rank(system.B.T) and full_column_rank(system.C)):
        return system
    # Removing a stable mode numerically would cost a sparse realization its zeros, and it does no harm.
    tidy_up = not keep_stable and system.wiring().all()
    if not tidy_up and not len(unstable_poles(system)):
        return system
    hidden = hidden_modes(balance_system(system)[0])
    suspects = unstable(hidden, system.discrete)
    if not len(suspects):
        reduced = minimal(system, strict=True) if tidy_up and len(hidden) else system
        return reduced if reduced is system or same_rolloff(system, reduced) else system
    reduced = minimal(system)
    remaining = exact_modes(balance_system(reduced)[0].A, system.discrete)
    on_boundary = abs(margins(suspects, system.discrete)) <= 1e-15 * abs(suspects)
    copied = abs(suspects[:, None] - remaining).min(axis=1, initial=np.inf) <= _COPY * abs(suspects)
    if reduced.order > system.order - len(suspects) or not (on_boundary | copied).all():
        return system
    warnings.warn(
        f"Dropped the modes at {listed(suspects)} from {name}: no input reaches them or no output sees them, as "
        "happens when blocks are stacked. If they are physical, no controller can stabilize them.",
        stacklevel=4,
    )
    return reduced


def to_control(
    system: System, dt: Timebase, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
) -> ct.StateSpace:
    """A new StateSpace that shares no memory with `system`."""
    names = {key: list(value) for key, value in (("inputs", inputs), ("outputs", outputs)) if value}
    return ct.StateSpace(system.A, system.B, system.C, system.D, dt, remove_useless_states=False, **names)


def read_speed(max_speed: float | None, dt: Timebase) -> float:
    if max_speed is not None and dt:
        raise InvalidProblemError(
            "max_speed is for continuous time: a sampled controller has no fast poles. Leave it out."
        )
    return np.inf if max_speed is None else positive_number(max_speed, "max_speed")
