"""A form that can serve is tuned, and a refusal claims a proof only where there is one."""

from contextlib import suppress

import control as ct
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import normopt
from normopt import PID, FixedOrder, InfeasibleError, Problem, Tunable, tune
from normopt.budget import Budget
from normopt.controller.check import Check
from normopt.tuning.structures.feasibility import require_stable_remainder
from normopt.tuning.structures.feedthrough import DirectPath, finite_h2_feedthroughs
from normopt.tuning.task import Task
from tests.support import margin, s, seeds

UNSTABLE = Problem.disturbance_attenuation(1 / (s - 1))


def h2_of(problem, K):
    """By a Lyapunov equation, once the feedthrough is seen to vanish."""
    loop = problem.P.lft(ct.ss(K), problem.ncon, problem.nmeas)
    assert abs(loop.D).max() <= 1e-9 * max(abs(ct.ss(K).D).max(), 1)
    assert margin(loop) > 0
    return np.sqrt(np.trace(loop.C @ ct.lyap(loop.A, loop.B @ loop.B.T) @ loop.C.T))


def shared_noise(pole=1.0, unit=1.0, leak=0.0):
    """One sensor reads the state and a noise. The other reads that noise in another unit, and `leak` of the control."""
    D = [[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, unit, unit * leak]]
    return Problem(ct.ss([[pole]], [[1, 0, 1]], [[1], [0], [1], [0]], D), 2, 1)


def regulator_cost(pole):
    return np.sqrt(pole + np.hypot(pole, 1))


@pytest.mark.parametrize(
    ("form", "unit", "leak"),
    [
        (FixedOrder(0), 1, 0),
        (FixedOrder(0), 1e-6, 0),
        (FixedOrder(1), 3e7, 0.3),
        (PID("P"), 7, 0.3),
        (Tunable(lambda k: k, k=[[-3.0, 1.0]]), 1, 0),
    ],
    ids=str,
)
def test_two_sensors_that_share_a_noise_give_the_state_feedback(form, unit, leak):
    problem = shared_noise(unit=unit, leak=leak)
    design = tune(problem, "h2", form, starts=3)
    assert h2_of(problem, design.controller) == pytest.approx(regulator_cost(1), rel=2e-4)
    for gain in (design.parameters[name] for name in {"kp", "k"} & set(design.parameters)):
        np.testing.assert_allclose(gain, design.controller.D, rtol=1e-9)


def test_one_gain_cancels_the_noise_on_several_plants():
    problems = [shared_noise(1.0), shared_noise(0.5, leak=0.1)]
    design = tune(problems, "h2", FixedOrder(0), starts=3)
    assert max(h2_of(problem, design.controller) for problem in problems) == pytest.approx(regulator_cost(1), rel=2e-4)


def random_paths(rng, curved):
    """Paths that a known gain cancels, in wild units, with D12 and D21 short of rank or close to it."""
    p, m = rng.integers(1, 4, 2)
    pattern = rng.random((p, m)) < 0.75
    D, paths = rng.standard_normal((p, m)) * pattern, []
    controls, measurements = (10 ** rng.uniform(-1, 1, count) for count in (p, m))
    for _ in range(rng.integers(1, 3)):
        D12, D21 = rng.standard_normal((rng.integers(1, 4), p)), rng.standard_normal((m, rng.integers(1, 4)))
        D12[-1] = D12[0] + 10.0 ** rng.integers(-9, 1) * D12[-1]
        D12 *= 10 ** rng.uniform(-6, 6, (len(D12), 1))
        D21 *= 10 ** rng.uniform(-6, 6, D21.shape[1])
        D22 = 0.3 * curved * rng.standard_normal((m, p))
        D11 = -D12 @ np.linalg.solve(np.eye(p) - D @ D22, D) @ D21
        D12, D21, D22 = D12 * controls, measurements[:, None] * D21, measurements[:, None] * D22 * controls
        paths.append(DirectPath(D11, D12, D21, D22, abs(D11), abs(D12)))
    return paths, pattern


