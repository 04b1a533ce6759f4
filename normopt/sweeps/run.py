"""The function `sweep`, which makes one design for each point of a grid."""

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
from normopt.files.checkpoint import Checkpoint, opened
from normopt.files.containers import as_path
from normopt.sweeps.grid import Point, read_grid
from normopt.sweeps.keys import keys, used_another_envelope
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
        The number of local processes, each with one BLAS thread. -1 starts one for each core. By default, none start.
    executor : concurrent.futures.Executor, optional
        An executor to run on instead, such as Dask's ``client.get_executor()``. It is left open.
    checkpoint : str or Path, optional
        A file to which each point is written as it finishes. Points that are in it already are not run again. The file
        records the grid, but not the function, so use a new file after changing the function.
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
    _require_matching_signature(function, points)
    run = read_runner(workers, executor)
    with ExitStack() as stack:
        store = None
        outcomes: dict[int, Outcome] = {}
        if checkpoint is not None:
            store = stack.enter_context(opened(as_path(checkpoint), [keys(point) for point in points]))
            outcomes = _saved_outcomes(store, points)
        if retry:
            outcomes = {position: outcome for position, outcome in outcomes.items() if outcome.error is None}
        calls: Calls = {
            position: partial(_design, function, point)
            for position, point in enumerate(points)
            if position not in outcomes
        }
        bar = stack.enter_context(
            progress_bar(progress, desc="sweep", unit="point", total=len(points), initial=len(outcomes))
        )
        for position, outcome, ran in stack.enter_context(closing(run(calls))):
            outcomes[position] = outcome
            if store and ran:
                store.record(position, outcome)
            if bar is not None:
                bar.update()
    return Sweep(tuple(Row(point, *outcomes[position]) for position, point in enumerate(points)))


def _saved_outcomes(store: Checkpoint, points: list[Point]) -> dict[int, Outcome]:
    """Read the checkpoint's finished points. Where an old key leaves out the envelopes, compare them by the design."""
    outcomes = dict(store.finished())
    for position in sorted(store.without_full_key & set(outcomes)):
        design = outcomes[position].value
        if design is not None and used_another_envelope(design, points[position]):
            raise store.another_grid(f"point {position} was designed under another envelope")
    return outcomes


def _design(function: Callable[..., Design], point: Point) -> Design:
    design = function(**point)
    if not isinstance(design, Design):
        raise InvalidProblemError(
            f"The function of a sweep must return a Design, not {type(design).__name__}. Return what synthesize or "
            "tune gives, and compute other figures from the sweep's designs."
        )
    return design


def _require_matching_signature(function: Any, points: list[Point]) -> None:
    """Check that the function takes the grid's names. Otherwise a misspelled name would fail at every point."""
    if not callable(function):
        raise InvalidProblemError(f"sweep needs a function that returns a Design, not {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some compiled callables have no signature.
        return
    for names in {tuple(point) for point in points}:
        try:
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            raise InvalidProblemError(
                f"The function's parameters {signature} do not fit the grid's names ({listed(names)}): {error}."
            ) from None
