"""The one kind of goal: an objective and constraints, tied to one problem. A plain norm is its simplest case."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.domain import WHOLE_AXIS
from normopt.plants.measured import NO_TIME_IN_DATA
from normopt.problem import Problem, is_measured
from normopt.specs.channel import Channel
from normopt.specs.constraints.exempt import Exempt
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.constraints.robust import RobustStability
from normopt.specs.constraints.rule import Rule
from normopt.specs.loops import ClosedLoop
from normopt.specs.norms import Constraint, Objective, OnPlant
from normopt.specs.terms.h2 import H2Term
from normopt.specs.terms.hinf import HinfTerm
from normopt.specs.terms.term import Term
from normopt.specs.terms.worst_gain import Delta

_PLAIN_TERMS = {"h2": H2Term, "hinf": HinfTerm}
_PLAIN_LABELS = {"h2": "H2 norm", "hinf": "H-infinity norm"}
# The relative error of a measured norm.
_ROUNDING = 3e-7


@dataclass(frozen=True, eq=False)
class Specification:
    """For a closed loop of this `shape`. No constraint may be broken by more than the share `tol`."""

    label: str
    objective: tuple[Term, ...]
    constraints: tuple[Rule, ...]
    shape: tuple[int, int]
    tol: float
    strict: bool = True  # whether a bound on a norm must hold outright
    binding: bool = True  # or else the constraints are only reported
    stability: RobustStability | None = None  # under any Delta; it always binds

    @staticmethod
    def of_norm(norm: str, shape: tuple[int, int]) -> Specification:
        """The norm "h2" or "hinf" of the whole closed loop."""
        return Specification(_PLAIN_LABELS[norm], (_PLAIN_TERMS[norm](1.0, Channel.whole(shape)),), (), shape, 0.0)

    @cached_property
    def plain_norm(self) -> str | None:
        """The name "h2" or "hinf", if that norm of the whole closed loop is all that is asked."""
        if self.rules or len(self.objective) > 1:
            return None
        term = self.objective[0]
        is_whole = term.channel.is_whole(self.shape) and term.band == WHOLE_AXIS
        return term.norm if is_whole and term.factor == 1 and term.norm in _PLAIN_TERMS else None

    @property
    def rules(self) -> tuple[Rule, ...]:
        """All that a controller must meet."""
        return self.constraints if self.stability is None else (*self.constraints, self.stability)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The norms of the objective and of the constraints."""
        return self.objective + tuple(term for rule in self.constraints for term in rule.norms())

    @cached_property
    def convex_constraints(self) -> tuple[NormBound | ResponseBound, ...]:
        """The constraints in their convex form."""
        forms = (form for rule in self.constraints for form in rule.convex_form())
        return tuple(form for form in forms if isinstance(form, NormBound | ResponseBound))

    @property
    def norm_bounds(self) -> list[NormBound]:
        return [rule for rule in self.convex_constraints if isinstance(rule, NormBound)]

    @property
    def response_bounds(self) -> list[ResponseBound]:
        return [rule for rule in self.convex_constraints if isinstance(rule, ResponseBound)]

    @property
    def steady(self) -> bool:
        """Whether the controller's gain at zero frequency must be kept exactly."""
        return any(rule.steady for rule in self.response_bounds)

    @property
    def slack(self) -> float:
        """The share by which an accepted design may beat a true bound: by rounding, or by bending a constraint."""
        return _ROUNDING if self.plain_norm else self.tol

    def measure(self, loop: ClosedLoop, limit: float = np.inf) -> float:
        """The objective on a stable loop; infinite if that breaks a constraint. Above `limit` it may be too low."""
        if self.plain_norm == "hinf" and np.isfinite(limit) and (gain := loop.gain_above(limit)) is not None:
            return gain
        value = sum(term.measure(loop) for term in self.objective)
        if value > limit or np.isinf(value):
            return value
        rules = self.rules if self.binding else self.unconstrained().rules
        return value if all(rule.holds(loop, self.tol, self.strict) for rule in rules) else np.inf

    def unconstrained(self) -> Specification:
        return replace(self, constraints=())

    def relaxed(self) -> Specification:
        """A convex goal that no controller finds harder. It is for Delta = 0.

        Each constraint that is not convex is replaced by a convex one that it implies, or left out. So is robust
        stability. Under a worst gain that is left out: it would slow the design down, and could not close the gap.
        """
        objective = tuple(term.nominal() for term in self.objective)
        constraints = tuple(filter(None, (rule.relaxation() for rule in self.constraints)))
        if self.stability is not None and objective == self.objective:
            constraints += self.stability.convex_form()
        return replace(self, objective=objective, constraints=constraints, stability=None)

    def for_robustness(self) -> Specification:
        """The goal of lowering mu, and nothing else."""
        objective = () if self.stability is None else (self.stability.mu,)
        return replace(self, objective=objective, constraints=(), stability=None)

    def only_reported(self) -> Specification:
        """With constraints that a design may break."""
        return replace(self, binding=False)

    def sampled(self, period: float) -> Specification:
        """The goal for the sampled loop."""
        objective = tuple(term.sampled(period) for term in self.objective)
        constraints = tuple(filter(None, (rule.sampled(period) for rule in self.constraints)))
        return replace(self, objective=objective, constraints=constraints, strict=False, binding=True)


def read_goal(
    problem: Problem, objective: Objective, constraints: Iterable[Constraint], tol: float, plant: int = 0
) -> Specification:
    """The goal on this problem, which has the index `plant` in its list."""
    terms = objective.tied(problem)
    rules = tuple(_rule_on_plant(constraint, problem, plant) for constraint in constraints)
    goal = Specification(repr(objective), terms, rules, problem.plant.loop_shape, tol)
    if is_measured(problem) and (goal.response_bounds or any(term.norm == "l1" for term in goal.terms)):
        raise InvalidProblemError(NO_TIME_IN_DATA)
    if delta := Delta.of(problem):
        label = "worst gain" if goal.label == "Hinf()" else goal.label
        return replace(goal, label=label, stability=RobustStability(delta))
    return replace(goal, label=_PLAIN_LABELS[goal.plain_norm]) if goal.plain_norm else goal


def _rule_on_plant(constraint: Constraint, problem: Problem, plant: int) -> Rule:
    rule = constraint.tied(problem).frozen()
    return Exempt(rule.name, rule) if isinstance(constraint, OnPlant) and constraint.plant != plant else rule


def require_convex(rules: Iterable[Rule]) -> None:
    for rule in rules:
        if rule.relaxation() is not rule:
            raise InvalidProblemError(f"{rule.name} is not convex. Call tune, which takes the same arguments.")


def is_lone_h2(objective: Objective, constraints: Sequence[Constraint]) -> bool:
    """Such a problem converges fast enough for a tighter default tolerance."""
    return not constraints and [part.kind for part in objective.parts if part.factor] == ["H2"]
