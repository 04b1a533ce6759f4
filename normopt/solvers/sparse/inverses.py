"""Rational inverses of the weights, with which the H2 bound needs no Riccati equation and no dense matrix.

Take any stacks a and b for which ``T2 a`` has nearly orthonormal columns, and ``b T3`` nearly orthonormal rows on every
path. With ``Q = a q b``, the norm ``|T2 Q T3|`` is then nearly ``|q|``, and ``<g, Q>`` is ``<a* g b*, q>``. If a and b
are rational with known poles, a grid integrates that exactly.

They are fitted to the inverse Cholesky factors. Their defect is rational too, so samples bound it at all frequencies: a
real rational function cannot fall from its peak faster than the cosine of its poles' phase (Bernstein and Szego).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.grid import quadrature
from normopt.basis.poles import ROUGHLY, spread
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.forest import Layout
from normopt.lti.system import System
from normopt.solvers.sparse.stacks import Shapes

# The fits that are tried have so many poles, until the defect is below the second number.
_FIT_SIZES = (4, 8, 16)
_GOOD_FIT = 0.4
# The defect is sampled this many times in each turn of its phase. Its peak is then at most so many times the samples'.
_OVERSAMPLING = 3
_BETWEEN_SAMPLES = 1 / np.cos(np.pi / _OVERSAMPLING)


class Fit(NamedTuple):
    """A stack that is rational, with these poles and their mirror images."""

    poles: Array
    discrete: bool
    coefficients: Array
    defect: float = np.inf  # At no frequency is the Gram matrix farther from the identity.

    @staticmethod
    def of(stack: Array, frequencies: Array, poles: Array, discrete: bool) -> Fit:
        functions = _two_sided(poles, frequencies, discrete)
        fitting = np.linalg.pinv(np.vstack([functions.real, functions.imag]))
        return Fit(poles, discrete, fitting @ np.vstack([stack.real, stack.imag]))

    def response(self, frequencies: Array) -> Array:
        return _two_sided(self.poles, frequencies, self.discrete) @ self.coefficients


def _two_sided(poles: Array, frequencies: Array, discrete: bool) -> Array:
    functions = sample(poles, frequencies, discrete)
    return np.hstack([functions, functions[:, 1:].conj()])


class _Side(NamedTuple):
    """T2 or T3, and what is done with its samples."""

    system: System
    poles: Array  # which represent it roughly
    layout: Layout
    square: Layout  # that of the inverse
    inverse: Callable[[Array], Array]
    gram: Callable[[Array, Array], Array]  # of the product of the samples and an inverse


@dataclass(frozen=True, eq=False)
class Inverses:
    shapes: Shapes
    a: Fit
    b: Fit

    @staticmethod
    def of(shapes: Shapes, T2: System, T3: System, poles: tuple[Array, Array], budget: Budget) -> Inverses | None:
        """Return None if no short fit is good enough. The `poles` represent T2 and T3 roughly."""
        left = _Side(
            T2, poles[0], shapes.T2, shapes.left, lambda T: shapes.left_factor(T).inverses, partial(_left_gram, shapes)
        )
        right = _Side(
            T3,
            poles[1],
            shapes.T3,
            shapes.right,
            lambda T: shapes.right_factor(T).inverses,
            partial(_right_gram, shapes),
        )
        try:
            a = _fitted(left, budget)
            b = a and _fitted(right, budget)
        except np.linalg.LinAlgError:
            return None  # A weight is singular to rounding, and the dense bound will say so.
        return None if a is None or b is None else Inverses(shapes, a, b)

    @property
    def poles(self) -> Array:
        """Those that `energies` adds to the gradient's."""
        return np.tile(np.append(self.a.poles, self.b.poles), 2)

    def energies(self, gradient: Array, frequencies: Array) -> Array:
        whitened = self.shapes.between_adjoints(self.a.response(frequencies), gradient, self.b.response(frequencies))
        return np.vecdot(whitened, whitened).real / ((1 - self.a.defect) * (1 - self.b.defect))


def _left_gram(shapes: Shapes, T2: Array, a: Array) -> Array:
    whitened = shapes.T2_left.times(T2, a)
    return shapes.T2_left.adjoint_times(whitened, whitened)


def _right_gram(shapes: Shapes, T3: Array, b: Array) -> Array:
    whitened = shapes.right_T3.times(b, T3)
    return shapes.right_T3.times_adjoint(whitened, whitened)


def _fitted(side: _Side, budget: Budget) -> Fit | None:
    discrete = side.system.discrete
    candidates = side.poles if len(side.poles) else np.array([0.0 if discrete else -1.0])
    for count in _FIT_SIZES:
        budget.tick()
        poles = spread(candidates, count, discrete, blur=0.3)
        frequencies = quadrature(
            np.tile(np.concatenate([side.poles, poles, poles]), _OVERSAMPLING), discrete
        ).frequencies
        budget.reserve(100.0 * len(frequencies) * side.layout.size, "Sampling the closed loop")
        samples = side.layout.response(side.system, frequencies)
        fit = Fit.of(side.inverse(samples), frequencies, poles, discrete)
        inverse = fit.response(frequencies)
        # The pole list holds the samples only roughly. That error also outweighs all rounding.
        unseen = 10 * ROUGHLY * np.linalg.norm(samples, axis=1).max() * np.linalg.norm(inverse, axis=1).max()
        defect = _BETWEEN_SAMPLES * _distance_from_identity(side.gram(samples, inverse), side.square) + unseen
        if defect <= _GOOD_FIT:
            return fit._replace(defect=float(defect))
    return None


def _distance_from_identity(gram: Array, layout: Layout) -> float:
    """Gershgorin's bound, for Hermitian matrices that are given by their lower entries."""
    is_diagonal = layout.rows == layout.columns
    rows, columns = layout.sums(abs(gram - is_diagonal) * np.where(is_diagonal, 0.5, 1))
    return float((rows + columns).max())
