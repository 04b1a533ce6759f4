"""Which bounds a singular problem gets, and how much work they may take."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.pointwise import where_rank_drops
from normopt.bounds.relaxed import differentiated, inner_bound, riccati_bound
from normopt.budget import TooLargeError
from normopt.lti.analysis.norms import h2_norm, hinf_norm
from normopt.lti.optimal.central import Unconstrained
from normopt.lti.optimal.singular import Defect, defects
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.regularize import limited
from normopt.synthesis.rounds import Options, Progress
from normopt.synthesis.search import rounds

# The inner factors' H-infinity problem has up to four times the plant's order. Past this order it is too slow.
_INNER_ORDER = {"h2": 300, "hinf": 80}
# One frequency is a whole SDP, with two unknowns for each link.
_POINTWISE_LINKS = 1000
# Where Q cancels T1 down to this share, what is left is rounding, and so is its bound.
_NOISE = 1e-6


def singular_bounds(
    youla: Parametrization, norm: str, causes: tuple[Defect, Defect], options: Options
) -> Iterator[Bound]:
    """Yield lower bounds from easier problems that are regular. One that cannot be established is left out."""
    matching = youla.matching
    tol, budget = options.tol, options.budget
    attempts: list[Callable[[], Bound]] = []
    if youla.plant.system.order <= _INNER_ORDER[norm]:
        attempts.append(partial(inner_bound, youla.loop, matching.constant, norm, tol / 10, budget))
    if norm == "hinf" and matching.mask.sum() <= _POINTWISE_LINKS:
        zeros = np.concatenate([defect.zeros for defect in causes])
        attempts.append(partial(where_rank_drops, matching, zeros, tol / 20, budget))
    attempts.append(partial(_differentiated_bound, youla, norm, limited(Options(tol / 3, budget), youla, norm)))
    for attempt in attempts:
        with suppress(np.linalg.LinAlgError, TooLargeError):
            yield attempt()


def _differentiated_bound(youla: Parametrization, norm: str, options: Options) -> Bound:
    """Bound the optimum by that of the differentiated plant. Only this bound feels the pattern at all frequencies."""
    relaxed = differentiated(youla.plant)
    control_defect, filter_defect = defects(relaxed)
    if norm == "hinf" and (control_defect or filter_defect or youla.centralized):
        problem = Unconstrained.of(relaxed, not control_defect, not filter_defect)
        return riccati_bound(problem, 1.01 * hinf_norm(youla.loop.T1).gain, options.tol / 3, options.budget)[0]
    if control_defect or filter_defect:
        return NO_BOUND
    progress = Progress(options.tol, patience=2)
    regular = Parametrization.of(relaxed, youla.graph, youla.matching.constant, regular=True)
    progress.settle(rounds(regular, norm, options))
    norm_of_T1 = h2_norm(youla.loop.T1) if norm == "h2" else hinf_norm(youla.loop.T1).gain
    return progress.bound if progress.bound.value > _NOISE * norm_of_T1 else NO_BOUND
