"""`Design.reduce`: cut states, and tune what is left again."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from normopt.bounds.bound import Bound, final_bound
from normopt.budget import Budget
from normopt.controller.check import Measured
from normopt.controller.filters import line_states
from normopt.controller.shorten import Shortener, reduced
from normopt.design import Design
from normopt.errors import SolverError, listed
from normopt.lti.plant import fed_back
from normopt.solvers.sqp import FEASIBLE
from normopt.tuning.attempts import Attempt, best_of
from normopt.tuning.failure import broken_rules
from normopt.tuning.fixed import in_form
from normopt.tuning.optimize import Evaluator
from normopt.tuning.starts import fitted
from normopt.tuning.task import Task
from normopt.youla.centred import Local

# A cut is tuned if it has at most so many parameters, and its loop so many states.
_MOST_PARAMETERS = 300
_MOST_STATES = 70
# So many ways of cutting are tuned at each order.
_WAYS = 2


def reduced_design(design: Design, order: int | None, tol: float | None, max_speed: float) -> Design:
    own = replace(design.measured, check=replace(design.measured.check, max_speed=max_speed))
    loss, too_fast = design.tol if tol is None else tol, own.speed > max_speed
    obstacle: str | None = None
    uncut, asked = design.order - sum(part.system.order for part in own.filters if not part.shared), order
    if order is not None and order < uncut:
        raise SolverError(
            f"The delay lines, shared unstable modes and poles of w1 take {uncut} states. Allow at least so many."
        )
    order = None if order is None else order - (design.order - own.K.order)  # the internal model is no part of K
    found = reduced(own, order, loss)
    # A single station whose zeros only its matrices show would lose them.
    pattern = own.check.wide.pattern
    if all(pattern[np.ix_(part.controls, part.measurements)].all() and not part.shared for part in own.filters):
        if order is None:
            found, obstacle = _shortest(own, found, loss)
        elif found is not own:
            tuned, obstacle = _retuned(own, min(order, own.K.order), 0.0, max(loss, 1e-4))
            found = min(filter(None, (found, tuned)), key=lambda other: other.value, default=None)
    if found is None:
        wanted = [f"of order {asked}"] * (order is not None) + [f"with poles within {max_speed:g}"] * too_fast
        cause = f"meets {obstacle}" if obstacle else "passed the check"
        raise SolverError(
            f"No controller {' and '.join(wanted)} that was found {cause}. Allow more, or use reduce(tol=...)."
        )
    lost = found.value / design.norm - 1 if design.norm else found.value
    if tol is not None and lost > loss:
        cause = f"At order {asked}" if order is not None else f"With max_speed={max_speed:g}"
        raise SolverError(f"{cause} the norm rises by {lost:.2g}, more than tol={tol:g}. Relax one of them.")
    if found is own:
        if not obstacle and max_speed == design.measured.check.max_speed:
            return design
        remark = f" No shorter controller that was found meets {obstacle}." * bool(obstacle)
        return replace(design, measured=own, remarks=(design.remarks + remark).strip())
    done = (
        f"Reduced from {design.order} to {found.controller.order} states"
        if found.K.order < own.K.order
        else f"Slowed down to poles within {found.speed:.3g}"
    )
    bound = design.lower_bound
    if bound > found.value:
        bound = final_bound([Bound(bound, "the design before it was reduced")], found.value, design.goal.slack).value
    remarks = f"{design.remarks} {done}, which changed the norm by {lost:+.2g}.".strip()
    return replace(design, measured=found, lower_bound=bound, remarks=remarks, parameters={})


def _shortest(design: Measured, found: Measured | None, loss: float) -> tuple[Measured | None, str]:
    """A bisection on the order, below that of `found`, which cutting alone gave. Each success is cut further."""
    limit, obstacle, source = max(design.value * (1 + loss), found.value if found else 0), "", design
    low, high = (
        line_states(design.filters, design.check.wide.nmeas) - 1,
        found.K.order if found else design.K.order + 1,
    )
    while high - low > 1:
        count = min((low + high) // 2, 2 * low + 10)
        tuned, cause = _retuned(source, count, limit, loss)
        if tuned is not None and (tuned.value <= limit or found is None):
            source = found = tuned
            high, limit = min(count, tuned.K.order), max(limit, tuned.value)
        elif cause is None:
            break
        else:
            low, obstacle = count, cause
    return found, obstacle


def _retuned(design: Measured, count: int, enough: float, tol: float) -> tuple[Measured | None, str | None]:
    """The best design with so many states, or else the constraints in the way. Neither, if it is too large to tune."""
    task, best = (
        Task.of(design.check, tol, Budget(memory=np.inf), np.arange(design.check.wide.nmeas)).relayed(design.filters),
        Attempt(),
    )
    count -= line_states(design.filters, design.check.wide.nmeas)
    if task.plant.system.order + count > _MOST_STATES:
        return None, None
    cuts = []
    for filters in Shortener.of(design, task.budget).cuts(count):
        with suppress(np.linalg.LinAlgError):  # the station's own loop is not well posed
            family, x = fitted(
                task,
                [Local(*wiring, fed_back(part.system)) for wiring, part in zip(task.wirings, filters, strict=True)],
            )
            if len(x) > _MOST_PARAMETERS:
                return None, None
            point = Evaluator(task, family)(x)
            cuts.append((point.value * (1 + point.violation) if point else np.inf, family, x))
    for _, family, x in sorted(cuts, key=lambda cut: cut[0])[:_WAYS]:
        best = min(
            best,
            best_of(in_form, task, family, lambda *_, x=x: x, (), None, enough),
            key=lambda attempt: attempt.standing,
        )
        if best.violation <= FEASIBLE and best.value <= enough:
            break
    if np.isinf(best.value):
        return None, ""
    return task.checked(best.controller), listed(
        dict.fromkeys(rule.name for _, rule in broken_rules(task, best.controller))
    )
