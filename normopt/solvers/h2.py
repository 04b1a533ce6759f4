"""The H2 problem: a least-squares QP."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.budget import Budget
from normopt.lti.analysis.decisions import ROUNDING
from normopt.lti.arrays import Array, adjoint, sizes
from normopt.solvers.conjugate_gradients import LinearSystem, Residual, conjugate_gradients
from normopt.solvers.equations import Equations, admissible
from normopt.solvers.samples import Cholesky, Samples, combine, gram, gram_bytes, moments, scatter

# Up to this many unknowns the Hessian is formed at once; up to the second number, if conjugate gradients stall.
_DIRECT = 300
_DIRECT_AT_NEED = 6000
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Whitening:
    """At each frequency, a and b with ``(T2* T2)^-1 = a a*`` and ``(T3 T3*)^-1 = b* b``.

    They are triangular in the order of the stations. For a triangular pattern ``Q -> a Q b`` therefore keeps the
    pattern, and undoes the weights of the Hessian frequency by frequency.
    """

    a: Array
    b: Array
    left: Array  # T2* T2
    right: Array  # T3 T3*

    @staticmethod
    def of(left: Array, right: Array, mask: Array) -> Whitening:
        # Best informed control first, and most widely read measurement first.
        a = adjoint(_inverse_factor(left, np.argsort(-mask.sum(axis=1), kind="stable")))
        b = _inverse_factor(right, np.argsort(-mask.sum(axis=0), kind="stable"))
        return Whitening(a, b, left, right)

    @cached_property
    def blur(self) -> Array:
        """At each frequency, the share by which rounding can make ``|T2 a q b T3|^2`` differ from ``|q|^2``."""
        columns, rows = (np.sqrt(np.einsum("fii->fi", gram).real) for gram in (self.left, self.right))
        return ROUNDING * (sizes(columns[:, None, :] @ abs(self.a)) ** 2 + sizes(abs(self.b) @ rows[:, :, None]) ** 2)

    @cached_property
    def _adjoints(self) -> tuple[Array, Array]:
        return adjoint(self.a), adjoint(self.b)

    def forward(self, gradient: Array) -> Array:
        return self._adjoints[0] @ gradient @ self._adjoints[1]

    def backward(self, whitened: Array) -> Array:
        return self.a @ whitened @ self.b


def with_blur(squares: Array, blur: Array) -> Array:
    """Raise the squares by the share that rounding may have taken from them."""
    return squares / (1 - blur) if (blur < 1).all() else np.full(len(squares), np.inf)


def _inverse_factor(matrices: Array, order: Array) -> Array:
    back = np.argsort(order)
    return np.linalg.inv(np.linalg.cholesky(matrices[:, order][:, :, order]))[:, back][:, :, back]


class LeastSquares:
    """Minimizes ``sum_f weight ||E + T2 Q T3||^2`` over Q in one basis, for any E."""

    def __init__(
        self,
        samples: Samples,
        functions: Array,
        mask: Array,
        budget: Budget,
        regular: bool = True,
        equations: Equations | None = None,
    ) -> None:
        """Without `regular`, T2 or T3 may lose rank, which rules out whitening and so conjugate gradients.

        Q is a change that keeps any `equations`.
        """
        self.samples = samples
        self.functions = functions
        self.mask = mask
        self.budget = budget
        self.regular = regular
        self.equations = equations
        self.weighted = functions * samples.weights[:, None]
        self.unknowns = functions.shape[1] * int(mask.sum())
        self.hessian_bytes = gram_bytes(len(functions), functions.shape[1], int(mask.sum()), equations)
        self._factor: Cholesky | None = None

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening.of(self.samples.left, self.samples.right, self.mask)

    def whitened(self, gradient: Array) -> Array:
        return self.whitening.forward(gradient)

    def unwhitened(self, whitened: Array) -> Array:
        return self.whitening.backward(whitened)

    def energies(self, gradient: Array) -> Array:
        """Samples of a rational function that bounds ``<gradient, Q>^2 / |T2 Q T3|^2``. Rounding is counted."""
        return with_blur(sizes(self.whitened(gradient)) ** 2, self.whitening.blur)

    def gradient(self, E: Array) -> Array:
        return self._within(moments(self.weighted, self.samples.pulled_back(E)))

    def _within(self, X: Array) -> Array:
        return admissible(X, self.mask, self.equations, share=0.0)

    def hessian(self) -> Array:
        """Form the upper triangle of the Hessian."""
        self.budget.reserve(self.hessian_bytes, "The Hessian of the H2 problem")
        left = self.samples.left * self.samples.weights[:, None, None]
        return gram(self.functions, self.mask.nonzero(), left, self.samples.right)

    @cached_property
    def kept_hessian(self) -> Array:
        return self.hessian()

    def applied(self, X: Array) -> Array:
        """The Hessian times X, before the mask."""
        return moments(self.weighted, self.samples.left @ combine(self.functions, X) @ self.samples.right)

    def solve(self, E: Array, accuracy: float) -> Array:
        """Coefficients whose cost exceeds the least by about the share `accuracy` of it, at most."""
        return self._least(self.gradient(E), self.samples.inner(E, E), accuracy)

    def _least(self, gradient: Array, cost: float, accuracy: float) -> Array:
        if not gradient.any():
            return gradient
        if self.regular and self.unknowns > _DIRECT and self._factor is None:
            X, converged = self._conjugate_gradients(gradient, cost, accuracy)
            if converged or self.unknowns > _DIRECT_AT_NEED or self.hessian_bytes > self.budget.memory:
                return X
        return self._newton(gradient)

    def descent(self, pulled: Array, start: Array, accuracy: float) -> Array:
        """`solve` for the E with ``T2* E T3* = pulled``, from a `start`."""
        whitened = self.whitening.forward(pulled)
        gradient = self._within(moments(self.weighted, pulled) + self.applied(start))
        return start + self._least(gradient, self.samples.inner(whitened, whitened), accuracy)

    def _newton(self, gradient: Array) -> Array:
        self._factor = self._factor or Cholesky(self.hessian(), self.equations)
        return scatter(-self._factor.solve(gradient[:, self.mask].ravel()), self.mask)

    def _conjugate_gradients(self, gradient: Array, cost: float, accuracy: float) -> tuple[Array, bool]:
        shape = gradient.shape
        floor = 1e-12 * cost  # the running cost is a difference, and means nothing below this

        def apply(x: Array) -> Array:
            return self._within(self.applied(x.reshape(shape))).ravel()

        def precondition(x: Array) -> Array:
            whitened = self.whitened(combine(self.functions, x.reshape(shape))) * self.mask
            return self._within(moments(self.weighted, self.unwhitened(whitened))).ravel()

        def is_small(residual: Residual) -> bool:
            return residual.energy <= accuracy * max(cost - residual.decrease, floor)

        system = LinearSystem(apply, precondition, self.unknowns)
        steps = _MOST_STEPS if self.unknowns <= _DIRECT_AT_NEED else 10 * _MOST_STEPS
        start = np.zeros(gradient.size)
        x, converged = conjugate_gradients(system, start, -gradient.ravel(), is_small, steps, self.budget)
        return x.reshape(shape), converged

    def slope(self, pulled: Array, spanning: Array) -> Array:
        """Samples of g, the stable part of ``pulled = T2* E T3*`` in the admissible directions.

        The `spanning` functions hold it, and begin with those that the equations speak of.
        """
        return combine(spanning, self._within(moments(spanning * self.samples.weights[:, None], pulled)))

    def steepness(self, pulled: Array, spanning: Array) -> float:
        """The most that ``<pulled, Q>`` can be, for an admissible Q with ``||T2 Q T3|| = 1``. Rounding is counted."""
        return float(np.sqrt(self.samples.weights @ self.energies(self.slope(pulled, spanning))))

    def with_slope_of(self, pulled: Array, spanning: Array) -> Array:
        """The E for which ``T2* E T3*`` is exactly the g of `pulled`, through the pseudo-inverses of T2 and T3."""
        white = self.whitening
        return self.samples.T2 @ white.backward(white.forward(self.slope(pulled, spanning))) @ self.samples.T3
