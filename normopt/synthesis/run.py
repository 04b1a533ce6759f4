"""The convex route: it hands a plain norm or a specification to its search."""

from __future__ import annotations

from collections.abc import Sequence

from normopt.basis.families import Basis, require_basis, stable_poles, with_taps
from normopt.budget import PLANT_BYTES, Budget
from normopt.convert import positive_number
from normopt.design import Design
from normopt.errors import InfeasibleError, listed
from normopt.problem import Problem, require_slow_model
from normopt.solvers import generic
from normopt.specs.specification import Specification
from normopt.synthesis.plain import Choices, norm_design
from normopt.synthesis.rounds import Options
from normopt.synthesis.specified import specified_design


def convex_design(problem: Problem, goal: Specification, options: Options, choices: Choices) -> Design:
    """A plain norm has solvers of its own, which are faster."""
    require_slow_model(problem, options.max_speed)
    if goal.plain_norm:
        return norm_design(problem, goal.plain_norm, options, choices)
    try:
        return specified_design(problem, goal, options, choices)
    except InfeasibleError as error:
        if not (error.proven and set(error.constraints) & _steady_states_of_left_poles(problem, goal)):
            raise
        raise InfeasibleError(
            f"No controller that contains the poles of w1 meets {listed(error.constraints)}. That proves nothing: the "
            "plant has such a pole itself, and a controller without it gives the weighted error another steady state. "
            "Ask for SteadyState(0), or assess a controller that has no such pole.",
            error.constraints,
        ) from None


def _steady_states_of_left_poles(problem: Problem, goal: Specification) -> set[str]:
    """The steady states of outputs that show poles of w1, where a controller may leave those to the plant."""
    model = problem.model
    if not (model.order and model.may_be_in(problem.plant)):
        return set()
    shows_model = problem.plant.P11.C[:, -model.order :]
    return {
        rule.name for rule in goal.response_bounds if rule.steady and shows_model[list(rule.probe.channel.rows)].any()
    }


def read_basis(problem: Problem, basis: Basis, budget: Budget) -> Basis:
    """The basis that is used for the given one. What cannot fit in memory is refused at once."""
    size = require_basis(basis).size
    budget.reserve(100.0 * size * (size + problem.pattern.size), f"A basis of {size} functions")
    return with_taps(basis, problem.lags.max())


def read_options(problem: Problem, tol: float, basis: Basis | None, solver: str | None, budget: Budget) -> Options:
    poles = None if basis is None else stable_poles(basis, problem.plant.discrete)
    solver = None if solver is None else generic.installed(solver)
    return Options(positive_number(tol, "tol", below=1), budget, poles, solver)


def read_budget(time_limit: float | None, memory_limit: float, problems: Sequence[Problem]) -> Budget:
    seconds = None if time_limit is None else positive_number(time_limit, "time_limit")
    budget = Budget(seconds, positive_number(memory_limit, "memory_limit"))
    order = max(problem.plant.system.order for problem in problems)
    budget.reserve(PLANT_BYTES * order**2, f"A plant of {order} states")
    # The controller has a shift register for each measurement, and as many states again for its first taps.
    lags = problems[0].lags
    budget.reserve(PLANT_BYTES * (order + 2.0 * lags.max(axis=0).sum()) ** 2, f"Delays of up to {lags.max()} steps")
    return budget
