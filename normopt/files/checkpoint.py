"""The finished points of a sweep in an SQLite file. Each is one transaction, so a kill at any moment loses none."""

from __future__ import annotations

import builtins
import io
import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from normopt import errors
from normopt.budget import MEMORY_LIMIT
from normopt.errors import InvalidProblemError
from normopt.files import containers, designs
from normopt.workers import Outcome

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"nopt", "big")


class Checkpoint:
    def __init__(self, connection: sqlite3.Connection, name: str) -> None:
        self._connection, self._name = connection, name

    def finished(self) -> Iterator[tuple[int, Outcome]]:
        query = "SELECT position, seconds, design, error FROM points WHERE seconds IS NOT NULL"
        for position, seconds, saved, error in self._connection.execute(query):
            source = f"Point {position} of {self._name}"
            if saved is None:
                yield position, Outcome(None, _error_from(error, source), seconds)
            else:
                variables = containers.read(io.BytesIO(saved), source, MEMORY_LIMIT)
                yield position, Outcome(designs.unpacked(variables, source), None, seconds)

    def record(self, position: int, outcome: Outcome) -> None:
        saved = None
        if outcome.value is not None:
            containers.write(stream := io.BytesIO(), designs.packed(outcome.value), ".npz")
            saved = stream.getvalue()
        error = None if outcome.error is None else _error_text(outcome.error)
        query = "UPDATE points SET seconds = ?, design = ?, error = ? WHERE position = ?"
        self._connection.execute(query, (outcome.seconds, saved, error, position))

    def _prepare(self, keys: list[str]) -> None:
        run = self._connection.execute
        run("PRAGMA trusted_schema = OFF")
        if not run("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            run("BEGIN")
            run(f"PRAGMA application_id = {_APPLICATION_ID}")
            run(f"PRAGMA user_version = {FORMAT_VERSION}")
            run("CREATE TABLE points (position INTEGER PRIMARY KEY, key TEXT, seconds REAL, design BLOB, error TEXT)")
            self._connection.executemany("INSERT INTO points (position, key) VALUES (?, ?)", enumerate(keys))
            run("COMMIT")
        if run("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        designs.require_version(run("PRAGMA user_version").fetchone()[0], FORMAT_VERSION, self._name)
        saved = [key for (key,) in run("SELECT key FROM points ORDER BY position")]
        if saved != keys:
            first = next((k for k, pair in enumerate(zip(saved, keys, strict=False)) if pair[0] != pair[1]), None)
            how = f"it has {len(saved)} points, not {len(keys)}" if first is None else f"point {first} differs"
            raise InvalidProblemError(
                f"The checkpoint {self._name} belongs to another grid: {how}. Use a new file name, or delete it."
            )


@contextmanager
def opened(path: Path, keys: list[str]) -> Iterator[Checkpoint]:
    """The checkpoint of the grid whose points have these keys. It is created if there is none."""
    containers.require_folder(path)
    try:
        if path.is_file() and path.stat().st_size == 1:  # SQLite would take it for empty, and overwrite it
            raise sqlite3.DatabaseError("file is not a database")
        with closing(sqlite3.connect(path.resolve(), isolation_level=None)) as connection:
            checkpoint = Checkpoint(connection, path.name)
            checkpoint._prepare(keys)
            yield checkpoint
    except sqlite3.Error as error:
        raise InvalidProblemError(
            f"{path.name} cannot serve as a checkpoint: {error}. Name a new file that can be written, or one that "
            "sweep wrote and no other sweep is using."
        ) from error


def _error_text(error: BaseException) -> str:
    details: dict[str, Any] = {}
    more: dict[str, Any] = {}  # a reader that does not know these passes over them
    if isinstance(error, errors.NotQuadraticallyInvariantError):
        details, more = {"superset": error.superset.tolist()}, {"delays": error.delays.tolist()}
    elif isinstance(error, errors.NotStabilizableError):
        details = {"fixed_modes": [[mode.real, mode.imag] for mode in map(complex, error.fixed_modes)]}
    elif isinstance(error, errors.InfeasibleError):
        details = {"constraints": error.constraints, "proven": error.proven, "lower_bound": error.lower_bound}
    bases = [kind.__name__ for kind in type(error).__mro__ if _known(kind.__name__) is kind]
    return json.dumps({"type": type(error).__name__, "bases": bases, "message": str(error), "details": details} | more)


def _known(name: str) -> type[Exception] | None:
    """Only normopt's errors and Python's own are ever made from a name in a file."""
    kind = vars(errors).get(name) or vars(builtins).get(name)
    return kind if isinstance(kind, type) and issubclass(kind, Exception) else None


def _error_from(text: str, source: str) -> Exception:
    try:
        saved = json.loads(text)
        details, message = saved["details"], saved["message"]
        details |= {"delays": saved["delays"]} if "delays" in saved else {}
        if "fixed_modes" in details:
            details["fixed_modes"] = np.real_if_close(np.reshape(details["fixed_modes"], (-1, 2)) @ [1, 1j], tol=1e-300)
        for kind in filter(None, map(_known, saved["bases"])):
            if not issubclass(kind, UnicodeError | BaseExceptionGroup) or kind is UnicodeError:  # these need more
                # A KeyError quotes its argument, which is quoted already.
                message = message[1:-1] if kind is KeyError and message[:1] == message[-1:] == "'" else message
                return kind(message if kind.__name__ == saved["type"] else f"{saved['type']}: {message}", **details)
        return RuntimeError(f"{saved['type']}: {message}")
    except (LookupError, TypeError, ValueError) as error:
        raise InvalidProblemError(f"{source} is damaged ({error!r}). Delete the checkpoint to start again.") from error
