"""Balanced truncation and residualization of stable systems, with optional frequency weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from normopt.lti.analysis.norms import gramians
from normopt.lti.arrays import Array, or_one
from normopt.lti.system import System

# Hankel singular values this far below the largest are rounding errors of zeros.
_NEGLIGIBLE = 1e-13
# The Cholesky factor of a Gramian with a unit diagonal ends at a pivot this small.
_LEAST_PIVOT = 1e-15


@dataclass(frozen=True, eq=False)
class Balanced:
    """A realization whose states are sorted by their Hankel singular values."""

    system: System
    values: Array

    def truncated(self, order: int) -> System:
        """Keep only the first states. This preserves the feedthrough."""
        full = self.system
        return System(full.A[:order, :order], full.B[:order], full.C[:, :order], full.D, full.discrete)

    def matched(self, order: int) -> System:
        """Keep the first states, and correct B to preserve the static gain as well, if they are enough for that."""
        kept = self.truncated(order)
        zero_frequency = np.zeros(1)
        state_gain = np.linalg.solve(((np.eye(order) if kept.discrete else 0) - kept.A).T, kept.C.T).T
        error = (self.system.response(zero_frequency) - kept.response(zero_frequency))[0].real
        return replace(kept, B=kept.B + np.linalg.lstsq(state_gain, error)[0]) if order else kept

    def residualized(self, order: int) -> System:
        """Keep the first states, and hold the others at their steady state. This preserves the static gain."""
        full = self.system
        kept = self.truncated(order)
        rest = (np.eye(full.order - order) if full.discrete else 0) - full.A[order:, order:]
        steady = np.linalg.solve(rest, np.hstack([full.A[order:, :order], full.B[order:]]))
        to_states = full.A[:order, order:] @ steady
        to_outputs = full.C[:, order:] @ steady
        A = kept.A + to_states[:, :order]
        B = kept.B + to_states[:, order:]
        C = kept.C + to_outputs[:, :order]
        D = kept.D + to_outputs[:, order:]
        return System(A, B, C, D, full.discrete)


def balanced(system: System, before: System | None = None, after: System | None = None) -> Balanced:
    """Balance a stable system, or its part in ``after @ system @ before`` (Enns, 1984)."""
    form = system.triangular
    if not system.order:
        return Balanced(form, np.zeros(0))
    P, Q = gramians(system)
    if before is not None:
        P = _leading_gramian(form @ before, form.order)
    if after is not None:
        Q = _leading_gramian(form.T @ after.T, form.order)
    root_P = _root(P)
    root_Q = _root(Q)
    U, values, Vt = np.linalg.svd(root_Q.T @ root_P, full_matrices=False)
    keep = values > _NEGLIGIBLE * values.max(initial=0)
    scale = 1 / np.sqrt(values[keep])
    return Balanced(form.projected(root_P @ Vt[keep].T * scale, root_Q @ U[:, keep] * scale), values[keep])


def _leading_gramian(system: System, order: int) -> Array:
    V = system.schur.V[:order]
    return V @ gramians(system)[0] @ V.T


def _root(gramian: Array) -> Array:
    """Return R with ``R R' = gramian``. Scaling to a unit diagonal first keeps the small states accurate."""
    scale = or_one(np.sqrt(abs(gramian.diagonal())))
    factor, order, rank, _ = lapack.dpstrf(gramian / scale / scale[:, None], tol=_LEAST_PIVOT, lower=1)
    root = np.empty((len(scale), rank))
    root[order - 1] = factor[:, :rank] * np.tri(len(scale), rank)
    return scale[:, None] * root
