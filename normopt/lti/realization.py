"""Minimal realizations, from a transfer matrix or from a larger realization, checked against the original."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from normopt.lti.arrays import Array, or_one
from normopt.lti.domain import from_half_plane, to_half_plane
from normopt.lti.modes import Modes
from normopt.lti.scaling import balance_system, probe_points, typical_gains
from normopt.lti.system import System, above, beside

# How closely a reduced realization must follow the original, relative to each entry's own peak.
_MATCH = 1e-7
_STRICT_MATCH = 1e-11
# Rank tolerances, tried from the loosest until the response is kept.
_RANK_TOLS = (1e-9, 1e-11, 1e-13)
# Entries of a balanced matrix this far below its largest are rounding errors of zeros.
_DUST = 1e-13

Polynomials = Sequence[Sequence[Array]]


def check_points(system: System) -> Array:
    """Points just outside the stability region at the speed of each pole, and around the typical speed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds = abs(to_half_plane(system.poles, system.discrete))
    # The rest are poles at s = 0, z = 1 or z = -1, blurred by rounding.
    speeds = speeds[(speeds > 1e-7) & (speeds < 1e7) if system.discrete else speeds > 1e-9 * speeds.max(initial=0)]
    octaves = np.exp2(np.unique(np.round(np.log2(speeds))))
    spread = from_half_plane(octaves * (0.21 + 1.13j), system.discrete)
    return np.concatenate([probe_points(system), spread])


def mismatch(values: Array, reference: Array) -> float:
    """The largest difference between two responses, relative at each point to the entry's row and column."""
    gains = abs(reference)
    scale = np.sqrt(gains.max(axis=1, keepdims=True, initial=0) * gains.max(axis=2, keepdims=True, initial=0))
    scale = np.maximum(scale, 1e-6 * gains.max(axis=(1, 2), keepdims=True, initial=0))
    return float((abs(values - reference) / or_one(scale)).max(initial=0))


def without_dust(system: System, dust: float = _DUST) -> System:
    """A balanced system with its rounding-level entries set to zero."""
    A, B, C, D = system.A, system.B, system.C, system.D
    return System(
        A * (abs(A) > dust * abs(A).max(initial=0)),
        B * (abs(B) > dust * abs(B).max(axis=0, initial=0)),
        C * (abs(C) > dust * abs(C).max(axis=1, keepdims=True, initial=0)),
        D * (abs(D) > dust),
        system.discrete,
    )


def same_rolloff(first: System, second: System) -> bool:
    """Whether two realizations agree at every speed of the first, however small the gain has become there."""
    points = check_points(first)
    return mismatch(second.solved_at(points)[0], first.solved_at(points)[0]) <= _MATCH


def minimal(system: System, strict: bool = False, poles: Array | None = None) -> System:
    """The smallest realization found that keeps the response; the given one, pruned, if none is smaller.

    With `strict`, the response must be kept almost to rounding. Any `poles` are known to be real ones, and must
    stay even where their share of the response is below rounding.
    """
    system = system.pruned()
    if not system.order:
        return system
    balanced, units = balance_system(system)
    parts, reference = Modes.of(balanced.A).parts, None
    for tol in _RANK_TOLS[strict:]:
        V, W = Modes(balanced.A, parts, tol).minimal(balanced.B, balanced.C)
        if V.shape[1] == system.order:
            break
        reduced = without_dust(balanced.projected(V, W))
        if poles is not None and len(_apart(poles, reduced.poles)):
            continue
        if not reduced.order and not typical_gains(balanced)[0].any():
            return System.static(0 * system.D, system.discrete)
        if reference is None:
            points = _trusted_points(balanced)
            reference = balanced.at(points)
        if mismatch(reduced.at(points), reference) <= (_STRICT_MATCH if strict else _MATCH):
            return reduced.scaled(1 / units.measurements, 1 / units.controls)
    return system


def _apart(roots: Array, others: Array) -> Array:
    """The roots that have none of the others nearby. The margin allows for the scatter of multiple roots."""
    distance = abs(roots[:, None] - others).min(axis=1, initial=np.inf)
    return roots[distance > 0.2 * abs(roots) + 1e-6 * abs(roots).max(initial=0)]


def _trusted_points(system: System) -> Array:
    """Those check points at which rounding in the realization does not already exceed the tolerance."""
    points = check_points(system)
    blur = 1e-15 * abs(system.A).max() * np.random.default_rng(0).standard_normal(system.A.shape)
    blurred = System(system.A + blur * (system.A != 0), system.B, system.C, system.D, system.discrete)
    errors = [mismatch(a[None], b[None]) for a, b in zip(blurred.at(points), system.at(points), strict=True)]
    return points[np.array(errors) <= max(_MATCH / 100, min(errors))]


def from_polynomials(numerators: Polynomials, denominators: Polynomials, discrete: bool) -> System:
    """A minimal realization of a proper transfer matrix. Raises `LinAlgError` if it does not match."""
    rows = [list(zip(*row, strict=True)) for row in zip(numerators, denominators, strict=True)]
    uncancelled = [_apart(np.roots(d), np.roots(n)) for row in rows for n, d in row if n.any()]
    poles = np.concatenate([np.zeros(0), *uncancelled])
    stack = above([beside([_companion(*entry, discrete) for entry in row]) for row in rows])
    system = minimal(stack, poles=poles[poles != 0])
    if system.order:
        balanced, units = balance_system(system)
        points = _trusted_points(balanced)
        exact = np.array([[np.polyval(n, points) / np.polyval(d, points) for n, d in row] for row in rows])
        exact = units.measurements[:, None] * exact.transpose(2, 0, 1) * units.controls
        error = mismatch(balanced.at(points), exact)
        if not error <= 10 * _MATCH:
            raise np.linalg.LinAlgError(f"its realization differs from it by {error:.1e}")
    return system


def _companion(numerator: Array, denominator: Array, discrete: bool) -> System:
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    if not len(numerator):
        return System.static(np.zeros((1, 1)), discrete)
    n = len(denominator) - 1
    a = denominator / denominator[0]
    b = np.concatenate([np.zeros(n + 1 - len(numerator)), numerator / denominator[0]])
    # The companion form in the variable s / speed, whose coefficients are of one size.
    degrees = np.flatnonzero(a)
    speed = 1.0 if discrete or len(degrees) == 1 else np.exp2(np.round(np.log2(abs(a[degrees[-1]])) / degrees[-1]))
    powers = speed ** -np.arange(n + 1.0)
    a, b = a * powers, b * powers
    A = np.eye(n, k=-1)
    A[:1] = -a[1:]
    rest = b[1:] - b[0] * a[1:]
    rest[abs(rest) <= _DUST * abs(b[1:])] = 0
    return System(speed * A, speed * np.eye(n, 1), rest[None], b[None, :1], discrete)
