"""Problems from files that hold the matrices of a generalized plant under their usual names."""

from __future__ import annotations

import warnings
from typing import Any

import control as ct
import numpy as np

from normopt.budget import MEMORY_LIMIT
from normopt.convert import FilePath, positive_number
from normopt.errors import InvalidProblemError
from normopt.files import containers, designs, scopes
from normopt.files.descriptor import explicit
from normopt.files.matlab import Model
from normopt.files.matrices import Reader, keywords
from normopt.lti.arrays import Array, two_by_two
from normopt.problem import Problem

_KEYWORDS = (*scopes.NAMES, "E")


def load_problem(
    path: FilePath, *, struct: str | None = None, memory_limit: float = MEMORY_LIMIT, **given: Any
) -> Problem:
    """Read a problem from a ``.mat`` or ``.npz`` file. ::

        E x' = A x  + B1 w  + B2 u
        z    = C1 x + D11 w + D12 u
        y    = C2 x + D21 w + D22 u

    Names match in any letter case. B, C and D stand for B2, C2 and D22; or, with `nmeas` and `ncon` and no B1 or C1,
    for the whole generalized plant. So does an ss or tf object. A missing block of D is zero, and a missing E the
    identity. Without Ts, dt or tsam, the time is continuous. A file written by `Design.save` gives that design's
    problem.

    Parameters
    ----------
    path : str or Path
    struct : str, optional
        The struct or object that holds the plant, if there are several: ``"P"``, or ``"model.plant"``.
    memory_limit : float
        Bytes that the file's content may take.
    **given
        Any of the matrices, `Ts` or `dt`, `pattern`, `delays`, `nmeas` and `ncon`. They take the place of the file's.
        ``E=None`` says that the file's E is no descriptor matrix.

    Raises
    ------
    InvalidProblemError
    """
    path, limit = containers.as_path(path), positive_number(memory_limit, "memory_limit")
    given = keywords(given, _KEYWORDS, "load_problem")
    with path.open("rb") as stream:
        variables = containers.read(stream, path.name, limit)
    if designs.HEADER in variables:
        if set(given) - {"pattern", "delays"}:
            raise InvalidProblemError(
                f"{path.name} is a saved design. Of its problem, only pattern= and delays= can be changed."
            )
        problem = designs.unpacked(variables, path.name, limit).problem
        return problem.with_pattern(given.get("pattern", problem.allowed)).with_delays(
            given.get("delays", problem.delays)
        )
    chosen = scopes.choose(variables, path.name, given, "struct", structs_first=True) if struct is None else struct
    reader = Reader(scopes.opened(variables, chosen, path, limit), given, _KEYWORDS, limit, "load_problem")
    P, nmeas, ncon = _generalized_plant(reader)
    for doubt in reader.doubts:
        warnings.warn(doubt, stacklevel=2)
    pattern = None if reader.found.get("pattern") is None else reader.array("pattern")
    delays = np.zeros(0) if reader.found.get("delays") is None else reader.array("delays", infinite=True)
    return Problem(P, nmeas, ncon, pattern, delays=delays if delays.size > 1 else delays.sum())


def _generalized_plant(reader: Reader) -> tuple[ct.StateSpace, int, int]:
    n, found, labels = len(A := reader.state_matrix()), reader.found, {}
    is_plain = not {"B1", "C1"} & set(found)
    D: Array | None
    if is_plain and {"nmeas", "ncon"} <= set(found):
        B, C = reader.matrix(reader.pick("B"), n, None), reader.matrix(reader.pick("C"), None, n)
        D, nmeas, ncon = reader.block("D", len(C), B.shape[1]), reader.count("nmeas"), reader.count("ncon")
        inputs = {"B"}
        if isinstance(reader.scope.own, Model):
            labels = reader.labels(inputs=B.shape[1], outputs=len(C))
    else:
        advice = ", or nmeas= and ncon= if A, B, C, D are the whole generalized plant"
        if is_plain and {"B", "C"} <= set(found):
            advice += ". If they are a plain model G, read it with load_plant, and build the problem from that with "
            advice += "Problem.disturbance_attenuation or Problem.mixed_sensitivity"
        B2, C2 = reader.matrix(reader.pick("B2", "B"), n, None), reader.matrix(reader.pick("C2", "C"), None, n)
        B1 = reader.matrix(reader.pick("B1", advice=advice), n, None)
        C1 = reader.matrix(reader.pick("C1", advice=advice), None, n)
        B, C, nmeas, ncon = np.hstack([B1, B2]), np.vstack([C1, C2]), len(C2), B2.shape[1]
        D = reader.block("D", len(C), B.shape[1]) if reader.has_shape("D", len(C), B.shape[1]) else None
        inputs = {"B1", reader.pick("B2", "B")}
        for name, count in (("nmeas", nmeas), ("ncon", ncon)):
            if name in found and reader.count(name) != count:
                raise InvalidProblemError(f"The matrices of {reader.source} make {name} {count}. Leave {name} out.")
    D = _feedthrough(reader, D, len(C), B.shape[1], nmeas, ncon)
    return ct.ss(*explicit(reader, A, B, inputs), C, D, reader.dt, **labels), nmeas, ncon


def _feedthrough(reader: Reader, whole: Array | None, rows: int, columns: int, nmeas: int, ncon: int) -> Array:
    """Blocks that are named take their place in the whole D, if there is one."""
    nz, nw = max(rows - nmeas, 0), max(columns - ncon, 0)
    last = "D" if whole is None and "D22" not in reader.found else "D22"
    D = np.zeros((rows, columns)) if whole is None else whole
    parts = {"D11": D[:nz, :nw], "D12": D[:nz, nw:], "D21": D[nz:, :nw], last: D[nz:, nw:]}
    return two_by_two(
        *(reader.block(name, *part.shape) if name in reader.found else part for name, part in parts.items())
    )
