"""Several plants, named signals, time bases and sizes, as `tune` and `assess` read them."""

import control as ct
import numpy as np
import pytest

import normopt
from normopt import PID, Hinf, InvalidProblemError, Problem, StepEnvelope, Tunable, assess, tune
from normopt.convert import shared_timebase, signal_order
from normopt.tuning.arguments import read_request
from tests.support import assert_same_response, s, slycot_norm

G = ct.ss(np.diag([-1.0, -2]), [[1, 0.2], [0, 5]], np.eye(2), 0, inputs=["a", "b"], outputs=["x", "y"])
SWAPPED = G[["y", "x"], ["b", "a"]]
STATIC = Problem.disturbance_attenuation(ct.tf(2, 1))


def test_each_figure_is_the_worst_on_its_own(tmp_path):
    K, plants = 0.5 + 0.2 / s, [gain / (s + 1) ** 3 for gain in (0.3, 3)]
    problems = [Problem.mixed_sensitivity(plant, w1=(s / 2 + 0.2) / s, w2=0.2) for plant in plants]
    rules = [Hinf("y") <= 1.02, Hinf("u") <= 9, StepEnvelope([0, 60], upper=1.01, outputs="y")]
    assess(problems, K, "hinf", constraints=rules).save(tmp_path / "design.npz")
    design = normopt.load_design(tmp_path / "design.npz")
    output = slycot_norm(ct.ss(ct.feedback(plants[1] * K)), "hinf")
    effort = slycot_norm(ct.ss(ct.feedback(K, plants[0])), "hinf")
    assert design.norm == pytest.approx(design.models[0].norm)
    assert [rule.value for rule in design.constraints[:2]] == pytest.approx([output, effort], rel=1e-5)
    assert [design.measure(Hinf(name)) for name in "yu"] == pytest.approx([output, effort], rel=1e-5)
    assert f"margin {1.02 - output:.2g}, on plant 1" in str(design)
    assert "On plant 1: Between the times" in design.message


@pytest.mark.parametrize(
    ("given", "expected", "order"),
    [
        ("b c a", "a b c", [2, 0, 1]),
        ("t[1] t[0]", "_t[0] _t[1]", [1, 0]),
        ("y[1] y[0]", "y[0] y[1]", [0, 1]),
        ("y[1] y[2]", "y[2] y[3]", [0, 1]),
        ("p q", "a b", [0, 1]),
        ("a q", "a b", [0, 1]),
    ],
)
def test_signals_pair_by_name_or_else_by_position(given, expected, order):
    assert signal_order(given.split(), expected.split(), "inputs") == order


def test_a_name_in_another_place_among_strangers_is_refused():
    with pytest.raises(InvalidProblemError, match="misplace y"):
        assess(Problem.disturbance_attenuation(G), ct.ss([], [], [], np.eye(2), inputs=["y", "q"]), "hinf")


def test_a_design_and_its_gains_follow_their_names():
    one, other = (Problem.disturbance_attenuation(plant) for plant in (G, SWAPPED))
    design = tune(one, "hinf", PID("P"), starts=1)
    moved = assess(other, design, "hinf")
    assert moved.norm == pytest.approx(design.norm)
    np.testing.assert_allclose(moved.controller.D, design.controller.D[::-1, ::-1])
    np.testing.assert_allclose(moved.parameters["kp"], moved.controller.D)


def test_the_other_functions_that_take_a_controller_pair_by_name():
    K = ct.ss([], [], [], [[5, 0], [1, 2]], inputs=["x", "y"], outputs=["a", "b"])
    swapped = K[["b", "a"], ["y", "x"]]
    assert_same_response(normopt.feedback_map(G, swapped), ct.feedback(K, G))
    factors = normopt.dcf(G)
    assert_same_response(factors.controller(factors.parameter(swapped)), K)
    form = Tunable(lambda k: ct.ss([], [], [], k * np.eye(2), inputs=["y", "x"]), k=1.0)
    with pytest.raises(InvalidProblemError, match="in different places"):
        tune(Problem.disturbance_attenuation(G), "hinf", form)


