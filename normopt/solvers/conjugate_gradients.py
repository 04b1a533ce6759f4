"""Preconditioned conjugate gradients, for a positive definite system that is known only by its products."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from normopt.budget import Budget
from normopt.lti.arrays import Array


class LinearSystem(NamedTuple):
    """A matrix H on a subspace. Each function takes a vector, and returns one in that subspace."""

    apply: Callable[[Array], Array]  # H
    precondition: Callable[[Array], Array]  # an approximate inverse of H
    dimension: int  # of the subspace
    project: Callable[[Array], Array] | None = None  # onto the subspace, where rounding would lead out of it


class Residual(NamedTuple):
    """What a stopping rule is told at each step."""

    vector: Array
    energy: float  # its squared length, as the preconditioner measures it
    decrease: float  # by how much ``x' H x - 2 b' x`` has fallen since the start


def conjugate_gradients(
    system: LinearSystem,
    x: Array,
    residual: Array,
    is_small: Callable[[Residual], bool],
    most_steps: int,
    budget: Budget,
    kept_directions: int = 1,
) -> tuple[Array, bool]:
    """Solve ``H x = b`` from a guess x with the `residual` ``b - H x``. Return x, and whether it converged.

    Each direction is made conjugate to the last `kept_directions`. In exact arithmetic one would do, but on an
    ill-conditioned system rounding undoes the conjugacy to the earlier ones.
    """
    directions = _Directions(min(kept_directions, system.dimension, most_steps), len(x))
    decrease = 0.0
    for _ in range(most_steps):
        budget.tick()
        step = system.precondition(residual)
        if is_small(Residual(residual, float(residual @ step), decrease)):
            return x, True
        direction = directions.conjugated(step)
        if system.project is not None:
            direction = system.project(direction)
        image = system.apply(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            break  # rounding has taken over
        length = float(residual @ direction) / curvature
        x = x + length * direction
        residual = residual - length * image
        decrease += length**2 * curvature
        directions.add(direction, image, curvature)
        if directions.count == system.dimension:
            return x, True  # they span the space, so x is as exact as a factorization would make it
    return x, False


class _Directions:
    """The latest search directions, each scaled to unit curvature, and their images under H."""

    def __init__(self, capacity: int, length: int) -> None:
        self.vectors = np.empty((max(capacity, 1), length))
        self.images = np.empty_like(self.vectors)
        self.count = 0
        self._next = 0

    def conjugated(self, step: Array) -> Array:
        for _ in range(2):  # the second pass removes what rounding left of the first
            step = step - (self.images[: self.count] @ step) @ self.vectors[: self.count]
        return step

    def add(self, direction: Array, image: Array, curvature: float) -> None:
        self.vectors[self._next] = direction / np.sqrt(curvature)
        self.images[self._next] = image / np.sqrt(curvature)
        self._next = (self._next + 1) % len(self.vectors)
        self.count = min(self.count + 1, len(self.vectors))
