import control as ct
import numpy as np
import pytest
import scipy.linalg as la

from normopt.lti.analysis.modes import exact_modes, hidden_modes
from normopt.lti.analysis.norms import h2_norm, hinf_norm
from normopt.lti.models.polynomials import from_polynomials
from normopt.lti.models.realization import minimal
from normopt.lti.models.truncation import balanced
from normopt.lti.optimal.central import Unconstrained
from normopt.lti.optimal.riccati import boundary_zeros, optimal_gain
from normopt.lti.plant import Plant
from normopt.lti.system import System
from tests.support import POINTS, arrays, at, both_domains, random_stable, s, seeds, slycot_norm


@both_domains
@seeds(10)
def test_norms_match_slycot(seed, discrete):
    rng = np.random.default_rng(seed)
    G = random_stable(rng, *rng.integers(1, [30, 5, 5]), discrete, feedthrough=discrete or seed % 2)
    assert hinf_norm(arrays(G)).gain == pytest.approx(slycot_norm(G, "hinf"), rel=1e-7)
    if discrete or not G.D.any():
        assert h2_norm(arrays(G)) == pytest.approx(slycot_norm(G, "h2"), rel=1e-9)


@pytest.mark.parametrize(("speed", "damping"), [(1, 1e-6), (1e5, 1e-4), (1e-4, 0.3)])
def test_norms_of_a_resonance_match_closed_forms(speed, damping):
    G = arrays(ct.ss(speed**2 / (s**2 + 2 * damping * speed * s + speed**2)))
    assert hinf_norm(G).gain == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-7)
    assert h2_norm(G) == pytest.approx(np.sqrt(speed / (4 * damping)), rel=1e-9)


@both_domains
@seeds(4)
def test_optimal_gain_matches_slycot(seed, discrete):
    rng = np.random.default_rng(seed)
    G = ct.ss(*(rng.standard_normal(shape) for shape in ((5, 5), (5, 2), (4, 5), (4, 2))), discrete)
    expected = ct.lqr(G, G.C.T @ G.C, G.D.T @ G.D, G.C.T @ G.D, method="slycot")[0]
    np.testing.assert_allclose(optimal_gain(arrays(G)), expected, rtol=1e-7, atol=1e-9)


def test_an_unweighted_unstable_mode_is_mirrored():
    assert optimal_gain(arrays(ct.ss(2, 1, 0, 1, True)))[0, 0] == pytest.approx(1.5)


def test_boundary_zeros_are_found_with_multiplicity():
    G = ct.ss(s**2 * (s**2 + 4) * (s - 1) / (s + 1) ** 5)
    zeros = boundary_zeros(arrays(G))
    np.testing.assert_allclose(zeros[np.argsort(zeros.imag)], [-2j, 0, 0, 2j], atol=1e-9)


@seeds(5)
def test_unconstrained_hinf_optimum_matches_slycot(seed):
    P = random_stable(np.random.default_rng(seed), 4, 5, 5, 0)
    P = ct.ss(P.A + 0.5 * np.eye(4), P.B, P.C, P.D)
    problem = Unconstrained.of(Plant(arrays(P), 2, 2))
    low, high = problem.bracket(1e4, 1e-5, lambda: None)
    K = problem.controller(1.01 * high)
    assert low == pytest.approx(ct.hinfsyn(P, 2, 2)[2], rel=1e-3)
    assert low <= slycot_norm(P.lft(ct.ss(K.A, K.B, K.C, K.D), 2, 2), "hinf") <= 1.01 * high


@seeds(8)
def test_realization_of_a_transfer_matrix_is_as_small_as_slycots(seed):
    rng = np.random.default_rng(seed)
    G = random_stable(rng, *rng.integers(1, [7, 4, 4]), 0)
    F = ct.tf(G)
    system = from_polynomials(F.num_list, F.den_list, False)
    assert system.order == G.minreal().nstates
    np.testing.assert_allclose(system.at(np.array(POINTS)), [at(G, x) for x in POINTS], rtol=1e-7)


@seeds(5)
def test_planted_hidden_modes_are_found_in_dense_coordinates(seed):
    rng = np.random.default_rng(seed)
    G = random_stable(rng, 4, 2, 2, 0)
    A = la.block_diag(G.A, [[0, 1], [0, 0]], 3)
    A[:4, 4:6], A[6, :4] = rng.standard_normal((4, 2)), rng.standard_normal(4)
    B, C = np.r_[G.B, np.zeros((2, 2)), np.ones((1, 2))], np.c_[G.C, np.ones((2, 2)), np.zeros(2)]
    U = np.linalg.qr(rng.standard_normal((7, 7)))[0]
    system = arrays(ct.ss(U.T @ A @ U, U.T @ B, C @ U, 0))
    np.testing.assert_allclose(np.sort_complex(hidden_modes(system)), [0, 0, 3], atol=1e-10)
    assert minimal(system).order == 4


def test_a_triple_integrator_in_dense_coordinates_lies_exactly_on_the_boundary():
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    assert not exact_modes(U.T @ np.eye(3, k=1) @ U, False).any()


def test_hankel_singular_values_match_slycot():
    G = random_stable(np.random.default_rng(0), 6, 2, 3, 0)
    np.testing.assert_allclose(balanced(arrays(G)).values, ct.hankel_singular_values(G), rtol=1e-6)


@both_domains
def test_truncation_keeps_its_error_bound_and_residualization_the_static_gain(discrete):
    G = arrays(random_stable(np.random.default_rng(1), 8, 2, 2, discrete))
    form = balanced(G)
    assert form.values[4] <= hinf_norm(G - form.truncated(4)).gain <= 2 * form.values[4:].sum()
    np.testing.assert_allclose(form.residualized(4).response(np.zeros(1)), G.response(np.zeros(1)), atol=1e-9)


def test_the_h2_norm_beside_a_pole_at_the_nyquist_frequency():
    poles, residues = np.array([-1 + 1e-10, 0.5, -0.3, 0.9]), np.array([1e-5, 1, -2, 0.5])
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    system = System(T.T @ np.diag(poles) @ T, T.T @ np.ones((4, 1)), residues[None] @ T, np.zeros((1, 1)), True)
    assert h2_norm(system) == pytest.approx(np.sqrt(residues @ (1 / (1 - np.outer(poles, poles))) @ residues), rel=1e-6)
