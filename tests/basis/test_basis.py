import control as ct
import numpy as np
import pytest

import normopt
from normopt.basis.functions import Expansion, cascade, sample
from normopt.basis.grid import quadrature
from normopt.basis.poles import cover, spread
from normopt.lti.system import System
from problems.plants import chain
from tests.support import arrays, both_domains, five, random_stable, seeds, slycot_norm

POLES = {False: [-1, -1, -0.01 + 3j, -200, -2 + 1j], True: [0, 0.5, 0.5, 0.6 + 0.79j, -0.9, -0.2 + 0.1j]}
FREQUENCIES = np.array([0, 0.3, 2.9, 50, np.inf])


@both_domains
def test_functions_are_orthonormal_and_match_their_realization(discrete):
    poles = normopt.Ritz(POLES[discrete]).poles
    A, b = cascade(poles, discrete)
    gramian = (ct.dlyap if discrete else ct.lyap)(A, np.outer(b, b))
    np.testing.assert_allclose(gramian, np.eye(len(poles)), atol=1e-10)
    states = System(A, b[:, None], np.eye(len(A)), np.zeros((len(A), 1)), discrete)
    np.testing.assert_allclose(
        sample(poles, FREQUENCIES, discrete)[:, 1:], states.response(FREQUENCIES)[..., 0], atol=1e-10
    )


def test_fir_and_laguerre_are_the_textbook_functions():
    w = FREQUENCIES[:-1, None]
    delays = ((1 - 1j * w) / (1 + 1j * w)) ** np.arange(4)
    np.testing.assert_allclose(sample(normopt.FIR(4).poles, w[:, 0], True), delays, atol=1e-14)
    laguerre = 2 / (1j * w + 2) * ((1j * w - 2) / (1j * w + 2)) ** np.arange(3)
    np.testing.assert_allclose(sample(normopt.Laguerre(-2, 3).poles, w[:, 0], False)[:, 1:], laguerre, atol=1e-14)


@both_domains
@seeds(5)
def test_the_grid_sums_to_the_h2_norm(seed, discrete):
    G = random_stable(np.random.default_rng(seed), 3 + 2 * seed + discrete, 2, 2, discrete, feedthrough=discrete)
    frequencies, weights = quadrature(G.poles(), discrete)
    energy = weights @ (abs(arrays(G).response(frequencies)) ** 2).sum(axis=(1, 2))
    assert np.sqrt(energy) == pytest.approx(slycot_norm(G, "h2"), rel=1e-10)


def test_the_grid_is_exact_over_eight_decades_with_light_damping():
    poles = normopt.Ritz(np.logspace(-4, 4, 9) * (-1e-4 + 1j)).poles
    frequencies, weights = quadrature(poles, False)
    values = sample(poles, frequencies, False)[:, 1:]
    np.testing.assert_allclose((values.conj().T * weights @ values).real, np.eye(18), atol=1e-8)


@both_domains
def test_an_expansion_in_a_systems_own_poles_is_exact(discrete):
    G = arrays(random_stable(np.random.default_rng(0), 5, 3, 2, discrete))
    expansion = Expansion.fitted(G.response, G.D, G.poles, discrete)
    np.testing.assert_allclose(expansion.realized().response(FREQUENCIES), G.response(FREQUENCIES), atol=1e-10)


def test_a_short_list_covers_a_long_chain():
    G = chain(150)[0]
    G = ct.ss(0.4 * G.A, G.B, G.C, 0, True)
    poles = cover(arrays(G))
    frequencies, weights = quadrature(poles, True)
    assert len(poles) < 30
    energy = weights @ (abs(arrays(G).response(frequencies)) ** 2).sum(axis=(1, 2))
    assert energy == pytest.approx(np.trace(ct.dlyap(G.A, np.eye(150))), rel=1e-11)


def test_spreading_thins_out_a_cluster():
    chosen = spread(np.append(np.linspace(-1, -1.01, 50), [-100, -0.01]), 3, False, blur=0.05)
    np.testing.assert_allclose(np.sort(chosen.real), [-100, -1, -0.01], rtol=0.02)


def test_a_complex_pole_brings_its_conjugate_once():
    assert normopt.Ritz([-1 + 2j]) == normopt.Ritz([-1 - 2j, -1 + 2j])
    assert normopt.Ritz([-1 + 2j, -1 + 2j, -3]).size == 6


@pytest.mark.parametrize(
    ("make", "discrete", "words"),
    [
        (lambda: normopt.FIR(3), False, "discrete-time"),
        (lambda: normopt.FIR(0), True, "at least 1"),
        (lambda: normopt.FIR(2.5), True, "whole number"),
        (lambda: normopt.Laguerre(1.0, 3), False, "left half-plane"),
        (lambda: normopt.Laguerre(-1.0, 3), True, "unit circle"),
        (lambda: normopt.Laguerre(-1 + 1j, 3), False, "Ritz"),
        (lambda: normopt.Ritz([np.nan]), False, "finite"),
        (lambda: 10, True, "FIR"),
    ],
)
def test_a_bad_basis_is_named(make, discrete, words):
    with pytest.raises(normopt.InvalidProblemError, match=words):
        normopt.synthesize(five(discrete), "h2", basis=make())
