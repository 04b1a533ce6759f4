"""Realizing a transfer matrix from its zeros, poles and gains.

Each entry is a chain of sections with one or two poles. The polynomials are never formed: at a high order, or under
fine sampling, their coefficients would lose the poles.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array
from normopt.lti.models.realization import apart, minimal
from normopt.lti.system import System, above, beside

# Rounding may leave a root this far from the real axis, or from its partner's conjugate, relative to the root's size.
_REAL = 1e-12
_CONJUGATE = 1e-6
# The square of a larger number overflows.
_LARGEST = 1e150


class Entry(NamedTuple):
    """One entry of a transfer matrix, with its name for messages."""

    zeros: Array
    poles: Array
    gain: float
    name: str


class _Section(NamedTuple):
    poles: list[complex]
    zeros: list[complex]


def from_roots(rows: Sequence[Sequence[Entry]], discrete: bool) -> System:
    """Return a minimal realization of the transfer matrix with these entries."""
    stack = above([beside([_checked_chain(entry, discrete) for entry in row]) for row in rows])
    entries = [entry for row in rows for entry in row if entry.gain]
    poles = np.concatenate([np.zeros(0), *(apart(entry.poles, entry.zeros) for entry in entries)])
    return minimal(stack, strict=True, poles=poles[poles != 0])


def _checked_chain(entry: Entry, discrete: bool) -> System:
    with np.errstate(all="ignore"), suppress(ArithmeticError):
        chain = _chain(entry, discrete)
        if all((abs(matrix) < _LARGEST).all() for matrix in (chain.A, chain.B, chain.C, chain.D)):
            return chain
    raise InvalidProblemError(f"The roots or the gain of {entry.name} overflow. Check how they were computed.")


def _chain(entry: Entry, discrete: bool) -> System:
    """Realize one entry as its sections in series."""
    system = System.static(np.ones((1, 1)), discrete)
    gain = entry.gain
    if not gain:
        return system.scaled(gain)
    steady_point = 1 if discrete else 0
    for section in _sections(entry):
        # Each pole without a zero is given a gain of about 1, so that the states are of similar size.
        speed = max(abs(pole - steady_point) for pole in section.poles) or 1.0
        speed = float(np.exp2(np.round(np.log2(speed))))
        scale = speed ** (len(section.poles) - len(section.zeros))
        system = _realized(section, speed, discrete).scaled(scale) @ system
        gain /= scale
    return system.scaled(gain)


def _sections(entry: Entry) -> list[_Section]:
    """Group the roots into sections. Each zero joins the nearest poles that have room for it."""
    if len(entry.zeros) > len(entry.poles):
        raise InvalidProblemError(
            f"{entry.name} is improper: it has more zeros than poles. Add a fast pole, or a delay in discrete time."
        )
    real_poles, upper_poles = _real_and_upper(entry.poles, entry.name)
    real_zeros, upper_zeros = _real_and_upper(entry.zeros, entry.name)
    sections = [_Section([pole, pole.conjugate()], []) for pole in upper_poles]
    for zero in upper_zeros:
        free = [section for section in sections if not section.zeros]
        if not free:
            real_poles.sort(key=lambda pole: abs(pole - zero))
            free = [_Section([real_poles.pop(0), real_poles.pop(0)], [])]
            sections += free
        _nearest(free, zero).zeros.extend([zero, zero.conjugate()])
    sections += [_Section([pole], []) for pole in real_poles]
    for zero in real_zeros:
        free = [section for section in sections if len(section.zeros) < len(section.poles)]
        _nearest(free, zero).zeros.append(zero)
    return sections


def _nearest(sections: list[_Section], zero: complex) -> _Section:
    return min(sections, key=lambda section: abs(section.poles[0] - zero))


def _real_and_upper(roots: Array, name: str) -> tuple[list[complex], list[complex]]:
    """Return the real roots, and the upper root of each conjugate pair."""
    is_real = abs(roots.imag) <= _REAL * abs(roots)
    upper = roots[~is_real & (roots.imag > 0)]
    partners = roots[~is_real & (roots.imag < 0)].conj()
    if not _pair_up(upper, partners):
        raise InvalidProblemError(f"{name} has a complex root without its conjugate. Only real systems are supported.")
    return [complex(root) for root in roots[is_real].real], [complex(root) for root in upper]


def _pair_up(roots: Array, partners: Array) -> bool:
    """Tell whether each root equals a different one of the partners up to rounding, and none is left over."""
    if len(roots) != len(partners):
        return False
    for root in roots:
        nearest = abs(partners - root).argmin()
        if not abs(partners[nearest] - root) <= _CONJUGATE * abs(root):
            return False
        partners = np.delete(partners, nearest)
    return True


def _realized(section: _Section, speed: float, discrete: bool) -> System:
    """Realize one section, whose poles have the real parts a and b.

    The polynomials are written in powers of ``s - b`` or ``z - b``, in which little cancels.
    """
    a = section.poles[0].real
    b = section.poles[-1].real
    frequency = section.poles[0].imag
    order = len(section.poles)
    numerator = np.zeros(order + 1)
    numerator[order - len(section.zeros) :] = np.real(np.poly(np.subtract(section.zeros, b)))
    D = numerator[None, :1]
    if order == 1:
        return System(np.array([[b]]), np.array([[speed]]), numerator[None, 1:] / speed, D, discrete)
    rest = numerator[1:] - numerator[0] * np.array([b - a, frequency**2])
    A = np.array([[a, -(frequency**2) / speed], [speed, b]])
    return System(A, np.array([[speed], [0.0]]), rest[None] / [speed, speed**2], D, discrete)
