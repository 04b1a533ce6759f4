"""The verdict on the stability of a loop around a true G, by the argument principle.

Let C be the controller as G meets it, in ``u = C y``. Then ``det(I - C G)``, times a factor for each pole of C and of G
that is not stable, has no such pole. Its zeros are the loop's poles, and its turn along the axis counts the unstable
ones. Beyond the *roll-off*, the magnitudes of C and G alone keep the loop gain below 1. The turn from there on is then
known without samples: it is the sum of the principal arguments of ``1 - eigenvalue``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import Array, or_one
from normopt.lti.domain import to_half_plane
from normopt.lti.system import System
from normopt.plants.dead_time import DelayedG
from normopt.plants.measured import MeasuredG
from normopt.plants.response import PER_DECADE, TrueG, around_resonances, lattice

# The loop has rolled off where the magnitudes keep its gain below this; or, if they never do, halfway from there to 1.
_ROLLED_OFF = 0.5
_NEVER = 0.98
_QUIET = 0.08
# The grid reaches this factor past the controller's poles.
_REACH = 30.0
# A step is split in so many while the function moves by more than this share of its size, at most so many times.
_PARTS = 4
_FAR_MOVE = 0.4
_MOST_SPLITS = 14
# Between two measured lines, the function may turn by so many radians. Where the loop gain is high, G may move by
# this share of its size.
_MOST_TURN = 1.6
_MOST_JUMP = 0.9
# The count may begin where the function moves by less than this share in a decade. That is sought so many decades down.
_FLAT = 0.05
_MOST_DECADES = 8
# A pole of C gets a factor unless it has this much damping. A stable one changes no count, and smooths the function.
_DAMPED = 0.3


class Verdict(NamedTuple):
    """`frequencies` resolve the loop up to its roll-off. They are those of G itself if those were enough."""

    unstable: int | None  # the number of such poles, or None if the verdict cannot tell
    frequencies: Array
    doubt: str = ""  # why not, and what to do
    quiet: float = 0.0  # from this frequency on, the loop gain is too low for dead time to leave much ripple

    @property
    def is_stable(self) -> bool:
        return self.unstable == 0

    @property
    def reason(self) -> str:
        """Whole sentences, for a loop that is not known to be stable."""
        if self.unstable is None:
            return self.doubt
        return f"The loop has {self.unstable} unstable pole{'s' if self.unstable > 1 else ''}."


class _Doubt(Exception):
    """The verdict cannot tell."""


def verdict(G: TrueG, C: System, most: int = 300_000) -> Verdict:
    """It takes at most so many samples."""
    count = _Count(G, C, most)
    try:
        return count.verdict()
    except _Doubt as doubt:
        return Verdict(None, G.frequencies, str(doubt))


@dataclass(frozen=True, eq=False)
class _Count:
    G: TrueG
    C: System
    most: int

    @cached_property
    def _controller_poles(self) -> Array:
        return to_half_plane(self.C.poles.astype(complex), self.C.discrete)

    @cached_property
    def _poles(self) -> Array:
        """Those that get a factor."""
        poles = self._controller_poles
        is_slow = abs(poles) < self.G.frequencies[0] * _REACH
        return np.append(poles[is_slow | (poles.real >= -_DAMPED * abs(poles))], self.G.unstable_poles)

    def verdict(self) -> Verdict:
        grid = self._first_grid()
        C, G = self.C.response(grid), self.G.samples if grid is self.G.frequencies else self.G.response(grid)
        gains = _loop_gains(abs(C), abs(G))
        last = self._roll_off(grid, gains)
        edge = grid[last]
        frequencies = grid[: last + 1]
        values = self._characteristic(frequencies, C[: last + 1] @ G[: last + 1], edge)
        if isinstance(self.G, DelayedG):
            if edge / self.G.even_step > self.most:
                raise _Doubt(
                    f"The loop gain stays high up to the frequency {edge:.3g}, where the dead time has turned it "
                    "thousands of times. Give the controller less gain at high frequencies."
                )
            frequencies, values = self._joined(frequencies, values, self.G.resolved(frequencies, edge))
        frequencies, values = self._refined(*self._down_to_zero(frequencies, values))
        turns = np.angle(values[1:] / values[:-1])
        if isinstance(self.G, MeasuredG):
            _require_close_lines(self.G, frequencies, turns, gains[np.searchsorted(grid, self.G.lines)])

        loop = np.angle(1 - np.linalg.eigvals(C[last] @ G[last])).sum()
        factors = np.angle(edge + 1j * self._poles).sum() + np.pi / 4 * len(self._poles)
        turn = turns.sum() + np.angle(values[0] * np.sign(values[0].real))
        count = (loop + factors - turn) / np.pi
        if abs(count - round(count)) > 0.1 or round(count) < 0:
            raise _Doubt("The count of its poles is not possible. Check that each declared pole is the plant's own.")
        is_plain = grid is self.G.frequencies and len(frequencies) == last + 1
        frequencies = grid if is_plain else np.append(frequencies, grid[last + 1 :])
        return Verdict(round(count), frequencies, quiet=float(grid[gains > _QUIET].max(initial=0)))

    def _first_grid(self) -> Array:
        """That of G, with what the controller's poles need beside it."""
        grid, poles = self.G.frequencies, self._controller_poles
        more = [around_resonances(poles)]
        fastest = abs(poles).max(initial=0) * _REACH
        if isinstance(self.G, MeasuredG):
            more += [lattice(grid[0] / 100, grid[0]), lattice(grid[-1], max(fastest, grid[-1] * _REACH))]
            more = [part[(part < grid[0]) | (part > grid[-1])] for part in more[1:]] + more[:1]
        elif fastest > grid[-1]:
            more.append(lattice(grid[-1], fastest))
        extra = np.concatenate(more)
        return np.union1d(grid, extra) if len(extra) else grid

    def _roll_off(self, grid: Array, gains: Array) -> int:
        """The index from which the gains stay low. No pole on the boundary lies beyond it, not even a hidden one."""
        if isinstance(self.G, MeasuredG):
            end = self.G.lines[-1]
            level = _NEVER
            if not (worst := gains[grid >= end].max()) < _NEVER:
                raise _Doubt(
                    f"The loop has not rolled off at the last frequency of the data, {self.G.in_radians(end):.4g}: its "
                    f"gain may be {worst:.3g} there or beyond. Measure above that, or lower the gain there."
                )
        elif gains[-1] < _NEVER:
            level = _ROLLED_OFF if gains[-1] < 0.8 * _ROLLED_OFF else (1 + gains[-1]) / 2
        else:
            raise _Doubt(
                f"The loop never rolls off: at high frequencies its gain is still {gains[-1]:.3g}, which is unstable "
                "under dead time. Give the controller a roll-off, or the plant the lag that it has in truth."
            )
        undamped = self._poles[abs(self._poles.real) <= 1e-6 * abs(self._poles)]
        is_open = ~(gains < level) | (grid <= undamped.imag.max(initial=0))
        return int(np.clip(np.flatnonzero(is_open).max(initial=0) + 1, PER_DECADE, len(grid) - 1))

    def _characteristic(self, frequencies: Array, loops: Array, edge: float) -> Array:
        s = 1j * frequencies[:, None]
        determinants = 1 - loops[:, 0, 0] if len(loops[0]) == 1 else np.linalg.det(np.eye(len(loops[0])) - loops)
        values = determinants * ((s - self._poles) / (s + edge)).prod(axis=1)
        if not (np.isfinite(values).all() and values.all()):
            raise _Doubt("The loop has a pole on the stability boundary, as far as rounding shows.")
        return values

    def _joined(self, frequencies: Array, values: Array, more: Array) -> tuple[Array, Array]:
        """With the function at these frequencies too. The last frequency is the roll-off, and stays so."""
        more = np.setdiff1d(more, frequencies)
        if not len(more):
            return frequencies, values
        added = self._characteristic(more, self.C.response(more) @ self.G.response(more), frequencies[-1])
        order = np.argsort(np.append(frequencies, more))
        return np.append(frequencies, more)[order], np.append(values, added)[order]

    def _down_to_zero(self, frequencies: Array, values: Array) -> tuple[Array, Array]:
        """The sign of a slow integrator shows only below the pole that it leaves in the loop."""
        for _ in range(_MOST_DECADES):
            decade = values[frequencies <= 10 * frequencies[0]]
            if abs(decade / values[0] - 1).max() < _FLAT:
                return frequencies, values
            frequencies, values = self._joined(frequencies, values, frequencies[0] * np.geomspace(0.1, 1, 9)[:-1])
        raise _Doubt(
            "The loop has a pole at zero frequency, or too near it to tell. Look for an integrator that is cancelled."
        )

    def _refined(self, frequencies: Array, values: Array) -> tuple[Array, Array]:
        """A full turn between two samples looks like none. Its neighbours show it, so they split that step too."""
        end = self.G.lines[0] if isinstance(self.G, MeasuredG) else np.inf
        for _ in range(_MOST_SPLITS):
            is_known = frequencies[1:] < end
            is_far = is_known & (abs(np.diff(values)) > _FAR_MOVE * np.minimum(abs(values[1:]), abs(values[:-1])))
            if not is_far.any():
                return frequencies, values
            if len(frequencies) > self.most:
                break
            chosen = is_known & (np.convolve(is_far, np.ones(3), "same") > 0)
            inner = frequencies[:-1][chosen, None] + np.diff(frequencies)[chosen, None] * np.arange(1, _PARTS) / _PARTS
            frequencies, values = self._joined(frequencies, values, inner.ravel())
        raise _Doubt(
            f"The loop has a pole near the frequency {frequencies[abs(values).argmin()]:.4g} that is too close to the "
            "stability boundary to tell."
        )


