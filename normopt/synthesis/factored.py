"""Synthesis on a factorization of the user's choice.

Its Q and the library's own Qs are tied by ``Q = Q0 + U Qs Ut``. Read backwards, that gives T1, T2 and T3 for the
user's Q without cancelling an unstable pole, and turns any solution into a Qs, from which the stations are built.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from normopt.basis.functions import Expansion, sample
from normopt.basis.grid import quadrature
from normopt.budget import Budget
from normopt.errors import InfeasibleError
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.paper.factorization import DCF, factors_for, require_same_plant
from normopt.solvers import generic
from normopt.solvers.equations import Equations
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples
from normopt.synthesis import h2, hinf
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.rounds import Candidate, Options, Progress, Round
from normopt.synthesis.search import rounds
from normopt.youla.affine import ObserverLoop
from normopt.youla.equation import Change, has_pattern, tap_equation
from normopt.youla.factors import Factors
from normopt.youla.gains import stabilizing_gains

# Rows of the sampled equation whose singular values fall this far below the largest are redundant.
_REDUNDANT = 1e-11
# The basis holds a solution when the least relative residual is below this.
_CONSISTENT = 1e-9


@dataclass(frozen=True, eq=False)
class Factored:
    balanced: BalancedProblem
    dcf: DCF | None  # None stands for the library's own
    equality: bool

    @staticmethod
    def of(balanced: BalancedProblem, dcf: DCF | None, equality: bool) -> Factored:
        if dcf is not None:
            units, own = balanced.units, balanced.dcf(*stabilizing_gains(balanced.graph)).factors
            require_same_plant(
                factors_for(balanced.problem, dcf, units), own.scaled(units.controls, units.measurements)
            )
        return Factored(balanced, dcf, equality)

    @property
    def _given(self) -> Factors | None:
        units = self.balanced.units
        return None if self.dcf is None else self.dcf.factors.scaled(units.controls, units.measurements)

    def _own(self, youla: Parametrization) -> ObserverLoop:
        """The loop with every channel of the plant, also those that have no link."""
        balanced = self.balanced
        return ObserverLoop.of(
            balanced.units.applied(balanced.problem.plant), *balanced.wide_gains(youla.loop.F, youla.loop.L)
        )

    def solves_directly(self, options: Options) -> bool:
        """Whether the basis spans the user's Q itself. Otherwise it spans Qs, and Q is worked out afterwards."""
        if self.equality:
            return True
        given = self._given
        return options.poles is not None and given is not None and has_pattern(given, self.balanced.problem.pattern)

    def rounds(self, youla: Parametrization, norm: str, options: Options) -> Iterator[Round]:
        """One solve for the user's Q. The bound does not depend on the factorization, so the usual search gives it."""
        own, given, pattern, balanced = self._own(youla), self._given, self.balanced.problem.pattern, self.balanced
        change = Change(own.factors, given or own.factors)  # from the user's Q to Qs
        back, progress = change.reverse, Progress(options.tol, patience=2)
        if youla.matching.regular or options.poles is None:
            progress.settle(rounds(youla, norm, replace(options, poles=None, solver=None)))
        poles = options.poles
        if poles is None:
            assert progress.best is not None
            poles = np.concatenate([progress.best.Q.poles, *(part.poles for part in (back.Q0, back.U, back.Ut))])
        constant = youla.matching.constant
        if constant is not None:
            constant = back.Q0.D + back.U.D[:, balanced.controls] @ constant @ back.Ut.D[balanced.measurements]
        matching = ModelMatching(own if given is None else own.in_terms_of(given), pattern, constant, regular=False)
        lags = balanced.problem.lags
        if lags.any() and not self.equality:
            matching = replace(matching, equations=Equations.of(*tap_equation(change.source, pattern, lags)))
        if self.equality:
            equations = _equations(change.source, pattern, lags, constant, poles, options.budget)
            matching = replace(matching, mask=np.ones_like(pattern), equations=equations)
            options = replace(options, solver=options.solver or generic.DEFAULT_SOLVER)
        Q, value = (
            h2.solve(matching, poles, options)[:2]
            if norm == "h2"
            else hinf.Fit.of(matching, poles, options).polished(options)
        )
        yield Round(Candidate(youla, self._as_own(change, Q), value, solved=Q), (progress.bound,))

    def _as_own(self, change: Change, Q: Expansion) -> Expansion:
        """``Qs = Q0 + U Q Ut`` in functions that hold it exactly. What lies off the pattern is rounding, and goes."""
        balanced, parts = self.balanced, (change.Q0, change.U, change.Ut)
        poles = np.concatenate([Q.poles, *(part.poles for part in parts)])

        def response(frequencies: Array) -> Array:
            Q0, U, Ut = (part.response(frequencies) for part in parts)
            return Q0 + U @ Q.response(frequencies) @ Ut

        constant = change.Q0.D + change.U.D @ Q.coefficients[0] @ change.Ut.D
        Qs = Expansion.fitted(response, constant, poles, Q.discrete)
        return replace(
            Qs, coefficients=Qs.coefficients[:, balanced.controls][:, :, balanced.measurements] * balanced.mask
        )

    def result(self, candidate: Candidate) -> tuple[DCF, Expansion | System]:
        """The factorization that the design refers to, and its Q in the user's units."""
        balanced, units = self.balanced, self.balanced.units
        own = balanced.dcf(candidate.youla.loop.F, candidate.youla.loop.L)
        if candidate.solved is not None:
            coefficients = units.controls[:, None] * candidate.solved.coefficients * units.measurements
            return self.dcf or own, replace(candidate.solved, coefficients=coefficients)
        Qs = balanced.widened(candidate.Q)
        if self.dcf is None:
            return own, Qs
        return self.dcf, Change(self.dcf.factors, own.factors).applied(
            Qs.realized() if isinstance(Qs, Expansion) else Qs
        )


