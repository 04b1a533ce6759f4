"""The H2 bound from optimized multipliers. `moments` gives the idea."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.grid import Grid, Phase, quadrature
from normopt.basis.panels import Integral, Panels, integrate
from normopt.bounds.blocks import BlockProblem
from normopt.bounds.bound import Bound
from normopt.bounds.forms import Forms, curvature, least_values, linear_forms, ported
from normopt.bounds.moments import PROOF, RIDGE, SPARE_CURVATURE, Stage, chunks, confirmed_minima, solver_terms, stages
from normopt.budget import Budget
from normopt.lti.analysis.norms import h2_norm, local_peaks
from normopt.lti.arrays import Array
from normopt.lti.domain import from_half_plane
from normopt.solvers.batched import Batch, Block, maximize

# With products, Psi is fitted to leave this share of the curvature, and must leave a fifth of that everywhere.
_CONVEXITY = 0.02
_MOST_FITS = 2
# The integral of the losses is refined until its error is this share of it.
_INTEGRAL_ERROR = 0.02
# The integral starts again at most so often, when it meets a frequency that the peak search had missed.
_MOST_SHRINKS = 3


def h2_bounds(problem: BlockProblem, best_norm: float, tol: float, budget: Budget) -> Iterator[Bound]:
    """Yield bounds with ever more functions in Psi, while that may bring them closer to the best known norm."""
    discrete = problem.loop.plant.discrete
    norm = h2_norm(problem.loop.affine.P11)
    gap = tol / 20
    best = 0.0
    last_predicted = 0.0
    missed = np.zeros(0, complex)
    for stage in stages(problem, budget):
        lagrangian = _Lagrangian(problem, stage, norm)
        for _ in range(_MOST_FITS):
            coarse = quadrature(np.append(stage.coarse, missed), discrete)
            fitted, Psi = lagrangian.fitted(coarse, gap, budget)
            predicted = norm * np.sqrt(max(1 - fitted.sum(), 0))
            if predicted <= best:
                break
            phase = Phase.of(np.append(stage.fine, missed), discrete).bridged()
            losses = _LossIntegral(lagrangian, Psi, phase, gap, budget).integral()
            bound = problem.after_loss(norm**2 * losses.upper(np.ones(1)), PROOF)
            yield bound
            best = max(best, bound.value)
            if predicted - bound.value < max(best_norm - predicted, 0.3 * tol * norm):
                break
            missed = np.append(missed, _where_overfitted(coarse, fitted, losses, discrete))
        if len(stage.poles) > 9 and predicted - last_predicted < 0.15 * (best_norm - predicted):
            return
        last_predicted = predicted


def _where_overfitted(coarse: Grid, fitted: Array, losses: Integral, discrete: bool) -> Array:
    """Return poles that give the next fit more points where the true losses most exceeded the fitted ones."""
    frequencies, weights = losses.grid
    excess = losses.samples[:, 0] - weights * np.interp(frequencies, coarse.frequencies, fitted / coarse.weights)
    excess = excess * losses.widths
    count = min((excess > 0.05 * excess.max()).sum(), 5)
    worst = np.clip(frequencies[np.argsort(-excess)[:count]], coarse.frequencies[1] / 8, 8 * coarse.frequencies[-1])
    poles = from_half_plane(worst * (1j - 0.1), discrete)
    return np.append(poles, poles.conj())


@dataclass(frozen=True, eq=False)
class _Lagrangian:
    """The forms of one stage. They are multiplied by the grid's weights, and divided by the squared `norm` of T1."""

    problem: BlockProblem
    stage: Stage
    norm: float

    def on(self, grid: Grid) -> tuple[Forms, Array, Array]:
        """The forms of the pattern, the form of the gradient, and the ports of Psi."""
        loop = self.problem.loop
        factor = grid.weights[:, None] / self.norm**2
        forms = Forms.of(self.problem, grid.frequencies, self.norm / np.sqrt(grid.weights))
        slope = linear_forms(factor * forms.pairing(loop.gradient.response(grid.frequencies)))
        functions = factor * sample(self.stage.poles, grid.frequencies, loop.plant.discrete)[:, 1:]
        return forms, slope, forms.antistable(functions, self.stage.products)

    def fitted(self, grid: Grid, gap: float, budget: Budget) -> tuple[Array, Array]:
        """The losses on this grid under the best Psi for it, and the coefficients of that Psi."""
        forms, slope, ports = self.on(grid)
        margin = _CONVEXITY if self.stage.products else SPARE_CURVATURE
        y, Psi = _solved(forms, slope, np.zeros(forms.errors.shape), margin, gap, budget, ports)
        return -y[:, 0], Psi


