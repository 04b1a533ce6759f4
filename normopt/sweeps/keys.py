"""The keys by which a checkpoint recognizes the points of its grid. They are part of the file format.

A point has two keys. Its `key` covers the `_content` of each value, and every checkpoint has it. Its `full_key` also
covers the `_details`, and a checkpoint of format 1 lacks it.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import hashlib
import json
import numbers
import os
import re
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import control as ct
import numpy as np

from normopt.basis.families import Basis
from normopt.design import Design
from normopt.errors import InvalidProblemError
from normopt.files.checkpoint import Keys
from normopt.files.schema import basis_tree, problem_tree, whole_problem_tree
from normopt.plants.dead_time import DeadTime
from normopt.plants.measured import FrequencyData
from normopt.plants.unmodelled import Unmodelled
from normopt.problem import Problem
from normopt.specs.constraints.damping import Damping
from normopt.specs.constraints.disk import DiskMargin
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.envelopes import Envelope, SteadyState, StepEnvelope
from normopt.specs.norms import Constraint, NormConstraint, Objective, OnPlant
from normopt.tuning.structures.forms import PID, FixedOrder, Form, Tunable
from normopt.uncertain import Uncertain

# python-control numbers the systems that have no name in the order in which a process makes them.
_AUTOMATIC_NAME = re.compile(r"sys\[\d+\]")
_REMEDY = "Put a name or a number in the grid, and look the object up inside the function."


def keys(point: Mapping[str, Any]) -> Keys:
    """Return digests of the point's values that are the same in every process and release."""
    return Keys(key=_digest(canonical(point, full=False)), full_key=_digest(canonical(point)))


def _digest(tree: Any) -> str:
    return hashlib.sha256(json.dumps(tree, sort_keys=True).encode()).hexdigest()


def canonical(value: Any, full: bool = True) -> Any:
    """Describe a value by text, lists and dicts alone. Without `full`, its details are left out."""
    try:
        return _tree(value, full)
    except RecursionError:
        raise InvalidProblemError(
            f"A checkpoint cannot tell whether a value that contains itself is the same next time. {_REMEDY}"
        ) from None


def _tree(value: Any, full: bool) -> Any:
    content = _content_tree(value, full)
    details = _details(value) if full else None
    return content if details is None else {"content": content, "details": _tree(details, full)}


def _content_tree(value: Any, full: bool) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, enum.Enum):
        return f"member {type(value).__name__}.{value.name}"
    if isinstance(value, str | os.PathLike):
        return f"text {value}"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Complex):  # Twelve digits count, since np.logspace rounds differently by machine.
        number = complex(value) + 0.0
        return f"{number if number.imag else number.real:.12g}"
    if isinstance(value, Mapping):
        return {str(_tree(name, full)): _tree(item, full) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_tree(item, full) for item in value]
    return {"object": _tree(_content(value), full)}


def _content(value: Any) -> Any:
    """Return the data that define an object, or raise if there is no way to recognize it in another process."""
    if isinstance(value, ct.StateSpace):
        return ["ss", value.A, value.B, value.C, value.D, value.dt]
    if isinstance(value, ct.TransferFunction):
        return ["tf", value.num_list, value.den_list, value.dt]
    if isinstance(value, Basis):
        return basis_tree(value)
    if isinstance(value, Problem):
        return problem_tree(value)
    if isinstance(value, ct.FrequencyResponseData):
        return ["frd", value.omega, value.frdata, value.dt]
    if isinstance(value, FrequencyData):
        return ["data", value.frd, value.poles]
    if isinstance(value, DeadTime):
        return ["dead time", value.G, value.dead_times]
    if isinstance(value, Uncertain):
        return ["uncertain", value.function, value.ranges]
    if isinstance(value, Unmodelled):
        return ["unmodelled", value.weight, value.at, value.full]
    if isinstance(value, Objective):
        return [[term.factor, term.kind, term.outputs, term.inputs, term.weight] for term in value.parts]
    if isinstance(value, NormConstraint):
        return ["bound", value.objective, value.level, getattr(value, "band", None)]
    if isinstance(value, Envelope):
        kind = "envelope" if isinstance(value, StepEnvelope) else type(value).__name__
        return [kind, value.times, value.lower, value.upper, value.outputs, value.inputs]
    if isinstance(value, SteadyState):
        return ["steady", value.gain, value.outputs, value.inputs]
    if isinstance(value, DiskMargin):
        return ["disk", value.gain_db, value.phase_deg, value.at, value.together]
    if isinstance(value, Damping):
        return ["damping", value.ratio, value.band]
    if isinstance(value, OnPlant):
        return ["on plant", value.constraint, value.plant]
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
    if _is_users_dataclass(value):
        return [type(value).__name__, _fields(value)]
    # A lambda or a nested function has "<" in its name, and a bound method has a __func__.
    if "<" not in getattr(value, "__qualname__", "<") and not hasattr(value, "__func__"):
        return ["function", value.__qualname__]
    raise InvalidProblemError(
        f"A checkpoint cannot tell whether a {type(value).__name__} in the grid is the same next time. {_REMEDY}"
    )


