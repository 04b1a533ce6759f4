"""Norms of the closed loop as users write them: added up into objectives, or compared into constraints."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from normopt.convert import (
    Signals,
    Timebase,
    WeightLike,
    is_listing,
    is_system,
    positive_number,
    shared_timebase,
    whole_number,
)
from normopt.errors import InvalidProblemError
from normopt.lti.arrays import Array
from normopt.problem import Problem, in_timebase, with_signals
from normopt.specs.channel import Channel, chosen_signals, on_axis
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.rule import Rule, current, is_expression
from normopt.specs.terms.h2 import H2Term
from normopt.specs.terms.hinf import HinfTerm
from normopt.specs.terms.l1 import L1Term
from normopt.specs.terms.term import Term
from normopt.specs.terms.worst_gain import Delta, WorstGainTerm

# Each kind of term, by its `norm`.
TERMS: dict[str, type[Term]] = {kind.norm: kind for kind in (H2Term, HinfTerm, L1Term)}


def spelled(name: str, *arguments: str, outputs: Signals, inputs: Signals, weight: WeightLike | None = None) -> str:
    """A specification as it was written, in short."""
    chosen = {"outputs": outputs, "inputs": inputs}
    words = [
        f"{key}={np.asarray(value, dtype=object).tolist()!r}" for key, value in chosen.items() if value is not None
    ]
    if weight is not None:
        words.append("weight=...")
    return f"{name}({', '.join([*arguments, *words])})"


@dataclass(frozen=True, eq=False)
class _Written:
    factor: float
    kind: str
    outputs: Signals
    inputs: Signals
    weight: Any

    def __repr__(self) -> str:
        name = spelled(self.kind, outputs=self.outputs, inputs=self.inputs, weight=self.weight)
        return name if self.factor == 1 else f"{self.factor:g} * {name}"

    def signals(self, problem: Problem) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return chosen_signals(problem, self.outputs, self.inputs)

    def tied(self, problem: Problem) -> Term:
        if self.kind == "L1" and not problem.dt:
            raise InvalidProblemError("L1 needs a discrete-time plant. Sample the plant, or use a StepEnvelope.")
        channel = Channel.of(problem, self.outputs, self.inputs, self.weight)
        if self.kind == "Hinf" and (delta := Delta.of(problem)):
            return WorstGainTerm(self.factor, channel, delta=delta)
        return TERMS[self.kind.lower()](self.factor, channel)


class Objective:
    """A non-negative sum of `H2`, `Hinf` and `L1` norms."""

    __array_ufunc__ = None  # so that a NumPy number times an objective comes here

    def __init__(self, parts: tuple[_Written, ...]) -> None:
        self.parts = parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def __add__(self, other: Any) -> Objective:
        if isinstance(other, numbers.Real) and other == 0:  # as in sum()
            return self
        if not isinstance(other, Objective):
            raise InvalidProblemError(f"Only norms add to a norm; got {other!r}. For terms of your own, use Program.")
        return Objective(self.parts + other.parts)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> Objective:
        if not isinstance(factor, numbers.Real) or not 0 <= float(factor) < np.inf:
            raise InvalidProblemError(
                f"A norm can only be scaled by a number that is not negative, or it is not convex; got {factor!r}."
            )
        return Objective(tuple(replace(part, factor=part.factor * float(factor)) for part in self.parts))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Objective:
        return self * (1 / positive_number(divisor, "The divisor of a norm"))

    def __neg__(self) -> Objective:
        return self * -1

    def __sub__(self, other: Objective) -> Objective:
        return self + -other

    def __le__(self, level: Any) -> Constraint:
        return NormConstraint(self, level)

    def __ge__(self, level: Any) -> Constraint:
        raise InvalidProblemError(f"A lower bound on a norm is not convex. Write {self!r} <= level.")

    __lt__, __gt__ = __le__, __ge__

    def tied(self, problem: Problem) -> tuple[Term, ...]:
        terms = tuple(part.tied(problem) for part in self.parts if part.factor)
        if not terms:
            raise InvalidProblemError(f"{self!r} is zero for every controller. Give one norm a positive factor.")
        return terms


# "h2", "hinf", or a sum of norms.
ObjectiveLike: TypeAlias = Objective | str


class _Norm(Objective):
    _kind: str

    def __init__(self, outputs: Signals = None, inputs: Signals = None, *, weight: WeightLike | None = None) -> None:
        super().__init__((_Written(1.0, self._kind, outputs, inputs, weight),))


class H2(_Norm):
    """The H2 norm of a channel of the closed loop: the RMS output under unit white noise.

    Parameters
    ----------
    outputs, inputs : int, str or list of them, optional
        Signals of the closed loop, by index or name. All by default.
    weight : number, matrix or stable system, optional
        It filters the chosen outputs. A scalar one applies to each.
    """

    _kind = "H2"


class Hinf(_Norm):
    """The H-infinity norm of a channel of the closed loop: its peak gain. The arguments are those of `H2`.

    Under unmodelled dynamics it is the worst gain over all Delta.
    """

    _kind = "Hinf"


class L1(_Norm):
    """The largest peak of an output under inputs of peak 1. Discrete time only; the arguments are those of `H2`."""

    _kind = "L1"


class Constraint:
    """A condition on the closed loop, as a user writes it. `tied` gives its `Rule` for one problem."""

    def __bool__(self) -> bool:
        raise InvalidProblemError("A constraint is neither true nor false. Pass it in constraints=[...].")

    def on_plant(self, k: int) -> Constraint:
        """The same constraint for plant k of a list alone. The first is plant 0.

        Plant 0 of an `Uncertain` is its nominal one. Under unmodelled dynamics, the constraint is for Delta = 0.
        """
        return OnPlant(self, whole_number(k, "The index of a plant", least=0))

    def signals(self, problem: Problem) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The outputs and the inputs that its rule needs in the loop."""
        return chosen_signals(problem, getattr(self, "outputs", None), getattr(self, "inputs", None))

    def tied(self, problem: Problem) -> Rule:
        raise NotImplementedError


