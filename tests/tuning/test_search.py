import pickle
import re

import control as ct
import numpy as np
import pytest

from normopt import PID, FixedOrder, Hinf, InfeasibleError, Problem, synthesize, tune
from normopt.budget import Budget
from problems.plants import cars, quadruple_tank, two_masses
from tests.support import assert_sound, s, slycot_norm, two_nodes

LAGS = Problem.mixed_sensitivity(1 / (s + 1) ** 3, w1=(s / 2 + 0.2) / (s + 0.002), w2=0.2)


def starts_of(design):
    return int(re.search(r"of (\d+) starts", design.message)[1])


def test_starts_that_agree_end_the_search_unless_their_number_is_set():
    early, full = tune(LAGS, "hinf", PID("PI")), tune(LAGS, "hinf", PID("PI"), starts=20)
    assert starts_of(early) < starts_of(full) == 20
    assert early.norm == pytest.approx(full.norm, rel=5e-3)


@pytest.mark.parametrize(("lag", "bandwidth", "leak"), [(2, 2, 1e-4), (0.5, 4, 1e-6), (1, 8, 1e-6), (20, 30, 1e-5)])
def test_a_slow_weight_does_not_hide_the_lead_that_a_servo_needs(lag, bandwidth, leak):
    problem = Problem.mixed_sensitivity(1 / (s**2 + lag * s), w1=(s / 2 + bandwidth) / (s + leak), w2=0.01)
    design = tune(problem, "hinf", PID("PD"))
    assert design.norm <= 1.02 * synthesize(problem, "hinf").norm
    assert design.parameters["tf"] < 1


def test_reducing_is_as_good_as_tuning():
    G = ct.tf([0.04, 1e-4, 1.1], [1, 0.03, 254.9]) * ct.tf(0.25, [1, 1, 0.25]) * ct.tf(*ct.pade(1, 8))
    problem = Problem.mixed_sensitivity(G, w1=(s / 2 + 0.2) / s, w2=1e-4)
    short = synthesize(problem, "hinf").reduce(order=4)
    assert short.order <= 4
    assert short.norm <= 0.72


def test_badly_paired_loops_leave_the_valley_of_most_starts():
    problem = Problem.mixed_sensitivity(quadruple_tank(), np.eye(2), w1=(s / 2 + 0.005) / (s + 5e-6), w2=0.1)
    design = tune(problem, "hinf")
    assert_sound(design, "hinf", rel=1e-4)
    assert design.norm <= 1.4  # The other valley ends at 1.61.


@pytest.mark.parametrize("springs", [(1, 0.6, 1.8), (2, 0.5, 1, 3)])
def test_undamped_plants_are_stabilized_from_few_starts(springs):
    problems = [Problem(two_masses(k), 1, 1) for k in springs]
    design = tune(problems, "h2", FixedOrder(4), starts=3, tol=1e-2)
    loops = [problem.P.lft(design.controller, 1, 1) for problem in problems]
    assert max(loop.poles().real.max() for loop in loops) < 0
    assert design.norm == pytest.approx(max(slycot_norm(loop, "h2") for loop in loops), rel=1e-6)


def test_a_long_chain_gets_a_short_controller():
    problem = Problem(*cars(6))
    design = tune(problem, "h2", tol=1e-3)
    assert_sound(design, "h2")
    assert design.norm <= tune(problem, "h2", FixedOrder(1), tol=1e-3, starts=3).norm * (1 + 1e-3)
    assert design.order <= 8 * 6


@pytest.mark.parametrize("gains", [(1,), (0.9, 1)])
def test_the_nearest_miss_is_a_checked_design(gains):
    problems = [Problem.mixed_sensitivity(k / (s + 1) ** 3, w1=0.2 / (s + 1e-3), w2=0.2) for k in gains]
    limits = [Hinf("e") <= 1.2, Hinf() <= 0.5]
    with pytest.raises(InfeasibleError, match=r"\.design is that nearest miss") as caught:
        tune(problems, "hinf", PID("PI"), constraints=limits, starts=4)
    miss = pickle.loads(pickle.dumps(caught.value)).design
    assert_sound(miss, "hinf")
    assert miss.status == "suboptimal"
    assert "breaks a constraint" in miss.message

    def violation(kp, ki):
        w = np.geomspace(1e-4, 1e2, 600)
        K = kp + ki / (1j * w)
        S = np.array([1 / (1 + k * K / (1j * w + 1) ** 3) for k in gains])
        return max(abs(S).max() / 1.2, np.hypot(abs(0.2 / (1j * w + 1e-3) * S), abs(0.2 * K * S)).max() / 0.5) - 1

    worst = max(-rule.margin / rule.limit for rule in miss.constraints)
    assert worst == pytest.approx(violation(miss.parameters["kp"].item(), miss.parameters["ki"].item()), abs=1e-3)
    assert 0 < worst <= min(violation(kp, ki) for kp in np.linspace(0.1, 2, 30) for ki in np.linspace(0.05, 0.8, 30))


def test_a_refusal_that_needs_no_search_has_no_nearest_miss():
    with pytest.raises(InfeasibleError) as caught:
        tune(LAGS, "hinf", PID("PI"), constraints=[Hinf() <= 0.1])
    assert caught.value.proven
    assert caught.value.design is None


def test_the_bar_shows_the_best_norm_of_the_design_and_not_of_its_bounds(monkeypatch):
    shown = []
    report = Budget.report

    def recorded(budget, text):
        if not budget.is_silent:
            shown.append(float(re.match(r"best norm (\S+),", text)[1]))
        report(budget, text)

    monkeypatch.setattr(Budget, "report", recorded)
    design = tune(two_nodes(), "hinf", FixedOrder(1), starts=3)
    assert shown == sorted(shown, reverse=True)
    assert shown[-1] == pytest.approx(design.norm, rel=design.tol)
