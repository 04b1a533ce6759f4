"""Minimal realizations, checked against the original."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.lti.arrays import Array, or_one
from normopt.lti.domain import from_half_plane, to_half_plane
from normopt.lti.modes import Modes, exact_modes, unstable
from normopt.lti.scaling import balance_system, probe_points, typical_gains
from normopt.lti.system import System

# How closely a reduced realization must follow the original, relative to each entry's own peak.
MATCH = 1e-7
_STRICT_MATCH = 1e-11
# Rank tolerances, tried from the loosest until the response is kept.
_RANK_TOLS = (1e-9, 1e-11, 1e-13)
# Entries of a balanced matrix this far below its largest are rounding errors of zeros.
DUST = 1e-13


def check_points(system: System) -> Array:
    """Points just outside the stability region at the speed of each pole, and around the typical speed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds = abs(to_half_plane(system.poles, system.discrete))
    # The rest are poles at s = 0, z = 1 or z = -1, blurred by rounding.
    speeds = speeds[(speeds > 1e-11) & (speeds < 1e7) if system.discrete else speeds > 1e-12 * speeds.max(initial=0)]
    octaves = np.exp2(np.unique(np.round(np.log2(speeds))))
    spread = from_half_plane(octaves * (0.21 + 1.13j), system.discrete)
    return np.concatenate([probe_points(system), spread])


def mismatches(values: Array, reference: Array) -> Array:
    """At each point, the largest difference between two responses, relative to the entry's row and column."""
    gains = abs(reference)
    scale = np.sqrt(gains.max(axis=1, keepdims=True, initial=0) * gains.max(axis=2, keepdims=True, initial=0))
    scale = np.maximum(scale, 1e-6 * gains.max(axis=(1, 2), keepdims=True, initial=0))
    return (abs(values - reference) / or_one(scale)).max(axis=(1, 2), initial=0)


def without_dust(system: System, dust: float = DUST) -> System:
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
    return bool((mismatches(second.solved_at(points)[0], first.solved_at(points)[0]) <= MATCH).all())


def minimal(system: System, strict: bool = False, poles: Array | None = None, doubt: float = 0.0) -> System:
    """The smallest realization found that keeps the response; the given one, pruned, if none is smaller.

    With `strict`, the response must be kept almost to rounding. Any `poles` are known to be real ones, and must
    stay even where their share of the response is below rounding. `doubt` is the relative error that the
    response already has.
    """
    system = system.pruned()
    if not system.order:
        return system
    balanced, units = balance_system(system)
    parts, reference = Modes.of(balanced.A, system.discrete).parts, None
    for tol in (doubt,) * (doubt > _RANK_TOLS[0]) + _RANK_TOLS[strict:]:
        V, W = Modes(balanced.A, system.discrete, parts, tol).minimal(balanced.B, balanced.C)
        if V.shape[1] == system.order:
            break
        reduced = without_dust(balanced.projected(V, W))
        if poles is not None and len(apart(poles, reduced.poles)):
            continue
        if not reduced.order and not typical_gains(balanced)[0].any():
            return System.static(0 * system.D, system.discrete)
        if reference is None:
            points = check_points(balanced)
            reference, blur = blurred_response(balanced, points)
        allowed = max(_STRICT_MATCH if strict else MATCH, doubt) + 100 * blur * (blur > MATCH / 100)
        if (mismatches(reduced.solved_at(points)[0], reference) <= allowed).all():
            return reduced.scaled(1 / units.measurements, 1 / units.controls)
    return system


def apart(roots: Array, others: Array) -> Array:
    """The roots that have none of the others nearby. The margin allows for the scatter of multiple roots."""
    distance = abs(roots[:, None] - others).min(axis=1, initial=np.inf)
    return roots[distance > 0.2 * abs(roots) + 1e-6 * abs(roots).max(initial=0)]


def blurred_response(system: System, points: Array) -> tuple[Array, Array]:
    """The response of a balanced system, and at each point the mismatch that rounding in its entries alone causes."""
    blur = 1 + 1e-15 * np.random.default_rng(0).standard_normal(system.A.shape)
    values, others = (replace(system, A=A).solved_at(points)[0] for A in (system.A, system.A * blur))
    return values, mismatches(others, values)


def unstable_poles(system: System, decay: float = 0.0) -> Array:
    """The poles that lack the margin `decay`, counting those that are on the boundary up to rounding."""
    if system.is_stable(decay + 1e-3 * abs(system.schur.T).max(initial=0)):
        return np.zeros(0)
    return unstable(exact_modes(balance_system(system)[0].A, system.discrete), system.discrete, decay)
