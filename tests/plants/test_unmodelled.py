import control as ct
import numpy as np
import pytest

import normopt
from normopt import (
    H2,
    PID,
    DiskMargin,
    FixedOrder,
    GainMask,
    Hinf,
    InvalidProblemError,
    Problem,
    StepEnvelope,
    Tunable,
    Unmodelled,
    assess,
    tune,
)
from normopt.budget import Budget
from normopt.lti.system import System
from normopt.problem import lifted_controller
from normopt.tuning.arguments import read_request
from normopt.tuning.optimizer.optimize import Evaluator
from normopt.tuning.structures.family import Family
from normopt.tuning.task import Task
from problems.benchmarks import worst_cases
from problems.benchmarks.worst_cases import FREQUENCIES, response, worst_sensitivity
from tests.support import (
    arrays,
    assert_admissible,
    assert_late_enough,
    assert_same_response,
    both_domains,
    s,
    slycot_norm,
)

G = ct.ss(2 / (s + 1) ** 2)
COUPLED = ct.ss([[-1, 0], [0, -0.5]], [[1, 0.4], [-0.3, 0.6]], np.eye(2), 0)
W1, ERROR = ct.ss((s / 2 + 0.3) / s), ct.ss((s + 0.3) / (0.5 * s + 1))
PI = 0.6 + 0.3 / s


def timed(system, discrete, method="tustin"):
    return ct.c2d(system, 0.2, method) if discrete else system


def uncertain(plant=G, pattern=None, discrete=False, size=1, **options):
    error = Unmodelled(size * timed(ERROR, discrete))
    weights = {"w1": timed(W1, discrete), "w2": 0.1}
    return Problem.mixed_sensitivity(timed(plant, discrete, "zoh"), pattern, **weights, uncertainty=error, **options)


def single_loop(K, plant=G):
    """The sizes of S, K S and T, and of the weight times T."""
    L = (response(plant) * response(K)).ravel()
    S = 1 / (1 + L)
    return abs(S), abs(response(K).ravel() * S), abs(L * S), abs(response(ERROR).ravel() * L * S)


def closed_form(K, plant=G):
    """The worst Delta turns the loop gain straight towards -1."""
    S, KS, _, mu = single_loop(K, plant)
    return (np.hypot(abs(response(W1).ravel()) * S, 0.1 * KS) / (1 - mu)).max()


def assert_worst_gain(design, plant, discrete=False):
    items, w1 = [Unmodelled(timed(ERROR, discrete))], timed(W1, discrete)
    plant = timed(plant, discrete, "zoh")
    brute = worst_sensitivity(plant, design.controller, items, w1, 0.1, np.random.default_rng(0))
    assert brute <= design.norm <= 1.01 * brute
    assert_admissible(plant, design.controller, design.problem.pattern)


def test_one_loop_has_a_closed_form():
    design = assess(uncertain(), PI, "hinf")
    assert closed_form(PI) <= design.norm <= 1.003 * closed_form(PI)
    assert design.robustness == pytest.approx(1 / single_loop(PI)[3].max(), rel=1e-3)
    assert f"{design.robustness:.4g}" in design.message
    assert design.worst_case == {}


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7, 9, 10])
def test_no_drawn_delta_beats_the_worst_gain(seed):
    assert 0.95 < worst_cases.outcome(seed)[1] <= 1


@pytest.mark.parametrize("builder", [Problem.closed_loop, Problem.disturbance_attenuation])
@pytest.mark.parametrize("at", ["inputs", "outputs", "additive"])
def test_each_builder_puts_delta_around_g(builder, at):
    weight, Delta = np.array([[0.3, 0.1], [0, -0.2]]), np.array([[0.5, -0.4], [0.2, 0.7]])
    problem = builder(COUPLED, uncertainty=Unmodelled(weight, at, full=True))
    assert problem.uncertainty == ((2, 2),)
    assert_same_response(problem.P, builder(COUPLED).P)
    error = weight @ Delta
    plants = {"inputs": COUPLED * (np.eye(2) + error), "outputs": (np.eye(2) + error) * COUPLED}
    design = assess(problem, 0.5 * np.eye(2), "hinf")
    delta = System.static(Delta, False)
    loop = design.measured.loops[0].perturbed(design.goal.stability.delta.channel, delta).system[:4, :4]
    expected = builder(plants.get(at, COUPLED + error)).P.lft(design.controller)
    assert_same_response(ct.ss(loop.A, loop.B, loop.C, loop.D), expected)


