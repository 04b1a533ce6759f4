"""Problems from files that hold the matrices of a generalized plant under their usual names."""

from __future__ import annotations

import math
import warnings
from typing import Any

import control as ct
import numpy as np

from normopt.budget import MEMORY_LIMIT, PLANT_BYTES
from normopt.convert import FilePath, Timebase, positive_number, real_array, whole_number
from normopt.errors import InvalidProblemError, listed
from normopt.files import containers, designs
from normopt.files.containers import Opaque
from normopt.lti.arrays import Array, two_by_two
from normopt.problem import Problem

_SETTINGS = ("Ts", "dt", "pattern", "delays", "nmeas", "ncon")
_NAMES = ("A", "B1", "B2", "B", "C1", "C2", "C", "D11", "D12", "D21", "D22", "D", *_SETTINGS)
_SYNONYMS = ({"Ts", "dt"}, {"B", "B2"}, {"C", "C2"})


def load_problem(
    path: FilePath, *, struct: str | None = None, memory_limit: float = MEMORY_LIMIT, **given: Any
) -> Problem:
    """Read a problem from a ``.mat`` or ``.npz`` file. ::

        x' = A x  + B1 w  + B2 u
        z  = C1 x + D11 w + D12 u
        y  = C2 x + D21 w + D22 u

    Names match in any letter case. B, C and D stand for B2, C2 and D22; or, with `nmeas` and `ncon` and no B1 or C1,
    for the whole generalized plant. A missing block of D is zero. Without Ts or dt, the time is continuous. A file
    written by `Design.save` gives that design's problem.

    Parameters
    ----------
    path : str or Path
    struct : str, optional
        The struct that holds the matrices, if there are several.
    memory_limit : float
        Bytes that the file's content may take.
    **given
        Any of the matrices, `Ts` or `dt`, `pattern`, `delays`, `nmeas` and `ncon`. They take the place of the file's.

    Raises
    ------
    InvalidProblemError
    """
    path, limit = containers.as_path(path), positive_number(memory_limit, "memory_limit")
    if unknown := [key for key in given if key.lower() not in map(str.lower, _NAMES)]:
        raise InvalidProblemError(f"load_problem has no keyword {listed(unknown)}. It takes {listed(_NAMES, 20)}.")
    with path.open("rb") as stream:
        variables = containers.read(stream, path.name, limit)
    given = _named(given, "the call")
    if designs.HEADER in variables:
        if set(given) - {"pattern", "delays"}:
            raise InvalidProblemError(
                f"{path.name} is a saved design. Of its problem, only pattern= and delays= can be changed."
            )
        problem = designs.unpacked(variables, path.name, limit).problem
        return problem.with_pattern(given.get("pattern", problem.allowed)).with_delays(
            given.get("delays", problem.delays)
        )
    scope = _scope(variables, path.name, struct)
    replaced = set(given).union(*(names for names in _SYNONYMS if names & set(given)))
    found = {key: value for key, value in _named(scope, path.name).items() if key not in replaced} | given
    return _Reader(found, scope, path.name, limit).problem()


def _named(variables: dict[str, Any], source: str) -> dict[str, Any]:
    """The variables with known names, under their usual spelling. That spelling wins over another in the same file."""
    found = {}
    for name in _NAMES:
        keys = [name] if name in variables else [key for key in variables if key.lower() == name.lower()]
        if len(keys) > 1:
            raise InvalidProblemError(f"In {source}, each of {listed(keys)} could be {name}. Keep only one.")
        if keys:
            found[name] = variables[keys[0]]
    return found


def _scope(variables: dict[str, Any], source: str, struct: str | None) -> dict[str, Any]:
    """The top level or the one struct that holds A. A struct takes the settings that it lacks from the top level."""
    plants = [key for key, value in variables.items() if isinstance(value, dict) and "a" in map(str.lower, value)]
    if struct is None:
        if not plants or ({"A", "a"} & set(variables) and {"c", "c2"} & set(map(str.lower, variables))):
            return variables
        if len(plants) > 1:
            raise InvalidProblemError(f"{source} holds several plants: {listed(plants)}. Choose one with struct=.")
    elif struct not in plants:
        raise InvalidProblemError(f"{source} has no struct {struct!r} with a field A. It holds {listed(variables)}.")
    own = variables[struct or plants[0]]
    taken = {key.lower() for key in own}
    taken |= {"ts", "dt"} if taken & {"ts", "dt"} else set()
    lacking = {name.lower() for name in _SETTINGS} - taken
    return own | {key: value for key, value in variables.items() if key.lower() in lacking}


