"""Seeded uncertain problems, on which brute force tries to beat the worst case that normopt reports.

The judge uses only NumPy, SciPy and python-control. It draws Delta and the parameters, and closes each loop itself.
"""

import itertools
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import control as ct
import numpy as np
import scipy.linalg as la
from threadpoolctl import threadpool_limits

import normopt
from normopt import FixedOrder, Problem, Uncertain, Unmodelled
from problems.report import markdown, save_text

TOL = 1e-2
FREQUENCIES = np.geomspace(1e-3, 1e3, 400)
s = ct.tf("s")


def response(system, frequencies=FREQUENCIES):
    """In discrete time the frequencies are spread over the upper half of the circle."""
    if not isinstance(system, ct.LTI):
        return np.atleast_2d(system) + 0j * frequencies[:, None, None]
    system = ct.ss(system)
    points = np.exp(2j * np.arctan(frequencies)) if system.dt else 1j * frequencies
    return system.D + system.C @ np.linalg.solve(points[:, None, None] * np.eye(system.nstates) - system.A, system.B)


def gains(stack):
    return np.linalg.svd(stack, compute_uv=False)[..., 0]


def drawn_blocks(rng, shapes, shape, near=None, spread=1.0):
    """For each block, a stack of complex isometries: the extreme Delta. They may be drawn near given ones."""
    blocks = []
    for k, block in enumerate(shapes):
        noise = rng.standard_normal((*shape, *block, 2)) @ [1, 1j]
        U, _, Vh = np.linalg.svd(noise if near is None else near[k] + spread * noise, full_matrices=False)
        blocks.append(U @ Vh)
    return blocks


def highest_gain(loop_gains, shapes, rng, rounds=25, draws=8):
    """A random search over Delta at each frequency. `loop_gains` takes the blocks, with the frequency as axis -3."""
    best = drawn_blocks(rng, shapes, FREQUENCIES.shape)
    every = np.arange(len(FREQUENCIES))
    for spread in np.geomspace(2, 0.01, rounds):
        drawn = drawn_blocks(rng, shapes, (draws, len(FREQUENCIES)), best, spread)
        trials = [np.concatenate([old[None], new]) for old, new in zip(best, drawn, strict=True)]
        values = loop_gains(trials)
        best = [trial[values.argmax(axis=0), every] for trial in trials]
    return values.max()


def block_diagonal(blocks):
    rows, columns = (np.cumsum([0, *(block.shape[axis] for block in blocks)]) for axis in (-2, -1))
    whole = np.zeros((*blocks[0].shape[:-2], rows[-1], columns[-1]), dtype=complex)
    for k, block in enumerate(blocks):
        whole[..., rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = block
    return whole


def shapes_of(item, outputs, inputs):
    rows, columns = (inputs if item.at == "inputs" else outputs), (outputs if item.at == "outputs" else inputs)
    return [(rows, columns)] if item.full else [(1, 1)] * rows


def worst_sensitivity(G, K, items, w1, w2, rng):
    """Of ``[w1 S; w2 K S]`` for scalar weights, under a list of `Unmodelled` with scalar weights."""
    shapes = [shapes_of(item, *G.shape) for item in items]
    nominal, controller, first, second = map(response, (G, K, w1, w2))
    weights = [response(item.weight) for item in items]

    def loop_gains(blocks):
        g, blocks = nominal, iter(blocks)
        for item, weight, own in zip(items, weights, shapes, strict=True):
            error = weight * block_diagonal(list(itertools.islice(blocks, len(own))))
            g = g + (g @ error if item.at == "inputs" else error @ g if item.at == "outputs" else error)
        S = np.linalg.inv(np.eye(G.noutputs) + g @ controller)
        return gains(np.concatenate([first * S, second * controller @ S], axis=-2))

    return highest_gain(loop_gains, [shape for own in shapes for shape in own], rng)


def worst_of_blocks(loop, shapes, rng):
    M = response(loop)
    driven, read = np.sum(shapes, axis=0)

    def loop_gains(blocks):
        Delta = block_diagonal(blocks)
        inner = Delta @ np.linalg.inv(np.eye(read) - M[:, :read, :driven] @ Delta)
        return gains(M[:, read:, driven:] + M[:, read:, :driven] @ inner @ M[:, :read, driven:])

    return highest_gain(loop_gains, shapes, rng)


def stable_system(rng, outputs, inputs, dt, order=4):
    """Some have a light resonance."""
    speed, damping = 10 ** rng.uniform(-0.5, 0.7), 10 ** rng.uniform(-1.7, 0)
    A = la.block_diag(speed * np.array([[-damping, 1], [-1, -damping]]), -np.diag(10 ** rng.uniform(-1, 1, order - 2)))
    G = ct.ss(A, rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order)), 0)
    G = G / gains(response(G)).max()
    return ct.c2d(G, dt) if dt else G


