import cvxpy as cp
import numpy as np
import pytest

import normopt
from normopt.budget import Budget
from normopt.solvers import generic
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.hinf import minimax
from normopt.solvers.samples import combine, moments
from tests.support import PAPER_G, PAPER_PATTERN, both_domains, both_norms, network_problem, random_samples, seeds


@pytest.mark.parametrize("size", [2, 11], ids=["direct", "conjugate gradients"])
def test_least_squares_finds_a_planted_answer(size):
    rng = np.random.default_rng(0)
    samples, functions, mask = random_samples(rng, 30, size, 5)
    planted = rng.standard_normal((5, size, size)) * mask
    target = -samples.T2 @ combine(functions, planted) @ samples.T3
    np.testing.assert_allclose(
        LeastSquares(samples, functions, mask, Budget()).solve(target, 1e-10), planted, atol=1e-7
    )


@seeds(3)
def test_minimax_meets_the_optimality_conditions_and_agrees_with_cvxpy(seed):
    samples, functions, mask = random_samples(np.random.default_rng(seed), 6, 2, 3)
    start = np.zeros((3, 2, 2))
    own = minimax(samples, functions, mask, start, 1e-7, Budget())
    theirs = generic.minimax(samples, functions, mask, start, Budget(), "CLARABEL")
    assert own.peak == pytest.approx(theirs.peak, rel=1e-6)
    for solution in (own, theirs):
        assert abs(moments(functions, samples.pulled_back(solution.dual)) * mask).max() < 1e-6
        assert np.linalg.svd(solution.dual, compute_uv=False).sum() == pytest.approx(1, abs=1e-5)
        assert np.vdot(solution.dual, samples.T1).real == pytest.approx(solution.peak, rel=1e-5)


@both_domains
@both_norms
def test_both_routes_agree_in_a_fixed_basis(norm, discrete):
    problem = network_problem(3, discrete, nodes=2)
    basis = normopt.FIR(5) if discrete else normopt.Ritz([-1, -3, -1 + 1j])
    own, theirs = (normopt.synthesize(problem, norm, basis=basis, solver=solver) for solver in (None, "CLARABEL"))
    assert own.norm == pytest.approx(theirs.norm, rel=own.tol)


@pytest.mark.parametrize(("norm", "solver"), [("h2", "CLARABEL"), ("h2", "osqp"), ("h2", "SCS"), ("hinf", "CLARABEL")])
def test_both_routes_reach_the_optimum(norm, solver):
    problem = normopt.Problem.disturbance_attenuation(PAPER_G, PAPER_PATTERN)
    design = normopt.synthesize(problem, norm, solver=solver)
    assert design.status == "optimal"
    assert design.norm == pytest.approx(normopt.synthesize(problem, norm).norm, rel=design.tol)


def test_a_solver_that_is_missing_or_unfit_is_named():
    problem = network_problem(3, True, nodes=2)
    with pytest.raises(normopt.InvalidProblemError, match="CLARABEL"):
        normopt.synthesize(problem, "h2", solver="NOPE")
    with pytest.raises(normopt.SolverError, match="OSQP"):
        normopt.synthesize(problem, "hinf", solver="OSQP")


def test_a_panic_or_a_bad_status_never_surfaces_raw(monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*args, **kwargs):
        raise Panic("index out of bounds")

    problem = network_problem(3, True, nodes=2)
    monkeypatch.setattr(cp.Problem, "solve", panic)
    with pytest.raises(normopt.SolverError, match="index out of bounds"):
        normopt.synthesize(problem, "h2", solver="CLARABEL", basis=normopt.FIR(3))
    monkeypatch.setattr(cp.Problem, "solve", lambda self, **options: setattr(self, "_status", "infeasible_inaccurate"))
    with pytest.raises(normopt.SolverError, match="infeasible_inaccurate"):
        normopt.synthesize(problem, "h2", solver="CLARABEL", basis=normopt.FIR(3))


def test_an_inaccurate_answer_is_not_called_optimal(monkeypatch):
    monkeypatch.setitem(generic._OPTIONS, "SCS", {"max_iters": 30})
    problem = network_problem(3, True, nodes=2)
    assert normopt.synthesize(problem, "hinf", solver="SCS", basis=normopt.FIR(12), tol=1e-5).status == "suboptimal"


def test_ctrl_c_that_scs_caught_is_raised_again(monkeypatch):
    import scs

    solve = scs.solve

    def interrupted(*arguments, **options):
        result = solve(*arguments, **options)
        result["info"] |= {"status": "interrupted", "status_val": -5}
        return result

    monkeypatch.setattr(scs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        normopt.sweep(
            lambda taps: normopt.synthesize(
                network_problem(3, True, nodes=2), "h2", basis=normopt.FIR(taps), solver="SCS"
            ),
            {"taps": [2]},
        )
