import cvxpy as cp
import numpy as np
import pytest

from normopt.budget import Budget
from normopt.solvers import generic, newton
from normopt.solvers.cones import Ball, Gains, Level, Rows
from normopt.solvers.equations import Equations
from normopt.solvers.h2 import LeastSquares
from normopt.solvers.interior import interior_point
from normopt.solvers.samples import scatter
from tests.support import random_samples, seeds


@seeds(12)
@pytest.mark.parametrize("direct", [True, False], ids=["Schur complement", "conjugate gradients"])
def test_all_cones_together_agree_with_cvxpy(seed, direct, monkeypatch):
    monkeypatch.setattr(newton, "DIRECT", 1000 * direct)
    monkeypatch.setattr(newton, "_PATIENCE", 1e9)
    rng = np.random.default_rng(seed)
    (peaked, first, mask), (noisy, second, _) = (random_samples(rng, 6, 2, 4) for _ in range(2))
    rows, A = np.column_stack([rng.uniform(-0.1, 0.1, 5), rng.standard_normal((5, 12))]), rng.standard_normal((2, 6))
    equations = Equations.of(A.copy(), np.ones(2))
    X, t, cost = scatter(equations.enforced(np.zeros(12)), mask), np.ones(2), np.array([1, 0.3])
    cones = [
        Gains(peaked, first, Level(np.array([1.0, 0])), X, t, 1.0, 1.0),
        Ball(LeastSquares(noisy, second, mask, Budget()), Level(np.array([0, 1.0])), X, t, 1.0, 1.0),
        Rows(rows, np.zeros((5, 2)), mask, X, t, 1.0, 1.0),
    ]
    found = interior_point(cones, cost, X, t, mask, equations, 1e-6, 0.0, Budget())

    x, peak = cp.Variable(12), cp.Variable()
    gains = [
        generic.GainBound(*pair, x, peak).constraint
        for pair in zip(peaked.T1, generic.effects(peaked, first, mask), strict=True)
    ]
    root = np.sqrt(noisy.weights)[:, None, None]
    E = (root * noisy.T1).ravel() + (root[..., None] * generic.effects(noisy, second, mask)).reshape(-1, 12) @ x
    model = cp.Problem(
        cp.Minimize(peak + 0.3 * cp.norm(E)), [*gains, rows[:, 0] + rows[:, 1:] @ x >= 0, A @ x[:6] == 1]
    )
    assert found.converged
    assert cost @ found.t == pytest.approx(model.solve(solver="CLARABEL"), rel=1e-5)
    np.testing.assert_allclose(A @ found.X[:, mask].ravel()[:6], 1)
    np.testing.assert_allclose(cones[2].dual(), model.constraints[-2].dual_value, atol=2e-2)
