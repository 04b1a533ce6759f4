"""Design for a singular or ill-conditioned problem: on ever less regularized plants, measured on the true one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from normopt.bounds.bound import Bound
from normopt.controller.check import Measured
from normopt.controller.shorten import Shortener, is_tame
from normopt.errors import SolverError, listed
from normopt.lti.scaling import time_scale
from normopt.lti.singular import Defect, regularized
from normopt.synthesis.findings import Search, Solution, Solved
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.realize import Realizer
from normopt.synthesis.rounds import Candidate, Options, Progress
from normopt.synthesis.search import rounds

# The added penalties and noises, relative to the balanced plant.
_SIZES = 10.0 ** -np.arange(1, 13)
# Until they are this small, a step that gains little may only show that they still dominate.
_SMALL = 1e-4
_MOST_FAILURES = 3
# A norm this far below the open loop's typical gain is zero for all practical purposes.
_NEGLIGIBLE = 1e-4
# There are a dozen steps, and their bounds are not needed. So each gets no more H-infinity unknowns than this...
_MOST_UNKNOWNS = 1500
# ...but at least so many poles.
_FEWEST_POLES = 12


class Trial(NamedTuple):
    """The design for one regularization, checked on the true plant."""

    size: float
    design: Measured
    candidate: Candidate
    shortener: Shortener


@dataclass(frozen=True, eq=False)
class Ladder:
    """The regular problems near one that has these defects."""

    youla: Parametrization
    norm: str
    causes: tuple[Defect, Defect]
    realizer: Realizer
    options: Options

    def trial(self, size: float) -> Trial | None:
        youla, realizer = self.youla, self.realizer
        options = limited(replace(self.options, tol=realizer.tol / 4), youla, self.norm)
        try:
            plant = regularized(youla.plant, *self.causes, size)
            nearby = Parametrization.of(plant, youla.graph, youla.matching.constant, regular=True)
            candidate = Progress(options.tol, patience=1).settle(rounds(nearby, self.norm, options), bound_counts=False)
            design = (shortener := realizer.shortener(candidate)).faithful(realizer.tol)
        except (np.linalg.LinAlgError, SolverError):
            return None
        if design is None:
            return None
        return Trial(
            size, design, replace(candidate, value=design.value / realizer.balanced.units.gain, exact=False), shortener
        )


def limited(options: Options, youla: Parametrization, norm: str) -> Options:
    largest = max(_MOST_UNKNOWNS // int(youla.matching.mask.sum()), _FEWEST_POLES)
    return replace(options, largest=min(largest, options.largest)) if norm == "hinf" else options


def descend(ladder: Ladder, prove: Iterator[Bound], rival: Solution | None = None) -> Search:
    """Lower the regularization tenfold at a time, and keep the most regularized design that is as good as the best.

    `prove` gives the bounds. It runs once there is a controller.
    """
    realizer, tol = ladder.realizer, ladder.realizer.tol
    trials: list[Trial] = []
    bounds: list[Bound] = []
    failed, idle, ending = [], 0, "the regularization reached its floor"
    for size in _SIZES:
        if (trial := ladder.trial(size)) is None:
            failed.append(size)
            if trials and sum(other < trials[-1].size for other in failed) == _MOST_FAILURES:
                ending = f"{_MOST_FAILURES} steps in a row failed"
                break
            continue
        value, before = trial.design.value, min((other.design.value for other in trials), default=np.inf)
        if trials and is_tame(trials[-1].design) and not is_tame(trial.design):
            ending = "the next step needs a gain that is too large to use"
            break
        trials.append(trial)
        yield Solution(trial.design, trial.candidate, standby=True)
        for bound in prove:
            bounds.append(bound)
            yield bound
        yield Solved(trial.candidate.basis_size, value)
        # A step that made things worse went wrong numerically, which says nothing about convergence.
        if value > before * (1 + 10 * tol):
            failed.append(size)
        else:
            idle = idle + 1 if value > before * (1 - tol / 2) and size <= _SMALL else 0
        if reason := _reason_to_stop(ladder, min(value, before), idle, bounds):
            ending = reason
            break
    if failures := f"The steps at {listed(failed)} failed numerically." * bool(failed):
        yield failures
    best = min((trial.design.value for trial in trials), default=np.inf)
    if not trials or (rival is not None and rival.measured.value <= best):
        return
    closing = realizer.bound(bounds, best) * (1 + 0.8 * tol)
    chosen = next(
        trial for trial in trials if trial.design.value <= (closing if best <= closing else best * (1 + tol / 4))
    )
    yield Solution(chosen.design, chosen.candidate)
    yield f"It was regularized by {chosen.size:g}, and stopped because {ending}."
    yield from realizer.finish(chosen.candidate, chosen.shortener, bounds)


def _reason_to_stop(ladder: Ladder, value: float, idle: int, bounds: Sequence[Bound]) -> str:
    realizer, system = ladder.realizer, ladder.youla.plant.system
    tol, typical = (
        realizer.tol,
        realizer.balanced.units.gain * (np.sqrt(time_scale(system)) if ladder.norm == "h2" else 1),
    )
    bound = realizer.bound(bounds, value)
    if value <= bound * (1 + 0.8 * tol):
        return f"the gap was within {tol:g}"
    if idle >= 2:
        return f"two tenfold steps gained less than {tol / 2:g} each"
    if not bound and value <= min(tol, _NEGLIGIBLE) * typical:
        return "the norm had become negligible beside the open loop's gain; the infimum may be 0"
    return ""
