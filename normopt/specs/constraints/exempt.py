"""A constraint on a plant that it does not apply to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.lti.analysis.cuts import Cuts
from normopt.specs.channel import Channel
from normopt.specs.constraints.rule import Margin, Rule
from normopt.specs.loops import ClosedLoop, TunedLoop


@dataclass(frozen=True, eq=False)
class Exempt(Rule):
    """It always holds. It keeps the place of its rule, so that the constraints of all plants stand in one order."""

    name: str
    rule: Rule

    def margin(self, loop: ClosedLoop) -> Margin:
        return Margin(self.name, np.nan, np.nan, np.inf)

    def holds(self, loop: ClosedLoop, tol: float, strict: bool) -> bool:
        return True

    def cuts(self, loop: TunedLoop, back_off: float) -> Cuts:
        return Cuts.none(*loop.gain.shape)

    def relaxation(self) -> None:
        return None

    def sampled(self, period: float) -> Exempt | None:
        sampled = self.rule.sampled(period)
        return None if sampled is None else Exempt(self.name, sampled)

    def channels(self) -> list[tuple[Channel, bool]]:
        return self.rule.channels()
