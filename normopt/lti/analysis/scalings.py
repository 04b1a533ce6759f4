"""The scalings D behind the upper bound on mu and on a worst gain, for a whole stack of matrices at once.

A block diagonal Delta closes the first channels of M, and D has one number for each of its blocks. The *level* divides
the other inputs of M, or all inputs if there are no others. The bound is the least level at which ``|D M D^-1|`` can be
brought down to 1. That is mu in the second case, and the worst gain of the other channels in the first. It is exact for
up to three blocks, where the other channels count as one.

The gain is convex in the logarithms of D and of the level together. Every D gives a true bound, so nothing here needs
to converge for a result to be safe. The largest singular value is approached through Schatten norms, which are smooth.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from normopt.lti.arrays import Array, adjoint, largest_gains, or_one

# The powers of the Schatten norms that lead to the best D from afar.
POWERS = (8, 32, 128, 512, 2048)
_NEWTON_STEPS = 8
# A step that fails is tried at these lengths.
_SHORTER = 0.3 ** np.arange(1, 6)
# Newton's method has converged when a step promises less than this share of the norm.
_CONVERGED = 1e-6
# No step changes a logarithm by more than this.
_LONGEST_STEP = 2.0
# The last step is taken unchecked, up to this length. The norm hardly gains from it, but its gradient does.
_SAFE_STEP = 1e-3
_BALANCING_SWEEPS = 3
# While D is sought, an entry counts as at least this share of the largest. A triangular M would send D to infinity.
_FLOOR = 1e-8
# The level has settled when its logarithm moves by less than this, or than the second under a power that is not last.
_SETTLED = 2e-3
_ROUGHLY_SETTLED = 0.3
_MOST_LEVELS = 16
# The level counts as having at least this effect on a gain.
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Structure:
    """The `blocks` of Delta by their rows and columns, and the shape of the channels of M that follow them."""

    blocks: tuple[tuple[int, int], ...]
    others: tuple[int, int] = (0, 0)

    @staticmethod
    def of_scalars(count: int) -> Structure:
        return Structure(((1, 1),) * count)

    @cached_property
    def output_blocks(self) -> Array:
        """For each output of M, the block that reads it. The other channels have the next number."""
        return np.repeat(np.arange(len(self.blocks) + 1), [*(columns for _, columns in self.blocks), self.others[0]])

    @cached_property
    def input_blocks(self) -> Array:
        return np.repeat(np.arange(len(self.blocks) + 1), [*(rows for rows, _ in self.blocks), self.others[1]])

    @cached_property
    def left(self) -> Array:
        """Which outputs each logarithm scales up. The logarithms are those of D, and last that of the level."""
        left = np.eye(len(self.blocks) + 1)[self.output_blocks]
        left[:, -1] = 0
        return left

    @cached_property
    def right(self) -> Array:
        """Which inputs each logarithm scales down."""
        right = np.eye(len(self.blocks) + 1)[self.input_blocks]
        if not self.others[1]:
            right[:, -1] = 1
        return right

    def factors(self, logs: Array) -> tuple[Array, Array]:
        """What the outputs and the inputs are multiplied by."""
        return np.exp(logs @ self.left.T), np.exp(-logs @ self.right.T)

    def scaled(self, M: Array, logs: Array) -> Array:
        outputs, inputs = self.factors(logs)
        return outputs[..., :, None] * M * inputs[..., None, :]


class Scaling(NamedTuple):
    """For each matrix of a stack: the logarithms, and what the scaled gain is under them."""

    logs: Array
    excess: Array  # the logarithm of the Schatten norm
    share: Array  # by how much that falls as the level's logarithm rises

    @property
    def bounds(self) -> Array:
        """The level that each matrix needs, to first order. That is accurate where the excess is small."""
        return np.exp(self.logs[:, -1]) * (1 + self.excess / self.share)


@dataclass
class WarmStart:
    """The logarithms that served the last stack of a descent. The next one is most often close to it."""

    places: Array | None = None
    logs: Array | None = None

    @property
    def level(self) -> float:
        return 1.0 if self.logs is None else float(np.exp(self.logs[0, -1]))

    def least_level(self, M: Array, places: Array, structure: Structure, power: int, floor: float) -> Scaling | None:
        """As the function of that name. The matrices lie at these increasing places."""
        if self.places is not None and self.logs is not None:
            start = np.column_stack([np.interp(places, self.places, column) for column in self.logs.T])
            scaling = least_level(M, structure, (power,), floor, start)
        else:
            scaling = least_level(M, structure, (*(lower for lower in POWERS if 2 * lower < power), power), floor)
        if scaling is not None:
            self.places, self.logs = places, scaling.logs
        return scaling


def balancing(M: Array, structure: Structure, level: Array | float = 1.0) -> Array:
    """The logarithms that about minimize the Frobenius norm at this level, by Osborne's iteration."""
    k = len(structure.blocks)
    logs = np.zeros((len(M), k + 1))
    logs[:, -1] = np.log(level)
    count = k + bool(structure.others[1])
    if count == 1:
        return logs
    rows, columns = (np.eye(count)[blocks] for blocks in (structure.output_blocks, structure.input_blocks))
    squares = rows.T @ abs(structure.scaled(M, logs)) ** 2 @ columns
    # The diagonal and the products of mirrored entries do not depend on the channels' units.
    typical = or_one(np.sqrt(squares * squares.swapaxes(1, 2)).max(axis=(1, 2), keepdims=True))
    floor = _FLOOR**2 * typical**2 / np.maximum(squares.swapaxes(1, 2), typical)
    couplings = np.maximum(squares, floor) * (1 - np.eye(count))
    weights = np.ones((len(M), count))
    for _ in range(1 if count == 2 else _BALANCING_SWEEPS):
        for block in range(count):
            row = (couplings[:, block] / weights).sum(axis=1)
            column = (couplings[:, :, block] * weights).sum(axis=1)
            weights[:, block] = np.sqrt(column / row)
    logs[:, :k] = np.log(weights[:, :k] / weights[:, -1:]) / 2
    return logs


