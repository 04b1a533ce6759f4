"""Lower bounds on the H-infinity norm over controllers of every order, by duality.

If Psi is orthogonal to ``T2 Q T3`` for every admissible Q, then ``Re <Psi, E>`` is the same for every closed loop
E, and is at most the peak of E times the integral of Psi's nuclear norm. Any guess becomes such a Psi once its
component along the closed loops is removed, so a poor guess gives a poor bound, never a false one.
"""

from __future__ import annotations

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import Expansion
from normopt.basis.grid import Grid
from normopt.bounds.bound import Bound
from normopt.budget import Budget
from normopt.lti.arrays import Array, largest_gains, or_one
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.matching import ModelMatching
from normopt.solvers.samples import combine, moments


def smoothed(dual: Array, on_grid: Array, elsewhere: Array) -> Array:
    """A two-sided rational function with the leading moments of the solver's dual, sampled elsewhere."""
    stable = combine(elsewhere, moments(on_grid, dual))
    return stable + combine(elsewhere[:, 1:].conj(), moments(on_grid[:, 1:].conj(), dual))


def annihilator(guess: Array, projection: LeastSquares, spanning: Array) -> Array:
    """The guess made orthogonal to every admissible ``T2 Q T3``.

    The projection removes most of what is in the way. `spanning` holds the poles of what is left, which then goes
    exactly, through the pseudo-inverses of T2 and T3.
    """
    samples = projection.samples
    X = projection.solve(guess, 1e-11)
    guess = guess + samples.T2 @ combine(projection.functions, X) @ samples.T3
    return guess - projection.with_slope_of(samples.pulled_back(guess), spanning)


def _ratio(gains: Array, masses: Array) -> float:
    """``Re <Psi, E>`` over the integral of the nuclear norm, less a margin for the error of that integral.

    The nuclear norm is not rational, so its quadrature is not exact. The even and the odd points each make a rule
    of half the resolution; the bound takes the least of the three ratios.
    """
    return min(float(gains[part].sum() / or_one(masses[part].sum())) for part in (np.s_[:], np.s_[::2], np.s_[1::2]))


def dual_bound(
    matching: ModelMatching,
    zeros: Array,
    circle: Circle,
    frequencies: Array,
    dual: Array,
    Q: Expansion,
    more: Array,
    enough: float,
    budget: Budget,
) -> tuple[Bound, Grid]:
    """From the `dual` at these frequencies, smoothed with the poles of Q and, unless that is `enough`, with `more`.

    The second result says how much of the gap arises at each frequency.
    `zeros` represents the inverses of ``T2* T2`` and ``T3 T3*``.
    """
    longer = np.concatenate([Q.poles, more])
    moving = np.concatenate([longer, zeros])
    spanning = np.concatenate([moving, matching.poles])
    # Exact for the pairing of Psi, which has poles on both sides, with T2 Q T3 for Q in `spanning`.
    grid = circle.grid(longer, spanning, matching.poles)
    at, samples = grid.frequencies, matching.sampled(*grid, budget)
    E = samples.closed_loop(Q.response(at))
    projection, best = matching.squares(samples, circle.functions(moving, at), budget), -np.inf
    losses = np.zeros(len(at))
    for poles in (Q.poles, longer):
        guess = smoothed(dual, circle.functions(poles, frequencies), circle.functions(poles, at))
        Psi = annihilator(guess, projection, circle.functions(spanning, at))
        gains = grid.weights * np.einsum("fij,fij->f", Psi.conj(), E).real
        masses = grid.weights * np.linalg.svd(Psi, compute_uv=False).sum(axis=1)
        if (ratio := _ratio(gains, masses)) > best:
            best, losses = ratio, (masses * largest_gains(E) - gains) / or_one(masses.sum())
        if best >= enough:
            break
    return Bound(max(best, 0.0), "the solver's dual"), Grid(at, losses)
