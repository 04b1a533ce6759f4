"""The parameters of a `Tunable` that a finite H2 norm dictates.

``(b s + k) / (s + a)`` passes noise straight on unless b is zero. So b is solved for, and only k and a are tuned.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from normopt.errors import InvalidProblemError, listed
from normopt.lti.arrays import Array, or_one, size
from normopt.tuning.structures.caller import STEP, Caller
from normopt.tuning.task import Task

_NEWTON_STEPS = 12
# A feedthrough is where it must be when it is this close, beside its own size and its change with the parameters.
_SOLVED = 1e-12
# Finite differences tell two directions apart if the sine of their angle is above this.
_INDEPENDENT = 1e-5
# So many choices of the dependent parameters are tried.
_CHOICES = 4


@dataclass(frozen=True, eq=False)
class Dependents:
    """Some parameters, as functions of the others. In a vector of all parameters, their own entries are ignored."""

    task: Task
    caller: Caller
    indices: tuple[int, ...]
    first: Array  # the values from which they are solved for
    scale: float = 1.0  # the size of the feedthrough, and of its change with the parameters

    @property
    def names(self) -> str:
        initial = self.caller.form.initial
        owners = np.repeat(list(initial), [value.size for value in initial.values()])
        return listed(dict.fromkeys(owners[list(self.indices)]))

    def mismatch(self, x: Array) -> Array:
        """How far each held entry of the feedthrough is from its value, in balanced units."""
        D, feedthroughs = self.feedthrough(x), self.task.feedthroughs
        return (D - feedthroughs.completed(D))[feedthroughs.held]

    def feedthrough(self, x: Array) -> Array:
        return self.caller.system(x).D[:, self.task.measurements] / self.task.link_units

    def slopes(self, x: Array, indices: tuple[int, ...] | range) -> Array:
        """The derivative of the mismatch by these parameters."""
        columns = []
        for index in indices:
            up, down = _neighbours(self.caller, x, index)
            columns.append((self.mismatch(up) - self.mismatch(down)) / ((up - down)[index] or 1.0))
        return np.column_stack(columns)

    def solved(self, x: Array) -> Array:
        """The parameters with the dependent ones filled in. Raises a LinAlgError if Newton's method finds none."""
        if not self.indices:
            return x
        chosen = list(self.indices)
        x = np.clip(x, *self.caller.ends)
        x[chosen] = self.first[chosen]
        for _ in range(_NEWTON_STEPS):
            mismatch = self.mismatch(x)
            if size(mismatch) <= _SOLVED * max(self.scale, size(self.feedthrough(x)) if mismatch.any() else 0):
                return x
            x[chosen] -= np.linalg.lstsq(self.slopes(x, self.indices), mismatch)[0]
            x[chosen] = np.where(abs(x[chosen]) > _SOLVED, x[chosen], 0.0)  # so that a term vanishes exactly
            x = np.clip(x, *self.caller.ends)
        raise np.linalg.LinAlgError("no parameters give the feedthrough that a finite H2 norm needs")

    def tangent(self, x: Array) -> Array:
        """The derivative of `solved`, at parameters that it has returned."""
        tangent, chosen = np.eye(len(x)), list(self.indices)
        if chosen:
            slopes = self.slopes(x, range(len(x)))
            tangent[chosen] = -np.linalg.lstsq(slopes[:, chosen], slopes)[0]
            tangent[:, chosen] = 0
        return tangent


def choose_dependents(task: Task, caller: Caller, start: Array, generic: Array) -> Dependents | None:
    """Choose the parameters to solve for, or return None if no choice works. At `generic` nothing cancels by chance."""
    none = Dependents(task, caller, (), start)
    if not task.feedthroughs.held.any():
        return none
    try:
        scale = size(none.feedthrough(generic))
        if size(none.mismatch(generic)) <= _SOLVED * max(scale, 1.0):
            return none
        slopes = none.slopes(generic, range(len(start)))
    except np.linalg.LinAlgError:
        return None
    # A parameter moves the response far from the origin, but the best one to give up does little near it.
    ranking = np.argsort(-np.linalg.norm(slopes, axis=0) / _slow_effects(task, caller, generic), kind="stable").tolist()
    for _ in range(_CHOICES):
        if not (indices := _independent_columns(slopes, ranking)):
            break
        choice = Dependents(task, replace(caller, exact=indices), indices, start, scale + size(slopes))
        # These values were not asked for, so it is no fault of the function if it cannot take them.
        with suppress(np.linalg.LinAlgError, InvalidProblemError):
            choice = replace(choice, first=choice.solved(start))
            choice.solved(generic)
            return choice
        ranking = [index for index in ranking if index not in indices] + list(indices)
    return None


def _neighbours(caller: Caller, x: Array, index: int) -> tuple[Array, Array]:
    """The two ends of a finite difference in one parameter, within its bounds."""
    step = np.zeros(len(x))
    step[index] = STEP * max(abs(x[index]), 1.0)
    return np.clip(x + step, *caller.ends), np.clip(x - step, *caller.ends)


def _slow_effects(task: Task, caller: Caller, x: Array) -> Array:
    """How much each parameter changes the response at the slowest rate of the task."""
    point, effects = task.rates[:1] * (0.05 + 1j), []
    for index in range(len(x)):
        up, down = _neighbours(caller, x, index)
        change = (caller.response(up, point) - caller.response(down, point))[0][:, task.measurements]
        effects.append(size(change / task.link_units) / ((up - down)[index] or 1.0))
    return np.maximum(effects, _SOLVED * or_one(np.max(effects)))


def _independent_columns(matrix: Array, ranking: list[int]) -> tuple[int, ...]:
    """Go through the columns in this order, and keep each that adds a direction to those kept before."""
    lengths = np.linalg.norm(matrix, axis=0)
    remainder, kept = matrix.copy(), []
    for index in ranking:
        length = size(remainder[:, index])
        if length > _INDEPENDENT * max(lengths[index], _INDEPENDENT * lengths.max()):
            direction = remainder[:, index] / length
            remainder -= np.outer(direction, direction @ remainder)
            kept.append(index)
    return tuple(kept)
