"""Lower bounds on the H-infinity norm over controllers of every order, by duality.

If Psi is orthogonal to ``T2 Q T3`` for every admissible Q, then ``Re <Psi, E>`` is the same for every closed loop
E, and is at most the peak of E times the integral of Psi's nuclear norm. Any guess becomes such a Psi once its
component along the closed loops is removed, so a poor guess gives a poor bound, never a false one.
"""

from __future__ import annotations

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array, or_one
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import minimax
from normopt.solvers.samples import Samples, combine, moments

# At one frequency, a direction in which Q moves the closed loop by less than this, relatively, is rounding.
_NO_EFFECT = 1e-13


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


def duality_bound(Psi: Array, E: Array, weights: Array) -> float:
    """``Re <Psi, E>`` over the integral of the nuclear norm, less a margin for the error of that integral.

    The nuclear norm is not rational, so its quadrature is not exact. The even and the odd points each make a rule
    of half the resolution; the bound takes the least of the three ratios.
    """
    gains = weights * np.einsum("fij,fij->f", Psi.conj(), E).real
    masses = weights * np.linalg.svd(Psi, compute_uv=False).sum(axis=1)
    return min(float(gains[part].sum() / or_one(masses[part].sum())) for part in (np.s_[:], np.s_[::2], np.s_[1::2]))


def pointwise_bound(point: Samples, mask: Array, tol: float, budget: Budget) -> float:
    """The least gain at one frequency when Q is any complex matrix in the mask. No controller does better there."""
    free = np.array([[1, 1j]])
    Psi = minimax(point, free, mask, np.zeros((2, *mask.shape)), tol, budget).dual.ravel()
    rows, columns = np.nonzero(mask)
    effects = (point.T2[0][:, None, rows] * point.T3[0].T[None, :, columns]).reshape(len(Psi), -1)
    U, values, _ = np.linalg.svd(effects / or_one(np.linalg.norm(effects, axis=0)), full_matrices=False)
    reach = U[:, values > _NO_EFFECT]
    Psi = Psi - reach @ (reach.conj().T @ Psi)
    mass = np.linalg.svd(Psi.reshape(point.T1.shape[1:]), compute_uv=False).sum()
    # The solver's dual has mass 1. If little is left, Q can cancel everything here and the rest is noise.
    return max(float(np.vdot(Psi, point.T1).real / mass), 0.0) if mass > 0.1 else 0.0
