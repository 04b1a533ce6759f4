"""Lowering a peak gain on samples, by Gauss-Newton steps on a smooth maximum over all singular values.

At the optimum the scaled gain is flat, and its singular values tie at most frequencies. A quasi-Newton method crawls
along so many kinks. Here the maximum is a Schatten norm over all samples, whose curvature is known, and its power
rises. Each frequency's D moves with the controller, and is eliminated from the Newton system.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import logsumexp, softmax

from normopt.budget import Budget
from normopt.lti.analysis.scalings import Scaling, Structure, WarmStart, log_norms, unsmoothed
from normopt.lti.arrays import Array, adjoint, or_one
from normopt.solvers.samples import Cholesky
from normopt.specs.sampled import SampledLoops

_POWERS = (16, 32, 64, 128, 256, 512)
# A power is done with after so many steps, or when a step gains less than this, divided by the power.
_STEPS = 8
_CONVERGED = 0.02
# A sample is of no account where its gain, to the power, is below this.
_NEGLIGIBLE = 1e-5
# A step looks at most at so many of the highest samples, and at so many others for its damping.
_MOST_SAMPLES = 400
_SPREAD_OUT = 80
_FIRST_DAMPING = 1.0
_LEAST_DAMPING = 1e-4
_MOST_TRIALS = 8
# The samples of all plants stand in one row. Their places are this far apart, which is more than the whole axis.
_NEXT_PLANT = 1e3

# The loops under the parameters, on fixed samples. None unless they are stable.
OnSamples: TypeAlias = Callable[[Array], SampledLoops | None]


@dataclass(frozen=True, eq=False)
class SmoothDescent:
    structure: Structure
    links: Array  # the entries of the controller that the parameters move
    samples_for: Callable[[Array], OnSamples]  # the samples that suit these parameters
    budget: Budget

    def points(self, x: Array) -> Iterator[tuple[Array, float]]:
        """The parameters and their worst gain, which need not always fall."""
        warm = WarmStart()
        damping = _FIRST_DAMPING
        for power in _POWERS:
            gain = np.inf
            for step in range(_STEPS + 1):
                self.budget.tick()
                on_samples = self.samples_for(x)
                if (loops := on_samples(x)) is None:
                    return
                M = np.concatenate(loops.T1)
                places = np.add.outer(_NEXT_PLANT * np.arange(len(loops.T1)), loops.plants.places).ravel()
                scaling = warm.least_level(M, places, self.structure, power, _NEGLIGIBLE ** (1 / power))
                if scaling is None:
                    break  # This power is too smooth for so little robustness.
                yield x, float(unsmoothed(M, self.structure, scaling).bounds.max())
                if step == _STEPS or gain * power < _CONVERGED:
                    break
                model = _Model(loops, self.structure, self.links, scaling, power)
                x, gain, damping = model.damped_step(on_samples, x, damping)


@dataclass(frozen=True, eq=False)
class _Model:
    """The quadratic model of the smooth maximum, at one level."""

    loops: SampledLoops
    structure: Structure
    links: Array
    scaling: Scaling
    power: int

    def damped_step(self, on_samples: OnSamples, x: Array, damping: float) -> tuple[Array, float, float]:
        """The new parameters, by how much they lower the logarithm of the smooth maximum, and the next damping."""
        gradient, hessian, metric = self._by_parameters
        metric = metric + np.diag(1e-5 * metric.diagonal() + 1e-8 / (x**2 + 1e-2 * (x**2).mean() + 1e-4))
        before = self._smooth_maximum(self.scaling.excess)
        for _ in range(_MOST_TRIALS):
            step = -Cholesky(hessian + damping * metric).solve(gradient)
            predicted = -gradient @ step - step @ hessian @ step / 2
            gain = before - self._after(on_samples, x, step)
            if gain > 0.1 * predicted:
                factor = 0.3 if gain > 0.7 * predicted else 1.0 if gain > 0.3 * predicted else 2.0
                return x + step, max(gain, predicted / 2), max(factor * damping, _LEAST_DAMPING)
            damping *= 4
        return x, 0.0, _FIRST_DAMPING

    def _smooth_maximum(self, excess: Array) -> float:
        return float(logsumexp(self.power * excess)) / self.power

    def _after(self, on_samples: OnSamples, x: Array, step: Array) -> float:
        """Each sample takes the better of its old D and the predicted one."""
        if (loops := on_samples(x + step)) is None:
            return np.inf
        drift = self._by_links[2] @ (self._jacobian @ step)[:, :, None]
        logs = np.array([self.scaling.logs] * (2 if self.structure.blocks else 1))
        logs[-1, self._chosen, :-1] += drift[:, :, 0].clip(-1, 1)
        return self._smooth_maximum(log_norms(np.concatenate(loops.T1), self.structure, logs, self.power).min(axis=0))

    @cached_property
    def _weights(self) -> Array:
        return softmax(self.power * self.scaling.excess)

    @cached_property
    def _spread_out(self) -> Array:
        """Samples that lie about evenly in the logarithm of the frequency, on each plant."""
        places = self.loops.plants.places
        even = np.unique(np.searchsorted(places, np.linspace(places[1], places[-2], _SPREAD_OUT)))
        return np.add.outer(len(places) * np.arange(len(self.loops.T1)), even).ravel()

    @cached_property
    def _chosen(self) -> Array:
        """The samples that the model is made of: those, and the ones of any weight."""
        heaviest = np.argsort(-self._weights)[:_MOST_SAMPLES]
        return np.union1d(self._spread_out, heaviest[self._weights[heaviest] > _NEGLIGIBLE * self._weights.max()])

    @cached_property
    def _jacobian(self) -> Array:
        """For each chosen sample, the real parts of the links and then their imaginary parts, by the parameters."""
        f = self._chosen % self.loops.T1.shape[1]
        rows, columns = np.nonzero(self.links)
        left = np.eye(len(self.links))[rows]
        right = np.eye(self.links.shape[1])[np.tile(columns, 2 * len(f))]
        slopes = self.loops.controller.slopes(
            f.repeat(2 * len(rows)), np.tile(np.vstack([left, -1j * left]), (len(f), 1)), right
        )
        return slopes.reshape(len(f), 2 * len(rows), -1)

    @cached_property
    def _by_parameters(self) -> tuple[Array, Array, Array]:
        """The gradient, the Hessian, and the mean Gram matrix of the changes of the scaled loop."""
        gradients, hessians, _, grams = self._by_links
        J = self._jacobian
        flat = np.concatenate(J)
        weights = self._weights[self._chosen]
        each = (gradients[:, None] @ J)[:, 0]
        gradient = weights @ each
        spread = np.sqrt((self.power - 1) * weights)[:, None] * (each - gradient)
        hessian = flat.T @ np.concatenate((weights[:, None, None] * hessians) @ J) + spread.T @ spread
        even = np.isin(self._chosen, self._spread_out)
        return gradient, hessian, np.concatenate(J[even]).T @ np.concatenate(grams[even] @ J[even]) / even.sum()

    @cached_property
    def _by_links(self) -> tuple[Array, Array, Array, Array]:
        """For each sample, by the links: the gradient, the Hessian, the drift of the best D, and a Gram matrix."""
        values, changes = self._changes()
        gradients, hessians = _schatten_derivatives(values, changes, self.power)
        k = len(self.structure.blocks)
        drift = -np.linalg.solve(hessians[:, :k, :k] + 1e-6 * np.eye(k), hessians[:, :k, k:])
        by_links = changes[:, k:].reshape(len(changes), changes.shape[1] - k, -1)
        sizes = np.exp(2 * self.scaling.excess[self._chosen])[:, None, None]
        return (
            gradients[:, k:] + (gradients[:, None, :k] @ drift)[:, 0],
            hessians[:, k:, k:] + hessians[:, k:, :k] @ drift,
            drift,
            sizes * (by_links @ adjoint(by_links)).real,
        )

    def _changes(self) -> tuple[Array, Array]:
        """The singular values of the scaled loop, and its changes in their coordinates: by D, and then by the links.

        Both are relative to the Schatten norm, and padded to a square.
        """
        structure, logs = self.structure, self.scaling.logs[self._chosen]
        n, f = np.unravel_index(self._chosen, self.loops.T1.shape[:2])
        N = structure.scaled(self.loops.T1[n, f], logs)
        U, values, Vh = np.linalg.svd(N)
        T2, T3 = self.loops.sides(n, f)
        outputs, inputs = structure.factors(logs)
        rows, columns = np.nonzero(self.links)
        left = (adjoint(U) @ (outputs[:, :, None] * T2)).swapaxes(1, 2)[:, rows]
        right = ((T3 * inputs[:, None, :]) @ adjoint(Vh))[:, columns]
        by_links = left[:, :, :, None] * right[:, :, None, :]
        signs = structure.left.T[:-1, :, None] - structure.right.T[:-1, None, :]
        by_D = adjoint(U)[:, None] @ (signs * N[:, None]) @ adjoint(Vh)[:, None]
        changes = np.concatenate([by_D, by_links, 1j * by_links], axis=1)
        side = max(N.shape[1:])
        changes = np.pad(changes, ((0, 0), (0, 0), (0, side - N.shape[1]), (0, side - N.shape[2])))
        largest = or_one(values[:, :1])
        norms = largest * or_one(((values / largest) ** self.power).sum(axis=1, keepdims=True)) ** (1 / self.power)
        return np.pad(values / norms, ((0, 0), (0, side - values.shape[1]))), changes / norms[:, :, None, None]


def _schatten_derivatives(values: Array, changes: Array, power: int) -> tuple[Array, Array]:
    """The gradient and the Hessian of a Schatten norm of 1 along these changes, for each sample.

    The Hermitian part of a change meets the divided differences of the norm's slopes, and the skew part their sums.
    """
    slopes = values ** (power - 1)
    gradients = (np.einsum("fdaa->fda", changes).real @ slopes[:, :, None])[:, :, 0]
    gaps = values[:, :, None] - values[:, None]
    is_tie = abs(gaps) < 1e-9
    rises = (slopes[:, :, None] - slopes[:, None]) / np.where(is_tie, 1, gaps)
    hermitian = np.where(is_tie, (power - 1) * values[:, None] ** (power - 2), rises)[:, None]
    skew = ((slopes[:, :, None] + slopes[:, None]) / or_one(values[:, :, None] + values[:, None]))[:, None]
    bent = (hermitian + skew) / 2 * changes + (hermitian - skew) / 2 * adjoint(changes)
    shape = (*changes.shape[:2], -1)
    hessians = (bent.reshape(shape) @ adjoint(changes.reshape(shape))).real
    return gradients, hessians - (power - 1) * gradients[:, :, None] * gradients[:, None]
