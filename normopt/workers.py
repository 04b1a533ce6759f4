"""Run the points of a sweep or the starts of a search: in this process, in local processes, or on an executor."""

from __future__ import annotations

import os
import pickle
import threading
import time
import traceback
import uuid
from collections import UserDict, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeAlias

import control as ct

from normopt.budget import no_bars, one_thread
from normopt.convert import whole_number
from normopt.errors import InvalidProblemError, SolverError

Calls = dict[int, Callable[[], Any]]
Defaults = dict[str, Any]

_THREAD_DEFAULTS: ContextVar[Defaults] = ContextVar("control_defaults")
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "RAYON")}
# A worker checks this often, in seconds, whether its parent was killed.
_WATCH_SECONDS = 1.0
# A worker that has been idle for this many seconds exits. This also ends orphans where the check is not possible.
_IDLE_SECONDS = 60


class Outcome(NamedTuple):
    """The value that a call returned or the error that it raised, and the time that it took."""

    value: Any
    error: BaseException | None
    seconds: float


class Result(NamedTuple):
    """The outcome of the call at a position. `ran` is false if the call was cut short, as when its process died."""

    position: int
    outcome: Outcome
    ran: bool = True


Runner: TypeAlias = Callable[[Calls], Generator[Result, None, None]]


@dataclass(frozen=True)
class _CallWithDefaults:
    """A call that sees these ``control.config.defaults``."""

    call: Callable[[], Any]
    defaults: Defaults

    def __call__(self) -> Any:
        with _DEFAULTS_SWITCH.using(self.defaults):
            return self.call()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickled(self.call), pickled(self.defaults))


def pickled(value: Any) -> bytes:
    from joblib import wrap_non_picklable_objects  # Lambdas and python-control's systems need cloudpickle.

    return pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False))


def _unpickled(pickled_call: bytes, pickled_defaults: bytes) -> _CallWithDefaults:
    """Unpickling imports the function's module, which may build systems. So it needs the defaults too."""
    defaults = pickle.loads(pickled_defaults)
    with _DEFAULTS_SWITCH.using(defaults):
        return _CallWithDefaults(pickle.loads(pickled_call), defaults)


class _DefaultsByThread(UserDict[str, Any]):
    """A table that shows the running thread's defaults if it has any, and otherwise those of the process.

    python-control keeps one table for a whole process. An executor may run other tasks in other threads, so a call
    must not write its caller's defaults into that table.
    """

    def __init__(self, shared: Defaults) -> None:
        self.shared = shared

    @property
    def data(self) -> Defaults:  # type: ignore[override]
        return _THREAD_DEFAULTS.get(self.shared)

    def copy(self) -> Any:
        return dict(self.data)


class _DefaultsSwitch:
    """A switch that keeps a `_DefaultsByThread` installed in python-control for as long as any call is running."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0

    @contextmanager
    def using(self, defaults: Defaults) -> Iterator[None]:
        table = ct.config.defaults
        with self._lock:
            if not self._calls:
                table.data = _DefaultsByThread(table.data)
            self._calls += 1
        token = _THREAD_DEFAULTS.set(dict(defaults))
        try:
            yield
        finally:
            _THREAD_DEFAULTS.reset(token)
            with self._lock:
                self._calls -= 1
                if not self._calls:
                    table.data = table.data.shared


_DEFAULTS_SWITCH = _DefaultsSwitch()


def _with_callers_defaults(calls: Calls) -> Calls:
    defaults = dict(ct.config.defaults)
    return {position: _CallWithDefaults(call, defaults) for position, call in calls.items()}


def _evaluate(call: Callable[[], Any]) -> Outcome:
    start = time.perf_counter()
    try:
        with no_bars():
            value = call()
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # Otherwise each error would keep its solver's arrays alive.
        return Outcome(None, error, time.perf_counter() - start)
    return Outcome(value, None, time.perf_counter() - start)


def _evaluate_in_worker(call: Callable[[], Any], _token: str) -> Outcome:
    """Evaluate a call on one BLAS thread, and make any error fit to be sent back.

    The token is unused. It differs between calls, because Dask merges calls that look the same.
    """
    with one_thread():
        outcome = _evaluate(call)
    if outcome.error is None:
        return outcome
    try:
        error = pickle.loads(pickle.dumps(outcome.error))
    except Exception:  # An error that cannot be sent back would break the whole pool.
        error = RuntimeError(f"{type(outcome.error).__name__}: {outcome.error}")
    error.add_note("".join(traceback.format_tb(outcome.error.__traceback__)))
    return outcome._replace(error=error)


def here(calls: Calls) -> Generator[Result, None, None]:
    """Run the calls one after another in this process."""
    return (Result(position, _evaluate(call)) for position, call in calls.items())


def _submit(executor: Executor, position: int, call: Callable[[], Any], done: SimpleQueue[Result]) -> Future[Outcome]:
    """Submit a call, and arrange that its result is put in the queue `done` however the call ends."""

    def report(future: Future[Outcome]) -> None:
        error = CancelledError("The executor cancelled this point.") if future.cancelled() else future.exception()
        if error is None:
            done.put(Result(position, future.result()))
        else:
            done.put(Result(position, Outcome(None, error, 0.0), ran=False))

    try:
        future = executor.submit(_evaluate_in_worker, call, uuid.uuid4().hex)
    except BrokenExecutor as error:
        future = Future()
        future.set_exception(error)
    future.add_done_callback(report)
    return future


def on_executor(calls: Calls, executor: Executor) -> Generator[Result, None, None]:
    """Run the calls on a user's executor, and yield the results as they finish."""
    done: SimpleQueue[Result] = SimpleQueue()
    futures = []
    try:
        for position, call in _with_callers_defaults(calls).items():
            futures.append(_submit(executor, position, call, done))
        yield from (done.get() for _ in calls)
    finally:
        for future in futures:
            future.cancel()


