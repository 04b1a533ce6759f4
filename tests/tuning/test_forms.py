import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import normopt
from normopt import PID, FixedOrder, Problem, Tunable, synthesize, tune
from tests.support import (
    assert_admissible,
    assert_same_response,
    assert_sound,
    both_domains,
    both_norms,
    loops,
    margin,
    s,
    seeds,
    slycot_norm,
    two_nodes,
)

SCALAR = Problem.disturbance_attenuation(1 / (s - 1))
LAGS = ct.ss([[-1, 0.3], [0.2, -0.5]], np.eye(2), np.diag([1e3, 1]), 0)


def tracking(G=LAGS, pattern=((1, 0), (0, 1)), period=0):
    G, w1 = (ct.c2d(ct.ss(own), period) if period else own for own in (G, (s / 2 + 1) / (s + 0.01)))
    return Problem.mixed_sensitivity(G, pattern, w1=w1, w2=0.2)


def test_a_static_state_feedback_is_the_regulator():
    A, B = np.array([[0, 1], [2, -1]]), np.array([[0], [1]])
    P = ct.ss(A, np.c_[np.eye(2), B], np.r_[np.eye(3, 2), np.eye(2)], np.outer(np.eye(5)[2], [0, 0, 1]))
    design = tune(Problem(P, 2, 1), "h2", FixedOrder(0), tol=1e-7)
    np.testing.assert_allclose(design.controller.D, -ct.lqr(A, B, np.eye(2), 1)[0], rtol=1e-3)


def test_a_static_gain_at_a_kink_agrees_with_a_scalar_search():
    problem = Problem.disturbance_attenuation((3 - s) / (s * s + 0.4 * s + 1) / (s + 3), control_weight=2)
    best = minimize_scalar(lambda k: slycot_norm(problem.P.lft(ct.ss([], [], [], k)), "hinf"), bounds=(-0.9, 0.5))
    assert tune(problem, "hinf", FixedOrder(0), tol=1e-4).norm == pytest.approx(best.fun, rel=1e-4)


@both_norms
@seeds(2)
def test_a_higher_order_is_never_worse_and_none_beats_the_bound(seed, norm):
    problem = loops(2 + 5 * seed, discrete=True)
    designs = [tune(problem, norm, FixedOrder(order), tol=1e-2, starts=4) for order in (0, [0, 1], 1, 2)]
    for design, most in zip(designs, (0, 1, 2, 4), strict=True):
        assert_sound(design, norm)
        assert design.order <= most
    norms = np.array([design.norm for design in designs])
    assert (norms[1:] <= 1.01 * norms[:-1]).all()
    assert norms.min() >= tune(problem, norm, tol=1e-2).lower_bound


@pytest.mark.parametrize("period", [0, 0.2])
@pytest.mark.parametrize(
    ("terms", "pattern"), [("P", np.eye(2)), ("PI", np.tri(2)), ("PD", np.eye(2)), ("PID", np.ones((2, 2)))]
)
def test_the_gains_are_the_controller(terms, pattern, period):
    design = tune(tracking(pattern=pattern, period=period), "hinf", PID(terms), starts=2)
    assert_admissible(design.problem.G, design.controller, pattern)
    # Slycot stops short on a peak as flat as a tuned one, so a scan helps it.
    loop = design.problem.P.lft(design.controller, 2, 2)
    scanned = ct.singular_values_response(loop, np.geomspace(1e-8, 15, 6000)).magnitude.max()
    assert design.norm == pytest.approx(max(slycot_norm(loop, "hinf"), scanned), rel=1e-5)
    assert design.parameters["tf"].max() < 2e4  # the slowest pole is at 0.01
    kp, ki, kd, tf = (design.parameters[name] for name in ("kp", "ki", "kd", "tf"))

    def typed_in(x):
        x = (x - 1) / (period * x) if period else x
        return kp + ki / x + kd * x / (tf * x + 1)

    assert_same_response(design.controller, typed_in)
    assert [bool(gain.any()) for gain in (ki, kd, tf)] == ["I" in terms, "D" in terms, "D" in terms]
    assert not (np.array([kp, ki, kd, tf]) * (1 - pattern)).any()
    assert f"kp = [[{kp[0, 0]:.6g}" in str(design)


def test_pi_gains_agree_with_a_simplex_search():
    problem = tracking(1 / (s + 1) ** 3, None)
    design = tune(problem, "hinf", PID("PI"), tol=1e-4)
    best = minimize(
        lambda k: slycot_norm(problem.P.lft(ct.ss(k[0] + k[1] / s)), "hinf"), [1, 0.4], method="Nelder-Mead"
    )
    assert design.norm == pytest.approx(best.fun, rel=1e-3)
    assert tune(problem, "hinf", PID(filter_time=0.05), starts=2).parameters["tf"] == pytest.approx(0.05)


def test_what_a_finite_h2_norm_leaves_of_a_form():
    design = tune(Problem.disturbance_attenuation(1 / (s + 1) ** 2, noise=0.1), "h2", PID("PD"), starts=2)
    assert_sound(design, "h2")
    assert "feedthrough is held" in design.message
    for form in (FixedOrder(0), PID("P"), Tunable(lambda k: k, k=2.0)):
        with pytest.raises(normopt.InfeasibleError, match="feedthrough"):
            tune(SCALAR, "h2", form)


