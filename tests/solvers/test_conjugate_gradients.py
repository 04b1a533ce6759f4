import numpy as np
import pytest

from normopt.budget import Budget
from normopt.solvers.conjugate_gradients import LinearSystem, conjugate_gradients


def system_with(eigenvalues):
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))[0]
    H = U * eigenvalues @ U.T
    return H, rng.standard_normal(len(H)), LinearSystem(H.dot, lambda x: x / H.diagonal(), len(H))


def test_the_solution_and_the_decrease_are_those_of_a_factorization():
    H, b, system = system_with(np.linspace(1, 10, 40))
    decreases = []

    def is_small(residual):
        decreases.append(residual.decrease)
        return residual.energy < 1e-22

    x, converged = conjugate_gradients(system, 0 * b, b, is_small, 60, Budget())
    assert converged
    np.testing.assert_allclose(x, np.linalg.solve(H, b), atol=1e-9)
    assert decreases[-1] == pytest.approx(b @ np.linalg.solve(H, b))


@pytest.mark.parametrize("kept", [1, 30])
def test_an_ill_conditioned_system_needs_the_earlier_directions(kept):
    H, b, system = system_with(np.geomspace(1, 1e8, 30))
    x, converged = conjugate_gradients(system, 0 * b, b, lambda residual: False, 30, Budget(), kept)
    assert converged == (kept == 30)
    assert np.allclose(x, np.linalg.solve(H, b), rtol=0, atol=1e-5) == converged
