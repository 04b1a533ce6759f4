"""Doubly coprime factorizations, and the closed loop in terms of the Youla parameter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import (
    PatternLike,
    SystemLike,
    WeightLike,
    read_gain,
    read_system,
    real_array,
    timebase,
    to_control,
)
from normopt.errors import InvalidProblemError, SolverError, guarded
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.plant import Plant
from normopt.lti.riccati import full_column_rank
from normopt.lti.scaling import Units
from normopt.lti.system import System
from normopt.paper.network import Network, require_stable
from normopt.problem import Problem
from normopt.youla.completion import SAME_PLANT, completed, plant_mismatch
from normopt.youla.equation import SOLVED, has_pattern
from normopt.youla.factors import Factors
from normopt.youla.gains import stabilizing_gains


def _factor(name: str) -> Any:
    def get(self: DCF) -> ct.StateSpace:
        return to_control(self.factors.factor(name), self.dt)

    return property(get, doc=f"The stable factor {name}, as a StateSpace.")


@dataclass(frozen=True, eq=False, repr=False)
class DCF:
    """A doubly coprime factorization ``G = N M^-1 = Mt^-1 Nt``. Build one with `dcf` or `DCF.complete`. ::

        [  Y   X  ] [ M  -Xt ]
        [ -Nt  Mt ] [ N   Yt ]  =  I

    Attributes
    ----------
    M, N, Mt, Nt, X, Y, Xt, Yt : StateSpace
        The eight stable factors.
    G : StateSpace
    dt : float, bool or None
    decay : float
        The stability region that it was built for.
    """

    factors: Factors
    network: Network
    decay: float = 0.0

    M, N, Mt, Nt, X, Y, Xt, Yt = map(_factor, ("M", "N", "Mt", "Nt", "X", "Y", "Xt", "Yt"))

    @property
    def dt(self) -> float | bool | None:
        return self.network.dt

    @property
    def G(self) -> ct.StateSpace:
        return self.network.as_plant()

    def __repr__(self) -> str:
        G = self.network.G
        return f"<DCF of a {G.shape[0]}x{G.shape[1]} plant with {G.order} states, dt={self.dt}>"

    @staticmethod
    @guarded
    def complete(M: WeightLike, N: WeightLike, Mt: WeightLike, Nt: WeightLike, *, decay: float = 0.0) -> DCF:
        """The factorization that contains these four factors; X, Y, Xt and Yt are built for them.

        Raises `InvalidProblemError` if the factors are unstable, not coprime, or of two different plants.
        """
        given = {"M": M, "N": N, "Mt": Mt, "Nt": Nt}
        dt = timebase(**given)
        parts = {name: read_gain(value, name, dt) for name, value in given.items()}
        m, p = parts["N"].shape
        names = tuple(f"u[{j}]" for j in range(p)), tuple(f"y[{i}]" for i in range(m))
        decay = Network(parts["N"], dt, *names).decay(decay)
        for (name, part), shape in zip(parts.items(), [(p, p), (m, p), (m, m), (m, p)], strict=True):
            if part.shape != shape:
                raise InvalidProblemError(f"N is {m}x{p}, so {name} must have the shape {shape}; it has {part.shape}.")
            require_stable(part, name, decay)
        factors, G = completed(parts["M"], parts["N"], parts["Mt"], parts["Nt"], decay)
        return checked_dcf(factors, Network(G, dt, *names), decay)

    @guarded
    def controller(self, Q: WeightLike = 0) -> ct.StateSpace:
        """``K = (Y - Q Nt)^-1 (X + Q Mt)``, which stabilizes G in negative feedback for every stable Q.

        Q is a system or a matrix with a row for each control and a column for each measurement, or 0.
        """
        Q = self.network.read_stable(Q, "Q")
        try:
            K = self.factors.controller(Q)
        except np.linalg.LinAlgError:
            raise InvalidProblemError(
                "Y - Q Nt is singular at infinity, so this Q gives no proper controller. Change its feedthrough."
            ) from None
        if not self.network.loop(K).is_stable():
            raise SolverError("Rounding spoiled this controller: it failed its stability check. Try a smaller Q.")
        return self.network.as_controller(K)

    @guarded
    def parameter(self, K: WeightLike) -> ct.StateSpace:
        """The stable Q for which ``controller(Q)`` is the given stabilizing controller."""
        return self.network.as_controller(self.factors.parameter(self.network.read_stabilizing(K)))

    def bezout_residual(self) -> float:
        """The largest relative error of the Bezout identity over frequency."""
        return self.factors.bezout_residual()


def require_dcf(value: object) -> DCF:
    if not isinstance(value, DCF):
        raise InvalidProblemError(f"Expected a DCF, not {type(value).__name__}. Build one with normopt.dcf(G).")
    return value


def checked_dcf(factors: Factors, network: Network, decay: float) -> DCF:
    residual = factors.bezout_residual() if factors.left.is_stable(decay) and factors.right.is_stable(decay) else np.inf
    if not residual < SOLVED:
        raise SolverError(
            f"Rounding spoiled the factorization (Bezout residual {residual:.1e}). The plant is close to losing "
            "controllability or observability; ask for less decay, or remove the weakest modes."
        )
    return DCF(factors, network, decay)


@guarded
def dcf(
    G: SystemLike,
    pattern: PatternLike = None,
    *,
    state_gain: ArrayLike | None = None,
    observer_gain: ArrayLike | None = None,
    T: ArrayLike | None = None,
    decay: float = 0.0,
) -> DCF:
    """A doubly coprime factorization of G, from a state feedback and an observer.

    Parameters
    ----------
    G : StateSpace or TransferFunction
    pattern : array_like, optional
        If given, the factorization has it: ``controller(Q)`` is in the pattern exactly when Q is.
    state_gain, observer_gain : array_like, optional
        The gains of ``A - B state_gain`` and ``A - observer_gain C``, in the coordinates of a StateSpace G.
        By default they come from Riccati equations with unit weights on the balanced plant.
    T : array_like, optional
        ``[[V, W], [0, U]]`` with V and U invertible. It multiplies ``[[M, -Xt], [N, Yt]]`` from the right.
    decay : float
        The factors' poles lie left of ``-decay``, or in discrete time within the radius ``1 - decay``.

    Raises
    ------
    NotQuadraticallyInvariantError, NotStabilizableError, InvalidProblemError
    """
    own_gains = state_gain is not None or observer_gain is not None
    if own_gains and isinstance(G, ct.TransferFunction):
        raise InvalidProblemError("Gains refer to states, and a TransferFunction has none. Pass G as a StateSpace.")
    network = Network.read(G, keep_states=own_gains)
    system, graph, decay = network.G, network.graph(pattern), network.decay(decay)
    graph.require_stabilizable(decay)
    F, L = stabilizing_gains(graph, decay)
    F, L = _matrix(state_gain, "state_gain", F), _matrix(observer_gain, "observer_gain", L)
    factors = Factors.from_gains(system, F, L)
    if own_gains:
        require_stable(factors.right, "A - B state_gain", decay)
        require_stable(factors.left, "A - observer_gain C", decay)
    if T is not None:
        factors = _transformed(factors, _matrix(T, "T", np.eye(sum(system.shape))))
    result = checked_dcf(factors, network, decay)
    if (own_gains or T is not None) and not has_pattern(network.in_balanced_units(factors), graph.pattern):
        raise InvalidProblemError(
            "The factorization for these gains and T does not have the pattern. Leave the pattern out here, and "
            "pass the result to sparse_youla(dcf, pattern) or synthesize(problem, norm, dcf=dcf)."
        )
    return result


def _matrix(value: Any, name: str, default: Array) -> Array:
    if value is None:
        return default
    matrix = real_array(value, name)
    if matrix.ndim < 2 and matrix.size == default.size and 1 in default.shape:
        return matrix.reshape(default.shape)
    if matrix.shape != default.shape:
        hint = " It looks transposed." if matrix.shape == default.shape[::-1] else ""
        raise InvalidProblemError(f"{name} has shape {matrix.shape}, but needs {default.shape}.{hint}")
    return matrix


def _transformed(factors: Factors, T: Array) -> Factors:
    p, discrete = factors.p, factors.left.discrete
    if T[p:, :p].any() or not (full_column_rank(T[:p, :p]) and full_column_rank(T[p:, p:])):
        raise InvalidProblemError(f"T must be [[V, W], [0, U]] with an invertible {p}x{p} V and an invertible U.")
    forth, back = System.static(T, discrete), System.static(np.linalg.inv(T), discrete)
    return Factors(back @ factors.left, factors.right @ forth, p)


@guarded
def feedback_map(G: SystemLike, K: WeightLike, *, inverse: bool = False) -> ct.StateSpace:
    """The paper's ``h_G(K) = K (I + G K)^-1``, or with `inverse` its inverse ``K (I - G K)^-1``.

    A pattern is quadratically invariant exactly when this map sends it onto itself.
    """
    dt = timebase(G=G, K=K)
    plant, controller = read_system(G, "G", dt), read_gain(K, "K", dt)
    m, p = plant.shape
    if controller.shape != (p, m):
        raise InvalidProblemError(f"G is {m}x{p}, so K must have the shape {(p, m)}; it has {controller.shape}.")
    plant = plant if inverse else -plant
    B, C = np.hstack([np.zeros((plant.order, m)), plant.B]), np.vstack([np.zeros((p, plant.order)), plant.C])
    D = two_by_two(np.zeros((p, m)), np.eye(p), np.eye(m), plant.D)
    loop = Plant(System(plant.A, B, C, D, plant.discrete), m, p).close(controller)
    return to_control(loop, dt, G.output_labels, G.input_labels)


def require_same_plant(given: Factors, own: Factors) -> None:
    """Both are in the same balanced units."""
    if plant_mismatch(own.factor("M"), own.factor("N"), given.factor("Mt"), given.factor("Nt")) > 100 * SAME_PLANT:
        raise InvalidProblemError(
            "dcf is not a factorization of this problem's plant. Build it from problem.G, which is -P22."
        )


def factors_for(problem: Problem, dcf: DCF, units: Units) -> Factors:
    """A user's factorization in the problem's balanced units, once its time base and shape are seen to fit."""
    timebase(**{"the problem": problem.G, "dcf": require_dcf(dcf).G})
    if dcf.network.G.shape != problem.plant.G.shape:
        raise InvalidProblemError(f"dcf is of a {dcf.network.G.shape} plant, but problem.G is {problem.plant.G.shape}.")
    return dcf.factors.scaled(units.controls, units.measurements)
