import control as ct
import numpy as np
import pytest

import normopt
from normopt import (
    FIR,
    H2,
    PID,
    Damping,
    DiskMargin,
    FixedOrder,
    Hinf,
    InfeasibleError,
    InvalidProblemError,
    Problem,
    StepEnvelope,
    Tunable,
    assess,
    load_design,
    synthesize,
    tune,
)
from normopt.budget import Budget
from normopt.sweeps.keys import keys
from normopt.tuning.arguments import read_request
from normopt.tuning.optimizer.optimize import Evaluator
from normopt.tuning.searches.fixed_form import families
from normopt.tuning.searches.state import Plan
from normopt.tuning.task import Task
from problems.plants import hops, line, random_network
from tests.support import assert_sound, both_domains, random_stable, s, slycot_norm

CASCADE = ct.ss([[0.5, 0], [2, 0.3]], np.eye(2), np.eye(2), 0) * ct.append(*2 * [ct.ss(4 / (s + 4))])
COUPLED = ct.ss(ct.combine_tf([[2 / (5 * s + 1), 1.5 / (8 * s + 1)], [-1.5 / (6 * s + 1), 1.5 / (4 * s + 1)]]))
LATE = COUPLED * ct.append(*2 * [ct.ss((2 - s) / (2 + s))])
RINGING = Problem.mixed_sensitivity(1 / (s**2 + 0.02 * s + 1), w1=(s / 2 + 0.1) / s, w2=0.2)


def phases(design, side):
    """The phase that each loop's disk holds, from samples of G and K."""
    G, K = design.problem.G, design.controller
    omega = np.geomspace(1e-4, np.pi / G.dt if G.dt else 1e4, 4000)
    g, k = (np.moveaxis(S(np.exp(1j * omega * G.dt) if G.dt else 1j * omega, squeeze=False), -1, 0) for S in (G, K))
    L = k @ g if side == "inputs" else g @ k
    S = np.linalg.inv(np.eye(L.shape[1]) + L)
    return np.degrees(2 * np.arctan(0.5 / abs(np.einsum("fii->fi", S) - 0.5).max(axis=0)))


def least_phase(design):
    return min(*phases(design, "inputs"), *phases(design, "outputs"))


def cascade(discrete):
    G = CASCADE.sample(0.1) if discrete else CASCADE
    return Problem.disturbance_attenuation(G, np.tri(2))


@both_domains
@pytest.mark.parametrize("norm", ["h2", "hinf"])
def test_the_best_controller_with_a_pattern_and_a_margin(norm, discrete):
    problem = cascade(discrete)
    free = synthesize(problem, norm)
    wanted = least_phase(free) + 8
    design = synthesize(problem, norm, constraints=[DiskMargin(phase_deg=wanted)], tol=1e-2)
    assert_sound(design, norm)
    assert wanted <= least_phase(design)
    assert design.constraints[0].value == pytest.approx(2 * np.tan(np.radians(least_phase(design)) / 2), rel=1e-3)
    assert free.lower_bound * (1 - 1e-2) <= design.lower_bound
    assert design.status == "optimal" or norm == "hinf"


def test_no_tuned_controller_beats_the_bound():
    problem, rules = cascade(False), [DiskMargin(phase_deg=48)]
    convex = synthesize(problem, "h2", constraints=rules, tol=3e-3)
    rival = tune(problem, "h2", FixedOrder(3), constraints=rules, starts=2)
    assert least_phase(rival) >= 48
    assert synthesize(problem, "h2").norm * 1.003 < convex.lower_bound <= rival.norm


def test_the_builtin_solver_agrees_with_cvxpy():
    options = {"constraints": [DiskMargin(5)], "basis": FIR(12)}
    problem = Problem.disturbance_attenuation(CASCADE.sample(0.2), np.tri(2))
    ours, theirs = synthesize(problem, "h2", **options), synthesize(problem, "h2", solver="CLARABEL", **options)
    assert ours.norm == pytest.approx(theirs.norm, rel=2e-3)
    assert ours.stability_margins.inputs[0].disk_gain_db >= 5


