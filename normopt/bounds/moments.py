"""Optimized multipliers for a block diagonal pattern: Shor's relaxation at each frequency, tied together by Psi.

Q is stable, and so are the products of its entries. Psi pairs each with an antistable function, which adds nothing to
an integral. One SDP fits Psi on a grid. Its value there is no bound, because it overfits. So Psi is fixed, each
frequency of another and finer grid gets its own best multipliers, and their minima are integrated with a margin.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from normopt.basis.circle import Circle
from normopt.basis.functions import sample
from normopt.basis.grid import Grid, quadrature, upper_sum
from normopt.basis.poles import ladder, spread
from normopt.bounds.blocks import BlockProblem, after_loss
from normopt.bounds.bound import NO_BOUND, Bound
from normopt.bounds.forms import Forms, least_values, linear_forms, port_forms, ported
from normopt.budget import Budget
from normopt.lti.arrays import Array, or_one
from normopt.lti.domain import from_half_plane
from normopt.lti.norms import h2_norm, local_peaks
from normopt.lti.plant import Plant
from normopt.solvers.batched import Batch, Block, maximize
from normopt.sparsity.patterns import Wiring

_PROOF = "optimized multipliers of the pattern"
# The stages: the number of functions in Psi, and whether it takes in the products.
_STAGES = ((8, False), (8, True), (16, True), (28, True))
# The solver sees the curvature less this share, so that its multipliers leave the quadratic convex after rounding.
_ROUNDING = 1e-6
# With products, Psi is fitted to leave this share of the curvature, and must leave a fifth of that everywhere.
_CONVEXITY = 0.02
# Psi and the multipliers can cancel on a grid, and not between its points. So in the fit, their squares cost this
# share of its accuracy.
_RIDGE = 0.3
_MOST_FITS = 2
# Operations that one iteration may take: at one frequency, and on the coefficients of Psi.
_MOST_WORK = 2e8
_MOST_SHARED_WORK = 1.5e10
# Numbers that the forms of one batch of separate frequencies may hold.
_CHUNK = 3_000_000
# At one frequency, the H-infinity weights may be this much larger than Psi.
_HEAVIEST = 1e3


class Stage(NamedTuple):
    """The poles of Psi, of the grid that it is fitted on, and of the one that it is judged on."""

    poles: Array
    products: bool
    coarse: Array
    fine: Array


def is_affordable(plant: Plant, parts: Sequence[Wiring], norm: str) -> bool:
    """For about five single loops under H2, and four under H-infinity."""
    entries = sum(len(part.controls) for part in parts) * sum(len(part.reads) for part in parts)
    variables = 2 * entries * len(parts) + (plant.nz**2 + plant.nw**2) * (norm == "hinf")
    return variables**2 * (2.0 * entries + 1) ** 2 <= _MOST_WORK


def _stages(problem: BlockProblem, budget: Budget, weights: int = 0) -> Iterator[Stage]:
    discrete, entries = problem.loop.plant.discrete, problem.loop.mask.size
    own, n, poles = (
        np.concatenate([problem.poles, spread(problem.zeros, len(problem.poles), discrete, blur=0.05)]),
        2 * entries + 1,
        np.zeros(0, complex),
    )
    rungs = ladder(own, discrete, 2, 2, 2)
    for size, products in _STAGES:
        poles = spread(np.append(own, rungs) if size > _STAGES[0][0] else own, size, discrete, blur=0.1, start=poles)
        coarse = np.concatenate([poles, poles, own, ladder(own, discrete, 5, 3, 30)])
        ports = entries * (entries + 3)
        if products and len(coarse) * ports * (size * ports / 2) ** 2 / 2 > _MOST_SHARED_WORK:
            if size == _STAGES[0][0]:
                continue
            products, ports = False, n
        budget.reserve(
            30.0 * len(coarse) * ((n * problem.owners.max() + weights + ports) * n**2 + size * ports**2),
            "The optimized multipliers",
        )
        yield Stage(poles, products, coarse, np.concatenate([coarse, coarse, own, poles[-1:].real]))


def h2_bounds(problem: BlockProblem, best_norm: float, tol: float, budget: Budget) -> Iterator[Bound]:
    """With ever more in Psi, while that may bring the bound closer to the best norm that is known."""
    discrete, gap, best, norm = problem.loop.plant.discrete, tol / 20, 0.0, h2_norm(problem.loop.affine.P11)

    def prepared(stage: Stage, frequencies: Array, weights: Array) -> tuple[Forms, Array, Array]:
        """In units of the squared norm, times the weight: the forms, the gradient's, and the ports of Psi."""
        forms, factor = Forms.of(problem, frequencies, norm / np.sqrt(weights)), weights[:, None] / norm**2
        slope = linear_forms(factor * forms.pairing(problem.loop.gradient.response(frequencies)))
        functions = factor * sample(stage.poles, frequencies, discrete)[:, 1:]
        return forms, slope, forms.antistable(functions, stage.products)

    def fixed(stage: Stage, Psi: Array, grid: Grid, frequencies: Array) -> tuple[Forms, Array]:
        forms, slope, ports = prepared(stage, frequencies, np.interp(frequencies, *grid))
        return forms, slope + ported(ports @ Psi, forms.size)

    missed, reached = np.zeros(0, complex), 0.0
    for stage in _stages(problem, budget):
        for _ in range(_MOST_FITS):
            coarse, grid = (quadrature(np.append(poles, missed), discrete) for poles in (stage.coarse, stage.fine))
            forms, slope, ports = prepared(stage, *coarse)
            start, margin = np.zeros(forms.constraints.shape[:2]), _CONVEXITY if stage.products else _ROUNDING
            fitted, Psi = _h2_losses(forms, slope, start, margin, gap, budget, ports)
            if (promise := norm * np.sqrt(max(1 - fitted.sum(), 0))) <= best:
                break
            at = partial(fixed, stage, Psi, grid)
            losses = _judged(at, grid, _chunks(len(grid.weights), forms), stage.products, discrete, gap, budget)
            yield (bound := after_loss(norm, grid, losses * norm**2 / grid.weights, _PROOF))
            best = max(best, bound.value)
            if promise - bound.value < max(best_norm - promise, 0.3 * tol * norm):
                break
            # Psi overfits, so the grid gets points where it did worst.
            excess = losses - grid.weights * np.interp(grid.frequencies, coarse.frequencies, fitted / coarse.weights)
            worst = grid.frequencies[np.argsort(-excess)[: min((excess > 0.05 * excess.max()).sum(), 5)]]
            worst = from_half_plane(np.maximum(worst, grid.frequencies[1] / 4) * (1j - 0.1), discrete)
            missed = np.concatenate([missed, worst, worst.conj()])
        if len(stage.poles) > 9 and promise - reached < 0.15 * (best_norm - promise):
            return
        reached = promise


