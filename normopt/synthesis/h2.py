"""The search for the H2 optimum: solve in a basis, bound what any larger one could gain, and grow it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from normopt.basis.functions import Expansion, sample
from normopt.basis.grid import quadrature
from normopt.basis.poles import ROUGHLY, spread
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.gradient import gradient_bound
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.solvers import generic
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples, combine
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.rounds import Candidate, Options, Round, basis_sizes

_FIRST_SIZE = 12
# The share of the tolerance that an iterative solve may leave on the table.
_SOLVE_SHARE = 0.002


def rounds(youla: Parametrization, options: Options) -> Iterator[Round]:
    """Yield a solution and its bound for each basis. Each solve starts from the one before."""
    matching, zeros = (youla.matching, youla.zeros(ROUGHLY)) if options.solver else youla.for_h2(options.budget)
    bases = _bases(youla, options) if options.poles is None else [options.poles]
    Q = None
    for k, poles in enumerate(bases):
        # The bound can feel an unfinished solve far more than the norm does, so later rounds solve more exactly.
        tol = options.tol * (1e-4 if k > 1 or options.poles is not None else 1)
        Q, value, bound = solve(matching, poles, replace(options, tol=tol), zeros, Q)
        is_lqg = youla.centralized and youla.matching.regular and not len(poles)
        yield Round(Candidate(youla, Q, value, exact=is_lqg), (bound,))


def _bases(youla: Parametrization, options: Options) -> Iterator[Array]:
    """Yield ever longer pole lists, each of which begins with the one before."""
    discrete = youla.plant.discrete
    candidates = youla.natural_poles
    poles = youla.leading
    if youla.graph.pattern.all():
        yield poles  # under the LQG gains the optimal Q is a constant, or ends with the longest delay
    for k, size in enumerate(basis_sizes(_FIRST_SIZE, options.largest)):
        if k == 2:
            candidates = np.concatenate([candidates, youla.local_poles(options.budget)])
        poles = spread(candidates, len(youla.leading) + size, discrete, blur=0.05, start=poles)
        yield poles


def solve(
    matching: ModelMatching, poles: Array, options: Options, zeros: Array | None = None, start: Expansion | None = None
) -> tuple[Expansion, float, Bound]:
    """Return the best Q with these poles, its norm, and a lower bound over all Q.

    The bound is 0 without the `zeros` of T2 and T3. `start` is the solution for the first few of the poles.
    """
    discrete = matching.loop.discrete
    budget = options.budget
    can_bound = zeros is not None and matching.regular
    # The closed loop has the poles of Q and of T1, T2 and T3. Its gradient pairs those with T2 and T3 once more.
    loop_poles = matching.rough_poles if can_bound else matching.poles
    spanning = np.concatenate([poles, loop_poles])
    grid = quadrature(np.concatenate([spanning, loop_poles, zeros]) if can_bound else spanning, discrete)
    samples = matching.sampled(*grid, budget)
    first = 0  # the first function whose coefficients are free
    if matching.constant is not None:
        first = 1
        samples = _strictly_proper(samples, matching, budget)
    functions = sample(poles, grid.frequencies, discrete)[:, first:]
    problem = matching.squares(samples, functions, budget, matching.regular)
    if not functions.size:
        X = np.zeros((functions.shape[1], *matching.mask.shape))
    elif options.solver is not None:
        X = generic.least_squares(problem, samples.T1, options.solver)
    else:
        X = matching.start(functions.shape[1])
        if start is not None:
            X[: len(start.coefficients) - first] = matching.packed(start.coefficients[first:])
        at_start = samples.closed_loop(combine(functions, X)) if X.any() else samples.T1
        X += problem.solve(at_start, 2 * _SOLVE_SHARE * options.tol)
    E = samples.closed_loop(combine(functions, X))
    bound = NO_BOUND
    if can_bound:
        bound = gradient_bound(problem, E, sample(spanning, grid.frequencies, discrete)[:, first:], 10 * ROUGHLY)
    if matching.constant is not None:
        X = np.concatenate([matching.constant[None], X])
    return Expansion(matching.unpacked(X), poles, discrete), float(np.sqrt(samples.inner(E, E))), bound


def _strictly_proper(samples: Samples, matching: ModelMatching, budget: Budget) -> Samples:
    """The samples with the constant term of Q moved into T1, less the feedthrough.

    That feedthrough is zero for the user's plant. On a regularized plant it is dropped from the cost.
    """
    constant = matching.constant
    assert constant is not None
    at_infinity = matching.sampled(np.array([np.inf]), None, budget)
    if not constant.any():
        return replace(samples, T1=samples.T1 - at_infinity.T1)
    T1 = samples.closed_loop(np.broadcast_to(constant, (len(samples.T1), *constant.shape)))
    return replace(samples, T1=T1 - at_infinity.closed_loop(constant[None]))
