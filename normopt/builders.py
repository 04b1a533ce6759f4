"""The generalized plants behind `Problem` and its static methods, which document them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import control as ct
import numpy as np

from normopt.convert import (
    SystemLike,
    Timebase,
    WeightLike,
    read_system,
    read_weight,
    shared_timebase,
    timebase,
    whole_number,
    without_hidden_modes,
)
from normopt.errors import InvalidProblemError
from normopt.lti.arrays import selectors
from normopt.lti.augment import around, internal_model, tracking
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.plant import Plant
from normopt.lti.system import System, diagonal
from normopt.plants.dead_time import DeadTime, read_delayed
from normopt.plants.measured import FrequencyData, read_data
from normopt.plants.response import TrueG
from normopt.plants.unmodelled import Unmodelled, UnmodelledLike, read_blocks, read_unmodelled, with_unmodelled
from normopt.signals import NamedPlant, Names, distinct, numbered

PlantLike: TypeAlias = SystemLike | DeadTime | ct.FrequencyResponseData | FrequencyData


def generalized(P: SystemLike, nmeas: int, ncon: int, uncertainty: Any) -> NamedPlant:
    """A generalized plant that the user has built."""
    if isinstance(P, DeadTime | FrequencyData | ct.FrequencyResponseData):
        raise InvalidProblemError(
            "P must be rational. Dead time and measured data are for the G of a builder, such as "
            "Problem.mixed_sensitivity."
        )
    dt = timebase(P=P)
    system = read_system(P, "P", dt)
    nmeas = whole_number(nmeas, "nmeas")
    ncon = whole_number(ncon, "ncon")
    if nmeas >= system.shape[0] or ncon >= system.shape[1]:
        raise InvalidProblemError(
            f"P has {system.shape[0]} outputs and {system.shape[1]} inputs, so nmeas={nmeas} and ncon={ncon} leave "
            "no closed loop. P needs inputs (w, u) and outputs (z, y); for a plain plant G, use a builder such "
            "as Problem.disturbance_attenuation."
        )
    inputs = tuple(P.input_labels)
    outputs = tuple(P.output_labels)
    if (len(outputs), len(inputs)) != system.shape:
        raise InvalidProblemError("Two inputs or two outputs of P have the same name. Give each its own.")
    names = Names(inputs[:-ncon], inputs[-ncon:], outputs[:-nmeas], outputs[-nmeas:])
    blocks = read_blocks(uncertainty, (len(names.z), len(names.w)))
    return NamedPlant.of(without_hidden_modes(system, "P"), names, dt).with_delta(blocks)


@dataclass(frozen=True, eq=False)
class _Process:
    """The user's G with its names, and any unmodelled dynamics."""

    G: System  # for the scales: without any dead times, or the rough model of data
    truth: TrueG | None
    controls: tuple[str, ...]
    measurements: tuple[str, ...]
    dt: Timebase
    unmodelled: list[Unmodelled]

    @staticmethod
    def read(G: PlantLike, uncertainty: UnmodelledLike, **weights: Any) -> _Process:
        """The weights have a say in the time base."""
        unmodelled = read_unmodelled(uncertainty)
        weights |= {f"uncertainty {k}": item.weight for k, item in enumerate(unmodelled)}
        G = FrequencyData(G) if isinstance(G, ct.FrequencyResponseData) else G
        named = G.frd if isinstance(G, FrequencyData) else G.G if isinstance(G, DeadTime) else G
        truth: TrueG | None = None
        if isinstance(G, FrequencyData):
            dt = shared_timebase({"G": named.dt or 0, "the weights": timebase(**weights)})
            truth = read_data(G, dt)
            plant = truth.model
        else:
            dt = timebase(G=named, **weights)
            plant = read_system(named, "G", dt)
        u = tuple(named.input_labels)
        y = tuple(named.output_labels)
        if 0 in plant.shape or (len(y), len(u)) != plant.shape:
            raise InvalidProblemError("G needs at least one input and one output, each with a name of its own.")
        if truth is None:
            plant = without_hidden_modes(plant, "G")
        if isinstance(G, DeadTime):
            dt = shared_timebase({"G": 0, "the weights": dt})
            truth = read_delayed(plant, np.asarray(G.dead_times))
        return _Process(plant, truth, u, y, dt, unmodelled)

    def built(
        self,
        connect: Callable[[Plant], System],
        w: tuple[str, ...],
        z: tuple[str, ...],
        model: InternalModel | None = None,
    ) -> NamedPlant:
        """`connect` puts the loop with these signals around G, and passes the other signals of G through first.

        With a `model` it is a tracking loop, whose plain signals stand between z and the measurements.
        """
        m, p = self.G.shape
        G = Plant(self.G, m, p)
        if self.truth is not None:  # The loop is built around a gap, whose two ends are further signals.
            G = Plant(System.static(np.roll(np.eye(m + p), p, axis=0), self.G.discrete), m, p)
        to_gap, from_gap = G.loop_shape
        G, blocks = with_unmodelled(G, self.unmodelled, self.dt)
        z = numbered("to_delta", G.nz - to_gap) + z + numbered("to_G", to_gap)
        w = numbered("from_delta", G.nw - from_gap) + w + numbered("from_G", from_gap)
        system = connect(G)
        if self.truth is not None:
            rows = np.r_[to_gap : len(z), :to_gap, len(z) : system.shape[0]]
            system = system[rows, np.r_[from_gap : len(w), :from_gap, len(w) : system.shape[1]]]
        names = Names(w, self.controls, z, self.measurements)
        if model is None:
            signals = NamedPlant.of(system, names, self.dt)
        else:
            signals = NamedPlant.of(system[np.r_[: len(z), -m:0], :], names, self.dt, model)
            signals = signals.with_tracking_outputs(system.C[len(z) : -m], system.D[len(z) : -m])
        signals = signals.with_delta(blocks)
        return signals if self.truth is None else signals.around_true(self.truth)


