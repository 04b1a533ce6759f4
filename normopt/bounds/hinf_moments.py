"""The H-infinity bound from optimized multipliers. `moments` gives the idea.

Weights Z on the closed loop's two sides give each frequency a *minimum* and a *mass*, the trace of the weights. If the
integral of the minima exceeds that of the masses times a squared level, no admissible controller reaches that level.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.grid import Grid
from normopt.basis.panels import Integral, integrate
from normopt.basis.poles import spread
from normopt.bounds.blocks import BlockProblem
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.forms import Forms, least_values, ported
from normopt.bounds.moments import PROOF, RIDGE, SPARE_CURVATURE, Stage, chunks, confirmed_minima, solver_terms, stages
from normopt.budget import Budget
from normopt.lti.analysis.norms import local_peaks
from normopt.lti.arrays import Array, or_one
from normopt.solvers.batched import Batch, Block, maximize

# At one frequency, the weights may be this much larger than Psi.
_HEAVIEST = 1e3
# The integral is refined until its error costs the bound about this share of `tol`, or of the gap that the fit leaves.
_INTEGRAL_ERROR = 0.05
# The proven level is lowered by this share, on top of the error that its integral reports.
_LEVEL_MARGIN = 2e-4


def hinf_bounds(problem: BlockProblem, norm: float, tol: float, budget: Budget) -> Iterator[Bound]:
    """Yield a bound from single frequencies, and then bounds with ever more functions in Psi while that may help."""
    plant = problem.loop.plant
    relaxation = _Relaxation(problem, norm, tol, budget)
    best = relaxation.at_single_frequencies()
    yield Bound(best, "the pattern at a single frequency")
    for stage in stages(problem, budget, plant.nz**2 + plant.nw**2):
        predicted, Psi = relaxation.fitted(stage)
        bound = NO_BOUND
        if predicted > best + 0.05 * (norm - best):
            bound = Bound(relaxation.proven_bound(stage, Psi, predicted), PROOF)
            yield bound
        if len(stage.poles) > 9 and _is_final(max(bound.value, best), best, predicted, norm, tol):
            return
        best = max(best, bound.value)


def _is_final(bound: float, before: float, predicted: float, norm: float, tol: float) -> bool:
    """Whether more functions are not worth their cost: these lost little to overfitting, and gained little."""
    return max(predicted - bound, bound - before) < max(0.15 * (norm - bound), 0.1 * tol * norm)


@dataclass(frozen=True, eq=False)
class _Relaxation:
    """The SDPs of one problem. They measure the closed loop in units of `norm`."""

    problem: BlockProblem
    norm: float
    tol: float
    budget: Budget

    @cached_property
    def circle(self) -> Circle:
        return Circle.around(self.problem.natural, self.problem.loop.plant.discrete)

    def _forms(self, frequencies: Array) -> Forms:
        return Forms.of(self.problem, frequencies, np.full(len(frequencies), self.norm))

    def at_single_frequencies(self) -> float:
        """Return the best bound of a scan. Every frequency gives a valid bound, so the scan may skip some."""

        def levels(frequencies: Array) -> Array:
            minima, masses, _ = self._optimize_weights(self._forms(frequencies))
            return self.norm * np.sqrt(np.maximum(minima / masses, 0))

        poles = spread(np.append(self.problem.poles, self.problem.zeros), 30, self.circle.discrete, blur=0.1)
        scan = np.unique(np.append(self.circle.grid(poles).frequencies, [0, np.inf]))
        return float(local_peaks(levels, scan, 0.0)[1].max(initial=0))

    def fitted(self, stage: Stage) -> tuple[float, Array]:
        """Fit Psi on the coarse grid. Return the bound that it predicts there, and its coefficients."""
        frequencies, weights = self.circle.grid(stage.coarse)
        forms = self._forms(frequencies)
        functions = weights[:, None] * self.circle.functions(stage.poles, frequencies)[:, 1:]
        minima, masses, Psi = self._optimize_weights(forms, ports=forms.antistable(functions, stage.products))
        return self.norm * float(np.sqrt(max(minima.sum() / masses.sum(), 0))), Psi

    def proven_bound(self, stage: Stage, Psi: Array, predicted: float) -> float:
        """The bound that this Psi proves."""
        level = min(predicted / self.norm, 1) * (1 - self.tol / 4)

        def minima_and_masses(grid: Grid) -> Array:
            rows = []
            for chunk in chunks(len(grid.weights), self.problem):
                forms = self._forms(grid.frequencies[chunk])
                functions = self.circle.functions(stage.poles, grid.frequencies[chunk])[:, 1:]
                coefficients = forms.antistable(functions, stage.products) @ Psi
                lengths = or_one(np.linalg.norm(coefficients, axis=1))[:, None]
                minima, masses, _ = self._optimize_weights(forms, ported(coefficients / lengths, forms.size), level)
                rows.append(lengths * np.column_stack([minima, masses]))
            return grid.weights[:, None] * np.vstack(rows)

        def allowed_error(integrals: Array) -> float:
            minimum, mass = integrals
            return float(_INTEGRAL_ERROR * max(2 * self.tol * mass, mass - minimum))

        integral = integrate(minima_and_masses, self.circle.phase(stage.fine).bridged(), _deficit(level), allowed_error)
        return self.norm * _proven_level(integral)

    def _optimize_weights(
        self, forms: Forms, base: Array | None = None, level: float = 0.0, ports: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Find weights Z with ``minimum <= mass |T|^2 / norm^2 + base``. Return the minima, the masses and Psi.

        With a `base` of size one, each frequency maximizes ``minimum - level^2 mass``. Without, each problem has mass
        one. With `ports` this is a fit, and its minima are taken from the solver unchecked.
        """
        gains, bases = forms.gains(self.norm)
        count, weights = gains.shape[:2]
        gap = self.tol / 30
        exact = np.concatenate([gains, forms.constraints], axis=1)
        errors = np.concatenate([np.zeros((count, weights)), forms.errors], axis=1)
        constant = np.zeros((count, forms.size, forms.size)) if base is None else base
        terms = solver_terms(exact, ports)
        terms[:, 1 : 1 + weights, :-1, :-1] *= 1 - SPARE_CURVATURE
        traces, gain = np.zeros((2, *terms.shape[:2]))
        traces[:, 1 : 1 + weights] = np.concatenate([np.einsum("vii->v", basis).real for basis in bases])
        gain[:, 0] = 1
        blocks = [Block(constant, terms, slice(None))]
        offset = 1
        for basis in bases:
            blocks.append(Block(np.zeros((1, *basis.shape[1:])), basis[None], slice(offset, offset + len(basis))))
            offset += len(basis)
        if base is None:
            start = traces / traces[0].sum() / (1 if ports is None else count)
        else:  # unit weights give a curvature of two, which the base cannot undo
            start = traces.copy()
            blocks.append(Block(np.full((1, 1, 1), _HEAVIEST), -traces[:1, :, None, None], slice(None)))
        multipliers = slice(1, 1 + exact.shape[1])
        first = least_values(constant, exact, start[:, multipliers], errors)
        if not np.isfinite(first).all():
            raise np.linalg.LinAlgError("a frequency is not convex")
        start[:, 0] = first - abs(first) - (start * traces).sum(axis=1)
        ridge = 0.0 if ports is None else RIDGE * gap * count * (np.arange(gain.shape[1]) > weights)
        batch = Batch(blocks, gain - level**2 * traces, traces if base is None else None, ports, ridge)
        y, Psi = maximize(batch, start, gap, self.budget)
        if ports is not None:
            return y[:, 0], (y * traces).sum(axis=1), Psi
        for block in blocks[1:3]:  # the proof needs positive semidefinite weights
            indefinite = np.linalg.eigvalsh(block.of(y))[:, 0] < 0
            y[indefinite] = start[indefinite]
        minima, confirmed = confirmed_minima(constant, exact, errors, start[:, multipliers], y[:, multipliers])
        return minima, (confirmed * traces[:, multipliers]).sum(axis=1), Psi


def _deficit(level: float) -> Array:
    """The mix of the minima and the masses whose integral must be negative to prove this level."""
    return np.array([-1, level**2])


def _proven_level(integral: Integral) -> float:
    """Return the highest level that the integral proves out of reach, by bisection."""
    low, high = 0.0, 1.5
    for _ in range(30):
        level = (low + high) / 2
        if integral.upper(_deficit(level)) < 0:
            low = level
        else:
            high = level
    return low * (1 - _LEVEL_MARGIN)
