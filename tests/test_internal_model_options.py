"""Poles of w1 on the boundary together with delays, decay and max_speed, and on plants that have those poles."""

import control as ct
import numpy as np
import pytest

import normopt
from normopt import PID, FixedOrder, InfeasibleError, Problem, SteadyState, Tunable, assess, synthesize, tune
from tests.support import assert_admissible, assert_late_enough, assert_same_response, both_domains, s

PERIOD = 0.1
z = ct.tf([1, 0], [1], PERIOD)
SUM = PERIOD * z / (z - 1)
INTEGRAL = (s / 2 + 0.3) / s
RESONANT = 0.5 + 0.3 * s / (s**2 + 4)
RAMP = (s + 0.3) ** 2 / 2 / s**2
SERVO = 1 / (s**2 + 2 * s)
LEAD = 3 + 1.2 * s / (0.1 * s + 1)
COUPLED = ct.ss([[-1, 0.3], [0.6, -0.7]], np.eye(2), np.eye(2), 0)
# The first loop integrates, and the second does not.
HALF = ct.ss([[0, 0], [0.2, -1]], [[1, 0], [0.3, 1]], np.eye(2), 0)


def in_domain(system, discrete, method="zoh"):
    return ct.c2d(ct.ss(system), PERIOD, method) if discrete else system


def tracking(G, w1, discrete=False, pattern=None, **options):
    return Problem.mixed_sensitivity(in_domain(G, discrete), pattern, w1=in_domain(w1, discrete), w2=0.1, **options)


def assert_confirmed(design, w1, norm="hinf", decay=0.0):
    """From G, K and the weight at single points, with no realization of the weighted loop."""
    problem, K = design.problem, design.controller
    assert_admissible(problem.G, K, problem.pattern, decay)
    assert_late_enough(K, problem.delays)
    dt = problem.dt
    omega = np.geomspace(1.01e-3, np.pi / dt if dt else 1e6, 4001)
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    W, G, K = (np.moveaxis(system(points, squeeze=False), 2, 0) for system in (in_domain(w1, dt), problem.G, K))
    S = np.linalg.inv(np.eye(G.shape[1]) + G @ K)
    gains = np.linalg.svd(np.concatenate([W * S, 0.1 * K @ S], axis=1), compute_uv=False)
    energy = np.trapezoid((gains**2).sum(axis=1), omega) * (dt or 1) / np.pi
    assert design.norm == pytest.approx(gains.max() if norm == "hinf" else np.sqrt(energy), rel=2e-3)
    assert design.lower_bound <= design.norm


def reloaded(design, folder):
    design.save(folder / "design.npz")
    loaded = normopt.load_design(folder / "design.npz")
    assert str(loaded) == str(design)
    assert_same_response(loaded.controller, design.controller)
    return loaded


def pi(discrete):
    return Tunable(lambda kp, ki: kp + ki * (SUM if discrete else 1 / s), kp=1.0, ki=1.0)


@both_domains
@pytest.mark.parametrize("kind", ["free", "order", "pi", "tunable"])
def test_a_decay_beyond_the_plants_own_poles(kind, discrete):
    form = {"free": None, "order": FixedOrder(1), "pi": PID("PI"), "tunable": pi(discrete)}[kind]
    decay = 0.2 if discrete else 2.0
    design = tune(tracking(1 / (s + 1), INTEGRAL, discrete), "hinf", form, decay=decay, starts=2)
    assert_confirmed(design, INTEGRAL, decay=decay)


def test_a_decay_with_a_resonance_and_with_two_loops():
    assert_confirmed(tune(tracking(1 / (s + 1), RESONANT), "hinf", decay=1.5, starts=2), RESONANT, decay=1.5)
    problem = tracking(ct.ss(-np.eye(2), [[1, 0.2], [0.1, 1]], np.eye(2), 0), INTEGRAL, pattern=np.eye(2))
    assert_confirmed(tune(problem, "hinf", PID("PI"), decay=2, starts=2), INTEGRAL, decay=2)


@pytest.mark.parametrize("w1", [INTEGRAL, RESONANT, RAMP], ids=["step", "sinusoid", "ramp"])
@pytest.mark.parametrize("delays", [2, [[0, 1], [1, 0]], [[1, 2], [2, 1]]], ids=str)
def test_a_design_with_delays_is_assessed_as_it_was_designed(delays, w1, tmp_path):
    problem = tracking(COUPLED, w1, True, delays=delays)
    design = synthesize(problem, "hinf", tol=0.02)
    assert_confirmed(reloaded(design, tmp_path), w1)
    again = assess(problem, design.controller, "hinf")
    assert_confirmed(again, w1)
    assert again.norm == pytest.approx(design.norm, rel=1e-6)
    assert again.order <= design.order


