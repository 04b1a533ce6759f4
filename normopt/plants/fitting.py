"""A rough rational model of a measured response, by vector fitting (Gustavsen and Semlyen, 1999)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from normopt.lti.arrays import Array, block_diagonal, or_one, sizes
from normopt.lti.models.truncation import balanced
from normopt.lti.system import System

# The fit takes at most so many lines, evenly by the logarithm of their frequency and by how far the response moves.
_LINES = 300
# The errors count by the logarithm of the frequency. Lines that crowd at a resonance still count for this much each.
_CROWDED = 0.05
# The orders that are tried, until the relative error is below this. The model has at most so many stable states.
_ORDERS = (2, 4, 8, 12)
_GOOD = 0.03
_MOST_STATES = 24
_RELOCATIONS = 8
_LEAST_DAMPING = 1e-3


def rough_model(frequencies: Array, values: Array, poles: Array) -> System:
    """Continuous, strictly proper, and stable but for the given poles. Entries that are zero stay zero."""
    m, p = values.shape[1:]
    if p > m:
        return rough_model(frequencies, values.swapaxes(1, 2), poles).T
    chosen = _telling_lines(frequencies, values)
    s, values = 1j * frequencies[chosen], values[chosen]
    units = or_one(abs(values).max(axis=(0, 1)))
    units = or_one(abs(values / units).max(axis=(0, 2)))[:, None] * units
    spacings = np.gradient(np.log(s.imag))
    weights = np.sqrt(spacings / spacings.mean() + _CROWDED) / or_one(sizes(values / units))
    entries = (values / units).reshape(len(s), -1) * weights[:, None]
    fixed = _states(_chain(poles), s) * weights[:, None]
    fits = []
    for order in (order for order in _ORDERS if order * p <= _MOST_STATES or order == _ORDERS[0]):
        A, b = _modal(_relocated(s, entries, weights, fixed, order))
        functions = np.hstack([_states((A, b), s) * weights[:, None], fixed])
        residues = _solved(functions, entries)
        fits.append((float(np.linalg.norm(functions @ residues - entries)) / np.sqrt(len(s)), A, b, residues))
        if fits[-1][0] < _GOOD:
            break
    _, A, b, residues = min(fits, key=lambda fit: fit[0])
    residues = residues.reshape(-1, m, p) * units
    model = _realized(A, b, residues[: len(A)])
    if not len(poles):
        return model.pruned()
    return (model + _cut(_realized(*_chain(poles), residues[len(A) :]), len(poles), frequencies[0])).pruned()


def _telling_lines(frequencies: Array, values: Array) -> Array:
    magnitudes = or_one(sizes(values))
    moves = np.diff(np.log(frequencies)) + sizes(np.diff(values, axis=0)) / (magnitudes[1:] + magnitudes[:-1])
    way = np.append(0, np.cumsum(moves))
    return np.unique(np.searchsorted(way, np.linspace(0, way[-1], _LINES)).clip(max=len(way) - 1))


def _relocated(s: Array, entries: Array, weights: Array, fixed: Array, order: int) -> Array:
    """The stable poles. Each round fits ``sigma G``, and takes the zeros of sigma."""
    speeds = np.geomspace(s[0].imag, s[-1].imag, order // 2 + 2)[1:-1] * (-0.05 + 1j)
    poles = np.append(speeds, speeds.conj())
    for _ in range(_RELOCATIONS):
        A, b = _modal(poles)
        states = _states((A, b), s)
        functions = _real(np.hstack([states * weights[:, None], fixed]))
        span = np.linalg.qr(functions / or_one(np.linalg.norm(functions, axis=0)))[0]
        equations = np.array(
            [_real(entry[:, None] * np.column_stack([states, -np.ones(len(s))])) for entry in entries.T]
        )
        equations = np.concatenate(equations - span @ (span.T @ equations))
        poles = np.linalg.eigvals(A - b @ _solved(equations[:, :-1], equations[:, -1:]).T).astype(complex)
        poles = -np.maximum(abs(poles.real), _LEAST_DAMPING * abs(poles) + s[0].imag / 1e3) + 1j * poles.imag
        poles *= np.clip(abs(poles), s[0].imag / 10, s[-1].imag * 10) / abs(poles)
    return poles


def _modal(poles: Array) -> tuple[Array, Array]:
    blocks = [np.array([[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]]) for p in poles if p.imag >= 0]
    return block_diagonal(blocks), np.concatenate([np.zeros((0, 1)), *(np.eye(len(block), 1) for block in blocks)])


def _chain(poles: Array) -> tuple[Array, Array]:
    """As `_modal`, with each block driven by the one before, so that a pole may be repeated."""
    A, b = _modal(poles)
    starts = np.flatnonzero(b)
    A[starts[1:], starts[:-1]] = 1
    b[starts[1:]] = 0
    return A, b


def _states(pair: tuple[Array, Array], s: Array) -> Array:
    A, b = pair
    return System(A, b, np.eye(len(A)), np.zeros((len(A), 1)), False).at(s)[:, :, 0]


def _real(rows: Array) -> Array:
    return np.vstack([rows.real, rows.imag])


def _solved(matrix: Array, right: Array) -> Array:
    """The real solution of least squares."""
    matrix = _real(matrix)
    lengths = or_one(np.linalg.norm(matrix, axis=0))
    return np.linalg.lstsq(matrix / lengths, _real(right), rcond=1e-10)[0] / lengths[:, None]


def _realized(A: Array, b: Array, residues: Array) -> System:
    """With one copy of the states for each input."""
    _, m, p = residues.shape
    eye = np.eye(p)
    return System(np.kron(eye, A), np.kron(eye, b), residues.transpose(1, 2, 0).reshape(m, -1), np.zeros((m, p)), False)


def _cut(unstable: System, order: int, rate: float) -> System:
    """To this order, by the balanced truncation of the system with its poles shifted to the left."""
    if unstable.order <= order:
        return unstable
    shift = 2 * unstable.poles.real.max() + rate
    short = balanced(replace(unstable, A=unstable.A - shift * np.eye(unstable.order))).truncated(order)
    return replace(short, A=short.A + shift * np.eye(short.order))
