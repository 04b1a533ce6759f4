"""Which lower bounds a tuned design gets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from normopt.bounds.blocks import BlockProblem, closed_form_bound
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.moments import h2_bounds, hinf_bounds, is_affordable
from normopt.budget import Budget, TooLargeError
from normopt.controller.check import Check
from normopt.design import Design
from normopt.errors import InfeasibleError, SolverError
from normopt.lti.scaling import balance_plant
from normopt.lti.singular import defects
from normopt.paper.network import Network
from normopt.problem import Problem
from normopt.sparsity.delays import Copies, first_taps, nearest_invariant
from normopt.sparsity.patterns import separate_parts
from normopt.sparsity.stations import Core
from normopt.specs.goal import Goal, Norm
from normopt.specs.specification import Specification
from normopt.synthesis.plain import DEFAULT_TOL
from normopt.synthesis.rounds import Options
from normopt.synthesis.run import convex_design
from normopt.tuning.descent import norm_under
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
    delays = nearest_invariant(first_taps(Core.of(problem.plant.G).G), problem.waits)
    return problem.with_pattern(None).with_delays(delays)


def _affordable(problem: Problem, goal: Goal) -> Problem:
    """With the delays cut off at one length, which keeps them QI."""
    longest = _DELAYED_UNKNOWNS["h2" if goal == Norm("h2") else "other"] // max(int(problem.pattern.sum()), 1)
    return problem.with_pattern(problem.pattern).with_delays(np.minimum(problem.lags, longest))


def relaxed_design(check: Check, tol: float, budget: Budget) -> Design | None:
    """The convex design for the QI superset, or the nearest QI delays. Its bound holds, and so does any refusal."""
    problem = check.problem
    return _design(
        _affordable(_nearest(problem), check.goal) if problem.lags.any() else _superset(problem),
        check.goal,
        tol,
        budget,
    )


def delay_bounds(check: Check, tol: float, budget: Budget) -> Iterator[Bound]:
    """For a pattern in discrete time: a missing link is a slow one, and need be no faster than the plant."""
    problem = check.problem
    if (
        problem.plant.discrete
        and not problem.lags.any()
        and (nearest := _affordable(_nearest(problem), check.goal)).lags.any()
    ):
        yield relaxed_bound(check, _design(nearest, check.goal, tol, budget))


def _design(wider: Problem, goal: Goal, tol: float, budget: Budget) -> Design | None:
    if isinstance(goal, Specification) and goal.constraints and wider.pattern.sum() > _SPECIFIED_LINKS:
        goal = replace(goal, constraints=())
    own = min(tol / 3, DEFAULT_TOL["hinf"]) if isinstance(goal, Norm) else tol
    try:
        return convex_design(wider, goal, Options(own, budget), own)
    except (SolverError, TooLargeError, np.linalg.LinAlgError):
        return None  # the search goes on without this bound and this start
    except InfeasibleError as error:
        if error.proven:
            raise
        return None


def relaxed_bound(check: Check, design: Design | None) -> Bound:
    if design is None:
        return NO_BOUND
    if _same_links(design.problem, check.problem):
        return Bound(design.lower_bound, "the convex optimum of any order")
    return Bound(
        design.lower_bound, f"the optimum of the {'nearest QI delays' if design.problem.lags.any() else 'QI superset'}"
    )


def has_block_bounds(problem: Problem) -> bool:
    """Whether the pattern's separate parts say more than its QI superset, and the problem is regular within them."""
    if len(Copies.of(problem.pattern, problem.lags).lags) > problem.nmeas:
        return False  # two copies of a measurement make the problem singular
    parts, hull = separate_parts(problem.pattern), np.zeros_like(problem.pattern)
    for part in parts:
        hull[np.ix_(*part)] = True
    if np.array_equal(Network.of(problem).widest_graph(hull).pattern, hull):
        return False
    used = np.flatnonzero(hull.any(axis=1)), np.flatnonzero(hull.any(axis=0))
    return not any(defects(balance_plant(problem.plant)[0].with_channels(*used)))


def block_bounds(task: Task, controller: Controller, value: float, optimized: bool) -> Iterator[Bound]:
    """For a plain norm, around a controller with this value: the cheap bound, or the `optimized` ones in turn."""
    norm, parts, budget = task.plain_norm, separate_parts(task.pattern), task.budget
    assert norm is not None
    with suppress(np.linalg.LinAlgError, TooLargeError):  # a bound that cannot be established is left out
        if not optimized and norm == "h2":
            yield closed_form_bound(BlockProblem.of(task.plant, controller, parts), value, budget)
        elif optimized and is_affordable(task.plant, parts, norm):
            centre = _shorter(task, norm, controller, value)
            # The H2 bound starts from the centre's Gramian, which a pole at the stability boundary can spoil.
            checked = task.checked(centre) if norm == "h2" else None
            if checked and norm_under(task.plant, norm, centre) > checked.value * (1 + 1e-6):
                return
            problem = BlockProblem.of(task.plant, centre, parts)
            yield from (h2_bounds if norm == "h2" else hinf_bounds)(problem, value, task.tol, budget)


def _shorter(task: Task, norm: str, controller: Controller, value: float) -> Controller:
    """These bounds need a controller only for its factorization, in which any needless resonance is in the way."""
    shorter = ([truncated(part, share) for part in controller] for share in (0.1, 3e-2, 1e-2, 3e-3, 1e-3))
    return next(
        (other for other in shorter if norm_under(task.plant, norm, other) <= value * _CENTRE[norm]), controller
    )
