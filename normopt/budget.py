"""The limits on the time, memory and threads of one call, and its progress bar."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from normopt.errors import InvalidProblemError

MEMORY_LIMIT = 4e9
# Designing for a plant with n states takes about this many bytes times n squared.
PLANT_BYTES = 400.0
# A progress bar that was not asked for appears after this many seconds of work.
_BAR_DELAY = 2.0
_AUTOMATIC_BARS = ContextVar("automatic_bars", default=True)


class OutOfTime(Exception):
    """The time limit has passed. Synthesis catches this; users never see it."""


class TooLargeError(InvalidProblemError):
    """A step would need more than the memory limit."""


@dataclass
class Budget:
    """The seconds and bytes that one call may use, and the progress bar that it reports to."""

    seconds: float | None = None
    memory: float = MEMORY_LIMIT
    bar: Any = None
    started: float = field(default_factory=time.monotonic)
    is_silent: bool = False
    reserved: float = 0.0  # the last seconds, which are left to later work

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the deadline by the wall clock, which a process on another machine shares. The bar is left out."""
        seconds_left = self.remaining()
        deadline = None if seconds_left is None else time.time() + seconds_left
        return _from_deadline, (deadline, self.memory)

    def tick(self) -> None:
        """Advance the bar, and raise `OutOfTime` if the time limit has passed. Every long loop calls this."""
        if self.bar is not None:
            self.bar.update()
        if self.is_spent():
            raise OutOfTime

    def is_spent(self) -> bool:
        return self.seconds is not None and time.monotonic() - self.started > self.seconds - self.reserved

    @property
    def remark(self) -> str:
        """For the message of a design that the time limit has cut short."""
        return f"The time limit of {self.seconds:g} s was reached."

    def share(self, share: float) -> Budget:
        """For work that may take only this share of the time that is left."""
        return replace(self, reserved=self.reserved + (1 - share) * (self.remaining() or 0.0))

    def remaining(self) -> float | None:
        """Return the seconds that are left, but at least a millisecond. None means that there is no limit."""
        if self.seconds is None:
            return None
        return max(self.seconds - self.reserved - (time.monotonic() - self.started), 1e-3)

    def reserve(self, size: float, what: str, advice: str = "Use a smaller basis or plant") -> None:
        """Refuse a step of `size` bytes before anything is allocated."""
        if size > self.memory:
            raise TooLargeError(
                f"{what} would need about {size / 1e9:.3g} GB, more than the limit of {self.memory / 1e9:.3g} GB. "
                f"{advice}, or raise memory_limit (in bytes)."
            )

    def report(self, text: str) -> None:
        """Show this text beside the progress bar."""
        if self.bar is not None and not self.is_silent:
            self.bar.set_postfix_str(text, refresh=False)

    def silent(self) -> Budget:
        """The same limits, for a design that only serves another. Its figures stay off the bar."""
        return replace(self, is_silent=True)


def _from_deadline(deadline: float | None, memory: float) -> Budget:
    return Budget(None if deadline is None else deadline - time.time(), memory)


@contextmanager
def progress_bar(progress: bool | None, **options: Any) -> Iterator[Any]:
    """Provide a tqdm bar, or None if none is to be shown.

    With `progress=None`, the bar appears on a terminal or in a notebook once the work has taken a while.
    """
    interactive = "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    shown = (interactive and _AUTOMATIC_BARS.get()) if progress is None else progress
    if not shown:
        yield None
        return
    from tqdm import tqdm

    with tqdm(delay=0 if progress else _BAR_DELAY, leave=bool(progress), **options) as bar:
        yield bar


@contextmanager
def no_bars() -> Iterator[None]:
    """Suppress the bars that were not asked for. A sweep does this, because it shows one bar for all its designs."""
    token = _AUTOMATIC_BARS.set(False)
    try:
        yield
    finally:
        _AUTOMATIC_BARS.reset(token)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread:
    """A context that limits BLAS to one thread.

    The limit holds for the whole process, so the first caller sets it and the last one lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def one_thread(wanted: bool = True) -> Any:
    """Return a context in which BLAS runs on one thread. On small matrices, more threads only slow it down."""
    return _ONE_THREAD if wanted else nullcontext()


@contextmanager
def working(budget: Budget, progress: bool | None, single_thread: bool) -> Iterator[None]:
    """Set up the progress bar and the thread limit for one design."""
    with (
        progress_bar(progress, desc="normopt", bar_format="{desc}: {elapsed}{postfix}") as budget.bar,
        one_thread(single_thread),
    ):
        yield
