"""Many starts in one family: each gets a few steps, the best go on, and the race ends when they agree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from normopt.solvers.sqp import FEASIBLE
from normopt.tuning.searches.attempts import Attempt
from normopt.tuning.searches.state import Plan, SearchState, Stage
from normopt.workers import in_order

# After each heat of so many starts, the best start that is still descending goes on to its end.
_HEAT = 6
# A heat in which most starts fail says little. It counts as this share of one.
_FAILED_HEAT = 0.5
# Two results agree if they differ by less than this share of the tolerance.
_AGREEMENT = 0.5
# The race ends when so many starts have reached the best value.
_ENOUGH_HITS = 4
# A value this many times above the lower bound may be a trap that many starts fall into. It needs twice the hits and
# one more idle heat, and so does a near miss.
_SUSPECT = 10.0


class Entrant(NamedTuple):
    """One start. An informed one comes from a known controller, and runs to its end."""

    run: Callable[[], Attempt]
    is_informed: bool = False


@dataclass
class Tally:
    """What the starts of a search say about its best value."""

    tol: float
    values: dict[int, float] = field(default_factory=dict)  # what each start has reached, by its number
    idle_heats: float = 0.0  # those in a row that have gained nothing

    def add(self, number: int, attempt: Attempt) -> None:
        if attempt.violation <= FEASIBLE:
            self.values[number] = min(attempt.value, self.values.get(number, np.inf))

    def end_heat(self, attempts: Sequence[Attempt], has_gained: bool) -> None:
        stabilizing = sum(np.isfinite(attempt.value) for attempt in attempts)
        weight = 1.0 if 2 * stabilizing >= _HEAT else _FAILED_HEAT
        self.idle_heats = 0.0 if has_gained else self.idle_heats + weight

    def agree(self, value: float, best: float) -> bool:
        return bool(value <= best * (1 + _AGREEMENT * self.tol))

    def is_settled(self, state: SearchState) -> bool:
        """Whether further starts are unlikely to find a better value."""
        needed_heats = _caution(state) + (0 if self._hits(state) > 1 else 1)
        return self.is_unanimous(state) or (state.design is not None and self.idle_heats >= needed_heats)

    def is_unanimous(self, state: SearchState) -> bool:
        """Whether enough starts have ended at the best value."""
        return state.design is not None and self._hits(state) >= _caution(state) * _ENOUGH_HITS

    def _hits(self, state: SearchState) -> int:
        return sum(self.agree(value, state.best.value) for value in self.values.values())


def _caution(state: SearchState) -> int:
    return 2 if state.value > _SUSPECT * state.bound > 0 or state.is_near_miss else 1


def race(state: SearchState, plan: Plan, entrants: Sequence[Entrant], resume: Callable[[Attempt], Attempt]) -> Stage:
    """Take the starts in their order, wherever they run. A number of starts that the user has set is always run."""
    tally = Tally(state.task.tol)
    unfinished: dict[int, Attempt] = {}
    heat: list[Attempt] = []
    value_before_heat = state.value

    def finish_the_leader(state: SearchState) -> Stage:
        number = min(unfinished, key=lambda number: unfinished[number].standing)
        attempt = resume(unfinished.pop(number))
        tally.add(number, attempt)
        return (yield from state.try_attempt(attempt))

    with closing(in_order(plan.run, [] if state.closed else [entrant.run for entrant in entrants])) as attempts:
        for number, (attempt, entrant) in enumerate(zip(attempts, entrants, strict=False), 1):
            state = yield from replace(state, starts=max(state.starts, number)).try_attempt(attempt)
            if entrant.is_informed:
                tally.add(0, attempt)  # Informed starts share their origin, so together they count as one.
                value_before_heat = state.value
            else:
                tally.add(number, attempt)
                heat.append(attempt)
            if not attempt.is_finished:
                unfinished[number] = attempt

            if len(heat) == _HEAT or number == len(entrants):
                if unfinished and not state.closed:
                    state = yield from finish_the_leader(state)
                tally.end_heat(heat, has_gained=not tally.agree(value_before_heat, state.value))
                heat = []
                value_before_heat = state.value
            if state.closed or (plan.starts is None and tally.is_settled(state)):
                break
            state.task.budget.tick()
    if not state.closed and any(attempt.value <= state.best.value for attempt in unfinished.values()):
        state = yield from finish_the_leader(state)
    return state
