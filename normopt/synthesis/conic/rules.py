"""What the built-in and the cvxpy model of a specification have in common."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from normopt.basis.functions import Expansion, functions_of
from normopt.basis.poles import spread
from normopt.errors import InfeasibleError, SolverError, listed
from normopt.lti.arrays import Array, largest_gains, used_rows
from normopt.lti.norms import between, local_peaks
from normopt.lti.simulation import step
from normopt.solvers.equations import Equations
from normopt.specs.specification import Cap, Limits, Term, is_expression
from normopt.synthesis.conic.affine import Affine, evaluated

# Shares of the tolerance: a norm is held this far below its bound, which leaves room to shorten the controller...
BACK_OFF = 0.5
# ...and may rise by this much between the frequencies at which it is bounded.
UNSEEN = 0.2
# The price of moving the rest of the loop, which no specification may be holding...
TETHER = 1e-3
# ...and how far constraints that can only just be met are loosened.
GIVE = 0.6
MOST_EXCHANGES = 40
# A response may pass its limit by this share of the tolerance between the times at which it is bounded.
UNSEEN_IN_TIME = 0.08
# A held limit starts with every so many points of its scan.
_THINNED = 4
# Equations whose rows are this weak, or whose residual is this small, are rounding errors.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Conflict:
    """Every Q in the basis breaks one of the named constraints by at least the share `violation`."""

    names: list[str]
    violation: float

    @staticmethod
    def of(prices: dict[Cap | Limits, float], dictated: Iterable[Cap | Limits], violation: float) -> Conflict:
        """From the multipliers of the least violation, and the rules that are equations."""
        names = [rule.name for rule, price in prices.items() if price > 1e-4] + [rule.name for rule in dictated]
        return Conflict(list(dict.fromkeys(names)), violation)


class Cut(NamedTuple):
    """A frequency at which the gain is bounded: in every direction, or only in that of one input vector."""

    frequency: float
    direction: Array | None = None


@dataclass
class Memory:
    """What one basis passes on to the next: the constraints that matter, and where."""

    active: set[Cap | Limits] = field(default_factory=set)
    cuts: dict[Term, list[Cut]] = field(default_factory=dict)
    times: dict[Limits, Array] = field(default_factory=dict)
    Q: Expansion | None = None


def unsettled() -> SolverError:
    return SolverError(f"The peaks between grid points did not settle in {MOST_EXCHANGES} solves. Try a larger tol.")


class Scan:
    """The frequencies of an H-infinity term: a grid to bound it on, and a finer one to find its peaks."""

    def __init__(self, term: Term, affine: Affine, halvings: int) -> None:
        self.affine, self.channel = affine, term.channel
        poles, circle = np.concatenate([affine.loop_poles, term.channel.poles]), affine.circle
        thinned = spread(poles, max(len(affine.poles), 6), affine.discrete, blur=0.1)
        self.grid = np.unique(np.clip(circle.grid(affine.poles, affine.poles, thinned).frequencies, *term.band))
        fine = np.unique(np.clip(np.concatenate([[0, np.inf], self.grid, circle.grid(poles).frequencies]), *term.band))
        for _ in range(halvings):
            fine = np.unique(np.concatenate([fine, between(fine)]))
        self.fine, self.samples = fine, affine.samples(term.channel, fine)

    def peaks(self, y: Array) -> tuple[Array, Array]:
        """The local maxima of the gain: where, and how high."""
        heights = largest_gains(self.samples.closed_loop(self.affine.Q(y).response(self.fine)))
        return local_peaks(lambda at: largest_gains(self.affine.response(self.channel, at, y)), self.fine, 0.0, heights)


class Span:
    """Limits with their affine `values`. A rule that is held gains points wherever a solution breaks it."""

    def __init__(self, rule: Limits, affine: Affine, memory: Memory) -> None:
        self.given, self.affine, self.memory = rule, affine, memory
        if not rule.held:
            self.rule, self.values = rule, affine.probed(rule.probe)
            return
        poles = affine.expansion(rule.probe.channel)[0]
        self.times = rule.scan(poles, False)
        self.steps = step(functions_of(poles, False), self.times)[:, :, 0]
        self.take(np.concatenate([rule.probe.points, self.times[::_THINNED], memory.times.get(rule, [])]))

    def take(self, points: Array) -> None:
        self.rule = self.given.at(np.unique(points))
        self.values = self.affine.probed(self.rule.probe)

    def tighten(self, y: Array, allowed: float) -> bool:
        """Whether y passes a bound by more than is `allowed` between the points. If so, points are added there."""
        if not self.given.held:
            return False
        coefficients = evaluated(self.affine.expansion(self.given.probe.channel)[1], y)
        times, excess = self.rule.frozen().closest(self.times, np.tensordot(self.steps, coefficients, axes=1))
        if not len(times := times[excess > allowed]):
            return False
        # A parabola only estimates a summit. The next solution may move it, so its flanks come along.
        found = replace(self.rule.probe, points=np.unique(times))
        values, rule = evaluated(self.affine.probed(found), y), self.rule.frozen()
        times = found.points[np.maximum(values - rule.upper[0], rule.lower[0] - values).max(axis=(1, 2)) > allowed]
        if len(times):
            self.memory.times[self.given] = np.append(self.memory.times.get(self.given, []), times)
            self.take(
                np.concatenate(
                    [self.rule.probe.points, times, self.times[np.searchsorted(self.times, times) - [[1], [0]]].ravel()]
                )
            )
        return bool(len(times))


def limits_unit(rule: Limits, affine: Affine, y: Array) -> float:
    """What a violation is relative to: the largest bound, or else the channel's gain at y."""
    if not (is_expression(rule.lower) or is_expression(rule.upper)) and rule.size():
        return rule.size()
    at = affine.circle.grid(affine.loop_poles).frequencies
    return float(largest_gains(affine.response(rule.probe.channel, at, y)).max()) or 1.0


