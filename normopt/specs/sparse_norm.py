"""The H2 norm of a large sparse loop, measured in two ways without a dense matrix of its order."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from normopt.basis.grid import quadrature
from normopt.basis.poles import distance, spreading
from normopt.lti.arrays import Array, merging, size
from normopt.lti.domain import to_half_plane
from normopt.lti.graphs import disjoint_groups
from normopt.lti.sparse import SparseSystem

# The expansion ends when what still drives each state is this share of the most that ever did.
_LEFT = 1e-9
# Each pole is used so many times in a row, which saves factorizations.
_REPEATS = 4
# It is given up after this many poles, and twice as many as the loop has.
_SPARE_POLES = 100
# In a step, each entry and input costs this many times what the cube of the order does in a dense Gramian. The
# factorization counts as so many inputs. No loop past the last order is measured densely.
_STEP_COST = 10
_FACTORING = 20
LARGEST_DENSE = 2500


class Expanded(NamedTuple):
    """A loop's response in orthonormal functions: their poles, and the norm of the coefficients."""

    loop: SparseSystem
    poles: Array
    norm: float

    @staticmethod
    def if_cheaper(loop: SparseSystem) -> Expanded | None:
        """None if a dense Gramian would take less time, as it does when the poles of a modest loop lie far apart."""
        merged = _merged(loop)
        cost = _STEP_COST * merged.matrices[0].nnz * (merged.shape[1] + _FACTORING)
        poles = to_half_plane(loop.poles, loop.discrete)
        left = np.ones(len(poles))
        for steps, pole in enumerate(_shifts(loop), 1):
            if loop.order <= LARGEST_DENSE and cost * steps * _REPEATS > loop.order**3:
                return None
            left *= distance(poles, complex(to_half_plane(np.array(pole), loop.discrete))) ** _REPEATS
            if left.max() <= _LEFT:
                break
        return Expanded.of(merged)

    @staticmethod
    def of(loop: SparseSystem) -> Expanded:
        """Add up the squares of the coefficients. Raise `LinAlgError` if they do not die out.

        Each step takes off the part of the response that one function holds, and passes the rest through an all-pass.
        This is the ADI iteration for the Gramian. In continuous time the feedthrough is left out.
        """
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
    """A loop with the same norm and few inputs, since those that no output feels together can be added.

    It is transposed first if that gives fewer.
    """
    wiring = loop.wiring()
    if wiring.sum(axis=0).max() < wiring.sum(axis=1).max():
        loop, wiring = loop.T, wiring.T
    together = merging(disjoint_groups(wiring))
    A, B, C, D = loop.matrices
    return SparseSystem(A, B @ together, C, D @ together, loop.discrete)


def _shifts(loop: SparseSystem) -> Iterator[complex]:
    return islice(spreading(loop.poles, loop.discrete, blur=0.1), _SPARE_POLES + 2 * loop.order)