def least_level(
    M: Array, structure: Structure, powers: Sequence[int], floor: float, start: Array | None = None
) -> Scaling | None:
    """The scalings at the least level that serves the whole stack. None if no level does.

    A matrix whose scaled gain is below the share `floor` keeps the D that it has. `start` has logarithms to begin with.
    """
    logs = balancing(M, structure, _first_level(M, structure)) if start is None else start
    for power in powers:
        for _ in range(_MOST_LEVELS):
            scaling, drift = _minimized(M, structure, logs, power, np.log(floor))
            rise = float(np.clip((scaling.excess / scaling.share).max(), -_LONGEST_STEP, _LONGEST_STEP))
            is_last = power == powers[-1]
            if is_last and abs(rise) < _SETTLED:
                return scaling
            logs = scaling.logs + rise * drift
            if not is_last and abs(rise) < _ROUGHLY_SETTLED:
                break
        else:
            # Either nothing passes through the channels of the level, or Delta alone is too much.
            return scaling._replace(excess=0 * scaling.excess) if rise < 0 else None
    raise AssertionError("the last power ends the search")


def each_level(M: Array, structure: Structure) -> Array:
    """The bound for each matrix on its own. It is infinite where Delta alone is too much."""
    if not structure.others[1]:
        return largest_gains(structure.scaled(M, best_logs(M, structure)))
    logs = balancing(M, structure, _first_level(M, structure))
    bounds = np.zeros(len(M))
    pending = np.arange(len(M))
    for step in range(2 * _MOST_LEVELS):
        scaling, drift = _minimized(M[pending], structure, logs, POWERS[min(step // 2, 3)], -np.inf)
        rise = np.clip(scaling.excess / scaling.share, -_LONGEST_STEP, _LONGEST_STEP)
        is_settled = (abs(rise) < _SETTLED) & (step >= 6)
        bounds[pending] = np.where(is_settled, scaling.bounds, np.where(rise > 0, np.inf, 0.0))
        logs = (scaling.logs + rise[:, None] * drift)[~is_settled]
        pending = pending[~is_settled]
        if not len(pending):
            break
    return bounds


def best_logs(M: Array, structure: Structure, level: float = 1.0) -> Array:
    """The logarithms with the best D for each matrix, at this level."""
    logs = balancing(M, structure, level)
    is_settled = len(structure.blocks) == 1 or structure.blocks == ((1, 1), (1, 1))
    if is_settled and not structure.others[1]:  # With two scalars, the best D for one norm is the best for all.
        return logs
    for power in POWERS:
        logs = _minimized(M, structure, logs, power, -np.inf)[0].logs
    return logs


def unsmoothed(M: Array, structure: Structure, scaling: Scaling) -> Scaling:
    """With the largest singular value in the place of the Schatten norm."""
    return scaling._replace(excess=largest_gains(structure.scaled(M, scaling.logs)) - 1)


def sensitivities(M: Array, structure: Structure, logs: Array, power: int) -> Array:
    """The matrices W with which a change dM changes the excess by the real part of ``trace(W dM)``.

    At the best D the excess does not change with D, so these hold although D moves with M.
    """
    N = structure.scaled(M, logs)
    eigenvalues, V = np.linalg.eigh(adjoint(N) @ N)
    largest = or_one(eigenvalues[:, -1:])
    shares = np.maximum(eigenvalues / largest, 0)
    weights = shares ** (power / 2 - 1) / or_one((shares ** (power / 2)).sum(axis=1, keepdims=True)) / largest
    outputs, inputs = structure.factors(logs)
    return inputs[:, :, None] * ((V * weights[:, None, :]) @ adjoint(N @ V)) * outputs[:, None, :]


def _first_level(M: Array, structure: Structure) -> float:
    """A level of about the right size."""
    if not structure.others[1]:
        return float(largest_gains(structure.scaled(M, balancing(M, structure))).max()) or 1.0
    rows, columns = (count - others for count, others in zip(M.shape[1:], structure.others, strict=True))
    nominal = largest_gains(M[:, rows:, columns:]).max()
    through = (largest_gains(M[:, rows:, :columns]) * largest_gains(M[:, :rows, columns:])).max()
    return float(np.clip(through, nominal, 3 * nominal) if nominal > 1e-6 * through else through) or 1.0


def _minimized(M: Array, structure: Structure, logs: Array, power: int, floor: float) -> tuple[Scaling, Array]:
    """Damped Newton steps on D, for each matrix until it has converged or its excess is below the floor.

    Also returns how the best logarithms drift with that of the level.
    """
    logs = logs.copy()
    excess = log_norms(M, structure, logs, power)
    share = np.ones(len(M))
    drift = np.zeros(logs.shape)
    drift[:, -1] = 1
    floor += min(excess.max(initial=-np.inf), 0)
    active = np.flatnonzero((excess >= floor) & M.any(axis=(1, 2)))
    damping = 1e-7 * np.eye(len(structure.blocks))
    for _ in range(_NEWTON_STEPS):
        if not len(active):
            break
        gradient, hessian = _derivatives(structure.scaled(M[active], logs[active]), structure, power)
        pulls = np.stack([gradient[:, :-1], hessian[:, :-1, -1]], axis=2)
        solved = -np.linalg.solve(hessian[:, :-1, :-1] + damping, pulls)
        steps = np.zeros(gradient.shape)
        steps[:, :-1] = solved[:, :, 0]
        steps /= np.maximum(abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        share[active] = np.maximum(-gradient[:, -1], _LEAST_SHARE)
        drift[active, :-1] = solved[:, :, 1].clip(-1, 1)
        is_open = -(gradient * steps).sum(axis=1) > _CONVERGED
        logs[active[~is_open]] += steps[~is_open].clip(-_SAFE_STEP, _SAFE_STEP)
        active = _stepped(M, structure, logs, excess, power, active[is_open], steps[is_open])
        active = active[excess[active] >= floor]
    return Scaling(logs, excess, share), drift


def _stepped(
    M: Array, structure: Structure, logs: Array, excess: Array, power: int, chosen: Array, steps: Array
) -> Array:
    """Move the chosen rows of `logs` and `excess` along their steps. Returns those that gained."""
    gained = [chosen[:0]]
    for lengths in (np.ones(1), _SHORTER):
        if not len(chosen):
            break
        trials = logs[chosen, None] + lengths[:, None] * steps[:, None]
        values = log_norms(M[chosen, None], structure, trials, power)
        best = np.arange(len(chosen)), values.argmin(axis=1)
        is_better = values[best] < excess[chosen]
        gained.append(chosen[is_better])
        logs[gained[-1]] = trials[best][is_better]
        excess[gained[-1]] = values[best][is_better]
        chosen, steps = chosen[~is_better], steps[~is_better]
    return np.concatenate(gained)


def log_norms(M: Array, structure: Structure, logs: Array, power: int) -> Array:
    """The logarithm of the Schatten norm of each scaled matrix."""
    N = structure.scaled(M, logs)
    eigenvalues = np.linalg.eigvalsh(adjoint(N) @ N)
    largest = np.maximum(eigenvalues[..., -1], 1e-100)
    shares = np.maximum(eigenvalues / largest[..., None], 0)
    return np.log(largest) / 2 + np.log(np.maximum((shares ** (power / 2)).sum(axis=-1), 1)) / power


def _derivatives(N: Array, structure: Structure, power: int) -> tuple[Array, Array]:
    """The gradient and the Hessian of the logarithm of each Schatten norm.

    The norm's power is the trace of a function of ``N* N``. So its Hessian has the divided differences of that
    function's derivative, between each two eigenvalues (Daleckii and Krein).
    """
    left, right = structure.left, structure.right
    eigenvalues, V = np.linalg.eigh(adjoint(N) @ N)
    largest = np.maximum(eigenvalues[:, -1:], 1e-100)
    shares = np.maximum(eigenvalues / largest, 0)
    Y = N @ V / np.sqrt(largest)[:, :, None]
    bends = shares ** (power / 2 - 2)
    bends /= 2 * np.maximum((bends * shares**2).sum(axis=1, keepdims=True), 1)
    slopes = bends * shares
    by_output = abs(Y) ** 2 @ slopes[:, :, None]
    by_input = abs(V) ** 2 @ (slopes * shares)[:, :, None]
    gradient = 2 * (by_output[:, :, 0] @ left - by_input[:, :, 0] @ right)

    gaps = shares[:, :, None] - shares[:, None]
    is_tie = abs(gaps) < 1e-9
    rises = slopes[:, :, None] - slopes[:, None]
    divided = np.where(is_tie, (power / 2 - 1) * bends[:, None], rises / np.where(is_tie, 1, gaps))
    # Each logarithm's projector, in the coordinates of the eigenvectors. The last axis runs over their pairs.
    of_inputs, of_outputs = right.T @ _pair_products(V), left.T @ _pair_products(Y)
    change = 2 * of_outputs - _pair_sums(shares[:, :, None]) * of_inputs
    mixed = ((_pair_sums(slopes[:, :, None]) * of_inputs) @ adjoint(of_outputs)).real
    crossed = _pair_sums(slopes[:, :, None] * shares[:, None])
    hessian = ((divided.reshape(len(N), 1, -1) * change) @ adjoint(change)).real
    hessian += ((crossed * of_inputs) @ adjoint(of_inputs)).real - 2 * (mixed + mixed.swapaxes(1, 2))
    hessian += 4 * left.T @ (by_output * left) + 2 * right.T @ (by_input * right)
    return gradient, hessian - power * gradient[:, :, None] * gradient[:, None]


def _pair_products(vectors: Array) -> Array:
    return (vectors.conj()[:, :, :, None] * vectors[:, :, None, :]).reshape(*vectors.shape[:2], -1)


def _pair_sums(values: Array) -> Array:
    """Each matrix plus its transpose, as a row. A column stands for a matrix of copies of it."""
    return (values + values.swapaxes(1, 2)).reshape(len(values), 1, -1)
