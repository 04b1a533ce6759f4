import control as ct
import numpy as np
import pytest

import normopt
from normopt import H2, Hinf, Problem, synthesize
from problems.plants import chain
from tests.support import assert_sound, both_norms, s

SINGULAR = Problem.disturbance_attenuation(1 / (s - 1) / (s + 2), noise=0)


def speed(design):
    return abs(np.linalg.eigvals(design.controller.A)).max(initial=0)


@both_norms
@pytest.mark.parametrize(
    "problem",
    [SINGULAR, Problem.disturbance_attenuation(*chain(3, False), control_weight=0.02, noise=0.02)],
    ids=["singular", "regular with a pattern"],
)
def test_the_cap_holds_and_the_bound_ignores_it(problem, norm):
    free, loose, tight = (synthesize(problem, norm, tol=1e-2, max_speed=cap) for cap in (None, 50, 4))
    for design, cap in ((loose, 50), (tight, 4)):
        assert_sound(design, norm)
        assert speed(design) <= cap
        assert design.lower_bound == pytest.approx(free.lower_bound)
    assert loose.norm <= 1.01 * tight.norm
    assert speed(tight.reduce(tol=0.1)) <= 4


def test_a_cap_that_is_not_reached_changes_nothing():
    assert str(synthesize(SINGULAR, "h2", max_speed=1e12)) == str(synthesize(SINGULAR, "h2"))


def test_with_constraints_a_basis_and_a_time_limit():
    problem = Problem.disturbance_attenuation(1 / (s - 1), noise=0.1)
    for options in ({"constraints": [Hinf("u") <= 1.3]}, {"basis": normopt.Laguerre(-30, 6)}, {"time_limit": 100}):
        assert speed(synthesize(problem, H2(), max_speed=9, **options)) <= 9


def test_reduce_slows_a_design_down():
    design = synthesize(SINGULAR, "h2")
    slow = design.reduce(max_speed=30)
    assert_sound(slow, "h2")
    assert speed(slow) <= 30 < speed(design)
    with pytest.raises(normopt.SolverError, match="more than tol"):
        design.reduce(max_speed=30, tol=1e-6)


def test_the_central_controller_loses_the_fast_pole_of_its_last_digit():
    G = ct.ss(np.diag([-0.02, -0.05]), [[0.08, 0.02], [0.03, 0.06]], np.eye(2), 0)
    design = synthesize(Problem.mixed_sensitivity(G, w1=(s / 2 + 0.05) / (s + 5e-5), w2=0.1), "hinf")
    assert design.status == "optimal"
    assert speed(design) < 20


def test_a_cap_that_cannot_hold_is_named():
    with pytest.raises(normopt.SolverError, match=r"max_speed above 0\.01"):
        synthesize(Problem.disturbance_attenuation(1 / (s - 1) ** 3), "h2", max_speed=0.01)
    with pytest.raises(normopt.InvalidProblemError, match="continuous time"):
        synthesize(Problem.disturbance_attenuation(*chain(2)), "h2", max_speed=1)
    with pytest.raises(normopt.InvalidProblemError, match="positive"):
        synthesize(SINGULAR, "h2", max_speed=0)
