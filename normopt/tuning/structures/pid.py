"""PID controllers as a family.

Each link has its whole feedthrough d, its integral gain, its derivative's gain g at high frequency, and the logarithm
of tf: ``d + i / s - g / (tf s + 1)``. A station has as few integrators as it can, because a spare one is a hidden mode.
Where the internal model integrates an error, the integral term is a feedthrough from that state.
With the integral term alone, d is no parameter: it is zero, or in discrete time the gain of one step of the sum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from normopt.errors import InfeasibleError, NotStabilizableError
from normopt.lti.analysis.decisions import CLEAR, clear_rank
from normopt.lti.arrays import Array, frozen, or_one, size, two_by_two
from normopt.lti.domain import boundary_points, from_half_plane
from normopt.lti.system import System
from normopt.tuning.structures.family import Family, reserve_stations
from normopt.tuning.structures.feedthrough import Feedthroughs
from normopt.tuning.structures.forms import PID
from normopt.tuning.task import Task

# A filter time is at least the first share of the plant's time scale, and at most the second multiple of its slowest.
# A longer one would hide a pole at the stability boundary behind two gains that cancel.
_FILTER_TIMES = (1e-11, 30.0)
# A derivative that starts anew has these shares of that time scale for its filter, and this multiple of kp for g.
_REVIVED_TIMES = (0.03, 0.1, 0.3)
_REVIVED_GAIN = 2.0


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
        raw = task.reads_measurement
        integrated = ~task.has_integral
        sources = task.measurements
        integrators = [integral * min(len(controls), int(integrated[reads].sum())) for controls, reads in task.wirings]
        orders = [
            count + derivative * len(controls) * int(raw[reads].sum())
            for count, (controls, reads) in zip(integrators, task.wirings, strict=True)
        ]
        reserve_stations(task, orders, f"{form}")
        base, (p, m) = Family.of(task, orders), task.pattern.shape
        direct = base.free[:p, :m]
        if "P" not in form.terms:
            _require_no_direct_path(task, form)
            direct = task.pattern & ~raw
            base = replace(base, feedthroughs=Feedthroughs.unrestricted((p, m)))
            base.free[:p, :m] = task.pattern
        others = np.array([integral, derivative, derivative and form.filter_time is None])[:, None, None] & task.pattern
        others &= np.array([integrated, raw, raw])[:, None]
        if integral:
            _require_room_for_integrators(task, sum(integrators))
        units, rate = task.link_units, task.rate
        period = float(task.check.problem.dt or 0)
        return PIDFamily(
            base.wirings,
            orders,
            base.discrete,
            base.feedthroughs,
            base.free,
            form,
            period,
            rate,
            np.log(np.multiply(_FILTER_TIMES, [1, max(rate / task.rates[0], 1)])),
            units,
            np.eye(task.check.problem.nmeas)[sources],
            raw,
            np.concatenate([direct[None], others]),
        )

    def _links(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """d, i, g and tf. In discrete time, i is a gain for each step and tf is in steps."""
        values = np.zeros(self.tuned.shape, dtype=x.dtype)
        values[self.tuned] = x
        clipped = np.clip(values[3].real, *self.reach)
        logarithm = np.where(clipped == values[3].real, values[3], clipped)
        fixed = self.form.filter_time
        times = (
            np.exp(logarithm) / self.rate if fixed is None else np.full(self.units.shape, fixed / (self.period or 1))
        )
        d, i = values[0], values[1] * self.rate
        if self.discrete and "P" not in self.form.terms:
            # The sum includes the present error, so each integral gain is also a feedthrough from that error.
            by_error = (self.units * np.where(self.raw, i, d)) @ self.sources
            links = self.free[: len(d), : d.shape[1]]
            d = np.where(links & self.raw, by_error @ self.sources.T / self.units, d)
        return d, i, values[2], times

    def gain(self, x: Array) -> Array:
        return self.completed(self._realized(x))

    def _realized(self, x: Array) -> Array:
        """The gain, but for the entries of d that a finite H2 norm dictates. The parameters may be complex."""
        (d, i, g, times), gain = self._links(x), np.zeros(self.free.shape, dtype=x.dtype)
        for wiring, place in zip(self.wirings, self.places, strict=True):
            links = np.ix_(*wiring)
            p, m = map(len, wiring)
            eye = np.eye(m)
            summed = self.tuned[1][links][0]
            raw = self.raw[wiring.reads]
            poles, B, C = [np.zeros(0)], [np.zeros((0, m))], [np.zeros((p, 0))]
            if summed.any():
                few = p <= summed.sum()
                poles.append(np.full(min(p, summed.sum()), float(self.discrete)))
                B.append(i[links] if few else eye[summed])
                C.append(np.eye(p) if few else i[links][:, summed])
            if "D" in self.form.terms:
                speeds = 1 / (times[links][:, raw].ravel() + self.discrete)
                poles.append(self.discrete - speeds)
                B.append(speeds[:, None] * np.tile(eye[raw], (p, 1)))
                C.append(-np.repeat(np.eye(p), raw.sum(), axis=1) * g[links][:, raw].ravel())
            gain[place] = two_by_two(d[links], np.hstack(C), np.vstack(B), np.diag(np.concatenate(poles)))
        return gain

    def jacobian(self, x: Array) -> Array:
        return self._differentiated(x) if "D" in self.form.terms else self._constant_jacobian

    @cached_property
    def _constant_jacobian(self) -> Array:
        """Without a derivative term, the gain is affine in the parameters."""
        return self._differentiated(np.zeros(self.tuned.sum()))

    def _differentiated(self, x: Array) -> Array:
        """By a complex step, which is exact to rounding. Stations share no entry, so all take a step at once."""
        station_of_row = np.zeros(len(self.free), dtype=int)
        for k, (rows, _) in enumerate(self.places):
            station_of_row[rows] = k
        of_entries = station_of_row[np.nonzero(self.free)[0]]
        of_parameters = station_of_row[np.nonzero(self.tuned)[1]]
        # The place of each parameter among those of its station.
        places = np.tril(of_parameters[:, None] == of_parameters, -1).sum(axis=1)
        slopes = np.zeros((len(of_entries), places.max(initial=-1) + 1))
        for place in range(slopes.shape[1]):
            slopes[:, place] = self._realized(x + 1e-100j * (places == place))[self.free].imag * 1e100
        return slopes[:, places] * (of_entries[:, None] == of_parameters)

    def slowed(self, x: Array, speed: float) -> list[Array]:
        """Longer filter times: with the same kp and kd, and with the same gains at both ends of the axis."""
        values, times = np.zeros(self.tuned.shape), self._links(x)[3]
        values[self.tuned] = x
        longer = np.where(self.tuned[3], np.maximum(times, 1 / speed), times)
        values[3] = np.log(longer * self.rate)
        same_ends = values[self.tuned]
        change = values[2] * (times / longer - 1) * self.tuned[0]
        values[0] += change
        values[2] += change
        return [values[self.tuned], same_ends]

    def weakened(self, x: Array, share: float) -> Array:
        return np.where(np.nonzero(self.tuned)[0] < 3, share * x, x)

    def revived(self, task: Task, x: Array) -> list[Array]:
        """A derivative whose filter has grown slow is a second integral, and never comes back. So each starts anew."""
        if not self.tuned[2].any():
            return []
        values = np.zeros(self.tuned.shape)
        values[self.tuned] = x
        d, _, g, times = self._links(x)
        proportional = d - g * (times * self.rate < 1)
        starts = []
        for time in _REVIVED_TIMES:
            values[2] = _REVIVED_GAIN * proportional * self.tuned[2]
            values[0] = proportional + values[2]
            values[3] = np.log(time)
            starts.append(values[self.tuned])
        return starts

    def quickened(self, x: Array, decay: float) -> list[Array]:
        """A tiny integral gain leaves a closed-loop pole near ``ki / kp``. So raise those gains."""
        gains = self.shown(x)
        wanted = abs(gains["kp"]) * decay / (self.period or 1.0)
        factors = np.maximum(wanted / or_one(abs(gains["ki"])), 1) @ self.sources.T
        values = np.zeros(self.tuned.shape)
        values[self.tuned] = x
        values[0] *= np.where(self.raw, 1, factors)
        values[1] *= factors
        return [values[self.tuned]]

    def shown(self, x: Array) -> dict[str, Any]:
        (d, i, g, times), step = self._links(x), self.period or 1.0
        d = self.feedthroughs.completed(d)
        times = np.where(self.tuned[2], times, 0.0)
        d, i, g = (self.units * gains for gains in (np.where(self.raw, d, 0), np.where(self.raw, i, d), g))
        values = {
            "kp": d - g - self.discrete * i if "P" in self.form.terms else np.zeros(d.shape),
            "ki": i / step,
            "kd": g * (times + self.discrete) * step,
            "tf": times * step,
        }
        return {name: frozen(value @ self.sources) for name, value in values.items()}

    def near(self, task: Task, K: System, rng: np.random.Generator) -> Array:
        """Link by link, a least-squares fit of the relative error, for each likely filter time."""
        frequencies, values = np.geomspace(task.rates[0], task.rates[1], 24), np.zeros(self.tuned.shape)
        x = boundary_points(frequencies, self.discrete) - self.discrete
        responses, speeds = task.in_task_units(K).response(frequencies), abs(K.poles - self.discrete)
        # Where K has no integrator, the integral is to stand for its slow poles. A filter would leave it no gain.
        lags = self.tuned[1].any() and speeds.min(initial=np.inf) > 1e-6 * self.rate
        speeds = np.append(
            speeds[(speeds > (1 if lags else 1e-6) * self.rate) & ((speeds < 1) | (not self.discrete))],
            min(2 * task.rates[1], 0.9 if self.discrete else np.inf),
        )
        times = (
            1 / speeds - self.discrete if self.form.filter_time is None else self._links(values[self.tuned])[3][:1, 0]
        )
        integral = self.rate * (1 / x + (self.discrete and "P" not in self.form.terms))
        for link in np.argwhere(self.tuned.any(axis=0)):
            response, used, fits = responses[:, *link], self.tuned[:3, *link], []
            for time in times:
                shapes = np.column_stack([1 + 0 * x, integral, -1 / ((time + self.discrete) * x + 1)])[:, used]
                rows = np.column_stack([shapes, response]) / or_one(abs(response))[:, None]
                rows = np.vstack([rows.real, rows.imag])
                gains = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
                fits.append((size(rows[:, :-1] @ gains - rows[:, -1]), time, gains))
            _, time, values[np.flatnonzero(used), *link] = min(fits, key=lambda fit: fit[0])
            values[3, *link] = np.log(time * self.rate)
        return values[self.tuned]

    def static_views(self, task: Task, K: System) -> list[Array]:
        """Only P control is static, and only there are the parameters the gains."""
        return super().static_views(task, K) if self.form.terms == "P" else []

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


def _require_no_direct_path(task: Task, form: PID) -> None:
    """An integrator has no feedthrough, so it cannot cancel the plant's."""
    paths = [path for path in task.direct_paths if path.D11.any()]
    if not paths:
        return
    proven = any((abs(path.D11) > CLEAR * path.D11_terms).any() for path in paths)
    raise InfeasibleError(
        f"The H2 norm is infinite under PID({form.terms!r}), which has no feedthrough to cancel that of the plant. "
        + ("" if proven else "That proves nothing, because rounding in a weight may be the cause. ")
        + 'Use "PI", put a strictly proper weight on those signals, or minimize the H-infinity norm.',
        proven=proven,
    )


def _require_room_for_integrators(task: Task, count: int) -> None:
    """Refuse more integrators than the rank of the plant's static gain, unless rounding hides that rank."""
    for plant in task.plants:
        G = plant.G.pruned()
        shift = G.discrete * np.eye(G.order)
        pencil = two_by_two(G.A - shift, G.B, G.C, G.D)
        pencil_rank = clear_rank(pencil, abs(two_by_two(abs(G.A) + shift, G.B, G.C, G.D)))
        if pencil_rank is not None and (rank := pencil_rank - G.order) < count:
            raise NotStabilizableError(
                f"No controller of this form stabilizes the plant: it has {count} integrators, and the plant's static "
                f'gain has the rank {max(rank, 0)}, so not all of them can settle. Use "P" or "PD", or fewer loops.',
                [float(G.discrete)] * (count - max(rank, 0)),
            )
