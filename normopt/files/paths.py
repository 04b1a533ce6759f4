"""Places in a file, written as in MATLAB: ``rig.plant``, ``models{2}``, ``runs(3).G`` and ``models(:,:,2)``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from normopt.files.matlab import StructArray, is_cell

_INDICES = r"\d{1,18}(?:,\d{1,18})*"
_STEP = re.compile(rf"(?:^|\.)(?P<field>[^.{{}}()]+)|\{{(?P<cell>{_INDICES})\}}|\((?P<struct>{_INDICES})\)")
_OF_MODEL_ARRAY = re.compile(rf"\(:,:,({_INDICES})\)$")


def root(path: str, variables: dict[str, Any]) -> str:
    """Return the name of the variable in which the path starts."""
    return path if path in variables else re.split(r"[.{(]", path)[0]


def split_model_index(path: str, variables: dict[str, Any]) -> tuple[str, str | None]:
    """Split a path into that of an array of models and the indices into it. The indices are None if it has none."""
    if path in variables:
        return path, None
    path = "".join(path.split())
    match = _OF_MODEL_ARRAY.search(path)
    return (path[: match.start()], match[1]) if match else (path, None)


def levels(variables: dict[str, Any], path: str) -> list[Any]:
    """List the value at `path`, or None if there is none, and then everything that encloses it, innermost first."""
    if path in variables:
        return [variables[path], variables]
    visited: list[Any] = [variables]
    position = 0
    while position < len(path):
        if (step := _STEP.match(path, position)) is None:
            return [None]
        visited.append(_entered(visited[-1], step))
        position = step.end()
    return visited[::-1]


def _entered(value: Any, step: re.Match[str]) -> Any:
    """Follow one step of a path into a struct, a cell or an array of structs. Return None if it leads nowhere."""
    if step["field"]:
        return value.get(step["field"]) if isinstance(value, dict) else None
    if step["cell"] and is_cell(value):
        array = value
    elif step["struct"] and isinstance(value, StructArray):
        array = value.structs
    else:
        return None
    position = position_of(step["cell"] or step["struct"], array.shape)
    return None if position is None else array.ravel(order="F")[position]


def position_of(indices: str, shape: tuple[int, ...]) -> int | None:
    """Convert MATLAB's indices to one position, counted from 0 and column by column. None means out of range."""
    numbers = [int(index) for index in indices.split(",")]
    last = len(numbers) - 1
    shape += (1,) * len(numbers)
    sides = (*shape[:last], math.prod(shape[last:]))  # The last index runs through all remaining axes.
    if not all(1 <= number <= side for number, side in zip(numbers, sides, strict=True)):
        return None
    return sum((number - 1) * math.prod(sides[:axis]) for axis, number in enumerate(numbers))


def indices_of(position: int, shape: tuple[int, ...]) -> str:
    """Convert a position back to MATLAB's indices. A vector gets a single index."""
    if sum(side > 1 for side in shape) <= 1:
        return str(position + 1)
    return ",".join(str(index + 1) for index in np.unravel_index(position, shape, order="F"))


def contents(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of everything in a struct, cell or array of structs, at any depth."""
    for inner_path, inner in _children(value, path):
        yield inner_path, inner
        yield from contents(inner, inner_path)


def _children(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield from ((f"{path}.{key}" if path else key, inner) for key, inner in value.items())
    elif is_cell(value):
        for position, inner in enumerate(value.ravel(order="F")):
            yield path + "{" + indices_of(position, value.shape) + "}", inner
    elif isinstance(value, StructArray):
        for position, inner in enumerate(value.structs.ravel(order="F")):
            yield path + "(" + indices_of(position, value.structs.shape) + ")", inner
