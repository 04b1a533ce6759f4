"""Each misprint of the paper: the printed form fails, and the corrected one holds."""

import control as ct
import numpy as np
import pytest

import normopt
from tests.support import PAPER_G, PAPER_PATTERN, at, margin, s

X0 = 0.4 + 1.3j
M = ct.combine_tf([[(s - 1) / (s + 9), 0], [0, (s - 2) * (s - 3) / ((s + 10) * (s + 11))]])
N = ct.combine_tf(
    [
        [(s - 1) / ((s + 4) * (s + 9)), (s - 3) / ((s + 10) * (s + 11))],
        [1 / (s + 9), 0],
        [(s - 1) / ((s + 5) * (s + 9)), (s - 2) / ((s + 10) * (s + 11))],
    ]
)
Mt = ct.combine_tf([[(s - 2) / (s + 6), 0, 0], [0, (s - 1) / (s + 7), (s - 3) / (s + 7)], [0, 0, (s - 3) / (s + 8)]])
Nt = ct.combine_tf(
    [
        [(s - 2) / ((s + 4) * (s + 6)), 1 / (s + 6)],
        [2 * (s + 1) / ((s + 5) * (s + 7)), 1 / (s + 7)],
        [(s - 3) / ((s + 8) * (s + 5)), 1 / (s + 8)],
    ]
)


@pytest.fixture(scope="module")
def dcf():
    return normopt.DCF.complete(M, N, Mt, Nt)


def values(dcf, names):
    return (at(getattr(dcf, name), X0) for name in names.split())


def test_the_order_of_the_kronecker_product(dcf):
    youla = normopt.sparse_youla(dcf, PAPER_PATTERN)
    M, Mt, Xt = values(dcf, "M Mt Xt")
    q, offset = at(youla.Q0, X0).ravel(order="F"), (Xt @ Mt).ravel(order="F")
    printed, corrected = (
        youla.equation.Phi @ (product @ q + offset) for product in (np.kron(M.T, Mt), np.kron(Mt.T, M))
    )
    assert abs(corrected).max() < 1e-9 < 1e-2 < abs(printed).max()


def test_the_signs_of_the_affine_closed_loop(dcf):
    Q = np.arange(6.0).reshape(2, 3)
    M, N, Mt, Nt, X, Y = values(dcf, "M N Mt Nt X Y")
    # The loop is closed on the responses. In state space its condition number of 6e7 would cost too many digits.
    P, K = at(normopt.Problem.closed_loop(PAPER_G).P, X0), at(dcf.controller(Q), X0)
    actual = P[:5, :5] + P[:5, 5:] @ K @ np.linalg.solve(np.eye(3) - P[5:, 5:] @ K, P[5:, :5])
    central = np.block([[np.eye(3) - N @ X, -N @ Y], [M @ X, M @ Y]])
    printed, corrected = (central + np.vstack([k * N, M]) @ Q @ np.hstack([Mt, k * Nt]) for k in (1, -1))
    assert abs(corrected - actual).max() < 1e-9 < 1e-2 < abs(printed - actual).max()


def test_the_bezout_factors_of_the_example(dcf):
    X = ct.combine_tf(
        [[(s - 2) / (s + 6), 1 / (s + 7), (s - 3) / (s + 8)], [1 / (s + 6), (s - 1) / (s + 7), 1 / (s + 8)]]
    )
    long, short = [1, 30, 355, 2070, 5944, 6720], [1, 14, 48]
    numerators = [[[1, 42, 617, 4144, 12968, 15256], [1, 777, 9557, 27300, -13060]], [[2, 14], [1, 40, -108.002]]]
    Y = ct.tf(numerators, [[long, long], [short, short]])
    printed, corrected = (
        at(y, X0) @ at(M, X0) + at(x, X0) @ at(N, X0) - np.eye(2) for x, y in ((X, Y), (dcf.X, dcf.Y))
    )
    assert abs(corrected).max() < 1e-10 < 1e-1 < abs(printed).max()


def test_the_controller_of_the_example(dcf):
    coupling = 754 * (s + 5.87) * (s - 0.4525) / ((s + 4) * (s + 5) * (s + 6) * (s + 8))
    YQ = ct.combine_tf([[(s + 17) / (s + 7), 0], [coupling, (s + 42.5389) * (s - 2.5389) / ((s + 6) * (s + 8))]])
    XQ = ct.combine_tf([[0, 1 / (s + 7), 0], [1 / (s + 6), 0, 1 / (s + 8)]])
    printed = (ct.ss(YQ) ** -1 * ct.ss(XQ)).minreal()
    assert max(margin(ct.feedback(dcf.G, printed, sign)) for sign in (1, -1)) < 0
    assert margin(ct.feedback(dcf.G, normopt.sparse_youla(dcf, PAPER_PATTERN).controller())) > 0


def test_the_tildes_in_the_last_displays_of_appendix_i():
    G = ct.combine_tf([[1 / (s - 1), 1 / (s + 2)], [2 / (s + 3), 1 / (s - 2)]])  # square, so that both forms fit
    M, N, Mt, Nt, X, Y, Xt, Yt = values(normopt.decoupled_dcf(G), "M N Mt Nt X Y Xt Yt")
    printed = np.block([[Yt, Xt], [-Nt, Mt]]) @ np.block([[M, -X], [N, Y]]) - np.eye(4)
    corrected = np.block([[Y, X], [-Nt, Mt]]) @ np.block([[M, -Xt], [N, Yt]]) - np.eye(4)
    assert abs(corrected).max() < 1e-10 < 1e-3 < abs(printed).max()


def test_the_continuous_closed_loop_has_no_h2_norm():
    problem = normopt.Problem.closed_loop(PAPER_G, PAPER_PATTERN)
    with pytest.raises(normopt.InfeasibleError, match="infinite"):
        normopt.synthesize(problem, "h2")
    assert np.allclose(normopt.synthesize(problem, "hinf").closed_loop.D.diagonal(), 1)
