"""The search for the H-infinity optimum: solve on a grid, add the peaks it missed, bound, and grow the basis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, sample
from normopt.basis.poles import ladder, spread
from normopt.budget import Budget
from normopt.lti.arrays import Array, largest_gains
from normopt.lti.central import Unconstrained
from normopt.lti.domain import to_half_plane
from normopt.lti.norms import between, hinf_norm, local_peaks
from normopt.solvers import generic
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import Minimax, minimax, minimax_bytes
from normopt.solvers.hinf_bound import annihilator, duality_bound, pointwise_bound, smoothed
from normopt.synthesis.model import CLOSING_SHARE, Candidate, Model, Options, Round, Space, basis_sizes

# Shares of the tolerance: for each solver's own gap, and for peaks between grid points.
_SOLVE_SHARE = 0.1
_PEAK_SHARE = 0.15
_MOST_EXCHANGES = 12


def rounds(model: Model, options: Options) -> Iterator[Round]:
    bounds, candidates = [0.0], model.natural_poles
    if model.space.regular:
        bound, central = _unconstrained(model, options)
        bounds.append(bound)
        if central is not None:
            candidates = np.concatenate([candidates, central.Q.poles])
            if model.centralized and options.poles is None and options.solver is None:
                yield Round(central, tuple(bounds))
    probed: dict[float, float] = {}
    fits: list[Fit] = []
    for poles in _bases(model, candidates, options) if options.poles is None else [options.poles]:
        fit = Fit.of(model.space, poles, options)
        goal = fit.solution.peak / (1 + (CLOSING_SHARE - _PEAK_SHARE) * options.tol)
        dual = _dual_bound(model, fit, goal, options.budget) if model.space.regular and max(bounds) < goal else 0.0
        bounds.append(dual)
        if model.space.regular and max(bounds) < goal:
            bounds.append(_single_frequency_bound(model.space, fit, goal, probed, options))
        # While the bound is far off, a larger basis is needed anyway, and brings a finer grid with it.
        near = max(bounds) * (1 + 3 * options.tol) >= fit.solution.peak
        Q, value = fit.polished(options, _MOST_EXCHANGES if near or options.poles is not None else 1)
        yield Round(
            Candidate(model, Q, value), tuple(bounds), dual, partial(_simpler, model, fits, max(bounds), options)
        )
        fits = [*fits, fit]


def _simpler(model: Model, fits: list[Fit], bound: float, options: Options, most: float) -> Candidate | None:
    """The first solution with at most so many poles that is close enough to the bound, now that this is known."""
    enough = bound * (1 + CLOSING_SHARE * options.tol)
    for fit in fits:
        if len(fit.poles) <= most and fit.solution.peak <= enough:
            Q, value = fit.polished(options)
            if value <= enough:
                return Candidate(model, Q, value)
    return None


def _bases(model: Model, candidates: Array, options: Options) -> Iterator[Array]:
    discrete, poles = model.plant.discrete, np.zeros(0, complex)
    speeds = abs(to_half_plane(model.natural_poles, discrete))
    for k, size in enumerate(basis_sizes(8 + 2 * int(np.log10(speeds.max() / speeds.min())))):
        if k == 1:
            candidates = np.concatenate([candidates, ladder(model.natural_poles, discrete, 3, 1, 30)])
        if k == 2:
            candidates = np.concatenate([candidates, model.local_poles(options.budget)])
        poles = spread(candidates, size, discrete, blur=0.1, start=poles)
        yield poles


def _unconstrained(model: Model, options: Options) -> tuple[float, Candidate | None]:
    """The optimum with no pattern, from below, and the central controller just above it."""
    problem, plant = Unconstrained.of(model.plant), model.plant
    start = hinf_norm(model.loop.T1).gain
    bound, level = problem.bracket(1.01 * start, _SOLVE_SHARE * options.tol, options.budget.tick)
    # Close to the optimum the central controller has a very fast pole, so it stays as far off as it may.
    for slack in (0.5 * options.tol, 0.01, 0.1) if model.centralized else (0.01,):
        try:
            K = problem.controller(level * (1 + slack))
            if K is not None and (loop := plant.close(K)).is_stable():
                value = hinf_norm(loop).gain if model.centralized else np.inf
                return bound, Candidate(model, model.factors.parameter(K), value, K)
        except np.linalg.LinAlgError:
            continue  # the basis search that follows does not need it
    return bound, None


@dataclass(frozen=True, eq=False)
class Fit:
    """The solution in one basis on its own quadrature grid, where the dual varies smoothly."""

    space: Space
    poles: Array
    circle: Circle
    frequencies: Array
    solution: Minimax

    @staticmethod
    def of(space: Space, poles: Array, options: Options) -> Fit:
        discrete, budget = space.loop.discrete, options.budget
        count = len(poles) + 1
        budget.reserve(
            minimax_bytes(2 * count, count, int(space.mask.sum()), sum(space.loop.T1.shape)), "The H-infinity problem"
        )
        circle = Circle.around(np.concatenate([poles, space.poles]), discrete)
        grid = circle.grid(poles, poles, spread(space.poles, max(len(poles), 6), discrete, blur=0.1))
        samples, functions = space.sampled(*grid, budget), sample(poles, grid.frequencies, discrete)
        even = replace(samples, weights=np.ones(len(grid.weights)))
        start = LeastSquares(even, functions, space.mask, budget, regular=False).solve(samples.T1, 0.0)
        return Fit(space, poles, circle, grid.frequencies, _solve(space, poles, grid.frequencies, start, options))

    def expansion(self, solution: Minimax) -> Expansion:
        return Expansion(solution.coefficients, self.poles, self.space.loop.discrete)

    def polished(self, options: Options, exchanges: int = _MOST_EXCHANGES) -> tuple[Expansion, float]:
        """Q and its peak, after the peaks that the grid missed were added to it, at most `exchanges` times."""
        space, frequencies, solution = self.space, self.frequencies, self.solution
        scan = np.unique(np.concatenate([[0, np.inf], frequencies, self.circle.grid(space.poles).frequencies]))
        for _ in range(2):
            scan = np.unique(np.concatenate([scan, between(scan)]))
        best: tuple[Expansion, float] | None = None
        for left in range(exchanges, -1, -1):
            Q = self.expansion(solution)

            def gains(at: Array, Q: Expansion = Q) -> Array:
                return largest_gains(space.sampled(at, None, options.budget).closed_loop(Q.response(at)))

            allowed = solution.peak * (1 + _PEAK_SHARE * options.tol)
            peaks, heights = local_peaks(gains, scan, solution.peak * (1 + 0.1 * _PEAK_SHARE * options.tol))
            value = max(solution.peak, heights.max(initial=0))
            best = (Q, value) if best is None or value < best[1] else best
            if value <= allowed or not left:
                break
            frequencies = np.unique(np.concatenate([frequencies, peaks]))
            solution = _solve(space, self.poles, frequencies, solution.coefficients, options)
        assert best is not None
        return best


def _solve(space: Space, poles: Array, frequencies: Array, start: Array, options: Options) -> Minimax:
    samples = space.sampled(frequencies, None, options.budget)
    functions = sample(poles, frequencies, space.loop.discrete)
    if options.solver is None:
        return minimax(samples, functions, space.mask, start, _SOLVE_SHARE * options.tol, options.budget)
    return generic.minimax(samples, functions, space.mask, start, options.budget, options.solver, space.equations)


def _dual_bound(model: Model, fit: Fit, goal: float, budget: Budget) -> float:
    """The bound from the solver's dual, smoothed to the order of the basis and, if that falls short, a higher one."""
    space, circle, discrete = model.space, fit.circle, model.plant.discrete
    longer = np.concatenate([fit.poles, spread(space.poles, max(len(fit.poles), 6) // 2, discrete, blur=0.1)])
    moving = np.concatenate([longer, model.zeros])
    spanning = np.concatenate([moving, space.poles])
    # Exact for the pairing of Psi, which has poles on both sides, with T2 Q T3 for Q in `spanning`.
    grid = circle.grid(longer, spanning, space.poles)
    at, samples = grid.frequencies, space.sampled(*grid, budget)
    E = samples.closed_loop(fit.expansion(fit.solution).response(at))
    projection, best = LeastSquares(samples, circle.functions(moving, at), space.mask, budget), 0.0
    for poles in (fit.poles, longer):
        guess = smoothed(fit.solution.dual, circle.functions(poles, fit.frequencies), circle.functions(poles, at))
        Psi = annihilator(guess, projection, circle.functions(spanning, at))
        if (best := max(best, duality_bound(Psi, E, grid.weights))) >= goal:
            break
    return best


def _single_frequency_bound(space: Space, fit: Fit, goal: float, known: dict[float, float], options: Options) -> float:
    """The best pointwise bound at the ends of the axis and near the heaviest dual. `known` holds earlier ones."""

    def bound(frequency: float) -> float:
        if frequency not in known:
            point = space.sampled(np.array([frequency]), None, options.budget)
            known[frequency] = pointwise_bound(point, space.mask, _SOLVE_SHARE * options.tol / 2, options.budget)
        return known[frequency]

    k = int(np.linalg.norm(fit.solution.dual, axis=(1, 2)).argmax())
    low, middle, high = np.concatenate([[0], fit.frequencies, [4 * fit.frequencies[-1] + 1]])[k : k + 3]
    if max(bound(0.0), bound(np.inf)) < goal and bound(middle) > 0.9 * goal:
        for _ in range(8):  # a golden-section search, which ends as soon as the bound is good enough
            if max(known.values()) >= goal:
                break
            trial = middle + 0.382 * (high - middle if high - middle > middle - low else low - middle)
            if bound(trial) > bound(middle):
                middle, trial = trial, middle
            low, high = (trial, high) if trial < middle else (low, trial)
    return max(known.values())
