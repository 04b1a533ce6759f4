"""A lower bound on a constrained design over controllers of every order, from the multipliers of its cvxpy model.

Each norm and each envelope contributes a function Psi with ``<Psi, E> <= mass * norm``, or ``<= a known figure``. If
the sum of these is orthogonal to every admissible ``T2 Q T3``, the sum of the left sides is one number for all
controllers, and bounds the objective. The solver's multipliers are nearly so. One term of the objective, the anchor,
takes the correction that makes it exact. As in `solvers.hinf_bound`, poor multipliers only give a poor bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.poles import cover, spread
from normopt.lti.arrays import Array
from normopt.lti.domain import boundary_points
from normopt.lti.riccati import optimal_gain, with_feedback
from normopt.lti.simulation import pulse_blocks
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf_bound import annihilator, smoothed
from normopt.solvers.samples import Samples, combine, moments
from normopt.specs.affine import functions_of
from normopt.specs.brief import WHOLE_AXIS
from normopt.specs.channel import Channel
from normopt.specs.exchange import Exchange
from normopt.specs.model import Envelope, Sum
from normopt.specs.terms import Energy, Peak, Swing, TermModel
from normopt.synthesis.singular import Defect

# Multipliers over more samples than this are left out: each sample is one more function to project on.
_LONGEST = 400
# The multipliers of the constraints are tried at these shares of their size.
_SHARES = (1.0, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2)


def multiplier_bound(exchange: Exchange, y: Array) -> float:
    """0 where no term of the objective is regular enough to be the anchor."""
    affine, objective = exchange.affine, exchange.objective
    terms = [part for group in [objective, *exchange.active] if isinstance(group, Sum) for part in group.parts]
    # In continuous time, an H2 multiplier has no finite mass in any other norm.
    only_h2 = not affine.discrete and any(isinstance(part, Energy) for part in terms)
    for anchor in sorted(objective.parts, key=lambda part: not isinstance(part, Energy)):
        channel = anchor.term.channel
        sides = channel.weighted(affine.loop.T2[list(channel.rows), :]), affine.loop.T3[:, list(channel.columns)].T
        if (only_h2 and not isinstance(anchor, Energy)) or any(map(Defect.of, sides)):
            continue
        zeros = np.concatenate([cover(with_feedback(side, optimal_gain(side))) for side in sides])
        return _Pairing(exchange, y, anchor, zeros).best()
    return 0.0


@dataclass(frozen=True, eq=False)
class _Piece:
    samples: Samples
    Psi: Array
    worth: float  # <Psi, E>


class _Pairing:
    """All multipliers as rational functions, on a grid that pairs them exactly with any closed loop."""

    def __init__(self, exchange: Exchange, y: Array, anchor: TermModel, zeros: Array) -> None:
        affine = self.affine = exchange.affine
        self.anchor, self.objective, discrete, circle = anchor, exchange.objective, affine.discrete, affine.circle
        self.groups = [group for group in exchange.active if self._usable(group)]
        parts = [part for group in [self.objective, *self.groups] if isinstance(group, Sum) for part in group.parts]
        spans = [len(part.pulses) for part in parts if isinstance(part, Swing) and len(part.pulses) <= _LONGEST]
        spans += [int(group.rule.probe.points[-1]) for group in self.groups if isinstance(group, Envelope)]
        fixed = np.concatenate([affine.loop_poles, *(part.term.channel.poles for part in parts)])
        self.longer = np.concatenate([affine.poles, spread(fixed, max(len(affine.poles), 6) // 2, discrete, blur=0.1)])
        self.in_time = isinstance(anchor, Energy) and not discrete  # whether the measure is dw, not the circle's
        moving = np.concatenate([self.longer, zeros, np.zeros(max(spans, default=0)), [-circle.scale] * self.in_time])
        self.spanning = np.concatenate([moving, fixed])
        self.all_poles = np.concatenate([self.spanning, zeros])
        self.at, weights = circle.grid(self.longer, self.all_poles, fixed)
        self.density = 2 * circle.scale / (circle.scale**2 + self.at**2) if self.in_time else np.ones(len(self.at))
        self.weights, self.Q = weights / self.density, affine.Q(y).response(self.at)
        self.own = affine.samples(anchor.term.channel, self.at, self.weights)
        self.projection = LeastSquares(self.own, self._functions(moving), affine.mask, affine.budget)

    def _usable(self, group: Sum | Envelope) -> bool:
        """Point masses cannot be smoothed within a band, and a continuous step response is not rational."""
        if isinstance(group, Sum):
            return all(part.term.band == WHOLE_AXIS for part in group.parts)
        return self.affine.discrete and bool(group.rule.probe.points[-1] <= _LONGEST)

    def _functions(self, poles: Array) -> Array:
        return sample(poles, self.at, False)[:, 1:] if self.in_time else self.affine.circle.functions(poles, self.at)

    def _piece(self, channel: Channel, Psi: Array | float) -> _Piece:
        """A number stands for that multiple of the response itself, normalized."""
        samples = self.affine.samples(channel, self.at, self.weights)
        E = samples.closed_loop(self.Q)
        Psi = Psi if isinstance(Psi, np.ndarray) else Psi * E / (np.sqrt(samples.inner(E, E)) or 1.0)
        return _Piece(samples, Psi, samples.inner(Psi, E))

    def _from_pulses(self, multipliers: Array) -> Array:
        return combine(boundary_points(self.at, True)[:, None] ** -np.arange(len(multipliers)), multipliers)

    def _of_term(self, part: TermModel, poles: Array) -> _Piece:
        channel, circle = part.term.channel, self.affine.circle
        if isinstance(part, Energy):
            return self._piece(channel, float(np.ravel(part.cone.dual_value[0])[0]) / part.unit)
        if isinstance(part, Swing):
            return self._piece(channel, self._from_pulses(part.dual()) if len(part.pulses) <= _LONGEST else 0.0)
        assert isinstance(part, Peak)
        frequencies, duals = part.dual()
        if not len(frequencies):
            return self._piece(channel, 0.0)
        Psi = smoothed(duals, circle.functions(poles, frequencies), circle.functions(poles, self.at))
        return self._piece(channel, self.density[:, None, None] * Psi)

    def _of_envelope(self, group: Envelope) -> tuple[_Piece, float]:
        rule, dual = group.rule, group.dual()
        steps = np.zeros((int(rule.probe.points[-1]) + 1, *dual.shape[1:]))
        steps[rule.probe.points.astype(int)] = dual
        most = dual[dual > 0] @ rule.upper[dual > 0] + dual[dual < 0] @ rule.lower[dual < 0]
        return self._piece(rule.probe.channel, self._from_pulses(np.cumsum(steps[::-1], axis=0)[::-1])), float(most)

    def _mass(self, part: TermModel, Psi: Array) -> float:
        """The dual norm of Psi, over the term's factor."""
        if isinstance(part, Energy):
            mass = np.sqrt(self.own.inner(Psi, Psi))
        elif isinstance(part, Peak):
            # Not rational, so take the largest of three rules, as `duality_bound` does.
            each, uniform = self.weights * np.linalg.svd(Psi, compute_uv=False).sum(axis=1), self.weights * self.density
            mass = max(each[half].sum() / uniform[half].sum() for half in (np.s_[:], np.s_[::2], np.s_[1::2]))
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
        spanning, white, own = self._functions(self.spanning), self.projection.whitening, self.own
        pulled = sum((piece.samples.pulled_back(piece.Psi) for piece in others), np.zeros_like(self.Q))
        slope = combine(spanning, moments(spanning * self.weights[:, None], pulled)) * self.affine.mask
        alike = own.T2 @ white.backward(white.forward(slope)) @ own.T3
        return annihilator(start + alike, self.projection, spanning) - alike

    def best(self) -> float:
        bounds, E = [0.0], self.own.closed_loop(self.Q)
        for poles in (self.affine.poles, self.longer):
            goals = {part: self._of_term(part, poles) for part in self.objective.parts}
            start = goals.pop(self.anchor).Psi
            rules: list[_Piece] = []
            most = 0.0
            for group in self.groups:
                if isinstance(group, Envelope):
                    piece, figure = self._of_envelope(group)
                    pieces = [piece]
                else:
                    assert group.rule is not None
                    pieces = [self._of_term(part, poles) for part in group.parts]
                    figure = group.rule.level * max(map(self._mass, group.parts, (piece.Psi for piece in pieces)))
                rules, most = rules + pieces, most + figure
            base, shift = self._balancing(start, list(goals.values())), self._balancing(0 * start, rules)
            masses = [self._mass(part, piece.Psi) for part, piece in goals.items()]
            for share in _SHARES if rules else (0.0,):
                Psi = base + share * shift
                worth = self.own.inner(Psi, E) + sum(piece.worth for piece in goals.values())
                worth += share * (sum(piece.worth for piece in rules) - most)
                bounds.append(worth / (max(self._mass(self.anchor, Psi), *masses, 0.0) or np.inf))
        return max(bounds)
