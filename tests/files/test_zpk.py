import numpy as np
import pytest

from normopt import InvalidProblemError
from normopt.files.zpk import Entry, from_roots


def entry(zeros, poles, gain=1.0):
    return Entry(np.array(zeros, dtype=complex), np.array(poles, dtype=complex), gain, "G")


def pairs(*roots):
    return [*roots, *np.conj(roots)]


def assert_is_the_product(rows, points, discrete=False):
    system = from_roots(rows, discrete)
    for point, value in zip(points, system.solved_at(points)[0], strict=True):
        product = [[e.gain * np.prod(point - e.zeros) / np.prod(point - e.poles) for e in row] for row in rows]
        np.testing.assert_allclose(value, product, rtol=1e-7, atol=1e-13 * np.abs(product).max())
    return system


@pytest.mark.parametrize(
    ("zeros", "poles"),
    [
        ([], []),
        ([], [0, 0]),
        ([2], pairs(-1 + 3j)),
        ([2, -7], pairs(3j)),
        (pairs(1 + 1j), [-1e-2, -1e4]),
        ([*pairs(-0.1 + 2j, 5j), 0], [*pairs(-0.1 + 2.5j), -1, -1, 4]),
        ([], -np.arange(1.0, 21)),
    ],
)
def test_one_entry(zeros, poles):
    system = assert_is_the_product([[entry(zeros, poles, -3.0)]], 0.1 + 1j * np.logspace(-2, 1.5, 9))
    assert system.order == len(poles)
    np.testing.assert_allclose(np.sort_complex(np.linalg.eigvals(system.A)), np.sort_complex(poles), atol=1e-6)


def test_fine_sampling_keeps_the_slow_poles():
    period = 1e-5
    zeros, poles = (np.exp(period * np.array(roots)) for roots in ([-0.5], [0, -3, *pairs(-0.1 + 1j, -0.2 + 4j)]))
    points = np.exp(1j * period * np.logspace(-2, 1, 7))
    assert assert_is_the_product([[entry(zeros, [*poles, 0, 0], period**5)]], points, discrete=True).order == 8


def test_entries_share_their_poles():
    column = [[entry([], [0, 1])], [entry([-2], [0, 1], 5.0)], [entry([], [-9], 0.0)]]
    assert assert_is_the_product(column, np.array([0.3j, 2j])).order == 2


@pytest.mark.parametrize(
    ("zeros", "poles", "message"),
    [([1], [], "improper"), ([], [1j], "conjugate"), ([], [1j, -2j], "conjugate"), ([], pairs(1e200j), "overflow")],
)
def test_what_has_no_real_realization(zeros, poles, message):
    with pytest.raises(InvalidProblemError, match=message):
        from_roots([[entry(zeros, poles)]], False)
