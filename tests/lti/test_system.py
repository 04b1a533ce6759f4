import control as ct
import numpy as np
import pytest
import scipy.linalg as la

from normopt.lti.graphs import closure, components
from normopt.lti.plant import Plant, loop_inverse
from normopt.lti.schur import lyapunov, schur
from normopt.lti.system import above, beside
from tests.support import POINTS, arrays, at, both_domains, random_stable, seeds


def assert_matches(system, reference):
    np.testing.assert_allclose(system.at(np.array(POINTS)), [reference(x) for x in POINTS], atol=1e-9)


@both_domains
def test_algebra_matches_matrix_algebra(discrete):
    rng = np.random.default_rng(0)
    F, G = (random_stable(rng, order, 3, 3, discrete) for order in (4, 60))
    f, g = arrays(F), arrays(G)
    assert_matches(f @ g, lambda x: at(F, x) @ at(G, x))
    assert_matches(f - g.T, lambda x: at(F, x) - at(G, x).T)
    assert_matches(f.inverse(), lambda x: np.linalg.inv(at(F, x)))
    assert_matches(beside([f, g]), lambda x: np.hstack([at(F, x), at(G, x)]))
    assert_matches(above([f, g]), lambda x: np.vstack([at(F, x), at(G, x)]))


@both_domains
def test_bilinear_map_keeps_the_response(discrete):
    system, frequencies = arrays(random_stable(np.random.default_rng(1), 5, 2, 3, discrete)), np.array([0, 0.7, np.inf])
    np.testing.assert_allclose(system.bilinear().response(frequencies), system.response(frequencies), atol=1e-10)


def test_closing_the_loop_matches_lft():
    rng = np.random.default_rng(2)
    P, K = random_stable(rng, 4, 5, 4, 0), random_stable(rng, 3, 2, 3, 0)
    assert_matches(Plant(arrays(P), 3, 2).close(arrays(K)), P.lft(K, 2, 3))


def test_an_algebraic_loop_keeps_exact_zeros_or_is_refused():
    assert not np.triu(loop_inverse(np.tril(np.full((4, 4), 7.0))), 1).any()
    with pytest.raises(np.linalg.LinAlgError):
        loop_inverse(np.array([[1 - 1e-15]]))


def test_schur_form_keeps_the_equal_poles_of_a_shuffled_cascade():
    order = np.random.default_rng(3).permutation(120)
    A = (np.kron(np.eye(60), [[0.5, 0.3], [-0.3, 0.5]]) + np.eye(120, k=-2))[np.ix_(order, order)]
    T, V, Vinv, eigenvalues = schur(A)
    np.testing.assert_allclose(V @ T @ Vinv, A, atol=1e-13)
    np.testing.assert_allclose(eigenvalues.real + 1j * abs(eigenvalues.imag), 0.5 + 0.3j, atol=1e-14)


def test_blocked_lyapunov_solver_matches_scipy():
    G = random_stable(np.random.default_rng(4), 150, 1, 3, 0)
    T, R = la.schur(G.A)[0], G.B @ G.B.T
    np.testing.assert_allclose(lyapunov(T, R), la.solve_continuous_lyapunov(T, R), atol=1e-9)


@seeds(3)
def test_components_are_mutually_reachable_and_ordered(seed):
    links = np.random.default_rng(seed).random((25, 25)) < 0.06
    paths, label = closure(links), np.zeros(25, int)
    for k, nodes in enumerate(components(links)):
        label[nodes] = k
    assert np.array_equal(label[:, None] == label, paths & paths.T)
    assert not (links & (label[:, None] < label)).any()


def test_wiring_follows_chains_of_states():
    G = ct.ss(np.eye(3, k=-1), np.eye(3)[:, [0, 2]], np.eye(3)[[1, 2]], 0)
    assert arrays(G).wiring().tolist() == [[True, False], [True, True]]
