"""The parametrization of all stabilizing controllers with a pattern, in terms of any factorization."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import control as ct
import numpy as np

from normopt.convert import PatternLike, WeightLike, to_control
from normopt.errors import InvalidProblemError, SolverError, guarded, listed
from normopt.lti.arrays import Array, frozen, or_one
from normopt.lti.models.scaling import balance_plant
from normopt.lti.system import System
from normopt.paper.factorization import DCF, factors_for, require_dcf, require_same_plant
from normopt.paper.factorization import dcf as default_dcf
from normopt.paper.network import Network
from normopt.problem import Problem, require_no_model, require_rational, with_default_signals
from normopt.sparsity.stations import StationGraph
from normopt.youla.affine import ObserverLoop
from normopt.youla.equation import SOLVED, Change, kronecker, leak, vectorized
from normopt.youla.factors import Factors
from normopt.youla.gains import quadratic_gains, stabilizing_gains


class SparsityEquation:
    """The equation ``Phi (Mt' kron M) vec Q = -Phi vec(Xt Mt)``.

    A stable Q solves it exactly when ``dcf.controller(Q)`` has the pattern.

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
        """The system ``Phi (Mt' kron M)`` that multiplies ``vec Q``."""
        factors = self.dcf.factors
        return to_control(kronecker(factors.factor("M"), factors.factor("Mt")).scaled(self._forbidden), self.dcf.dt)

    def right_side(self, form: str = "Xt Mt") -> ct.StateSpace:
        """Return ``-Phi vec(Xt Mt)``. With ``form="M X"``, return ``-Phi vec(M X)``, which is equal."""
        if form not in ("Xt Mt", "M X"):
            raise InvalidProblemError(f'form must be "Xt Mt" or "M X"; got {form!r}.')
        first, second = map(self.dcf.factors.factor, form.split())
        return to_control(vectorized(first @ second).scaled(-self._forbidden), self.dcf.dt)

    def __call__(self, Q: WeightLike, point: complex, form: str = "Xt Mt") -> Array:
        """Return the left side minus the right side, as a vector, at one value of s or z."""
        parameter = self.dcf.network.read_controller(Q, "Q")
        vec_Q = parameter.at(np.array([point], dtype=complex))[0].ravel(order="F")
        return self.coefficient(point, squeeze=False) @ vec_Q - self.right_side(form)(point, squeeze=False)[:, 0]

    @guarded
    def residual(self, Q: WeightLike) -> float:
        """Return the residual's peak over frequency, relative to that of the equation's terms, in balanced units."""
        network = self.dcf.network
        _, units = network.balanced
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
        Stable systems with stable inverses.
    null_basis : StateSpace
        The columns of ``Ut' kron U`` that the pattern selects. They are a stable basis of the null space, and have no
        unstable zero.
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
        """Return the relative residual of the sparsity equation; see `SparsityEquation.residual`."""
        return self.equation.residual(Q)

    @guarded
    def Q(self, Qs: WeightLike = 0) -> ct.StateSpace:
        """Return the solution ``Q0 + U Qs Ut``."""
        return self.equation.dcf.network.as_controller(self._change.applied(self._read_Qs(Qs)))

    @guarded
    def controller(self, Qs: WeightLike = 0) -> ct.StateSpace:
        """Return the stabilizing controller ``dcf.controller(Q(Qs))``, realized with exact zeros off the pattern."""
        free = self._read_Qs(Qs)
        network = self.equation.dcf.network
        return network.sparse_controller(
            self._graph, self._change.source, lambda station: free[station.controls, station.reads]
        )

    @guarded
    def parameter(self, K: WeightLike) -> ct.StateSpace:
        """Return the Qs for which ``controller(Qs)`` is the given stabilizing controller with the pattern."""
        network = self.equation.dcf.network
        Qs = self._change.source.parameter(network.read_stabilizing(K))
        self._require_pattern(Qs, "K")
        return network.as_controller(Qs)

    def _read_Qs(self, Qs: WeightLike) -> System:
        system = self.equation.dcf.network.read_stable(Qs, "Qs")
        self._require_pattern(system, "Qs")
        return system

    def _require_pattern(self, Qs: System, name: str) -> None:
        """Refuse a Qs that has more than rounding errors in a forbidden entry."""
        factors = self._change.source
        _, units = self.equation.dcf.network.balanced
        scale = 1 / np.outer(units.controls, units.measurements)
        frequencies = factors.frequencies(Qs)
        gains = abs(Qs.response(frequencies)).max(axis=0) * scale
        # The Qs of the central controller is zero up to rounding, so its size alone cannot serve as the reference.
        peak_of_X = (abs(factors.factor("X").response(frequencies)) * scale).max()
        reference = or_one(np.array(max(gains.max(), 1e-3 * peak_of_X)))
        violations = np.argwhere((gains / reference > 10 * SOLVED) & ~self.equation.pattern)
        if len(violations):
            places = listed(f"[{i}, {j}]" for i, j in violations)
            raise InvalidProblemError(f"{name} does not have the pattern: it must be zero at {places}.")


@guarded
def sparse_youla(dcf: DCF, pattern: PatternLike, *, decay: float | None = None) -> SparseYoula:
    """Solve the sparsity equation of a factorization, and so give every stabilizing controller with the pattern.

    Parameters
    ----------
    dcf : DCF
        Any factorization; it need not have the pattern.
    pattern : array_like
    decay : float, optional
        The stability margin of the poles of Q0, U and Ut. By default it is that of `dcf`.

    Raises
    ------
    NotQuadraticallyInvariantError
    NotStabilizableError
        If the equation has no stable solution.
    """
    equation = SparsityEquation(dcf, pattern)
    network = dcf.network
    graph = network.graph(pattern)
    decay = dcf.decay if decay is None else network.decay(decay)
    graph.require_stabilizable(decay)
    if not (dcf.factors.left.is_stable(decay) and dcf.factors.right.is_stable(decay)):
        raise InvalidProblemError(f"The factors of dcf lack a decay of {decay:g}. Build it with the same decay.")
    sparse_factors = Factors.from_gains(network.G, *stabilizing_gains(graph, decay))
    solutions = SparseYoula(equation, graph, Change(dcf.factors, sparse_factors))
    stable = sparse_factors.left.is_stable(decay) and sparse_factors.right.is_stable(decay)
    if not (stable and solutions.residual(solutions.Q0) < SOLVED):
        raise SolverError(
            "Rounding spoiled the solution of the sparsity equation. The plant is close to having a fixed mode; "
            "ask for less decay, or pass G in coordinates that show its zeros."
        )
    return solutions


@guarded
def model_matching(problem: Problem, dcf: DCF | None = None) -> tuple[ct.StateSpace, ct.StateSpace, ct.StateSpace]:
    """Return the stable (T1, T2, T3) for which the closed loop under ``dcf.controller(Q)`` is ``T1 + T2 Q T3``.

    Parameters
    ----------
    problem : Problem
    dcf : DCF, optional
        A factorization of ``problem.G``. By default ``normopt.dcf(problem.G, problem.pattern)``, which has the
        pattern. With a `dcf` given, the problem's pattern plays no part.
    """
    problem = with_default_signals(require_rational(problem, "model_matching"))
    require_no_model(problem, "model_matching")
    if dcf is None:
        dcf = default_dcf(problem.G, problem.pattern)
    plant, units = balance_plant(problem.plant)
    graph = Network.of(problem).graph(None)
    graph.require_stabilizable()
    given = factors_for(problem, dcf, units)
    observer_loop = ObserverLoop.of(plant, *quadratic_gains(plant, graph))
    require_same_plant(given, observer_loop.factors)
    loop = observer_loop.in_terms_of(given)
    T1 = loop.T1.scaled(units.gain)
    T2 = loop.T2.scaled(units.gain, 1 / units.controls)
    T3 = loop.T3.scaled(1 / units.measurements)
    names = problem.names
    return (
        to_control(T1, problem.dt, names.w, names.z),
        to_control(T2, problem.dt, names.u, names.z),
        to_control(T3, problem.dt, names.w, names.y),
    )
