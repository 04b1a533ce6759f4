"""Whether a pattern suits a plant: quadratic invariance, fixed modes, and a first stabilizing controller."""

from __future__ import annotations

import control as ct
import numpy as np

from normopt.convert import PatternLike, SystemLike
from normopt.errors import guarded
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.sparsity.patterns import missing_links, nonzero_gains, read_pattern, superset
from normopt.sparsity.stations import Core
from normopt.youla.factors import Factors
from normopt.youla.gains import stabilizing_gains


@guarded
def plant_pattern(G: SystemLike) -> Array:
    """Which entries of the transfer matrix G are not identically zero, as a Boolean array."""
    return nonzero_gains(Core.of(Network.read(G, keep_states=True).G).G)


def is_quadratically_invariant(G: SystemLike, pattern: PatternLike) -> bool:
    """Whether ``K G K`` has the pattern whenever K has it: the condition under which the design is convex."""
    links = plant_pattern(G)
    return not missing_links(links, read_pattern(pattern, *links.T.shape)).any()


def qi_superset(G: SystemLike, pattern: PatternLike) -> Array:
    """The smallest quadratically invariant pattern that contains `pattern`, as a Boolean array."""
    links = plant_pattern(G)
    return superset(links, read_pattern(pattern, *links.T.shape))


@guarded
def fixed_modes(G: SystemLike, pattern: PatternLike = None, *, decay: float | None = None) -> Array:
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
    return network.graph(pattern).fixed_modes(None if decay is None else network.decay(decay))


def is_stabilizable(G: SystemLike, pattern: PatternLike = None, *, decay: float = 0.0) -> bool:
    """Whether some controller with this quadratically invariant pattern gives all poles the margin `decay`."""
    return not len(fixed_modes(G, pattern, decay=decay or 0.0))


@guarded
def stabilize(G: SystemLike, pattern: PatternLike = None, *, decay: float = 0.0) -> ct.StateSpace:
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
    graph, decay = network.graph(pattern), network.decay(decay)
    graph.require_stabilizable(decay)
    factors = Factors.from_gains(network.G, *stabilizing_gains(graph, decay))
    return network.sparse_controller(
        graph,
        factors,
        lambda station: System.static(np.zeros((len(station.controls), len(station.reads))), network.G.discrete),
        decay,
    )
