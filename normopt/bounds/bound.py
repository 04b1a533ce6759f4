"""A lower bound, and how it was proven."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from normopt.errors import InfeasibleError
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.terms.term import Term

# Every bound is lowered by this much, relatively, to stay below the optimum in spite of rounding.
_SAFETY = 1e-10
# A level is refused only if it lies this far below a bound, relatively: more than the error of a measured norm.
_CLEARLY = 1e-6


class Bound(NamedTuple):
    """No admissible controller of any order has a value below this one. The larger of two bounds is their `max`."""

    value: float
    proof: str  # it completes "The bound rests on ..."
    model: int = 0  # among several plants, the one on which that value is not beaten

    def scaled(self, factor: float) -> Bound:
        return self._replace(value=self.value * factor)


NO_BOUND = Bound(0.0, "")


def sum_bound(terms: Sequence[Term], least: Sequence[float]) -> Bound:
    """For a sum of norms, from a bound on the `bounding_norm` of each alone."""
    value = sum(term.least(bound) for term, bound in zip(terms, least, strict=True))
    return Bound(value, "the optimum with no constraints")


def final_bound(bounds: Sequence[Bound], value: float, slack: float) -> Bound:
    """Return `best_bound` for a design that is handed out, and warn of every bound that its controller refutes."""
    for bound in {bound for bound in bounds if not bound.value <= value * (1 + slack)}:
        warnings.warn(
            f"A lower bound was dropped: {bound.value:.8g}, from {bound.proof}, is above the norm {value:.8g} of a "
            "checked controller. Rounding has spoiled it, so trust the design's other bound less. The controller is "
            "not affected. A rescaled or simpler model may help.",
            RuntimeWarning,
            stacklevel=2,
        )
    return best_bound(bounds, value, slack)


def best_bound(bounds: Iterable[Bound], value: float, slack: float) -> Bound:
    """Return the best bound that is consistent with a controller of this value, which may beat one by `slack`."""
    best = max([NO_BOUND, *(bound for bound in bounds if bound.value <= value * (1 + slack))])
    return best._replace(value=min(value, best.value * (1 - _SAFETY)))


def refuse_below(rule: NormBound, least: float) -> None:
    """Raise if a constraint's level lies below `least`, which is a lower bound on its sum of norms."""
    if least > rule.level * (1 + _CLEARLY):
        raise InfeasibleError(
            f"No controller with this pattern, of any order, can meet {rule.name}: {rule.refusal(least)}",
            [rule.name],
            proven=True,
            lower_bound=least,
        )
