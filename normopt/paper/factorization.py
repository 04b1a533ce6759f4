"""Doubly coprime factorizations, and the closed loop in terms of the Youla parameter."""

from __future__ import annotations

from dataclasses import dataclass, replace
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
from normopt.lti.models.scaling import Units
from normopt.lti.optimal.riccati import full_column_rank
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.paper.network import Network, require_stable
from normopt.problem import Problem
from normopt.youla.completion import SAME_PLANT, completed, plant_mismatch
from normopt.youla.equation import SOLVED, has_pattern
from normopt.youla.factors import Factors
from normopt.youla.gains import stabilizing_gains


def _factor(name: str) -> Any:
    """Make the property of `DCF` that returns this factor."""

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
        The stability margin that the factorization was built for.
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
        """Build the factorization that contains these four factors, by finding X, Y, Xt and Yt for them.

        Raises `InvalidProblemError` if the factors are unstable, not coprime, or of two different plants.
        """
        given = {"M": M, "N": N, "Mt": Mt, "Nt": Nt}
        dt = timebase(**given)
        systems = {name: read_gain(value, name, dt) for name, value in given.items()}
        m, p = systems["N"].shape
        controls = tuple(f"u[{j}]" for j in range(p))
        measurements = tuple(f"y[{i}]" for i in range(m))
        decay = Network(systems["N"], dt, controls, measurements).decay(decay)
        for name, shape in {"M": (p, p), "N": (m, p), "Mt": (m, m), "Nt": (m, p)}.items():
            factor = systems[name]
            if factor.shape != shape:
                raise InvalidProblemError(
                    f"N is {m}x{p}, so {name} must have the shape {shape}; it has {factor.shape}."
                )
            require_stable(factor, name, decay)
        factors, G = completed(systems["M"], systems["N"], systems["Mt"], systems["Nt"], decay)
        return checked_dcf(factors, Network(G, dt, controls, measurements), decay)

    @guarded
    def controller(self, Q: WeightLike = 0) -> ct.StateSpace:
        """Return ``K = (Y - Q Nt)^-1 (X + Q Mt)``, which stabilizes G in negative feedback for every stable Q.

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
        """Return the stable Q for which ``controller(Q)`` is the given stabilizing controller."""
        controller = self.network.read_stabilizing(K)
        return self.network.as_controller(self.factors.parameter(controller))

    def bezout_residual(self) -> float:
        """Return the largest relative error of the Bezout identity over frequency."""
        return self.factors.bezout_residual()


def require_dcf(value: object) -> DCF:
    if not isinstance(value, DCF):
        raise InvalidProblemError(f"Expected a DCF, not {type(value).__name__}. Build one with normopt.dcf(G).")
    return value


def checked_dcf(factors: Factors, network: Network, decay: float) -> DCF:
    """Wrap the factors in a `DCF`, after checking that they are stable and satisfy the Bezout identity."""
    stable = factors.left.is_stable(decay) and factors.right.is_stable(decay)
    residual = factors.bezout_residual() if stable else np.inf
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
    """Build a doubly coprime factorization of G from a state feedback and an observer.

    Parameters
    ----------
    G : StateSpace or TransferFunction
    pattern : array_like, optional
        If it is given, the factorization has the pattern: ``controller(Q)`` is in the pattern exactly when Q is.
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
    gains_given = state_gain is not None or observer_gain is not None
    if gains_given and isinstance(G, ct.TransferFunction):
        raise InvalidProblemError("Gains refer to states, and a TransferFunction has none. Pass G as a StateSpace.")
    network = Network.read(G, keep_states=gains_given)
    graph = network.graph(pattern)
    decay = network.decay(decay)
    graph.require_stabilizable(decay)
    F, L = stabilizing_gains(graph, decay)
    F = _read_matrix(state_gain, "state_gain", default=F)
    L = _read_matrix(observer_gain, "observer_gain", default=L)
    factors = Factors.from_gains(network.G, F, L)
    if gains_given:
        require_stable(factors.right, "A - B state_gain", decay)
        require_stable(factors.left, "A - observer_gain C", decay)
    if T is not None:
        factors = _transformed(factors, _read_matrix(T, "T", default=np.eye(sum(network.G.shape))))
    factorization = checked_dcf(factors, network, decay)
    if (gains_given or T is not None) and not has_pattern(network.in_balanced_units(factors), graph.pattern):
        raise InvalidProblemError(
            "The factorization for these gains and T does not have the pattern. Leave the pattern out here, and "
            "pass the factorization to sparse_youla(dcf, pattern) or synthesize(problem, norm, dcf=dcf)."
        )
    return factorization


