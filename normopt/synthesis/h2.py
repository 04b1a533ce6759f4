"""The search for the H2 optimum: solve in a basis, bound what any larger one could gain, and grow it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from normopt.basis.functions import Expansion, sample
from normopt.basis.grid import quadrature
from normopt.basis.poles import spread
from normopt.lti.arrays import Array
from normopt.solvers import generic
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.samples import Samples, combine
from normopt.synthesis.model import Candidate, Model, Options, Round, Space, basis_sizes

_FIRST_SIZE = 12
# The share of the tolerance that an iterative solve may leave on the table.
_SOLVE_SHARE = 0.002


def rounds(model: Model, options: Options) -> Iterator[Round]:
    Q = None
    for k, poles in enumerate(_bases(model, options) if options.poles is None else [options.poles]):
        # The bound can feel an unfinished solve far more than the norm does, so later rounds solve more exactly.
        tol = options.tol * (1e-4 if k > 1 or options.poles is not None else 1)
        Q, value, bound = solve(model.space, poles, replace(options, tol=tol), model.zeros, Q)
        lqg = model.centralized and model.space.regular and not len(poles)
        yield Round(Candidate(model, Q, value, exact=lqg), (bound,))


def _bases(model: Model, options: Options) -> Iterator[Array]:
    discrete, candidates, poles = model.plant.discrete, model.natural_poles, np.zeros(0, complex)
    if model.centralized:
        yield poles  # under the LQG gains the optimal Q is a constant
    for k, size in enumerate(basis_sizes(_FIRST_SIZE)):
        if k == 2:
            candidates = np.concatenate([candidates, model.local_poles(options.budget)])
        poles = spread(candidates, size, discrete, blur=0.05, start=poles)
        yield poles


def solve(
    space: Space, poles: Array, options: Options, zeros: Array | None = None, start: Expansion | None = None
) -> tuple[Expansion, float, float]:
    """The best Q with these poles, its norm, and a lower bound over all Q (0 without the `zeros` of T2 and T3).

    `start` is the solution for the first few of the poles.
    """
    discrete, budget = space.loop.discrete, options.budget
    bounded = zeros is not None and space.regular
    # The closed loop has the poles of Q and of the space. Its gradient pairs those with T2 and T3 once more.
    spanning = np.concatenate([poles, space.poles])
    grid = quadrature(np.concatenate([spanning, space.poles, zeros]) if bounded else spanning, discrete)
    samples = space.sampled(*grid, budget)
    first, fixed = 0, []
    if space.constant is not None:
        first, fixed, samples = 1, [space.constant[None]], _strictly_proper(samples, space)
    functions = sample(poles, grid.frequencies, discrete)[:, first:]
    problem = LeastSquares(samples, functions, space.mask, budget, space.regular)
    if not functions.size:
        X = np.zeros((functions.shape[1], *space.mask.shape))
    elif options.solver is not None:
        X = generic.least_squares(problem, samples.T1, options.solver, space.equations)
    else:
        X, E = np.zeros((functions.shape[1], *space.mask.shape)), samples.T1
        if start is not None:
            X[: len(start.coefficients) - first] = start.coefficients[first:]
            E = samples.closed_loop(combine(functions, X))
        X += problem.solve(E, 2 * _SOLVE_SHARE * options.tol)
    E = samples.closed_loop(combine(functions, X))
    cost = samples.inner(E, E)
    excess = problem.excess(E, sample(spanning, grid.frequencies, discrete)[:, first:]) if bounded else cost
    Q = Expansion(np.concatenate([*fixed, X]), poles, discrete)
    return Q, float(np.sqrt(cost)), float(np.sqrt(max(cost - excess, 0)))


def _strictly_proper(samples: Samples, space: Space) -> Samples:
    """The samples with the constant term of Q moved into T1, less the feedthrough.

    That feedthrough is zero for the user's plant. On a regularized plant it is dropped from the cost.
    """
    loop, constant = space.loop, space.constant
    assert constant is not None
    T1 = samples.closed_loop(constant) if constant.any() else samples.T1
    return Samples(T1 - (loop.T1.D + loop.T2.D @ constant @ loop.T3.D), samples.T2, samples.T3, samples.weights)
