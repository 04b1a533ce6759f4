"""The result of either route: a checked controller, and what is known about how good it is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import control as ct
import numpy as np

from normopt.basis.families import Basis
from normopt.basis.functions import Expansion
from normopt.bounds.bound import Bound, sum_bound
from normopt.budget import one_thread
from normopt.controller.check import Measured, closed
from normopt.controller.stations import joined_groups
from normopt.convert import FilePath, positive_number, read_speed, to_control, whole_number
from normopt.errors import guarded, listed
from normopt.lti.system import System
from normopt.paper.factorization import DCF
from normopt.problem import Problem, distinct
from normopt.specs.goal import Goal
from normopt.specs.norms import ObjectiveLike, read_objective
from normopt.specs.specification import Limits, Margin, Specification, Term


class Step(NamedTuple):
    """One solve on the way to a design: the number of basis functions, the norm reached, and the bound so far."""

    basis_size: int
    norm: float
    lower_bound: float


@dataclass(frozen=True)
class Station:
    """A part of the controller that can run on its own.

    Attributes
    ----------
    controls, measurements, upstream : tuple of int
        The controls that it sets, the measurements that it reads, and the other stations' controls that it reads.
    filter : StateSpace
        The stable system from (measurements, upstream, controls) to controls. It reads its own output back.
    delays : tuple of int
        How many steps late each measurement arrives. The filter takes them as they arrive.
    """

    controls: tuple[int, ...]
    measurements: tuple[int, ...]
    upstream: tuple[int, ...]
    filter: ct.StateSpace = field(repr=False)
    delays: tuple[int, ...] = ()

    @property
    def order(self) -> int:
        return int(self.filter.nstates)


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A controller that was checked, on the user's plant, to stabilize it and to keep the pattern and the delays.

    Attributes
    ----------
    controller, closed_loop : StateSpace
    norm : float
        The objective, measured on `closed_loop`.
    lower_bound : float
        No stabilizing controller with this pattern, of any order, does better.
    gap : float
        ``1 - lower_bound / norm``.
    status : {"optimal", "suboptimal"}
        Whether ``gap <= tol``. `message` says why not.
    stations : tuple of Station
        The controller in parts, upstream ones first.
    Q, dcf, basis
        The Youla parameter as solved, before the stations were shortened, and what it refers to. None if
        none was solved for; the first two also under poles of w1 on the boundary.
    parameters : dict
        The tuned values of a `PID` or `Tunable`, in the user's units. Otherwise empty.
    constraints : tuple of (name, value, limit, margin)
        Each constraint at its tightest point, measured on `closed_loop`.
    history : tuple of (basis_size, norm, lower_bound)
        From `tune`, the first is the order of each better controller.
    problem : Problem
        Of several, the one on which the objective is worst. `closed_loop` and `constraints` are that one's too.
    models : tuple of Design
        One for each problem.
    """

    measured: Measured
    lower_bound: float
    tol: float
    history: tuple[Step, ...]
    remarks: str
    dcf: DCF | None = None
    basis: Basis | None = None
    solved_Q: Expansion | System | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    model_bounds: tuple[float, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}  # a StateSpace does not pickle

    @property
    def goal(self) -> Goal:
        return self.measured.worst.check.goal

    @property
    def problem(self) -> Problem:
        return self.measured.worst.check.problem

    @cached_property
    def models(self) -> tuple[Design, ...]:
        pairs = zip(self.measured.models, self.model_bounds, strict=True)
        remark = "It was designed for several plants, and the bound is this one's own."
        own = (
            Design(model, min(bound, model.value), self.tol, (), remark, parameters=self.parameters)
            for model, bound in pairs
        )
        return tuple(own) or (self,)

    @property
    def norm(self) -> float:
        return self.measured.value

    @property
    def gap(self) -> float:
        return 1 - self.lower_bound / self.norm if self.norm else 0.0

    @property
    def status(self) -> str:
        admissible = not isinstance(self.goal, Specification) or self.goal.binding
        return "optimal" if self.gap <= self.tol and admissible else "suboptimal"

    @cached_property
    def message(self) -> str:
        relation = "within" if self.gap <= self.tol else "above"
        gap = f"The gap of {self.gap:.2g} is {relation} the tolerance of {self.tol:g}."
        rules = self.goal.constraints if isinstance(self.goal, Specification) else ()
        breaches = (
            rule.breach(self.measured.loop, self.tol, self.problem.dt) for rule in rules if isinstance(rule, Limits)
        )
        return " ".join(filter(None, [gap, self.remarks, *breaches, *self._joined()]))

    def _joined(self) -> Iterator[str]:
        for group in joined_groups(self.measured.filters, self.problem.model):
            if len(group) > 1:
                poles = [pole for part in group if part.shared for pole in part.system.poles]
                controls = sorted({k for part in group for k in part.controls})
                yield (
                    f"The sites of {listed(self.problem.names.u[k] for k in controls)} stay one station, because they "
                    + (
                        f"share the controller's unstable poles at {listed(poles)}."
                        if poles
                        else "share the poles of w1."
                    )
                )

    @property
    def order(self) -> int:
        """The number of states of the controller, with those of its delay lines."""
        return self.measured.controller.order

    @cached_property
    def constraints(self) -> tuple[Margin, ...]:
        return self.goal.margins(self.measured.loop, self.measured.second)

    @cached_property
    def controller(self) -> ct.StateSpace:
        return to_control(self.measured.controller, self.problem.dt, self.problem.names.y, self.problem.names.u)

    @cached_property
    def closed_loop(self) -> ct.StateSpace:
        names = self.problem.weighted.names
        return to_control(self.measured.loop[: len(names.z), :], self.problem.dt, names.w, names.z)

    @cached_property
    def shown(self) -> Design:
        """On its worst plant, with any plain signals in the loop."""
        if self.problem.spare is None:
            return self
        own = self.measured.worst
        check = replace(own.check, problem=self.problem.shown)
        return replace(self, measured=replace(own, check=check, loop=closed(check.wide.plant, own.K)), model_bounds=())

    @cached_property
    def Q(self) -> ct.StateSpace | None:
        if self.solved_Q is None:
            return None
        Q = self.solved_Q.realized() if isinstance(self.solved_Q, Expansion) else self.solved_Q
        return to_control(Q, self.problem.dt, self.problem.names.y, self.problem.names.u)

    @cached_property
    def stations(self) -> tuple[Station, ...]:
        names, found = self.problem.names, []
        signals = distinct(names.y + names.u)
        for part in self.measured.stations:
            inputs, outputs = [signals[k] for k in part.inputs(len(names.y))], [names.u[k] for k in part.controls]
            indices = (tuple(map(int, group)) for group in (part.controls, part.measurements, part.upstream))
            controls, measurements, upstream = indices
            system = to_control(part.system, self.problem.dt, inputs, outputs)
            found.append(Station(controls, measurements, upstream, system, tuple(map(int, part.lags))))
        return tuple(found)

    def __repr__(self) -> str:
        return f"<Design: {self.goal.label} {self.norm:.6g}, {self.status}, gap {self.gap:.1e}, order {self.order}>"

    def __str__(self) -> str:
        names, filters = self.problem.names, self.measured.stations
        lines = [
            f"{self.goal.label} {self.norm:.6g}, lower bound {self.lower_bound:.6g}: {self.status}",
            self.message,
            *(
                f"  {rule.name}: {rule.value:.6g} against {rule.limit:.6g}, margin {rule.margin:.2g}"
                for rule in self.constraints
            ),
            *(f"  on plant {k}: {model.value:.6g}" for k, model in enumerate(self.measured.models)),
            f"Controller of order {self.order} in {len(filters)} station{'' if len(filters) == 1 else 's'}",
        ]
        for part in filters[:10]:
            reads = part.readings(names.y) + [names.u[k] for k in part.upstream]
            lines.append(
                f"  {listed(names.u[k] for k in part.controls)}: order {part.system.order}, reads {listed(reads)}"
            )
        lines += [f"  and {len(filters) - 10} more"] * (len(filters) > 10)
        for name, value in self.parameters.items():
            shown = np.array2string(np.asarray(value), prefix=f"{name} = ", formatter={"float": "{:.6g}".format})
            lines += [f"{name} = {shown}"]
        return "\n".join(lines)

    @guarded
    def measure(self, objective: ObjectiveLike) -> float:
        """Any norm of this closed loop, such as "hinf" or ``H2(outputs="u")``."""
        found = self.shown.measured
        return float(
            sum(term.measure(found.loop, found.second) for term in read_objective(objective).tied(self.shown.problem))
        )

    def save(self, path: FilePath) -> None:
        """Write the whole design to a ``.npz`` file, or to a ``.mat`` file for MATLAB. `load_design` reads both.

        The controller is in the variables A, B, C, D and Ts. An existing file is replaced only once all is written.
        """
        from normopt.files.designs import save_design  # that module builds on this one

        save_design(self, path)

    @guarded
    def discretize(self, period: float, method: str = "tustin") -> Design:
        """The design that runs every `period`, checked on the plant under a zero-order hold.

        Each station is sampled on its own, so the pattern stays, and none passes its own output straight back. The
        norm and its bound are those of the sampled problem. A constraint that sampling breaks has a negative margin.

        Parameters
        ----------
        period : float
        method : {"tustin", "zoh", "foh", "euler", "backward_diff"}

        Raises
        ------
        InvalidProblemError
            If the sampled loop is unstable. The message names a period that works.
        """
        from normopt.tuning.discretize import sampled_design  # that module builds on this one

        with one_thread(self.order < 500):
            return sampled_design(self, positive_number(period, "period", below=np.inf), method)

    @guarded
    def reduce(self, order: int | None = None, *, tol: float | None = None, max_speed: float | None = None) -> Design:
        """A design with fewer states, checked like this one. It keeps the pattern, the delays and any constraints.

        States are cut, and what is left is tuned again if that is small enough.

        Parameters
        ----------
        order : int, optional
            The most states that the controller may have, over all stations and delay lines.
        tol : float, optional
            The relative loss in norm to accept; the order is then as low as can be found. With both arguments both
            must hold, and with neither, `tol` is this design's own.
        max_speed : float, optional
            No pole of the controller is larger in magnitude. Continuous time only. Without `tol`, at any loss.

        Raises
        ------
        SolverError
            If no controller of that order and speed passed the check, or met `tol`. It names any constraint in the way.
        """
        from normopt.tuning.reduce import reduced_design  # that module builds on this one

        order = None if order is None else whole_number(order, "order", least=0)
        cap = min(read_speed(max_speed, self.problem.dt), self.measured.check.max_speed)
        with one_thread(self.order < 500):
            return reduced_design(self, order, None if tol is None else positive_number(tol, "tol"), cap)


def free_bound(terms: Sequence[Term], designs: Sequence[Design | None]) -> Bound:
    """For a sum of norms, from any design that there is for each alone."""
    return sum_bound(terms, [0.0 if design is None else design.lower_bound for design in designs])
