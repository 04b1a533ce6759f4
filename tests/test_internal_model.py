"""Poles of w1 on the stability boundary, and the plain signals of a mixed-sensitivity problem."""

import pickle

import control as ct
import cvxpy as cp
import numpy as np
import pytest

import normopt
from normopt import H2, Hinf, InvalidProblemError, Problem, StepEnvelope, synthesize, tune
from problems.plants import hops
from tests.support import assert_admissible, assert_late_enough, both_domains, both_norms, s

CASCADE = ct.ss([[-1, 0], [0.6, -0.4]], np.eye(2), np.eye(2), 0)
COUPLED = ct.ss([[-1, 0.3], [0.6, -0.7]], np.eye(2), np.eye(2), 0)
PERIOD = 0.2


def tracking(G, pattern, w1, discrete=False, w2=0.3, **options):
    if discrete:
        G, w1 = ct.c2d(G, PERIOD), ct.c2d(ct.ss(w1), PERIOD)
    return Problem.mixed_sensitivity(G, pattern, w1=w1, w2=w2, **options)


def weights(norm, leak=0.0):
    """For H2, the weight on the control must roll off no more than K does."""
    return 0.3 / (s + leak) if norm == "h2" else (s / 2 + 0.3) / (s + leak)


def assert_tracks(design, w1, norm, poles=(0,), w2=0.3):
    """From G, K and the weight at single points, with no realization of the loop."""
    G, K, dt = design.problem.G, design.controller, design.problem.dt
    assert_admissible(G, K, design.problem.pattern)
    assert_late_enough(K, design.problem.delays)
    for pole in poles:
        assert (abs(K.poles() - (np.exp(pole * dt) if dt else pole)) < 1e-12).any()
    w = np.geomspace(1e-5, np.pi / dt if dt else 1e5, 3001)
    x = np.exp(1j * w * dt) if dt else 1j * w
    W, G, K = (np.moveaxis(part(x, squeeze=False), 2, 0) for part in (ct.c2d(ct.ss(w1), dt) if dt else w1, G, K))
    S = np.linalg.inv(np.eye(G.shape[1]) + G @ K)
    gains = np.linalg.svd(
        np.concatenate([W * S if W.shape[1:] == (1, 1) else W @ S, w2 * K @ S], axis=1), compute_uv=False
    )
    expected = gains.max() if norm == "hinf" else np.sqrt(np.trapezoid((gains**2).sum(axis=1), w) * (dt or 1) / np.pi)
    assert design.norm == pytest.approx(expected, rel=5e-4)


@both_domains
@both_norms
@pytest.mark.parametrize("pattern", [None, np.tri(2)], ids=["full", "cascade"])
def test_an_integrator_costs_what_a_slow_pole_does(pattern, norm, discrete):
    design = synthesize(tracking(CASCADE, pattern, weights(norm), discrete), norm, tol=1e-3)
    near = synthesize(tracking(CASCADE, pattern, weights(norm, 1e-6), discrete), norm, tol=1e-3)
    assert_tracks(design, weights(norm), norm)
    assert design.status == "optimal"
    assert design.norm == pytest.approx(near.norm, rel=1e-3)
    assert design.order <= 1.3 * near.order + 1
    assert sum(station.order for station in design.stations) == design.order
    assert ("share the poles of w1" in design.message) == (pattern is not None)


@both_domains
@pytest.mark.parametrize(
    ("w1", "poles"),
    [
        ((s**2 / 2 + 0.3 * s + 1) / (s**2 + 1.5), [1.5**0.5 * 1j]),
        ((s + 0.3) ** 2 / 2 / s**2, [0]),
        ((s / 2 + 0.2) * (s**2 + s + 4) / s / (s**2 + 4), [0, 2j]),
        (ct.combine_tf([[(s / 2 + 0.3) / s, 0], [0, (s / 2 + 0.1) / (s + 0.1)]]), [0]),
    ],
    ids=["sinusoid", "ramp", "both", "one channel"],
)
def test_other_poles_on_the_boundary(w1, poles, discrete):
    design = synthesize(tracking(COUPLED, None, w1, discrete), "hinf")
    assert_tracks(design, w1, "hinf", poles)
    assert design.status == "optimal"
    assert_tracks(design.reduce(tol=0.05), w1, "hinf", poles)


@both_domains
def test_separate_loops_in_every_form(discrete):
    problem, w1 = tracking(COUPLED, np.eye(2), weights("hinf"), discrete), weights("hinf")
    integral = ct.tf([PERIOD, 0], [1, -1], PERIOD) if discrete else 1 / s
    form = normopt.Tunable(
        lambda kp, ki: ct.append(*(ct.ss(p + i * integral) for p, i in zip(kp, ki, strict=True))),
        kp=[1, 1],
        ki=[0.5, 0.5],
    )
    free, pi, first, own = (
        tune(problem, "hinf", form, starts=2) for form in (None, normopt.PID("PI"), normopt.FixedOrder(1), form)
    )
    for design in (free, pi, first, own):
        assert_tracks(design, w1, "hinf")
        assert len(design.stations) == 2
        assert free.lower_bound <= design.norm
    assert [design.order for design in (pi, first, own)] == [2, 2, 2]
    assert first.norm == pytest.approx(pi.norm, rel=1e-2)
    assert own.norm == pytest.approx(pi.norm, rel=1e-2)
    np.testing.assert_allclose(
        pi.controller(0.3j), pi.parameters["kp"] + pi.parameters["ki"] * integral(0.3j), atol=1e-10
    )
    again = normopt.assess(problem, pi.controller, "hinf")
    assert again.order == 2
    assert again.norm == pytest.approx(pi.norm, rel=1e-7)
    assert tune(problem, "hinf", normopt.PID("PI"), initial=pi.controller, starts=1).norm <= pi.norm * (1 + 1e-6)


