"""Singular problems: what makes one so, and a regular problem nearby."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.errors import listed
from normopt.lti.arrays import Array
from normopt.lti.modes import RANK_TOL
from normopt.lti.plant import Plant
from normopt.lti.riccati import boundary_zeros, full_column_rank, penalized, stabilizing_gain, with_feedback
from normopt.lti.scaling import time_scale
from normopt.lti.system import System


@dataclass(frozen=True, eq=False)
class Defect:
    """Why P12, or the transpose of P21, is singular. False if it is not."""

    rank: bool  # it lacks column rank at infinity (in discrete time at z = -1)
    zeros: Array  # its zeros on the boundary
    modes: Array  # those of them that are modes with no weight at all

    def __bool__(self) -> bool:
        return self.rank or bool(len(self.zeros))

    @staticmethod
    def of(system: System) -> Defect:
        full = _keeps_rank(system)
        zeros = boundary_zeros(system) if full else np.zeros(0)
        if not full and system.discrete:
            # A delay is no defect, and the bilinear map moves it away from infinity.
            image = with_feedback(system, stabilizing_gain(system.A, system.B, True)).bilinear()
            if full := _keeps_rank(image):
                zeros = np.exp(2j * np.arctan(boundary_zeros(image).imag))
        modes = np.zeros(0) if full and not len(zeros) else boundary_zeros(penalized(system, 1.0))
        return Defect(not full, zeros if full else modes, modes)


def _keeps_rank(system: System) -> bool:
    """Whether D has full column rank, and shows beside the gain just past the fastest pole."""
    fastest = max(abs(system.poles).max(initial=0), time_scale(system))
    terms = system.solved_at(np.array([3 * fastest * (1 + 1j)]))[1][0]
    return full_column_rank(system.D, RANK_TOL * np.linalg.norm(terms, axis=0))


def defects(plant: Plant) -> tuple[Defect, Defect]:
    return Defect.of(plant.P12), Defect.of(plant.P21.T)


def described(control: Defect, filter_: Defect) -> str:
    """What is singular, in the user's terms."""
    causes = []
    for defect, block, lacks, unweighted in (
        (control, "12", "not every control is penalized", "the cost does not see"),
        (filter_, "21", "not every measurement is noisy", "no disturbance excites"),
    ):
        if defect.rank:
            causes.append(f"D{block} lacks rank ({lacks})")
        if len(defect.modes):
            causes.append(f"{unweighted} the modes at {listed(defect.modes)}")
        elif len(defect.zeros):
            causes.append(f"P{block} has zeros on the stability boundary at {listed(defect.zeros)}")
    return " and ".join(causes)


def regularized(plant: Plant, control: Defect, filter_: Defect, size: float) -> Plant:
    """The plant with a penalty and a noise of this relative size wherever one is missing."""
    rate, both = time_scale(plant.system), not (control or filter_)
    for defect in (control, filter_):
        if defect or both:
            extra = penalized(plant.P12, size, size * np.sqrt(rate) if len(defect.modes) or both else 0.0)
            count, whole = extra.shape[0] - plant.nz, plant.system
            C = np.insert(whole.C, [plant.nz] * count, extra.C[plant.nz :], axis=0)
            D = np.insert(whole.D, [plant.nz] * count, np.pad(extra.D[plant.nz :], ((0, 0), (plant.nw, 0))), axis=0)
            plant = Plant(System(whole.A, whole.B, C, D, whole.discrete), plant.nmeas, plant.ncon)
        plant = plant.T
    return plant
