"""PID controllers as a family.

Each link has its whole feedthrough d, its integral gain, its derivative's gain g at high frequency, and the logarithm
of tf: ``d + i / s - g / (tf s + 1)``. A station has as few integrators as it can, because a spare one is a hidden mode.
Where the internal model integrates an error, the integral term is a feedthrough from that state.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from normopt.errors import InfeasibleError, NotStabilizableError, listed
from normopt.lti.arrays import Array, frozen, or_one, size, two_by_two
from normopt.lti.domain import boundary_points, from_half_plane
from normopt.lti.scaling import time_scale
from normopt.lti.system import System
from normopt.sparsity.stations import Core
from normopt.tuning.family import Family
from normopt.tuning.forms import PID
from normopt.tuning.task import Task

# A filter time is at least the first share of the plant's time scale, and at most the second multiple of its slowest.
# A longer one would hide a pole at the stability boundary behind two gains that cancel.
_FILTER_TIMES = (1e-11, 30.0)


@dataclass(frozen=True, eq=False)
class PIDFamily(Family):
    form: PID
    period: float  # 0 in continuous time
    rate: float
    reach: Array  # the range of log tf
    units: Array  # a link's gain in the user's units, over that in balanced ones
    sources: Array  # the measurement of each column, as a row of the identity
    raw: Array  # the columns that are errors, and not their integrals
    tuned: Array  # which of (d, i, g, log tf) are parameters, on each link
    draws = 5

    @staticmethod
    def compiled(task: Task, form: PID) -> PIDFamily:
        integral, derivative = ("I" in form.terms), ("D" in form.terms)
        raw, own, sources = _columns(task, form)
        integrators = [integral * min(len(controls), int(own[reads].sum())) for controls, reads in task.wirings]
        orders = [
            count + derivative * len(controls) * int(raw[reads].sum())
            for count, (controls, reads) in zip(integrators, task.wirings, strict=True)
        ]
        base, (p, m) = Family.of(task, orders), task.pattern.shape
        others = np.array([integral, derivative, derivative and form.filter_time is None])[:, None, None] & task.pattern
        others &= np.array([own, raw, raw])[:, None]
        if integral:
            _require_room_for_integrators(task, sum(integrators))
        units, rate = task.link_units, time_scale(task.plant.system)
        period = float(task.check.problem.dt or 0)
        return PIDFamily(
            base.wirings,
            orders,
            base.discrete,
            base.constant,
            base.free,
            form,
            period,
            rate,
            np.log(np.multiply(_FILTER_TIMES, [1, max(rate / task.rates[0], 1)])),
            units,
            np.eye(task.check.problem.nmeas)[sources],
            raw,
            np.concatenate([base.free[None, :p, :m], others]),
        )

    def _links(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """d, i, g and tf. In discrete time, i is a gain for each step and tf is in steps."""
        values = np.zeros(self.tuned.shape, dtype=x.dtype)
        values[0] = self.constant[: len(self.units), : self.units.shape[1]]
        values[self.tuned] = x
        clipped = np.clip(values[3].real, *self.reach)
        logarithm = np.where(clipped == values[3].real, values[3], clipped)
        fixed = self.form.filter_time
        times = (
            np.exp(logarithm) / self.rate if fixed is None else np.full(self.units.shape, fixed / (self.period or 1))
        )
        return values[0], values[1] * self.rate, values[2], times

    def gain(self, x: Array) -> Array:
        (d, i, g, times), gain = self._links(x), np.zeros(self.free.shape, dtype=x.dtype)
        for wiring, place in zip(self.wirings, self.places, strict=True):
            own, (p, m), eye = np.ix_(*wiring), map(len, wiring), np.eye(len(wiring.reads))
            summed, raw = self.tuned[1][own][0], self.raw[wiring.reads]
            poles, B, C = [np.zeros(0)], [np.zeros((0, m))], [np.zeros((p, 0))]
            if summed.any():
                few = p <= summed.sum()
                poles.append(np.full(min(p, summed.sum()), float(self.discrete)))
                B.append(i[own] if few else eye[summed])
                C.append(np.eye(p) if few else i[own][:, summed])
            if "D" in self.form.terms:
                speeds = 1 / (times[own][:, raw].ravel() + self.discrete)
                poles.append(self.discrete - speeds)
                B.append(speeds[:, None] * np.tile(eye[raw], (p, 1)))
                C.append(-np.repeat(np.eye(p), raw.sum(), axis=1) * g[own][:, raw].ravel())
            gain[place] = two_by_two(d[own], np.hstack(C), np.vstack(B), np.diag(np.concatenate(poles)))
        return gain

    def jacobian(self, x: Array) -> Array:
        """By a complex step, which is exact to rounding."""
        return np.array([self.gain(x + 1e-100j * unit)[self.free].imag * 1e100 for unit in np.eye(len(x))]).T

    def shown(self, x: Array) -> dict[str, Any]:
        (d, i, g, times), step = self._links(x), self.period or 1.0
        times = np.where(self.tuned[2], times, 0.0)
        d, i, g = (self.units * own for own in (np.where(self.raw, d, 0), np.where(self.raw, i, d), g))
        values = {
            "kp": d - g - self.discrete * i,
            "ki": i / step,
            "kd": g * (times + self.discrete) * step,
            "tf": times * step,
        }
        return {name: frozen(value @ self.sources) for name, value in values.items()}

    def near(self, task: Task, K: System, rng: np.random.Generator) -> Array:
        """Link by link, a least-squares fit of the relative error, for each likely filter time."""
        frequencies, values = np.geomspace(task.rates[0], task.rates[1], 24), np.zeros(self.tuned.shape)
        x = boundary_points(frequencies, self.discrete) - self.discrete
        responses, speeds = task.own_terms(K).response(frequencies), abs(K.poles - self.discrete)
        # Where K has no integrator, the integral is to stand for its slow poles. A filter would leave it no gain.
        lags = self.tuned[1].any() and speeds.min(initial=np.inf) > 1e-6 * self.rate
        speeds = np.append(
            speeds[(speeds > (1 if lags else 1e-6) * self.rate) & ((speeds < 1) | (not self.discrete))],
            min(2 * task.rates[1], 0.9 if self.discrete else np.inf),
        )
        times = (
            1 / speeds - self.discrete if self.form.filter_time is None else self._links(values[self.tuned])[3][:1, 0]
        )
        for link in np.argwhere(self.tuned.any(axis=0)):
            response, used, fits = responses[:, *link], self.tuned[:3, *link], []
            for time in times:
                shapes = np.column_stack([1 + 0 * x, self.rate / x, -1 / ((time + self.discrete) * x + 1)])[:, used]
                rows = np.column_stack([shapes, response]) / or_one(abs(response))[:, None]
                rows = np.vstack([rows.real, rows.imag])
                found = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
                fits.append((size(rows[:, :-1] @ found - rows[:, -1]), time, found))
            _, time, values[np.flatnonzero(used), *link] = min(fits, key=lambda fit: fit[0])
            values[3, *link] = np.log(time * self.rate)
        return values[self.tuned]

    def drawn(self, task: Task, rng: np.random.Generator, loop_gain: float = 1.0) -> Array:
        """Of the sign that the plant has at low frequencies, mostly."""
        slow = np.exp(rng.uniform(np.log(task.rates[0]), np.log(max(self.rate / (1 + self.discrete), task.rates[0]))))
        G = task.plant.G.at(from_half_plane(np.array([slow + 0j]), self.discrete))[0].real
        kp = (
            np.linalg.pinv(G * task.pattern.T if rng.random() < 0.5 else G)
            * 10 ** rng.uniform(-1, 0.3, G.T.shape)
            * np.sqrt(loop_gain)
        )
        kp *= np.where(rng.random(kp.shape) < 0.15, -1, 1)
        integral, g = kp * slow / self.rate * 10 ** rng.uniform(-1.5, 0, kp.shape), 0.3 * kp * self.tuned[2]
        return np.array([kp + g, integral, g, rng.uniform(-3, 0, kp.shape)])[self.tuned]


def _columns(task: Task, form: PID) -> tuple[Array, Array, Array]:
    """For each signal that the task reads: whether it is an error, whether it needs integrating, and its source."""
    signals, model = task.copies.sources, task.model
    if model is None:
        return np.ones(len(signals), dtype=bool), np.ones(len(signals), dtype=bool), signals
    if "I" not in form.terms or len(set(model.owners)) < model.order or (model.Phi.poles != task.plant.discrete).any():
        raise InfeasibleError(
            f"A {form.terms} controller cannot hold the poles that w1 has on the boundary: {listed(model.Phi.poles)}. "
            "One integrator for each error needs an I term; for more, use FixedOrder or Tunable.",
            proven=True,
        )
    return ~np.isin(signals, model.states), ~np.isin(model.sources[signals], model.owners), model.sources[signals]


def _require_room_for_integrators(task: Task, count: int) -> None:
    for plant in task.plants:
        G = Core.of(plant.G).G
        pencil = two_by_two(G.A - G.discrete * np.eye(G.order), G.B, G.C, G.D)
        for axis in (0, 1) * 3:
            pencil = pencil / np.sqrt(or_one(abs(pencil).max(axis=axis, keepdims=True)))
        if (rank := int((np.linalg.svd(pencil, compute_uv=False) > 1e-12).sum()) - G.order) < count:
            raise NotStabilizableError(
                f"No controller of this form stabilizes the plant: it has {count} integrators, and the plant's static "
                f'gain has the rank {max(rank, 0)}, so not all of them can settle. Use "P" or "PD", or fewer loops.',
                [float(G.discrete)] * (count - max(rank, 0)),
            )
