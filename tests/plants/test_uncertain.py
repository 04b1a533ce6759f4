import pickle
from concurrent.futures import ThreadPoolExecutor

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
    Hinf,
    InvalidProblemError,
    Problem,
    Uncertain,
    Unmodelled,
    assess,
    tune,
)
from problems.benchmarks import worst_cases
from tests.support import assert_admissible, both_domains, s, slycot_norm

W1 = ct.ss((s / 2 + 0.2) / s)
PI = ct.ss(0.4 + 0.2 / s)


def lags(gain=1.0, lag=1.0):
    return ct.ss(np.eye(3, k=-1) / lag - np.eye(3) / lag, np.eye(3, 1) / lag, gain * np.eye(1, 3, 2), 0)


def tracking(gain=1.0, lag=1.0, **options):
    return Problem.mixed_sensitivity(lags(gain, lag), w1=W1, w2=0.2, **options)


def ringing(speed, dt=0):
    """The resonance does most harm where it meets the controller's."""
    G = ct.ss([[0, speed], [-speed, -0.1 * speed]], [[0], [speed]], [[0.1, 0]], 0)
    return Problem.mixed_sensitivity(ct.c2d(G, dt) if dt else G, w1=1, w2=0.1)


def norm_at(problem, K, norm="hinf"):
    return slycot_norm(problem.P.lft(K), norm)


def test_the_ranges_and_the_problems():
    plants = Uncertain(tracking, gain=(1, 3), lag=[0.5, 1, 2])
    assert dict(plants.ranges) == {"gain": (1, 2, 3), "lag": (0.5, 1, 2)}
    assert plants.nominal.G.dcgain() == pytest.approx(2)
    assert plants.at(lag=2).G(1j) == pytest.approx(lags(2, 2)(1j))
    assert pickle.loads(pickle.dumps(Uncertain(lambda k: tracking(k), k=(1, 2)))).at(k=1).G.dcgain() == pytest.approx(1)


@pytest.mark.parametrize("seed", [2, 5, 8])
def test_no_drawn_parameter_beats_the_worst_case(seed):
    assert 0.97 < worst_cases.outcome(seed)[1] <= 1.01


def test_a_worst_case_inside_the_range():
    K = ct.ss(0.2 * s / (s**2 + 0.3 * s + 9))
    design = assess(Uncertain(ringing, speed=(1, 20)), K, "hinf")
    speeds = np.linspace(2, 4.5, 251)
    norms = [norm_at(ringing(speed), K) for speed in speeds]
    assert design.norm == pytest.approx(max(norms), rel=1e-3)
    assert design.worst_case["speed"] == pytest.approx(speeds[np.argmax(norms)], rel=0.02)
    assert "searched for, and is not proven" in design.message


def test_a_narrow_range_of_instability_is_found():
    def light(speed):
        return Problem.mixed_sensitivity(ct.ss([[0, speed], [-speed, -0.02]], [[0], [1]], [[0, 0.02]], 0), w1=1)

    K = ct.ss(-1.2 * 0.04 * s / (s**2 + 0.04 * s + 3.33**2))
    unstable = [speed for speed in np.linspace(3.2, 3.5, 301) if ct.feedback(light(speed).G, K).poles().real.max() > 0]
    assert 0 < np.ptp(unstable) < 0.04
    with pytest.raises(InvalidProblemError, match=r"not stabilize the plant at speed=3\.3"):
        assess(Uncertain(light, speed=(1, 4)), K, "hinf")


def test_each_figure_is_the_worst_on_its_own():
    design = assess(Uncertain(tracking, gain=(0.5, 1.5)), PI, "hinf", constraints=[Hinf("y") <= 2])
    low, high = (assess(tracking(gain), PI, "hinf") for gain in (0.5, 1.5))
    assert (design.norm, design.worst_case) == (pytest.approx(low.norm), {"gain": 0.5})
    assert design.constraints[0].value == pytest.approx(high.measure(Hinf("y")))
    plain = assess(Uncertain(tracking, gain=(0.5, 1.5)), PI, "hinf")
    assert plain.measure(H2("y")) == pytest.approx(high.measure(H2("y")))
    assert plain.stability_margins.inputs[0].gain_db == pytest.approx(20 * np.log10(ct.margin(lags(1.5) * PI)[0]))
    assert low.lower_bound <= design.lower_bound * 1.001


