from dataclasses import replace

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import normopt
from normopt import (
    H2,
    PID,
    DeadTime,
    DiskMargin,
    FixedOrder,
    GainMask,
    Hinf,
    ImpulseEnvelope,
    InvalidProblemError,
    Problem,
    SteadyState,
    StepEnvelope,
    Tunable,
    Uncertain,
    Unmodelled,
    assess,
    tune,
)
from normopt.lti.analysis import simulation
from normopt.problem import true_G
from problems.benchmarks import verdicts
from problems.benchmarks.worst_cases import stable_system
from problems.plants import pade_model, wood_berry
from tests.support import assert_same_response, s, seeds, slycot_norm, wiring

W1 = (s / 2 + 0.1) / s
LAG = DeadTime(2 / (3 * s + 1), 1.5)
PI = 0.5 + 0.2 / s
OMEGA = np.append(np.geomspace(1e-5, 1, 2000), np.arange(1.001, 200, 0.005))


def tracking(G=LAG, pattern=None, **options):
    return Problem.mixed_sensitivity(G, pattern, w1=W1, w2=0.3, **options)


def loop_gain(G, K, omega=OMEGA):
    g = np.moveaxis(G.G(1j * omega, squeeze=False), -1, 0) * np.exp(-1j * omega[:, None, None] * G.dead_times)
    return g, np.moveaxis(K(1j * omega, squeeze=False), -1, 0)


def true_gains(G, K):
    g, k = loop_gain(G, K)
    S = np.linalg.inv(np.eye(g.shape[1]) + g @ k)
    return np.linalg.svd(np.concatenate([W1(1j * OMEGA)[:, None, None] * S, 0.3 * k @ S], axis=1), compute_uv=False)[
        :, 0
    ]


def is_stable(G, K):
    try:
        assess(Problem.closed_loop(G), K, "hinf")
    except InvalidProblemError as error:
        assert "does not stabilize" in str(error)  # noqa: PT017
        return False
    return True


@seeds(30)
def test_the_verdict_agrees_with_a_finely_sampled_loop(seed):
    assert verdicts.outcome(seed) in ("stable", "unstable", "judge unsure")


@pytest.mark.parametrize("omega", [0.3, 0.6, 0.9, 1.1])
def test_pi_loops_have_their_known_region(omega):
    """On its boundary the loop has a pole at j omega (Silva, Datta and Bhattacharyya, 2001)."""
    K = -(3j * omega + 1) * np.exp(1.5j * omega) / 2
    kp, ki = K.real, -omega * K.imag
    assert is_stable(LAG, kp + 0.9999 * ki / s)
    assert not is_stable(LAG, kp + 1.0001 * ki / s)
    assert is_stable(LAG, kp + 1e-7 / s)
    assert not is_stable(LAG, kp - 1e-7 / s)


def test_an_unstable_plant_has_a_range_of_gains():
    G = DeadTime(1 / (s - 1), 0.4)
    highest = np.hypot(1, brentq(lambda omega: np.arctan(omega) - 0.4 * omega, 1, 4))
    assert [is_stable(G, gain) for gain in (0.999, 1.001, 0.999 * highest, 1.001 * highest)] == [
        False,
        True,
        True,
        False,
    ]


def test_dead_times_can_split_a_pole():
    G = ct.ss(0.1, [[1, 1]], [[1], [1]], 0)
    counts = (
        len(true_G(Problem.closed_loop(DeadTime(G, times))).unstable_poles)
        for times in ([[0.1, 0.3], [0.7, 0.3]], [[0.1, 0.3], [0.7, 0.9]], [0.1, 0.3])
    )
    assert list(counts) == [2, 1, 1]


def test_the_figures_are_those_of_the_true_plant():
    design = assess(tracking(), PI, "hinf")
    assert design.norm == pytest.approx(true_gains(LAG, PI).max(), rel=1e-5)
    assert "true dead times" in design.message

    def L(omega):
        return LAG(1j * omega).item() * PI(1j * omega)

    energy = sum(quad(lambda w: abs(L(w) / (1 + L(w))) ** 2, a, b, limit=2000)[0] for a, b in ((0, 20), (20, 2000)))
    assert design.measure(H2("y")) == pytest.approx(np.sqrt((energy + 1 / 9 / 2000) / np.pi), rel=1e-4)
    assert design.measure(H2("u")) == np.inf
    margins = design.stability_margins.inputs[0]
    crossover, reversal = brentq(lambda w: abs(L(w)) - 1, 0.1, 1), brentq(lambda w: L(w).imag, 0.5, 1.5)
    phase = np.pi + np.angle(L(crossover))
    assert (margins.phase_deg, margins.delay) == pytest.approx((np.degrees(phase), phase / crossover))
    assert margins.gain_db == pytest.approx(-20 * np.log10(abs(L(reversal))))
    assert margins.disk == pytest.approx(1 / abs(1 / (1 + np.multiply(*loop_gain(LAG, PI))) - 0.5).max(), rel=1e-5)


