"""H-infinity bounds from single frequencies, at each of which Q may be any complex matrix in the mask."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.point import Point
from normopt.budget import Budget
from normopt.lti.analysis.decisions import CLEAR, ROUNDING, clear_rank
from normopt.lti.arrays import Array, or_one, size
from normopt.lti.domain import to_half_plane
from normopt.solvers.equations import Equations
from normopt.solvers.hinf import minimax
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import scatter
from normopt.specs.constraints.response_bound import STEADY_TOL

_PROOF = "a single frequency"
# The solver's dual has mass 1. If less than this is left of it, Q can cancel everything and the rest is noise.
_LEAST_MASS = 0.1


class SteadyGain(NamedTuple):
    """A steady state: its channel's distance from the wanted gain, and the size that this is relative to."""

    error: Point
    unit: float


def pointwise_bound(point: Point, mask: Array, tol: float, budget: Budget) -> Bound:
    """The least gain at one frequency when Q is any complex matrix in the mask. No controller does better there."""
    budget.reserve(200.0 * point.values.T1.size * mask.sum(), "The bound at a single frequency")
    Psi = minimax(point.values, np.array([[1, 1j]]), mask, np.zeros((2, *mask.shape)), tol, budget).dual
    return _from_dual(Psi.ravel(), *point.affine(mask), Psi.shape[1:])


def _from_dual(dual: Array, affine: Array, terms: Array, shape: tuple[int, ...]) -> Bound:
    """Make the dual orthogonal to the slopes, and return its bound. `affine` and `terms` are as in `Point.affine`.

    The first rows are the entries of a loop of this `shape`. Any further rows are equations, each within `STEADY_TOL`.
    """
    lengths = or_one(np.linalg.norm(terms[:, :-1], axis=0))
    slopes = affine[:, :-1] / lengths
    offset = affine[:, -1]
    U, values, _ = np.linalg.svd(slopes, full_matrices=False)
    rank = len(values) if (values > CLEAR).all() else clear_rank(affine[:, :-1], terms[:, :-1])
    if rank is None or not values[:rank].all():
        return NO_BOUND
    dual = dual - U[:, :rank] @ (U[:, :rank].conj().T @ dual)
    Psi, multipliers = np.split(dual, [np.prod(shape)])
    mass = np.linalg.svd(Psi.reshape(shape), compute_uv=False).sum()
    if mass < _LEAST_MASS:
        return NO_BOUND
    # Rounding turns the range of the slopes by up to this angle.
    tilt = (ROUNDING * np.sqrt(len(lengths)) + values[rank:].max(initial=0)) / values[:rank].min(initial=1)
    blur = 2 * tilt * size(dual) * size(offset) + ROUNDING * abs(dual) @ terms[:, -1]
    worth = np.vdot(dual, offset).real - blur - STEADY_TOL * abs(multipliers).sum()
    return Bound(max(float(worth / mass), 0.0), _PROOF)


def frequency_bounds(matching: ModelMatching, tol: float, budget: Budget) -> Callable[[float], Bound]:
    """`pointwise_bound` as a function of the frequency, which remembers its values."""
    return cache(lambda at: pointwise_bound(Point.of(matching.loop, at), matching.mask, tol, budget))


def near_the_dual(bound: Callable[[float], Bound], frequencies: Array, dual: Array, enough: float) -> Bound:
    """Return the best of `frequency_bounds` at the ends of the axis and near the frequency of the largest dual."""
    k = int(np.linalg.norm(dual, axis=(1, 2)).argmax())
    low, middle, high = np.concatenate([[0], frequencies, [4 * frequencies[-1] + 1]])[k : k + 3]
    ends = max(bound(0.0), bound(np.inf))
    if ends.value >= enough:
        return ends
    if bound(middle).value > 0.9 * enough:
        middle = _golden_section(bound, low, middle, high, enough)
    return max(ends, bound(middle))


def _golden_section(bound: Callable[[float], Bound], low: float, middle: float, high: float, enough: float) -> float:
    """Return a frequency between `low` and `high` whose bound is at least that of `middle`."""
    for _ in range(8):
        if bound(middle).value >= enough:
            break
        far_end = high if high - middle > middle - low else low
        trial = middle + 0.382 * (far_end - middle)
        if bound(trial) > bound(middle):
            middle, trial = trial, middle
        if trial < middle:
            low = trial
        else:
            high = trial
    return middle


def where_rank_drops(matching: ModelMatching, zeros: Array, tol: float, budget: Budget) -> Bound:
    """The best pointwise bound at the ends of the axis and at the `zeros` of T2 and T3 on it."""
    discrete = matching.loop.discrete
    zeros = zeros.astype(complex)
    if discrete:
        zeros = zeros[abs(zeros + 1) > 1e-9]  # z = -1 is the end of the axis
    frequencies = np.unique(np.append(abs(to_half_plane(zeros, discrete).imag), [0, np.inf]))
    return max(map(frequency_bounds(matching, tol, budget), frequencies))


def steady_bound(point: Point, held: Sequence[SteadyGain], mask: Array, tol: float, budget: Budget) -> Bound:
    """The least gain at zero frequency, over the real Q that give the `held` channels their gains there.

    That is all that a steady state can prove: away from zero, a slow enough filter hides it. An equation on which Q has
    no clear effect is left out, which can only lower the bound. One that holds anyway is such an equation.
    """
    rows, row_terms = np.zeros((2, 0, mask.sum() + 1))
    for error, unit in held:
        affine, terms = error.affine(mask)
        rows = np.vstack([rows, affine.real / unit])
        row_terms = np.vstack([row_terms, terms / unit])
    clear = np.linalg.norm(rows[:, :-1], axis=1) > CLEAR * np.maximum(np.linalg.norm(row_terms[:, :-1], axis=1), 1)
    rows, row_terms = rows[clear], row_terms[clear]

    U, values, Vt = np.linalg.svd(rows[:, :-1], full_matrices=False)
    kept = values > CLEAR * values.max(initial=1)
    equations = Equations(Vt[kept], -U[:, kept].T @ rows[:, -1] / values[kept])
    start = scatter(equations.enforced(np.zeros(mask.sum())), mask)
    Psi = minimax(point.values, np.ones((1, 1)), mask, start, tol, budget, equations).dual.real

    affine, terms = point.affine(mask)
    multipliers = -U[:, kept] @ (Vt[kept] @ (affine[:, :-1].real.T @ Psi.ravel()) / values[kept])
    dual = np.append(Psi, multipliers)
    return _from_dual(dual, np.vstack([affine.real, rows]), np.vstack([terms, row_terms]), Psi.shape[1:])
