"""The result of either route: a checked controller, and what is known about how good it is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import control as ct
import numpy as np

from normopt.basis.families import Basis
from normopt.basis.functions import Expansion
from normopt.bounds.bound import Bound, sum_bound
from normopt.budget import Budget, one_thread
from normopt.controller.check import Case, CheckedController
from normopt.controller.margins import StabilityMargins, margin_figures, margin_warning, stability_margins
from normopt.controller.worst_case import Box, Figures, stable_worst_cases
from normopt.convert import FilePath, positive_number, read_speed, to_control, whole_number
from normopt.errors import InvalidProblemError, guarded, listed
from normopt.lti.system import System
from normopt.paper.factorization import DCF
from normopt.plants.measured import MeasuredG
from normopt.problem import Problem, true_G, with_default_signals, with_signals
from normopt.signals import distinct
from normopt.specs.constraints.rule import Margin
from normopt.specs.norms import Objective, ObjectiveLike, read_objective, with_named_signals
from normopt.specs.specification import Specification
from normopt.specs.terms.term import Term
from normopt.uncertain import described, described_ranges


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
        Under dead time, the closed loop is that of a rational model. For measured data it is an ``frd``.
    norm : float
        The objective, measured on the true plant.
    lower_bound : float
        No stabilizing controller with this pattern, of any order, does better.
    gap : float
        ``1 - lower_bound / norm``; or 0 if the norm is zero to rounding.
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
        Each constraint at its tightest point. With several plants, each is measured on the one that is worst for it.
    stability_margins
        The disk, gain, phase and delay margins of each loop in `.inputs` and `.outputs`, and the disk margins of all
        loops at once in `.all_inputs` and `.all_outputs`. They are computed on first use, and print as a table.
    history : tuple of (basis_size, norm, lower_bound)
        From `tune`, the first is the order of each better controller.
    problem : Problem
        Of several, the one on which the objective is worst. `closed_loop` is that one's too.
    models : tuple of Design
        One for each problem. Of an `Uncertain`, one for each case that was kept, with the nominal one first.
    worst_case : dict
        The parameters of an `Uncertain` at which the objective is worst. Otherwise empty.
    robustness : float or None
        The factor by which Delta could grow before the loop may be unstable. None without unmodelled dynamics.
    """

    measured: CheckedController
    lower_bound: float
    tol: float
    history: tuple[Step, ...]
    remarks: str
    dcf: DCF | None = None
    basis: Basis | None = None
    solved_Q: Expansion | System | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    model_bounds: tuple[float, ...] = ()
    ranges: dict[str, tuple[float, float, float]] = field(default_factory=dict)  # those of an `Uncertain`
    box: Box | None = None  # and the means to search it, which no file keeps

    def __getstate__(self) -> dict[str, Any]:
        return {station.name: getattr(self, station.name) for station in fields(self)}  # a StateSpace does not pickle

    @property
    def goal(self) -> Specification:
        return self.measured.check.cases[self.measured.worst].goal

    @property
    def problem(self) -> Problem:
        return self.measured.check.cases[self.measured.worst].problem

    @cached_property
    def models(self) -> tuple[Design, ...]:
        if not self.measured.check.has_several_plants:
            return (self,)
        remark = "It was designed for several plants, and the bound is this one's own."
        return tuple(
            Design(self.measured.on_plant(k), min(bound, value), self.tol, (), remark, parameters=self.parameters)
            for k, (bound, value) in enumerate(zip(self.model_bounds, self.measured.values, strict=True))
        )

    @property
    def norm(self) -> float:
        return self.measured.value

    @property
    def gap(self) -> float:
        gap = 1 - self.lower_bound / self.norm if self.norm else 0.0
        return 0.0 if gap > self.tol and self.measured.vanishes else gap

    @property
    def status(self) -> str:
        return "optimal" if self.gap <= self.tol and self.goal.binding else "suboptimal"

    @cached_property
    def message(self) -> str:
        relation = "within" if self.gap <= self.tol else "above"
        gap = f"The gap of {self.gap:.2g} is {relation} the tolerance of {self.tol:g}."
        remarks = [
            self.remarks,
            *self._on_truth(),
            *self._on_uncertainty(),
            *self._remarks_on_constraints(),
            *self._joined(),
        ]
        remarks.append(margin_warning(self.measured))
        return " ".join(filter(None, [gap, *remarks]))

    @cached_property
    @guarded
    def robustness(self) -> float | None:
        loops = self.measured.on_each_plant()
        with one_thread():
            factors = [case.goal.stability.robustness(loop) for case, loop, _ in loops if case.goal.stability]
        return min(factors, default=None)

    @property
    def worst_case(self) -> dict[str, float]:
        return dict(self.measured.check.cases[self.measured.worst].parameters)

    @cached_property
    @guarded
    def stability_margins(self) -> StabilityMargins:
        with one_thread():
            cases = self._worst_cases(partial(margin_figures, self.measured.controller))
            return stability_margins(cases, self.measured.controller)

    def _worst_cases(self, figures: Figures) -> Sequence[Case]:
        """Cases among which each of these figures has its worst value."""
        cases = self.measured.check.cases
        return cases if self.box is None else stable_worst_cases(self.box, self.measured.K, figures, cases)

    def _on_truth(self) -> Iterator[str]:
        plants = (true_G(case.problem) for case in self.measured.check.cases)
        yield from dict.fromkeys(G.remark for G in plants if G is not None)

    def _on_uncertainty(self) -> Iterator[str]:
        if self.ranges:
            yield (
                f"The worst case for {described_ranges(self.ranges)} was searched for, and is not proven. It lies at "
                f"{described(self.worst_case)}."
            )
        if self.ranges and self.box is None:
            yield (
                f"The function of Uncertain was not saved, so all further figures are for the {len(self.models)} cases "
                "that were kept."
            )
        if self.robustness is not None:
            yield f"The loop stays stable if Delta grows by any factor below {self.robustness:.4g}."

    def _remarks_on_constraints(self) -> Iterator[str]:
        for k, (case, loop, _) in enumerate(self.measured.on_each_plant()):
            for rule in case.goal.constraints:
                if remark := rule.remark(loop, self.tol, self.problem.dt):
                    yield (
                        f"On {self.measured.check.label(k)}: {remark}"
                        if self.measured.check.has_several_plants
                        else remark
                    )

    def _joined(self) -> Iterator[str]:
        for group in self.measured.groups:
            if len(group) == 1:
                continue
            controls = [self.problem.names.u[k] for k in sorted({k for site in group for k in site.controls})]
            poles = [pole for site in group if site.shared for pole in site.system.poles]
            shared = f"the controller's unstable poles at {listed(poles)}" if poles else "the poles of w1"
            yield f"The sites of {listed(controls)} stay one station, because they share {shared}."

    @property
    def order(self) -> int:
        """The number of states of the controller, with those of its delay lines."""
        return self.measured.controller.order

    @cached_property
    def constraints(self) -> tuple[Margin, ...]:
        return tuple(margin for _, margin in self._tightest)

    @cached_property
    def _tightest(self) -> list[tuple[int, Margin]]:
        """For each constraint, the index of the plant on which its margin is least, and that margin."""
        by_plant = [
            [rule.margin(loop) for rule in case.goal.constraints] for case, loop, _ in self.measured.on_each_plant()
        ]
        tightest = (min(enumerate(margins), key=lambda pair: pair[1].margin) for margins in zip(*by_plant, strict=True))
        return [(k, margin) for k, margin in tightest if not np.isnan(margin.limit)]  # or it is for another plant

    @cached_property
    def controller(self) -> ct.StateSpace:
        return to_control(self.measured.controller, self.problem.dt, self.problem.names.y, self.problem.names.u)

    @cached_property
    def closed_loop(self) -> ct.StateSpace | ct.FrequencyResponseData:
        names = with_default_signals(self.problem).names
        if isinstance(G := true_G(self.problem), MeasuredG):
            values = self.measured.loops[self.measured.worst].response(G.lines)
            return G.as_frd(values[:, : len(names.z), : len(names.w)], self.problem.dt, names.w, names.z)
        return to_control(self.measured.loop[: len(names.z), : len(names.w)], self.problem.dt, names.w, names.z)

    @cached_property
    def Q(self) -> ct.StateSpace | None:
        if self.solved_Q is None:
            return None
        Q = self.solved_Q.realized() if isinstance(self.solved_Q, Expansion) else self.solved_Q
        return to_control(Q, self.problem.dt, self.problem.names.y, self.problem.names.u)

    @cached_property
    def stations(self) -> tuple[Station, ...]:
        names = self.problem.names
        signals = distinct(names.y + names.u)
        stations = []
        for station in self.measured.stations:
            inputs = [signals[k] for k in station.inputs(len(names.y))]
            outputs = [names.u[k] for k in station.controls]
            system = to_control(station.system, self.problem.dt, inputs, outputs)
            controls, measurements, upstream, lags = (
                tuple(map(int, indices))
                for indices in (station.controls, station.measurements, station.upstream, station.lags)
            )
            stations.append(Station(controls, measurements, upstream, system, lags))
        return tuple(stations)

    def __repr__(self) -> str:
        return f"<Design: {self.goal.label} {self.norm:.6g}, {self.status}, gap {self.gap:.1e}, order {self.order}>"

    def __str__(self) -> str:
        names = self.problem.names
        filters = self.measured.stations
        lines = [
            f"{self.goal.label} {self.norm:.6g}, lower bound {self.lower_bound:.6g}: {self.status}",
            self.message,
            *self._constraint_lines(),
            *self._plant_lines(),
            f"Controller of order {self.order} in {len(filters)} station{'' if len(filters) == 1 else 's'}",
        ]
        for station in filters[:10]:
            reads = station.readings(names.y) + [names.u[k] for k in station.upstream]
            lines.append(
                f"  {listed(names.u[k] for k in station.controls)}: order {station.system.order}, reads {listed(reads)}"
            )
        if len(filters) > 10:
            lines.append(f"  and {len(filters) - 10} more")
        for name, value in self.parameters.items():
            shown = np.array2string(np.asarray(value), prefix=f"{name} = ", formatter={"float": "{:.6g}".format})
            lines += [f"{name} = {shown}"]
        return "\n".join(lines)

    def _constraint_lines(self) -> Iterator[str]:
        for k, rule in self._tightest:
            line = f"  {rule.name}: {rule.value:.6g} against {rule.limit:.6g}, margin {rule.margin:.2g}"
            yield f"{line}, on {self.measured.check.label(k)}" if self.measured.check.has_several_plants else line

    def _plant_lines(self) -> Iterator[str]:
        if self.measured.check.has_several_plants:
            for k, value in enumerate(self.measured.values):
                yield f"  on {self.measured.check.label(k)}: {value:.6g}"

    @guarded
    def measure(self, objective: ObjectiveLike) -> float:
        """Any norm of the closed loop, such as "hinf" or ``H2(outputs="u")``. With several plants, its worst value."""
        objective = read_objective(objective)
        figures = partial(_measured_on, objective, self.measured.K)
        cases = self._worst_cases(lambda case, _: figures(case, is_quick=True))
        return max(figures(case)[0] for case in cases)

    def save(self, path: FilePath) -> None:
        """Write the whole design to a ``.npz`` file, or to a ``.mat`` file for MATLAB. `load_design` reads both.

        The controller is in the variables A, B, C, D and Ts. An existing file is replaced only once all is written.
        """
        from normopt.files.designs import save_design  # that module builds on this one

        save_design(self, path)

    @guarded
    def tighten(self, time_limit: float | None = None) -> Design:
        """The same controller, with the best lower bound that can be proven.

        A design in a form, and one from `assess` or `discretize`, gets the dear bounds only if they could close its
        gap. This works them all out, which can take a minute. A design whose gap is within `tol` stays as it is.

        Parameters
        ----------
        time_limit : float, optional
            Seconds, after which the design has the best bound so far.
        """
        from normopt.given.tighten import tightened_design  # that module builds on this one

        seconds = None if time_limit is None else positive_number(time_limit, "time_limit")
        with one_thread(self.order < 500):
            return tightened_design(self, Budget(seconds))

    @guarded
    def discretize(self, period: float, method: str = "tustin") -> Design:
        """The design that runs every `period`, checked on the plant under a zero-order hold.

        Each station is sampled on its own, so the pattern stays, and none passes its own output straight back. The
        norm and its bound are those of the sampled problem, which leaves out aliasing and the ripple between samples.
        A constraint that sampling breaks has a negative margin, and the message says if `decay` or `max_speed` is no
        longer met. The gains of a `PID` become those of the sampled controller.

        Parameters
        ----------
        period : float
        method : {"tustin", "zoh", "foh", "euler", "backward_diff"}

        Raises
        ------
        InvalidProblemError
            If the sampled loop is unstable. The message names a period that works.
        """
        from normopt.given.discretize import sampled_design  # that module builds on this one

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
        from normopt.given.reduce import reduced_design  # that module builds on this one

        order = None if order is None else whole_number(order, "order", least=0)
        cap = min(read_speed(max_speed, self.problem.dt), self.measured.check.max_speed)
        with one_thread(self.order < 500):
            return reduced_design(self, order, None if tol is None else positive_number(tol, "tol"), cap)


