"""Sampling a plant and a controller that have an internal model. The poles of the two must stay exactly alike."""

from __future__ import annotations

import numpy as np

from normopt.lti.arrays import Array, block_diagonal
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.models.sampling import END_WEIGHT, sampled, sampled_smoothly
from normopt.lti.system import System


def sampled_model(model: InternalModel, period: float) -> InternalModel:
    """The model that sums the sampled errors, as the controller does.

    Its states are plain sums, as in any discrete problem: those of the continuous model divided by the period.
    """
    if not model.order:
        return InternalModel.identity(model.nmeas, True)
    summing = sampled(model.Phi, period, "zoh")
    rate = period * abs(model.Phi.inverse().poles.real).max()
    return InternalModel.around(summing.A, summing.B / period, model.owners, rate, True)


def sampled_station(
    model: InternalModel, K: System, signals: Array, period: float, method: str
) -> tuple[System, Array]:
    """Sample a system whose first inputs are these wide signals, and say which of the sampled model's it reads."""
    if not model.order:
        return sampled(K, period, method), signals
    reads = model.parts(np.unique(model.sources[signals]), model.left_by(signals))
    conversion = _wide_signals(model, period, method)[np.ix_(signals, reads)]
    others = np.eye(K.shape[1] - len(signals))
    return sampled(K @ System.static(block_diagonal([conversion, others]), False), period, method), reads


def _wide_signals(model: InternalModel, period: float, method: str) -> Array:
    """The wide signals of the continuous model, from the errors and the states of the sampled one.

    The poles of the model stay exact under every method. The method weighs its present state against its next, which
    for an integrator is that method's own rule.
    """
    front = model.from_errors
    summing = sampled(model.Phi, period, "zoh")
    weight = END_WEIGHT[method]
    signals = np.zeros((len(model.sources), len(model.sources)))
    signals[:, model.errors] = front.D + weight * front.C @ summing.B
    signals[:, model.states] = period * front.C @ ((1 - weight) * np.eye(model.order) + weight * summing.A)
    return signals


def without_model(model: InternalModel, P: System) -> System:
    """The generalized plant with the states of the model as its last inputs. It measures the plain errors."""
    if not model.order:
        return P
    n = P.order - model.order
    direct = P.C[:, n:].copy()
    direct[-model.nmeas :] = 0
    return System(P.A[:n, :n], np.hstack([P.B[:n], P.A[:n, n:]]), P.C[:, :n], np.hstack([P.D, direct]), False)


def sampled_plant(model: InternalModel, P: System, period: float, ramped: Array, averaged: Array) -> System:
    """Sample a generalized plant around its model. `ramped` marks its first inputs, and `averaged` all its outputs.

    A sum of samples lags their integral by half a period. So the model's next state stands for the integral in the
    middle of the period, and the mean of its present and next states for the integral at the sample.
    """
    P = without_model(model, P)
    system = sampled_smoothly(P, period, np.pad(ramped, (0, P.shape[1] - len(ramped))), averaged)
    if not model.order:
        return system
    summing = sampled_model(model, period).Phi
    n, count = system.order, model.order
    whole = np.block([[system.A, system.B], [system.C, system.D]])
    from_model = period * whole[:, -count:]
    # From here on the columns are the plant's states, the model's states and the inputs.
    whole = np.insert(whole[:, :-count], [n] * count, 0.0, axis=1)
    present = np.eye(count, whole.shape[1], k=n)
    following = summing.A @ present + summing.B @ whole[-model.nmeas :]
    at_samples = np.append(np.zeros(n, dtype=bool), ~averaged)
    whole[at_samples] += from_model[at_samples] @ (present + following) / 2
    whole[~at_samples] += from_model[~at_samples] @ following
    whole = np.vstack([whole[:n], following, whole[n:]])
    order = n + count
    return System(whole[:order, :order], whole[:order, order:], whole[order:, :order], whole[order:, order:], True)