def test_a_full_pid_on_several_plants_with_one_integrating_channel():
    w1 = ct.combine_tf([[weights("hinf"), 0], [0, weights("hinf", 0.01)]])
    problems = [tracking(ct.ss(COUPLED.A * k, COUPLED.B, COUPLED.C, 0), None, w1) for k in (1, 1.4)]
    design, x = tune(problems, "hinf", normopt.PID(), starts=2), 0.7j
    for model in design.models:
        assert_tracks(model, w1, "hinf")
    kp, ki, kd, tf = design.parameters.values()
    np.testing.assert_allclose(design.controller(x), kp + ki / x + kd * x / (tf * x + 1), rtol=1e-7)


def test_with_delays_and_files(tmp_path):
    problem = tracking(COUPLED, None, weights("hinf"), True, delays=hops(2))
    design = synthesize(problem, "hinf", constraints=[StepEnvelope.peak([0, 4], 1.6, "u", "r")], tol=1e-2)
    assert_tracks(design, weights("hinf"), "hinf")
    for draw in (normopt.plot.patterns, normopt.plot.stations, normopt.plot.singular_values, normopt.plot.convergence):
        assert draw(design).figure.axes
    design.save(tmp_path / "design.mat")
    for loaded in (normopt.load_design(tmp_path / "design.mat"), pickle.loads(pickle.dumps(design))):
        assert str(loaded) == str(design)
        assert loaded.measure(Hinf("e")) == pytest.approx(design.measure(Hinf("e")))
        np.testing.assert_allclose(loaded.controller.A, design.controller.A)


@pytest.mark.parametrize(
    ("G", "pattern", "words"),
    [
        (s / (s + 1) ** 2, None, "has a zero there"),
        (COUPLED[:, 0], None, "fewer controls"),
        (COUPLED, [[1, 0], [1, 0]], "pattern"),
    ],
)
@pytest.mark.parametrize("route", [synthesize, tune])
def test_what_makes_it_impossible_is_named(route, G, pattern, words):
    with pytest.raises(normopt.NotStabilizableError, match=f"poles of w1 at 0.*{words}"):
        route(tracking(G, pattern, weights("hinf")), "hinf")


def test_refusals():
    problem = tracking(COUPLED, None, weights("hinf"))
    for call, words in [
        (lambda: tracking(COUPLED, None, 1 / (s - 1)), "pole at 1"),
        (lambda: tracking(COUPLED, None, 1, w2=1 / s), "Only w1"),
        (lambda: tracking(COUPLED, None, ct.ss(0, [[1, 1]], 1, 0)), "sum of errors"),
        (lambda: normopt.assess(problem, np.eye(2), "hinf"), "contain the poles"),
        (lambda: synthesize(problem, "hinf", dcf=normopt.dcf(COUPLED)), "dcf="),
        (lambda: normopt.model_matching(problem), "model_matching"),
    ]:
        with pytest.raises(InvalidProblemError, match=words):
            call()
    for form in (normopt.PID("PD"), normopt.FixedOrder(1)):
        with pytest.raises(normopt.InfeasibleError, match="w1"):
            tune(problem, "hinf", form)


@pytest.mark.parametrize("leak", [0, 0.01])
def test_the_plain_signals(leak):
    G = ct.ss(COUPLED, inputs=["heat", "flow"], outputs=["top", "bottom"])
    problem = tracking(G, None, weights("hinf", leak), w3=[])
    design = synthesize(problem, "hinf", constraints=[Hinf("heat") <= 1.2])
    K, eye = design.controller, ct.ss([], [], [], np.eye(2))
    for name, loop in {"y": ct.feedback(G * K, eye), "u": ct.feedback(K, G), "e": ct.feedback(eye, G * K)}.items():
        assert design.measure(Hinf(name, "r")) == pytest.approx(ct.linfnorm(loop)[0], rel=1e-6)
    assert design.measure(Hinf("u[0]")) <= 1.2
    assert design.measure(Hinf(-1)) == design.measure(Hinf("z2[1]"))
    assert design.closed_loop.shape == (4, 2)
    assert design.problem.P.shape == problem.P.shape == (6, 4)
    assert synthesize(design.problem, "hinf").norm == synthesize(problem, "hinf").norm
    assert len(normopt.plot.step(synthesize(problem, "hinf"), outputs=["top", "u"]).axes) == 6
    x = 0.4j
    np.testing.assert_allclose(problem.P(x)[[0, 4]], np.outer([weights("hinf", leak)(x), 1], np.r_[1, 0, -G(x)[0]]))


def test_plain_signals_in_a_program_and_in_tune():
    problem = tracking(COUPLED, None, weights("h2"))
    program = normopt.Program(problem, normopt.Laguerre(-1, 5))
    rule = StepEnvelope.peak([0, 10], 1.0, "u")
    program.solve(cp.Problem(cp.Minimize(program.cost(H2())), program.require(rule)))
    for design in (program.design(), tune(problem.with_pattern(np.eye(2)), H2(), constraints=[rule], starts=2)):
        assert_tracks(design, weights("h2"), "h2")
        effort = ct.step_response(ct.feedback(design.controller, COUPLED), np.linspace(0, 10, 2001)).outputs
        assert 0.98 < abs(effort).max() <= 1 + design.tol
