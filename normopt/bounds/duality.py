"""Lower bounds on the H-infinity norm over controllers of every order, by duality.

If Psi is orthogonal to ``T2 Q T3`` for every admissible Q, then ``Re <Psi, E>`` is the same for every closed loop
E, and is at most the peak of E times the integral of Psi's nuclear norm. Any guess becomes such a Psi once its
component along the closed loops is removed, so a poor guess gives a poor bound, never a false one. What rounding
leaves of that component is measured, and counts against the bound.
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
    """Return a two-sided rational function that has the leading moments of the solver's dual.

    `on_grid` holds the basis functions at the dual's frequencies, and `elsewhere` at those of the result.
    """
    stable = combine(elsewhere, moments(on_grid, dual))
    return stable + combine(elsewhere[:, 1:].conj(), moments(on_grid[:, 1:].conj(), dual))


def annihilator(guess: Array, projection: LeastSquares, spanning: Array) -> Array:
    """Make the guess orthogonal to every admissible ``T2 Q T3``.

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
    rules = np.s_[:], np.s_[::2], np.s_[1::2]
    return min(float(gains[points].sum() / or_one(masses[points].sum())) for points in rules)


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
    """Bound the optimum by the solver's `dual` at these frequencies, and say how much of the gap arises at each.

    The dual is smoothed with the poles of Q. If that bound is not `enough`, it is smoothed with `more` poles as well.
    `zeros` represents the inverses of ``T2* T2`` and ``T3 T3*``.
    """
    longer = np.concatenate([Q.poles, more])
    moving = np.concatenate([longer, zeros])
    spanning = np.concatenate([moving, matching.poles])
    # Exact for the pairing of Psi, which has poles on both sides, with T2 Q T3 for Q in `spanning`.
    grid = circle.judging_grid(longer, spanning, matching.poles)
    at = grid.frequencies
    samples = matching.sampled(*grid, budget)
    E = samples.closed_loop(Q.response(at))
    projection = matching.squares(samples, circle.functions(moving, at), budget)
    functions = circle.functions(spanning, at)
    best = -np.inf
    losses = np.zeros(len(at))
    for poles in (Q.poles, longer):
        guess = smoothed(dual, circle.functions(poles, frequencies), circle.functions(poles, at))
        Psi = annihilator(guess, projection, functions)
        leak = projection.steepness(samples.pulled_back(Psi), functions)
        if not np.isfinite(leak):
            break
        gains = grid.weights * np.einsum("fij,fij->f", Psi.conj(), E).real
        masses = grid.weights * np.linalg.svd(Psi, compute_uv=False).sum(axis=1)
        # Another loop F can differ in ``<Psi, F>`` by the leak times ``||E|| + ||F||``. The weights sum to one.
        safe_gains = gains - grid.weights * leak * np.sqrt(samples.inner(E, E))
        safe_masses = masses + grid.weights * leak * np.sqrt(min(E.shape[1:]))
        ratio = _ratio(safe_gains, safe_masses)
        if ratio > best:
            best = ratio
            losses = (masses * largest_gains(E) - gains) / or_one(masses.sum())
        if best >= enough:
            break
    return Bound(max(best, 0.0), "the solver's dual"), Grid(at, losses)
