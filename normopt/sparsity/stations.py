"""Stations and fixed modes.

Draw an edge from control j to measurement i where ``G[i, j] != 0``, and from measurement j to control i where the
pattern allows it. The strongly connected components are the *stations*. Under quadratic invariance, G and every
admissible K are block triangular in them, so a mode can be moved exactly when it belongs to the minimal part of
some station's own block of G. Every other mode is *fixed*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from normopt.errors import NotStabilizableError, listed
from normopt.lti.arrays import Array, two_by_two, used_rows
from normopt.lti.graphs import components, product, reached
from normopt.lti.modes import Modes, exact_modes, hidden_modes, remaining_modes, tidy, unstable
from normopt.lti.realization import without_dust
from normopt.lti.system import System
from normopt.sparsity.patterns import missing_links, nonzero_gains, require_invariance


@dataclass(frozen=True, eq=False)
class StationBlock:
    """A station's signals, and the states ``W' x`` on which it acts (``W' V = I``)."""

    controls: Array
    measurements: Array  # those in its own loop
    reads: Array  # every measurement that it may use
    upstream: Array  # the controls of other stations that affect those
    V: Array
    W: Array


@dataclass(frozen=True, eq=False)
class StationGraph:
    """The stations of a balanced plant G under a pattern, upstream ones first."""

    G: System
    pattern: Array
    blocks: list[StationBlock]
    structural: bool  # whether the zeros of G show in its matrices; then each V selects states

    def fixed_modes(self, decay: float | None = None) -> Array:
        """The fixed modes; with `decay`, only those that lack this margin."""
        G = self.G
        if not self.structural:
            modes = remaining_modes(G.A, [(station.V, station.W) for station in self.blocks], G.discrete)
        else:
            free, found = np.ones(G.order, dtype=bool), []
            for station in self.blocks:
                states = used_rows(station.V)
                free &= ~states
                own = G[station.measurements, station.controls].restricted(states)
                if own.order > 1 or not (own.B.any() and own.C.any()):
                    found.append(hidden_modes(own))
            modes = np.concatenate([exact_modes(G.A[np.ix_(free, free)], G.discrete, abs(G.A).max(initial=0)), *found])
        return tidy(modes) if decay is None else unstable(modes, G.discrete, decay)

    def require_stabilizable(self, decay: float = 0.0) -> None:
        modes = self.fixed_modes(decay)
        if not len(modes):
            return
        if len(unstable(hidden_modes(self.G), self.G.discrete, decay)) >= len(modes):
            cause = (
                "no control reaches them, or no measurement sees them. Add an actuator or a sensor; if they belong "
                "to a weight, move that pole into the stable region"
            )
        else:
            cause = (
                "no control both reaches them and may read a measurement that sees them. Allow such a link in the "
                "pattern"
            )
        goal = f"gives the plant a decay of {decay:g}" if decay else "stabilizes the plant"
        raise NotStabilizableError(
            f"No admissible controller {goal}. The modes at {listed(modes)} are fixed: {cause}.", modes
        )


def station_graph(G: System, pattern: Array, controls: Sequence[str], measurements: Sequence[str]) -> StationGraph:
    """The stations of a balanced plant. Raises if the pattern is not quadratically invariant."""
    clean, (p, m), eye = without_dust(G), pattern.shape, np.eye(G.order)
    if pattern.all() and pattern.size:
        everything = StationBlock(np.arange(p), np.arange(m), np.arange(m), np.arange(0), eye, eye)
        return StationGraph(clean, pattern, [everything], structural=True)
    edges = clean.A != 0
    driven, seen = reached(edges, clean.B != 0), reached(edges.T, clean.C.T != 0)
    links = (clean.D != 0) | product(clean.C != 0, driven)
    structural = not missing_links(links, pattern).any()
    if not structural:
        links = nonzero_gains(G)
        require_invariance(links, pattern, controls, measurements)
        modes = Modes.of(clean.A)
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
    return StationGraph(clean, pattern, blocks, structural)
