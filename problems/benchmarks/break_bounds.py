"""Tries to break the bounds for block diagonal patterns on random plants, and counts how often they close the gap.

Every bound is held, unclamped, against the best controller of several further starts, or against the exact optimum
where the plant is block diagonal too. Bounds also come from a poor controller, and from random multipliers.

python -m problems.benchmarks.break_bounds [count]
"""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

import normopt
from normopt.basis.functions import sample
from normopt.basis.grid import Phase, upper_sum
from normopt.basis.poles import spread
from normopt.bounds.blocks import BlockProblem, closed_form_bound
from normopt.bounds.forms import Forms, curvature, least_values, linear_forms, ported
from normopt.bounds.h2_moments import h2_bounds
from normopt.bounds.hinf_moments import hinf_bounds
from normopt.bounds.moments import chunks
from normopt.budget import Budget, TooLargeError
from normopt.controller.check import Check
from normopt.sparsity.patterns import diagonal_blocks
from normopt.tuning.optimizer.descent import norm_under
from normopt.tuning.searches.attempts import best_of, free_order
from normopt.tuning.searches.starts import random_starts
from normopt.tuning.task import Task, truncated
from problems.benchmarks.judge import confirmed
from problems.plants import coupled, neighbours
from problems.report import markdown, save_text

TOL = {"h2": 1e-3, "hinf": 1e-2}
PSI_POLES = 8
FAMILIES = ("neighbours", "dense", "neighbours", "dense", "separate")


def random_case(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % 5]
    norm, discrete = ("hinf" if seed % 7 < 2 else "h2"), bool(rng.integers(2))
    stations = 4 if seed % 13 == 12 else int(rng.choice([2, 2, 3] if norm == "hinf" else [2, 3]))
    if family == "dense":
        G, pattern = coupled(rng, discrete, stations)
    else:
        G, pattern = neighbours(rng, discrete, stations, 0 if family == "separate" else rng.uniform(0.1, 0.5))
    return family, norm, normopt.Problem.disturbance_attenuation(G, pattern)


def poor_controller(task, best, rng):
    """A stabilizing controller near the best, with its matrices shaken."""
    shorter = [truncated(part, 1e-2, 4) for part in best]
    best = shorter if task.stabilizes(shorter) else best
    for size in 0.3 / 2.0 ** np.arange(30):
        shaken = [part.using(part.K.scaled(1 + size * rng.standard_normal(len(part.controls)))) for part in best]
        if task.stabilizes(shaken):
            return shaken
    return best


def random_multipliers_bound(problem, norm, rng):
    """The Lagrangian's minimum for a random Psi and random multipliers, with nothing optimized or shrunk.

    A poor controller can have hundreds of poles. So Psi takes a few of them, and the grid is taken in chunks.
    """
    discrete, size = problem.loop.plant.discrete, 10 ** rng.uniform(-3, -0.5)
    grid = Phase.of(np.tile(np.append(problem.poles, problem.zeros), 4), discrete).bridged().grid()
    poles = spread(problem.poles, min(len(problem.poles), PSI_POLES), discrete, blur=0.1)
    Psi, losses = None, []
    for chunk in chunks(len(grid.weights), problem):
        at, factor = grid.frequencies[chunk], grid.weights[chunk, None] / norm**2
        forms = Forms.of(problem, at, factor[:, 0] ** -0.5)
        ports = forms.antistable(factor * sample(poles, at, discrete)[:, 1:], True)
        Psi = size * rng.standard_normal(ports.shape[2]) if Psi is None else Psi
        base = linear_forms(factor * forms.pairing(problem.loop.gradient.response(at)))
        base += ported(ports @ Psi, forms.size) + forms.penalty + curvature(forms.size)
        multipliers = size * rng.standard_normal(forms.errors.shape)
        losses.extend(-least_values(base, forms.constraints, multipliers, forms.errors) / factor[:, 0])
        if not np.isfinite(losses).all():
            return 0.0
    return problem.after_loss(upper_sum(grid, np.array(losses)), "").value


def attack(problem, norm, seed, starts=3):
    """The best norm of some random starts, and bounds that did not have the best controller or multipliers."""
    task, rng = Task.of(Check.of_norm(problem, norm), TOL[norm], Budget()), np.random.default_rng(seed)
    cases = enumerate(itertools.islice(random_starts(seed + 1), starts), 1)
    best = min((best_of(free_order, task, start, (seed, k), 0.0) for k, start in cases), key=lambda own: own.standing)
    if np.isinf(best.value):
        return np.inf, []
    poor = poor_controller(task, best.controller, rng)
    value, blocks = (
        norm_under(task.plant, norm, poor),
        BlockProblem.of(task.plant, poor, diagonal_blocks(problem.pattern)),
    )
    stages = (h2_bounds if norm == "h2" else hinf_bounds)(blocks, value, task.tol, task.budget)
    bounds, count = [], 2 if problem.ncon == 2 or (problem.ncon == 3 and seed % 3 == 0) else 1
    with suppress(TooLargeError, np.linalg.LinAlgError):  # a poor controller can have very many poles, or sharp ones
        bounds.extend(bound.value for bound in itertools.islice(stages, count))
    if norm == "h2":
        with suppress(np.linalg.LinAlgError):
            bounds.append(closed_form_bound(blocks, task.budget).value)
            bounds.append(random_multipliers_bound(blocks, value, rng))
    checked = task.checked(best.controller)  # near the stability boundary, the search's own figure can be too low
    return checked.value if checked else best.value, bounds


def outcome(seed):
    family, norm, problem = random_case(seed)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("error", "A lower bound was dropped")
        try:
            design = normopt.tune(problem, norm, tol=TOL[norm])
        except normopt.NormoptError as error:
            print(f"Seed {seed}: {error}", flush=True)
            return family, norm, problem.ncon, False, 0.0, False
        best, bounds = attack(problem, norm, seed)
        exact = (
            normopt.synthesize(problem, norm, tol=1e-4 if norm == "hinf" else None).norm
            if family == "separate"
            else np.inf
        )
        ratio = max([design.lower_bound, *bounds]) / min(best, design.norm, exact)
        if fault := ratio > 1 or not confirmed(design, norm):
            print(f"Seed {seed}, {family}, {norm}: FAULT, with a bound of {ratio} times the best norm", flush=True)
    return family, norm, problem.ncon, design.status == "optimal", ratio, fault


def row(name, outcomes):
    _, _, _, optimal, ratios, faults = zip(*outcomes, strict=True)
    return [*name, len(outcomes), f"{np.mean(optimal):.0%}", f"{1 - max(ratios):.1e}", sum(faults)]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(int(sys.argv[1]) if len(sys.argv) > 1 else 300)))
    rows = []
    for norm in TOL:
        own = [each for each in outcomes if each[1] == norm]
        groups = itertools.groupby(
            sorted(own, key=lambda each: (each[0], each[2])), key=lambda each: (each[0], each[2])
        )
        rows += [row([norm, *name], list(group)) for name, group in groups]
        rows.append(
            row(
                [norm, "neighbours and dense", "2 and 3"],
                [each for each in own if each[0] != "separate" and each[2] < 4],
            )
        )
    header = [
        "norm",
        "plants",
        "stations",
        "count",
        "optimal",
        "least room above a bound",
        "faults",
    ]
    save_text("break_bounds.md", markdown(header, rows))
    sys.exit(any(each[-1] for each in outcomes))