def _read_matrix(value: Any, name: str, default: Array) -> Array:
    """Read a matrix that must have the shape of its default. A vector may stand for a single row or column."""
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
    """Multiply the right factors by T from the right, and the left factors by its inverse from the left."""
    p = factors.p
    if T[p:, :p].any() or not (full_column_rank(T[:p, :p]) and full_column_rank(T[p:, p:])):
        raise InvalidProblemError(f"T must be [[V, W], [0, U]] with an invertible {p}x{p} V and an invertible U.")
    transform = System.static(T, factors.left.discrete)
    inverse = System.static(np.linalg.inv(T), factors.left.discrete)
    return Factors(inverse @ factors.left, factors.right @ transform, p)


@guarded
def feedback_map(G: SystemLike, K: WeightLike, *, inverse: bool = False) -> ct.StateSpace:
    """Return the paper's ``h_G(K) = K (I + G K)^-1``. With `inverse`, return the inverse map ``K (I - G K)^-1``.

    A pattern is quadratically invariant exactly when this map sends it onto itself.
    """
    dt = timebase(G=G, K=K)
    plant = read_system(G, "G", dt)
    controller = read_gain(K, "K", dt)
    m, p = plant.shape
    if controller.shape != (p, m):
        raise InvalidProblemError(f"G is {m}x{p}, so K must have the shape {(p, m)}; it has {controller.shape}.")
    network = Network(plant, dt, tuple(G.input_labels), tuple(G.output_labels))
    if (len(network.measurements), len(network.controls)) == plant.shape:
        controller = controller[network.pairing(K, "K")]
    if not inverse:
        plant = -plant
    # In this generalized plant, w is added to the controller's input and z is the controller's output.
    B = np.hstack([np.zeros((plant.order, m)), plant.B])
    C = np.vstack([np.zeros((p, plant.order)), plant.C])
    D = two_by_two(np.zeros((p, m)), np.eye(p), np.eye(m), plant.D)
    loop = Plant(System(plant.A, B, C, D, plant.discrete), m, p).close(controller)
    return to_control(loop, dt, G.output_labels, G.input_labels)


def require_same_plant(given: Factors, reference: Factors) -> None:
    """Refuse a factorization of another plant than that of `reference`. Both must be in the same balanced units."""
    mismatch = plant_mismatch(reference.factor("M"), reference.factor("N"), given.factor("Mt"), given.factor("Nt"))
    if mismatch > 100 * SAME_PLANT:
        raise InvalidProblemError(
            "dcf is not a factorization of this problem's plant. Build it from problem.G, which is -P22."
        )


def factors_for(problem: Problem, dcf: DCF, units: Units) -> Factors:
    """Check the time base and shape of a user's factorization, and return it in the problem's balanced units."""
    factors = require_dcf(dcf).factors
    static = not (factors.left.order or factors.right.order)
    # A factorization with states and dt=None was built to be stable in continuous time.
    dt = 0 if dcf.dt is None and not static else dcf.dt
    Network.of(problem).require_timebase("dcf", dt, static)
    if dcf.network.G.shape != problem.plant.G.shape:
        raise InvalidProblemError(f"dcf is of a {dcf.network.G.shape} plant, but problem.G is {problem.plant.G.shape}.")
    left = replace(factors.left, discrete=problem.plant.discrete)
    right = replace(factors.right, discrete=problem.plant.discrete)
    return replace(factors, left=left, right=right).scaled(units.controls, units.measurements)
