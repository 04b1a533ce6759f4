"""A generalized plant around a true G. Its *frame* is the rational rest: the weights, and how all is connected."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.plants.nyquist import Verdict, verdict
from normopt.plants.response import TrueG


@dataclass(frozen=True, eq=False)
class TruePlant:
    """The first outputs of the frame drive G, and G drives its first inputs."""

    frame: Plant
    G: TrueG
    has_loop: bool = False  # whether the frame holds a controller, and so leads from G back to it

    @property
    def ports(self) -> tuple[int, int]:
        """How many outputs and inputs of the frame belong to G."""
        m, p = self.G.wiring.shape
        return p, m

    @property
    def loop_shape(self) -> tuple[int, int]:
        p, m = self.ports
        return self.frame.nz - p, self.frame.nw - m

    def response(self, frequencies: Array) -> Array:
        """From (w, u) to (z, y)."""
        return (
            self.samples
            if frequencies is self.G.frequencies
            else self._around(frequencies, self.G.response(frequencies))
        )

    @cached_property
    def samples(self) -> Array:
        return self._around(self.G.frequencies, self.G.samples)

    def _around(self, frequencies: Array, G: Array) -> Array:
        p, m = self.ports
        F = self.frame.system.response(frequencies)
        if self.has_loop:
            G = np.linalg.solve(np.eye(m) - G @ F[:, :p, :m], G)
        return F[:, p:, m:] + F[:, p:, :m] @ G @ F[:, :p, m:]

    @cached_property
    def _core(self) -> Plant:
        """From the outputs of G and the controls, to the inputs of G and the measurements."""
        p, m = self.ports
        frame = self.frame
        return replace(frame, system=frame.system[np.r_[:p, -frame.nmeas : 0], np.r_[:m, -frame.ncon : 0]])

    def verdict(self, K: System, most: int = 300_000) -> Verdict:
        """States of the frame that K does not read are no part of the loop."""
        core = self._core
        read = np.append(np.ones(core.nz, dtype=bool), K.B.any(axis=0) | K.D.any(axis=0))
        C = Plant(core.system.restricted(core.system[read, :].wired_states()), core.nmeas, core.ncon).close(K)
        return verdict(self.G, C, most)


def around_first(system: System, G: System) -> System:
    """Close the first outputs and inputs of a system by G. The states of G come first."""
    m, p = G.shape
    closed = Plant(system[np.r_[p : system.shape[0], :p], np.r_[m : system.shape[1], :m]], p, m).close(G)
    return closed.restricted(np.roll(np.arange(closed.order), G.order))
