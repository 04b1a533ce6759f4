"""The PID gains among a design's parameters: whether they describe its controller, and what sampling makes of them."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from normopt.controller.check import CheckedController
from normopt.design import Design
from normopt.lti.arrays import Array, frozen
from normopt.lti.models.sampling import END_WEIGHT, sampled
from normopt.lti.models.scaling import time_scale
from normopt.lti.system import System

# kp, ki, kd and tf, each with a row for each control and a column for each measurement.
Gains: TypeAlias = dict[str, Array]

_NAMES = ("kp", "ki", "kd", "tf")
# Gains describe a controller if the two responses agree to this share of the terms that make them up.
_SAME_RESPONSE = 1e-7
# The responses are compared at these multiples of the plant's rate, in the right half plane, where no PID has a pole.
_PROBES = np.geomspace(1e-2, 1e2, 5) * (1 + 1j)


def pid_gains(design: Design) -> Gains | None:
    """The parameters as the gains of a `PID`, if that is what they are. A term that they leave out is zero."""
    shape = design.problem.pattern.shape
    parameters = {name: np.atleast_2d(value) for name, value in design.parameters.items()}
    if not parameters or any(name not in _NAMES or value.shape != shape for name, value in parameters.items()):
        return None
    gains = {name: parameters.get(name, np.zeros(shape)) for name in _NAMES}
    return gains if are_gains_of(gains, design.measured) else None


def are_gains_of(gains: Gains, measured: CheckedController) -> bool:
    """Whether the controller is ``kp + ki / s + kd s / (tf s + 1)`` behind each link's delay.

    In discrete time, s stands for ``(z - 1) / (dt z)``.
    """
    problem = measured.check.problem
    points = _PROBES * time_scale(problem.plant.system)
    s = points[:, None, None]
    delays = 1.0
    if problem.dt:
        points = 1 + points
        z = points[:, None, None]
        s = (z - 1) / (problem.dt * z)
        delays = (1 / z) ** problem.lags
    terms = [gains["kp"], gains["ki"] / s, gains["kd"] * s / (gains["tf"] * s + 1)]
    # A filtered derivative is realized as a difference of two terms of the size of its gain at high frequency.
    lags = abs(gains["tf"]) + (problem.dt or 0)
    hidden = np.divide(abs(gains["kd"]), lags, out=np.zeros(lags.shape), where=lags > 0)
    error = abs(measured.controller.at(points) - sum(terms) * delays)
    scale = sum(map(abs, terms)) + _SAME_RESPONSE * hidden
    return bool((error <= _SAME_RESPONSE * scale.max(axis=(1, 2), keepdims=True)).all())


def sampled_gains(gains: Gains, period: float, method: str) -> Gains:
    """The gains, in the convention of discrete time, of the PID controller that this method makes of a continuous one.

    Every method turns the integral into a multiple of ``z / (z - 1)`` and a constant, which joins kp. It turns the
    filtered derivative into a multiple of ``(z - 1) / (z - pole)``, and ``pole = tf / (tf + period)`` gives the new tf.
    """
    kp = gains["kp"] - (1 - END_WEIGHT[method]) * period * gains["ki"]
    kd = np.zeros(kp.shape)
    tf = np.zeros(kp.shape)
    for i, j in np.argwhere(gains["tf"] > 0):
        speed = np.full((1, 1), 1 / gains["tf"][i, j])
        derivative = sampled(System(-speed, speed, -speed, speed, False), period, method)
        pole = derivative.A.item()
        tf[i, j] = period * pole / (1 - pole)
        kd[i, j] = gains["kd"][i, j] * derivative.D.item() * period / (1 - pole)
    return {"kp": kp, "ki": gains["ki"], "kd": kd, "tf": tf}


def as_parameters(gains: Gains, like: dict[str, Any]) -> dict[str, Any]:
    """The gains that these parameters have, and any other that is not zero. They are numbers if the parameters are."""
    numbers = not any(np.ndim(value) for value in like.values())
    names = [name for name in _NAMES if name in like or gains[name].any()]
    return {name: gains[name].item() if numbers else frozen(gains[name]) for name in names}
