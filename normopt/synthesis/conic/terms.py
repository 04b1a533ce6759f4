"""Each norm as cvxpy constraints ``norm <= unit * level`` on the unknowns y and a variable `level`."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from normopt.basis.functions import functions_of
from normopt.bounds.duals import NormDual
from normopt.lti.analysis.simulation import pulse_blocks
from normopt.lti.arrays import Array, adjoint
from normopt.solvers.generic import GainBound, cone_bytes
from normopt.solvers.samples import Samples
from normopt.specs.terms.term import Term
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.rules import Cut, peak_grids

# The share of the tolerance that the unsummed tail of a pulse response may take.
_TAIL_SHARE = 0.05
# Up to this many entries, a matrix inequality costs less than the further rounds that directed cuts take.
_SMALL = 16


def expression(affine: Array, y: Any) -> Any:
    """An affine array as a flat cvxpy vector."""
    flat = affine.reshape(-1, affine.shape[-1])
    return flat[:, 0] + flat[:, 1:] @ y


class TermModel:
    """A norm in cvxpy. Its `unit` is its value at y = 0, so that the solver sees numbers near one."""

    unit: float

    def __init__(self, term: Term, affine: Affine, y: Any) -> None:
        self.term = term
        self.affine = affine
        self.y = y
        self.level = cp.Variable(nonneg=True)
        self.height = self.level  # what stands for the norm in a sum

    def value(self, y: Array) -> float:
        raise NotImplementedError

    def constraints(self) -> list[Any]:
        raise NotImplementedError

    def dual(self) -> NormDual:
        raise NotImplementedError

    def enclose(self) -> list[Any]:
        """Like `constraints`, but with matrix inequalities moved into `height`: cvxpy's indicator cannot hold them."""
        return self.constraints()

    def tighten(self, y: Array, floor: float) -> None:
        """State more of the norm, wherever it is above `floor` at y."""

    def equations(self) -> Array:
        """Affine rows that must vanish for the norm to be finite."""
        return np.zeros((0, self.affine.unknowns + 1))

    def _set_unit(self) -> None:
        self.unit = max(self.value(np.zeros(self.affine.unknowns)), 1e-6 * self._typical_value()) or 1.0

    def _typical_value(self) -> float:
        return self.value(np.full(self.affine.unknowns, self.affine.unknowns**-0.5))


class H2Model(TermModel):
    """H2: one second-order cone on the triangular factor of the expansion's coefficients."""

    def __init__(self, term: Term, affine: Affine, y: Any) -> None:
        super().__init__(term, affine, y)
        coefficients = affine.expansion(term.channel)[1]
        rows = coefficients.reshape(len(coefficients), -1, affine.unknowns + 1)
        self.feedthrough = rows[0, :0] if affine.discrete else rows[0]
        counted = rows if affine.discrete else rows[1:]
        # The offset is moved to the last column for the QR factorization, so that it does not fill the factor.
        flat = np.roll(counted.reshape(-1, affine.unknowns + 1), -1, axis=1)
        self.factor = np.roll(np.linalg.qr(np.vstack([flat, np.zeros(flat.shape[1])]), mode="r"), 1, axis=1)
        self.factor[abs(self.factor) < 1e-12 * abs(self.factor).max()] = 0  # often it is diagonal
        self._set_unit()
        self.cone = cp.SOC(self.level, expression(self.factor / self.unit, y))

    def value(self, y: Array) -> float:
        return float(np.linalg.norm(evaluated(self.factor, y)))

    def constraints(self) -> list[Any]:
        return [self.cone]

    def dual(self) -> NormDual:
        return NormDual(self.term, np.ravel(self.cone.dual_value[0])[0] / self.unit)

    def equations(self) -> Array:
        return self.feedthrough / self.unit / (1 if self.affine.discrete else self.affine.circle.scale**-0.5)


