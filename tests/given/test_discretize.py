import re

import control as ct
import numpy as np
import pytest

import normopt
from normopt import H2, GainMask, Hinf, InvalidProblemError, Problem, SteadyState, StepEnvelope, synthesize
from problems.plants import chain
from tests.support import assert_admissible, assert_sound, both_norms, s, two_nodes

G, PATTERN = chain(3, discrete=False)


def assert_runs(design, plant):
    """The stations in a plain loop, upstream ones first, make the controller."""
    assert_admissible(ct.c2d(plant, design.problem.dt), design.controller, design.problem.pattern)
    y, u = np.random.default_rng(0).standard_normal((design.problem.nmeas, 9)), np.zeros((design.problem.ncon, 9))
    for station in design.stations:
        F, x = station.filter, np.zeros(station.order)
        assert not F.D[:, -len(station.controls) :].any()
        assert abs(F.poles()).max(initial=0) < 1
        for k in range(9):
            given = np.r_[y[list(station.measurements), k], u[list(station.upstream), k]]
            u[list(station.controls), k] = F.C @ x + F.D[:, : len(given)] @ given
            x = F.A @ x + F.B @ np.r_[given, u[list(station.controls), k]]
    np.testing.assert_allclose(u, ct.forced_response(design.controller, U=y).outputs, atol=1e-9)


@both_norms
@pytest.mark.parametrize("method", ["tustin", "zoh", "foh", "euler", "backward_diff"])
def test_a_sampled_design(method, norm):
    design = synthesize(Problem.disturbance_attenuation(G, PATTERN), norm, max_speed=20)
    sampled = design.discretize(0.02, method)
    assert_sound(sampled, norm)
    assert_runs(sampled, G)
    assert sampled.norm == pytest.approx(design.norm * (0.02**0.5 if norm == "h2" else 1), rel=0.05)
    assert sampled.lower_bound > 0.9 * sampled.norm
    assert len(sampled.stations) == 3
    np.testing.assert_allclose(sampled.problem.P(0.3 + 1j), ct.c2d(design.problem.P, 0.02)(0.3 + 1j), atol=1e-10)
    if method == "tustin":
        np.testing.assert_allclose(sampled.controller(2j), ct.c2d(design.controller, 0.02, "tustin")(2j), atol=1e-9)


def test_a_long_period_is_refused_with_one_that_works():
    design = synthesize(Problem.disturbance_attenuation(1 / (s - 1)), "h2")
    for period in (2, 1e4):
        with pytest.raises(InvalidProblemError, match="too long") as caught:
            design.discretize(period)
        assert_sound(design.discretize(float(re.search(r"period=(\S+) works", str(caught.value))[1])), "h2")


@pytest.mark.parametrize(("w1", "pole"), [((s / 2 + 0.3) / s, 0), ((s**2 / 2 + 0.3 * s + 1) / (s**2 + 1), 1j)])
def test_the_poles_of_the_weight_stay_exact(w1, pole, tmp_path):
    plant = ct.ss(G.A - 0.5 * np.eye(3), G.B, G.C, 0)
    design = synthesize(Problem.mixed_sensitivity(plant, PATTERN, w1=w1, w2=0.3), "hinf", tol=1e-2, max_speed=20)
    design.discretize(0.02).save(tmp_path / "sampled.npz")
    sampled = normopt.load_design(tmp_path / "sampled.npz")
    assert_runs(sampled, plant)
    S = ct.feedback(ct.ss([], [], [], np.eye(3), 0.02), ct.c2d(plant, 0.02) * sampled.controller)
    assert abs(S(np.exp(0.02 * pole))).max() < 1e-8
    assert sampled.norm == pytest.approx(design.norm, rel=0.08)
    assert sampled.measure(Hinf("e")) == pytest.approx(ct.linfnorm(S)[0], rel=1e-5)


def test_constraints_are_measured_again():
    rules = [
        H2("u", weight=1 / (s + 1)) <= 5,
        GainMask((1, np.inf), 3),
        StepEnvelope.peak([0, 8], 0.9, "y", "d"),
        StepEnvelope([0.5, 1.03], upper=2),
        SteadyState(0, "y[0]", "d[0]"),
    ]
    design = synthesize(Problem.disturbance_attenuation(*chain(2, False)), H2(), constraints=rules, tol=1e-2)
    sampled = design.discretize(0.05)
    for before, after in zip(design.constraints, sampled.constraints, strict=True):
        assert after.name == before.name
        assert abs(after.value) == pytest.approx(abs(before.value), rel=0.1, abs=1e-6)
    assert "breaks a constraint" in design.discretize(0.3).message


def test_tuned_and_assessed_designs_on_several_plants():
    problems = [two_nodes(False), two_nodes(False, control_weight=2)]
    sampled = normopt.tune(problems, "hinf", normopt.PID("PI"), starts=1).discretize(0.05)
    for model in sampled.models:
        assert_sound(model, "hinf", rel=1e-5)
    assert_runs(sampled, problems[0].G)


def test_bad_arguments():
    design = synthesize(Problem.disturbance_attenuation(1 / (s + 1)), "h2")
    for call, words in [
        (lambda: design.discretize(0), "positive"),
        (lambda: design.discretize(0.1, "matched"), "tustin"),
        (lambda: design.discretize(0.1).discretize(0.1), "already"),
    ]:
        with pytest.raises(InvalidProblemError, match=words):
            call()
