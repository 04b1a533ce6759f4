import itertools
import pickle

import control as ct
import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

import normopt
from normopt import InvalidProblemError, NotQuadraticallyInvariantError, Problem
from normopt.sparsity.delays import nearest_invariant
from problems.plants import chain, hops, line
from tests.support import s, seeds, z


@seeds(6)
def test_plant_delays_in_any_coordinates_and_units(seed):
    rng, G = np.random.default_rng(seed), line(6)[0] if seed % 2 else chain(6)[0]
    expected = shortest_path(G.A != 0, unweighted=True) + 1
    T = np.linalg.qr(rng.standard_normal((6, 6)))[0] * 10 ** rng.uniform(-2, 2, 6)
    np.testing.assert_array_equal(normopt.plant_delays(G), expected)
    np.testing.assert_array_equal(normopt.plant_delays(ct.similarity_transform(G, T, inverse=True) * 1e-5), expected)


def test_plant_delays_of_a_transfer_matrix_and_of_a_long_line():
    G = ct.combine_tf([[z / (z - 0.5), 1 / z**3], [0 / z, (z + 1) / (z - 2) ** 3]])
    np.testing.assert_array_equal(normopt.plant_delays(G), [[0, 3], [np.inf, 2]])
    np.testing.assert_array_equal(normopt.plant_delays(line(60)[0]), hops(60) + 1)


@seeds(20)
def test_the_verdict_is_the_triangle_inequality(seed):
    rng, G = np.random.default_rng(seed), line(3)[0]
    t, p = rng.choice([0, 1, 2, 2, 3, 3, np.inf], (3, 3)) + seed % 3, hops(3) + 1

    def holds(t):
        return all(t[k, i] + p[i, j] + t[j, n] >= t[k, n] for k, i, j, n in itertools.product(range(3), repeat=4))

    assert normopt.is_quadratically_invariant(G, None, t) == holds(t)
    if not holds(t):
        with pytest.raises(NotQuadraticallyInvariantError) as caught:
            normopt.synthesize(Problem.closed_loop(G, delays=t), "h2")
        nearest = pickle.loads(pickle.dumps(caught.value)).delays
        assert holds(nearest)
        assert (nearest <= t).all()
        for link in np.argwhere(nearest < t):
            longer = nearest.copy()
            longer[*link] += 1
            assert not holds(longer)


def test_the_refusal_names_the_slow_links():
    problem = Problem.disturbance_attenuation(line(3)[0], delays=3 * hops(3))
    with pytest.raises(NotQuadraticallyInvariantError, match=r"u\[0\] <- y\[2\] by 3 \(at most 3\).*tune"):
        normopt.synthesize(problem, "h2")


def test_a_refused_pattern_has_nearest_delays_too():
    with pytest.raises(NotQuadraticallyInvariantError) as caught:
        normopt.synthesize(Problem.disturbance_attenuation(*line(3)), "h2")
    np.testing.assert_array_equal(caught.value.delays, hops(3) + 1 - np.eye(3))


def test_delays_and_pattern_are_kept_apart():
    problem = Problem.disturbance_attenuation(chain(3)[0], np.tri(3), delays=[[0, 0, 0], [1, 0, 0], [np.inf, 1, 0]])
    assert problem.pattern.sum() == 5
    assert problem.with_delays(2).pattern.sum() == 6
    assert problem.with_pattern(None).delays[1, 0] == 1
    assert not problem.with_delays(None).delays.any()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(problem)).delays, problem.delays)


@pytest.mark.parametrize(
    ("delays", "words"),
    [(-1, "future"), (-np.inf, "future"), (0.5, "whole"), (np.nan, "NaN"), (np.ones((2, 3)), "shape"), ("a", "real")],
)
def test_bad_delays(delays, words):
    with pytest.raises(InvalidProblemError, match=words):
        Problem.disturbance_attenuation(line(3)[0], delays=delays)


def test_continuous_plants_are_told_to_sample():
    for call in (lambda G: Problem.closed_loop(G, delays=1), normopt.plant_delays):
        with pytest.raises(InvalidProblemError, match="Sample it"):
            call(1 / (s + 1))


@pytest.mark.parametrize("design", [normopt.synthesize, normopt.tune])
@pytest.mark.parametrize("steps", [1e4, 1e30])
def test_long_delays_are_refused_for_memory(design, steps):
    with pytest.raises(InvalidProblemError, match=r"Delays of up to.*memory_limit"):
        design(Problem.disturbance_attenuation(line(2)[0], delays=steps), "h2")


@pytest.mark.parametrize("count", [1, 2, 7, 33])
def test_the_nearest_delays_follow_a_chain_to_its_end(count):
    distance = np.subtract.outer(np.arange(count), np.arange(count))
    local_links = np.where(distance == 0, 0, np.inf)
    nearest = nearest_invariant(np.where(distance == 1, 1, np.inf), local_links)
    assert np.array_equal(nearest, np.where(distance >= 0, distance, np.inf))
