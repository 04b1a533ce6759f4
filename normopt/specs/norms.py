"""Norms of the closed loop as users write them: added up into objectives, or compared into constraints."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from normopt.convert import Signals, WeightLike, is_listing, positive_number, timebase
from normopt.errors import InvalidProblemError
from normopt.problem import Problem
from normopt.specs.channel import Channel, on_axis
from normopt.specs.specification import Cap, Limits, Term, current, is_expression


def spelled(name: str, *arguments: str, outputs: Signals, inputs: Signals, weight: WeightLike | None = None) -> str:
    """A specification as it was written, in short."""
    chosen = {"outputs": outputs, "inputs": inputs}
    words = [
        f"{key}={np.asarray(value, dtype=object).tolist()!r}" for key, value in chosen.items() if value is not None
    ]
    return f"{name}({', '.join([*arguments, *words] + ['weight=...'] * (weight is not None))})"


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

    def tied(self, problem: Problem) -> Term:
        if self.kind == "L1" and not problem.dt:
            raise InvalidProblemError("L1 needs a discrete-time plant. Sample the plant, or use a StepEnvelope.")
        return Term(self.factor, self.kind.lower(), Channel.of(problem, self.outputs, self.inputs, self.weight))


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
        return NormBound(self, level)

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
    """The H-infinity norm of a channel of the closed loop: its peak gain. The arguments are those of `H2`."""

    _kind = "Hinf"


class L1(_Norm):
    """The largest peak of an output under inputs of peak 1. Discrete time only; the arguments are those of `H2`."""

    _kind = "L1"


class Constraint:
    """A convex condition on the closed loop."""

    def __bool__(self) -> bool:
        raise InvalidProblemError("A constraint is neither true nor false. Pass it in constraints=[...].")

    def tied(self, problem: Problem) -> Cap | Limits:
        raise NotImplementedError


class NormBound(Constraint):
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

    def tied(self, problem: Problem) -> Cap:
        return Cap(repr(self), self.objective.tied(problem), self.level)


class GainMask(NormBound):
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
        ends = list(band) if is_listing(band) else []
        if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends) or not 0 <= ends[0] <= ends[1]:
            raise InvalidProblemError(f"band must be (low, high) with 0 <= low <= high; got {band!r}.")
        self.band = np.array(ends, dtype=float)

    def __repr__(self) -> str:
        part, band = self.objective.parts[0], "({:g}, {:g})".format(*self.band)
        return spelled("GainMask", band, self._shown(), outputs=part.outputs, inputs=part.inputs, weight=part.weight)

    def tied(self, problem: Problem) -> Cap:
        cap, (low, high) = super().tied(problem), on_axis(self.band, problem.dt)
        return replace(cap, terms=(replace(cap.terms[0], band=(float(low), float(high))),))


def read_objective(norm: object) -> Objective:
    if isinstance(norm, Objective):
        return norm
    if isinstance(norm, str) and norm.lower() in ("h2", "hinf"):
        return H2() if norm.lower() == "h2" else Hinf()
    raise InvalidProblemError(f'norm must be "h2", "hinf", or an objective such as H2() + Hinf(); got {norm!r}.')


def read_constraints(constraints: Any) -> list[Constraint]:
    given = list(constraints) if is_listing(constraints) else [] if constraints is None else [constraints]
    for item in given:
        if not isinstance(item, Constraint):
            raise InvalidProblemError(
                f"{item!r} is not a constraint. Write one such as Hinf() <= 6; for cvxpy constraints, use Program."
            )
    return given


def as_specified(problem: Problem, written: Sequence[Objective | Constraint]) -> Problem:
    """The problem as these speak of it: with its plain signals if they name one.

    A problem with ``dt=None`` goes with any time base, so the weights of its norms decide.
    """
    sums = (item.objective if isinstance(item, NormBound) else item for item in written)
    parts: list[Any] = [part for item in sums for part in (item.parts if isinstance(item, Objective) else [item])]
    problem, shown = problem.weighted, problem.shown
    if shown.names.plain and any(max(Channel.of(shown, part.outputs).rows) >= problem.plant.nz for part in parts):
        problem = shown
    weights = {f"weight {k}": getattr(part, "weight", None) for k, part in enumerate(parts, 1)}
    if problem.dt is not None or not (dt := timebase(**weights)):
        return problem
    return problem.on(replace(problem.plant.system, discrete=True), dt, None)
