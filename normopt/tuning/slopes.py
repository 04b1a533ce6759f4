"""Norms, responses and poles of a closed loop, with their gradients by the controller's matrices.

The controller ``[[D, C], [B, A]]`` is a static gain on the plant with the controller's states appended. A change dK of
that gain changes the loop by ``T2 dK T3`` at first order, where T2 and T3 share the loop's states. The gradients of the
cuts here are matrices in the shape of the gain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from normopt.lti.arrays import Array, adjoint, largest_gains, or_one, two_by_two
from normopt.lti.domain import boundary_points, to_half_plane
from normopt.lti.norms import gramians, h2_norm, stable_gradient
from normopt.lti.plant import Plant
from normopt.lti.simulation import pulse_blocks
from normopt.lti.system import System, diagonal
from normopt.solvers.sqp import Cuts
from normopt.specs.specification import Limits

# Gains above this share of the peak are cuts: at a local peak, and at a point of the scan.
_NEAR_PEAK = 0.6
_NEAR_SCAN = 0.9
_MOST_CUTS = 40
# Points a decade in the scan.
_PER_DECADE = 8
# Eigenvectors are used while their condition number is below this.
_DIAGONALIZABLE = 1e7


def appended(plant: Plant, order: int) -> Plant:
    """The plant with a controller's states, whose values it measures and whose changes it controls."""
    eye = np.eye(order)
    return Plant(
        diagonal([plant.system, System(0 * eye, eye, eye, 0 * eye, plant.discrete)]),
        plant.nmeas + order,
        plant.ncon + order,
    )


@dataclass(frozen=True, eq=False)
class Loop:
    """``[T1, T2; T3, T4]`` under one gain."""

    plant: Plant

    @staticmethod
    def of(plant: Plant, gain: Array) -> Loop:
        P, nz, nw = plant.system, plant.nz, plant.nw
        D22 = P.D[nz:, nw:]
        through = np.linalg.inv(np.eye(len(gain)) - gain @ D22) if D22.any() else np.eye(len(gain))
        u = through @ gain @ np.hstack([P.C[nz:], P.D[nz:, :nw]])
        into, out, n = P.B[:, nw:], P.D[:, nw:], P.order
        B, D = (
            np.hstack([P.B[:, :nw] + into @ u[:, n:], into @ through]),
            np.hstack([P.D[:, :nw] + out @ u[:, n:], out @ through]),
        )
        return Loop(replace(plant, system=System(P.A + into @ u[:, :n], B, P.C + out @ u[:, :n], D, P.discrete)))

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        return tuple(np.linalg.eig(self.plant.system.A))  # type: ignore[return-value]

    @cached_property
    def _residues(self) -> tuple[Array, Array] | None:
        system, V = self.plant.system, self.modes[1]
        try:
            inverse = np.linalg.inv(V)
        except np.linalg.LinAlgError:
            return None
        # The condition number for the best scaling of the states, nearly.
        return (system.C @ V, inverse @ system.B) if (abs(inverse) @ abs(V)).max(initial=0) < _DIAGONALIZABLE else None

    def response(self, frequencies: Array, whole: bool = False) -> Array:
        """Of T1 alone, or of all four."""
        system = self.plant.system
        rows, columns = (slice(None), slice(None)) if whole else (slice(self.plant.nz), slice(self.plant.nw))
        if self._residues is None:
            return (system.triangular[rows, columns] if whole else self._T1).response(frequencies)
        points = boundary_points(np.minimum(frequencies, 1e150), system.discrete)
        left, right = self._residues
        return (
            system.D[rows, columns] + (left[rows] / (points[:, None] - self.modes[0])[:, None, :]) @ right[:, columns]
        )

    @cached_property
    def _T1(self) -> System:
        return self.plant.P11

    def sides(self, frequencies: Array) -> tuple[Array, Array, Array]:
        values, nz, nw = self.response(frequencies, whole=True), self.plant.nz, self.plant.nw
        return values[:, :nz, :nw], values[:, :nz, nw:], values[:, nz:, :nw]

    @cached_property
    def scan(self) -> Array:
        """A fixed lattice past all poles, both ends of the axis, and the resonances."""
        poles = to_half_plane(self.modes[0], self.plant.discrete) if self.plant.system.order else -np.ones(1)
        low, high = np.log10(np.clip([abs(poles).min() / 5, abs(poles).max() * 5], 1e-14, 1e14)) * _PER_DECADE
        sharp = poles[poles.imag > 2 * abs(poles.real)]
        flanks = (sharp.imag[:, None] + sharp.real[:, None] * np.array([-1, 0, 1])).ravel()
        return np.unique(
            np.concatenate([[0, np.inf], 10 ** (np.arange(np.floor(low), high + 1) / _PER_DECADE), flanks])
        )


