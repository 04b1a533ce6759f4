"""Which lower bounds a tuned design gets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from normopt.bounds.blocks import BlockProblem, closed_form_bound
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.causal import causal_bound
from normopt.bounds.h2_moments import h2_bounds
from normopt.bounds.hinf_moments import hinf_bounds
from normopt.bounds.moments import is_affordable
from normopt.bounds.true_plant import true_bound
from normopt.budget import Budget, TooLargeError
from normopt.controller.check import Case, Check, CheckedController
from normopt.design import Design
from normopt.errors import InfeasibleError, NormoptError, SolverError
from normopt.lti.models.scaling import balance_plant
from normopt.lti.optimal.singular import defects
from normopt.paper.network import Network
from normopt.plants.dead_time import DelayedG
from normopt.problem import Problem, link_delays, on_model, true_G, true_plant
from normopt.sparsity.delays import Copies, first_taps, nearest_invariant
from normopt.sparsity.patterns import diagonal_blocks
from normopt.sparsity.stations import Core
from normopt.specs.specification import Specification
from normopt.specs.true_loops import TrueLoop
from normopt.synthesis.plain import DEFAULT_TOL, Choices
from normopt.synthesis.rounds import Options
from normopt.synthesis.run import convex_design
from normopt.tuning.optimizer.descent import norm_under
from normopt.tuning.optimizer.steps import TrueCentre
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import Controller

# The QI superset is designed for under constraints only up to this many links.
_SPECIFIED_LINKS = 64
# A design that only serves as a bound has at most so many unknowns in the taps that its delays bind.
_DELAYED_UNKNOWNS = {"h2": 2500, "other": 600}
# The tolerance of a design on a model, which only serves as a start.
_ROUGH_TOL = 0.1
# The bound under dead time is for at most so many links. It has so many real poles, up to this many times the inverse
# of the shortest dead time.
_DEAD_TIME_LINKS = 16
_DEAD_TIME_POLES = 30
_DEAD_TIME_REACH = 10.0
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


def first_bound(case: Case, tol: float, budget: Budget, with_design: bool) -> tuple[Bound, Design | None]:
    """The bound that every design gets, and the convex design behind it.

    A true plant has its own bound. A rough design on its model proves nothing, and is made only `with_design`.
    """
    truth = true_plant(case.problem)
    if truth is None:
        design = superset_design(case, tol, budget)
        return superset_bound(case, design), design
    bound = true_bound(truth, case.goal.relaxed().objective, case.problem.pattern, tol, budget)
    return bound, _rough_design(Case(on_model(case.problem), case.goal).relaxed(), budget) if with_design else None


def _rough_design(case: Case, budget: Budget) -> Design | None:
    try:
        return convex_design(
            _superset(case.problem), case.goal.unconstrained(), Options(_ROUGH_TOL, budget), Choices(is_for_bound=True)
        )
    except (NormoptError, np.linalg.LinAlgError):
        return None  # the search goes on without this start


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
    if not problem.plant.discrete or problem.lags.any() or problem.signals.truth is not None:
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


def dead_time_bounds(design: CheckedController, tol: float, budget: Budget) -> Iterator[Bound]:
    """For one H2 norm under dead time, around this controller: on the worst plant, which has the most to prove."""
    case = design.check.cases[design.worst]
    problem, (term, *others) = case.problem, case.goal.objective
    G = true_G(problem)
    if others or term.norm != "h2" or not isinstance(G, DelayedG):
        return
    if problem.pattern.size > _DEAD_TIME_LINKS or (problem.model.order and problem.model.may_be_in(problem.plant)):
        return
    with suppress(np.linalg.LinAlgError, TooLargeError):  # a bound that cannot be established is left out
        task = Task.of(Check.of(problem.with_pattern(None), case.goal), tol, budget)
        controller = task.cut(design.K)
        loop = task.loops(controller)[0]
        if isinstance(loop, TrueLoop) and loop.is_stable():
            speeds = np.append(abs(task.natural_poles), abs(loop.poles))
            fastest = _DEAD_TIME_REACH / G.times[G.times > 0].min()
            real = -np.geomspace(speeds.min() / 3, max(fastest, speeds.max()), _DEAD_TIME_POLES)
            poles = np.concatenate([task.natural_poles, loop.poles[loop.poles.real < 0], real])
            centre = TrueCentre.of(loop, controller, term.channel)
            bound = causal_bound(centre.sampled, loop.channel(term.channel).frequencies, poles, budget)
            yield bound.scaled(term.factor)._replace(model=design.worst)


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