def test_other_figures_are_those_of_the_nominal_plant():
    nominal = assess(Problem.mixed_sensitivity(G, w1=W1, w2=0.1), PI, "hinf")
    rules = [(Hinf("y") <= 3).on_plant(0), Hinf("y") <= 3, StepEnvelope.peak([0, 20], 2, "u"), DiskMargin(3)]
    design = assess(uncertain(), PI, "hinf", constraints=rules)
    S, _, T, mu = single_loop(PI)
    on_model, worst, peak, disk = (rule.value for rule in design.constraints)
    assert on_model == pytest.approx(T.max(), rel=1e-3)
    assert worst > 1.05 * on_model
    assert peak == pytest.approx(ct.step_response(ct.feedback(PI, G), np.linspace(0, 20, 2001)).outputs.max(), rel=1e-4)
    assert disk == pytest.approx(nominal.stability_margins.inputs[0].disk)
    assert design.stability_margins.inputs[0].phase_deg == pytest.approx(nominal.stability_margins.inputs[0].phase_deg)
    assert design.measure(H2("y")) == pytest.approx(nominal.measure(H2("y")))
    assert design.measure(Hinf("e", weight=2)) == pytest.approx(2 * (S / (1 - mu)).max(), rel=3e-3)
    assert_same_response(design.closed_loop, nominal.closed_loop)


def test_a_mask_holds_under_every_delta():
    design = tune(uncertain(), "hinf", PID("PI"), constraints=[GainMask((0, 0.1), 0.2, "e")], starts=2)
    S, _, _, mu = single_loop(design.controller)
    assert 0.19 < (S / (1 - mu))[FREQUENCIES <= 0.1].max() <= 0.2


@both_domains
@pytest.mark.parametrize("form", [PID("PI"), FixedOrder(2), None], ids=str)
def test_separate_loops_are_tuned_for_the_worst_gain(form, discrete):
    design = tune(uncertain(COUPLED, np.eye(2), discrete), "hinf", form, starts=1, tol=0.03)
    assert_worst_gain(design, COUPLED, discrete)
    by_hand = timed(ct.append(ct.ss(PI), ct.ss(PI)), discrete)
    assert 0.5 < design.lower_bound < design.norm < assess(design.problem, by_hand, "hinf").norm


def test_a_gain_is_the_best_of_a_sweep():
    gains = np.linspace(0.1, 1, 91)
    best = min(closed_form(gain * (1 + 0.5 / s)) for gain in gains)
    design = tune(uncertain(), "hinf", Tunable(lambda k: k * (1 + 0.5 / s), k=0.2), starts=1)
    assert design.norm == pytest.approx(best, rel=5e-3)


def test_a_free_order_beats_the_nominal_optimum_and_a_pi():
    design = tune(uncertain(), "hinf")
    assert design.norm == pytest.approx(closed_form(design.controller), rel=4e-3)
    assert design.norm < tune(uncertain(), "hinf", PID("PI")).norm
    assert design.norm < closed_form(normopt.synthesize(Problem.mixed_sensitivity(G, w1=W1, w2=0.1), "hinf").controller)


def test_delays_and_several_plants():
    design = tune([uncertain(k * G, None, True, delays=2) for k in (0.8, 1.2)], "hinf", PID("PI"), starts=2)
    assert_late_enough(design.controller, design.problem.delays)
    for model, k in zip(design.models, (0.8, 1.2), strict=True):
        assert_worst_gain(model, k * G, True)
    assert design.robustness == min(model.robustness for model in design.models)


def test_an_h2_design_is_robustly_stable_at_a_proven_price():
    problem = Problem.disturbance_attenuation(1 / (s + 1), control_weight=0.3, noise=0.3, uncertainty=Unmodelled(2))
    design = tune(problem, "h2", tol=1e-2)
    assert 0.95 < 2 * slycot_norm(ct.feedback(ct.ss(1 / (s + 1)) * design.controller), "hinf") < 1
    assert design.norm == pytest.approx(slycot_norm(problem.P.lft(design.controller), "h2"))
    assert design.gap < 0.03


