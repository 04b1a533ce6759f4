"""Design for a singular problem: on ever less regularized plants, measured on the true one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from normopt.bounds.bound import Bound
from normopt.bounds.pointwise import where_rank_drops
from normopt.bounds.relaxed import differentiated, riccati_bound, state_feedback_bound
from normopt.budget import TooLargeError
from normopt.errors import SolverError
from normopt.lti.central import Unconstrained
from normopt.lti.norms import hinf_norm
from normopt.lti.singular import Defect, defects, regularized
from normopt.synthesis.findings import Search, Solution, Solved
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.realize import Realizer
from normopt.synthesis.rounds import Options, Progress
from normopt.synthesis.search import rounds

# The added penalties and noises, relative to the balanced plant.
_SIZES = 10.0 ** -np.arange(1, 10)


def singular_bounds(
    youla: Parametrization, norm: str, causes: tuple[Defect, Defect], options: Options
) -> Iterator[Bound]:
    """Lower bounds for a singular problem, from easier problems that are regular."""
    tol, budget, relaxed = options.tol, options.budget, differentiated(youla.plant)
    control, filter_ = defects(relaxed)
    try:
        if norm == "hinf":
            yield where_rank_drops(
                youla.matching, np.concatenate([defect.zeros for defect in causes]), tol / 20, budget
            )
        if not control and not filter_:
            progress, easier = (
                Progress(tol / 3, patience=2),
                Parametrization.of(relaxed, youla.graph, youla.matching.constant, regular=True),
            )
            progress.settle(rounds(easier, norm, Options(tol / 3, budget)))
            yield progress.bound
        elif norm == "hinf":
            problem = Unconstrained.of(relaxed, not control, not filter_)
            yield riccati_bound(problem, hinf_norm(youla.loop.T1).gain, tol / 10, budget)[0]
        elif not relaxed.P11.D.any() and not relaxed.discrete:
            yield from (
                state_feedback_bound(side) for side, bad in ((relaxed, control), (relaxed.T, filter_)) if not bad
            )
    except (np.linalg.LinAlgError, TooLargeError):
        return  # a bound that cannot be established stays at what was proven before


def descend(
    youla: Parametrization,
    norm: str,
    causes: tuple[Defect, Defect],
    realizer: Realizer,
    options: Options,
    bounds: Sequence[Bound],
) -> Search:
    """Lower the regularization tenfold at a time, and keep the most regularized design that is as good as the best.

    It stops when the gap is within `tol`, when two steps in a row gain less than ``tol / 2``, or when the norm has
    fallen to `tol` times its first value, for then the infimum is zero for all practical purposes.
    """
    tol, gain = realizer.tol, realizer.balanced.units.gain
    options, best = replace(options, tol=tol / 4), None
    designs, idle, ending = [], 0, "the regularization reached its floor"
    for size in _SIZES:
        try:
            nearby = Parametrization.of(
                regularized(youla.plant, *causes, size), youla.graph, youla.matching.constant, regular=True
            )
            candidate = Progress(options.tol, patience=1).settle(rounds(nearby, norm, options), bound_counts=False)
            shortener = realizer.shortener(candidate)
            design = shortener.faithful(tol)
        except (np.linalg.LinAlgError, SolverError):
            design = None
        before = best.measured.value if best else np.inf
        if design is not None:
            designs.append((design, replace(candidate, value=design.value / gain, exact=False), shortener, size))
            if design.value < before:
                yield (best := Solution(design, candidate))
            yield Solved(candidate.basis_size, design.value)
        idle = 0 if not designs or (design and design.value < before * (1 - tol / 2)) else idle + 1
        if realizer.closes(bounds, best, 0.8):
            ending = f"the gap was within {tol:g}"
        elif idle >= 2:
            ending = f"two tenfold steps gained less than {tol / 2:g} each"
        elif design and design.value <= tol * designs[0][0].value:
            ending = f"the norm had fallen to {tol:g} times its first value; the infimum may be 0"
        else:
            continue
        break
    if best is None:
        return
    limit = best.measured.value * (1 if realizer.closes(bounds, best) else 1 + tol / 4)
    design, candidate, shortener, size = next(entry for entry in designs if entry[0].value <= limit)
    yield Solution(design, candidate)
    yield from realizer.finish(candidate, shortener, bounds)
    yield f"It was regularized by {size:g}, and stopped because {ending}."
