"""Read and check the matrices, sampling period and signal names of one model. Keywords replace the file's values."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import control as ct
import numpy as np

from normopt.budget import PLANT_BYTES
from normopt.convert import Timebase, read_system, real_array, whole_number
from normopt.errors import InvalidProblemError, listed
from normopt.files import matlab, sizes, zpk
from normopt.files.matlab import Opaque
from normopt.files.objects import Model
from normopt.files.scopes import DEAD_TIMES, NAMES, PERIODS, SIGNALS, Scope, named, unrelated
from normopt.lti.arrays import Array
from normopt.lti.system import System

_SYNONYMS = (set(PERIODS), {"B", "B2"}, {"C", "C2"})
_SECONDS = ("", "s", "sec", "second", "seconds")
# Whether each kind of delay has an entry for each output, and for each input.
_DELAY_SHAPES = {
    "inputdelay": (False, True),
    "td": (False, True),
    "outputdelay": (True, False),
    "iodelay": (True, True),
    "iodelaymatrix": (True, True),
}


def keywords(given: dict[str, Any], known: tuple[str, ...], loader: str) -> dict[str, Any]:
    """Check the keywords that were given to a loader, and return them under their usual spelling."""
    if unknown := [key for key in given if key.lower() not in map(str.lower, known)]:
        raise InvalidProblemError(f"{loader} has no keyword {listed(unknown)}. It takes {listed(known, 25)}.")
    return named(given, known, "the call")


def _shape(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def _possible_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List the shapes that an array can stand for. A vector is a column or a row."""
    return [shape] if len(shape) > 1 else [(math.prod(shape), 1), (1, math.prod(shape))]


