"""The multipliers of a specification, as a solver hands them over."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import Array
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.terms.term import Term


@dataclass(frozen=True, eq=False)
class NormDual:
    """A norm's multiplier: a number for H2, a matrix at each of `frequencies` for H-infinity, or at each lag for L1."""

    term: Term
    values: Array
    frequencies: Array = field(default_factory=lambda: np.zeros(0))


class NormBoundDual(NamedTuple):
    """The multipliers of the norms whose sum is held below a level."""

    level: float
    norms: list[NormDual]


@dataclass(frozen=True, eq=False)
class EnvelopeDual:
    """The numbers of a probe at the solution, and a multiplier for each, which is positive at an upper bound."""

    rule: ResponseBound
    multipliers: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Duals:
    """The multipliers of a solution that minimized the objective divided by `unit`."""

    objective: list[NormDual]
    unit: float
    norm_bounds: list[NormBoundDual]
    envelopes: list[EnvelopeDual]

    @property
    def norms(self) -> list[NormDual]:
        """The multipliers of all norms, those of the objective first."""
        return self.objective + [dual for bound in self.norm_bounds for dual in bound.norms]
