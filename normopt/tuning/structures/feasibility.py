"""Refusals of a form that cannot serve a task. Each says whether it is a proof."""

from __future__ import annotations

import numpy as np

from normopt.errors import InfeasibleError
from normopt.lti.analysis.decisions import CLEAR, ROUNDING
from normopt.lti.domain import margins
from normopt.lti.system import System
from normopt.tuning.structures.forms import Form
from normopt.tuning.task import Task

# To see how far rounding may have moved a pole, the entries are changed by this share, so many times.
_SHAKE = 1e3 * ROUNDING
_SHAKES = 4


def require_stable_remainder(task: Task, form: Form) -> None:
    """For a static form whose whole gain is held for a finite H2 norm. Raises unless that one gain stabilizes."""
    feedthroughs, decay = task.feedthroughs, task.check.decay
    if task.stabilizes(task.static(feedthroughs.base)):
        return
    gain = System.static(feedthroughs.base, False)
    proven = feedthroughs.certain and any(
        _clearly_lacks_decay(plant.close(gain), gain, decay) for plant in task.pole_plants
    )
    raise InfeasibleError(
        f"{form} has nothing but a direct feedthrough, and the H2 norm is finite for only one value of it, which does "
        f"not {f'reach a decay of {decay:g}' if decay else 'stabilize the plant'}. "
        + ("" if proven else "That proves nothing, because rounding or D22 may hide another value. ")
        + "Allow a state, or minimize the H-infinity norm.",
        proven=proven,
    )


def _clearly_lacks_decay(loop: System, gain: System, decay: float) -> bool:
    """Rounding moves the poles that a gain has placed. A pole of the open loop that lies exactly on the edge counts."""
    excess = decay - margins(loop.poles, False).min()
    if excess == 0:
        return not gain.D.any()
    # A multiple pole moves far more than the entries do, so the claim must also hold when they are shaken.
    shakes = 1 + _SHAKE * np.random.default_rng(0).standard_normal((_SHAKES, *loop.A.shape))
    shaken = decay - margins(np.linalg.eigvals(loop.A * shakes), False).min(axis=1)
    return bool(excess > CLEAR * abs(loop.poles).max() + 2 * abs(shaken - excess).max())
