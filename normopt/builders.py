"""The generalized plants behind `Problem` and its static methods, which document them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from normopt.convert import (
    SystemLike,
    Timebase,
    WeightLike,
    read_system,
    read_weight,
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
from normopt.plants.unmodelled import Unmodelled, UnmodelledLike, read_blocks, read_unmodelled, with_unmodelled
from normopt.signals import NamedPlant, Names, distinct, numbered


def generalized(P: SystemLike, nmeas: int, ncon: int, uncertainty: Any) -> NamedPlant:
    """A generalized plant that the user has built."""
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

    G: System
    controls: tuple[str, ...]
    measurements: tuple[str, ...]
    dt: Timebase
    unmodelled: list[Unmodelled]

    @staticmethod
    def read(G: SystemLike, uncertainty: UnmodelledLike, **weights: Any) -> _Process:
        """The weights have a say in the time base."""
        unmodelled = read_unmodelled(uncertainty)
        weights |= {f"uncertainty {k}": item.weight for k, item in enumerate(unmodelled)}
        dt = timebase(G=G, **weights)
        plant = read_system(G, "G", dt)
        u = tuple(G.input_labels)
        y = tuple(G.output_labels)
        if 0 in plant.shape or (len(y), len(u)) != plant.shape:
            raise InvalidProblemError("G needs at least one input and one output, each with a name of its own.")
        return _Process(without_hidden_modes(plant, "G"), u, y, dt, unmodelled)

    def built(
        self,
        connect: Callable[[Plant], System],
        w: tuple[str, ...],
        z: tuple[str, ...],
        model: InternalModel | None = None,
    ) -> NamedPlant:
        """`connect` puts the loop with these signals around G, and passes the signals of Delta through first.

        With a `model` it is a tracking loop, whose plain signals stand between z and the measurements.
        """
        G, blocks = with_unmodelled(Plant(self.G, *self.G.shape), self.unmodelled, self.dt)
        system = connect(G)
        z, w = numbered("to_delta", G.nz) + z, numbered("from_delta", G.nw) + w
        names = Names(w, self.controls, z, self.measurements)
        signals = NamedPlant.of(system[np.r_[: len(z), -G.nmeas : 0], :], names, self.dt, model)
        if model is not None:
            signals = signals.with_tracking_outputs(system.C[len(z) : -G.nmeas], system.D[len(z) : -G.nmeas])
        return signals.with_delta(blocks)


def closed_loop(G: SystemLike, uncertainty: UnmodelledLike) -> NamedPlant:
    """From (a, b) to (y, u) in ``y = a - G u``, ``u = b + K y``."""
    process = _Process.read(G, uncertainty)
    m, p = process.G.shape
    a, b, control = selectors(m, p, p)
    connect = partial(around, drive=b + control, outputs=[(-1, a), (0, b + control), (-1, a)])
    outputs = distinct(process.measurements + process.controls)
    return process.built(connect, numbered("a", m) + numbered("b", p), outputs)


def disturbance_attenuation(
    G: SystemLike, control_weight: WeightLike, noise: WeightLike, uncertainty: UnmodelledLike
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
        core = around(G, d + control, [(1, 0 * n), (0, control), (-1, n)])
        after = diagonal([identity(G.nz + m), effort, identity(m)])
        return after @ core @ diagonal([identity(G.nw + p), sensor, identity(p)])

    efforts = process.controls if effort.shape[0] == p else numbered("effort", effort.shape[0])
    inputs = numbered("d", p) + numbered("n", sensor.shape[1])
    return process.built(connect, inputs, distinct(process.measurements + efforts))


def mixed_sensitivity(G: SystemLike, given: Mapping[int, WeightLike | None], uncertainty: UnmodelledLike) -> NamedPlant:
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