def _measured_on(objective: Objective, K: System, case: Case, is_quick: bool = False) -> list[float]:
    other = replace(case, problem=with_named_signals(case.problem, objective.parts))
    loop = other.loop(K)
    if loop.system.order > case.plant.close(K).order:
        raise InvalidProblemError(
            f"{objective!r} cannot be measured: a disturbance of the controls excites a pole of w1 that the "
            "controller leaves to the plant. Assess the controller on a problem whose w1 is stable."
        )
    loop = loop.without_cross_check() if is_quick else loop
    return [float(sum(term.measure(loop) for term in objective.tied(other.problem)))]


def _on_problems(measured: CheckedController, problems: Sequence[Problem]) -> CheckedController | None:
    """The same controller on its own problems with other signals in use. None if an input then excites a weight."""
    before = measured.check.cases
    if all(problem is case.problem for problem, case in zip(problems, before, strict=True)):
        return measured
    cases = tuple(replace(case, problem=problem) for problem, case in zip(problems, before, strict=True))
    loops = tuple(case.loop(measured.K) for case in cases)
    if any(loop.system.order > old.system.order for loop, old in zip(loops, measured.loops, strict=True)):
        return None
    return replace(measured, check=replace(measured.check, cases=cases), loops=loops)


def with_all_signals(design: Design) -> Design:
    """The design on its worst plant, with every signal in the loop that leaves it stable."""
    measured = design.measured.on_plant(design.measured.worst)
    nz, nw = design.problem.signals.complete.plant.loop_shape
    widest = _on_problems(measured, [with_signals(design.problem, range(nz), range(nw))])
    if widest is None:
        widest = _on_problems(measured, [with_signals(design.problem, range(nz), range(design.problem.plant.nw))])
    return replace(design, measured=widest or measured, model_bounds=(), ranges={}, box=None)


def free_bound(terms: Sequence[Term], designs: Sequence[Design | None]) -> Bound:
    """For a sum of norms, from any design that there is for each alone."""
    return sum_bound(terms, [0.0 if design is None else design.lower_bound for design in designs])
