"""Lower bounds for a plant with dead time, or a measured one. A model's bound is none for the true plant.

At one frequency, any controller acts as some complex Q in the QI superset of the pattern. So no loop does better there
than the best such Q. That ignores causality, which is what a dead time costs, so the bound is often loose.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from normopt.bounds.bound import Bound, sum_bound
from normopt.bounds.point import Point
from normopt.bounds.pointwise import pointwise_bound
from normopt.budget import Budget, TooLargeError
from normopt.lti.arrays import Array, adjoint, largest_gains, or_one
from normopt.lti.graphs import closure, product
from normopt.plants.measured import MeasuredG
from normopt.plants.true_plant import TruePlant
from normopt.solvers.samples import Samples
from normopt.specs.sampled import SampledPlants
from normopt.specs.terms.term import Term
from normopt.specs.true_loops import channel_samples, trapezoid_weights

_PROOF = "single frequencies of the true plant"
# Each sample may be off by this many times the rounding of its block's largest entry.
_BLUR = 100.0
# An integral counts for this share of what its rules agree on.
_SAFE_SHARE = 0.99
# The least squares of all frequencies may have so many entries.
_MOST_ENTRIES = 2e7


def true_bound(plant: TruePlant, terms: tuple[Term, ...], pattern: Array, tol: float, budget: Budget) -> Bound:
    """For a sum of these norms. The plant measures what the pattern's columns stand for."""
    G = plant.G
    mask = product(closure(product(pattern, G.wiring)), pattern)
    whole = SampledPlants.split(G.frequencies, plant.samples[None], plant.loop_shape)
    least = []
    for term in terms:
        samples = channel_samples(whole, term.channel)
        least.append(0.0)
        with suppress(np.linalg.LinAlgError, TooLargeError):  # a bound that cannot be established is left out
            if term.bounding_norm == "hinf":
                least[-1] = _least_peak(samples, term.band, mask, tol, budget)
            else:
                least[-1] = _least_energy(samples, mask, plant.frame.discrete, isinstance(G, MeasuredG))
    return Bound(sum_bound(terms, least).value, _PROOF)


def _least_peak(samples: SampledPlants, band: tuple[float, float], mask: Array, tol: float, budget: Budget) -> float:
    """Parrott's closed form for all links says at which frequency to look."""
    f = np.flatnonzero((samples.frequencies >= band[0]) & (samples.frequencies <= band[1]))
    if not len(f):
        return 0.0
    T1, T2, T3 = (block[0, f] for block in (samples.P11, samples.P12, samples.P21))
    left, right = np.linalg.qr(T2)[0], np.linalg.qr(adjoint(T3))[0]
    rests = np.maximum(largest_gains(T1 - left @ (adjoint(left) @ T1)), largest_gains(T1 - T1 @ right @ adjoint(right)))
    k = int(rests.argmax())
    scales = largest_gains(T1[k]) or 1.0, or_one(np.linalg.norm(T2[k], axis=0)), or_one(np.linalg.norm(T3[k], axis=1))
    blocks = [T1[k] / scales[0], T2[k] / scales[1], T3[k] / scales[2][:, None]]
    T1, T2, T3 = (block[None] for block in blocks)
    terms = [_BLUR * abs(block).max() * (block != 0) for block in (T1, T2, T3)]
    point = Point(Samples(T1, T2, T3, np.ones(1)), Samples(terms[0], terms[1], terms[2], np.ones(1)))
    accuracy = min(tol, tol * rests[k] / scales[0]) / 10
    return float(scales[0] * pointwise_bound(point, mask, max(accuracy, 1e-9), budget).value)


def _least_energy(samples: SampledPlants, mask: Array, discrete: bool, is_data: bool) -> float:
    """The integral of what least squares leaves at each frequency. No direction of Q is dropped, however weak."""
    T1, T2, T3 = samples.P11[0], samples.P12[0], samples.P21[0]
    rows, columns = np.nonzero(mask)
    if T1.size * len(rows) > _MOST_ENTRIES:
        return 0.0
    slopes = (T2[:, :, None, rows] * T3.swapaxes(1, 2)[:, None, :, columns]).reshape(len(T1), -1, len(rows))
    span = np.linalg.qr(slopes / or_one(np.linalg.norm(slopes, axis=1, keepdims=True)))[0]
    offsets = T1.reshape(len(T1), -1, 1)
    rests = np.linalg.norm(offsets - span @ (adjoint(span) @ offsets), axis=(1, 2))
    energies = np.maximum(rests - 1e-8 * np.linalg.norm(offsets, axis=(1, 2)), 0) ** 2
    if is_data:
        return float(np.sqrt(trapezoid_weights(samples.frequencies, discrete) @ energies))
    # Each step counts with the lower of its two ends.
    lower = np.diff(samples.frequencies) @ np.minimum(energies[1:], energies[:-1]) / np.pi
    return float(_SAFE_SHARE * np.sqrt(lower))
