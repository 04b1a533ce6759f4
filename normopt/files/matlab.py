"""Convert what SciPy and mat-io return for a MATLAB or Octave variable to plain arrays and dicts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

BY_HAND = "in MATLAB run [A, B, C, D, Ts] = ssdata(P); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"
READABLE = ("ss", "tf", "zpk", "frd")
_OTHER_MODELS = (
    *("pid", "pidstd", "pid2", "pidstd2", "sparss", "mechss", "ltvss", "lpvss"),
    *("genss", "genfrd", "uss", "ufrd", "tunableSS", "tunableTF", "tunablePID", "tunablePID2"),
    *("idss", "idtf", "idpoly", "idproc", "idgrey", "idfrd", "idarx"),
)


@dataclass(frozen=True, eq=False)
class Opaque:
    """A placeholder for a variable that is not a plain array. Its `complaint` is shown only if it is asked for."""

    complaint: str


class Undecodable(Opaque):
    """A variable on which the reader failed."""


@dataclass(frozen=True, eq=False)
class ModelObject(Opaque):
    """A model of any class, or an array of them. `objects.py` opens the one that is chosen."""

    kind: str
    content: Any  # This is the object as the reader returned it.


@dataclass(frozen=True, eq=False)
class StructArray(Opaque):
    """An array of structs, each of which has been converted by `plain`."""

    structs: Any


@dataclass(frozen=True, eq=False)
class _Strings(Opaque):
    """A MATLAB string array, still encoded as `words` of 64 bits."""

    words: Any


def undecodable(reason: object) -> Undecodable:
    return Undecodable(f"is damaged or cannot be decoded ({str(reason) or type(reason).__name__}). Save it again")


def plain(value: Any) -> Any:
    """Convert a variable. A struct becomes a dict, also inside a cell.

    Objects are left unopened, because they can refer to each other.
    """
    if issparse(value):
        return _checked_sparse(value)
    if type(value).__name__ == "MatlabCanonicalEmpty":
        return np.zeros((0, 0))
    if kind := class_name(value):
        return _object(kind, value)
    if fields(value):
        if value.size == 1:
            return _struct(value.flat[0])
        complaint = "is an array of structs, not a matrix"
        return StructArray(complaint, _each(_struct, value)) if value.dtype.hasobject else Opaque(complaint)
    return _each(plain, value) if is_cell(value) else value


def class_name(value: Any) -> str:
    """Return the class name of an object, or an empty string for anything else."""
    if is_left_by_scipy(value):
        kind = value["s2" if "s2" in fields(value) else "_Class"].item()
        return kind.decode("latin-1") if isinstance(kind, bytes) else kind
    return str(getattr(value, "classname", None) or "")


def is_left_by_scipy(value: Any) -> bool:
    """Tell whether the value is only a reference to an object, whose properties SciPy cannot read."""
    return type(value).__name__ == "MatlabOpaque" and bool(fields(value))


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def fields(value: Any) -> tuple[str, ...]:
    return (isinstance(value, np.ndarray) and value.dtype.names) or ()


def texts(value: Any) -> list[str] | None:
    """Return the entries of a cell, char or string array, or None if the value is something else."""
    if isinstance(value, _Strings):
        return [text.strip() for text in _strings(value.words)]
    if not isinstance(value, np.ndarray):
        return None
    entries = [_text(entry) for entry in np.ravel(value, order="F")]
    return None if None in entries else [entry or "" for entry in entries]


def _text(entry: Any) -> str | None:
    array = np.asarray(_strings(entry.words) if isinstance(entry, _Strings) else entry)
    if not array.size:
        return ""
    return array.item().strip() if array.size == 1 and array.dtype.kind == "U" else None


def _checked_sparse(matrix: Any) -> Any:
    try:
        if matrix.format == "csc":
            matrix.check_format()  # An index out of range would crash the interpreter later.
    except ValueError as error:
        return undecodable(error)
    return matrix


def _struct(record: Any) -> Any:
    names = record.dtype.names
    # This is what struct(P) makes of an object. Its parent lti holds the sampling period.
    if "lti" in names and class_name(record["lti"]) == "lti":
        if "num" in names:
            kind = "tf"
        elif "ResponseData" in names or "H" in names:
            kind = "frd"
        elif "k" in names:
            kind = "zpk"
        else:
            kind = "ss"
        return _object(kind, np.array([record]))
    return {field: plain(record[field]) for field in names}


def _each(convert: Any, array: Any) -> Any:
    converted = np.empty(array.size, dtype=object)
    for k, entry in enumerate(array.flat):
        converted[k] = convert(entry)
    return converted.reshape(array.shape)


def _object(kind: str, value: Any) -> Any:
    if kind in READABLE:
        return ModelObject(f"is a MATLAB {kind} object, not a matrix", kind, value)
    if kind == "tfpoly" and "poly" in fields(value) and value.size == 1:  # Octave wraps a polynomial in this class.
        return plain(value["poly"].flat[0])
    properties = getattr(value, "properties", None)
    if kind == "string" and isinstance(properties, dict) and _is_string_data(words := properties.get("any")):
        return _Strings("is text, not a matrix", words)
    complaint = f"is an object of class {kind}, which cannot be read. If it is a model P, save ss(P), or {BY_HAND}"
    return ModelObject(complaint, kind, value) if kind in _OTHER_MODELS else Opaque(complaint)


def _is_string_data(words: Any) -> bool:
    return isinstance(words, np.ndarray) and words.dtype.kind == "u" and words.size > 1 and words.flat[1] <= 32


def _strings(words: Any) -> list[str]:
    """Decode a string array. It holds its version, rank, shape and lengths in 64 bits each, and then UTF-16 text."""
    words = np.ravel(words).astype("<u8")
    start = 2 + int(words[1])
    end = start + math.prod(words[2:start].tolist())
    text = words[end:].tobytes()
    strings = []
    position = 0
    for length in words[start:end].tolist():
        size = 0 if length == 2**64 - 1 else 2 * length  # The largest length marks a missing string.
        strings.append(text[position : position + size].decode("utf-16-le", "replace"))
        position += size
    return strings