def _judged(
    at: Callable[[Array], tuple[Forms, Array]],
    grid: Grid,
    chunks: list[Array],
    products: bool,
    discrete: bool,
    gap: float,
    budget: Budget,
) -> Array:
    """The losses on the grid under a fixed Psi. Its products are shrunk until every frequency can be made convex."""
    frequencies, shrink, starts = grid.frequencies, 1.0, [np.zeros((len(chunk), 1)) for chunk in chunks]
    if products:
        found = [_convexity(*at(frequencies[chunk]), budget) for chunk in chunks]
        starts, ends = [start for _, start in found], np.array([0.0, np.inf] if discrete else [0.0])

        def lack(frequencies: Array) -> Array:
            return 1 - _convexity(*at(frequencies), budget)[0]

        # In continuous time Psi vanishes at infinity.
        scan, order = np.unique(np.append(frequencies, ends), return_index=True)
        lacks = np.concatenate([*(1 - margins for margins, _ in found), lack(ends)])[order]
        worst = local_peaks(lack, scan, 1 - _CONVEXITY, lacks)[1].max(initial=0)
        shrink = min(1.0, (1 - _CONVEXITY / 5) / (worst or 1e-9))
    losses = []
    for chunk, start in zip(chunks, starts, strict=True):
        forms, base = at(frequencies[chunk])
        base[:, :-1, :-1] *= shrink
        losses.append(_h2_losses(forms, base, shrink * start, _ROUNDING, gap / len(frequencies), budget)[0])
    return np.concatenate(losses)


