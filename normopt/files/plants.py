"""Plain models A, B, C, D from files."""

from __future__ import annotations

import warnings
from typing import Any

import control as ct

from normopt.budget import MEMORY_LIMIT
from normopt.convert import FilePath, positive_number
from normopt.errors import InvalidProblemError, listed
from normopt.files import containers, designs, scopes
from normopt.files.descriptor import explicit
from normopt.files.matrices import Reader, keywords

_KEYWORDS = ("A", "B", "C", "D", "E", *scopes.PERIODS)


def load_plant(
    path: FilePath, *, name: str | None = None, memory_limit: float = MEMORY_LIMIT, **given: Any
) -> ct.StateSpace:
    """Read a model, with the names of its signals, from a ``.mat`` or ``.npz`` file. ::

        E x' = A x + B u
        y    = C x + D u

    The file holds these matrices, in any letter case, or an ss or tf object. A missing D is zero, and a missing E the
    identity. Without Ts, dt or tsam, the time is continuous.

    Parameters
    ----------
    path : str or Path
    name : str, optional
        The struct or object that holds the model, if there are several: ``"G"``, or ``"model.plant"``. The top
        level is ``""``.
    memory_limit : float
        Bytes that the file's content may take.
    **given
        Any of the matrices, and `Ts` or `dt`. They take the place of the file's. ``E=None`` says that the file's E is
        no descriptor matrix.

    Raises
    ------
    InvalidProblemError
        Also if E is singular, or the model has dead time.
    """
    path, limit = containers.as_path(path), positive_number(memory_limit, "memory_limit")
    given = keywords(given, _KEYWORDS, "load_plant")
    with path.open("rb") as stream:
        variables = containers.read(stream, path.name, limit)
    if designs.HEADER in variables:
        raise InvalidProblemError(
            f"{path.name} is a saved design, whose A, B, C, D are the controller. Read it with load_design, or take "
            "its plant from load_problem(path).G."
        )
    chosen = scopes.choose(variables, path.name, given, "name", structs_first=False) if name is None else name
    reader = Reader(scopes.opened(variables, chosen, path, limit), given, (*_KEYWORDS, "D22"), limit, "load_plant")
    n = len(A := reader.state_matrix())
    advice = ", or use load_problem if this is a generalized plant"
    B = reader.matrix(reader.pick("B", advice=advice), n, None)
    C = reader.matrix(reader.pick("C", advice=advice), None, n)
    D = reader.block("D" if "D" in reader.found else "D22", len(C), B.shape[1])
    A, B = explicit(reader, A, B, {"B"})
    labels = reader.labels(inputs=B.shape[1], outputs=len(C), states=n)
    if name is None and not chosen and (passed_over := scopes.objects(variables)):
        reader.doubts.append(
            f"The variables A, B, C of {path.name} are read, and not the object {listed(passed_over)}, which may have "
            "a period or dead time of its own. Choose with name=, where name='' is the variables."
        )
    for doubt in reader.doubts:
        warnings.warn(doubt, stacklevel=2)
    return ct.StateSpace(A, B, C, D, reader.dt, remove_useless_states=False, **labels)
