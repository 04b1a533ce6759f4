"""A controller that someone else has made, as checked filters."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from normopt.controller.check import Check, CheckedController
from normopt.controller.filters import Filter, stable_form
from normopt.controller.sites import in_sites
from normopt.lti.arrays import Array
from normopt.lti.graphs import product, reached
from normopt.lti.models.realization import minimal
from normopt.lti.optimal.riccati import stabilizing_gain
from normopt.lti.plant import with_injection
from normopt.lti.system import System
from normopt.sparsity.delays import early_links
from normopt.sparsity.patterns import forbidden_links, station_wirings


def admitted(check: Check, K: System) -> CheckedController | None:
    """K, in the user's units, as it passes the check: in stations if that costs no states, and otherwise whole."""
    if len(forbidden_links(K, check.pattern)):
        return None
    pattern = check.pattern & check.problem.model.open_to(K)
    lags = check.lags * pattern
    if lags.any():
        return None if len(early_links(K, lags)) else _with_delays(check, K, pattern, lags)
    designs = []
    for arrange in (_in_stations, _as_one):
        with suppress(np.linalg.LinAlgError):  # an unstable mode is hidden from the controls that may stabilize it
            designs.append(check.passed(check.measured(arrange(K, pattern))))
        if designs and designs[0] and designs[0].K.order <= K.order:
            break
    return min(filter(None, designs), key=lambda design: design.K.order, default=None)


def _with_delays(check: Check, K: System, pattern: Array, lags: Array) -> CheckedController | None:
    with suppress(np.linalg.LinAlgError):
        sites = in_sites(K, pattern, lags)
        short = [site if site.shared else site.using(minimal(site.system, strict=True)) for site in sites]
        return check.passed(check.measured(short))
    return None


def _in_stations(K: System, pattern: Array) -> list[Filter]:
    return [
        Filter(*wiring, np.arange(0), stable_form(minimal(K[wiring], strict=True)))
        for wiring in station_wirings(pattern)
    ]


def _as_one(K: System, pattern: Array) -> list[Filter]:
    """For states that several stations share. Each is corrected only by controls that read no more than it may."""
    seen = reached(K.A.T != 0, K.C.T != 0)
    H = np.zeros(K.C.T.shape)
    shared = ~product(seen, ~pattern)  # the measurements that all of a state's controls may read
    for reads in np.unique(shared, axis=0):
        states = (shared == reads).all(axis=1)
        controls = (pattern == reads).all(axis=1)
        block = K[controls, :].restricted(states)
        if not block.is_stable():
            H[np.ix_(states, controls)] = stabilizing_gain(block.A.T, block.C.T, K.discrete).T
    return [Filter(np.arange(K.shape[0]), np.arange(K.shape[1]), np.arange(0), with_injection(K, H))]