def test_tuning_matches_a_list_of_all_corners():
    plants = Uncertain(tracking, gain=(0.7, 1.4), lag=(0.6, 1.5))
    margin = DiskMargin(phase_deg=35)
    design = tune(plants, "hinf", PID("PI"), constraints=[margin], starts=2)
    corners = [tracking(gain, lag) for gain in (0.7, 1.4) for lag in (0.6, 1.5)]
    assert design.norm == pytest.approx(tune(corners, "hinf", PID("PI"), constraints=[margin], starts=2).norm, rel=0.01)
    assert design.stability_margins.inputs[0].disk_phase_deg >= 35 - 1e-3
    assert design.models[0].worst_case == pytest.approx({"gain": 1.05, "lag": 1.05})
    assert design.parameters["ki"] == pytest.approx(ct.minreal(s * design.controller, verbose=False).dcgain())
    assert 0.5 < design.lower_bound < design.norm


@both_domains
@pytest.mark.parametrize("form", [FixedOrder(2), None], ids=str)
def test_the_whole_range_is_served(form, discrete):
    plants = Uncertain(lambda speed: ringing(speed, 0.2 * discrete), speed=(1, 2))
    design = tune(plants, H2(weight=ct.c2d(1 / (s + 1), 0.2) if discrete else 1 / (s + 1)), form, starts=1, tol=0.02)
    weight = ct.ss(ct.c2d(1 / (s + 1), 0.2) if discrete else 1 / (s + 1))
    loops = [plants.at(speed=speed).P.lft(design.controller) for speed in np.linspace(1, 2, 41)]
    assert design.norm == pytest.approx(max(slycot_norm(loop * weight, "h2") for loop in loops), rel=2e-3)


def test_a_constraint_for_the_nominal_plant_alone():
    rule = DiskMargin(phase_deg=60).on_plant(0)
    design = tune(Uncertain(tracking, gain=(0.7, 1, 1.6)), "hinf", PID("PI"), constraints=[rule], starts=2)
    assert design.models[0].stability_margins.inputs[0].disk_phase_deg >= 60
    assert design.stability_margins.inputs[0].disk_phase_deg < 55
    with pytest.raises(InvalidProblemError, match="only one plant"):
        tune(Uncertain(tracking, gain=(1, 2)), "hinf", constraints=[DiskMargin(3).on_plant(1)])


def test_parameters_with_unmodelled_dynamics():
    def both(gain):
        return tracking(gain, uncertainty=Unmodelled(0.2))

    design = tune(Uncertain(both, gain=(0.7, 1.4)), "hinf", PID("PI"), starts=2)
    each = [assess(both(gain), design, "hinf") for gain in np.linspace(0.7, 1.4, 8)]
    assert design.norm == pytest.approx(max(other.norm for other in each), rel=3e-3)
    assert design.robustness == pytest.approx(min(other.robustness for other in each), rel=3e-3)


def test_an_executor_gives_the_same_design():
    plants = Uncertain(lambda gain: tracking(gain), gain=(0.7, 1.4))
    with ThreadPoolExecutor(2) as executor:
        remote = tune(plants, "hinf", PID("PI"), starts=2, executor=executor)
    assert remote.norm == tune(plants, "hinf", PID("PI"), starts=2).norm
    assert pickle.loads(pickle.dumps(remote)).measure(H2("y")) == remote.measure(H2("y"))


def test_reduce_discretize_and_files_keep_the_ranges(tmp_path):
    plants = Uncertain(tracking, gain=(0.5, 1.5))
    short = assess(plants, PI * ct.ss((s + 30) / (s + 31)), "hinf").reduce(1)
    each = [assess(tracking(gain), short, "hinf") for gain in np.linspace(0.5, 1.5, 5)]
    assert (short.order, short.norm) == (1, pytest.approx(max(other.norm for other in each), rel=2e-3))
    sampled = short.discretize(0.5)
    assert sampled.norm == pytest.approx(max(other.discretize(0.5).norm for other in each), rel=2e-3)
    assert "not proven" in sampled.message
    sampled.save(tmp_path / "design.npz")
    loaded = normopt.load_design(tmp_path / "design.npz")
    assert (loaded.norm, loaded.worst_case) == (sampled.norm, sampled.worst_case)
    assert [model.worst_case for model in loaded.models] == [model.worst_case for model in sampled.models]
    assert "was not saved" in loaded.message
    assert "was not saved" not in sampled.message
    for model in loaded.models:
        assert_admissible(model.problem.G, loaded.controller, [[1]])


