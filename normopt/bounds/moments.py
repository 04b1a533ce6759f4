"""Optimized multipliers for a block diagonal pattern: Shor's relaxation at each frequency, tied together by Psi.

Q is stable, and so are the products of its entries. Psi pairs each with an antistable function, which adds nothing to
an integral. One SDP fits Psi on a grid. Its value there is no bound, because it overfits. So Psi is fixed and then
judged: each frequency gets its own best multipliers, and their minima are integrated with the error counted.

`h2_moments` and `hinf_moments` do that for the two norms. This module has what they share.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from normopt.basis.poles import ladder, spread
from normopt.bounds.blocks import BlockProblem
from normopt.bounds.forms import curvature, least_values, port_forms
from normopt.budget import Budget
from normopt.lti.arrays import Array
from normopt.lti.plant import Plant
from normopt.sparsity.patterns import Wiring

PROOF = "optimized multipliers of the pattern"
# The solver sees the curvature less this share, so that its multipliers leave the quadratic convex after rounding.
SPARE_CURVATURE = 1e-6
# Psi and the multipliers can cancel on a grid, and not between its points. So in the fit, their squares cost this
# share of its accuracy.
RIDGE = 0.3
# The stages: the number of functions in Psi, and whether it takes in the products.
_STAGES = ((8, False), (8, True), (16, True), (28, True))
# Operations that one iteration may take: at one frequency, and on the coefficients of Psi.
_MOST_WORK = 2e8
_MOST_SHARED_WORK = 1.5e10
# Numbers that the forms of one batch of separate frequencies may hold.
_CHUNK = 3_000_000
# Multipliers that rounding makes useless are moved back by these shares of the way to where the solver began.
_RETREATS = (1e-4, 1e-2, 0.2, 1.0)


class Stage(NamedTuple):
    """The poles of Psi, of the grid that it is fitted on, and of the one that it is judged on.

    A thinned list of zeros will do for the fit. The proof needs them all, since the integrand can peak at each.

    """

    poles: Array
    products: bool
    coarse: Array
    fine: Array


def is_affordable(plant: Plant, parts: Sequence[Wiring], norm: str) -> bool:
    """Whether the SDPs are small enough. They are for about five single loops under H2, and four under H-infinity."""
    entries = sum(len(block.controls) for block in parts) * sum(len(block.reads) for block in parts)
    variables = 2 * entries * len(parts)
    if norm == "hinf":
        variables += plant.nz**2 + plant.nw**2
    return variables**2 * (2.0 * entries + 1) ** 2 <= _MOST_WORK


def stages(problem: BlockProblem, budget: Budget, weights: int = 0) -> Iterator[Stage]:
    """Yield ever larger stages. `weights` counts the further variables of the H-infinity norm at each frequency."""
    discrete = problem.loop.plant.discrete
    entries = problem.loop.mask.size
    n = 2 * entries + 1
    thinned = np.concatenate([problem.poles, spread(problem.zeros, len(problem.poles), discrete, blur=0.05)])
    with_rungs = np.append(thinned, ladder(thinned, discrete, 2, 2, 2))
    poles = np.zeros(0, complex)
    for size, products in _STAGES:
        is_first_size = size == _STAGES[0][0]
        poles = spread(thinned if is_first_size else with_rungs, size, discrete, blur=0.1, start=poles)
        coarse = np.concatenate([poles, poles, thinned, ladder(thinned, discrete, 5, 3, 30)])
        ports = entries * (entries + 3)
        if products and len(coarse) * ports * (size * ports / 2) ** 2 / 2 > _MOST_SHARED_WORK:
            if is_first_size:
                continue
            products = False
            ports = n
        budget.reserve(
            30.0 * len(coarse) * ((n * problem.owners.max() + weights + ports) * n**2 + size * ports**2),
            "The optimized multipliers",
        )
        yield Stage(poles, products, coarse, np.concatenate([coarse, coarse, problem.poles, problem.zeros]))


def solver_terms(forms: Array, ports: Array | None) -> Array:
    """Stack the SDP's terms. Its variables are the minimum, the multipliers of the forms, and any that Psi sets."""
    count, _, n, _ = forms.shape
    stacks = [(curvature(n) - np.eye(n))[None], forms, port_forms(n, 0 if ports is None else ports.shape[1])]
    return np.concatenate([np.broadcast_to(stack, (count, *stack.shape[-3:])) for stack in stacks], axis=1)


def confirmed_minima(base: Array, forms: Array, errors: Array, start: Array, solved: Array) -> tuple[Array, Array]:
    """Return `least_values` under the solver's multipliers, and the multipliers that were used.

    The minima are computed anew, so the solver need not be trusted.
    """
    multipliers = solved.copy()
    minima = least_values(base, forms, multipliers, errors)
    for share in _RETREATS:
        lost = ~np.isfinite(minima)
        if not lost.any():
            break
        multipliers[lost] = (1 - share) * solved[lost] + share * start[lost]
        minima[lost] = least_values(base[lost], forms[lost], multipliers[lost], errors[lost])
    return minima, multipliers


def chunks(count: int, problem: BlockProblem) -> list[Array]:
    """The indices of so many frequencies, in batches whose forms fit in memory."""
    entries = 2 * problem.loop.mask.size
    numbers = entries * int(problem.owners.max()) * (entries + 1) ** 2
    return np.array_split(np.arange(count), min(count, 1 + count * numbers // _CHUNK))