class Reader:
    """A reader of one model.

    `values` holds the model's matrices and settings under their usual names, with the keywords that were `given` in
    place of the file's. `warnings` collects what the loader should warn of. `loader` is its name, for messages.
    """

    def __init__(self, scope: Scope, given: dict[str, Any], known: tuple[str, ...], limit: float, loader: str) -> None:
        self.scope = scope
        self.source = scope.source
        self.given = given
        self.limit = limit
        self.loader = loader
        self.warnings: list[str] = []
        self.delays = self.read_delays()
        replaced = set(given).union(*(names for names in _SYNONYMS if names & set(given)))
        in_file = named(scope.variables, [name for name in NAMES if name in known], self.source)
        self.values = {key: value for key, value in in_file.items() if key not in replaced} | given
        self.dt = self.timebase()
        self.check_time_unit()
        if isinstance(scope.members, Model) and (system := self.realized()) is not None:
            self.values = {letter: getattr(system, letter) for letter in "ABCD"} | self.values

    def read_delays(self) -> dict[str, Array]:
        """The model's delays that are not zero, by their names in the file."""
        is_object = isinstance(self.scope.members, Model)
        delays = {}
        for key, value in self.scope.members.items():
            if not (key.lower() in DEAD_TIMES or (is_object and ("delay" in key.lower() or key == "Td"))):
                continue
            times = self.checked(value, key, infinite=True)
            # An object has a further input and output for each internal delay, even for one of length zero.
            if times.any() or (times.size and key == "InternalDelay" and is_object):
                delays[key] = times
        for key, times in delays.items():
            if self.loader != "load_plant":
                advice = "A generalized plant must be rational. Read G with load_plant, and pass it to a builder."
            elif key.lower() not in _DELAY_SHAPES:
                advice = "Only input, output and transport delays can be read. In MATLAB, save tf(P) if that works."
            else:
                continue
            raise InvalidProblemError(f"{self.source} has dead time: its {key} is {listed(times.ravel())}. {advice}")
        return delays

    def dead_times(self, shape: tuple[int, int]) -> Array:
        """The sum of the delays, for each entry of a model of this shape."""
        total = np.zeros(shape)
        for key, times in self.delays.items():
            wanted = tuple(
                count if is_used else 1 for count, is_used in zip(shape, _DELAY_SHAPES[key.lower()], strict=True)
            )
            fits = times.size == 1 or (times.shape == shape if wanted == shape else times.size == math.prod(wanted))
            if (
                not (fits or (1 in shape and times.size == math.prod(wanted)))
                or not 0 <= times.min() <= times.max() < np.inf
            ):
                raise InvalidProblemError(
                    f"{key} of {self.source} is {listed(times.ravel())}. It needs the shape {wanted}, and finite times "
                    "that are not negative."
                )
            total += times.reshape(wanted) if times.size > 1 else times.item()
        return total

    def check_time_unit(self) -> None:
        for value in named(self.scope.members, ["TimeUnit"], self.source).values():
            unit = "".join(matlab.texts(value) or [])
            if unit.lower() not in _SECONDS:
                self.warnings.append(
                    f"The TimeUnit of {self.source} is {unit}. Its numbers are read as they are, so give every time "
                    f"in {unit} and every frequency in radians per that unit. For seconds, save "
                    "chgTimeUnit(P, 'seconds')."
                )

    def realized(self) -> System | None:
        """Realize a tf or zpk object. Return None for any other model."""
        if {"num", "den"} <= set(self.scope.members):
            return self.from_polynomials()
        if {"z", "p", "k"} <= set(self.scope.members):
            return self.from_roots()
        return None

    def cells(self, *keys: str) -> list[Any]:
        """Return these members, each of which must be a cell with a vector for each entry of a transfer matrix."""
        cells = [self.scope.members[key] for key in keys]
        if not all(matlab.is_cell(cell) and cell.shape == cells[0].shape and cell.ndim == 2 for cell in cells):
            raise InvalidProblemError(f"{self.source} is no single transfer matrix. Save ss(P) of one model instead.")
        if not cells[0].size:
            raise InvalidProblemError(f"{self.source} has no inputs or no outputs. Check how it was computed.")
        self.require_room(max(sum(math.prod(_shape(entry)) for entry in cell.flat) for cell in cells))
        return cells

    def polynomials(self, cell: Array) -> list[list[Array]]:
        return [[self.checked(entry, "A polynomial").ravel() for entry in row] for row in cell]

    def from_polynomials(self) -> System:
        num, den = map(self.polynomials, self.cells("num", "den"))
        if not all(entry.any() for row in den for entry in row):
            raise InvalidProblemError(f"A denominator of {self.source} is zero. Check how it was computed.")
        return read_system(ct.tf(num, den, self.dt), self.scope.path, self.dt)

    def from_roots(self) -> System:
        zeros, poles = self.cells("z", "p")
        gains = self.checked(self.scope.members["k"], "The gain")
        if gains.shape != poles.shape:
            raise InvalidProblemError(f"{self.source} does not have one gain for each entry. Save ss(P) instead.")

        def entry(i: int, j: int) -> zpk.Entry:
            name = f"Entry ({i + 1}, {j + 1}) of {self.source}"
            return zpk.Entry(self.roots(zeros[i, j]), self.roots(poles[i, j]), gains[i, j], name)

        rows, columns = gains.shape
        return zpk.from_roots([[entry(i, j) for j in range(columns)] for i in range(rows)], bool(self.dt))

    def roots(self, value: Any) -> Array:
        if isinstance(value, np.ndarray) and value.dtype.kind == "c":
            return self.roots(value.real) + 1j * self.roots(value.imag)
        return self.checked(value, "A zero or pole").ravel()

    def require_room(self, order: int) -> None:
        sizes.require_room(PLANT_BYTES * order**2, f"A plant of {order} states", self.limit)

    def state_matrix(self) -> Array:
        # The size is checked first from the shape alone, before a sparse matrix is filled in.
        self.require_room(min(_shape(self.values[self.pick("A")]), default=0))
        A = np.atleast_2d(self.array("A"))
        if A.shape != (len(A), len(A)):
            raise InvalidProblemError(f"A of {self.source} has shape {A.shape}, but a state matrix is square.")
        self.require_room(len(A))
        return A

    def drop_stray_d(self, *shapes: tuple[int, int]) -> None:
        """Ignore, with a warning, a lower-case d beside A, B and C that seems to be a parameter and not D.

        The feedthrough can have any of the `shapes`.
        """
        scope = self.scope
        if (
            "D" not in self.values
            or "D" in self.given
            or isinstance(scope.members, Model)
            or scope.spelling("D") != "d"
        ):
            return
        if any(name in scope.members and name.upper() not in scope.members for name in ("a", "b", "c", "b2", "c2")):
            return  # The whole model is written in lower case, or as A, b, c, d.
        value = self.values["D"]
        is_numeric = getattr(value, "dtype", np.dtype(object)).kind in "biufc"
        if is_numeric and math.prod(value.shape) <= 1 and not abs(value).sum():
            return  # The feedthrough is zero whether d is read or not.
        if not (is_numeric and any(shape in _possible_shapes(value.shape) for shape in shapes)):
            reason = "is no matrix of the shape of D"
        elif unrelated_names := unrelated(scope.members):
            reason = f"stands among unrelated variables ({listed(unrelated_names, 4)})"
        else:
            return
        del self.values["D"]
        self.warnings.append(
            f"The variable d of {self.source} is not taken as the feedthrough, since it {reason}. Pass D= to say "
            "what the feedthrough is, or D=0."
        )

    def pick(self, *names: str, advice: str = "") -> str:
        """Return the first of these names that the model has. If it has none, `advice` ends the error message."""
        for name in names:
            if name in self.values:
                return name
        opaque = [(key, value) for key, value in self.scope.members.items() if isinstance(value, Opaque)]
        if opaque and names == ("A",):
            key, value = opaque[0]
            raise InvalidProblemError(f"{self.source} has no matrix A. Its variable {key} {value.complaint}.")
        raise InvalidProblemError(
            f"{self.source} has no {' or '.join(names)}; it holds {listed(self.scope.members, 20) or 'nothing'}. "
            f"Pass {names[0]}= to {self.loader}{advice}."
        )

    def array(self, name: str, infinite: bool = False) -> Array:
        return self.checked(self.values[name], name, infinite)

    def checked(self, value: Any, name: str, infinite: bool = False) -> Array:
        """Convert a value to a real array that fits in the memory limit."""
        label = f"{name} of {self.source}"
        if isinstance(value, Opaque):
            raise InvalidProblemError(f"{label} {value.complaint}.")
        self.require_room_for(_shape(value), label)
        return real_array(value, label, infinite)

    def require_room_for(self, shape: tuple[int, ...], label: str) -> None:
        """Refuse a matrix that is too large. An empty one counts too, since each row or column is a signal."""
        sizes.require_room(PLANT_BYTES * math.prod(max(side, 1) for side in shape), label, self.limit)

    def has_shape(self, name: str, *shape: int) -> bool:
        return name in self.values and self.array(name).shape == shape

    def matrix(self, name: str, rows: int | None, columns: int | None) -> Array:
        """Read a matrix of this size, where None allows any size. A vector becomes the row or column that fits."""
        array = self.array(name)
        for shape in _possible_shapes(array.shape):
            if len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1]):
                return array.reshape(shape)
        wanted = " and ".join(f"{k} {side}" for k, side in ((rows, "rows"), (columns, "columns")) if k is not None)
        raise InvalidProblemError(
            f"{name} of {self.source} has shape {array.shape}, but needs {wanted}. If it is transposed or means "
            f"something else, pass the right {name}= to {self.loader}."
        )

    def block(self, name: str, rows: int, columns: int) -> Array:
        """Read a block of D. As in MATLAB, 0 and [] stand for zeros of any size."""
        self.require_room_for((rows, columns), f"{name} of {self.source}")
        if self.values.get(name) is None or (self.array(name).size <= 1 and not self.array(name).any()):
            return np.zeros((rows, columns))
        return self.matrix(name, rows, columns)

    def count(self, name: str) -> int:
        return whole_number(self.matrix(name, 1, 1).item(), name)

    def timebase(self) -> Timebase:
        """Return python-control's `dt`, from whichever of Ts, dt and tsam the model has."""
        periods = {name: self.period(name) for name in PERIODS if self.values.get(name) is not None}
        if len(periods) > 1 and "tsam" in periods and "tsam" not in self.given:
            overruled = periods.pop("tsam")
            if overruled not in periods.values():
                self.warnings.append(f"{self.source} has a tsam that {listed(periods)} overrules. Pass dt= to choose.")
        if len(set(periods.values())) > 1:
            raise InvalidProblemError(f"{' and '.join(periods)} of {self.source} differ. Pass dt= to say which holds.")
        period = next(iter(periods.values()), 0.0)
        keys = [self.scope.spelling(name) for name in periods if name not in self.given]
        if period and keys and all(key not in ("Ts", "tsam") and self.scope.is_loose(key) for key in keys):
            self.warnings.append(
                f"The variable {keys[0]} = {period:g} of {self.scope.file} is taken as the sampling period, but it "
                f"stands among unrelated variables ({listed(self.scope.unrelated_names, 4)}). Pass dt=0 if the model "
                f"is continuous, or dt={period:g} to confirm it."
            )
        return True if period == -1 else period or 0

    def period(self, name: str) -> float:
        """Read a sampling period. It is 0 in continuous time, and -1 in discrete time with no period."""
        period = self.matrix(name, 1, 1).item() if self.array(name).size else 0.0
        if name == "tsam" and period == -2:  # This is how Octave marks a static gain.
            return 0.0
        if period < 0 and period != -1:
            raise InvalidProblemError(f"{name} is {period:g}. Use 0 for continuous time, a period, or -1 for none.")
        is_true = period == 1 and np.asarray(self.values[name]).dtype == bool
        return -1.0 if is_true else period

    def labels(self, **counts: int) -> dict[str, list[str]]:
        """Read the names of the inputs, outputs or states. The keywords give the number of each."""
        labels = {}
        for side, count in counts.items():
            letter, *spellings = SIGNALS[side]
            for key, value in named(self.scope.members, spellings, self.source).items():
                names = matlab.texts(value)
                if names is None or (any(names) and len(names) != count):
                    self.warnings.append(f"{key} of {self.source} is ignored: it does not name the {count} {side}.")
                elif any(names):
                    labels[side] = _valid_labels(names, letter)
        return labels


def _valid_labels(names: list[str], letter: str) -> list[str]:
    """Change names so that python-control takes them: none is blank, none comes twice, and none has a dot."""
    names = [name.replace(".", "_") or f"{letter}[{i}]" for i, name in enumerate(names)]
    while len(set(names)) < len(names):
        uses = Counter(names)
        names = [f"{name}[{i}]" if uses[name] > 1 else name for i, name in enumerate(names)]
    return names
