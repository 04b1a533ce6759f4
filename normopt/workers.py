"""Where a sweep's points or a search's starts run: here, in local processes, or on an executor."""

from __future__ import annotations

import os
import pickle
import threading
import time
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeAlias

from normopt.budget import no_bars, one_thread
from normopt.convert import whole_number
from normopt.errors import InvalidProblemError, SolverError

Calls = dict[int, Callable[[], Any]]

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "RAYON")}
# A worker looks this often, in seconds, whether its parent was killed. Where it cannot tell, it ends when idle so long.
_WATCH_SECONDS = 1.0
_IDLE_SECONDS = 60


class Outcome(NamedTuple):
    """What one call gave: a value or an error."""

    value: Any
    error: BaseException | None
    seconds: float


class Result(NamedTuple):
    """`ran` is false if the call never came to an end of its own, as when its process died."""

    position: int
    outcome: Outcome
    ran: bool = True


Runner: TypeAlias = Callable[[Calls], Generator[Result, None, None]]


def _evaluate(call: Callable[[], Any]) -> Outcome:
    start = time.perf_counter()
    try:
        with no_bars():
            value = call()
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # or each error would keep its solver's arrays alive
        return Outcome(None, error, time.perf_counter() - start)
    return Outcome(value, None, time.perf_counter() - start)


def _evaluate_away(call: Callable[[], Any], _token: str) -> Outcome:
    """The token differs between calls, because Dask merges those that look the same."""
    with one_thread():
        outcome = _evaluate(call)
    if outcome.error is None:
        return outcome
    try:
        error = pickle.loads(pickle.dumps(outcome.error))
    except Exception:  # an error that cannot be sent back would break the whole pool
        error = RuntimeError(f"{type(outcome.error).__name__}: {outcome.error}")
    error.add_note("".join(traceback.format_tb(outcome.error.__traceback__)))
    return outcome._replace(error=error)


def here(calls: Calls) -> Generator[Result, None, None]:
    return (Result(position, _evaluate(call)) for position, call in calls.items())


def _submit(executor: Executor, position: int, call: Callable[[], Any], done: SimpleQueue[Result]) -> Future[Outcome]:
    from joblib import wrap_non_picklable_objects  # lambdas, and systems of python-control, need cloudpickle

    def report(future: Future[Outcome]) -> None:
        error = CancelledError("The executor cancelled this point.") if future.cancelled() else future.exception()
        done.put(Result(position, future.result() if error is None else Outcome(None, error, 0.0), error is None))

    try:
        future = executor.submit(_evaluate_away, wrap_non_picklable_objects(call, keep_wrapper=False), uuid.uuid4().hex)
    except BrokenExecutor as error:
        future = Future()
        future.set_exception(error)
    future.add_done_callback(report)
    return future


def on_executor(calls: Calls, executor: Executor) -> Generator[Result, None, None]:
    done: SimpleQueue[Result] = SimpleQueue()
    futures = []
    try:
        for position, call in calls.items():
            futures.append(_submit(executor, position, call, done))
        yield from (done.get() for _ in calls)
    finally:
        for future in futures:
            future.cancel()


def in_processes(calls: Calls, workers: int) -> Generator[Result, None, None]:
    """A process that dies takes its whole pool along. The calls under way are then run again, each alone."""
    waiting = deque(calls)
    while waiting:
        suspects = []
        for result in _until_broken(calls, waiting, min(workers, len(waiting))):
            if _died(result):
                suspects.append(result.position)
            else:
                yield result
        for position in suspects:
            for result in _until_broken(calls, deque([position]), 1):
                if _died(result):
                    error = SolverError(
                        "The worker process died at this point, or could not load the function. It may have run out "
                        f"of memory: use fewer workers, or none to see the cause. {result.outcome.error}"
                    )
                    error.__cause__ = result.outcome.error
                    result = Result(position, Outcome(None, error, 0.0), ran=False)
                yield result


def _died(result: Result) -> bool:
    return not result.ran and isinstance(result.outcome.error, BrokenExecutor)


def _end_with(parent: int) -> None:
    """Or a worker would wait for ever to write its result to a pipe that nobody reads."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()


def _until_broken(calls: Calls, waiting: deque[int], workers: int) -> Generator[Result, None, None]:
    """One pool, with no more calls under way than it has processes."""
    from joblib.externals.loky import ProcessPoolExecutor

    done: SimpleQueue[Result] = SimpleQueue()
    pool = ProcessPoolExecutor(
        workers, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_end_with, initargs=(os.getpid(),)
    )
    running, broken = 0, False
    try:
        while running or (waiting and not broken):
            while waiting and running < workers and not broken:
                position = waiting.popleft()
                _submit(pool, position, calls[position], done)
                running += 1
            result, running = done.get(), running - 1
            broken = broken or _died(result)
            yield result
    finally:
        pool.shutdown(kill_workers=bool(running))


def read_runner(workers: int | None, executor: Executor | None) -> Runner:
    if executor is None:
        if workers is None:
            return here
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return partial(in_processes, workers=cores if workers == -1 else whole_number(workers, "workers"))
    if workers is not None:
        raise InvalidProblemError("Give either workers or executor: an executor has workers of its own.")
    if not isinstance(executor, Executor):
        raise InvalidProblemError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. For a Dask client, pass "
            "client.get_executor()."
        )
    return partial(on_executor, executor=executor)


def in_order(run: Runner, calls: Sequence[Callable[[], Any]]) -> Generator[Any, None, None]:
    """The calls' values in their own order, whichever ends first. Closing this cancels the rest."""
    done: dict[int, Outcome] = {}
    with closing(run(dict(enumerate(calls)))) as results:
        for position in range(len(calls)):
            while position not in done:
                result = next(results)
                done[result.position] = result.outcome
            if (outcome := done.pop(position)).error is not None:
                raise outcome.error
            yield outcome.value
