import warnings

import control as ct
import numpy as np
import pytest

import normopt
from problems.plants import coupled
from tests.support import assert_admissible, both_domains, s, seeds


def with_fixed_mode(pole, dt, dense):
    """The first control reaches the mode and the second measurement sees it. The only link runs the other way."""
    A, B, C = np.diag([pole, -0.5, 0.3, -0.2]), [[1, 0], [1, 0], [0, 1], [1, 0]], [[0, 1, 0, 0], [1, 0, 1, 1]]
    T = np.random.default_rng(0).standard_normal((4, 4)) if dense else np.eye(4)
    return ct.similarity_transform(ct.ss(A, B, C, 0, dt), T)


@both_domains
@pytest.mark.parametrize("dense", [False, True])
def test_a_mode_that_only_a_missing_link_could_move(discrete, dense):
    G = with_fixed_mode(1.5, discrete or 0, dense)
    np.testing.assert_allclose(normopt.fixed_modes(G, np.eye(2), decay=0), [1.5])
    assert normopt.is_stabilizable(G, normopt.qi_superset(G, np.eye(2)) | [[0, 1], [0, 0]])
    with pytest.raises(normopt.NotStabilizableError, match=r"1\.5 are fixed"):
        normopt.tune(normopt.Problem.disturbance_attenuation(G, np.eye(2)), "h2")


def test_a_mode_that_cancels_in_the_only_loop_around_it():
    """With all links, which is the QI superset, it can be moved."""
    G = ct.combine_tf([[1 / (s + 1), (s - 1) / (s + 2) ** 2], [1 / (s - 1), 1 / (s + 3)]])
    assert normopt.qi_superset(G, np.eye(2)).all()
    assert normopt.is_stabilizable(G)
    with pytest.raises(normopt.NotStabilizableError) as caught:
        normopt.stabilize(G, np.eye(2))
    np.testing.assert_allclose(caught.value.fixed_modes, [1])


@both_domains
def test_fixed_modes_are_those_that_random_gains_leave(discrete):
    counts = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A, B, C = (rng.standard_normal(shape) * (rng.random(shape) < 0.3) for shape in ((5, 5), (5, 3), (3, 5)))
        A, pattern = A + np.diag(-rng.uniform(0.1, 0.9, 5) - (0 if discrete else 3)) * 0.5, rng.random((3, 3)) < 0.4
        moved = np.linalg.eigvals(A - B @ (rng.standard_normal((3, 3)) * pattern) @ C)
        stayed = [mode for mode in np.linalg.eigvals(A) if abs(moved - mode).min() < 1e-9]
        with warnings.catch_warnings(record=True) as dropped:
            found = normopt.fixed_modes(ct.ss(A, B, C, 0, discrete or 0), pattern)
        assert dropped or np.allclose(np.sort_complex(found), np.sort_complex(stayed))
        counts.append(len(stayed))
    assert len(set(counts)) > 3


@both_domains
@seeds(4)
def test_stabilize_under_a_pattern_that_is_not_invariant(seed, discrete):
    G, pattern = coupled(np.random.default_rng(seed), discrete, 2 + seed % 2)
    assert_admissible(G, normopt.stabilize(G, pattern, decay=0.05), pattern, decay=0.05)


def test_two_pendulums_that_no_static_gain_stabilizes():
    A = [[0, 1, 0, 0], [9, 0, 1, 0], [0, 0, 0, 1], [1, 0, 9, 0]]
    G = ct.ss(A, np.eye(4)[:, [1, 3]], np.eye(4)[[0, 2]], 0)
    assert_admissible(G, normopt.stabilize(G, np.eye(2)), np.eye(2))
    with pytest.raises(normopt.SolverError, match=r"best left a pole with the real part.*proves nothing"):
        normopt.tune(normopt.Problem.disturbance_attenuation(G, np.eye(2)), "hinf", normopt.FixedOrder(0), starts=2)
