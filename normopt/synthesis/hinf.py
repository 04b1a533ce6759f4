"""The search for the H-infinity optimum: solve on a grid, add the peaks it missed, bound, and grow the basis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, sample
from normopt.basis.poles import ladder, spread
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.duality import dual_bound
from normopt.bounds.pointwise import frequency_bounds, near_the_dual
from normopt.bounds.relaxed import riccati_bound
from normopt.lti.arrays import Array, largest_gains
from normopt.lti.central import Unconstrained
from normopt.lti.domain import margins, to_half_plane
from normopt.lti.norms import between, hinf_norm, local_peaks
from normopt.solvers import generic
from normopt.solvers.hinf import Minimax, minimax, minimax_bytes
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import combine
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.rounds import CLOSING_SHARE, Candidate, Options, Round, basis_sizes

# Shares of the tolerance: for each solver's own gap, and for peaks between grid points.
_SOLVE_SHARE = 0.1
_PEAK_SHARE = 0.15
_MOST_EXCHANGES = 12


def rounds(youla: Parametrization, options: Options) -> Iterator[Round]:
    matching, budget, bounds, candidates = youla.matching, options.budget, [NO_BOUND], youla.natural_poles
    if matching.regular:
        bound, central = _unconstrained(youla, options)
        bounds.append(bound)
        if central is not None:
            poles = central.Q.poles
            candidates = np.concatenate([candidates, poles[margins(poles, youla.plant.discrete) > 0]])
            if youla.centralized and options.poles is None and options.solver is None:
                yield Round(central, tuple(bounds))
    pointwise = frequency_bounds(matching, _SOLVE_SHARE * options.tol / 2, budget)
    fits: list[Fit] = []
    for poles in _bases(youla, candidates, options) if options.poles is None else [options.poles]:
        fit, trend = Fit.of(matching, poles, options), 0.0
        enough, dual = fit.solution.peak / (1 + (CLOSING_SHARE - _PEAK_SHARE) * options.tol), fit.solution.dual
        if matching.regular and max(bounds).value < enough:
            Q = fit.expansion(fit.solution)
            bounds.append(dual_bound(matching, youla.zeros, fit.circle, fit.frequencies, dual, Q, enough, budget))
            trend = bounds[-1].value
        if matching.regular and max(bounds).value < enough:
            bounds.append(near_the_dual(pointwise, fit.frequencies, dual, enough))
        # While the bound is far off, a larger basis is needed anyway, and brings a finer grid with it.
        near = max(bounds).value * (1 + 3 * options.tol) >= fit.solution.peak
        Q, value = fit.polished(options, _MOST_EXCHANGES if near or options.poles is not None else 1)
        simpler = partial(_simpler, youla, fits, max(bounds).value, options)
        yield Round(Candidate(youla, Q, value), tuple(bounds), trend, simpler)
        fits = [*fits, fit]


def _simpler(youla: Parametrization, fits: list[Fit], bound: float, options: Options, most: float) -> Candidate | None:
    """The first solution with at most so many poles that is close enough to the bound, now that this is known."""
    enough = bound * (1 + CLOSING_SHARE * options.tol)
    for fit in fits:
        if len(fit.poles) <= most and fit.solution.peak <= enough:
            Q, value = fit.polished(options)
            if value <= enough:
                return Candidate(youla, Q, value)
    return None


def _bases(youla: Parametrization, candidates: Array, options: Options) -> Iterator[Array]:
    discrete, poles = youla.plant.discrete, youla.leading
    speeds = abs(to_half_plane(youla.natural_poles, discrete))
    for k, size in enumerate(basis_sizes(8 + 2 * int(np.log10(speeds.max() / speeds.min())), options.largest)):
        if k == 1:
            candidates = np.concatenate([candidates, ladder(youla.natural_poles, discrete, 3, 1, 30)])
        if k == 2:
            candidates = np.concatenate([candidates, youla.local_poles(options.budget)])
        poles = spread(candidates, len(youla.leading) + size, discrete, blur=0.1, start=poles)
        yield poles


def _unconstrained(youla: Parametrization, options: Options) -> tuple[Bound, Candidate | None]:
    """The optimum with no pattern, from below, and the central controller just above it."""
    problem, plant = Unconstrained.of(youla.plant), youla.plant
    start = hinf_norm(youla.loop.T1).gain
    bound, level = riccati_bound(problem, 1.01 * start, _SOLVE_SHARE * options.tol, options.budget)
    # Close to the optimum the central controller has a very fast pole, so it stays as far off as it may.
    for slack in (0.5 * options.tol, 0.01, 0.1) if youla.centralized else (0.01,):
        try:
            K = problem.controller(level * (1 + slack))
            if K is not None and (loop := plant.close(K)).is_stable():
                value = hinf_norm(loop).gain if youla.centralized else np.inf
                return bound, Candidate(youla, youla.loop.factors.parameter(K), value, K)
        except np.linalg.LinAlgError:
            continue  # the basis search that follows does not need it
    return bound, None


@dataclass(frozen=True, eq=False)
class Fit:
    """The solution in one basis on its own quadrature grid, where the dual varies smoothly."""

    matching: ModelMatching
    poles: Array
    circle: Circle
    frequencies: Array
    solution: Minimax

    @staticmethod
    def of(matching: ModelMatching, poles: Array, options: Options) -> Fit:
        discrete, budget = matching.loop.discrete, options.budget
        count = len(poles) + 1
        budget.reserve(
            minimax_bytes(2 * count, count, int(matching.mask.sum()), sum(matching.loop.T1.shape), matching.equations),
            "The H-infinity problem",
        )
        circle = Circle.around(np.concatenate([poles, matching.poles]), discrete)
        grid = circle.grid(poles, poles, spread(matching.poles, max(len(poles), 6), discrete, blur=0.1))
        samples, functions = matching.sampled(*grid, budget), sample(poles, grid.frequencies, discrete)
        even = replace(samples, weights=np.ones(len(grid.weights)))
        start = matching.start(count)
        start += matching.squares(even, functions, budget, False).solve(
            even.closed_loop(combine(functions, start)), 0.0
        )
        return Fit(matching, poles, circle, grid.frequencies, _solve(matching, poles, grid.frequencies, start, options))

    def expansion(self, solution: Minimax) -> Expansion:
        return Expansion(solution.coefficients, self.poles, self.matching.loop.discrete)

    def polished(self, options: Options, exchanges: int = _MOST_EXCHANGES) -> tuple[Expansion, float]:
        """Q and its peak, after the peaks that the grid missed were added to it, at most `exchanges` times."""
        matching, frequencies, solution = self.matching, self.frequencies, self.solution
        scan = np.unique(np.concatenate([[0, np.inf], frequencies, self.circle.grid(matching.poles).frequencies]))
        for _ in range(2):
            scan = np.unique(np.concatenate([scan, between(scan)]))
        best: tuple[Expansion, float] | None = None
        for left in range(exchanges, -1, -1):
            Q = self.expansion(solution)

            def gains(at: Array, Q: Expansion = Q) -> Array:
                return largest_gains(matching.sampled(at, None, options.budget).closed_loop(Q.response(at)))

            allowed = solution.peak * (1 + _PEAK_SHARE * options.tol)
            peaks, heights = local_peaks(gains, scan, solution.peak * (1 + 0.1 * _PEAK_SHARE * options.tol))
            value = max(solution.peak, heights.max(initial=0))
            best = (Q, value) if best is None or value < best[1] else best
            if value <= allowed or not left:
                break
            frequencies = np.unique(np.concatenate([frequencies, peaks]))
            solution = _solve(matching, self.poles, frequencies, solution.coefficients, options)
        assert best is not None
        return best


def _solve(matching: ModelMatching, poles: Array, frequencies: Array, start: Array, options: Options) -> Minimax:
    samples = matching.sampled(frequencies, None, options.budget)
    functions = sample(poles, frequencies, matching.loop.discrete)
    if options.solver is None:
        return minimax(
            samples, functions, matching.mask, start, _SOLVE_SHARE * options.tol, options.budget, matching.equations
        )
    return generic.minimax(samples, functions, matching.mask, start, options.budget, options.solver, matching.equations)
