"""The feedthroughs of a controller under which an H2 norm is finite in continuous time.

The closed loop's own feedthrough, ``D11 + D12 (I - D D22)^-1 D D21``, must vanish for the controller's feedthrough D.
Most often that holds some entries of D at zero. In general it makes some entries functions of the others: two sensors
that share one noise may be read with any gains that add up to zero. The set is affine where D22 is zero, and may be
curved otherwise.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from normopt.budget import Budget
from normopt.controller.check import CANCELLED
from normopt.errors import InfeasibleError
from normopt.lti.analysis.decisions import CLEAR, ROUNDING, ZERO, solvability, unit_free_scaling
from normopt.lti.arrays import Array
from normopt.lti.graphs import closure, product
from normopt.lti.plant import Plant, loop_inverse
from normopt.lti.system import System
from normopt.specs.channel import Channel

# Newton's method gets so many steps. With many more, a gain that runs off to infinity would pass for a solution.
_NEWTON_STEPS = 20
# A step of this size, in balanced units, has run away.
_RUNAWAY = 1e30
# Where D22 makes the equations nonlinear, it is also tried from so many random gains.
_RANDOM_GAINS = 20
# A curved set may have a corner at the solution. Its dimension is read this far away, in balanced units.
_OFF_CORNER = 0.1
# Solving the equations takes about so many bytes for each entry of their matrix.
_BYTES_PER_ENTRY = 100.0


@dataclass(frozen=True, eq=False)
class DirectPath:
    """The feedthrough matrices of one plant, for the signals of one H2 norm.

    The norm's weight has been multiplied into D11 and D12. Their `terms` tell what that left from rounding.
    """

    D11: Array
    D12: Array
    D21: Array
    D22: Array
    D11_terms: Array
    D12_terms: Array

    @staticmethod
    def of(plant: Plant, channel: Channel) -> DirectPath:
        plant = replace(channel, weight=None).of_plant(plant)
        weight = channel.weighted(System.static(np.eye(plant.nz), False)).D
        D11, D12 = plant.P11.D, plant.P12.D
        return DirectPath(
            weight @ D11, weight @ D12, plant.P21.D, plant.P22.D, abs(weight) @ abs(D11), abs(weight) @ abs(D12)
        )

    def reach(self, links: Array) -> tuple[Array, Array]:
        """With these links, the controls that reach z at once, and the measurements that w reaches at once."""
        loop = self.D22 != 0
        controls = closure(product(links, loop))[self.D12.any(axis=0)].any(axis=0)
        measurements = closure(product(loop, links))[:, self.D21.any(axis=1)].any(axis=1)
        return np.asarray(controls), np.asarray(measurements)

    def involved(self, links: Array) -> Array:
        """The links on which the closed loop's feedthrough depends."""
        return np.outer(*self.reach(links)) & links

    def forced_zeros(self, links: Array) -> Array | None:
        """The entries of D that must be zero, if that is clearly all that this path asks."""
        controls, noisy = self.reach(links)[0], self.D21.any(axis=1)
        if self.D11.any():
            return None
        if not (controls.any() and noisy.any()):
            return np.zeros_like(links)
        penalized = has_clear_columns(self.D12[:, controls], self.D12_terms[:, controls])
        if penalized and has_clear_columns(self.D21[noisy].T, abs(self.D21[noisy].T)):
            return np.outer(controls, noisy) & links
        return None

    def residual(self, D: Array) -> tuple[Array, Array]:
        """The closed loop's feedthrough, and the size of the terms that add up to it."""
        Q = loop_inverse(D @ self.D22) @ D
        return self.D11 + self.D12 @ Q @ self.D21, self.D11_terms + self.D12_terms @ abs(Q) @ abs(self.D21)

    def slopes(self, D: Array, entries: Array) -> tuple[Array, Array]:
        """The derivative of the flattened residual by these entries of D, and the size of its terms."""
        before, after = loop_inverse(D @ self.D22), loop_inverse(self.D22 @ D)
        rows, columns = np.nonzero(entries)

        def outer_products(left: Array, right: Array) -> Array:
            return (left[:, None, rows] * right.T[:, columns]).reshape(self.D11.size, len(rows))

        return (
            outer_products(self.D12 @ before, after @ self.D21),
            outer_products(self.D12_terms @ abs(before), abs(after) @ abs(self.D21)),
        )