@pytest.mark.parametrize("at", ["inputs", "outputs"])
def test_one_side_of_a_plant_that_is_not_square(at):
    G = ct.ss([[0.3, 1], [0, -0.5]], [[0], [1]], np.eye(2), 0)
    problem = Problem.disturbance_attenuation(G, noise=0.3)
    wanted = phases(synthesize(problem, "h2"), at).min() + 10
    design = synthesize(problem, "h2", constraints=[DiskMargin(phase_deg=wanted, at=at)], tol=1e-2)
    assert wanted <= phases(design, at).min() <= wanted + 1


def test_with_links_that_take_time():
    problem = Problem.disturbance_attenuation(line(3)[0], delays=hops(3))
    wanted = least_phase(synthesize(problem, "h2")) + 3
    design = synthesize(problem, "h2", constraints=[DiskMargin(phase_deg=wanted)], tol=1e-2)
    assert_sound(design, "h2")
    assert least_phase(design) >= wanted


@pytest.mark.parametrize(
    "form",
    [
        None,
        FixedOrder(2),
        PID("PI"),
        Tunable(lambda kp, ki: ct.ss(0 * np.eye(2), np.eye(2), np.diag(ki), np.diag(kp)), kp=[0.3, 0.3], ki=[0.1, 0.1]),
    ],
    ids=["convex", "order", "pi", "own"],
)
def test_with_integral_action_in_every_form(form):
    problem = Problem.mixed_sensitivity(LATE, None if form is None else np.eye(2), w1=(s / 2 + 0.3) / s, w2=0.1)
    design = tune(problem, "hinf", form, constraints=[DiskMargin(gain_db=6, phase_deg=62)], starts=2)
    assert 62 <= least_phase(design) <= 63
    assert abs(design.controller.poles()).min() < 1e-9


def test_a_lead_on_a_servo_that_supplies_the_integrator():
    problem = Problem.mixed_sensitivity(1 / (s**2 + s) * (4 - s) / (4 + s), w1=(s / 2 + 1) / s, w2=0.05)
    design = tune(problem, "hinf", PID("PD"), constraints=[DiskMargin(phase_deg=55), Damping(0.5)], starts=2)
    assert 55 <= least_phase(design) <= 56
    assert design.order == 1


def test_leads_on_two_servos_get_their_margin_at_the_outputs():
    G = ct.append(*2 * [ct.ss(1 / (s**2 + s))])
    problem = Problem.mixed_sensitivity(G, np.eye(2), w1=(s / 2 + 1) / s, w2=0.05)
    with pytest.raises(InfeasibleError, match='at="outputs"'):
        tune(problem, "hinf", PID("PD"), constraints=[DiskMargin(phase_deg=75)])
    assert least_phase(tune(problem, "hinf", PID("PD"), constraints=[DiskMargin(0, 75, at="outputs")], starts=2)) >= 75


@pytest.mark.parametrize("count", [2, 3])
def test_all_loops_together(count):
    gain = np.eye(count) + 0.8 * (np.eye(count, k=1) - np.eye(count, k=-1))
    G = ct.append(*count * [ct.ss(1 / (s + 1) ** 2)]) * gain
    problem = Problem.mixed_sensitivity(G, np.eye(count), w1=(s / 2 + 0.5) / s, w2=0.1)
    alone, together = (
        tune(
            problem, "hinf", PID("PI"), constraints=[DiskMargin(0, 50, at="inputs", together=each)], starts=1, tol=1e-3
        )
        for each in (False, True)
    )
    omega = np.geomspace(1e-2, 1e2, 200)
    assert ct.disk_margins(alone.controller * G, omega)[2] < 49.5
    assert 50 <= ct.disk_margins(together.controller * G, omega)[2] <= 50.5
    assert together.constraints[0].value == pytest.approx(together.stability_margins.all_inputs.disk, rel=1e-3)
    assert 0 < together.lower_bound <= alone.norm <= together.norm


