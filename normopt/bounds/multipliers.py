"""A lower bound on a constrained design over controllers of every order, from the multipliers of its solver.

Each norm and each envelope contributes a function Psi with ``<Psi, E> <= mass * norm``, or ``<= a known figure``. If
the sum of these is orthogonal to every admissible ``T2 Q T3``, the sum of the left sides is one number for all
controllers, and bounds the objective. The solver's multipliers are nearly so. One term, the anchor,
takes the correction that makes it exact. As in `bounds.duality`, poor multipliers only give a poor bound.

Two kinds of multiplier are not rational: one that is confined to a band, and one of a continuous-time envelope. Each
is written as a rational function and a remainder, and the anchor pays for the remainder too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion, functions_of, sample
from normopt.basis.grid import Grid, upper_sum
from normopt.basis.poles import at_edges, cover, spread
from normopt.bounds.ascent import Climber, ascended, rational
from normopt.bounds.bound import Bound
from normopt.bounds.duality import annihilator, smoothed
from normopt.bounds.staircase import poles_for, staircase
from normopt.budget import Budget
from normopt.lti.arrays import Array, largest_gains
from normopt.lti.domain import boundary_points
from normopt.lti.norms import between, local_peaks
from normopt.lti.riccati import optimal_gain, with_feedback
from normopt.lti.simulation import pulse_blocks
from normopt.lti.singular import Defect
from normopt.solvers.h2 import Whitening
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples, combine, moments
from normopt.specs.channel import Channel
from normopt.specs.specification import WHOLE_AXIS, Limits, Term

# Multipliers over more samples than this are left out: each sample is one more function to project on.
_LONGEST = 400
# The multipliers of the constraints are tried at these shares of their size.
_SHARES = (1.0, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2)
# An ascent fits its multipliers with at least this many poles.
_ASCENT_POLES = 16
# A band's multiplier fades out over so many points of a grid that has this many times the points that it needs.
_FADE, _FINER = 5, 4
# So many more poles hold the multiplier of a continuous-time envelope.
_TIME_POLES = 40


@dataclass(frozen=True, eq=False)
class NormDual:
    """A norm's multiplier: a number for H2, a matrix at each of `frequencies` for H-infinity, or at each lag for L1."""

    term: Term
    values: Array
    frequencies: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class EnvelopeDual:
    """A multiplier for each number of the probe, which is positive at an upper bound; and those numbers."""

    rule: Limits
    multipliers: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Duals:
    """The multipliers of a solution that minimized the objective over `unit`."""

    objective: list[NormDual]
    unit: float
    caps: list[tuple[float, list[NormDual]]]  # each with its level
    envelopes: list[EnvelopeDual]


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
        bound = max(
            bound, _Pairing(matching, sampler, Q, _usable(duals, anchor, loop.discrete), anchor, zeros, budget).best()
        )
        if anchor in goals:  # a constraint may be nearly slack, and is then a poor anchor
            break
    return Bound(bound, "the multipliers of the specification")


def _usable(duals: Duals, anchor: NormDual, discrete: bool) -> Duals:
    """In continuous time, no peak gain bounds a step response. Nor can an L1 norm pay for a band's remainder."""
    norm = anchor.term.norm
    lone_h2 = norm == "h2" and duals.objective == [anchor]
    caps = [cap for cap in duals.caps if norm != "l1" or all(part.term.band == WHOLE_AXIS for part in cap[1])]
    envelopes = [own for own in duals.envelopes if (own.rule.probe.points[-1] <= _LONGEST if discrete else lone_h2)]
    return replace(duals, caps=caps, envelopes=envelopes)


