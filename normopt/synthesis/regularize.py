"""Design for a singular or ill-conditioned problem: on ever less regularized plants, measured on the true one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.bounds.bound import Bound
from normopt.controller.check import CheckedController
from normopt.controller.rounding import ZERO_NORM, open_loop_gain
from normopt.controller.shorten import Shortener, is_tame
from normopt.errors import SolverError, listed
from normopt.lti.arrays import power_of_two
from normopt.lti.optimal.singular import Defect, regularized
from normopt.synthesis.centralized import central_candidates
from normopt.synthesis.findings import Search, Solution, Solved
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.realize import FILLED_SHARE, Realizer
from normopt.synthesis.rounds import Candidate, Options, Progress
from normopt.synthesis.search import rounds

# The added penalties and noises, relative to the balanced plant.
_SIZES = 10.0 ** -np.arange(1, 13)
# Until they are this small, a step that gains little may only show that they still dominate.
_SMALL = 1e-4
_MOST_FAILURES = 3
# A norm this far below the open loop's typical gain is zero for all practical purposes.
_NEGLIGIBLE = 1e-4
_NEGLIGIBLE_ENDING = "the norm had become negligible beside the open loop's gain; the infimum may be 0"
# A norm that a finite gain can cancel falls a hundredfold with each step. One that falls less than this is let be.
_CONVERGING = 0.05
# There are a dozen steps, and their bounds are not needed. So each gets no more H-infinity unknowns than this...
_MOST_UNKNOWNS = 1500
# ...but at least so many poles.
_FEWEST_POLES = 12


class Trial(NamedTuple):
    """The design for one regularization, checked on the true plant."""

    size: float
    design: CheckedController
    candidate: Candidate
    shortener: Shortener


@dataclass(frozen=True, eq=False)
class Regularizations:
    """The regular problems near one that has these defects."""

    youla: Parametrization
    norm: str
    causes: tuple[Defect, Defect]
    realizer: Realizer
    options: Options

    @cached_property
    def negligible(self) -> float:
        """Where the infimum may be 0, all norms below this one are equally good."""
        return min(self.realizer.tol, _NEGLIGIBLE) * self._open_gain

    @cached_property
    def zero(self) -> float:
        """What rounding may leave of a norm that is zero."""
        return ZERO_NORM * self._open_gain

    @cached_property
    def _open_gain(self) -> float:
        return self.realizer.balanced.units.gain * (open_loop_gain(self.youla.plant, self.norm) or 1.0)

    def may_be_zero(self, bounds: Sequence[Bound], value: float) -> bool:
        """Whether the value is negligible, and nothing shows that the infimum is above 0."""
        return not self.realizer.bound(bounds, value) and value <= self.negligible

    def trial(self, size: float) -> Trial | None:
        """Design for this size of the added penalty and noise. Return None if that fails numerically."""
        options = limited(replace(self.options, tol=self.realizer.tol / 4), self.youla, self.norm)
        try:
            nearby = self._nearby(size)
            if options.solver is None and (trial := self.central_trial(nearby, options, size)):
                return trial
            candidate = Progress(options.tol, patience=1).settle(rounds(nearby, self.norm, options), bound_counts=False)
            trials = [self._checked(candidate, size)]
            if options.solver is not None:  # its controller was cut down to the plant's order, maybe at a loss
                trials.append(self.central_trial(nearby, options, size))
        except (np.linalg.LinAlgError, SolverError):
            return None
        return min(filter(None, trials), key=_value, default=None)

    def lqg_trial(self, size: float) -> Trial | None:
        """The H2 design for this size, whatever the norm. With all links it is slower than the H-infinity design."""
        try:
            return self._checked(next(rounds(self._nearby(size), "h2", self.options)).candidate, size)
        except (np.linalg.LinAlgError, SolverError):
            return None

    def central_trial(self, youla: Parametrization, options: Options, size: float = 0.0) -> Trial | None:
        """For H-infinity with all links, the best central controller. The level rises until one of them meets it."""
        if self.norm != "hinf" or not youla.centralized:
            return None
        best = None
        for candidate in central_candidates(youla, options):
            with suppress(np.linalg.LinAlgError):  # the next level may do
                best = min(filter(None, (best, self._checked(candidate, size))), key=_value, default=None)
            if best is not None and best.candidate.value <= candidate.value * (1 + options.tol):
                break
        return best

    def gentlest_trial(self, size: float, limit: float) -> Trial | None:
        """For H-infinity with all links, the central controller at the highest level below `limit`."""
        level = limit / self.realizer.balanced.units.gain
        try:
            candidates = central_candidates(self._nearby(size), self.options)
            below = list(itertools.takewhile(lambda candidate: candidate.value <= level, candidates))
            return self._checked(below[-1], size) if below else None
        except np.linalg.LinAlgError:
            return None

    def _checked(self, candidate: Candidate, size: float) -> Trial | None:
        shortener = self.realizer.shortener(candidate)
        if (design := shortener.faithful(self.realizer.tol)) is None:
            return None
        value = design.value / self.realizer.balanced.units.gain
        return Trial(size, design, replace(candidate, value=value, exact=False), shortener)

    def _nearby(self, size: float) -> Parametrization:
        youla = self.youla
        plant = regularized(youla.plant, *self.causes, size)
        return Parametrization.of(plant, youla.graph, youla.matching.constant, regular=True)


def _value(trial: Trial) -> float:
    return trial.design.value


def limited(options: Options, youla: Parametrization, norm: str) -> Options:
    """Return the options with the largest H-infinity basis cut down to what one of many steps can afford."""
    largest = max(_MOST_UNKNOWNS // int(youla.matching.mask.sum()), _FEWEST_POLES)
    return replace(options, largest=min(largest, options.largest)) if norm == "hinf" else options


def regularized_search(
    regularizations: Regularizations, prove: Iterator[Bound], rival: Solution | None = None
) -> Search:
    """Lower the regularization tenfold at a time, and keep the most regularized design that is as good as the best.

    `prove` gives the bounds. It runs once there is a controller.
    """
    realizer = regularizations.realizer
    tol = realizer.tol
    trials: list[Trial] = []
    bounds: list[Bound] = []
    failed = []
    idle = 0
    ending = "the regularization reached its floor"
    for size in _SIZES:
        trial = regularizations.trial(size)
        if trial is None:
            failed.append(size)
            if trials and sum(other < trials[-1].size for other in failed) == _MOST_FAILURES:
                ending = f"{_MOST_FAILURES} steps in a row failed"
                break
            continue
        value = trial.design.value
        before = min(map(_value, trials), default=np.inf)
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
        if reason := _reason_to_stop(regularizations, min(value, before), idle, bounds):
            ending = reason
            break
    if failed:
        yield f"The steps at {listed(failed)} failed numerically, or were too stiff to confirm."
    if trials and not (rival is not None and rival.measured.value <= min(map(_value, trials))):
        yield from _choose(regularizations, trials, bounds, ending)


def _choose(regularizations: Regularizations, trials: Sequence[Trial], bounds: list[Bound], ending: str) -> Search:
    """Finish the most regularized of the trials that is as good as the best. `ending` says why the steps stopped."""
    realizer = regularizations.realizer
    tol = realizer.tol
    best = min(map(_value, trials))
    if regularizations.may_be_zero(bounds, best):
        yield from smallest_negligible(
            regularizations, next(trial for trial in trials if _value(trial) <= regularizations.negligible)
        )
        return
    closing = realizer.bound(bounds, best) * (1 + 0.8 * tol)
    limit = closing if best <= closing else best * (1 + tol / 4)
    chosen = next(trial for trial in trials if _value(trial) <= limit)
    yield Solution(chosen.design, chosen.candidate)
    answer = yield from realizer.finish(chosen.candidate, chosen.shortener, bounds)
    if answer is not None and (shorter := _shorter(regularizations, chosen.size / 10, answer, bounds)):
        chosen = shorter
        yield Solution(chosen.design, chosen.candidate)
    yield f"It was regularized by {chosen.size:g}, and stopped because {ending}."


def _shorter(regularizations: Regularizations, size: float, answer: Solution, bounds: Sequence[Bound]) -> Trial | None:
    """Try one more step for a controller with fewer states. With all links that step is cheap.

    It leaves more of the tolerance for taking fast poles out.
    """
    realizer = regularizations.realizer
    design = answer.measured
    may_shorten = regularizations.youla.centralized and realizer.shortens and design.K.order
    if not (may_shorten and realizer.closes(bounds, answer)):
        return None
    if (trial := regularizations.trial(size)) is None:
        return None
    limit = realizer.bound(bounds, design.value) * (1 + FILLED_SHARE * realizer.tol)
    short = trial.shortener.within(limit, realizer.tol, thorough=True) if _value(trial) <= limit else None
    if short is None or short.K.order >= design.K.order or (is_tame(design) and not is_tame(short)):
        return None
    return trial._replace(design=short)


def smallest_negligible(regularizations: Regularizations, first: Trial) -> Search:
    """The answer where the infimum may be 0, from the first design whose norm is negligible."""
    yield Solution(first.design, first.candidate)
    best = first
    for trial in itertools.chain([first], _other_negligible(regularizations, first)):
        limit = regularizations.zero if trial.design.vanishes else regularizations.negligible
        short = trial.shortener.within(limit, regularizations.realizer.tol, thorough=True)
        best = min(best, trial, trial._replace(design=short or trial.design), key=_preference)
        yield Solution(best.design, best.candidate)
    if best.design.vanishes:
        yield "The norm is zero to rounding."
    else:
        yield f"It was regularized by {best.size:g}, and stopped because {_NEGLIGIBLE_ENDING}."


def _preference(trial: Trial) -> tuple[bool, bool, int, float, float]:
    """A design that python-control can connect comes first, then an exact one, and then the small and slow one."""
    design = trial.design
    fastest = max(design.speed, abs(design.loop.poles).max(initial=0))
    speed = 0.0 if design.loop.discrete else float(power_of_two(fastest))  # so that rounding decides nothing
    return not is_tame(design), not design.vanishes, design.K.order, speed, design.value


def _other_negligible(regularizations: Regularizations, first: Trial) -> Iterator[Trial]:
    """Yield further designs whose norm is negligible, if there are all links. They are cheap then.

    The gentlest central controller and the first negligible H2 design are slower, and the next step leaves more room
    to cut states. The H2 designs go on while they converge quickly, to one whose norm is zero to rounding.
    """
    if not regularizations.youla.centralized:
        return
    if not first.design.vanishes:
        gentle = (
            regularizations.gentlest_trial(first.size, regularizations.negligible)
            if regularizations.norm == "hinf"
            else None
        )
        further = regularizations.trial(first.size / 10) if first.design.K.order else None
        yield from (trial for trial in (gentle, further) if trial and _value(trial) <= regularizations.negligible)
    before = first if regularizations.norm == "h2" else None
    sizes = [size for size in _SIZES if size <= first.size] or [0.0]
    for size in sizes:
        if before is first and size == first.size:
            continue
        if before is not None and before.design.vanishes:
            return
        trial = regularizations.lqg_trial(size)
        if trial is None:
            return
        if _value(trial) > regularizations.negligible:
            continue
        if before is None or trial.design.vanishes:
            yield trial
        elif _value(trial) > _CONVERGING * _value(before):
            return
        before = trial


def _reason_to_stop(regularizations: Regularizations, value: float, idle: int, bounds: Sequence[Bound]) -> str:
    tol = regularizations.realizer.tol
    if regularizations.may_be_zero(bounds, value):
        return _NEGLIGIBLE_ENDING
    if value <= regularizations.realizer.bound(bounds, value) * (1 + 0.8 * tol):
        return f"the gap was within {tol:g}"
    if idle >= 2:
        return f"two tenfold steps gained less than {tol / 2:g} each"
    return ""
