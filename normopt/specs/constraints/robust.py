"""Stability under every Delta. It is part of every goal on a problem with unmodelled dynamics."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from normopt.lti.analysis.cuts import NEAR_PEAK, Cuts
from normopt.lti.analysis.norms import telling_frequencies
from normopt.lti.analysis.scalings import balancing, each_level
from normopt.lti.arrays import largest_gains
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.rule import Margin, Rule
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.terms.hinf import HinfTerm
from normopt.specs.terms.mu_cuts import MU_BACK_OFF
from normopt.specs.terms.worst_gain import Delta, MuTerm


@dataclass(frozen=True, eq=False)
class RobustStability(Rule):
    """Mu stays below 1. No tolerance applies."""

    delta: Delta
    name = "robust stability"

    @cached_property
    def mu(self) -> MuTerm:
        return MuTerm(1.0, self.delta.channel, delta=self.delta)

    def robustness(self, loop: ClosedLoop) -> float:
        mu = self.mu.measure(loop)
        return 1 / mu if mu else float("inf")

    def critical_frequency(self, loop: ClosedLoop) -> float:
        """Where mu is highest, away from the ends of the axis."""
        frequencies = telling_frequencies(loop.poles, loop.system.discrete)[1:-1]
        if not len(frequencies):
            return 1.0
        M = loop.channel(self.delta.channel).response(frequencies)
        return float(frequencies[each_level(M, self.mu.structure).argmax()])

    def margin(self, loop: ClosedLoop) -> Margin:
        mu = self.mu.measure(loop)
        return Margin(self.name, mu, 1.0, 1 - mu)

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        return loop.channel(self.delta.channel).is_mu_below(self.mu.structure, 1.0)

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        """There are none while a rough D shows that mu is far from 1."""
        channel, structure = loop.channel(self.delta.channel), self.mu.structure
        M = channel.response(channel.scan)
        if largest_gains(structure.scaled(M, balancing(M, structure))).max() < (1 + NEAR_PEAK) / 2:
            return Cuts.none(*loop.gain.shape)
        return self.mu.cuts(loop).scaled(1.0, max(back_off, MU_BACK_OFF) - 1)

    def convex_form(self) -> tuple[Rule, ...]:
        """Each block alone must leave the loop stable, which the small-gain theorem decides exactly."""
        channels = self.delta.diagonal_channels()
        return tuple(_BlockBound(self.name, (HinfTerm(1.0, channel),), 1.0) for channel in channels)

    def relaxation(self) -> None:
        return None


class _BlockBound(NormBound):
    """The gain that one block of Delta sees stays below 1."""

    def refusal(self, least: float) -> str:
        return (
            f"one block of Delta alone limits the robustness to {1 / least:.4g}. Unstable poles set that limit. Use a "
            "smaller uncertainty, or allow more links."
        )
