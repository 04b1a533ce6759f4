"""The search for a controller of free order: many starts, each better result proven, until the gap closes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from normopt.bounds.bound import Bound, best_bound
from normopt.controller.check import Measured
from normopt.controller.given import admitted
from normopt.lti.system import System
from normopt.synthesis.findings import Finding, Solution, Solved
from normopt.synthesis.rounds import CLOSING_SHARE
from normopt.tuning.attempts import Attempt, best_of, free_order, polished
from normopt.tuning.descent import LONGEST
from normopt.tuning.proofs import block_bounds, delay_bounds, has_block_bounds
from normopt.tuning.starts import Start, given, open_loop, own_loops, random_starts
from normopt.tuning.task import Task
from normopt.workers import Runner, here, in_order

# The default numbers of starts, for a plant of up to so many states,
# of free order and in a form; and for a larger one.
_SMALL_PLANT, _STARTS, _STARTS_IN_FORM, _FEW_STARTS = 30, 8, 24, 3
_MOST_RESCUES = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """Which starts to try, and where."""

    initial: System | None = None
    starts: int | None = None
    seed: int = 0
    run: Runner = here
    quick: bool = False  # for a search that is run for its bound: it ends with the first controller
    parameters: Mapping[str, Any] = field(default_factory=dict)  # those of the initial design

    def count(self, task: Task, in_form: bool = False) -> int:
        usual = _STARTS_IN_FORM if in_form else _STARTS
        return self.starts or (usual if task.plant.system.order <= _SMALL_PLANT else _FEW_STARTS)


@dataclass(frozen=True, eq=False)
class Standing:
    """What a search has so far. `design` is the best checked controller, and `best` the best attempt."""

    task: Task
    bounds: tuple[Bound, ...] = ()
    best: Attempt = field(default_factory=Attempt)
    design: Measured | None = None
    latest: tuple[Attempt, ...] = ()  # all of the last batch

    @property
    def bound(self) -> float:
        return best_bound(self.bounds, self.design.value if self.design else np.inf, self.task.check.goal.slack).value

    @property
    def enough(self) -> float:
        return self.bound * (1 + CLOSING_SHARE * self.task.tol)

    @property
    def closed(self) -> bool:
        return self.design is not None and self.design.value <= self.enough

    def offered_whole(self, K: System) -> Stage:
        """The same for a controller in the user's units, if the check accepts it."""
        if (design := admitted(self.task.check, K)) is None:
            return self
        return (yield from self.offered(Attempt(self.task.cut(K), 0.0, 0.0, design.value, {}), design))

    def proven(self, bounds: Iterable[Bound]) -> Stage:
        """Takes in bounds until the gap closes."""
        now = self
        for bound in () if self.closed else bounds:
            yield bound
            if (now := replace(now, bounds=(*now.bounds, bound))).closed:
                break
        return now

    def offered(self, attempt: Attempt, design: Measured | None = None) -> Stage:
        """Keeps an attempt if it is better: by the check where that accepts it, and else by its own standing."""
        design = design or (self.task.checked(attempt.controller) if np.isfinite(attempt.value) else None)
        if design is not None and (self.design is None or design.value < self.design.value):
            yield Solution(design, standby=True, parameters=attempt.parameters)
            yield Solved(design.controller.order, design.value)
            return replace(self, best=attempt, design=design)
        return replace(self, best=attempt) if self.design is None and attempt.standing < self.best.standing else self


# It yields findings, and returns the new standing.
Stage: TypeAlias = Generator[Finding, None, Standing]


def attempted(
    now: Standing,
    run: Runner,
    work: Callable[..., Iterator[Attempt]],
    cases: Sequence[tuple[Any, ...]],
    prove: Callable[[Standing], Iterable[Bound]] | None = None,
) -> Stage:
    """Runs ``work(task, *case, enough)`` for each case, and takes the results in their order until the gap closes."""
    calls = [] if now.closed else [partial(best_of, work, now.task, *case, now.enough) for case in cases]
    now = replace(now, latest=())
    with closing(in_order(run, calls)) as attempts:
        for attempt in attempts:
            before, now = now.design, (yield from replace(now, latest=(*now.latest, attempt)).offered(attempt))
            if prove is not None and now.design is not before:
                now = yield from now.proven(prove(now))
            if now.closed:
                break
            now.task.budget.tick()
    return now


def plain_search(now: Standing, plan: Plan, seeds: Sequence[System]) -> Stage:
    """For a plain norm. The first start goes alone, because with its proof it is most often the last."""
    task, proofs = now.task, has_block_bounds(now.task.check.problem)

    def prove(now: Standing, optimized: bool = False) -> Iterable[Bound]:
        return block_bounds(task, now.best.controller, now.design.value, optimized) if proofs and now.design else ()

    first, *rest = _cases(task, plan, seeds)
    now = yield from attempted(now, plan.run, free_order, [first], prove)
    now = yield from now.proven(() if plan.quick else delay_bounds(task.check, task.tol, task.budget))
    # An H2 controller that has grown long is most likely not the optimum, and a poor centre for the multipliers.
    short = max((part.K.order for part in now.best.controller), default=0) <= LONGEST
    early = now.design if short or task.plain_norm == "hinf" else None
    now = yield from now.proven(prove(now, True) if early else ())
    if plan.quick and early:
        return now
    now = yield from attempted(now, plan.run, free_order, rest, prove)
    for _ in range(_MOST_RESCUES if now.design else 0):
        before = now.best.value
        now = yield from attempted(now, here, polished, [(now.best, (plan.seed,))], prove)
        if now.best.value > before * (1 - task.tol / 3):
            break
    if now.design is not None and (early is None or now.design.value < early.value * (1 - task.tol / 3)):
        now = yield from now.proven(prove(now, True))
    return now


def specified_search(now: Standing, plan: Plan, seeds: Sequence[System]) -> Stage:
    """For anything else. Each start is tuned at a low order, and the order of the best then grows."""
    now = yield from attempted(now, plan.run, free_order, _cases(now.task, plan, seeds))
    return (yield from attempted(now, here, polished, [(now.best, (plan.seed,))] * bool(np.isfinite(now.best.value))))


def _cases(task: Task, plan: Plan, seeds: Sequence[System]) -> list[tuple[Start, tuple[int, int]]]:
    known: list[Start] = [partial(given, K) for K in (plan.initial, *seeds) if K is not None]
    known += [own_loops, open_loop] if task.plant.system.is_stable() else [own_loops]
    starts = itertools.islice(itertools.chain(known, random_starts(plan.seed)), plan.count(task))
    return [(start, (plan.seed, k)) for k, start in enumerate(starts)]
