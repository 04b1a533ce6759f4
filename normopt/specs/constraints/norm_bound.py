"""A bound on a sum of norms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from normopt.lti.analysis.cuts import Cuts, summed
from normopt.specs.constraints.rule import Margin, Rule, current
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.terms.mu_cuts import MU_BACK_OFF
from normopt.specs.terms.term import Term


@dataclass(frozen=True, eq=False)
class NormBound(Rule):
    """The sum of the terms stays below a level, which may be a cvxpy parameter."""

    name: str
    terms: tuple[Term, ...]
    level: Any

    def margin(self, loop: ClosedLoop) -> Margin:
        value = sum(term.measure(loop) for term in self.terms)
        return Margin(self.name, value, self.level, self.level - value)

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        allowed = self.level if strict else self.level * (1 + tol)
        if len(self.terms) == 1:
            return self.terms[0].stays_below(loop, allowed)
        return bool(self.margin(loop).value <= allowed)

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        if self.nominal() is not self:
            back_off = max(back_off, MU_BACK_OFF)
        return summed([term.cuts(loop) for term in self.terms]).scaled(1 / self.level, back_off - 1)

    def convex_form(self) -> tuple[Rule, ...]:
        return (self.nominal(),)

    def relaxation(self) -> NormBound:
        return self.nominal()

    def nominal(self) -> NormBound:
        terms = tuple(term.nominal() for term in self.terms)
        return self if terms == self.terms else replace(self, terms=terms)

    def sampled(self, period: float) -> NormBound:
        """The level keeps its meaning, so each norm is scaled back to the size that it had in continuous time."""
        terms = (replace(term, factor=term.factor / term.sampling_gain(period)) for term in self.terms)
        return replace(self, terms=tuple(term.sampled(period) for term in terms))

    def frozen(self) -> NormBound:
        return replace(self, level=float(current(self.level)))

    def refusal(self, least: float) -> str:
        """Why it cannot be met, if its sum of norms has this lower bound."""
        return (
            f"that norm is at least {least:.6g}, even with no other constraint. Raise the bound, or allow more links."
        )

    def norms(self) -> tuple[Term, ...]:
        return self.terms
