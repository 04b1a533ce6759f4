"""Bounds from easier problems: with no pattern, with inner factors, or with signals differentiated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.basis.functions import sample
from normopt.basis.grid import quadrature
from normopt.bounds.bound import Bound
from normopt.bounds.gradient import gradient_bound
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.central import Unconstrained
from normopt.lti.inner import inner_factor
from normopt.lti.norms import hinf_norm
from normopt.lti.plant import Plant
from normopt.lti.scaling import time_scale
from normopt.lti.system import System, placed
from normopt.lti.truncation import balanced
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.samples import Samples
from normopt.youla.affine import ObserverLoop

# In balanced units, a feedthrough below this is a zero that rounding has blurred.
_ZERO = 1e-14
# The margin for rounding, as a share of T1, where Q cancels nearly all of it.
_CANCELLING = 1e-9


def riccati_bound(problem: Unconstrained, high: float, tol: float, budget: Budget) -> tuple[Bound, float]:
    """The H-infinity optimum with no pattern, from below; and a level within `tol` of it that is not excluded."""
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
    for _ in range(2):
        whole, nz, nw = plant.system, plant.nz, plant.nw
        C, D = whole.C.copy(), whole.D.copy()
        D[nz:, nw:] = 0
        for row in range(nz, len(C)):
            c = C[row]
            for _ in range(whole.order if abs(D[row]).max() <= _ZERO else 0):
                d, noise = c @ whole.B[:, :nw] / rate, _ZERO * abs(c) @ abs(whole.B[:, :nw]) / rate
                c = c @ whole.A / rate + c
                if (abs(d) > noise).any():
                    C[row], D[row, :nw] = c, d
                    break
        plant = Plant(System(whole.A, whole.B, C, D, False), plant.nmeas, plant.ncon).T
    return plant


def inner_bound(loop: ObserverLoop, constant: Array | None, norm: str, tol: float, budget: Budget) -> Bound:
    """The optimum with no pattern and with T2 and T3 replaced by their inner factors, which is a regular problem.

    With no pattern this is the infimum, but for what zeros on the boundary dictate at their own frequencies.
    `constant` is a Q that cancels the feedthrough, where the H2 norm needs that.
    """
    discrete, plant = loop.discrete, loop.plant
    # In continuous time the open loop has the same factors, and its zeros are exact.
    sides = (loop.T2.bilinear(), loop.T3.T.bilinear()) if discrete else (plant.P12, plant.P21.T)
    (U, V), T1 = map(inner_factor, sides), loop.T1
    if norm == "hinf":
        value = _least_peak(T1.continuous(), U, V.T, tol, budget)
    else:
        T1 = T1 if constant is None or not constant.any() else T1 + loop.T2 @ System.static(constant, False) @ loop.T3
        U, V = (side.bilinear() if discrete else side for side in (U, V))
        value = _least_energy(T1 if discrete else replace(T1, D=0 * T1.D), U, V.T, budget)
    return Bound(value, "the regular problem of the inner factors")


def _least_energy(T1: System, U: System, V: System, budget: Budget) -> float:
    frequencies, weights = quadrature(np.concatenate([T1.poles, T1.poles, U.poles, V.poles]), T1.discrete)
    samples = Samples(T1.response(frequencies), U.response(frequencies), V.response(frequencies), weights)
    least = whole = samples.inner(samples.T1, samples.T1)
    if U.D.size and V.D.size:
        spanning = sample(T1.poles, frequencies, T1.discrete)[:, not T1.discrete :]
        problem = LeastSquares(samples, spanning, np.ones((U.shape[1], V.shape[0]), dtype=bool), budget)
        least = gradient_bound(problem, samples.T1, spanning).value ** 2
    return float(np.sqrt(max(least - _CANCELLING * whole, 0)))


def _least_peak(T1: System, U: System, V: System, tol: float, budget: Budget) -> float:
    peak = hinf_norm(T1).gain
    if not (U.D.size and V.D.size and peak):
        return peak
    (nz, nw), p, m = T1.shape, U.shape[1], V.shape[0]
    parts = (T1.scaled(1 / peak), np.arange(nz), np.arange(nw)), (V, nz + np.arange(m), np.arange(nw))
    whole = placed(parts, (nz + m, nw + p), False) + placed(
        [(U, np.arange(nz), nw + np.arange(p))], (nz + m, nw + p), False
    )
    problem = Unconstrained.of(Plant(balanced(whole).system, m, p))
    return peak * max(problem.bracket(1.01, tol, budget.tick)[0] - 100 * _CANCELLING, 0)
