"""The equations at the ends of the frequency axis: a steady state at zero, and a finite H2 norm at infinity."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from normopt.bounds.point import Point, cannot_vanish
from normopt.errors import InfeasibleError, listed
from normopt.lti.arrays import Array, used_rows
from normopt.solvers.equations import Equations
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.terms.term import Term
from normopt.synthesis.conic.affine import Affine, evaluated
from normopt.synthesis.conic.rules import ConvexRule

# Equations whose rows are this weak, or whose residual is this small, are rounding errors.
_ROUNDING = 1e-9


class Dictated(NamedTuple):
    """Affine rows that must vanish, for a constraint or, with no `rule`, for the objective's `terms`."""

    rule: ConvexRule | None
    terms: Sequence[Term]
    rows: Array

    def points(self, affine: Affine) -> list[Point]:
        """Return the same demand without a basis, as loops that must vanish at their end of the axis."""
        if isinstance(self.rule, ResponseBound):
            return [affine.point(self.rule.probe.channel, 0.0).less(self.rule.lower)]
        return [affine.point(term.channel, np.inf) for term in self.terms if term.norm == "h2"]


def joint_equations(
    dictated: Sequence[Dictated], label: str, affine: Affine, known: Equations | None = None
) -> Equations:
    """Join all that is dictated with any `known` equations, or raise if they conflict. `label` names the objective."""
    rows = np.vstack([demand.rows for demand in dictated])
    if known is not None:
        rows = np.vstack([rows, np.column_stack([-known.values, known.padded(rows.shape[1] - 1)])])
    rows = rows[used_rows(rows)]
    width = np.flatnonzero(np.append(True, used_rows(rows.T[1:])))[-1]
    U, values, Vt = np.linalg.svd(rows[:, 1 : width + 1], full_matrices=False)
    keep = values > _ROUNDING * max(values.max(initial=0), 1e-3)
    equations = Equations(Vt[keep], -U[:, keep].T @ rows[:, 0] / values[keep])
    y = equations.enforced(np.zeros(rows.shape[1] - 1))
    unmet = [demand for demand in dictated if abs(evaluated(demand.rows, y)).max(initial=0) > 10 * _ROUNDING]
    if unmet:
        raise _refusal(unmet, label, affine)
    return equations


def _refusal(unmet: Sequence[Dictated], label: str, affine: Affine) -> InfeasibleError:
    """The basis has no solution. Whether any controller has one is decided afresh, for any Q at that frequency."""

    def names(demands: Sequence[Dictated]) -> list[str]:
        return list(dict.fromkeys(label if demand.rule is None else demand.rule.name for demand in demands))

    steady = [demand for demand in unmet if isinstance(demand.rule, ResponseBound)]
    direct = [demand for demand in unmet if not isinstance(demand.rule, ResponseBound)]
    for demands, cause in (
        (steady, "no admissible gain at zero frequency gives that steady state"),
        (direct, "the H2 norm is infinite, since a direct feedthrough cannot be cancelled"),
    ):
        if cannot_vanish([point for demand in demands for point in demand.points(affine)], affine.mask):
            return InfeasibleError(
                f"No controller with this pattern can meet {listed(names(demands))}: {cause}. Choose other signals, "
                "or allow more links.",
                names(demands),
                proven=True,
            )
    need = "the steady state at zero frequency" if steady else "a feedthrough of zero, which a finite H2 norm needs"
    return InfeasibleError(
        f"No controller in this basis was found to meet {listed(names(unmet))}: none gives {need}. That proves "
        "nothing. The basis may be too short, or a loop so weak that it needs a gain of many orders of magnitude. Try "
        "more functions, or units and weights that make the loops alike in size.",
        names(unmet),
    )