@both_domains
def test_the_gradients_are_the_limits_of_differences(discrete):
    rng = np.random.default_rng(1)
    problem = Problem.disturbance_attenuation(0.5 * random_stable(rng, 4, 3, 2, 0.5 * discrete))
    for rule in (DiskMargin(3), DiskMargin(3, together=True), Damping(0.99), Damping(0.99, (0.01, 100))):
        task = Task.of(read_request(problem, "hinf", [rule], None)[0], 1e-2, Budget())
        family = families(task, FixedOrder(2), Plan())[-1]
        evaluate = Evaluator(task, family)
        points = filter(None, (evaluate(family.drawn(task, rng)) for _ in range(200)))
        point = next(point for point in points if len(point.rules.values))
        step = 1e-4 * abs(point.x) * rng.standard_normal(len(point.x))
        change = evaluate(point.x + step).rules.values.max() - evaluate(point.x - step).rules.values.max()
        assert change == pytest.approx(2 * point.gradients[1][point.rules.values.argmax()] @ step, rel=2e-2, abs=1e-9)


def test_a_margin_survives_reduce_discretize_and_files(tmp_path):
    design = synthesize(cascade(False), "h2", constraints=[DiskMargin(phase_deg=48)], tol=1e-2)
    short = design.reduce(tol=0.02)
    assert short.order < design.order
    assert least_phase(short) >= 48
    for period in (0.002, 0.1):
        sampled = short.discretize(period)
        assert sampled.constraints[0].value == pytest.approx(2 * np.tan(np.radians(least_phase(sampled)) / 2), rel=1e-3)
    assert sampled.constraints[0].margin < 0
    for each, name in ((short, "short.npz"), (sampled, "sampled.mat")):
        each.save(tmp_path / name)
        loaded = load_design(tmp_path / name)
        assert loaded.constraints[0] == pytest.approx(each.constraints[0])
        assert loaded.stability_margins.all_inputs.disk == pytest.approx(each.stability_margins.all_inputs.disk)


@pytest.mark.parametrize("w1", [(s / 2 + 0.3) / s, (s / 2 + 0.3) / (s + 0.01)], ids=["integrator", "lag"])
def test_the_sampled_margin_of_a_tracking_loop(w1):
    problem = Problem.mixed_sensitivity(LATE, np.eye(2), w1=w1, w2=0.1)
    K = ct.ss(np.zeros((2, 2)), np.eye(2), 0.1 * np.eye(2), 0.5 * np.eye(2))
    rules = [DiskMargin(3, at="inputs"), DiskMargin(3, at="outputs")]
    sampled = assess(problem, K, "hinf", constraints=rules).discretize(0.4)
    expected = [2 * np.tan(np.radians(phases(sampled, side).min()) / 2) for side in ("inputs", "outputs")]
    assert [rule.value for rule in sampled.constraints] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("design", [synthesize, lambda *given, **options: tune(*given, FixedOrder(1), **options)])
def test_a_margin_that_an_unstable_pole_and_zero_forbid(design):
    # S is 0 at the pole p and 1 at the zero z, so the disk is at most 2 (1 - r) / (1 + r), for r = sqrt(p / z).
    problem = Problem.disturbance_attenuation((s - 9) / ((s - 1) * (s + 2)))
    with pytest.raises(InfeasibleError, match=r"disk margin of at most 1, which holds 53\.1 degrees") as caught:
        design(problem, "h2", constraints=[DiskMargin(phase_deg=60)])
    assert caught.value.proven
    assert caught.value.constraints == ("DiskMargin(phase_deg=60)",)


def damping_of(G, K):
    poles = ct.feedback(G, K).poles().astype(complex)
    poles = np.log(poles[abs(poles) > 1e-9]) / K.dt if K.dt else poles
    return -poles.real / abs(poles), abs(poles)


