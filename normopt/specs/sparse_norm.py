"""The H2 norm of a large sparse loop, measured in two ways without a dense matrix of its order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from normopt.basis.grid import quadrature
from normopt.basis.poles import spreading
from normopt.lti.arrays import Array, size
from normopt.lti.graphs import disjoint_groups
from normopt.lti.sparse import SparseSystem

# The expansion ends when what still drives each state is this share of the most that ever did.
_LEFT = 1e-9
# Each pole is used so many times in a row, which saves factorizations.
_REPEATS = 4
# It is given up after this many poles, and twice as many as the loop has.
_SPARE_POLES = 100


class Expanded(NamedTuple):
    """A loop's response in orthonormal functions. The loop's inputs are merged where no output feels two of them."""

    loop: SparseSystem
    poles: Array
    norm: float

    @staticmethod
    def of(loop: SparseSystem) -> Expanded:
        """Add up the squares of the coefficients. Raise `LinAlgError` if they do not die out.

        Each step takes off the part of the response that one function holds, and passes the rest through an all-pass.
        This is the ADI iteration for the Gramian. In continuous time the feedthrough is left out.
        """
        loop = _merged(loop)
        A, B, C, D = loop.matrices
        rest = B.toarray()
        energy = size(D.data) ** 2 if loop.discrete else 0.0
        most = abs(rest).max(axis=1, initial=0)
        poles: list[complex] = []
        for upper in _shifts(loop):
            for pole in (upper, upper.conjugate()) if upper.imag else (upper.real,):
                mirror = loop.factored(-np.conj(pole), 1) if loop.discrete else loop.factored(1, np.conj(pole))
                for _ in range(_REPEATS):
                    states = mirror.solve(rest)
                    energy += (1 - abs(pole) ** 2 if loop.discrete else -2 * pole.real) * size(C @ states) ** 2
                    rest = A @ states - pole * states
                    left = abs(rest).max(axis=1, initial=0)
                    most = np.maximum(most, left)
                    poles.append(pole)
            rest = rest.real  # The all-pass of a pair is real.
            if (left <= _LEFT * most).all():
                return Expanded(loop, np.array(poles, dtype=complex), float(np.sqrt(energy)))
        raise np.linalg.LinAlgError("the loop's response does not die out")

    def integrated(self) -> float:
        """The norm again, by sparse solves on the grid that is exact for these poles."""
        frequencies, weights = quadrature(self.poles, self.loop.discrete)
        squares = [size(self.loop.response(frequencies[k : k + 1])) ** 2 for k in range(len(frequencies))]
        return float(np.sqrt(weights @ squares))


def _merged(loop: SparseSystem) -> SparseSystem:
    """A loop with the same norm and few inputs. It is transposed first if that gives fewer."""
    wiring = loop.wiring()
    if wiring.sum(axis=0).max() < wiring.sum(axis=1).max():
        loop, wiring = loop.T, wiring.T
    groups = disjoint_groups(wiring)
    together = np.eye(groups.max() + 1)[groups]
    A, B, C, D = loop.matrices
    return SparseSystem(A, B @ together, C, D @ together, loop.discrete)


def _shifts(loop: SparseSystem) -> Iterator[complex]:
    poles = spreading(loop.poles, loop.discrete, blur=0.1)
    for _ in range(_SPARE_POLES + 2 * loop.order):
        yield next(poles)
