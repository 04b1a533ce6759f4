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
from normopt.lti.models.realization import DUST, MATCH, apart, blurred_response, check_points, minimal, mismatches
from normopt.lti.models.scaling import balance_system
from normopt.lti.system import System, above, beside

Polynomials: TypeAlias = Sequence[Sequence[Array]]

# A denominator is rewritten if it cancels by more than _CROWDED at z = 1, unless the result would cancel by more than
# _SPOILED elsewhere.
_CROWDED = 1e3
_SPOILED = 1e6
# Copies of a pole are merged only if the response changes by less than this, however uncertain the coefficients are.
_MOST_DOUBT = 1e-4


def from_polynomials(numerators: Polynomials, denominators: Polynomials, discrete: bool) -> System:
    """Return a minimal realization of a proper transfer matrix. Raise `LinAlgError` if it does not match."""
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
    """Measure the doubt in which rounding in the coefficients leaves the poles near z = 1. Near 1, they are lost.

    Without integrators it is the relative error of the static gain. With them, it is the radius within which they
    could lie, over the distance to the next pole.
    """
    shifted, noise = _in_delta(np.trim_zeros(denominator, "b"))
    known = np.trim_zeros(shifted, "b")
    integrators = len(shifted) - len(known)
    if not integrators:
        return float(noise[-1] / abs(known[-1]))
    radius = ((noise[len(known) :] / abs(known[-1])) ** (1 / np.arange(1, integrators + 1))).max()
    return float(radius / abs(np.roots(known)).min()) if len(known) > 1 else 0.0


def _in_delta(polynomial: Array) -> tuple[Array, Array]:
    """Return the coefficients in powers of ``z - 1``, and their rounding errors.

    The trailing coefficients that lie within their errors are set to zero.
    """
    exact = list(map(Fraction, polynomial))
    noise = abs(polynomial) * EPS / 2
    for end in range(len(exact), 1, -1):  # Each pass of Horner's scheme gives one more coefficient.
        exact[:end] = itertools.accumulate(exact[:end])
        noise[:end] = np.cumsum(noise[:end])
    shifted = np.array(exact, dtype=float)
    lost = np.logical_and.accumulate((abs(shifted) <= 2 * noise)[::-1])[::-1]
    return np.where(lost, 0.0, shifted), noise


def _realized(numerator: Array, denominator: Array, discrete: bool) -> System:
    if not numerator.any():
        return System.static(np.zeros((1, 1)), discrete)
    if not discrete:
        return _companion(numerator, denominator, scaled=True)
    # A dead time stays a separate shift register.
    undelayed = denominator[: max(len(np.trim_zeros(denominator, "b")), len(numerator))]
    if abs(undelayed).sum() > _CROWDED * abs(undelayed.sum()):
        shifted = _in_delta(undelayed)[0]
        if np.polyval(abs(shifted), 2.1) < _SPOILED * abs(np.polyval(undelayed, -1.1)):
            in_delta = _companion(_in_delta(numerator)[0], shifted, scaled=True)
            lag = len(denominator) - len(undelayed)
            register = replace(_companion(np.ones(1), np.eye(lag + 1)[0], scaled=False), discrete=True)
            return replace(in_delta, A=in_delta.A + np.eye(in_delta.order), discrete=True) @ register
    return replace(_companion(numerator, denominator, scaled=False), discrete=True)


def _companion(numerator: Array, denominator: Array, scaled: bool) -> System:
    """Return the companion form. With `scaled`, the variable is divided by a typical root to even out the entries."""
    n = len(denominator) - 1
    a = denominator / denominator[0]
    b = np.concatenate([np.zeros(n + 1 - len(numerator)), numerator / denominator[0]])
    last = np.flatnonzero(a)[-1]
    speed = np.exp2(np.round(np.log2(abs(a[last])) / last)) if scaled and last else 1.0
    powers = speed ** -np.arange(n + 1.0)
    a = a * powers
    b = b * powers
    A = np.eye(n, k=-1)
    A[:1] = -a[1:]
    rest = b[1:] - b[0] * a[1:]
    rest[abs(rest) <= DUST * abs(b[1:])] = 0
    return System(speed * A, speed * np.eye(n, 1), rest[None], b[None, :1], False)


def _value(numerator: Array, denominator: Array, points: Array) -> tuple[Array, Array]:
    """Evaluate an entry at the points. Also return the relative error that rounding in its coefficients can cause."""
    if not numerator.any():
        return np.zeros(len(points)), np.zeros(len(points))
    top = np.polyval(numerator, points)
    bottom = np.polyval(denominator, points)
    with np.errstate(divide="ignore"):
        top_cancellation = np.polyval(abs(numerator), abs(points)) / abs(top)
        bottom_cancellation = np.polyval(abs(denominator), abs(points)) / abs(bottom)
        noise = EPS * (top_cancellation + bottom_cancellation)
    for k in np.flatnonzero(noise > MATCH / 100):
        top[k] = _exactly(numerator, points[k])
        bottom[k] = _exactly(denominator, points[k])
    return top / bottom, np.minimum(noise, 1.0)


def _exactly(polynomial: Array, point: complex) -> complex:
    """Evaluate a polynomial in rational arithmetic."""
    x = Fraction(point.real)
    y = Fraction(point.imag)
    real = imaginary = Fraction(0)
    for coefficient in polynomial:
        real, imaginary = real * x - imaginary * y + Fraction(coefficient), real * y + imaginary * x
    return complex(real, imaginary)
