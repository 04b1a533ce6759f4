"""Whether a pattern suits a plant: quadratic invariance and fixed modes."""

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
    """Which entries of the transfer matrix G are not identically zero, as a Boolean array."""
    return nonzero_gains(Core.of(Network.read(G, keep_states=True).G).G)


@guarded
def plant_delays(G: SystemLike) -> Array:
    """The steps before each control first shows in each measurement, in the shape of G; ``inf`` for never."""
    network = Network.read(G, keep_states=True)
    require_steps(network.dt)
    return first_taps(Core.of(network.G).G)


def is_quadratically_invariant(G: SystemLike, pattern: PatternLike, delays: ArrayLike | None = None) -> bool:
    """Whether ``K G K`` has the pattern and the delays whenever K has them: then the design is convex."""
    links = plant_pattern(G)
    p, m = links.T.shape
    steps = np.where(read_pattern(pattern, p, m), read_delays(delays, p, m, timebase(G=G)), np.inf)
    if not steps[np.isfinite(steps)].any():
        return not missing_links(links, np.isfinite(steps)).any()
    return np.array_equal(nearest_invariant(plant_delays(G), steps), steps)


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
        Any pattern. None allows every link.
    decay : float, optional
        By default all fixed modes are listed, stable ones too. With `decay`, only those outside the stability
        region: not left of ``-decay``, or in discrete time not within the radius ``1 - decay``.
    """
    network = Network.read(G)
    pattern = network.pattern(pattern)
    return any_fixed_modes(network.widest_graph(pattern), pattern, None if decay is None else network.decay(decay))


def is_stabilizable(G: SystemLike, pattern: PatternLike = None, *, decay: float = 0.0) -> bool:
    """Whether some controller with this pattern gives all poles the margin `decay`."""
    return not len(fixed_modes(G, pattern, decay=decay or 0.0))
