import numpy as np
import pytest

from normopt.lti.analysis.decisions import clear_rank, solvability
from tests.support import seeds


def in_any_units(rng, A, b):
    rows, columns = 10 ** rng.uniform(-15, 15, len(A)), 10 ** rng.uniform(-15, 15, A.shape[1])
    return rows[:, None] * A * columns, rows * b, columns


@seeds(10)
def test_a_verdict_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-4, 5, (7, 3)) @ np.hstack([np.eye(3), rng.integers(-2, 3, (3, 2))])
    reachable = A @ rng.standard_normal(5)
    scaled, b, units = in_any_units(rng, A, reachable)
    answer = solvability(scaled, b)
    assert (answer.solvable, answer.unsolvable) == (True, False)
    np.testing.assert_allclose(A @ (units * answer.x), reachable, atol=1e-9)
    assert clear_rank(scaled, abs(scaled)) == np.linalg.matrix_rank(A)
    assert solvability(*in_any_units(rng, A, rng.standard_normal(7))[:2])[1:] == (False, True)


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(2, 13))
def test_an_invertible_matrix_or_a_product_of_two_is_never_called_singular(gap):
    A = np.array([[1, 1], [1, 1 + gap]])
    assert not solvability(A, np.array([0.3, 0.7])).unsolvable
    assert not solvability(np.kron(A, A), np.array([0.3, 0.1, 0.7, 0.2])).unsolvable


def test_what_rounding_left_of_large_terms_is_zero():
    dust, terms = np.array([[1e-16]]), np.ones((1, 2))
    assert solvability(dust, np.array([0.5]), terms).unsolvable
    assert solvability(dust, np.array([2e-16]), terms).solvable
    assert solvability(dust, np.array([0.5])).solvable


def test_no_unknowns_and_no_equations():
    assert solvability(np.zeros((2, 0)), np.array([0, 1e-30])).unsolvable
    assert solvability(np.zeros((2, 3)), np.zeros(2)).solvable
    assert solvability(np.zeros((0, 3)), np.zeros(0)).solvable
