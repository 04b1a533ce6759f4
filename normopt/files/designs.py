"""Saving and loading designs. A .npz and a .mat file hold the same variables; docs/formats.md lists them."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from normopt.budget import MEMORY_LIMIT, one_thread
from normopt.convert import FilePath, positive_number
from normopt.design import Design
from normopt.errors import InvalidProblemError
from normopt.files import containers, sizes
from normopt.files.nesting import read_json
from normopt.files.schema import FailedCheck, design_from, design_tree, loop_size, migrated, saved_controllers
from normopt.lti.arrays import Array, frozen

FORMAT_VERSION = 7
HEADER, _DATA, _VERSION = "normopt_header", "normopt_data", "format_version"


def save_design(design: Design, path: Any) -> None:
    path = containers.as_path(path)
    if (suffix := path.suffix.lower()) not in (".npz", ".mat"):
        raise InvalidProblemError(f"Cannot tell the format of {path.name}. End the name in .npz, or .mat for MATLAB.")
    with containers.replacing(path) as stream:
        containers.write(stream, packed(design), suffix)


def load_design(path: FilePath, *, memory_limit: float = MEMORY_LIMIT) -> Design:
    """Read a file that `Design.save` wrote. The controller is checked again; the lower bound is taken as saved.

    Parameters
    ----------
    path : str or Path
    memory_limit : float
        Bytes that the file's content may take.

    Raises
    ------
    InvalidProblemError
        If the file is no design, is damaged or too large, or comes from a newer release.
    """
    path, limit = containers.as_path(path), positive_number(memory_limit, "memory_limit")
    with path.open("rb") as stream:
        return unpacked(containers.read(stream, path.name, limit), path.name, limit)


def packed(design: Design) -> dict[str, Any]:
    """The controller for anyone to read, and the whole design as JSON whose arrays lie end to end in one vector."""
    pieces: list[Array] = []
    end = 0

    def plain(value: Any) -> Any:
        nonlocal end
        if not isinstance(value, np.ndarray):
            return value.item()
        pieces.append(value.astype(float).ravel())
        end += value.size
        return {"offset": end - value.size, "shape": value.shape}

    header = json.dumps(design_tree(design), default=plain)
    K, dt = design.measured.controller, design.problem.dt
    return {
        **{"A": K.A, "B": K.B, "C": K.C, "D": K.D, "Ts": -1.0 if dt is True else float(dt or 0)},
        "pattern": design.problem.pattern,
        "delays": design.problem.delays,
        "closed_loop_norm": design.norm,
        "lower_bound": design.lower_bound,
        _VERSION: float(FORMAT_VERSION),
        HEADER: np.frombuffer(header.encode("ascii"), np.uint8),
        _DATA: np.concatenate(pieces),
    }


def require_version(version: float, known: int, source: str) -> None:
    if version > known:
        raise InvalidProblemError(
            f"{source} has format version {version:g}, and this release reads up to {known}. Upgrade normopt."
        )


def unpacked(variables: dict[str, Any], source: str, limit: float = MEMORY_LIMIT) -> Design:
    if _VERSION not in variables and HEADER not in variables:
        raise InvalidProblemError(f"{source} was not written by Design.save. To read a plant, use load_problem.")
    try:
        version = np.asarray(variables[_VERSION], dtype=float).item()
        require_version(version, FORMAT_VERSION, source)
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"there is no format version {version:g}")
        data = np.asarray(variables[_DATA], dtype=float).ravel()
        room = len(data)

        def array(node: dict[str, Any]) -> Any:
            nonlocal room
            if set(node) != {"offset", "shape"}:
                return node
            if (room := room - abs(size := math.prod(node["shape"]))) < 0:
                raise ValueError("its data are too short")
            return frozen(data[node["offset"] : node["offset"] + size].reshape(node["shape"]))

        tree = read_json(np.asarray(variables[HEADER], dtype=np.uint8).tobytes().decode(), source, array)
        tree = migrated(tree, version)
        states, delayed = loop_size(tree)
        sizes.require_room_for_loop(states, delayed, source, limit)
        with one_thread(states + delayed < 500):
            design = design_from(tree)
        _require_same_controller(design, variables)
    except FailedCheck as error:
        raise InvalidProblemError(
            f"{source} was changed after it was saved: {error}. Restore the file, or design again."
        ) from None
    except InvalidProblemError:
        raise
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise InvalidProblemError(f"{source} is incomplete or damaged ({error!r}). Copy or save it again.") from error
    return design


def _require_same_controller(design: Design, variables: dict[str, Any]) -> None:
    changed = []
    for K in saved_controllers(design):
        changed.append([name for name in "ABCD" if not _is_same(getattr(K, name), variables[name])])
        if not changed[-1]:
            return
    raise FailedCheck(f"its {min(changed, key=len)[0]} is not that of the checked controller")


def _is_same(matrix: Any, variable: Any) -> bool:
    saved = np.asarray(variable, dtype=float)
    return saved.size == matrix.size and (not matrix.size or abs(saved - matrix).max() <= 1e-8 * abs(matrix).max())
