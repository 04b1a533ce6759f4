"""Read a plain model A, B, C, D from a file."""

from __future__ import annotations

import warnings
from typing import Any

import control as ct
import numpy as np

from normopt.budget import MEMORY_LIMIT
from normopt.convert import FilePath, positive_number, read_system, to_control
from normopt.errors import InvalidProblemError
from normopt.files import containers, designs, scopes
from normopt.files.choice import Choice, choose
from normopt.files.descriptor import explicit
from normopt.files.matrices import Reader, keywords
from normopt.files.responses import is_frd, read_frd
from normopt.lti.models.realization import minimal
from normopt.lti.models.taps import delay_lines
from normopt.lti.system import placed
from normopt.plants.dead_time import DeadTime

_KEYWORDS = ("A", "B", "C", "D", "E", *scopes.PERIODS)


def load_plant(
    path: FilePath, *, name: str | None = None, memory_limit: float = MEMORY_LIMIT, **given: Any
) -> ct.StateSpace | DeadTime | ct.FrequencyResponseData:
    """Read a model, with the names of its signals, from a ``.mat`` or ``.npz`` file. ::

        E x' = A x + B u
        y    = C x + D u

    The file holds these matrices, in any letter case, or an ss, tf or zpk object. A missing D is zero, and a missing
    E the identity. Without Ts, dt or tsam, the time is continuous.

    A continuous model with input, output or transport delays gives a `DeadTime`. In discrete time the delays become
    states. An frd object gives a ``control.frd``, in radians per unit of the file's time.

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
        If the file cannot be read, E is singular, or the model has internal delays.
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
    plant = read_frd(reader) if is_frd(scope.members) else _with_delays(reader, _state_space(reader))
    for message in chosen.warnings + reader.warnings:
        warnings.warn(message, stacklevel=2)
    return plant


def _state_space(reader: Reader) -> ct.StateSpace:
    A = reader.state_matrix()
    n = len(A)
    advice = ", or use load_problem if this is a generalized plant"
    B = reader.matrix(reader.pick("B", advice=advice), n, None)
    C = reader.matrix(reader.pick("C", advice=advice), None, n)
    reader.drop_stray_d((len(C), B.shape[1]))
    D = reader.block("D" if "D" in reader.values else "D22", len(C), B.shape[1])
    A, B = explicit(reader, A, B, {"B"})
    labels = reader.labels(inputs=B.shape[1], outputs=len(C), states=n)
    return ct.StateSpace(A, B, C, D, reader.dt, remove_useless_states=False, **labels)


def _with_delays(reader: Reader, G: ct.StateSpace) -> ct.StateSpace | DeadTime:
    """In discrete time, MATLAB counts delays in periods."""
    if not reader.delays:
        return G
    times = reader.dead_times(G.shape)
    if not G.dt:
        return DeadTime(G, times)
    if (times % 1).any():
        raise InvalidProblemError(f"{reader.source} is sampled, so its delays must be whole numbers of periods.")
    pairs = [(j, lag) for j, column in enumerate(times.T) for lag in np.unique(column)]
    reader.require_room(int(min(times.max(axis=0).sum(), 1e9)) + len(pairs) * G.nstates)
    system = read_system(G, "G", G.dt)
    parts = []
    for k, (j, lag) in enumerate(pairs):
        rows = np.flatnonzero(times[:, j] == lag)
        parts.append((system[rows, [j]].pruned(), rows, np.array([k])))
    sources, lags = np.array(pairs, dtype=int).T
    late = placed(parts, (G.noutputs, len(pairs)), True) @ delay_lines(sources, lags, G.ninputs)
    return to_control(minimal(late, strict=True), G.dt, G.input_labels, G.output_labels)
