"""H-infinity controllers for all links that come from a formula, and so have no more states than the plant."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la

from normopt.lti.analysis.norms import hinf_norm
from normopt.lti.arrays import Array
from normopt.lti.optimal.central import FullInformation, Unconstrained
from normopt.lti.optimal.riccati import full_column_rank, penalized
from normopt.lti.plant import Plant, fed_back
from normopt.lti.system import System
from normopt.synthesis.parametrize import Parametrization
from normopt.synthesis.rounds import Candidate, Options

# The least level is located to this share of the tolerance, and the first controller stays this share above it.
_BRACKET_SHARE = 0.1
_FIRST_SLACK = 0.5
# Each further controller stays this many times as far above it, up to twice the level.
_SLACK_GROWTH = 3.0
# The penalties that are tried on controls that have none, relative to the balanced plant.
_PENALTIES = 10.0 ** -np.arange(1, 9)


class _Aligned(FullInformation):
    """The same Riccati equation, solved on states of which the controls drive only the first.

    Cheap control makes the equation's terms differ by many decades. On these states a diagonal scaling evens them out.
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        system = plant.system
        self.states = _staircase(system.A, plant.P12.B)
        rotated = system.projected(self.states, self.states)
        rotated.B[plant.ncon :, plant.nw :] = 0
        self.rotated = FullInformation(replace(plant, system=rotated))

    def solve(self, level: float) -> Any:
        side = self.rotated.solve(level)
        if side.X is None or side.F is None:
            return side if side.out_of_reach else super().solve(level)
        return side._replace(X=self.states @ side.X @ self.states.T, F=side.F @ self.states.T)


def _staircase(A: Array, B: Array) -> Array:
    """An orthogonal matrix whose first columns span B, the next ones A B, and so on."""
    U = np.linalg.qr(B, mode="complete")[0]
    width = B.shape[1]
    for start in range(width, len(A) - 1, width):
        block = U[:, start:].T @ A @ U[:, start - width : start]
        U[:, start:] = U[:, start:] @ np.linalg.qr(block, mode="complete")[0]
    return U


def central_candidates(youla: Parametrization, options: Options) -> Iterator[Candidate]:
    """The central controllers of a regular plant at rising levels, each with its level as its value.

    Close to the optimum, rounding can spoil the controller. Further off it is slower and better conditioned.
    """
    problem = Unconstrained.of(youla.plant)
    if problem.control is None or problem.filter is None:
        return
    with suppress(np.linalg.LinAlgError):  # the given states may still do
        problem = replace(problem, control=_Aligned(problem.plant), filter=_Aligned(problem.plant.T))
    # The image of a sampled plant has a feedthrough, around which the loop may be well posed only in discrete time.
    image = problem.plant
    D = image.system.D.copy()
    D[image.nz :, image.nw :] = 0
    problem = replace(problem, plant=replace(image, system=replace(image.system, D=D)))
    reached = 1.01 * hinf_norm(youla.loop.T1).gain
    least = problem.bracket(reached, _BRACKET_SHARE * options.tol, options.budget.tick)[1]
    slack = _FIRST_SLACK * options.tol
    while slack < 1:
        options.budget.tick()
        level = least * (1 + slack)
        with suppress(np.linalg.LinAlgError):  # the next level may do
            if (K := problem.controller(level)) is not None:
                yield _candidate(youla, _around(K, image.P22.D), level)
        slack *= _SLACK_GROWTH


def state_feedbacks(youla: Parametrization, level: float) -> Iterator[Candidate]:
    """Static gains that aim at an H-infinity norm below `level`, if the measurements give the whole state exactly.

    No controller with states does better there. Where controls are free, the gains grow from one to the next.
    """
    plant = youla.plant
    if plant.P21.D.any() or not plant.system.order or not full_column_rank(plant.P22.C):
        return
    penalties = np.zeros(1) if full_column_rank(plant.P12.D) else _PENALTIES
    for penalty in penalties:
        with suppress(np.linalg.LinAlgError, ValueError):  # SciPy's answers to a level that is out of reach
            gain = -_game_gain(plant, level, penalty) @ np.linalg.pinv(plant.P22.C)
            yield _candidate(youla, _around(System.static(gain, plant.discrete), plant.P22.D), level)


def _game_gain(plant: Plant, level: float, penalty: float) -> Array:
    """The F of ``u = -F x`` at the saddle point of ``|z|^2 + |penalty u|^2 - |level w|^2``."""
    cost = penalized(plant.P12, penalty)
    A, B, C = cost.A, plant.system.B, cost.C
    D = np.hstack([np.pad(plant.P11.D, ((0, len(C) - plant.nz), (0, 0))), cost.D])
    R = D.T @ D - level**2 * np.diag(np.arange(B.shape[1]) < plant.nw)
    with np.errstate(all="ignore"):
        if plant.discrete:
            X = la.solve_discrete_are(A, B, C.T @ C, R, s=C.T @ D)
            return np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + D.T @ C)[plant.nw :]
        X = la.solve_continuous_are(A, B, C.T @ C, R, s=C.T @ D)
        return np.linalg.solve(R, B.T @ X + D.T @ C)[plant.nw :]


def _around(K: System, D22: Array) -> System:
    """The controller on y, from one that reads ``y - D22 u``."""
    return fed_back(K @ System.static(np.hstack([np.eye(len(D22)), -D22]), K.discrete))


def _candidate(youla: Parametrization, K: System, value: float) -> Candidate:
    return Candidate(youla, youla.loop.factors.parameter(K), value, K)