def test_responses_over_time_follow_the_method_of_steps():
    """Under the gain 1/2, an integrator with the dead time 1 gives a polynomial in each unit of time."""
    loop = assess(Problem.mixed_sensitivity(DeadTime(1 / s, 1), w1=1), 0.5, "hinf").measured.loops[0]
    times = np.linspace(0, 4, 81)
    late = [np.maximum(times - k, 0) / 2 for k in (1, 2, 3)]
    errors = 1 - late[0] + late[1] ** 2 / 2 - late[2] ** 3 / 6
    assert simulation.step(loop.in_time, times)[:, 0, 0] == pytest.approx(errors, abs=1e-3)
    assert simulation.forced(loop.in_time, times, np.ones((81, 1)))[:, 0, 0] == pytest.approx(errors, abs=1e-3)
    smooth = abs(times - times.round()) > 0.01
    slopes = (-1.0 * (times > 1) + late[1] - late[2] ** 2 / 2) / 2
    assert simulation.impulse(loop.in_time, times)[smooth, 0, 0] == pytest.approx(slopes[smooth], abs=1e-4)


@pytest.mark.parametrize("times", [[[1, 3], [7, 3]], [[0.002], [2]], [0, 2.5]], ids=str)
def test_the_step_plot_agrees_with_a_long_pade_model(times):
    G, K = DeadTime(wood_berry().G, times), ct.append(ct.ss(0.2 + 0.01 / s), ct.ss(-0.03 - 0.004 / s))
    design, instants = assess(tracking(G), K, "hinf"), np.linspace(0, 100, 201)
    panels = normopt.plot.step(design, instants, outputs="y", inputs=0).axes
    pades = [
        [ct.ss(G.G[i, j]) * ct.ss(ct.tf(*ct.pade(time, 8 if time > 0.1 else 1))) for j, time in enumerate(row)]
        for i, row in enumerate(G.dead_times)
    ]
    model = np.kron(np.eye(2), [1, 1]) * ct.append(*pades[0], *pades[1]) * np.tile(np.eye(2), (2, 1))
    expected = ct.step_response(ct.feedback(model * K, np.eye(2))[:, 0], instants).outputs[:, 0]
    assert np.array([panel.lines[0].get_ydata() for panel in panels]) == pytest.approx(
        expected, abs=0.02
    )  # Pade's kinks
    assert normopt.plot.singular_values(design).lines[0].get_ydata().max() == pytest.approx(design.norm, rel=2e-3)
    assert normopt.plot.margins(design).axes
    plt.close("all")


@pytest.mark.parametrize("builder", [Problem.closed_loop, Problem.disturbance_attenuation, tracking])
def test_each_builder_takes_dead_time(builder):
    G = DeadTime(wood_berry().G, [[0.01, 0.03], [0.07, 0.03]])
    assert_same_response(builder(G).P, builder(pade_model(G, 4)).P, 1e-6)
    assert true_G(builder(DeadTime(G.G, 0))) is None


@pytest.mark.parametrize(
    "form",
    [PID("PI"), PID(), FixedOrder(2), Tunable(lambda k, t: k * (1 + 1 / (t * s)), k=0.1, t=3), None],
    ids=["PI", "PID", "FixedOrder", "Tunable", "free"],
)
def test_every_form_is_tuned_on_the_true_plant(form):
    design = tune(tracking(), "hinf", form, starts=2, tol=0.02)
    assert design.norm == pytest.approx(true_gains(LAG, design.controller).max(), rel=5e-4)
    assert 0.49 < design.lower_bound < design.norm < true_gains(LAG, PI).max()


