"""What `tune` and `assess` both read: one problem or several, and a given controller."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from normopt.budget import Budget
from normopt.controller.check import Case, Check
from normopt.controller.filters import Filter
from normopt.controller.worst_case import Box
from normopt.convert import (
    Timebase,
    WeightLike,
    displaced_signals,
    is_listing,
    is_system,
    least_order,
    positive_number,
    same_period,
)
from normopt.design import Design
from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import frozen
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.problem import Problem, require_problem, with_internal_model
from normopt.specs.norms import Constraint, Objective, ObjectiveLike, as_specified, read_constraints, read_objective
from normopt.specs.specification import is_lone_h2, read_goal
from normopt.tuning.structures.pid_gains import pid_gains
from normopt.uncertain import Uncertain

TUNE_TOL = {"h2": 1e-4, "other": 1e-2}
# Times the square of its order, the bytes that it takes to check a closed loop.
_LOOP_BYTES = 100.0

ProblemsLike: TypeAlias = Problem | Sequence[Problem] | Uncertain


class Request(NamedTuple):
    """What is asked. For an `Uncertain`, the check is that of its nominal plant."""

    check: Check
    tol: float
    box: Box | None = None


def read_request(
    problem: ProblemsLike,
    norm: ObjectiveLike,
    constraints: Iterable[Constraint],
    tol: float | None,
    controller: Design | WeightLike | None = None,
) -> Request:
    """For one problem or several. A given controller has a say in the time base."""
    given = _read_problems(problem)
    objective = read_objective(norm)
    constraints = read_constraints(constraints, len(given))
    if tol is None:
        tol = TUNE_TOL["h2" if is_lone_h2(objective, constraints) else "other"]
    tol = positive_number(tol, "tol", below=1)
    bases = {} if controller is None else {"the controller": _timebase_of(controller)}
    reader = _GoalReader(objective, constraints, tol, bases)
    problems = [reader.specified(each) for each in given]
    _require_alike(problems)
    model = problems[0].model
    cases = tuple(reader.case(each, k, model) for k, each in enumerate(problems))
    _require_same_channels(cases)
    if not isinstance(problem, Uncertain):
        return Request(Check(cases), tol)
    nominal = replace(cases[0], parameters=problem.nominal_values)
    return Request(Check((nominal,)), tol, Box(problem, partial(reader.case, index=1, model=model)))


def _read_problems(problem: ProblemsLike) -> list[Problem]:
    if isinstance(problem, Uncertain):
        return [problem.nominal]
    given = list(problem) if isinstance(problem, Iterable) and is_listing(problem) else [problem]
    if not given:
        raise InvalidProblemError("The list of problems is empty. Pass at least one.")
    if any(isinstance(each, Uncertain) for each in given):
        raise InvalidProblemError(
            "An Uncertain stands in the place of the whole list. Pass it alone, or list problems from its .at()."
        )
    return [require_problem(each) for each in given]


@dataclass(frozen=True, eq=False)
class _GoalReader:
    """A goal as the user wrote it."""

    objective: Objective
    constraints: list[Constraint]
    tol: float
    time_bases: dict[str, Timebase]

    def case(self, problem: Problem, index: int, model: InternalModel | None = None) -> Case:
        """For the problem with this index in its list. All of a list share one internal model."""
        problem = self.specified(problem)
        if model is not None and not problem.model.equals(model):
            problem = with_internal_model(problem, model)
        return Case(problem, read_goal(problem, self.objective, self.constraints, self.tol, index))

    def specified(self, problem: Problem) -> Problem:
        return as_specified(problem, [self.objective, *self.constraints], self.time_bases)


def _timebase_of(controller: Design | WeightLike) -> Timebase:
    if not isinstance(controller, Design):
        return controller.dt if is_system(controller) else None
    # A problem with dt=None was taken as continuous, and so were the states of its controller.
    return 0 if controller.problem.dt is None and controller.order else controller.problem.dt


def _require_alike(problems: Sequence[Problem]) -> None:
    """Each is compared with the first, and with the first of each other set of signal names."""
    references = {(problems[0].names.u, problems[0].names.y): 0}
    for k, problem in enumerate(problems[1:], 1):
        for j in references.values():
            if cause := _difference(problem, problems[j]):
                other = f"problem {j}" if j else "the first"
                raise InvalidProblemError(
                    f"One controller cannot serve problem {k} and {other}: {cause}. Make them alike."
                )
        references.setdefault((problem.names.u, problem.names.y), k)


def _difference(problem: Problem, reference: Problem) -> str:
    """What keeps one controller from serving both, or nothing."""
    if problem.pattern.shape != reference.pattern.shape:
        return f"its controller is {problem.ncon}x{problem.nmeas}, not {reference.ncon}x{reference.nmeas}"
    if not same_period(problem.dt, reference.dt):
        return f"the time bases differ, as it has dt={problem.dt}, not {reference.dt}"
    if displaced_signals(problem.names.u, reference.names.u):
        return f"its controls are in the order {listed(problem.names.u)}, not {listed(reference.names.u)}"
    if displaced_signals(problem.names.y, reference.names.y):
        return f"its measurements are in the order {listed(problem.names.y)}, not {listed(reference.names.y)}"
    if not np.array_equal(problem.pattern, reference.pattern):
        return "it has another pattern"
    if not np.array_equal(problem.lags, reference.lags):
        return "it has other delays"
    if not problem.model.has_poles_of(reference.model):
        return "its w1 has other poles on the boundary"
    return ""


def _require_same_channels(cases: Sequence[Case]) -> None:
    """The signals of the closed loop may stand in any order, as long as no specification goes by their places."""
    first = cases[0].problem.names
    for k, case in enumerate(cases[1:], 1):
        names = case.problem.names
        displaced = {*displaced_signals(names.z, first.z), *displaced_signals(names.w, first.w)}
        if not displaced:
            continue
        for chosen, expected in zip(_chosen_signals(case), _chosen_signals(cases[0]), strict=False):
            if chosen != expected and displaced.intersection(chosen + expected):
                raise InvalidProblemError(
                    f"Problem {k} has its signals in another order than the first, so a specification speaks of "
                    f"{listed(chosen)} there and of {listed(expected)} in the first. List those signals by name."
                )


def _chosen_signals(case: Case) -> Iterator[list[str]]:
    """The outputs and then the inputs of each channel of the goal. They are sorted where their order has no effect."""
    if case.goal.plain_norm:
        return
    channels = [(term.channel, term.channel.has_matrix_weight) for term in case.goal.objective]
    for rule in case.goal.constraints:
        channels += rule.channels()
    names = case.problem.names
    for channel, order_matters in channels:
        for chosen in ([names.z[i] for i in channel.rows], [names.w[j] for j in channel.columns]):
            yield chosen if order_matters else sorted(chosen)


@dataclass(frozen=True, eq=False)
class GivenController:
    """A controller with its signals in the problem's order, and what still applies of the design that it came from."""

    K: System
    filters: tuple[Filter, ...]
    parameters: dict[str, Any]


