import control as ct
import numpy as np
import pytest

import normopt
from normopt import Problem, synthesize
from problems.benchmarks.baselines import vectorized_h2
from problems.plants import chain, platoon, random_network, tree
from tests.support import (
    PAPER_G,
    PAPER_PATTERN,
    assert_same_response,
    assert_sound,
    both_domains,
    both_norms,
    five,
    network_problem,
    random_stable,
    s,
    seeds,
    slycot_norm,
)


@pytest.mark.parametrize(
    ("discrete", "links", "norm", "optimum", "digits"),
    [
        (True, 6, "h2", 6.726828, 2e-7),
        (True, 7, "h2", 5.669596, 2e-7),
        (False, 6, "h2", 7.215931, 2e-7),
        (False, 7, "h2", 6.266512, 2e-7),
        (True, 6, "hinf", 5.7843, 2e-5),
        (True, 7, "hinf", 4.8158, 2e-5),
    ],
)
def test_the_five_by_five_example(discrete, links, norm, optimum, digits):
    design = synthesize(five(discrete, links), norm)
    assert_sound(design, norm)
    assert design.status == "optimal"
    assert design.lower_bound * (1 - digits) <= optimum <= design.norm * (1 + digits)


@both_norms
def test_the_papers_example(norm):
    design = synthesize(Problem.disturbance_attenuation(PAPER_G, PAPER_PATTERN), norm)
    assert_sound(design, norm)
    assert design.status == "optimal"


def assert_brackets(design, exact):
    assert_sound(design, "h2")
    assert design.status == "optimal"
    assert design.lower_bound <= exact * (1 + 1e-9) <= design.norm * (1 + 2e-9)


@both_domains
@seeds(6)
def test_h2_matches_the_vectorized_riccati_solution(seed, discrete):
    exact = vectorized_h2(*random_network(np.random.default_rng(seed), discrete, dense=False))
    assert_brackets(synthesize(network_problem(seed, discrete), "h2"), exact)


@pytest.mark.parametrize(("G", "pattern"), [chain(4), tree(4, discrete=False), platoon(2)])
def test_h2_on_the_benchmark_families(G, pattern):
    assert_brackets(synthesize(Problem.disturbance_attenuation(G, pattern), "h2"), vectorized_h2(G, pattern))


@both_domains
@seeds(4)
def test_hinf_closes_its_gap_on_networks_with_feedthrough(seed, discrete):
    design = synthesize(network_problem(seed, discrete, feedthrough=True), "hinf")
    assert_sound(design, "hinf")
    assert design.status == "optimal"


@seeds(4)
def test_with_no_pattern_h2_gives_the_lqg_controller(seed):
    P = random_stable(np.random.default_rng(seed), 5, 5, 5, 0)
    P.D[:3, :3] = P.D[3:, 3:] = 0
    P.A[:] += 0.6 * np.eye(5)
    design = synthesize(Problem(P, 2, 2), "h2")
    assert design.order <= 5
    assert_same_response(design.controller, ct.h2syn(P, 2, 2))


@both_domains
def test_the_sdp_meets_the_riccati_optimum(discrete):
    riccati = synthesize(five(discrete, 7), "hinf", tol=1e-5)
    fitted = synthesize(five(discrete, 7), "hinf", basis=normopt.FIR(16) if discrete else normopt.Laguerre(-2, 12))
    assert riccati.order <= 5
    assert fitted.norm == pytest.approx(riccati.norm, rel=1e-3)


def test_hinf_matches_mixsyn():
    G, w1 = ct.ss(200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)), ct.ss((s / 1.5 + 10) / (s + 1e-3))
    theirs = ct.hinfsyn(Problem.mixed_sensitivity(G, w1=w1, w2=1).P, 1, 1)[1]
    design = synthesize(Problem.mixed_sensitivity(G, w1=w1, w2=1), "hinf")
    assert design.norm == pytest.approx(slycot_norm(theirs, "hinf"), rel=2e-3)


def test_a_feedthrough_that_the_controller_can_cancel():
    P = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 2, 1], [0, 1, 0.25]])
    design = synthesize(Problem(P, 1, 1), "h2")
    assert design.status == "optimal"
    assert design.controller.D[0, 0] == pytest.approx(-4)  # u = -2 w, while y = w + u / 4
    assert not design.closed_loop.D.any()


def test_a_feedthrough_that_it_cannot_cancel_is_named():
    with pytest.raises(normopt.InfeasibleError, match=r"from a\[0\] to y\[0\]"):
        synthesize(Problem.closed_loop(PAPER_G, PAPER_PATTERN), "h2")


@both_norms
def test_a_short_basis_is_suboptimal_and_its_bound_still_holds(norm):
    best, short = synthesize(five(True), norm), synthesize(five(True), norm, basis=normopt.FIR(2))
    assert_sound(short, norm)
    assert (short.status, short.basis) == ("suboptimal", normopt.FIR(2))
    assert "basis was fixed" in short.message
    assert short.lower_bound <= best.norm < short.norm


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"norm": "h3"}, "norm must be"),
        ({"tol": 0}, "tol"),
        ({"tol": 2}, "tol"),
        ({"time_limit": -1}, "time_limit"),
        ({"sparsity": "penalty"}, "sparsity"),
        ({"dcf": PAPER_G}, "DCF"),
        ({"problem": PAPER_G}, "Problem"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(normopt.InvalidProblemError, match=words):
        synthesize(**{"problem": five(True), "norm": "h2"} | arguments)


def test_a_basis_that_only_the_bound_needs_does_not_lengthen_the_controller():
    design = synthesize(Problem.disturbance_attenuation(*platoon(5)), "hinf")
    assert_sound(design, "hinf")
    assert design.status == "optimal"
    assert design.basis.size < design.history[-1].basis_size
    assert design.order <= 5 * 14  # from the last basis, it has about 95 states