def _equations(
    factors: Factors, pattern: Array, lags: Array, constant: Array | None, poles: Array, budget: Budget
) -> Equations:
    """The sparsity equation on the coefficients of a full Q, with its redundant rows removed.

    The residual is a rational function with known poles, so it vanishes everywhere if it does on their grid.
    """
    discrete, first = factors.left.discrete, int(constant is not None)
    M, Mt, Xt = (factors.factor(name) for name in ("M", "Mt", "Xt"))
    frequencies = np.append(
        quadrature(np.concatenate([poles, M.poles, Xt.poles, Mt.poles]), discrete).frequencies, np.inf
    )
    budget.reserve(100.0 * len(frequencies) * (len(poles) + 1) * pattern.size**2, "The sparsity equation")
    M_, Mt_, Xt_ = (part.response(frequencies) for part in (M, Mt, Xt))
    offset = (Xt_ if constant is None else Xt_ + M_ @ constant) @ Mt_
    terms = Samples(offset, M_, Mt_, np.ones(len(frequencies)))
    slopes = generic.effects(terms, sample(poles, frequencies, discrete)[:, first:], np.ones_like(pattern))
    A, b = slopes[:, ~pattern].reshape(-1, slopes.shape[-1]), -offset[:, ~pattern].ravel()
    A, b = np.vstack([A.real, A.imag]), np.concatenate([b.real, b.imag])
    if lags.any():
        early, values = tap_equation(factors, np.ones_like(pattern), lags)
        A, b = np.vstack([A, np.pad(early, ((0, 0), (0, A.shape[1] - early.shape[1])))]), np.append(b, values)
    lengths = np.linalg.norm(slopes.reshape(-1, slopes.shape[-1]), axis=0)
    U, values, Vt = np.linalg.svd(A / lengths, full_matrices=False)
    keep = values > _REDUNDANT
    x = Vt[keep].T @ (U[:, keep].T @ b / values[keep]) / lengths
    residual = np.linalg.norm(A @ x - b) / (np.linalg.norm(offset) or 1.0)
    if residual > _CONSISTENT:
        raise InfeasibleError(
            f"This basis holds no solution of the sparsity equation: the least relative residual is {residual:.1e}, "
            'so the controller would leak outside the pattern. Use sparsity="eliminate", leave the basis to be '
            "chosen, or pair a long enough FIR basis with a deadbeat factorization."
        )
    rows = np.linalg.qr((Vt[keep] * lengths).T)[0].T
    return Equations(rows, rows @ x)
