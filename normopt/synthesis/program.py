"""The cvxpy model of a problem, opened for terms and constraints of the user's own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from normopt.basis.families import Basis
from normopt.bounds.bound import sum_bound
from normopt.budget import MEMORY_LIMIT, one_thread
from normopt.controller.check import Check
from normopt.convert import Signals
from normopt.design import Design
from normopt.errors import InfeasibleError, InvalidProblemError, SolverError, guarded, listed
from normopt.lti.arrays import Array
from normopt.problem import Problem, explaining, require_rational, with_signals
from normopt.solvers import generic
from normopt.specs.channel import Channel, Probe, in_samples, increasing, on_axis, read_signal
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.norms import Constraint, Hinf, Objective, ObjectiveLike, read_constraints, read_objective
from normopt.specs.specification import Specification, require_convex
from normopt.specs.terms.term import Term
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.conic.affine import evaluated
from normopt.synthesis.conic.constraints import Envelope, Modeler, Sum, covered, dictated, peaks, stated
from normopt.synthesis.conic.rules import Memory
from normopt.synthesis.conic.terms import expression
from normopt.synthesis.findings import Search, Solved, keep_best
from normopt.synthesis.plain import assemble
from normopt.synthesis.rounds import Candidate
from normopt.synthesis.run import read_basis, read_budget, read_options
from normopt.synthesis.specified import affine_of, finish, free_design, parametrization_of, realizer_for

_MOST_EXCHANGES = 20


class Program:
    """The closed loop of a problem as affine cvxpy expressions, for a Q in one basis. ::

        program = Program(problem, FIR(12))
        effort = program.step_response(range(30), outputs="u[0]", inputs="d[0]")
        model = cp.Problem(cp.Minimize(program.cost(H2()) + cp.tv(effort)), program.require(Hinf() <= 7))
        program.solve(model)
        design = program.design()

    A response has a row for each time or frequency and a column for each pair of output and input, the inputs
    running fastest. For a single pair it is a vector.

    Parameters
    ----------
    problem : Problem
    basis : FIR, Laguerre or Ritz
    tol : float
        The share by which the final controller may miss a constraint or a response.
    memory_limit : float
        As for `synthesize`.

    Attributes
    ----------
    variable : cvxpy.Variable
        The coefficients of Q in balanced units: for each basis function in turn, the pattern's links row by row.
        Under delays, the combinations of them that stay free.
    coefficients : cvxpy.Expression
        The same in the user's units, with a row for each function and a column for each link.
    """

    @guarded
    def __init__(
        self, problem: Problem, basis: Basis, *, tol: float = 1e-3, memory_limit: float = MEMORY_LIMIT
    ) -> None:
        require_rational(problem, "Program")
        budget = read_budget(None, memory_limit, [problem])
        # The constraints are not known yet, so the loop carries every signal that the builder has named.
        problem = with_signals(problem, range(problem.signals.plant.nz), range(problem.signals.plant.nw))
        basis = read_basis(problem, basis, budget)
        self.problem = problem
        self.basis = basis
        self._options = read_options(problem, tol, basis, None, budget)
        with explaining(problem):
            self._balanced = BalancedProblem.of(problem, budget)
        self._youla = parametrization_of(self._balanced)
        self._affine = affine_of(self._balanced, self._youla, basis.poles.astype(complex), self._options)
        self._modeler = Modeler(self._affine, self._options.tol, Memory())
        self.variable = self._modeler.y
        units = np.outer(self._balanced.units.controls, self._balanced.units.measurements)[problem.pattern]
        plain = self._affine.origin + self._affine.directions @ self.variable if problem.lags.any() else self.variable
        self.coefficients = cp.reshape(plain, (basis.size, len(units)), order="C") @ np.diag(units)
        self._costs: list[tuple[Objective, Sum]] = []
        self._required: list[tuple[Constraint, Sum | Envelope]] = []
        self._probes: list[tuple[Probe, Array]] = []
        self._bounds: dict[Term, float] = {}
        self._extra: list[Any] = []
        self._extended: tuple[Any, Any] = (None, None)

    def __repr__(self) -> str:
        return f"<Program: {self.variable.size} unknowns in {self.basis!r}>"

    def frequency_response(self, omega: ArrayLike, outputs: Signals = None, inputs: Signals = None) -> Any:
        """The complex response at increasing frequencies, in radians per unit of time. For one number, the matrix."""
        values = self._probed("frequency", on_axis(increasing(omega, "omega"), self.problem.dt), outputs, inputs)
        real, imaginary = np.split(values, 2)
        shape = real.shape[1:3] if np.ndim(omega) == 0 else None
        return self._table(real, shape) + 1j * self._table(imaginary, shape)

    def step_response(self, times: ArrayLike, outputs: Signals = None, inputs: Signals = None) -> Any:
        """The response to a unit step on each input alone."""
        return self._table(self._probed("step", self._times(times), outputs, inputs))

    def impulse_response(self, times: ArrayLike, outputs: Signals = None, inputs: Signals = None) -> Any:
        """The response to an impulse of unit area on each input alone, as `control.impulse_response` gives it."""
        return self._table(self._probed("impulse", self._times(times), outputs, inputs)) / (self.problem.dt or 1)

    def forced_response(
        self, times: ArrayLike, signal: ArrayLike, outputs: Signals = None, inputs: Signals = None
    ) -> Any:
        """The response from rest to `signal`, which has a row for each chosen input and a column for each time.

        Between its samples the signal is linear in continuous time, and held in discrete time. The result has a column
        for each output.
        """
        points = self._times(times)
        signal = read_signal(signal, (len(Channel.of(self.problem, outputs, inputs).columns), len(points)))
        return self._table(self._probed("forced", points, outputs, inputs, signal).sum(axis=2, keepdims=True))

    def _times(self, times: ArrayLike) -> Array:
        return in_samples(increasing(times, "times"), self.problem.dt)

    @guarded
    def _probed(
        self, kind: str, points: Array, outputs: Signals, inputs: Signals, signal: Array | None = None
    ) -> Array:
        probe = Probe(kind, Channel.of(self.problem, outputs, inputs), points, signal)
        self._probes.append((probe, self._affine.probed(probe)))
        return self._probes[-1][1]

    def _table(self, values: Array, shape: tuple[int, ...] | None = None) -> Any:
        flat, pairs = expression(values, self.variable), values[0, ..., 0].size
        return flat if pairs == 1 and shape is None else cp.reshape(flat, shape or (len(values), pairs), order="C")

    @guarded
    def cost(self, objective: ObjectiveLike) -> Any:
        """A sum of norms as a convex expression, to be minimized."""
        objective = read_objective(objective)
        group = self._modeler.objective(objective.tied(self.problem))
        self._costs.append((objective, group))
        inside = [constraint for part in group.parts for constraint in part.enclose()] + self._equations(group)
        return group.total + cp.transforms.indicator(inside, err_tol=np.inf) if inside else group.total

    @guarded
    def require(self, *constraints: Constraint) -> list[Any]:
        """Specifications as a list of cvxpy constraints. `design` measures each of them again."""
        stated_constraints = []
        for constraint in (item for given in constraints for item in read_constraints(given)):
            tied = constraint.tied(self.problem)
            require_convex([tied])
            for rule in tied.convex_form():
                group = covered(self._modeler.constraint(rule))
                self._required.append((constraint, group))
                stated_constraints += group.constraints() + self._equations(group)
        return stated_constraints

    def _equations(self, group: Sum | Envelope) -> list[Any]:
        return stated(dictated([group], "the cost", self._affine), self.variable)

    def _groups(self) -> list[Sum | Envelope]:
        return [group for _, group in self._costs] + [group for _, group in self._required]

    @guarded
    def solve(self, model: Any, solver: str = generic.DEFAULT_SOLVER, **options: Any) -> float:
        """Solve a cvxpy problem built from this program, and return its value.

        Unlike ``model.solve()``, this adds any frequency at which a peak escaped the grid and solves again. The model
        is compiled again only then, so a sweep over a `cvxpy.Parameter` stays fast.
        """
        if not isinstance(model, cp.Problem) or not any(self.variable is variable for variable in model.variables()):
            raise InvalidProblemError("model must be a cvxpy.Problem made from the expressions of this Program.")
        present = {variable.id for variable in model.variables()}
        solver = generic.installed(solver)
        groups = [group for group in self._groups() if any(peak.level.id in present for peak in peaks([group]))]
        for _ in range(_MOST_EXCHANGES):
            known, whole = self._extended
            if known is not model or len(whole.constraints) != len(model.constraints) + len(self._extra):
                whole = cp.Problem(model.objective, model.constraints + self._extra) if self._extra else model
                self._extended = model, whole
            status = generic.run(
                whole, solver, self._options.budget, ("infeasible", "infeasible_inaccurate"), **options
            )
            if status.startswith("infeasible"):
                raise InfeasibleError(
                    f"No controller in {self.basis!r} meets the model's constraints. That proves nothing for other "
                    "bases: relax a constraint, or use a larger basis."
                )
            before = len(self._extra)
            for peak in peaks([group for group in groups if group.broken(self.variable.value)]):
                count = len(peak.bounds)
                self._extra += peak.constraints()[count:]
            if len(self._extra) == before:
                return float(whole.value)
        raise SolverError(
            f"The peaks between grid points did not settle in {_MOST_EXCHANGES} solves. Try a larger tol."
        )

    @guarded
    def design(self, objective: ObjectiveLike | None = None, constraints: Iterable[Constraint] | None = None) -> Design:
        """The checked design for the present value of `variable`.

        The controller is shortened only so far that it keeps the constraints, and reproduces every response that this
        program has handed out. So constraints of your own on those responses hold too, within `tol` of their peak.

        Parameters
        ----------
        objective : optional
            What `Design.norm` measures. By default the last one given to `cost`, or else `Hinf()`.
        constraints : optional
            Those that must hold. By default all that were given to `require`.
        """
        if self.variable.value is None:
            raise InvalidProblemError("The program has no solution. Solve a model first, and see that it is feasible.")
        objective = read_objective(objective or (self._costs[-1][0] if self._costs else Hinf()))
        wanted = [rule for rule, _ in self._required] if constraints is None else read_constraints(constraints)
        groups = [group for given, group in self._costs if given is objective]
        terms = tuple(part.term for part in groups[-1].parts) if groups else objective.tied(self.problem)
        groups_used = groups + [group for rule, group in self._required if any(rule is given for given in wanted)]
        y = np.array(self.variable.value)
        y = dictated(groups_used, repr(objective), self._affine).enforced(y) if groups_used else y
        rules = tuple(rule.tied(self.problem).frozen() for rule in wanted)
        responses = ((probe, evaluated(values, y)) for probe, values in self._probes)
        kept = (
            ResponseBound(f"{probe.kind} response", probe, values, values, written=False) for probe, values in responses
        )
        spec = Specification(
            repr(objective), terms, rules + tuple(kept), self.problem.plant.loop_shape, self._options.tol
        )
        with one_thread():
            search = self._search(spec, Candidate(self._youla, self._affine.Q(y), np.inf))
            return assemble(
                keep_best(search, Check.of(self.problem, spec), self._options.budget),
                self._balanced,
                spec.tol,
                self.basis,
            )

    def _search(self, spec: Specification, candidate: Candidate) -> Search:
        for term in spec.objective:
            if term not in self._bounds:
                free = free_design(self.problem, term, self._options)
                self._bounds[term] = 0.0 if free is None else free.lower_bound
        yield (bound := sum_bound(spec.objective, [self._bounds[term] for term in spec.objective]))
        yield "The basis was fixed."
        realizer = realizer_for(self._balanced, spec, self._options)
        whole = realizer.shortener(candidate).toward(spec.unconstrained()).faithful(1e-3 * spec.tol)
        if whole is None:
            return
        yield Solved(candidate.basis_size, whole.value)
        candidate = replace(candidate, value=whole.value / self._balanced.units.gain)
        if (yield from finish(realizer, spec, [candidate], [bound])):
            return
        loop = whole.loops[0].without_cross_check()
        if broken := [rule.margin(loop) for rule in spec.constraints if not rule.holds(loop, spec.tol, False)]:
            raise SolverError(
                f"The solution breaks {listed(f'{rule.name} (it gives {rule.value:.6g})' for rule in broken)}. Put "
                "every required constraint in the model, and solve it with Program.solve, which finds the peaks "
                "between grid points."
            )
