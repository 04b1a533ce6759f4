"""Plants and independent judges for the tests. Norms come from Slycot, through python-control."""

import itertools

import control as ct
import numpy as np
import pytest
import slycot

import normopt
from normopt.budget import Budget, OutOfTime
from normopt.lti.system import System
from normopt.solvers.samples import Samples
from problems.plants import five_by_five, neighbours, random_network

both_domains = pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])
both_norms = pytest.mark.parametrize("norm", ["h2", "hinf"])

s, z = ct.tf("s"), ct.tf("z")
PAPER_G = ct.combine_tf([[1 / (s + 4), 1 / (s - 2)], [1 / (s - 1), 0], [1 / (s + 5), 1 / (s - 3)]])
PAPER_PATTERN = np.array([[0, 1, 0], [1, 1, 1]], dtype=bool)
POINTS = [0.3 + 1.7j, -0.2 + 0.9j, 1.4 + 0.35j]


def seeds(count):
    return pytest.mark.parametrize("seed", range(count))


def five(discrete, links=6):
    return normopt.Problem.disturbance_attenuation(*five_by_five(discrete, links))


def scalar_design(pole, weight=1.0):
    return normopt.synthesize(
        normopt.Problem.disturbance_attenuation(ct.ss(pole, 1, 1, 0), control_weight=weight), "h2"
    )


def scalar_optimum(pole, weight=1.0):
    """The LQG cost of `scalar_design`, from its two scalar Riccati equations."""
    feedback, observer = pole + np.hypot(pole, 1 / weight), pole + np.hypot(pole, 1)
    return weight * np.sqrt(feedback + feedback**2 * observer)


def network_problem(seed, discrete, **options):
    G, pattern = random_network(np.random.default_rng(seed), discrete, **options)
    return normopt.Problem.disturbance_attenuation(G, pattern)


def random_stable(rng, order, outputs, inputs, dt, feedthrough=True):
    A = rng.standard_normal((order, order))
    poles = np.linalg.eigvals(A)
    A = A * 0.85 / abs(poles).max() if dt else A - (poles.real.max() + 0.2) * np.eye(order)
    B, C, D = (rng.standard_normal(shape) for shape in ((order, inputs), (outputs, order), (outputs, inputs)))
    return ct.ss(A, B, C, D * feedthrough, dt)


def random_in_pattern(rng, pattern, dt):
    """A stable system with its own pole in each allowed entry."""
    rows, columns = np.nonzero(pattern)
    poles = rng.uniform(-0.8, 0.8, len(rows)) if dt else -rng.uniform(0.3, 3, len(rows))
    B, C = np.eye(pattern.shape[1])[columns], np.eye(len(pattern))[:, rows] * rng.standard_normal(len(rows))
    return ct.ss(np.diag(poles), B, C, 0.3 * rng.standard_normal(pattern.shape) * pattern, dt)


def arrays(system):
    return System(system.A, system.B, system.C, system.D, bool(system.dt))


def at(system, point):
    return system(point, squeeze=False)


def assert_same_response(first, second, tol=1e-8):
    for point in POINTS:
        expected = second(point) if not isinstance(second, ct.LTI) else at(second, point)
        np.testing.assert_allclose(at(first, point), expected, rtol=0, atol=tol * max(abs(expected).max(), 1e-3))


def margin(system):
    poles = np.linalg.eigvals(system.A)
    return (1 - abs(poles) if system.dt else -poles.real).min(initial=np.inf)


def slycot_norm(system, norm):
    assert margin(system) > 0
    if norm == "hinf":
        return ct.linfnorm(system)[0]
    (n, m), domain = system.B.shape, "D" if system.dt else "C"
    return slycot.ab13bd(
        domain, "H", n, m, system.noutputs, *(M.copy() for M in (system.A, system.B, system.C, system.D))
    )


def wiring(K):
    paths = np.linalg.matrix_power(1.0 * (K.A != 0) / (K.nstates + 1) + np.eye(K.nstates), K.nstates) > 0
    return (K.D != 0) | ((K.C != 0) @ paths @ (K.B != 0))


def assert_admissible(G, K, pattern, decay=0.0):
    assert margin(ct.feedback(ct.ss(G), K)) > decay
    assert not (wiring(K) & ~np.asarray(pattern, dtype=bool)).any()


def assert_late_enough(K, delays):
    """No chain of non-zero entries is shorter than its link's delay."""
    chains, reach = abs(K.D), abs(K.B)
    for k in range(int(delays[np.isfinite(delays)].max(initial=0))):
        assert not chains[delays > k].any()
        chains, reach = abs(K.C) @ reach, abs(K.A) @ reach


def assert_sound(design, norm, rel=1e-6):
    """The design stabilizes, keeps its pattern, and has the norm that it reports."""
    problem, K = design.problem, design.controller
    assert_admissible(problem.G, K, problem.pattern)
    assert_late_enough(K, problem.delays)
    assert design.norm == pytest.approx(slycot_norm(problem.P.lft(K, problem.ncon, problem.nmeas), norm), rel=rel)
    assert 0 <= design.lower_bound <= design.norm


def random_samples(rng, count, size, functions):
    def draw(*shape):
        return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)

    blocks = draw(count, size + 2, size + 1), draw(count, size + 2, size), draw(count, size, size + 1)
    return Samples(*blocks, rng.uniform(1, 2, count)), draw(count, functions), np.tri(size, dtype=bool)


def two_nodes(discrete=True, **weights):
    """Two unstable nodes that push on each other, each with its own loop."""
    A = np.array([[0.9, 0.4], [0.4, 0.9]]) - (0 if discrete else 1) * np.eye(2)
    return normopt.Problem.disturbance_attenuation(
        ct.ss(A, np.eye(2), np.eye(2), 0, discrete or 0), np.eye(2), **weights
    )


def loops(seed, discrete, stations=2, coupling=0.3):
    G, pattern = neighbours(np.random.default_rng(seed), discrete, stations, coupling)
    return normopt.Problem.disturbance_attenuation(G, pattern)


def time_out_after(steps, monkeypatch):
    ticks = itertools.count()

    def tick(self):
        if next(ticks) >= steps:
            raise OutOfTime

    monkeypatch.setattr(Budget, "tick", tick)
