"""Synthesis on a factorization of the user's choice.

Its Q and the Qs of the library's factorization are tied by ``Q = Q0 + U Qs Ut``. Read backwards, that gives T1, T2 and
T3 for the user's Q without cancelling an unstable pole. It also turns any solution into a Qs, from which the stations
are built.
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
    """A problem with the factorization that its design refers to."""

    balanced: BalancedProblem
    dcf: DCF | None  # None stands for the library's factorization
    equality: bool  # whether the sparsity equation is stated as equations on a full Q

    @staticmethod
    def of(balanced: BalancedProblem, dcf: DCF | None, equality: bool) -> Factored:
        if dcf is not None:
            units = balanced.units
            library = balanced.dcf(*stabilizing_gains(balanced.graph)).factors
            given = factors_for(balanced.problem, dcf, units)
            require_same_plant(given, library.scaled(units.controls, units.measurements))
        return Factored(balanced, dcf, equality)

    @property
    def _given(self) -> Factors | None:
        units = self.balanced.units
        return None if self.dcf is None else self.dcf.factors.scaled(units.controls, units.measurements)

    def _library_loop(self, youla: Parametrization) -> ObserverLoop:
        """Return the loop of the library's factorization on every channel, also on those that have no link."""
        balanced = self.balanced
        F, L = balanced.wide_gains(youla.loop.F, youla.loop.L)
        return ObserverLoop.of(balanced.units.applied(balanced.problem.plant), F, L)

    def solves_directly(self, options: Options) -> bool:
        """Whether the basis spans the user's Q itself. Otherwise it spans Qs, and Q is worked out afterwards."""
        if self.equality:
            return True
        given = self._given
        return options.poles is not None and given is not None and has_pattern(given, self.balanced.problem.pattern)

    def rounds(self, youla: Parametrization, norm: str, options: Options) -> Iterator[Round]:
        """Solve once for the user's Q. The bound holds for every factorization, so the usual search gives it."""
        balanced = self.balanced
        pattern = balanced.problem.pattern
        library = self._library_loop(youla)
        given = self._given
        change = Change(library.factors, given or library.factors)  # from the user's Q to Qs
        back = change.reverse
        progress = Progress(options.tol, patience=2)
        if youla.matching.regular or options.poles is None:
            progress.settle(rounds(youla, norm, replace(options, poles=None, solver=None)))
        poles = options.poles
        if poles is None:
            assert progress.best is not None
            poles = np.concatenate([progress.best.Q.poles, back.Q0.poles, back.U.poles, back.Ut.poles])
        constant = youla.matching.constant
        if constant is not None:
            constant = back.Q0.D + back.U.D[:, balanced.controls] @ constant @ back.Ut.D[balanced.measurements]
        loop = library if given is None else library.in_terms_of(given)
        matching = ModelMatching(loop, pattern, constant, regular=False)
        lags = balanced.problem.lags
        if lags.any() and not self.equality:
            matching = replace(matching, equations=Equations.of(*tap_equation(change.source, pattern, lags)))
        if self.equality:
            equations = _equations(change.source, pattern, lags, constant, poles, options.budget)
            matching = replace(matching, mask=np.ones_like(pattern), equations=equations)
            options = replace(options, solver=options.solver or generic.DEFAULT_SOLVER)
        if norm == "h2":
            Q, value, _ = h2.solve(matching, poles, options)
        else:
            Q, value = hinf.Fit.of(matching, poles, options).polished(options)
        yield Round(Candidate(youla, self._as_library_Q(change, Q), value, solved=Q), (progress.bound,))

    def _as_library_Q(self, change: Change, Q: Expansion) -> Expansion:
        """Expand ``Qs = Q0 + U Q Ut`` in functions that hold it exactly. Rounding errors off the pattern are cut."""
        balanced = self.balanced
        systems = change.Q0, change.U, change.Ut
        poles = np.concatenate([Q.poles, *(system.poles for system in systems)])

        def response(frequencies: Array) -> Array:
            Q0, U, Ut = (system.response(frequencies) for system in systems)
            return Q0 + U @ Q.response(frequencies) @ Ut

        constant = change.Q0.D + change.U.D @ Q.coefficients[0] @ change.Ut.D
        Qs = Expansion.fitted(response, constant, poles, Q.discrete)
        linked = Qs.coefficients[:, balanced.controls][:, :, balanced.measurements]
        return replace(Qs, coefficients=linked * balanced.mask)

    def result(self, candidate: Candidate) -> tuple[DCF, Expansion | System]:
        """The factorization that the design refers to, and its Q in the user's units."""
        balanced = self.balanced
        units = balanced.units
        library = balanced.dcf(candidate.youla.loop.F, candidate.youla.loop.L)
        if candidate.solved is not None:
            coefficients = units.controls[:, None] * candidate.solved.coefficients * units.measurements
            return self.dcf or library, replace(candidate.solved, coefficients=coefficients)
        Qs = balanced.widened(candidate.Q)
        if self.dcf is None:
            return library, Qs
        system = Qs.realized() if isinstance(Qs, Expansion) else Qs
        return self.dcf, Change(self.dcf.factors, library.factors).applied(system)


def _equations(
    factors: Factors, pattern: Array, lags: Array, constant: Array | None, poles: Array, budget: Budget
) -> Equations:
    """The sparsity equation on the coefficients of a full Q, with its redundant rows removed.

    The residual is a rational function with known poles, so it vanishes everywhere if it does on their grid.
    """
    discrete = factors.left.discrete
    first = 0 if constant is None else 1  # the first function whose coefficients are free
    M, Mt, Xt = (factors.factor(name) for name in ("M", "Mt", "Xt"))
    grid = quadrature(np.concatenate([poles, M.poles, Xt.poles, Mt.poles]), discrete)
    frequencies = np.append(grid.frequencies, np.inf)
    budget.reserve(100.0 * len(frequencies) * (len(poles) + 1) * pattern.size**2, "The sparsity equation")
    M_, Mt_, Xt_ = (factor.response(frequencies) for factor in (M, Mt, Xt))
    offset = (Xt_ if constant is None else Xt_ + M_ @ constant) @ Mt_
    terms = Samples(offset, M_, Mt_, np.ones(len(frequencies)))
    slopes = generic.effects(terms, sample(poles, frequencies, discrete)[:, first:], np.ones_like(pattern))
    A = slopes[:, ~pattern].reshape(-1, slopes.shape[-1])
    b = -offset[:, ~pattern].ravel()
    A, b = np.vstack([A.real, A.imag]), np.concatenate([b.real, b.imag])
    if lags.any():
        early, values = tap_equation(factors, np.ones_like(pattern), lags)
        A = np.vstack([A, np.pad(early, ((0, 0), (0, A.shape[1] - early.shape[1])))])
        b = np.append(b, values)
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