class _LossIntegral:
    """The integral of the losses under a fixed Psi. Its products are shrunk until every frequency can be convex."""

    def __init__(self, lagrangian: _Lagrangian, Psi: Array, phase: Phase, gap: float, budget: Budget) -> None:
        self.lagrangian = lagrangian
        self.Psi = Psi
        self.phase = phase
        self.gap = gap
        self.budget = budget
        self.problem = lagrangian.problem
        self.products = lagrangian.stage.products
        # For each frequency: the share of the curvature that Psi takes, and the multipliers that keep it so low.
        self.convexities: dict[float, tuple[float, Array]] = {}
        self.shrink = 1.0

    def integral(self) -> Integral:
        if self.products:
            self._search_convexity()
        for _ in range(_MOST_SHRINKS):
            self.shrink = self._safe_shrink()
            try:
                return integrate(self._losses, self.phase, np.ones(1), self._allowed_error)
            except np.linalg.LinAlgError:
                if self._safe_shrink() == self.shrink:
                    raise
        raise np.linalg.LinAlgError("a frequency is not convex")

    def _allowed_error(self, integrals: Array) -> float:
        return max(_INTEGRAL_ERROR * float(integrals[0]), self.gap)

    @cached_property
    def _first_grid(self) -> Grid:
        return self.phase.at(np.unique(Panels.first(self.phase).points(self.phase)))

    def _search_convexity(self) -> None:
        """Look for the frequencies at which Psi takes the most curvature, between the points too."""

        def shares(frequencies: Array) -> Array:
            grid = Grid(frequencies, np.interp(frequencies, *self._first_grid))
            return np.concatenate([self._convexity(batch, *self._forms(batch))[0] for batch in self._batches(grid)])

        local_peaks(shares, self._first_grid.frequencies, 1 - _CONVEXITY)

    def _safe_shrink(self) -> float:
        worst = max((share for share, _ in self.convexities.values()), default=0.0)
        return (1 - _CONVEXITY / 5) / max(worst, 1 - _CONVEXITY / 5)

    def _batches(self, grid: Grid) -> list[Grid]:
        return [Grid(grid.frequencies[chunk], grid.weights[chunk]) for chunk in chunks(len(grid.weights), self.problem)]

    def _forms(self, grid: Grid) -> tuple[Forms, Array]:
        forms, slope, ports = self.lagrangian.on(grid)
        return forms, slope + ported(ports @ self.Psi, forms.size)

    def _convexity(self, grid: Grid, forms: Forms, base: Array) -> tuple[Array, Array]:
        """Return the share of the curvature that Psi takes at each frequency, and the multipliers for that share."""
        frequencies = grid.frequencies.tolist()
        if not self.convexities.keys() >= set(frequencies):
            left, multipliers = _most_convex(forms, base, self.budget)
            self.convexities.update(zip(frequencies, zip(1 - left, multipliers, strict=True), strict=True))
        shares, starts = zip(*(self.convexities[frequency] for frequency in frequencies), strict=True)
        return np.array(shares), np.array(starts)

    def _losses(self, grid: Grid) -> Array:
        losses = []
        for batch in self._batches(grid):
            forms, base = self._forms(batch)
            start = self._convexity(batch, forms, base)[1] if self.products else np.zeros(forms.errors.shape)
            base[:, :-1, :-1] *= self.shrink
            losses.append(largest_losses(forms, base, self.shrink * start, self.gap / self.phase.steps, self.budget))
        return np.concatenate(losses)[:, None]


def largest_losses(forms: Forms, base: Array, start: Array, gap: float, budget: Budget) -> Array:
    """Return the most that an admissible q can take off ``|q|^2 + base``. The multipliers `start` make that convex."""
    y = _solved(forms, base, start, SPARE_CURVATURE, gap, budget)[0]
    whole = curvature(forms.size) + base + forms.penalty
    minima = confirmed_minima(whole, forms.constraints, forms.errors, start, y[:, 1:])[0]
    return -np.maximum(minima, least_values(whole, forms.constraints, start, forms.errors))


def _most_convex(forms: Forms, base: Array, budget: Budget) -> tuple[Array, Array]:
    """Return the largest share of the curvature that some multipliers leave at a moderate loss, and those."""
    terms = solver_terms(forms.constraints, None)
    terms[:, 0] = -curvature(forms.size)
    constant = curvature(forms.size) + forms.penalty + base
    constant[:, -1, -1] = 0.1 + 100 * (base[:, -1] ** 2).sum(axis=1)
    gain, start = np.zeros((2, *terms.shape[:2]))
    gain[:, 0] = 1
    start[:, 0] = np.linalg.eigvalsh(constant[:, :-1, :-1])[:, 0] - 1
    y = maximize(Batch([Block(constant, terms, slice(None))], gain), start, _CONVEXITY / 10, budget, enough=0.3)[0]
    return y[:, 0], y[:, 1:]


def _solved(
    forms: Forms, base: Array, multipliers: Array, margin: float, gap: float, budget: Budget, ports: Array | None = None
) -> tuple[Array, Array]:
    """Maximize the minimum of ``(1 - margin) |q|^2 + base`` by an SDP, from multipliers that make it convex."""
    constant = (1 - margin) * curvature(forms.size) + base + forms.penalty
    first = least_values(constant, forms.constraints, multipliers, forms.errors)
    if not np.isfinite(first).all():
        raise np.linalg.LinAlgError("a frequency is not convex")
    terms = solver_terms(forms.constraints, ports)
    gain, start = np.zeros((2, *terms.shape[:2]))
    gain[:, 0] = 1
    start[:, 0] = 2 * first + min(first.mean(), -gap)
    start[:, 1 : 1 + multipliers.shape[1]] = multipliers
    ridge = 0.0 if ports is None else RIDGE * gap / len(gain) * (1 - gain[0])
    return maximize(Batch([Block(constant, terms, slice(None))], gain, ports=ports, ridge=ridge), start, gap, budget)
