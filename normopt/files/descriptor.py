"""E x' = A x + B u as x' = A x + B u, and whether a variable called E is that matrix at all."""

from __future__ import annotations

import math

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files.matlab import Model
from normopt.files.matrices import Reader
from normopt.lti.arrays import Array, power_of_two
from normopt.lti.graphs import closure, product

# With its rows and columns scaled, an E of this condition number leaves the model fewer than four digits.
_SINGULAR = 1e12
_OR_NONE = "If it is no descriptor matrix, pass E=None."


def explicit(reader: Reader, A: Array, B: Array, inputs: set[str]) -> tuple[Array, Array]:
    """A and B with the inverse of E applied. `inputs` are the names of the matrices that make up B."""
    E = _given(reader, len(A)) if "E" in reader.given else _found(reader, len(A), inputs)
    if E is None:
        return A, B
    rows = power_of_two(abs(E).max(axis=1))[:, None]
    columns = power_of_two(abs(E / rows).max(axis=0))
    gains = np.linalg.svd(scaled := E / rows / columns, compute_uv=False)
    if gains[-1] <= gains[0] / _SINGULAR:
        raise InvalidProblemError(
            f"E of {reader.source} is singular, or too nearly so: the model has algebraic equations. Eliminate them, "
            f"in MATLAB with ss(P, 'explicit'). {_OR_NONE}"
        )
    right = np.hstack([A, B])
    solved = np.linalg.solve(scaled, right / rows) / columns[:, None]
    if E.diagonal().all():  # pivoting leaves rounding where no path leads, and that would pass for a coupling
        solved = np.where(product(closure(E != 0), right != 0), solved, 0.0)
    return solved[:, : len(A)], solved[:, len(A) :]


def _given(reader: Reader, n: int) -> Array | None:
    return None if reader.given["E"] is None or not reader.array("E").size else reader.matrix("E", n, n)


def _found(reader: Reader, n: int, inputs: set[str]) -> Array | None:
    """The file's E. Outside an object, one that is no matrix of the size of A means something else."""
    scope = reader.scope
    spellings = ("e", "E") if scope.spelling("A") == "a" else ("E", "e")
    for key in (key for key in spellings if key in scope.own):
        value = reader.checked(scope.own[key], key) if isinstance(scope.own, Model) else scope.own[key]
        shape: tuple[int, ...] = getattr(value, "shape", (0,))
        size = math.prod(shape)
        fits = shape == (n, n) or n == size == 1
        if isinstance(scope.own, Model) and size and not fits:
            raise InvalidProblemError(f"E of {scope.source} has shape {shape}, but A has {n} states. Pass E= too.")
        if not (n and fits and value.dtype.kind in "biufc"):
            continue
        other_case = key != spellings[0]
        if other_case and key == "e" and n == 1:
            reader.doubts.append(f"The number e of {scope.source} is ignored. Pass E= if it is the descriptor matrix.")
            return None
        try:
            E = reader.checked(value, key).reshape(n, n)
        except InvalidProblemError as error:
            raise InvalidProblemError(f"{error} {_OR_NONE}") from None
        if np.array_equal(E, np.eye(n)):
            return None
        if {"A", *inputs} <= set(reader.given):
            reader.doubts.append(
                f"The matrix {key} of {scope.source} is ignored, since keywords replace the whole state equation. "
                "Pass E= to apply it to them, or E=None."
            )
            return None
        if other_case or scope.is_loose(key) or "A" in reader.given:
            reader.doubts.append(
                f"The matrix {key} of {scope.source} is applied as in E x' = A x + B u. Pass E= to confirm that. "
                + _OR_NONE
            )
        return E
    return None
