"""A lower bound on a constrained design over controllers of every order, from the multipliers of its solver.

Each norm and each envelope contributes a function Psi with ``<Psi, E> <= mass * norm``, or ``<= a known figure``. If
the sum of these is orthogonal to every admissible ``T2 Q T3``, the sum of the left sides is one number for all
controllers, and bounds the objective. The solver's multipliers are nearly so. One term, the anchor,
takes the correction that makes it exact. As in `bounds.duality`, poor multipliers only give a poor bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, functions_of, sample
from normopt.basis.grid import Grid, upper_sum
from normopt.basis.poles import cover, spread
from normopt.bounds.ascent import Climber, ascended, rational
from normopt.bounds.bound import Bound
from normopt.bounds.duality import annihilator, smoothed
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.domain import boundary_points
from normopt.lti.riccati import optimal_gain, with_feedback
from normopt.lti.simulation import pulse_blocks
from normopt.lti.singular import Defect
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples, combine, moments
from normopt.specs.channel import Channel
from normopt.specs.specification import WHOLE_AXIS, Limits, Term

# Multipliers over more samples than this are left out: each sample is one more function to project on.
_LONGEST = 400
# The multipliers of the constraints are tried at these shares of their size.
_SHARES = (1.0, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2)
# An ascent fits its multipliers with at least this many poles, and is left out past this many unknowns.
_ASCENT_POLES = 16
_ASCENT_UNKNOWNS = 6000


@dataclass(frozen=True, eq=False)
class NormDual:
    """A norm's multiplier: a number for H2, a matrix at each of `frequencies` for H-infinity, or at each lag for L1."""

    term: Term
    values: Array
    frequencies: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Duals:
    """The multipliers of a solution that minimized the objective over `unit`."""

    objective: list[NormDual]
    unit: float
    caps: list[tuple[float, list[NormDual]]]  # each with its level
    envelopes: list[tuple[Limits, Array]]  # positive at an upper bound, negative at a lower one


# The samples of a channel, in the user's units, at given frequencies and weights.
Sampler: TypeAlias = Callable[[Channel, Array, Array], Samples]


def multiplier_bound(matching: ModelMatching, sampler: Sampler, Q: Expansion, duals: Duals, budget: Budget) -> Bound:
    """0 where no term is regular enough to be the anchor."""
    loop, goals = matching.loop, duals.objective
    energies = [part for part in goals + [part for _, parts in duals.caps for part in parts] if part.term.norm == "h2"]
    # In continuous time, an H2 multiplier has no finite mass in any other norm.
    others = [part for part in goals if part not in energies and (loop.discrete or not energies)]
    bound = 0.0
    for anchor in [*energies, *others]:
        channel = anchor.term.channel
        sides = channel.weighted(loop.T2[list(channel.rows), :]), loop.T3[:, list(channel.columns)].T
        if any(map(Defect.of, sides)):
            continue
        zeros = np.concatenate([cover(with_feedback(side, optimal_gain(side))) for side in sides])
        bound = max(bound, _Pairing(matching, sampler, Q, _usable(duals, loop.discrete), anchor, zeros, budget).best())
        if anchor in goals:  # a constraint may be nearly slack, and is then a poor anchor
            break
    return Bound(bound, "the multipliers of the specification")


def _usable(duals: Duals, discrete: bool) -> Duals:
    """Point masses cannot be smoothed within a band, and a continuous step response is not rational."""
    caps = [(level, parts) for level, parts in duals.caps if all(part.term.band == WHOLE_AXIS for part in parts)]
    envelopes = [(rule, dual) for rule, dual in duals.envelopes if discrete and rule.probe.points[-1] <= _LONGEST]
    return replace(duals, caps=caps, envelopes=envelopes)


@dataclass(frozen=True, eq=False)
class _Piece:
    samples: Samples
    Psi: Array
    worth: float  # <Psi, E>


