import numpy as np

from normopt.bounds.point import Point
from normopt.bounds.pointwise import pointwise_bound
from normopt.budget import Budget
from normopt.solvers.samples import Samples
from tests.support import random_samples


def test_the_pointwise_bound_is_parrotts_with_no_pattern():
    point, _, _ = random_samples(np.random.default_rng(0), 1, 2, 1)
    T1, T2, T3 = point.T1[0], point.T2[0], point.T3[0]
    parrott = max(
        np.linalg.norm(T1 - T2 @ np.linalg.pinv(T2) @ T1, 2), np.linalg.norm(T1 - T1 @ np.linalg.pinv(T3) @ T3, 2)
    )
    exact = Point(point, Samples(abs(point.T1), abs(point.T2), abs(point.T3), point.weights))
    assert parrott * (1 - 1e-5) < pointwise_bound(exact, np.ones((2, 2), bool), 1e-6, Budget()).value <= parrott
