"""The filters as the user gets them: on the measurements, as one controller or as stations that can run on their own.

Two stations cannot each hold a copy of a pole that is not stable: nothing would keep the copies together. So filters
that share one, of their own or of the internal model, are joined.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from normopt.controller.filters import Filter, stable_form
from normopt.lti.arrays import Array
from normopt.lti.graphs import components
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.plant import fed_back
from normopt.lti.system import System, diagonal, placed
from normopt.problem import Problem


def as_controller(filters: Sequence[Filter], K: System, problem: Problem) -> System:
    """The whole controller, for filters that make K when they are connected."""
    model = problem.model
    if not model.order:
        return K
    signals, lags = _readings(filters)
    if not lags.any():
        return model.lowered(K, np.arange(K.shape[1]), np.zeros(K.shape[1], dtype=int))
    return model.lowered(fed_back(_side_by_side(filters, problem)), signals, lags)


def as_stations(filters: Sequence[Filter], problem: Problem) -> list[Filter]:
    """The stations. One of several sites reads each measurement as early as its first site does."""
    groups = joined_groups(filters, problem.model)
    return [_joined(group, problem) if len(group) > 1 or problem.model.order else group[0] for group in groups]


def joined_groups(filters: Sequence[Filter], model: InternalModel) -> list[list[Filter]]:
    """Each filter in one group, upstream groups first."""
    if not model.order and not any(site.shared for site in filters):
        return [[site] for site in filters]
    held = [
        {("control", i) for i in site.controls} | {("error", j) for j in model.held_through(site.measurements)}
        for site in filters
    ]
    links = np.array([[bool(first & second) for second in held] for first in held]).reshape(len(held), len(held))
    groups = sorted(components(links), key=lambda group: max(k for k in group if not filters[k].shared))
    return [[filters[k] for k in group] for group in groups]


def _readings(filters: Sequence[Filter]) -> tuple[Array, Array]:
    """The signals that the filters read, one filter after another, and how late."""
    nothing = np.arange(0)
    signals = np.concatenate([nothing, *(site.measurements for site in filters)])
    lags = np.concatenate([nothing, *(site.lags for site in filters)])
    return signals, lags


def _side_by_side(filters: Sequence[Filter], problem: Problem) -> System:
    """The filters as one system from (their `_readings` as they arrive, u) to u."""
    count = sum(len(site.measurements) for site in filters)
    blocks = []
    start = 0
    for site in filters:
        readings = start + np.arange(len(site.measurements))
        blocks.append((site.system, site.controls, replace(site, measurements=readings).inputs(count)))
        start += len(readings)
    return placed(blocks, (problem.ncon, count + problem.ncon), problem.plant.discrete)


def _joined(group: list[Filter], problem: Problem) -> Filter:
    controls = np.unique(np.concatenate([site.controls for site in group]))
    upstream = np.setdiff1d(np.concatenate([site.upstream for site in group]), controls)
    signals, lags = _readings(group)
    sources = problem.model.sources[signals]
    first = np.full(problem.nmeas, lags.max(initial=0))
    np.minimum.at(first, sources, lags)
    measurements = np.unique(sources)
    front = problem.model.front(signals, lags - first[sources])[:, measurements]
    inputs = np.concatenate([np.arange(len(signals)), len(signals) + upstream, len(signals) + controls])
    filters = fed_back(_side_by_side(group, problem)[controls, inputs])
    K = filters @ diagonal([front, System.static(np.eye(len(upstream)), front.discrete)])
    return Filter(controls, measurements, upstream, stable_form(K.pruned()), first[measurements])
