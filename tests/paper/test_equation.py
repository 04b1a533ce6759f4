import control as ct
import numpy as np
import pytest

import normopt
from normopt import decoupled
from problems.plants import five_by_five, random_network
from tests.support import (
    PAPER_G,
    PAPER_PATTERN,
    POINTS,
    assert_admissible,
    assert_same_response,
    assert_sound,
    at,
    both_domains,
    both_norms,
    five,
    margin,
    random_in_pattern,
    random_stable,
    s,
    seeds,
    slycot_norm,
)


@both_domains
@seeds(10)
def test_every_stable_qs_gives_an_admissible_controller(seed, discrete):
    rng = np.random.default_rng(seed)
    G, pattern = random_network(rng, discrete, 4, feedthrough=seed % 2, cycles=True)
    dcf = normopt.dcf(G)
    youla, Qs = normopt.sparse_youla(dcf, pattern), random_in_pattern(rng, pattern, G.dt)
    assert margin(youla.Q0) > 0
    assert max(youla.residual(youla.Q0), youla.residual(youla.Q(Qs))) < 1e-8
    K = youla.controller(Qs)
    assert_admissible(G, K, pattern)
    assert_same_response(K, dcf.controller(youla.Q(Qs)), 1e-7)


@both_domains
@seeds(4)
def test_a_controller_from_another_route_is_recovered(seed, discrete):
    G, pattern = random_network(np.random.default_rng(seed), discrete)
    K = normopt.synthesize(normopt.Problem.disturbance_attenuation(G, pattern), "h2", tol=1e-2).controller
    dcf = normopt.dcf(G)
    youla = normopt.sparse_youla(dcf, pattern)
    assert youla.residual(dcf.parameter(K)) < 1e-8
    assert_same_response(dcf.controller(dcf.parameter(K)), K, 1e-7)
    assert_same_response(youla.controller(youla.parameter(K)), K, 1e-7)


@both_domains
def test_the_null_basis_is_stable_and_keeps_full_rank_at_the_unstable_poles(discrete):
    G, pattern = five_by_five(discrete, 4)
    youla = normopt.sparse_youla(normopt.dcf(G), pattern)
    basis = youla.null_basis
    assert margin(basis) > 0
    assert min(margin(youla.U**-1), margin(youla.Ut**-1)) > 0
    for x in (*POINTS, G.poles().real.max()):
        assert abs(at(youla.equation.coefficient, x) @ at(basis, x)).max() < 1e-9
        assert np.linalg.matrix_rank(at(basis, x), tol=1e-3) == pattern.sum()


def test_both_right_sides_agree_and_the_equation_measures_the_leak():
    dcf, x = normopt.dcf(PAPER_G), POINTS[0]
    equation, Q = normopt.SparsityEquation(dcf, PAPER_PATTERN), np.arange(6.0).reshape(2, 3)
    assert_same_response(equation.right_side("M X"), equation.right_side("Xt Mt"))
    mapped = at(normopt.feedback_map(dcf.G, dcf.controller(Q)), x)
    np.testing.assert_allclose(equation(Q, x), equation.Phi @ mapped.ravel(order="F"), atol=1e-10)
    assert equation.residual(Q) > 0.01


def test_what_leaves_the_pattern_is_refused():
    dcf = normopt.dcf(PAPER_G)
    youla = normopt.sparse_youla(dcf, PAPER_PATTERN)
    with pytest.raises(normopt.InvalidProblemError, match=r"Qs does not have the pattern.*\[0, 2\]"):
        youla.controller(np.ones((2, 3)))
    with pytest.raises(normopt.InvalidProblemError, match="K does not have the pattern"):
        youla.parameter(dcf.controller())


def test_the_decay_carries_over_to_the_solutions():
    youla = normopt.sparse_youla(normopt.dcf(PAPER_G, decay=2), PAPER_PATTERN)
    assert margin(youla.Q0) > 2
    assert_admissible(PAPER_G, youla.controller(), PAPER_PATTERN, decay=2)


@both_domains
@pytest.mark.parametrize("with_pattern", [False, True])
def test_model_matching_is_the_closed_loop(discrete, with_pattern):
    rng = np.random.default_rng(1)
    G, pattern = random_network(rng, discrete, feedthrough=True)
    problem = normopt.Problem.mixed_sensitivity(G, pattern, w1=random_stable(rng, 1, 1, 1, G.dt), w2=1e3)
    dcf = normopt.dcf(problem.G, pattern) if with_pattern else normopt.dcf(G, decay=0.1)
    T1, T2, T3 = normopt.model_matching(problem, None if with_pattern else dcf)
    Q = random_stable(rng, 2, G.ninputs, G.noutputs, G.dt)
    assert min(map(margin, (T1, T2, T3))) > 0
    # Factor by factor: Slycot loses eight digits in evaluating the product's realization.
    loop = problem.P.lft(dcf.controller(Q), G.ninputs, G.noutputs)
    assert_same_response(loop, lambda x: at(T1, x) + at(T2, x) @ at(Q, x) @ at(T3, x))


@both_domains
@both_norms
def test_the_optimum_does_not_depend_on_the_factorization(norm, discrete):
    problem = five(discrete, 3)
    dcf, own = normopt.dcf(problem.G, decay=0.3), normopt.synthesize(problem, norm)
    design = normopt.synthesize(problem, norm, dcf=dcf)
    assert design.dcf is dcf
    assert normopt.SparsityEquation(dcf, problem.pattern).residual(design.Q) < 1e-8
    assert slycot_norm(problem.P.lft(dcf.controller(design.Q), 5, 5), norm) == pytest.approx(own.norm, rel=own.tol)


