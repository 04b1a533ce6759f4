import contextlib

import control as ct
import numpy as np
import pytest

import normopt
from normopt import NotQuadraticallyInvariantError, NotStabilizableError, Problem, SolverError, synthesize
from normopt.lti.system import System
from normopt.sparsity.stations import station_graph
from problems.benchmarks.stress import random_problem
from problems.plants import chain
from tests.support import assert_sound, both_domains, seeds

LOWER = [[1, 0], [1, 1]]


def rescaled(G, rng, decades=6):
    x, u, y = (10 ** rng.uniform(-decades, decades, size) for size in (G.nstates, G.ninputs, G.noutputs))
    return ct.ss(G.A * x / x[:, None], G.B * u / x[:, None], y[:, None] * G.C * x, y[:, None] * G.D * u, G.dt)


def mixed(G, rng):
    return ct.similarity_transform(G, np.linalg.qr(rng.standard_normal(G.A.shape))[0])


@pytest.mark.parametrize("seed", [123, 578, 630])
def test_dense_networks_with_a_blind_node_are_invariant(seed):
    problem = random_problem("blind", np.random.default_rng(seed))
    assert normopt.is_quadratically_invariant(problem.G, problem.pattern)
    assert_sound(synthesize(problem, "hinf", tol=0.05), "hinf")


@both_domains
@seeds(5)
@pytest.mark.parametrize("transposed", [False, True])
def test_a_signal_that_only_touches_a_dropped_mode_keeps_its_zeros(transposed, seed, discrete):
    """The second control drives a mode that nothing sees, and reaches the second measurement directly."""
    A, B, C, D = np.diag([-0.5, -0.2, -0.7]), [[1, 0], [2, 0], [0, 1]], [[1, 1, 0], [1, -1, 0]], np.diag([0, 0.1])
    G = mixed(ct.ss(A, B, C, D, discrete or 0), np.random.default_rng(seed))
    G, links = (ct.ss(G.A.T, G.C.T, G.B.T, G.D.T, G.dt), np.transpose(LOWER)) if transposed else (G, LOWER)
    assert np.array_equal(normopt.plant_pattern(Problem.disturbance_attenuation(G, links).G), links)


@seeds(4)
@pytest.mark.parametrize("coupling", [1e-6, 1e-12, 1e-20, 1e-30])
@pytest.mark.parametrize("pattern", [None, np.eye(2)], ids=["all links", "diagonal"])
def test_a_weakly_driven_mode_is_never_called_fixed(pattern, coupling, seed):
    G = ct.ss(np.diag([1.0, -1, -2]), [[coupling, 0], [1, 0], [0, 1]], [[1, 1, 0], [0, 0, 1]], 0)
    G = rescaled(G, np.random.default_rng(seed), 6 * bool(seed))
    assert normopt.is_stabilizable(G, pattern)
    with contextlib.suppress(SolverError):
        assert ct.feedback(G, normopt.stabilize(G, pattern)).poles().real.max() < 0
    with contextlib.suppress(SolverError):
        synthesize(Problem.disturbance_attenuation(G, pattern), "h2", tol=1e-2)


def test_a_mode_that_rounding_may_hide_proves_nothing():
    """A zero lies 1e-11 from the unstable pole, in coordinates where that is a difference of large terms."""
    G = mixed(ct.ss(np.diag([1.0, -1]), [[1e-11], [1]], [[1, 1]], 0), np.random.default_rng(0))
    for call in (normopt.is_stabilizable, lambda G: synthesize(Problem.disturbance_attenuation(G), "h2")):
        with pytest.raises(SolverError, match=r"modes at 1 are so close to being fixed.*proves nothing"):
            call(G)


def test_a_slow_stable_mode_beside_a_fast_one_is_not_called_unstable():
    G = System(np.diag([-1e-9, -1e8, -1]), np.eye(3)[:, 2:], np.ones((1, 3)), np.zeros((1, 1)), False)
    station_graph(G, np.ones((1, 1), bool), ["u"], ["y"]).require_stabilizable()


@both_domains
@seeds(6)
def test_a_fixed_mode_is_proven_in_any_units(seed, discrete):
    rng = np.random.default_rng(seed)
    G = ct.ss([[0.5, 0, 0], [1, 2, 0], [0, 0, 0.25]], np.eye(3)[:, [0, 2]], [[1, 0, 0], [0, 1, 1]], 0, discrete or 0)
    with pytest.raises(NotStabilizableError, match="modes at 2 are fixed"):
        normopt.stabilize(rescaled(mixed(G, rng) if seed % 2 else G, rng), LOWER)


@pytest.mark.parametrize("dense", [False, True])
def test_a_fixed_mode_among_many_stations(dense):
    """The fifth node is unstable, and only the node after it sees it."""
    G, pattern = chain(9, False)
    G = ct.ss(G.A, G.B, G.C * (np.arange(9) != 4), 0)
    with pytest.raises(NotStabilizableError, match=r"modes at 0\.1 are fixed"):
        normopt.stabilize(mixed(G, np.random.default_rng(0)) if dense else G, pattern)


@seeds(3)
@pytest.mark.parametrize(
    ("coupling", "dense", "certain"), [(1e-2, True, True), (1e-9, False, True), (2e-9, True, False)]
)
def test_a_refusal_as_not_invariant_says_whether_it_is_certain(coupling, dense, certain, seed):
    rng = np.random.default_rng(seed)
    G = ct.ss([[-1, coupling], [1, -2]], np.eye(2), np.eye(2), 0)
    G = rescaled(mixed(G, rng) if dense else G, rng, 2)
    with pytest.raises(NotQuadraticallyInvariantError) as caught:
        synthesize(Problem.disturbance_attenuation(G, LOWER), "h2")
    assert ("proves nothing" not in str(caught.value)) == certain
    assert caught.value.superset.all()
