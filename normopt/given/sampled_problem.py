"""A continuous problem and its goal, as a sampled controller meets them.

The path from u to y is exactly that under a zero-order hold. A held disturbance would jump, as the control does, and a
weight that is fast against the period would turn each jump into a spike at the very instant of sampling. So
disturbances run in a straight line between their samples, and outputs are averaged over each period. The plant's own
signals need neither, and stay as python-control's `c2d` has them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from normopt.lti.arrays import Array, or_one
from normopt.lti.internal_model.sampling import sampled_model, sampled_plant, without_model
from normopt.plants.dead_time import DelayedG
from normopt.problem import Problem, frame_of, true_G, with_dynamics, with_G
from normopt.specs.specification import Specification

# One signal is a multiple of another if each entry of its row or column agrees to this share.
_PARALLEL = 1e-9


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Which inputs w run in a straight line, and which outputs z are averaged. It covers `Problem.signals`."""

    ramped: Array
    averaged: Array

    @staticmethod
    def of(problem: Problem) -> Smoothing:
        """All but the plant's own signals.

        Those are the inputs that enter as one of the controls does, the outputs that show one of the measurements, and
        any that pass through no state.
        """
        signals = problem.signals
        nz, nw = signals.plant.loop_shape
        P = without_model(problem.model, signals.plant.system)[:, : nw + problem.ncon]
        columns = np.vstack([P.B, P.D[nz:]]).T
        rows = np.hstack([P.C, P.D[:, nw:]])
        ramped = P.B[:, :nw].any(axis=0) & ~_are_multiples(columns[:nw], columns[nw:])
        averaged = P.C[:nz].any(axis=1) & ~_are_multiples(rows[:nz], rows[nz:])
        averaged[signals.outputs.defaults :] = False  # Delta, too, reads plain signals.
        return Smoothing(ramped, averaged)

    def sparing_limits(self, problem: Problem, goal: Specification) -> Smoothing | None:
        """Without the signals that would blur the goal's limits in time; None if there are no such signals."""
        nz, nw = problem.signals.plant.loop_shape
        P = without_model(problem.model, problem.signals.plant.system)
        through_states = replace(P, D=0 * P.D).wiring()
        ramped, averaged = self.ramped.copy(), self.averaged.copy()
        for rule in goal.response_bounds:
            if rule.written and not rule.steady:
                # Any further signals are added after sampling, and are never smoothed.
                rows = [row for row in rule.probe.channel.rows if row < nz]
                columns = [column for column in rule.probe.channel.columns if column < nw]
                affected = [*rows, *range(nz, P.shape[0])]
                averaged[rows] = False
                ramped[columns] &= ~through_states[np.ix_(affected, columns)].any(axis=0)
        if np.array_equal(ramped, self.ramped) and np.array_equal(averaged, self.averaged):
            return None
        return Smoothing(ramped, averaged)


def _are_multiples(rows: Array, others: Array) -> Array:
    """Which rows are a multiple of one of the others."""
    directions = others / or_one(np.linalg.norm(others, axis=1, keepdims=True))
    closest = directions[abs(rows @ directions.T).argmax(axis=1)]
    projections = (rows * closest).sum(axis=1, keepdims=True) * closest
    return np.asarray((abs(rows - projections) <= _PARALLEL * abs(rows)).all(axis=1))


def sampled_problem(problem: Problem, period: float, smoothing: Smoothing) -> Problem:
    if isinstance(G := true_G(problem), DelayedG):
        # The weights see the output of G in a straight line between its samples. Those are exact.
        ramped = np.insert(smoothing.ramped, problem.signals.inputs.defaults, [True] * problem.nmeas)
        averaged = np.insert(smoothing.averaged, problem.signals.outputs.defaults, [False] * problem.ncon)
        return with_G(sampled_problem(frame_of(problem), period, Smoothing(ramped, averaged)), G.sampled(period))
    averaged = np.pad(smoothing.averaged, (0, problem.nmeas))
    system = sampled_plant(problem.model, problem.signals.plant.system, period, smoothing.ramped, averaged)
    return with_dynamics(problem, system, period, sampled_model(problem.model, period))
