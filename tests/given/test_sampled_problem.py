import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import normopt
from normopt import H2, Hinf, InvalidProblemError, Problem, StepEnvelope, assess
from normopt.lti.models.sampling import sampled_smoothly
from tests.support import arrays, assert_same_response, assert_sound, random_stable, s, slycot_norm

LAG = 1 / (s + 1)
FAST = (s + 1) / (1e-3 * s + 10)
K = 2 / (s / 3 + 1) / (s / 5 + 1)
PI = (1 + 1 / s) / (s / 5 + 1)
# The outputs are y, the rate of a fast actuator, and the noisy measurement.
RATE = ct.ss(
    [[-1, 1], [0, -1e4]], [[1, 0, 0], [0, 0, 1e4]], [[1, 0], [0, -1e4], [-1, 0]], [[0, 0, 0], [0, 0, 1e4], [0, -0.3, 0]]
)


def test_ramps_and_averages_agree_with_a_simulation():
    rng, period = np.random.default_rng(0), 0.4
    P = random_stable(rng, 3, 2, 2, 0)
    signal = np.hstack([np.zeros((2, 1)), rng.standard_normal((2, 5))])
    state, means, samples = np.zeros(3), [0.0], []
    for start, end in zip(signal.T, signal.T[1:], strict=False):

        def slope(t, x, start=start, end=end):
            v = [start[0] + (end[0] - start[0]) * t / period, start[1]]
            return np.append(P.A @ x[:3] + P.B @ v, (P.C[0] @ x[:3] + P.D[0] @ v) / period)

        samples.append(P.C[1] @ state + P.D[1] @ start)
        *state, mean = solve_ivp(slope, (0, period), [*state, 0], rtol=1e-11, atol=1e-13).y[:, -1]
        means.append(mean)
    first = np.array([True, False])
    S = sampled_smoothly(arrays(P), period, ramped=first, averaged=first)
    outputs = ct.forced_response(ct.ss(S.A, S.B, S.C, S.D, period), U=signal).outputs
    np.testing.assert_allclose(outputs[0], means, atol=1e-9)
    np.testing.assert_allclose(outputs[1, :-1], samples, atol=1e-9)


@pytest.mark.parametrize(
    ("problem", "controller", "norm"),
    [
        (Problem.disturbance_attenuation(LAG, noise=FAST, control_weight=FAST), K, "hinf"),
        (Problem.disturbance_attenuation(LAG, control_weight=FAST), K, "h2"),
        (Problem.mixed_sensitivity(LAG, w1=(s / 2 + 0.3) / s, w2=FAST, w3=10 * FAST), PI, "hinf"),
        (Problem(RATE, 1, 1), K, "hinf"),
    ],
    ids=["two weights", "h2", "integrator", "actuator rate"],
)
def test_a_fast_weight_leaves_the_norm_as_it_was(problem, controller, norm, tmp_path):
    design = assess(problem, controller, norm)
    design.discretize(0.01).save(tmp_path / "sampled.npz")
    sampled = normopt.load_design(tmp_path / "sampled.npz")
    assert sampled.norm == pytest.approx(design.norm * (0.1 if norm == "h2" else 1), rel=0.02)
    assert sampled.norm == pytest.approx(slycot_norm(sampled.closed_loop, norm), rel=1e-5)
    assert_same_response(sampled.problem.G, ct.c2d(problem.G, 0.01))
    assert 0 < sampled.lower_bound <= sampled.norm


def test_a_fast_weight_in_the_objective():
    design = assess(Problem.disturbance_attenuation(LAG), K, Hinf("y", weight=FAST))
    assert design.discretize(0.01).norm == pytest.approx(design.norm, rel=0.02)


def test_the_bound_is_the_optimum_of_the_sampled_problem():
    problem = Problem.disturbance_attenuation(1 / (s - 1), noise=10 * FAST, control_weight=10 * FAST)
    sampled = assess(problem, 3 / (s / 10 + 1), H2(inputs="d")).discretize(0.05)
    best = normopt.synthesize(Problem(sampled.problem.P, 1, 1), H2(inputs="d"))
    assert 0.9 * best.norm < sampled.lower_bound <= best.norm
    assert_sound(assess(sampled.problem, sampled, "h2"), "h2")


def test_plain_signals_are_read_at_the_samples():
    problem = Problem.mixed_sensitivity(LAG, w1=(s / 2 + 0.3) / (s + 0.01), w2=FAST)
    sampled = assess(problem, PI, "hinf", constraints=[StepEnvelope([0.6], upper=2, outputs="y")]).discretize(0.2)
    loop = ct.c2d(ct.ss(LAG), 0.2) * sampled.controller
    assert sampled.measure(Hinf("e")) == pytest.approx(slycot_norm(ct.feedback(1, loop), "hinf"), rel=1e-6)
    assert sampled.constraints[0].value == pytest.approx(ct.step_response(ct.feedback(loop), 0.6).outputs[-1])


def test_limits_in_time_are_read_at_the_samples_of_any_signal():
    P = ct.ss([[-1, 1], [0, -2]], [[1, 0, 0], [0, 0, 1]], [[1, 1], [0, 0], [-1, 0]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    rule = StepEnvelope([0.3], upper=2, outputs=0, inputs=0)
    sampled = assess(Problem(P, 1, 1), K, "hinf", constraints=[rule]).discretize(0.1)
    loop = ct.c2d(P, 0.1).lft(sampled.controller, 1, 1)[0, 0]
    assert sampled.constraints[0].value == pytest.approx(ct.step_response(loop, 0.1 * np.arange(4)).outputs[-1])


def test_a_limit_on_a_fast_signal_does_not_spoil_the_norm():
    problem = Problem.disturbance_attenuation(LAG, noise=FAST)
    design = assess(problem, K, "hinf", constraints=[StepEnvelope.peak([0, 1], 1e-3)])
    sampled = design.discretize(0.01)
    assert sampled.norm == pytest.approx(design.norm, rel=0.02)
    assert "fast against the period" in sampled.message


def test_a_limit_at_too_many_samples_is_refused():
    design = assess(Problem.disturbance_attenuation(LAG), K, "hinf", constraints=[StepEnvelope.peak([0, 100], 1e-3)])
    with pytest.raises(InvalidProblemError, match="limit of 4 GB"):
        design.discretize(1e-8)