def read_controller(check: Check, controller: Design | WeightLike, name: str, budget: Budget) -> GivenController:
    value = controller.controller if isinstance(controller, Design) else controller
    order = least_order(value)
    loop_order = order + max(each.problem.plant.system.order for each in check.cases)
    budget.reserve(_LOOP_BYTES * loop_order**2, f"A controller of {order} states")
    problem = check.problem
    network = _naming_network(check, value)
    K = network.read_controller(value, name)
    if not isinstance(controller, Design):
        return GivenController(K, (), {})
    rows, columns = network.pairing(value, name)
    in_order = rows == sorted(rows) and columns == sorted(columns)
    source = controller.problem
    same_filters = in_order and np.array_equal(source.lags, problem.lags) and source.model.equals(problem.model)
    # Gains refer to the period that they were found for.
    parameters = controller.parameters if same_period(source.dt, problem.dt) else {}
    if not in_order and (gains := pid_gains(controller)):
        parameters = {key: frozen(gains[key][np.ix_(rows, columns)]) for key in parameters}
    return GivenController(K, controller.measured.filters if same_filters else (), parameters)


def _naming_network(check: Check, controller: Any) -> Network:
    """The first plant, under the names of any plant that has the controller's signals in other places."""
    network = Network.of(check.problem)
    if not is_system(controller):
        return network
    names = [each.problem.names for each in check.cases]
    controls = max((each.u for each in names), key=lambda u: len(displaced_signals(controller.output_labels, u)))
    measurements = max((each.y for each in names), key=lambda y: len(displaced_signals(controller.input_labels, y)))
    return replace(network, controls=controls, measurements=measurements)
