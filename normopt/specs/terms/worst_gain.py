"""The figures of a loop under Delta: mu of its uncertain channels, and the worst gain of another channel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.lti.analysis.cuts import Cuts
from normopt.lti.analysis.scalings import Structure, balancing
from normopt.lti.arrays import Array
from normopt.lti.system import System, diagonal
from normopt.plants.unmodelled import Blocks
from normopt.problem import Problem
from normopt.specs.channel import Channel
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.terms.hinf import HinfTerm
from normopt.specs.terms.mu_cuts import mu_cuts
from normopt.specs.terms.term import Term


@dataclass(frozen=True, eq=False)
class Delta:
    """The blocks of a problem's uncertainty, and the channel of the loop that they close."""

    channel: Channel
    blocks: Blocks

    @staticmethod
    def of(problem: Problem) -> Delta | None:
        signals = problem.signals
        return Delta(Channel(*signals.uncertain_channel), signals.blocks) if signals.blocks else None

    def diagonal_channels(self) -> list[Channel]:
        """What each block sees if the others are zero."""
        structure = Structure(self.blocks)
        rows, columns = np.array(self.channel.rows), np.array(self.channel.columns)
        pairs = ((structure.output_blocks == k, structure.input_blocks == k) for k in range(len(self.blocks)))
        return [Channel(tuple(rows[i].tolist()), tuple(columns[j].tolist())) for i, j in pairs]


@dataclass(frozen=True, eq=False, kw_only=True)
class MuTerm(Term):
    """The peak of mu of the channel that Delta closes. Delta could grow by its inverse."""

    delta: Delta

    norm = "mu"
    bounding_norm = "hinf"

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.delta.blocks)

    def norm_of(self, channel: ClosedLoop) -> float:
        return channel.mu_peak(self.structure, self.band).gain

    def cuts_of(self, channel: TunedLoop) -> Cuts:
        return mu_cuts(channel, self.structure, self.band)

    def scaled_sides(self, loop: TunedLoop) -> tuple[Array, Array, Array]:
        T1, T2, T3 = super().scaled_sides(loop)
        warm = loop.channel(self.measured_channel).source.warm_starts.get(self.structure)
        logs = balancing(T1, self.structure, 1.0 if warm is None else warm.level)
        outputs, inputs = self.structure.factors(logs)
        return self.structure.scaled(T1, logs), outputs[:, :, None] * T2, T3 * inputs[:, None, :]


class WorstGainTerm(MuTerm):
    """The highest peak gain of the channel under any Delta. It is infinite unless the loop is robustly stable."""

    norm = "worst_gain"

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.delta.blocks, (self.channel.height, len(self.channel.columns)))

    @cached_property
    def measured_channel(self) -> Channel:
        uncertain, channel = self.delta.channel, self.channel
        weight = channel.weight
        if weight is not None:
            through, chosen = (System.static(np.eye(len(each.rows)), weight.discrete) for each in (uncertain, channel))
            weight = diagonal([through, channel.weighted(chosen)])
        return Channel(uncertain.rows + channel.rows, uncertain.columns + channel.columns, weight)

    def nominal(self) -> HinfTerm:
        return HinfTerm(self.factor, self.channel, self.band)
