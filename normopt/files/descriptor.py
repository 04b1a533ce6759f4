"""Descriptor models ``E x' = A x + B u``: deciding whether a file's E is that matrix, and eliminating it."""

from __future__ import annotations

import math

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files.matlab import Undecodable
from normopt.files.matrices import Reader
from normopt.files.objects import Model
from normopt.lti.arrays import Array, power_of_two
from normopt.lti.graphs import closure, product

# With its rows and columns scaled, an E of this condition number leaves the model fewer than four digits.
_SINGULAR = 1e12
_OR_NONE = "If it is no descriptor matrix, pass E=None."


def explicit(reader: Reader, A: Array, B: Array, inputs: set[str]) -> tuple[Array, Array]:
    """Return A and B with the inverse of E applied. `inputs` are the names of the matrices that make up B."""
    E = _from_keyword(reader, len(A)) if "E" in reader.given else _from_file(reader, len(A), inputs)
    if E is None:
        return A, B
    rows = power_of_two(abs(E).max(axis=1))[:, None]
    columns = power_of_two(abs(E / rows).max(axis=0))
    scaled = E / rows / columns
    singular_values = np.linalg.svd(scaled, compute_uv=False)
    if singular_values[-1] <= singular_values[0] / _SINGULAR:
        raise InvalidProblemError(
            f"E of {reader.source} is singular, or too nearly so: the model has algebraic equations. Eliminate them, "
            f"in MATLAB with ss(P, 'explicit'). {_OR_NONE}"
        )
    right = np.hstack([A, B])
    solved = np.linalg.solve(scaled, right / rows) / columns[:, None]
    if E.diagonal().all():  # Pivoting leaves rounding errors where no path leads, and those would look like couplings.
        solved = np.where(product(closure(E != 0), right != 0), solved, 0.0)
    return solved[:, : len(A)], solved[:, len(A) :]


def _from_keyword(reader: Reader, n: int) -> Array | None:
    if reader.given["E"] is None or not reader.array("E").size:
        return None
    return reader.matrix("E", n, n)


def _from_file(reader: Reader, n: int, inputs: set[str]) -> Array | None:
    """Return the file's descriptor matrix, or None if there is none to apply.

    Outside an object, a variable E that is not a matrix of the size of A is taken to mean something else.
    """
    scope = reader.scope
    spellings = ("e", "E") if scope.spelling("A") == "a" else ("E", "e")
    in_object = isinstance(scope.members, Model)
    for key in spellings:
        if key not in scope.members:
            continue
        value = scope.members[key]
        if isinstance(value, Undecodable):
            raise InvalidProblemError(f"{key} of {scope.source} {value.complaint}. {_OR_NONE}")
        if in_object:
            value = reader.checked(value, key)
        shape: tuple[int, ...] = getattr(value, "shape", (0,))
        size = math.prod(shape)
        fits = shape == (n, n) or n == size == 1
        if in_object and size and not fits:
            raise InvalidProblemError(f"E of {scope.source} has shape {shape}, but A has {n} states. Pass E= too.")
        if not (n and fits and value.dtype.kind in "biufc"):
            continue
        other_case = key != spellings[0]
        if other_case and key == "e" and n == 1:
            reader.warnings.append(
                f"The number e of {scope.source} is ignored. Pass E= if it is the descriptor matrix."
            )
            return None
        try:
            E = reader.checked(value, key).reshape(n, n)
        except InvalidProblemError as error:
            raise InvalidProblemError(f"{error} {_OR_NONE}") from None
        if np.array_equal(E, np.eye(n)):
            return None
        if {"A", *inputs} <= set(reader.given):
            reader.warnings.append(
                f"The matrix {key} of {scope.source} is ignored, since keywords replace the whole state equation. "
                "Pass E= to apply it to them, or E=None."
            )
            return None
        if other_case or scope.is_loose(key) or "A" in reader.given:
            reader.warnings.append(
                f"The matrix {key} of {scope.source} is applied as in E x' = A x + B u. Pass E= to confirm that. "
                + _OR_NONE
            )
        return E
    return None
