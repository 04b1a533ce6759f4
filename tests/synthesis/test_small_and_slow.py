from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.linalg as la

from normopt import Problem, load_design, synthesize
from normopt.controller import shorten
from normopt.controller.rounding import is_reproducible, is_zero_to_rounding
from normopt.lti.system import System
from tests.support import assert_sound, both_domains, both_norms, random_stable, s, seeds, slycot_norm


def random_plant(seed, discrete, order=4, width=2):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((order, order)) / np.sqrt(order) - (0 if discrete else 0.4) * np.eye(order)
    return ct.ss(A, rng.standard_normal((order, width)), rng.standard_normal((width, order)), 0, 0.1 * discrete)


def state_feedback(G, sensors):
    n, p = G.B.shape
    D = np.zeros((2 * n + p, n + p))
    D[n : n + p, n:] = np.eye(p)
    return Problem(ct.ss(G.A, np.c_[np.eye(n), G.B], np.r_[np.eye(n + p, n), sensors], D, G.dt), n, p)


def feedforward(G, gain):
    """The disturbance is measured, and enters like the controls."""
    D = np.eye(4, k=-2)
    return Problem(ct.ss(G.A, np.c_[G.B @ gain, G.B], np.r_[G.C, 0 * G.C], D, G.dt), 2, 2)


def is_stable(loop):
    poles = loop.poles()
    return (abs(poles) < 1).all() if loop.dt else (poles.real < 0).all()


@seeds(3)
def test_a_sampled_state_feedback_is_the_static_regulator(seed):
    G = random_plant(seed, True)
    design = synthesize(state_feedback(G, np.eye(4)), "h2")
    assert design.order == 0
    np.testing.assert_allclose(design.controller.D, -ct.dlqr(G.A, G.B, np.eye(4), np.eye(2))[0], atol=1e-8)


@both_domains
@seeds(3)
def test_an_h_infinity_state_feedback_is_static(seed, discrete):
    design = synthesize(state_feedback(random_plant(seed, discrete), np.tri(4)), "hinf")
    assert_sound(design, "hinf", rel=1e-5)
    assert (design.order, design.status) == (0, "optimal")


@both_norms
@both_domains
@seeds(3)
@pytest.mark.parametrize("integrator", [False, True])
def test_with_all_links_there_are_no_more_states_than_the_problem_has(integrator, seed, discrete, norm):
    w1 = ct.tf(0.1, [1, -1 if integrator else -0.99], 0.1) if discrete else 1 / (s + 0.1 * (not integrator))
    problem = Problem.mixed_sensitivity(random_plant(seed, discrete, 3, 1), w1=w1)
    design = synthesize(problem, norm)
    assert design.order <= problem.P.nstates
    assert is_stable(ct.feedback(problem.G, design.controller))
    assert design.gap < 1e-2 or not design.lower_bound


def test_a_negligible_norm_is_bought_with_few_states_and_no_needless_speed():
    """S / (s + 0.1) falls below a level g only with a bandwidth of about 1 / g."""
    problem = Problem.mixed_sensitivity((s + 3) / (s + 1) / (s**2 + s + 2), w1=1 / (s + 0.1))
    design = synthesize(problem, "hinf")
    assert "infimum may be 0" in design.message
    assert design.norm <= 1e-4 * slycot_norm(problem.P[0, 0], "hinf")
    assert design.order <= 4
    assert abs(design.controller.poles()).max() < 100 / design.norm


@both_norms
def test_an_exact_cancellation_is_static_and_zero_to_rounding(norm):
    gain = np.array([[1, 0.3], [-2, 0.7]])
    design = synthesize(feedforward(random_stable(np.random.default_rng(0), 3, 2, 2, 0.1, False), gain), norm)
    assert design.order == 0
    np.testing.assert_allclose(design.controller.D, -gain, atol=1e-10)
    assert design.status == "optimal"
    assert "zero to rounding" in design.message


def test_a_norm_far_below_a_huge_open_loop_is_not_taken_for_zero():
    """This loop has a high gain, but cancels nothing."""
    plant = Problem.mixed_sensitivity(1 / (s + 1), w1=1e-3 / (s + 1e-9) ** 2, w2=1 / (s + 1)).plant
    K = ct.ss((s + 0.1) ** 2 / (s + 1e-9) ** 2)
    assert not is_zero_to_rounding(plant, plant.close(System(K.A, K.B, K.C, K.D, False)), "hinf", 1e-9)


@pytest.mark.parametrize(("spring", "damping", "disturbed"), [(0.5, 0.02, 5), (2, 0, 4), (1, 0.02, 5)])
def test_python_control_confirms_a_singular_design(spring, damping, disturbed):
    """Three masses float in a row. A free control pushes the first, and the last is measured with no noise."""
    stiffness = spring * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness, -damping * stiffness]])
    problem = Problem(ct.ss(A, np.eye(6)[:, [disturbed, 3]], np.eye(6)[[2, 2]], 0), 1, 1)
    K = synthesize(problem, "h2").controller
    assert is_stable(problem.P.lft(K))
    assert is_stable(ct.feedback(problem.G, K))
    assert is_stable(ct.feedback(K, problem.G))


def test_a_loop_that_rounding_can_make_unstable_is_not_reproducible():
    """The slow poles of a matrix whose eigenvectors are nearly parallel move by far more than its rounding."""
    rng = np.random.default_rng(0)
    slow = np.diag([-1e-3] * 3) + np.eye(3, k=1)
    for speed, expected in ((1.0, True), (1e10, False)):
        U = np.linalg.qr(rng.standard_normal((4, 4)))[0]
        A = U @ la.block_diag(slow, -speed) @ U.T
        plant = Problem(ct.ss(-1, [[1, 1]], [[1], [1]], 0), 1, 1).plant
        K = System(A, np.zeros((4, 1)), np.zeros((1, 4)), np.zeros((1, 1)), False)
        exact = plant.close(replace(K, A=la.block_diag(slow, -speed)))
        assert is_reproducible(plant, K, exact) == expected


def test_a_saved_design_opens_however_stiff_it_is(tmp_path, monkeypatch):
    design = synthesize(Problem.disturbance_attenuation(1 / (s - 1) / (s + 2), noise=0), "h2")
    design.save(tmp_path / "design.npz")
    monkeypatch.setattr(shorten, "is_reproducible", lambda *_: False)
    assert load_design(tmp_path / "design.npz").norm == pytest.approx(design.norm)
