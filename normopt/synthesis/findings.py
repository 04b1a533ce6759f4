"""What a search yields, and the one function that keeps the best of it."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, best_bound, final_bound
from normopt.budget import Budget, OutOfTime
from normopt.controller.check import Check, CheckedController
from normopt.design import Step
from normopt.errors import SolverError
from normopt.synthesis.rounds import Candidate

BOUND_RESTS_ON = "The bound rests on"


@dataclass(frozen=True, eq=False)
class Solution:
    """A checked controller. It is the search's answer until it yields another, unless it only stands by."""

    measured: CheckedController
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
    """The best solution and the best bound of a search."""

    solution: Solution
    bound: Bound
    bounds: tuple[Bound, ...]  # all that the search proved
    history: tuple[Step, ...]
    remarks: str


def followed(search: Search, forgiving: bool = False) -> Generator[Finding, None, tuple[Solution | None, list[Bound]]]:
    """Pass a search on, and return its answer and its bounds. With `forgiving`, a breakdown becomes a remark."""
    answer = None
    bounds = []
    try:
        for finding in search:
            if isinstance(finding, Solution) and not finding.standby:
                answer = finding
            elif isinstance(finding, Bound):
                bounds.append(finding)
            yield finding
    except np.linalg.LinAlgError as error:
        if not forgiving:
            raise
        yield f"The search broke down: {error}."
    return answer, bounds


def keep_best(search: Search, check: Check, budget: Budget) -> Kept:
    """Run a search to its end or to the time limit."""
    answer: list[Solution] = []
    standby: list[Solution] = []
    bounds = []
    history = []
    remarks = []
    slack = check.goal.slack
    try:
        for finding in search:
            if isinstance(finding, Solution) and finding.standby:
                standby = [min([*standby, finding], key=_value)]
            elif isinstance(finding, Solution):
                answer = [finding]
            elif isinstance(finding, Bound):
                bounds.append(finding)
            elif isinstance(finding, Solved):
                bound = best_bound(bounds, finding.value, slack)
                history.append(Step(finding.basis_size, float(finding.value), bound.value))
                budget.report(f"best norm {min(step.norm for step in history):.6g}, bound {bound.value:.6g}")
            else:
                remarks.append(finding)
    except OutOfTime:
        answer += standby
        if not answer:
            raise SolverError(
                f"No controller was checked within time_limit={budget.seconds:g} s. Allow more time."
            ) from None
        remarks.append(budget.remark)
    if not answer:
        advice = f"a max_speed above {check.max_speed:g}" if np.isfinite(check.max_speed) else "a larger tol"
        cause = " ".join(["No controller passed the final check.", *remarks])
        raise SolverError(f"{cause} Try {advice}, or a simpler or rescaled model.")
    best = min(answer, key=_value)
    bound = final_bound(bounds, _value(best), slack)
    if bound.value > 0:
        remarks.append(f"{BOUND_RESTS_ON} {bound.proof}.")
    steps = tuple(step._replace(lower_bound=min(step.lower_bound, bound.value)) for step in history)
    return Kept(best, bound, tuple(bounds), steps, " ".join(remarks))


def _value(solution: Solution) -> float:
    return solution.measured.value
