from concurrent.futures import ThreadPoolExecutor

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import normopt
from normopt import H2, L1, GainMask, Hinf, Problem, SteadyState, StepEnvelope, synthesize, tune
from normopt.budget import Budget
from normopt.controller.check import Check
from normopt.tuning.searches.starts import random_starts, stabilizing
from normopt.tuning.task import Task
from problems.plants import line
from tests.support import (
    assert_admissible,
    assert_sound,
    both_domains,
    both_norms,
    five,
    loops,
    margin,
    random_stable,
    seeds,
    slycot_norm,
    time_out_after,
    two_nodes,
)

TOL = {"h2": 1e-3, "hinf": 1e-2}


@both_norms
@both_domains
def test_separate_loops_on_a_coupled_plant_are_proven_optimal(discrete, norm):
    problem = two_nodes(discrete, control_weight=np.diag([1, 3]))
    design, central = tune(problem, norm), synthesize(problem.with_pattern(None), norm)
    assert_sound(design, norm)
    assert design.status == "optimal"
    assert "multipliers of the pattern" in design.message
    assert design.lower_bound > 1.01 * central.norm
    assert (design.Q, design.dcf, design.basis, design.parameters, design.models) == (None, None, None, {}, (design,))
    assert [(station.controls, station.measurements) for station in design.stations] == [((0,), (0,)), ((1,), (1,))]
    assert all(margin(station.filter) > 0 for station in design.stations)
    with pytest.raises(normopt.NotQuadraticallyInvariantError, match="call tune"):
        synthesize(problem, norm)


@both_norms
def test_the_optimum_of_a_decoupled_plant_is_reached_when_it_is_barely_coupled(norm):
    exact, design = (
        synthesize(loops(1, False, coupling=0), norm),
        tune(loops(1, False, coupling=1e-5), norm, tol=TOL[norm]),
    )
    assert design.lower_bound <= exact.norm * (1 + 1e-4)
    assert design.norm == pytest.approx(exact.norm, rel=TOL[norm])


@both_norms
@both_domains
def test_a_plant_that_is_not_square_with_a_feedthrough_and_an_unused_sensor(discrete, norm):
    G = 0.5 * random_stable(np.random.default_rng(4), 3, 4, 2, discrete or 0)
    P = Problem.disturbance_attenuation(ct.ss(G.A, G.B, G.C, 0, G.dt)).P
    P.D[-4:, -2:] = G.D
    design = tune(Problem(P, 4, 2, [[1, 1, 0, 0], [0, 0, 1, 0]]), norm, tol=5 * TOL[norm])
    assert_sound(design, norm)
    assert design.status == "optimal"


def test_a_feedthrough_is_cancelled_or_refused():
    P = two_nodes(False).P
    P.D[2, 2] = 0.5
    design = tune(Problem(P, 2, 2, np.eye(2)), "h2", tol=1e-3)
    assert_sound(design, "h2")
    assert design.controller.D[0, 0] == pytest.approx(-0.5)
    P.D[2, 3] = 0.5
    with pytest.raises(normopt.InfeasibleError, match="feedthrough") as caught:
        tune(Problem(P, 2, 2, np.eye(2)), "h2")
    assert caught.value.proven


def test_a_pattern_that_is_not_block_diagonal_lies_between_its_neighbours():
    G, own = line(4)
    near = own | np.eye(4, k=1, dtype=bool) | np.eye(4, k=-1, dtype=bool)
    designs = [
        tune(Problem.disturbance_attenuation(G, pattern), "h2", tol=1e-3, starts=2) for pattern in (own, near, None)
    ]
    assert_sound(designs[1], "h2")
    assert designs[0].lower_bound > designs[1].norm > designs[2].norm
    assert "nearest QI delays" in designs[1].message


def test_a_singular_problem():
    design = tune(two_nodes(False, noise=0), "h2", tol=1e-2, starts=2, time_limit=100)
    assert_sound(design, "h2", rel=1e-5)
    assert design.norm < 1.02 * tune(design.problem, "h2", normopt.FixedOrder(0), starts=2).norm


def test_an_invariant_pattern_takes_the_convex_route():
    design = tune(five(True), "h2")
    assert (design.norm, design.tol) == (synthesize(five(True), "h2", tol=1e-4).norm, 1e-4)
    assert design.Q is not None


def test_the_same_design_wherever_the_starts_run():
    problem = Problem.disturbance_attenuation(line(3)[0], [[1, 1, 0], [0, 1, 0], [0, 1, 1]])
    own = tune(problem, "h2", starts=4, seed=5)
    with ThreadPoolExecutor(2) as executor:
        others = [tune(problem, "h2", starts=4, seed=5, **where) for where in ({"workers": 2}, {"executor": executor})]
    assert own.status == "suboptimal"  # so every start ran
    for other in others:
        assert str(other) == str(own)
        np.testing.assert_allclose(other.controller.A, own.controller.A, rtol=1e-9)


def test_on_dask():
    from dask.distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        design = tune(
            two_nodes(), "h2", normopt.FixedOrder(0), starts=3, executor=client.get_executor(), time_limit=100
        )
    assert design.norm == tune(two_nodes(), "h2", normopt.FixedOrder(0), starts=3).norm


