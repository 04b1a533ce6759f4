"""The L1 norm, in discrete time."""

from __future__ import annotations

import numpy as np

from normopt.lti.analysis.cuts import Cuts
from normopt.lti.analysis.simulation import l1_norm, pulse_blocks
from normopt.lti.arrays import Array, adjoint
from normopt.lti.system import System
from normopt.specs.loops import ClosedLoop, TunedLoop
from normopt.specs.terms.term import Term


class L1Term(Term):
    norm = "l1"
    bounding_norm = "hinf"

    def norm_of(self, channel: ClosedLoop) -> float:
        system = channel.in_time
        assert isinstance(system, System)  # Dead time is continuous.
        return l1_norm(system)

    def cuts_of(self, channel: TunedLoop) -> Cuts:
        return l1_cuts(channel)

    def least(self, bound: float) -> float:
        """The L1 norm of r rows is at least their peak gain over the root of r."""
        return float(self.factor * bound / np.sqrt(self.channel.height))


def l1_cuts(loop: TunedLoop) -> Cuts:
    """The absolute sum of each row's pulse response, whose largest is the L1 norm.

    Past some 6,000 steps it is only bounded, and the gradient leaves that tail out.
    """
    T1 = loop.plant.P11
    blocks = []
    for block, tail in pulse_blocks(T1):
        blocks.append(block)
        if tail.sum() <= 1e-7 * abs(blocks[0]).sum() or len(blocks) > 100:
            break
    pulses = np.concatenate(blocks)

    def gradients() -> Array:
        signs = np.fft.rfft(np.sign(pulses), 2 * len(pulses), axis=0)
        _, T2, T3 = loop.sides(np.tan(np.linspace(0, np.pi / 2, len(signs))))
        pulled = (signs @ adjoint(T3)).conj() * np.r_[0.5, np.ones(len(signs) - 2), 0.5][:, None, None]
        return np.einsum("fza,fzb->zab", T2, pulled).real / len(pulses)

    return Cuts(abs(pulses).sum(axis=(0, 2)) + tail.sum(), np.arange(T1.shape[0]), np.zeros(T1.shape[0]), gradients)
