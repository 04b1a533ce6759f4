"""Tests that a fixed mode or a link of the plant is certain, whatever the units and the tolerance.

The searches for both work on a balanced plant, at a tolerance. Before a refusal rests on what they find, it is tested
again here on the plant as it was given. Each entry is compared with the terms that add up to it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from normopt.errors import SolverError, listed
from normopt.lti.analysis.decisions import CLEAR, ZERO, unit_free_scaling
from normopt.lti.analysis.modes import unstable
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.graphs import components
from normopt.lti.models.realization import check_points
from normopt.lti.system import System

# A gain is certain at this share of its terms, which is a thousand times the tolerance at which it counts.
_CERTAIN_GAIN = 1e-8
# With up to this many stations, every way to split them in two is tried.
_MOST_STATIONS = 6
# With more stations, an eigenvector is cut at this many of its largest gaps.
_MOST_CUTS = 4
# Rounding moves a mode by no more than this share of the state matrix, unless it is a multiple one.
_BLUR = 1e-10


def certain_gains(G: System) -> Array:
    """Mark the entries of G that rounding cannot account for."""
    certain = G.D != 0
    if not G.order:
        return certain
    eye = np.eye(G.order)
    for point in check_points(G):
        R = np.linalg.inv(point * eye - G.A)
        X = R @ G.B
        Y = G.C @ R
        terms = abs(Y) @ (abs(G.A) + abs(point) * eye) @ abs(X)
        certain |= (abs(G.C @ X) > _CERTAIN_GAIN * terms) | (terms < 1e-250)
    return certain & G.wiring()


def certainly_fixed(G: System, pattern: Array, modes: Array, decay: float) -> Array:
    """Return those of the modes that the rank test proves fixed. All of them seem fixed and lack the margin `decay`.

    Raise `SolverError` if it proves none of them fixed, and rounding hides whether some can be moved.
    """
    if not len(modes):
        return modes
    blocks = _diagonal_blocks(G, decay)
    verdicts = {mode: _is_fixed(G, pattern, mode, blocks) for mode in {_upper_conjugate(mode) for mode in modes}}
    fixed = [mode for mode in modes if verdicts[_upper_conjugate(mode)]]
    doubtful = [mode for mode in modes if verdicts[_upper_conjugate(mode)] is None]
    if doubtful and not fixed:
        raise SolverError(
            f"The modes at {listed(doubtful)} are so close to being fixed that double precision cannot tell whether a "
            "controller moves them. This proves nothing. Add an actuator, a sensor or a link that acts on them more "
            "strongly, or give the plant in coordinates that show its zeros."
        )
    return np.array(fixed)


class _Block(NamedTuple):
    """A set of states that are coupled both ways. Their modes are free of the other blocks' rounding errors."""

    modes: Array  # These are the block's modes that lack the margin.
    wired: bool  # This is true if non-zero entries lead from a control to the block, and on to a measurement.


def _diagonal_blocks(G: System, decay: float) -> list[_Block]:
    wired = G.wired_states()
    blocks = []
    for states in components(G.A != 0):
        modes = np.linalg.eigvals(G.A[np.ix_(states, states)])
        blocks.append(_Block(unstable(modes, G.discrete, decay), wired[states[0]]))
    return blocks


def _upper_conjugate(mode: complex) -> complex:
    return complex(mode.real, abs(mode.imag))


def _is_fixed(G: System, pattern: Array, mode: complex, blocks: list[_Block]) -> bool | None:
    """Apply the rank test of Anderson and Clements. Return None if rounding hides the answer."""
    points = [mode]
    blur = _BLUR * abs(G.A).max()
    for block in blocks:
        near = block.modes[abs(block.modes - mode) <= blur]
        if len(near) and not block.wired:
            return True
        points += list(near)
    least = np.inf
    for point in dict.fromkeys(points):
        for active in _splits(G, pattern, point):
            least = min(least, _distance_to_rank_loss(G, pattern, active, point))
            if least <= ZERO:
                return True
    exhaustive = len(np.unique(pattern, axis=0)) <= _MOST_STATIONS
    return False if exhaustive and least >= CLEAR else None


def _splits(G: System, pattern: Array, mode: complex) -> Iterator[Array]:
    """Yield sets of controls that may not reach the mode, while the others do not see it. Likely sets come first."""
    yield from (np.ones(len(pattern), bool), np.zeros(len(pattern), bool))
    rows, station = np.unique(pattern, axis=0, return_inverse=True)
    if len(rows) <= _MOST_STATIONS:
        for chosen in itertools.product((False, True), repeat=len(rows)):
            if any(chosen) and not all(chosen):
                yield np.array(chosen)[station.ravel()]
        return
    # The controls that are active in a closed loop's eigenvector are such a set.
    K = np.random.default_rng(0).standard_normal(pattern.shape) * pattern
    loop = two_by_two(G.A - mode * np.eye(G.order), G.B, K @ G.C, np.eye(len(K)) + K @ G.D)
    shares = np.maximum(abs(np.linalg.svd(loop)[2][-1, G.order :]), ZERO)
    levels = np.unique(np.append(shares, ZERO))
    for gap in np.argsort(levels[:-1] / levels[1:])[:_MOST_CUTS]:
        yield shares > levels[gap]


def _distance_to_rank_loss(G: System, pattern: Array, active: Array, mode: complex) -> float:
    """Measure how far ``[A - mode I, B; C, D]`` is from a rank below the order.

    B and D are restricted to the `active` controls, and C and D to the measurements that the other controls read.
    """
    block = G[pattern[~active].any(axis=0), active]
    eye = np.eye(G.order)
    pencil = two_by_two(block.A - mode * eye, block.B, block.C, block.D)
    terms = two_by_two(abs(block.A) + abs(mode) * eye, abs(block.B), abs(block.C), abs(block.D))
    rows, columns = unit_free_scaling(terms)
    return float(np.linalg.svd(rows[:, None] * pencil * columns, compute_uv=False)[G.order - 1])