@pytest.mark.parametrize("kind", ["order", "pi", "tunable"])
def test_a_delay_line_is_counted_once(kind):
    late = Tunable(lambda kp, ki: (kp + ki * SUM) / z**3, kp=0.5, ki=0.5)
    form = {"order": FixedOrder(1), "pi": PID("PI"), "tunable": late}[kind]
    problem = tracking(1 / (s + 1), INTEGRAL, True, delays=3)
    initial = (1 + SUM) / z**3
    given = assess(problem, initial, "hinf")
    assert_same_response(given.controller, initial)
    design = tune(problem, "hinf", form, initial=initial, starts=1)
    assert_confirmed(design, INTEGRAL)
    assert design.norm <= given.norm
    assert given.order == design.order == design.reduce(4).order == 4


def test_a_full_pi_with_unequal_delays():
    problem = tracking(COUPLED, INTEGRAL, True, delays=[[0, 3], [2, 1]])
    design = tune(problem, "hinf", PID("PI"), starts=2)
    assert_confirmed(design, INTEGRAL)
    assert design.order == 2 + 2 + 3
    assert assess(problem, design.controller, "hinf").norm == pytest.approx(design.norm, rel=1e-6)


def test_max_speed_counts_the_poles_of_the_weight():
    problem = tracking(1 / (s + 1), RESONANT)
    for call in (synthesize, tune, lambda *arguments, **cap: tune(*arguments, FixedOrder(3), **cap)):
        with pytest.raises(InfeasibleError, match="max_speed") as caught:
            call(problem, "hinf", max_speed=1.5)
        assert caught.value.proven
    design = synthesize(problem, "hinf", max_speed=2.5, tol=0.02)
    assert abs(design.controller.poles()).max() <= 2.5
    with pytest.raises(normopt.SolverError, match="max_speed"):
        design.reduce(max_speed=1.5)


def test_max_speed_below_a_resonance_that_the_plant_has():
    problem = tracking((s + 1) / (s**2 + 4), RESONANT)
    with pytest.raises(InfeasibleError, match="max_speed") as caught:
        synthesize(problem, "hinf", max_speed=1.5)
    assert not caught.value.proven
    design = tune(problem, "hinf", max_speed=1.5, starts=2)
    assert_confirmed(design, RESONANT)
    assert abs(design.controller.poles()).max(initial=0) <= 1.5


@both_domains
def test_a_lead_on_a_servo_is_assessed_reduced_and_saved(discrete, tmp_path):
    K = in_domain(LEAD, discrete, "tustin")
    design = reloaded(assess(tracking(SERVO, INTEGRAL, discrete), K, "hinf"), tmp_path)
    assert_confirmed(design, INTEGRAL)
    assert_same_response(design.controller, K)
    assert design.order == sum(station.order for station in design.stations) == 1
    assert ct.linfnorm(design.closed_loop)[0] == pytest.approx(design.norm, rel=1e-6)
    static = design.reduce(0)
    assert_confirmed(static, INTEGRAL)
    assert static.order == 0


@pytest.mark.parametrize("method", ["tustin", "zoh", "backward_diff"])
def test_a_lead_on_a_servo_is_sampled(method):
    design = assess(tracking(SERVO, INTEGRAL), LEAD, "hinf")
    sampled = design.discretize(0.005, method)
    assert_same_response(sampled.controller, ct.c2d(ct.ss(LEAD), 0.005, method))
    assert sampled.norm == pytest.approx(design.norm, rel=0.03)


@both_domains
@pytest.mark.parametrize("kind", ["p", "pd", "static", "order", "tunable"])
def test_forms_without_an_integrator_on_a_servo(kind, discrete):
    rate = (z - 1) / (PERIOD * z) if discrete else s
    lead = Tunable(lambda k, a, b: k * (rate + a) / (rate + b), k=10.0, a=2.0, b=8.0)
    form = {"p": PID("P"), "pd": PID("PD"), "static": FixedOrder(0), "order": FixedOrder(1), "tunable": lead}[kind]
    w1 = (s / 2 + 2) / s
    design = tune(tracking(SERVO, w1, discrete), "hinf", form, starts=3)
    assert_confirmed(design, w1)
    assert "relies on them" in design.message
    nearly = tune(tracking(SERVO, (s / 2 + 2) / (s + 1e-4), discrete), "hinf", form, starts=3)
    assert design.norm <= 1.02 * nearly.norm


