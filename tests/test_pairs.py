"""Every pair of options gives a design that python-control confirms, or an error that the manual describes."""

import itertools
import zlib
from dataclasses import dataclass

import control as ct
import numpy as np
import pytest

import normopt
from normopt import PID, FixedOrder, Hinf, InvalidProblemError, Problem, StepEnvelope, Tunable, tune
from tests.support import assert_admissible, assert_late_enough, assert_same_response, s, slycot_norm

FORMS = ("FixedOrder", "PID", "Tunable")
OPTIONS = (
    *("integrator", "delays", "plants", *FORMS, "decay", "max_speed", "constraints", "discrete"),
    *("reduce", "discretize", "files"),
)
PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if not set(pair) <= set(FORMS)]

TOL = 0.05
PERIOD = 0.2
FINE_PERIOD = 0.02
DELAY = 2
DECAY = 0.3
MAX_SPEED = 3.0
PEAK_GAIN = 1.6
PEAK_CONTROL = 1.4
CONTROL_WEIGHT = 0.2


@dataclass(frozen=True)
class Setting:
    """The options that are on, with plants that are drawn from their names."""

    options: tuple[str, ...]

    def __contains__(self, option):
        return option in self.options

    @property
    def dt(self):
        return PERIOD if "discrete" in self or "delays" in self else 0

    @property
    def delay(self):
        return DELAY if "delays" in self else 0

    @property
    def continuous_plants(self):
        rng = np.random.default_rng(zlib.crc32(" ".join(self.options).encode()))
        slow, fast = rng.uniform(0.8, 1.2), rng.uniform(2, 4)
        gains = (1.0, 1.3) if "plants" in self else (1.0,)
        return [ct.ss(gain * slow * fast / (s + slow) / (s + fast)) for gain in gains]

    @property
    def w1(self):
        """A stable weight's pole is one of the loop's, so it lies beyond the decay."""
        weight = ct.ss((s / 2 + 0.3) / s if "integrator" in self else (s / 2 + 1) / (s + 0.4))
        return ct.c2d(weight, self.dt) if self.dt else weight

    def plants(self, dt):
        return [ct.c2d(G, dt) if dt else G for G in self.continuous_plants]

    def form(self):
        if "Tunable" in self:
            z = ct.tf([1, 0], [1], PERIOD)
            integral = PERIOD * z / (z - 1) if self.dt else 1 / s
            late = 1 / z**DELAY if self.delay else 1
            return Tunable(lambda kp, ki: (kp + ki * integral) * late, kp=0.7, ki=0.5)
        if "PID" in self:
            return PID()
        return FixedOrder(2) if "FixedOrder" in self else None

    def decay(self, dt):
        if "decay" not in self:
            return 0.0
        return 1 - np.exp(-DECAY * dt) if dt else DECAY

    def design(self):
        problems = [
            Problem.mixed_sensitivity(G, w1=self.w1, w2=CONTROL_WEIGHT, delays=self.delay) for G in self.plants(self.dt)
        ]
        constraints = [Hinf("u") <= PEAK_GAIN, StepEnvelope.peak([0, 6], PEAK_CONTROL, "u")]
        return tune(
            problems,
            "hinf",
            self.form(),
            constraints=constraints if "constraints" in self else [],
            decay=self.decay(self.dt),
            max_speed=MAX_SPEED if "max_speed" in self else None,
            tol=TOL,
            starts=1,
        )


def peak_of_weighted_loop(G, K, w1):
    """From each system's own response, because python-control cannot cancel the pole of an integrating weight."""
    omega = np.geomspace(1e-4, np.pi / G.dt if G.dt else 1e6, 1500)
    points = np.exp(1j * omega * G.dt) if G.dt else 1j * omega
    gain = K(points)
    return (np.hypot(abs(w1(points)), CONTROL_WEIGHT * abs(gain)) / abs(1 + G(points) * gain)).max()


def assert_confirmed(design, setting):
    K = design.controller
    plants = setting.plants(setting.dt)
    assert design.norm == pytest.approx(max(peak_of_weighted_loop(G, K, setting.w1) for G in plants), rel=1e-3)
    assert 0 < design.lower_bound <= design.norm
    assert design.order == K.nstates
    assert_late_enough(K, np.full((1, 1), setting.delay))
    if "integrator" in setting:
        assert abs(K.poles() - bool(setting.dt)).min() < 1e-9
    if "max_speed" in setting:
        assert abs(K.poles()).max(initial=0) <= MAX_SPEED
    for G in plants:
        assert_admissible(G, K, [[True]], setting.decay(setting.dt))
        if "constraints" in setting:
            effort = ct.feedback(K, G)
            assert slycot_norm(effort, "hinf") <= PEAK_GAIN * (1 + TOL)
            times = np.arange(0, 6, setting.dt or 0.01)
            assert abs(ct.step_response(effort, times).outputs).max() <= PEAK_CONTROL * (1 + TOL)


def assert_has_form(design, setting):
    if "FixedOrder" in setting:
        assert design.order <= 2 + setting.delay
    elif "PID" in setting or "Tunable" in setting:
        kp, ki, kd, tf = (np.squeeze(design.parameters.get(name, 0.0)) for name in ("kp", "ki", "kd", "tf"))
        dt = design.problem.dt

        def response(point):
            rate = (point - 1) / (dt * point) if dt else point
            return np.full((1, 1), (kp + ki / rate + kd * rate / (tf * rate + 1)) / point**setting.delay)

        assert_same_response(design.controller, response, tol=1e-6)


def reduced(design, setting):
    short = design.reduce(tol=0.3)
    assert_confirmed(short, setting)
    assert short.order <= design.order
    assert short.norm <= 1.3 * design.norm
    return short


def discretized(design, setting):
    sampled = design.discretize(FINE_PERIOD)
    K = sampled.controller
    assert_same_response(K, ct.c2d(design.controller, FINE_PERIOD, "tustin"), tol=1e-6)
    assert sampled.norm == pytest.approx(design.norm, rel=0.05)
    plants = setting.plants(FINE_PERIOD)
    for G in plants:
        assert_admissible(G, K, [[True]], 0.0 if "breaks decay" in sampled.message else setting.decay(FINE_PERIOD))
    if "constraints" in setting:
        worst = max(slycot_norm(ct.feedback(K, G), "hinf") for G in plants)
        assert sampled.constraints[0].value == pytest.approx(worst, rel=1e-4)
    if sampled.parameters:
        assert_has_form(sampled, setting)
    return sampled


def run(setting, folder):
    if "max_speed" in setting and setting.dt:
        with pytest.raises(InvalidProblemError, match="max_speed"):
            setting.design()
        return
    design = setting.design()
    assert_confirmed(design, setting)
    assert_has_form(design, setting)
    if "reduce" in setting:
        design = reduced(design, setting)
    if "discretize" in setting and setting.dt:
        with pytest.raises(InvalidProblemError, match="discrete time already"):
            design.discretize(FINE_PERIOD)
    elif "discretize" in setting:
        design = discretized(design, setting)
    if "files" in setting:
        design.save(folder / "design.npz")
        loaded = normopt.load_design(folder / "design.npz")
        assert str(loaded) == str(design)
        assert_same_response(loaded.controller, design.controller, tol=1e-12)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_of_options(pair, tmp_path):
    run(Setting(pair), tmp_path)
