import control as ct
import numpy as np
import pytest
import scipy.sparse

import normopt
from normopt import Problem, synthesize
from problems.plants import cascade, chain, five_by_five
from tests.support import assert_sound, both_norms, five, s, seeds, slycot_norm, time_out_after


@both_norms
@seeds(2)
def test_poles_over_eight_decades(seed, norm):
    G, pattern = cascade(np.random.default_rng(seed), [-1e-4, 4e-3, -0.2, -6, 250, -1e4])
    design = synthesize(Problem.disturbance_attenuation(G, pattern), norm)
    assert_sound(design, norm)
    assert design.status == "optimal"


@both_norms
@seeds(2)
def test_damping_of_one_in_ten_thousand(seed, norm):
    G, pattern = cascade(np.random.default_rng(seed), np.array([0.5, 1, 4, 20]) * (1j - 1e-4))
    design = synthesize(Problem.disturbance_attenuation(G, pattern), norm)
    assert_sound(design, norm)
    assert design.status == "optimal"


@both_norms
def test_a_static_plant(norm):
    """For y = u + d, the closed loop is [1, k; -k, k] / (1 + k): least in H2 at k = 1/3, in H-infinity at 1."""
    design = synthesize(Problem.disturbance_attenuation(ct.ss([], [], [], 1, True)), norm)
    assert design.norm == pytest.approx(np.sqrt(0.75 if norm == "h2" else 0.5), rel=design.tol)
    assert design.order == 0


@both_norms
def test_a_pattern_of_zeros_leaves_the_open_loop(norm):
    G = ct.ss(-np.diag([1, 2]), np.eye(2), [[1, 0], [1, 1]], 0)
    design = synthesize(Problem.disturbance_attenuation(G, np.zeros((2, 2))), norm)
    assert design.norm == pytest.approx(slycot_norm(G, norm))
    assert (design.status, design.order, design.controller.D.any()) == ("optimal", 0, False)


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.bool_, np.uint8, np.float32, scipy.sparse.csr_array])
def test_patterns_in_any_form(form):
    G, pattern = five_by_five(True, 2)
    assert (Problem.closed_loop(G, form(pattern)).pattern == pattern).all()


def test_inputs_are_left_alone():
    G, pattern = five_by_five(True)
    before = [array.copy() for array in (G.A, G.B, G.C, G.D, pattern)]
    synthesize(Problem.disturbance_attenuation(G, pattern), "hinf").reduce(tol=0.05)
    for array, copy in zip((G.A, G.B, G.C, G.D, pattern), before, strict=True):
        assert (array == copy).all()
        assert array.flags.writeable


@pytest.mark.parametrize("noise", [1, 0])
def test_whenever_time_runs_out_there_is_a_checked_design_or_an_error(monkeypatch, noise):
    problem, outcomes = Problem.disturbance_attenuation(*chain(3, False), noise=noise), set()
    for allowed in (0, 3, 8, 20, 35, 60):
        time_out_after(allowed, monkeypatch)
        try:
            design = synthesize(problem, "hinf", time_limit=1)
        except normopt.SolverError as error:
            outcomes.add("error" if "time_limit" in str(error) else error)
            continue
        assert_sound(design, "hinf")
        if design.status == "suboptimal":
            outcomes.add("design" if "time limit" in design.message else design.message)
    assert outcomes == {"error", "design"}


def test_what_cannot_fit_in_memory_is_refused():
    with pytest.raises(normopt.InvalidProblemError, match=r"GB.*memory_limit"):
        synthesize(five(True), "hinf", basis=normopt.FIR(10**7))
    with pytest.raises(normopt.InvalidProblemError, match="H-infinity problem would need"):
        synthesize(five(True), "hinf", basis=normopt.FIR(30), memory_limit=2e6)
    assert synthesize(five(True), "hinf", basis=normopt.FIR(30), memory_limit=2e8).status == "optimal"


def test_a_feedthrough_that_only_an_infinite_gain_cancels_is_refused():
    with pytest.raises(normopt.InfeasibleError, match=r"from d\[0\] to y\[0\]"):
        synthesize(Problem.disturbance_attenuation((s + 2) / (s + 1), control_weight=0, noise=0), "h2")
