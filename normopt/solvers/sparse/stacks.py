"""The layouts of a sparse loop, and its samples."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.forest import Factor, Layout, Product, Signals, Triangular, elimination_forest, term_count
from normopt.lti.graphs import product
from normopt.solvers.samples import Samples

# A term of a sparse product takes as long as this many of a dense one. Laying the stacks out adds the second number.
_TERM_COST = 20
FIXED_COST = 15_000


class Shapes:
    """The layouts of the loop's matrices, and their products. Q leads from the innovations r to the controls u."""

    def __init__(self, T1: Array, T2: Array, T3: Array, mask: Array) -> None:
        """Each argument marks which inputs of a system lead to which of its outputs."""
        from_r = product(T2, mask)
        reach = [np.ones(len(T1)), T2.sum(axis=0), from_r.sum(axis=0), (T1 | product(from_r, T3)).sum(axis=0)]
        # A signal that reaches few outputs lies near the leaves. Ties keep the order (z, u, r, w).
        order = np.argsort(np.concatenate([np.maximum(count, 1) for count in reach]), kind="stable")
        nodes = np.split(np.argsort(order), np.cumsum([len(counts) for counts in reach[:-1]]))
        z_nodes, u_nodes, r_nodes, w_nodes = nodes
        sources, targets = [], []
        for marks, outputs, inputs in (
            (T1, z_nodes, w_nodes),
            (T2, z_nodes, u_nodes),
            (mask, u_nodes, r_nodes),
            (T3, r_nodes, w_nodes),
        ):
            rows, columns = np.nonzero(marks)
            sources.append(inputs[columns])
            targets.append(outputs[rows])
        parents = elimination_forest(len(order), np.concatenate(sources), np.concatenate(targets))
        z, u, r, w = (Signals(parents, group) for group in nodes)
        self.T1, self.T2, self.T3, self.Q = Layout(z, w), Layout(z, u), Layout(r, w), Layout(u, r)
        self.QT3, self.left, self.right = Layout(u, w), Layout(u, u), Layout(r, r)

    @cached_property
    def cost(self) -> int:
        """That of one product from each side of Q, in terms of a dense product."""
        return FIXED_COST + _TERM_COST * (term_count(self.left, self.Q) + term_count(self.Q, self.right))

    @cached_property
    def Q_T3(self) -> Product:
        return Product(self.Q, self.T3, self.QT3)

    @cached_property
    def T2_QT3(self) -> Product:
        return Product(self.T2, self.QT3, self.T1)

    @cached_property
    def left_Q(self) -> Product:
        return Product(self.left, self.Q, self.Q)

    @cached_property
    def Q_right(self) -> Product:
        return Product(self.Q, self.right, self.Q)

    @cached_property
    def T2_left(self) -> Product:
        return Product(self.T2, self.left, self.T2)

    @cached_property
    def right_T3(self) -> Product:
        return Product(self.right, self.T3, self.T3)

    @cached_property
    def _triangular(self) -> tuple[Triangular, Triangular]:
        return Triangular(self.left), Triangular(self.right)

    def left_factor(self, T2: Array) -> Factor:
        """A, with ``T2* T2 = A* A``. That product is zero between controls that share no path."""
        return self._triangular[0].from_leaves(self.T2_left.adjoint_times(T2, T2))

    def right_factor(self, T3: Array) -> Factor:
        """L, with ``T3 T3* = L L*`` along the paths. ``|Q T3|`` does not depend on the other entries."""
        return self._triangular[1].from_roots(self.right_T3.times_adjoint(T3, T3))

    def between(self, left: Array, Q: Array, right: Array) -> Array:
        return self.left_Q.times(left, self.Q_right.times(Q, right))

    def between_adjoints(self, left: Array, Q: Array, right: Array) -> Array:
        """``left* Q right*``, in the layout of Q."""
        return self.Q_right.times_adjoint(self.left_Q.adjoint_times(left, Q), right)


@dataclass(frozen=True, eq=False)
class SparseSamples(Samples):
    shapes: Shapes
    frequencies: Array

    def closed_loop(self, Q: Array) -> Array:
        return self.T1 + self.shapes.T2_QT3.times(self.T2, self.shapes.Q_T3.times(Q, self.T3))

    def pulled_back(self, E: Array) -> Array:
        return self.shapes.Q_T3.times_adjoint(self.shapes.T2_QT3.adjoint_times(self.T2, E), self.T3)

    @cached_property
    def factors(self) -> tuple[Factor, Factor]:
        """A and L, with ``|T2 Q T3| = |A Q L|``."""
        return self.shapes.left_factor(self.T2), self.shapes.right_factor(self.T3)