def test_plants_in_a_list_keep_one_order():
    unnamed = ct.ss(G.A, G.B, G.C, G.D)
    for plants, words in [([G, G[["y", "x"], :]], "measurements"), ([unnamed, G, G[:, ["b", "a"]]], "and problem 1")]:
        with pytest.raises(InvalidProblemError, match=words):
            tune([Problem.disturbance_attenuation(plant) for plant in plants], "hinf")


def test_outputs_in_another_order_matter_only_by_position():
    P = ct.ss(-1, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [1, 0]], outputs=["error", "effort", "sensor"])
    problems = [Problem(each, 1, 1) for each in (P, P[["effort", "error", "sensor"], :])]
    check, *_ = read_request(problems, Hinf(), [Hinf("effort") <= 1], None)
    assert [each.goal.constraints[0].terms[0].channel.rows for each in check.cases] == [(1,), (0,)]
    with pytest.raises(InvalidProblemError, match="by name"):
        tune(problems, Hinf(0))


@pytest.mark.parametrize(
    ("bases", "shared"),
    [((None, 0), 0), ((True, 8e-9, None), 8e-9), ((1e-9, True), 1e-9), ((0.1, 0.3 / 3), 0.1), ((True, True), True)],
)
def test_time_bases_that_agree(bases, shared):
    assert repr(shared_timebase(dict(enumerate(bases)))) == repr(shared)


@pytest.mark.parametrize("bases", [(0, 8e-9), (8e-9, 0), (8e-9, 16e-9), (True, 0), (0, True), (0.1, True, 0.2)])
def test_time_bases_that_differ(bases):
    with pytest.raises(InvalidProblemError, match="time bases"):
        shared_timebase(dict(enumerate(bases)))


def test_a_sampled_controller_makes_a_static_plant_discrete():
    with pytest.raises(InvalidProblemError, match=r"poles at -2\.5"):
        assess(STATIC, ct.tf(1, [1, 0.5], 0.1), "hinf")
    design = assess(STATIC, ct.tf(0.1, [1, -0.5], 0.1), "hinf")
    assert design.controller.dt == 0.1
    assert design.norm == pytest.approx(slycot_norm(STATIC.P.lft(design.controller, 1, 1), "hinf"))


def test_time_bases_are_compared_wherever_they_meet():
    lag, sampled = ct.tf(0.1, [1, 0.5], 0.1), Problem.disturbance_attenuation(ct.ss(0.5, 1, 1, 0, True))
    continuous = assess(STATIC, ct.tf(0.1, [1, 0.5], None), "hinf")
    for call in [
        lambda: tune(STATIC, "hinf", Tunable(lambda k: k * lag, k=1.0)),
        lambda: normopt.dcf(ct.tf(2, 1)).controller(lag),
        lambda: normopt.synthesize(STATIC, "hinf", dcf=normopt.dcf(lag)),
        lambda: assess(sampled, continuous, "hinf"),
        lambda: assess(sampled, lag, Hinf(weight=ct.tf(1, [1, 0], 0.2))),
        lambda: Problem.mixed_sensitivity(1 / (s + 1), w1=ct.tf(1, [1, 0], 1e-9)),
    ]:
        with pytest.raises(InvalidProblemError, match="time bases"):
            call()


def test_a_huge_delay_is_refused_with_the_limit():
    plant, late = ct.ss(0.5, 1, 1, 0, 0.001), ct.tf(1, np.eye(1, 50_001)[0], 0.001)
    problem = Problem.disturbance_attenuation(plant)
    for call, limit in [
        (lambda: assess(problem.with_delays(50_000), 0, "h2"), "4 GB"),
        (lambda: assess(problem.with_delays(500), 0, "h2", memory_limit=1e8), "0.1 GB"),
        (lambda: assess(problem, late, "h2"), "4 GB"),
        (lambda: tune(problem, "h2", initial=late, memory_limit=1e9), "1 GB"),
        (lambda: Problem.disturbance_attenuation(late), "4 GB"),
    ]:
        with pytest.raises(InvalidProblemError, match=f"limit of {limit}"):
            call()
