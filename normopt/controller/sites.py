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
from normopt.lti.plant import with_injection
from normopt.lti.scaling import state_scaling, with_state_scaling
from normopt.lti.system import System
from normopt.lti.taps import advanced, from_taps, taps_of
from normopt.sparsity.delays import Copies
from normopt.sparsity.patterns import station_wirings

# A pole this close to the unit circle is not repeated either.
_MARGIN = 1e-7
# A mode whose share of the controller is this small is a rounding error.
_HIDDEN = 1e-11


def in_sites(K: System, pattern: Array, lags: Array) -> list[Filter]:
    """What K does too early or outside the pattern is dropped."""
    copies, (stable, wild) = Copies.of(pattern, lags), _split(K.pruned())
    sites = [
        Filter(
            controls, copies.sources[reads], np.arange(0), stable[controls, copies.sources[reads]], copies.lags[reads]
        )
        for controls, reads in station_wirings(copies.pattern(pattern, lags))
    ]
    seen = abs(wild.C) > _HIDDEN * abs(wild.C).max(axis=0, initial=0)
    touched = np.array([seen[site.controls].any(axis=0) for site in sites]).reshape(len(sites), wild.order)
    links = two_by_two(np.eye(len(sites), dtype=bool), touched, touched.T, (wild.A != 0) | (wild.A != 0).T)
    found = []
    for nodes in components(links):
        if group := [sites[k] for k in nodes[nodes < len(sites)]]:
            found += _of_group(group, wild.restricted(nodes[nodes >= len(sites)] - len(sites)), lags)
    return sorted(found, key=lambda part: (part.shared, part.controls[0]))


def _of_group(sites: list[Filter], wild: System, lags: Array) -> list[Filter]:
    """For sites that hold their stable part, and the unstable modes that join them."""
    if len(sites) == 1:
        site = sites[0]
        return [
            site.using(
                stable_form(advanced((site.system + wild[site.controls, site.measurements]).pruned(), site.lags))
            )
        ]
    controls = np.sort(np.concatenate([site.controls for site in sites]))
    reads, late = np.unique(np.concatenate([site.measurements for site in sites])), lags[controls].max(axis=0)
    head = taps_of(wild, late.max() + 1) * (np.arange(late.max() + 1)[:, None, None] <= late)
    own = (
        advanced(site.system + from_taps(head[:, site.controls][:, :, site.measurements]), site.lags) for site in sites
    )
    tail = advanced(wild[controls, reads], late[reads])
    return [
        *(site.using(_open(K)) for site, K in zip(sites, own, strict=True)),
        Filter(controls, reads, np.arange(0), _open(replace(tail, D=0 * tail.D)), late[reads], shared=True),
    ]


def _open(K: System) -> System:
    return with_injection(K, np.zeros(K.C.T.shape))


def _split(K: System) -> tuple[System, System]:
    """K as a stable system plus a strictly proper unstable one, whose matrices keep the zeros that K's show."""

    def is_wild(real: float, imaginary: float) -> bool:
        return bool(np.hypot(real, imaginary) > 1 - _MARGIN)

    K, eye = with_state_scaling(K, state_scaling(K, 1.0)), np.eye(K.order)
    T, U, count = la.schur(K.A, sort=is_wild) if K.order else (eye, eye, 0)
    if not count:
        return K, System.static(0 * K.D, True)
    X = la.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:]) if count < K.order else eye[:, :0]
    stable = K.projected(U[:, count:] - U[:, :count] @ X, U[:, count:])
    # The projector on the unstable modes is a function of A, so it is zero wherever no path leads.
    projector = U[:, :count] @ (U[:, :count].T + X @ U[:, count:].T) * closure(K.A != 0)
    rights, lefts = [], []
    for states in components(K.A != 0):
        own = projector[np.ix_(states, states)]
        left, _, right = np.linalg.svd(own)
        rank = round(np.trace(own))
        rights.append(projector[:, states] @ right[:rank].T)
        lefts.append(left[:, :rank].T @ projector[states])
    V, Wt = np.hstack(rights), np.vstack(lefts)
    Wt = np.linalg.inv(Wt @ V) * closure(Wt @ V != 0) @ Wt
    return stable, replace(K.projected(V, Wt.T), D=0 * K.D)
