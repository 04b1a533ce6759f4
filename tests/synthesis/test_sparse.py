"""Sparse networks: the sparse stacks and the sparse check against the dense ones, and against python-control."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la

import normopt
from normopt.budget import Budget
from normopt.controller import check
from normopt.lti.arrays import adjoint
from normopt.lti.graphs import closure
from normopt.lti.sparse import SparseSystem
from normopt.solvers import h2
from normopt.solvers.sparse import inverses, matching, stacks
from normopt.specs import sparse_norm
from normopt.synthesis.balanced import BalancedProblem
from normopt.synthesis.parametrize import Parametrization
from tests.support import both_domains

KINDS = ["tree", "converging", "forest", "acyclic"]
every_kind = pytest.mark.parametrize("kind", KINDS)


def graph(kind, nodes, rng):
    links = np.zeros((nodes, nodes), dtype=bool)
    for node in range(1, nodes):
        if kind != "forest" or node % 4:
            links[node, rng.integers(node, size=2 if kind == "acyclic" and node % 2 else 1)] = True
    order = rng.permutation(nodes)
    return (links.T if kind == "converging" else links)[np.ix_(order, order)]


def network(kind, discrete, seed, nodes=12):
    """G and its pattern. Each node has one or two states, controls and measurements, and some are unstable."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    links = graph(kind, nodes, rng)
    x, u, y = (np.repeat(np.arange(nodes), rng.integers(1, 3, nodes)) for _ in range(3))
    A = rng.normal(size=(len(x), len(x))) * (0.5 * (x[:, None] == x) + 0.3 * links[np.ix_(x, x)])
    A -= 0 if discrete else 0.4 * np.eye(len(x))
    B = (rng.uniform(0.5, 1.5, (len(x), len(u))) * rng.choice([-1, 1], (len(x), len(u)))) * (x[:, None] == u)
    C = (rng.uniform(0.5, 1.5, (len(y), len(x))) * rng.choice([-1, 1], (len(y), len(x)))) * (y[:, None] == x)
    D = 0.2 * rng.normal(size=(len(y), len(u))) * (y[:, None] == u) * discrete
    return ct.ss(A, B, C, D, discrete), closure(links)[np.ix_(u, y)]


def binary_tree(nodes):
    A = np.diag(np.resize([0.6, 1.05, -0.3], nodes))
    A[np.arange(1, nodes), np.arange(nodes - 1) // 2] = 0.4
    return normopt.Problem.disturbance_attenuation(ct.ss(A, np.eye(nodes), np.eye(nodes), 0, True), closure(A != 0))


def choose(patch, sparse):
    """Make every choice by cost come out one way."""
    patch.setattr(matching, "_DENSEST", 1.0 if sparse else 0.0)
    patch.setattr(matching, "FIXED_COST", 0)
    patch.setattr(stacks, "FIXED_COST", 0)
    patch.setattr(stacks, "_TERM_COST", 0)
    patch.setattr(check, "_SPARSE_ORDER", 0 if sparse else np.inf)
    patch.setattr(check, "_SPARSE_SHARE", 1.0)
    patch.setattr(sparse_norm, "LARGEST_DENSE", 0)


def designed(problem, sparse, **options):
    with pytest.MonkeyPatch.context() as patch:
        choose(patch, sparse)
        design = normopt.synthesize(problem, "h2", **options)
    assert isinstance(design.measured.K, SparseSystem) == sparse
    return design


def lyapunov_norm(loop):
    if loop.isdtime():
        covariance = la.solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T)
        return np.sqrt(np.trace(loop.C @ covariance @ loop.C.T + loop.D @ loop.D.T))
    assert abs(loop.D).max() < 1e-9
    return np.sqrt(np.trace(loop.C @ la.solve_continuous_lyapunov(loop.A, -loop.B @ loop.B.T) @ loop.C.T))


