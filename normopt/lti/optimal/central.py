"""The H-infinity problem without a pattern, by two Riccati equations (Glover and Doyle, 1988).

A level counts as *out of reach* only on positive evidence, because it becomes a lower bound. A Riccati equation
that merely fails to solve proves nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from normopt.lti.analysis.decisions import CLEAR
from normopt.lti.analysis.norms import between
from normopt.lti.arrays import Array, adjoint, largest_gains, two_by_two
from normopt.lti.models.stiff import decouple_time_scales
from normopt.lti.optimal.riccati import full_column_rank, optimal_gain, stable_solution, with_feedback
from normopt.lti.plant import Plant, loop_inverse
from normopt.lti.system import System

_MOST_BISECTIONS = 60
# The poles must keep this distance from -1 or 1 for a bilinear map to send that point to infinity.
_CLEARANCE = 1e-3


class _RiccatiSolution(NamedTuple):
    """The solution and gain of one Riccati equation at one level, or else whether the level is out of reach."""

    X: Array | None = None
    F: Array | None = None
    out_of_reach: bool = False


class FullInformation:
    """The problem in which the controller sees the state and w. It needs continuous time and a D12 of full rank."""

    def __init__(self, plant: Plant) -> None:
        P11 = plant.P11
        P12 = plant.P12
        m = plant.ncon
        U, R = np.linalg.qr(P12.D, mode="complete")
        # After this rotation the first outputs are C x + D w + v, with u = self.unit @ v. The rest see no control.
        self.rotation = U
        self.unit = np.linalg.inv(R[:m])
        self.A = P11.A
        self.B1 = P11.B
        self.B2 = P12.B @ self.unit
        self.C = U.T @ P11.C
        self.D = U.T @ P11.D
        self.m = m
        self.floor = float(largest_gains(self.D[m:]))
        F = optimal_gain(P12)
        self.T2 = with_feedback(P12, F)
        self.T1 = System(self.T2.A, P11.B, self.T2.C, P11.D, False)

    def uncontrolled(self, frequencies: Array) -> float:
        """Return the largest gain, at these frequencies, of the part of z that no control can cancel."""
        U = np.linalg.qr(self.T2.response(frequencies), mode="complete")[0][:, :, self.m :]
        return float(largest_gains(adjoint(U) @ self.T1.response(frequencies)).max(initial=0))

    def solve(self, level: float) -> _RiccatiSolution:
        if level <= self.floor:
            return _RiccatiSolution(out_of_reach=True)
        m = self.m
        A = self.A - self.B2 @ self.C[:m]
        B1 = self.B1 - self.B2 @ self.D[:m]
        C = self.C[m:]
        D = self.D[m:]
        R = level**2 * np.eye(D.shape[1]) - D.T @ D
        direct = np.linalg.solve(R, D.T @ C)
        lifted = np.linalg.solve(R, B1.T)
        drift = A + B1 @ direct
        X, eigenvalues = stable_solution(
            two_by_two(drift, B1 @ lifted - self.B2 @ self.B2.T, -C.T @ (C + D @ direct), -drift.T)
        )
        on_axis = abs(eigenvalues.real) <= 1e-5 * abs(eigenvalues) + 1e-12 * abs(eigenvalues).max(initial=0)
        if on_axis.any():
            edges = np.unique(np.concatenate([[0, np.inf], abs(eigenvalues.imag[on_axis])]))
            if self.uncontrolled(np.append(between(edges), 0)) >= level:
                return _RiccatiSolution(out_of_reach=True)
        if X is None:
            return _RiccatiSolution()
        # X >= 0 exactly when the control alone stabilizes; unlike the sign of a tiny eigenvalue, that is robust.
        if not System(A - self.B2 @ self.B2.T @ X, B1, C, D, False).is_stable():
            spectrum = np.linalg.eigvalsh(X)
            return _RiccatiSolution(out_of_reach=bool(spectrum[0] < -CLEAR * abs(spectrum).max()))
        worst = direct + lifted @ X
        return _RiccatiSolution(X, np.vstack([worst, -self.B2.T @ X - self.C[:m] - self.D[:m] @ worst]))


@dataclass(frozen=True, eq=False)
class Unconstrained:
    """The H-infinity problem of a plant with no pattern. A side is None where it is singular."""

    plant: Plant
    control: FullInformation | None
    filter: FullInformation | None
    flip: float  # In discrete time, `plant` is the bilinear image of P(flip z). In continuous time this is 0.

    @staticmethod
    def of(plant: Plant, control_regular: bool = True, filter_regular: bool = True) -> Unconstrained:
        system = plant.system
        flip = 0.0
        if plant.discrete:
            flip = 1.0 if abs(system.poles + 1).min(initial=1) > _CLEARANCE else -1.0
            if abs(system.poles + flip).min(initial=1) <= _CLEARANCE:
                return Unconstrained(plant, None, None, flip)
            plant = Plant(_mirrored(system, flip).bilinear(), plant.nmeas, plant.ncon)
        plant = replace(plant, system=decouple_time_scales(plant.system)[0])
        return Unconstrained(
            plant, _full_information(plant, control_regular), _full_information(plant.T, filter_regular), flip
        )

    def verdict(self, level: float) -> bool | None:
        """Return True if no condition excludes the level, False if it is out of reach, and None if that is unclear."""
        solutions = []
        for side in filter(None, (self.control, self.filter)):
            solutions.append(side.solve(level))
            if solutions[-1].out_of_reach:
                return False
        matrices = [solution.X for solution in solutions if solution.X is not None]
        if len(matrices) < len(solutions):
            return None
        return len(matrices) < 2 or bool(abs(np.linalg.eigvals(matrices[0] @ matrices[1])).max(initial=0) < level**2)

    def bracket(self, high: float, tol: float, tick: Callable[[], None]) -> tuple[float, float]:
        """Bisect for a proven lower bound on the optimum, and a level within `tol` of it that is not excluded.

        `high` is known to be reached. Equations that fail well above it prove nothing below it.
        """
        if self.control is None and self.filter is None:
            return 0.0, high
        proven = 0.0
        low = 0.0
        floor = 1e-10 * high
        trusted = self.verdict(2 * high)
        for _ in range(_MOST_BISECTIONS):
            if high <= max(low * (1 + tol), floor):
                break
            tick()
            level = float(np.sqrt(low * high)) if low else high / 4
            verdict = self.verdict(level)
            if verdict:
                high = level
            else:
                low = level
            if verdict is False:
                proven = level
        return (proven if trusted else 0.0), high

    def controller(self, level: float) -> System | None:
        """Return the central controller at a level, in the plant's original time domain. It is not checked."""
        if self.control is None or self.filter is None:
            return None
        X, F, _ = self.control.solve(level)
        Y, L, _ = self.filter.solve(level)
        if X is None or F is None or Y is None or L is None:
            return None
        control, filter_, plant = self.control, self.filter, self.plant
        m, p, nw, nz = plant.ncon, plant.nmeas, plant.nw, plant.nz
        D = control.rotation.T @ plant.P11.D @ filter_.rotation
        corner = level**2 * np.eye(nz - m) - D[m:, p:] @ D[m:, p:].T
        Dk = -D[:m, p:] @ D[m:, p:].T @ np.linalg.solve(corner, D[m:, :p]) - D[:m, :p]
        C2 = filter_.B2.T + filter_.rotation[:, :p].T @ F[:nw]
        B2 = control.B2 + L[:nz].T @ control.rotation[:, :m]
        Bk = np.linalg.solve(np.eye(len(X)) - Y @ X / level**2, B2 @ Dk - L[nz:].T)
        Ak = control.A + control.B1 @ F[:nw] + control.B2 @ F[nw:] - Bk @ C2
        Bk = Bk @ filter_.unit.T
        Ck = control.unit @ (F[nw:] - Dk @ C2)
        Dk = control.unit @ Dk @ filter_.unit.T
        # So far the controller reads y - D22 u.
        D22 = plant.P22.D
        loop = loop_inverse(-Dk @ D22)
        K = System(Ak - Bk @ D22 @ loop @ Ck, Bk - Bk @ D22 @ loop @ Dk, loop @ Ck, loop @ Dk, False)
        return _mirrored(K.bilinear(), self.flip) if self.flip else K


def _full_information(plant: Plant, regular: bool) -> FullInformation | None:
    try:
        return FullInformation(plant) if regular and full_column_rank(plant.P12.D) else None
    except np.linalg.LinAlgError:
        return None


def _mirrored(system: System, sign: float) -> System:
    """Return the system G(sign z)."""
    return System(sign * system.A, sign * system.B, system.C, system.D, True)
