"""A lower bound on a constrained design over controllers of every order, from the multipliers of its solver.

Each norm contributes a function Psi with ``<Psi, E> <= mass * norm``, and each envelope one with
``<Psi, E> <= ceiling``. If the sum of these is orthogonal to every admissible ``T2 Q T3``, the sum of the left sides is
one number for all controllers, and bounds the objective. The solver's multipliers are nearly orthogonal. One norm, the
*anchor*, takes the correction that makes it exact. As in `bounds.duality`, poor multipliers only give a poor bound.

Two kinds of multiplier are not rational: one that is confined to a band, and one of a continuous-time envelope. Each
is written as a rational function and a remainder, and the anchor pays for the remainder too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from normopt.basis.poles import cover
from normopt.bounds.ascent import PeakMultiplier, ascend_dual, rational_multiplier
from normopt.bounds.bound import Bound
from normopt.bounds.duality import annihilator
from normopt.bounds.duals import Duals, NormDual
from normopt.bounds.pairing import MOST_SAMPLES, Multiplier, Pairing, PrimalDual
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.domain import WHOLE_AXIS
from normopt.lti.optimal.riccati import optimal_gain, with_feedback
from normopt.lti.optimal.singular import Defect

# The multipliers of the constraints are tried at these shares of their size.
_SHARES = (1.0, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2)


def multiplier_bound(solution: PrimalDual, budget: Budget) -> Bound:
    """Return the best bound over the choices of the anchor. It is 0 if no norm has a regular channel."""
    loop = solution.matching.loop
    bound = 0.0
    for anchor in _possible_anchors(solution.duals, loop.discrete):
        channel = anchor.term.channel
        sides = channel.weighted(loop.T2[list(channel.rows), :]), loop.T3[:, list(channel.columns)].T
        if any(map(Defect.of, sides)):
            continue
        zeros = np.concatenate([cover(with_feedback(side, optimal_gain(side))) for side in sides])
        usable = solution._replace(duals=_usable(solution.duals, anchor, loop.discrete))
        bound = max(bound, _anchored_bound(usable, anchor, Pairing(usable, anchor.term, zeros, budget)))
        if anchor in solution.duals.objective:  # a constraint may be nearly slack, and is then a poor anchor
            break
    return Bound(float(bound), "the multipliers of the specification")


def _possible_anchors(duals: Duals, discrete: bool) -> list[NormDual]:
    """Return all H2 norms, and then the other norms of the objective."""
    h2_norms = [dual for dual in duals.norms if dual.term.norm == "h2"]
    if h2_norms and not discrete:
        return h2_norms  # in continuous time, an H2 multiplier has no finite mass in any other norm
    return h2_norms + [dual for dual in duals.objective if dual not in h2_norms]


def _usable(duals: Duals, anchor: NormDual, discrete: bool) -> Duals:
    """Leave out the constraints that this anchor cannot pay for.

    An L1 norm cannot pay for a band's remainder. In continuous time, no peak gain bounds a step response.
    """
    norm_bounds = duals.norm_bounds
    if anchor.term.norm == "l1":
        norm_bounds = [bound for bound in norm_bounds if all(dual.term.band == WHOLE_AXIS for dual in bound.norms)]
    if discrete:
        envelopes = [dual for dual in duals.envelopes if dual.rule.probe.points[-1] <= MOST_SAMPLES]
    elif anchor.term.norm == "h2" and duals.objective == [anchor]:
        envelopes = [dual for dual in duals.envelopes if dual.rule.probe.kind == "step"]
    else:
        envelopes = []
    return replace(duals, norm_bounds=norm_bounds, envelopes=envelopes)


def _anchored_bound(solution: PrimalDual, anchor: NormDual, pairing: Pairing) -> float:
    """Smooth the multipliers with the poles of Q. Then try more poles, or an ascent, and keep the better bound."""
    duals = solution.duals
    envelopes = [pairing.of_envelope(dual) for dual in duals.envelopes]

    def smoothed_with(poles: Array) -> _Certificate:
        norms = {dual: pairing.of_norm(dual, poles) for dual in duals.norms}
        start = norms.pop(anchor).Psi
        return _Certificate(pairing, duals, anchor, start, norms, envelopes)

    certificate = smoothed_with(solution.Q.poles)
    bounds = [0.0, certificate.bound()]
    if not pairing.can_ascend:
        bounds.append(smoothed_with(pairing.extended_poles).bound())
    elif certificate.start.any() and certificate.peaks:
        bounds.append(certificate.ascended().bound())
    return max(bounds)


@dataclass(frozen=True, eq=False)
class _Certificate:
    """One multiplier for each norm and each envelope. That of the anchor is still to be corrected."""

    pairing: Pairing
    duals: Duals
    anchor: NormDual
    start: Array  # the anchor's Psi before the correction
    norms: dict[NormDual, Multiplier]  # all but the anchor
    envelopes: list[Multiplier]

    @cached_property
    def E(self) -> Array:
        """The anchor's closed loop at the solution."""
        return self.pairing.anchor_samples.closed_loop(self.pairing.Q)

    @cached_property
    def peaks(self) -> list[NormDual]:
        """The H-infinity norms whose band holds a point of the grid."""
        return [dual for dual in self.norms if dual.term.norm == "hinf" and self.pairing.window(dual.term).any()]

    def bound(self) -> float:
        """Return the best bound that these multipliers prove, with those of the constraints at several shares."""
        pairing, anchor, E = self.pairing, self.anchor, self.E
        inner = pairing.anchor_samples.inner
        objective = [multiplier for dual, multiplier in self.norms.items() if dual in self.duals.objective]
        constraints = [multiplier for dual, multiplier in self.norms.items() if dual not in self.duals.objective]
        constraints += self.envelopes
        full_masses = {
            dual: pairing.mass(dual.term, multiplier.Psi if multiplier.in_band is None else multiplier.in_band)
            for dual, multiplier in self.norms.items()
        }
        ceiling = sum(multiplier.ceiling for multiplier in self.envelopes)
        error = sum(multiplier.error for multiplier in constraints)
        # The anchor's multiplier is affine in the share: one part balances the objective, and one the constraints.
        base, base_leak = self._balancing(self.start, objective)
        shift, shift_leak = self._balancing(0 * self.start, constraints)
        if not np.isfinite(base_leak + shift_leak):
            return 0.0
        # The anchor's H2 norm is at most this times its term.
        energy_ratio = (1 if anchor.term.norm == "h2" else np.sqrt(E.shape[1])) / anchor.term.factor
        remainder, lost = self._out_of_band(constraints)
        shares = _SHARES if constraints else (0.0,)
        bounds = []
        for share in shares:
            Psi = base + share * shift
            leak = base_leak + share * shift_leak
            value = inner(Psi, E) + sum(multiplier.value for multiplier in objective)
            value += share * (sum(multiplier.value for multiplier in constraints) - ceiling - lost)
            Psi = Psi + share * remainder
            if error:  # the anchor is then the whole objective
                value -= self._allowance(full_masses, share)
                bounds.append(self._least_h2_norm(Psi, value, share * error + leak))
                continue
            masses = {
                dual: mass if dual in self.duals.objective else mass * share for dual, mass in full_masses.items()
            }
            masses[anchor] = pairing.mass(anchor.term, Psi) + leak * energy_ratio
            value -= leak * np.sqrt(inner(E, E))
            value -= self._allowance(masses)
            bounds.append(value / (max(masses[dual] for dual in self.duals.objective) or np.inf))
        return max(bounds)

    def _allowance(self, masses: dict[NormDual, float], share: float = 1.0) -> float:
        """Return the most that this share of the bounded norms' multipliers is worth on a loop within the bounds."""
        return sum(level * share * max(masses[dual] for dual in norms) for level, norms in self.duals.norm_bounds)

    def _gradient(self, multipliers: Sequence[Multiplier]) -> Array:
        """Return the sum of ``T2* Psi T3*``, which says how the multipliers' values change with Q."""
        gradients = (multiplier.samples.pulled_back(multiplier.Psi) for multiplier in multipliers)
        return sum(gradients, np.zeros_like(self.pairing.Q))

    def _balancing(self, start: Array, others: Sequence[Multiplier]) -> tuple[Array, float]:
        """Find a Psi on the anchor's channel, near `start`, whose sum with the others is orthogonal to every T2 Q T3.

        Return it with the leak that rounding leaves: the sum can still change by so much, for each unit that the
        anchor moves in H2.
        """
        projection = self.pairing.projection
        spanning = self.pairing.functions(self.pairing.spanning_poles)
        gradient = self._gradient(others)
        equivalent = projection.with_slope_of(gradient, spanning)
        Psi = annihilator(start + equivalent, projection, spanning) - equivalent
        return Psi, projection.steepness(self.pairing.anchor_samples.pulled_back(Psi) + gradient, spanning)

    def _out_of_band(self, multipliers: Sequence[Multiplier]) -> tuple[Array, float]:
        """Move what lies outside the bands to the anchor's channel, as a function with the same gradient in Q.

        The two differ in value by a constant. Return the function, and an upper bound on that constant.
        """
        pairing = self.pairing
        gradient = np.zeros_like(pairing.Q)
        difference = np.zeros(len(pairing.frequencies))
        for multiplier in multipliers:
            if multiplier.in_band is not None:
                outside = multiplier.Psi - multiplier.in_band
                gradient += multiplier.samples.pulled_back(outside)
                difference += np.einsum("fij,fij->f", outside.conj(), multiplier.samples.closed_loop(pairing.Q)).real
        white = pairing.projection.whitening
        moved = pairing.anchor_samples.T2 @ white.backward(white.forward(gradient)) @ pairing.anchor_samples.T3
        difference -= np.einsum("fij,fij->f", moved.conj(), self.E).real
        return moved, pairing.upper_integral(difference)

    def _least_h2_norm(self, Psi: Array, value: float, error: float) -> float:
        """Bound the anchor's term over the loops F with ``<Psi, F> + error ||F - E|| >= value``.

        Adding s times that to ``||F||^2`` leaves ``||E||^2 - 2 s (<Psi, E> - value) - (||E - s Psi|| + s error)^2``.
        """
        term, E = self.anchor.term, self.E
        energy = self.pairing.anchor_samples.inner(E, E)
        at_solution = self.pairing.anchor_samples.inner(Psi, E)
        squares = []
        for s in np.array([1, 0.99, 0.95, 0.8]) * energy / (abs(at_solution) or 1.0):
            distance = self.pairing.mass(term, E - s * Psi) * term.factor
            squares.append(energy - 2 * s * (at_solution - value) - (distance + s * error) ** 2)
        return term.factor * float(np.sqrt(max(*squares, 0)))

    def ascended(self) -> _Certificate:
        """Improve the multipliers of the `peaks` by `bounds.ascent`. The anchor must be an H2 norm."""
        pairing = self.pairing
        unit = self.duals.unit
        objective_masses = {dual: dual.term.factor / unit for dual in self.duals.objective}
        starts = []
        for dual in self.peaks:
            multiplier = self.norms[dual]
            in_band = pairing.window(dual.term) > 0
            starts.append(PeakMultiplier(multiplier.samples, multiplier.Psi, objective_masses.get(dual), in_band))
        fixed = [multiplier for dual, multiplier in self.norms.items() if dual not in self.peaks] + self.envelopes
        inner = pairing.anchor_samples.inner
        stiffness = np.sqrt(inner(self.start, self.start) / inner(self.E, self.E))
        improved = ascend_dual(starts, pairing.projection, pairing.Q, stiffness, self._gradient(fixed))

        functions = pairing.circle.functions(pairing.ascent_poles, pairing.frequencies)
        density = pairing.density[:, None, None]
        norms = dict(self.norms)
        for dual, sampled in zip(self.peaks, improved, strict=True):
            E = self.norms[dual].samples.closed_loop(pairing.Q)
            Psi = density * rational_multiplier(sampled / density, E, functions, pairing.weights * pairing.density)
            if dual in objective_masses:
                Psi /= unit * pairing.mass(dual.term, Psi) or 1.0
            norms[dual] = pairing.of_peak(dual.term, Psi)
        return replace(self, norms=norms)
