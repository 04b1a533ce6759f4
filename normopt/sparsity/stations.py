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
from normopt.lti.arrays import Array, two_by_two, used_rows
from normopt.lti.graphs import components, product, reached
from normopt.lti.modes import Modes, exact_modes, hidden_modes, remaining_modes, tidy, unstable
from normopt.lti.realization import without_dust
from normopt.lti.scaling import Units, balance_system, balanced_matrix
from normopt.lti.system import System
from normopt.sparsity.delays import first_taps, nearest_invariant, require_fast_links
from normopt.sparsity.patterns import missing_links, nonzero_gains, require_invariance


@dataclass(frozen=True, eq=False)
class Core:
    """The states of a plant that are wired from its controls to its measurements, balanced on their own.

    Every verdict is reached on these, so neither a weight nor the units of a larger plant can sway it.
    """

    G: System
    units: Units
    states: Array  # which of the given ones they are
    outside: Array  # the modes of the others

    @staticmethod
    def of(G: System) -> Core:
        states = G.wired_states()
        core, units = balance_system(G.restricted(states))
        rest = G.A[np.ix_(~states, ~states)]
        return Core(core, units, states, exact_modes(balanced_matrix(rest), G.discrete))

    def seen_from(self, other: Units) -> Core:
        """The same core, for the given plant in other units."""
        own = self.units
        states = own.states / other.states[self.states]
        return replace(self, units=Units(states, own.controls / other.controls, own.measurements / other.measurements))

    def lifted(self, V: Array, W: Array) -> tuple[Array, Array]:
        """A pair of bases in the given plant's coordinates."""
        eye, scale = np.eye(len(self.states))[:, self.states], self.units.states[:, None]
        lengths = np.linalg.norm(scale * V, axis=0)
        return eye @ (scale * V / lengths), eye @ (W / scale * lengths)

    def lifted_gains(self, F: Array, L: Array) -> tuple[Array, Array]:
        (F, L), eye = self.units.user_gains(F, L), np.eye(len(self.states))[self.states]
        return F @ eye, eye.T @ L

    def refuse(self, modes: Array, decay: float) -> None:
        """Raise if there are any of these fixed modes, which lack the margin `decay`."""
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
    measurements: Array  # those in its own loop
    reads: Array  # every measurement that it may use
    upstream: Array  # the controls of other stations that affect those
    V: Array
    W: Array


@dataclass(frozen=True, eq=False)
class StationGraph:
    """The stations of a plant under a pattern, upstream ones first."""

    core: Core
    pattern: Array
    blocks: list[StationBlock]
    structural: bool  # whether the zeros of G show in its matrices; then each V selects states
    lags: Array | None = None  # the links' delays, if any is not zero

    def fixed_modes(self, decay: float | None = None) -> Array:
        """The fixed modes; with `decay`, only those that lack this margin."""
        G = self.core.G
        if not self.structural:
            found = [remaining_modes(G.A, [(station.V, station.W) for station in self.blocks], G.discrete)]
        else:
            free, found = np.ones(G.order, dtype=bool), []
            for station in self.blocks:
                states = used_rows(station.V)
                free &= ~states
                own = G[station.measurements, station.controls].restricted(states)
                if own.order > 1 or not (own.B.any() and own.C.any()):
                    found.append(hidden_modes(own))
            found.append(exact_modes(G.A[np.ix_(free, free)], G.discrete, abs(G.A).max(initial=0)))
        modes = np.concatenate([self.core.outside, *found])
        return tidy(modes) if decay is None else unstable(modes, G.discrete, decay)

    def require_stabilizable(self, decay: float = 0.0) -> None:
        self.core.refuse(self.fixed_modes(decay), decay)


def station_graph(G: System, pattern: Array, controls: Sequence[str], measurements: Sequence[str]) -> StationGraph:
    """Raises if the pattern is not quadratically invariant."""
    core = Core.of(G)
    G, clean, (p, m), eye = core.G, without_dust(core.G), pattern.shape, np.eye(core.G.order)
    core = replace(core, G=clean)
    if pattern.all() and pattern.size:
        everything = StationBlock(np.arange(p), np.arange(m), np.arange(m), np.arange(0), eye, eye)
        return StationGraph(core, pattern, [everything], structural=True)
    edges = clean.A != 0
    driven, seen = reached(edges, clean.B != 0), reached(edges.T, clean.C.T != 0)
    links = (clean.D != 0) | product(clean.C != 0, driven)
    structural = not missing_links(links, pattern).any()
    if not structural:
        links = nonzero_gains(G)
        require_invariance(links, pattern, controls, measurements)
        modes = Modes.of(clean.A, G.discrete)
    blocks, feeds, active = [], product(pattern, links), used_rows(pattern)
    for nodes in components(two_by_two(np.zeros((p, p), bool), pattern, links, np.zeros((m, m), bool))):
        own, loop = nodes[nodes < p], nodes[nodes >= p] - p
        if not active[own].any():
            continue
        if structural:
            V = W = eye[:, driven[:, own].any(axis=1) & seen[:, loop].any(axis=1)]
        else:
            V, W = modes.minimal(clean.B[:, own], clean.C[loop])
        upstream = feeds[own[0]] & active
        upstream[own] = False
        blocks.append(StationBlock(own, loop, np.flatnonzero(pattern[own[0]]), np.flatnonzero(upstream), V, W))
    return StationGraph(core, pattern, blocks, structural)


def timed_graph(
    G: System, pattern: Array, lags: Array, controls: Sequence[str], measurements: Sequence[str]
) -> StationGraph:
    """`station_graph` for links with delays, which move no fixed mode. Raises if they are not invariant either."""
    delays = np.where(pattern, lags, np.inf)
    if lags.any():
        require_fast_links(first_taps(Core.of(G).G), delays, controls, measurements)
    try:
        return replace(station_graph(G, pattern, controls, measurements), lags=lags if lags.any() else None)
    except NotQuadraticallyInvariantError as error:
        if G.discrete:
            error.delays = nearest_invariant(first_taps(Core.of(G).G), delays)
        raise