@pytest.mark.parametrize("curved", [False, True])
@seeds(3)
def test_feedthroughs_that_cancel_by_construction_are_found(seed, curved):
    rng, claims = np.random.default_rng(seed), []
    for _ in range(15):
        paths, pattern = random_paths(rng, curved)
        try:
            feedthroughs = finite_h2_feedthroughs(paths, pattern, Budget())
        except InfeasibleError as error:
            claims.append(error.proven)
            continue
        D = feedthroughs.completed(feedthroughs.base + 1e-4 * rng.standard_normal(pattern.shape) * pattern)
        assert not D[~pattern].any()
        for path in paths:
            Q = np.linalg.solve(np.eye(len(D)) - D @ path.D22, D)
            terms = abs(path.D11) + abs(path.D12) @ abs(Q) @ abs(path.D21)
            assert abs(path.D11 + path.D12 @ Q @ path.D21).max() <= 1e-9 * terms.max()
    assert len(claims) <= curved
    assert not any(claims)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("conflict", "proven"), [(0.5, True), (1e-8, False)])
def test_plants_that_need_different_feedthroughs(conflict, proven, unit):
    problems = [
        Problem(ct.ss(-1, [[1, 1]], [[unit], [1]], [[unit * D11, unit], [1, 0]]), 1, 1) for D11 in (0.5, 0.5 + conflict)
    ]
    with pytest.raises(InfeasibleError, match="feedthrough") as caught:
        tune(problems, "h2", FixedOrder(1))
    assert caught.value.proven == proven
    assert ("proves nothing" in str(caught.value)) != proven


@pytest.mark.parametrize("form", [FixedOrder(0), PID("P")], ids=str)
def test_a_static_gain_on_a_noisy_sensor_is_zero_or_impossible(form):
    design = tune(Problem.disturbance_attenuation(1 / (s + 1)), "h2", form, starts=2)
    assert design.norm == pytest.approx(np.sqrt(0.5))
    assert "nothing to tune" in design.message
    for problem in (UNSTABLE, Problem.disturbance_attenuation(1 / s)):
        with pytest.raises(InfeasibleError, match="does not stabilize") as caught:
            tune(problem, "h2", form)
        assert caught.value.proven


def test_noises_that_differ_only_by_rounding_prove_nothing():
    D = [[0, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1 + 1e-11, 0]]
    with pytest.raises(InfeasibleError, match="proves nothing") as caught:
        tune(Problem(ct.ss(1, [[1, 0, 0, 1]], [[1], [0], [1], [0]], D), 2, 1), "h2", FixedOrder(0))
    assert not caught.value.proven


@pytest.mark.parametrize(
    ("form", "name"),
    [
        (Tunable(lambda b, k, a: (b * s + k) / (s + a), b=1.0, k=6.0, a=4.0), "b"),
        (Tunable(lambda b, k, a: (b * s + k) / (s + a), {"b": (0, 1)}, b=0.0, k=6.0, a=4.0), "b"),
        (Tunable(lambda k, lead, lag: k * (lead * s + 1) / (lag * s + 1), k=2.0, lead=0.5, lag=0.2), "lead"),
        (Tunable(lambda kp, kd, lag: kp + kd * s / (lag * s + 1), kp=2.0, kd=0.5, lag=0.2), "kd"),
    ],
    ids=["free", "on its bound", "time constants", "two terms that cancel"],
)
def test_a_tunable_that_is_strictly_proper_for_some_parameters_reaches_the_lqg_controller(form, name):
    design = tune(UNSTABLE, "h2", form, tol=1e-3, starts=2)
    lqg = (1 + 2**0.5) ** 2 / (s + 1 + 8**0.5)
    assert h2_of(UNSTABLE, form.function(**design.parameters)) == pytest.approx(h2_of(UNSTABLE, lqg), rel=1e-3)
    assert f"finite, by {name}." in design.message


def test_a_tunable_whose_bounds_keep_its_feedthrough_is_refused_without_a_proof():
    form = Tunable(lambda b, a: (b * s + 6) / (s + a), {"b": (0.5, 2)}, b=1.0, a=4.0)
    with pytest.raises(InfeasibleError, match="proves nothing") as caught:
        tune(UNSTABLE, "h2", form)
    assert not caught.value.proven


