import control as ct
import numpy as np
import pytest

from normopt import PID, FixedOrder, Hinf, Problem, Tunable, tune
from normopt.budget import Budget
from normopt.lti.arrays import largest_gains
from normopt.specs.sampled import interpolated_summits
from normopt.tuning.arguments import read_request
from normopt.tuning.optimizer.on_samples import SampledEvaluator
from normopt.tuning.optimizer.optimize import Evaluator
from normopt.tuning.searches.fixed_form import families
from normopt.tuning.searches.state import Plan
from normopt.tuning.structures.model_poles import tasks_for
from tests.support import both_domains, s, slycot_norm

COUPLED = ct.ss(ct.combine_tf([[2 / (5 * s + 1), 1 / (8 * s + 1)], [-1 / (6 * s + 1), 1.5 / (4 * s + 1)]]))
LAG = ct.append(ct.ss(1 / (s + 1)), ct.ss(1 / (s + 1)))


def problems_of_two_orders(discrete, w1):
    plants = [COUPLED, 1.2 * COUPLED * LAG]
    if discrete:
        plants, w1 = [G.sample(0.5) for G in plants], ct.ss(w1).sample(0.5)
    return [Problem.mixed_sensitivity(G, np.eye(2), w1=w1, w2=0.5) for G in plants]


def own_pi(dt):
    def loops(kp, ki):
        return ct.ss(np.eye(2) * bool(dt), np.eye(2) * (dt or 1), np.diag(ki), np.diag(kp), dt)

    return Tunable(loops, kp=[0.5, 0.5], ki=[0.1, 0.1])


@both_domains
@pytest.mark.parametrize("w1", [(s / 2 + 0.1) / s, (s / 2 + 0.1) / (s + 0.01)], ids=["integrator", "lag"])
@pytest.mark.parametrize("kind", ["order", "pid", "own"])
def test_samples_give_the_norm_of_slycot_and_its_gradient(kind, w1, discrete):
    problems = problems_of_two_orders(discrete, w1)
    form = {"order": FixedOrder(2), "pid": PID(), "own": own_pi(problems[0].dt)}[kind]
    check, tol, _ = read_request(problems, 2 * Hinf(), (), None)
    task = tasks_for(check, tol, Budget(), form, {})[0]
    family = families(task, form, Plan())[-1]
    evaluate = SampledEvaluator(Evaluator(task, family))
    rng = np.random.default_rng(0)
    points = filter(None, (evaluate(family.drawn(task, rng, 0.3)) for _ in range(300)))
    for _, point in zip(range(3), points, strict=False):
        K = task.checked(family.controller(point.x)).controller
        K = ct.ss(K.A, K.B, K.C, K.D, problems[0].dt)
        loops = [ct.minreal(problem.P.lft(K, 2, 2), 1e-7, verbose=False) for problem in problems]
        assert point.value == pytest.approx(2 * max(slycot_norm(loop, "hinf") for loop in loops), rel=5e-3)
        step = 1e-6 * abs(point.x) * rng.standard_normal(len(point.x))
        change = evaluate(point.x + step).value - evaluate(point.x - step).value
        slope = point.gradients[0][point.objective.values.argmax()]
        assert change == pytest.approx(2 * slope @ step, rel=2e-2, abs=1e-9 * point.value)
    assert task.samples


def test_samples_refuse_a_loop_that_is_unstable_on_one_plant():
    problems = [Problem.mixed_sensitivity(k / (s + 1) ** 3, w1=0.5, w2=0.1) for k in (1, 2)]
    check, tol, _ = read_request(problems, "hinf", (), None)
    form = Tunable(lambda k: k, k=1.0)
    task = tasks_for(check, tol, Budget(), form, {})[0]
    evaluate = SampledEvaluator(Evaluator(task, families(task, form, Plan())[-1]))
    assert evaluate(np.array([3.9])) is not None  # The second loop is stable up to a gain of 8 / 2.
    assert evaluate(np.array([4.1])) is None


@pytest.mark.parametrize("damping", [1e-4, 1e-2, 0.1])
def test_a_resonance_between_the_samples_is_not_missed(damping):
    def problem(w):
        G = 1 / (s + 1) + 20 * damping * w * s / (s**2 + 2 * damping * w * s + w**2) * (1 - s) / (1 + s) / 5
        return Problem.mixed_sensitivity(G, w1=0.5 / (s + 0.1), w2=0.05)

    problems = [problem(3.1), problem(3.3)]

    def worst(k):
        loops = [each.P.lft(ct.ss([], [], [], k), 1, 1) for each in problems]
        is_stable = all(loop.poles().real.max() < 0 for loop in loops)
        return max(slycot_norm(loop, "hinf") for loop in loops) if is_stable else np.inf

    design = tune(problems, "hinf", PID("P"))
    assert design.norm == pytest.approx(worst(design.parameters["kp"].item()), rel=1e-5)
    assert design.norm <= 1.01 * min(map(worst, np.linspace(0, 1, 201)))


def test_a_fine_tolerance_is_not_limited_by_the_lattice():
    problems = problems_of_two_orders(False, (s / 2 + 0.1) / (s + 0.01))
    on_samples = tune(problems, "hinf", PID("PI"), tol=1e-5, starts=1)
    never_binding = [Hinf() <= 100]  # A constraint is always evaluated exactly.
    exact = tune(problems, "hinf", PID("PI"), constraints=never_binding, initial=on_samples, tol=1e-3, starts=1)
    assert on_samples.norm == pytest.approx(exact.norm, rel=2e-5)


@pytest.mark.parametrize("shape", [(2, 2), (5, 2), (2, 3)])
def test_the_closed_form_of_the_largest_gain(shape):
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.uniform(-8, 8, (50, 1, shape[1]))
    stack = scales * (rng.standard_normal((50, *shape)) + 1j * rng.standard_normal((50, *shape)))
    assert largest_gains(stack) == pytest.approx(np.linalg.svd(stack, compute_uv=False)[:, 0], rel=1e-13)


def test_a_summit_on_a_plateau_stays_finite():
    summits, weights = interpolated_summits(np.array([[0.0, 1, 2]]), np.array([[1 + 1e-15, 1, 1]]))
    assert summits == pytest.approx([1])
    assert weights.sum() == pytest.approx(1)