def _details(value: Any) -> Any:
    """Return what tells apart two values with the same content, or None if nothing can."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.names or value.dtype.kind in "mM":  # The array has named fields, or a unit of time.
            return [value.shape, value.dtype.names or value.dtype.name]
        return value.shape if value.ndim > 1 and not value.size else None
    if isinstance(value, enum.Enum):
        return _full_name(type(value))
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return [_full_name(type(value)), list(getattr(value, "_fields", ()))]
    if isinstance(value, ct.StateSpace | ct.TransferFunction):
        name = "" if _AUTOMATIC_NAME.search(value.name) else value.name
        signals = (value.input_labels, value.output_labels, value.state_labels)
        return [name, *([_AUTOMATIC_NAME.sub("sys", label) for label in labels] for labels in signals)]
    if isinstance(value, Objective | Constraint | Form | Basis) and not _is_normopts(type(value)):
        return [_full_name(type(value)), vars(value)]
    if isinstance(value, Envelope):
        return ["held from", value.held_from]
    if isinstance(value, Problem):
        return whole_problem_tree(value).get("plain")
    if _is_users_dataclass(value):
        return _full_name(type(value))
    if hasattr(value, "__qualname__"):
        return [_full_name(value), None if _is_importable(value) else _bound_values(value)]
    return None


def _is_normopts(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).split(".")[0] == "normopt"


def _is_users_dataclass(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type) and not _is_normopts(type(value))


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _full_name(definition: Any) -> str:
    """Return the full name of a class or function. normopt's names omit the module, because they may move."""
    module = "normopt" if _is_normopts(definition) else getattr(definition, "__module__", None)
    return f"{module}.{definition.__qualname__}"


def _is_importable(function: Any) -> bool:
    """Tell whether the function's name leads to it. That is false for a wrapper that has copied another's name."""
    target: Any = sys.modules.get(getattr(function, "__module__", None) or "")
    for name in function.__qualname__.split("."):
        target = getattr(target, name, None)
    return target is function


def _bound_values(function: Any) -> Any:
    """Return the values that a function carries with it: its bound arguments, defaults and closure, or its object."""
    if isinstance(function, functools.partial):
        return [function.func, function.args, function.keywords]
    if isinstance(function, types.FunctionType):
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        return [function.__defaults__, function.__kwdefaults__, [item for item in enclosed if item is not function]]
    owner = getattr(function, "__self__", None)
    return None if isinstance(owner, types.ModuleType) else owner


def used_another_envelope(design: Design, point: Mapping[str, Any]) -> bool:
    """Tell whether the design was made with another envelope than the point's, but one with the same bounds.

    Two such envelopes have the same `key`. So where a checkpoint has no `full_key`, only its designs tell them apart.
    """
    envelopes = list(_envelopes(point))
    rules = design.goal.constraints
    written = {repr(envelope) for envelope in envelopes}
    unexplained = [rule for rule in rules if isinstance(rule, ResponseBound) and rule.name not in written]
    missing = [envelope for envelope in envelopes if all(rule.name != repr(envelope) for rule in rules)]
    return any(_levels(rule) == _levels(envelope) for rule in unexplained for envelope in missing)


def _levels(bounds: ResponseBound | StepEnvelope) -> Any:
    return canonical([np.unique(bounds.lower), np.unique(bounds.upper)])


def _envelopes(value: Any) -> Iterator[StepEnvelope]:
    if isinstance(value, StepEnvelope):
        yield value
    elif _is_users_dataclass(value):
        yield from _envelopes(_fields(value))
    elif isinstance(value, Mapping):
        yield from _envelopes(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _envelopes(item)
