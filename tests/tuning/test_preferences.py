"""Among tuned designs that are equally good, the small one with usable poles is returned."""

import control as ct
import numpy as np
import pytest
from scipy.optimize import minimize

from normopt import PID, FixedOrder, Hinf, Problem, Tunable, tune
from tests.support import both_domains, margin, s, slycot_norm

SERVO = 1 / (s * s + s)
WARNING = "far slower than the plant"


def decay_of(G, K):
    return margin(ct.feedback(ct.ss(G) * K))


def test_a_flexible_plant_gets_an_integrator_that_removes_a_load():
    G = ct.tf([5000, 5000, 3e8], [1, 8, 1.1e5, 0, 0])
    problem = Problem.mixed_sensitivity(G, w1=(s / 2 + 8) / s, w2=0.1)
    idle = 0.004 + 1e-7 / s + 0.005 * s / (0.002 * s + 1)
    design = tune(problem, "hinf", PID(), initial=idle, starts=1)
    assert decay_of(G, design.controller) > 0.1
    assert design.norm <= 1.01 * tune(problem, "hinf", PID(), decay=0.1, initial=idle, starts=1).norm


@both_domains
@pytest.mark.parametrize("rate", [1e-3, 1, 1e3])
def test_an_integral_gain_that_the_norm_does_not_need_is_raised_within_the_tolerance(rate, discrete):
    """The plant integrates, so the best PI is a plain gain, and the norm rises slowly with ki."""
    x, period = s / rate, 0.05 / rate * discrete
    G, w1 = (ct.c2d(ct.ss(part), period) if discrete else part for part in (1 / (x * x + x), (x / 2 + 0.3) / x))
    problem = Problem.mixed_sensitivity(G, w1=w1, w2=0.1)
    tight, loose = (tune(problem, "hinf", PID("PI"), tol=tol, starts=2) for tol in (1e-4, 0.1))
    assert loose.norm <= 1.1 * tight.norm
    assert decay_of(G, loose.controller) > 0.03 * rate * (period or 1)
    assert WARNING not in loose.message
    assert WARNING in tight.message


def test_a_faster_loop_keeps_the_constraints_on_every_plant():
    problems = [Problem.mixed_sensitivity(k * SERVO, w1=(s / 2 + 0.3) / s, w2=0.1) for k in (1, 1.3)]
    design = tune(problems, "hinf", PID("PI"), constraints=[Hinf("y") <= 1.05], starts=2)
    for k in (1, 1.3):
        assert decay_of(k * SERVO, design.controller) > 1e-3
        assert slycot_norm(ct.feedback(ct.ss(k * SERVO) * design.controller), "hinf") <= 1.05 * (1 + 1e-6)


def test_a_slow_weight_is_no_cause_for_a_warning():
    problem = Problem.mixed_sensitivity(1 / (s + 1), w1=(s / 2 + 1e-4) / s, w2=1)
    assert WARNING not in tune(problem, "hinf", PID("I"), starts=2).message


def test_a_filter_time_is_no_shorter_than_the_norm_needs():
    """Nothing penalizes the control, so the norm falls for ever as the filter gets faster."""
    G, w1 = (1 - s) / (s + 1) ** 3, (s / 2 + 0.2) / (s + 1e-3)
    design = tune(Problem.mixed_sensitivity(G, w1=w1), "hinf", PID(), starts=4)
    x = 1j * np.geomspace(1e-4, 1e3, 2000)
    plant, weight = G(x), w1(x)
    ideal = minimize(
        lambda k: abs(weight / (1 + plant * (k[0] + k[1] / x + k[2] * x))).max(), [0.7, 0.25, 0.6], method="Nelder-Mead"
    )
    assert design.norm <= 1.01 * ideal.fun
    assert design.parameters["tf"].item() > 5e-3


def test_a_tunable_is_slowed_too():
    form = Tunable(lambda k, lag: ct.tf(k, [lag, 1]), {"lag": (1e-9, 1)}, k=2.4, lag=1e-6)
    problem = Problem.disturbance_attenuation(1 / (s - 1))
    design = tune(problem, "hinf", form, starts=1)
    assert design.parameters["lag"] > 1e-4
    assert design.norm <= 1.01 * tune(problem, "hinf", FixedOrder(0), starts=1).norm


def test_states_that_gain_nothing_are_left_out():
    """A static gain is optimal for this plant."""
    design = tune(Problem.disturbance_attenuation(1 / (s - 1)), "hinf", FixedOrder(3), starts=2)
    assert design.order == 0
    assert design.norm == pytest.approx(1 + np.sqrt(3), rel=1e-2)


def test_a_preference_never_costs_more_than_the_initial_design():
    problem = Problem.mixed_sensitivity(SERVO, w1=(s / 2 + 0.3) / s, w2=0.1)
    first = tune(problem, "hinf", PID("PI"), tol=1e-4, starts=2)
    assert tune(problem, "hinf", PID("PI"), initial=first, tol=0.1, starts=1).norm <= first.norm * (1 + 1e-9)