@dataclass(frozen=True, eq=False)
class Feedthroughs:
    """A set of feedthroughs. The `held` entries are dictated, and the others may be chosen freely."""

    base: Array  # one member
    held: Array
    followers: Array  # the held entries that move with the leaders; the others stay as in `base`
    leaders: Array  # the free entries that they depend on
    paths: Sequence[DirectPath] = ()  # those that tie the two together
    certain: bool = True  # whether it is proven that no feedthrough outside this set gives a finite norm

    @staticmethod
    def unrestricted(shape: tuple[int, ...]) -> Feedthroughs:
        none = np.zeros(shape, dtype=bool)
        return Feedthroughs(np.zeros(shape), none, none, none)

    def completed(self, D: Array) -> Array:
        """The member with the free entries of D. Raises a LinAlgError if it is not found."""
        D = np.where(self.held, self.base, D)
        if not self.followers.any():
            return D
        D[self.followers] += self._base_tangent @ (D - self.base)[self.leaders]
        return _cancelling(self.paths, D, self.followers)

    def tangent(self, D: Array) -> Array:
        """The derivative of the followers by the leaders, at the member D."""
        return self._base_tangent if _is_linear(self.paths) else self._tangent(D)

    @cached_property
    def _base_tangent(self) -> Array:
        return self._tangent(self.base)

    def _tangent(self, D: Array) -> Array:
        by_followers, follower_terms = _slopes(self.paths, D, self.followers)
        by_leaders, leader_terms = _slopes(self.paths, D, self.leaders)
        return -solvability(by_followers, by_leaders, np.hstack([follower_terms, leader_terms])).x


def finite_h2_feedthroughs(paths: Sequence[DirectPath], pattern: Array, budget: Budget) -> Feedthroughs:
    """The feedthroughs with this pattern that cancel all these paths. Raises an InfeasibleError if none is found."""
    zeros, remaining = np.zeros_like(pattern), []
    for path in paths:
        if (forced := path.forced_zeros(pattern)) is None:
            remaining.append(path)
        else:
            zeros |= forced
    only_zeros = replace(Feedthroughs.unrestricted(pattern.shape), held=zeros)
    if not remaining:
        return only_zeros
    links = pattern & ~zeros
    involved = np.any([path.involved(links) for path in remaining], axis=0)
    equations = sum(path.D11.size for path in remaining)
    budget.reserve(_BYTES_PER_ENTRY * equations * involved.sum(), "Cancelling the feedthrough of the H2 norm")
    base = _first_member(remaining, links, involved)
    if not involved.any():
        return only_zeros
    base, solved = _chart(remaining, base, involved)
    leaders = involved & ~solved
    certain = _is_linear(remaining) and has_clear_columns(*_slopes(remaining, base, solved))
    return Feedthroughs(base, zeros | solved, solved & leaders.any(), leaders, remaining, certain)


def has_clear_columns(matrix: Array, terms: Array) -> bool:
    """Whether the columns are independent beyond any doubt from rounding, in any units."""
    if not matrix.shape[1] or len(matrix) < matrix.shape[1]:
        return not matrix.shape[1]
    rows, columns = unit_free_scaling(terms)
    return bool(la.svdvals(rows[:, None] * matrix * columns).min() > CLEAR)


def _is_linear(paths: Sequence[DirectPath]) -> bool:
    return not any(path.D22.any() for path in paths)


def _slopes(paths: Sequence[DirectPath], D: Array, entries: Array) -> tuple[Array, Array]:
    slopes, terms = zip(*(path.slopes(D, entries) for path in paths), strict=True)
    return np.vstack(slopes), np.vstack(terms)


def _newton_system(paths: Sequence[DirectPath], D: Array, entries: Array) -> tuple[Array, Array, Array]:
    """The arguments of `solvability` for the change of these entries that cancels all paths at first order."""
    slopes, slope_terms = _slopes(paths, D, entries)
    residual, terms = np.hstack([np.reshape(path.residual(D), (2, -1)) for path in paths])
    return slopes, -residual, np.column_stack([slope_terms, terms])


def _cancels(paths: Sequence[DirectPath], D: Array, share: float) -> bool:
    residuals = (path.residual(D) for path in paths)
    return all(abs(residual).max() <= share * terms.max() for residual, terms in residuals)


