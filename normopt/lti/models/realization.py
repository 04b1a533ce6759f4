"""Minimal realizations, checked against the original."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.lti.analysis.modes import Modes, exact_modes, unstable
from normopt.lti.arrays import Array, or_one, size
from normopt.lti.domain import from_half_plane, to_half_plane
from normopt.lti.models.scaling import balance_system, probe_points, typical_gains
from normopt.lti.system import System

# A reduced realization must follow the original this closely, relative to the peak of each entry.
MATCH = 1e-7
_STRICT_MATCH = 1e-11
# Rank tolerances, tried from the loosest until the response is kept.
_RANK_TOLS = (1e-9, 1e-11, 1e-13)
# Entries of a balanced matrix this far below its largest are rounding errors of zeros.
DUST = 1e-13
# A projection leaves at most this share of an input or an output that it removes.
_LEFT_OVER = 1e-12


def check_points(system: System) -> Array:
    """Return points just outside the stability region, at the speed of each pole and around the typical speed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds = abs(to_half_plane(system.poles, system.discrete))
    # The poles that are left out lie at s = 0, z = 1 or z = -1, blurred by rounding.
    if system.discrete:
        speeds = speeds[(speeds > 1e-11) & (speeds < 1e7)]
    else:
        speeds = speeds[speeds > 1e-12 * speeds.max(initial=0)]
    octaves = np.exp2(np.unique(np.round(np.log2(speeds))))
    spread = from_half_plane(octaves * (0.21 + 1.13j), system.discrete)
    return np.concatenate([probe_points(system), spread])


def mismatches(values: Array, reference: Array) -> Array:
    """Return the largest difference between two responses at each point, relative to the entry's row and column."""
    gains = abs(reference)
    scale = np.sqrt(gains.max(axis=1, keepdims=True, initial=0) * gains.max(axis=2, keepdims=True, initial=0))
    scale = np.maximum(scale, 1e-6 * gains.max(axis=(1, 2), keepdims=True, initial=0))
    return (abs(values - reference) / or_one(scale)).max(axis=(1, 2), initial=0)


def without_dust(system: System, dust: float = DUST) -> System:
    """Set the entries of a balanced system that are at the level of rounding to zero."""
    A, B, C, D = system.A, system.B, system.C, system.D
    return System(
        A * (abs(A) > dust * abs(A).max(initial=0)),
        B * (abs(B) > dust * abs(B).max(axis=0, initial=0)),
        C * (abs(C) > dust * abs(C).max(axis=1, keepdims=True, initial=0)),
        D * (abs(D) > dust),
        system.discrete,
    )


def same_rolloff(first: System, second: System) -> bool:
    """Tell whether two realizations agree at every speed of the first, however small the gain has become there."""
    points = check_points(first)
    return bool((mismatches(second.solved_at(points)[0], first.solved_at(points)[0]) <= MATCH).all())


def minimal(system: System, strict: bool = False, poles: Array | None = None, doubt: float = 0.0) -> System:
    """Return the smallest realization found that keeps the response. If none is smaller, return the given one, pruned.

    With `strict`, the response must be kept almost to rounding. Any `poles` are known to be real ones, and must
    stay even where their share of the response is below rounding. `doubt` is the relative error that the
    response already has.
    """
    system = system.pruned()
    if not system.order:
        return system
    balanced, units = balance_system(system)
    clusters = Modes.of(balanced.A, system.discrete).clusters
    tolerances = list(_RANK_TOLS[1:] if strict else _RANK_TOLS)
    if doubt > _RANK_TOLS[0]:
        tolerances.insert(0, doubt)
    reference = None
    for tol in tolerances:
        V, W = Modes(balanced.A, system.discrete, clusters, tol).minimal(balanced.B, balanced.C)
        if V.shape[1] == system.order:
            break
        reduced = without_dust(_projected(balanced, V, W))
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


def _projected(system: System, V: Array, W: Array) -> System:
    """Project a system, with exact zeros for an input or an output that was connected only to dropped states.

    All that is left of such a column or row is rounding. Compared with itself, as in `without_dust`, it looks real.
    """
    kept = system.projected(V, W)
    driving = np.linalg.norm(kept.B, axis=0) > _LEFT_OVER * size(W) * np.linalg.norm(system.B, axis=0)
    seeing = np.linalg.norm(kept.C, axis=1) > _LEFT_OVER * size(V) * np.linalg.norm(system.C, axis=1)
    return replace(kept, B=kept.B * driving, C=kept.C * seeing[:, None])


def apart(roots: Array, others: Array) -> Array:
    """Return the roots that have none of the others nearby. The margin allows for the scatter of multiple roots."""
    distance = abs(roots[:, None] - others).min(axis=1, initial=np.inf)
    return roots[distance > 0.2 * abs(roots) + 1e-6 * abs(roots).max(initial=0)]


def blurred_response(system: System, points: Array) -> tuple[Array, Array]:
    """Return a balanced system's response, and the mismatch that rounding in its entries causes at each point."""
    blur = 1 + 1e-15 * np.random.default_rng(0).standard_normal(system.A.shape)
    values, _ = system.solved_at(points)
    perturbed, _ = replace(system, A=system.A * blur).solved_at(points)
    return values, mismatches(perturbed, values)


def unstable_poles(system: System, decay: float = 0.0) -> Array:
    """Return the poles that lack the margin `decay`, including those that are on the boundary up to rounding."""
    if system.is_stable(decay + 1e-3 * system.extent):
        return np.zeros(0)
    return unstable(exact_modes(balance_system(system)[0].A, system.discrete), system.discrete, decay)