class HinfModel(TermModel):
    """H-infinity: a cone for each cut. Cuts are added where the bound is broken, and carry over to the next basis.

    A cut in one direction is a small second-order cone, and a few rounds of them suffice when an H2 objective keeps
    the solution in place. Otherwise each cut is a matrix inequality.
    """

    def __init__(self, term: Term, affine: Affine, y: Any, cuts: list[Cut], directed: bool) -> None:
        super().__init__(term, affine, y)
        self.cuts = cuts
        self.directed = directed and len(term.channel.rows) * len(term.channel.columns) > _SMALL
        self.bounds: list[GainBound] = []
        self.grid, self.scan = peak_grids(term, affine, halvings=3)
        self._set_unit()

    def value(self, y: Array) -> float:
        _, heights = self.scan.peaks(self.affine.Q(y))
        return float(heights.max(initial=0))

    def cover(self) -> None:
        """Bound the gain on the whole grid."""
        self.cuts[:] = map(Cut, self.grid)
        self.bounds = []

    def tighten(self, y: Array, floor: float) -> None:
        tops, heights = self.scan.peaks(self.affine.Q(y))
        frequencies = np.unique(np.concatenate([tops[heights > floor], self.grid]))
        _, gains, Vt = np.linalg.svd(self.affine.response(self.term.channel, frequencies, y), full_matrices=False)
        if self.directed and gains.shape[1] > 1:
            self.cuts += [Cut(frequencies[f], adjoint(Vt[f, k : k + 1])) for f, k in np.argwhere(gains > floor)]
        else:
            known = {cut.frequency for cut in self.cuts if cut.direction is None}
            self.cuts += [Cut(frequency) for frequency in frequencies[gains[:, 0] > floor] if frequency not in known]

    def prune(self) -> None:
        """Forget the cuts that played no part in the last solution."""
        masses = [np.linalg.norm(bound.dual()) for bound in self.bounds]
        keep = [k for k, mass in enumerate(masses) if mass > 1e-5 * max(masses)]
        self.cuts[: len(masses)] = [self.cuts[k] for k in keep]
        self.bounds = [self.bounds[k] for k in keep]

    def constraints(self) -> list[Any]:
        fresh = self.cuts[len(self.bounds) :]
        frequencies = np.array([cut.frequency for cut in fresh])
        samples = self.affine.samples(self.term.channel, frequencies)
        _, rows, columns = samples.T1.shape
        unknowns = self.affine.unknowns
        need = sum(cone_bytes(1, rows, columns if cut.direction is None else 1, unknowns) for cut in self.cuts)
        self.affine.budget.reserve(need, "The cvxpy model")
        for k, cut in enumerate(fresh):
            point = samples.take(slice(k, k + 1))
            if cut.direction is not None:
                point = Samples(point.T1 @ cut.direction, point.T2, point.T3 @ cut.direction, point.weights)
            values = self.affine.of_samples(point, frequencies[k : k + 1])[0] / self.unit
            if cut.direction is None and cut.frequency in (0, np.inf):
                values = values.real
            self.bounds.append(GainBound(values[..., 0], values[..., 1:], self.y, self.level))
        return [bound.constraint for bound in self.bounds]

    def enclose(self) -> list[Any]:
        self.constraints()
        self.height = cp.max(cp.hstack([self.level, *(bound.gain for bound in self.bounds)]))
        return []

    def dual(self) -> NormDual:
        pairs = list(zip(self.cuts, self.bounds, strict=False))
        duals = [
            bound.dual() if cut.direction is None else bound.dual() @ adjoint(cut.direction) for cut, bound in pairs
        ]
        frequencies = np.array([cut.frequency for cut, _ in pairs])
        return NormDual(self.term, np.array(duals, dtype=complex) / self.unit, frequencies)


class L1Model(TermModel):
    """L1: linear inequalities on the pulse response, up to a horizon.

    Beyond it, the functions' responses add up to some small delta in length. An entry's coefficients are no longer
    than its L1 norm, so the tail is at most the share delta of that norm, whatever y is.
    """

    def __init__(self, term: Term, affine: Affine, y: Any, tol: float) -> None:
        super().__init__(term, affine, y)
        poles, self.coefficients = affine.expansion(term.channel)
        _, rows, columns, _ = self.coefficients.shape
        blocks = []
        for block, tail in pulse_blocks(functions_of(poles, True)):
            blocks.append(block[:, :, 0])
            affine.budget.reserve(400.0 * len(blocks) * block.size * rows * columns, "The pulse response for L1")
            if tail[0] <= _TAIL_SHARE * tol / 2:
                break
        pulses = np.concatenate(blocks)
        tails = np.cumsum(np.linalg.norm(pulses, axis=1)[::-1])[::-1] + tail[0]
        self.pulses = pulses[: (tails > _TAIL_SHARE * tol).sum()]
        self.share = 1 - np.append(tails, tail)[len(self.pulses)]
        self._set_unit()
        # The coefficients as separate variables keep the long block of inequalities sparse.
        coefficients = cp.Variable((len(poles) + 1, rows * columns))
        sizes = cp.Variable((len(self.pulses), rows * columns))
        self.sides = [self.pulses @ coefficients <= sizes, -self.pulses @ coefficients <= sizes]
        self.rest = [
            cp.vec(coefficients, order="C") == expression(self.coefficients / self.unit, y),
            np.kron(np.eye(rows), np.ones(columns)) @ cp.sum(sizes, axis=0) <= self.share * self.level,
        ]

    def value(self, y: Array) -> float:
        response = np.tensordot(self.pulses, evaluated(self.coefficients, y), axes=1)
        return float(abs(response).sum(axis=(0, 2)).max() / self.share)

    def constraints(self) -> list[Any]:
        return self.sides + self.rest

    def dual(self) -> NormDual:
        net = self.sides[0].dual_value - self.sides[1].dual_value
        return NormDual(self.term, net.reshape(-1, *self.coefficients.shape[1:3]) / self.unit)
