"""Searching a box of parameters for where each figure of one controller is worst. That proves nothing.

The box is scanned at corners and at a Sobol sequence, and more finely where a pole moves far beside its margin. Local
ascents then start from the worst samples (Apkarian, Dao and Noll, 2015). Points are shares of the ranges.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from normopt.controller.check import Case
from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.problem import Problem
from normopt.specs.loops import ClosedLoop
from normopt.uncertain import Uncertain, shares_of, values_at
from normopt.workers import Runner, here, in_order

# The scan has at most so many corners, and so many further points; half of those for a single parameter.
_CORNERS = 16
_INNER_POINTS = 32
_CHUNKS = 8
# Two neighbours get a point between them if a pole moves more than so many times its margin. There are at most so many.
_FAR_MOVE = 2.0
_MOST_REFINEMENTS = 120
# Each figure is climbed from at most so many samples, which lie this far apart and reach this share of its range.
_ASCENTS = 3
_APART = 0.2
_PROMISING = 0.6
_MOST_ASCENT_STEPS = 12
_MOST_PASSES = 4
_WORTH_A_PASS = 1e-3
_DIFFERENCE_STEP = 1e-3
# The last figures of a reading are the largest real part of a pole, and the least damping with its sign turned.
_STABILITY_FIGURES = 2
# The cases that a box remembers have about so many matrix entries in all.
_REMEMBERED = 2e6
# A figure that changes by less than this share is constant.
_FLAT = 1e-7
# A lesser summit of the first figure is reported too, if it is this factor above all known cases.
_CLEARLY = 1.01

# The figures of a stable loop. Larger is worse.
Figures: TypeAlias = Callable[[Case, ClosedLoop], Sequence[float]]


@dataclass(frozen=True, eq=False)
class Box:
    """An uncertain problem, and how the goal reads on any of its plants but the nominal one."""

    plants: Uncertain
    case_of: Callable[[Problem], Case]
    _seen: dict[bytes, Case] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Box, (self.plants, self.case_of)

    def at(self, values: Mapping[str, float]) -> Case:
        return replace(self.case_of(self.plants.at(**values)), parameters=values)

    def case(self, point: Array) -> Case:
        """Every search meets the same scan and many of the same corners, so the first cases are remembered."""
        case = self._seen.get(point.tobytes()) or self.at(values_at(self.plants, point))
        if len(self._seen) * (case.problem.plant.system.order + 20) ** 2 < _REMEMBERED:
            self._seen[point.tobytes()] = case
        return case

    def scan(self) -> Array:
        from scipy.stats import qmc  # It takes half a second to import.

        count = len(self.plants.ranges)
        sequence = qmc.Sobol(count, scramble=False).random(2 * _INNER_POINTS)[1:]
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=min(count, 4))))
        if 2**count > _CORNERS:
            corners = np.vstack([np.zeros(count), np.ones(count), sequence[-(_CORNERS - 2) :].round()])
        return np.vstack([corners, sequence[: (_INNER_POINTS // 2 if count == 1 else _INNER_POINTS) - 1]])


class Reading(NamedTuple):
    """A loop at one point. Its `values` are the figures, and then how near it is to instability."""

    point: Array
    poles: Array  # those that feedback moves, in the half plane
    values: Array
    is_stable: bool


class WorstCases(NamedTuple):
    """Where the figures are worst, and other clear summits of the first; or else a case that is not stable."""

    cases: list[Case]
    unstable: Case | None
    known: Array  # the figures of the cases that were given


def worst_cases(
    box: Box, K: System, figures: Figures, known: Sequence[Case], run: Runner = here, is_quick: bool = False
) -> WorstCases:
    """K reads the wide signals. The `known` cases are looked at first. A quick search climbs only towards corners."""
    reader = _Reader(box, K, figures)
    readings = [reader.of(case, shares_of(box.plants, case.parameters)) for case in known]
    chunks = np.array_split(box.scan(), _CHUNKS)
    readings += _all(run, [partial(reader.scanned, chunk) for chunk in chunks])
    if not is_quick and all(reading.is_stable for reading in readings):
        readings += _all(run, [partial(reader.refined, readings)])
    first_summit = len(readings)
    if all(reading.is_stable for reading in readings):
        ascents = _ascents(readings, 0 if is_quick else 1)
        readings += _all(run, [partial(reader.climbed, *ascent, is_quick) for ascent in ascents])

    def case(k: int) -> Case:
        return known[k] if k < len(known) else box.case(readings[k].point)

    if unstable := [k for k, reading in enumerate(readings) if not reading.is_stable]:
        return WorstCases([], case(max(unstable, key=lambda k: readings[k].values[0])), np.zeros(0))
    values = np.array([reading.values for reading in readings])[:, :-_STABILITY_FIGURES]
    # Of the points that are as bad to rounding, the first is taken, so that a known case stays.
    worst = values.max(axis=0)
    indices = (values >= worst - _FLAT * np.where(np.isfinite(worst), abs(worst), 0)).argmax(axis=0)
    summits = [k for k in range(first_summit, len(values)) if values[k, 0] > values[: len(known), 0].max() * _CLEARLY]
    cases = {readings[k].point.tobytes(): case(k) for k in reversed([*indices, *summits])}
    return WorstCases(list(cases.values())[::-1], None, values[: len(known)])


def stable_worst_cases(box: Box, K: System, figures: Figures, known: Sequence[Case]) -> list[Case]:
    """For a controller that an earlier search has found stable."""
    worst = worst_cases(box, K, figures, known)
    if worst.unstable is not None:
        raise InvalidProblemError(
            f"The controller does not stabilize {worst.unstable.label}, which the search for the design's own worst "
            "case has missed. Tune again on ranges that have this point for their nominal one."
        )
    return worst.cases


def _all(run: Runner, calls: Sequence[Callable[[], list[Reading]]]) -> list[Reading]:
    with closing(in_order(run, calls)) as results:
        return [reading for result in results for reading in result]


class _Stop(Exception):
    """An ascent has met a point that cannot get worse."""


@dataclass(frozen=True, eq=False)
class _Reader:
    box: Box
    K: System
    figures: Figures

    def of(self, case: Case, point: Array) -> Reading:
        try:
            loop = case.loop(self.K).without_cross_check()
            poles = case.moving_poles(self.K)
            nearness = poles.real.max(initial=-np.inf), (poles.real / abs(poles).clip(1e-300)).max(initial=-1)
            if loop.is_stable():
                return Reading(point, poles, np.append(self.figures(case, loop), nearness), True)
        except np.linalg.LinAlgError:  # The loop is not well posed, or is stable only to rounding.
            return Reading(point, np.zeros(0), np.zeros(1), False)
        return Reading(point, poles, np.array(nearness), False)

    def at(self, point: Array) -> Reading:
        return self.of(self.box.case(point), point)

    def scanned(self, points: Array) -> list[Reading]:
        return list(map(self.at, points))

    def refined(self, readings: Sequence[Reading]) -> list[Reading]:
        """A light resonance can be unstable in a narrow range. So halve the steps over which a pole moves farthest."""
        points = np.array([reading.point for reading in readings])
        neighbours = zip(*minimum_spanning_tree(cdist(points, points)).nonzero(), strict=True)
        readings = list(readings)
        steps = [(-_move(readings[i], readings[j]), i, j) for i, j in neighbours]
        heapq.heapify(steps)
        while steps and len(readings) < len(points) + _MOST_REFINEMENTS and readings[-1].is_stable:
            move, i, j = heapq.heappop(steps)
            if -move < _FAR_MOVE:
                break
            readings.append(self.at((readings[i].point + readings[j].point) / 2))
            for end in (i, j):
                heapq.heappush(steps, (-_move(readings[end], readings[-1]), end, len(readings) - 1))
        return readings[len(points) :]

    def climbed(self, start: Reading, figure: int, scale: float, is_quick: bool) -> list[Reading]:
        """The worst point that an ascent reaches. Many corners are local peaks, so it tries each range's ends."""
        seen = {start.point.tobytes(): start}

        def depth(point: Array) -> float:
            if point.tobytes() not in seen:
                seen[point.tobytes()] = self.at(point.copy())
            reading = seen[point.tobytes()]
            if not reading.is_stable or np.isposinf(reading.values[figure]):
                raise _Stop
            return float(np.nan_to_num((start.values[figure] - reading.values[figure]) / scale, posinf=1e3))

        def worst() -> Reading:
            return max(seen.values(), key=lambda reading: reading.values[figure] if reading.is_stable else np.inf)

        count = len(start.point)
        options = {"eps": _DIFFERENCE_STEP, "maxiter": _MOST_ASCENT_STEPS, "maxls": 8, "ftol": 1e-4}
        with suppress(_Stop):
            for _ in range(_MOST_PASSES):
                top = worst()
                for k, end in itertools.product(range(count), (0.0, 1.0)):
                    depth(np.where(np.arange(count) == k, end, worst().point))
                if not is_quick:
                    minimize(depth, worst().point, method="L-BFGS-B", bounds=[(0, 1)] * count, options=options)
                if depth(top.point) - depth(worst().point) < _WORTH_A_PASS:
                    break
        return [worst()]


