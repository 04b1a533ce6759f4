"""The generalized plants behind `Problem` and its static methods, which document them."""

from __future__ import annotations

from collections.abc import Mapping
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
from normopt.lti.augment import around, tracking
from normopt.lti.system import System, diagonal
from normopt.signals import NamedPlant, Names, distinct, numbered


def generalized(P: SystemLike, nmeas: int, ncon: int) -> NamedPlant:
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
    return NamedPlant.of(without_hidden_modes(system, "P"), names, dt)


def closed_loop(G: SystemLike) -> NamedPlant:
    """From (a, b) to (y, u) in ``y = a - G u``, ``u = b + K y``."""
    dt = timebase(G=G)
    plant, u, y = _read_plant(G, dt)
    m, p = plant.shape
    a, b, control = selectors(m, p, p)
    system = around(plant, b + control, [(-1, a), (0, b + control), (-1, a)])
    return NamedPlant.of(system, Names(numbered("a", m) + numbered("b", p), u, distinct(y + u), y), dt)


def disturbance_attenuation(G: SystemLike, control_weight: WeightLike, noise: WeightLike) -> NamedPlant:
    """From (d, n) to (y, control_weight u) in ``y = G (u + d)``, ``u = K (noise n - y)``."""
    dt = timebase(G=G, control_weight=control_weight, noise=noise)
    plant, u, y = _read_plant(G, dt)
    m, p = plant.shape
    effort = read_weight(control_weight, "control_weight", dt, p)
    sensor = read_weight(noise, "noise", dt, m, side="outputs")
    d, n, control = selectors(p, m, p)
    core = around(plant, d + control, [(1, 0 * n), (0, control), (-1, n)])
    inputs = System.static(np.eye(p), plant.discrete)
    outputs = System.static(np.eye(m), plant.discrete)
    system = diagonal([outputs, effort, outputs]) @ core @ diagonal([inputs, sensor, inputs])
    efforts = u if effort.shape[0] == p else numbered("effort", effort.shape[0])
    names = Names(numbered("d", p) + numbered("n", sensor.shape[1]), u, distinct(y + efforts), y)
    return NamedPlant.of(system, names, dt)


def mixed_sensitivity(G: SystemLike, given: Mapping[int, WeightLike | None]) -> NamedPlant:
    """From r to ``[w1 S; w2 K S; w3 T]``, for the weights by their numbers. It also has the outputs y, u and e."""
    dt = timebase(G=G, **{f"w{k}": weight for k, weight in given.items()})
    plant, u, y = _read_plant(G, dt)
    m, p = plant.shape
    weights = {
        k: read_weight(weight, f"w{k}", dt, p if k == 2 else m, marginal=k == 1)
        for k, weight in given.items()
        if weight is not None and not _is_empty(weight)
    }
    if not weights:
        raise InvalidProblemError("mixed_sensitivity has nothing to minimize. Give at least one of w1, w2, w3.")
    z = tuple(name for k, weight in weights.items() for name in numbered(f"z{k}", weight.shape[0]))
    system, model = tracking(plant, weights)
    weighted = NamedPlant.of(system[np.r_[: len(z), -m:0], :], Names(numbered("r", m), u, z, y), dt, model)
    return weighted.with_tracking_outputs(system.C[len(z) : -m], system.D[len(z) : -m])


def _read_plant(G: SystemLike, dt: Timebase) -> tuple[System, tuple[str, ...], tuple[str, ...]]:
    """G without its hidden modes, and the names of its inputs and of its outputs."""
    plant = read_system(G, "G", dt)
    u = tuple(G.input_labels)
    y = tuple(G.output_labels)
    if 0 in plant.shape or (len(y), len(u)) != plant.shape:
        raise InvalidProblemError("G needs at least one input and one output, each with a name of its own.")
    return without_hidden_modes(plant, "G"), u, y


def _is_empty(weight: Any) -> bool:
    """Whether the weight is MATLAB's ``[]``."""
    return isinstance(weight, list | tuple | np.ndarray) and not np.array(weight, dtype=object).size