@dataclass(frozen=True, eq=False)
class _Piece:
    samples: Samples
    Psi: Array
    worth: float  # <Psi, E>
    kept: Array | None = None  # the part of Psi that counts as the multiplier, if that is not all of it
    doubt: float = 0.0  # times the anchor's change, how far the true multiplier's worth may differ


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
        spans += [int(own.rule.probe.points[-1]) for own in duals.envelopes if discrete]
        fixed = np.concatenate([matching.poles, *(part.term.channel.poles for part in parts)])
        self.ascends = anchor.term.norm == "h2" and any(part.term.norm == "hinf" for part in parts)
        count = max(len(Q.poles), _ASCENT_POLES)
        edges = [at_edges(part.term.band, discrete) for part in parts]
        self.root_poles = spread(np.concatenate([fixed, Q.poles, *edges]), count, discrete, blur=0.1)
        more = spread(fixed, max(len(Q.poles), 6) // 2, discrete, blur=0.1)
        self.longer = np.concatenate([Q.poles, np.tile(self.root_poles, 2) if self.ascends else more])
        self.in_time = anchor.term.norm == "h2" and not discrete  # whether the measure is dw, not the circle's
        timed = np.zeros(0, complex)
        for own in () if discrete else duals.envelopes:
            timed = np.append(
                timed, poles_for(own.rule.probe.points, own.multipliers, _TIME_POLES // len(duals.envelopes))
            )
        self.timed, taps = np.append(Q.poles, timed), np.zeros(max(spans, default=0))
        moving = np.concatenate([self.longer, timed, zeros, taps, [-circle.scale] * self.in_time])
        self.spanning = np.concatenate([moving, fixed])
        self.all_poles = np.concatenate([self.spanning, zeros])
        self.banded = any(part.term.band != WHOLE_AXIS for part in parts)
        self.at, weights = circle.grid(*[self.longer, self.all_poles, fixed] * (_FINER if self.banded else 1))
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
        return self._in_band(part, self.density[:, None, None] * Psi)

    def _inside(self, part: NormDual) -> Array:
        """A smooth function that is 1 well within the term's band, and 0 outside it."""
        low, high = part.term.band
        index = np.arange(len(self.at))
        first = np.searchsorted(self.at, low) if low else -np.inf
        last = np.searchsorted(self.at, high, side="right") - 1 if np.isfinite(high) else np.inf
        return np.prod(
            [np.sin(np.pi / 2 * np.clip(depth / _FADE, 0, 1)) ** 2 for depth in (index - first, last - index)], axis=0
        )

    def _in_band(self, part: NormDual, Psi: Array) -> _Piece:
        piece = self._piece(part.term.channel, Psi)
        return piece if part.term.band == WHOLE_AXIS else replace(piece, kept=Psi * self._inside(part)[:, None, None])

    def _of_envelope(self, own: EnvelopeDual) -> tuple[_Piece, float]:
        rule, dual = own.rule, own.multipliers
        most = dual[dual > 0] @ rule.upper[dual > 0] + dual[dual < 0] @ rule.lower[dual < 0]
        if self.in_time:
            coefficients, rest = staircase(rule.probe.points, dual, self.timed)
            piece = self._piece(rule.probe.channel, combine(self._functions(self.timed), coefficients))
            doubt = rest * self._reach(rule.probe.channel)
            return replace(piece, worth=float(np.vdot(dual, own.values)), doubt=doubt), float(most)
        steps = np.zeros((int(rule.probe.points[-1]) + 1, *dual.shape[1:]))
        steps[rule.probe.points.astype(int)] = dual
        return self._piece(rule.probe.channel, self._from_pulses(np.cumsum(steps[::-1], axis=0)[::-1])), float(most)

    def _reach(self, channel: Channel) -> float:
        """The most that a change of Q can move this channel, for each unit that it moves the anchor."""
        scan = np.unique(np.concatenate([[0, np.inf], self.at, between(self.at)]))

        def gains(at: Array) -> Array:
            own, other = (self.sampler(chosen, at, at) for chosen in (self.anchor.term.channel, channel))
            white = Whitening.of(own.left, own.right, self.projection.mask)
            return largest_gains(other.T2 @ white.a) * largest_gains(white.b @ other.T3)

        return 1.01 * float(local_peaks(gains, scan, 0.0)[1].max(initial=0))

    def _mass(self, part: NormDual, Psi: Array) -> float:
        """The dual norm of Psi, over the term's factor."""
        if part.term.norm == "h2":
            energies = (abs(Psi) ** 2).sum(axis=(1, 2))
            mass = np.sqrt(upper_sum(Grid(self.at, self.weights), energies) if self.banded else self.weights @ energies)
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

    def _climbs(self, part: Any) -> bool:
        return isinstance(part, NormDual) and part.term.norm == "hinf" and bool(self._inside(part).any())

    def _ascended(self, start: Array, pieces: dict[Any, _Piece]) -> dict[Any, _Piece]:
        peaks = [part for part in pieces if self._climbs(part)]
        unit = self.duals.unit
        masses = {part: part.term.factor / unit for part in self.duals.objective}
        climbers = [
            Climber(pieces[part].samples, pieces[part].Psi, masses.get(part), self._inside(part) > 0) for part in peaks
        ]
        held = (piece.samples.pulled_back(piece.Psi) for part, piece in pieces.items() if part not in peaks)
        E, density = self.own.closed_loop(self.Q), self.density[:, None, None]
        stiffness = np.sqrt(self.own.inner(start, start) / self.own.inner(E, E))
        found = ascended(climbers, self.projection, self.Q, stiffness, sum(held, np.zeros_like(self.Q)))
        functions, better = self.circle.functions(self.root_poles, self.at), dict(pieces)
        for part, Psi in zip(peaks, found, strict=True):
            E = pieces[part].samples.closed_loop(self.Q)
            Psi = density * rational(Psi / density, E, functions, self.weights * self.density)
            Psi /= (unit * self._mass(part, Psi) or 1.0) if part in masses else 1.0
            better[part] = self._in_band(part, Psi)
        return better

    def best(self) -> float:
        envelopes = {own.rule: self._of_envelope(own) for own in self.duals.envelopes}
        most, bounds = sum(figure for _, figure in envelopes.values()), [0.0]
        for poles in (self.poles,) if self.ascends else (self.poles, self.longer):
            pieces: dict[Any, _Piece] = {part: self._of_term(part, poles) for part in self.parts}
            pieces |= {rule: piece for rule, (piece, _) in envelopes.items()}
            start = pieces.pop(self.anchor).Psi
            bounds.append(self._bound(start, pieces, most))
        if self.ascends and start.any() and any(map(self._climbs, pieces)):
            bounds.append(self._bound(start, self._ascended(start, pieces), most))
        return max(bounds)

    def _bound(self, start: Array, pieces: dict[Any, _Piece], most: float) -> float:
        """`start` is the anchor's multiplier, and `most` what the envelopes' multipliers can be worth at most."""
        goals = [piece for part, piece in pieces.items() if part in self.duals.objective]
        rules = [piece for part, piece in pieces.items() if part not in self.duals.objective]
        whole = {
            part: self._mass(part, piece.Psi if piece.kept is None else piece.kept)
            for part, piece in pieces.items()
            if isinstance(part, NormDual)
        }
        E, doubt = self.own.closed_loop(self.Q), sum(piece.doubt for piece in rules)
        base, shift = self._balancing(start, goals), self._balancing(0 * start, rules)
        remainder, lost = self._remainder(rules, E)
        bounds = []
        for share in _SHARES if rules else (0.0,):
            Psi = base + share * shift
            worth = self.own.inner(Psi, E) + sum(piece.worth for piece in goals)
            worth += share * (sum(piece.worth for piece in rules) - most - lost)
            Psi = Psi + share * remainder
            if doubt:
                worth -= sum(level * share * max(whole[part] for part in parts) for level, parts in self.duals.caps)
                bounds.append(self._in_doubt(Psi, E, worth, share * doubt))
                continue
            masses = {part: mass * (1 if part in self.duals.objective else share) for part, mass in whole.items()}
            masses[self.anchor] = self._mass(self.anchor, Psi)
            worth -= sum(level * max(masses[part] for part in parts) for level, parts in self.duals.caps)
            bounds.append(worth / (max(masses[part] for part in self.duals.objective) or np.inf))
        return max(bounds)

    def _in_doubt(self, Psi: Array, E: Array, worth: float, doubt: float) -> float:
        """The least H2 norm of a loop F with ``<Psi, F> + doubt ||F - E|| >= worth``.

        Adding s times that to ``||F||^2`` leaves ``||E||^2 - 2 s (<Psi, E> - worth) - (||E - s Psi|| + s doubt)^2``.
        """
        energy, seen = self.own.inner(E, E), self.own.inner(Psi, E)
        squares = [
            energy
            - 2 * s * (seen - worth)
            - (self._mass(self.anchor, E - s * Psi) * self.anchor.term.factor + s * doubt) ** 2
            for s in np.array([1, 0.99, 0.95, 0.8]) * energy / (abs(seen) or 1.0)
        ]
        return self.anchor.term.factor * float(np.sqrt(max(*squares, 0)))

    def _remainder(self, rules: list[_Piece], E: Array) -> tuple[Array, float]:
        """What lies outside the bands, as the function on the anchor's channel that feels Q alike.

        The two differ in worth by a constant, of which the second result is an upper bound.
        """
        pulled, worth = np.zeros_like(self.Q), np.zeros(len(self.at))
        for piece in (piece for piece in rules if piece.kept is not None):
            pulled += piece.samples.pulled_back(rest := piece.Psi - piece.kept)
            worth += np.einsum("fij,fij->f", rest.conj(), piece.samples.closed_loop(self.Q)).real
        white = self.projection.whitening
        moved = self.own.T2 @ white.backward(white.forward(pulled)) @ self.own.T3
        worth -= np.einsum("fij,fij->f", moved.conj(), E).real
        return moved, upper_sum(Grid(self.at, self.weights), worth)
