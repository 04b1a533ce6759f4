import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import normopt
from normopt import (
    H2,
    PID,
    DiskMargin,
    FixedOrder,
    FrequencyData,
    GainMask,
    Hinf,
    InvalidProblemError,
    Problem,
    StepEnvelope,
    Unmodelled,
    assess,
    tune,
)
from tests.support import assert_admissible, both_domains, margin, random_stable, s, seeds

OMEGA = np.geomspace(1e-2, 1e2, 300)
G = ct.ss(2 / (s + 1) ** 3)
COUPLED = ct.ss([[-1, 0], [0, -0.5]], [[1, 0.4], [-0.3, 0.6]], np.eye(2), 0)
W1 = ct.ss((s / 2 + 0.2) / s)
PI = ct.ss(0.4 + 0.2 / s)


def measured(plant, omega=OMEGA, noise=0.0):
    values = plant(np.exp(1j * omega * plant.dt) if plant.dt else 1j * omega, squeeze=False)
    errors = np.random.default_rng(0).standard_normal((*values.shape, 2)) @ [1, 1j]
    return ct.frd(values * (1 + noise * errors), omega, plant.dt)


def tracking(plant, pattern=None, **options):
    return Problem.mixed_sensitivity(plant, pattern, w1=W1, w2=0.2, **options)


def test_the_figures_are_those_of_the_lines():
    shuffled = np.random.default_rng(0).permutation(OMEGA)
    design, exact = (assess(tracking(plant), PI, "hinf") for plant in (measured(G, shuffled), G))
    assert design.closed_loop.frdata == pytest.approx(exact.closed_loop(1j * OMEGA, squeeze=False))
    assert design.problem.P.frdata == pytest.approx(exact.problem.P(1j * OMEGA))
    assert design.problem.G.frdata.ravel() == pytest.approx(G(1j * OMEGA))
    assert design.norm == pytest.approx(np.linalg.norm(design.closed_loop.frdata, axis=0).max())
    assert design.measure(H2("y")) == pytest.approx(exact.measure(H2("y")), rel=0.01)
    ours, theirs = (each.stability_margins.inputs[0] for each in (design, exact))
    for name in ("disk", "gain_db", "phase_deg", "delay"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=2e-3)
    assert "from 0.01 to 100" in design.message
    assert "a real constant" in design.message


@seeds(40)
def test_no_unstable_loop_is_called_stable(seed):
    """The plants have any poles, and the controllers may have a slow integrator of either sign."""
    rng = np.random.default_rng(seed)
    size = 1 + seed % 2
    plant = random_stable(rng, 3, size, size, 0, feedthrough=False)
    poles = [[], [0.0], [0.3]][seed % 3]
    if poles:
        plant = plant + ct.ss(poles[0], rng.standard_normal((1, size)), rng.standard_normal((size, 1)), 0)
    problem = Problem.closed_loop(FrequencyData(measured(plant, np.geomspace(1e-3, 1e3, 1500), 1e-5), poles))
    optimal = normopt.synthesize(Problem.disturbance_attenuation(plant), "h2").controller
    slow = ct.ss(np.zeros((1, 1)), rng.standard_normal((1, size)), 1e-5 * rng.standard_normal((size, 1)), 0)
    for K in (optimal, -optimal, 4 * optimal, optimal + slow, optimal - slow):
        try:
            assess(problem, K, "hinf")
            verdict = "stable"
        except InvalidProblemError as error:
            verdict = "unstable" if "does not stabilize" in str(error) else "unknown"
        assert verdict in ("unknown", "stable" if margin(ct.feedback(plant, K)) > 0 else "unstable")
        assert K is not optimal or verdict == "stable"


@both_domains
def test_separate_loops_match_those_of_the_model(discrete):
    plant, w1 = (ct.c2d(each, 0.03) if discrete else each for each in (COUPLED, W1))
    problems = [
        Problem.mixed_sensitivity(each, np.eye(2), w1=w1, w2=0.4) for each in (measured(plant, noise=0.002), plant)
    ]
    design, exact = (tune(problem, "hinf", PID("PI"), starts=2) for problem in problems)
    assert_admissible(plant, design.controller, np.eye(2))
    assert design.norm == pytest.approx(exact.norm, rel=0.02)
    assert 0.45 < design.lower_bound < design.norm


def test_a_list_with_constraints_and_unmodelled_dynamics():
    problems = [tracking(measured(k * G), uncertainty=Unmodelled(0.1)) for k in (0.8, 1.2)]
    rules = [DiskMargin(phase_deg=40), GainMask((3, 30), 0.5, "u")]
    design = tune(problems, "hinf", PID("PI"), constraints=rules, starts=2)
    exact = assess(
        [tracking(k * G, uncertainty=Unmodelled(0.1)) for k in (0.8, 1.2)], design, "hinf", constraints=rules
    )
    assert (design.norm, design.robustness) == pytest.approx((exact.norm, exact.robustness), rel=3e-3)
    assert all(rule.margin > -1e-3 for rule in exact.constraints)


