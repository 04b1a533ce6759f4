"""What `discretize` and `reduce` do with a design's parameters, its decay and its speed."""

import control as ct
import numpy as np
import pytest

import normopt
from normopt import PID, Problem, Tunable, assess, tune
from normopt.tuning.structures.pid_gains import sampled_gains
from tests.support import assert_same_response, margin, s

METHODS = ["tustin", "zoh", "foh", "euler", "backward_diff"]
G = 1 / (s + 1) ** 2
TRACKING = Problem.mixed_sensitivity(G, w1=(s / 2 + 0.3) / s, w2=0.3)


def pid(period, kp, ki, kd=0, tf=0):
    """The response of the discrete form that `PID` documents."""

    def response(z):
        rate = (z - 1) / (period * z)
        return np.atleast_2d(kp + ki / rate + kd * rate / (tf * rate + 1))

    return response


@pytest.fixture(scope="module")
def pi():
    return tune(TRACKING, "hinf", PID("PI"), decay=0.45, starts=2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tf", [0.5, 0.03])
def test_every_method_gives_a_pid_again(method, tf):
    gains = {name: np.array([[value]]) for name, value in {"kp": 2.0, "ki": 0.7, "kd": 0.4, "tf": tf}.items()}
    expected = ct.c2d(ct.ss(2 + 0.7 / s + 0.4 * s / (tf * s + 1)), 0.1, method)
    assert_same_response(expected, pid(0.1, **sampled_gains(gains, 0.1, method)))


@pytest.mark.parametrize("method", ["tustin", "euler", "backward_diff"])
def test_the_printed_gains_are_the_sampled_controller(pi, method):
    sampled = pi.discretize(0.1, method)
    assert_same_response(sampled.controller, ct.c2d(pi.controller, 0.1, method))
    assert_same_response(sampled.controller, pid(0.1, **sampled.parameters))


def test_gains_that_are_tuned_on_a_sampled_problem(pi):
    design = tune(pi.discretize(0.1).problem, "hinf", PID("PI"), starts=1)
    assert_same_response(design.controller, pid(0.1, **design.parameters))


def test_the_parameters_of_another_form_are_said_to_be_continuous():
    form = Tunable(lambda kp, ki: kp + ki / (s + 1), kp=1.0, ki=1.0)
    design = tune(Problem.disturbance_attenuation(G), "hinf", form, starts=1)
    sampled = design.discretize(0.1)
    assert sampled.parameters == design.parameters
    assert "those of the continuous controller" in sampled.message


def test_a_broken_decay_is_reported(pi):
    slow = pi.discretize(1.5, "euler")
    rate = -np.log(1 - margin(ct.feedback(slow.problem.G, slow.controller))) / 1.5
    assert rate < 0.45
    assert f"breaks decay=0.45: the slowest pole now decays at the rate {rate:.6g}" in slow.message


def test_a_decay_that_holds_outlasts_sampling_saving_and_reducing(tmp_path):
    problem = Problem.disturbance_attenuation(1 / (s + 0.1), control_weight=10)
    start = assess(problem, 1 / (s / 10 + 1), "hinf")
    design = tune(problem, "hinf", PID("PD", filter_time=0.2), decay=0.8, initial=start, starts=1)
    reduced = design.reduce(0)
    assert margin(ct.feedback(problem.G, reduced.controller)) >= 0.8
    assert not reduced.parameters
    assert "no longer describe" in reduced.message

    design.discretize(0.05).save(tmp_path / "sampled.npz")
    sampled = normopt.load_design(tmp_path / "sampled.npz")
    assert "decay" not in sampled.message
    assert_same_response(sampled.controller, pid(0.05, **sampled.parameters))
    assert margin(ct.feedback(sampled.problem.G, sampled.reduce(0).controller)) >= 1 - np.exp(-0.8 * 0.05)


def test_a_broken_max_speed_is_reported():
    problem = Problem.disturbance_attenuation(G)
    design = assess(problem, 1 / (s / 4 + 1), "hinf").reduce(1, max_speed=4.1)
    assert "max_speed" not in design.discretize(0.2, "zoh").message
    assert "max_speed" not in design.discretize(0.01, "euler").message
    speed = -np.log(1 - 4 * 0.2) / 0.2
    remark = f"breaks max_speed=4.1: the controller's fastest pole now has the speed {speed:.6g}"
    assert remark in design.discretize(0.2, "euler").message
    assert "breaks max_speed" in design.discretize(0.25, "euler").message