def _curvature(n: int) -> Array:
    return np.diag(np.arange(n) < n - 1).astype(float)


def _convexity(forms: Forms, base: Array, budget: Budget) -> tuple[Array, Array]:
    """The largest share of the curvature that some multipliers leave, at a moderate loss; and those multipliers."""
    n, terms = forms.size, _terms(forms.constraints, None)
    terms[:, 0], constant = -_curvature(n), _curvature(n) + forms.penalty + base
    constant[:, -1, -1] = 0.1 + 100 * (base[:, -1] ** 2).sum(axis=1)
    gain, start = np.zeros((2, *terms.shape[:2]))
    gain[:, 0], start[:, 0] = 1, np.linalg.eigvalsh(constant[:, :-1, :-1])[:, 0] - 1
    y = maximize(Batch([Block(constant, terms, slice(None))], gain), start, _CONVEXITY / 10, budget, enough=0.3)[0]
    return y[:, 0], y[:, 1:]


def _h2_losses(
    forms: Forms, base: Array, multipliers: Array, margin: float, gap: float, budget: Budget, ports: Array | None = None
) -> tuple[Array, Array]:
    """The most that q can take off ``|q|^2 + base`` at each frequency, and the coefficients of the best Psi.

    The given multipliers make that convex.
    """
    curvature, terms, own = (
        _curvature(forms.size),
        _terms(forms.constraints, ports),
        slice(1, 1 + forms.constraints.shape[1]),
    )
    gain, start = np.zeros((2, *terms.shape[:2]))
    gain[:, 0], start[:, own], base = 1, multipliers, base + forms.penalty
    first = least_values((1 - margin) * curvature + base, forms.constraints, start[:, own])
    if not np.isfinite(first).all():
        raise np.linalg.LinAlgError("a frequency is not convex")
    start[:, 0] = 2 * first + min(first.mean(), -gap)
    block = Block((1 - margin) * curvature + base, terms, slice(None))
    y, Psi = maximize(
        Batch([block], gain, ports=ports, ridge=0.0 if ports is None else _RIDGE * gap / len(gain) * (1 - gain[0])),
        start,
        gap,
        budget,
    )
    if ports is not None:
        return -y[:, 0], Psi
    return -np.maximum(first, least_values(curvature + base, forms.constraints, y[:, own])), Psi


def hinf_bounds(problem: BlockProblem, norm: float, tol: float, budget: Budget) -> Iterator[Bound]:
    """From single frequencies first, and then with ever more in Psi while that may help."""
    plant, gap, best = problem.loop.plant, tol / 30, 0.0
    circle = Circle.around(problem.natural, plant.discrete)

    def forms_at(frequencies: Array) -> Forms:
        return Forms.of(problem, frequencies, np.full(len(frequencies), norm))

    def single(frequencies: Array) -> Array:
        values, masses, _ = _weighed(forms_at(frequencies), norm, gap, budget)
        return norm * np.sqrt(np.maximum(values / masses, 0))

    scan = circle.grid(spread(np.append(problem.poles, problem.zeros), 30, plant.discrete, blur=0.1)).frequencies
    pointwise = local_peaks(single, np.unique(np.append(scan, [0, np.inf])), 0.0)[1].max(initial=0)
    yield Bound(float(pointwise), "the pattern at a single frequency")
    for stage in _stages(problem, budget, plant.nz**2 + plant.nw**2):
        frequencies, weights = circle.grid(stage.coarse)
        forms = forms_at(frequencies)
        ports = forms.antistable(weights[:, None] * circle.functions(stage.poles, frequencies)[:, 1:], stage.products)
        values, masses, Psi = _weighed(forms, norm, gap, budget, ports=ports)
        fitted, grid, bound = np.sqrt(max(values.sum() / masses.sum(), 0)), circle.grid(stage.fine), NO_BOUND
        if fitted * norm > max(best, pointwise) + 0.05 * (norm - max(best, pointwise)):
            found = []
            for chunk in _chunks(len(grid.weights), forms):
                forms = forms_at(at := grid.frequencies[chunk])
                values = forms.antistable(circle.functions(stage.poles, at)[:, 1:], stage.products) @ Psi
                lengths, level = or_one(np.linalg.norm(values, axis=1)), min(fitted, 1) * (1 - tol / 4)
                base = ported(values / lengths[:, None], forms.size)
                found.append(lengths * np.array(_weighed(forms, norm, gap, budget, base, level)[:2]))
            yield (bound := Bound(norm * _proven_level(grid, *np.hstack(found)), _PROOF))
        if len(stage.poles) > 9 and _is_final(
            max(bound.value, best, pointwise), max(best, pointwise), norm * fitted, norm, tol
        ):
            return
        best = max(best, bound.value)


