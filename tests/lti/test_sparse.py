"""Sparse systems, graphs and small Riccati equations in a batch, each against its dense counterpart."""

import numpy as np
import pytest
import scipy.linalg as la
from scipy.sparse import csr_array

from normopt.lti import sparse
from normopt.lti.analysis.norms import h2_norm
from normopt.lti.arrays import times
from normopt.lti.graphs import closure, disjoint_groups, product, reached
from normopt.lti.optimal.batched import optimal_gains
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.specs.sparse_norm import Expanded
from tests.support import both_domains


def scattered(rng, shape, share):
    return rng.normal(size=shape) * (rng.random(shape) < share)


def cascade(rng, discrete, damping=0.3, blocks=20, inputs=15, outputs=12):
    """Resonances, each of which drives a few later ones."""
    poles = np.exp(rng.uniform(-2, 1, blocks)) * (1j - damping)
    poles = np.exp(poles) if discrete else poles
    A = la.block_diag(*([[p.real, p.imag], [-p.imag, p.real]] for p in poles))
    A += damping * np.tril(scattered(rng, A.shape, 0.02), -2)
    order = rng.permutation(len(A))
    B, C = scattered(rng, (len(A), inputs), 0.05), scattered(rng, (outputs, len(A)), 0.05)
    return System(A[np.ix_(order, order)], B, C, scattered(rng, (outputs, inputs), 0.05) * discrete, discrete)


@both_domains
def test_a_sparse_system_answers_as_the_dense_one(discrete):
    dense = cascade(np.random.default_rng(0), discrete)
    system = sparse.SparseSystem.of(dense)
    points = np.array([0.3 + 2j, 1.5 - 0.2j])
    assert np.sort(abs(system.poles)) == pytest.approx(np.sort(abs(np.linalg.eigvals(dense.A))))
    assert (system.wiring() == dense.wiring()).all()
    assert system.at(np.append(points, np.inf)) == pytest.approx(dense.at(np.append(points, np.inf)))
    assert np.array(system.largest_entries(points)) == pytest.approx(np.array(dense.largest_entries(points)))
    assert "A" not in vars(system)
    assert (system.T.B == dense.C.T).all()


@both_domains
@pytest.mark.parametrize("damping", [0.3, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_both_sparse_opinions_are_the_norm_of_the_gramian(discrete, damping, seed):
    rng = np.random.default_rng(seed)
    dense = cascade(rng, discrete, damping)
    units = 10 ** rng.uniform(-6, 6, dense.order)
    scaled = sparse.SparseSystem(
        dense.A * units / units[:, None], dense.B / units[:, None], dense.C * units, dense.D, discrete
    )
    expanded = Expanded.of(scaled)
    assert expanded.norm == pytest.approx(h2_norm(dense), rel=1e-9)
    assert expanded.integrated() == pytest.approx(h2_norm(dense), rel=1e-7)


def test_a_loop_is_closed_through_its_feedthroughs():
    rng = np.random.default_rng(1)
    plant, K = Plant(cascade(rng, True), 6, 5), cascade(rng, True, inputs=6, outputs=5)
    K = System(K.A, K.B, K.C, rng.normal(size=(5, 6)), True)
    assert (K.D @ plant.P22.D).any()
    loop, expected = sparse.SparsePlant(plant).close(sparse.SparseSystem.of(K), 0.0), plant.close(K)
    for name in "ABCD":
        assert getattr(loop, name) == pytest.approx(getattr(expected, name))


def test_large_graphs_are_followed_like_small_ones():
    rng = np.random.default_rng(2)
    links, start = rng.random((200, 200)) < 0.006, rng.random((200, 21)) < 0.01
    expected = closure(links).astype(int) @ start > 0
    assert (reached(links, start) == expected).all()
    assert (reached(csr_array(links), start) == expected).all()
    assert (product(links, start) == (links.astype(int) @ start > 0)).all()


def test_no_two_columns_of_a_group_mark_the_same_row():
    marks = np.random.default_rng(3).random((60, 80)) < 0.04
    groups = disjoint_groups(marks)
    assert (marks.astype(int) @ np.eye(groups.max() + 1)[groups]).max() == 1
    assert groups.max() < 20


def test_a_product_that_skips_zeros():
    rng = np.random.default_rng(4)
    few, full = scattered(rng, (300, 300), 0.01), rng.normal(size=(300, 300))
    assert np.allclose(times(few, full), few @ full)
    assert np.allclose(times(full, few.T), full @ few.T)


@both_domains
@pytest.mark.parametrize(("states", "inputs"), [(1, 1), (3, 1), (4, 2)])
def test_a_batch_of_riccati_equations(discrete, states, inputs):
    rng = np.random.default_rng(5)
    A, B, C, D = (rng.normal(size=(20, rows, columns)) for rows in (states, 7) for columns in (states, inputs))
    D[3] = 0  # singular
    gains, solved = optimal_gains(A, B, C, D, discrete)
    assert not solved[3]
    assert solved.sum() >= 12
    for a, b, c, d, F in zip(A[solved], B[solved], C[solved], D[solved], gains[solved], strict=True):
        X = (la.solve_discrete_are if discrete else la.solve_continuous_are)(a, b, c.T @ c, d.T @ d, s=c.T @ d)
        R, S = (d.T @ d + b.T @ X @ b, b.T @ X @ a + d.T @ c) if discrete else (d.T @ d, b.T @ X + d.T @ c)
        assert pytest.approx(np.linalg.solve(R, S), rel=1e-7) == F
