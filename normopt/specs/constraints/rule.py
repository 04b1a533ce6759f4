"""What every kind of constraint has to offer, once it is tied to a problem."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.analysis.cuts import Cuts
from normopt.specs.channel import Channel
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.terms.term import Term


class Margin(NamedTuple):
    """A constraint as measured, at its tightest point. The margin is negative where it is broken."""

    name: str
    value: float
    limit: float
    margin: float


class Rule(ABC):
    """A constraint on the loop of one problem. Its `name` is only for display."""

    name: str

    @abstractmethod
    def margin(self, loop: ClosedLoop) -> Margin:
        """Its value on a stable loop."""

    @abstractmethod
    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        """Whether a stable loop meets it: outright if `strict`, and otherwise to within the share `tol`."""

    @abstractmethod
    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        """Its excess over the limit, as a share of the limit, with gradients. `back_off` tightens it by that share."""

    def convex_form(self) -> tuple[Rule, ...]:
        """Its `relaxation` in the two kinds that the convex route states, `NormBound` and `ResponseBound`."""
        return ()

    def relaxation(self) -> Rule | None:
        """Itself if it is convex. Otherwise a convex rule that it implies, or None."""
        return self

    def nominal(self) -> Rule:
        """The same demand for Delta = 0 alone."""
        return self

    def sampled(self, period: float) -> Rule | None:
        """The same demand on the sampled loop, or None if it does not carry over."""
        return None

    def frozen(self) -> Rule:
        """With each cvxpy parameter at its present value."""
        return self

    def remark(self, loop: ClosedLoop, tol: float, dt: float | None) -> str:
        """What the design's message should say about it, if anything."""
        return ""

    def norms(self) -> tuple[Term, ...]:
        """The norms that it bounds."""
        return ()

    def channels(self) -> list[tuple[Channel, bool]]:
        """The channels that it speaks of, each with whether the order of its signals matters."""
        return [(term.channel, term.channel.has_matrix_weight) for term in self.norms()]


def is_expression(value: object) -> bool:
    """Whether this comes from cvxpy, without importing it."""
    return "cvxpy" in sys.modules and isinstance(value, sys.modules["cvxpy"].Expression)


def current(value: Any) -> Any:
    """A number or array as it is, or the present value of a cvxpy parameter."""
    if not is_expression(value):
        return value
    if value.value is None:
        raise InvalidProblemError(f"The parameter {value} has no value yet. Set its .value first.")
    return np.array(value.value, dtype=float)
