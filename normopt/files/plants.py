"""Read a plain model A, B, C, D from a file."""

from __future__ import annotations

import warnings
from typing import Any

import control as ct

from normopt.budget import MEMORY_LIMIT
from normopt.convert import FilePath, positive_number
from normopt.errors import InvalidProblemError
from normopt.files import containers, designs, scopes
from normopt.files.choice import Choice, choose
from normopt.files.descriptor import explicit
from normopt.files.matrices import Reader, keywords

_KEYWORDS = ("A", "B", "C", "D", "E", *scopes.PERIODS)


def load_plant(
    path: FilePath, *, name: str | None = None, memory_limit: float = MEMORY_LIMIT, **given: Any
) -> ct.StateSpace:
    """Read a model, with the names of its signals, from a ``.mat`` or ``.npz`` file. ::

        E x' = A x + B u
        y    = C x + D u

    The file holds these matrices, in any letter case, or an ss, tf or zpk object. A missing D is zero, and a missing
    E the identity. Without Ts, dt or tsam, the time is continuous.

    Parameters
    ----------
    path : str or Path
    name : str, optional
        The struct or object that holds the model, if there are several: ``"G"``, ``"model.plant"``,
        ``"models{2}"`` in a cell, or ``"models(:,:,2)"`` in an array of models. The top level is ``""``.
    memory_limit : float
        The number of bytes that the file's content may take.
    **given
        Any of the matrices, and `Ts` or `dt`. They take the place of the file's. ``E=None`` says that the file's E is
        not a descriptor matrix.

    Raises
    ------
    InvalidProblemError
        If the file cannot be read, E is singular, or the model has dead time.
    """
    path = containers.as_path(path)
    limit = positive_number(memory_limit, "memory_limit")
    given = keywords(given, _KEYWORDS, "load_plant")
    with path.open("rb") as stream:
        variables = containers.read(stream, path.name, limit)
    if designs.HEADER in variables:
        raise InvalidProblemError(
            f"{path.name} is a saved design, whose A, B, C, D are the controller. Read it with load_design, or take "
            "its plant from load_problem(path).G."
        )
    chosen = choose(variables, path.name, given, for_problem=False) if name is None else Choice(name, [])
    scope = scopes.open_model(variables, chosen.path, path, limit)
    reader = Reader(scope, given, (*_KEYWORDS, "D22"), limit, "load_plant")
    A = reader.state_matrix()
    n = len(A)
    advice = ", or use load_problem if this is a generalized plant"
    B = reader.matrix(reader.pick("B", advice=advice), n, None)
    C = reader.matrix(reader.pick("C", advice=advice), None, n)
    reader.drop_stray_d((len(C), B.shape[1]))
    D = reader.block("D" if "D" in reader.values else "D22", len(C), B.shape[1])
    A, B = explicit(reader, A, B, {"B"})
    labels = reader.labels(inputs=B.shape[1], outputs=len(C), states=n)
    for message in chosen.warnings + reader.warnings:
        warnings.warn(message, stacklevel=2)
    return ct.StateSpace(A, B, C, D, reader.dt, remove_useless_states=False, **labels)