def assert_agree(problem, **options):
    sparse, dense = designed(problem, True, **options), designed(problem, False, **options)
    assert sparse.status == dense.status == "optimal"
    assert sparse.norm == pytest.approx(dense.norm, rel=sparse.tol)
    assert sparse.lower_bound <= min(step.norm for step in dense.history)
    assert sparse.norm == pytest.approx(lyapunov_norm(problem.P.lft(sparse.controller)), rel=1e-9)
    assert not sparse.controller(0.3 + 1.7j)[~problem.pattern].round(12).any()
    return sparse


@both_domains
@every_kind
@pytest.mark.parametrize("seed", range(2))
def test_the_two_kinds_of_stack_agree(kind, discrete, seed):
    assert_agree(normopt.Problem.disturbance_attenuation(*network(kind, discrete, seed)))


@both_domains
@every_kind
def test_they_agree_where_no_rational_inverse_is_found(kind, discrete, monkeypatch):
    monkeypatch.setattr(inverses, "_FIT_SIZES", ())
    assert_agree(normopt.Problem.disturbance_attenuation(*network(kind, discrete, 2)))


@both_domains
def test_they_agree_under_dynamic_weights_and_with_signals_that_have_no_link(discrete):
    G, pattern = network("tree", discrete, 3, nodes=8)
    G = ct.ss(G.A, np.c_[G.B, G.B[:, :1]], np.r_[G.C, G.C[:1]], 0, G.dt)
    weight = ct.tf([2, -0.6], [1, 0.2], True) if discrete else ct.tf([2, 1], [1, 3])
    pattern = np.pad(pattern, ((0, 1), (0, 1)))
    assert_agree(normopt.Problem.disturbance_attenuation(G, pattern, control_weight=weight, noise=0.3))


@pytest.mark.parametrize("kind", ["tree", "converging"])
def test_they_agree_where_the_controller_must_cancel_a_feedthrough(kind):
    G, pattern = network(kind, False, 4, nodes=8)
    P = normopt.Problem.disturbance_attenuation(G).P
    p, m = pattern.shape
    D = P.D.copy()
    D[m : m + p, p : p + m] = 0.3 * pattern  # from the noise to the cost of control
    design = assert_agree(normopt.Problem(ct.ss(P.A, P.B, P.C, D), m, p, pattern))
    assert pytest.approx(-0.3 * pattern) == design.controller.D


@pytest.mark.parametrize("kind", ["tree", "converging"])
def test_they_agree_with_integral_action(kind):
    links = graph(kind, 7, np.random.default_rng(0))
    G = ct.ss(0.3 * links - np.eye(7), np.eye(7), np.eye(7), 0)
    problem = normopt.Problem.mixed_sensitivity(G, closure(links), w1=ct.tf(1, [1, 0]), w2=1)
    sparse, dense = designed(problem, True), designed(problem, False)
    assert sparse.norm == pytest.approx(dense.norm, rel=2 * max(sparse.tol, sparse.gap, dense.gap))
    assert sparse.lower_bound <= dense.norm


@both_domains
@every_kind
def test_in_one_basis_the_optima_are_equal_and_no_bound_passes_the_true_optimum(kind, discrete, monkeypatch):
    problem = normopt.Problem.disturbance_attenuation(*network(kind, discrete, 5, nodes=8))
    optimum = designed(problem, False).norm
    basis = normopt.Ritz([0.2, -0.1] if discrete else [-1.0, -2.0])
    for direct in (0, 10**6):  # by conjugate gradients, and from the Hessian
        monkeypatch.setattr(h2, "_DIRECT", direct)
        monkeypatch.setattr(inverses, "_FIT_SIZES", ())  # so that both have the same gains and the same bound
        sparse, dense = (designed(problem, choice, basis=basis) for choice in (True, False))
        assert sparse.history[0].norm == pytest.approx(dense.history[0].norm, rel=1e-9)
        assert sparse.lower_bound == pytest.approx(dense.lower_bound, rel=1e-4)
        monkeypatch.undo()
    assert 0.5 * optimum < designed(problem, True, basis=basis).lower_bound <= optimum


