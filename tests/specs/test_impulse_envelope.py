"""`ImpulseEnvelope`, judged by python-control's own impulse response."""

import control as ct
import cvxpy as cp
import numpy as np
import pytest

import normopt
from normopt import H2, FixedOrder, ImpulseEnvelope, Problem, StepEnvelope, synthesize, tune
from normopt.budget import Budget
from normopt.tuning.arguments import read_request
from normopt.tuning.optimizer.optimize import Evaluator
from normopt.tuning.structures.family import Family
from normopt.tuning.task import Task
from tests.specs.test_norms import loop_of
from tests.support import both_domains, s

TIMES = 0.2 * np.arange(31)


def swinging(discrete):
    G = 4 / (s**2 + 0.4 * s + 4)
    return Problem.disturbance_attenuation(ct.c2d(G, 0.2) if discrete else G)


def simulated(design):
    """From the disturbance to the output."""
    times = (
        design.problem.dt * np.arange(round(6 / design.problem.dt) + 1)
        if design.problem.dt
        else np.linspace(0, 6, 3001)
    )
    return times, ct.impulse_response(loop_of(design)[0, 0], times).outputs


def tight_peak(problem):
    """A limit that the unconstrained optimum breaks."""
    return 0.95 * abs(simulated(synthesize(problem, "h2"))[1]).max()


@both_domains
@pytest.mark.parametrize("route", ["built in", "cvxpy", "tune"])
def test_a_peak_holds_at_all_times_and_is_reported_as_simulated(route, discrete):
    problem = swinging(discrete)
    limit = tight_peak(problem)
    rules = [ImpulseEnvelope.peak(TIMES, limit, "y", "d")]
    if route == "tune":
        design = tune(problem, "h2", FixedOrder(2), constraints=rules, starts=2)
    else:
        design = synthesize(problem, "h2", constraints=rules, solver="CLARABEL" if route == "cvxpy" else None)
    peak = abs(simulated(design)[1]).max()
    assert 0.98 * limit <= peak <= limit * (1 + design.tol)
    assert abs(design.constraints[0].value) == pytest.approx(peak, rel=1e-4)
    assert design.lower_bound <= design.norm


def test_the_optimum_and_its_bound_are_those_of_a_hand_written_model():
    problem, upper = swinging(True), np.where(TIMES < 1, np.inf, 0.05)
    design = synthesize(problem, "h2", constraints=[ImpulseEnvelope(TIMES, -upper, upper, "y", "d")])
    program = normopt.Program(problem, normopt.FIR(60))
    late = program.impulse_response(TIMES[TIMES >= 1], "y", "d")
    optimum = program.solve(cp.Problem(cp.Minimize(program.cost(H2())), [cp.abs(late) <= 0.05]))
    assert synthesize(problem, "h2").norm * 1.01 < design.lower_bound <= optimum * (1 + 1e-6)
    assert design.norm == pytest.approx(optimum, rel=3e-3)


@both_domains
def test_its_gradients_are_the_limit_of_differences(discrete):
    problem = swinging(discrete)
    check = read_request(problem, "hinf", [ImpulseEnvelope(TIMES[:6], -0.1, 0.2)], None)[0]
    task = Task.of(check, 1e-2, Budget())
    evaluate = Evaluator(task, Family.of(task, [1]))
    x, direction = np.array([0.02, 0.03, 0.04, 0.5 if discrete else -1]), np.array([1, -2, 0.5, 1])
    point, up, down = (evaluate(x + step * direction).rules for step in (0, 1e-6, -1e-6))
    up, down = (dict(zip(cuts.labels, cuts.values, strict=True)) for cuts in (up, down))
    kept = [k for k, label in enumerate(point.labels) if label in up and label in down]
    differences = [(up[label] - down[label]) / 2e-6 for label in point.labels[kept]]
    assert len(kept) > 30
    np.testing.assert_allclose((point.gradients() @ direction)[kept], differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_it_survives_a_file_and_sampling(suffix, tmp_path):
    problem = swinging(False)
    design = synthesize(problem, "h2", constraints=[ImpulseEnvelope.peak(TIMES, tight_peak(problem), "y", "d")])
    design.save(tmp_path / f"design{suffix}")
    loaded = normopt.load_design(tmp_path / f"design{suffix}")
    assert loaded.constraints[0].value == pytest.approx(design.constraints[0].value)
    sampled = loaded.discretize(0.02)
    assert abs(sampled.constraints[0].value) == pytest.approx(abs(simulated(sampled)[1]).max(), rel=1e-6)
    assert sampled.constraints[0].value == pytest.approx(design.constraints[0].value, rel=0.03)


def test_each_plot_draws_its_own_kind_of_envelope():
    rules = [ImpulseEnvelope.peak(TIMES, 7, "y", "d"), StepEnvelope.peak(TIMES, 9, "y", "d")]
    design = synthesize(swinging(True), "h2", constraints=rules)
    for draw, limit in ((normopt.plot.impulse, 7), (normopt.plot.step, 9)):
        lines = draw(design, outputs="y", inputs="d").axes[0].lines
        assert {abs(line.get_ydata()[0]) for line in lines if line.get_linestyle() == "--"} == {limit}


def test_a_checkpoint_tells_it_from_a_step_envelope(tmp_path):
    def design(rule):
        return synthesize(swinging(True), "h2", constraints=[rule])

    for kind in (StepEnvelope, ImpulseEnvelope):
        grid = {"rule": [kind.peak(TIMES, 9)]}
        if kind is StepEnvelope:
            normopt.sweep(design, grid, checkpoint=tmp_path / "sweep.db")
        else:
            with pytest.raises(normopt.InvalidProblemError):
                normopt.sweep(design, grid, checkpoint=tmp_path / "sweep.db")
