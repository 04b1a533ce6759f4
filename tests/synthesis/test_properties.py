from itertools import pairwise

import control as ct
import numpy as np
import pytest

import normopt
from normopt import Problem, synthesize
from problems.plants import in_units, random_network
from tests.support import (
    assert_sound,
    both_domains,
    both_norms,
    five,
    network_problem,
    random_in_pattern,
    seeds,
    slycot_norm,
)


def assert_same_optimum(first, second, factor=1.0):
    assert first.status == second.status == "optimal"
    assert second.norm == pytest.approx(factor * first.norm, rel=1.01 * first.tol)
    assert second.lower_bound <= factor * first.norm
    assert factor * first.lower_bound <= second.norm


def like(problem, P, pattern=None):
    return Problem(P, problem.nmeas, problem.ncon, problem.pattern if pattern is None else pattern)


@both_domains
@both_norms
@seeds(3)
def test_units_of_states_controls_and_measurements_do_not_matter(seed, norm, discrete):
    problem = network_problem(seed, discrete, dense=seed % 2, feedthrough=discrete)
    scaled = like(problem, in_units(problem.P, problem.nmeas, problem.ncon, np.random.default_rng(seed)))
    assert_same_optimum(synthesize(problem, norm), synthesize(scaled, norm))


@both_domains
def test_units_do_not_change_the_verdict(discrete):
    verdicts = set()
    for seed in range(20):
        rng = np.random.default_rng(seed)
        G, pattern = random_network(rng, discrete, dense=seed % 2, blind=0.4)
        scaled = in_units(G, *G.shape, rng)
        assert (normopt.plant_pattern(scaled) == normopt.plant_pattern(G)).all()
        np.testing.assert_allclose(normopt.fixed_modes(scaled, pattern), normopt.fixed_modes(G, pattern), atol=1e-7)
        verdicts.add(normopt.is_stabilizable(scaled, pattern))
    assert verdicts == {True, False}


@both_norms
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_rescaling_time_or_the_objective(factor, norm):
    problem = network_problem(5, False)
    P, design = problem.P, synthesize(problem, norm)
    faster = like(problem, ct.ss(factor * P.A, factor * P.B, P.C, P.D))
    assert_same_optimum(design, synthesize(faster, norm), np.sqrt(factor) if norm == "h2" else 1)
    weights = np.diag(np.where(np.arange(P.noutputs) < P.noutputs - problem.nmeas, factor, 1))
    assert_same_optimum(design, synthesize(like(problem, weights * P), norm), factor)


@both_domains
@both_norms
def test_the_order_of_the_channels_does_not_matter(norm, discrete):
    rng = np.random.default_rng(7)
    G, pattern = random_network(rng, discrete)
    rows, columns = rng.permutation(G.noutputs), rng.permutation(G.ninputs)
    shuffled = Problem.disturbance_attenuation(G[rows.tolist(), columns.tolist()], pattern[np.ix_(columns, rows)])
    assert_same_optimum(synthesize(Problem.disturbance_attenuation(G, pattern), norm), synthesize(shuffled, norm))


@both_domains
@both_norms
@seeds(2)
def test_a_problem_and_its_transpose_agree(seed, norm, discrete):
    problem = network_problem(10 + seed, discrete)
    P = problem.P
    transposed = Problem(ct.ss(P.A.T, P.C.T, P.B.T, P.D.T, P.dt), problem.ncon, problem.nmeas, problem.pattern.T)
    assert_same_optimum(synthesize(problem, norm), synthesize(transposed, norm))


@both_domains
@both_norms
def test_more_links_never_raise_the_optimum(norm, discrete):
    designs = [synthesize(five(discrete, links), norm) for links in (1, 3, 5, 6, 7)]
    for fewer, more in pairwise(designs):
        assert more.lower_bound <= fewer.norm
        assert more.norm <= fewer.norm * (1 + more.tol)


@both_domains
@both_norms
@seeds(3)
def test_no_admissible_controller_beats_the_bound(seed, norm, discrete):
    rng, problem = np.random.default_rng(seed), network_problem(20 + seed, discrete)
    best = synthesize(problem, norm, tol=1e-7 if norm == "h2" else 2e-4)
    assert_sound(best, norm)
    coarse = [normopt.Laguerre(0.3 if discrete else -2, terms) for terms in (1, 3, 8)]
    bound = max(design.lower_bound for design in (best, *(synthesize(problem, norm, basis=basis) for basis in coarse)))
    for size in (0, 1e-4, 1e-2, 1):
        change = size * random_in_pattern(rng, problem.pattern, problem.dt)
        change.D[:] *= discrete
        K = best.dcf.controller(best.Q + change)
        assert slycot_norm(problem.P.lft(K, problem.ncon, problem.nmeas), norm) >= bound