def _move(first: Reading, second: Reading) -> float:
    """How far a pole that rings moves between two points, in units of its margin."""
    moves = [0.0]
    for poles, others in ((first.poles, second.poles), (second.poles, first.poles)):
        poles = poles[(poles.real < 0) & (poles.imag > -poles.real)]
        if len(poles) and len(others):
            moves.append((abs(poles[:, None] - others).min(axis=1) / -poles.real).max())
    return float(max(moves))


def _ascents(readings: Sequence[Reading], for_stability: int) -> list[tuple[Reading, int, float]]:
    """The start, the figure and its scale, for each ascent. Each figure of stability gets so many."""
    values = np.array([reading.values for reading in readings])
    ascents = []
    for figure, column in enumerate(values.T):
        finite = column[np.isfinite(column)]
        if not np.isfinite(column.max()) or np.ptp(finite) <= _FLAT * abs(finite).max():
            continue
        starts: list[Reading] = []
        most = for_stability if figure >= values.shape[1] - _STABILITY_FIGURES else _ASCENTS
        for k in np.argsort(-column):
            if len(starts) == most or column[k] < finite.min() + _PROMISING * np.ptp(finite):
                break
            if all(abs(readings[k].point - start.point).max() > _APART for start in starts):
                starts.append(readings[k])
        ascents += [(start, figure, float(np.ptp(finite))) for start in starts]
    return ascents
