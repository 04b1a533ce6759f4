"""Meeting `max_speed`, which is no convex constraint.

The free search comes first, and gives the bound. If its controller is too fast, the fast poles are taken out or
slowed down, from that controller and from the gentler ones of plants with more penalty and noise. The best counts.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

from normopt.bounds.bound import Bound
from normopt.controller.shorten import Shortener
from normopt.synthesis.findings import Search, Solution
from normopt.synthesis.realize import Realizer
from normopt.synthesis.regularize import Regularizations, Trial

# The decades of added penalty and noise that are tried, and then the steps to each side of the best.
_DECADES = range(3, -10, -1)
_REFINEMENTS = (0.5, 0.25, 0.125)


def within_max_speed(search: Search, realizer: Realizer, regularizations: Regularizations | None) -> Search:
    """Follow a search that ignores `max_speed`, and then meet the limit that the `realizer` has.

    Without `regularizations` of gentler plants, only the search's answer is slowed down.
    """
    check = realizer.check
    bounds = []
    remarks = []
    free = None  # the search's answer
    for finding in search:
        if isinstance(finding, Solution):
            if not finding.standby:
                free = finding
            if finding.measured.speed <= check.max_speed:
                yield replace(finding, measured=replace(finding.measured, check=check), standby=True)
        elif isinstance(finding, str):
            remarks.append(finding)
        else:
            if isinstance(finding, Bound):
                bounds.append(finding)
            yield finding
    if free is None:
        yield from remarks
    elif free.measured.speed <= check.max_speed:
        yield from remarks
        yield replace(free, measured=replace(free.measured, check=check))
    else:
        yield from _slowed(free, realizer, regularizations, bounds)


def _slowed(free: Solution, realizer: Realizer, regularizations: Regularizations | None, bounds: list[Bound]) -> Search:
    """Search for the best slow controller, given the `free` one, which is too fast."""
    yield f"Without max_speed, the norm is {free.measured.value:.6g}, with a pole of size {free.measured.speed:.3g}."
    trials = _from_free(free, realizer)
    if regularizations is not None:
        trials = itertools.chain(trials, _from_gentler_plants(regularizations))
    best = None
    for trial in trials:
        if best is None or trial.design.value < best.design.value:
            best = trial
            yield Solution(trial.design, trial.candidate, standby=True)
        costs_nothing = trial.design.value <= free.measured.value * (1 + realizer.tol / 4)
        if costs_nothing or realizer.closes(bounds, Solution(trial.design, trial.candidate)):
            break
    if best is not None:
        yield Solution(best.design, best.candidate)
        yield from realizer.finish(best.candidate, best.shortener, bounds)


def _from_free(free: Solution, realizer: Realizer) -> Iterator[Trial]:
    """Slow down the free controller, first as it was shortened and then as its Q gives it."""
    assert free.candidate is not None
    short = Shortener.of(replace(free.measured, check=realizer.check), realizer.budget)
    for shortener in (short, realizer.shortener(free.candidate)):
        if design := shortener.faithful(realizer.tol):
            value = design.value / realizer.balanced.units.gain
            yield Trial(0.0, design, replace(free.candidate, value=value, exact=False), shortener)


def _from_gentler_plants(regularizations: Regularizations) -> Iterator[Trial]:
    """Lower the added penalty and noise decade by decade until well past the best, and then refine around it."""
    values: dict[float, float] = {}

    def tried(decade: float) -> Iterator[Trial]:
        if trial := regularizations.trial(10.0**decade):
            values[decade] = trial.design.value
            yield trial

    for decade in _DECADES:
        yield from tried(decade)
        if values and decade <= min(values, key=values.__getitem__) - 3:
            break
    if not values:
        return
    for step in _REFINEMENTS:
        centre = min(values, key=values.__getitem__)
        yield from itertools.chain(tried(centre + step), tried(centre - step))