def in_processes(calls: Calls, workers: int) -> Generator[Result, None, None]:
    """Run the calls in local processes, and yield the results as they finish.

    A process that dies breaks its whole pool. The calls that were under way are then run again, one at a time.
    """
    calls = _with_callers_defaults(calls)
    waiting = deque(calls)
    while waiting:
        suspects = []
        for result in _run_until_broken(calls, waiting, min(workers, len(waiting))):
            if _died(result):
                suspects.append(result.position)
            else:
                yield result
        for position in suspects:
            for result in _run_until_broken(calls, deque([position]), 1):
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


def _exit_with_parent(parent: int) -> None:
    """Make this worker exit when its parent is gone. It would otherwise block for ever on a pipe that nobody reads."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":  # On other systems, an orphan keeps its parent's process id.
        threading.Thread(target=watch, daemon=True).start()


def _run_until_broken(calls: Calls, waiting: deque[int], workers: int) -> Generator[Result, None, None]:
    """Run waiting calls in one pool until none is left or the pool breaks. Each process gets one call at a time."""
    from joblib.externals.loky import ProcessPoolExecutor

    done: SimpleQueue[Result] = SimpleQueue()
    pool = ProcessPoolExecutor(
        workers, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_exit_with_parent, initargs=(os.getpid(),)
    )
    running = 0
    broken = False
    have_all_run = True
    try:
        while running or (waiting and not broken):
            while waiting and running < workers and not broken:
                position = waiting.popleft()
                _submit(pool, position, calls[position], done)
                running += 1
            result = done.get()
            running -= 1
            broken = broken or _died(result)
            have_all_run = have_all_run and result.ran
            yield result
    finally:
        # After a call that could not be sent, loky may lose the message that stops a worker, and wait for it for ever.
        pool.shutdown(kill_workers=bool(running) or not have_all_run)


def _core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def read_runner(workers: int | None, executor: Executor | None) -> Runner:
    """Check a user's `workers` and `executor`, and return the function that runs calls there."""
    if executor is None:
        if workers is None:
            return here
        count = _core_count() if workers == -1 else whole_number(workers, "workers")
        return partial(in_processes, workers=count)
    if workers is not None:
        raise InvalidProblemError("Give either workers or executor: an executor has workers of its own.")
    if not isinstance(executor, Executor):
        raise InvalidProblemError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. For a Dask client, pass "
            "client.get_executor()."
        )
    return partial(on_executor, executor=executor)


def in_order(run: Runner, calls: Sequence[Callable[[], Any]]) -> Generator[Any, None, None]:
    """Yield the calls' values in the order of `calls`, whichever ends first. Closing the generator cancels the rest."""
    done: dict[int, Outcome] = {}
    with closing(run(dict(enumerate(calls)))) as results:
        for position in range(len(calls)):
            while position not in done:
                result = next(results)
                done[result.position] = result.outcome
            outcome = done.pop(position)
            if outcome.error is not None:
                raise outcome.error
            yield outcome.value
