"""Bounds from easier problems: with no pattern, with the state known, or with signals differentiated."""

from __future__ import annotations

from normopt.bounds.bound import Bound
from normopt.budget import Budget
from normopt.lti.central import Unconstrained
from normopt.lti.norms import h2_norm
from normopt.lti.plant import Plant
from normopt.lti.riccati import optimal_gain, with_feedback
from normopt.lti.scaling import time_scale
from normopt.lti.system import System

# In balanced units, a feedthrough below this is a zero that rounding has blurred.
_ZERO = 1e-14


def riccati_bound(problem: Unconstrained, high: float, tol: float, budget: Budget) -> tuple[Bound, float]:
    """The H-infinity optimum with no pattern, from below; and a level within `tol` of it that is not excluded."""
    proven, level = problem.bracket(high, tol, budget.tick)
    return Bound(proven, "the optimum with all links"), level


def state_feedback_bound(plant: Plant) -> Bound:
    """The H2 norm under the best state feedback, in continuous time."""
    loop = with_feedback(plant.P12, optimal_gain(plant.P12))
    value = h2_norm(System(loop.A, plant.P11.B, loop.C, plant.P11.D, plant.discrete))
    return Bound(value, "the best state feedback or estimator")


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
