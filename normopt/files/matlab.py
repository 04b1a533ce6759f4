"""What SciPy and mat-io return for a MATLAB or Octave variable, as plain arrays and dicts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

BY_HAND = "in MATLAB run [A, B, C, D, Ts] = ssdata(P); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"
_MODELS = ("ss", "tf")


@dataclass(frozen=True)
class Opaque:
    """Stands for a variable that is no plain array. It only matters if it is asked for."""

    complaint: str


class Undecoded(Opaque):
    """An ss or tf object, as SciPy leaves it."""


class Model(dict[str, Any]):
    """The properties of an ss or tf object."""


def variable(name: str, value: Any) -> tuple[str, Any]:
    """SciPy calls every object None, and keeps its name among its fields."""
    if "s0" in _fields(value) and type(value).__name__ == "MatlabOpaque":
        name = value["s0"].item().decode("latin-1")
    return name, plain(value)


def plain(value: Any, in_model: bool = False) -> Any:
    """A struct becomes a dict. Only models and strings are looked into, since other objects can refer to themselves."""
    if issparse(value) and value.format == "csc":
        value.check_format()  # an index out of range would crash the interpreter later
    if type(value).__name__ == "MatlabCanonicalEmpty":
        return np.zeros((0, 0))
    kind = str(getattr(value, "classname", None) or "")
    if type(value).__name__ == "MatlabOpaque" and _fields(value):
        kind = value["s2" if "s2" in _fields(value) else "_Class"].item()
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else kind
        return Undecoded(f"is a MATLAB {kind} object, not a matrix") if kind in _MODELS else _foreign(kind)
    if _fields(value):
        if value.size != 1:
            return Opaque("is an array of structs or objects. Save the one element that is meant")
        if kind not in ("", "lti", *_MODELS):
            return _foreign(kind)
        fields = {field: plain(value.flat[0][field], in_model) for field in _fields(value)}
        # Octave and early MATLAB keep the period, names and delays in a parent object.
        if isinstance(parent := fields.get("lti"), Model) and value.flat[0]["lti"].classname == "lti":
            return Model(parent | fields)
        return Model(fields) if kind else fields
    if not kind:
        return value
    if isinstance(properties := getattr(value, "properties", None), dict):
        if kind == "string":
            return _strings(properties["any"])
        if kind in _MODELS and not in_model:
            return _model(properties)
    return _foreign(kind)


def texts(value: Any) -> list[str] | None:
    """The entries of a cell, char or string array. None if it is something else."""
    if isinstance(value, Opaque | dict) or issparse(value):
        return None
    entries = [np.asarray(plain(entry, True)) for entry in np.ravel(value, order="F")]
    if any(entry.size > 1 or (entry.size and entry.dtype.kind != "U") for entry in entries):
        return None
    return [entry.item().strip() if entry.size else "" for entry in entries]


def coefficients(entry: Any) -> Any:
    """One polynomial of a tf object. Octave wraps it in an object of its own."""
    return entry["poly"].flat[0] if "poly" in _fields(entry) else entry


def _fields(value: Any) -> tuple[str, ...]:
    return (isinstance(value, np.ndarray) and value.dtype.names) or ()


def _foreign(kind: str) -> Opaque:
    return Opaque(f"is an object of class {kind}, which cannot be read. If it is a model P, save ss(P), or {BY_HAND}")


def _model(properties: dict[str, Any]) -> Model | Opaque:
    data = properties.get("Data_")
    if isinstance(data, np.ndarray) and data.size > 1:
        return Opaque("is an array of models. Save the one that is meant, such as P(:, :, 1)")
    # A missing record of the period or the delays does not say that the model has none.
    own = getattr(data, "properties", None)
    if not isinstance(own, dict) or "Ts" not in own or not _fields(own.get("Delay")):
        return Opaque(f"is a model in a layout that is not known. To save its matrices, {BY_HAND}")
    names = {key: properties[f"{key}_"] for key in ("InputName", "OutputName") if f"{key}_" in properties}
    delays = {f"{place}Delay": own["Delay"][place].flat[0] for place in _fields(own["Delay"])}
    return Model({key: plain(value, True) for key, value in (own | names | delays).items() if key != "Delay"})


def _strings(words: Any) -> Any:
    """A string array is its version, number of dimensions, shape and lengths in 64 bits each, and then UTF-16."""
    words = np.ravel(words).astype("<u8")
    start = 2 + int(words[1])
    end = start + math.prod(words[2:start].tolist())
    text, found, position = words[end:].tobytes(), [], 0
    for length in words[start:end].tolist():
        size = 0 if length == 2**64 - 1 else 2 * length  # the largest length marks a missing string
        found.append(text[position : position + size].decode("utf-16-le", "replace"))
        position += size
    return np.array(found, dtype=object)
