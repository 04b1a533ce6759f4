"""The closed loop as an affine function of the unknowns of one basis, in plain numbers.

Every affine array here has a last axis of ``1 + unknowns``: the offset, and then the slopes.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, functions_of, sample
from normopt.basis.grid import quadrature
from normopt.budget import Budget
from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array, or_one
from normopt.lti.system import System
from normopt.solvers.generic import effects
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples, combine, scatter
from normopt.specs.channel import Channel, Probe
from normopt.youla.affine import AffineLoop

# Combinations of unknowns that move the closed loop this much less than others, in energy, are left out.
_IDLE = 1e-13
# A constant term of Q below this, in balanced units, is a zero that rounding has blurred.
_DUST = 1e-11
# A slope this small beside the largest of its channel is such a zero too.
_NO_EFFECT = 1e-13


@dataclass(frozen=True, eq=False)
class Affine:
    """``gain * (T1 + T2 Q T3)``, where the coefficients of Q are ``origin + directions @ y``."""

    loop: AffineLoop
    loop_poles: Array
    gain: float
    mask: Array
    poles: Array
    budget: Budget
    origin: Array
    directions: Array | None  # None leaves the plain coefficients, and any equations, to the solver
    general: bool  # whether Q can take every admissible pair of values at zero and infinite frequency
    _expansions: dict[Channel, tuple[Array, Array]] = field(default_factory=dict)

    @staticmethod
    def plain(matching: ModelMatching, gain: float, poles: Array, budget: Budget) -> Affine:
        equations, mask = matching.equations, matching.mask
        count = (len(poles) + 1) * int(mask.sum())
        general = bool(count > (mask.sum() if equations is None else equations.width))
        return Affine(matching.loop, matching.poles, gain, mask, poles, budget, np.zeros(count), None, general)

    @staticmethod
    def of(matching: ModelMatching, gain: float, poles: Array, budget: Budget) -> Affine:
        """With the plain coefficients as unknowns, or what the equations leave of them."""
        equations, mask = matching.equations, matching.mask
        count, origin = (len(poles) + 1) * int(mask.sum()), matching.start(len(poles) + 1)[:, mask].ravel()
        budget.reserve(200.0 * count**2, f"A cvxpy model of {count} unknowns")
        directions = np.eye(count) if equations is None else equations.reduced(np.eye(count)).T
        if not directions.size:
            raise InvalidProblemError("The delays fix every coefficient in this basis. Give it more functions.")
        return replace(Affine.plain(matching, gain, poles, budget), origin=origin, directions=directions)

    def whitened(self) -> Affine:
        """With unknowns that start at the least-squares optimum, and each move the loop by its own size."""
        assert self.directions is not None
        frequencies, weights = self.circle.grid(self.poles, self.loop_poles)
        samples = Samples(*self.loop.responses(frequencies), weights)
        squares = LeastSquares(samples, sample(self.poles, frequencies, self.discrete), self.mask, self.budget)
        E = samples.closed_loop(combine(squares.functions, scatter(self.origin, self.mask)))
        upper, gradient = np.triu(squares.hessian()), squares.gradient(E)[:, self.mask].ravel()
        upper = self.directions.T @ (upper + np.triu(upper, 1).T) @ self.directions
        scale = 1 / np.sqrt(or_one(upper.diagonal()))
        values, vectors = np.linalg.eigh(upper * np.outer(scale, scale), UPLO="U")
        keep = values > _IDLE * values[-1]
        if not keep.any():
            return self
        directions = self.directions @ (scale[:, None] * vectors[:, keep] / np.sqrt(values[keep]))
        before, pull = samples.inner(E, E), directions.T @ gradient
        size = np.sqrt(max(before - pull @ pull, 1e-6 * before)) or 1.0
        return replace(self, origin=self.origin - directions @ pull, directions=size * directions, _expansions={})

    @property
    def discrete(self) -> bool:
        return self.loop.discrete

    @property
    def unknowns(self) -> int:
        return len(self.origin) if self.directions is None else self.directions.shape[1]

    @cached_property
    def circle(self) -> Circle:
        return Circle.around(np.concatenate([self.poles, self.loop_poles]), self.discrete)

    def Q(self, y: Array) -> Expansion:
        coefficients = scatter(y if self.directions is None else self.origin + self.directions @ y, self.mask)
        coefficients[0] *= abs(coefficients[0]) > _DUST
        return Expansion(coefficients, self.poles, self.discrete)

    def samples(self, channel: Channel, frequencies: Array, weights: Array | None = None) -> Samples:
        self.budget.tick()
        self.budget.reserve(
            64.0 * len(frequencies) * np.prod(np.add(self.loop.T1.shape, self.mask.shape[::-1])),
            "Sampling the closed loop",
        )
        T1, T2, T3 = self.loop.responses(frequencies)
        weights = np.ones(len(frequencies)) if weights is None else weights
        if channel.is_whole(self.loop.T1.shape):
            return Samples(self.gain * T1, self.gain * T2, T3, weights)
        rows, columns = list(channel.rows), list(channel.columns)
        W = self.gain * channel.weighted(System.static(np.eye(len(rows)), self.discrete)).response(frequencies)
        return Samples(W @ T1[:, rows][:, :, columns], W @ T2[:, rows], T3[:, :, columns], weights)

    def response(self, channel: Channel, frequencies: Array, y: Array) -> Array:
        return self.samples(channel, frequencies).closed_loop(self.Q(y).response(frequencies))

    def of_samples(self, samples: Samples, frequencies: Array) -> Array:
        """The affine frequency response, with axes (frequency, row, column, unknown)."""
        self.budget.reserve(80.0 * samples.T1.size * len(self.origin), "The responses to the unknowns")
        slopes = effects(samples, sample(self.poles, frequencies, self.discrete), self.mask)
        if self.directions is None:
            return np.concatenate([samples.T1[..., None], slopes], axis=-1)
        flat = slopes.reshape(-1, len(self.origin)) @ np.column_stack([self.origin, self.directions])
        flat[:, 0] += samples.T1.ravel()
        return flat.reshape(*samples.T1.shape, -1)

    def expansion(self, channel: Channel) -> tuple[Array, Array]:
        """Poles whose orthonormal functions hold the channel exactly, and its affine coefficients in them.

        From these follow its H2 norm and all its time responses, in both time domains.
        """
        if channel not in self._expansions:
            poles = np.concatenate([self.poles, self.loop_poles, channel.poles])
            frequencies, weights = quadrature(poles, self.discrete)
            at = np.append(frequencies, np.inf)
            values = self.of_samples(self.samples(channel, at), at)
            weighted = sample(poles, frequencies, self.discrete).conj() * weights[:, None]
            if self.discrete:
                coefficients = np.tensordot(weighted, values[:-1], axes=(0, 0)).real
            else:
                coefficients = np.tensordot(weighted, values[:-1] - values[-1], axes=(0, 0)).real
                coefficients[0] = values[-1].real
            self._expansions[channel] = poles, coefficients
        return self._expansions[channel]

    def probed(self, probe: Probe) -> Array:
        """The affine numbers of a probe, with axes (point, row, column, unknown)."""
        if probe.kind == "frequency":
            values = self.of_samples(self.samples(probe.channel, probe.points), probe.points)
            return np.concatenate([values.real, values.imag])
        poles, coefficients = self.expansion(probe.channel)
        self.budget.reserve(200.0 * len(probe.points) * coefficients[0].size, "The time responses to the unknowns")
        functions = functions_of(poles, self.discrete)
        if probe.signal is None:
            table = probe.read(functions)[:, :, 0]
            values = np.tensordot(table, coefficients, axes=1)
            # A solver would use the rounding in a response that no controller can move.
            noise = _NO_EFFECT * abs(table).sum(axis=1) * abs(coefficients[..., 1:]).max()
            values[..., 1:] *= abs(values[..., 1:]) > noise[:, None, None, None]
            return values
        each = [replace(probe, signal=column[:, None]).read(functions)[:, :, 0] for column in probe.signal.T]
        return np.stack([np.tensordot(part, coefficients[:, :, j], axes=1) for j, part in enumerate(each)], axis=2)


def evaluated(affine: Array, y: Array) -> Array:
    return affine[..., 0] + affine[..., 1:] @ y
