"""The frequency axis as a circle, which is how the H-infinity norm sees it in either time domain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.grid import Grid, Phase
from normopt.lti.arrays import Array
from normopt.lti.domain import from_half_plane


@dataclass(frozen=True)
class Circle:
    """Grids and orthonormal functions for the uniform measure in ``z = (scale + s) / (scale - s)``."""

    scale: float
    discrete: bool

    @staticmethod
    def around(poles: Array, discrete: bool) -> Circle:
        return Circle(1.0 if discrete or not len(poles) else float(np.exp(np.log(abs(poles)).mean())), discrete)

    def _mapped(self, poles: Array) -> Array:
        return poles if self.discrete else from_half_plane(poles / self.scale, True)

    def grid(self, *pole_lists: Array) -> Grid:
        return self.phase(np.concatenate(pole_lists)).grid()

    def judging_grid(self, *pole_lists: Array) -> Grid:
        """As exact as `grid`, and fine enough for the modulus of such functions."""
        return self.phase(np.concatenate(pole_lists)).bridged().grid()

    def phase(self, poles: Array) -> Phase:
        return Phase.of(self._mapped(poles), True, self.scale)

    def functions(self, poles: Array, frequencies: Array) -> Array:
        return sample(self._mapped(poles), frequencies / self.scale, True)
