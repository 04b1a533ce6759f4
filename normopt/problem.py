"""What is asked: a generalized plant and a sparsity pattern."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from normopt import builders
from normopt.builders import PlantLike
from normopt.convert import PatternLike, SystemLike, Timebase, WeightLike, to_control
from normopt.errors import InfeasibleError, InvalidProblemError, NotStabilizableError, listed
from normopt.lti.arrays import Array, frozen
from normopt.lti.internal_model.model import NO_ERRORS, InternalModel
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.plants.measured import MeasuredG
from normopt.plants.response import TrueG
from normopt.plants.true_plant import TruePlant
from normopt.plants.unmodelled import Blocks, UnmodelledLike
from normopt.signals import NamedPlant, Names, distinct
from normopt.sparsity.delays import read_delays
from normopt.sparsity.patterns import read_pattern


class _State(NamedTuple):
    """What a problem is made of. Its closed loop has the first `nz` outputs and the first `nw` inputs."""

    signals: NamedPlant
    allowed: PatternLike
    delays: ArrayLike | None
    nz: int
    nw: int


class Wide(NamedTuple):
    """The plant and the links on the wide signals of the internal model, which a controller's filters read."""

    plant: Plant
    pattern: Array
    lags: Array


class UncertainSet:
    """Base of `Uncertain`, which stands in the place of a problem."""


