"""Stations and fixed modes.

Draw an edge from control j to measurement i where ``G[i, j] != 0``, and from measurement j to control i where the
pattern allows it. The strongly connected components are the *stations*. Under quadratic invariance, G and every
admissible K are block triangular in them, so a mode can be moved exactly when it belongs to the minimal part of
some station's own block of G. Every other mode is *fixed*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from normopt.errors import NotQuadraticallyInvariantError, NotStabilizableError, listed
from normopt.lti.analysis.modes import Modes, exact_modes, hidden_modes, remaining_modes, sorted_modes, unstable
from normopt.lti.arrays import Array, two_by_two, used_rows
from normopt.lti.graphs import components, product, reached
from normopt.lti.models.realization import without_dust
from normopt.lti.models.scaling import Units, balance_system, balanced_matrix
from normopt.lti.system import System
from normopt.sparsity.certain import certainly_fixed
from normopt.sparsity.delays import first_taps, nearest_invariant, require_fast_links
from normopt.sparsity.patterns import missing_links, nonzero_gains, require_invariance


@dataclass(frozen=True, eq=False)
class Core:
    """The part of a plant that is wired from its controls to its measurements, balanced without the rest.

    Every verdict is reached on this part, so neither a weight nor the units of a larger plant can sway it.
    """

    G: System
    units: Units
    states: Array  # This marks the core's states among those of the given plant.
    outside: Array  # These are the modes of the other states.
    given: System  # This is the plant as it was given, with all its states.

    @staticmethod
    def of(G: System) -> Core:
        states = G.wired_states()
        core, units = balance_system(G.restricted(states))
        rest = G.A[np.ix_(~states, ~states)]
        return Core(core, units, states, exact_modes(balanced_matrix(rest), G.discrete), G)

    def seen_from(self, other: Units) -> Core:
        """Return the same core, for the given plant in other units."""
        units = Units(
            self.units.states / other.states[self.states],
            self.units.controls / other.controls,
            self.units.measurements / other.measurements,
        )
        return replace(self, units=units)

    def lifted(self, V: Array, W: Array) -> tuple[Array, Array]:
        """Transform a pair of bases from the core's coordinates to those of the given plant."""
        scale = self.units.states[:, None]
        lengths = np.linalg.norm(scale * V, axis=0)
        return self._on_all_states(scale * V / lengths), self._on_all_states(W / scale * lengths)

    def lifted_gains(self, F: Array, L: Array) -> tuple[Array, Array]:
        """Transform a state feedback and an observer gain from the core to the given plant."""
        F, L = self.units.user_gains(F, L)
        return self._on_all_states(F.T).T, self._on_all_states(L)

    def _on_all_states(self, rows: Array) -> Array:
        whole = np.zeros((len(self.states), rows.shape[1]))
        whole[self.states] = rows
        return whole

    def refuse(self, modes: Array, decay: float) -> None:
        """Raise `NotStabilizableError` for these fixed modes, which lack the margin `decay`, unless there are none."""
        if not len(modes):
            return
        if len(unstable(np.append(self.outside, hidden_modes(self.G)), self.G.discrete, decay)) >= len(modes):
            cause = (
                "no control reaches them, or no measurement sees them. Add an actuator or a sensor; if they belong "
                "to a weight, move that pole into the stable region"
            )
        else:
            cause = (
                "no loop that the pattern allows both sees and reaches them. Allow a link from a measurement that sees "
                "them to a control that reaches them"
            )
        goal = f"gives the plant a decay of {decay:g}" if decay else "stabilizes the plant"
        raise NotStabilizableError(
            f"No admissible controller {goal}. The modes at {listed(modes)} are fixed: {cause}.", modes
        )


@dataclass(frozen=True, eq=False)
class StationBlock:
    """A station's signals, and the states ``W' x`` of the core on which it acts (``W' V = I``)."""

    controls: Array
    measurements: Array  # These are the measurements in the station's loop.
    reads: Array  # These are all the measurements that it may use.
    upstream: Array  # These are the controls of other stations that affect what it reads.
    V: Array
    W: Array


