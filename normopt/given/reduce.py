"""`Design.reduce`: cut states, and tune what is left again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from normopt.bounds.bound import Bound, final_bound
from normopt.budget import Budget
from normopt.controller.check import CheckedController
from normopt.controller.filters import line_states
from normopt.controller.shorten import Shortener, reduced
from normopt.design import Design
from normopt.errors import SolverError, listed
from normopt.given.tighten import with_more_bounds
from normopt.lti.arrays import Array
from normopt.lti.plant import fed_back
from normopt.solvers.sqp import FEASIBLE
from normopt.tuning.box import MOST_ROUNDS, on_cases, searched
from normopt.tuning.optimizer.optimize import Evaluator
from normopt.tuning.searches.attempts import Attempt, best_of
from normopt.tuning.searches.bounding import bounds_that_could_close
from normopt.tuning.searches.failure import broken_rules
from normopt.tuning.searches.fixed_form import in_form
from normopt.tuning.searches.starts import fitted
from normopt.tuning.structures.family import Family, extended
from normopt.tuning.task import Task
from normopt.youla.centred import Local

# A cut is tuned if it has at most so many parameters, and its loop so many states.
_MOST_PARAMETERS = 300
_MOST_STATES = 70
# So many ways of cutting are tuned at each order.
_WAYS = 2
# An order that the user asks for gets so many more starts, from the order below.
_REGROWN = 4
# The search of a box may add this share to the loss that is allowed.
_SETTLED = 0.1


def reduced_design(design: Design, order: int | None, tol: float | None, max_speed: float) -> Design:
    """Over a box of parameters, the design gets the worst cases of each shorter controller, and is cut again."""
    box = design.box
    for _ in range(MOST_ROUNDS):
        short = _on_its_cases(design, order, tol, max_speed)
        if box is None or short.measured.K is design.measured.K:
            return short
        verdict = searched(box, short.measured)
        if verdict.measured and verdict.measured.value <= short.norm * (1 + _SETTLED * (tol or design.tol)):
            return on_cases(short, verdict.measured, box)
        check = replace(design.measured.check, cases=verdict.check.cases)
        if (measured := check.passed(check.measured(design.measured.filters))) is None:
            break
        design = on_cases(design, measured, box)
    raise SolverError("No shorter controller that was found serves the whole range of the parameters. Allow more.")


def _on_its_cases(design: Design, order: int | None, tol: float | None, max_speed: float) -> Design:
    _require_room(design, order, max_speed)
    original = replace(design.measured, check=design.measured.check.with_max_speed(max_speed))
    # The internal model is no part of K.
    states = None if order is None else order - (design.order - original.K.order)
    short, obstacle = _best_cut(original, states, design.tol if tol is None else tol)
    if short is None:
        raise _none_found(order, max_speed if original.speed > max_speed else None, obstacle)
    loss = short.value / design.norm - 1 if design.norm else short.value
    if tol is not None and loss > tol:
        cause = f"At order {order}" if order is not None else f"With max_speed={max_speed:g}"
        raise SolverError(f"{cause} the norm rises by {loss:.2g}, more than tol={tol:g}. Relax one of them.")
    if short is not original:
        return _changed_design(design, short, loss)
    if obstacle:
        remarks = f"{design.remarks} No shorter controller that was found meets {obstacle}.".strip()
        return replace(design, measured=original, remarks=remarks)
    return design if max_speed == design.measured.check.max_speed else replace(design, measured=original)


def _require_room(design: Design, order: int | None, max_speed: float) -> None:
    """Refuse an order or a speed that the states which are never cut do not allow."""
    held_poles = design.measured.fixed_poles
    too_fast = held_poles[abs(held_poles) > max_speed]
    if len(too_fast):
        raise SolverError(
            f"max_speed={max_speed:g} is below the poles of w1 at {listed(too_fast)}, "
            "which the controller contains. Raise max_speed, or take those poles out of w1."
        )
    uncut = design.order - sum(station.system.order for station in design.measured.filters if not station.shared)
    if order is not None and order < uncut:
        raise SolverError(
            f"The delay lines, shared unstable modes and poles of w1 take {uncut} states. Allow at least so many."
        )


def _best_cut(
    original: CheckedController, states: int | None, loss: float
) -> tuple[CheckedController | None, str | None]:
    """The best controller with so many states, or the shortest within the loss; and any constraints in the way."""
    short = reduced(original, states, loss)
    pattern = original.check.pattern
    for station in original.filters:
        if station.shared or not pattern[np.ix_(station.controls, station.measurements)].all():
            return short, None  # only its matrices show its zeros, and tuning would lose them
    if states is None:
        return _shortest(original, short, loss)
    if short is original:
        return short, None
    tuned, obstacle = _retuned(original, min(states, original.K.order), 0.0, max(loss, 1e-4), _REGROWN)
    return min(filter(None, (short, tuned)), key=lambda other: other.value, default=None), obstacle


def _none_found(order: int | None, max_speed: float | None, obstacle: str | None) -> SolverError:
    wanted = []
    if order is not None:
        wanted.append(f"of order {order}")
    if max_speed is not None:
        wanted.append(f"with poles within {max_speed:g}")
    cause = f"meets {obstacle}" if obstacle else "passed the check"
    return SolverError(
        f"No controller {' and '.join(wanted)} that was found {cause}. Allow more, or use reduce(tol=...)."
    )


def _changed_design(design: Design, short: CheckedController, loss: float) -> Design:
    if short.K.order < design.measured.K.order:
        change = f"Reduced from {design.order} to {short.controller.order} states"
    else:
        change = f"Slowed down to poles within {short.speed:.3g}"
    bound = design.lower_bound
    if bound > short.value:
        bound = final_bound([Bound(bound, "the design before it was reduced")], short.value, design.goal.slack).value
    remarks = f"{design.remarks} {change}, which changed the norm by {loss:+.2g}.".strip()
    if design.parameters:
        remarks += f" The parameters {listed(design.parameters)} no longer describe the controller, and are left out."
    changed = replace(design, measured=short, lower_bound=bound, remarks=remarks, parameters={})
    # A controller that tuning has made better may have come within reach of a bound that was left out.
    return with_more_bounds(changed, bounds_that_could_close, Budget()) if loss < 0 else changed


def _shortest(
    design: CheckedController, short: CheckedController | None, loss: float
) -> tuple[CheckedController | None, str]:
    """A bisection on the order, below that of `short`, which cutting alone gave. Each success is cut further."""
    limit = max(design.value * (1 + loss), short.value if short else 0)
    obstacle = ""
    source = design
    low = line_states(design.filters, design.check.plant.nmeas) - 1
    high = short.K.order if short else design.K.order + 1
    while high - low > 1:
        count = min((low + high) // 2, 2 * low + 10)
        tuned, cause = _retuned(source, count, limit, loss)
        if tuned is not None and (tuned.value <= limit or short is None):
            source = short = tuned
            high = min(count, tuned.K.order)
            limit = max(limit, tuned.value)
        elif cause is None:
            break
        else:
            low = count
            obstacle = cause
    return short, obstacle


def _retuned(
    design: CheckedController, count: int, enough: float, tol: float, regrown: int = 0
) -> tuple[CheckedController | None, str | None]:
    """The best design with so many states, or else the constraints in the way. Neither, if it is too large to tune."""
    signals = design.open_signals
    task = Task.of(design.check, tol, Budget(memory=np.inf), signals).relayed(design.filters)
    count -= line_states(design.filters, design.check.plant.nmeas)
    if task.plant.system.order + count > _MOST_STATES:
        return None, None
    best = _tuned_cut(design, task, count, enough)
    if best is None:
        return None, None
    if regrown and count and best.value > design.value * (1 + tol):
        best = min([best, *_regrown(design, task, count, regrown)], key=lambda other: other.standing)
    if np.isinf(best.value):
        return None, ""
    broken = dict.fromkeys(rule.name for _, rule in broken_rules(task, best.controller))
    return task.checked(best.controller), listed(broken)


def _tuned_cut(design: CheckedController, task: Task, count: int, enough: float) -> Attempt | None:
    """The best of a few ways to cut the stations to so many states, each tuned. None if they are too large for that."""
    cuts = []
    for filters in Shortener.of(design, task.budget).cuts(count):
        with suppress(np.linalg.LinAlgError):  # the station's own loop is not well posed
            stations = zip(task.wirings, filters, strict=True)
            family, x = fitted(task, [Local(*wiring, fed_back(station.system)) for wiring, station in stations])
            if len(x) > _MOST_PARAMETERS:
                return None
            point = Evaluator(task, family)(x)
            cuts.append((point.value * (1 + point.violation) if point else np.inf, family, x))
    best = Attempt()
    for _, family, x in sorted(cuts, key=lambda cut: cut[0])[:_WAYS]:
        best = min(best, _tuned(task, family, x, enough), key=lambda other: other.standing)
        if best.violation <= FEASIBLE and best.value <= enough:
            break
    return best


def _regrown(design: CheckedController, task: Task, count: int, starts: int) -> Iterator[Attempt]:
    """A cut keeps the largest states, which need not be the most useful. So cut one more, and add it anew at random."""
    shorter = _tuned_cut(design, task, count - 1, 0.0)
    if shorter is None or np.isinf(shorter.value):
        return
    rng = np.random.default_rng(0)
    for k in range(starts):
        stations = list(shorter.controller)
        station = stations[k % len(stations)]
        stations[k % len(stations)] = extended(station, station.K.order + 1, task.rates, rng)
        yield _tuned(task, *fitted(task, stations), 0.0)


def _tuned(task: Task, family: Family, x: Array, enough: float) -> Attempt:
    return best_of(in_form, task, family, lambda *_: x, (0,), None, enough)