def test_integral_action_alone_under_an_h2_norm():
    problem = Problem.disturbance_attenuation(1 / (s + 1), noise=0.1, control_weight=0.1)
    best = minimize_scalar(lambda ki: h2_of(problem, ki / s), bounds=(0.01, 50))
    assert tune(problem, "h2", PID("I"), starts=2).norm == pytest.approx(best.fun, rel=2e-4)
    with pytest.raises(InfeasibleError, match="no feedthrough") as caught:
        tune(Problem(ct.ss(-1, [[1, 1]], [[1], [1]], [[0.5, 1], [1, 0]]), 1, 1), "h2", PID("I"))
    assert caught.value.proven


@pytest.mark.parametrize("form", [PID("PD"), FixedOrder(0)], ids=str)
def test_a_form_without_an_integrator_is_refused_unless_the_plant_has_one(form):
    w1 = (s / 2 + 0.3) / s
    with pytest.raises(InfeasibleError, match="w1") as caught:
        tune(Problem.mixed_sensitivity(1 / (s + 1), w1=w1, w2=0.1), "hinf", form)
    assert caught.value.proven
    # The second loop disturbs the first one's integrator, which then leaves an offset.
    G = ct.ss([[0, 0.2], [0, -1]], np.eye(2), np.eye(2), 0)
    with pytest.raises(InfeasibleError, match="proves nothing") as caught:
        tune(Problem.mixed_sensitivity(G, np.eye(2), w1=w1, w2=0.1), "hinf", form)
    assert not caught.value.proven


def test_each_station_may_hold_one_of_the_integrators():
    """The first station reads both errors, but has room for only one."""
    G = ct.ss(-np.diag([1.0, 2]), np.eye(2), [[1, 0.3], [0, 1]], 0)
    problem = Problem.mixed_sensitivity(G, [[1, 1], [0, 1]], w1=(s / 2 + 0.3) / s, w2=0.3)
    design = tune(problem, "hinf", FixedOrder(1), starts=2)
    np.testing.assert_allclose(design.controller.poles(), [0, 0], atol=1e-12)
    assert margin(ct.feedback(G * design.controller, np.eye(2))) > 0
    with pytest.raises(InfeasibleError, match="Allow 1 more") as caught:
        tune(problem, "hinf", FixedOrder([0, 2]))
    assert caught.value.proven


@pytest.mark.parametrize(
    "arguments",
    [
        {"form": FixedOrder(3000)},
        {"form": FixedOrder([10**30])},
        {"form": FixedOrder(np.array([1e300]))},
        {"form": Tunable(lambda k: k.sum(), k=np.ones(50_000))},
        {"form": Tunable(lambda k: ct.ss(-np.eye(400), np.ones((400, 1)), np.full((1, 400), k), 0), k=1.0)},
        {"starts": 10**12, "form": PID()},
        {"problem": [UNSTABLE] * 600, "memory_limit": 1e7},
    ],
    ids=["order", "list", "array", "parameters", "states of a Tunable", "starts", "plants"],
)
def test_a_size_past_the_memory_limit_is_refused_before_anything_is_allocated(arguments):
    with pytest.raises(normopt.InvalidProblemError, match=r"the limit of (0\.1|0\.01) GB. Use fewer"):
        tune(**{"problem": UNSTABLE, "norm": "hinf", "memory_limit": 1e8} | arguments)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_integrators_are_refused_only_where_the_static_gain_clearly_lacks_rank(unit):
    def problem(gap):
        G = ct.ss(-np.diag([1, 2]), [[1, unit], [1, unit * (1 + gap)]], np.eye(2), 0)
        return Problem.disturbance_attenuation(G)

    with pytest.raises(normopt.NotStabilizableError, match="rank 1"):
        tune(problem(0), "hinf", PID("I"), starts=1)
    with suppress(normopt.SolverError):  # the search may fail, which claims nothing
        tune(problem(2e-12), "hinf", PID("I"), starts=1)


def test_a_multiple_pole_that_rounding_scatters_proves_no_lack_of_decay():
    """All poles lie at -1, so the gain 0 has the decay. Computed, some lie near -0.98."""
    with pytest.raises(InfeasibleError, match="proves nothing") as caught:
        require_stable_remainder(
            Task.of(
                Check.of_norm(Problem.disturbance_attenuation(1 / (s + 1) ** 8), "h2").with_decay(0.999), 1e-2, Budget()
            ),
            FixedOrder(0),
        )
    assert not caught.value.proven