@both_domains
def test_a_pid_may_not_cancel_a_resonance(discrete, tmp_path):
    G, w1 = ct.ss(RINGING.G), ct.ss((s / 2 + 0.1) / s)
    problem = Problem.mixed_sensitivity(G.sample(0.1), w1=w1.sample(0.1), w2=0.2) if discrete else RINGING
    assert damping_of(problem.G, tune(problem, "hinf", PID()).controller)[0].min() < 0.1
    design = tune(problem, "hinf", PID(), constraints=[Damping(0.3)])
    least = damping_of(problem.G, design.controller)[0].min()
    assert 0.3 <= least <= 0.31
    assert design.constraints[0].value == pytest.approx(least)
    design.save(tmp_path / "damped.npz")
    assert load_design(tmp_path / "damped.npz").constraints[0] == pytest.approx(design.constraints[0])
    if not discrete:
        sampled = design.discretize(0.05)
        assert sampled.constraints[0].value == pytest.approx(damping_of(sampled.problem.G, sampled.controller)[0].min())


def test_damping_at_free_order_within_a_band_and_beside_a_resonant_weight():
    G = 1 / (s**2 + 0.02 * s + 1) + 0.1 / (s**2 + 0.05 * s + 100)
    problem = Problem.mixed_sensitivity(G, w1=0.3 / (s + 0.1) + 0.01 / (s**2 + 0.01 * s + 0.25), w2=0.2)
    design = tune(problem, "hinf", constraints=[Damping(0.2, (0, 5))], starts=1)
    ratios, speeds = damping_of(G, design.controller)
    assert ratios[speeds <= 5].min() >= 0.2 > ratios.min()
    ratios, speeds = damping_of(G, design.reduce(tol=0.05).controller)
    assert ratios[speeds <= 5].min() >= 0.2
    assert design.lower_bound == pytest.approx(synthesize(problem, "hinf").lower_bound, rel=2e-3)


@pytest.mark.parametrize(
    "rule",
    [DiskMargin(phase_deg=60), Damping(0.7), Hinf("e") <= 1.2, StepEnvelope.overshoot(np.arange(40), 0.01, "y")],
    ids=["disk", "damping", "norm", "envelope"],
)
def test_a_constraint_on_one_plant_leaves_the_others_alone(rule, tmp_path):
    problems = [Problem.mixed_sensitivity(k / (s + 1) ** 3, w1=(s / 2 + 0.3) / s, w2=0.1) for k in (1.6, 1)]
    design = tune(problems, "hinf", PID("PI"), constraints=[rule.on_plant(1)], starts=3)
    alone = [assess(problem, design, "hinf", constraints=[rule]).constraints[0] for problem in problems]
    assert alone[0].margin < 0
    assert design.constraints[0][1:] == pytest.approx(alone[1][1:], abs=1e-6)
    assert design.constraints[0].name.endswith(".on_plant(1)")
    assert [len(model.constraints) for model in design.models] == [0, 1]
    assert "on plant 1" in str(design)
    design.save(tmp_path / "design.mat")
    assert load_design(tmp_path / "design.mat").constraints[0] == pytest.approx(design.constraints[0], abs=1e-9)
    assert len(design.discretize(0.05).constraints) == 1


def test_the_bound_of_a_plant_ignores_a_constraint_on_another():
    problem = cascade(False)
    best = synthesize(problem, "h2", constraints=[DiskMargin(phase_deg=48)], tol=1e-2)
    design = assess([problem] * 2, best, "h2", constraints=[DiskMargin(phase_deg=48).on_plant(1)])
    free, bound = (model.lower_bound for model in design.models)
    assert free == pytest.approx(synthesize(problem, "h2").norm, rel=1e-3)
    assert bound > 1.002 * free


