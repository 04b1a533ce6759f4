"""What is asked: a generalized plant and a sparsity pattern."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from normopt.convert import (
    PatternLike,
    SystemLike,
    Timebase,
    WeightLike,
    read_system,
    read_weight,
    timebase,
    to_control,
    whole_number,
    without_hidden_modes,
)
from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array, frozen, selectors
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.sparsity.delays import read_delays
from normopt.sparsity.patterns import read_pattern


@dataclass(frozen=True)
class Names:
    """The names of the signals of a generalized plant."""

    w: tuple[str, ...]
    u: tuple[str, ...]
    z: tuple[str, ...]
    y: tuple[str, ...]


class Problem:
    """A generalized plant, and which measurements each control may use. Immutable.

    ::

             +-----+
        w -->|     |--> z
             |  P  |
        u -->|     |--> y        u = K y, and K[i, j] = 0 unless pattern[i][j]
             +-----+

    Parameters
    ----------
    P : StateSpace or TransferFunction
        The generalized plant, continuous or discrete. The closed loop is ``P.lft(K)``.
    nmeas, ncon : int
        The last `nmeas` outputs are the measurements, and the last `ncon` inputs the controls.
    pattern : array_like of shape (ncon, nmeas), optional
        ``pattern[i][j]`` says whether control i may use measurement j. None allows all.
    delays : number or array_like of shape (ncon, nmeas), optional
        Control i may use measurement j only after ``delays[i][j]`` steps. ``inf`` removes a link. Discrete time only.

    Attributes
    ----------
    P, G : StateSpace
        The generalized plant without its hidden modes, and ``-P22``, around which K is negative feedback.
    pattern : ndarray of bool
        The links: those of the given pattern whose delay is finite.
    delays : ndarray
        As given, and zero by default.
    nmeas, ncon : int
    dt : float, bool or None
    """

    __slots__ = ("allowed", "delays", "dt", "names", "pattern", "plant")
    plant: Plant
    names: Names
    allowed: Array  # the pattern as it was given
    delays: Array
    pattern: Array
    dt: Timebase

    def __init__(
        self, P: SystemLike, nmeas: int, ncon: int, pattern: PatternLike = None, *, delays: ArrayLike | None = None
    ) -> None:
        dt = timebase(P=P)
        system = read_system(P, "P", dt)
        nmeas, ncon = whole_number(nmeas, "nmeas"), whole_number(ncon, "ncon")
        if nmeas >= system.shape[0] or ncon >= system.shape[1]:
            raise InvalidProblemError(
                f"P has {system.shape[0]} outputs and {system.shape[1]} inputs, so nmeas={nmeas} and ncon={ncon} leave "
                "no closed loop. P needs inputs (w, u) and outputs (z, y); for a plain plant G, use a builder such "
                "as Problem.disturbance_attenuation."
            )
        inputs, outputs = tuple(P.input_labels), tuple(P.output_labels)
        if (len(outputs), len(inputs)) != system.shape:
            raise InvalidProblemError("Two inputs or two outputs of P have the same name. Give each its own.")
        names = Names(inputs[:-ncon], inputs[-ncon:], outputs[:-nmeas], outputs[-nmeas:])
        pattern, delays = read_pattern(pattern, ncon, nmeas), read_delays(delays, ncon, nmeas, dt)
        self.__setstate__((Plant(without_hidden_modes(system, "P"), nmeas, ncon), pattern, dt, names, delays))

    def __getstate__(self) -> tuple[Plant, Array, Timebase, Names, Array]:
        return self.plant, self.allowed, self.dt, self.names, self.delays

    def __setstate__(self, state: tuple[Plant, Array, Timebase, Names, Array]) -> None:
        plant, allowed, dt, names, delays = state
        links = {"allowed": frozen(allowed, bool), "pattern": frozen(allowed & np.isfinite(delays), bool)}
        for name, value in {"plant": plant, "dt": dt, "names": names, "delays": frozen(delays), **links}.items():
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Problem is immutable. Build a new one, for instance with with_pattern.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        plant, late = self.plant, f" with delays up to {self.lags.max()}" * bool(self.lags.any())
        return (
            f"<Problem: {plant.system.order} states, {self.ncon} controls, {self.nmeas} measurements, "
            f"{self.pattern.sum()} of {self.pattern.size} links{late}, closed loop {plant.nz}x{plant.nw}, dt={self.dt}>"
        )

    @property
    def nmeas(self) -> int:
        return self.plant.nmeas

    @property
    def ncon(self) -> int:
        return self.plant.ncon

    @property
    def waits(self) -> Array:
        """The delays, with infinity where there is no link."""
        return np.where(self.pattern, self.delays, np.inf)

    @property
    def lags(self) -> Array:
        """The delays as integers, with zero where there is no link. The cap is far past any memory."""
        return np.minimum(np.where(self.pattern, self.delays, 0), 2**40).astype(int)

    @property
    def P(self) -> ct.StateSpace:
        names = self.names
        return to_control(self.plant.system, self.dt, distinct(names.w + names.u), distinct(names.z + names.y))

    @property
    def G(self) -> ct.StateSpace:
        return to_control(self.plant.G, self.dt, self.names.u, self.names.y)

    def with_pattern(self, pattern: PatternLike) -> Problem:
        """The same plant and delays under another pattern."""
        return assembled(self.plant, pattern, self.dt, self.names, self.delays)

    def with_delays(self, delays: ArrayLike | None) -> Problem:
        """The same plant and pattern under other delays."""
        return assembled(self.plant, self.allowed, self.dt, self.names, delays)

    @staticmethod
    def closed_loop(G: SystemLike, pattern: PatternLike = None, *, delays: ArrayLike | None = None) -> Problem:
        """Minimize H(G, K): the map from (a, b) to (y, u) in ``y = a - G u``, ``u = b + K y``.

        In continuous time this map has an identity feedthrough, so only its H-infinity norm is finite.
        """
        dt = timebase(G=G)
        plant, u, y = _read_plant(G, dt)
        m, p = plant.shape
        a, b, control = selectors(m, p, p)
        system = _around(plant, b + control, [(-1, a), (0, b + control), (-1, a)])
        names = Names(_numbered("a", m) + _numbered("b", p), u, distinct(y + u), y)
        return assembled(Plant(system, m, p), pattern, dt, names, delays)

    @staticmethod
    def disturbance_attenuation(
        G: SystemLike,
        pattern: PatternLike = None,
        *,
        control_weight: WeightLike = 1,
        noise: WeightLike = 1,
        delays: ArrayLike | None = None,
    ) -> Problem:
        """Minimize the map from (d, n) to (y, control_weight u) in ``y = G (u + d)``, ``u = K (noise n - y)``.

        Each weight is a number, a matrix or a stable system; a scalar one applies to every channel.
        """
        dt = timebase(G=G, control_weight=control_weight, noise=noise)
        plant, u, y = _read_plant(G, dt)
        m, p = plant.shape
        effort = read_weight(control_weight, "control_weight", dt, p)
        sensor = read_weight(noise, "noise", dt, m, side="outputs")
        d, n, control = selectors(p, m, p)
        core = _around(plant, d + control, [(1, 0 * n), (0, control), (-1, n)])
        inputs, outputs = (System.static(np.eye(k), plant.discrete) for k in (p, m))
        system = diagonal([outputs, effort, outputs]) @ core @ diagonal([inputs, sensor, inputs])
        efforts = u if effort.shape[0] == p else _numbered("effort", effort.shape[0])
        names = Names(_numbered("d", p) + _numbered("n", sensor.shape[1]), u, distinct(y + efforts), y)
        return assembled(Plant(system, m, p), pattern, dt, names, delays)

    @staticmethod
    def mixed_sensitivity(
        G: SystemLike,
        pattern: PatternLike = None,
        *,
        w1: WeightLike | None = None,
        w2: WeightLike | None = None,
        w3: WeightLike | None = None,
        delays: ArrayLike | None = None,
    ) -> Problem:
        """Minimize ``[w1 S; w2 K S; w3 T]``, with ``S = (I + G K)^-1`` and ``T = I - S``, as `control.mixsyn` does.

        Each weight is a number, a matrix or a stable system; a scalar one applies to every channel. A weight that
        is None leaves its row out.
        """
        dt = timebase(G=G, w1=w1, w2=w2, w3=w3)
        plant, u, y = _read_plant(G, dt)
        m, p = plant.shape
        r, control = selectors(m, p)
        rows = {"1": (w1, (-1, r)), "2": (w2, (0, control)), "3": (w3, (1, 0 * r))}
        weights = {k: read_weight(w, f"w{k}", dt, len(row[1])) for k, (w, row) in rows.items() if w is not None}
        if not weights:
            raise InvalidProblemError("mixed_sensitivity has nothing to minimize. Give at least one of w1, w2, w3.")
        core = _around(plant, control, [*(rows[k][1] for k in weights), (-1, r)])
        system = diagonal([*weights.values(), System.static(np.eye(m), plant.discrete)]) @ core
        z = tuple(name for k, weight in weights.items() for name in _numbered(f"z{k}", weight.shape[0]))
        return assembled(Plant(system, m, p), pattern, dt, Names(_numbered("r", m), u, z, y), delays)


def assembled(plant: Plant, pattern: PatternLike, dt: Timebase, names: Names, delays: ArrayLike | None) -> Problem:
    """A problem from a plant that is already on arrays."""
    problem = object.__new__(Problem)
    shape = plant.ncon, plant.nmeas
    problem.__setstate__((plant, read_pattern(pattern, *shape), dt, names, read_delays(delays, *shape, dt)))
    return problem


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InvalidProblemError(
            f"Expected a normopt.Problem, not {type(problem).__name__}. Build one with Problem(P, nmeas, ncon) or "
            "Problem.disturbance_attenuation(G)."
        )
    return problem


def _read_plant(G: SystemLike, dt: Timebase) -> tuple[System, tuple[str, ...], tuple[str, ...]]:
    plant = read_system(G, "G", dt)
    u, y = tuple(G.input_labels), tuple(G.output_labels)
    if 0 in plant.shape or (len(y), len(u)) != plant.shape:
        raise InvalidProblemError("G needs at least one input and one output, each with a name of its own.")
    return without_hidden_modes(plant, "G"), u, y


def _around(G: System, drive: Array, outputs: Sequence[tuple[int, Array]]) -> System:
    """One copy of G, fed by ``drive @ inputs``. Each output is ``sign * (G's output) + direct @ inputs``."""
    C = np.vstack([sign * G.C if sign else np.zeros((len(direct), G.order)) for sign, direct in outputs])
    D = np.vstack([sign * G.D @ drive + direct if sign else direct for sign, direct in outputs])
    return System(G.A, G.B @ drive, C, D, G.discrete)


def _numbered(base: str, count: int) -> tuple[str, ...]:
    return tuple(f"{base}[{k}]" for k in range(count))


def distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    """The names, with underscores put before any repeat: python-control needs them unique."""
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name = "_" + name
        seen[name] = None
    return tuple(seen)
