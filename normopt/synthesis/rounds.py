"""Solving in rounds of growing bases: what a round gives, and when to stop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from normopt.basis.functions import Expansion, cascade, realized
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.budget import Budget, TooLargeError
from normopt.controller.filters import Filter, stable_form
from normopt.errors import SolverError
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.synthesis.parametrize import Parametrization

# An automatic basis grows by half in each round, up to this many poles.
LARGEST_BASIS = 160
# A search ends at this share of the tolerance, and leaves the rest for shortening the controller.
CLOSING_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Options:
    """How to solve. `poles` fixes the basis, and `solver` names a cvxpy solver."""

    tol: float
    budget: Budget
    poles: Array | None = None
    solver: str | None = None
    max_speed: float = np.inf
    largest: int = LARGEST_BASIS  # the most poles of an automatic basis


@dataclass(frozen=True, eq=False)
class Candidate:
    """An unchecked design: Q in its factorization, and the norm predicted for it."""

    youla: Parametrization
    Q: Expansion | System
    value: float
    K: System | None = None  # the controller itself, where a formula gave it in fewer states
    solved: Expansion | None = None  # the Q of a user's factorization, if that is what was solved for
    exact: bool = False  # whether this is the LQG controller, which users want as it is

    @property
    def basis_size(self) -> int:
        return len((self.solved or self.Q).poles) + 1

    def filters(self) -> Iterator[Filter]:
        """Yield the stations' filters one by one. Unshortened, those of a large network do not fit in memory."""
        blocks = self.youla.graph.blocks
        Q = self.Q
        if self.K is not None:
            yield Filter(blocks[0].controls, blocks[0].reads, blocks[0].upstream, stable_form(self.K))
            return
        assert isinstance(Q, Expansion)
        A, b = cascade(Q.poles, Q.discrete)
        for station in blocks:
            block = Q.coefficients[:, station.controls[:, None], station.reads]
            system = self.youla.loop.factors.station_rows(station, realized(A, b, block, Q.discrete))
            yield Filter(station.controls, station.reads, station.upstream, system)


@dataclass(frozen=True, eq=False)
class Round:
    """One solve: its candidate, and the lower bounds that it proved for the plant that it was given."""

    candidate: Candidate
    bounds: tuple[Bound, ...]
    trend: float = 0.0  # the bound that grows with the basis: it shows progress even while another one is higher
    simpler: Callable[[float], Candidate | None] | None = None  # an earlier solution, with at most so many poles


def basis_sizes(first: int, largest: int) -> Iterator[int]:
    size = first
    while size < largest:
        yield size
        size += max(size // 2, 4)
    yield largest


@dataclass
class Progress:
    """Follows the rounds of one search, and ends them once `patience` in a row have brought nothing."""

    tol: float
    patience: int = 3
    best: Candidate | None = None
    bound: Bound = NO_BOUND
    ending: str = ""

    @property
    def closed(self) -> bool:
        return self.best is not None and self.best.value <= self.bound.value * (1 + CLOSING_SHARE * self.tol)

    def follow(self, source: Iterator[Round], bound_counts: bool = True) -> Iterator[Round]:
        """Pass the rounds on while they help. Without `bound_counts`, only a lower norm is progress."""
        idle = 0
        last_value = last_gap = np.inf
        last_trend = 0.0
        try:
            for latest in source:
                if self.best is None or latest.candidate.value < self.best.value:
                    self.best = latest.candidate
                self.bound = max(self.bound, *latest.bounds)
                yield latest
                value = self.best.value
                gap = value - self.bound.value
                bound_rose = gap < 0.8 * last_gap or value - latest.trend < 0.7 * (value - last_trend)
                norm_fell = value < last_value * (1 - 0.1 * self.tol)
                idle = 0 if norm_fell or (bound_counts and bound_rose) else idle + 1
                last_value, last_gap = value, gap
                last_trend = max(last_trend, latest.trend)
                if idle >= self.patience:
                    self.ending = "A larger basis no longer improved the norm or the bound."
                    return
            self.ending = "The basis reached its largest size."
        except (TooLargeError, SolverError, np.linalg.LinAlgError) as error:
            if self.best is None:
                raise
            self.ending = f"The basis could not grow further: {error}"

    def settle(self, source: Iterator[Round], bound_counts: bool = True) -> Candidate:
        """Run until the gap closes or the search ends, and return the best candidate."""
        for _ in self.follow(source, bound_counts):
            if self.closed:
                break
        assert self.best is not None
        return self.best
