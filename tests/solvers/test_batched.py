import cvxpy as cp
import numpy as np
import pytest

from normopt.budget import Budget
from normopt.solvers.batched import Batch, Block, maximize
from tests.support import seeds


@seeds(2)
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("normalized", [False, True])
def test_the_batched_solver_agrees_with_cvxpy(seed, shared, normalized):
    rng, (count, width, n) = np.random.default_rng(seed), (3, 6, 5)
    terms = rng.standard_normal((count, width, n, n))
    terms = terms + terms.swapaxes(2, 3)
    terms -= np.einsum("fvii->fv", terms)[:, :, None, None] * np.eye(n) / n  # no trace, so the problem is bounded
    gain, ports = rng.standard_normal((count, width)), rng.standard_normal((count, 2, 3)) if shared else None
    normal = rng.standard_normal((count, width)) if normalized else None
    blocks = [Block(np.tile(np.eye(n), (count, 1, 1)), terms, slice(None))]
    found, joint = maximize(Batch(blocks, gain, normal, ports), np.zeros((count, width)), 1e-7, Budget())

    y, own = cp.Variable((count, width)), cp.Variable(3)
    rules = [np.eye(n) + sum(y[f, v] * terms[f, v] for v in range(width)) >> 0 for f in range(count)]
    rules += [y[f, -2:] == ports[f] @ own for f in range(count)] if shared else []
    rules += [cp.sum(cp.multiply(normal, y), axis=None if shared else 1) == 0] if normalized else []
    right = cp.Problem(cp.Maximize(cp.sum(cp.multiply(gain, y))), rules).solve(solver="CLARABEL")
    assert (gain * found).sum() == pytest.approx(right, rel=1e-5)
    assert np.linalg.eigvalsh(np.eye(n) + blocks[0].of(found)).min() > 0
    assert not shared or np.allclose(found[:, -2:], ports @ joint)
