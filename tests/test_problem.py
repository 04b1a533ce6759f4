import pickle
import warnings

import control as ct
import numpy as np
import pytest

import normopt
from normopt import InvalidProblemError, Problem
from tests.support import PAPER_G, assert_same_response, at, both_domains, random_stable, s, z


@pytest.fixture
def loop(discrete):
    rng = np.random.default_rng(0)
    return random_stable(rng, 4, 3, 2, discrete), random_stable(rng, 2, 2, 3, discrete), rng


def closed(problem, K):
    return problem.P.lft(K, problem.ncon, problem.nmeas)


def solved(G, K, x):
    G, K = at(G, x), at(K, x)
    return G, K, np.linalg.inv(np.eye(3) + G @ K), np.linalg.inv(np.eye(2) + K @ G)


@both_domains
def test_closed_loop_is_the_papers(loop):
    def expected(x):
        G, K, So, Si = solved(*loop[:2], x)
        return np.block([[So, -So @ G], [K @ So, Si]])

    assert_same_response(closed(Problem.closed_loop(loop[0]), loop[1]), expected)


@both_domains
def test_disturbance_attenuation_with_dynamic_and_matrix_weights(loop, discrete):
    effort, noise = random_stable(loop[2], 1, 1, 1, discrete), loop[2].standard_normal((3, 2))

    def expected(x):
        G, K, So, _ = solved(*loop[:2], x)
        w = effort(x)
        return np.block([[So @ G, G @ K @ So @ noise], [-w * K @ So @ G, w * K @ So @ noise]])

    problem = Problem.disturbance_attenuation(loop[0], control_weight=effort, noise=noise)
    assert_same_response(closed(problem, loop[1]), expected)


@both_domains
def test_mixed_sensitivity(loop, discrete):
    w1 = random_stable(loop[2], 2, 3, 3, discrete)

    def expected(x):
        G, K, So, _ = solved(*loop[:2], x)
        return np.vstack([at(w1, x) @ So, 0.5 * K @ So, np.diag([1, 2, 3]) @ G @ K @ So])

    assert_same_response(closed(Problem.mixed_sensitivity(loop[0], w1=w1, w2=0.5, w3=[1, 2, 3]), loop[1]), expected)


def test_a_problem_is_immutable_and_owns_its_data():
    G, pattern = ct.ss(-1, 1, 1, 0), np.ones((1, 1))
    problem = Problem.closed_loop(G, pattern)
    G.A[:] = pattern[:] = problem.P.A[:] = 0
    assert (problem.P.A[0, 0], problem.pattern[0, 0]) == (-1, True)
    with pytest.raises(AttributeError, match="immutable"):
        problem.pattern = None
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(problem)).pattern[0, 0] = False


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Problem(PAPER_G, 3, 1), "leave no closed loop"),
        (lambda: Problem(PAPER_G, 0, 1), "nmeas"),
        (lambda: Problem(np.eye(3), 1, 1), "StateSpace"),
        (lambda: Problem.closed_loop(ct.ss(np.nan, 1, 1, 0)), "NaN"),
        (lambda: Problem.closed_loop(s**2 / (s + 1)), "improper"),
        (lambda: Problem.mixed_sensitivity(PAPER_G), "at least one"),
        (lambda: Problem.mixed_sensitivity(PAPER_G, w1=1 / (z - 0.5)), "time bases"),
        (lambda: Problem.mixed_sensitivity(PAPER_G, w2=np.eye(3)), "w2 must be scalar or have 2 inputs"),
        (lambda: Problem.mixed_sensitivity(PAPER_G, w3=(s + 1) / s), "w3 has a pole at 0.*Move that pole"),
        (lambda: Problem.mixed_sensitivity(1 / z, w1=1 / (z - 2)), "w1 has a pole at 2.*Move that pole"),
        (lambda: Problem.disturbance_attenuation(PAPER_G, noise=1j), "complex"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InvalidProblemError, match=words):
        make()


@pytest.mark.parametrize(
    ("G", "order"),
    [
        (PAPER_G, 5),
        ((s - 1) * (s + 2) / ((s - 1) * (s + 2) * (s + 3)), 1),
        (ct.combine_tf([[1 / s**2, 1 / s], [1 / s**3, 1 / s**2]]), 3),
        (ct.combine_tf([[1 / s**2, 0], [1 / s**2, 1 / s**2]]), 4),
        (ct.combine_tf([[1 / (s + 1) ** 3, 2 / (s + 1) ** 3], [1 / (s + 1) ** 2, 0]]), 5),
        (ct.combine_tf([[1 / (s**2 + 1), s / (s**2 + 1)], [1e-9 / (s**2 + 1), 1e-9 * s / (s**2 + 1)]]), 2),
        (1e-20 / (s + 1e-2) ** 10, 10),
        (1 / (1e-4 * s + 1) ** 8, 8),
        (ct.zpk([-3e-3, -30], -np.logspace(-4, 4, 9), 1), 9),
        (ct.combine_tf([[1 / z**3, 1 / z], [1 / (z - 1), 1 / (z - 1)]]), 4),
        (ct.tf(2, 1), 0),
    ],
)
def test_transfer_matrices_get_minimal_realizations(G, order):
    realized = Problem.closed_loop(G).G
    assert realized.nstates == order
    for x in (0.01 + 0.02j, 0.5 + 1j, 30j):
        np.testing.assert_allclose(at(realized, x), at(G, x), rtol=1e-7, atol=1e-12 * abs(at(G, x)).max())


def stacked(pole):
    """One state for each of the four blocks, where one in all would do."""
    return ct.ss(
        pole * np.eye(3), [[1, 0], [0, 1], [1, 1]], [[1, 1, 0], [0, 0, 0], [0, 0, 1]], [[0, 0], [0, 1], [0.1, 0]]
    )


@pytest.mark.parametrize("pole", [0, 2])
def test_hidden_copies_are_dropped_with_a_warning(pole):
    with pytest.warns(UserWarning, match=f"Dropped the modes at {pole}, {pole} "):
        assert Problem(stacked(pole), 1, 1).P.nstates == 1


def test_hidden_stable_modes_are_dropped_silently():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Problem.closed_loop(ct.ss(np.diag([1, -2]), [[1], [0]], [[1, 1]], 0)).P.nstates == 1
        assert Problem.closed_loop(ct.ss(-np.eye(2), [[1], [2]], [[1, 1]], 0)).P.nstates == 1


def test_any_other_hidden_unstable_mode_is_refused():
    problem = Problem.closed_loop(ct.ss(np.diag([1, 2]), [[1], [0]], [[1, 1]], 0))
    with pytest.raises(normopt.NotStabilizableError, match="no control reaches") as caught:
        normopt.synthesize(problem, "hinf")
    assert caught.value.fixed_modes == pytest.approx([2])
