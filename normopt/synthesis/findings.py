"""What a search yields, and the one function that keeps the best of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, best_bound, final_bound
from normopt.budget import Budget, OutOfTime
from normopt.controller.check import Check, Measured
from normopt.design import Step
from normopt.errors import SolverError
from normopt.synthesis.rounds import Candidate


@dataclass(frozen=True, eq=False)
class Solution:
    """A checked controller. It is the search's answer until it yields another, unless it only stands by."""

    measured: Measured
    candidate: Candidate | None = None  # the Q that it came from, on the convex route
    standby: bool = False  # for the case that time runs out
    parameters: dict[str, Any] | None = None


class Solved(NamedTuple):
    """A line of the history."""

    basis_size: int
    value: float


# Values and bounds are in the user's units. A string is a remark for the design's message.
Finding: TypeAlias = Solution | Bound | Solved | str
Search: TypeAlias = Iterator[Finding]


@dataclass(frozen=True, eq=False)
class Kept:
    solution: Solution
    bound: Bound
    bounds: tuple[Bound, ...]  # all that were found
    history: tuple[Step, ...]
    remarks: str


def keep_best(search: Search, check: Check, budget: Budget) -> Kept:
    """Run a search to its end or to the time limit."""
    answer: list[Solution] = []
    standby: list[Solution] = []
    bounds, history, remarks, slack, max_speed = [], [], [], check.goal.slack, check.max_speed
    try:
        for found in search:
            if isinstance(found, Solution) and found.standby:
                standby = [min([*standby, found], key=_value)]
            elif isinstance(found, Solution):
                answer = [found]
            elif isinstance(found, Bound):
                bounds.append(found)
            elif isinstance(found, Solved):
                history.append(Step(found.basis_size, float(found.value), best_bound(bounds, found.value, slack).value))
                budget.report(f"norm {found.value:.6g}, bound {history[-1].lower_bound:.6g}")
            else:
                remarks.append(found)
    except OutOfTime:
        if not (answer := answer + standby):
            raise SolverError(
                f"No controller was checked within time_limit={budget.seconds:g} s. Allow more time."
            ) from None
        remarks.append(f"The time limit of {budget.seconds:g} s was reached.")
    if not answer:
        advice = f"a max_speed above {max_speed:g}" if np.isfinite(max_speed) else "a larger tol"
        cause = " ".join(["No controller passed the final check.", *remarks])
        raise SolverError(f"{cause} Try {advice}, or a simpler or rescaled model.")
    best = min(answer, key=_value)
    bound = final_bound(bounds, _value(best), slack)
    remarks += [f"The bound rests on {bound.proof}."] * (bound.value > 0)
    steps = tuple(step._replace(lower_bound=min(step.lower_bound, bound.value)) for step in history)
    return Kept(best, bound, tuple(bounds), steps, " ".join(remarks))


def _value(solution: Solution) -> float:
    return solution.measured.value
