import itertools

import control as ct
import numpy as np
import pytest
import scipy.sparse

import normopt
from problems.plants import chain, five_by_five, random_network
from tests.support import PAPER_G, PAPER_PATTERN, at, both_domains, s, seeds


def test_the_papers_example():
    assert normopt.plant_pattern(PAPER_G).tolist() == [[1, 1], [1, 0], [1, 1]]
    assert normopt.is_quadratically_invariant(PAPER_G, PAPER_PATTERN)
    assert not normopt.is_quadratically_invariant(PAPER_G, [[1, 0, 0], [1, 1, 1]])


@both_domains
@seeds(10)
def test_zeros_are_found_in_dense_coordinates(seed, discrete):
    sparse, dense = (random_network(np.random.default_rng(seed), discrete, 5, dense=flag)[0] for flag in (False, True))
    assert np.array_equal(normopt.plant_pattern(dense), abs(at(sparse, 0.4 + 1j)) > 1e-13)


def test_the_far_end_of_a_long_chain_is_not_zero():
    G, pattern = chain(120)
    assert np.array_equal(normopt.plant_pattern(G), pattern)


def test_paths_that_cancel_are_zero():
    G = ct.ss(np.diag([-1, -1, -2.0]), [[1, 0], [1, 0], [0, 1]], [[1, -1, 1], [1, 0, 0]], 0)
    assert normopt.plant_pattern(G).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(("rest", "link"), [(1e-10, False), (1e-6, True)])
def test_faint_paths_that_cancel_to_the_size_of_dust_are_zero(rest, link):
    G = ct.ss(np.diag([0.5, 0.5, 0.2]), [[1, 1e-3], [2, 1e-3 * (1 + rest)], [0, 1]], [[1, -1, 0], [1, 0, 1]], 0, True)
    assert normopt.plant_pattern(G).tolist() == [[True, link], [True, True]]


def test_the_superset_is_the_smallest_by_exhaustion():
    G = ct.combine_tf([[1 / (s + 1), 0], [1 / (s + 2), 1 / (s + 3)], [0, 1 / (s + 4)]])
    patterns = [np.reshape(bits, (2, 3)) for bits in itertools.product([0, 1], repeat=6)]
    invariant = [S for S in patterns if ((S @ [[1, 0], [1, 1], [0, 1]] @ S > 0) <= S).all()]
    for S in patterns:
        assert np.array_equal(normopt.qi_superset(G, S), np.min([T for T in invariant if (T >= S).all()], axis=0))


def test_a_broken_invariance_names_entries_and_links():
    problem = normopt.Problem.disturbance_attenuation(chain(3)[0], np.eye(3))
    with pytest.raises(normopt.NotQuadraticallyInvariantError, match=r"pattern\[1\]\[0\].*u\[2\] <- y\[1\]") as caught:
        normopt.synthesize(problem, "h2")
    assert np.array_equal(caught.value.superset, np.tri(3))


@both_domains
def test_the_feedback_map_keeps_an_invariant_pattern_and_inverts(discrete):
    G, pattern = five_by_five(discrete, 3)
    K, x = np.random.default_rng(0).standard_normal((5, 5)) * pattern, 0.3 + 1j
    H = normopt.feedback_map(G, K)
    np.testing.assert_allclose(at(H, x), K @ np.linalg.inv(np.eye(5) + at(G, x) @ K), atol=1e-12)
    assert abs(at(H, x)[~pattern]).max() < 1e-13
    np.testing.assert_allclose(at(normopt.feedback_map(G, H, inverse=True), x), K, atol=1e-11)


def test_block_pattern():
    assert normopt.block_pattern([[1, 0], [1, 1]], [1, 2], [2, 1]).tolist() == [[1, 1, 0], [1, 1, 1], [1, 1, 1]]
    with pytest.raises(normopt.InvalidProblemError, match="shape"):
        normopt.block_pattern([[1, 0]], [1, 2], [2, 1])


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, lambda S: S * 1, lambda S: S * 1.0, scipy.sparse.csr_array, scipy.sparse.coo_matrix]
)
def test_patterns_come_in_many_forms(form):
    assert np.array_equal(normopt.Problem.closed_loop(PAPER_G, form(PAPER_PATTERN)).pattern, PAPER_PATTERN)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        (PAPER_PATTERN.T, "transposed"),
        ([[1, 1], [1, 1]], r"needs \(2, 3\)"),
        ([[1, 1, 1], [1]], "different lengths"),
        ([[1, 1, 0.5], [1, 1, 1]], "only 0 and 1"),
        ([[1, 1, np.nan], [1, 1, 1]], "NaN"),
        ("lower", "real numbers"),
    ],
)
def test_a_bad_pattern_is_named(pattern, words):
    with pytest.raises(normopt.InvalidProblemError, match=words):
        normopt.Problem.closed_loop(PAPER_G, pattern)


def test_under_a_full_plant_a_nested_pattern_is_not_invariant():
    G = ct.ss(-np.eye(2), [[1, 2], [3, 1]], np.eye(2), 0)
    assert not normopt.is_quadratically_invariant(G, np.tri(2))
    assert normopt.is_quadratically_invariant(G, [[1, 0], [1, 0]])