def test_integrators_that_cannot_all_settle_are_named():
    with pytest.raises(normopt.NotStabilizableError, match="1 integrators"):
        tune(tracking(s / (s + 1) ** 2, None), "hinf", PID("PI"))
    twins = tune(tracking(ct.combine_tf([[1 / (s + 1), 1 / (s + 2)]]), None), "hinf", PID("PI"), starts=2)
    assert twins.order == 1


def test_a_form_of_my_own_reaches_the_lqg_controller():
    design = tune(SCALAR, "h2", Tunable(lambda gain, pole: gain / (s + pole), gain=10.0, pole=0.0), tol=1e-7)
    assert design.parameters == pytest.approx({"gain": (1 + 2**0.5) ** 2, "pole": 1 + 8**0.5}, rel=1e-2)
    assert design.norm == pytest.approx(synthesize(SCALAR, "h2").norm, rel=1e-6)


def test_a_function_is_never_called_outside_its_bounds():
    seen = []

    def lag(k):
        seen.append(k.copy())
        return ct.ss(-k[1], 1, k[0], 0)

    design = tune(SCALAR, "h2", Tunable(lag, {"k": ([0, 1], [20, 2])}, k=[4, 2]), starts=3)
    best = minimize_scalar(lambda k: slycot_norm(SCALAR.P.lft(ct.ss(-2, 1, k, 0)), "h2"), bounds=(2.01, 20))
    assert design.norm == pytest.approx(best.fun, rel=1e-4)
    assert (np.min(seen, axis=0) >= [0, 1]).all()
    assert (np.max(seen, axis=0) <= [20, 2]).all()


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda k: {}[k], "raised KeyError"),
        (
            lambda k: np.eye(2) * k if k == 1 else ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0),
            "changed its order from 0 to 2",
        ),
        (lambda k: k * np.tri(2), r"breaks the pattern with u\[1\] <- y\[0\]"),
        (lambda k: k * np.eye(3), "no usable controller.*shape"),
        (lambda k: "fast", "no usable controller"),
    ],
)
def test_a_function_at_fault_is_named(function, words):
    with pytest.raises(normopt.InvalidProblemError, match=words):
        tune(two_nodes(False), "hinf", Tunable(function, k=1.0))


@pytest.mark.parametrize(
    "make",
    [
        lambda: FixedOrder(-1),
        lambda: FixedOrder(1.5),
        lambda: PID("ID"),
        lambda: PID("PI", 0.1),
        lambda: PID(filter_time=0),
        lambda: Tunable(abs),
        lambda: Tunable(abs, {"other": (0, 1)}, x=1),
        lambda: Tunable(abs, {"x": (2, 3)}, x=1),
        lambda: Tunable(abs, {"x": 2}, x=1),
    ],
)
def test_a_bad_form_is_refused(make):
    with pytest.raises(normopt.InvalidProblemError):
        make()


@pytest.mark.parametrize("form", [FixedOrder(1), PID(), Tunable(lambda k, a: k * (s + a) / s, k=1.0, a=0.1)], ids=str)
def test_the_result_is_no_worse_than_an_initial_controller_of_the_form(form):
    problem = tracking(1 / (s + 1) ** 3, None)
    first = tune(problem, "hinf", form, tol=1e-3, starts=3)
    for initial in (first, first.controller):
        assert tune(problem, "hinf", form, initial=initial, tol=0.3, starts=1).norm <= first.norm * (1 + 1e-7)


@both_domains
def test_a_form_keeps_its_decay(discrete):
    design = tune(two_nodes(discrete), "hinf", FixedOrder(1), decay=0.6, max_speed=None if discrete else 2, starts=3)
    assert margin(design.closed_loop) > 0.6
    assert discrete or abs(design.controller.poles()).max(initial=0) <= 2


def test_an_infinite_gain_is_not_chased_for_less_than_tol():
    problem = Problem.mixed_sensitivity(1 / (s + 1), w1=ct.combine_tf([[1 / (s + 1)], [0.1]]))
    design = tune(problem, "hinf", FixedOrder(0))
    assert design.norm < 0.101
    assert abs(design.controller.D).max() < 1e4


@pytest.mark.parametrize("form", [None, PID("PI")], ids=str)
def test_one_controller_for_several_plants(form):
    problems = [tracking(gain / (s + 1) ** 3, None) for gain in (0.6, 1, 1.6)]
    design = tune(problems, "hinf", form, constraints=[normopt.Hinf("z2") <= 0.5], starts=3)
    norms = [slycot_norm(problem.P.lft(design.controller), "hinf") for problem in problems]
    assert [model.norm for model in design.models] == pytest.approx(norms, rel=1e-6)
    assert (design.norm, design.problem) == (max(model.norm for model in design.models), problems[np.argmax(norms)])
    assert all(model.constraints[0].margin >= 0 and model.lower_bound > 0 for model in design.models)
    assert design.lower_bound == pytest.approx(max(model.lower_bound for model in design.models))
    assert design.norm < normopt.assess(problems, tune(problems[0], "hinf", PID("PI"), starts=2), "hinf").norm
    assert len(normopt.plot.step(design, outputs="z1").axes[0].lines) == 3
    assert len(normopt.plot.singular_values(design).get_legend().texts) == 3
    plt.close("all")
