"""Whether a pattern suits a plant: quadratic invariance, fixed modes, and a first stabilizing controller."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from normopt.errors import guarded
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.network import Network
from normopt.sparsity.patterns import missing_links, nonzero_gains, read_pattern, superset
from normopt.youla.factors import Factors
from normopt.youla.gains import stabilizing_gains


@guarded
def plant_pattern(G: Any) -> Array:
    """Which entries of the transfer matrix G are not identically zero, as a Boolean array."""
    return nonzero_gains(Network.read(G, keep_states=True).balanced[0])


def is_quadratically_invariant(G: Any, pattern: Any) -> bool:
    """Whether ``K G K`` has the pattern whenever K has it: the condition under which the design is convex."""
    links = plant_pattern(G)
    return not missing_links(links, read_pattern(pattern, *links.T.shape)).any()


def qi_superset(G: Any, pattern: Any) -> Array:
    """The smallest quadratically invariant pattern that contains `pattern`, as a Boolean array."""
    links = plant_pattern(G)
    return superset(links, read_pattern(pattern, *links.T.shape))


@guarded
def fixed_modes(G: Any, pattern: Any = None, *, decay: float | None = None) -> Array:
    """The modes of G that no controller with the pattern can move, sorted and with multiplicity.

    Parameters
    ----------
    G : StateSpace or TransferFunction
    pattern : array_like, optional
        It must be quadratically invariant. None allows every link.
    decay : float, optional
        By default all fixed modes are listed, stable ones too. With `decay`, only those outside the stability
        region: not left of ``-decay``, or in discrete time not within the radius ``1 - decay``.
    """
    network = Network.read(G)
    return network.layout(pattern).fixed_modes(None if decay is None else network.decay(decay))


def is_stabilizable(G: Any, pattern: Any = None, *, decay: float = 0.0) -> bool:
    """Whether some controller with this quadratically invariant pattern gives all poles the margin `decay`."""
    return not len(fixed_modes(G, pattern, decay=decay or 0.0))


@guarded
def stabilize(G: Any, pattern: Any = None, *, decay: float = 0.0) -> ct.StateSpace:
    """A controller with the pattern that stabilizes G in negative feedback. It needs no initial guess.

    Parameters
    ----------
    G : StateSpace or TransferFunction
    pattern : array_like, optional
    decay : float
        The closed-loop poles lie left of ``-decay``, or in discrete time within the radius ``1 - decay``.

    Raises
    ------
    NotQuadraticallyInvariantError, NotStabilizableError
    """
    network = Network.read(G)
    layout, decay = network.layout(pattern), network.decay(decay)
    layout.require_stabilizable(decay)
    factors = Factors.from_gains(network.G, *network.balanced[1].user_gains(*stabilizing_gains(layout, decay)))
    return network.sparse_controller(
        layout,
        factors,
        lambda group: System.static(np.zeros((len(group.controls), len(group.reads))), network.G.discrete),
        decay,
    )