def test_separate_loops_with_margins_and_a_mask():
    rules = [DiskMargin(phase_deg=40, together=True, at="inputs"), GainMask((1, np.inf), 0.3, "u")]
    design = tune(tracking(wood_berry(), np.eye(2)), "hinf", PID("PI"), constraints=rules, starts=2)
    g, k = loop_gain(wood_berry(), design.controller)
    assert (wiring(design.controller) == np.eye(2)).all()
    assert design.norm == pytest.approx(true_gains(wood_berry(), design.controller).max(), rel=1e-4)
    assert np.linalg.norm((k @ np.linalg.inv(np.eye(2) + g @ k))[OMEGA >= 1], 2, axis=(1, 2)).max() <= 0.3
    M = np.linalg.inv(np.eye(2) + k @ g)[::20] - np.eye(2) / 2
    mu = max(abs(np.linalg.eigvals(M * [1, np.exp(1j * turn)])).max() for turn in np.linspace(0, 2 * np.pi, 40))
    assert 1 / mu >= design.stability_margins.all_inputs.disk >= rules[0].disk


def test_limits_in_time_hold_for_the_true_dead_time():
    rules = [StepEnvelope.overshoot([0, 40], 0.02, "y"), ImpulseEnvelope.peak([0, 40], 1, "y"), SteadyState(0, "e")]
    problem = Problem.mixed_sensitivity(LAG, w1=(s / 2 + 0.5) / s)
    design = tune(problem, "hinf", PID("PI"), constraints=rules, starts=2)
    sampled = ct.c2d(ct.ss(LAG.G), 0.01) * ct.ss(ct.tf([1], [1] + [0] * 150, 0.01)) * ct.c2d(design.controller, 0.01)
    peak = ct.step_response(ct.feedback(sampled), np.arange(4000) / 100).outputs.max()
    assert 1.01 < peak < 1.025
    assert design.constraints[0].value == pytest.approx(peak, abs=4e-3)


@pytest.mark.parametrize("G", [1 / (s + 1), 1 / s, 1 / (s - 0.3)], ids=["stable", "integrating", "unstable"])
def test_h2_designs_agree_with_a_long_pade_model(G):
    late = DeadTime(G, 0.5)
    design = normopt.synthesize(Problem.disturbance_attenuation(late), "h2", tol=1e-2)
    model = Problem.disturbance_attenuation(pade_model(late, 6))
    best = normopt.synthesize(model, "h2").norm
    assert design.norm == pytest.approx(slycot_norm(model.P.lft(design.controller), "h2"), rel=2e-4)
    assert 0.995 * best < design.lower_bound <= best <= design.norm * (1 + 2e-4) <= 1.01 * best


@seeds(6)
def test_the_h2_bound_is_the_optimum_around_any_controller(seed):
    """Some plants have a light resonance, and the last two lack a penalty on the controls."""
    rng = np.random.default_rng(seed)
    size = 1 + seed % 2
    G = DeadTime(stable_system(rng, size, size, 0), rng.uniform(0.1, 0.5, (size, size)))
    options = {"control_weight": 0.3 * (seed < 4), "noise": 0.3}
    poor = assess(Problem.disturbance_attenuation(G, **options), 0.3 * stable_system(rng, size, size, 0, 2), "h2")
    long = normopt.problem.frame_of(poor.problem)
    best = normopt.synthesize(
        normopt.problem.with_G(long, replace(true_G(poor.problem), pade_order=8).model), "h2"
    ).norm
    assert poor.lower_bound <= best * (1 + 1e-6)
    assert seed >= 4 or poor.lower_bound > 0.97 * best


def test_an_integrating_plant_may_supply_the_integrator():
    G = DeadTime(1 / s, 1)
    design = tune(tracking(G), "hinf", PID("P"), starts=2)
    assert design.norm == pytest.approx(true_gains(G, design.controller).max(), rel=1e-4)


def test_unmodelled_dynamics_and_an_uncertain_dead_time():
    def late(time):
        return tracking(DeadTime(LAG.G, time), uncertainty=Unmodelled(0.2))

    design = tune(Uncertain(late, time=(0, 1.5)), "hinf", PID("PI"), starts=1)
    g, k = loop_gain(LAG, design.controller)
    worst = true_gains(LAG, design.controller) / (1 - 0.2 * abs(g * k / (1 + g * k)).ravel())
    assert design.worst_case == {"time": 1.5}
    assert worst.max() <= design.norm <= 1.003 * worst.max()
    assert len(normopt.plot.step(design, 20, outputs="y").axes[0].lines) > 12
    plt.close("all")


