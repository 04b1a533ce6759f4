"""A problem made ready for design: balanced, cut down to the channels in use, and known to be stabilizable."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from normopt.basis.functions import Expansion
from normopt.bounds.point import Point, cannot_vanish, link_effects
from normopt.budget import Budget
from normopt.controller.check import CANCELLED
from normopt.controller.filters import Filter
from normopt.errors import InfeasibleError, listed
from normopt.lti.analysis.decisions import CLEAR, ZERO, clear_rank
from normopt.lti.arrays import Array
from normopt.lti.models.scaling import Units, balance_plant
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.paper.factorization import DCF
from normopt.paper.network import Network
from normopt.problem import Problem, with_default_signals
from normopt.sparsity.stations import StationGraph, delayed_station_graph
from normopt.youla.affine import AffineLoop
from normopt.youla.factors import Factors

# Singular values of a feedthrough this far below the largest are zeros.
_RANK = 1e-13
# How far from singular ``I - Q D`` must be at infinity for the controller to be proper.
_WELL_POSED = 1e-7


@dataclass(frozen=True, eq=False)
class BalancedProblem:
    problem: Problem
    plant: Plant  # balanced, with only the controls and measurements that have a link, and the default signals
    units: Units
    controls: Array
    measurements: Array
    graph: StationGraph

    @staticmethod
    def of(problem: Problem, budget: Budget) -> BalancedProblem:
        """Raises unless the pattern and the delays are quadratically invariant, and leave no unstable fixed mode."""
        pattern, names = problem.pattern, problem.names
        controls, measurements = np.flatnonzero(pattern.any(axis=1)), np.flatnonzero(pattern.any(axis=0))
        whole, units = balance_plant(with_default_signals(problem).plant)
        plant, mask = whole.with_channels(controls, measurements), pattern[np.ix_(controls, measurements)]
        graph = delayed_station_graph(problem.plant.G, pattern, problem.lags, names.u, names.y)
        graph.require_stabilizable()
        longest = problem.lags.max()
        budget.reserve(24.0 * problem.lags.sum() * longest * mask.sum(), f"Delays of up to {longest} steps")
        if mask.shape != pattern.shape:
            used = problem.plant.G[measurements, controls]
            lags = problem.lags[np.ix_(controls, measurements)]
            graph = delayed_station_graph(
                used, mask, lags, [names.u[i] for i in controls], [names.y[j] for j in measurements]
            )
        graph = replace(
            graph,
            core=graph.core.seen_from(Units(units.states, units.controls[controls], units.measurements[measurements])),
        )
        return BalancedProblem(problem, plant, units, controls, measurements, graph)

    @property
    def mask(self) -> Array:
        return self.graph.pattern

    def renumbered(self, part: Filter) -> Filter:
        """A filter of this plant, with its signals numbered as the user's."""
        controls, measurements = self.controls, self.measurements
        return replace(
            part,
            controls=controls[part.controls],
            measurements=measurements[part.measurements],
            upstream=controls[part.upstream],
        )

    def widened(self, Q: Expansion | System) -> Expansion | System:
        """A Q of this plant, in the user's numbering and units."""
        units = self.units
        if isinstance(Q, Expansion):
            X = np.zeros((len(Q.coefficients), *self.problem.pattern.shape))
            i, j = np.nonzero(Q.coefficients.any(axis=0))
            rows, columns = self.controls[i], self.measurements[j]
            X[:, rows, columns] = Q.coefficients[:, i, j] * units.controls[rows] * units.measurements[columns]
            return replace(Q, coefficients=X)
        rows, columns = np.diag(units.controls)[:, self.controls], np.diag(units.measurements)[self.measurements]
        return System(Q.A, Q.B @ columns, rows @ Q.C, rows @ Q.D @ columns, Q.discrete)

    def wide_gains(self, F: Array, L: Array) -> tuple[Array, Array]:
        """Gains of this plant, with zeros for the controls and measurements that have no link."""
        p, m = self.problem.pattern.shape
        wide_F, wide_L = np.zeros((p, F.shape[1])), np.zeros((len(L), m))
        wide_F[self.controls], wide_L[:, self.measurements] = F, L
        return wide_F, wide_L

    def dcf(self, F: Array, L: Array) -> DCF:
        """The factorization of the user's G for gains of this plant."""
        network = Network.of(self.problem)
        return DCF(Factors.from_gains(network.G, *self.units.user_gains(*self.wide_gains(F, L))), network)

    def cancelling_constant(self) -> Array:
        """The Q(inf) in the pattern with ``D11 + D12 Q D21 = 0``, which a finite continuous-time H2 norm needs."""
        D11, D12, D21 = self.plant.P11.D, self.plant.P12.D, self.plant.P21.D
        if not D11.any():
            return np.zeros(self.mask.shape)
        Q = self._nearest_cancelling(np.zeros(self.mask.shape))
        rounding = np.minimum(ZERO * abs(D12) @ abs(Q) @ abs(D21), CLEAR * abs(D11).max())
        allowed = CANCELLED * max(abs(D11).max(), 1e-3) + rounding
        if (left := abs(D11 + D12 @ Q @ D21) > allowed).any():
            parts = (System.static(D, False) for D in (D11, D12, D21))
            raise self._infinite_norm(left, cannot_vanish([Point.of(AffineLoop(*parts), np.inf)], self.mask))
        # If the least solution and a random one both need an infinite gain, they all do.
        distances = []
        for other in (Q, self._nearest_cancelling(np.random.default_rng(0).normal(size=Q.shape) * self.mask)):
            distances.append(abs(np.linalg.eigvals(other @ self.plant.G.D) - 1).min(initial=1))
            if distances[-1] > _WELL_POSED:
                return other
        # A solution that was missed, behind a rank in doubt, might need a finite gain.
        complete = all(clear_rank(D, abs(D)) == np.linalg.matrix_rank(D, rtol=CLEAR) for D in (D12, D21))
        raise self._infinite_norm(D11 != 0, complete and max(distances) <= ZERO)

    def _infinite_norm(self, entries: Array, proven: bool) -> InfeasibleError:
        names = self.problem.names
        paths = listed(f"from {names.w[j]} to {names.z[i]}" for i, j in np.argwhere(entries))
        if proven:
            verdict = "The H2 norm is infinite under every admissible controller: none cancels the direct feedthrough"
        else:
            verdict = (
                "The H2 norm may be infinite, though rounding leaves that unproven. No controller of a usable gain was "
                "found to cancel the direct feedthrough"
            )
        return InfeasibleError(
            f"{verdict} {paths}. Put a strictly proper weight on those signals, or minimize the H-infinity norm.",
            proven=proven,
        )

    def _nearest_cancelling(self, start: Array) -> Array:
        D12, D21 = self.plant.P12.D, self.plant.P21.D
        residual = self.plant.P11.D + D12 @ start @ D21
        if self.mask.all():
            return start - np.linalg.pinv(D12, _RANK) @ residual @ np.linalg.pinv(D21, _RANK)
        Q = start.copy()
        Q[self.mask] -= np.linalg.lstsq(link_effects(D12, D21, self.mask), residual.ravel(), rcond=_RANK)[0]
        return Q