@both_domains
@every_kind
def test_the_defect_of_the_rational_inverses_holds_between_their_samples(kind, discrete, monkeypatch):
    choose(monkeypatch, True)
    balanced = BalancedProblem.of(normopt.Problem.disturbance_attenuation(*network(kind, discrete, 6, 8)), Budget())
    sparse, _ = Parametrization.of(balanced.plant, balanced.graph, None, regular=True).for_h2(Budget())
    fits, shapes = sparse.inverses, sparse.shapes
    frequencies = np.concatenate([[0], np.logspace(-3, 3, 600)])
    _, T2, T3 = sparse.loop.responses(frequencies)
    if sparse.is_transposed:
        T2, T3 = T3.swapaxes(1, 2), T2.swapaxes(1, 2)
    columns = T2 @ shapes.left.dense(fits.a.response(frequencies))
    assert abs(np.linalg.eigvalsh(adjoint(columns) @ columns) - 1).max() <= fits.a.defect < 1
    rows = shapes.right.dense(fits.b.response(frequencies)) @ T3
    for path in np.split(shapes.Q.columns, shapes.Q.starts[1:-1]):
        assert abs(np.linalg.eigvalsh(rows[:, path] @ adjoint(rows[:, path])) - 1).max() <= fits.b.defect < 1


def test_a_large_tree_goes_sparse_unasked_and_stays_so_until_its_matrices_are_read(tmp_path):
    problem = binary_tree(255)
    design = normopt.synthesize(problem, "h2")
    assert design.status == "optimal"
    assert f"order {design.order}" in str(design)
    assert len(design.stations) == 255
    assert "A" not in vars(design.measured.K)
    assert "A" not in vars(design.measured.loop)
    assert isinstance(design.controller, ct.StateSpace)
    assert design.closed_loop.nstates == 255 + design.order
    assert design.norm == pytest.approx(lyapunov_norm(problem.P.lft(design.controller)), rel=1e-9)
    design.save(tmp_path / "tree.npz")
    for copy in (normopt.load_design(tmp_path / "tree.npz"), pickle.loads(pickle.dumps(design))):
        assert (copy.norm, copy.order) == (pytest.approx(design.norm), design.order)


def test_a_sparse_design_is_reduced_sampled_and_measured_like_any_other():
    problem = normopt.Problem.disturbance_attenuation(*network("tree", False, 7, nodes=6))
    with pytest.MonkeyPatch.context() as patch:
        choose(patch, True)
        design = normopt.synthesize(problem, "h2")
        short, sampled = design.reduce(tol=0.05), design.discretize(0.02)
        assessed = normopt.assess(problem, design.controller, "h2")
    assert short.order < design.order
    for other in (short, sampled, assessed):
        assert other.norm == pytest.approx(lyapunov_norm(other.problem.P.lft(other.controller)), rel=1e-8)
    assert design.measure("hinf") == pytest.approx(ct.linfnorm(design.closed_loop)[0], rel=1e-6)
    assert design.measure(normopt.H2(inputs=0)) == pytest.approx(lyapunov_norm(design.closed_loop[:, 0]))
    assert design.stability_margins.all_inputs.disk > 0


def test_the_sparse_check_refuses_a_loop_with_one_unstable_station():
    design = designed(binary_tree(15), True)
    filters = list(design.measured.filters)
    idle = next(k for k, station in enumerate(filters) if station.controls[0] == 13)  # an unstable leaf
    filters[idle] = filters[idle].using(filters[idle].system.scaled(0.0))
    with pytest.MonkeyPatch.context() as patch:
        choose(patch, True)
        assert design.measured.check.measured(design.measured.filters) is not None
        assert design.measured.check.measured(filters) is None
