"""The search for a controller of a fixed form."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from normopt.budget import OutOfTime
from normopt.errors import InfeasibleError
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.solvers.sqp import FEASIBLE
from normopt.tuning.attempts import Attempt, tuned
from normopt.tuning.family import Family, extended
from normopt.tuning.forms import PID, FixedOrder, Form, Tunable
from normopt.tuning.pid import PIDFamily
from normopt.tuning.search import Plan, Stage, Standing, attempted
from normopt.tuning.stabilizing import stabilized
from normopt.tuning.task import Task
from normopt.tuning.tunable import TunableFamily
from normopt.youla.centred import Controller

# Each order up to this gets all the starts. A higher one gets only those from the order below and the free designs.
_EXPLORED_ORDER = 3
# Of the iterates within this share of the tolerance of the last, the earliest is taken: it has chased nothing.
_TAME = 0.15
# The loop gains of the random starts, in turn. Some optima are only reached from very high ones.
_LOOP_GAINS = (1.0, 1e3, 0.2, 5.0, 300.0, 30.0)
_HEAT_STEPS = 20
_FINALISTS = 4

# It gives the same parameters wherever it runs.
Begin: TypeAlias = Callable[[Task, np.random.Generator], Array]


def families(task: Task, form: Form, plan: Plan) -> list[Family]:
    """For a fixed order, every order up to it: so a higher one is never worse."""
    found: list[Family]
    if isinstance(form, PID):
        found = [PIDFamily.compiled(task, form)]
    elif isinstance(form, Tunable):
        found = [TunableFamily.compiled(task, form, plan.parameters)]
    else:
        assert isinstance(form, FixedOrder)
        orders = np.array(form.each(len(task.wirings)), dtype=int)
        orders -= _model_states(task)
        if (orders < 0).any():
            raise InfeasibleError(
                f"{form} has too few states for the poles that w1 has on the boundary. Allow {-orders.min()} more.",
                proven=True,
            )
        found = [Family.of(task, np.minimum(orders, level).tolist()) for level in range(orders.max(initial=0) + 1)]
    if task.wirings and not found[-1].free.any():
        raise InfeasibleError(
            f"{form} has nothing but a direct feedthrough, and any would pass noise straight on and make the H2 norm "
            "infinite. Allow a state, or minimize the H-infinity norm.",
            proven=True,
        )
    task.budget.reserve(100.0 * float(found[-1].free.sum()) ** 2, f"{form}")
    return found


def _model_states(task: Task) -> Array:
    """How many states of the internal model each station holds. Of several that read one, the first does."""
    left, counts = set(() if task.model is None else task.model.states), []
    for wiring in task.wirings:
        counts.append(len(own := left & set(task.copies.sources[wiring.reads])))
        left -= own
    return np.array(counts, dtype=int)


def form_search(now: Standing, plan: Plan, levels: Sequence[Family], seeds: Sequence[System]) -> Stage:
    """The informed starts run to their end. The random ones race for a few steps, and only the best go on."""
    count = plan.count(now.task, in_form=True)
    for level, family in enumerate(levels):
        begins: list[Begin] = [partial(_at, family.start)] if isinstance(family, TunableFamily) else []
        if plan.initial is not None and family is levels[-1]:
            begins.insert(0, partial(_near, family, plan.initial))
        if level and np.isfinite(now.best.value):
            begins += [partial(_grown, family, now.best.controller)] * 2
        begins += [partial(_near, family, K) for K in seeds]
        informed = [(family, begin, (plan.seed, level, k), None) for k, begin in enumerate(begins[:count])]
        now = yield from attempted(now, plan.run, in_form, informed)
        others = range(len(informed), count if level <= _EXPLORED_ORDER or now.design is None else 0)
        random = [(family, partial(_random, family, k), (plan.seed, level, k), _HEAT_STEPS) for k in others]
        now = yield from attempted(now, plan.run, in_form, random)
        ahead = sorted((own for own in now.latest if own.x is not None), key=lambda own: own.standing)[:_FINALISTS]
        now = yield from attempted(now, plan.run, in_form, [(family, partial(_at, own.x), (), None) for own in ahead])
    return now


def _at(x: Any, task: Task, rng: np.random.Generator) -> Array:
    return x


def _random(family: Family, index: int, task: Task, rng: np.random.Generator) -> Array:
    """One that stabilizes as it is, if there is one among a few: stabilizing it would lead back to moderate gains."""
    for _ in range(family.draws):
        x = family.drawn(task, rng, _LOOP_GAINS[index % len(_LOOP_GAINS)])
        with suppress(np.linalg.LinAlgError):  # the form loses a state here
            if task.stabilizes(family.controller(x)):
                break
    return x


def _near(family: Family, K: System, task: Task, rng: np.random.Generator) -> Array:
    return family.near(task, K, rng)


def _grown(family: Family, controller: Controller, task: Task, rng: np.random.Generator) -> Array:
    return family.parameters(
        [extended(part, order, task.rates, rng) for part, order in zip(controller, family.orders, strict=True)]
    )


def in_form(
    task: Task, family: Family, begin: Begin, seed: Sequence[int], steps: int | None, enough: float
) -> Iterator[Attempt]:
    """Stabilize, and descend."""
    x = begin(task, np.random.default_rng(seed))
    if not task.stabilizes(family.controller(x)):
        x, margin = stabilized(task.plants, family, x, task.check.decay, task.budget)
        yield Attempt(family.controller(x), margin)
    found: list[Attempt] = []
    with suppress(OutOfTime):
        found.extend(tuned(task, family, x, enough, steps))
    if found and (last := found[-1]).violation <= FEASIBLE and last.value > enough:
        found = [
            next(
                each
                for each in found
                if each.violation <= FEASIBLE and each.value <= last.value * (1 + _TAME * task.tol)
            )
        ]
    yield from found[-1:]
