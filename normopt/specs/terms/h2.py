"""The H2 norm."""

from __future__ import annotations

from normopt.lti.analysis.cuts import Cuts
from normopt.lti.analysis.norms import gramians, h2_norm, stable_gradient
from normopt.lti.arrays import Array
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.terms.term import Term
from normopt.specs.true_loops import TunedTrueLoop


class H2Term(Term):
    norm = "h2"
    bounding_norm = "h2"

    def norm_of(self, channel: ClosedLoop) -> float:
        return channel.h2_norm()

    def cuts_of(self, channel: TunedLoop) -> Cuts:
        return channel.h2_cuts() if isinstance(channel, TunedTrueLoop) else h2_cuts(channel)

    def sampling_gain(self, period: float) -> float:
        return float(period**0.5)


def h2_cuts(loop: TunedLoop) -> Cuts:
    """The H2 norm. In continuous time the form must keep the feedthrough at zero."""
    plant = loop.plant
    T1 = plant.P11
    value = h2_norm(T1)

    def gradients() -> Array:
        g = stable_gradient(plant, T1)
        if plant.discrete:
            return g.D[None] / (value or 1.0)
        V = T1.schur.V
        direct = plant.P12.D.T @ T1.C @ V @ gramians(T1)[0] @ V.T @ plant.P21.C.T
        return ((g.C - plant.P12.D.T @ T1.C) @ g.B + direct)[None] / (value or 1.0)

    return Cuts.smooth(value, gradients)
