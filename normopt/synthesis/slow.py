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
from normopt.synthesis.regularize import Ladder, Trial

# The decades of added penalty and noise that are tried, and then the steps to each side of the best.
_DECADES = range(3, -10, -1)
_REFINEMENTS = (0.5, 0.25, 0.125)


def capped(search: Search, realizer: Realizer, ladder: Ladder | None) -> Search:
    """`realizer` has the cap, and `search` ignores it. Without a `ladder`, only its own answer is slowed down."""
    check, bounds, remarks, free = realizer.check, [], [], None
    for found in search:
        if isinstance(found, Solution):
            free = free if found.standby else found
            if found.measured.speed <= check.max_speed:
                yield replace(found, measured=replace(found.measured, check=check), standby=True)
        elif isinstance(found, str):
            remarks.append(found)
        else:
            bounds += [found] if isinstance(found, Bound) else []
            yield found
    if free is None or free.measured.speed <= check.max_speed:
        yield from remarks
        yield from [replace(free, measured=replace(free.measured, check=check))] if free else []
        return
    yield f"Without max_speed, the norm is {free.measured.value:.6g}, with a pole of size {free.measured.speed:.3g}."
    short = Shortener.of(replace(free.measured, check=check), realizer.budget)
    best = None
    for trial in itertools.chain(_own(free, short, realizer), _gentler(ladder) if ladder else ()):
        if best is None or trial.design.value < best.design.value:
            best = trial
            yield Solution(trial.design, trial.candidate, standby=True)
        if trial.design.value <= free.measured.value * (1 + realizer.tol / 4) or realizer.closes(
            bounds, Solution(trial.design, trial.candidate)
        ):
            break
    if best is not None:
        yield Solution(best.design, best.candidate)
        yield from realizer.finish(best.candidate, best.shortener, bounds)


def _own(free: Solution, short: Shortener, realizer: Realizer) -> Iterator[Trial]:
    assert free.candidate is not None
    for shortener in (short, realizer.shortener(free.candidate)):
        if design := shortener.faithful(realizer.tol):
            value = design.value / realizer.balanced.units.gain
            yield Trial(0.0, design, replace(free.candidate, value=value, exact=False), shortener)


def _gentler(ladder: Ladder) -> Iterator[Trial]:
    values: dict[float, float] = {}

    def tried(decade: float) -> Iterator[Trial]:
        if trial := ladder.trial(10.0**decade):
            values[decade] = trial.design.value
            yield trial

    for decade in _DECADES:
        yield from tried(decade)
        if values and decade <= min(values, key=values.__getitem__) - 3:
            break
    for step in _REFINEMENTS if values else ():
        centre = min(values, key=values.__getitem__)
        yield from itertools.chain(tried(centre + step), tried(centre - step))
