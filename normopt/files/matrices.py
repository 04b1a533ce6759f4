"""The matrices, period and signal names of one model in a file, checked and with the keywords in their place."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import control as ct
import numpy as np

from normopt.budget import PLANT_BYTES
from normopt.convert import Timebase, read_system, real_array, whole_number
from normopt.errors import InvalidProblemError, listed
from normopt.files import containers, matlab
from normopt.files.matlab import Model, Opaque
from normopt.files.scopes import NAMES, PERIODS, SIGNALS, Scope, named
from normopt.lti.arrays import Array

_SYNONYMS = (set(PERIODS), {"B", "B2"}, {"C", "C2"})
_DEAD_TIMES = ("inputdelay", "outputdelay", "iodelay", "iodelaymatrix", "internaldelay")


def keywords(given: dict[str, Any], known: tuple[str, ...], loader: str) -> dict[str, Any]:
    if unknown := [key for key in given if key.lower() not in map(str.lower, known)]:
        raise InvalidProblemError(f"{loader} has no keyword {listed(unknown)}. It takes {listed(known, 25)}.")
    return named(given, known, "the call")


class Reader:
    """`doubts` collects what the loader is to warn of."""

    def __init__(self, scope: Scope, given: dict[str, Any], known: tuple[str, ...], limit: float, loader: str) -> None:
        self.scope, self.given, self.source, self.limit, self.loader = scope, given, scope.source, limit, loader
        self.doubts: list[str] = []
        self.refuse_dead_time()
        replaced = set(given).union(*(names for names in _SYNONYMS if names & set(given)))
        own = named(scope.variables, [name for name in NAMES if name in known], self.source)
        self.found = {key: value for key, value in own.items() if key not in replaced} | given
        self.dt = self.timebase()
        if isinstance(scope.own, Model) and {"num", "den"} <= set(scope.own):
            self.found = self.realized() | self.found

    def refuse_dead_time(self) -> None:
        is_object = isinstance(self.scope.own, Model)
        for key, value in self.scope.own.items():
            if not (key.lower() in _DEAD_TIMES or (is_object and "delay" in key.lower())):
                continue
            times = self.checked(value, key, infinite=True)
            # An object has a further input and output for each internal delay, even for one of length zero.
            if times.any() or (times.size and key == "InternalDelay" and is_object):
                raise InvalidProblemError(
                    f"{self.source} has dead time: its {key} is {listed(times.ravel())}. In MATLAB, turn that into "
                    "states with absorbDelay(P) in discrete time, or with pade(P, order) in continuous time, and save "
                    "the result."
                )

    def realized(self) -> dict[str, Array]:
        """The matrices of a tf object."""
        cells = [self.scope.own[key] for key in ("num", "den")]
        if {np.shape(cell) for cell in cells} != {np.shape(cells[0])} or np.ndim(cells[0]) != 2 or not cells[0].size:
            raise InvalidProblemError(f"{self.source} is no single transfer matrix. Save ss(P) of one model instead.")
        self.require_room(sum(np.size(matlab.coefficients(entry)) for cell in cells for entry in cell.flat) // 2)
        num, den = (
            [[self.checked(matlab.coefficients(entry), "A polynomial").ravel() for entry in row] for row in cell]
            for cell in cells
        )
        if not all(entry.any() for row in den for entry in row):
            raise InvalidProblemError(f"A denominator of {self.source} is zero. Check how it was computed.")
        system = read_system(ct.tf(num, den, self.dt), self.scope.path, self.dt)
        return {part: getattr(system, part) for part in "ABCD"}

    def require_room(self, order: int) -> None:
        containers.require_room(PLANT_BYTES * order**2, f"A plant of {order} states", self.limit)

    def state_matrix(self) -> Array:
        A = np.atleast_2d(self.array(self.pick("A")))
        if A.shape != (len(A), len(A)):
            raise InvalidProblemError(f"A of {self.source} has shape {A.shape}, but a state matrix is square.")
        self.require_room(len(A))
        return A

    def pick(self, *names: str, advice: str = "") -> str:
        for name in names:
            if name in self.found:
                return name
        opaque = [(key, value) for key, value in self.scope.own.items() if isinstance(value, Opaque)]
        if opaque and names == ("A",):
            key, value = opaque[0]
            raise InvalidProblemError(f"{self.source} has no matrix A. Its variable {key} {value.complaint}.")
        raise InvalidProblemError(
            f"{self.source} has no {' or '.join(names)}; it holds {listed(self.scope.own, 20) or 'nothing'}. "
            f"Pass {names[0]}= to {self.loader}{advice}."
        )

    def array(self, name: str, infinite: bool = False) -> Array:
        return self.checked(self.found[name], name, infinite)

    def checked(self, value: Any, name: str, infinite: bool = False) -> Array:
        label = f"{name} of {self.source}"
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
            f"something else, pass the right {name}= to {self.loader}."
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
        periods = {name: self.period(name) for name in PERIODS if self.found.get(name) is not None}
        yields = len(periods) > 1 and "tsam" in periods and "tsam" not in self.given
        if yields and periods.pop("tsam") not in periods.values():
            self.doubts.append(f"{self.source} has a tsam that {listed(periods)} overrules. Pass dt= to choose.")
        if len(set(periods.values())) > 1:
            raise InvalidProblemError(f"{' and '.join(periods)} of {self.source} differ. Pass dt= to say which holds.")
        period = next(iter(periods.values()), 0.0)
        keys = [self.scope.spelling(name) for name in periods if name not in self.given]
        if period and keys and all(key not in ("Ts", "tsam") and self.scope.is_loose(key) for key in keys):
            self.doubts.append(
                f"The variable {keys[0]} = {period:g} of {self.scope.file} is taken as the sampling period, but it "
                f"stands among unrelated variables ({listed(self.scope.strangers, 4)}). Pass dt=0 if the model is "
                f"continuous, or dt={period:g} to confirm it."
            )
        return True if period == -1 else period or 0

    def period(self, name: str) -> float:
        """0 in continuous time, and -1 for discrete time with no period."""
        period = self.matrix(name, 1, 1).item() if self.array(name).size else 0.0
        if name == "tsam" and period == -2:  # Octave's mark for a static gain
            return 0.0
        if period < 0 and period != -1:
            raise InvalidProblemError(f"{name} is {period:g}. Use 0 for continuous time, a period, or -1 for none.")
        return -1.0 if period == 1 and np.asarray(self.found[name]).dtype == bool else period

    def labels(self, **counts: int) -> dict[str, list[str]]:
        """The names of inputs, outputs or states, as python-control takes them: none blank, none twice, no dots."""
        labels = {}
        for side, count in counts.items():
            letter, *spellings = SIGNALS[side]
            for key, value in named(self.scope.own, spellings, self.source).items():
                names = matlab.texts(value)
                if names is None or (any(names) and len(names) != count):
                    self.doubts.append(f"{key} of {self.source} is ignored: it does not name the {count} {side}.")
                elif any(names):
                    names = [name.replace(".", "_") or f"{letter}[{i}]" for i, name in enumerate(names)]
                    while (uses := Counter(names)).most_common(1)[0][1] > 1:
                        names = [name + f"[{i}]" * (uses[name] > 1) for i, name in enumerate(names)]
                    labels[side] = names
        return labels