@pytest.mark.parametrize(
    "G",
    [
        ct.ss(wood_berry().G),
        ct.ss(0, [[1, 0.5]], [[1], [2]], 0),
        ct.ss(-1, [[1, 1]], [[1], [0.5]], np.full((2, 2), 0.01)),
    ],
    ids=["lags", "integrator", "feedthrough"],
)
def test_sampling_is_exact_for_a_fraction_of_a_period(G):
    times = np.array([[0.3, 1], [0, 1.75]])
    sampled = true_G(Problem.closed_loop(DeadTime(G, times))).sampled(0.5)
    instants = np.arange(12) / 2
    steps = simulation.step(sampled, np.arange(12.0))
    for (i, j), time in np.ndenumerate(times):
        fine = ct.step_response(G[i, j], np.arange(121) / 20).outputs
        exact = np.where(instants >= time, fine[np.round(20 * (instants - time)).astype(int).clip(0)], 0)
        assert steps[:, i, j] == pytest.approx(exact, abs=1e-9)


def test_reduce_discretize_and_files(tmp_path):
    design = assess(tracking(), ct.ss(PI * (s + 30) / (s + 31)), "hinf", constraints=[DiskMargin(3)])
    short = design.reduce(1)
    assert (short.order, short.norm) == (1, pytest.approx(true_gains(LAG, short.controller).max(), rel=1e-4))
    assert short.discretize(0.04).norm == pytest.approx(short.norm, rel=0.02)
    short.save(tmp_path / "design.mat")
    loaded = normopt.load_design(tmp_path / "design.mat")
    assert loaded.measure(Hinf("y")) == pytest.approx(short.measure(Hinf("y")))
    assert loaded.constraints[0].value == pytest.approx(short.constraints[0].value)
    assert true_G(loaded.problem).times == 1.5
    assert true_G(normopt.load_problem(tmp_path / "design.mat").with_pattern(None)).times == 1.5


def test_the_bound_of_a_long_sampled_dead_time_waits_for_tighten():
    design = assess(tracking(), PI, "hinf")
    assert design.discretize(0.5).lower_bound > 0.5
    fine = design.discretize(0.02)
    assert (fine.lower_bound, "tighten" in fine.message) == (0, True)


def test_an_undamped_plant():
    G = DeadTime(1 / (s**2 + 0.25), 0.3)
    design = tune(Problem.disturbance_attenuation(G), "hinf", FixedOrder(1), starts=2)
    model = Problem.disturbance_attenuation(pade_model(G, 5))
    assert design.norm == pytest.approx(slycot_norm(model.P.lft(design.controller), "hinf"), rel=1e-5)
    assert design.measure(H2(0, 0)) == pytest.approx(slycot_norm(model.P.lft(design.controller)[0, 0], "h2"), rel=1e-4)


def test_a_checkpoint_tells_dead_times_apart(tmp_path):
    def run(time):
        return normopt.sweep(
            lambda G: assess(tracking(G), PI, "hinf"), {"G": [DeadTime(LAG.G, time)]}, checkpoint=tmp_path / "c.db"
        )

    assert run(1)[0].design.norm == run(1)[0].design.norm
    with pytest.raises(InvalidProblemError, match="grid"):
        run(1.2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: DeadTime(LAG.G, -1), "cannot be negative"),
        (lambda: DeadTime(LAG.G, [1, 2]), "has the shape"),
        (lambda: DeadTime(LAG.G, np.nan), "NaN"),
        (lambda: DeadTime(2, 1), "StateSpace"),
        (lambda: DeadTime(ct.c2d(LAG.G, 1), 1), "continuous plant"),
        (lambda: Problem(DeadTime(tracking().P, 1), 1, 1), "must be rational"),
        (lambda: Problem.mixed_sensitivity(LAG, w1=ct.c2d(LAG.G, 1)), "time bases"),
        (lambda: assess(tracking(DeadTime((s + 1) / (s + 2), 1)), 2 + 1 / s, "hinf"), "never rolls off"),
        (lambda: assess(tracking(), 0.5, "hinf"), "must contain the poles"),
        (lambda: tune(tracking(), "hinf", PID(), decay=0.1), "infinitely many"),
        (lambda: tune(tracking(), "hinf", PID(), constraints=[normopt.Damping(0.3)]), "infinitely many"),
        (lambda: normopt.synthesize(tracking(), "hinf", basis=normopt.Laguerre(-1, 3)), "no use for basis"),
        (lambda: normopt.Program(tracking(), normopt.Laguerre(-1, 3)), "has dead time"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InvalidProblemError, match=words):
        call()


def test_synthesize_still_needs_a_convex_pattern():
    with pytest.raises(normopt.NotQuadraticallyInvariantError):
        normopt.synthesize(tracking(wood_berry(), np.eye(2)), "hinf")
