"""The loops that stand for an uncertain design in a figure: the nominal one, and a spread of the others."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from normopt.design import Design, with_all_signals
from normopt.lti.system import System, diagonal
from normopt.plot.common import Designs, labelled, on_each_plant
from normopt.problem import with_signals
from normopt.specs.constraints.robust import RobustStability
from normopt.specs.loops import ClosedLoop

# So many plants of a box are drawn beside the cases that were kept, and at least so many Delta.
_PLANTS = 12
_DELTAS = 16
# A Delta turns its phase within this factor of where mu is highest.
_AROUND = 10.0


class Drawn(NamedTuple):
    """One bold curve. Its design has one plant and all signals, and so have the loops of its spread."""

    label: str
    design: Design
    whole: Design  # with all plants that the curve stands for

    @property
    def plants(self) -> list[ClosedLoop]:
        """The loops for Delta = 0 over the parameters. The nominal one is first."""
        whole = self.whole
        cases = list(whole.measured.check.cases) if whole.ranges else []
        if whole.box is not None:
            cases += map(whole.box.case, whole.box.scan()[-_PLANTS:])
        nz, nw = self.design.problem.plant.loop_shape
        others = (replace(case, problem=with_signals(case.problem, [nz - 1], [nw - 1])) for case in cases[1:])
        return [self.design.measured.loops[0], *(case.loop(whole.measured.K) for case in others)]

    @property
    def spread(self) -> list[ClosedLoop]:
        """The same on every call."""
        plants = self.plants
        stability = self.design.goal.stability
        if stability is None:
            return plants[1:]
        rng = np.random.default_rng(0)
        frequency = stability.critical_frequency(plants[0])
        discrete = self.design.problem.plant.discrete
        return [
            loop.perturbed(stability.delta.channel, _drawn_delta(stability, frequency, discrete, rng))
            for loop in itertools.islice(itertools.cycle(plants), max(len(plants), _DELTAS))
        ]


def bold_curves(designs: Designs) -> list[Drawn]:
    """One for each plant of a list, and one for an `Uncertain`."""
    curves = []
    for label, design in labelled(designs):
        if design.ranges:
            curves.append(Drawn(label, with_all_signals(design.models[0]), design))
        else:
            curves += [Drawn(name, model, model) for name, model in on_each_plant(design, label)]
    return curves


def _drawn_delta(stability: RobustStability, frequency: float, discrete: bool, rng: np.random.Generator) -> System:
    """Each block has the gain 1 at all frequencies: an isometry, most often behind an all-pass filter."""
    blocks = []
    for rows, columns in stability.delta.blocks:
        U, _, Vt = np.linalg.svd(rng.standard_normal((rows, columns)), full_matrices=False)
        block = System.static(U @ Vt, False)
        if rng.random() < 0.75:
            pole = frequency * _AROUND ** rng.uniform(-1, 1)
            eye = np.eye(columns)
            block = block @ System(-pole * eye, np.sqrt(2 * pole) * eye, np.sqrt(2 * pole) * eye, -eye, False)
        blocks.append(block)
    return diagonal(blocks).bilinear() if discrete else diagonal(blocks)
