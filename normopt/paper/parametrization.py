"""Every stabilizing controller with a pattern, in terms of any factorization."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np

from normopt.convert import PatternLike, WeightLike, to_control
from normopt.errors import InvalidProblemError, SolverError, guarded, listed
from normopt.lti.arrays import Array, frozen, or_one
from normopt.lti.scaling import balance_plant
from normopt.lti.system import System
from normopt.paper.factorization import DCF, factors_for, require_dcf, require_same_plant
from normopt.paper.factorization import dcf as default_dcf
from normopt.paper.network import Network
from normopt.problem import Problem, require_no_model, require_problem
from normopt.sparsity.stations import StationGraph
from normopt.youla.affine import ObserverLoop
from normopt.youla.equation import SOLVED, Change, kronecker, leak, vectorized
from normopt.youla.factors import Factors
from normopt.youla.gains import quadratic_gains, stabilizing_gains


class SparsityEquation:
    """``Phi (Mt' kron M) vec Q = -Phi vec(Xt Mt)``. For a stable Q it says that ``dcf.controller(Q)`` has the pattern.

    `vec` stacks columns, and ``Phi = I - diag(vec pattern)`` keeps the forbidden entries.

    Parameters
    ----------
    dcf : DCF
    pattern : array_like
    """

    def __init__(self, dcf: DCF, pattern: PatternLike) -> None:
        self.dcf = require_dcf(dcf)
        self.pattern: Array = frozen(dcf.network.pattern(pattern), bool)

    @property
    def Phi(self) -> Array:
        return np.diag(self._forbidden)

    @property
    def _forbidden(self) -> Array:
        return (~self.pattern).ravel(order="F").astype(float)

    @property
    def coefficient(self) -> ct.StateSpace:
        """``Phi (Mt' kron M)``."""
        factors = self.dcf.factors
        return to_control(kronecker(factors.factor("M"), factors.factor("Mt")).scaled(self._forbidden), self.dcf.dt)

    def right_side(self, form: str = "Xt Mt") -> ct.StateSpace:
        """``-Phi vec(Xt Mt)``, or with ``form="M X"`` the equal ``-Phi vec(M X)``."""
        if form not in ("Xt Mt", "M X"):
            raise InvalidProblemError(f'form must be "Xt Mt" or "M X"; got {form!r}.')
        first, second = map(self.dcf.factors.factor, form.split())
        return to_control(vectorized(first @ second).scaled(-self._forbidden), self.dcf.dt)

    def __call__(self, Q: WeightLike, point: complex, form: str = "Xt Mt") -> Array:
        """The left side less the right side, as a vector, at one value of s or z."""
        value = self.dcf.network.read_gain(Q, "Q").at(np.array([point], dtype=complex))[0].ravel(order="F")
        return self.coefficient(point, squeeze=False) @ value - self.right_side(form)(point, squeeze=False)[:, 0]

    @guarded
    def residual(self, Q: WeightLike) -> float:
        """The peak of the residual over frequency, relative to the peak of the equation's terms, in balanced units."""
        network, units = self.dcf.network, self.dcf.network.balanced[1]
        scaled = network.read_stable(Q, "Q").scaled(1 / units.controls, 1 / units.measurements)
        return leak(network.in_balanced_units(self.dcf.factors), self.pattern, scaled)


@dataclass(frozen=True, eq=False, repr=False)
class SparseYoula:
    """All stable solutions ``Q = Q0 + U Qs Ut`` of a sparsity equation, where Qs is stable and has the pattern.

    Attributes
    ----------
    equation : SparsityEquation
    Q0 : StateSpace
        A stable solution.
    U, Ut : StateSpace
        Stable, with stable inverses.
    null_basis : StateSpace
        The columns of ``Ut' kron U`` that the pattern selects: a stable basis of the null space with no unstable zero.
    """

    equation: SparsityEquation
    _graph: StationGraph
    _change: Change

    def __repr__(self) -> str:
        return f"<SparseYoula: {self.equation.pattern.sum()} free entries, for {self.equation.dcf!r}>"

    @cached_property
    def Q0(self) -> ct.StateSpace:
        return self.equation.dcf.network.as_controller(self._change.Q0)

    @cached_property
    def U(self) -> ct.StateSpace:
        return to_control(self._change.U, self.equation.dcf.dt)

    @cached_property
    def Ut(self) -> ct.StateSpace:
        return to_control(self._change.Ut, self.equation.dcf.dt)

    @cached_property
    def null_basis(self) -> ct.StateSpace:
        allowed = self.equation.pattern.ravel(order="F")
        return to_control(kronecker(self._change.U, self._change.Ut)[:, allowed].pruned(), self.equation.dcf.dt)

    def residual(self, Q: WeightLike) -> float:
        """The relative residual of the sparsity equation; see `SparsityEquation.residual`."""
        return self.equation.residual(Q)

    @guarded
    def Q(self, Qs: WeightLike = 0) -> ct.StateSpace:
        """The solution ``Q0 + U Qs Ut``."""
        return self.equation.dcf.network.as_controller(self._change.applied(self._free(Qs)))

    @guarded
    def controller(self, Qs: WeightLike = 0) -> ct.StateSpace:
        """The stabilizing controller ``dcf.controller(Q(Qs))``, realized with exact zeros off the pattern."""
        free = self._free(Qs)
        network = self.equation.dcf.network
        return network.sparse_controller(
            self._graph, self._change.source, lambda station: free[station.controls, station.reads]
        )

    @guarded
    def parameter(self, K: WeightLike) -> ct.StateSpace:
        """The Qs for which ``controller(Qs)`` is the given stabilizing controller with the pattern."""
        dcf = self.equation.dcf
        return dcf.network.as_controller(
            self._in_pattern(self._change.source.parameter(dcf.network.read_stabilizing(K)), "K")
        )

    def _free(self, Qs: WeightLike) -> System:
        return self._in_pattern(self.equation.dcf.network.read_stable(Qs, "Qs"), "Qs")

    def _in_pattern(self, Qs: System, name: str) -> System:
        source, units = self._change.source, self.equation.dcf.network.balanced[1]
        scale, frequencies = 1 / np.outer(units.controls, units.measurements), source.frequencies(Qs)
        gains = abs(Qs.response(frequencies)).max(axis=0) * scale
        # The Qs of the central controller is zero up to rounding, so its size alone is no yardstick.
        yardstick = max(gains.max(), 1e-3 * (abs(source.factor("X").response(frequencies)) * scale).max())
        if len(leaks := np.argwhere((gains / or_one(np.array(yardstick)) > 10 * SOLVED) & ~self.equation.pattern)):
            places = listed(f"[{i}, {j}]" for i, j in leaks)
            raise InvalidProblemError(f"{name} does not have the pattern: it must be zero at {places}.")
        return Qs


@guarded
def sparse_youla(dcf: DCF, pattern: PatternLike, *, decay: float | None = None) -> SparseYoula:
    """Solve the sparsity equation of a factorization, and so give every stabilizing controller with the pattern.

    Parameters
    ----------
    dcf : DCF
        Any factorization; it need not have the pattern.
    pattern : array_like
    decay : float, optional
        The margin of the poles of Q0, U and Ut. By default that of `dcf`.

    Raises
    ------
    NotQuadraticallyInvariantError
    NotStabilizableError
        If the equation has no stable solution.
    """
    equation, network = SparsityEquation(dcf, pattern), dcf.network
    graph, decay = network.graph(pattern), dcf.decay if decay is None else network.decay(decay)
    graph.require_stabilizable(decay)
    if not (dcf.factors.left.is_stable(decay) and dcf.factors.right.is_stable(decay)):
        raise InvalidProblemError(f"The factors of dcf lack a decay of {decay:g}. Build it with the same decay.")
    own = Factors.from_gains(network.G, *stabilizing_gains(graph, decay))
    result = SparseYoula(equation, graph, Change(dcf.factors, own))
    if not (own.left.is_stable(decay) and own.right.is_stable(decay) and result.residual(result.Q0) < SOLVED):
        raise SolverError(
            "Rounding spoiled the solution of the sparsity equation. The plant is close to having a fixed mode; "
            "ask for less decay, or pass G in coordinates that show its zeros."
        )
    return result


@guarded
def model_matching(problem: Problem, dcf: DCF | None = None) -> tuple[ct.StateSpace, ct.StateSpace, ct.StateSpace]:
    """The stable (T1, T2, T3) for which the closed loop under ``dcf.controller(Q)`` is ``T1 + T2 Q T3``.

    Parameters
    ----------
    problem : Problem
    dcf : DCF, optional
        A factorization of ``problem.G``. By default ``normopt.dcf(problem.G, problem.pattern)``, which has the
        pattern. With a `dcf` given, the problem's pattern plays no part.
    """
    require_no_model(problem := require_problem(problem).weighted, "model_matching")
    if dcf is None:
        dcf = default_dcf(problem.G, problem.pattern)
    (plant, units), names = balance_plant(problem.plant), problem.names
    graph = Network.of(problem).graph(None)
    graph.require_stabilizable()
    given, own = factors_for(problem, dcf, units), ObserverLoop.of(plant, *quadratic_gains(plant, graph))
    require_same_plant(given, own.factors)
    loop = own.in_terms_of(given)
    T2, T3 = loop.T2.scaled(units.gain, 1 / units.controls), loop.T3.scaled(1 / units.measurements)
    return (
        to_control(loop.T1.scaled(units.gain), problem.dt, names.w, names.z),
        to_control(T2, problem.dt, names.u, names.z),
        to_control(T3, problem.dt, names.w, names.y),
    )