def designed(problem, K, rng):
    """Most controllers are given, and the others are tuned from there."""
    if rng.random() < 0.75:
        return normopt.assess(problem, K, "hinf")
    return normopt.tune(problem, "hinf", FixedOrder(1), starts=1)


def unmodelled(rng):
    dt = 0.2 * rng.integers(2)
    m, p = rng.integers(1, 4, 2)
    G, K = stable_system(rng, m, p, dt), rng.uniform(0.2, 0.7) * stable_system(rng, p, m, dt, 2)
    rising = ct.ss((s + 0.2) / (s + 2))
    items = []
    for at in rng.permutation(["inputs", "outputs", "additive"])[: rng.integers(1, 3)]:
        weight = rng.uniform(0.1, 0.6) * (ct.c2d(rising, dt, "tustin") if dt else rising)
        items.append(Unmodelled(weight, str(at), bool(rng.integers(2) or (at == "additive" and m != p))))
    design = designed(Problem.mixed_sensitivity(G, w1=1, w2=0.3, uncertainty=items), K, rng)
    return design, worst_sensitivity(G, design.controller, items, 1, 0.3, rng)


def blocks(rng):
    dt = 0.2 * rng.integers(2)
    shapes = [tuple(shape) for shape in rng.integers(1, 3, (rng.integers(1, 4), 2))]
    driven, read = np.sum(shapes, axis=0)
    P = rng.uniform(0.5, 0.9) * stable_system(rng, read + 3, driven + 3, dt, 6)
    design = designed(Problem(P, 1, 1, uncertainty=shapes), 0.3, rng)
    return design, worst_of_blocks(P.lft(design.controller, 1, 1), shapes, rng)


def parameters(rng):
    """Each parameter scales the speed of the resonance, or moves one entry of A, B or C."""
    dt = 0.2 * rng.integers(2)
    nominal, count = stable_system(rng, 2, 2, 0), rng.integers(1, 7)
    directions = [(rng.choice(["B", "C", "speed", "lag"]), *rng.integers(2, size=2)) for _ in range(count)]

    def plant(shares):
        A, B, C = nominal.A.copy(), nominal.B.copy(), nominal.C.copy()
        for (kind, i, j), share in zip(directions, shares, strict=True):
            part = {"B": B[i : i + 1, j], "C": C[i : i + 1, j], "speed": A[:2, :2], "lag": A[2 + i]}[kind]
            part *= 1 + share
        return ct.c2d(ct.ss(A, B, C, 0), dt) if dt else ct.ss(A, B, C, 0)

    ranges = {f"p{k}": (-rng.uniform(0.1, 0.6), rng.uniform(0.1, 0.6)) for k in range(count)}
    plants = Uncertain(lambda **values: Problem.mixed_sensitivity(plant(values.values()), w1=1, w2=0.3), **ranges)
    design = designed(plants, rng.uniform(0.2, 0.7) * stable_system(rng, 2, 2, dt, 2), rng)
    low, high = np.transpose(list(ranges.values()))
    K = design.controller
    worst = 0.0
    for shares in [*itertools.product(*ranges.values()), *rng.uniform(low, high, (200, count))]:
        G = plant(shares)
        poles = np.linalg.eigvals(ct.feedback(G, K).A)
        S = np.linalg.inv(np.eye(2) + response(G) @ response(K))
        is_stable = (abs(poles) < 1 if dt else poles.real < 0).all()
        worst = max(worst, gains(np.concatenate([S, 0.3 * response(K) @ S], axis=1)).max() if is_stable else np.inf)
    return design, worst


KINDS = (unmodelled, blocks, parameters)


def outcome(seed):
    """The kind, the judge's value over normopt's, and the seconds. The ratio is NaN where normopt refuses."""
    kind, start = KINDS[seed % len(KINDS)], time.perf_counter()
    with threadpool_limits(1):
        try:
            design, worst = kind(np.random.default_rng(seed))
            ratio = worst / design.norm
        except normopt.NormoptError as error:
            print(f"Seed {seed}: {error}", flush=True)
            ratio = np.nan
    if ratio > 1 + TOL:
        print(f"Seed {seed}, {kind.__name__}: BEATEN by the factor {ratio:.4g}", flush=True)
    return kind.__name__, ratio, time.perf_counter() - start


def row(name, outcomes):
    ratios = np.array([ratio for kind, ratio, _ in outcomes if kind == name])
    shown = (f"{figure(ratios):.4f}" for figure in (np.nanmedian, np.nanmax))
    return [name, len(ratios), np.isnan(ratios).sum(), (ratios > 1 + TOL).sum(), *shown]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(int(sys.argv[1]) if len(sys.argv) > 1 else 240)))
    header = ["kind", "problems", "refused", "beaten by more than tol", "brute force over reported: median", "largest"]
    save_text("worst_cases.md", markdown(header, [row(kind.__name__, outcomes) for kind in KINDS]))
    sys.exit(any(ratio > 1 + TOL for _, ratio, _ in outcomes))
