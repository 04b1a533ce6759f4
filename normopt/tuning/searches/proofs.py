"""Which lower bounds a tuned design gets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from normopt.bounds.blocks import BlockProblem, closed_form_bound
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.h2_moments import h2_bounds
from normopt.bounds.hinf_moments import hinf_bounds
from normopt.bounds.moments import is_affordable
from normopt.budget import Budget, TooLargeError
from normopt.controller.check import Case
from normopt.design import Design
from normopt.errors import InfeasibleError, SolverError
from normopt.lti.models.scaling import balance_plant
from normopt.lti.optimal.singular import defects
from normopt.paper.network import Network
from normopt.problem import Problem, link_delays
from normopt.sparsity.delays import Copies, first_taps, nearest_invariant
from normopt.sparsity.patterns import diagonal_blocks
from normopt.sparsity.stations import Core
from normopt.specs.specification import Specification
from normopt.synthesis.plain import DEFAULT_TOL, Choices
from normopt.synthesis.rounds import Options
from normopt.synthesis.run import convex_design
from normopt.tuning.optimizer.descent import norm_under
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller

# The QI superset is designed for under constraints only up to this many links.
_SPECIFIED_LINKS = 64
# A design that only serves as a bound has at most so many unknowns in the taps that its delays bind.
_DELAYED_UNKNOWNS = {"h2": 2500, "other": 600}
# The optimized multipliers start from a controller that may be this much worse than the best.
_CENTRE = {"h2": 1.002, "hinf": 1.1}


def is_convex(problem: Problem) -> bool:
    return _same_links(problem, _nearest(problem) if problem.lags.any() else _superset(problem))


def _same_links(first: Problem, second: Problem) -> bool:
    return np.array_equal(first.pattern, second.pattern) and np.array_equal(first.lags, second.lags)


def _superset(problem: Problem) -> Problem:
    return problem.with_delays(None).with_pattern(Network.of(problem).widest_graph(problem.pattern).pattern)


def _nearest(problem: Problem) -> Problem:
    """Under the nearest QI delays."""
    delays = nearest_invariant(first_taps(Core.of(problem.plant.G).G), link_delays(problem))
    return problem.with_pattern(None).with_delays(delays)


def _affordable(problem: Problem, goal: Specification) -> Problem:
    """With the delays cut off at one length, which keeps them QI."""
    longest = _DELAYED_UNKNOWNS["h2" if goal.plain_norm == "h2" else "other"] // max(int(problem.pattern.sum()), 1)
    return problem.with_pattern(problem.pattern).with_delays(np.minimum(problem.lags, longest))


def superset_design(case: Case, tol: float, budget: Budget) -> Design | None:
    """The convex design for the QI superset, or the nearest QI delays. Its bound holds, and so does any refusal."""
    case = case.relaxed()
    problem = case.problem
    wider = _affordable(_nearest(problem), case.goal) if problem.lags.any() else _superset(problem)
    return _design(wider, case.goal, tol, budget)


def delay_bounds(case: Case, tol: float, budget: Budget) -> Iterator[Bound]:
    """For a pattern in discrete time: a missing link is a slow one, and need be no faster than the plant."""
    case = case.relaxed()
    problem = case.problem
    if not problem.plant.discrete or problem.lags.any():
        return
    nearest = _affordable(_nearest(problem), case.goal)
    if nearest.lags.any():
        yield superset_bound(case, _design(nearest, case.goal, tol, budget))


def _design(wider: Problem, goal: Specification, tol: float, budget: Budget) -> Design | None:
    if goal.plain_norm:
        tol = min(tol / 3, DEFAULT_TOL["hinf"])
    if wider.pattern.sum() > _SPECIFIED_LINKS:
        goal = goal.unconstrained()
    try:
        return convex_design(wider, goal, Options(tol, budget), Choices(is_for_bound=True))
    except (SolverError, TooLargeError, np.linalg.LinAlgError):
        return None  # the search goes on without this bound and this start
    except InfeasibleError as error:
        if error.proven:
            raise
        return None


def superset_bound(case: Case, design: Design | None) -> Bound:
    if design is None:
        return NO_BOUND
    if _same_links(design.problem, case.problem):
        return Bound(design.lower_bound, "the convex optimum of any order")
    wider = "nearest QI delays" if design.problem.lags.any() else "QI superset"
    return Bound(design.lower_bound, f"the optimum of the {wider}")


def has_block_bounds(problem: Problem) -> bool:
    """Whether the pattern's separate parts say more than its QI superset, and the problem is regular within them."""
    if len(Copies.of(problem.pattern, problem.lags).lags) > problem.nmeas:
        return False  # two copies of a measurement make the problem singular
    hull = np.zeros_like(problem.pattern)
    for block in diagonal_blocks(problem.pattern):
        hull[np.ix_(*block)] = True
    if np.array_equal(Network.of(problem).widest_graph(hull).pattern, hull):
        return False
    used = np.flatnonzero(hull.any(axis=1)), np.flatnonzero(hull.any(axis=0))
    return not any(defects(balance_plant(problem.plant)[0].with_channels(*used)))


def block_bounds(task: Task, controller: Controller, value: float, optimized: bool) -> Iterator[Bound]:
    """For a plain norm, around a controller with this value: the cheap bound, or the `optimized` ones in turn."""
    norm = task.plain_norm
    assert norm is not None
    blocks = diagonal_blocks(task.pattern)
    with suppress(np.linalg.LinAlgError, TooLargeError):  # a bound that cannot be established is left out
        if not optimized and norm == "h2":
            yield closed_form_bound(BlockProblem.of(task.plant, controller, blocks), task.budget)
        elif optimized and is_affordable(task.plant, blocks, norm):
            problem = BlockProblem.of(task.plant, _shorter(task, norm, controller, value), blocks)
            if norm == "h2":
                yield from h2_bounds(problem, value, task.tol, task.budget)
            else:
                yield from hinf_bounds(problem, value, task.tol, task.budget)


def _shorter(task: Task, norm: str, controller: Controller, value: float) -> Controller:
    """These bounds need a controller only for its factorization, in which any needless resonance is in the way."""
    for share in (0.1, 3e-2, 1e-2, 3e-3, 1e-3):
        shorter = [truncated(station, share) for station in controller]
        if norm_under(task.plant, norm, shorter) <= value * _CENTRE[norm]:
            return shorter
    return controller