def steady_rows(rule: Limits, values: Array) -> Array:
    """From the affine numbers of its probe, the rows that a steady state makes vanish; none for another rule."""
    rows = values.reshape(-1, values.shape[-1])[: None if rule.steady else 0].copy()
    if rule.steady:
        rows[:, 0] -= rule.lower.ravel()
    return rows


def joint_equations(
    dictated: Sequence[tuple[Cap | Limits | None, Array]], label: str, general: bool, known: Equations | None = None
) -> Equations:
    """What rules, or the objective, dictate at zero and infinite frequency, with any `known` equations.

    A basis is `general` if it lets Q take any pair of values there; a contradiction then holds for every controller.
    """
    rows = np.vstack([own for _, own in dictated])
    if known is not None:
        rows = np.vstack([rows, np.column_stack([-known.values, known.padded(rows.shape[1] - 1)])])
    rows = rows[used_rows(rows)]
    width = np.flatnonzero(np.append(True, used_rows(rows.T[1:])))[-1]
    U, values, Vt = np.linalg.svd(rows[:, 1 : width + 1], full_matrices=False)
    keep = values > _ROUNDING * max(values.max(initial=0), 1e-3)
    equations = Equations(Vt[keep], -U[:, keep].T @ rows[:, 0] / values[keep])
    y = equations.enforced(np.zeros(rows.shape[1] - 1))
    if unmet := [rule for rule, own in dictated if abs(evaluated(own, y)).max(initial=0) > 10 * _ROUNDING]:
        names = [label if rule is None else rule.name for rule in unmet]
        causes = {
            "no admissible gain at zero frequency gives that steady state"
            if isinstance(rule, Limits)
            else "the H2 norm is infinite, since a direct feedthrough cannot be cancelled"
            for rule in unmet
        }
        who = "No controller with this pattern" if general else "No controller in this basis"
        raise InfeasibleError(
            f"{who} can meet {listed(names)}: {', and '.join(sorted(causes))}. "
            "Choose other signals, or allow more links.",
            names,
            proven=general,
        )
    return equations
