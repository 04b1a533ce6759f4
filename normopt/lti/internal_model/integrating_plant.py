"""The loop of a plant that has poles of the internal model itself.

The controller then need not read the model's states x. They lie outside the loop, and nothing stabilizes them. But if
the sensitivity vanishes at their poles, they only follow the other states, as ``x = X x_loop``, and can be left out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from normopt.lti.arrays import Array
from normopt.lti.domain import boundary_points
from normopt.lti.graphs import reached
from normopt.lti.plant import Plant
from normopt.lti.system import System

# No input excites a pole if its effect on that pole cancels to this share of its terms.
_CANCELLED = 1e-10
# Within this share of the distance from a cancelled pole to the loop's nearest, a solve would divide zero by zero.
_NEAR = 1e-3


@dataclass(frozen=True, eq=False)
class IntegratingPlant(Plant):
    """A plant on the wide signals. `owners` gives the error that drives each of its last states."""

    owners: Array

    def close(self, K: System) -> System:
        """The closed loop, without the states of the model that K does not read and no input excites."""
        loop = super().close(K)
        for states in reversed(self._unread(K)):
            loop = _without_unexcited(loop, states)
        return loop

    def closed_response(self, K: System, frequencies: Array) -> Array:
        """As for any plant, but from the closed loop itself right beside a pole that has cancelled."""
        if not (unread := self._unread(K)):
            return super().closed_response(K, frequencies)
        loop = self.close(K)
        poles = self.system.restricted(np.concatenate(unread)).poles
        radii = _NEAR * abs(poles[:, None] - loop.poles).min(axis=1, initial=1e300)
        near = (abs(boundary_points(frequencies, self.discrete)[:, None] - poles) <= radii).any(axis=1)
        values = loop.response(frequencies)
        if not near.all():
            values[~near] = super().closed_response(K, frequencies[~near])
        return values

    def _unread(self, K: System) -> list[Array]:
        """For each error whose states K does not read, those states."""
        first = self.system.order - len(self.owners)
        read = np.asarray(self.P22.C[K.wiring().any(axis=0)].any(axis=0))
        groups = (first + np.flatnonzero(self.owners == error) for error in np.unique(self.owners))
        return [states for states in groups if not read[states].any()]


def _without_unexcited(loop: System, states: Array) -> System:
    """The loop without these states, which are outside its feedback. It stays as it is if an input excites them."""
    A, B = loop.A, loop.B
    outside = np.isin(np.arange(loop.order), states)
    drivers = reached(A.T != 0, outside[:, None])[:, 0] & ~outside
    A_x, A_xd, A_d = A[np.ix_(outside, outside)], A[np.ix_(outside, drivers)], A[np.ix_(drivers, drivers)]
    # With X A_d - A_x X = A_xd, only the inputs drive the difference x - X x_d.
    sylvester = np.kron(np.eye(len(A_x)), A_d.T) - np.kron(A_x, np.eye(len(A_d)))
    try:
        X = np.linalg.solve(sylvester, A_xd.ravel()).reshape(A_xd.shape)
    except np.linalg.LinAlgError:
        return loop  # the rest of the loop has such a pole too
    excitation = B[outside] - X @ B[drivers]
    terms = abs(B[outside]) + abs(X) @ abs(B[drivers])
    if not (abs(excitation) <= _CANCELLED * terms.max(axis=1, keepdims=True)).all():
        return loop
    A, C = A.copy(), loop.C.copy()
    A[:, drivers] += A[:, outside] @ X
    C[:, drivers] += C[:, outside] @ X
    return replace(loop, A=A, C=C).restricted(~outside)