class _Reader:
    def __init__(self, found: dict[str, Any], scope: dict[str, Any], source: str, limit: float) -> None:
        self.found, self.scope, self.source, self.limit = found, scope, source, limit

    def problem(self) -> Problem:
        A = np.atleast_2d(self.array(self.pick("A")))
        if A.shape != (len(A), len(A)):
            raise InvalidProblemError(f"A of {self.source} has shape {A.shape}, but a state matrix is square.")
        containers.require_room(PLANT_BYTES * len(A) ** 2, f"A plant of {len(A)} states", self.limit)
        self.mind_descriptor(n := len(A))
        D: Array | None
        if not {"B1", "C1"} & set(self.found) and {"nmeas", "ncon"} <= set(self.found):
            B, C = self.matrix(self.pick("B"), n, None), self.matrix(self.pick("C"), None, n)
            D, nmeas, ncon = self.block("D", len(C), B.shape[1]), self.count("nmeas"), self.count("ncon")
        else:
            B2, C2 = self.matrix(self.pick("B2", "B"), n, None), self.matrix(self.pick("C2", "C"), None, n)
            B1, C1 = self.matrix(self.pick("B1"), n, None), self.matrix(self.pick("C1"), None, n)
            B, C, nmeas, ncon = np.hstack([B1, B2]), np.vstack([C1, C2]), len(C2), B2.shape[1]
            D = self.block("D", len(C), B.shape[1]) if self.has_shape("D", len(C), B.shape[1]) else None
            for name, count in (("nmeas", nmeas), ("ncon", ncon)):
                if name in self.found and self.count(name) != count:
                    raise InvalidProblemError(f"The matrices of {self.source} make {name} {count}. Leave {name} out.")
        P = ct.ss(A, B, C, self.feedthrough(D, len(C), B.shape[1], nmeas, ncon), self.timebase())
        pattern = None if self.found.get("pattern") is None else self.array("pattern")
        delays = np.zeros(0) if self.found.get("delays") is None else self.array("delays", infinite=True)
        return Problem(P, nmeas, ncon, pattern, delays=delays if delays.size > 1 else delays.sum())

    def feedthrough(self, whole: Array | None, rows: int, columns: int, nmeas: int, ncon: int) -> Array:
        """Blocks that are named take their place in the whole D, if there is one."""
        nz, nw = max(rows - nmeas, 0), max(columns - ncon, 0)
        last = "D" if whole is None and "D22" not in self.found else "D22"
        D = np.zeros((rows, columns)) if whole is None else whole
        parts = {"D11": D[:nz, :nw], "D12": D[:nz, nw:], "D21": D[nz:, :nw], last: D[nz:, nw:]}
        return two_by_two(
            *(self.block(name, *part.shape) if name in self.found else part for name, part in parts.items())
        )

    def pick(self, *names: str) -> str:
        for name in names:
            if name in self.found:
                return name
        if opaque := [value for value in self.scope.values() if isinstance(value, Opaque)] * (names == ("A",)):
            raise InvalidProblemError(f"{self.source} has no matrix A. One of its variables {opaque[0].complaint}.")
        whole = ", or nmeas= and ncon= if A, B, C, D are the whole generalized plant" * (names[0] in ("B1", "C1"))
        raise InvalidProblemError(
            f"{self.source} has no {' or '.join(names)}; it holds {listed(self.scope, 20) or 'nothing'}. "
            f"Pass {names[0]}= to load_problem{whole}."
        )

    def array(self, name: str, infinite: bool = False) -> Array:
        value, label = self.found[name], f"{name} of {self.source}"
        if isinstance(value, Opaque):
            raise InvalidProblemError(f"{label} {value.complaint}.")
        containers.require_room(8 * math.prod(getattr(value, "shape", ())), label, self.limit)
        return real_array(value, label, infinite)

    def has_shape(self, name: str, *shape: int) -> bool:
        return name in self.found and self.array(name).shape == shape

    def matrix(self, name: str, rows: int | None, columns: int | None) -> Array:
        """None is any size. A vector becomes the row or column that fits."""
        array = self.array(name)
        for shape in [array.shape] if array.ndim > 1 else [(array.size, 1), (1, array.size)]:
            if len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1]):
                return array.reshape(shape)
        wanted = " and ".join(f"{k} {side}" for k, side in ((rows, "rows"), (columns, "columns")) if k is not None)
        raise InvalidProblemError(
            f"{name} of {self.source} has shape {array.shape}, but needs {wanted}. If it is transposed or means "
            f"something else, pass the right {name}= to load_problem."
        )

    def block(self, name: str, rows: int, columns: int) -> Array:
        """A part of D. As in MATLAB, 0 and [] stand for zeros of any size."""
        containers.require_room(8 * rows * columns, f"{name} of {self.source}", self.limit)
        if self.found.get(name) is None or (self.array(name).size <= 1 and not self.array(name).any()):
            return np.zeros((rows, columns))
        return self.matrix(name, rows, columns)

    def count(self, name: str) -> int:
        return whole_number(self.matrix(name, 1, 1).item(), name)

    def timebase(self) -> Timebase:
        periods: set[tuple[float, bool]] = set()
        for name in (name for name in ("Ts", "dt") if self.found.get(name) is not None):
            period = self.matrix(name, 1, 1).item() if self.array(name).size else 0.0
            if period < 0 and period != -1:
                raise InvalidProblemError(f"{name} is {period:g}. Use 0 for continuous time, a period, or -1 for none.")
            unspecified = period == -1 or (period == 1 and np.asarray(self.found[name]).dtype == bool)
            periods.add((abs(period), bool(unspecified)))
        if len(periods) > 1:
            raise InvalidProblemError(f"Ts and dt of {self.source} differ. Pass dt= to say which holds.")
        period, unspecified = periods.pop() if periods else (0.0, False)
        return True if unspecified else period or 0

    def mind_descriptor(self, n: int) -> None:
        for E in (self.scope[key] for key in ("E", "e") if key in self.scope):
            if n > 1 and getattr(E, "shape", None) == (n, n) and np.any(np.eye(n) != E):
                warnings.warn(
                    f"{self.source} has a square matrix E, which is ignored. If the model is E x' = A x + ..., "
                    "multiply A, B1 and B2 by its inverse and pass them as keywords.",
                    stacklevel=4,
                )
