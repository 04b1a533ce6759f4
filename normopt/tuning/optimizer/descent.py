"""The descent of a controller of free order on a plain norm: a damped Gauss-Newton method.

Around the present controller the closed loop is ``T1 + T2 Q (I - T4 Q)^-1 T3``. Without T4 that is the convex problem,
with a mask, and its solver gives the step. Samples alone can miss a loop that has crossed into instability, so every
step is measured in state space; and the basis and the grid follow the closed loop's poles.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, cascade, realized, sample
from normopt.basis.grid import quadrature
from normopt.basis.poles import cover, ladder, spread
from normopt.budget import Budget
from normopt.controller.check import closed
from normopt.lti.analysis.norms import local_peaks, telling_frequencies
from normopt.lti.arrays import Array, largest_gains, or_one
from normopt.lti.domain import margins
from normopt.lti.models.truncation import balanced
from normopt.lti.plant import Plant
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import minimax
from normopt.solvers.samples import Samples, combine
from normopt.specs.loops import ClosedLoop
from normopt.specs.specification import Specification
from normopt.tuning.task import truncated
from normopt.youla.centred import CentredLoop, Controller, whole

_MOST_STEPS = {"h2": 60, "hinf": 80}
# The numbers of poles in a step, of which the later ones come once the earlier have converged.
_SIZES: dict[str, tuple[int, ...]] = {"h2": (10, 20), "hinf": (6, 12, 20)}
# The descent has converged when its steps gain this share of the tolerance.
_CONVERGED = {"h2": 0.005, "hinf": 0.025}
# So many converged steps in a row lead to the next size.
_PATIENCE = {"h2": 1, "hinf": 2}
# The range of the cutoff: the share of the largest Hankel singular value below which states are dropped.
_COARSEST = 3e-2
_FINEST = 1e-9
# A station that grows this far past the plant's order is filling up with resonances, in a valley that leads nowhere.
LONGEST = 20
_FIRST_DAMPING = {"h2": 0.03, "hinf": 0.3}
_LEAST_DAMPING = 1e-4
_MOST_DAMPING = 1e3


@dataclass(frozen=True, eq=False)
class _Trial:
    """A controller along a step, with its norm."""

    controller: Controller
    value: float
    length: float  # of the step
    cutoff: float  # at which the stations were truncated


def descend(
    plant: Plant, norm: str, controller: Controller, natural: Array, tol: float, budget: Budget
) -> Iterator[tuple[Controller, float]]:
    """Yield ever better controllers with their norms, beginning with the given one, which stabilizes.

    `natural` holds poles that suit the problem, whatever the controller.
    """
    value = norm_under(plant, norm, controller)
    yield controller, value
    if not 0 < value < np.inf:
        return
    longest = LONGEST + max(min(plant.system.order, LONGEST), _largest_order(controller))
    negligible = _CONVERGED[norm] * tol
    sizes = _SIZES[norm]
    damping = _FIRST_DAMPING[norm]
    cutoff = _COARSEST / 10
    idle = 0
    for _ in range(_MOST_STEPS[norm]):
        loop = CentredLoop.of(plant, controller)
        poles = _step_poles(loop, natural, sizes[0])
        model = _Model(loop, poles, _loop_poles(loop, natural), value, damping, budget)
        Q, predicted = model.h2_step(tol) if norm == "h2" else model.hinf_step(tol, sizes[0])
        predicted_gain = 1 - predicted / value
        gain = 0.0
        if predicted_gain > 0.1 * negligible:
            trial = _LineSearch(norm, controller, loop, Q, value, predicted_gain, budget).best(cutoff)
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
        # A step that failed although the model predicted much says nothing about convergence.
        has_converged = gain < negligible and (gain > 0 or predicted_gain < 10 * negligible)
        idle = idle + 1 if has_converged else 0
        if idle >= _PATIENCE[norm]:
            sizes = sizes[1:]
            idle = 0
        if not sizes or damping > _MOST_DAMPING or _largest_order(controller) > longest:
            return


def _largest_order(controller: Controller) -> int:
    return max(station.K.order for station in controller)


def norm_under(plant: Plant, norm: str, controller: Controller) -> float:
    """Return the norm of the closed loop, which is infinite if the controller does not stabilize it."""
    loop = closed(plant, whole(controller, plant))
    return Specification.of_norm(norm, loop.shape).measure(ClosedLoop(loop)) if loop.is_stable() else np.inf


@dataclass(frozen=True, eq=False)
class _LineSearch:
    """The search along a step Q from a controller, for the step's length and for the cutoff of the truncation."""

    norm: str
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
            return _Trial(controller, norm_under(self.loop.plant, self.norm, controller), length, cutoff)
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