def closed_loop(G: PlantLike, uncertainty: UnmodelledLike) -> NamedPlant:
    """From (a, b) to (y, u) in ``y = a - G u``, ``u = b + K y``."""
    process = _Process.read(G, uncertainty)
    m, p = process.G.shape
    a, b, control = selectors(m, p, p)
    connect = partial(around, drive=b + control, outputs=[(-1, a), (0, b + control), (-1, a)])
    outputs = distinct(process.measurements + process.controls)
    return process.built(connect, numbered("a", m) + numbered("b", p), outputs)


def disturbance_attenuation(
    G: PlantLike, control_weight: WeightLike, noise: WeightLike, uncertainty: UnmodelledLike
) -> NamedPlant:
    """From (d, n) to (y, control_weight u) in ``y = G (u + d)``, ``u = K (noise n - y)``."""
    process = _Process.read(G, uncertainty, control_weight=control_weight, noise=noise)
    m, p = process.G.shape
    effort = read_weight(control_weight, "control_weight", process.dt, p)
    sensor = read_weight(noise, "noise", process.dt, m, side="outputs")
    d, n, control = selectors(p, m, p)

    def identity(count: int) -> System:
        return System.static(np.eye(count), process.G.discrete)

    def connect(G: Plant) -> System:
        loop = around(G, d + control, [(1, 0 * n), (0, control), (-1, n)])
        if not _is_identity(effort):
            loop = diagonal([identity(G.nz + m), effort, identity(m)]) @ loop
        return loop if _is_identity(sensor) else loop @ diagonal([identity(G.nw + p), sensor, identity(p)])

    efforts = process.controls if effort.shape[0] == p else numbered("effort", effort.shape[0])
    inputs = numbered("d", p) + numbered("n", sensor.shape[1])
    return process.built(connect, inputs, distinct(process.measurements + efforts))


def _is_identity(weight: System) -> bool:
    """A large plant is spared the product with such a weight, which is the default."""
    return not weight.order and np.array_equal(weight.D, np.eye(len(weight.D)))


def mixed_sensitivity(G: PlantLike, given: Mapping[int, WeightLike | None], uncertainty: UnmodelledLike) -> NamedPlant:
    """From r to ``[w1 S; w2 K S; w3 T]``, for the weights by their numbers. It also has the outputs y, u and e."""
    process = _Process.read(G, uncertainty, **{f"w{k}": weight for k, weight in given.items()})
    m, p = process.G.shape
    weights = {
        k: read_weight(weight, f"w{k}", process.dt, p if k == 2 else m, marginal=k == 1)
        for k, weight in given.items()
        if weight is not None and not _is_empty(weight)
    }
    if not weights:
        raise InvalidProblemError("mixed_sensitivity has nothing to minimize. Give at least one of w1, w2, w3.")
    z = tuple(name for k, weight in weights.items() for name in numbered(f"z{k}", weight.shape[0]))
    model = internal_model(weights.get(1), process.G)
    return process.built(partial(tracking, weights=weights, model=model), numbered("r", m), z, model)


def _is_empty(weight: Any) -> bool:
    """Whether the weight is MATLAB's ``[]``."""
    return isinstance(weight, list | tuple | np.ndarray) and not np.array(weight, dtype=object).size
