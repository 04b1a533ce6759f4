"""Each norm and each bound on a response, as a cone of the built-in interior-point method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.grid import quadrature
from normopt.bounds.duals import EnvelopeDual, NormDual
from normopt.lti.arrays import Array, largest_gains
from normopt.solvers.cones import Ball, Gains, Level, Rows
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import gains_bytes
from normopt.solvers.samples import combine, scatter
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.terms.term import Term
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.rules import Memory, SampledResponse, limits_unit, peak_grids

# Every cone starts this far from its boundary, in its unit.
ROOM = 0.2
# A norm's unit is at least this share of its size at Q = 0.
_LEAST_UNIT = 1e-6


class NormCone(ABC):
    """A norm under a level. Its `unit` is its value at the start, so that the solver sees numbers near one."""

    unit: float

    def __init__(self, term: Term, affine: Affine) -> None:
        self.term = term
        self.affine = affine

    @staticmethod
    def of(term: Term, affine: Affine, y: Array) -> NormCone:
        """Set up the term for a solver that starts at y."""
        if term.norm == "hinf":
            return _HinfCone(term, affine, y)
        return _H2Cone(term, affine, y)

    @abstractmethod
    def measure(self, y: Array) -> float:
        """Return the norm at y, without the term's factor."""

    @abstractmethod
    def tighten(self, floor: float) -> None:
        """State more of the norm, wherever it was above `floor` when it was last measured."""

    @abstractmethod
    def cone(self, level: Level, X: Array, t: Array, mass: float) -> Gains | Ball:
        """Return the cone ``norm / unit <= level``, started at X and t with a dual of this mass."""

    @abstractmethod
    def dual(self, cone: Gains | Ball) -> NormDual:
        """Read the norm's multiplier from its latest cone."""

    def equations(self) -> Array:
        """Return the affine rows that must vanish for the norm to be finite."""
        return np.zeros((0, self.affine.unknowns + 1))


class _H2Cone(NormCone):
    def __init__(self, term: Term, affine: Affine, y: Array) -> None:
        super().__init__(term, affine)
        poles = np.concatenate([affine.poles, affine.loop_poles, term.channel.poles])
        frequencies, weights = quadrature(poles, affine.discrete)
        self.functions = sample(affine.poles, frequencies, affine.discrete)
        self.samples = affine.samples(term.channel, frequencies, weights)
        typical = np.sqrt(self.samples.inner(self.samples.T1, self.samples.T1))
        self.unit = max(self.measure(y), _LEAST_UNIT * typical) or 1.0

    @cached_property
    def squares(self) -> LeastSquares:
        return LeastSquares(self.samples.scaled(1 / self.unit), self.functions, self.affine.mask, self.affine.budget)

    def measure(self, y: Array) -> float:
        E = self.samples.closed_loop(combine(self.functions, scatter(y, self.affine.mask)))
        return float(np.sqrt(self.samples.inner(E, E)))

    def tighten(self, floor: float) -> None:
        """The grid is exact, so there is nothing to add."""

    def cone(self, level: Level, X: Array, t: Array, mass: float) -> Ball:
        return Ball(self.squares, level, X, t, mass, ROOM)

    def dual(self, cone: Gains | Ball) -> NormDual:
        return NormDual(self.term, np.asarray(cone.dual()) / self.unit)

    def equations(self) -> Array:
        """In continuous time, the feedthrough must vanish."""
        affine = self.affine
        if affine.discrete:
            return super().equations()
        infinity = np.array([np.inf])
        rows = affine.of_samples(affine.samples(self.term.channel, infinity), infinity).real
        return rows.reshape(-1, affine.unknowns + 1) * np.sqrt(affine.circle.scale) / self.unit


class _HinfCone(NormCone):
    def __init__(self, term: Term, affine: Affine, y: Array) -> None:
        super().__init__(term, affine)
        grid, self.scan = peak_grids(term, affine, halvings=2)
        self.frequencies = np.unique(np.append(grid, term.band))  # at which the gain is bounded
        self.unit = max(self.measure(y), _LEAST_UNIT * largest_gains(self.scan.samples.T1).max()) or 1.0

    def measure(self, y: Array) -> float:
        self._peaks, self._heights = self.scan.peaks(self.affine.Q(y))
        return float(self._heights.max(initial=0))

    def tighten(self, floor: float) -> None:
        self.frequencies = np.unique(np.append(self.frequencies, self._peaks[self._heights > floor]))

    def cone(self, level: Level, X: Array, t: Array, mass: float) -> Gains:
        affine = self.affine
        self._cone_frequencies = self.frequencies
        samples = affine.samples(self.term.channel, self.frequencies).scaled(1 / self.unit)
        affine.budget.reserve(gains_bytes(len(self.frequencies), sum(samples.T1.shape[1:])), "The H-infinity norm")
        return Gains(samples, sample(affine.poles, self.frequencies, affine.discrete), level, X, t, mass, ROOM)

    def dual(self, cone: Gains | Ball) -> NormDual:
        return NormDual(self.term, np.asarray(cone.dual()) / self.unit, self._cone_frequencies)


class ResponseRows(SampledResponse):
    """A bound on a response, as affine rows that must not be negative."""

    def __init__(self, rule: ResponseBound, affine: Affine, memory: Memory, y: Array) -> None:
        super().__init__(rule, affine, memory)
        self.unit = limits_unit(rule, affine, y)

    def _inequalities(self) -> tuple[Array, Array, Array]:
        """Return, for each finite limit, the index of the number that it limits, its sign and its value.

        The sign is 1 for a lower limit and -1 for an upper one. A steady state has equations instead.
        """
        limits = np.append(self.rule.lower, self.rule.upper)
        stated = np.zeros(0, int) if self.rule.steady else np.flatnonzero(np.isfinite(limits))
        is_upper, indices = np.divmod(stated, len(limits) // 2)
        return indices, 1.0 - 2 * is_upper, limits[stated]

    @property
    def rows(self) -> Array:
        indices, signs, limits = self._inequalities()
        rows = self.values.reshape(-1, self.values.shape[-1])[indices]
        rows[:, 0] -= limits
        return rows * (signs / self.unit)[:, None]

    def violation(self, y: Array) -> float:
        """Return by how much y breaks the rows, in their unit."""
        return float(-evaluated(self.rows, y).min(initial=0))

    def dual(self, cone: Rows, y: Array) -> EnvelopeDual:
        indices, signs, _ = self._inequalities()
        values = evaluated(self.values, y)
        multipliers = np.bincount(indices, -signs * cone.dual() / self.unit, values.size)
        return EnvelopeDual(self.rule, multipliers.reshape(values.shape), values)
