import control as ct
import numpy as np
import pytest

import normopt
from normopt import InvalidProblemError, Problem, synthesize, tune
from problems.plants import hops, line
from tests.support import assert_sound, z

SLOW = Problem.disturbance_attenuation(line(2)[0], delays=4 * hops(2))
MILD = ct.ss([[0.6, 0.2], [0.2, 0.5]], np.eye(2), np.eye(2), 0, True)


def test_slow_links_lie_between_the_nearest_delays_and_none():
    design = tune(SLOW, "h2", starts=2)
    assert_sound(design, "h2")
    assert design.lower_bound == pytest.approx(synthesize(SLOW.with_delays(2 * hops(2)), "h2").norm, rel=1e-4)
    assert design.norm <= tune(SLOW.with_pattern(np.eye(2)), "h2").norm
    assert [station.delays for station in design.stations] == [(0, 4), (4, 0)]


def test_a_banded_pattern_gets_the_bound_of_its_delays():
    problem = Problem.disturbance_attenuation(line(3)[0], hops(3) <= 1)
    design = tune(problem, "h2", starts=1, tol=1e-5)
    assert_sound(design, "h2")
    assert design.lower_bound > synthesize(problem.with_pattern(None), "h2").norm * 1.0001
    assert "nearest QI delays" in design.message


def test_separate_late_loops_get_the_pattern_bound():
    design = tune(Problem.disturbance_attenuation(MILD, np.eye(2), delays=2), "h2")
    assert_sound(design, "h2")
    assert design.status == "optimal"


def test_pid_acts_behind_the_delays():
    delays = np.array([[1, 3], [2, 0]])
    problem = Problem.mixed_sensitivity(MILD, w1=0.1 / (z - 0.99), w2=0.3, delays=delays)
    design, x = tune(problem, "hinf", normopt.PID("PI"), starts=2), 0.3 + 0.8j
    assert_sound(design, "hinf")
    kp, ki = design.parameters["kp"], design.parameters["ki"]
    np.testing.assert_allclose(design.controller(x), (kp + ki * x / (x - 1)) / x**delays, atol=1e-9)


def test_a_static_gain_and_the_same_as_a_form_of_ones_own():
    problem = Problem.disturbance_attenuation(1 / (z - 1.1), delays=2)
    static = tune(problem, "h2", normopt.FixedOrder(0), starts=3)
    own = tune(problem, "h2", normopt.Tunable(lambda k: k / z**2, k=0.2), starts=1)
    assert_sound(own, "h2")
    assert static.order == 2
    assert own.norm == pytest.approx(static.norm, rel=1e-4)
    with pytest.raises(InvalidProblemError, match="too early"):
        tune(problem, "h2", normopt.Tunable(lambda k: k / z, k=0.2))


def test_assess():
    problem = Problem.disturbance_attenuation(MILD, delays=hops(2))
    design = synthesize(problem, "h2")
    again = normopt.assess(problem, design.controller, "h2")
    assert_sound(again, "h2")
    assert again.norm == pytest.approx(design.norm, rel=1e-8)
    assert again.status == "optimal"
    with pytest.raises(InvalidProblemError, match=r"before the delay is over on u\[0\] <- y\[1\]"):
        normopt.assess(problem, [[0.1, 0.1], [0, 0.1]], "h2")
    with pytest.raises(InvalidProblemError, match="other delays"):
        tune([problem, problem.with_delays(1)], "h2")
