"""Realizing a transfer matrix from its coefficients.

Fine sampling crowds the poles at z = 1, where a polynomial in z cancels nearly all of its digits. Such an entry is
rewritten exactly in ``z - 1``, and realized in that variable.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from normopt.lti.arrays import EPS, Array
from normopt.lti.realization import DUST, MATCH, apart, blurred_response, check_points, minimal, mismatches
from normopt.lti.scaling import balance_system
from normopt.lti.system import System, above, beside

Polynomials: TypeAlias = Sequence[Sequence[Array]]

# A denominator that cancels by more than this at z = 1 is rewritten, unless the result cancels by the second elsewhere.
_CROWDED = 1e3
_SPOILED = 1e6
# Copies of a pole are merged only if the response changes by less than this, however uncertain the coefficients are.
_MOST_DOUBT = 1e-4


def from_polynomials(numerators: Polynomials, denominators: Polynomials, discrete: bool) -> System:
    """A minimal realization of a proper transfer matrix. Raises `LinAlgError` if it does not match."""
    rows = [list(zip(*row, strict=True)) for row in zip(numerators, denominators, strict=True)]
    entries = [entry for row in rows for entry in row if entry[0].any()]
    poles = np.concatenate([np.zeros(0), *(apart(np.roots(d), np.roots(n)) for n, d in entries)])
    doubt = min(10 * max([0.0, *(doubt_at_one(d) for _, d in entries if discrete)]), _MOST_DOUBT)
    stack = above([beside([_realized(*entry, discrete) for entry in row]) for row in rows])
    system = minimal(stack, poles=poles[poles != 0], doubt=doubt)
    if system.order:
        balanced, units = balance_system(system)
        points = check_points(balanced)
        values, blur = blurred_response(balanced, points)
        given, noise = np.array([[_value(n, d, points) for n, d in row] for row in rows]).transpose(2, 3, 0, 1)
        errors = mismatches(values, units.measurements[:, None] * given * units.controls)
        # Making a blurred integrator exact changes the response by as much as the coefficients' own rounding.
        if not (errors <= 10 * (max(MATCH, doubt) + noise.real.max(axis=(1, 2))) + 1000 * blur).all():
            raise np.linalg.LinAlgError(f"its realization differs from it by {errors.max():.1e}")
    return system


def doubt_at_one(denominator: Array) -> float:
    """How far rounding in the coefficients leaves the poles next to z = 1 in doubt: they are lost as this nears 1.

    Without integrators it is the relative error of the static gain. With them, it is the radius within which they
    could lie, over the distance to the next pole.
    """
    shifted, noise = _in_delta(np.trim_zeros(denominator, "b"))
    known = np.trim_zeros(shifted, "b")
    if not (integrators := len(shifted) - len(known)):
        return float(noise[-1] / abs(known[-1]))
    radius = ((noise[len(known) :] / abs(known[-1])) ** (1 / np.arange(1, integrators + 1))).max()
    return float(radius / abs(np.roots(known)).min()) if len(known) > 1 else 0.0


def _in_delta(polynomial: Array) -> tuple[Array, Array]:
    """The coefficients in ``z - 1``, and their rounding errors. The last ones are zero if within those."""
    exact, noise = list(map(Fraction, polynomial)), abs(polynomial) * EPS / 2
    for end in range(len(exact), 1, -1):  # Horner's scheme, again and again
        exact[:end], noise[:end] = itertools.accumulate(exact[:end]), np.cumsum(noise[:end])
    shifted = np.array(exact, dtype=float)
    lost = np.logical_and.accumulate((abs(shifted) <= 2 * noise)[::-1])[::-1]
    return np.where(lost, 0.0, shifted), noise


def _realized(numerator: Array, denominator: Array, discrete: bool) -> System:
    if not numerator.any():
        return System.static(np.zeros((1, 1)), discrete)
    if not discrete:
        return _companion(numerator, denominator, scaled=True)
    # A dead time stays a shift register of its own.
    moving = denominator[: max(len(np.trim_zeros(denominator, "b")), len(numerator))]
    if abs(moving).sum() > _CROWDED * abs(moving.sum()):
        shifted = _in_delta(moving)[0]
        if np.polyval(abs(shifted), 2.1) < _SPOILED * abs(np.polyval(moving, -1.1)):
            part, lag = _companion(_in_delta(numerator)[0], shifted, scaled=True), len(denominator) - len(moving)
            register = replace(_companion(np.ones(1), np.eye(lag + 1)[0], scaled=False), discrete=True)
            return replace(part, A=part.A + np.eye(part.order), discrete=True) @ register
    return replace(_companion(numerator, denominator, scaled=False), discrete=True)


def _companion(numerator: Array, denominator: Array, scaled: bool) -> System:
    """With `scaled`, in the variable over a typical root, so that the coefficients are of one size."""
    n = len(denominator) - 1
    a = denominator / denominator[0]
    b = np.concatenate([np.zeros(n + 1 - len(numerator)), numerator / denominator[0]])
    last = np.flatnonzero(a)[-1]
    speed = np.exp2(np.round(np.log2(abs(a[last])) / last)) if scaled and last else 1.0
    powers = speed ** -np.arange(n + 1.0)
    a, b = a * powers, b * powers
    A = np.eye(n, k=-1)
    A[:1] = -a[1:]
    rest = b[1:] - b[0] * a[1:]
    rest[abs(rest) <= DUST * abs(b[1:])] = 0
    return System(speed * A, speed * np.eye(n, 1), rest[None], b[None, :1], False)


def _value(numerator: Array, denominator: Array, points: Array) -> tuple[Array, Array]:
    """An entry at the points, and the relative error that rounding in its coefficients stands for."""
    if not numerator.any():
        return np.zeros(len(points)), np.zeros(len(points))
    top, bottom = (np.polyval(part, points) for part in (numerator, denominator))
    with np.errstate(divide="ignore"):
        noise = EPS * sum(
            np.polyval(abs(part), abs(points)) / abs(value) for part, value in ((numerator, top), (denominator, bottom))
        )
    for k in np.flatnonzero(noise > MATCH / 100):
        top[k], bottom[k] = _exactly(numerator, points[k]), _exactly(denominator, points[k])
    return top / bottom, np.minimum(noise, 1.0)


def _exactly(polynomial: Array, point: complex) -> complex:
    x, y, real, imaginary = Fraction(point.real), Fraction(point.imag), Fraction(0), Fraction(0)
    for coefficient in polynomial:
        real, imaginary = real * x - imaginary * y + Fraction(coefficient), real * y + imaginary * x
    return complex(real, imaginary)
