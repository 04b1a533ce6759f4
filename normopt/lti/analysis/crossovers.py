"""The classical margins of one loop, from its stable sensitivity ``S = 1 / (1 + L)``.

The loop gain L may be unstable, so everything is read off S. Where S is real, L is too, and the gain ``S / (S - 1)``
puts the loop on the verge of instability. Where the real part of S is 1/2, L has the size 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.optimize import brentq

from normopt.lti.analysis.norms import Response, subdivided, telling_frequencies
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.models.scaling import state_scaling, time_scale, with_state_scaling
from normopt.lti.system import System

# A part of S that is this small is rounding: the loop touches a crossover there, or has an integrator.
_ZERO = 1e-11
# Each margin is lowered by this share, which is more than the error of its crossover.
_SAFETY = 1e-8
_BISECTIONS = 28
# At the first frequency of a scan, S counts as real if its imaginary part is below this share.
_ALMOST_REAL = 0.05


class ClassicalMargins(NamedTuple):
    """The least change, in either direction, that makes the loop unstable. Each is infinite if there is none."""

    gain_db: float
    phase_deg: float
    delay: float


def classical_margins(S: System, period: float) -> ClassicalMargins:
    """`period` is 0 in continuous time. The delay is in the same unit."""
    real_at = np.append(_roots(S, -1, lambda values: values.imag), [0, np.inf])
    crossovers = _roots(S, 1, lambda values: values.real - 0.5)
    margins = _margins(S.response, real_at, crossovers, period)
    # If the loop gain never falls below 1, any delay is too much.
    return margins._replace(delay=0.0) if not period and S.D.item() <= 0.5 else margins


def sampled_margins(S: Response, scan: Array, period: float) -> ClassicalMargins:
    """For a loop that is known by its response, which these frequencies resolve. The first stands for zero."""
    values = S(scan)[:, 0, 0]
    real_at = _bisected(S, scan, values, lambda values: values.imag)
    if abs(values[0].imag) < _ALMOST_REAL * abs(values[0]) and abs(values[0]) > _ALMOST_REAL**2:
        real_at = np.append(real_at, scan[0])
    return _margins(S, real_at, _bisected(S, scan, values, lambda values: values.real - 0.5), period)


def _bisected(S: Response, scan: Array, values: Array, part: Callable[[Array], Array]) -> Array:
    """Where a part of S changes its sign, all at once."""
    signs = part(values) > 0
    brackets = np.flatnonzero(signs[:-1] != signs[1:])
    low, high = scan[brackets], scan[brackets + 1]
    for _ in range(_BISECTIONS if len(brackets) else 0):
        middle = (low + high) / 2
        is_low = (part(S(middle)[:, 0, 0]) > 0) == signs[brackets]
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return (low + high) / 2


def _margins(S: Response, real_at: Array, crossovers: Array, period: float) -> ClassicalMargins:
    real = S(real_at).real
    real = real[(real < -_ZERO) | (real > 1 + _ZERO)]
    gain_db = abs(20 * np.log10(real / (real - 1))).min(initial=np.inf)

    lags = np.angle(1 - 1 / S(crossovers)[:, 0, 0])  # the phase lag that takes L to -1
    radians = 2 * np.arctan(crossovers) / period if period else crossovers
    is_inside = (radians > 0) & np.isfinite(radians)
    delay = (lags[is_inside] % (2 * np.pi) / radians[is_inside]).min(initial=np.inf)
    phase_deg = np.degrees(abs(lags).min(initial=np.inf))
    return ClassicalMargins(*(float(margin) * (1 - _SAFETY) for margin in (gain_db, phase_deg, delay)))


def _roots(S: System, sign: int, part: Callable[[Array], Array]) -> Array:
    """The frequencies at which a part of S vanishes. They are zeros of ``(S - 1/2) + sign (S - 1/2)*``.

    Those zeros only say where to look, so that no narrow pair is missed. The response itself decides.
    """

    def at(frequency: float) -> float:
        return float(part(S.response(np.array([frequency]))).item())

    suspects = _zero_frequencies(replace(S, D=S.D - 0.5), sign)
    around = np.outer(suspects, [0.5, 1, 2]).ravel()
    scan = subdivided(np.unique(np.append(telling_frequencies(S.poles, S.discrete), around)))
    values = part(S.response(scan)[:, 0, 0])
    brackets = np.flatnonzero((values[:-1] * values[1:] < 0) & np.isfinite(scan[1:]))
    roots = [_root(at, scan[k], scan[k + 1]) for k in brackets]
    touches = np.append(suspects, [0, np.inf])
    return np.append(roots, touches[abs(part(S.response(touches)[:, 0, 0])) <= _ZERO])


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Rounding may take the change of sign away. The root is then at one of the ends."""
    ends = function(low), function(high)
    if ends[0] * ends[1] >= 0:
        return low if abs(ends[0]) <= abs(ends[1]) else high
    return float(brentq(function, low, high, xtol=1e-300, rtol=1e-13, maxiter=200, disp=False))


def _zero_frequencies(system: System, sign: int) -> Array:
    """The frequencies of the zeros of ``system(s) + sign system(-s)`` that lie near the axis."""
    if not system.order:
        return np.zeros(0)
    form = system.continuous()
    form = with_state_scaling(form, state_scaling(form, time_scale(form)))
    both = form + System(-form.A, form.B, -sign * form.C, sign * form.D, False)
    alpha, beta = la.eigvals(
        two_by_two(both.A, both.B, both.C, both.D), np.diag([1.0] * both.order + [0.0]), homogeneous_eigvals=True
    )
    is_finite = abs(beta) > 1e-14 * abs(alpha) / abs(form.poles).max()
    zeros = alpha[is_finite & (beta != 0)] / beta[is_finite & (beta != 0)]
    return np.unique(abs(zeros.imag[abs(zeros.real) < 0.05 * abs(zeros.imag)]))
