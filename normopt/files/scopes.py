"""The variables of one model in a file: at its top level, in a struct at any depth, or in an object."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from normopt.errors import InvalidProblemError, listed
from normopt.files import choice, containers, objects, paths
from normopt.files.matlab import BY_HAND, ModelObject, Opaque, StructArray

PERIODS = ("Ts", "dt", "tsam")
_SETTINGS = (*PERIODS, "pattern", "delays", "nmeas", "ncon")
NAMES = ("A", "B1", "B2", "B", "C1", "C2", "C", "D11", "D12", "D21", "D22", "D", *_SETTINGS)
# Each kind of signal has python-control's default letter, and MATLAB's and Octave's variable for its names.
SIGNALS = {
    "inputs": ("u", "InputName", "inname"),
    "outputs": ("y", "OutputName", "outname"),
    "states": ("x", "StateName", "stname"),
}
DEAD_TIMES = ("inputdelay", "outputdelay", "iodelay", "iodelaymatrix", "internaldelay")
_MOST_LISTED = 8
_SIGNAL_NAMES = [key for _, *keys in SIGNALS.values() for key in keys]
_RELATED = {name.lower() for name in (*NAMES, "E", "TimeUnit", *DEAD_TIMES, *_SIGNAL_NAMES)}


@dataclass(frozen=True)
class Scope:
    """One model in a file, and its surroundings.

    `members` are the model's variables, fields or properties. `variables` adds the settings that the model inherits
    from the levels around it. `workspace` is the top level of the file.
    """

    file: str
    path: str
    members: dict[str, Any]
    variables: dict[str, Any]
    workspace: dict[str, Any]

    @property
    def source(self) -> str:
        return f"{self.path} in {self.file}" if self.path else self.file

    @property
    def unrelated_names(self) -> list[str]:
        """The variables at the top level that do not belong to the model."""
        return [key for key in unrelated(self.workspace) if key != paths.root(self.path, self.workspace)]

    def spelling(self, name: str) -> str:
        """Return this name in the letter case that the file uses."""
        return next((key for key in (name, *self.variables) if key in self.variables and _same_name(key, name)), name)

    def is_loose(self, key: str) -> bool:
        """Tell whether this variable lies among unrelated ones, and so may be unrelated too."""
        return bool(self.unrelated_names) and key in self.workspace and self.workspace[key] is self.variables[key]


def unrelated(names: Iterable[str]) -> list[str]:
    """Return those of the names that no matrix or setting of a model has."""
    return [name for name in names if name.lower() not in _RELATED]


def named(variables: dict[str, Any], names: Iterable[str], source: str) -> dict[str, Any]:
    """Select the variables with these names in any letter case, and return them under their usual spelling.

    If a name occurs in its usual spelling and in another, the usual one wins.
    """
    selected = {}
    for name in names:
        keys = [name] if name in variables else [key for key in variables if _same_name(key, name)]
        if len(keys) > 1:
            raise InvalidProblemError(f"In {source}, each of {listed(keys)} could be {name}. Keep only one.")
        if keys:
            selected[name] = variables[keys[0]]
    return selected


def open_model(variables: dict[str, Any], path: str, file: Path, limit: float) -> Scope:
    """Open the model at `path`, which may be the top level, a struct or an object."""
    if not isinstance(path, str):
        raise _no_such_model(variables, path, file.name)
    if path == "":
        return Scope(file.name, path, variables, variables, variables)
    place, indices = paths.split_model_index(path, variables)
    model, *enclosing = paths.levels(variables, place)
    if isinstance(model, ModelObject) and objects.needs_mat_io(model):
        root = paths.root(place, variables)
        model = paths.levels({root: containers.decoded(file, root, limit)}, place)[0]
        if not isinstance(model, ModelObject):
            model = Opaque(f"cannot be decoded. To save its matrices, {BY_HAND}")
    if isinstance(model, ModelObject):
        model = _element(model, place, indices, file.name)
    elif not isinstance(model, Opaque) and (indices or not choice.is_model(model)):
        raise _no_such_model(variables, path, file.name)
    if isinstance(model, StructArray):
        raise _no_such_model(variables, path, file.name)
    if isinstance(model, Opaque):
        raise InvalidProblemError(f"{path} of {file.name} {model.complaint}.")
    return Scope(file.name, path, model, _with_inherited_settings(model, enclosing), variables)


def _with_inherited_settings(members: dict[str, Any], enclosing: list[Any]) -> dict[str, Any]:
    """Add each setting that a model lacks, from the nearest enclosing level that has it."""
    merged = dict(members)
    periods = set(map(str.lower, PERIODS))
    for level in enclosing:
        if not isinstance(level, dict):
            continue
        present = set(map(str.lower, merged))
        lacking = set(map(str.lower, _SETTINGS)) - present
        if present & periods:
            lacking -= periods
        merged |= {key: value for key, value in level.items() if key.lower() in lacking}
    return merged


def _element(model: ModelObject, place: str, indices: str | None, file: str) -> objects.Model | Opaque:
    """Take the model with these indices from an array of models. A single model needs no indices."""
    shape = objects.array_shape(model)
    count = math.prod(shape)
    if indices is None and count > 1:
        names = [f"{place}(:,:,{paths.indices_of(position, shape)})" for position in range(min(count, _MOST_LISTED))]
        if count > _MOST_LISTED:
            names.append("...")
        raise choice.ambiguity_error(f"The array {place} of {file}", names)
    position = paths.position_of(indices or "1", shape)
    if position is None:
        size = " by ".join(map(str, shape)) or "1"
        raise InvalidProblemError(f"{place} of {file} has no model {indices or 1}: it holds {size}, counted from 1.")
    return objects.element(model, position)


def _no_such_model(variables: dict[str, Any], path: object, file: str) -> InvalidProblemError:
    models = choice.models(variables)
    held = f"Its models are {listed(models)}" if models else f"It holds {listed(variables) or 'nothing'}"
    return InvalidProblemError(f"{file} has no struct {path!r} with a field A, and no such object. {held}.")


def _same_name(key: str, name: str) -> bool:
    return key.lower() == name.lower()
