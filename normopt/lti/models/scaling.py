"""Diagonal scalings that undo the user's choice of units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from normopt.lti.arrays import EPS, Array, block_diagonal, or_one, power_of_two
from normopt.lti.graphs import components
from normopt.lti.plant import Plant
from normopt.lti.sparse import sparse_if_cheaper
from normopt.lti.system import System

# These are the rounding errors of a state matrix, and how far they can scatter a multiple integrator, relative to it.
_BLUR = 100 * EPS
_SCATTER = 1e-2
# Poles this much slower than the middle one stand for integrators, and say nothing of the time scale.
_SLOWEST = 1e-7
# A discrete system with a rate below this is finely sampled.
_FINE = 0.05
# A gain this small beside the terms that add up to it is a zero in dense coordinates.
_CANCELLED = 1e-12


def speeds(system: System) -> Array:
    """Return the poles' distances from s = 0 or z = 1, slowest first. Integrators are left out.

    Rounding scatters a multiple integrator widely. It is recognized by the polynomial of the scattered poles, whose
    coefficients stay at the level of noise.
    """
    poles = system.poles - system.discrete
    poles = poles[np.argsort(abs(poles))]
    extent = system.extent or 1.0
    integrators = 0
    polynomial = np.ones(1)
    for count, pole in enumerate(poles[abs(poles) < _SCATTER * extent] / extent, 1):
        polynomial = np.convolve(polynomial, [1, -pole])
        if abs(polynomial[1:]).max() <= _BLUR:
            integrators = count
    return abs(poles[integrators:])


def time_scale(system: System) -> float:
    """Return a typical rate of the system, which is the geometric mean of its `speeds`.

    In discrete time the rate is 1, unless the system is finely sampled.
    """
    rates = speeds(system)
    if len(rates):
        median = rates[len(rates) // 2]
        rate = float(np.exp(np.log(rates[rates > _SLOWEST * median]).mean()))
    else:
        rate = float(abs(system.schur.T - system.discrete * np.eye(system.order)).max(initial=0)) or 1.0
    return 1.0 if system.discrete and rate > _FINE else rate


def probe_points(system: System, spread: tuple[float, ...] = (0.3, 1.0, 3.0)) -> Array:
    """Return points at the system's time scale. They lie off both axes, and so in general off its poles."""
    rate = time_scale(system)
    if system.discrete and rate == 1:
        return 1.07 * np.exp(2j * np.arctan(0.83 * np.array(spread)))
    return system.discrete + rate * (0.13 + 0.97j) * np.array(spread)


def state_scaling(system: System, rate: float) -> Array:
    """Return the powers of two d for which the states x / d balance the rows and columns of [A B; C 0]."""
    n = system.order
    if not n:
        return np.ones(0)
    whole = np.zeros((n + 1, n + 1))
    whole[:n, :n] = system.A / rate
    np.fill_diagonal(whole, 0)
    whole[:n, n] = np.linalg.norm(system.B, axis=1) / np.sqrt(rate)
    whole[n, :n] = np.linalg.norm(system.C, axis=0) / np.sqrt(rate)
    scale = lapack.dgebal(whole, scale=1, permute=0)[3]
    return scale[:n] / scale[n]


def balanced_matrix(A: Array) -> Array:
    """Balance each set of states that is coupled both ways, and return the block diagonal matrix of those blocks.

    It has the eigenvalues of A.
    """
    blocks = [A[np.ix_(states, states)] for states in components(A != 0)]
    return block_diagonal([lapack.dgebal(block, scale=1, permute=0)[0] for block in blocks])


def with_state_scaling(system: System, d: Array) -> System:
    return System(system.A * d / d[:, None], system.B / d[:, None], system.C * d, system.D, system.discrete)


