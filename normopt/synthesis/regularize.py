"""Design for a singular problem: on ever less regularized plants, measured on the true one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.budget import TooLargeError
from normopt.errors import SolverError
from normopt.lti.central import Unconstrained
from normopt.lti.domain import to_half_plane
from normopt.lti.norms import h2_norm, hinf_norm
from normopt.lti.plant import Plant
from normopt.lti.riccati import optimal_gain, with_feedback
from normopt.lti.system import System
from normopt.solvers.hinf_bound import pointwise_bound
from normopt.synthesis.model import Model
from normopt.synthesis.search import Ledger, Progress, rounds
from normopt.synthesis.singular import Defect, defects, differentiated, regularized

# The added penalties and noises, relative to the balanced plant.
_SIZES = 10.0 ** -np.arange(1, 10)
# Where T2 or T3 has a zero, a sample below this share of its peak is that zero, blurred by rounding.
_VANISHING = 1e-13


def prove_bounds(ledger: Ledger, model: Model, norm: str, causes: tuple[Defect, Defect], tol: float) -> None:
    """Lower bounds for a singular problem, from easier problems that are regular."""
    options = replace(ledger.options, tol=tol / 3, poles=None, solver=None)
    relaxed = differentiated(model.plant)
    control, filter_ = defects(relaxed)
    try:
        if norm == "hinf":
            ledger.prove(_where_rank_drops(model, causes, ledger, tol))
        if not control and not filter_:
            progress = Progress(options.tol, patience=2)
            progress.settle(rounds(Model.of(relaxed, model.layout, model.space.constant, regular=True), norm, options))
            ledger.prove(progress.bound)
        elif norm == "hinf":
            problem = Unconstrained.of(relaxed, not control, not filter_)
            ledger.prove(problem.bracket(hinf_norm(model.loop.T1).gain, tol / 10, options.budget.tick)[0])
        elif not relaxed.P11.D.any() and not relaxed.discrete:
            ledger.prove(
                *(_full_information(side) for side, bad in ((relaxed, control), (relaxed.T, filter_)) if not bad)
            )
    except (np.linalg.LinAlgError, TooLargeError):
        return  # a bound that cannot be established stays at what was proven before


def _full_information(plant: Plant) -> float:
    """The H2 norm under the best state feedback."""
    loop = with_feedback(plant.P12, optimal_gain(plant.P12))
    return h2_norm(System(loop.A, plant.P11.B, loop.C, plant.P11.D, plant.discrete))


def _where_rank_drops(model: Model, causes: tuple[Defect, Defect], ledger: Ledger, tol: float) -> float:
    """The best pointwise H-infinity bound at the ends of the axis and at the zeros on it."""
    zeros = np.concatenate([defect.zeros for defect in causes]).astype(complex)
    zeros = zeros[abs(zeros + 1) > 1e-9] if model.plant.discrete else zeros
    frequencies = np.unique(np.append(abs(to_half_plane(zeros, model.plant.discrete).imag), [0, np.inf]))
    samples, budget = model.space.sampled(frequencies, None, ledger.options.budget), ledger.options.budget
    T2, T3 = (
        values * (abs(values) > _VANISHING * hinf_norm(system).gain)
        for values, system in ((samples.T2, model.loop.T2), (samples.T3, model.loop.T3))
    )
    points = (replace(samples, T2=T2, T3=T3).take(slice(k, k + 1)) for k in range(len(frequencies)))
    return max(pointwise_bound(point, model.space.mask, tol / 20, budget) for point in points)


def descend(ledger: Ledger, model: Model, norm: str, causes: tuple[Defect, Defect], tol: float) -> None:
    """Lower the regularization tenfold at a time, and keep the most regularized design that is as good as the best.

    It stops when the gap is within `tol`, when two steps in a row gain less than ``tol / 2``, or when the norm has
    fallen to `tol` times its first value, for then the infimum is zero for all practical purposes.
    """
    options, gain = replace(ledger.options, tol=tol / 4), ledger.setting.units.gain
    designs, idle, ending = [], 0, "the regularization reached its floor"
    for size in _SIZES:
        try:
            nearby = Model.of(regularized(model.plant, *causes, size), model.layout, model.space.constant, regular=True)
            candidate = Progress(options.tol, patience=1).settle(rounds(nearby, norm, options), bound_counts=False)
            shortener = ledger.shortener(candidate)
            design = shortener.faithful(tol)
        except (np.linalg.LinAlgError, SolverError):
            design = None
        before = ledger.best[0].value if ledger.best else np.inf
        if design is not None:
            designs.append((design, replace(candidate, value=design.value / gain, exact=False), shortener, size))
            ledger.offer(design, candidate)
            ledger.note(candidate, design.value)
        idle = 0 if not designs or (design and design.value < before * (1 - tol / 2)) else idle + 1
        if ledger.is_optimal(0.8 * tol):
            ending = f"the gap was within {tol:g}"
        elif idle >= 2:
            ending = f"two tenfold steps gained less than {tol / 2:g} each"
        elif design and design.value <= tol * designs[0][0].value:
            ending = f"the norm had fallen to {tol:g} times its first value; the infimum may be 0"
        else:
            continue
        break
    if ledger.best is None:
        return
    limit = ledger.best[0].value * (1 if ledger.is_optimal(tol) else 1 + tol / 4)
    design, candidate, shortener, size = next(entry for entry in designs if entry[0].value <= limit)
    ledger.best = None
    try:
        ledger.finish(candidate, shortener, tol)
    finally:
        ledger.best = ledger.best or (design, candidate)
    ledger.remarks.append(f"It was regularized by {size:g}, and stopped because {ending}.")
