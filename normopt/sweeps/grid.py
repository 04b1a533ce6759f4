"""The points of a grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

from normopt.convert import is_listing
from normopt.errors import InvalidProblemError
from normopt.sweeps.keys import canonical

Point = dict[str, Any]

_MOST_POINTS = 1_000_000


def read_grid(grid: Any) -> list[Point]:
    """List the points of a grid, which is a list of dicts or a dict of lists.

    A dict of lists stands for all combinations, with the last name running fastest.
    """
    if isinstance(grid, Mapping):
        axes = [_read_axis(values, name) for name, values in grid.items()]
        _require_size(math.prod(map(len, axes)) if axes else 0)
        points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    else:
        points = list(itertools.islice(grid, _MOST_POINTS + 1)) if is_listing(grid) else [grid]
        _require_size(len(points))
    for point in points:
        if not isinstance(point, Mapping) or not all(isinstance(name, str) for name in point):
            raise InvalidProblemError(
                f"{point!r} is no point of a grid. Pass a dict of lists, such as {{'weight': [0.1, 1]}}, or a list of "
                "dicts, with the function's parameter names as keys."
            )
    return [dict(point) for point in points]


def _require_size(count: int) -> None:
    if not 0 < count <= _MOST_POINTS:
        raise InvalidProblemError(f"The grid has {count} points, but a sweep takes from 1 to {_MOST_POINTS}.")


def _read_axis(values: Any, name: str) -> list[Any]:
    if isinstance(values, set | frozenset):
        raise InvalidProblemError(f"grid[{name!r}] is a set, which has no order. Pass a list.")
    if isinstance(values, str | bytes | Mapping) or not is_listing(values):
        raise InvalidProblemError(f"grid[{name!r}] must list values. For just one, put it in a list: [value].")
    return list(itertools.islice(values, _MOST_POINTS + 1))


def same(first: Any, second: Any) -> bool:
    """Tell whether two values of a grid are equal. They may be arrays, systems or anything else."""
    if first is second:
        return True
    if isinstance(first, float | str) and isinstance(second, float | str):
        return first == second or (isinstance(first, float) and canonical(first) == canonical(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[name], second[name]) for name in first)
    try:
        return bool(canonical(first) == canonical(second))
    except InvalidProblemError:
        return (first == second) is True