@pytest.mark.parametrize(
    ("plant", "poles"), [(1 / s**2, [0, 0]), (1 / (s - 1) / (s / 9 + 1), [1])], ids=["mass", "unstable"]
)
@pytest.mark.parametrize("norm", ["hinf", "h2"])
def test_a_plant_that_is_not_stable(plant, poles, norm):
    data = FrequencyData(measured(plant, np.geomspace(1e-3, 1e3, 600)), poles)
    design = tune(Problem.disturbance_attenuation(data), norm, FixedOrder(2), starts=2, tol=1e-2)
    exact = normopt.synthesize(Problem.disturbance_attenuation(plant), norm)
    assert_admissible(plant, design.controller, [[1]])
    assert design.lower_bound < design.norm == pytest.approx(exact.norm, rel=0.02)


def test_reduce_files_and_plots(tmp_path):
    data = FrequencyData(measured(G / s * 0.1), [0])
    short = assess(Problem.mixed_sensitivity(data, w1=0.5, w2=0.2), ct.ss((s + 30) / (s + 31)), "hinf").reduce(0)
    short.save(tmp_path / "design.npz")
    loaded = normopt.load_design(tmp_path / "design.npz")
    assert (loaded.order, loaded.norm, loaded.message) == (0, short.norm, short.message)
    assert loaded.problem.G.frdata == pytest.approx(data.frd.frdata)
    curve = normopt.plot.singular_values(loaded).lines[0]
    assert (curve.get_xdata()[[0, -1]], curve.get_ydata().max()) == (
        pytest.approx([0.01, 100]),
        pytest.approx(short.norm, rel=1e-3),
    )
    assert normopt.plot.margins(loaded).axes
    plt.close("all")


def with_lines(omega, values=None):
    return tracking(ct.frd(np.ones(len(omega)) if values is None else values, omega))


def on_data():
    return assess(tracking(measured(G)), PI, "hinf")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: with_lines([1, 2, 3, 3, 4, 5, 6, 7]), "3 are repeated"),
        (lambda: with_lines(np.arange(-1, 9)), "negative frequencies: -1"),
        (lambda: with_lines(np.arange(1, 10), [1] * 8 + [np.nan]), "NaN or infinity, at the frequencies 9"),
        (lambda: with_lines([1, 2]), "too few"),
        (lambda: tracking(measured(ct.c2d(G, 1))), "time bases"),
        (lambda: Problem.closed_loop(measured(ct.c2d(G, 1))), "Nyquist"),
        (lambda: FrequencyData(G), "control.frd"),
        (lambda: FrequencyData(measured(G), [-1]), "are stable"),
        (lambda: FrequencyData(measured(G), [1j]), "conjugate"),
        (lambda: FrequencyData(measured(G), "none"), "list of numbers"),
        (lambda: tracking(measured(G / s)), "unknown below 0.01"),
        (lambda: tracking(measured(G / s**2)), "declare each integrator"),
        (lambda: tracking(FrequencyData(measured(G), [0])), "its declared poles"),
        (lambda: tracking(measured(G, OMEGA[OMEGA > 2])), "unknown below 2"),
        (lambda: assess(tracking(measured(G, OMEGA[OMEGA < 0.2])), PI, "hinf"), "Measure above"),
        (
            lambda: assess(tracking(measured(G, np.append(OMEGA[OMEGA < 0.8], 4))), 3 + 0.2 / s, "hinf"),
            "between 0.7.* and 4",
        ),
        (lambda: tune(tracking(measured(G)), "hinf"), r"FixedOrder\(order\), PID"),
        (lambda: normopt.synthesize(tracking(measured(G)), "hinf"), "fixed form"),
        (lambda: tune(tracking(measured(G)), "hinf", PID(), decay=0.1), "no poles"),
        (lambda: assess(tracking(measured(G)), PI, "hinf", constraints=[StepEnvelope.peak([0, 9], 2)]), "over time"),
        (lambda: assess(tracking(measured(G)), PI, Hinf(), constraints=[GainMask((200, 300), 1)]), "no frequency"),
        (lambda: on_data().discretize(0.1), "over time"),
        (lambda: normopt.plot.step(on_data()), "over time"),
        (lambda: Problem(measured(COUPLED), 1, 1), "must be rational"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InvalidProblemError, match=words):
        call()