def test_a_servo_with_other_options():
    problems = [tracking(k * SERVO, INTEGRAL) for k in (1, 1.5)]
    design = tune(problems, "hinf", PID("PD"), decay=1.2, max_speed=20, constraints=[normopt.Hinf("u") <= 6], starts=2)
    for model in design.models:
        assert_confirmed(model, INTEGRAL, decay=1.2)
    late = tune(tracking(SERVO, INTEGRAL, True, delays=2), "hinf", PID("PD"), starts=2)
    assert_confirmed(late, INTEGRAL)
    assert late.order == 3
    assert_confirmed(tune(tracking(SERVO, 1 / s), "h2", FixedOrder(1), starts=2), 1 / s, "h2")


@both_domains
def test_a_ramp_needs_one_integrator_on_a_servo(discrete):
    problem = tracking(SERVO, RAMP, discrete)
    design = tune(problem, "hinf", PID("PI"), starts=2)
    assert_confirmed(design, RAMP)
    assert design.order == 1
    assert assess(problem, design.controller, "hinf").norm == pytest.approx(design.norm, rel=1e-6)
    with pytest.raises(InfeasibleError, match="w1") as caught:
        tune(problem, "hinf", PID("PD"))
    assert not caught.value.proven


@both_domains
def test_only_one_of_two_loops_integrates(discrete, tmp_path):
    problem = tracking(HALF, INTEGRAL, discrete, np.eye(2))
    design = tune(problem, "hinf", FixedOrder([0, 1]), starts=2)
    assert_confirmed(reloaded(design, tmp_path), INTEGRAL)
    assert [station.order for station in design.stations] == [0, 1]
    again = assess(problem, design.controller, "hinf")
    assert again.order == 1
    assert again.norm == pytest.approx(design.norm, rel=1e-6)
    with pytest.raises(normopt.InvalidProblemError, match="contain the poles"):
        assess(problem, np.eye(2), "hinf")


@both_domains
@pytest.mark.parametrize("w1", [INTEGRAL, RAMP], ids=["step", "ramp"])
def test_a_pd_on_a_free_mass(w1, discrete):
    design = tune(tracking(1 / s**2, w1, discrete), "hinf", PID("PD"), starts=4)
    assert_confirmed(design, w1)
    assert design.norm <= 1.1 * design.lower_bound


@pytest.mark.parametrize("period", [0, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("w1", [INTEGRAL, RAMP], ids=["step", "ramp"])
def test_a_controller_with_a_double_integrator(w1, period):
    G, W, K = (ct.ss(system) for system in (1 / (s + 1), w1, (2 * s**2 + 2 * s + 0.3) / s**2))
    if period:
        G, W, K = ct.c2d(G, period), ct.c2d(W, period), ct.c2d(K, period, "tustin")
    design = assess(Problem.mixed_sensitivity(G, w1=W, w2=0.1), K, "hinf")
    assert_same_response(design.controller, K)
    assert design.order == 2


def test_a_plant_that_nearly_integrates_does_not_count():
    with pytest.raises(normopt.InvalidProblemError, match="contain the poles"):
        assess(tracking(1 / (s + 1e-7) / (s + 2), INTEGRAL), LEAD, "hinf")


@both_domains
def test_the_steady_state_of_the_weighted_error_on_a_servo(discrete):
    """Under the gain 3 the error of a step has the integral 2 / 3, so the weighted error ends at 0.2."""
    problem, rule = tracking(SERVO, INTEGRAL, discrete), SteadyState(0.2, "z1")
    assert assess(problem, 3, "hinf", constraints=[rule]).constraints[0].value == pytest.approx(0.2)
    for design in (synthesize, lambda *arguments, **rules: tune(*arguments, PID("PD"), starts=1, **rules)):
        with pytest.raises(InfeasibleError) as caught:
            design(problem, "hinf", constraints=[rule])
        assert not caught.value.proven
    assert_confirmed(synthesize(problem, "hinf", constraints=[SteadyState(0, "z1")], tol=0.05), INTEGRAL)
