"""`sweep`: one design for each point of a grid."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from normopt.budget import progress_bar
from normopt.convert import FilePath
from normopt.design import Design
from normopt.errors import InvalidProblemError, listed
from normopt.files.checkpoint import opened
from normopt.files.containers import as_path
from normopt.sweeps.grid import Point, key, read_grid
from normopt.sweeps.table import Row, Sweep
from normopt.workers import Calls, Outcome, read_runner


def sweep(
    function: Callable[..., Design],
    grid: Any,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    retry: bool = False,
    progress: bool | None = None,
) -> Sweep:
    """Call ``function(**point)`` for every point of a grid. A point that raises is recorded, and the rest go on.

    Parameters
    ----------
    function : callable
        It returns a `Design`. It may be a lambda, or defined in a notebook.
    grid : dict of lists, or list of dicts
        A dict stands for all combinations, with the last name running fastest.
    workers : int, optional
        The number of local processes, each with one BLAS thread; -1 for one on each core. By default, none are started.
    executor : concurrent.futures.Executor, optional
        Where to run instead, such as Dask's ``client.get_executor()``. It is left open.
    checkpoint : str or Path, optional
        A file to which each point is written as it finishes. Points that are in it already are not run again. It knows
        its grid, but not the function: after changing that, use a new file.
    retry : bool
        Whether to run the checkpoint's failed points again.
    progress : bool, optional
        Whether to show a bar. By default it appears on a terminal or in a notebook once the work is long.

    Returns
    -------
    Sweep
        A table in the order of the grid.
    """
    points = read_grid(grid)
    _require_fit(function, points)
    run = read_runner(workers, executor)
    with ExitStack() as stack:
        store = None if checkpoint is None else stack.enter_context(opened(as_path(checkpoint), list(map(key, points))))
        outcomes: dict[int, Outcome] = dict(store.finished()) if store else {}
        outcomes = {k: outcome for k, outcome in outcomes.items() if not retry or outcome.error is None}
        calls: Calls = {k: partial(_design, function, point) for k, point in enumerate(points) if k not in outcomes}
        counts = {"total": len(points), "initial": len(outcomes)}
        bar = stack.enter_context(progress_bar(progress, desc="sweep", unit="point", **counts))
        for position, outcome, ran in stack.enter_context(closing(run(calls))):
            outcomes[position] = outcome
            if store and ran:
                store.record(position, outcome)
            if bar is not None:
                bar.update()
    return Sweep(tuple(Row(point, *outcomes[k]) for k, point in enumerate(points)))


def _design(function: Callable[..., Design], point: Point) -> Design:
    if not isinstance(design := function(**point), Design):
        raise InvalidProblemError(
            f"The function of a sweep must return a Design, not {type(design).__name__}. Return what synthesize or "
            "tune gives, and compute other figures from the sweep's designs."
        )
    return design


def _require_fit(function: Any, points: list[Point]) -> None:
    """A misspelled name would fail at every point, so say it once."""
    if not callable(function):
        raise InvalidProblemError(f"sweep needs a function that returns a Design, not {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some compiled callables have none
        return
    for names in {tuple(point) for point in points}:
        try:
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            raise InvalidProblemError(
                f"The function's parameters {signature} do not fit the grid's names ({listed(names)}): {error}."
            ) from None
