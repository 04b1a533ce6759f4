import numpy as np

from normopt.lti.analysis.parabola import Parabolas


def test_the_vertex_of_unevenly_spaced_samples():
    x = np.array([[0.0, 1.0, 4.0], [1.2, 1.25, 1.9]])
    parabolas = Parabolas.through(x, 5 - 2 * (x - 1.3) ** 2)
    np.testing.assert_allclose(x[:, 1] + parabolas.shift, 1.3)
    np.testing.assert_allclose(parabolas.height, 5)
    assert (parabolas.ceiling >= 5).all()


def test_without_a_maximum_the_shift_points_uphill():
    shift = Parabolas.through(np.array([[0.0, 1, 2]] * 3), np.array([[0.0, 1, 3], [3, 1, 0], [1, 1, 1]])).shift
    np.testing.assert_array_equal(np.sign(shift), [1, -1, 0])