class OnPlant(Constraint):
    """What ``constraint.on_plant(k)`` gives."""

    def __init__(self, constraint: Constraint, plant: int) -> None:
        self.constraint = constraint
        self.plant = plant

    def __repr__(self) -> str:
        inner = f"({self.constraint!r})" if type(self.constraint) is NormConstraint else repr(self.constraint)
        return f"{inner}.on_plant({self.plant})"

    def on_plant(self, k: int) -> Constraint:
        raise InvalidProblemError(f"{self!r} is for one plant already. List the constraint once for each plant.")

    def tied(self, problem: Problem) -> Rule:
        rule: Any = self.constraint.tied(problem).nominal()
        return replace(rule, name=repr(self))


class NormConstraint(Constraint):
    """What ``objective <= level`` gives."""

    def __init__(self, objective: Objective, level: Any) -> None:
        if is_expression(level) and (level.size != 1 or level.variables()):
            raise InvalidProblemError("A bound must be a number or a scalar cvxpy.Parameter. See Program.cost.")
        self.objective = objective
        self.level: Any = level if is_expression(level) else positive_number(level, "The bound on a norm", below=np.inf)

    def _shown(self) -> str:
        unset = is_expression(self.level) and self.level.value is None
        return str(self.level) if unset else f"{float(current(self.level)):g}"

    def __repr__(self) -> str:
        return f"{self.objective!r} <= {self._shown()}"

    def tied(self, problem: Problem) -> NormBound:
        return NormBound(repr(self), self.objective.tied(problem), self.level)


class GainMask(NormConstraint):
    """The gain of a channel stays below `limit` at every frequency of a band.

    Parameters
    ----------
    band : (float, float)
        In radians per unit of time. The upper end may be infinite.
    limit : float or cvxpy.Parameter
    outputs, inputs, weight
        As for `H2`. A weight gives the mask a slope.
    """

    def __init__(
        self,
        band: Any,
        limit: Any,
        outputs: Signals = None,
        inputs: Signals = None,
        *,
        weight: WeightLike | None = None,
    ) -> None:
        super().__init__(Hinf(outputs, inputs, weight=weight), limit)
        self.band = read_band(band)

    def __repr__(self) -> str:
        part, band = self.objective.parts[0], "({:g}, {:g})".format(*self.band)
        return spelled("GainMask", band, self._shown(), outputs=part.outputs, inputs=part.inputs, weight=part.weight)

    def tied(self, problem: Problem) -> NormBound:
        bound = super().tied(problem)
        low, high = on_axis(self.band, problem.dt)
        return replace(bound, terms=(replace(bound.terms[0], band=(float(low), float(high))),))


def read_band(band: Any) -> Array:
    ends = list(band) if is_listing(band) else []
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends) or not 0 <= ends[0] <= ends[1]:
        raise InvalidProblemError(f"band must be (low, high) with 0 <= low <= high; got {band!r}.")
    return np.array(ends, dtype=float)


def read_objective(norm: object) -> Objective:
    if isinstance(norm, Objective):
        return norm
    if isinstance(norm, str) and norm.lower() in ("h2", "hinf"):
        return H2() if norm.lower() == "h2" else Hinf()
    raise InvalidProblemError(f'norm must be "h2", "hinf", or an objective such as H2() + Hinf(); got {norm!r}.')


def read_constraints(constraints: Any, plants: int = 1) -> list[Constraint]:
    """For a list of so many plants."""
    given = list(constraints) if is_listing(constraints) else [] if constraints is None else [constraints]
    for item in given:
        if not isinstance(item, Constraint):
            raise InvalidProblemError(
                f"{item!r} is not a constraint. Write one such as Hinf() <= 6; for cvxpy constraints, use Program."
            )
        if isinstance(item, OnPlant) and item.plant >= plants:
            there = "is only one plant" if plants == 1 else f"are only {plants} plants"
            raise InvalidProblemError(f"{item!r} names plant {item.plant}, but there {there}. They count from 0.")
    return given


def with_named_signals(problem: Problem, parts: Sequence[Any]) -> Problem:
    """The problem whose loop carries the `outputs` and the `inputs` of each of these norms or constraints.

    It also carries the signals of any Delta.
    """
    rows, columns = map(list, problem.signals.uncertain_channel)
    for part in parts:
        outputs, inputs = part.signals(problem)
        rows += outputs
        columns += inputs
    return with_signals(problem, rows, columns)


def as_specified(
    problem: Problem, written: Sequence[Objective | Constraint], others: Mapping[str, Timebase] | None = None
) -> Problem:
    """The problem as these speak of it: with every signal that they name.

    A problem with ``dt=None`` goes with any time base, so the weights of its norms decide, together with the time
    bases of any `others`, such as a given controller. All of these must agree.
    """
    plain = (item.constraint if isinstance(item, OnPlant) else item for item in written)
    sums = (item.objective if isinstance(item, NormConstraint) else item for item in plain)
    parts: list[Any] = [part for item in sums for part in (item.parts if isinstance(item, Objective) else [item])]
    problem = with_named_signals(problem, parts)
    weights = {f"weight {k}": getattr(part, "weight", None) for k, part in enumerate(parts, 1)}
    bases = {name: weight.dt for name, weight in weights.items() if is_system(weight)}
    return in_timebase(problem, shared_timebase({"the problem": problem.dt, **bases, **(others or {})}))
