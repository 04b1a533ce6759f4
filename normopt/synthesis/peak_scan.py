"""Finding the peaks of a closed loop between the frequencies at which a solver has bounded it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from normopt.basis.functions import Expansion
from normopt.lti.analysis.norms import local_peaks, subdivided
from normopt.lti.arrays import Array, largest_gains
from normopt.solvers.samples import Samples


@dataclass(frozen=True, eq=False)
class PeakScan:
    """A fine grid, on which T1, T2 and T3 are sampled once for every Q that is to come."""

    sampler: Callable[[Array], Samples]
    frequencies: Array
    samples: Samples

    @staticmethod
    def of(
        sampler: Callable[[Array], Samples], frequencies: Array, halvings: int, band: tuple[float, float] = (0, np.inf)
    ) -> PeakScan:
        """Take the ends of the band and the `frequencies` within it, and halve every interval so many times."""
        coarse = np.unique(np.clip(np.append([0, np.inf], frequencies), *band))
        fine = subdivided(coarse, halvings)
        return PeakScan(sampler, fine, sampler(fine))

    def peaks(self, Q: Expansion, floor: float = 0.0) -> tuple[Array, Array]:
        """Return the frequencies and the heights of the local maxima of the gain that lie above `floor`."""

        def gains(frequencies: Array) -> Array:
            return largest_gains(self.sampler(frequencies).closed_loop(Q.response(frequencies)))

        heights = largest_gains(self.samples.closed_loop(Q.response(self.frequencies)))
        return local_peaks(gains, self.frequencies, floor, heights)
