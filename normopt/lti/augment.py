"""Generalized plants around one copy of G."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array, selectors
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.models.realization import minimal, unstable_poles
from normopt.lti.models.scaling import time_scale
from normopt.lti.system import System, diagonal


def around(G: System, drive: Array, outputs: Sequence[tuple[int, Array]]) -> System:
    """One copy of G, fed by ``drive @ inputs``. Each output is ``sign * (G's output) + direct @ inputs``."""
    C = np.vstack([sign * G.C if sign else np.zeros((len(direct), G.order)) for sign, direct in outputs])
    D = np.vstack([sign * G.D @ drive + direct if sign else direct for sign, direct in outputs])
    return System(G.A, G.B @ drive, C, D, G.discrete)


def tracking(G: System, weights: dict[int, System]) -> tuple[System, InternalModel]:
    """The system from (r, u) to the weighted signals, the plain y, u and e, and what is measured; and its model."""
    m, p = G.shape
    model = _model_of(weights[1], G) if 1 in weights else InternalModel.identity(m, G.discrete)
    if model.order:
        weights = weights | {1: model.lifted(weights[1])}
        if not weights[1].is_stable():
            raise InvalidProblemError(
                "Rounding blurs the poles of w1 on the boundary. Give it as a StateSpace that shows them."
            )
    r, control = selectors(m, p)
    core = around(G, control, [(1, 0 * r), (0, control), (-1, r)])
    # The model's states come last, and the rows are y, u, e and the wide signals.
    wide = diagonal([System.static(np.eye(2 * m + p), G.discrete), model.from_errors])
    wide = wide @ core[np.r_[: 2 * m + p, -m:0], :]
    wide = wide.restricted(np.roll(np.arange(wide.order), -model.order))
    rows = {1: np.arange(2 * m + p, wide.shape[0]), 2: np.arange(m, m + p), 3: np.arange(m)}
    chosen = np.concatenate([*(rows[k] for k in weights), np.arange(3 * m + p)])
    return diagonal([*weights.values(), System.static(np.eye(3 * m + p), G.discrete)]) @ wide[chosen, :], model


def _model_of(weight: System, G: System) -> InternalModel:
    if not len(unstable_poles(weight)):
        return InternalModel.identity(G.shape[0], G.discrete)
    poles = [unstable_poles(minimal(weight[:, [j]])).astype(complex) for j in range(weight.shape[1])]
    if not 0 < sum(map(len, poles)) == len(unstable_poles(minimal(weight))):
        raise InvalidProblemError(
            "Each pole of w1 on the boundary must weigh one error, so that one channel of the controller can hold it. "
            "Here one is hidden, or weighs only a sum of errors. Use a diagonal w1, or move that pole slightly inside."
        )
    return InternalModel.of(poles, time_scale(G), weight.discrete)
