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
from normopt.bounds.point import Point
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
    _expansions: dict[Channel, tuple[Array, Array]] = field(default_factory=dict)

    @staticmethod
    def plain(matching: ModelMatching, gain: float, poles: Array, budget: Budget) -> Affine:
        """Take the plain coefficients as the unknowns, and leave any equations to the solver."""
        count = (len(poles) + 1) * int(matching.mask.sum())
        return Affine(matching.loop, matching.poles, gain, matching.mask, poles, budget, np.zeros(count), None)

    @staticmethod
    def of(matching: ModelMatching, gain: float, poles: Array, budget: Budget) -> Affine:
        """Take as unknowns the directions that the equations leave open, or the plain coefficients without any."""
        equations = matching.equations
        origin = matching.start(len(poles) + 1)[:, matching.mask].ravel()
        count = len(origin)
        budget.reserve(200.0 * count**2, f"A cvxpy model of {count} unknowns")
        directions = np.eye(count) if equations is None else equations.reduced(np.eye(count)).T
        if not directions.size:
            raise InvalidProblemError("The delays fix every coefficient in this basis. Give it more functions.")
        return replace(Affine.plain(matching, gain, poles, budget), origin=origin, directions=directions)

    def whitened(self) -> Affine:
        """Change to unknowns that are zero at the least-squares optimum, and each move the loop by about its size."""
        assert self.directions is not None
        frequencies, weights = self.circle.grid(self.poles, self.loop_poles)
        samples = Samples(*self.loop.responses(frequencies), weights)
        squares = LeastSquares(samples, sample(self.poles, frequencies, self.discrete), self.mask, self.budget)
        E = samples.closed_loop(combine(squares.functions, scatter(self.origin, self.mask)))
        upper = np.triu(squares.hessian())
        gradient = squares.gradient(E)[:, self.mask].ravel()
        upper = self.directions.T @ (upper + np.triu(upper, 1).T) @ self.directions
        scale = 1 / np.sqrt(or_one(upper.diagonal()))
        values, vectors = np.linalg.eigh(upper * np.outer(scale, scale), UPLO="U")
        keep = values > _IDLE * values[-1]
        if not keep.any():
            return self
        directions = self.directions @ (scale[:, None] * vectors[:, keep] / np.sqrt(values[keep]))
        energy = samples.inner(E, E)
        slope = directions.T @ gradient
        size = np.sqrt(max(energy - slope @ slope, 1e-6 * energy)) or 1.0
        return replace(self, origin=self.origin - directions @ slope, directions=size * directions, _expansions={})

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

    def point(self, channel: Channel, frequency: float) -> Point:
        """The channel at one frequency, with the size of its rounding errors."""
        return Point.of(self.loop, frequency, channel, self.gain)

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
        tables = [replace(probe, signal=column[:, None]).read(functions)[:, :, 0] for column in probe.signal.T]
        return np.stack([np.tensordot(table, coefficients[:, :, j], axes=1) for j, table in enumerate(tables)], axis=2)


def evaluated(affine: Array, y: Array) -> Array:
    """Return the value of an affine array at the unknowns y."""
    return affine[..., 0] + affine[..., 1:] @ y