def test_the_basis_spans_the_q_of_a_factorization_that_has_the_pattern():
    problem = five(True)
    design = normopt.synthesize(problem, "h2", dcf=normopt.dcf(problem.G, problem.pattern), basis=normopt.FIR(25))
    assert design.status == "optimal"
    assert not np.linalg.matrix_power(design.Q.A, 24).any()


def test_the_factorization_of_another_plant_is_refused():
    with pytest.raises(normopt.InvalidProblemError, match="not a factorization of this problem"):
        normopt.synthesize(five(True), "h2", dcf=normopt.dcf(-five(True).G))


def deadbeat(G):
    """Nilpotent and upper triangular, so that the factors do not have a lower triangular pattern."""
    nilpotent = 0.3 * np.eye(G.nstates, k=1)
    return normopt.dcf(G, state_gain=G.A - nilpotent, observer_gain=(G.A - nilpotent) @ np.linalg.inv(G.C))


def test_equality_constraints_with_a_deadbeat_factorization_reach_the_optimum():
    problem = five(True)
    dcf = deadbeat(problem.G)
    equation = normopt.SparsityEquation(dcf, problem.pattern)
    design = normopt.synthesize(problem, "h2", dcf=dcf, sparsity="equality", basis=normopt.FIR(30), tol=1e-7)
    assert_sound(design, "h2")
    assert design.status == "optimal"
    assert design.norm == pytest.approx(6.726828, abs=1e-6)
    assert equation.residual(design.Q) < 1e-10 < 1e-3 < equation.residual(0)


def test_equality_constraints_in_the_sdp():
    G = ct.ss([[1.5, 0], [1, 0.5]], np.eye(2), np.eye(2), 0, True)
    problem = normopt.Problem.disturbance_attenuation(G, np.tri(2))
    design = normopt.synthesize(problem, "hinf", dcf=deadbeat(G), sparsity="equality", basis=normopt.FIR(14))
    assert_sound(design, "hinf")
    assert design.norm == pytest.approx(normopt.synthesize(problem, "hinf").norm, rel=1e-3)


def test_equality_constraints_choose_a_basis_or_report_the_residual():
    problem = normopt.Problem.disturbance_attenuation(PAPER_G, PAPER_PATTERN)
    options = {"dcf": normopt.dcf(PAPER_G), "sparsity": "equality"}
    assert normopt.synthesize(problem, "h2", **options).norm == pytest.approx(90.3095, rel=2e-6)
    with pytest.raises(normopt.InfeasibleError, match=r"residual is \d.*eliminate"):
        normopt.synthesize(problem, "h2", basis=normopt.Laguerre(-1, 1), **options)


def random_decoupled(rng, discrete):
    """Every entry of a triangular plant has poles of its own, in dense coordinates."""
    links = np.tril(rng.random((3, 3)) < 0.6) | np.eye(3, dtype=bool)
    G = random_in_pattern(rng, links, discrete or 0)
    G.A[:] = G.A * 1.6 if discrete else G.A + 1.2 * np.eye(G.nstates)
    return ct.similarity_transform(G, np.linalg.qr(rng.standard_normal(G.A.shape))[0]), np.tri(3, dtype=bool)


@both_domains
def test_the_decoupled_test_agrees_with_the_fixed_modes(discrete):
    verdicts = set()
    for seed in range(16):
        rng = np.random.default_rng(seed)
        G, pattern = random_decoupled(rng, discrete)
        dcf = normopt.decoupled_dcf(G)
        for factor in (dcf.M, dcf.Mt):
            assert not (at(factor, POINTS[0]) * (1 - np.eye(3))).round(13).any()
        verdicts.add(verdict := normopt.is_stabilizable(G, pattern))
        if verdict:
            K = dcf.controller(decoupled.decoupled_Q0(dcf, pattern) + random_in_pattern(rng, pattern, G.dt))
            assert abs(at(K, POINTS[0]) * ~pattern).max() < 1e-8 * abs(at(K, POINTS[0])).max()
            continue
        for solve in (decoupled.decoupled_Q0, normopt.sparse_youla):
            with pytest.raises(normopt.NotStabilizableError) as caught:
                solve(dcf, pattern)
            np.testing.assert_allclose(caught.value.fixed_modes, normopt.fixed_modes(G, pattern, decay=0), atol=1e-7)
    assert verdicts == {True, False}


def test_a_shared_pole_is_named_and_blocks_can_absorb_it():
    G = ct.combine_tf([[1 / (s - 2), 0, 0], [1 / (s - 2), 1 / (s + 1), 0], [0, 1 / (s + 3), 1 / (s - 1)]])
    Mt, Nt = decoupled.row_factors(G)
    assert_same_response(Mt * ct.ss(G), Nt)
    assert decoupled.shared_poles(Mt, Nt) == pytest.approx([2])
    assert np.linalg.matrix_rank(np.hstack([at(Mt, 2), at(Nt, 2)]), tol=1e-9) == 2
    assert not len(decoupled.shared_poles(*decoupled.column_factors(G), side="right"))
    with pytest.raises(normopt.InvalidProblemError, match="pole 2 is shared by several blocks of measurements"):
        normopt.decoupled_dcf(G)
    dcf, pattern = normopt.decoupled_dcf(G, [2, 1], [2, 1]), normopt.block_pattern(np.tri(2), [2, 1], [2, 1])
    assert normopt.SparsityEquation(dcf, pattern).residual(decoupled.decoupled_Q0(dcf, pattern)) < 1e-8
    with pytest.raises(normopt.InvalidProblemError, match="not decoupled along this pattern"):
        decoupled.decoupled_Q0(dcf, np.tri(3))
