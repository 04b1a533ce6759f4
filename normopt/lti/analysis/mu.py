"""The structured singular value mu for one complex scalar a channel, by its upper bound ``min over D of |D M D^-1|``.

That bound is exact for up to three channels, and convex in ``log D``. Every D gives a true upper bound, so nothing
here needs to converge for a result to be safe.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from normopt.lti.analysis.norms import PEAK_TOL, Peak, hinf_norm, intervals_below, local_peaks, telling_frequencies
from normopt.lti.arrays import Array, largest_gains, or_one
from normopt.lti.system import System

# The largest singular value is approached through Schatten norms of these powers.
_POWERS = (8, 32, 128, 512, 2048)
_NEWTON_STEPS = 8
_HALVINGS = 6
# Newton's method has converged when a step promises less than this share of the norm.
_CONVERGED = 1e-6
# No step changes a logarithm of D by more than this.
_LONGEST_STEP = 2.0
_BALANCING_SWEEPS = 6
# While D is sought, an entry counts as at least this share of the largest. A triangular M would send D to infinity.
_FLOOR = 1e-8
# The proven peak lies this share above the highest value that was seen.
_SLACK = 5e-4
# So many intervals may cover the axis. What is left then gets one D for each part.
_MOST_INTERVALS = 300
# Towards an end of the axis, the frequencies at which D is held advance by this factor.
_STRIDE = 3.0


def scaled(M: Array, scales: Array) -> Array:
    """``D M D^-1`` for each matrix of a stack, and each row of `scales` as the diagonal of D."""
    return scales[..., :, None] * M / scales[..., None, :]


def mu_bounds(M: Array) -> Array:
    """For each matrix of a stack."""
    return largest_gains(scaled(M, best_scales(M)))


def best_scales(M: Array) -> Array:
    """The diagonal of the best D for each matrix of a stack."""
    logarithms = _balancing(abs(M) ** 2)
    if M.shape[-1] > 2:  # With two channels, the best D for one norm is the best for all.
        for power in _POWERS:
            logarithms = _newton(M, logarithms, power)
    return np.exp(logarithms)


def _balancing(squares: Array) -> Array:
    """The logarithms of the D that about minimizes the Frobenius norm, by Osborne's iteration."""
    count = squares.shape[-1]
    weights = np.ones(squares.shape[:-1])
    if count == 1:
        return 0 * weights
    # The diagonal and the products of mirrored entries do not depend on the channels' units.
    typical = or_one(np.sqrt(squares * squares.swapaxes(1, 2)).max(axis=(1, 2), keepdims=True))
    floor = _FLOOR**2 * typical**2 / np.maximum(squares.swapaxes(1, 2), typical)
    couplings = np.maximum(squares, floor) * (1 - np.eye(count))
    for _ in range(1 if count == 2 else _BALANCING_SWEEPS):
        for k in range(count):
            row = (couplings[:, k] / weights).sum(axis=1)
            column = (couplings[:, :, k] * weights).sum(axis=1)
            weights[:, k] = np.sqrt(column / row)
    return np.log(weights) / 2


def _log_norms(M: Array, logarithms: Array, power: float) -> Array:
    """The logarithm of the Schatten norm of each scaled matrix."""
    values = np.linalg.svd(scaled(M, np.exp(logarithms)), compute_uv=False)
    largest = or_one(values[:, 0])
    return np.log(largest) + np.log(or_one(((values / largest[:, None]) ** power).sum(axis=1))) / power