def energy(loop: Loop) -> Cuts:
    """The H2 norm. In continuous time the form must keep the feedthrough at zero."""
    plant = loop.plant
    value = h2_norm(T1 := plant.P11)

    def gradients() -> Array:
        g = stable_gradient(plant, T1)
        if plant.discrete:
            return g.D[None] / (value or 1.0)
        V = T1.schur.V
        direct = plant.P12.D.T @ T1.C @ V @ gramians(T1)[0] @ V.T @ plant.P21.C.T
        return ((g.C - plant.P12.D.T @ T1.C) @ g.B + direct)[None] / (value or 1.0)

    return Cuts(np.array([value]), np.zeros(1), np.zeros(1), gradients)


def peaks(loop: Loop, band: tuple[float, float]) -> Cuts:
    """The singular values near the peak gain: at each local peak, and at the points of the scan."""
    scan = np.unique(np.clip(loop.scan, *band))
    heights = largest_gains(loop.response(scan))
    padded = np.pad(heights, 1)
    tops = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]) & (heights > _NEAR_PEAK * heights.max()))
    tops = tops[np.argsort(-heights[tops])][: _MOST_CUTS // 2]
    inner = tops[(tops > 0) & (tops < len(scan) - 1 - np.isinf(scan[-1]))]
    others = np.setdiff1d(np.append(np.flatnonzero(heights >= _NEAR_SCAN * heights.max()), tops), inner)
    others = np.union1d(others[:: 1 + len(others) // _MOST_CUTS], np.setdiff1d(tops, inner))
    at = np.append(_summits(loop, scan, heights, inner), scan[others])
    U, values, Vh = np.linalg.svd(loop.response(at), full_matrices=False)
    near = values >= np.where(np.arange(len(at)) < len(inner), _NEAR_PEAK, _NEAR_SCAN)[:, None] * values.max()
    f, k = np.nonzero(near | (values == values.max()))

    def gradients() -> Array:
        _, T2, T3 = loop.sides(at)
        return ((adjoint(U) @ T2)[f, k][:, :, None] * (T3 @ adjoint(Vh))[f, :, k][:, None, :]).real

    return Cuts(values[f, k], 2.0 * k + (f < len(inner)), np.log(np.clip(at[f], 1e-99, 1e99)), gradients)


def _summits(loop: Loop, scan: Array, heights: Array, tops: Array) -> Array:
    """The frequencies of these local peaks, by successive parabolas."""
    x, y = (values[tops[:, None] + np.arange(-1, 2)] for values in (scan, heights))
    for share in (0.15, 0.1, 0.0) if len(tops) else ():
        before, after = x[:, 1] - x[:, 0], x[:, 2] - x[:, 1]
        rise, fall = (y[:, 1] - y[:, 0]) / before, (y[:, 1] - y[:, 2]) / after
        shift = (rise * after - fall * before) / (2 * np.maximum(rise + fall, 1e-300))
        vertex = x[:, 1] + np.clip(shift, -2 * before, 2 * after)
        vertex = np.clip(vertex, (scan[tops - 1] + scan[tops] / 100) / 1.01, scan[tops + 1])
        x = vertex[:, None] + (share * np.minimum((before + after) / 2, vertex))[:, None] * np.arange(-1, 2)
        y = largest_gains(loop.response(x.ravel())).reshape(x.shape) if share else y
    return x[:, 1]


def swing(loop: Loop) -> Cuts:
    """The absolute sum of each row's pulse response, whose largest is the L1 norm.

    Past some 6,000 steps it is only bounded, and the gradient leaves that tail out.
    """
    T1, blocks = loop.plant.P11, []
    for block, tail in pulse_blocks(T1):
        blocks.append(block)
        if tail.sum() <= 1e-7 * abs(blocks[0]).sum() or len(blocks) > 100:
            break
    pulses = np.concatenate(blocks)

    def gradients() -> Array:
        signs = np.fft.rfft(np.sign(pulses), 2 * len(pulses), axis=0)
        _, T2, T3 = loop.sides(np.tan(np.linspace(0, np.pi / 2, len(signs))))
        pulled = (signs @ adjoint(T3)).conj() * np.r_[0.5, np.ones(len(signs) - 2), 0.5][:, None, None]
        return np.einsum("fza,fzb->zab", T2, pulled).real / len(pulses)

    return Cuts(abs(pulses).sum(axis=(0, 2)) + tail.sum(), np.arange(T1.shape[0]), np.zeros(T1.shape[0]), gradients)


def step_excess(loop: Loop, rule: Limits) -> Cuts:
    """By how much the step response passes its limits, where it is closest to them."""
    rule = rule.sharpened(T1 := loop.plant.P11, _MOST_CUTS // 2)
    plant, times, values = loop.plant, rule.probe.points, rule.probe.read(T1)
    excess = np.stack([values - rule.upper, rule.lower - values])
    chosen = np.argsort(-excess, axis=None)[
        : min(np.isfinite(excess).sum(), excess.size if rule.steady else _MOST_CUTS)
    ]
    side, t, i, j = np.unravel_index(chosen, excess.shape)

    def gradients() -> Array:
        if rule.steady:
            _, T2, T3 = (part[0].real for part in loop.sides(np.zeros(1)))
            return (1 - 2 * side)[:, None, None] * T2[i][:, :, None] * T3.T[j][:, None, :]
        return np.array(
            [(1 - 2 * own) * _step_gradient(plant, times[k], a, b) for own, k, a, b in zip(side, t, i, j, strict=True)]
        )

    labels = np.ravel_multi_index((side, 0 * t if rule.held else t, i, j), excess.shape)
    return Cuts(excess.ravel()[chosen], labels.astype(float), times[t] if rule.held else 0.0 * t, gradients)


def _step_gradient(plant: Plant, time: float, row: int, column: int) -> Array:
    """The step is one more state. The corner of a doubled matrix's exponential, or power, is the derivative of one."""
    P, nz, nw, n = plant.system, plant.nz, plant.nw, plant.system.order + 1
    M, out = np.zeros((n, n)), np.append(P.C[row], P.D[row, column])
    M[:-1, :-1], M[:-1, -1], M[-1, -1] = P.A, P.B[:, column], P.discrete
    doubled = two_by_two(M.T, np.outer(out, np.eye(n)[-1]), 0 * M, M.T)
    flow = np.linalg.matrix_power(doubled, round(time)) if P.discrete else la.expm(time * doubled)
    measured = np.column_stack([P.C[nz:], P.D[nz:, column]])
    return (P.B[:, nw:].T @ flow[: n - 1, n:] + np.outer(P.D[row, nw:], flow[n - 1, :n])) @ measured.T


def pole_figures(loop: Loop, by_size: bool, floor: float) -> Cuts:
    """The sizes or the real parts of the poles, where they are above `floor`."""
    (poles, V), plant = loop.modes, loop.plant
    figures = abs(poles) if by_size else poles.real
    chosen = np.flatnonzero((poles.imag >= 0) & (figures > floor))

    def gradients() -> Array:
        phases = (poles.conj() / or_one(abs(poles)))[chosen, None, None] if by_size else 1
        left, right = (np.linalg.pinv(V, 1e-14) @ plant.P12.B)[chosen], (plant.P21.C @ V).T[chosen]
        return (phases * left[:, :, None] * right[:, None, :]).real

    return Cuts(figures[chosen], np.zeros(len(chosen)), np.log(abs(poles[chosen]) + 1e-99), gradients)


def curvature(loop: Loop, energy_like: bool, rows: Array, columns: Array) -> Array:
    """The Gram matrix of ``T2 dK T3`` for these entries of the gain, relative to T1: integrated, or on average."""
    scan = loop.scan[1:-1]
    T1, T2, T3 = loop.sides(scan)
    if energy_like:
        weights = np.gradient(2 * np.arctan(scan) if loop.plant.discrete else scan)
        weights /= weights @ (abs(T1) ** 2).sum(axis=(1, 2)) or 1.0
    else:
        weights = np.full(len(scan), 3 / len(scan) / (largest_gains(T1).max() ** 2 or 1.0))
    H = np.zeros((len(rows), len(rows)))
    for chunk in np.array_split(np.arange(len(scan)), 1 + len(scan) * H.size // 2_000_000):
        left, right = adjoint(T2[chunk]) @ T2[chunk], T3[chunk].conj() @ T3[chunk].swapaxes(1, 2)
        H += np.tensordot(weights[chunk], (left[:, rows][:, :, rows] * right[:, columns][:, :, columns]).real, 1)
    return H
