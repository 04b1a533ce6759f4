"""Where in a file the model is: among its variables, in a struct at any depth, or in an object."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from normopt.errors import InvalidProblemError, listed
from normopt.files import containers
from normopt.files.matlab import BY_HAND, Model, Opaque, Undecoded

PERIODS = ("Ts", "dt", "tsam")
_SETTINGS = (*PERIODS, "pattern", "delays", "nmeas", "ncon")
NAMES = ("A", "B1", "B2", "B", "C1", "C2", "C", "D11", "D12", "D21", "D22", "D", *_SETTINGS)
# python-control's letter for a signal with no name; and MATLAB's and Octave's variable for the names.
SIGNALS = {
    "inputs": ("u", "InputName", "inname"),
    "outputs": ("y", "OutputName", "outname"),
    "states": ("x", "StateName", "stname"),
}
_RELATED = {name.lower() for name in (*NAMES, "E", *(key for _, *keys in SIGNALS.values() for key in keys))}


@dataclass(frozen=True)
class Scope:
    """A model's `own` variables, and those with the settings that it takes from around it."""

    file: str
    path: str
    own: dict[str, Any]
    variables: dict[str, Any]
    workspace: dict[str, Any]

    @property
    def source(self) -> str:
        return f"{self.path} in {self.file}" if self.path else self.file

    @property
    def strangers(self) -> list[str]:
        """The variables at the top level that are no part of the model."""
        return [key for key in self.workspace if key.lower() not in _RELATED and key != self.path.split(".")[0]]

    def spelling(self, name: str) -> str:
        return next((key for key in (name, *self.variables) if key in self.variables and _same(key, name)), name)

    def is_loose(self, key: str) -> bool:
        """Whether this variable lies among unrelated ones, and so may be unrelated too."""
        return bool(self.strangers) and key in self.workspace and self.workspace[key] is self.variables[key]


def named(variables: dict[str, Any], names: Iterable[str], source: str) -> dict[str, Any]:
    """The variables with these names, under their usual spelling. That spelling wins over another in the same file."""
    found = {}
    for name in names:
        keys = [name] if name in variables else [key for key in variables if _same(key, name)]
        if len(keys) > 1:
            raise InvalidProblemError(f"In {source}, each of {listed(keys)} could be {name}. Keep only one.")
        if keys:
            found[name] = variables[keys[0]]
    return found


def choose(variables: dict[str, Any], file: str, given: Iterable[str], keyword: str, structs_first: bool) -> str:
    """The path of the one model, which is empty for the top level. A lone `a` does not count against a whole model."""
    if _is_whole(variables):
        return ""
    models = dict(_models(variables))
    whole = [path for path, model in models.items() if _is_object(model) or _is_whole([*model, *given])]
    structs = [path for path in whole if "." not in path and not _is_object(models[path])]
    if not structs and _has_A(variables) and _is_whole([*variables, *given]):
        return ""
    paths = (structs if structs_first else []) or whole or list(models) or [""]
    if len(paths) > 1:
        raise InvalidProblemError(f"{file} holds several plants: {listed(paths)}. Choose one with {keyword}=.")
    return paths[0]


def objects(variables: dict[str, Any]) -> list[str]:
    """The paths of the ss and tf objects."""
    return [path for path, model in _models(variables) if _is_object(model)]


def opened(variables: dict[str, Any], path: str, file: Path, limit: float) -> Scope:
    """The model at `path`. It takes each setting that it lacks from the nearest level around it."""
    if path == "":
        return Scope(file.name, path, variables, variables, variables)
    models = dict(_models(variables))
    if not isinstance(path, str) or not (path in models or isinstance(_levels(variables, path)[0], Opaque)):
        held = f"Its models are {listed(models)}" if models else f"It holds {listed(variables) or 'nothing'}"
        raise InvalidProblemError(f"{file.name} has no struct {path!r} with a field A, and no such object. {held}.")
    if isinstance(models.get(path), Undecoded):
        top = path.split(".")[0]
        variables = variables | {top: containers.decoded(file, top, limit)}
    own, *around = _levels(variables, path)
    if not isinstance(own, dict):
        complaint = own.complaint if isinstance(own, Opaque) else f"cannot be decoded. To save its matrices, {BY_HAND}"
        raise InvalidProblemError(f"{path} of {file.name} {complaint}.")
    merged, periods = dict(own), set(map(str.lower, PERIODS))
    for level in around:
        taken = set(map(str.lower, merged))
        lacking = set(map(str.lower, _SETTINGS)) - taken - (periods if taken & periods else set())
        merged |= {key: value for key, value in level.items() if key.lower() in lacking}
    return Scope(file.name, path, own, merged, variables)


def _levels(variables: dict[str, Any], path: str) -> list[Any]:
    """What lies at `path`, or None; and then the structs around it, from the inside out."""
    levels: list[Any] = [variables]
    for key in [path] if path in variables else path.split("."):
        levels.insert(0, levels[0].get(key) if isinstance(levels[0], dict) else None)
    return levels


def _models(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in variables.items():
        if _is_object(value) or (isinstance(value, dict) and _has_A(value)):
            yield prefix + key, value
        if isinstance(value, dict) and not _is_object(value):
            yield from _models(value, f"{prefix}{key}.")


def _same(key: str, name: str) -> bool:
    return key.lower() == name.lower()


def _is_object(value: Any) -> bool:
    return isinstance(value, Model | Undecoded)


def _has_A(names: Iterable[str]) -> bool:
    return "a" in map(str.lower, names)


def _is_whole(names: Iterable[str]) -> bool:
    return _has_A(names) and bool({"c", "c2"} & set(map(str.lower, names)))