def _loop_gains(C: Array, G: Array) -> Array:
    """For these magnitudes, a bound on the spectral radius of ``C G`` under any phases (Collatz and Wielandt)."""
    loops = C @ G
    if loops.shape[1] == 1:
        return np.asarray(loops[:, 0, 0])
    x = np.ones((*loops.shape[:2], 1))
    for _ in range(4):
        image = loops @ x
        bounds = (image / x).max(axis=(1, 2))
        x = np.sqrt(x * np.maximum(image / or_one(image.max(axis=1, keepdims=True)), 1e-30))
    return np.asarray(bounds)


def _require_close_lines(G: MeasuredG, frequencies: Array, turns: Array, gains: Array) -> None:
    """The loop `gains` are at the lines. A turn that looks small may be a full one if G itself has jumped."""
    count = np.searchsorted(G.lines, frequencies[-1], "right")
    at_lines = np.searchsorted(frequencies, G.lines[:count])
    between = abs(np.diff(np.append(0, np.cumsum(turns))[np.append(at_lines[:1] - 1, at_lines)]))
    is_coarse = np.append(False, (G.jumps > _MOST_JUMP) & (np.maximum(gains[1:], gains[:-1]) > _NEVER))
    is_coarse[:count] |= between > _MOST_TURN
    if is_coarse.any():
        k = int(is_coarse.argmax())
        low, high = G.in_radians(G.lines[[max(k - 1, 0), k]])
        place = f"between {low:.5g} and {high:.5g}" if k else f"below {high:.5g}"
        raise _Doubt(
            f"The data are too coarse for this loop, which turns too far {place}. Measure at more frequencies there, "
            "or keep the loop further from instability."
        )