def _newton(M: Array, logarithms: Array, power: float) -> Array:
    """Damped Newton steps on the logarithm of the Schatten norm, for each matrix until it has converged."""
    logarithms = logarithms.copy()
    active = np.flatnonzero(M.any(axis=(1, 2)))
    for _ in range(_NEWTON_STEPS):
        before, gradient, hessian = _derivatives(scaled(M[active], np.exp(logarithms[active])), power)
        steps = -np.linalg.solve(hessian + 1e-7 * np.eye(M.shape[-1]), gradient[:, :, None])[:, :, 0]
        steps /= np.maximum(abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        pending = np.flatnonzero(-(gradient * steps).sum(axis=1) > _CONVERGED)
        has_moved = np.zeros(len(active), dtype=bool)
        for length in 0.3 ** np.arange(_HALVINGS):
            trials = logarithms[active[pending]] + length * steps[pending]
            is_better = _log_norms(M[active[pending]], trials, power) < before[pending]
            logarithms[active[pending[is_better]]] = trials[is_better]
            has_moved[pending[is_better]] = True
            pending = pending[~is_better]
            if not len(pending):
                break
        active = active[has_moved]
        if not len(active):
            break
    return logarithms


def _derivatives(N: Array, power: float) -> tuple[Array, Array, Array]:
    """The logarithm of each Schatten norm, with its gradient and its Hessian by ``log D``.

    The norm's power is the trace of a function of ``N N*``. So its Hessian has the divided differences of that
    function's derivative, between each two eigenvalues (Daleckii and Krein).
    """
    count, n, _ = N.shape
    U, values, Vh = np.linalg.svd(N)
    V = Vh.conj().swapaxes(1, 2)
    shares = values / values[:, :1]
    total = (shares**power).sum(axis=1)
    weights = shares**power / total[:, None]
    gradient = ((abs(U) ** 2 - abs(V) ** 2) @ weights[:, :, None])[:, :, 0]

    eigenvalues = shares**2
    slopes = eigenvalues ** (power / 2 - 1) / 2 / total[:, None]
    bends = (power / 2 - 1) * eigenvalues ** (power / 2 - 2) / 2 / total[:, None]
    gaps = eigenvalues[:, :, None] - eigenvalues[:, None]
    is_tie = abs(gaps) < 1e-9
    divided = np.where(is_tie, bends[:, None], (slopes[:, :, None] - slopes[:, None]) / np.where(is_tie, 1, gaps))
    sums = _pair_sums(eigenvalues)
    products = shares[:, :, None] * shares[:, None]
    of_left = _pair_sums(slopes) * sums + divided * sums**2
    of_right = 2 * _pair_sums(slopes * eigenvalues) + 4 * divided * products**2
    of_both = 2 * products * (_pair_sums(slopes) + divided * sums)

    left, right = ((W.conj()[:, :, :, None] * W[:, :, None, :]).reshape(count, n, n * n) for W in (U, V))
    of_left, of_right, of_both = (factor.reshape(count, 1, n * n) for factor in (of_left, of_right, of_both))
    hessian = (of_left * left - of_both * right) @ left.conj().swapaxes(1, 2)
    hessian += (of_right * right - of_both * left) @ right.conj().swapaxes(1, 2)
    outer = gradient[:, :, None] * gradient[:, None]
    return np.log(values[:, 0]) + np.log(total) / power, gradient, hessian.real - power * outer


def _pair_sums(values: Array) -> Array:
    return values[:, :, None] + values[:, None]


def sampled_mu(system: System, frequencies: Array) -> Array:
    return mu_bounds(system.response(frequencies))


def mu_peak(system: System) -> Peak:
    """An upper bound on mu at all frequencies, for a stable square system; and where mu is highest.

    A grid proves nothing between its points. So D is held at its best for one frequency, and the level-set test says
    on which intervals the scaled gain then stays below the level. Such intervals cover the axis.
    """
    if system.shape[0] == 1:
        peak = hinf_norm(system)
        return peak._replace(gain=peak.gain * (1 + 2 * PEAK_TOL))
    scan = telling_frequencies(system.poles, system.discrete)
    places, heights = local_peaks(partial(sampled_mu, system), scan, -1.0)
    peak = Peak(float(heights.max()), float(places[heights.argmax()]))
    level = peak.gain * (1 + _SLACK)
    frequency = peak.frequency if 0 < peak.frequency < np.inf else float(np.median(scan[:-1])) or 1.0
    uncovered = [(0.0, np.inf)]
    for _ in range(_MOST_INTERVALS):
        held, gain = _held_at(system, frequency)
        peak = max(peak, Peak(gain, frequency))
        level = max(level, gain * (1 + _SLACK))
        # Cutting at the frequency itself makes progress even where rounding leaves no interval around it.
        covered = [(frequency, frequency), *intervals_below(held, level / (1 + _SLACK / 10))]
        uncovered = _without(uncovered, covered)
        if not uncovered:
            return peak._replace(gain=level)
        frequency = _inside(*max(uncovered, key=_width))
    return peak._replace(gain=max(level, _peak_on(system, uncovered, frequency)))


def _peak_on(system: System, bands: list[tuple[float, float]], otherwise: float) -> float:
    """An upper bound from one D for each band. A band that is the whole axis takes that of the given frequency."""
    frequencies = (otherwise if band == (0, np.inf) else _inside(*band) for band in bands)
    peaks = (hinf_norm(_held_at(system, at)[0], band) for at, band in zip(frequencies, bands, strict=True))
    return max(peaks).gain * (1 + 2 * PEAK_TOL)


def _held_at(system: System, frequency: float) -> tuple[System, float]:
    """The system under the best D for this frequency, and its gain there."""
    M = system.response(np.array([frequency]))
    scales = best_scales(M)
    return system.triangular.scaled(scales[0], 1 / scales[0]), float(largest_gains(scaled(M, scales))[0])


def _inside(low: float, high: float) -> float:
    """Never an end of the axis. M is often triangular there, and its extreme D serves no other frequency."""
    if not low:
        return high / _STRIDE
    return low * _STRIDE if np.isinf(high) else float(np.sqrt(low * high))


def _width(band: tuple[float, float]) -> float:
    """As a ratio. A band at an end of the axis counts by the part that `_inside` halves."""
    low, high = band
    return high / low if low and np.isfinite(high) else _STRIDE**2


def _without(intervals: list[tuple[float, float]], holes: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for start, end in holes:
        parts = (part for low, high in intervals for part in ((low, min(high, start)), (max(low, end), high)))
        intervals = [(low, high) for low, high in parts if low < high]
    return intervals