def test_a_period_that_is_too_long_for_one_end():
    design = assess(Uncertain(tracking, gain=(0.2, 0.3, 4)), PI, "hinf")
    with pytest.raises(InvalidProblemError, match="too long"):
        design.discretize(6)


def test_a_sweep_over_uncertain_problems_resumes(tmp_path):
    grid = {"plants": [Uncertain(tracking, gain=(0.5, high)) for high in (1, 2)], "error": [Unmodelled(0.1)]}
    first = normopt.sweep(lambda plants, error: assess(plants, PI, Hinf("y")), grid, checkpoint=tmp_path / "c.db")
    again = normopt.sweep(lambda plants, error: 1 / 0, grid, checkpoint=tmp_path / "c.db")
    assert list(again["norm"]) == list(first["norm"])
    assert first[0].design.norm < first[1].design.norm


@both_domains
def test_the_plots_show_the_spread_and_the_worst_gain(discrete):
    plants = Uncertain(lambda gain: tracking(gain, uncertainty=Unmodelled(0.1)), gain=(0.5, 1, 1.5))
    design = assess(plants, PI, "hinf")
    design = design.discretize(0.1) if discrete else design
    times = np.arange(300) / 10
    bold, *faint = normopt.plot.step(design, times, outputs="y").axes[0].lines
    assert bold.get_ydata() == pytest.approx(ct.step_response(ct.feedback(lags() * PI), times).outputs, abs=0.02)
    assert len(faint) >= 12
    assert all(line.get_alpha() < 0.5 and abs(line.get_ydata()[-1] - 1) < 0.2 for line in faint)
    assert np.ptp([line.get_ydata()[50] for line in faint]) > 0.3
    lines = normopt.plot.singular_values(design, np.geomspace(1e-4, 10, 100)).lines
    worst = next(line for line in lines if line.get_label() == "worst gain")
    assert worst.get_ydata().max() == pytest.approx(design.norm, rel=5e-3)
    assert normopt.plot.margins(design).axes
    plt.close("all")


def test_a_design_is_checked_on_the_box_after_the_time_limit(monkeypatch):
    monkeypatch.setattr(normopt.budget.Budget, "is_spent", lambda self: self.seconds is not None and not self.reserved)
    design = tune(Uncertain(tracking, gain=(0.7, 1.4), lag=(0.6, 1.5)), "hinf", PID("PI"), time_limit=1000)
    corners = [tracking(gain, lag) for gain in (0.7, 1.4) for lag in (0.6, 1.5)]
    assert design.norm == pytest.approx(assess(corners, design, "hinf").norm, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Uncertain(tracking), "at least one parameter"),
        (lambda: Uncertain(tracking(), gain=(1, 2)), "needs a function"),
        (lambda: Uncertain(tracking, gain=(1, 1)), "is empty"),
        (lambda: Uncertain(tracking, gain=(2, 1)), "is reversed"),
        (lambda: Uncertain(tracking, gain=(1, 3, 2)), "outside its range"),
        (lambda: Uncertain(tracking, gain=1), r"\(low, high\)"),
        (lambda: Uncertain(tracking, gain=(1, np.inf)), "infinity"),
        (lambda: Uncertain(lags, gain=(1, 2)), "returned a StateSpace"),
        (lambda: Uncertain(ringing, sped=(1, 2)), "raised TypeError"),
        (lambda: Uncertain(tracking, gain=(1, 2)).at(lag=1), "no parameter lag"),
        (
            lambda: assess(Uncertain(lambda k: tracking(1 + 1 // int(k)), k=(0, 2)), PI, "hinf"),
            "k=0.*ZeroDivisionError",
        ),
        (
            lambda: assess(Uncertain(lambda k: ringing(1) if k else Problem.closed_loop(lags()), k=(0, 2)), 1, "hinf"),
            "signals",
        ),
        (lambda: assess(Uncertain(lambda k: ringing(1, 0 if k else 0.1), k=(0, 2)), 1, "hinf"), "time base"),
        (lambda: assess([Uncertain(tracking, gain=(1, 2))], PI, "hinf"), "Pass it alone"),
        (lambda: normopt.synthesize(Uncertain(tracking, gain=(1, 2)), "hinf"), "Call tune"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InvalidProblemError, match=words):
        call()
