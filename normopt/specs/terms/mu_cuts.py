"""The cuts of a peak of mu, or of a worst gain.

Each frequency has its best D, which moves with the controller. At the best D the gain does not change with D, so the
gradients need no derivative of it. The gain is a Schatten norm, which stays smooth where singular values tie. That is
where turns between D and the controller would stall.
"""

from __future__ import annotations

import numpy as np

from normopt.lti.analysis.cuts import MOST_CUTS, Cuts
from normopt.lti.analysis.scalings import Structure, WarmStart, sensitivities
from normopt.lti.arrays import Array
from normopt.lti.domain import WHOLE_AXIS
from normopt.specs.loops import TunedLoop
from normopt.specs.sampled import Candidates, interpolated_summits, places_of

# Where two singular values tie, the Schatten norm of this power lies 0.3% above them.
_POWER = 256
# A sample gets its best D, and a local peak a cut, if the scaled gain is above this.
_NEAR = 0.8
# A proven peak may lie this share above the one that a descent sees.
MU_BACK_OFF = 2.5e-3


def mu_cuts(loop: TunedLoop, structure: Structure, band: tuple[float, float] = WHOLE_AXIS) -> Cuts:
    """Raises `LinAlgError` if a worst gain is infinite."""
    scan = loop.fine_scan(band)
    M, places = loop.response(scan), places_of(scan)
    warm = loop.source.warm_starts.setdefault(structure, WarmStart())
    scaling = warm.least_level(M, places, structure, _POWER, _NEAR)
    if scaling is None:
        raise np.linalg.LinAlgError("the loop is not robustly stable")
    heights = np.exp(scaling.excess)
    candidates = Candidates.among(heights[None], MOST_CUTS, _NEAR)
    f, triples = candidates.samples, candidates.triples
    summits, weights = interpolated_summits(places[f[triples]], heights[f[triples]])
    weights *= heights[f[triples]] / summits[:, None]
    kept = np.append(candidates.tops, candidates.others)
    # To first order, a sample needs the level at which its excess vanishes.
    factors = warm.level / scaling.share[kept]

    def gradients() -> Array:
        _, T2, T3 = loop.sides(scan[f])
        slopes = (T3 @ sensitivities(M[f], structure, scaling.logs[f], _POWER) @ T2).real.swapaxes(1, 2)
        of_summits = (weights[:, :, None, None] * slopes[triples]).sum(axis=1)
        return factors[:, None, None] * np.concatenate([of_summits, slopes[triples.size :]])

    excess = np.append(np.log(summits), scaling.excess[candidates.others])
    return Cuts(warm.level + factors * excess, 1.0 * (np.arange(len(kept)) < len(triples)), places[kept], gradients)
