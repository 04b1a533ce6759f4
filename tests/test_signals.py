"""Any control or measurement can be an input or an output of a goal."""

import control as ct
import numpy as np
import pytest

import normopt
from normopt import Hinf, InvalidProblemError, Problem, assess, synthesize, tune
from tests.support import both_domains, s, slycot_norm

A, B, C = [[-1, 0.3], [0.6, 0.2]], [[1, 0, 0], [0.5, 0, 1]], [[1, 1], [0, 0], [0, -1]]
P = ct.ss(A, B, C, [[0, 0, 0], [0, 0, 1], [0, 0.1, 0]], inputs=["w", "n", "f"], outputs=["x", "cost", "gap"])


def loops(design):
    """From a signal that adds to the control or the measurement, to each of the two."""
    G, K = design.problem.G, design.controller
    S = ct.feedback(1, G * K)
    return {("f", "f"): S, ("gap", "gap"): S, ("f", "gap"): ct.feedback(K, G), ("gap", "f"): ct.feedback(G, K)}


@both_domains
def test_the_loops_own_signals_are_measured(discrete):
    design = synthesize(Problem(ct.c2d(P, 0.1) if discrete else P, 1, 1), "h2")
    for (output, source), loop in loops(design).items():
        assert design.measure(Hinf(output, source)) == pytest.approx(slycot_norm(loop, "hinf"), rel=1e-6)
    assert design.measure(Hinf(-1)) == design.measure(Hinf("cost"))
    assert len(normopt.plot.step(design, outputs=["f", "gap"], inputs="f").axes) == 2


@pytest.mark.parametrize("form", [None, normopt.FixedOrder(1)], ids=str)
def test_a_bound_on_the_sensitivity_of_a_generalized_plant(form, tmp_path):
    problem = Problem(P, 1, 1)
    assert synthesize(problem, "h2").measure(Hinf("f", "f")) > 1.1
    design = tune(problem, "h2", form, constraints=[Hinf("f", "f") <= 1.1], starts=2)
    assert slycot_norm(loops(design)["f", "f"], "hinf") <= 1.1 * (1 + design.tol)
    assert design.norm == pytest.approx(slycot_norm(P.lft(design.controller), "h2"), rel=1e-6)
    assert design.closed_loop.shape == (2, 2)
    assert design.problem.P.shape == P.shape
    design.save(tmp_path / "design.npz")
    assert str(normopt.load_design(tmp_path / "design.npz")) == str(design)
    sampled = design.discretize(0.01)
    assert sampled.constraints[0].value == pytest.approx(slycot_norm(loops(sampled)["f", "f"], "hinf"), rel=1e-6)


def test_a_load_on_a_tracking_loop():
    G = 1 / (s + 1) ** 2
    problem = Problem.mixed_sensitivity(G, w1=(s / 2 + 0.3) / s, w2=0.3)
    design = synthesize(problem, "hinf", constraints=[Hinf("y", "u") <= 0.4], tol=0.02)
    assert slycot_norm(ct.feedback(ct.ss(G), design.controller), "hinf") == pytest.approx(0.4, rel=0.03)


def test_a_load_that_excites_the_weight_is_refused():
    design = assess(Problem.mixed_sensitivity(1 / s / (s + 2), w1=1 / s, w2=0.1), 3, "hinf")
    with pytest.raises(InvalidProblemError, match="leaves to the plant"):
        design.measure(Hinf("y", "u"))
    assert len(normopt.plot.step(design, outputs="y").axes) == 1


def test_a_program_names_the_signals_that_it_has():
    program = normopt.Program(Problem(P, 1, 1), normopt.Laguerre(-1, 3))
    with pytest.raises(InvalidProblemError, match="among x, cost"):
        program.frequency_response(np.ones(1), "f")