def test_plant_0_is_the_only_plant():
    design = synthesize(cascade(True), "h2", constraints=[(H2("u") <= 100).on_plant(0)])
    assert design.constraints[0].name == "(H2(outputs='u') <= 100).on_plant(0)"


def test_a_checkpoint_tells_these_constraints_apart():
    rules = [DiskMargin(3), DiskMargin(0, 3), DiskMargin(3, at="inputs"), DiskMargin(3, together=True)]
    rules += [Damping(0.3), Damping(0.3, (0, 1)), Damping(0.3).on_plant(0), Damping(0.3).on_plant(1)]
    assert len({keys({"rule": rule}).key for rule in rules}) == len(rules)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: DiskMargin(-3), "gain_db must be a finite number that is not negative"),
        (lambda: DiskMargin(np.inf), "gain_db"),
        (lambda: DiskMargin(phase_deg=-1), "phase_deg"),
        (lambda: DiskMargin(phase_deg=np.nan), "phase_deg"),
        (lambda: DiskMargin(phase_deg=90), "below 90"),
        (lambda: DiskMargin(), "asks for nothing"),
        (lambda: DiskMargin(3, at="input"), '"inputs", "outputs" or "both"'),
        (lambda: DiskMargin(3, together="yes"), "True or False"),
        (lambda: Damping(0), "between 0 and 1"),
        (lambda: Damping(30), "between 0 and 1"),
        (lambda: Damping(0.3, (2, 1)), "band must be"),
        (lambda: Damping(0.3).on_plant(-1), "index of a plant"),
        (lambda: Damping(0.3).on_plant(0).on_plant(1), "for one plant already"),
        (lambda: synthesize(cascade(False), "h2", constraints=[DiskMargin(3, together=True)]), "not convex. Call tune"),
        (lambda: synthesize(RINGING, "hinf", constraints=[DiskMargin(3, together=True)]), "not convex. Call tune"),
        (lambda: synthesize(RINGING, "hinf", constraints=[Damping(0.3)]), "not convex. Call tune"),
        (lambda: synthesize(RINGING, "hinf", constraints=[DiskMargin(3).on_plant(1)]), "only one plant"),
        (lambda: tune([RINGING] * 2, "hinf", constraints=[DiskMargin(3).on_plant(2)]), "only 2 plants"),
        (lambda: normopt.Program(cascade(True), FIR(3)).require(DiskMargin(3)), "Use synthesize or tune"),
        (lambda: normopt.Program(cascade(True), FIR(3)).require(Damping(0.3)), "not convex"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InvalidProblemError, match=words):
        call()


def with_a_witness(seed):
    """A problem, a controller that was designed for other weights, and the margin that this controller has."""
    rng = np.random.default_rng(seed)
    G, pattern = random_network(rng, bool(seed % 2), nodes=int(rng.integers(1, 4)))
    weights = {"control_weight": 10 ** rng.uniform(-1, 1), "noise": 10 ** rng.uniform(-1, 1)}
    witness = synthesize(Problem.disturbance_attenuation(G, pattern, **weights), "h2")
    disk = min(loop.disk for loop in witness.stability_margins.inputs + witness.stability_margins.outputs)
    phase = min(np.degrees(2 * np.arctan(disk / 2)), 89) * (1 - 1e-6)
    return Problem.disturbance_attenuation(G, pattern), witness, DiskMargin(phase_deg=phase)


@pytest.mark.parametrize("seed", [*range(8), 230, 235])
def test_no_bound_or_proof_excludes_a_controller_that_has_the_margin(seed):
    problem, witness, rule = with_a_witness(seed)
    reached = slycot_norm(problem.P.lft(witness.controller, problem.ncon, problem.nmeas), "h2")
    design = synthesize(problem, "h2", constraints=[rule], tol=1e-2)
    assert design.lower_bound <= reached * (1 + 1e-6)
    assert least_phase(design) >= rule.phase_deg * (1 - 1e-2)
