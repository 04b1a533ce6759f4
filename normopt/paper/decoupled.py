"""Input/output decoupled factorizations, whose denominators M and Mt are block diagonal.

They exist when no unstable pole is shared between blocks. The sparsity equation then has a closed-form solution.
"""

from __future__ import annotations

from collections.abc import Sequence

import control as ct
import numpy as np

from normopt.convert import PatternLike, SystemLike, WeightLike, read_gain, timebase, to_control
from normopt.errors import InvalidProblemError, NotStabilizableError, SolverError, guarded, listed
from normopt.lti.analysis.modes import without_cancelled
from normopt.lti.arrays import Array
from normopt.lti.graphs import product
from normopt.lti.models.realization import minimal
from normopt.lti.models.scaling import balance_system
from normopt.lti.optimal.riccati import stabilizing_gain
from normopt.lti.system import System, beside, diagonal
from normopt.paper.factorization import DCF, checked_dcf, require_dcf
from normopt.paper.network import Network
from normopt.sparsity.patterns import nonzero_gains, read_sizes
from normopt.youla.completion import common_zeros, completed
from normopt.youla.equation import SOLVED, leak
from normopt.youla.factors import Factors


def _by_columns(G: System, sizes: Sequence[int] | None, name: str, decay: float) -> tuple[System, System]:
    """Return M and N, put together from a right coprime factorization of each block of columns of G."""
    counts = [1] * G.shape[1] if sizes is None else read_sizes(sizes, name)
    if sum(counts) != G.shape[1]:
        raise InvalidProblemError(f"{name} adds up to {sum(counts)}, but G has {G.shape[1]} such signals.")
    blocks = []
    for columns in np.split(np.arange(G.shape[1]), np.cumsum(counts)[:-1]):
        block = minimal(G[:, columns])
        scaled, units = balance_system(block)
        F = stabilizing_gain(scaled.A, scaled.B, G.discrete, decay)
        F, L = units.user_gains(F, np.zeros(block.C.T.shape))
        blocks.append(Factors.from_gains(block, F, L))
    M = diagonal([block.factor("M") for block in blocks])
    N = beside([block.factor("N") for block in blocks])
    return M, N


@guarded
def column_factors(
    G: SystemLike, control_sizes: Sequence[int] | None = None, *, decay: float = 0.0
) -> tuple[ct.StateSpace, ct.StateSpace]:
    """Return stable (M, N) with ``G = N M^-1`` and M block diagonal. They need not be coprime; see `shared_poles`."""
    network = Network.read(G)
    M, N = _by_columns(network.G, control_sizes, "control_sizes", network.decay(decay))
    return to_control(M, network.dt), to_control(N, network.dt)


@guarded
def row_factors(
    G: SystemLike, measurement_sizes: Sequence[int] | None = None, *, decay: float = 0.0
) -> tuple[ct.StateSpace, ct.StateSpace]:
    """Return stable (Mt, Nt) with ``G = Mt^-1 Nt`` and Mt block diagonal.

    They need not be coprime; see `shared_poles`.
    """
    network = Network.read(G)
    Mt, Nt = _by_columns(network.G.T, measurement_sizes, "measurement_sizes", network.decay(decay))
    return to_control(Mt.T, network.dt), to_control(Nt.T, network.dt)


@guarded
def shared_poles(denominator: WeightLike, numerator: WeightLike, *, side: str = "left") -> Array:
    """Return the unstable points at which ``Psi = [Mt, Nt]`` loses rank. If there are none, the factors are coprime.

    With ``side="right"`` the arguments are (M, N), and the test is on ``[M; N]``.
    """
    if side not in ("left", "right"):
        raise InvalidProblemError(f'side must be "left" or "right"; got {side!r}.')
    dt = timebase(denominator=denominator, numerator=numerator)
    M = read_gain(denominator, "denominator", dt)
    N = read_gain(numerator, "numerator", dt)
    if side == "left":
        M, N = M.T, N.T
    if M.shape != (N.shape[1],) * 2:
        raise InvalidProblemError(f"The denominator must be square and fit the numerator on the {side}.")
    return common_zeros(M, N)


