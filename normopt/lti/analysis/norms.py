"""Gramians and the H2 and H-infinity norms of stable systems."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from normopt.lti.analysis.parabola import Parabolas
from normopt.lti.arrays import Array, largest_gains, size, two_by_two
from normopt.lti.domain import to_half_plane
from normopt.lti.plant import Plant
from normopt.lti.schur import lyapunov
from normopt.lti.system import System

# The H-infinity norm is accepted once no frequency exceeds it by this relative amount.
PEAK_TOL = 1e-8
_MOST_LEVELS = 30
# At a computed crossing, the gain may exceed the level by this share.
_AT_THE_LEVEL = 1e-5
_NEAR_NYQUIST = 1e-2


# A frequency response, as a function of the frequencies.
Response: TypeAlias = Callable[[Array], Array]


class Peak(NamedTuple):
    gain: float
    frequency: float


def _with_same_gramians(system: System) -> System:
    """Return a continuous-time system that has the Gramians of ``system.triangular``.

    A pole near z = -1 would become a huge one. Then -A is used, which has the Gramians of A.
    """
    form = system.triangular
    poles = system.poles
    if system.discrete and abs(poles + 1).min(initial=1) < min(_NEAR_NYQUIST, abs(poles - 1).min(initial=1)):
        form = replace(form, A=-form.A)
    return form.continuous()


def gramians(system: System) -> tuple[Array, Array]:
    """Controllability and observability Gramians of ``system.triangular``."""
    form = _with_same_gramians(system)
    # Reversing the states makes the transpose upper triangular again.
    observability = lyapunov(form.A.T[::-1, ::-1], -(form.C.T @ form.C)[::-1, ::-1])[::-1, ::-1]
    return lyapunov(form.A, -form.B @ form.B.T), observability


def covariance(system: System) -> Array:
    """Covariance of the output under unit white noise. In continuous time the feedthrough is left out."""
    form = system.triangular
    smooth = _with_same_gramians(system)
    dynamic = form.C @ lyapunov(smooth.A, -smooth.B @ smooth.B.T) @ form.C.T
    return dynamic + system.D @ system.D.T if system.discrete else dynamic


def h2_norm(system: System) -> float:
    """The H2 norm. In continuous time the caller must see to it that the feedthrough is zero."""
    return float(np.sqrt(abs(np.trace(covariance(system)))))


def telling_frequencies(poles: Array, discrete: bool, per_decade: int = 6) -> Array:
    """Both ends of the axis, every resonance with its flanks, and a logarithmic sweep past all poles."""
    if not len(poles):
        return np.array([0.0, np.inf])
    poles = to_half_plane(poles[poles.imag >= 0], discrete)
    if not (poles.all() and np.isfinite(poles).all()):
        raise np.linalg.LinAlgError("rounding has moved a pole onto the stability boundary")
    low, high = np.log10(abs(poles).min() / 10), np.log10(abs(poles).max() * 10)
    sweep = np.logspace(low, high, int((high - low) * per_decade) + 2)
    sharp = poles[poles.imag > -2 * poles.real]
    flanks = sharp.imag[:, None] + sharp.real[:, None] * np.array([-1, 0, 1])
    return np.unique(np.concatenate([[0, np.inf], sweep, flanks.ravel()]))


def between(frequencies: Array) -> Array:
    """A point inside each interval of a sorted list of frequencies, which may start at 0 and end at infinity."""
    low, high = frequencies[:-1], frequencies[1:]
    with np.errstate(invalid="ignore"):
        middle = np.where(np.isinf(high), 2 * low, np.where(low == 0, high / 2, np.sqrt(low * high)))
    return middle[np.isfinite(middle)]


def subdivided(frequencies: Array, times: int = 1) -> Array:
    """Return the sorted frequencies with each of their intervals split in two, so many times over."""
    for _ in range(times):
        frequencies = np.unique(np.concatenate([frequencies, between(frequencies)]))
    return frequencies


def sampled_peak(system: System, frequencies: Array) -> Peak:
    """The largest gain at the given frequencies: a lower bound on the H-infinity norm."""
    gains = largest_gains(system.response(frequencies))
    return Peak(float(gains.max()), float(frequencies[gains.argmax()]))


def local_peaks(
    gains: Callable[[Array], Array], frequencies: Array, floor: float, heights: Array | None = None
) -> tuple[Array, Array]:
    """Return where a gain has local maxima above `floor`, and their heights.

    The sorted frequencies are scanned, unless their `heights` are given. Each maximum is then refined by a parabola.
    """
    if heights is None:
        heights = gains(frequencies)
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    tops = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))
    peaks, peak_heights = frequencies[tops], heights[tops]
    # The last frequency may be infinite, so no parabola goes through it.
    inner = np.flatnonzero((tops > 0) & (tops < len(frequencies) - 2))
    triples = tops[inner, None] + np.arange(-1, 2)
    parabolas = Parabolas.through(frequencies[triples], heights[triples])
    # Only a top that could reach the floor is worth another evaluation.
    hopeful = parabolas.ceiling > floor
    if hopeful.any():
        index = inner[hopeful]
        vertices = peaks[index] + parabolas.shift[hopeful]
        refined = gains(vertices)
        better = refined > peak_heights[index]
        peaks[index[better]] = vertices[better]
        peak_heights[index[better]] = refined[better]
    high = peak_heights > floor
    return peaks[high], peak_heights[high]


def hinf_norm(system: System, band: tuple[float, float] = (0.0, np.inf)) -> Peak:
    """The H-infinity norm and where it is reached, by the level-set method of Boyd, Balakrishnan, Bruinsma, Steinbuch.

    With a `band`, only the frequencies in it count.
    """
    peak = highest(system.response, np.unique(np.clip(telling_frequencies(system.poles, system.discrete), *band)))
    if not system.order or peak.gain == 0:
        return peak
    form = system.triangular.continuous()
    for _ in range(_MOST_LEVELS):
        level = peak.gain * (1 + PEAK_TOL)
        suspects = _around_crossings(form, level, band)
        if not len(suspects):
            return peak
        peak = max(peak, highest(system.response, suspects, floor=level))
        if peak.gain <= level:
            return peak
    raise np.linalg.LinAlgError("the H-infinity norm did not converge")


def stays_below(system: System, level: float, band: tuple[float, float]) -> bool:
    """Whether the norm is at most this level, which one step of `hinf_norm` decides."""
    if sampled_peak(system, np.unique(np.clip(telling_frequencies(system.poles, system.discrete), *band))).gain > level:
        return False
    suspects = _around_crossings(system.triangular.continuous(), level, band) if system.order else np.zeros(0)
    return not len(suspects) or sampled_peak(system, suspects).gain <= level


def intervals_below(system: System, level: float) -> list[tuple[float, float]]:
    """The intervals of frequency on which the gain of a stable system is at most this level, to 1e-5."""
    edges = np.array([0.0, np.inf])
    if system.order:
        edges = np.union1d(edges, _crossings(system.continuous(), level))
    inside = between(edges) if len(edges) > 2 else np.ones(1)
    is_below = largest_gains(system.response(inside)) <= level
    # Rounding may lose a crossing, so each interval must also be below the level at its ends.
    is_low_edge = largest_gains(system.response(edges)) <= level * (1 + _AT_THE_LEVEL)
    is_below &= is_low_edge[:-1] & is_low_edge[1:]
    return [(float(edges[k]), float(edges[k + 1])) for k in np.flatnonzero(is_below)]


def _crossings(form: System, level: float) -> Array:
    """The frequencies at which a singular value may cross the level.

    They are the imaginary eigenvalues of a Hamiltonian matrix. Any near the axis is taken; the response decides.
    """
    eigenvalues = np.linalg.eigvals(_hamiltonian(form, level))
    return np.unique(abs(eigenvalues.imag[abs(eigenvalues.real) < 0.05 * abs(eigenvalues.imag)]))


def _around_crossings(form: System, level: float, band: tuple[float, float]) -> Array:
    """The crossings within a band, and a frequency between each two."""
    crossings = _crossings(form, level)
    edges = np.unique(np.clip(np.concatenate([[0], crossings, [np.inf]]), *band))
    return subdivided(edges) if len(crossings) else crossings


def highest(response: Response, frequencies: Array, floor: float = 0.0) -> Peak:
    """The best of the sorted frequencies, refined by zooming in on it if it is above `floor`."""
    best = Peak(0.0, 0.0)
    for _ in range(12):
        gains = largest_gains(response(frequencies))
        k = int(gains.argmax())
        best = max(best, Peak(float(gains[k]), float(frequencies[k])))
        around = slice(max(k - 1, 0), k + 2)
        if best.gain <= floor or not 0 < frequencies[k] < np.inf or np.ptp(gains[around]) <= PEAK_TOL * best.gain:
            break
        ends = frequencies[around]
        frequencies = np.linspace(ends[0], ends[-1] if np.isfinite(ends[-1]) else 4 * frequencies[k], 13)
    return best


def _hamiltonian(system: System, level: float) -> Array:
    split = np.sqrt(size(system.B) / size(system.C)) if system.B.any() and system.C.any() else 1.0
    B = system.B / (split * np.sqrt(level))
    C = system.C * (split / np.sqrt(level))
    D = system.D / level
    gain = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
    A = system.A + B @ gain[:, : system.order]
    return two_by_two(A, B @ gain[:, system.order :], -C.T @ (C + D @ gain[:, : system.order]), -A.T)


def stable_gradient(loop: Plant, T1: System) -> System:
    """The stable part of ``P12* P11 P21*`` for a stable plant: half the gradient of the squared H2 norm of P11.

    T1 is that block. The caller passes it, so that a Schur form which it has already computed is used again.
    """
    T2, T3 = loop.P12, loop.P21
    V, Vinv = T1.schur.V, T1.schur.Vinv
    P, X = gramians(T1)
    P, X = V @ P @ V.T, Vinv.T @ X @ Vinv
    if not loop.discrete:
        B = P @ T3.C.T + T1.B @ T3.D.T
        C = T2.B.T @ X + T2.D.T @ T1.C
        return System(T1.A, B, C, np.zeros((loop.ncon, loop.nmeas)), False)
    B = T1.A @ P @ T3.C.T + T1.B @ T3.D.T
    C = T2.B.T @ X @ T1.A + T2.D.T @ T1.C
    D = T2.B.T @ X @ T1.B + T2.D.T @ T1.D
    return System(T1.A, B, C, C @ P @ T3.C.T + D @ T3.D.T, True)