def _cancelling(paths: Sequence[DirectPath], D: Array, entries: Array) -> Array:
    """Change these entries of D by Newton's method until it cancels all paths, or raise a LinAlgError."""
    D = D.copy()
    for _ in range(_NEWTON_STEPS if entries.any() else 0):
        if _cancels(paths, D, ROUNDING):
            break
        with np.errstate(all="ignore"):  # the method may run away
            step = solvability(*_newton_system(paths, D, entries)).x
        if not abs(step).max() < _RUNAWAY:
            break
        D[entries] += step
        # An entry that should be zero must be exactly so, or it would be all that there is of the feedthrough.
        D[entries & (abs(D) <= ROUNDING * max(abs(D).max(), abs(step).max()))] = 0
        if abs(step).max() <= ZERO * abs(D).max():
            break
    if not _cancels(paths, D, CANCELLED):
        raise np.linalg.LinAlgError("the closed loop's feedthrough does not cancel")
    return D


def _first_member(paths: Sequence[DirectPath], links: Array, involved: Array) -> Array:
    for guess in _guesses(paths, links):
        with suppress(np.linalg.LinAlgError):  # there may be another guess
            return _cancelling(paths, guess * involved, involved)
    advice = "Put a strictly proper weight on those signals, or minimize the H-infinity norm."
    if any(solvability(*system).unsolvable for _, _, system in _linear_relaxations(paths, links)):
        raise InfeasibleError(
            "The H2 norm is infinite: no controller with this pattern cancels the closed loop's direct feedthrough. "
            + advice,
            proven=True,
        )
    raise InfeasibleError(
        "No controller with this pattern was found that cancels the closed loop's direct feedthrough, as a finite H2 "
        f"norm needs. That proves nothing: the equations are nonlinear, or too close to singular to tell. {advice}"
    )


def _linear_relaxations(
    paths: Sequence[DirectPath], links: Array
) -> Iterator[tuple[Array, Array, tuple[Array, Array, Array]]]:
    """For each D22 among the paths: that matrix, the entries of ``Q = (I - D D22)^-1 D``, and the equations for them.

    They are linear in Q. Every D that cancels the paths gives a solution, though not every solution gives such a D.
    """
    for D22 in np.unique([path.D22 for path in paths], axis=0):
        opened = [replace(path, D22=0 * D22) for path in paths if np.array_equal(path.D22, D22)]
        entries = product(closure(product(links, D22 != 0)), links)
        entries &= np.any([path.involved(entries) for path in opened], axis=0)
        yield D22, entries, _newton_system(opened, np.zeros(links.shape), entries)


def _guesses(paths: Sequence[DirectPath], links: Array) -> Iterator[Array]:
    """Where Newton's method starts."""
    yield np.zeros(links.shape)
    if _is_linear(paths):
        return
    for D22, entries, system in _linear_relaxations(paths, links):
        Q = np.zeros(links.shape)
        Q[entries] = solvability(*system).x
        with suppress(np.linalg.LinAlgError):  # this Q needs an infinite gain
            yield loop_inverse(-Q @ D22) @ Q
    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_GAINS):
        yield rng.standard_normal(links.shape) * 10 ** rng.uniform(-1, 1.5)


def _chart(paths: Sequence[DirectPath], member: Array, involved: Array) -> tuple[Array, Array]:
    """A member of the set, and entries for which the equations can be solved around it."""
    solved = _pivots(paths, member, involved)
    if not _is_linear(paths):
        offset = _OFF_CORNER * np.random.default_rng(0).standard_normal(member.shape) * involved
        with suppress(np.linalg.LinAlgError):  # the member stands
            neighbour = _cancelling(paths, member + offset, involved)
            if (more := _pivots(paths, neighbour, involved)).sum() > solved.sum():
                return neighbour, more
    return member, solved


def _pivots(paths: Sequence[DirectPath], D: Array, involved: Array) -> Array:
    """As many entries as there are independent equations, by a QR factorization with pivoting."""
    slopes, terms = _slopes(paths, D, involved)
    rows, columns = unit_free_scaling(terms)
    R, order = la.qr(rows[:, None] * slopes * columns, mode="r", pivoting=True)
    pivots = np.zeros_like(involved)
    pivots.flat[np.flatnonzero(involved)[order[: (abs(R.diagonal()) > ZERO).sum()]]] = True
    return pivots
