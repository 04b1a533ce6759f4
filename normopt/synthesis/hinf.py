"""The search for the H-infinity optimum: solve on a grid, add the peaks it missed, bound, and grow the basis."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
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
from normopt.lti.arrays import Array, largest_gains
from normopt.lti.central import Unconstrained
from normopt.lti.domain import margins, to_half_plane
from normopt.lti.norms import between, hinf_norm, local_peaks
from normopt.solvers import generic
from normopt.solvers.hinf import Minimax, gains_bytes, minimax
from normopt.solvers.matching import ModelMatching
from normopt.solvers.newton import DIRECT
from normopt.solvers.samples import combine
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.rounds import CLOSING_SHARE, Candidate, Options, Round, basis_sizes

# Shares of the tolerance: for each solver's own gap, and for peaks between grid points.
_SOLVE_SHARE = 0.1
_PEAK_SHARE = 0.15
# A solve may end this share of the tolerance above a bound.
_EARLY_SHARE = 0.35
_MOST_EXCHANGES = 12
# Of the poles that a round adds, this share goes where the last round lost its bound.
_GUIDED = 0.8
_NONE = np.zeros(0, complex)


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
    zeros = cache(youla.zeros)
    growth = _Growth(youla, candidates, options)
    for poles, wanted in growth if options.poles is None else [(options.poles, _NONE)]:
        fit, trend = Fit.of(matching, poles, options, wanted, max(bounds).value), 0.0
        enough, dual = fit.solution.peak / (1 + (CLOSING_SHARE - _PEAK_SHARE) * options.tol), fit.solution.dual
        if matching.regular and max(bounds).value < enough:
            Q = fit.expansion(fit.solution)
            bound, growth.losses = dual_bound(
                matching, zeros(), fit.circle, fit.frequencies, dual, Q, fit.more, enough, budget
            )
            growth.spike = under_spike(fit.frequencies, np.linalg.norm(dual, axis=(1, 2)), Q.discrete)
            bounds.append(bound)
            trend = bound.value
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
    spike: Array = field(default_factory=_NONE.copy)  # poles for a dual that the last grid did not resolve

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        youla, candidates, wanted = self.youla, self.candidates, _NONE
        discrete, poles, natural = youla.plant.discrete, youla.leading, youla.natural_poles
        speeds, guide, before = abs(to_half_plane(natural, discrete)), False, np.inf
        for k, size in enumerate(basis_sizes(8 + 2 * int(np.log10(speeds.max() / speeds.min())), self.options.largest)):
            if k == 1:
                candidates = np.concatenate([candidates, ladder(natural, discrete, 3, 1, 30)])
            if k == 2:
                candidates = np.concatenate([candidates, youla.local_poles(self.options.budget)])
            size, poles = size + len(youla.leading), np.append(poles, self.spike)
            gap = np.inf if self.losses is None else self.losses.weights.sum()
            guide, before = self.losses is not None and (not guide or gap < 0.7 * before), gap
            if self.losses is not None and guide:
                (at, losses), count = self.losses, max(math.ceil(_GUIDED * (size - len(poles))), 0)
                choices = np.append(candidates, ladder(natural, discrete, 6, 3, 30))
                # The first losses are followed broadly, and later ones where they are largest.
                guided = following(at, abs(losses) ** min(k, 2), choices, count + size, discrete)
                poles, wanted = np.append(poles, new := first_poles(guided, count)), guided[len(new) :]
            poles = spread(candidates, size, discrete, blur=0.1, start=poles)
            yield poles, wanted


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
    more: Array  # further poles that the grid resolves

    @staticmethod
    def of(matching: ModelMatching, poles: Array, options: Options, wanted: Array = _NONE, bound: float = 0.0) -> Fit:
        """The grid also has the `wanted` poles. The solve ends early if it comes close to a known `bound`."""
        discrete, budget = matching.loop.discrete, options.budget
        count = len(poles) + 1
        budget.reserve(gains_bytes(2 * count, sum(matching.loop.T1.shape)), "The H-infinity problem")
        circle = Circle.around(np.concatenate([poles, matching.poles]), discrete)
        own = spread(matching.poles, max(len(poles), 6) // (2 if len(wanted) else 1), discrete, blur=0.1)
        grid, more = (
            circle.grid(poles, poles, own, wanted),
            first_poles(np.append(wanted, own), max(len(poles), 6) // 2),
        )
        samples, functions = matching.sampled(*grid, budget), sample(poles, grid.frequencies, discrete)
        even = replace(samples, weights=np.ones(len(grid.weights)))
        start = matching.start(count)
        if count * matching.mask.sum() <= DIRECT:  # a larger problem gains less from this start than it costs
            start += matching.squares(even, functions, budget, False).solve(
                even.closed_loop(combine(functions, start)), 0
            )
        solution = _solve(matching, poles, grid.frequencies, start, options, bound * (1 + _EARLY_SHARE * options.tol))
        return Fit(matching, poles, circle, grid.frequencies, solution, more)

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


def _solve(
    matching: ModelMatching, poles: Array, frequencies: Array, start: Array, options: Options, enough: float = 0.0
) -> Minimax:
    samples = matching.sampled(frequencies, None, options.budget)
    functions = sample(poles, frequencies, matching.loop.discrete)
    if options.solver is None:
        gap = _SOLVE_SHARE * options.tol
        return minimax(samples, functions, matching.mask, start, gap, options.budget, matching.equations, enough)
    return generic.minimax(samples, functions, matching.mask, start, options.budget, options.solver, matching.equations)
