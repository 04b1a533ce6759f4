"""A controller with delays, as a filter for each site: the controls that read the same measurements equally late.

A site takes its own rows of K, with the delays pulled out of them. That repeats the poles of K, which does no harm
unless they are unstable: a copy of such a mode could not be controlled. So an unstable mode that several sites see is
split off, and fed so late that it suits them all. They then count as one station.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from normopt.controller.filters import Filter, stable_form
from normopt.lti.arrays import Array, two_by_two
from normopt.lti.graphs import closure, components
from normopt.lti.models.scaling import state_scaling, with_state_scaling
from normopt.lti.models.taps import advanced, from_taps, taps_of
from normopt.lti.plant import with_injection
from normopt.lti.system import System
from normopt.sparsity.delays import Copies
from normopt.sparsity.patterns import station_wirings

# A pole this close to the unit circle is not repeated either.
_MARGIN = 1e-7
# A mode whose share of the controller is this small is a rounding error.
_HIDDEN = 1e-11


def in_sites(K: System, pattern: Array, lags: Array) -> list[Filter]:
    """What K does too early or outside the pattern is dropped."""
    copies = Copies.of(pattern, lags)
    stable, unstable = _split(K.pruned())
    sites = []
    for controls, reads in station_wirings(copies.pattern(pattern, lags)):
        sources = copies.sources[reads]
        sites.append(Filter(controls, sources, np.arange(0), stable[controls, sources], copies.lags[reads]))
    seen = abs(unstable.C) > _HIDDEN * abs(unstable.C).max(axis=0, initial=0)
    touched = np.array([seen[site.controls].any(axis=0) for site in sites]).reshape(len(sites), unstable.order)
    links = two_by_two(np.eye(len(sites), dtype=bool), touched, touched.T, (unstable.A != 0) | (unstable.A != 0).T)
    filters = []
    for nodes in components(links):
        if group := [sites[k] for k in nodes[nodes < len(sites)]]:
            filters += _of_group(group, unstable.restricted(nodes[nodes >= len(sites)] - len(sites)), lags)
    return sorted(filters, key=lambda site: (site.shared, site.controls[0]))


def _of_group(sites: list[Filter], unstable: System, lags: Array) -> list[Filter]:
    """For sites that hold their stable part, and the unstable modes that join them."""
    if len(sites) == 1:
        site = sites[0]
        whole = (site.system + unstable[site.controls, site.measurements]).pruned()
        return [site.using(stable_form(advanced(whole, site.lags)))]
    controls = np.sort(np.concatenate([site.controls for site in sites]))
    reads = np.unique(np.concatenate([site.measurements for site in sites]))
    late = lags[controls].max(axis=0)
    head = taps_of(unstable, late.max() + 1) * (np.arange(late.max() + 1)[:, None, None] <= late)
    early = (
        advanced(site.system + from_taps(head[:, site.controls][:, :, site.measurements]), site.lags) for site in sites
    )
    tail = advanced(unstable[controls, reads], late[reads])
    return [
        *(site.using(_open(K)) for site, K in zip(sites, early, strict=True)),
        Filter(controls, reads, np.arange(0), _open(replace(tail, D=0 * tail.D)), late[reads], shared=True),
    ]


def _open(K: System) -> System:
    return with_injection(K, np.zeros(K.C.T.shape))


def _split(K: System) -> tuple[System, System]:
    """K as a stable system plus a strictly proper unstable one, whose matrices keep the zeros that K's show."""

    def is_unstable(real: float, imaginary: float) -> bool:
        return bool(np.hypot(real, imaginary) > 1 - _MARGIN)

    K = with_state_scaling(K, state_scaling(K, 1.0))
    eye = np.eye(K.order)
    T, U, count = la.schur(K.A, sort=is_unstable) if K.order else (eye, eye, 0)
    if not count:
        return K, System.static(0 * K.D, True)
    X = la.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:]) if count < K.order else eye[:, :0]
    stable = K.projected(U[:, count:] - U[:, :count] @ X, U[:, count:])
    # The projector on the unstable modes is a function of A, so it is zero wherever no path leads.
    projector = U[:, :count] @ (U[:, :count].T + X @ U[:, count:].T) * closure(K.A != 0)
    rights, lefts = [], []
    for states in components(K.A != 0):
        block = projector[np.ix_(states, states)]
        left, _, right = np.linalg.svd(block)
        rank = round(np.trace(block))
        rights.append(projector[:, states] @ right[:rank].T)
        lefts.append(left[:, :rank].T @ projector[states])
    V, Wt = np.hstack(rights), np.vstack(lefts)
    Wt = np.linalg.inv(Wt @ V) * closure(Wt @ V != 0) @ Wt
    return stable, replace(K.projected(V, Wt.T), D=0 * K.D)
