"""Generalized plants around one copy of G."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array, block_diagonal, selectors, times
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.models.realization import minimal, unstable_poles
from normopt.lti.models.scaling import time_scale
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal


def around(G: Plant, drive: Array, outputs: Sequence[tuple[int, Array]]) -> System:
    """One copy of G, whose u is ``drive @ inputs``. Each output is ``sign * y + direct @ inputs``.

    Any signals w and z of G pass through, and come first.
    """
    P, nz = G.system, G.nz
    feed = block_diagonal([np.eye(G.nw), drive])
    through = times(P.D, feed)
    C, D = [P.C[:nz]], [through[:nz]]
    for sign, direct in outputs:
        direct = np.pad(direct, ((0, 0), (G.nw, 0)))
        C.append(sign * P.C[nz:] if sign else np.zeros((len(direct), P.order)))
        D.append(sign * through[nz:] + direct if sign else direct)
    return System(P.A, times(P.B, feed), np.vstack(C), np.vstack(D), P.discrete)


def tracking(G: Plant, weights: dict[int, System], model: InternalModel) -> System:
    """From (r, u) to the weighted signals, the plain y, u and e, and what is measured. Any w and z of G come first."""
    m, p, nz = G.nmeas, G.ncon, G.nz
    if model.order:
        weights = weights | {1: model.lifted(weights[1])}
        if not weights[1].is_stable():
            raise InvalidProblemError(
                "Rounding blurs the poles of w1 on the boundary. Give it as a StateSpace that shows them."
            )
    r, control = selectors(m, p)
    core = around(G, control, [(1, 0 * r), (0, control), (-1, r)])
    # The model's states come last, and the rows are z, y, u, e and the wide signals.
    plain = nz + 2 * m + p
    wide = diagonal([System.static(np.eye(plain), G.discrete), model.from_errors]) @ core[np.r_[:plain, -m:0], :]
    wide = wide.restricted(np.roll(np.arange(wide.order), -model.order))
    rows = {1: np.arange(plain, wide.shape[0]), 2: nz + np.arange(m, m + p), 3: nz + np.arange(m)}
    chosen = np.concatenate([np.arange(nz), *(rows[k] for k in weights), np.arange(nz, plain + m)])
    first, last = (System.static(np.eye(count), G.discrete) for count in (nz, 3 * m + p))
    return diagonal([first, *weights.values(), last]) @ wide[chosen, :]


def internal_model(weight: System | None, G: System) -> InternalModel:
    """The model of the poles that w1 has on the boundary."""
    if weight is None or not len(unstable_poles(weight)):
        return InternalModel.identity(G.shape[0], G.discrete)
    poles = [unstable_poles(minimal(weight[:, [j]])).astype(complex) for j in range(weight.shape[1])]
    if not 0 < sum(map(len, poles)) == len(unstable_poles(minimal(weight))):
        raise InvalidProblemError(
            "Each pole of w1 on the boundary must weigh one error, so that one channel of the controller can hold it. "
            "Here one is hidden, or weighs only a sum of errors. Use a diagonal w1, or move that pole slightly inside."
        )
    return InternalModel.of(poles, time_scale(G), weight.discrete)
