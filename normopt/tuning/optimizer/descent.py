"""The descent of a controller of free order on a plain norm, or on a peak gain under Delta or dead time.

Each step closes a Q around the stations, which `steps` finds on samples. Samples alone can miss a loop that has crossed
into instability, so every step is measured in state space. It adds states, so the stations are then truncated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from normopt.basis.functions import Expansion, cascade, realized
from normopt.budget import Budget
from normopt.controller.check import closed
from normopt.lti.plant import Plant
from normopt.specs.loops import ClosedLoop
from normopt.specs.specification import Specification
from normopt.specs.true_loops import TrueLoop
from normopt.tuning.optimizer.steps import Stepper, TrueCentre
from normopt.tuning.task import Task, truncated
from normopt.youla.centred import CentredLoop, Controller, whole

_MOST_STEPS = {"h2": 60, "hinf": 20}
# The numbers of poles in a step, of which the later ones come once the earlier have converged.
_SIZES: dict[str, tuple[int, ...]] = {"h2": (10, 20), "hinf": (6, 12, 20)}
# The descent has converged when its steps gain this share of the tolerance.
_CONVERGED = {"h2": 0.005, "hinf": 0.25}
# The range of the cutoff: the share of the largest Hankel singular value below which states are dropped.
_COARSEST = 3e-2
_FINEST = 1e-9
# A station that grows this far past the plant's order is filling up with resonances, in a valley that leads nowhere.
LONGEST = 20
# The damping of an H2 step.
_FIRST_DAMPING = 0.03
_LEAST_DAMPING = 1e-4
_MOST_DAMPING = 1e3


@dataclass(frozen=True, eq=False)
class _Trial:
    """A controller along a step, with its norm."""

    controller: Controller
    value: float
    length: float  # of the step
    cutoff: float  # at which the stations were truncated


def descend(task: Task, norm: str, controller: Controller, enough: float) -> Iterator[tuple[Controller, float]]:
    """Yield ever better controllers with their norms, from the given one, which stabilizes, to the norm `enough`.

    For a task with a `peak_structure`, the norm is "hinf".
    """
    structure = task.peak_structure
    plants = [task.plant] if structure is None else task.objective_plants
    plant = plants[0]
    value_of = partial(norm_under, plant, norm) if structure is None else partial(_peak_under, task)
    value = value_of(controller)
    yield controller, value
    longest = LONGEST + max(min(plant.system.order, LONGEST), _largest_order(controller))
    negligible = _CONVERGED[norm] * task.tol
    sizes = _SIZES[norm]
    damping = _FIRST_DAMPING
    cutoff = _COARSEST / 10
    value_before_size = np.inf
    for _ in range(_MOST_STEPS[norm]):
        if not max(enough, 0) < value < np.inf:
            return
        loop, *others = (CentredLoop.of(each, controller) for each in plants)
        stepper = Stepper(
            loop, value, task.natural_poles, sizes[0], task.budget, structure, others, _true_centres(task, controller)
        )
        Q, predicted = stepper.h2_step(task.tol, damping) if norm == "h2" else stepper.hinf_step(task.tol, enough)
        predicted_gain = 1 - predicted / value
        gain = 0.0
        if predicted_gain > 0.1 * negligible:
            trial = _LineSearch(value_of, controller, loop, Q, value, predicted_gain, task.budget).best(cutoff)
            cutoff = trial.cutoff
            gain = 1 - trial.value / value
            if gain > 0:
                controller, value = trial.controller, trial.value
                yield controller, value
            if gain <= 0 or trial.length < 0.6:
                damping *= 2.5
            elif gain > 0.6 * predicted_gain:
                damping *= 0.5
        else:
            damping /= 10
        damping = max(damping, _LEAST_DAMPING)
        # An H2 step that failed although it predicted much says nothing about convergence. It is damped more.
        is_retried = norm == "h2" and gain <= 0 and predicted_gain >= 10 * negligible
        if gain < negligible and not is_retried:
            # On the H-infinity norm a larger basis is dear, and of no use if the last one has gained little.
            is_exhausted = norm == "hinf" and value > value_before_size * (1 - task.tol)
            sizes = () if is_exhausted else sizes[1:]
            value_before_size = value
        if not sizes or damping > _MOST_DAMPING or _largest_order(controller) > longest:
            return


def _largest_order(controller: Controller) -> int:
    return max(station.K.order for station in controller)


def norm_under(plant: Plant, norm: str, controller: Controller) -> float:
    """Return the norm of the closed loop, which is infinite if the controller does not stabilize it."""
    loop = closed(plant, whole(controller, plant))
    return Specification.of_norm(norm, loop.shape).measure(ClosedLoop(loop)) if loop.is_stable() else np.inf


def _peak_under(task: Task, controller: Controller) -> float:
    """The same for the task's own objective, without its factor."""
    loops = task.loops(controller)
    if not all(loop.is_stable() for loop in loops):
        return np.inf
    terms = [case.goal.objective[0] for case in task.check.cases]
    return max(term.measure(loop) / term.factor for term, loop in zip(terms, loops, strict=True))


