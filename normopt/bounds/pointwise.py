"""H-infinity bounds from single frequencies, at each of which Q may be any complex matrix in the mask."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.linalg as la

from normopt.bounds.bound import Bound
from normopt.budget import Budget
from normopt.lti.arrays import Array, or_one, size
from normopt.lti.domain import to_half_plane
from normopt.lti.norms import hinf_norm
from normopt.solvers.equations import Equations
from normopt.solvers.generic import effects
from normopt.solvers.hinf import minimax
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import Samples, scatter

_PROOF = "a single frequency"
# At one frequency, a direction in which Q moves the closed loop by less than this, relatively, is rounding.
_NO_EFFECT = 1e-13
# Where T2 or T3 has a zero, a sample below this share of its peak is that zero, blurred by rounding.
_VANISHING = 1e-13


def pointwise_bound(point: Samples, mask: Array, tol: float, budget: Budget) -> Bound:
    """The least gain at one frequency when Q is any complex matrix in the mask. No controller does better there."""
    free = np.array([[1, 1j]])
    Psi = minimax(point, free, mask, np.zeros((2, *mask.shape)), tol, budget).dual.ravel()
    slopes = effects(point, free[:, :1], mask).reshape(len(Psi), -1)
    return _from_dual(Psi, slopes / or_one(np.linalg.norm(slopes, axis=0)), point.T1)


def _from_dual(Psi: Array, slopes: Array, E: Array) -> Bound:
    """For the loops ``E + slopes @ x``, from a dual that is made orthogonal to those slopes."""
    U, values, _ = np.linalg.svd(slopes, full_matrices=False)
    reach = U[:, values > _NO_EFFECT]
    Psi = Psi - reach @ (reach.conj().T @ Psi)
    mass = np.linalg.svd(Psi.reshape(E.shape[1:]), compute_uv=False).sum()
    # The solver's dual has mass 1. If little is left, Q can cancel everything here and the rest is noise.
    return Bound(max(float(np.vdot(Psi, E).real / mass), 0.0) if mass > 0.1 else 0.0, _PROOF)


def frequency_bounds(matching: ModelMatching, tol: float, budget: Budget) -> Callable[[float], Bound]:
    """`pointwise_bound` as a function of the frequency, which remembers its values."""
    return cache(lambda at: pointwise_bound(matching.sampled(np.array([at]), None, budget), matching.mask, tol, budget))


def near_the_dual(bound: Callable[[float], Bound], frequencies: Array, dual: Array, enough: float) -> Bound:
    """The best of `frequency_bounds` at the ends of the axis and near the heaviest dual."""
    k = int(np.linalg.norm(dual, axis=(1, 2)).argmax())
    low, middle, high = np.concatenate([[0], frequencies, [4 * frequencies[-1] + 1]])[k : k + 3]
    ends = max(bound(0.0), bound(np.inf))
    if ends.value >= enough:
        return ends
    for _ in range(8 if bound(middle).value > 0.9 * enough else 0):  # a golden-section search
        if bound(middle).value >= enough:
            break
        trial = middle + 0.382 * (high - middle if high - middle > middle - low else low - middle)
        if bound(trial) > bound(middle):
            middle, trial = trial, middle
        low, high = (trial, high) if trial < middle else (low, trial)
    return max(ends, bound(middle))


def where_rank_drops(matching: ModelMatching, zeros: Array, tol: float, budget: Budget) -> Bound:
    """The best pointwise bound at the ends of the axis and at the `zeros` of T2 and T3 on it."""
    loop, zeros = matching.loop, zeros.astype(complex)
    zeros = zeros[abs(zeros + 1) > 1e-9] if loop.discrete else zeros
    frequencies = np.unique(np.append(abs(to_half_plane(zeros, loop.discrete).imag), [0, np.inf]))
    samples = matching.sampled(frequencies, None, budget)
    T2, T3 = (
        values * (abs(values) > _VANISHING * hinf_norm(system).gain)
        for values, system in ((samples.T2, loop.T2), (samples.T3, loop.T3))
    )
    points = (replace(samples, T2=T2, T3=T3).take(slice(k, k + 1)) for k in range(len(frequencies)))
    return max(pointwise_bound(point, matching.mask, tol, budget) for point in points)


def steady_bound(
    point: Samples, held: Sequence[tuple[Samples, Array]], mask: Array, tol: float, budget: Budget
) -> Bound:
    """The least gain at zero frequency, over the real Q that give the `held` channels these gains there.

    That is all that a steady state can prove: away from zero, a slow enough filter hides it.
    """
    one = np.ones((1, 1))
    A = np.vstack([effects(own, one, mask).real.reshape(-1, mask.sum()) for own, _ in held])
    b = np.concatenate([(gain - own.T1.real).ravel() for own, gain in held])
    free = la.null_space(A, _NO_EFFECT)
    start = scatter(np.linalg.lstsq(A, b, rcond=_NO_EFFECT)[0], mask)
    rows = la.null_space(free.T).T
    dual = minimax(point, one, mask, start, tol, budget, Equations(rows, rows @ start[0, mask])).dual.real
    slopes = effects(point, one, mask).real.reshape(-1, mask.sum())
    return _from_dual(dual.ravel(), slopes @ free / (size(slopes) or 1.0), point.closed_loop(start).real)