def _proven_level(grid: Grid, values: Array, masses: Array) -> float:
    """The largest level for which the integral of ``values - level^2 masses`` is positive by twice its margin."""
    low, high = 0.0, 1.5
    for _ in range(30):
        deficits = (level := (low + high) / 2) ** 2 * masses - values
        low, high = (level, high) if 2 * upper_sum(grid, deficits) - grid.weights @ deficits < 0 else (low, level)
    return low * (1 - 2e-4)


def _weighed(
    forms: Forms,
    unit: float,
    gap: float,
    budget: Budget,
    base: Array | None = None,
    level: float = 0.0,
    ports: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Minima and masses for weights Z with ``minimum <= mass |T|^2 / unit^2 + base``; and the best Psi.

    With a `base` of size one, each frequency maximizes ``minimum - level^2 mass``. Without, each problem has mass one.
    """
    (gains, bases), n = forms.gains(unit), forms.size
    count, weights = gains.shape[:2]
    exact, constant = (
        np.concatenate([gains, forms.constraints], axis=1),
        np.zeros((count, n, n)) if base is None else base,
    )
    terms = _terms(exact, ports)
    terms[:, 1 : 1 + weights, :-1, :-1] *= 1 - _ROUNDING
    traces, gain = np.zeros((2, *terms.shape[:2]))
    traces[:, 1 : 1 + weights] = np.concatenate([np.einsum("vii->v", basis).real for basis in bases])
    blocks, end = [Block(constant, terms, slice(None))], 1
    for basis in bases:
        blocks.append(Block(np.zeros((1, *basis.shape[1:])), basis[None], slice(end, end := end + len(basis))))
    if base is None:
        start = traces / traces[0].sum() / (1 if ports is None else count)
    else:  # unit weights give a curvature of two, which the base cannot undo
        start = traces.copy()
        blocks.append(Block(np.full((1, 1, 1), _HEAVIEST), -traces[:1, :, None, None], slice(None)))
    gain[:, 0], own = 1, slice(1, 1 + exact.shape[1])
    first = least_values(constant, exact, start[:, own])
    start[:, 0] = first - abs(first) - (start * traces).sum(axis=1)
    y, Psi = maximize(
        Batch(
            blocks,
            gain - level**2 * traces,
            traces if base is None else None,
            ports,
            0.0 if ports is None else _RIDGE * gap * count * (np.arange(gain.shape[1]) > weights),
        ),
        start,
        gap,
        budget,
    )
    values = y[:, 0] if ports is not None else least_values(constant, exact, y[:, own])
    lost = ~np.isfinite(values)
    return np.where(lost, first, values), (np.where(lost[:, None], start, y) * traces).sum(axis=1), Psi


def _terms(forms: Array, ports: Array | None) -> Array:
    """The variables are the minimum, the multipliers of the forms, and any that Psi sets."""
    count, _, n, _ = forms.shape
    parts = [(_curvature(n) - np.eye(n))[None], forms, port_forms(n, 0 if ports is None else ports.shape[1])]
    return np.concatenate([np.broadcast_to(part, (count, *part.shape[-3:])) for part in parts], axis=1)


def _is_final(bound: float, before: float, fitted: float, norm: float, tol: float) -> bool:
    """Whether more functions are not worth their cost: these lost little to overfitting, and gained little."""
    return max(fitted - bound, bound - before) < max(0.15 * (norm - bound), 0.1 * tol * norm)


def _chunks(count: int, forms: Forms) -> list[Array]:
    return np.array_split(np.arange(count), 1 + count * forms.constraints[0].size // _CHUNK)
