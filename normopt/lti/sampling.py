"""From continuous to discrete time, with the zeros of the matrices kept."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.signal import cont2discrete

from normopt.lti.graphs import closure, product
from normopt.lti.scaling import state_scaling, with_state_scaling
from normopt.lti.system import System

METHODS = {
    "tustin": "bilinear",
    "bilinear": "bilinear",
    "zoh": "zoh",
    "foh": "foh",
    "euler": "euler",
    "backward_diff": "backward_diff",
}


def sampled(system: System, period: float, method: str) -> System:
    if not system.order:
        return replace(system, discrete=True)
    scale = state_scaling(system, 1 / period)
    even, paths = with_state_scaling(system, scale), closure(system.A != 0)
    A, B, C, D, _ = cont2discrete((even.A, even.B, even.C, even.D), period, METHODS[method])
    if not np.isfinite(A).all():
        raise np.linalg.LinAlgError("the system overflows within one period")
    exact = System(
        A * paths, B * product(paths, system.B != 0), C * product(system.C != 0, paths), D * system.wiring(), True
    )
    return with_state_scaling(exact, 1 / scale)
