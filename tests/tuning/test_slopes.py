from dataclasses import replace

import control as ct
import numpy as np
import pytest

import normopt
from normopt import H2, L1, PID, FixedOrder, GainMask, Hinf, SteadyState, StepEnvelope, Tunable
from normopt.budget import Budget
from normopt.tuning.fixed import families
from normopt.tuning.optimize import Evaluator
from normopt.tuning.run import read_check
from normopt.tuning.search import Plan
from normopt.tuning.task import Task
from tests.support import both_domains, random_stable


@both_domains
@pytest.mark.parametrize("kind", ["order", "pid", "own"])
def test_every_gradient_is_the_limit_of_differences(kind, discrete):
    rng, dt = np.random.default_rng(3), 0.5 if discrete else 0
    problem = normopt.Problem.disturbance_attenuation(0.3 * random_stable(rng, 3, 2, 2, dt), np.tri(2))
    weight = random_stable(rng, 1, 1, 1, dt, feedthrough=False)
    objective = Hinf() + H2("u", weight=weight) + (L1("y") if discrete else Hinf("y"))
    rules = [GainMask((0.3, 2), 1), StepEnvelope(0.5 * np.arange(8), -0.2, 0.3, "y", "d"), SteadyState(0.5, "y", "n")]
    check = replace(read_check(problem, objective, rules, None)[0], decay=0.4, max_speed=np.inf if discrete else 0.01)
    task = Task.of(check, 1e-2, Budget())
    own = Tunable(lambda k, p: ct.tf([k[0], k[1]], [1, p], dt) * ct.ss([], [], [], np.tri(2), dt), k=[0.1, 0.05], p=0.5)
    family = families(task, {"order": FixedOrder(1), "pid": PID(), "own": own}[kind], Plan())[-1]
    evaluate = Evaluator(task, family)
    point = next(filter(None, (evaluate(family.drawn(task, rng, 0.3)) for _ in range(200))))
    direction = rng.standard_normal(len(point.x)) * abs(point.x)
    up, down = (evaluate(point.x + step * direction) for step in (1e-6, -1e-6))
    for side, slopes in zip(("objective", "rules"), point.gradients, strict=True):
        differences = (getattr(up, side).values - getattr(down, side).values) / 2e-6
        moving = abs(getattr(up, side).places - getattr(down, side).places) > 0  # with a resonance, unless a peak
        fixed = ~moving | (abs(differences - slopes @ direction) < 1e-3)
        assert fixed.mean() > 0.7
        np.testing.assert_allclose((slopes @ direction)[~moving], differences[~moving], rtol=1e-3, atol=1e-5)
