"""A continuous system with delays inside, and its responses over time by a fine sampling.

Between the delays the sampling is exact. Each delayed signal is held at its mean over a step, which keeps the area of
a jump or a kick, so the error falls with the square of the step.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la

from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.lti.system import System

# A simulation has so many steps; or more, for so many in each delay and in each radian of the loop's fastest ringing.
_STEPS = 1000
_IN_A_DELAY = 20
_IN_A_RADIAN = 10
_MOST_STEPS = 40_000


@dataclass(frozen=True, eq=False)
class DelayedSystem:
    """The last outputs of `opened` come back to its last inputs, so many `times` later.

    `model` is a rational stand-in with the same static gain. It also says how fast the responses swing.
    """

    opened: System
    times: Array
    model: System
    _runs: dict[tuple[bool, float], tuple[Array, Array]] = field(default_factory=dict)
    discrete = False

    @property
    def poles(self) -> Array:
        return self.model.poles

    @property
    def order(self) -> int:
        return self.model.order

    def step(self, times: Array) -> Array:
        """As `simulation.step`."""
        finite = times[np.isfinite(times)]
        steady = self.model.response(np.zeros(len(times) - len(finite))).real
        return np.concatenate([self._response(finite, is_impulse=False), steady]) if len(finite) else steady

    def impulse(self, times: Array) -> Array:
        return self._response(times, is_impulse=True)

    def forced(self, times: Array, signal: Array) -> Array:
        """As `simulation.forced`."""
        grid = self._grid(times[-1] - times[0], len(times))
        inputs = np.column_stack([np.interp(grid + times[0], times, column) for column in signal.T])
        return _interpolated(grid, self._simulated(grid, inputs, is_impulse=False), times - times[0])

    def _response(self, times: Array, is_impulse: bool) -> Array:
        """Until the first delay is over, the response is that of the rational part, which may be very fast."""
        key = is_impulse, float(times[-1])
        m = self.model.shape[1]
        if key not in self._runs:
            grid = self._grid(times[-1])
            inputs = np.full((len(grid), m), 0.0 if is_impulse else 1.0)
            self._runs[key] = grid, self._simulated(grid, inputs, is_impulse)
        grid, values = self._runs[key]
        values = _interpolated(grid, values, times)
        direct = self.opened[: self.model.shape[0], :m]
        generator = np.pad(np.hstack([direct.A, direct.B]), ((0, m), (0, 0)))
        for k in np.flatnonzero(times < min(self.times.min(), _IN_A_DELAY * grid[1])):
            flow = la.expm(times[k] * generator)[: direct.order]
            values[k] = direct.C @ flow[:, :-m] @ direct.B if is_impulse else direct.C @ flow[:, -m:] + direct.D
        return values

    def _grid(self, end: float, least: int = 0) -> Array:
        end = end or self.times.min()
        ringing = self.poles.imag[self.poles.imag > 2 * abs(self.poles.real)].max(initial=0)
        steps = max(_STEPS, 2 * least, end * max(_IN_A_DELAY / self.times.min(), _IN_A_RADIAN * ringing))
        return np.linspace(0, end, int(min(steps, _MOST_STEPS)) + 1)

    def _simulated(self, grid: Array, inputs: Array, is_impulse: bool) -> Array:
        """The outputs on an even grid, for each column of the inputs alone. Those are linear between their samples."""
        P, period = self.opened, grid[1]
        (nz, m), n, count = self.model.shape, P.order, len(self.times)
        whole, rest = np.divmod(self.times / period, 1)
        lags = whole.astype(int).clip(max=len(grid))
        stepper = _stepper(P, nz, m, period, (1 - rest) * (lags == 0))
        first = lags.max() + 1
        means = np.zeros((first + len(grid), count, m))  # of the signals that enter the delays
        arriving = np.zeros((len(grid) + 1, count, m))  # and of those that leave them, one step later in this array
        state = np.zeros((n, m))
        ports = np.arange(count)
        if is_impulse:
            state = P.B[:, :m].copy()
            # A Dirac impulse that passes into a delay is shared between the two nearest steps.
            before, share = np.divmod(np.maximum(self.times / period - 0.5, 0), 1)
            for k, part in ((before, 1 - share), (before + 1, share)):
                is_inside = k < len(grid)
                kick = part[:, None] * P.D[nz:, :m] / period
                arriving[1 + k[is_inside].astype(int), ports[is_inside]] += kick[is_inside]
        signals = inputs[:, None, :] * np.eye(m)
        rises = np.diff(signals, axis=0, append=signals[-1:])
        driven = stepper[:, n + count :] @ np.concatenate([signals, rises], axis=1)
        own = np.ascontiguousarray(stepper[:, : n + count])
        states = np.zeros((len(grid), n, m))
        newer, older = (1 - rest)[:, None], rest[:, None]
        with np.errstate(over="ignore", invalid="ignore"):  # a loop of the spread may be unstable
            for k in range(len(grid)):
                states[k] = state
                late = first + k - lags
                arriving[k + 1] += newer * means[late, ports] + older * means[late - 1, ports]
                moved = own @ np.concatenate([state, arriving[k + 1]]) + driven[k]
                state, means[first + k], arriving[k + 1] = moved[:n], moved[n : n + count], moved[n + count :]
            at_samples = (arriving[1:] + arriving[:-1]) / 2
            return P.C[:nz] @ states + P.D[:nz, :m] @ signals + P.D[:nz, m:] @ at_samples


def _stepper(P: System, nz: int, m: int, period: float, at_once: Array) -> Array:
    """From (state, arriving means, input, its rise) to (next state, entering means, arriving means).

    Of a delay that is shorter than the step, the share `at_once` arrives within the same step.
    """
    n, count = P.order, len(at_once)
    integrals, x, d, w, rise = np.split(np.arange(2 * count + n + 2 * m), np.cumsum([count, n, count, m]))
    generator = np.zeros((rise[-1] + 1,) * 2)
    columns = np.concatenate([x, w, d])
    generator[np.ix_(x, columns)] = period * np.hstack([P.A, P.B])
    generator[np.ix_(integrals, columns)] = np.hstack([P.C, P.D])[nz:]
    generator[w, rise] = 1
    flow = la.expm(generator)[np.concatenate([x, integrals, d]), count:]
    rows, columns = np.r_[: len(flow), n : n + count], np.r_[: flow.shape[1], n : n + count]
    static = Plant(System.static(flow, False)[rows, columns], count, count)
    return static.close(System.static(np.diag(at_once), False)).D


def _interpolated(grid: Array, values: Array, times: Array) -> Array:
    before = np.minimum((times / grid[1]).astype(int), len(grid) - 2)
    shares = (times / grid[1] - before)[:, None, None]
    return (1 - shares) * values[before] + shares * values[before + 1]
