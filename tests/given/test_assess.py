import control as ct
import numpy as np
import pytest

import normopt
from normopt import Hinf, InvalidProblemError, Problem, assess, synthesize
from tests.support import PAPER_G, PAPER_PATTERN, assert_same_response, assert_sound, both_norms, s, two_nodes


@both_norms
def test_a_given_gain_is_measured_and_bounded(norm):
    design = assess(two_nodes(), 0.8 * np.eye(2), norm)
    assert_sound(design, norm)
    assert (0.8 * np.eye(2) == design.controller.D).all()
    assert design.tighten().lower_bound == pytest.approx({"h2": 2.4073, "hinf": 2.4757}[norm], rel=1e-2)
    assert design.status == "suboptimal"


@pytest.mark.parametrize("whole", [False, True], ids=["design", "controller"])
def test_stations_that_share_an_unstable_mode(whole):
    problem = Problem.disturbance_attenuation(PAPER_G, PAPER_PATTERN)
    best = synthesize(problem, "h2")
    design = assess(problem, best.controller if whole else best, "h2")
    assert_sound(design, "h2")
    assert_same_response(design.controller, best.controller)
    assert (design.status, design.order) == ("optimal", best.order)


def test_a_transfer_matrix_with_integrators():
    K = ct.combine_tf([[2 + 0.5 / s, 0], [0, 2 + 1 / s]])
    assert_same_response(assess(two_nodes(False), K, "hinf").controller, K)


def test_a_broken_constraint_is_a_negative_margin_and_never_optimal():
    problem = two_nodes().with_pattern(None)
    best = synthesize(problem, "h2")
    broken, met = (assess(problem, best, "h2", constraints=[Hinf() <= level]) for level in (1, 100))
    assert broken.constraints[0].margin == pytest.approx(1 - best.measure("hinf"))
    assert (broken.status, met.status) == ("suboptimal", "optimal")
    assert "breaks a constraint" in broken.message


@pytest.mark.parametrize(
    ("K", "norm", "words"),
    [
        ([[2, 0], [0.1, 2]], "hinf", r"u\[1\] <- y\[0\]"),
        (-np.eye(2), "hinf", r"does not stabilize.*1\.3"),
        (2 * np.eye(2), "h2", "infinite"),
        (np.eye(3), "hinf", "shape"),
    ],
)
def test_an_unfit_controller_is_named(K, norm, words):
    with pytest.raises(InvalidProblemError, match=words):
        assess(two_nodes(False), K, norm)


def test_the_plant_that_it_does_not_stabilize_is_named():
    with pytest.raises(InvalidProblemError, match="plant 1"):
        normopt.assess([Problem.disturbance_attenuation(1 / (s - pole)) for pole in (1, 3)], 2, "hinf")
