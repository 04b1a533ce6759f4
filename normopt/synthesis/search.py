"""The search for a plain norm: solve and bound in rounds, until a checked controller closes the gap."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from normopt.bounds.bound import NO_BOUND, Bound
from normopt.synthesis import h2, hinf
from normopt.synthesis.findings import Search, Solved
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.realize import Realizer
from normopt.synthesis.rounds import Options, Progress, Round


def rounds(youla: Parametrization, norm: str, options: Options) -> Iterator[Round]:
    return (h2 if norm == "h2" else hinf).rounds(youla, options)


def pursue(source: Iterator[Round], realizer: Realizer, known: Sequence[Bound], fixed_basis: bool) -> Search:
    """Follow rounds whose bounds hold for the user's problem."""
    gain, bounds, answer, finished = realizer.balanced.units.gain, [NO_BOUND, *known], None, None
    progress = Progress(realizer.tol, bound=max(bounds).scaled(1 / gain))
    for latest in progress.follow(source):
        best = progress.best
        assert best is not None
        bounds += (proven := [bound.scaled(gain) for bound in latest.bounds])
        yield from proven
        yield Solved(latest.candidate.basis_size, latest.candidate.value * gain)
        if best is latest.candidate:
            yield from realizer.standby(best)
        if progress.closed and best is not finished:
            answer = yield from realizer.finish(finished := best, realizer.shortener(best), bounds, answer)
            if answer is not None and realizer.closes(bounds, answer):
                yield from realizer.simpler(latest, answer.measured, bounds)
                return
    if progress.best is not None and progress.best is not finished:
        answer = yield from realizer.finish(progress.best, realizer.shortener(progress.best), bounds, answer)
    if not realizer.closes(bounds, answer):
        fixed = "The basis was fixed: give it more functions or better poles, or leave it to be chosen."
        yield fixed if fixed_basis else progress.ending
