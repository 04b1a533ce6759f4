"""A lower bound, and how it was proven."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from normopt.errors import InfeasibleError
from normopt.specs.specification import Cap, Term

# Every bound is lowered by this much, relatively, to stay below the optimum in spite of rounding.
_SAFETY = 1e-10


class Bound(NamedTuple):
    """No admissible controller of any order has a value below this one. The larger of two bounds is their `max`."""

    value: float
    proof: str  # it completes "The bound rests on ..."
    model: int = 0  # among several plants, the one on which that value is not beaten

    def scaled(self, factor: float) -> Bound:
        return self._replace(value=self.value * factor)


NO_BOUND = Bound(0.0, "")


def sum_bound(terms: Sequence[Term], least: Sequence[float]) -> Bound:
    """For a sum of norms, from a bound on each alone; for an L1 norm, from one on the peak gain.

    The L1 norm of r rows is at least their peak gain over sqrt(r).
    """
    value = sum(
        term.factor * own / (np.sqrt(term.channel.height) if term.norm == "l1" else 1)
        for term, own in zip(terms, least, strict=True)
    )
    return Bound(value, "the optimum with no constraints")


def final_bound(bounds: Sequence[Bound], value: float, slack: float) -> Bound:
    """`best_bound` for a design that is handed out. A bound that its controller refutes is never dropped in silence."""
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
    """The best bound that is consistent with a controller of this value, which may beat one by the share `slack`."""
    best = max([NO_BOUND, *(bound for bound in bounds if bound.value <= value * (1 + slack))])
    return best._replace(value=min(value, best.value * (1 - _SAFETY)))


def refuse_below(rule: Cap, least: float) -> None:
    """Raise if a cap lies below a bound on its own norms."""
    if least > rule.level:
        raise InfeasibleError(
            f"No controller with this pattern, of any order, can meet {rule.name}: that norm is at least "
            f"{least:.6g}, even with no other constraint. Raise the bound, or allow more links.",
            [rule.name],
            proven=True,
            lower_bound=least,
        )
