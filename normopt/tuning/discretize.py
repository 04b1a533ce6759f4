"""`Design.discretize`: the problem under a zero-order hold, and the controller station by station."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.controller.check import Check, Measured
from normopt.controller.filters import Filter, connected, stable_form
from normopt.design import Design
from normopt.errors import InvalidProblemError, SolverError, listed
from normopt.lti.arrays import block_diagonal
from normopt.lti.internal import InternalModel
from normopt.lti.plant import fed_back
from normopt.lti.sampling import METHODS, sampled
from normopt.lti.system import System
from normopt.problem import Problem
from normopt.specs.channel import on_axis
from normopt.specs.goal import Goal
from normopt.specs.specification import Cap, Limits, Specification, Term
from normopt.tuning.assess import accepted, judged

_MOST_HALVINGS = 40
# The period that an error suggests keeps the peak gain within this factor.
_USABLE = 1.5


def sampled_design(design: Design, period: float, method: str) -> Design:
    if design.problem.dt:
        raise InvalidProblemError(f"This design is in discrete time already, with dt={design.problem.dt}.")
    if not isinstance(method, str) or method not in METHODS:
        raise InvalidProblemError(f"method must be one of {listed(METHODS)}; got {method!r}.")
    if found := _attempt(design.measured, period, method):
        return judged(
            *found, design.tol, remark=f"It was sampled every {period:g} from a design with the norm {design.norm:.6g}."
        )
    peak, shorter = design.measure("hinf"), period
    for _ in range(_MOST_HALVINGS):
        found = _attempt(design.measured, shorter := float(f"{shorter / 2:.1g}"), method)
        if found and Design(found[1], 0.0, design.tol, (), "").measure("hinf") <= _USABLE * peak:
            raise InvalidProblemError(
                f"The period {period:g} is too long: the sampled loop is unstable. period={shorter:g} works. For a "
                "longer one, design with max_speed=, or on the sampled plant."
            )
    raise SolverError(
        f"No period down to {shorter:g} gave a checked loop. Design with max_speed=, or on the sampled plant."
    )


@np.errstate(over="ignore", invalid="ignore")  # an unstable plant may overflow within a long period
def _attempt(design: Measured, period: float, method: str) -> tuple[Check, Measured] | None:
    try:
        pairs = [(_problem(own.problem, period), _goal(own.goal, period)) for own in design.check.each]
        filters = [_filter(part, design.check.problem.model, period, method) for part in design.filters]
        model = pairs[0][0].model
        first, *others = ((problem.on(problem.plant.system, period, model), goal) for problem, goal in pairs)
        check = Check(*first, others=tuple(others))
        found = accepted(check, connected(filters, check.wide.plant), filters)
    except np.linalg.LinAlgError:
        return None
    return None if found is None else (check, found)


def _problem(problem: Problem, period: float) -> Problem:
    """An internal model sums the sampled errors, as the controller's does."""
    P, model = problem.plant.system, problem.model
    if model is None:
        return problem.on(sampled(P, period, "zoh"), period, None)
    first, nz, own = P.order - model.order, problem.plant.nz, sampled(model.Phi, period, "zoh")
    moving = (np.arange(P.order) < first)[:, None]
    held = sampled(replace(P, A=P.A * moving, B=P.B * moving), period, "zoh")
    A, B = (
        np.vstack([held.A[:first], np.hstack([own.B @ P.C[nz:, :first], own.A])]),
        np.vstack([held.B[:first], own.B @ P.D[nz:]]),
    )
    rate = period * abs(model.Phi.inverse().poles.real).max()
    return problem.on(replace(held, A=A, B=B), period, InternalModel.around(own.A, own.B, model.owners, rate, True))


def _filter(part: Filter, model: InternalModel | None, period: float, method: str) -> Filter:
    K, reads = fed_back(part.system), part.measurements
    if model is not None:
        # The model's sum lags its integral by half a period.
        front, reads = model.from_errors, model.parts(np.unique(model.sources[reads]))
        signals = np.zeros((len(model.sources),) * 2)
        signals[:, model.errors], signals[:, model.states] = front.D + period / 2 * front.C @ front.B, front.C
        K = K @ System.static(
            block_diagonal([signals[np.ix_(part.measurements, reads)], np.eye(len(part.upstream))]), False
        )
    return Filter(part.controls, reads, part.upstream, stable_form(sampled(K, period, method)))


def _goal(goal: Goal, period: float) -> Goal:
    if not isinstance(goal, Specification):
        return goal
    rules: list[Cap | Limits] = []
    for rule in goal.constraints:
        if isinstance(rule, Cap):
            # The H2 norm of a sampled loop is about that of the continuous one times the root of the period.
            terms = (replace(term, factor=term.factor / period ** (0.5 * (term.norm == "h2"))) for term in rule.terms)
            rules.append(replace(rule, terms=tuple(_term(term, period) for term in terms)))
        elif rule.written:
            rules.append(_limits(rule, period))
    objective = tuple(_term(term, period) for term in goal.objective)
    return replace(goal, objective=objective, constraints=tuple(rules), strict=False, binding=True)


def _term(term: Term, period: float) -> Term:
    weight = term.channel.weight and sampled(term.channel.weight, period, "tustin")
    low, high = on_axis(np.minimum(term.band, np.pi / period), period)
    return replace(term, channel=replace(term.channel, weight=weight), band=(float(low), float(high)))


def _limits(rule: Limits, period: float) -> Limits:
    counts = rule.probe.points / period
    if rule.held:
        first = np.ceil(counts[0] - 1e-6)
        return replace(rule.at(np.arange(first, max(first, np.floor(counts[-1] + 1e-6)) + 1)), held=False)
    points, kept = np.unique(counts.round(), return_index=True)
    return replace(rule, probe=replace(rule.probe, points=points), lower=rule.lower[kept], upper=rule.upper[kept])
