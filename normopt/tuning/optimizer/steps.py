"""A step of a controller of free order: the Q in a basis that lowers ``T1 + T2 Q (I - T4 Q)^-1 T3`` on samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, sample
from normopt.basis.grid import quadrature
from normopt.basis.poles import cover, ladder, spread
from normopt.budget import Budget
from normopt.lti.analysis.cuts import Cuts
from normopt.lti.analysis.norms import local_peaks, subdivided, telling_frequencies
from normopt.lti.analysis.scalings import Structure, balancing
from normopt.lti.arrays import Array, adjoint, largest_gains, or_one
from normopt.lti.domain import margins
from normopt.lti.models.truncation import balanced
from normopt.lti.system import System
from normopt.plants.true_plant import TruePlant
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.samples import Samples, combine
from normopt.solvers.sqp import Point
from normopt.specs.channel import Channel
from normopt.specs.sampled import SampledController, SampledLoops, SampledPlants, inner, peak_cuts
from normopt.specs.true_loops import TrueLoop, channel_samples
from normopt.tuning.optimizer.optimize import improving
from normopt.tuning.optimizer.smooth import SmoothDescent
from normopt.youla.centred import CentredLoop, Controller

# The search for an H-infinity step takes at most so many iterations, each with about so many cuts.
_ITERATIONS = 30
_CUTS = 60
# Between two samples, the return difference may turn by this many radians. More could hide a pole that has crossed.
_MOST_TURN = 0.7
# The first guess at the curvature is raised by this share of its typical size, where Q has little effect.
_LEAST_CURVATURE = 0.01
# Samples closer than this share are the same one.
_SAME_FREQUENCY = 1e-4


class Step(NamedTuple):
    Q: Expansion
    predicted: float  # the norm after it


class TrueCentre(NamedTuple):
    """A centred loop around a true plant, the channel that counts, and the frequencies that resolve it at Q = 0."""

    plant: TruePlant
    channel: Channel
    frequencies: Array

    @staticmethod
    def of(loop: TrueLoop, controller: Controller, channel: Channel) -> TrueCentre:
        truth = loop.feedback.plant
        centred = replace(truth, frame=CentredLoop.of(truth.frame, controller).affine, has_loop=True)
        return TrueCentre(centred, channel, loop.feedback.frequencies)

    def sampled(self, frequencies: Array) -> SampledPlants:
        whole = SampledPlants.split(frequencies, self.plant.response(frequencies)[None], self.plant.loop_shape)
        return channel_samples(whole, self.channel)


@dataclass(frozen=True, eq=False)
class Stepper:
    """The steps from one controller, in a basis of `size` poles."""

    loop: CentredLoop
    value: float  # the norm at Q = 0
    natural: Array  # poles that suit the problem, whatever the controller
    size: int
    budget: Budget
    structure: Structure | None = None  # with it, the peak gain is lowered as a smooth maximum
    others: Sequence[CentredLoop] = ()  # and may be that of further plants too
    truths: Sequence[TrueCentre | None] = (None,)  # for each plant; where there is one, its loop is only a model

    @cached_property
    def poles(self) -> Array:
        """The basis of Q, from the natural poles and the dominant ones of the closed loop."""
        discrete = self.loop.plant.discrete
        dominant = self.natural
        if self._is_model_stable:
            form = balanced(self.loop.affine.P11)
            significant = int((form.values > 0.02 * form.values.max(initial=0)).sum())
            dominant = np.append(dominant, form.truncated(min(self.size // 2, significant)).poles)
        dominant = dominant[margins(dominant, discrete) > 0]
        return spread(np.append(dominant, ladder(dominant, discrete, 1.5, 1, 3)), self.size, discrete, blur=0.1)

    @cached_property
    def loop_poles(self) -> Array:
        """Poles for a grid that represents the loop. A static loop has none, and takes the natural ones."""
        poles = cover(self.loop.affine.system) if self._is_model_stable else np.zeros(0)
        return poles if len(poles) else self.natural

    @property
    def _is_model_stable(self) -> bool:
        return self.truths[0] is None or self.loop.affine.system.is_stable()

    def h2_step(self, tol: float, damping: float) -> Step:
        """A damped Gauss-Newton step. Without T4 the problem is the convex one, with a mask."""
        discrete = self.loop.plant.discrete
        frequencies, weights = quadrature(np.concatenate([self.poles, self.loop_poles, self.loop_poles]), discrete)
        self._reserve(frequencies)
        samples = _damped(Samples(*self.loop.responses(frequencies), weights), damping)
        first = 0 if discrete else 1  # in continuous time, a constant would make the H2 norm infinite
        functions = sample(self.poles, frequencies, discrete)[:, first:]
        X = np.zeros((len(self.poles) + 1, *self.loop.mask.shape))
        X[first:] = LeastSquares(samples, functions, self.loop.mask, self.budget).solve(samples.T1, 1e-4 * tol)
        E = samples.closed_loop(combine(functions, X[first:]))
        predicted = self.value * np.sqrt(samples.inner(E, E) / samples.inner(samples.T1, samples.T1))
        return Step(Expansion(X, self.poles, discrete), predicted)

    def hinf_step(self, tol: float, enough: float) -> Step:
        """A descent on the coefficients of Q, with T4 in the loop. It stops at the norm `enough`."""
        discrete = self.loop.plant.discrete
        frequencies = self._peak_frequencies()
        self._reserve(frequencies)
        plants = SampledPlants.stacked(
            [
                SampledPlants.of([loop.affine], frequencies) if truth is None else truth.sampled(frequencies)
                for loop, truth in zip((self.loop, *self.others), self.truths, strict=True)
            ]
        )
        evaluate = _PeakOfQ(plants, sample(self.poles, frequencies, discrete), self.loop.mask)
        x = np.zeros((len(self.poles) + 1) * self.loop.mask.sum())
        self.budget.reserve(100.0 * len(x) ** 2, f"A step in {len(x)} coefficients")
        predicted = self.value
        for trial, value in self._descent(evaluate, x, tol):
            if value < predicted or self.structure is None:
                x, predicted = trial, value
            if predicted <= enough:
                break
        return Step(Expansion(evaluate.coefficients(x), self.poles, discrete), predicted)

    def _descent(self, evaluate: _PeakOfQ, x: Array, tol: float) -> Iterator[tuple[Array, float]]:
        if self.structure is None:
            return ((point.x, point.value) for point in improving(evaluate, evaluate(x), tol, _ITERATIONS, self.budget))
        descent = SmoothDescent(self.structure, self.loop.mask, lambda _: evaluate.loops, self.budget)
        return descent.points(x)

    def _peak_frequencies(self) -> Array:
        """A grid that follows the poles of Q and some of the loop's, and holds the loop's highest peaks."""
        discrete = self.loop.plant.discrete
        thinned = spread(self.loop_poles, 2 * self.size, discrete, blur=0.1)
        grid = Circle.around(self.loop_poles, discrete).grid(self.poles, self.poles, thinned)
        pairs = zip((self.loop, *self.others), self.truths, strict=True)
        peaks = [self._peaks(loop.affine.P11) if truth is None else truth.frequencies for loop, truth in pairs]
        frequencies = np.unique(np.concatenate([subdivided(grid.frequencies, 2), *peaks, [0, np.inf]]))
        is_distinct = np.diff(frequencies) > _SAME_FREQUENCY * frequencies[:-1]
        frequencies = frequencies[np.append(True, is_distinct)]
        return inner(frequencies) if any(self.truths) else frequencies

    def _peaks(self, T1: System) -> Array:
        scan = telling_frequencies(T1.poles, T1.discrete)
        return local_peaks(lambda at: self._gains(T1.response(at)), scan, 0.8 * self.value)[0]

    def _gains(self, T1: Array) -> Array:
        """Under Delta they are rough, and only their peaks are worst gains."""
        if self.structure is None:
            return largest_gains(T1)
        return self.value * largest_gains(self.structure.scaled(T1, balancing(T1, self.structure, self.value)))

    def _reserve(self, frequencies: Array) -> None:
        size = np.prod(self.loop.affine.system.shape) * (1 + len(self.others))
        self.budget.reserve(200.0 * len(frequencies) * size, "Sampling the closed loop")


def _damped(samples: Samples, damping: float) -> Samples:
    """Penalize Q by diagonal matrices below T2 and beside T3, in proportion to their typical gains."""
    count, _, p = samples.T2.shape
    m = samples.T3.shape[1]
    below = damping * or_one(np.median(np.linalg.norm(samples.T2, axis=1), axis=0))
    beside = damping * or_one(np.median(np.linalg.norm(samples.T3, axis=2), axis=0))
    T2 = np.concatenate([samples.T2, np.broadcast_to(np.diag(below), (count, p, p))], axis=1)
    T3 = np.concatenate([samples.T3, np.broadcast_to(np.diag(beside), (count, m, m))], axis=2)
    return Samples(np.pad(samples.T1, ((0, 0), (0, p), (0, m))), T2, T3, samples.weights)


@dataclass(frozen=True, eq=False)
class _PeakOfQ:
    """The peak gain of a centred loop, as a function of the coefficients of Q within the mask."""

    plants: SampledPlants
    functions: Array
    mask: Array

    @cached_property
    def links(self) -> tuple[Array, ...]:
        return np.nonzero(self.mask)

    def coefficients(self, x: Array) -> Array:
        X = np.zeros((self.functions.shape[1], *self.mask.shape))
        X[:, self.mask] = x.reshape(len(X), -1)
        return X

    def loops(self, x: Array) -> SampledLoops | None:
        """None unless the samples show a stable loop. Q and T4 are stable, so the determinant must not wind."""
        Q = np.tensordot(self.functions, self.coefficients(x), 1)
        loops = SampledLoops(self.plants, SampledController(Q, self._slopes))
        determinants = np.linalg.det(loops.return_difference)
        turns = np.angle(determinants[:, 1:] * determinants[:, :-1].conj())
        is_resolved = abs(turns).max() <= _MOST_TURN
        return (
            loops if is_resolved and abs(turns.sum(axis=1)).max() < 1 and (determinants[:, -1].real > 0).all() else None
        )

    def __call__(self, x: Array) -> Point | None:
        if (loops := self.loops(x)) is None:
            return None
        cuts = peak_cuts(loops, _CUTS)
        return Point(x, cuts, Cuts.none(len(x)), lambda: self._metric(loops, cuts.values.max()))

    def _slopes(self, f: Array, left: Array, right: Array) -> Array:
        rows, columns = self.links
        by_links = left[:, rows] * right[:, columns]
        return (self.functions[f][:, :, None] * by_links[:, None, :]).real.reshape(len(f), -1)

    def _metric(self, loops: SampledLoops, value: float) -> Array:
        """The mean Gram matrix of ``T2 dQ T3``, relative to the peak gain."""
        rows, columns = self.links
        f = np.arange(len(self.functions))
        T2, T3 = loops.sides(np.zeros_like(f), f)
        left = _raised(adjoint(T2) @ T2)[:, rows][:, :, rows]
        right = _raised(T3.conj() @ T3.swapaxes(1, 2))[:, columns][:, :, columns]
        products = self.functions.conj()[:, :, None] * self.functions[:, None, :]
        gram = np.tensordot(products, left * right, axes=(0, 0)).real.swapaxes(1, 2)
        H = gram.reshape(2 * [len(gram) * len(rows)]) * 3 / len(f) / value**2
        return H + 1e-6 * np.diag(H.diagonal())


def _raised(grams: Array) -> Array:
    typical = or_one(np.median(np.einsum("fii->fi", grams).real, axis=0))
    return grams + _LEAST_CURVATURE * np.diag(typical)
