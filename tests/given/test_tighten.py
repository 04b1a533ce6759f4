import control as ct
import numpy as np
import pytest

import normopt
from normopt import FIR, H2, PID, FixedOrder, Hinf, InvalidProblemError, Problem, assess, load_design, synthesize, tune
from normopt.tuning.searches import bounding
from tests.support import assert_same_response, both_domains, both_norms, s, time_out_after, two_nodes

HINT = "tighten() may prove a higher bound"
COUPLED = ct.combine_tf([[2 / (5 * s + 1), 1 / (8 * s + 1)], [-1 / (6 * s + 1), 1.5 / (4 * s + 1)]])


def tracking(gain=1.0):
    return Problem.mixed_sensitivity(gain * COUPLED, np.eye(2), w1=(s / 2 + 0.3) / s, w2=0.5)


@pytest.fixture(scope="module")
def mine():
    return assess(tracking(), (0.5 + 0.1 / s) * ct.tf(ct.ss([], [], [], np.eye(2))), "hinf")


def test_the_bound_rises_to_the_optimum_of_any_order(mine):
    tight = mine.tighten()
    assert HINT in mine.message
    assert HINT not in tight.message
    assert tight.message.count("The bound rests on") == 1
    assert "multipliers" in tight.message
    assert mine.lower_bound == pytest.approx(synthesize(tracking().with_pattern(None), "hinf").norm, rel=2e-3)
    best = tune(tracking(), "hinf").norm
    assert 0.99 * best <= tight.lower_bound <= best
    assert tight.norm == mine.norm
    assert_same_response(tight.controller, mine.controller)


def test_a_loaded_design_is_tightened_and_keeps_that(mine, tmp_path):
    mine.save(tmp_path / "mine.npz")
    tight = load_design(tmp_path / "mine.npz").tighten()
    assert tight.lower_bound > 1.02 * mine.lower_bound
    tight.save(tmp_path / "tight.mat")
    assert load_design(tmp_path / "tight.mat").lower_bound == tight.lower_bound


def test_a_hopeless_gap_costs_no_search(monkeypatch):
    monkeypatch.setattr(bounding, "_searched", lambda *_: pytest.fail("a search was run for its bound"))
    design = tune(tracking(), "hinf", PID("I"))
    assert HINT in design.message
    assert HINT in assess(tracking(), design, "hinf").message
    assert HINT in design.discretize(0.2).message


@both_norms
def test_a_gap_that_can_close_is_closed_at_once(norm):
    best = tune(two_nodes(), norm, tol=3e-3 if norm == "hinf" else 1e-5)
    design = assess(two_nodes(), best, norm)
    assert design.status == "optimal"
    assert HINT not in design.message
    assert design.tighten() is design


def test_a_form_that_is_as_good_as_any_is_still_proven():
    design = tune(two_nodes(discrete=False), "h2", FixedOrder(2), tol=1e-3)
    assert design.status == "optimal"
    assert "multipliers" in design.message


@both_domains
def test_the_closed_form_multipliers_always_come(discrete, monkeypatch):
    best = tune(two_nodes(discrete), "h2")
    monkeypatch.setattr(bounding, "_searched", lambda *_: None)
    design = assess(two_nodes(discrete), 1.03 * best.controller, "h2")
    assert synthesize(two_nodes(discrete).with_pattern(None), "h2").norm < design.lower_bound <= best.norm


def test_several_plants_keep_their_own_bounds():
    design = tune([tracking(0.8), tracking(1.2)], "hinf", PID("I"))
    tight = design.tighten()
    assert tight.lower_bound > 1.02 * design.lower_bound
    assert tight.parameters is design.parameters
    for before, after in zip(design.models, tight.models, strict=True):
        assert 0 < before.lower_bound <= after.lower_bound <= tune(after.problem, "hinf").norm


def test_a_sum_of_norms_with_a_broken_constraint():
    objective = H2() + 0.5 * Hinf()
    design = assess(two_nodes(), 0.8 * np.eye(2), objective, constraints=[Hinf() <= 1])
    tight = design.tighten()
    assert design.lower_bound <= tight.lower_bound <= tune(two_nodes(), objective, starts=1).norm
    assert tight.constraints == design.constraints
    assert tight.status == "suboptimal"


def test_a_short_basis_gets_the_bound_of_a_long_one():
    problem = two_nodes().with_pattern(None)
    short = synthesize(problem, "hinf", basis=FIR(1))
    assert short.tighten().lower_bound == pytest.approx(synthesize(problem, "hinf").norm, rel=2e-3)


@pytest.mark.parametrize("ticks", [0, 30, 150])
def test_the_time_limit_keeps_what_was_proven(mine, ticks, monkeypatch):
    time_out_after(ticks, monkeypatch)
    tight = mine.tighten(time_limit=100)
    assert mine.lower_bound <= tight.lower_bound <= 0.88
    assert "time limit" in tight.message
    assert tight.message.count(HINT) == 1
    hasty = assess(tracking(), mine, "hinf", time_limit=100)
    assert hasty.norm == pytest.approx(mine.norm)
    assert "time limit" in hasty.message


@pytest.mark.parametrize("limit", [0, -1, "soon", np.nan])
def test_a_bad_time_limit(mine, limit):
    with pytest.raises(InvalidProblemError, match="time_limit"):
        mine.tighten(limit)
    with pytest.raises(InvalidProblemError, match="time_limit"):
        normopt.assess(tracking(), mine, "hinf", time_limit=limit)