def _step_poles(loop: CentredLoop, natural: Array, size: int) -> Array:
    """Choose the basis of a step, from the natural poles and the dominant ones of the closed loop."""
    discrete = loop.plant.discrete
    form = balanced(loop.affine.P11)
    significant = int((form.values > 0.02 * form.values.max(initial=0)).sum())
    dominant = np.append(natural, form.truncated(min(size // 2, significant)).poles)
    dominant = dominant[margins(dominant, discrete) > 0]
    return spread(np.append(dominant, ladder(dominant, discrete, 1.5, 1, 3)), size, discrete, blur=0.1)


def _loop_poles(loop: CentredLoop, natural: Array) -> Array:
    """Return poles for a grid that represents the loop. A static loop has none, and takes the natural ones."""
    poles = cover(loop.affine.system)
    return poles if len(poles) else natural


@dataclass(frozen=True, eq=False)
class _Model:
    """The damped convex problem ``T1 + T2 Q T3``. Its solution is a step Q, with the norm that it predicts."""

    loop: CentredLoop
    poles: Array  # of Q
    loop_poles: Array
    value: float  # the norm at Q = 0
    damping: float
    budget: Budget

    def h2_step(self, tol: float) -> tuple[Expansion, float]:
        discrete = self.loop.plant.discrete
        frequencies, weights = quadrature(np.concatenate([self.poles, self.loop_poles, self.loop_poles]), discrete)
        samples = self._sampled(frequencies, weights)
        first = 0 if discrete else 1  # in continuous time, a constant would make the H2 norm infinite
        functions = sample(self.poles, frequencies, discrete)[:, first:]
        X = self._zero_coefficients()
        X[first:] = LeastSquares(samples, functions, self.loop.mask, self.budget).solve(samples.T1, 1e-4 * tol)
        E = samples.closed_loop(combine(functions, X[first:]))
        predicted = self.value * np.sqrt(samples.inner(E, E) / samples.inner(samples.T1, samples.T1))
        return Expansion(X, self.poles, discrete), predicted

    def hinf_step(self, tol: float, size: int) -> tuple[Expansion, float]:
        """The grid follows the poles of Q and ``2 * size`` of the loop's, and holds the loop's highest peaks."""
        discrete = self.loop.plant.discrete
        thinned = spread(self.loop_poles, 2 * size, discrete, blur=0.1)
        grid = Circle.around(self.loop_poles, discrete).grid(self.poles, self.poles, thinned)
        T1 = self.loop.affine.P11
        scan = telling_frequencies(T1.poles, discrete)
        peaks, _ = local_peaks(lambda at: largest_gains(T1.response(at)), scan, 0.8 * self.value)
        frequencies = np.unique(np.concatenate([grid.frequencies, peaks, [0, np.inf]]))
        samples = self._sampled(frequencies, np.ones(len(frequencies)))
        functions = sample(self.poles, frequencies, discrete)
        solution = minimax(samples, functions, self.loop.mask, self._zero_coefficients(), 0.02 * tol, self.budget)
        return Expansion(solution.coefficients, self.poles, discrete), solution.peak

    def _zero_coefficients(self) -> Array:
        return np.zeros((len(self.poles) + 1, *self.loop.mask.shape))

    def _sampled(self, frequencies: Array, weights: Array) -> Samples:
        size = np.prod(self.loop.affine.system.shape)
        self.budget.reserve(200.0 * len(frequencies) * size, "Sampling the closed loop")
        return _damped(Samples(*self.loop.responses(frequencies), weights), self.damping)


def _damped(samples: Samples, damping: float) -> Samples:
    """Penalize Q by diagonal matrices below T2 and beside T3, in proportion to their typical gains."""
    count, _, p = samples.T2.shape
    m = samples.T3.shape[1]
    below = damping * or_one(np.median(np.linalg.norm(samples.T2, axis=1), axis=0))
    beside = damping * or_one(np.median(np.linalg.norm(samples.T3, axis=2), axis=0))
    T2 = np.concatenate([samples.T2, np.broadcast_to(np.diag(below), (count, p, p))], axis=1)
    T3 = np.concatenate([samples.T3, np.broadcast_to(np.diag(beside), (count, m, m))], axis=2)
    return Samples(np.pad(samples.T1, ((0, 0), (0, p), (0, m))), T2, T3, samples.weights)
