import numpy as np
import pytest

import normopt
from normopt import H2, Hinf, Problem, SteadyState, StepEnvelope, synthesize
from tests.support import assert_admissible, five, s, slycot_norm, two_nodes


def test_five_states_keep_an_active_bound_on_the_five_by_five_example():
    design = synthesize(five(True), H2(), constraints=[Hinf() <= 6])
    small = design.reduce(tol=0.01)
    assert_admissible(design.problem.G, small.controller, design.problem.pattern)
    assert small.order <= 5
    assert slycot_norm(small.closed_loop, "hinf") <= 6 * 1.001
    assert slycot_norm(small.closed_loop, "h2") <= 1.01 * design.norm


def test_active_step_limits_do_not_keep_the_states():
    problem = two_nodes(False).with_pattern(None)
    design = synthesize(problem, H2(), constraints=[StepEnvelope.peak(np.linspace(0, 20, 41), 0.8, "y", "d")])
    small = design.reduce(tol=0.05)
    assert small.order <= 4 < design.order
    assert small.constraints[0].margin > -1e-3


def test_the_constraint_in_the_way_is_named():
    problem = Problem.disturbance_attenuation(1 / (s + 1))
    design = synthesize(problem, "hinf", constraints=[SteadyState(0, "y", "d")])
    with pytest.raises(normopt.SolverError, match=r"order 0.*SteadyState"):
        design.reduce(0)
    assert design.reduce(tol=0.05).order == 1


def test_a_reduced_design_is_as_good_as_one_tuned_at_that_order():
    design = normopt.tune(two_nodes(), "h2")
    assert design.reduce(0).norm == pytest.approx(normopt.tune(two_nodes(), "h2", normopt.FixedOrder(0)).norm, rel=1e-3)
