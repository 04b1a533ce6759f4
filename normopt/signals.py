"""A generalized plant whose signals all have names.

The inputs and the outputs each come in groups. The first group is the default, and makes the closed loop that users
see. A goal reaches any other by name, and only then is that group carried through a design. The signals of any Delta
are the second group. `NamedPlant.complete` adds the signals that every loop has, and is the place for further ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.convert import Timebase
from normopt.lti.arrays import Array
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.plants.response import TrueG
from normopt.plants.true_plant import around_first
from normopt.plants.unmodelled import Blocks, channel_counts


@dataclass(frozen=True)
class Names:
    """The names of the signals of a generalized plant."""

    w: tuple[str, ...]
    u: tuple[str, ...]
    z: tuple[str, ...]
    y: tuple[str, ...]


@dataclass(frozen=True)
class Ports:
    """The inputs w or the outputs z, group after group."""

    names: tuple[str, ...]
    aliases: tuple[str, ...]  # a second name for each, which need not be unique
    ends: tuple[int, ...]  # how many signals there are up to the end of each group

    @staticmethod
    def of(names: tuple[str, ...]) -> Ports:
        return Ports(names, names, (len(names),))

    @property
    def defaults(self) -> int:
        return self.ends[0]

    def extended(self, names: tuple[str, ...], aliases: tuple[str, ...] | None = None) -> Ports:
        """With one more group. A name that is taken stays with the signal that had it."""
        taken = distinct(self.names + names)[len(self.names) :]
        return Ports(self.names + taken, self.aliases + (aliases or names), (*self.ends, len(self.names) + len(names)))

    def split_off(self, count: int) -> tuple[Ports, Array]:
        """With the first so many signals as a group of their own, behind the defaults; and the new order."""
        order = np.r_[count : self.defaults, :count, self.defaults : len(self.names)]
        names, aliases = (tuple(labels[k] for k in order) for labels in (self.names, self.aliases))
        return Ports(distinct(names), aliases, (self.defaults - count, *self.ends)), order

    def without_last_defaults(self, count: int) -> Ports:
        kept = np.r_[: self.defaults - count, self.defaults : len(self.names)]
        names, aliases = (tuple(labels[k] for k in kept) for labels in (self.names, self.aliases))
        return Ports(names, aliases, tuple(end - count for end in self.ends))

    def called(self, name: object) -> list[int]:
        """The signals with this name, from the first group that has any. "u" stands for all of u[0], u[1]..."""
        for start, end in zip((0, *self.ends), self.ends, strict=False):
            known = [(k, labels[k]) for labels in (self.names, self.aliases) for k in range(start, end)]
            exact = [k for k, label in known if label == name]
            if matches := exact[:1] or sorted({k for k, label in known if label.startswith(f"{name}[")}):
                return matches
        return []

    def covering(self, count: int) -> int:
        """The number of signals in the groups that hold the first `count`."""
        return min(end for end in self.ends if end >= count)


class Truth(NamedTuple):
    """A true G, and the plant without it. The frame's last default outputs drive G, and G its last such inputs."""

    frame: NamedPlant
    G: TrueG


