"""Read a problem from a file that holds the matrices of a generalized plant under their usual names."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from normopt.budget import MEMORY_LIMIT
from normopt.convert import FilePath, positive_number
from normopt.errors import InvalidProblemError
from normopt.files import containers, designs, scopes, sizes
from normopt.files.choice import Choice, choose
from normopt.files.descriptor import explicit
from normopt.files.matrices import Reader, keywords
from normopt.files.objects import Model
from normopt.files.responses import is_frd
from normopt.lti.arrays import Array, two_by_two
from normopt.problem import Problem

_KEYWORDS = (*scopes.NAMES, "E")


def load_problem(
    path: FilePath,
    *,
    name: str | None = None,
    struct: str | None = None,
    memory_limit: float = MEMORY_LIMIT,
    **given: Any,
) -> Problem:
    """Read a problem from a ``.mat`` or ``.npz`` file. ::

        E x' = A x  + B1 w  + B2 u
        z    = C1 x + D11 w + D12 u
        y    = C2 x + D21 w + D22 u

    Names match in any letter case. B, C and D stand for B2, C2 and D22. With `nmeas` and `ncon` and no B1 or C1, they
    stand for the whole generalized plant, and so does an ss, tf or zpk object. A missing block of D is zero, and a
    missing E is the identity. Without Ts, dt or tsam, the time is continuous. A file written by `Design.save` gives
    that design's problem.

    Parameters
    ----------
    path : str or Path
    name : str, optional
        The struct or object that holds the plant, if there are several, as for `load_plant`.
    struct : str, optional
        Another word for `name`.
    memory_limit : float
        The number of bytes that the file's content may take.
    **given
        Any of the matrices, `Ts` or `dt`, `pattern`, `delays`, `nmeas` and `ncon`. They take the place of the file's.
        ``E=None`` says that the file's E is not a descriptor matrix.

    Raises
    ------
    InvalidProblemError
    """
    path = containers.as_path(path)
    limit = positive_number(memory_limit, "memory_limit")
    given = keywords(given, _KEYWORDS, "load_problem")
    if name is None:
        name = struct
    elif struct is not None:
        raise InvalidProblemError("name= and struct= mean the same. Pass only one of them.")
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
    chosen = choose(variables, path.name, given, for_problem=True) if name is None else Choice(name, [])
    scope = scopes.open_model(variables, chosen.path, path, limit)
    if is_frd(scope.members):
        raise InvalidProblemError(
            f"{scope.source} is an frd, and a generalized plant must be rational. Read it with load_plant, and pass it "
            "to a builder such as Problem.mixed_sensitivity."
        )
    reader = Reader(scope, given, _KEYWORDS, limit, "load_problem")
    P, nmeas, ncon = _generalized_plant(reader)
    for message in chosen.warnings + reader.warnings:
        warnings.warn(message, stacklevel=2)
    pattern = None if reader.values.get("pattern") is None else reader.array("pattern")
    delays = np.zeros(0) if reader.values.get("delays") is None else reader.array("delays", infinite=True)
    problem = Problem(P, nmeas, ncon, pattern, delays=delays if delays.size > 1 else delays.sum())
    sizes.require_room_for_loop(P.nstates, int(problem.lags.max(axis=0).sum()), path.name, limit)
    return problem


@dataclass(frozen=True)
class _Ports:
    """How a generalized plant's inputs and outputs are connected.

    `D` is None if the file gives it only in blocks. `input_matrices` names the matrices that make up `B`.
    """

    B: Array
    C: Array
    D: Array | None
    nmeas: int
    ncon: int
    input_matrices: set[str]
    labels: dict[str, list[str]]


def _generalized_plant(reader: Reader) -> tuple[ct.StateSpace, int, int]:
    """Return the generalized plant, its number of measurements and its number of controls."""
    A = reader.state_matrix()
    names = set(reader.values)
    if {"nmeas", "ncon"} <= names and not {"B1", "C1"} & names:
        ports = _ports_from_whole_matrices(reader, len(A))
    else:
        ports = _ports_from_blocks(reader, len(A))
    D = _feedthrough(reader, ports)
    A, B = explicit(reader, A, ports.B, ports.input_matrices)
    return ct.ss(A, B, ports.C, D, reader.dt, **ports.labels), ports.nmeas, ports.ncon


def _ports_from_whole_matrices(reader: Reader, n: int) -> _Ports:
    """Read B, C and D of the whole generalized plant, which nmeas and ncon partition."""
    B = reader.matrix(reader.pick("B"), n, None)
    C = reader.matrix(reader.pick("C"), None, n)
    nmeas = reader.count("nmeas")
    ncon = reader.count("ncon")
    reader.drop_stray_d((len(C), B.shape[1]))
    D = reader.block("D", len(C), B.shape[1])
    labels = {}
    if isinstance(reader.scope.members, Model):
        labels = reader.labels(inputs=B.shape[1], outputs=len(C))
    return _Ports(B, C, D, nmeas, ncon, {"B"}, labels)


def _ports_from_blocks(reader: Reader, n: int) -> _Ports:
    """Read the blocks B1, B2, C1 and C2, whose sizes give the partition."""
    names = set(reader.values)
    advice = ", or nmeas= and ncon= if A, B, C, D are the whole generalized plant"
    if {"B", "C"} <= names and not {"B1", "C1"} & names:
        advice += (
            ". If they are a plain model G, read it with load_plant, and build the problem from that with "
            "Problem.disturbance_attenuation or Problem.mixed_sensitivity"
        )
    B2 = reader.matrix(reader.pick("B2", "B"), n, None)
    C2 = reader.matrix(reader.pick("C2", "C"), None, n)
    B1 = reader.matrix(reader.pick("B1", advice=advice), n, None)
    C1 = reader.matrix(reader.pick("C1", advice=advice), None, n)
    B = np.hstack([B1, B2])
    C = np.vstack([C1, C2])
    nmeas = len(C2)
    ncon = B2.shape[1]
    whole_shape = (len(C), B.shape[1])
    reader.drop_stray_d(whole_shape, (nmeas, ncon))
    D = reader.block("D", *whole_shape) if reader.has_shape("D", *whole_shape) else None
    for name, count in (("nmeas", nmeas), ("ncon", ncon)):
        if name in names and reader.count(name) != count:
            raise InvalidProblemError(f"The matrices of {reader.source} make {name} {count}. Leave {name} out.")
    return _Ports(B, C, D, nmeas, ncon, {"B1", reader.pick("B2", "B")}, labels={})


def _feedthrough(reader: Reader, ports: _Ports) -> Array:
    """Assemble D. Each block that is given by name replaces that block of the whole D, or of zeros."""
    rows = len(ports.C)
    columns = ports.B.shape[1]
    nz = max(rows - ports.nmeas, 0)
    nw = max(columns - ports.ncon, 0)
    name_of_D22 = "D" if ports.D is None and "D22" not in reader.values else "D22"
    reader.require_room_for((rows, columns), f"D of {reader.source}")
    D = np.zeros((rows, columns)) if ports.D is None else ports.D
    blocks = {"D11": D[:nz, :nw], "D12": D[:nz, nw:], "D21": D[nz:, :nw], name_of_D22: D[nz:, nw:]}
    for name, block in blocks.items():
        if name in reader.values:
            blocks[name] = reader.block(name, *block.shape)
    return two_by_two(*blocks.values())
