"""Which poles of w1 on the boundary a tuned controller holds, and which it leaves to the plant.

It holds them wherever its form and `max_speed` let it. The others must be the plant's own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from normopt.budget import Budget
from normopt.controller.check import Check, CheckedController
from normopt.controller.filters import connected
from normopt.errors import InfeasibleError, listed
from normopt.lti.analysis.decisions import CLEAR, ZERO
from normopt.lti.arrays import Array
from normopt.lti.internal_model.model import NO_ERRORS
from normopt.lti.models.scaling import time_scale
from normopt.problem import require_slow_model
from normopt.tuning.structures.family import Family
from normopt.tuning.structures.forms import PID, FixedOrder, Form, Tunable
from normopt.tuning.structures.tunable import generic_controller
from normopt.tuning.task import Task

# So many random controllers of a form may show that the plant supplies what they lack.
_DRAWS = 3


def tasks_for(check: Check, tol: float, budget: Budget, form: Form | None, parameters: Mapping[str, Any]) -> list[Task]:
    """A task for each sensible way to share the poles between controller and plant. The first holds the most."""
    model = check.problem.model
    errors = np.arange(model.nmeas)
    # A search on ``Phi e`` has the zeros of Phi in its loop, and cannot count the model's states among its own.
    needs_parts = form is not None or bool(check.pole_bounds)
    holding_all = Task.of(check, tol, budget, model.parts(errors) if needs_parts else errors)
    if not model.order:
        return [holding_all]
    too_fast = np.array([j for j in model.modelled if (abs(model.poles_of(j)) > check.max_speed).any()], dtype=int)
    left = np.union1d(too_fast, _without_room(holding_all, form, parameters))
    if not _may_supply(check):
        if len(left):
            raise refusal(holding_all, form)
        return [holding_all]
    choices = [left]
    if isinstance(form, FixedOrder):  # a state may serve better as a lead than as a second integrator
        supplied = np.union1d(too_fast, model.supplied_by(check.problem.plant))
        if len(supplied) and not np.array_equal(supplied, left):
            choices.append(supplied)
    return [Task.of(check, tol, budget, model.parts(errors, left)) if len(left) else holding_all for left in choices]


def _may_supply(check: Check) -> bool:
    return all(case.problem.model.may_be_in(case.problem.plant) for case in check.cases)


def _without_room(task: Task, form: Form | None, parameters: Mapping[str, Any]) -> Array:
    """The errors whose poles the form cannot hold."""
    model = task.model
    if isinstance(form, PID):
        if "I" not in form.terms:
            return model.modelled
        return np.array([j for j in model.modelled if _distance_from_integrator(task, j) > ZERO], dtype=int)
    if isinstance(form, FixedOrder):
        return np.unique(model.owners[_holders(task, form.each(len(task.wirings)), model.states) < 0])
    if isinstance(form, Tunable) and _may_supply(task.check):
        return model.missing_from(generic_controller(task, form, parameters))
    return NO_ERRORS


def _distance_from_integrator(task: Task, error: int) -> float:
    """How far the model of this error is from a single integrator, beside the plant's rate."""
    poles = task.model.poles_of(error)
    return float(abs(poles[0] - task.plant.discrete) / time_scale(task.plant.system)) if len(poles) == 1 else np.inf


def _holders(task: Task, orders: Sequence[int], states: Array) -> Array:
    """The station that holds each of these states of the model, if the stations have at most these orders; or -1.

    A state goes to the first station that may read it, unless another must take it to make room.
    """
    if not len(states) or not task.wirings:
        return np.full(len(states), -1)
    reads = np.array([task.check.pattern[wiring.controls[0], states] for wiring in task.wirings])
    # There is a column for each state that a station may have, and then spare ones, which cost more than all others.
    stations = np.repeat(np.arange(len(orders)), [min(order, len(states)) for order in orders])
    spare_cost = len(states) * len(orders) + 1.0
    costs = np.hstack([np.where(reads[stations].T, stations, np.inf), np.full((len(states),) * 2, spare_cost)])
    return np.append(stations, np.full(len(states), -1))[linear_sum_assignment(costs)[1]]


def free_orders(task: Task, form: FixedOrder) -> list[int]:
    """The states that each station has to spare, beside those of the model that it holds."""
    orders = form.each(len(task.wirings))
    holders = _holders(task, orders, np.intersect1d(task.model.states, task.copies.sources))
    if (holders < 0).any():
        raise refusal(task, form)
    return [order - int((holders == k).sum()) for k, order in enumerate(orders)]


def plant_supplies(task: Task, family: Family) -> bool:
    """Whether controllers of this family make the errors vanish at the poles that they leave to the plant."""
    if not len(task.left):
        return True
    rng = np.random.default_rng(0)
    unread = len(task.model.poles_of(task.left))
    plants = [case.plant for case in task.check.cases]
    for _ in range(_DRAWS):
        with suppress(np.linalg.LinAlgError):  # another draw may do
            filters = task.filters(family.controller(family.drawn(task, rng)))
            K = connected([station.in_units(task.units) for station in filters], plants[0])
            if all(plant.close(K).order <= plant.system.order + K.order - unread for plant in plants):
                return True
    return False


def refusal(task: Task, form: Form | None) -> InfeasibleError:
    """The error for a controller that cannot hold the poles of w1. It is a proof if the plant has none of them."""
    check, model = task.check, task.model
    for case in sorted(check.cases, key=lambda case: case.problem.model.may_be_in(case.problem.plant)):
        require_slow_model(case.problem, check.max_speed)
    if isinstance(form, FixedOrder):
        missing = int((_holders(task, form.each(len(task.wirings)), model.states) < 0).sum())
        message = f"{form} has too few states for the poles that w1 has on the boundary. Allow {missing} more."
    elif isinstance(form, PID):
        message = (
            f"PID({form.terms!r}) cannot hold the poles that w1 has on the boundary: {listed(model.poles)}. One "
            "integrator for each error needs an I term; for more, use FixedOrder or Tunable."
        )
        if "I" in form.terms and all(_distance_from_integrator(task, j) <= CLEAR for j in model.modelled):
            return InfeasibleError(f"{message} That proves nothing: they may be integrators that rounding has moved.")
    else:
        message = f"{form} lacks the poles that w1 has on the boundary: {listed(model.poles)}. Add them to it."
    if not _may_supply(check):
        return InfeasibleError(message, proven=True)
    cause = "But it was not found to make every weighted error vanish there."
    if check.problem.plant.nw > check.problem.signals.plant.nw:
        cause = (
            "But the goal has an input that adds to the controls, and such a load excites it. If that is a DiskMargin, "
            'ask for it with at="outputs".'
        )
    return InfeasibleError(f"{message} That proves nothing, because the plant has such a pole too. {cause}")


def left_pole_remarks(design: CheckedController) -> list[str]:
    """A warning if the controller leaves poles of w1 to the plant."""
    model = design.check.problem.model
    left = model.left_under(design.K)
    if not len(left):
        return []
    return [
        f"The plant has poles of w1 itself, at {listed(np.unique(model.poles_of(left)))}, and the loop relies on them. "
        "It follows such a reference, but may not remove such a load on the controls."
    ]
