"""Integral action alone."""

import control as ct
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import normopt
from normopt import PID, Problem, tune
from tests.support import assert_same_response, s, slycot_norm

LAG = 1 / (s + 1) ** 3


def integrator(period):
    return ct.tf([period, 0], [1, -1], period) if period else 1 / s


def tracking(leak, period=0, G=LAG, **options):
    G, w1 = (ct.c2d(ct.ss(part), period) if period else part for part in (G, (s / 2 + 0.2) / (s + leak)))
    return Problem.mixed_sensitivity(G, w1=w1, w2=0.2, **options)


@pytest.mark.parametrize("leak", [0, 1e-7], ids=["integrating weight", "slow weight"])
@pytest.mark.parametrize(("period", "delay"), [(0, 0), (0.2, 0), (0.2, 2)])
def test_the_gain_agrees_with_a_scalar_search(period, delay, leak):
    shape = integrator(period) * (ct.tf(1, np.eye(delay + 1)[0], period) if delay else 1)
    design = tune(tracking(leak, period, delays=delay or None), "hinf", PID("I"), tol=1e-3, starts=2)
    P = tracking(1e-7, period).P
    best = minimize_scalar(lambda ki: slycot_norm(P.lft(ct.ss(ki * shape)), "hinf"), bounds=(0.02, 0.45))
    assert design.norm == pytest.approx(best.fun, rel=1e-3)
    assert_same_response(design.controller, design.parameters["ki"].item() * shape)
    assert not any(design.parameters[name].any() for name in ("kp", "kd", "tf"))


@pytest.mark.parametrize("period", [0, 0.2])
@pytest.mark.parametrize("pattern", [np.eye(2), np.tri(2), np.ones((2, 2))], ids=["diagonal", "triangular", "full"])
def test_several_loops_on_several_plants(pattern, period):
    G = ct.ss([[-1, 0.3], [0.2, -0.5]], np.eye(2), np.diag([3, 1]), 0)
    design = tune([tracking(0, period, k * G, pattern=pattern) for k in (1, 1.5)], "hinf", PID("I"), starts=2)
    ki = design.parameters["ki"]
    assert not ki[pattern == 0].any()
    assert_same_response(design.controller, ct.combine_tf([[k * integrator(period) for k in row] for row in ki]))


def test_it_is_saved_sampled_and_reduced(tmp_path):
    design = tune(tracking(0), "hinf", PID("I"), starts=2)
    ki = design.parameters["ki"].item()
    design.save(tmp_path / "design.npz")
    loaded = normopt.load_design(tmp_path / "design.npz")
    assert loaded.parameters["ki"].item() == ki
    assert_same_response(loaded.reduce(order=1).controller, ki / s)
    sampled = loaded.discretize(0.1)
    assert_same_response(sampled.controller, ct.c2d(ki / s, 0.1, "tustin"))
    assert sampled.parameters["ki"].item() == pytest.approx(ki)
    assert tune(sampled.problem, "hinf", PID("I"), initial=sampled, starts=1).norm <= 1.01 * sampled.norm


def test_it_has_no_filter():
    with pytest.raises(normopt.InvalidProblemError, match="no derivative"):
        PID("I", filter_time=0.1)
