"""The internal model, as a transformation of the plant and the controller, and its inverse.

A weight with poles on the stability boundary cannot be stabilized from outside the loop. But its states x are the
errors e, integrated, which the controller can do too. So the plant is given the measurement ``e + C x = Phi e``, where
Phi is diagonal and has a stable inverse. That is an ordinary problem with the same pattern, and ``K = K' Phi`` has the
poles exactly. Any other problem has the identity for Phi.

The filters of a controller may read the *wide* signals: ``Phi e``, then the errors that have a model, then x.

|            | On the way in          | On the way out     |
| Plant      | `measured`, `widened`  | `on_errors`        |
| Controller | `lifted`               | `lowered`, `front` |

If the plant has the poles of some error itself, the controller need not read that error's states. Such an error is
*left* to the plant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.linalg as la

from normopt.lti.analysis.decisions import clear_rank
from normopt.lti.arrays import Array, block_diagonal, size
from normopt.lti.internal_model.integrating_plant import IntegratingPlant
from normopt.lti.models.realization import minimal, unstable_poles
from normopt.lti.models.scaling import state_scaling, time_scale, with_state_scaling
from normopt.lti.models.taps import advanced, delay_lines
from normopt.lti.plant import Plant
from normopt.lti.system import System, placed

# A pole counts as one of the model's if it comes this close to it, beside the distance of the model's zeros.
_CLOSE = 1e-6
# An input that cancels to this share no longer drives its state.
_CANCELLED = 1e-11
# For a search, a state that the controller does not read leaks at this share of the plant's rate.
_LEAK = 1e-5
# The model is looked for among the states of a controller only if that takes at most so many unknowns.
_MOST_UNKNOWNS = 1000

NO_ERRORS = np.arange(0)


@dataclass(frozen=True, eq=False)
class InternalModel:
    """Phi, and the error that drives each of its states. In a plant, those states come last."""

    Phi: System
    owners: Array

    @staticmethod
    def identity(nmeas: int, discrete: bool) -> InternalModel:
        """The model of a problem whose weights are all stable."""
        return InternalModel(System.static(np.eye(nmeas), discrete), NO_ERRORS)

    @staticmethod
    def of(poles: Sequence[Array], rate: float, discrete: bool) -> InternalModel:
        """The model that has these boundary poles for each error."""
        chains = [_chain(of_error) for of_error in poles]
        A = block_diagonal([A for A, _ in chains])
        B = block_diagonal([b for _, b in chains])
        owners = np.repeat(np.arange(len(poles)), list(map(len, poles)))
        return InternalModel.around(A, B, owners, rate, discrete)

    @staticmethod
    def around(A: Array, B: Array, owners: Array, rate: float, discrete: bool) -> InternalModel:
        """Place the zeros of Phi at about this rate from its poles, by Ackermann's formula."""
        C = np.zeros(B.T.shape)
        for j in np.unique(owners):
            states = owners == j
            block = A[np.ix_(states, states)]
            eye = np.eye(len(block))
            poles = np.linalg.eigvals(block)
            zeros = poles * (1 - min(rate, 0.5)) if discrete else poles - rate
            powers = [np.linalg.matrix_power(block - discrete * eye, k) @ B[states, j] for k in range(len(block))]
            polynomial = reduce(np.matmul, (block - zero * eye for zero in zeros))
            C[j, states] = (np.linalg.solve(powers, eye[-1]) @ polynomial).real
        return InternalModel(System(A, B, C, np.eye(len(C)), discrete), owners)

    @property
    def order(self) -> int:
        return len(self.owners)

    @property
    def nmeas(self) -> int:
        return self.Phi.shape[0]

    @property
    def poles(self) -> Array:
        return self.Phi.poles

    @property
    def modelled(self) -> Array:
        """The errors that have a model."""
        return np.unique(self.owners)

    def poles_of(self, errors: Array | int) -> Array:
        return self.Phi.restricted(np.isin(self.owners, errors)).poles

    def has_poles_of(self, other: InternalModel) -> bool:
        """Whether both have the same poles for each error. Their zeros may differ."""
        return np.array_equal(self.owners, other.owners) and np.allclose(self.Phi.A, other.Phi.A, rtol=1e-12, atol=0)

    def equals(self, other: InternalModel) -> bool:
        return self.has_poles_of(other) and np.array_equal(self.Phi.C, other.Phi.C)

    # The wide signals

    @cached_property
    def sources(self) -> Array:
        """The error behind each wide signal."""
        return np.concatenate([np.arange(self.nmeas), self.modelled, self.owners])

    @cached_property
    def errors(self) -> Array:
        """Where each plain error stands among the wide signals."""
        places = np.arange(self.nmeas)
        places[self.modelled] = self.nmeas + np.arange(len(self.modelled))
        return places

    @property
    def states(self) -> Array:
        """Where x stands among the wide signals."""
        return np.arange(len(self.sources) - self.order, len(self.sources))

    @cached_property
    def from_errors(self) -> System:
        """The wide signals, as the controller makes them from the errors."""
        C = np.zeros((len(self.sources), self.order))
        C[: self.nmeas] = self.Phi.C
        C[self.states] = np.eye(self.order)
        D = np.eye(self.nmeas)[self.sources]
        D[self.states] = 0
        return replace(self.Phi, C=C, D=D)

    def parts(self, errors: Array, left: Array = NO_ERRORS) -> Array:
        """The wide signals that ``Phi e`` is made of for these errors, without the states of those that are left."""
        held = np.setdiff1d(errors, left)
        return np.append(self.errors[errors], self.states[np.isin(self.owners, held)])

    def held_through(self, signals: Array) -> Array:
        """The errors whose poles are held by a controller that reads these wide signals."""
        return np.unique(self.owners[self.from_errors.C[signals].any(axis=0)])

    def left_by(self, signals: Array) -> Array:
        """The errors that such a controller leaves to the plant."""
        return np.setdiff1d(self.modelled, self.held_through(signals))

    def left_under(self, K: System) -> Array:
        """The same for a system on all wide signals, by the zeros of its matrices."""
        return self.left_by(np.flatnonzero(K.wiring().any(axis=0))) if self.order else NO_ERRORS

    def open_to(self, K: System) -> Array:
        """Which wide signals a controller like K may read without coming to hold more poles."""
        if not self.order:
            return np.ones(self.nmeas, dtype=bool)
        unread = np.isin(self.owners, self.left_under(K))
        return np.asarray(~self.from_errors.C[:, unread].any(axis=1))

    # The plant

    def measured(self, system: System) -> System:
        """A generalized plant that ends with the states x, with ``Phi e`` as its last outputs."""
        if not self.order:
            return system
        C = system.C.copy()
        C[-self.nmeas :, -self.order :] = self.Phi.C
        return replace(system, C=C)

    def widened(self, plant: Plant) -> Plant:
        """The plant with the wide signals as its measurements."""
        if not self.order:
            return plant
        P, nz = plant.system, plant.nz
        C = self.from_errors.D @ P.C[nz:]
        C[:, -self.order :] = self.from_errors.C
        D = self.from_errors.D @ P.D[nz:]
        system = replace(P, C=np.vstack([P.C[:nz], C]), D=np.vstack([P.D[:nz], D]))
        if self.may_be_in(plant):
            return IntegratingPlant(system, len(C), plant.ncon, self.owners)
        return Plant(system, len(C), plant.ncon)

    def on_errors(self, plant: Plant) -> Plant:
        """The plant as the user knows it, which measures the plain errors."""
        if not self.order:
            return plant
        return self.widened(plant).with_channels(np.arange(plant.ncon), self.errors)

    def bare(self, plant: Plant) -> System:
        """G as the user gave it, without the states of the model and of the weights."""
        if not self.order:
            return plant.G
        return plant.G.restricted(np.arange(plant.system.order - self.order)).pruned()

    def may_be_in(self, plant: Plant) -> bool:
        """False only if G clearly has none of the model's poles."""
        G = self.bare(plant)
        eye = np.eye(G.order)
        ranks = (clear_rank(G.A - pole * eye, abs(G.A) + abs(pole) * eye) for pole in np.unique(self.poles))
        return bool(G.order) and any(rank != G.order for rank in ranks)

    def supplied_by(self, plant: Plant) -> Array:
        """The errors whose poles all show in their own row of G."""
        G = self.bare(plant)
        return np.array([j for j in self.modelled if self._are_poles_of(G[[j], :], j)], dtype=int)

    def leaking(self, plant: Plant, left: Array) -> Plant:
        """The plant with the poles of these errors moved slightly inside, so that a search has a stable loop."""
        if not len(left):
            return plant
        A = plant.system.A.copy()
        leak = _LEAK * time_scale(plant.system)
        states = self._last_states(plant, left)
        block = np.ix_(states, states)
        A[block] -= leak * (A[block] if plant.discrete else np.eye(len(states)))
        return replace(plant, system=replace(plant.system, A=A))

    def without_states(self, plant: Plant, left: Array) -> Plant:
        """The plant without the states of these errors. Its loop has the right poles, but not the right response."""
        if not len(left):
            return plant
        kept = np.setdiff1d(np.arange(plant.system.order), self._last_states(plant, left))
        return replace(plant, system=plant.system.restricted(kept))

    def _last_states(self, plant: Plant, errors: Array) -> Array:
        return plant.system.order - self.order + np.flatnonzero(np.isin(self.owners, errors))

    # The controller, on the way in

    def missing_from(self, K: System) -> Array:
        """The errors whose poles a controller on the errors does not hold."""
        held = np.array([j for j in self.modelled if self._are_poles_of(K[:, [j]], j)], dtype=int)
        if len(held) > 1 and not self._are_poles_of(K[:, held], held):
            return self.modelled  # one pole serves several errors at once
        return np.setdiff1d(self.modelled, held)

    def _are_poles_of(self, system: System, errors: Array | int) -> bool:
        """Whether the system has each pole of these errors, and as often."""
        poles = self.poles_of(errors)
        tolerance = _CLOSE * _rate(self.Phi)
        present = abs(poles[:, None] - unstable_poles(minimal(system))) <= tolerance
        needed = abs(poles[:, None] - poles) <= tolerance
        return bool((present.sum(axis=1) >= needed.sum(axis=1)).all())

    def lifted(self, K: System, lags: Array | None = None, left: Array = NO_ERRORS) -> System:
        """From a system on the errors, the shortest on the wide signals. The model's poles go to the model.

        Under `lags` it reads every wide signal as late as the error behind it.
        """
        if not self.order:
            return K
        wide = self._site_by_site(K, lags, lambda site: self._lifted_at_once(site, left))
        if wide is None:
            wide = minimal(K @ self._held_part(left).inverse()) @ self._selection(self._sums(left))
        return replace(wide, D=wide.D * K.wiring()[:, self.sources])

    def moved_onto(self, K: System, lags: Array, signals: Array) -> System:
        """A system on the wide signals, made to read only these: either ``Phi e``, or some `parts`."""
        if not self.order:
            return K
        left = self.left_by(signals)
        front = self.from_errors
        C = self.Phi.C * ~np.isin(self.owners, left)
        K = minimal(K @ replace(front, A=front.A - front.B @ C, C=front.C - front.D @ C))
        on_sums = K @ self._selection(self._sums(left))
        if signals.max() < self.nmeas:
            return on_sums
        return self.on_parts(self._site_by_site(K, lags, lambda site: self._spread(site, left)) or on_sums)

    def on_parts(self, K: System) -> System:
        """A system on the wide signals that reads e and x wherever it read their sum."""
        if not self.order:
            return K
        from_parts = np.zeros((len(self.sources), len(self.sources)))
        from_parts[:, self.errors] = self.from_errors.D
        from_parts[:, self.states] = self.from_errors.C
        return K @ System.static(from_parts, K.discrete)

    def apart(self, K: System, errors: Array) -> tuple[System, Array]:
        """Put a system whose first inputs are ``Phi e`` for these errors on their `parts`, and say what it now reads.

        The states lose their share of x, which then only passes through. A pole on a zero of Phi becomes hidden.
        A system that has a pole of the model stays as it is.
        """
        count = len(errors)
        Phi = self.Phi[errors, errors].restricted(np.isin(self.owners, errors))
        if not Phi.order or abs(K.poles[:, None] - Phi.poles).min(initial=np.inf) <= _CLOSE * _rate(Phi):
            return K, errors
        X = la.solve_sylvester(K.A, -Phi.A, -K.B[:, :count] @ Phi.C) if K.order else np.zeros((0, Phi.order))
        B = K.B[:, :count] - X @ Phi.B
        B = np.hstack([B * (abs(B) > _CANCELLED * abs(K.B[:, :count])), 0 * X, K.B[:, count:]])
        D = np.hstack([K.D[:, :count], K.D[:, :count] @ Phi.C + K.C @ X, K.D[:, count:]])
        return replace(K, B=B, D=D), self.parts(errors)

    def _held_part(self, left: Array) -> System:
        """Phi, with the identity for the errors that are left."""
        return self.Phi.restricted(~np.isin(self.owners, left))

    def _sums(self, left: Array) -> Array:
        """The wide signals that `_held_part` gives."""
        signals = np.arange(self.nmeas)
        signals[left] = self.errors[left]
        return signals

    def _selection(self, signals: Array) -> System:
        return System.static(np.eye(len(self.sources))[signals], self.Phi.discrete)

    def _spread(self, K: System, left: Array) -> System:
        """From a system behind `_held_part`, the shortest on the wide signals."""
        held = np.setdiff1d(np.arange(self.nmeas), left)
        K, signals = self.apart(K[:, np.append(held, left)], held)
        return minimal(K @ self._selection(np.append(signals, self.errors[left])))

    def _lifted_at_once(self, K: System, left: Array) -> System:
        """Divide by Phi. If poles of the model are still there, K has them twice, or rounding has scattered them."""
        wide = self._spread(minimal(K @ self._held_part(left).inverse()), left)
        if wide.is_stable():
            return wide
        held = ~np.isin(self.owners, left)
        rest = _split_off(minimal(K), self.Phi.restricted(held))
        if rest is None or rest.order >= wide.order:
            return wide
        return rest @ self._selection(np.append(self.errors, self.states[held]))

    def _site_by_site(self, K: System, lags: Array | None, lift: Callable[[System], System]) -> System | None:
        """Take the delays out of the rows of K, lift them, and put the delays back.

        The result is None if that would copy an unstable mode, which rows with different delays have in common.
        """
        if lags is None or not lags.any():
            return lift(K)
        signals = np.arange(len(self.sources))
        sites = []
        for late in np.unique(lags, axis=0):
            rows = np.flatnonzero((lags == late).all(axis=1))
            site = lift(advanced(K[rows, :], late)) @ delay_lines(signals, late[self.sources], len(signals))
            sites.append((site.pruned(), rows, signals))
        unstable = sum(len(unstable_poles(site)) for site, _, _ in sites)
        if len(sites) > 1 and unstable and unstable > len(unstable_poles(lift(K))):
            return None
        return placed(sites, (len(lags), len(signals)), True)

    # The controller, on the way out

    def front(self, signals: Array, lags: Array) -> System:
        """From the errors to these wide signals, each so many steps late. It has one delay line for each error.

        The model follows the end of that line, and the samples that are still in the line give its later states.
        """
        chosen = self.from_errors[signals, :]
        if not lags.any():
            return chosen
        sources = self.sources[signals]
        longest = np.zeros(self.nmeas, dtype=int)
        np.maximum.at(longest, sources, lags)
        # Tap first[j] + k is the error j, k steps late.
        first = np.cumsum(longest + 1) - (longest + 1)
        tapped = np.repeat(np.arange(self.nmeas), longest + 1)
        lines = delay_lines(tapped, np.arange(len(tapped)) - first[tapped], self.nmeas)
        B = np.zeros((self.order, len(tapped)))
        B[:, first + longest] = chosen.B
        C = chosen.C.copy()
        D = np.zeros((len(signals), len(tapped)))
        for row, (j, lag) in enumerate(zip(sources, lags, strict=True)):
            D[row, first[j] + lag] = chosen.D[row, j]
            for step in range(lag + 1, longest[j] + 1):
                D[row, first[j] + step] = C[row] @ chosen.B[:, j]
                C[row] = C[row] @ chosen.A
        return System(chosen.A, B, C, D, True) @ lines

    def lowered(self, K: System, signals: Array, lags: Array) -> System:
        """A system that reads these wide signals so late, on the errors. It gets the states that it reads."""
        whole = K @ self.front(signals, lags)
        return whole.restricted(whole.wired_states() | (np.arange(whole.order) < K.order))


