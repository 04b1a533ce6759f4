"""The filters as stations that can run on their own.

Two stations cannot each hold a copy of a pole that is not stable: nothing would keep the copies together. So filters
that share one, of their own or of the internal model, are joined.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from normopt.controller.filters import Filter, stable_form, stacked
from normopt.lti.graphs import components
from normopt.lti.internal import InternalModel
from normopt.lti.plant import Plant, fed_back
from normopt.lti.system import System, diagonal


def joined_groups(filters: Sequence[Filter], model: InternalModel | None) -> list[list[Filter]]:
    """Each filter in one group, upstream groups first."""
    if model is None and not any(part.shared for part in filters):
        return [[part] for part in filters]
    held = [
        {("control", i) for i in part.controls}
        | ({("error", j) for j in np.intersect1d(model.sources[part.measurements], model.owners)} if model else set())
        for part in filters
    ]
    links = np.array([[bool(first & second) for second in held] for first in held]).reshape(len(held), len(held))
    last = [max(k for k in group if not filters[k].shared) for group in components(links)]
    return [[filters[k] for k in group] for _, group in sorted(zip(last, map(list, components(links)), strict=True))]


def as_stations(filters: Sequence[Filter], wide: Plant, model: InternalModel | None) -> list[Filter]:
    """On the user's measurements. A station of several sites reads each as early as its first site does."""
    groups = joined_groups(filters, model)
    return [group[0] if model is None and len(group) == 1 else _joined(group, wide, model) for group in groups]


def _joined(group: list[Filter], wide: Plant, model: InternalModel | None) -> Filter:
    p, discrete = wide.ncon, wide.discrete
    sources = np.arange(wide.nmeas) if model is None else model.sources
    front = System.static(np.eye(wide.nmeas), discrete) if model is None else model.from_errors
    controls = np.unique(np.concatenate([part.controls for part in group]))
    upstream = np.setdiff1d(np.concatenate([part.upstream for part in group]), controls)
    read, lags = (
        sources[np.concatenate([part.measurements for part in group])],
        np.concatenate([part.lags for part in group]),
    )
    first = np.full(m := front.shape[1], lags.max(initial=0))
    np.minimum.at(first, read, lags)
    inside = [replace(part, delays=part.lags - first[sources[part.measurements]]) for part in group]
    whole = stacked(inside, p, wide.nmeas, discrete) @ diagonal([front, System.static(np.eye(p), discrete)])
    reads = np.unique(read)
    K = fed_back(whole[controls, np.concatenate([reads, m + upstream, m + controls])]).pruned()
    return Filter(controls, reads, upstream, stable_form(K), first[reads])
