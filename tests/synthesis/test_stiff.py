"""Scales that lie far apart."""

import warnings
from fractions import Fraction

import control as ct
import numpy as np
import pytest
from scipy.integrate import quad

import normopt
from normopt import Problem, synthesize
from normopt.lti.models.scaling import balance_plant
from problems.benchmarks.judge import confirmed
from problems.plants import cascade
from tests.support import assert_sound, both_norms, s, seeds


def h2_of_siso_loop(G, K, effort=lambda x: 1, noise=lambda x: 1):
    """The H2 norm of disturbance attenuation, integrated from the scalar transfer functions."""

    def density(t):
        x = 1j * np.exp(t)
        g, k = G(x), K(x)
        return (1 + abs(effort(x) * k) ** 2) * abs(g) ** 2 / abs(1 + g * k) ** 2 * x.imag + (
            abs(noise(x) * k) ** 2 * (abs(g) ** 2 + abs(effort(x)) ** 2) / abs(1 + g * k) ** 2 * x.imag
        )

    return np.sqrt(quad(density, -25, 45, points=range(-20, 40, 3), epsrel=1e-10, limit=500)[0] / np.pi)


@pytest.mark.parametrize("pole", [1e3, 1e5, 5e6, 1e8])
@pytest.mark.parametrize("side", ["control_weight", "noise"])
def test_a_fast_weight_sways_no_verdict_and_no_norm(side, pole):
    G, weight = 1 / (s - 1), (s + 2) / (s / pole + 1)
    problem = Problem.disturbance_attenuation(G, **{side: weight})
    design = synthesize(problem, "h2")
    assert normopt.is_stabilizable(problem.G)
    assert design.status == "optimal"
    assert "singular" not in design.message
    right = h2_of_siso_loop(G, design.controller, **{"noise" if side == "noise" else "effort": weight})
    assert design.norm == pytest.approx(right, rel=1e-6)


@both_norms
@pytest.mark.parametrize("pole", [1e6, 1e8, 1e10])
def test_a_parasitic_pole_changes_next_to_nothing(pole, norm):
    plants = (ct.combine_tf([[lag / (s + 1), 0], [0, 1 / (s + 4)]]) for lag in (1 / (s / pole + 1), 1))
    stiff, plain = (synthesize(Problem.disturbance_attenuation(G, np.eye(2)), norm) for G in plants)
    assert stiff.status == "optimal"
    assert stiff.norm == pytest.approx(plain.norm, rel=2 * plain.tol + 10 / pole)


@both_norms
@seeds(2)
def test_poles_over_ten_decades(seed, norm):
    G, pattern = cascade(np.random.default_rng(seed), [-1e-5, 1e-3, -0.1, -10, 1e3, -1e5])
    design = synthesize(Problem.disturbance_attenuation(G, pattern), norm, tol=1e-2)
    assert_sound(design, norm, rel=1e-4)
    assert design.status == "optimal"
    assert "singular" not in design.message


def test_a_measurement_that_no_disturbance_reaches_is_not_blown_up():
    """Pivoting leaves 1e-16 where the gain from w is structurally zero."""
    A = [[0, 0, 0, 0], [1, 0, 0, 0], [0.4, 0.5, -1, 0], [0, 8, 1, -0.01]]
    B, C = [[0, 1], [0, 0], [1, 0], [1, 0]], [[0, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    problem = Problem(ct.ss(A, B, C, [[0, 0], [0, 1], [0, 0], [1, 0]]), 2, 1)
    assert np.ptp(np.log10(balance_plant(problem.plant)[1].measurements)) < 6
    assert confirmed(synthesize(problem, "h2", tol=1e-2), "h2")


@pytest.mark.parametrize("period", [1e-1, 1e-2, 2e-3])
def test_close_lags_stay_apart_under_fine_sampling(period):
    entries = [
        ct.c2d(gain / (lag * s + 1) * ct.tf(*ct.pade(late, 2)), period) for gain, lag, late in ((13, 17, 1), (7, 11, 6))
    ]
    G = Problem.disturbance_attenuation(ct.combine_tf([[entry] for entry in entries])).G
    exact = [float(sum(map(Fraction, g.num[0][0])) / sum(map(Fraction, g.den[0][0]))) for g in entries]
    np.testing.assert_allclose(G.dcgain().ravel(), exact, rtol=1e-4)


@pytest.mark.parametrize("period", [0.1, 1e-3])
def test_a_shared_integrator_and_a_dead_time_survive_fine_sampling(period):
    plants = [1 / s / (s + 1), 2 / s / (3 * s + 1)]
    late = ct.tf([1], [1, 0, 0, 0], period)
    G = Problem.disturbance_attenuation(ct.combine_tf([[ct.c2d(g, period) * late] for g in plants])).G
    assert normopt.is_stabilizable(G)
    point = np.exp(0.5j * period)
    np.testing.assert_allclose(
        G(point).ravel(), [ct.c2d(ct.ss(g), period)(point) / point**3 for g in plants], rtol=1e-6
    )


def test_coefficients_that_blur_or_lose_the_plant_are_named():
    G = 1 / (10 * s + 1) / (0.05 * s + 1) ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's own, on the way to the coefficients
        blurred, lost = ct.c2d(G, 1e-5), ct.c2d(G / (s + 1), 1e-5)
    with pytest.warns(UserWarning, match="only to about.*state-space form"):
        Problem.disturbance_attenuation(blurred)
    with pytest.raises(normopt.InvalidProblemError, match=r"lost the plant.*state-space form"):
        Problem.disturbance_attenuation(lost)
    sampled = synthesize(Problem.disturbance_attenuation(ct.c2d(ct.ss(G / (s + 1)), 1e-5)), "hinf")
    assert sampled.norm == pytest.approx(
        synthesize(Problem.disturbance_attenuation(G / (s + 1)), "hinf").norm, rel=2e-3
    )


def test_the_peak_of_an_ill_conditioned_loop_is_that_of_its_parts():
    G = ct.zpk([-0.05, -0.1 + 0.4j, -0.1 - 0.4j, -0.3, -2, -9], [-1e-4] * 3 + [-1e-3, -0.2, -5, -600], 6)
    w1 = (s / 2 + 0.1) / (s + 1e-4)
    design = synthesize(Problem.mixed_sensitivity(G, w1=w1, w2=0.1), "hinf", tol=1e-2)
    K, points = design.controller, 1j * np.logspace(-8, 6, 3000)
    k = np.array([(K.C @ np.linalg.solve(x * np.eye(K.nstates) - K.A, K.B) + K.D)[0, 0] for x in points])
    peak = (np.hypot(abs(w1(points)), abs(0.1 * k)) / abs(1 + G(points) * k)).max()
    assert design.norm == pytest.approx(peak, rel=1e-4)


def test_a_discrete_weight_decides_the_time_base_of_a_static_plant():
    weight = ct.tf([1], [1, 0.9], 0.1)
    free, sampled = (Problem.disturbance_attenuation(ct.ss([], [], [], 2, dt)) for dt in (None, 0.1))
    design = synthesize(free, normopt.Hinf(weight=weight))
    assert (design.controller.dt, design.norm) == (0.1, synthesize(sampled, normopt.Hinf(weight=weight)).norm)
    with pytest.raises(normopt.InvalidProblemError, match="dt=None"):
        synthesize(free, "hinf").measure(normopt.Hinf(weight=weight))
