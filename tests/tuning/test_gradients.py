from dataclasses import replace

import control as ct
import numpy as np
import pytest

from normopt import H2, L1, PID, FixedOrder, GainMask, Hinf, Problem, SteadyState, StepEnvelope, Tunable
from normopt.budget import Budget
from normopt.lti.system import diagonal
from normopt.specs.loops import TunedLoop
from normopt.specs.terms.hinf import hinf_cuts
from normopt.tuning.arguments import read_request
from normopt.tuning.optimizer.optimize import Evaluator
from normopt.tuning.searches.fixed_form import families
from normopt.tuning.searches.preferences import slowness
from normopt.tuning.searches.state import Plan
from normopt.tuning.task import Task, worst_margin
from tests.support import both_domains, random_stable, s, slycot_norm


def same_cuts(cuts, others):
    """The value of each cut among the others. NaN if it is not there, as on a plateau, or is a point that moves."""
    distances = abs(cuts.places[:, None] - others.places) + (cuts.labels[:, None] != others.labels)
    distances = np.where(distances < 1e-4, abs(cuts.values[:, None] - others.values), np.inf)
    nearest = distances.argmin(axis=1)
    still = (cuts.places == others.places[nearest]) | (cuts.values == cuts.values.max())
    return np.where(still & np.isfinite(distances.min(axis=1)), others.values[nearest], np.nan)


@both_domains
@pytest.mark.parametrize("kind", ["order", "pid", "own"])
def test_every_gradient_is_the_limit_of_differences(kind, discrete):
    rng, dt = np.random.default_rng(3), 0.5 if discrete else 0
    problem = Problem.disturbance_attenuation(0.3 * random_stable(rng, 3, 2, 2, dt), np.tri(2))
    weight = random_stable(rng, 1, 1, 1, dt, feedthrough=False)
    objective = Hinf() + H2("u", weight=weight) + (L1("y") if discrete else Hinf("y"))
    rules = [GainMask((0.3, 2), 1), StepEnvelope(0.5 * np.arange(8), -0.2, 0.3, "y", "d"), SteadyState(0.5, "y", "n")]
    check = (
        read_request(problem, objective, rules, None)[0].with_decay(0.4).with_max_speed(np.inf if discrete else 0.01)
    )
    task = Task.of(check, 1e-2, Budget())
    own = Tunable(lambda k, p: ct.tf([k[0], k[1]], [1, p], dt) * ct.ss([], [], [], np.tri(2), dt), k=[0.1, 0.05], p=0.5)
    family = families(task, {"order": FixedOrder(1), "pid": PID(), "own": own}[kind], Plan())[-1]
    evaluate = Evaluator(task, family)
    draws = (family.drawn(task, rng, 0.3) for _ in range(200))
    # The tail of a very slow pulse response is only bounded, and has no gradient.
    x = next(x for x in draws if worst_margin(task.plants, family.controller(x)) > 0.005 * discrete)
    direction = rng.standard_normal(len(x)) * abs(x)
    point, up, down = (evaluate(x + step * direction) for step in (0, 1e-6, -1e-6))
    for side, slopes in zip(("objective", "rules"), point.gradients, strict=True):
        cuts = getattr(point, side)
        differences = (same_cuts(cuts, getattr(up, side)) - same_cuts(cuts, getattr(down, side))) / 2e-6
        compared = np.isfinite(differences)
        assert compared.mean() > 0.5
        np.testing.assert_allclose((slopes @ direction)[compared], differences[compared], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("zero", [0.97, 0.99, 1.01, 1.03])
@pytest.mark.parametrize("damping", [0.01, 0.025])
def test_a_peak_that_a_zero_pushes_off_its_resonance_is_found(damping, zero):
    for frequency in np.geomspace(1, 10 ** (1 / 8), 7):  # anywhere between two points of the lattice
        x = s / frequency
        T = (x * x + 0.02 * x + zero**2) / (x * x + 2 * damping * x + 1) * (x + 0.3) / (x + 0.5)
        plant = Problem.disturbance_attenuation(T).plant
        loop = TunedLoop.of(replace(plant, system=diagonal([plant.P22, plant.P22])), np.zeros((1, 1)))
        assert hinf_cuts(loop, (0, np.inf)).values.max() == pytest.approx(slycot_norm(ct.ss(T), "hinf"), rel=1e-5)


@both_domains
def test_the_slowness_has_the_gradient_of_its_differences(discrete):
    rng = np.random.default_rng(0)
    plant = Problem.disturbance_attenuation(random_stable(rng, 4, 2, 2, 0.5 * discrete)).plant
    gain, direction = 0.01 * rng.standard_normal((2, 2)), rng.standard_normal((2, 2))
    here, up, down = (slowness(TunedLoop.of(plant, gain + step * direction), 0.7) for step in (0, 1e-6, -1e-6))
    assert (here.gradients() * direction).sum() == pytest.approx((up.values - down.values)[0] / 2e-6, rel=1e-6)
