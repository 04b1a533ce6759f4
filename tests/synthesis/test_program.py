import control as ct
import cvxpy as cp
import numpy as np
import pytest

import normopt
from normopt import FIR, H2, Hinf, Laguerre, Problem, Program, StepEnvelope, synthesize
from problems.plants import chain
from tests.specs.test_norms import loop_of, small
from tests.support import at, both_domains, slycot_norm


def basis_for(discrete):
    return FIR(8) if discrete else Laguerre(-1, 6)


@both_domains
def test_the_expressions_are_the_responses_of_the_designed_loop(discrete):
    G, pattern = chain(2, discrete)
    G = ct.ss(G.A, 30 * G.B, G.C / 30, 0, 0.5 * discrete)
    rng, times = np.random.default_rng(0), 0.5 * np.arange(12)
    program = Program(Problem.disturbance_attenuation(G, pattern), basis_for(discrete), tol=1e-7)
    signal, omega = rng.standard_normal((2, 12)), np.array([0, 0.7, 3])
    step, impulse = program.step_response(times), program.impulse_response(times, "y", "d[0]")
    forced, matrix = program.forced_response(times, signal, "u", "n"), program.frequency_response(0.7)
    single = program.frequency_response(omega, "u[1]", "d[0]")
    program.variable.value = 0.1 * rng.standard_normal(program.variable.size)
    design = program.design()
    loop, points = loop_of(design), np.exp(0.5j * omega) if discrete else 1j * omega
    close = {"atol": 1e-6}
    np.testing.assert_allclose(step.value, ct.step_response(loop, times).outputs.reshape(16, -1).T, **close)
    np.testing.assert_allclose(impulse.value, ct.impulse_response(loop[:2, 0], times).outputs[:, 0].T, **close)
    np.testing.assert_allclose(forced.value, ct.forced_response(loop[2:, 2:], times, signal).outputs.T, **close)
    np.testing.assert_allclose(matrix.value, at(loop, points[1]), **close)
    np.testing.assert_allclose(single.value, loop[3, 0](points), **close)
    np.testing.assert_allclose(program.coefficients.value[0], design.Q.D[pattern])


@both_domains
@pytest.mark.parametrize("objective", [H2(), Hinf()], ids=repr)
def test_the_cost_is_the_one_that_synthesize_minimizes(objective, discrete):
    program = Program(small(discrete), basis_for(discrete))
    value = program.solve(cp.Problem(cp.Minimize(program.cost(objective))))
    assert value == pytest.approx(synthesize(small(discrete), objective, basis=basis_for(discrete)).norm, rel=1e-3)
    assert program.design().norm == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_a_constraint_of_ones_own_holds_after_shortening(solver):
    program, times = Program(small(True), FIR(10)), np.arange(20)
    effort = program.step_response(times, "u[1]", "d[1]")
    cp.Problem(cp.Minimize(program.cost(H2())), [cp.abs(cp.diff(effort)) <= 0.3]).solve(solver)
    simulated = ct.step_response(loop_of(program.design())[3, 1], times).outputs
    assert abs(np.diff(simulated)).max() == pytest.approx(0.3, abs=2e-3)


def test_parameters_trace_a_curve_with_one_model():
    program, level, limit = Program(small(True), FIR(8)), cp.Parameter(), cp.Parameter()
    rules = program.require(Hinf() <= level, StepEnvelope.peak(range(15), limit, "y[0]", "d[0]"))
    model, costs = cp.Problem(cp.Minimize(program.cost(H2())), rules), []
    assert model.is_dpp()
    for level.value, limit.value in [(3, 2), (2.3, 1.5), (2.15, 1.3)]:
        program.solve(model)
        design = program.design()
        assert slycot_norm(loop_of(design), "hinf") <= level.value
        assert design.constraints[0].name == f"Hinf() <= {level.value:g}"
        assert ct.step_response(loop_of(design)[0, 0], range(15)).outputs.max() <= limit.value * 1.001
        costs.append(design.norm)
    assert costs == sorted(costs)
    level.value = 1
    with pytest.raises(normopt.InfeasibleError, match="proves nothing"):
        program.solve(model)


def test_no_design_comes_from_an_unsolved_model_or_a_broken_constraint():
    program = Program(small(True), FIR(6))
    with pytest.raises(normopt.InvalidProblemError, match="Solve a model first"):
        program.design()
    program.require(Hinf() <= 2.15)
    cp.Problem(cp.Minimize(program.cost(H2()))).solve("CLARABEL")
    with pytest.raises(normopt.SolverError, match=r"breaks Hinf\(\) <= 2.15"):
        program.design()
    assert program.design(constraints=[]).constraints == ()
