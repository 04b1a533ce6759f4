import control as ct
import numpy as np
import pytest

from normopt import Problem, synthesize
from normopt.synthesis.regularize import Regularizations
from problems.plants import chain
from tests.support import assert_sound, both_domains, both_norms, random_stable, s, seeds, slycot_norm


def test_state_feedback_reaches_the_regulator_with_no_fast_poles():
    A, B = np.array([[0, 1], [2, -1]]), np.array([[0], [1]])
    P = ct.ss(A, np.c_[np.eye(2), B], np.r_[np.eye(3, 2), np.eye(2)], np.outer(np.eye(5)[2], [0, 0, 1]))
    design = synthesize(Problem(P, 2, 1), "h2", tol=1e-4)
    assert_sound(design, "h2")
    assert design.norm == pytest.approx(np.sqrt(np.trace(ct.lqr(A, B, np.eye(2), 1)[1])), rel=1e-4)
    assert design.status == "optimal"
    assert "D21 lacks rank" in design.message
    assert abs(design.closed_loop.poles()).max() < 10


def test_free_control_meets_the_interpolation_bound():
    """With one unstable zero z, the least peak of w1 S is |w1(z)|."""
    w1 = (s / 2 + 1) / (s + 0.1)
    design = synthesize(Problem.mixed_sensitivity((2 - s) / (s + 1) ** 2, w1=w1), "hinf", tol=1e-2)
    assert_sound(design, "hinf")
    assert design.lower_bound <= abs(w1(2)) <= design.norm <= 1.01 * abs(w1(2))
    assert "D12 lacks rank" in design.message


def test_an_infimum_of_zero_stops_by_the_stated_rule():
    design = synthesize(Problem.mixed_sensitivity(1 / (s + 1), w1=1 / (s + 1)), "hinf")
    assert_sound(design, "hinf", rel=1e-5)
    assert (design.status, design.lower_bound) == ("suboptimal", 0)
    assert design.norm < 1e-2
    assert "infimum may be 0" in design.message


@both_norms
def test_an_integrator_that_no_disturbance_excites(norm):
    design = synthesize(Problem.mixed_sensitivity(1 / (s * (s + 1)), w1=1 / (s + 0.1), w2=1 / (s + 1)), norm)
    assert_sound(design, norm, rel=1e-5)
    assert "no disturbance excites the modes at 0" in design.message


@both_norms
@pytest.mark.parametrize("pattern", [None, np.tri(3)], ids=["all links", "triangular"])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_time_limit_that_is_not_reached_changes_nothing(noise, pattern, norm):
    problem = Problem.disturbance_attenuation(chain(3, False)[0], pattern, noise=noise)
    free, limited = (synthesize(problem, norm, tol=1e-2, time_limit=limit) for limit in (None, 1e4))
    assert (str(limited), limited.history) == (str(free), free.history)
    assert np.array_equal(limited.controller.A, free.controller.A)


def test_the_design_is_judged_by_the_tolerance_it_aimed_at():
    problem = Problem.disturbance_attenuation(1 / (s - 1) / (s + 2), noise=0)
    design = synthesize(problem, "h2")
    assert (design.tol, design.status) == (1e-4, "optimal")
    assert synthesize(problem, "h2", tol=1e-5).tol == 1e-5


@pytest.mark.parametrize("failing", [(1e-1,), (1e-3, 1e-4), (1e-3, 1e-4, 1e-5)])
def test_a_failed_step_is_passed_over_and_reported(monkeypatch, failing):
    trial = Regularizations.trial
    monkeypatch.setattr(
        Regularizations,
        "trial",
        lambda self, size: None if np.isclose(size, failing, atol=0).any() else trial(self, size),
    )
    design = synthesize(Problem.disturbance_attenuation(1 / (s - 1) / (s + 2), noise=0), "h2")
    assert f"steps at {', '.join(f'{size:g}' for size in failing)} failed" in design.message
    assert "gained less" not in design.message
    assert (design.status == "optimal") == (len(failing) < 3)


@both_norms
def test_redundant_controls_and_sensors_have_the_infimum_of_one_each(norm):
    G = ct.ss((2 - s) / (s + 1) / (s - 0.5))
    single = Problem.disturbance_attenuation(G).P
    twins = single * np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 2]])
    twins = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -3]]) * twins
    right, design = synthesize(Problem(single, 1, 1), norm, tol=1e-6), synthesize(Problem(twins, 2, 2), norm, tol=1e-3)
    assert "singular" in design.message
    assert right.norm * (1 - 1e-3) <= design.lower_bound <= right.norm


def test_cheap_control_costs_twice_the_unstable_zero():
    """The least energy of S / s is 2 / z for one unstable zero z, whatever the relative degree."""
    design = synthesize(Problem.mixed_sensitivity((3 - s) / (s + 1) ** 3, w1=1 / (s + 1e-5)), "h2", tol=1e-2)
    assert design.lower_bound == pytest.approx(np.sqrt(2 / 3), rel=1e-3)
    assert design.lower_bound <= np.sqrt(2 / 3)


@both_norms
@both_domains
@seeds(3)
def test_with_no_pattern_the_bound_meets_the_controller(seed, discrete, norm):
    G = random_stable(np.random.default_rng(seed), 4, 2, 3, discrete or 0, feedthrough=False)
    G = ct.ss(1.3 * G.A if discrete else G.A + 0.4 * np.eye(4), G.B, G.C, 0, G.dt)
    problem = Problem.disturbance_attenuation(
        G[:, :2] if seed else G, control_weight=[1, 0, 0][: 2 if seed else 3], noise=0
    )
    design, tighter = (synthesize(problem, norm, tol=tol) for tol in (2e-2, 1e-3))
    assert_sound(design, norm, rel=1e-5)
    assert design.lower_bound <= slycot_norm(tighter.closed_loop, norm)
    assert design.status == "optimal" or "infimum may be 0" in design.message


@pytest.mark.parametrize("transposed", [False, True])
def test_a_control_that_reaches_no_state_or_a_sensor_that_sees_none(transposed):
    P = ct.ss(-1, [[1, 1]], [[1], [0], [0]], [[0, 0], [0, 1], [0, 0]])
    P = ct.ss(P.A.T, P.C.T, P.B.T, P.D.T) if transposed else P
    assert synthesize(Problem(P, 1, 1), "h2").norm == pytest.approx(np.sqrt(0.5))


def test_an_exact_feedforward_has_no_fast_pole():
    K = synthesize(Problem(ct.combine_tf([[1 / (s + 1), -1 / (s + 2)], [1, 0]]), 1, 1), "h2").controller
    assert K(1j) == pytest.approx((1j + 2) / (1j + 1), rel=1e-3)
    assert abs(K.poles()).max() < 10