@pytest.mark.parametrize("objective", [Hinf(), Hinf("e", weight=1 / (s + 1)) + H2("y")], ids=str)
def test_the_gradient_is_the_limit_of_differences(objective):
    check, tol, _ = read_request(uncertain(COUPLED), objective, (), None)
    task = Task.of(check, tol, Budget())
    family = Family.of(task, [0])
    x = family.near(task, lifted_controller(check.problem, arrays(ct.append(ct.ss(PI), ct.ss(PI)))), None)
    evaluate = Evaluator(task, family)
    step = 1e-4 * np.random.default_rng(0).standard_normal(len(x)) * abs(x).max()
    point = evaluate(x)
    slope = point.gradients[0][point.objective.values.argmax()] @ step
    assert (evaluate(x + step).value - evaluate(x - step).value) / 2 == pytest.approx(slope, rel=0.05)


def test_reduce_discretize_and_files_keep_delta(tmp_path):
    design = assess(uncertain(), ct.ss(PI * (s + 30) / (s + 31) * (s + 50) / (s + 48)), "hinf")
    short = design.reduce(1)
    assert short.order == 1
    assert short.norm == pytest.approx(closed_form(short.controller), rel=3e-3)
    sampled = short.discretize(0.01)
    assert (sampled.norm, sampled.robustness) == pytest.approx((short.norm, short.robustness), rel=0.02)
    for saved, suffix in ((short, "mat"), (sampled, "npz")):
        saved.save(tmp_path / f"design.{suffix}")
        loaded = normopt.load_design(tmp_path / f"design.{suffix}")
        assert (loaded.norm, loaded.robustness) == pytest.approx((saved.norm, saved.robustness))
        assert loaded.measure(Hinf("u")) == pytest.approx(saved.measure(Hinf("u")))
    with pytest.raises(InvalidProblemError, match=r"not robustly stable. period=[\d.]+ works"):
        design.discretize(4)


def test_a_fragile_controller_is_refused_with_its_robustness():
    robustness = 1 / (5 * single_loop(PI)[3].max())
    with pytest.raises(InvalidProblemError, match=f"robustness is {robustness:.2f}"[:-1]):
        assess(uncertain(size=5), PI, "hinf")


def test_too_much_uncertainty_is_refused_with_the_best_robustness():
    """T is 1 at an unstable pole, so no controller bears a relative error of 100%."""
    problem = Problem.mixed_sensitivity(1 / (s - 1), w1=0.5, w2=0.1, uncertainty=Unmodelled(2))
    with pytest.raises(normopt.InfeasibleError, match=r"limits the robustness to 0.5.* robustness of 0.[45]") as caught:
        tune(problem, "hinf", FixedOrder(0), starts=2)
    assert caught.value.proven


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Unmodelled(0.1, at="both"), "at must be"),
        (lambda: Unmodelled(0.1, full="yes"), "full must be"),
        (lambda: Problem.closed_loop(G, uncertainty=0.2), "must be Unmodelled"),
        (lambda: Problem.closed_loop(G, uncertainty=Unmodelled(1 / (s - 1))), "Unmodelled has a pole at 1"),
        (lambda: Problem.closed_loop(G, uncertainty=Unmodelled(np.eye(3))), "have 1 outputs"),
        (lambda: Problem.closed_loop(G, uncertainty=Unmodelled(ct.c2d(G, 1))), "different time bases"),
        (lambda: Problem.closed_loop(COUPLED[:, 0], uncertainty=Unmodelled(1, "additive")), "full=True"),
        (lambda: Problem(uncertain().P, 1, 1, uncertainty=[(1, 1)]), "do not fit"),
        (lambda: Problem(uncertain().P, 1, 1, uncertainty=(1, 1)), "rows, columns"),
        (lambda: Problem(uncertain().P, 1, 1, uncertainty=Unmodelled(1)), "for the builders"),
        (lambda: Problem(uncertain().P, 1, 1, uncertainty=[(0, 1)]), "at least 1"),
        (lambda: normopt.synthesize(uncertain(), "hinf"), "Call tune"),
        (lambda: normopt.Program(uncertain(), normopt.Laguerre(-1, 3)), "Call tune"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InvalidProblemError, match=words):
        call()
