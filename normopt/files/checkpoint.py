"""The finished points of a sweep, in an SQLite file.

Each point is written in one transaction, so killing the process at any moment loses no finished point.
"""

from __future__ import annotations

import builtins
import io
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from normopt import errors
from normopt.budget import MEMORY_LIMIT
from normopt.errors import InvalidProblemError
from normopt.files import containers, designs
from normopt.files.nesting import read_json
from normopt.workers import Outcome

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"nopt", "big")
_COLUMNS = "position INTEGER PRIMARY KEY, key TEXT, seconds REAL, design BLOB, error TEXT, full_key TEXT"


class Keys(NamedTuple):
    """The two digests that identify a point. They are made in `sweeps/keys.py`."""

    key: str
    full_key: str


class Checkpoint:
    """An open checkpoint file, with a row for each point of the grid."""

    def __init__(self, connection: sqlite3.Connection, name: str, keys: list[Keys]) -> None:
        self._connection = connection
        self._name = name
        self._keys = keys
        # These are the positions of the points that were written in format 1.
        self.without_full_key: set[int] = set()

    def another_grid(self, how: str) -> InvalidProblemError:
        """Make the error for a checkpoint that does not fit the grid. `how` says what differs."""
        return InvalidProblemError(
            f"The checkpoint {self._name} belongs to another grid: {how}. Use a new file name, or delete it."
        )

    def finished(self) -> Iterator[tuple[int, Outcome]]:
        """Yield the position and the outcome of each point that has been recorded."""
        query = "SELECT position, seconds, design, error FROM points WHERE seconds IS NOT NULL"
        for position, seconds, saved, error in self._connection.execute(query):
            source = f"Point {position} of {self._name}"
            if saved is None:
                yield position, Outcome(None, _error_from(error, source), seconds)
            else:
                variables = containers.read(io.BytesIO(saved), source, MEMORY_LIMIT)
                yield position, Outcome(designs.unpacked(variables, source), None, seconds)

    def record(self, position: int, outcome: Outcome) -> None:
        """Write the design or the error of one point."""
        saved = None
        if outcome.value is not None:
            stream = io.BytesIO()
            containers.write(stream, designs.packed(outcome.value), ".npz")
            saved = stream.getvalue()
        error = None if outcome.error is None else _error_text(outcome.error)
        if self._version() == 1:
            self._upgrade()
        query = "UPDATE points SET seconds = ?, design = ?, error = ?, full_key = ? WHERE position = ?"
        self._connection.execute(query, (outcome.seconds, saved, error, self._keys[position].full_key, position))

    def _version(self) -> int:
        return self._connection.execute("PRAGMA user_version").fetchone()[0]

    def _upgrade(self) -> None:
        """Add the column of full keys, which format 1 lacks. Each point gets its full key when it is recorded."""
        execute = self._connection.execute
        execute("BEGIN")
        execute("ALTER TABLE points ADD COLUMN full_key TEXT")
        execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        execute("COMMIT")

    def _prepare(self) -> None:
        """Create the table if the database is empty, and check that it is a checkpoint of this grid."""
        execute = self._connection.execute
        execute("PRAGMA trusted_schema = OFF")
        if not execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            self._create()
        if execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        designs.require_version(self._version(), FORMAT_VERSION, self._name)
        self._require_same_grid()

    def _create(self) -> None:
        execute = self._connection.execute
        execute("BEGIN")
        execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        execute(f"CREATE TABLE points ({_COLUMNS})")
        rows = ((position, *keys) for position, keys in enumerate(self._keys))
        self._connection.executemany("INSERT INTO points (position, key, full_key) VALUES (?, ?, ?)", rows)
        execute("COMMIT")

    def _require_same_grid(self) -> None:
        column = "NULL" if self._version() == 1 else "full_key"
        saved = self._connection.execute(f"SELECT key, {column} FROM points ORDER BY position").fetchall()
        for position, ((key, full_key), given) in enumerate(zip(saved, self._keys, strict=False)):
            if key != given.key or full_key not in (None, given.full_key):
                raise self.another_grid(f"point {position} differs")
            if full_key is None:
                self.without_full_key.add(position)
        if len(saved) != len(self._keys):
            raise self.another_grid(f"it has {len(saved)} points, not {len(self._keys)}")


@contextmanager
def opened(path: Path, keys: list[Keys]) -> Iterator[Checkpoint]:
    """Open the checkpoint of the grid whose points have these keys. It is created if there is none."""
    containers.require_folder(path)
    try:
        if path.is_file() and path.stat().st_size == 1:  # SQLite would take this file for empty, and overwrite it.
            raise sqlite3.DatabaseError("file is not a database")
        with closing(sqlite3.connect(path.resolve(), isolation_level=None)) as connection:
            checkpoint = Checkpoint(connection, path.name, keys)
            checkpoint._prepare()
            yield checkpoint
    except sqlite3.Error as error:
        raise InvalidProblemError(
            f"{path.name} cannot serve as a checkpoint: {error}. Name a new file that can be written, or one that "
            "sweep wrote and no other sweep is using."
        ) from error


def _error_text(error: BaseException) -> str:
    """Describe an error in JSON. Its `details` are the keyword arguments of its class."""
    details: dict[str, Any] = {}
    extras: dict[str, Any] = {}  # These stand outside `details`, so that an older reader can ignore them.
    if isinstance(error, errors.NotQuadraticallyInvariantError):
        details = {"superset": error.superset.tolist()}
        extras = {"delays": error.delays.tolist()}
    elif isinstance(error, errors.NotStabilizableError):
        details = {"fixed_modes": [[mode.real, mode.imag] for mode in map(complex, error.fixed_modes)]}
    elif isinstance(error, errors.InfeasibleError):
        details = {"constraints": error.constraints, "proven": error.proven, "lower_bound": error.lower_bound}
    bases = [kind.__name__ for kind in type(error).__mro__ if _exception_class(kind.__name__) is kind]
    description = {"type": type(error).__name__, "bases": bases, "message": str(error), "details": details}
    return json.dumps(description | extras)


def _exception_class(name: str) -> type[Exception] | None:
    """Look up a class of errors by name. Only normopt's and Python's built-in ones are ever made from a file."""
    kind = vars(errors).get(name) or vars(builtins).get(name)
    return kind if isinstance(kind, type) and issubclass(kind, Exception) else None


def _error_from(text: str, source: str) -> Exception:
    """Rebuild an error from its JSON, as the most specific of its classes that is known."""
    try:
        saved = read_json(text, source)
        details = saved["details"]
        message = saved["message"]
        if "delays" in saved:
            details |= {"delays": saved["delays"]}
        if "fixed_modes" in details:
            details["fixed_modes"] = np.real_if_close(np.reshape(details["fixed_modes"], (-1, 2)) @ [1, 1j], tol=1e-300)
        for kind in filter(None, map(_exception_class, saved["bases"])):
            if issubclass(kind, UnicodeError | BaseExceptionGroup) and kind is not UnicodeError:
                continue  # These classes cannot be built from a message alone.
            if kind is KeyError and message[:1] == message[-1:] == "'":
                message = message[1:-1]  # A KeyError adds the quotes again.
            if kind.__name__ != saved["type"]:
                message = f"{saved['type']}: {message}"
            return kind(message, **details)
        return RuntimeError(f"{saved['type']}: {message}")
    except InvalidProblemError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InvalidProblemError(f"{source} is damaged ({error!r}). Delete the checkpoint to start again.") from error
