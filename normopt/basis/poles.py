"""Choosing poles: for a basis, and for a grid that need not list every pole of a large system."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, rsf2csf

from normopt.lti.arrays import EPS, Array, size
from normopt.lti.domain import from_half_plane, to_half_plane
from normopt.lti.system import System

# Up to this order a grid simply lists every pole.
_SMALL_ORDER = 24
# A shorter list stands for a system's poles once it represents every state's response to this relative error.
COVERED = 1e-12
# This error will do where it only counts squared, or where a margin allows for it.
ROUGHLY = 1e-7
# The middle of a long list of candidates is judged by about this many of them.
_MOST_FELLOWS = 100
_SPIKE = 0.3
_EDGE_DAMPINGS = np.array([0.3, 0.1, 0.03, 0.01])


def distance(points: Array, pole: complex) -> Array:
    """The all-pass with this half-plane pole and its conjugate, mirrored: 0 at the pole, near 1 far from it."""
    single = abs((points - pole) / (points + pole.conjugate()))
    return single * abs((points - pole.conjugate()) / (points + pole)) if pole.imag else single


def spread(candidates: Array, count: int, discrete: bool, blur: float, start: Array | None = None) -> Array:
    """Extend `start` to `count` poles (one more to finish a pair), each the candidate that is served worst so far.

    This thins out clusters. A candidate counts as known only to within `blur`, so the list repeats in the end.
    """
    chosen = [] if start is None else list(start)
    poles = spreading(candidates, discrete, blur, start)
    while len(chosen) < count and (pole := next(poles, None)) is not None:
        chosen += [pole, pole.conjugate()] if pole.imag else [pole]
    return np.array(chosen, dtype=complex)


def spreading(candidates: Array, discrete: bool, blur: float, start: Array | None = None) -> Iterator[complex]:
    """Yield the poles that `spread` adds, without end. Of a pair, only the upper one is yielded."""
    upper = candidates[candidates.imag >= 0].astype(complex)
    points = to_half_plane(upper, discrete)
    # Begin in the middle: with the candidate whose farthest fellow is nearest.
    fellows = points[:: 1 + len(points) // _MOST_FELLOWS]
    need = -1e-6 * abs((points[:, None] - fellows) / (points[:, None] + fellows.conj())).max(axis=1, initial=0)
    for pole in to_half_plane(np.zeros(0) if start is None else start[start.imag >= 0], discrete):
        need += np.log(np.hypot(distance(points, pole), blur))
    while len(upper):
        k = need.argmax()
        yield upper[k]
        need += np.log(np.hypot(distance(points, points[k]), blur))


def cover(system: System, error: float = COVERED) -> Array:
    """Return a pole list whose functions represent the system's response: all its poles, or a far shorter list.

    What a list leaves out is its all-pass function, mirrored and evaluated at A. For the whole spectrum that is zero
    (Cayley and Hamilton); for a large network it falls to rounding long before.
    """
    if system.order <= _SMALL_ORDER:
        return system.poles
    # The triangular form is complex, so that each pole takes one substitution.
    A = system.schur.T
    A = np.asfortranarray(rsf2csf(A, np.eye(len(A)), check_finite=False)[0] if A.diagonal(-1).any() else A, complex)
    diagonal = A.diagonal().copy()
    probes = np.random.default_rng(0).standard_normal((system.order, 2)).astype(complex)
    goal = error * size(probes)
    poles: list[complex] = []
    for upper in spreading(system.poles, system.discrete, blur=0.1):
        if len(poles) >= system.order * 3 // 4:
            break
        for pole in (upper, upper.conjugate()) if upper.imag else (upper,):
            np.fill_diagonal(A, diagonal - pole)
            probes = A @ probes
            if not system.discrete:
                np.fill_diagonal(A, diagonal + pole.conjugate())
                probes = lapack.ztrtrs(A, probes)[0]
            elif abs(pole) > EPS:
                np.fill_diagonal(A, diagonal - 1 / pole.conjugate())
                probes = lapack.ztrtrs(A, probes)[0] / abs(pole)
            poles.append(pole)
        if size(probes) <= goal:
            return np.array(poles)
    return system.poles


def ladder(poles: Array, discrete: bool, per_decade: float, below: float, above: float) -> Array:
    """Real poles at even steps, from `below` times slower than the slowest pole to `above` times the fastest."""
    speeds = abs(to_half_plane(poles, discrete)) if len(poles) else np.ones(1)
    low, high = np.log10(speeds.min() / below), np.log10(speeds.max() * above)
    return from_half_plane(-np.logspace(low, high, int(per_decade * (high - low)) + 2), discrete).astype(complex)


def following(frequencies: Array, masses: Array, candidates: Array, count: int, discrete: bool) -> Array:
    """Choose `count` poles (one more to finish a pair) whose grid crowds where these masses lie.

    A pole adds its Poisson kernel to the density of the grid. Each is the one that makes the masses likeliest.
    """
    upper = np.unique(candidates[candidates.imag >= 0].astype(complex))
    points = to_half_plane(upper, discrete)[:, None]
    finite = np.isfinite(frequencies)
    kernels = np.mean([-points.real / abs(points - sign * frequencies[finite]) ** 2 for sign in (1j, -1j)], axis=0)
    sizes = np.where(upper.imag > 0, 2, 1)
    density = np.zeros(finite.sum())
    chosen: list[complex] = []
    while len(chosen) < count:
        mixed = (density + sizes[:, None] * kernels) / (len(chosen) + sizes[:, None])
        k = int((np.log(mixed) @ masses[finite]).argmax())
        chosen += [upper[k], upper[k].conjugate()][: sizes[k]]
        density += sizes[k] * kernels[k]
    return np.array(chosen, dtype=complex)


def first_poles(poles: Array, count: int) -> Array:
    """Return the first `count` poles, or one more to finish a pair."""
    return poles[: count + int(np.sign(poles[:count].imag).sum())]


def at_edges(band: tuple[float, float], discrete: bool) -> Array:
    """Resonances that close in on the ends of a band, where the best response has a jump."""
    poles = np.outer([end for end in band if 0 < end < np.inf], 1j - _EDGE_DAMPINGS).ravel()
    return from_half_plane(np.append(poles, poles.conj()), discrete)


def under_spike(frequencies: Array, masses: Array, discrete: bool) -> Array:
    """Poles that are narrower than the grid, where one of its points holds far too much of a mass of 1."""
    k = int(masses.argmax())
    if masses[k] < _SPIKE or len(frequencies) < 3:
        return np.zeros(0, complex)
    widths = np.gradient(frequencies)[k] / np.array([2, 6])
    if k == 0:
        return from_half_plane(-widths + 0j, discrete)
    poles = -widths + 1j * frequencies[k]
    return from_half_plane(np.stack([poles, poles.conj()], axis=1).ravel(), discrete)