def _split_off(K: System, Phi: System) -> System | None:
    """K on (e, x), without its own copy of the states x of Phi. None if it has no such copy.

    The copy is ``W x_K``, where ``W A_K = A W`` and ``W B_K = B``. That needs no eigenvalues, which rounding scatters.
    """
    if not 0 < Phi.order <= K.order or Phi.order * K.order > _MOST_UNKNOWNS:
        return None
    K = with_state_scaling(K, state_scaling(K, time_scale(K)))
    eye, eye_K = np.eye(Phi.order), np.eye(K.order)
    commuting = np.kron(eye, K.A.T) - np.kron(Phi.A, eye_K)
    driven = np.kron(eye, K.B.T)
    equations = np.vstack([commuting / (size(commuting) or 1.0), driven / size(driven)])
    wanted = np.append(np.zeros(len(commuting)), Phi.B.ravel() / size(driven))
    solution = np.linalg.lstsq(equations, wanted)[0]
    if size(equations @ solution - wanted) > _CANCELLED * size(solution):
        return None
    W = solution.reshape(Phi.order, K.order)
    others = np.linalg.svd(W)[2][Phi.order :].T
    from_x = np.linalg.pinv(W)
    B = others.T @ np.hstack([K.B, K.A @ from_x])
    return System(others.T @ K.A @ others, B, K.C @ others, np.hstack([K.D, K.C @ from_x]), K.discrete)


def _rate(Phi: System) -> float:
    """About how far the zeros lie from the poles."""
    return float(abs(Phi.B @ Phi.C).diagonal().max(initial=0))


def _chain(poles: Array) -> tuple[Array, Array]:
    """(A, b) with a section for each real pole or pair, each driven by the one before."""
    sections = [np.array([[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]]) for p in poles if p.imag >= 0]
    A = block_diagonal(sections)
    b = np.zeros((len(poles), 1))
    start = 0
    for section, end in zip(sections, np.cumsum([len(section) for section in sections]), strict=True):
        if end == len(section):
            b[end - 1] = 1
        else:
            A[end - 1, start] = 1
        start = end - len(section)
    return A, b