class _Pairing:
    """All multipliers as rational functions, on a grid that pairs them exactly with any closed loop."""

    def __init__(
        self,
        matching: ModelMatching,
        sampler: Sampler,
        Q: Expansion,
        duals: Duals,
        anchor: NormDual,
        zeros: Array,
        budget: Budget,
    ) -> None:
        self.sampler, self.duals, self.anchor, self.poles, discrete = sampler, duals, anchor, Q.poles, Q.discrete
        circle = self.circle = Circle.around(np.concatenate([Q.poles, matching.poles]), discrete)
        parts = self.parts = duals.objective + [part for _, parts in duals.caps for part in parts]
        spans = [len(part.values) for part in parts if part.term.norm == "l1" and len(part.values) <= _LONGEST]
        spans += [int(rule.probe.points[-1]) for rule, _ in duals.envelopes]
        fixed = np.concatenate([matching.poles, *(part.term.channel.poles for part in parts)])
        self.ascends = anchor.term.norm == "h2" and any(part.term.norm == "hinf" for part in parts)
        count = max(len(Q.poles), _ASCENT_POLES)
        self.root_poles = spread(np.concatenate([fixed, Q.poles]), count, discrete, blur=0.1)
        unknowns = (len(Q.poles) + 2 * count + len(zeros) + max(spans, default=0)) * matching.mask.sum()
        self.ascends &= unknowns <= _ASCENT_UNKNOWNS
        more = spread(fixed, max(len(Q.poles), 6) // 2, discrete, blur=0.1)
        self.longer = np.concatenate([Q.poles, np.tile(self.root_poles, 2) if self.ascends else more])
        self.in_time = anchor.term.norm == "h2" and not discrete  # whether the measure is dw, not the circle's
        moving = np.concatenate([self.longer, zeros, np.zeros(max(spans, default=0)), [-circle.scale] * self.in_time])
        self.spanning = np.concatenate([moving, fixed])
        self.all_poles = np.concatenate([self.spanning, zeros])
        self.at, weights = circle.grid(self.longer, self.all_poles, fixed)
        self.density = 2 * circle.scale / (circle.scale**2 + self.at**2) if self.in_time else np.ones(len(self.at))
        self.weights, self.Q = weights / self.density, Q.response(self.at)
        self.own = sampler(anchor.term.channel, self.at, self.weights)
        self.projection = matching.squares(self.own, self._functions(moving), budget)

    def _functions(self, poles: Array) -> Array:
        return sample(poles, self.at, False)[:, 1:] if self.in_time else self.circle.functions(poles, self.at)

    def _piece(self, channel: Channel, Psi: Array | float) -> _Piece:
        """A number stands for that multiple of the response itself, normalized."""
        samples = self.sampler(channel, self.at, self.weights)
        E = samples.closed_loop(self.Q)
        Psi = Psi if isinstance(Psi, np.ndarray) else Psi * E / (np.sqrt(samples.inner(E, E)) or 1.0)
        return _Piece(samples, Psi, samples.inner(Psi, E))

    def _from_pulses(self, multipliers: Array) -> Array:
        return combine(boundary_points(self.at, True)[:, None] ** -np.arange(len(multipliers)), multipliers)

    def _of_term(self, part: NormDual, poles: Array) -> _Piece:
        channel, circle = part.term.channel, self.circle
        if part.term.norm == "h2":
            return self._piece(channel, float(part.values))
        if part.term.norm == "l1":
            return self._piece(channel, self._from_pulses(part.values) if len(part.values) <= _LONGEST else 0.0)
        if not len(part.frequencies):
            return self._piece(channel, 0.0)
        Psi = smoothed(part.values, circle.functions(poles, part.frequencies), circle.functions(poles, self.at))
        return self._piece(channel, self.density[:, None, None] * Psi)

    def _of_envelope(self, rule: Limits, dual: Array) -> tuple[_Piece, float]:
        steps = np.zeros((int(rule.probe.points[-1]) + 1, *dual.shape[1:]))
        steps[rule.probe.points.astype(int)] = dual
        most = dual[dual > 0] @ rule.upper[dual > 0] + dual[dual < 0] @ rule.lower[dual < 0]
        return self._piece(rule.probe.channel, self._from_pulses(np.cumsum(steps[::-1], axis=0)[::-1])), float(most)

    def _mass(self, part: NormDual, Psi: Array) -> float:
        """The dual norm of Psi, over the term's factor."""
        if part.term.norm == "h2":
            mass = np.sqrt(self.own.inner(Psi, Psi))
        elif part.term.norm == "hinf":
            mass = upper_sum(Grid(self.at, self.weights), np.linalg.svd(Psi, compute_uv=False).sum(axis=1))
        else:
            causal = moments(self._functions(self.all_poles) * self.weights[:, None], Psi)
            tops, lengths = np.zeros(Psi.shape[1]), np.linalg.norm(causal, axis=0).max(axis=1)
            for block, tail in pulse_blocks(functions_of(self.all_poles, True)):
                tops = np.maximum(tops, abs(np.tensordot(block[:, :, 0], causal, axes=1)).max(axis=(0, 2)))
                if tail[0] <= 1e-6:
                    break
            mass = np.maximum(tops, tail[0] * lengths).sum()
        return float(mass) / part.term.factor

    def _balancing(self, start: Array, others: list[_Piece]) -> Array:
        """The function on the anchor's channel, near `start`, that makes the others orthogonal to every T2 Q T3."""
        spanning = self._functions(self.spanning)
        pulled = sum((piece.samples.pulled_back(piece.Psi) for piece in others), np.zeros_like(self.Q))
        alike = self.projection.with_slope_of(pulled, spanning)
        return annihilator(start + alike, self.projection, spanning) - alike

    def _ascended(self, start: Array, pieces: dict[Any, _Piece]) -> dict[Any, _Piece]:
        peaks = [part for part in pieces if isinstance(part, NormDual) and part.term.norm == "hinf"]
        unit = self.duals.unit
        masses = {part: part.term.factor / unit for part in self.duals.objective}
        climbers = [Climber(pieces[part].samples, pieces[part].Psi, masses.get(part)) for part in peaks]
        held = (piece.samples.pulled_back(piece.Psi) for part, piece in pieces.items() if part not in peaks)
        E, density = self.own.closed_loop(self.Q), self.density[:, None, None]
        stiffness = np.sqrt(self.own.inner(start, start) / self.own.inner(E, E))
        found = ascended(climbers, self.projection, self.Q, stiffness, sum(held, np.zeros_like(self.Q)))
        functions, better = self.circle.functions(self.root_poles, self.at), dict(pieces)
        for part, Psi in zip(peaks, found, strict=True):
            E = pieces[part].samples.closed_loop(self.Q)
            Psi = density * rational(Psi / density, E, functions, self.weights * self.density)
            Psi /= (unit * self._mass(part, Psi) or 1.0) if part in masses else 1.0
            better[part] = self._piece(part.term.channel, Psi)
        return better

    def best(self) -> float:
        envelopes = {rule: self._of_envelope(rule, dual) for rule, dual in self.duals.envelopes}
        most, bounds = sum(figure for _, figure in envelopes.values()), [0.0]
        for poles in (self.poles,) if self.ascends else (self.poles, self.longer):
            pieces: dict[Any, _Piece] = {part: self._of_term(part, poles) for part in self.parts}
            pieces |= {rule: piece for rule, (piece, _) in envelopes.items()}
            start = pieces.pop(self.anchor).Psi
            bounds.append(self._bound(start, pieces, most))
        if self.ascends and start.any():
            bounds.append(self._bound(start, self._ascended(start, pieces), most))
        return max(bounds)

    def _bound(self, start: Array, pieces: dict[Any, _Piece], most: float) -> float:
        """`start` is the anchor's multiplier, and `most` what the envelopes' multipliers can be worth at most."""
        goals = [piece for part, piece in pieces.items() if part in self.duals.objective]
        rules = [piece for part, piece in pieces.items() if part not in self.duals.objective]
        whole = {part: self._mass(part, piece.Psi) for part, piece in pieces.items() if isinstance(part, NormDual)}
        base, shift = self._balancing(start, goals), self._balancing(0 * start, rules)
        bounds, E = [], self.own.closed_loop(self.Q)
        for share in _SHARES if rules else (0.0,):
            Psi = base + share * shift
            masses = {part: mass * (1 if part in self.duals.objective else share) for part, mass in whole.items()}
            masses[self.anchor] = self._mass(self.anchor, Psi)
            worth = self.own.inner(Psi, E) + sum(piece.worth for piece in goals)
            worth += share * (sum(piece.worth for piece in rules) - most)
            worth -= sum(level * max(masses[part] for part in parts) for level, parts in self.duals.caps)
            bounds.append(worth / (max(masses[part] for part in self.duals.objective) or np.inf))
        return max(bounds)
