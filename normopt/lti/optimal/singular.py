"""Singular problems: what makes one so, and a regular problem nearby."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from normopt.errors import listed
from normopt.lti.analysis.modes import RANK_TOL
from normopt.lti.arrays import Array
from normopt.lti.models.scaling import time_scale
from normopt.lti.optimal.riccati import boundary_zeros, full_column_rank, penalized, stabilizing_gain, with_feedback
from normopt.lti.plant import Plant
from normopt.lti.sparse import sparse_if_cheaper
from normopt.lti.system import System


@dataclass(frozen=True, eq=False)
class Defect:
    """The reasons why P12, or the transpose of P21, is singular. A defect is false if there are none."""

    rank: bool  # This is true if it lacks column rank at infinity, or in discrete time at z = -1.
    zeros: Array  # These are its zeros on the stability boundary.
    modes: Array  # These are the zeros among them that are modes with no weight at all.

    def __bool__(self) -> bool:
        return self.rank or bool(len(self.zeros))

    @staticmethod
    def of(system: System) -> Defect:
        full_rank = _keeps_rank(system)
        zeros = boundary_zeros(system) if full_rank else np.zeros(0)
        if not full_rank and system.discrete:
            # A delay is no defect, and the bilinear map moves it away from infinity.
            image = with_feedback(system, stabilizing_gain(system.A, system.B, True)).bilinear()
            full_rank = _keeps_rank(image)
            if full_rank:
                zeros = np.exp(2j * np.arctan(boundary_zeros(image).imag))
        modes = np.zeros(0) if full_rank and not len(zeros) else boundary_zeros(penalized(system, 1.0))
        return Defect(not full_rank, zeros if full_rank else modes, modes)


def _keeps_rank(system: System) -> bool:
    """Tell whether D has full column rank, and is not negligible beside the gain just past the fastest pole."""
    fastest = max(abs(system.poles).max(initial=0), time_scale(system))
    terms = sparse_if_cheaper(system).largest_entries(np.array([3 * fastest * (1 + 1j)]))[1]
    return full_column_rank(system.D, RANK_TOL * np.linalg.norm(terms, axis=0))


def defects(plant: Plant) -> tuple[Defect, Defect]:
    return Defect.of(plant.P12), Defect.of(plant.P21.T)


def described(control: Defect, filter_: Defect) -> str:
    """Say what is singular, in the user's terms."""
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
    """Add a penalty and a noise of this relative size wherever one is missing, or everywhere in a regular plant."""
    rate = time_scale(plant.system)
    everywhere = not (control or filter_)
    # The second pass works on the transposed plant, in which a noise is a penalty.
    for defect in (control, filter_):
        if defect or everywhere:
            state_weight = size * np.sqrt(rate) if len(defect.modes) or everywhere else 0.0
            extra = penalized(plant.P12, size, state_weight)
            count = extra.shape[0] - plant.nz
            whole = plant.system
            C = np.insert(whole.C, [plant.nz] * count, extra.C[plant.nz :], axis=0)
            D = np.insert(whole.D, [plant.nz] * count, np.pad(extra.D[plant.nz :], ((0, 0), (plant.nw, 0))), axis=0)
            plant = Plant(System(whole.A, whole.B, C, D, whole.discrete), plant.nmeas, plant.ncon)
        plant = plant.T
    return plant