@dataclass(frozen=True, eq=False)
class NamedPlant:
    """A plant with all of its inputs and outputs. Its measurements pass through `model`."""

    plant: Plant
    inputs: Ports
    outputs: Ports
    controls: tuple[str, ...]
    measurements: tuple[str, ...]
    dt: Timebase
    model: InternalModel
    blocks: Blocks = ()  # those of Delta
    truth: Truth | None = None  # with it, `plant` is only a model

    @staticmethod
    def of(system: System, names: Names, dt: Timebase, model: InternalModel | None = None) -> NamedPlant:
        """The plant with only its default signals. The model is the identity unless one is given."""
        plant = Plant(system, len(names.y), len(names.u))
        model = model or InternalModel.identity(plant.nmeas, plant.discrete)
        return NamedPlant(plant, Ports.of(names.w), Ports.of(names.z), names.u, names.y, dt, model)

    def with_outputs(
        self, names: tuple[str, ...], C: Array, D: Array, aliases: tuple[str, ...] | None = None
    ) -> NamedPlant:
        """With one more group of outputs, given by their rows."""
        P, nz = self.plant.system, self.plant.nz
        system = replace(P, C=np.insert(P.C, nz, C, axis=0), D=np.insert(P.D, nz, D, axis=0))
        return replace(self, plant=replace(self.plant, system=system), outputs=self.outputs.extended(names, aliases))

    def with_inputs(self, names: tuple[str, ...], B: Array, D: Array) -> NamedPlant:
        """With one more group of inputs, given by their columns."""
        P, nw = self.plant.system, self.plant.nw
        system = replace(P, B=np.insert(P.B, [nw], B, axis=1), D=np.insert(P.D, [nw], D, axis=1))
        return replace(self, plant=replace(self.plant, system=system), inputs=self.inputs.extended(names))

    def with_tracking_outputs(self, C: Array, D: Array) -> NamedPlant:
        """With the plant's outputs y, the controls u and the errors e of a tracking loop, given by their rows."""
        errors = numbered("e", self.plant.nmeas)
        aliases = numbered("y", self.plant.nmeas) + numbered("u", self.plant.ncon) + errors
        return self.with_outputs(self.measurements + self.controls + errors, C, D, aliases)

    def with_delta(self, blocks: Blocks) -> NamedPlant:
        """With these blocks around what were its first outputs and inputs."""
        if not blocks:
            return self
        read, driven = channel_counts(blocks)
        outputs, rows = self.outputs.split_off(read)
        inputs, columns = self.inputs.split_off(driven)
        plant = self.plant
        system = plant.system[np.r_[rows, -plant.nmeas : 0], np.r_[columns, -plant.ncon : 0]]
        return replace(self, plant=replace(plant, system=system), inputs=inputs, outputs=outputs, blocks=blocks)

    def ports_first(self, system: System, shape: tuple[int, int]) -> System:
        """For a frame around a G of this shape: a system with the frame's first signals, with those of G in front."""
        m, p = shape
        nz, nw = self.outputs.defaults, self.inputs.defaults
        return system[
            np.r_[nz - p : nz, : nz - p, nz : system.shape[0]], np.r_[nw - m : nw, : nw - m, nw : system.shape[1]]
        ]

    def around(self, G: System) -> NamedPlant:
        """For a frame: the plant with this G in it."""
        m, p = G.shape
        plant = replace(self.plant, system=around_first(self.ports_first(self.plant.system, G.shape), G))
        inputs, outputs = self.inputs.without_last_defaults(m), self.outputs.without_last_defaults(p)
        return replace(self, plant=plant, inputs=inputs, outputs=outputs)

    def around_true(self, G: TrueG) -> NamedPlant:
        return replace(self.around(G.model), truth=Truth(self, G))

    @property
    def uncertain_channel(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The outputs that Delta reads, and the inputs that it drives."""
        read, driven = channel_counts(self.blocks)
        nz, nw = self.outputs.defaults, self.inputs.defaults
        return tuple(range(nz, nz + read)), tuple(range(nw, nw + driven))

    @property
    def is_tracking(self) -> bool:
        """Whether it has the `with_tracking_outputs`. Ask the plant that a builder has made, not its `complete`."""
        return len(self.outputs.ends) > 1 + bool(self.blocks)

    @cached_property
    def complete(self) -> NamedPlant:
        """With the controls and the measurements as outputs, and with an input that adds to each of them.

        A tracking loop has most of these already: its reference is what adds to the measurements.
        """
        signals = self
        if not self.is_tracking:
            P, nz = self.plant.system, self.plant.nz
            m, p = self.plant.nmeas, self.plant.ncon
            C = np.vstack([np.zeros((p, P.order)), P.C[nz:]])
            D = np.vstack([np.eye(p, P.shape[1], k=self.plant.nw), P.D[nz:]])
            signals = signals.with_outputs(self.controls + self.measurements, C, D)
            if not self.model.order:  # noise would reach the controller's integrators, and not the weight's
                D = np.vstack([np.zeros((nz + p, m)), np.eye(m), np.eye(m)])
                signals = signals.with_inputs(self.measurements, np.zeros((P.order, m)), D)
        P, nw = signals.plant.system, signals.plant.nw
        signals = signals.with_inputs(self.controls, P.B[:, nw:], P.D[:, nw:])
        if self.model.order and not self.is_tracking:
            return signals
        return signals._with_loop_breaks(self._at_measurements)

    @property
    def _at_measurements(self) -> tuple[int, ...]:
        """The inputs of the `complete` loop that add to the measurements."""
        first = 0 if self.is_tracking else self.plant.nw
        return tuple(range(first, first + self.plant.nmeas))

    def _with_loop_breaks(self, at_measurements: tuple[int, ...]) -> NamedPlant:
        """With outputs that give ``S - I/2``, from the inputs that add to the controls and to the measurements."""
        P, nz, nw = self.plant.system, self.plant.nz, self.plant.nw
        p, m = self.plant.ncon, self.plant.nmeas
        # Both kinds of loop end with the outputs (controls, measurements), and with the inputs at the controls.
        C, D = P.C[nz - p - m : nz], P.D[nz - p - m : nz].copy()
        D[:p, nw - p : nw] -= np.eye(p) / 2
        D[p:, at_measurements] -= np.eye(m) / 2
        return self.with_outputs(numbered("break_u", p) + numbered("break_y", m), C, D)

    def loop_breaks(self, side: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The outputs and the inputs of the `complete` loop that give ``S - I/2``, at the "inputs" or the "outputs"."""
        nz, nw = self.complete.plant.loop_shape
        p, m = self.plant.ncon, self.plant.nmeas
        if side == "inputs":
            return tuple(range(nz - m - p, nz - m)), tuple(range(nw - p, nw))
        return tuple(range(nz - m, nz)), self._at_measurements

    def first(self, nz: int, nw: int) -> tuple[Plant, Names]:
        """The plant with only its first outputs and inputs, and their names."""
        plant = self.plant
        if nz > plant.nz or nw > plant.nw:
            return self.complete.first(nz, nw)
        names = Names(self.inputs.names[:nw], self.controls, self.outputs.names[:nz], self.measurements)
        if (nz, nw) == (plant.nz, plant.nw):
            return plant, names
        rows = np.r_[:nz, plant.nz : plant.nz + plant.nmeas]
        columns = slice(None) if nw == plant.nw else np.r_[:nw, plant.nw : plant.nw + plant.ncon]
        return replace(plant, system=plant.system[rows, columns]), names

    def with_dynamics(self, system: System, dt: Timebase, model: InternalModel) -> NamedPlant:
        """The same signals on another system, whose last states are those of `model`."""
        plant = replace(self.plant, system=model.measured(system))
        return replace(self, plant=plant, dt=dt, model=model, truth=None)

    def with_model(self, model: InternalModel) -> NamedPlant:
        """With another internal model of the same poles."""
        if self.truth is not None:
            return self.truth.frame.with_model(model).around_true(self.truth.G)
        return self.with_dynamics(self.plant.system, self.dt, model)


def numbered(base: str, count: int) -> tuple[str, ...]:
    return tuple(f"{base}[{k}]" for k in range(count))


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """The names, with underscores put before any repeat: python-control needs them unique."""
    seen: dict[str, None] = {}
    for name in names:
        while name in seen:
            name = "_" + name
        seen[name] = None
    return tuple(seen)
