"""The search for the H-infinity optimum: solve on a grid, add the peaks it missed, bound, and grow the basis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, sample
from normopt.basis.grid import Grid
from normopt.basis.poles import first_poles, following, ladder, spread, under_spike
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.duality import dual_bound
from normopt.bounds.pointwise import frequency_bounds, near_the_dual
from normopt.bounds.relaxed import riccati_bound
from normopt.lti.analysis.norms import hinf_norm
from normopt.lti.arrays import Array
from normopt.lti.domain import margins, to_half_plane
from normopt.lti.optimal.central import Unconstrained
from normopt.solvers import generic
from normopt.solvers.hinf import Minimax, gains_bytes, minimax
from normopt.solvers.matching import ModelMatching
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.peak_scan import PeakScan
from normopt.synthesis.rounds import CLOSING_SHARE, Candidate, Options, Round, basis_sizes

# Shares of the tolerance: for the gap of each solve, and for peaks between grid points.
_SOLVE_SHARE = 0.1
_PEAK_SHARE = 0.15
# A solve may end this share of the tolerance above a bound.
_EARLY_SHARE = 0.35
_MOST_EXCHANGES = 12
# Of the poles that a round adds, this share goes where the last round lost its bound.
_GUIDED = 0.8
_NO_POLES = np.zeros(0, complex)


def rounds(youla: Parametrization, options: Options) -> Iterator[Round]:
    """Yield a solution and its bounds for each basis. With all links, the central controller comes first."""
    matching = youla.matching
    bounds = [NO_BOUND]
    candidates = youla.natural_poles
    if matching.regular:
        bound, central = _unconstrained(youla, options)
        bounds.append(bound)
        if central is not None:
            poles = central.Q.poles
            candidates = np.concatenate([candidates, poles[margins(poles, youla.plant.discrete) > 0]])
            if youla.centralized and options.poles is None and options.solver is None:
                yield Round(central, tuple(bounds))
    pointwise = frequency_bounds(matching, _SOLVE_SHARE * options.tol / 2, options.budget)
    earlier: tuple[Fit, ...] = ()
    zeros = cache(youla.zeros)
    growth = _Growth(youla, candidates, options)
    bases = growth if options.poles is None else [(options.poles, _NO_POLES)]
    for poles, grid_poles in bases:
        fit = Fit.of(matching, poles, options, grid_poles, max(bounds).value)
        dual = fit.solution.dual
        enough = fit.solution.peak / (1 + (CLOSING_SHARE - _PEAK_SHARE) * options.tol)
        trend = 0.0
        if matching.regular and max(bounds).value < enough:
            Q = fit.expansion(fit.solution)
            bound, growth.losses = dual_bound(
                matching, zeros(), fit.circle, fit.frequencies, dual, Q, fit.further_poles, enough, options.budget
            )
            growth.spike = under_spike(fit.frequencies, np.linalg.norm(dual, axis=(1, 2)), Q.discrete)
            bounds.append(bound)
            trend = bound.value
        if matching.regular and max(bounds).value < enough:
            bounds.append(near_the_dual(pointwise, fit.frequencies, dual, enough))
        # While the bound is far off, a larger basis is needed anyway, and brings a finer grid with it.
        is_near = max(bounds).value * (1 + 3 * options.tol) >= fit.solution.peak
        Q, value = fit.polished(options, _MOST_EXCHANGES if is_near or options.poles is not None else 1)
        simpler = partial(_simpler, youla, earlier, max(bounds).value, options)
        yield Round(Candidate(youla, Q, value), tuple(bounds), trend, simpler)
        earlier = (*earlier, fit)


def _simpler(
    youla: Parametrization, fits: Sequence[Fit], bound: float, options: Options, most: float
) -> Candidate | None:
    """Return the first of the earlier solutions that has at most so many poles and is close enough to a later bound."""
    enough = bound * (1 + CLOSING_SHARE * options.tol)
    for fit in fits:
        if len(fit.poles) <= most and fit.solution.peak <= enough:
            Q, value = fit.polished(options)
            if value <= enough:
                return Candidate(youla, Q, value)
    return None


@dataclass
class _Growth:
    """Nested pole lists, each with further poles for its grid.

    The dual is only as good as the basis and the grid are where it lives, which may be far from where the norm needs
    them. So most new poles follow the `losses` of the last bound, unless that has just failed to help.
    """

    youla: Parametrization
    candidates: Array
    options: Options
    losses: Grid | None = None
    spike: Array = field(default_factory=_NO_POLES.copy)  # poles for a dual that the last grid did not resolve

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        youla = self.youla
        discrete = youla.plant.discrete
        natural = youla.natural_poles
        speeds = abs(to_half_plane(natural, discrete))
        first_size = 8 + 2 * int(np.log10(speeds.max() / speeds.min()))
        candidates = self.candidates
        poles = youla.leading
        grid_poles = _NO_POLES
        is_guided = False
        last_gap = np.inf
        for k, free_size in enumerate(basis_sizes(first_size, self.options.largest)):
            if k == 1:
                candidates = np.concatenate([candidates, ladder(natural, discrete, 3, 1, 30)])
            if k == 2:
                candidates = np.concatenate([candidates, youla.local_poles(self.options.budget)])
            size = free_size + len(youla.leading)
            poles = np.append(poles, self.spike)
            if self.losses is not None:
                frequencies, losses = self.losses
                is_guided = not is_guided or losses.sum() < 0.7 * last_gap
                last_gap = losses.sum()
                if is_guided:
                    count = max(math.ceil(_GUIDED * (size - len(poles))), 0)
                    choices = np.append(candidates, ladder(natural, discrete, 6, 3, 30))
                    # The first losses are followed broadly, and later ones where they are largest.
                    guided = following(frequencies, abs(losses) ** min(k, 2), choices, count + size, discrete)
                    added = first_poles(guided, count)
                    poles = np.append(poles, added)
                    grid_poles = guided[len(added) :]
            poles = spread(candidates, size, discrete, blur=0.1, start=poles)
            yield poles, grid_poles


def _unconstrained(youla: Parametrization, options: Options) -> tuple[Bound, Candidate | None]:
    """Return a bound on the optimum with no pattern, and the central controller just above it."""
    plant = youla.plant
    problem = Unconstrained.of(plant)
    start = hinf_norm(youla.loop.T1).gain
    bound, level = riccati_bound(problem, 1.01 * start, _SOLVE_SHARE * options.tol, options.budget)
    # Close to the optimum the central controller has a very fast pole, so it stays as far off as it may.
    slacks = [0.5 * options.tol, 0.01, 0.1] if youla.centralized else [0.01]
    for slack in slacks:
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
    """The solution in one basis, on the quadrature grid of that basis, where the dual varies smoothly."""

    matching: ModelMatching
    poles: Array
    circle: Circle
    frequencies: Array
    solution: Minimax
    further_poles: Array  # which the grid resolves too

    @staticmethod
    def of(
        matching: ModelMatching, poles: Array, options: Options, grid_poles: Array = _NO_POLES, bound: float = 0.0
    ) -> Fit:
        """Solve on a grid that also has the `grid_poles`. The solve ends early if it comes close to a known `bound`."""
        discrete = matching.loop.discrete
        budget = options.budget
        count = len(poles) + 1
        budget.reserve(gains_bytes(2 * count, sum(matching.loop.T1.shape)), "The H-infinity problem")
        circle = Circle.around(np.concatenate([poles, matching.poles]), discrete)
        size = max(len(poles), 6)
        loop_poles = spread(matching.poles, size // 2 if len(grid_poles) else size, discrete, blur=0.1)
        frequencies = circle.grid(poles, poles, loop_poles, grid_poles).frequencies
        further_poles = first_poles(np.append(grid_poles, loop_poles), size // 2)
        samples = matching.sampled(frequencies, None, budget)
        start = matching.warm_start(samples, sample(poles, frequencies, discrete), budget)
        solution = _solve(matching, poles, frequencies, start, options, bound * (1 + _EARLY_SHARE * options.tol))
        return Fit(matching, poles, circle, frequencies, solution, further_poles)

    def expansion(self, solution: Minimax) -> Expansion:
        return Expansion(solution.coefficients, self.poles, self.matching.loop.discrete)

    def polished(self, options: Options, exchanges: int = _MOST_EXCHANGES) -> tuple[Expansion, float]:
        """Add the peaks that the grid missed and solve again, at most `exchanges` times. Return Q and its peak."""
        matching = self.matching
        frequencies = self.frequencies
        solution = self.solution
        sampler = partial(matching.sampled, weights=None, budget=options.budget)
        scan = PeakScan.of(sampler, np.append(frequencies, self.circle.grid(matching.poles).frequencies), halvings=2)
        best: tuple[Expansion, float] | None = None
        for exchanges_left in range(exchanges, -1, -1):
            Q = self.expansion(solution)
            peaks, heights = scan.peaks(Q, solution.peak * (1 + 0.1 * _PEAK_SHARE * options.tol))
            value = max(solution.peak, heights.max(initial=0))
            if best is None or value < best[1]:
                best = Q, value
            if value <= solution.peak * (1 + _PEAK_SHARE * options.tol) or not exchanges_left:
                break
            frequencies = np.unique(np.concatenate([frequencies, peaks]))
            solution = _solve(matching, self.poles, frequencies, solution.coefficients, options)
        assert best is not None
        return best


def _solve(
    matching: ModelMatching, poles: Array, frequencies: Array, start: Array, options: Options, enough: float = 0.0
) -> Minimax:
    samples = matching.sampled(frequencies, None, options.budget)
    functions = sample(poles, frequencies, matching.loop.discrete)
    if options.solver is None:
        gap = _SOLVE_SHARE * options.tol
        return minimax(samples, functions, matching.mask, start, gap, options.budget, matching.equations, enough)
    return generic.minimax(samples, functions, matching.mask, start, options.budget, options.solver, matching.equations)
