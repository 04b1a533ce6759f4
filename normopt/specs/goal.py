"""What a design is measured by: a plain norm, or a `Specification`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from normopt.lti.arrays import largest_gains
from normopt.lti.norms import Response, sampled_peak, telling_frequencies
from normopt.lti.system import System
from normopt.problem import Problem
from normopt.specs.channel import Channel
from normopt.specs.norms import Constraint, Objective
from normopt.specs.specification import Margin, Specification, Term


class Goal(Protocol):
    """What a design is measured by."""

    @property
    def label(self) -> str: ...

    @property
    def steady(self) -> bool:
        """Whether the controller's gain at zero frequency must be kept exactly."""

    @property
    def slack(self) -> float:
        """The share by which an accepted design may beat a true bound: by rounding, or by bending a constraint."""

    def measure(self, loop: System, limit: float = np.inf, second: Response | None = None) -> float:
        """The value for a stable closed loop; infinite if it is unacceptable. Above `limit` it may be too low.

        `second` is the loop's response as computed another way, for a second opinion.
        """

    def margins(self, loop: System, second: Response | None = None) -> tuple[Margin, ...]:
        """Each constraint, as measured."""


@dataclass(frozen=True)
class Norm:
    """The H2 or H-infinity norm of the whole closed loop."""

    name: str
    steady = False
    slack = 3e-7

    @property
    def label(self) -> str:
        return "H2 norm" if self.name == "h2" else "H-infinity norm"

    def measure(self, loop: System, limit: float = np.inf, second: Response | None = None) -> float:
        if self.name == "hinf" and np.isfinite(limit):
            glance = sampled_peak(loop, telling_frequencies(loop.poles, loop.discrete))
            if glance.gain > limit and (second is None or _bears_out(second, glance.frequency, limit)):
                return glance.gain
        return self.term(loop.shape).measure(loop, second)

    def term(self, shape: tuple[int, int]) -> Term:
        return Term(1.0, self.name, Channel(tuple(range(shape[0])), tuple(range(shape[1]))))

    def margins(self, loop: System, second: Response | None = None) -> tuple[Margin, ...]:
        return ()


def _bears_out(second: Response, frequency: float, limit: float) -> bool:
    return bool(largest_gains(second(np.array([frequency])))[0] > limit)


def as_specification(goal: Goal, shape: tuple[int, int], tol: float) -> Specification:
    """For a closed loop of this shape."""
    if isinstance(goal, Specification):
        return goal
    assert isinstance(goal, Norm)
    return Specification(goal.label, (goal.term(shape),), (), tol)


def read_goal(problem: Problem, objective: Objective, constraints: Iterable[Constraint], tol: float) -> Goal:
    """A plain `Norm` where that is all that is asked."""
    terms, rules = objective.tied(problem), tuple(rule.tied(problem).frozen() for rule in constraints)
    whole = terms[0].channel.is_whole((problem.plant.nz, problem.plant.nw))
    if whole and not rules and [(term.factor, term.norm) for term in terms] in ([(1, "h2")], [(1, "hinf")]):
        return Norm(terms[0].norm)
    return Specification(repr(objective), terms, rules, tol)


def is_lone_h2(objective: Objective, constraints: Sequence[Constraint]) -> bool:
    """Such a problem converges fast enough for a tighter default tolerance."""
    return not constraints and [part.kind for part in objective.parts if part.factor] == ["H2"]
