"""What one call may spend: time, memory and threads. Also its progress bar."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from normopt.errors import InvalidProblemError

MEMORY_LIMIT = 4e9
# Times the square of its order, what a plant takes on the way to a design.
PLANT_BYTES = 400.0
# Seconds of work after which a bar appears unasked.
_PATIENCE = 2.0
_BARS_WELCOME = ContextVar("bars_welcome", default=True)


class OutOfTime(Exception):
    """The time limit has passed. Synthesis catches this; users never see it."""


class TooLargeError(InvalidProblemError):
    """A step would need more than the memory limit."""


@dataclass
class Budget:
    seconds: float | None = None
    memory: float = MEMORY_LIMIT
    bar: Any = None
    started: float = field(default_factory=time.monotonic)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process, perhaps on another machine, gets the deadline by the wall clock, and no bar."""
        left = self.remaining()
        return _until, (None if left is None else time.time() + left, self.memory)

    def tick(self) -> None:
        """Called from every long loop."""
        if self.bar is not None:
            self.bar.update()
        if self.seconds is not None and time.monotonic() - self.started > self.seconds:
            raise OutOfTime

    def remaining(self) -> float | None:
        return None if self.seconds is None else max(self.seconds - (time.monotonic() - self.started), 1e-3)

    def reserve(self, size: float, what: str) -> None:
        """Refuse a step of `size` bytes before anything is allocated."""
        if size > self.memory:
            raise TooLargeError(
                f"{what} would need about {size / 1e9:.3g} GB, more than the limit of {self.memory / 1e9:.3g} GB. "
                "Use a smaller basis or plant, or raise memory_limit (in bytes)."
            )

    def report(self, text: str) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(text, refresh=False)


def _until(deadline: float | None, memory: float) -> Budget:
    return Budget(None if deadline is None else deadline - time.time(), memory)


@contextmanager
def progress_bar(progress: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or None. With `progress=None` it shows on a terminal or in a notebook, once the work is long."""
    watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
    if not (watched and _BARS_WELCOME.get() if progress is None else progress):
        yield None
        return
    from tqdm import tqdm

    with tqdm(delay=0 if progress else _PATIENCE, leave=bool(progress), **options) as bar:
        yield bar


@contextmanager
def no_bars() -> Iterator[None]:
    """Inside, no bar appears unasked: a sweep has its own."""
    token = _BARS_WELCOME.set(False)
    try:
        yield
    finally:
        _BARS_WELCOME.reset(token)


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread:
    """The limit holds for the whole process, so the first caller sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = _pools().limit(limits=1, user_api="blas")
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def one_thread(wanted: bool = True) -> Any:
    """A context in which BLAS runs on one thread: on small matrices its threads cost more than they do."""
    return _ONE_THREAD if wanted else nullcontext()


@contextmanager
def working(budget: Budget, progress: bool | None, single_thread: bool) -> Iterator[None]:
    """The setting of one design: its bar, and its threads."""
    with (
        progress_bar(progress, desc="normopt", bar_format="{desc}: {elapsed}{postfix}") as budget.bar,
        one_thread(single_thread),
    ):
        yield