@pytest.mark.parametrize(
    ("discrete", "objective", "rule"),
    [
        (True, H2(), Hinf() <= 2.8),
        (True, Hinf("y") + 0.5 * H2("u"), L1("u") <= 4),
        (False, H2(), GainMask((1, 10), 0.55, "u", "n")),
        (False, Hinf(), StepEnvelope.peak(np.linspace(0, 20, 21), 1.2, "y", "d")),
        (False, H2(), SteadyState(0, "y[0]", "d[0]")),
    ],
    ids=repr,
)
def test_specifications(discrete, objective, rule):
    problem = two_nodes(discrete)
    design = tune(problem, objective, constraints=[rule], starts=3)
    assert_admissible(problem.G, design.controller, problem.pattern)
    assert design.norm == pytest.approx(design.measure(objective))
    assert design.constraints[0].margin >= -1e-8 - 1e-3 * abs(design.constraints[0].limit)
    assert design.gap < 0.25


def test_a_bound_on_the_peak_holds_by_slycot():
    design = tune(two_nodes(), H2(), constraints=[Hinf() <= 2.8], tol=1e-3, starts=2)
    assert slycot_norm(design.closed_loop, "hinf") <= 2.8
    assert 2.4 < design.lower_bound < slycot_norm(design.closed_loop, "h2") < 2.595


def test_an_infeasible_error_says_whether_it_is_proven():
    """The least peak is 2.358 with all links, and 2.476 with these."""
    for level, least in ((2.0, 2.3), (2.42, 2.42)):
        with pytest.raises(normopt.InfeasibleError) as caught:
            tune(two_nodes(), H2(), constraints=[Hinf() <= level], starts=1)
        assert caught.value.proven
        assert least < caught.value.lower_bound < 2.476
    with pytest.raises(normopt.InfeasibleError, match="proves nothing") as caught:
        tune(two_nodes(), H2(), normopt.FixedOrder(0), constraints=[SteadyState(0, "y[0]", "d[0]")], starts=2)
    assert (caught.value.proven, len(caught.value.constraints)) == (False, 1)


@pytest.mark.parametrize("pattern", [np.eye(2), None], ids=["diagonal", "all links"])
def test_decay_and_max_speed(pattern):
    design = tune(two_nodes(False).with_pattern(pattern), "h2", decay=1.5, max_speed=6, tol=1e-2, starts=2)
    assert_sound(design, "h2")
    assert margin(design.closed_loop) > 1.5
    assert abs(design.controller.poles()).max() <= 6
    assert margin(design.reduce(tol=0.2).closed_loop) > 1.5


@seeds(4)
def test_a_random_start_reaches_the_decay_without_passing_max_speed(seed):
    problem = two_nodes(False)
    task = Task.of(Check.of_norm(problem, "h2").with_max_speed(6).with_decay(1.5), 1e-2, Budget())
    controller, _ = stabilizing(task, next(random_starts(seed))(task), (seed,))
    K = task.checked(controller).controller
    K = ct.ss(K.A, K.B, K.C, K.D)
    assert margin(problem.P.lft(K)) > 1.5
    assert abs(K.poles()).max() <= 6


@seeds(2)
def test_the_result_is_no_worse_than_the_initial_controller(seed):
    problem = loops(seed, bool(seed))
    first = tune(problem, "h2", tol=1e-3)
    for initial in (first, first.controller):
        assert tune(problem, "h2", initial=initial, tol=0.2, starts=1).norm <= first.norm * (1 + 1e-12)


@pytest.mark.parametrize("form", [None, normopt.FixedOrder(1)], ids=str)
def test_whenever_time_runs_out_there_is_a_checked_design_or_an_error(monkeypatch, form):
    outcomes = set()
    for allowed in (0, 5, 15, 30, 50, 80, 130):
        time_out_after(allowed, monkeypatch)
        try:
            design = tune(two_nodes(), "hinf", form, time_limit=1)
        except normopt.SolverError as error:
            outcomes.add("error" if "time_limit" in str(error) else error)
            continue
        assert_sound(design, "hinf")
        outcomes.add("design" if "time limit" in design.message or design.status == "optimal" else design.message)
    assert "design" in outcomes
    assert outcomes <= {"error", "design"}


def test_sweeps_plots_and_the_bar(tmp_path, capsys):
    grid = {"form": [None, normopt.FixedOrder(0), normopt.PID("PI")]}
    tables = [
        normopt.sweep(
            lambda form: tune(two_nodes(), "h2", form, tol=1e-2, starts=2), grid, checkpoint=tmp_path / "points.db"
        )
        for _ in range(2)
    ]
    assert not any(tables[0].errors)
    assert list(map(str, tables[0].designs)) == list(map(str, tables[1].designs))
    for draw in ("step", "impulse", "singular_values", "patterns", "stations", "convergence", "sweep"):
        assert getattr(normopt.plot, draw)(tables[1]) is not None
    plt.close("all")
    tune(two_nodes(), "h2", progress=True)
    assert "norm 2.40" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"problem": []}, "empty"),
        ({"problem": [two_nodes(), two_nodes(False)]}, "dt=0"),
        ({"problem": [two_nodes(), two_nodes().with_pattern(None)]}, "another pattern"),
        ({"problem": [two_nodes(), five(True)]}, "5x5"),
        ({"problem": two_nodes().G}, "normopt.Problem"),
        ({"form": "PID"}, "form must be"),
        ({"form": normopt.FixedOrder([1, 2, 3])}, "2 stations"),
        ({"initial": np.ones((3, 3))}, "initial has shape"),
        ({"initial": ct.tf(1, [1, 1])}, "time bases"),
        ({"starts": 0}, "starts"),
        ({"seed": -1}, "seed"),
        ({"decay": 1}, "decay"),
        ({"max_speed": 5}, "continuous"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(normopt.InvalidProblemError, match=words):
        tune(**{"problem": two_nodes(), "norm": "h2"} | arguments)
