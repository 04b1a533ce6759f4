"""The points of a grid, and the keys by which a checkpoint knows them again."""

from __future__ import annotations

import dataclasses
import enum
import hashlib
import itertools
import json
import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from normopt.basis.families import Basis
from normopt.convert import is_listing
from normopt.errors import InvalidProblemError
from normopt.files.schema import basis_tree, problem_tree
from normopt.problem import Problem
from normopt.specs.envelopes import SteadyState, StepEnvelope
from normopt.specs.norms import NormBound, Objective
from normopt.tuning.forms import PID, FixedOrder, Tunable

Point = dict[str, Any]

_MOST_POINTS = 1_000_000


def read_grid(grid: Any) -> list[Point]:
    """Every combination of a dict of lists, the last name running fastest; or the dicts of a list."""
    if isinstance(grid, Mapping):
        axes = [_values(values, name) for name, values in grid.items()]
        count = math.prod(map(len, axes)) if axes else 0
        points = (dict(zip(grid, values, strict=True)) for values in itertools.product(*axes))
        listed = list(points) if 0 < count <= _MOST_POINTS else []
    else:
        listed = list(itertools.islice(grid, _MOST_POINTS + 1)) if is_listing(grid) else [grid]
        count = len(listed)
    if not 0 < count <= _MOST_POINTS:
        raise InvalidProblemError(f"The grid has {count} points, but a sweep takes from 1 to {_MOST_POINTS}.")
    for point in listed:
        if not isinstance(point, Mapping) or not all(isinstance(name, str) for name in point):
            raise InvalidProblemError(
                f"{point!r} is no point of a grid. Pass a dict of lists, such as {{'weight': [0.1, 1]}}, or a list of "
                "dicts, with the function's parameter names as keys."
            )
    return [dict(point) for point in listed]


def _values(values: Any, name: str) -> list[Any]:
    if isinstance(values, set | frozenset):
        raise InvalidProblemError(f"grid[{name!r}] is a set, which has no order. Pass a list.")
    if isinstance(values, str | bytes | Mapping) or not is_listing(values):
        raise InvalidProblemError(f"grid[{name!r}] must list values. For just one, put it in a list: [value].")
    return list(itertools.islice(values, _MOST_POINTS + 1))


def same(first: Any, second: Any) -> bool:
    """Whether two values of a grid are equal, be they arrays, systems or anything else."""
    if first is second:
        return True
    if isinstance(first, float | str) and isinstance(second, float | str):
        return first == second or (isinstance(first, float) and _canonical(first) == _canonical(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[name], second[name]) for name in first)
    try:
        return bool(_canonical(first) == _canonical(second))
    except InvalidProblemError:
        return (first == second) is True


def key(point: Point) -> str:
    """A digest of the point's values that is the same in every process and release. It is part of the file format."""
    return hashlib.sha256(json.dumps(_canonical(point), sort_keys=True).encode()).hexdigest()


def _canonical(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, enum.Enum):
        return f"member {type(value).__name__}.{value.name}"
    if isinstance(value, str | os.PathLike):
        return f"text {value}"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Complex):  # twelve digits, since np.logspace rounds differently between machines
        number = complex(value) + 0.0
        return f"{number if number.imag else number.real:.12g}"
    if isinstance(value, Mapping):
        return {str(_canonical(name)): _canonical(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_canonical(item) for item in value]
    return {"object": _canonical(_content(value))}


def _content(value: Any) -> Any:
    if isinstance(value, ct.StateSpace):
        return ["ss", value.A, value.B, value.C, value.D, value.dt]
    if isinstance(value, ct.TransferFunction):
        return ["tf", value.num_list, value.den_list, value.dt]
    if isinstance(value, Basis):
        return basis_tree(value)
    if isinstance(value, Problem):
        return problem_tree(value)
    if isinstance(value, Objective):
        return [[part.factor, part.kind, part.outputs, part.inputs, part.weight] for part in value.parts]
    if isinstance(value, NormBound):
        return ["bound", value.objective, value.level, getattr(value, "band", None)]
    if isinstance(value, StepEnvelope):
        return ["envelope", value.times, value.lower, value.upper, value.outputs, value.inputs]
    if isinstance(value, SteadyState):
        return ["steady", value.gain, value.outputs, value.inputs]
    if isinstance(value, FixedOrder):
        return ["order", value.order]
    if isinstance(value, PID):
        return ["pid", value.terms, value.filter_time]
    if isinstance(value, Tunable):
        return ["tunable", value.function, value.initial, value.bounds]
    if isinstance(value, slice):
        return ["slice", value.start, value.stop, value.step]
    if hasattr(value, "toarray"):
        return value.toarray()
    if (
        dataclasses.is_dataclass(value)
        and not isinstance(value, type)
        and not type(value).__module__.startswith("normopt")
    ):
        return [type(value).__name__, {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}]
    if "<" not in getattr(value, "__qualname__", "<") and not hasattr(value, "__func__"):
        return ["function", value.__qualname__]
    raise InvalidProblemError(
        f"A checkpoint cannot tell whether a {type(value).__name__} in the grid is the same next time. Put a name or "
        "a number in the grid, and look the object up inside the function."
    )
