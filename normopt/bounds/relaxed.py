"""Bounds from easier problems: with no pattern, with inner factors, or with signals differentiated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.grid import quadrature
from normopt.bounds.bound import Bound
from normopt.bounds.gradient import gradient_bound
from normopt.budget import Budget
from normopt.lti.analysis.norms import hinf_norm
from normopt.lti.arrays import Array
from normopt.lti.models.scaling import time_scale
from normopt.lti.models.truncation import balanced
from normopt.lti.optimal.central import Unconstrained
from normopt.lti.optimal.inner import inner_factor
from normopt.lti.plant import Plant
from normopt.lti.system import System, placed
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.samples import Samples
from normopt.youla.affine import ObserverLoop

# In balanced units, a feedthrough below this is a zero that rounding has blurred.
_ZERO = 1e-14
# The margin for rounding, as a share of T1, where Q cancels nearly all of it.
_CANCELLING = 1e-9


def riccati_bound(problem: Unconstrained, high: float, tol: float, budget: Budget) -> tuple[Bound, float]:
    """Bound the H-infinity optimum with no pattern. Also return a level within `tol` of it that is not excluded."""
    proven, level = problem.bracket(high, tol, budget.tick)
    return Bound(proven, "the optimum with all links"), level


def differentiated(plant: Plant) -> Plant:
    """A continuous-time plant on which controllers can only do better, and which is often regular.

    Each noise-free measurement is multiplied by (s + a) until noise shows in it, and each free control likewise.
    A controller for the original can undo that with a stable filter, so the optimum here is a lower bound. What
    differentiating adds to D22 is dropped: under quadratic invariance, whoever reads a measurement can subtract it.
    """
    if plant.discrete:
        return plant
    rate = time_scale(plant.system)
    plant = _with_measurements_differentiated(plant, rate)
    return _with_measurements_differentiated(plant.T, rate).T


def _with_measurements_differentiated(plant: Plant, rate: float) -> Plant:
    """Multiply each noise-free measurement by ``s / rate + 1``, until a disturbance reaches it directly."""
    P = plant.system
    nz, nw = plant.nz, plant.nw
    C, D = P.C.copy(), P.D.copy()
    D[nz:, nw:] = 0
    for row in range(nz, len(C)):
        if abs(D[row]).max() > _ZERO:
            continue
        c = C[row]
        for _ in range(P.order):
            d = c @ P.B[:, :nw] / rate
            rounding = _ZERO * abs(c) @ abs(P.B[:, :nw]) / rate
            c = c @ P.A / rate + c
            if (abs(d) > rounding).any():
                C[row] = c
                D[row, :nw] = d
                break
    return Plant(System(P.A, P.B, C, D, False), plant.nmeas, plant.ncon)


def inner_bound(loop: ObserverLoop, constant: Array | None, norm: str, tol: float, budget: Budget) -> Bound:
    """The optimum with no pattern and with T2 and T3 replaced by their inner factors, which is a regular problem.

    With no pattern this is the infimum, but for what zeros on the boundary dictate at their own frequencies.
    `constant` is a Q that cancels the feedthrough, where the H2 norm needs that.
    """
    if loop.discrete:
        U = inner_factor(loop.T2.bilinear())
        V = inner_factor(loop.T3.T.bilinear())
    else:  # the open loop has the same factors, and its zeros are exact
        U = inner_factor(loop.plant.P12)
        V = inner_factor(loop.plant.P21.T)
    T1 = loop.T1
    if norm == "hinf":
        value = _least_peak(T1.continuous(), U, V.T, tol, budget)
    else:
        if constant is not None and constant.any():
            T1 = T1 + loop.T2 @ System.static(constant, False) @ loop.T3
        if loop.discrete:
            value = _least_energy(T1, U.bilinear(), V.bilinear().T, budget)
        else:
            value = _least_energy(replace(T1, D=0 * T1.D), U, V.T, budget)
    return Bound(value, "the regular problem of the inner factors")


def _least_energy(T1: System, U: System, V: System, budget: Budget) -> float:
    """Bound the H2 norm of ``T1 + U Q V`` from below, over all stable Q."""
    frequencies, weights = quadrature(np.concatenate([T1.poles, T1.poles, U.poles, V.poles]), T1.discrete)
    samples = Samples(T1.response(frequencies), U.response(frequencies), V.response(frequencies), weights)
    least = whole = samples.inner(samples.T1, samples.T1)
    if U.D.size and V.D.size:
        first = 0 if T1.discrete else 1  # in continuous time, a constant has no finite H2 norm
        spanning = sample(T1.poles, frequencies, T1.discrete)[:, first:]
        problem = LeastSquares(samples, spanning, np.ones((U.shape[1], V.shape[0]), dtype=bool), budget)
        least = gradient_bound(problem, samples.T1, spanning).value ** 2
    return float(np.sqrt(max(least - _CANCELLING * whole, 0)))


def _least_peak(T1: System, U: System, V: System, tol: float, budget: Budget) -> float:
    """Bound the H-infinity norm of ``T1 + U Q V`` from below, over all stable Q."""
    peak = hinf_norm(T1).gain
    if not (U.D.size and V.D.size and peak):
        return peak
    nz, nw = T1.shape
    p, m = U.shape[1], V.shape[0]
    z, y = np.arange(nz), nz + np.arange(m)
    w, u = np.arange(nw), nw + np.arange(p)
    shape = nz + m, nw + p
    # The plant [T1, U; V, 0], with T1 scaled to a peak of one.
    whole = placed([(T1.scaled(1 / peak), z, w), (V, y, w)], shape, False) + placed([(U, z, u)], shape, False)
    problem = Unconstrained.of(Plant(balanced(whole).system, m, p))
    return peak * max(problem.bracket(1.01, tol, budget.tick)[0] - 100 * _CANCELLING, 0)
