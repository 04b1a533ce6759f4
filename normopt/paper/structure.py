"""Tests of whether a pattern suits a plant: quadratic invariance and fixed modes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import PatternLike, SystemLike, timebase
from normopt.errors import guarded
from normopt.lti.arrays import Array
from normopt.paper.network import Network
from normopt.sparsity.delays import first_taps, nearest_invariant, read_delays, require_steps
from normopt.sparsity.fixed import any_fixed_modes
from normopt.sparsity.patterns import missing_links, nonzero_gains, read_pattern, superset
from normopt.sparsity.stations import Core


@guarded
def plant_pattern(G: SystemLike) -> Array:
    """Return a Boolean array that marks the entries of the transfer matrix G that are not identically zero."""
    network = Network.read(G, keep_states=True)
    return nonzero_gains(Core.of(network.G).G)


@guarded
def plant_delays(G: SystemLike) -> Array:
    """Return the number of steps before each control first shows in each measurement.

    The array has the shape of G, and holds ``inf`` where a control never shows.
    """
    network = Network.read(G, keep_states=True)
    require_steps(network.dt)
    return first_taps(Core.of(network.G).G)


def is_quadratically_invariant(G: SystemLike, pattern: PatternLike, delays: ArrayLike | None = None) -> bool:
    """Tell whether ``K G K`` has the pattern and the delays whenever K has them. If so, the design is convex."""
    links = plant_pattern(G)
    p, m = links.T.shape
    steps = np.where(read_pattern(pattern, p, m), read_delays(delays, p, m, timebase(G=G)), np.inf)
    allowed = np.isfinite(steps)
    if not steps[allowed].any():
        return not missing_links(links, allowed).any()
    return np.array_equal(nearest_invariant(plant_delays(G), steps), steps)


def qi_superset(G: SystemLike, pattern: PatternLike) -> Array:
    """Return the smallest quadratically invariant pattern that contains `pattern`, as a Boolean array."""
    links = plant_pattern(G)
    return superset(links, read_pattern(pattern, *links.T.shape))


@guarded
def fixed_modes(G: SystemLike, pattern: PatternLike = None, *, decay: float | None = None) -> Array:
    """Return the modes of G that no controller with the pattern can move, sorted and with multiplicity.

    Parameters
    ----------
    G : StateSpace or TransferFunction
    pattern : array_like, optional
        Any pattern. None allows every link.
    decay : float, optional
        By default all fixed modes are listed, stable ones too. With `decay`, only those outside the stability region
        are listed. That region lies left of ``-decay``, or in discrete time within the radius ``1 - decay``.
    """
    network = Network.read(G)
    pattern = network.pattern(pattern)
    graph = network.widest_graph(pattern)
    if decay is not None:
        decay = network.decay(decay)
    return any_fixed_modes(graph, pattern, decay)


def is_stabilizable(G: SystemLike, pattern: PatternLike = None, *, decay: float = 0.0) -> bool:
    """Tell whether some controller with this pattern gives all closed-loop poles the margin `decay`."""
    return not len(fixed_modes(G, pattern, decay=decay or 0.0))
