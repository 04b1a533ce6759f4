"""Problems that have a solution are never refused with a proof, and no bound lies above that solution."""

import control as ct
import numpy as np
import pytest

import normopt
from normopt import Hinf, InfeasibleError, Problem, SteadyState
from problems.benchmarks import feasible, stress, witnesses
from problems.benchmarks.feasible import FAULTS, Measures, bounds_around_the_open_loop
from tests.support import both_domains, both_norms, s, seeds, slycot_norm

pytestmark = pytest.mark.filterwarnings("error:A lower bound was dropped")
QUICK = ("network", "weak_loop", "integrating_plant", "integrating_weight", "feedthrough", "faint_coupling")
NAMES = [kind.__name__ for kind in witnesses.KINDS]


@seeds(2)
@pytest.mark.parametrize("kind", QUICK)
def test_a_problem_with_a_witness_gets_no_false_proof(kind, seed):
    result, share = feasible.judged(NAMES.index(kind) + (2 + seed) * len(NAMES), seconds=None)
    assert result not in FAULTS
    assert share <= 1 + feasible.ACCURACY


@both_norms
def test_the_judge_measures_as_slycot_does(norm):
    witness = witnesses.drawn(witnesses.faint_coupling, np.random.default_rng(0))
    loop = witness.problem.P.lft(witness.K)
    assert Measures(witness).norm(norm) == pytest.approx(slycot_norm(loop, norm), rel=1e-7)


@pytest.mark.parametrize("seed", range(8, 12))
def test_bounds_around_a_poor_controller_see_every_sharp_zero(seed):
    witness = witnesses.sharp_zeros(np.random.default_rng(seed), coupling=1e-8)
    bounds = bounds_around_the_open_loop(witness.problem, "hinf")
    assert len(bounds) > 1
    assert max(bounds) <= slycot_norm(witness.problem.P.lft(witness.K), "hinf")


@seeds(3)
def test_the_h2_bounds_around_a_poor_controller_hold_under_faint_coupling(seed):
    witness = witnesses.drawn(witnesses.faint_coupling, np.random.default_rng(seed))
    reached = slycot_norm(witness.problem.P.lft(witness.K), "h2")
    assert 0.95 * reached < max(bounds_around_the_open_loop(witness.problem, "h2")) <= reached


@both_domains
@pytest.mark.parametrize("lag", [0.7, 2.0])
def test_a_steady_state_that_the_plant_gives_does_not_raise_the_bound(lag, discrete):
    G = ct.ss(1 / s / (s + lag))
    problem = Problem.disturbance_attenuation(ct.c2d(G, 0.25) if discrete else G)
    objective = Hinf("y") + Hinf("u")
    free = normopt.synthesize(problem, objective, tol=1e-2)
    assert free.closed_loop.dcgain()[0, 1] == pytest.approx(np.sign(free.closed_loop.dcgain()[0, 1]))
    held = SteadyState(round(free.closed_loop.dcgain()[0, 1]), "y", "n")
    assert normopt.synthesize(problem, objective, constraints=[held], tol=1e-2).lower_bound <= free.norm


@pytest.mark.parametrize("weakness", [1e-3, 1e-6, 1e-9])
def test_a_weak_loop_is_not_taken_for_a_missing_one(weakness):
    """Integral action in both loops meets the steady state."""
    G = ct.ss(np.diag([-1.0, -2.0]), np.diag([2, weakness]), [[1, 0], [weakness, 1]], 0)
    try:
        design = normopt.synthesize(
            Problem.disturbance_attenuation(G, np.tri(2)), "h2", constraints=[SteadyState(0, "y", "d")], tol=0.1
        )
    except InfeasibleError as error:
        proven = error.proven
    else:
        proven = False
        assert abs(design.closed_loop.dcgain()[:2, :2]).max() < 1e-6
    assert not proven


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_zero_at_the_origin_is_a_proof_in_any_unit(unit):
    problem = Problem.mixed_sensitivity(unit * s / (s + 1) ** 2, w1=1 / (s + 1), w2=0.1 * unit)
    with pytest.raises(InfeasibleError, match="zero frequency") as refusal:
        normopt.synthesize(problem, "hinf", constraints=[SteadyState(0, "e")])
    assert refusal.value.proven


def static_problem(D11, D12):
    eye = np.eye(2)
    D = np.block([[np.array(D11, float), np.array(D12, float)], [eye, 0 * eye]])
    return Problem(ct.ss(-eye, np.hstack([eye, 0 * eye]), np.vstack([eye, 0 * eye]), D), 2, 2)


@pytest.mark.parametrize(("distance", "proven"), [(0, True), (1e-13, False), (1e-11, False)])
def test_an_infinite_h2_norm_is_proven_only_where_d12_clearly_lacks_rank(distance, proven):
    with pytest.raises(InfeasibleError, match="feedthrough") as refusal:
        normopt.synthesize(static_problem([[0.4, 0], [0.1, 0.3]], [[1, 2], [1, 2 + distance]]), "h2")
    assert refusal.value.proven == proven


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_shortening_cannot_flatter_the_h2_norm_by_a_feedthrough_that_nearly_cancels(tol):
    """D12 is ill-conditioned. The same problem in controls that make it the identity has the same infimum."""
    problem = witnesses.drawn(witnesses.feedthrough, np.random.default_rng(204)).problem
    P, change = problem.P, np.eye(6)
    change[3:, 3:] = np.linalg.inv(P.D[:3, 3:])
    infimum = normopt.synthesize(Problem(P * change, 3, 3), "h2", tol=1e-6).lower_bound
    design = normopt.synthesize(problem, "h2", tol=tol)
    assert infimum * (1 - 3e-7) <= design.norm <= infimum * (1 + 2e-3)


def test_free_controls_that_cancel_each_other_do_not_spoil_the_bound():
    """B lacks rank and no control is penalized, so the Riccati gain can be anything along its null space."""
    problem = stress.random_problem("singular", np.random.default_rng(1574))
    assert np.linalg.matrix_rank(problem.G.B) < problem.ncon
    design = normopt.synthesize(problem, "hinf")
    assert 0.99 * design.norm < design.lower_bound <= slycot_norm(problem.P.lft(design.controller), "hinf")