class Problem:
    """A generalized plant, and which measurements each control may use. Immutable.

    ::

             +-----+
        w -->|     |--> z
             |  P  |
        u -->|     |--> y        u = K y, and K[i, j] = 0 unless pattern[i][j]
             +-----+

    Parameters
    ----------
    P : StateSpace or TransferFunction
        The generalized plant, continuous or discrete. The closed loop is ``P.lft(K)``.
    nmeas, ncon : int
        The last `nmeas` outputs are the measurements, and the last `ncon` inputs the controls.
    pattern : array_like of shape (ncon, nmeas), optional
        ``pattern[i][j]`` says whether control i may use measurement j. None allows all.
    delays : number or array_like of shape (ncon, nmeas), optional
        Control i may use measurement j only after ``delays[i][j]`` steps. ``inf`` removes a link. Discrete time only.
    uncertainty : list of (int, int), optional
        The rows and the columns of full blocks of Delta, which is stable and has a gain of at most 1. In their order
        they read the first outputs of P and drive its first inputs. Those signals are then no part of w and z. The
        builders take `Unmodelled` here. An uncertain problem goes to `tune` or `assess`.

    Attributes
    ----------
    P, G : StateSpace
        The generalized plant without its hidden modes, and ``-P22``, around which K is negative feedback. Both
        are for Delta = 0. Under dead time they are a rational model, and for measured data they are an ``frd``.
    uncertainty : tuple of (int, int)
        The rows and the columns of each block of Delta.
    pattern : ndarray of bool
        The links: those of the given pattern whose delay is finite.
    delays : ndarray
        As given, and zero by default.
    nmeas, ncon : int
    dt : float, bool or None
    """

    __slots__ = ("allowed", "delays", "dt", "names", "pattern", "plant", "signals")
    signals: NamedPlant  # everything that the builder has named
    plant: Plant  # with the signals that are in use
    names: Names
    allowed: Array  # the pattern as it was given
    delays: Array
    pattern: Array
    dt: Timebase

    def __init__(
        self,
        P: SystemLike,
        nmeas: int,
        ncon: int,
        pattern: PatternLike = None,
        *,
        delays: ArrayLike | None = None,
        uncertainty: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        signals = builders.generalized(P, nmeas, ncon, uncertainty)
        self.__setstate__(_State(signals, pattern, delays, signals.outputs.defaults, signals.inputs.defaults))

    def __getstate__(self) -> _State:
        return _State(self.signals, self.allowed, self.delays, self.plant.nz, self.plant.nw)

    def __setstate__(self, state: _State) -> None:
        plant, names = state.signals.first(state.nz, state.nw)
        allowed = read_pattern(state.allowed, plant.ncon, plant.nmeas)
        delays = read_delays(state.delays, plant.ncon, plant.nmeas, state.signals.dt)
        attributes = {
            "signals": state.signals,
            "plant": plant,
            "names": names,
            "dt": state.signals.dt,
            "allowed": frozen(allowed, bool),
            "pattern": frozen(allowed & np.isfinite(delays), bool),
            "delays": frozen(delays),
        }
        for name, value in attributes.items():
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Problem is immutable. Build a new one, for instance with with_pattern.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        late = f" with delays up to {self.lags.max()}" if self.lags.any() else ""
        truth = "" if self.signals.truth is None else ", measured" if is_measured(self) else ", with dead time"
        delta = f", Delta in {len(self.uncertainty)} blocks" if self.uncertainty else ""
        return (
            f"<Problem: {self.plant.system.order} states, {self.ncon} controls, {self.nmeas} measurements, "
            f"{self.pattern.sum()} of {self.pattern.size} links{late}, "
            f"closed loop {self.signals.outputs.defaults}x{self.signals.inputs.defaults}{delta}{truth}, dt={self.dt}>"
        )

    @property
    def nmeas(self) -> int:
        return self.plant.nmeas

    @property
    def ncon(self) -> int:
        return self.plant.ncon

    @property
    def uncertainty(self) -> Blocks:
        return self.signals.blocks

    @property
    def lags(self) -> Array:
        """The delays as integers, with zero where there is no link. The cap is far past any memory."""
        return np.minimum(np.where(self.pattern, self.delays, 0), 2**40).astype(int)

    @property
    def P(self) -> ct.StateSpace | ct.FrequencyResponseData:
        default = with_default_signals(self)
        names = default.names
        inputs, outputs = distinct(names.w + names.u), distinct(names.z + names.y)
        if isinstance(G := true_G(self), MeasuredG):
            return G.as_frd(_true_plant(default, self.model.on_errors).samples, self.dt, inputs, outputs)
        return to_control(self.model.on_errors(default.plant).system, self.dt, inputs, outputs)

    @property
    def G(self) -> ct.StateSpace | ct.FrequencyResponseData:
        if isinstance(G := true_G(self), MeasuredG):
            return G.as_frd(G.values, self.dt, self.names.u, self.names.y)
        return to_control(self.model.bare(self.plant), self.dt, self.names.u, self.names.y)

    @property
    def model(self) -> InternalModel:
        return self.signals.model

    def with_pattern(self, pattern: PatternLike) -> Problem:
        """The same plant and delays under another pattern."""
        return _problem(self.__getstate__()._replace(allowed=pattern))

    def with_delays(self, delays: ArrayLike | None) -> Problem:
        """The same plant and pattern under other delays."""
        return _problem(self.__getstate__()._replace(delays=delays))

    @staticmethod
    def closed_loop(
        G: PlantLike,
        pattern: PatternLike = None,
        *,
        delays: ArrayLike | None = None,
        uncertainty: UnmodelledLike = None,
    ) -> Problem:
        """Minimize H(G, K): the map from (a, b) to (y, u) in ``y = a - G u``, ``u = b + K y``.

        In continuous time this map has an identity feedthrough, so only its H-infinity norm is finite.
        """
        return assembled(builders.closed_loop(G, uncertainty), pattern, delays)

    @staticmethod
    def disturbance_attenuation(
        G: PlantLike,
        pattern: PatternLike = None,
        *,
        control_weight: WeightLike = 1,
        noise: WeightLike = 1,
        delays: ArrayLike | None = None,
        uncertainty: UnmodelledLike = None,
    ) -> Problem:
        """Minimize the map from (d, n) to (y, control_weight u) in ``y = G (u + d)``, ``u = K (noise n - y)``.

        Each weight is a number, a matrix or a stable system; a scalar one applies to every channel.
        """
        return assembled(builders.disturbance_attenuation(G, control_weight, noise, uncertainty), pattern, delays)

    @staticmethod
    def mixed_sensitivity(
        G: PlantLike,
        pattern: PatternLike = None,
        *,
        w1: WeightLike | None = None,
        w2: WeightLike | None = None,
        w3: WeightLike | None = None,
        delays: ArrayLike | None = None,
        uncertainty: UnmodelledLike = None,
    ) -> Problem:
        """Minimize ``[w1 S; w2 K S; w3 T]``, with ``S = (I + G K)^-1`` and ``T = I - S``, as `control.mixsyn` does.

        Each weight is a number, a matrix or a stable system; a scalar one applies to every channel. A weight that
        is None or ``[]`` leaves its row out. `w1` may also have poles on the stability boundary, which the controller
        then contains exactly: an integrator gives integral action, and an undamped pair rejects a sinusoid.

        Specifications, `Design.measure` and plots can name the plain outputs "y", "u" and "e", from the input "r".
        """
        return assembled(builders.mixed_sensitivity(G, {1: w1, 2: w2, 3: w3}, uncertainty), pattern, delays)


def _problem(state: _State) -> Problem:
    problem = object.__new__(Problem)
    problem.__setstate__(state)
    return problem


def assembled(signals: NamedPlant, pattern: PatternLike, delays: ArrayLike | None) -> Problem:
    """The problem for a plant that is already on arrays, with its default signals."""
    return _problem(_State(signals, pattern, delays, signals.outputs.defaults, signals.inputs.defaults))


def link_delays(problem: Problem) -> Array:
    """The delays, with infinity where there is no link."""
    return np.where(problem.pattern, problem.delays, np.inf)


def widened(problem: Problem) -> Wide:
    """The problem as the filters of a controller see it."""
    sources = problem.model.sources
    return Wide(problem.model.widened(problem.plant), problem.pattern[:, sources], problem.lags[:, sources])


def true_G(problem: Problem) -> TrueG | None:
    """None for a rational plant."""
    return None if problem.signals.truth is None else problem.signals.truth.G


def is_measured(problem: Problem) -> bool:
    return isinstance(true_G(problem), MeasuredG)


def frame_of(problem: Problem) -> Problem:
    """For a problem with a true G: the rational one in which G is left out, and its two ends are further signals."""
    assert problem.signals.truth is not None
    state = problem.__getstate__()
    frame = problem.signals.truth.frame
    return _problem(state._replace(signals=frame, nz=state.nz + problem.ncon, nw=state.nw + problem.nmeas))


def with_G(frame: Problem, G: TrueG | System) -> Problem:
    """The inverse of `frame_of`."""
    state = frame.__getstate__()
    signals = frame.signals.around(G) if isinstance(G, System) else frame.signals.around_true(G)
    return _problem(state._replace(signals=signals, nz=state.nz - frame.ncon, nw=state.nw - frame.nmeas))


def on_model(problem: Problem) -> Problem:
    """With the rational model in the place of any true G."""
    return _problem(problem.__getstate__()._replace(signals=replace(problem.signals, truth=None)))


def true_plant(problem: Problem, is_wide: bool = False) -> TruePlant | None:
    """With the signals that are in use. None for a rational plant."""
    if problem.signals.truth is None:
        return None
    return _true_plant(problem, problem.model.widened if is_wide else lambda plant: plant)


def _true_plant(problem: Problem, measuring: Callable[[Plant], Plant]) -> TruePlant:
    assert problem.signals.truth is not None
    frame, G = problem.signals.truth
    plant = measuring(frame_of(problem).plant)
    system = frame.ports_first(plant.system, (problem.nmeas, problem.ncon))
    return TruePlant(Plant(system, plant.nmeas, plant.ncon), G)


def require_poles(problem: Problem, what: str) -> None:
    if problem.signals.truth is not None:
        cause = "Measured data give no poles" if is_measured(problem) else "Under dead time they are infinitely many"
        raise InvalidProblemError(
            f"{what} speaks of the poles of a rational loop. {cause}. Ask for a DiskMargin, or bound a peak gain."
        )


def with_internal_model(problem: Problem, model: InternalModel) -> Problem:
    return _problem(problem.__getstate__()._replace(signals=problem.signals.with_model(model)))


def lifted_controller(problem: Problem, K: System) -> System:
    """A user's controller on the wide signals. It may lack poles of w1 that the plant has itself."""
    model = problem.model
    left = model.missing_from(K) if model.order and model.may_be_in(problem.plant) else NO_ERRORS
    return model.lifted(K, problem.lags, left)


def with_signals(problem: Problem, rows: Iterable[int], columns: Iterable[int]) -> Problem:
    """The problem whose closed loop has these outputs and inputs, beside the default ones."""
    signals = problem.signals
    nz = max(rows, default=0) + 1
    nw = max(columns, default=0) + 1
    if nz > signals.plant.nz or nw > signals.plant.nw:
        signals = signals.complete
    nz = signals.outputs.covering(nz)
    nw = signals.inputs.covering(nw)
    if (nz, nw) == (problem.plant.nz, problem.plant.nw):
        return problem
    return _problem(problem.__getstate__()._replace(nz=nz, nw=nw))


def with_default_signals(problem: Problem) -> Problem:
    return with_signals(problem, (), ())


def with_dynamics(problem: Problem, system: System, dt: Timebase, model: InternalModel) -> Problem:
    """The same signals and links on another system, which takes the place of that of `signals`."""
    return _problem(problem.__getstate__()._replace(signals=problem.signals.with_dynamics(system, dt, model)))


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InvalidProblemError(
            f"Expected a normopt.Problem, not {type(problem).__name__}. Build one with Problem(P, nmeas, ncon) or "
            "Problem.disturbance_attenuation(G)."
        )
    return problem


def require_certain(problem: object, who: str) -> Problem:
    """For what takes one exact plant."""
    if isinstance(problem, UncertainSet) or require_problem(problem).uncertainty:
        raise InvalidProblemError(
            f"{who} takes one exact plant, and this problem is uncertain, which is not convex. Call tune, or leave "
            "the uncertainty out."
        )
    return require_problem(problem)


def require_rational(problem: object, who: str) -> Problem:
    problem = require_certain(problem, who)
    if problem.signals.truth is not None:
        kind = "measured data" if is_measured(problem) else "dead time"
        raise InvalidProblemError(f"{who} takes a rational plant, and this problem has {kind}. Call tune.")
    return problem


def in_timebase(problem: Problem, dt: Timebase) -> Problem:
    """A problem with ``dt=None`` goes with any time base: it is discrete if it meets a system that is."""
    if problem.dt is not None or not dt:
        return problem
    if problem.model.order:
        raise InvalidProblemError(
            f"The time bases differ: the problem has dt=None, and its w1 was taken as continuous, but it meets a "
            f"system with dt={dt}. Give the plant and its weights that dt."
        )
    system = replace(problem.signals.plant.system, discrete=True)
    return with_dynamics(problem, system, dt, InternalModel.identity(problem.nmeas, True))


@contextmanager
def explaining(problem: Problem) -> Iterator[None]:
    """Add the cause to a refusal for modes that are those of the internal model."""
    try:
        yield
    except NotStabilizableError as error:
        model = problem.model
        poles = [mode for mode in error.fixed_modes if np.isclose(mode, model.poles, atol=1e-9).any()]
        if not poles:
            raise
        if len(model.modelled) > problem.ncon:
            cause = "the plant has fewer controls than such errors"
        else:
            cause = "the plant has a zero there, or the pattern gives some error no control of its own that acts on it"
        raise NotStabilizableError(
            f"The poles of w1 at {listed(poles)} ask the errors to vanish there, and no admissible controller achieves "
            f"that: {cause}. Give fewer errors such a pole, allow more links, or move it slightly inside.",
            error.fixed_modes,
        ) from None


def require_no_model(problem: Problem, what: str) -> None:
    if problem.model.order:
        raise InvalidProblemError(
            f"{what} cannot go with poles of w1 on the boundary: no factorization of G alone makes that closed loop "
            "stable. Move those poles slightly inside."
        )


def poles_beyond(problem: Problem, max_speed: float) -> Array:
    """The poles of w1 on the boundary that are faster than this."""
    poles = problem.model.poles
    return np.asarray(poles[abs(poles) > max_speed])


def require_slow_model(problem: Problem, max_speed: float) -> None:
    """Refuse a `max_speed` that a controller with the poles of w1 cannot keep."""
    model = problem.model
    too_fast = poles_beyond(problem, max_speed)
    if not len(too_fast):
        return
    message = (
        f"max_speed={max_speed:g} is below the poles of w1 at {listed(too_fast)}, which the controller must contain. "
        f"Raise max_speed above {abs(too_fast).max():g}, or take those poles out of w1."
    )
    if model.may_be_in(problem.plant):
        raise InfeasibleError(
            f"{message} That proves nothing, because the plant may have those poles itself. Then tune can do "
            "without them."
        )
    raise InfeasibleError(message, proven=True)