@guarded
def decoupled_dcf(
    G: SystemLike,
    control_sizes: Sequence[int] | None = None,
    measurement_sizes: Sequence[int] | None = None,
    *,
    decay: float = 0.0,
) -> DCF:
    """Build the doubly coprime factorization of G in which M and Mt are block diagonal.

    Parameters
    ----------
    G : StateSpace or TransferFunction
    control_sizes, measurement_sizes : sequence of int, optional
        The sizes of the blocks of M and of Mt. By default each signal is a separate block.
    decay : float
        The stability margin of the factors' poles.

    Raises
    ------
    InvalidProblemError
        If several blocks share an unstable pole. The message names the pole.
    """
    network = Network.read(G)
    decay = network.decay(decay)
    network.graph(None).require_stabilizable(decay)
    M, N = _by_columns(network.G, control_sizes, "control_sizes", decay)
    Mt, Nt = _by_columns(network.G.T, measurement_sizes, "measurement_sizes", decay)
    _require_coprime(Mt, Nt, decay, "measurements", "measurement_sizes")
    _require_coprime(M, N, decay, "controls", "control_sizes")
    factors, _ = completed(M, N, Mt.T, Nt.T, decay)
    return checked_dcf(factors, network, decay)


def _require_coprime(M: System, N: System, decay: float, signals: str, argument: str) -> None:
    """Refuse right factors that are not coprime, and name the `argument` whose blocks must be merged."""
    poles = common_zeros(M, N, decay)
    if len(poles):
        raise InvalidProblemError(
            f"G has no decoupled factorization for these blocks: the unstable pole {listed(np.unique(poles))} is "
            f"shared by several blocks of {signals}. Merge those blocks in {argument}, or use dcf(G, pattern)."
        )


@guarded
def decoupled_Q0(dcf: DCF, pattern: PatternLike) -> ct.StateSpace:
    """Return ``Q0 = -M^-1 Xt_perp`` for a decoupled factorization. Xt_perp is Xt with the allowed entries zeroed.

    The plant is stabilizable with the pattern exactly when this is stable. Every stabilizing controller with the
    pattern is then ``dcf.controller(Q0 + Qd)`` for a stable Qd in the pattern.

    Raises
    ------
    NotStabilizableError
        If Q0 is unstable.
    """
    network = require_dcf(dcf).network
    factors = dcf.factors
    mask = network.graph(pattern).pattern
    M, Mt, Xt = map(factors.factor, ("M", "Mt", "Xt"))
    pattern_of_M = nonzero_gains(balance_system(M)[0])
    pattern_of_Mt = nonzero_gains(balance_system(Mt)[0])
    if any((product(product(pattern_of_M, entries), pattern_of_Mt) & ~entries).any() for entries in (mask, ~mask)):
        raise InvalidProblemError(
            "dcf is not decoupled along this pattern: M or Mt mixes allowed and forbidden entries. Build it with "
            "decoupled_dcf, in blocks on which the pattern is constant, or use sparse_youla."
        )
    # An entry of Xt that is zero up to rounding must not bring in a pole of M^-1.
    balanced_Xt = network.in_balanced_units(factors).factor("Xt")
    peaks = abs(balanced_Xt.response(factors.frequencies())).max(axis=0)
    kept = ~mask & (peaks > SOLVED / 100 * peaks.max())
    Xt_perp = beside([Xt[:, [j]].scaled(1.0 * column) for j, column in enumerate(kept.T)])
    scaled, units = balance_system((M.inverse() @ Xt_perp).pruned())
    solution, poles = without_cancelled(scaled, dcf.decay)
    if len(poles):
        raise NotStabilizableError(
            f"No controller with this pattern stabilizes the plant: M^-1 Xt_perp keeps the poles {listed(poles)}. "
            "Allow a link from a measurement that sees them to a control that reaches them.",
            poles,
        )
    Q0 = minimal(-solution.scaled(1 / units.measurements, 1 / units.controls), strict=True)
    if not leak(factors, mask, Q0) < SOLVED:
        raise SolverError("Rounding spoiled the cancellation of unstable poles in Q0. Use sparse_youla instead.")
    return network.as_controller(Q0)
