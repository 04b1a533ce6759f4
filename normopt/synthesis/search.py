"""The search for a plain norm: solve and bound in rounds, until a checked controller closes the gap."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from normopt.bounds.bound import NO_BOUND, Bound
from normopt.synthesis import h2, hinf
from normopt.synthesis.findings import Search, Solution, Solved
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.realize import Realizer
from normopt.synthesis.rounds import Candidate, Options, Progress, Round

# In balanced units, a norm above this one is not worth testing for zero.
_TINY = 1e-8


def rounds(youla: Parametrization, norm: str, options: Options) -> Iterator[Round]:
    if norm == "h2":
        return h2.rounds(youla, options)
    return hinf.rounds(youla, options)


def search_rounds(source: Iterator[Round], realizer: Realizer, known: Sequence[Bound], fixed_basis: bool) -> Search:
    """Follow rounds whose bounds hold for the user's problem."""
    gain = realizer.balanced.units.gain
    bounds = [NO_BOUND, *known]
    answer = None
    finished = None  # the last candidate that was made into a controller
    progress = Progress(realizer.tol, bound=max(bounds).scaled(1 / gain))
    for latest in progress.follow(source):
        best = progress.best
        assert best is not None
        if exact := _exact(latest.candidate, realizer):
            yield Solved(latest.candidate.basis_size, exact.measured.value)
            yield exact
            return  # this round's bounds are rounding errors too
        proven = [bound.scaled(gain) for bound in latest.bounds]
        bounds += proven
        yield from proven
        yield Solved(latest.candidate.basis_size, latest.candidate.value * gain)
        if best is latest.candidate:
            yield from realizer.standby(best)
        if progress.closed and best is not finished:
            finished = best
            answer = yield from realizer.finish(best, realizer.shortener(best), bounds, answer)
            if answer is not None and realizer.closes(bounds, answer):
                yield from realizer.simpler(latest, answer.measured, bounds)
                return
            if realizer.most_states < np.inf:
                return  # a larger basis would only give more states to cut
    if progress.best is not None and progress.best is not finished:
        answer = yield from realizer.finish(progress.best, realizer.shortener(progress.best), bounds, answer)
    if not realizer.closes(bounds, answer):
        fixed = "The basis was fixed: give it more functions or better poles, or leave it to be chosen."
        yield fixed if fixed_basis else progress.ending


def _exact(candidate: Candidate, realizer: Realizer) -> Solution | None:
    """The checked candidate, if its norm is zero to rounding."""
    if candidate.value > _TINY:
        return None
    shortener = realizer.shortener(candidate)
    design = shortener.faithful(realizer.tol)
    return Solution(design, candidate) if design is not None and design.vanishes else None
