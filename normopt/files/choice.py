"""Decide which model of a file is meant when the caller names none."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from normopt.errors import InvalidProblemError, listed
from normopt.files import paths
from normopt.files.matlab import ModelObject, Undecodable

_TOP_LEVEL = ""
_MOST_LISTED = 20


class Choice(NamedTuple):
    """The path of the chosen model, and the warnings that the loader should give about the choice."""

    path: str
    warnings: list[str]


def models(variables: dict[str, Any]) -> dict[str, Any]:
    """Return the model objects and the structs with a field A, by their paths."""
    return {path: value for path, value in paths.contents(variables) if is_model(value)}


def is_model(value: Any) -> bool:
    return isinstance(value, ModelObject) or (isinstance(value, dict) and _has(value, "a"))


def ambiguity_error(source: str, names: Iterable[str]) -> InvalidProblemError:
    return InvalidProblemError(f"{source} holds several plants: {_listed_models(names)}. Choose one with name=.")


def choose(variables: dict[str, Any], file: str, given: Mapping[str, Any], for_problem: bool) -> Choice:
    """Choose the model to read. `given` holds the caller's keywords, and `for_problem` asks for a generalized plant."""
    candidates = _candidates(variables, given)
    # Unless the caller partitions the signals, a generalized plant is preferred to any plain model.
    if for_problem and not {"nmeas", "ncon"} & set(given):
        partitioned = {path: model for path, model in candidates.items() if _is_partitioned(model)}
        candidates = partitioned or candidates
    path = _default_path(candidates, for_problem)
    if path is None:
        raise ambiguity_error(file, candidates)
    warnings = []
    if others := [other for other in candidates if other != path]:
        warnings.append(
            f"{file} holds several models. It is read from {path or 'the variables A, B, C'}, and not from "
            f"{_listed_models(others)}. Choose with name={path!r}, or another."
        )
    if failed := [name for name, value in variables.items() if isinstance(value, Undecodable)]:
        warnings.append(f"The variable {listed(failed)} of {file} cannot be decoded, and is left out.")
    return Choice(path, warnings)


def _candidates(variables: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the complete models by their paths. A model with only an A counts if there is no complete one."""
    nested = models(variables)
    complete = {
        path: model for path, model in nested.items() if not isinstance(model, dict) or _is_complete([*model, *given])
    }
    has_struct = any(_is_top_struct(path, model) for path, model in complete.items())
    completed_by_keywords = _has(variables, "a") and _is_complete([*variables, *given])
    if _is_complete(variables) or (completed_by_keywords and not has_struct):
        return {_TOP_LEVEL: variables} | complete
    return complete or nested or {_TOP_LEVEL: variables}


def _default_path(candidates: dict[str, Any], for_problem: bool) -> str | None:
    """Return the path of the model that is read when no name is given, or None if the caller must choose."""
    if len(candidates) == 1:
        return next(iter(candidates))
    top = candidates.get(_TOP_LEVEL)
    nested = {path: model for path, model in candidates.items() if path != _TOP_LEVEL}
    structs = {path: model for path, model in nested.items() if isinstance(model, dict)}
    ss_or_tf = [
        path
        for path, model in nested.items()
        if isinstance(model, ModelObject) and model.kind in ("ss", "tf") and not _is_element(path)
    ]
    if top is not None:
        if for_problem and _is_partitioned(top):
            return _TOP_LEVEL
        if any(_has_state_matrix(model) for model in structs.values()):
            return None
        if len(structs) == len(nested):  # The structs only hold coefficients that are named a, b and c.
            return _TOP_LEVEL
        if len(ss_or_tf) != 1:
            return None
        return _TOP_LEVEL if _has_state_matrix(top) else ss_or_tf[0]
    top_structs = [path for path, model in structs.items() if _is_top_struct(path, model)]
    if for_problem and len(top_structs) == 1:
        return top_structs[0]
    return ss_or_tf[0] if len(ss_or_tf) == 1 and all(map(_is_element, structs)) else None


def _listed_models(names: Iterable[str]) -> str:
    return listed((name or "the variables A, B, C (name='')" for name in names), _MOST_LISTED)


def _has(names: Iterable[str], *wanted: str) -> bool:
    return any(name.lower() in wanted for name in names)


def _is_complete(names: Iterable[str]) -> bool:
    return _has(names, "a") and _has(names, "c", "c2")


def _is_partitioned(model: Any) -> bool:
    """Tell whether the model itself says which of its signals are controls and measurements."""
    if not isinstance(model, dict):
        return False
    if _has(model, "b1") and _has(model, "c1"):
        return True
    return _has(model, "nmeas") and _has(model, "ncon") and _has_state_matrix(model)


def _has_state_matrix(model: dict[str, Any]) -> bool:
    """Tell whether the model's A is square and larger than a single number."""
    shapes: list[tuple[int, ...]] = [getattr(value, "shape", ()) for key, value in model.items() if key.lower() == "a"]
    return any(len(shape) == 2 and shape[0] == shape[1] > 1 for shape in shapes)


def _is_element(path: str) -> bool:
    """Tell whether the path leads through a cell or an array of structs."""
    return "{" in path or "(" in path


def _is_top_struct(path: str, model: Any) -> bool:
    return isinstance(model, dict) and "." not in path and not _is_element(path)