@dataclass(frozen=True, eq=False)
class StationGraph:
    """The stations of a plant under a pattern, upstream ones first."""

    core: Core
    pattern: Array
    blocks: list[StationBlock]
    structural: bool  # This is true if the zeros of G show in its matrices. Each V then selects states.
    lags: Array | None = None  # These are the delays of the links, or None if all are zero.

    def fixed_modes(self, decay: float | None = None) -> Array:
        """Return the fixed modes. With `decay`, return only those that lack this margin."""
        G = self.core.G
        if self.structural:
            in_core = self._structural_fixed_modes()
        else:
            in_core = remaining_modes(G.A, [(station.V, station.W) for station in self.blocks], G.discrete)
        modes = np.concatenate([self.core.outside, in_core])
        return sorted_modes(modes) if decay is None else unstable(modes, G.discrete, decay)

    def _structural_fixed_modes(self) -> Array:
        """Return the hidden modes of each station's block, and the modes of the states that belong to no station."""
        G = self.core.G
        unclaimed = np.ones(G.order, dtype=bool)
        modes = []
        for station in self.blocks:
            states = used_rows(station.V)
            unclaimed &= ~states
            block = G[station.measurements, station.controls].restricted(np.flatnonzero(states))
            if block.order > 1 or not (block.B.any() and block.C.any()):
                modes.append(hidden_modes(block))
        modes.append(exact_modes(G.A[np.ix_(unclaimed, unclaimed)], G.discrete, abs(G.A).max(initial=0)))
        return np.concatenate(modes)

    def require_stabilizable(self, decay: float = 0.0) -> None:
        modes = certainly_fixed(self.core.given, self.pattern, self.fixed_modes(decay), decay)
        self.core.refuse(modes, decay)


def station_graph(G: System, pattern: Array, controls: Sequence[str], measurements: Sequence[str]) -> StationGraph:
    """Split a plant into stations along a pattern. Raise if the pattern is not quadratically invariant."""
    core = Core.of(G)
    balanced = core.G
    clean = without_dust(balanced)
    core = replace(core, G=clean)
    p, m = pattern.shape
    eye = np.eye(clean.order)
    if pattern.all() and pattern.size:
        everything = StationBlock(np.arange(p), np.arange(m), np.arange(m), np.arange(0), eye, eye)
        return StationGraph(core, pattern, [everything], structural=True)
    edges = clean.A != 0
    driven = reached(edges, clean.B != 0)
    seen = reached(edges.T, clean.C.T != 0)
    links = (clean.D != 0) | product(clean.C != 0, driven)
    structural = not missing_links(links, pattern).any()
    if not structural:
        links = nonzero_gains(balanced)
        require_invariance(balanced, links, pattern, controls, measurements)
        modes = Modes.of(clean.A, clean.discrete)
    feeds = product(pattern, links)
    active = used_rows(pattern)
    blocks = []
    # The first p nodes of the graph are the controls, and the others are the measurements.
    for nodes in components(two_by_two(np.zeros((p, p), bool), pattern, links, np.zeros((m, m), bool))):
        inputs = nodes[nodes < p]
        outputs = nodes[nodes >= p] - p
        if not active[inputs].any():
            continue
        if structural:
            V = W = eye[:, driven[:, inputs].any(axis=1) & seen[:, outputs].any(axis=1)]
        else:
            V, W = modes.minimal(clean.B[:, inputs], clean.C[outputs])
        reads = np.flatnonzero(pattern[inputs[0]])
        upstream = feeds[inputs[0]] & active
        upstream[inputs] = False
        blocks.append(StationBlock(inputs, outputs, reads, np.flatnonzero(upstream), V, W))
    return StationGraph(core, pattern, blocks, structural)


def delayed_station_graph(
    G: System, pattern: Array, lags: Array, controls: Sequence[str], measurements: Sequence[str]
) -> StationGraph:
    """Build the `station_graph` for links with delays, which must be quadratically invariant too.

    The delays do not change the fixed modes.
    """
    delays = np.where(pattern, lags, np.inf)
    if lags.any():
        require_fast_links(first_taps(Core.of(G).G), delays, controls, measurements)
    try:
        return replace(station_graph(G, pattern, controls, measurements), lags=lags if lags.any() else None)
    except NotQuadraticallyInvariantError as error:
        if G.discrete:
            error.delays = nearest_invariant(first_taps(Core.of(G).G), delays)
        raise