def typical_gains(system: System) -> tuple[Array, Array]:
    """Return each entry's gain at the system's time scale, and the size of the terms that add up to it.

    A gain is zero where its terms cancel up to rounding.
    """
    points = probe_points(system)
    system = sparse_if_cheaper(system)
    wired = system.wiring()  # Pivoting leaves rounding errors where no path leads.
    values, terms = (entries * wired for entries in system.largest_entries(points))
    return values * (values > _CANCELLED * terms), terms


def channel_scaling(system: System) -> tuple[Array, Array]:
    """Return scalings of the outputs and inputs that bring every row and column of the response to about one."""
    gains, terms = typical_gains(system)
    # A row or column that cancels to zero is sized by its terms, so that its rounding errors are not magnified.
    gains = np.where(np.outer(gains.any(axis=1), gains.any(axis=0)), gains, terms)
    outputs = np.ones(system.shape[0])
    inputs = np.ones(system.shape[1])
    for _ in range(8):
        outputs = 1 / or_one(np.linalg.norm(gains * inputs, axis=1))
        inputs = 1 / or_one(np.linalg.norm(outputs[:, None] * gains, axis=0))
    return power_of_two(outputs), power_of_two(inputs)


@dataclass(frozen=True, eq=False)
class Units:
    """Powers of two between a user's signals and balanced ones.

    ``x = states * x'``, ``u = controls * u'``, ``y' = measurements * y``, ``z = gain * z'``. Time is left alone.
    """

    states: Array
    controls: Array
    measurements: Array
    gain: float = 1.0

    def applied(self, plant: Plant) -> Plant:
        """Convert a user's plant to the balanced units."""
        outputs = np.append(np.full(plant.nz, 1 / self.gain), self.measurements)
        scaled = plant.system.scaled(outputs, np.append(np.ones(plant.nw), self.controls))
        return Plant(with_state_scaling(scaled, self.states), plant.nmeas, plant.ncon)

    def user_gains(self, F: Array, L: Array) -> tuple[Array, Array]:
        """Convert a balanced state feedback and observer gain to the user's units."""
        return self.controls[:, None] * F / self.states, self.states[:, None] * L * self.measurements


def balance_system(G: System) -> tuple[System, Units]:
    """Balance the channels and the states of G, and return the result with its units."""
    outputs, inputs = channel_scaling(G)
    scaled = G.scaled(outputs, inputs)
    states = state_scaling(scaled, time_scale(G))
    return with_state_scaling(scaled, states), Units(states, inputs, outputs)


def balance_plant(plant: Plant) -> tuple[Plant, Units]:
    """Scale a plant so that P11, each column of P12 and each row of P21 have a gain of about one."""
    system = plant.system
    nz = plant.nz
    nw = plant.nw
    gains = typical_gains(system)[0]
    loop = gains[nz:, nw:]
    effect = np.linalg.norm(gains[:nz, nw:], axis=0)  # This is how much each control shows in z.
    exposure = np.linalg.norm(gains[nz:, :nw], axis=1)  # This is how much w shows in each measurement.
    gain = max(np.linalg.norm(gains[:nz, :nw], axis=0).max(), np.linalg.norm(gains[:nz, :nw], axis=1).max())
    if not gain:
        gain = 1 / or_one((loop / np.outer(or_one(exposure), or_one(effect))).max(initial=0))
    gain = float(power_of_two(gain))
    # A control that does not show in z, or a measurement that w does not reach, is sized by the loop instead.
    controls = gain / or_one(effect)
    measurements = 1 / or_one(exposure)
    controls = np.where(effect > 0, controls, 1 / or_one(np.linalg.norm(measurements[:, None] * loop, axis=0)))
    measurements = np.where(exposure > 0, measurements, 1 / or_one(np.linalg.norm(loop * controls, axis=1)))
    units = Units(np.ones(system.order), power_of_two(controls), power_of_two(measurements), gain)
    units = replace(units, states=state_scaling(units.applied(plant).system, time_scale(system)))
    return units.applied(plant), units
