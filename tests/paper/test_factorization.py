import control as ct
import numpy as np
import pytest

import normopt
from normopt import DCF, InvalidProblemError
from problems.plants import five_by_five, random_network
from tests.support import (
    POINTS,
    assert_same_response,
    at,
    both_domains,
    margin,
    random_stable,
    s,
    seeds,
)

NAMES = ("M", "N", "Mt", "Nt", "X", "Y", "Xt", "Yt")


def assert_factorization(dcf, G, decay=0.0):
    factors = [getattr(dcf, name) for name in NAMES]
    assert all(margin(factor) > decay for factor in factors)
    for x in POINTS:
        M, N, Mt, Nt, X, Y, Xt, Yt = (at(factor, x) for factor in factors)
        left, right = np.block([[Y, X], [-Nt, Mt]]), np.block([[M, -Xt], [N, Yt]])
        assert abs(left @ right - np.eye(len(left))).max() < 1e-9 * abs(left).max() * abs(right).max()
        np.testing.assert_allclose(N @ np.linalg.inv(M), at(G, x), atol=1e-8 * abs(at(G, x)).max())
    assert dcf.bezout_residual() < 1e-8


@both_domains
@seeds(8)
def test_default_factors_meet_the_bezout_identity_and_follow_the_pattern(seed, discrete):
    G, pattern = random_network(np.random.default_rng(seed), discrete, 4, feedthrough=True)
    decay = 0.2 * (seed % 2)
    assert_factorization(normopt.dcf(G, decay=decay), G, decay)
    dcf = normopt.dcf(G, pattern, decay=decay)
    assert_factorization(dcf, G, decay)
    assert abs(at(dcf.X, POINTS[0]) * ~pattern).max() < 1e-9 * abs(at(dcf.X, POINTS[0])).max()


@both_domains
def test_given_gains_and_t_span_the_class_of_appendix_ii(discrete):
    rng = np.random.default_rng(0)
    G = five_by_five(discrete)[0]
    poles = np.linspace(0.1, 0.4, 5) * (1 if discrete else -10)
    F, L = ct.place(G.A, G.B, poles), ct.place(G.A.T, G.C.T, poles / 2).T
    T = rng.standard_normal((10, 10))
    T[5:, :5] = 0
    dcf = normopt.dcf(G, state_gain=F, observer_gain=L, T=T)
    assert_factorization(dcf, G)
    assert_same_response(dcf.M, ct.ss(G.A - G.B @ F, G.B, -F, np.eye(5), G.dt) * T[:5, :5])
    np.testing.assert_allclose(np.sort(dcf.Mt.poles().real), np.sort(poles / 2), atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"state_gain": np.zeros((5, 5))}, "A - B state_gain must be stable"),
        ({"observer_gain": np.zeros((5, 4))}, "shape"),
        ({"T": np.ones((10, 10))}, "T must be"),
        ({"pattern": np.tri(5), "state_gain": 3 * np.eye(5) + 0.1}, "does not have the pattern"),
        ({"G": 1 / s, "state_gain": [[1]]}, "TransferFunction has none"),
    ],
)
def test_bad_gains_are_named(arguments, words):
    with pytest.raises(InvalidProblemError, match=words):
        normopt.dcf(**{"G": five_by_five(False)[0]} | arguments)


@both_domains
@seeds(5)
def test_completing_factors_from_two_unrelated_factorizations(seed, discrete):
    rng = np.random.default_rng(seed)
    G, pattern = random_network(rng, discrete, feedthrough=True)
    right, left = normopt.dcf(G), normopt.dcf(G, pattern, decay=0.3)
    bump = random_stable(rng, 2, G.ninputs, G.ninputs, G.dt)
    unimodular = np.eye(G.ninputs) + bump * (0.5 / ct.linfnorm(bump)[0])
    given = right.M * unimodular, right.N * unimodular, left.Mt, left.Nt
    dcf = DCF.complete(*given)
    assert_factorization(dcf, G)
    for name, factor in zip(NAMES, given, strict=False):
        assert_same_response(getattr(dcf, name), factor, 1e-12)


M, N, SHARED = (s - 1) / (s + 1), 1 / (s + 1), (s - 2) / (s + 3)


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ((M, N, 1, 1 / (s - 1)), "Nt must be stable"),
        ((M * SHARED, N * SHARED, M, N), "M and N are not coprime.* 2"),
        ((M, N, M * SHARED, N * SHARED), "Mt and Nt are not coprime.* 2"),
        ((M, N, M, 2 * N), "two different plants"),
        ((M * N, N * N, M, N), "singular at infinity"),
        ((np.eye(2), N, M, N), "shape"),
    ],
)
def test_unfit_factors_are_refused(factors, words):
    with pytest.raises(InvalidProblemError, match=words):
        DCF.complete(*factors)


@both_domains
@seeds(4)
def test_controller_and_parameter_are_inverse(seed, discrete):
    rng = np.random.default_rng(seed)
    G = random_network(rng, discrete, feedthrough=True)[0]
    dcf, Q = normopt.dcf(G), random_stable(rng, 3, G.ninputs, G.noutputs, G.dt)
    K = dcf.controller(Q)
    assert margin(ct.feedback(G, K)) > 0
    assert_same_response(K, lambda x: at(dcf.Xt + dcf.M * Q, x) @ np.linalg.inv(at(dcf.Yt - dcf.N * Q, x)))
    assert_same_response(dcf.parameter(K), Q)


def test_an_unstable_q_or_a_controller_that_does_not_stabilize_is_refused():
    dcf = normopt.dcf(1 / (s - 1))
    with pytest.raises(InvalidProblemError, match="Q must be stable"):
        dcf.controller(1 / s)
    with pytest.raises(InvalidProblemError, match=r"does not stabilize.*0\.5"):
        dcf.parameter(0.5)
    with pytest.raises(InvalidProblemError, match="no proper controller"):
        normopt.dcf(s / (s - 1)).controller(1)
