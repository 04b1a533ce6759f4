"""The result of a sweep."""

from __future__ import annotations

import csv
import io
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from normopt.convert import FilePath
from normopt.design import Design
from normopt.errors import InvalidProblemError, listed
from normopt.files.containers import as_path, replacing
from normopt.lti.arrays import Array
from normopt.sweeps.grid import same

RESULTS = ("status", "norm", "lower_bound", "gap", "order", "seconds", "error")
_MOST_PRINTED_ROWS = 60
_MOST_PRINTED_WIDTH = 60


@dataclass(frozen=True, eq=False)
class Row:
    """One point of a sweep, with either its design or its error, and the seconds that the call took."""

    point: dict[str, Any]
    design: Design | None
    error: BaseException | None
    seconds: float

    @property
    def status(self) -> str:
        """The design's status, or "error"."""
        return "error" if self.design is None else self.design.status

    def _result(self, name: str) -> Any:
        """Return this row's entry in one of the columns of `RESULTS`."""
        if name == "error":
            return None if self.error is None else f"{type(self.error).__name__}: {self.error}"
        if name in ("status", "seconds"):
            return getattr(self, name)
        return getattr(self.design, name, None)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A table with a row for each point, in the order of the grid.

    ``table[3]`` is a row, with `point`, `design`, `error`, `status` and `seconds`. ``table["gap"]`` is a column as
    an array, with NaN for a missing number.

    Attributes
    ----------
    columns : tuple of str
        The grid's names, then status, norm, lower_bound, gap, order, seconds and error. Where the grid has taken one
        of those names, the result is called ``design_norm`` and so on.
    points, designs, errors : list
        One item for each row. A point has either a design or an error; the other is None.
    """

    rows: tuple[Row, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, index: int | slice | str) -> Any:
        if isinstance(index, slice):
            return Sweep(self.rows[index])
        if not isinstance(index, str):
            return self.rows[index]
        if index not in self._cells:
            raise InvalidProblemError(f"The sweep has no column {index!r}. It has {listed(self.columns, 30)}.")
        numeric = index not in self.parameters and index.split("_")[-1] != "error"
        return _column_array(self._cells[index], numeric)

    @property
    def points(self) -> list[dict[str, Any]]:
        return [row.point for row in self.rows]

    @property
    def designs(self) -> list[Design | None]:
        return [row.design for row in self.rows]

    @property
    def errors(self) -> list[BaseException | None]:
        return [row.error for row in self.rows]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._cells)

    def where(self, /, **values: Any) -> Sweep:
        """Select the rows at which the named parameters have these values."""
        if unknown := [name for name in values if name not in self.parameters]:
            raise InvalidProblemError(
                f"The sweep has no parameter {listed(unknown)}. It has {listed(self.parameters)}."
            )
        return Sweep(tuple(row for row in self if same(values, {name: row.point.get(name) for name in values})))

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The grid's names, in the order in which they first appear."""
        return tuple({name: None for row in self.rows for name in row.point})

    @cached_property
    def _cells(self) -> dict[str, list[Any]]:
        cells = {name: [row.point.get(name) for row in self.rows] for name in self.parameters}
        for result in RESULTS:
            name = result
            while name in cells:
                name = f"design_{name}"
            cells[name] = [row._result(result) for row in self.rows]
        return cells

    def __repr__(self) -> str:
        statuses = [row.status for row in self.rows]
        counts = ", ".join(f"{statuses.count(status)} {status}" for status in sorted(set(statuses)))
        return f"<Sweep over {listed(self.parameters)}: {len(self)} points; {counts}>"

    def __str__(self) -> str:
        columns = []
        for name, values in self._cells.items():
            digits = 2 if name in ("gap", "seconds") and name not in self.parameters else 6
            cells = [name, *(brief(value, digits) for value in values[:_MOST_PRINTED_ROWS])]
            if any(cells[1:]):
                width = max(map(len, cells))
                columns.append([cell.ljust(width) for cell in cells])
        lines = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
        if len(self) > _MOST_PRINTED_ROWS:
            lines.append(f"and {len(self) - _MOST_PRINTED_ROWS} more rows")
        return "\n".join(lines)

    def to_csv(self, path: FilePath) -> None:
        """Write the table as UTF-8. Text that a spreadsheet would take for a formula gets an apostrophe in front."""
        text = io.StringIO()
        rows = [self.columns, *zip(*self._cells.values(), strict=True)]
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows(map(_csv_cell, row) for row in rows)
        with replacing(as_path(path)) as stream:
            stream.write(text.getvalue().encode(errors="backslashreplace"))

    def to_pandas(self) -> Any:
        """Return the table as a pandas DataFrame, whose index is the position in the sweep."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas. to_csv works without it.") from None
        return pd.DataFrame({name: self[name] for name in self.columns})


def _column_array(values: list[Any], numeric: bool) -> Array:
    """Make an array of numbers if possible, and else of objects. `numeric` decides for a column that is all None."""
    present = [value for value in values if value is not None]
    if (present or numeric) and all(isinstance(value, numbers.Real | np.bool_) for value in present):
        return np.array([np.nan if value is None else value for value in values])
    return np.fromiter(values, dtype=object, count=len(values))


def as_text(value: Any) -> str:
    """Write a value of a grid as text. A system or a function is given by its name."""
    if isinstance(value, ct.InputOutputSystem):
        return str(value.name)
    if isinstance(value, str):
        return value
    shown = value.tolist() if isinstance(value, np.ndarray) else getattr(value, "__name__", value)
    return " ".join(str(shown).split())


def brief(value: Any, digits: int = 6) -> str:
    """Write a value on one short line, for a printed table or a legend."""
    if isinstance(value, float | np.floating):
        return f"{value:.{digits}g}"
    text = "" if value is None else " ".join(as_text(value).split())
    return text if len(text) <= _MOST_PRINTED_WIDTH else f"{text[: _MOST_PRINTED_WIDTH - 3]}..."


def _csv_cell(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float):
        return value
    text = as_text(value)
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if looks_like_formula else text