def _true_centres(task: Task, controller: Controller) -> list[TrueCentre | None]:
    if task.is_rational:
        return [None] * len(task.plants)
    return [
        TrueCentre.of(loop, controller, case.goal.objective[0].measured_channel) if isinstance(loop, TrueLoop) else None
        for case, loop in zip(task.check.cases, task.loops(controller), strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _LineSearch:
    """The search along a step Q from a controller, for the step's length and for the cutoff of the truncation."""

    value_of: Callable[[Controller], float]
    controller: Controller
    loop: CentredLoop  # centred on that controller
    Q: Expansion
    value: float  # the norm before the step
    predicted_gain: float  # the share of that norm which the model expects the whole step to take off
    budget: Budget
    _untruncated: dict[float, Controller] = field(default_factory=dict)

    def best(self, last_cutoff: float) -> _Trial:
        """Return the best trial, which may be worse than the start. The cutoff is sought near that of the last step."""
        best = self._whole_step(last_cutoff)
        cutoff = best.cutoff
        ratio = (1 - best.value / self.value) / self.predicted_gain
        # The parabola with the predicted slope has its minimum at the length 1 / (2 - ratio).
        if ratio > 1.25:
            return _better(best, self._trial(1 / max(2 - ratio, 0.25), cutoff))
        if ratio < 0.4:
            finer = max(cutoff / 30, _FINEST)
            for length, trial_cutoff in ((max(1 / (2 - ratio), 0.3), cutoff), (0.1, finer), (0.02, finer)):
                best = _better(best, self._trial(length, trial_cutoff))
                if best.value < self.value:
                    break
        return best

    def _whole_step(self, last_cutoff: float) -> _Trial:
        """Every step adds states, so truncate as coarsely as is possible without losing much of the step's gain."""
        best = self._trial(1.0, min(10 * last_cutoff, _COARSEST))
        while best.value > self.value * (1 - 0.8 * self.predicted_gain) and best.cutoff > _FINEST:
            finer = self._trial(1.0, best.cutoff / 10)
            is_clearly_better = finer.value < best.value - 0.1 * self.predicted_gain * self.value
            if best.cutoff <= last_cutoff and not is_clearly_better:
                break
            best = finer
        return best

    def _trial(self, length: float, cutoff: float) -> _Trial:
        self.budget.tick()
        try:
            controller = [truncated(station, cutoff) for station in self._stepped(length)]
            return _Trial(controller, self.value_of(controller), length, cutoff)
        except np.linalg.LinAlgError:
            return _Trial(self.controller, np.inf, length, cutoff)

    def _stepped(self, length: float) -> Controller:
        """Close ``length * Q`` around each station."""
        if length not in self._untruncated:
            Q = self.Q
            A, b = cascade(Q.poles, Q.discrete)
            stations = []
            for station in self.controller:
                block = Q.coefficients[:, station.controls][:, :, self.loop.mask[station.controls[0]]]
                stations.append(station.changed(realized(A, b, length * block, Q.discrete)))
            self._untruncated[length] = stations
        return self._untruncated[length]


def _better(first: _Trial, second: _Trial) -> _Trial:
    return second if second.value < first.value else first
