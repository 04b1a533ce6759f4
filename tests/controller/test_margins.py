import itertools
import pickle

import control as ct
import numpy as np
import pytest

from normopt import Problem, assess, synthesize, tune
from problems.plants import chain, hops, line
from tests.support import both_domains, margin, random_stable, s

SATELLITE = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)


def margins_of(G, K):
    return assess(Problem.closed_loop(G), K, "hinf").stability_margins


def random_design(seed, discrete, shape):
    """An LQG loop on a plant that is most often unstable."""
    rng = np.random.default_rng(seed)
    G = random_stable(rng, 4, *shape, 0.3 * discrete, feedthrough=discrete and seed % 2)
    A = 1.3 * G.A if discrete else G.A + 0.5 * np.eye(4)
    return synthesize(Problem.disturbance_attenuation(ct.ss(A, G.B, G.C, G.D, G.dt)), "h2")


def is_stable_with(G, K, side, factors):
    """With each control, or each measurement, times a complex factor."""
    factors = np.diag(factors)
    B, C, D = (G.B @ factors, G.C, G.D @ factors) if side == "inputs" else (G.B, factors @ G.C, factors @ G.D)
    u = np.linalg.solve(np.eye(K.noutputs) + K.D @ D, np.hstack([-K.D @ C, K.C]))
    y = np.hstack([C, np.zeros((len(C), K.nstates))]) + D @ u
    A = np.block([[G.A, np.zeros((G.nstates, K.nstates))], [np.zeros((K.nstates, G.nstates)), K.A]])
    poles = np.linalg.eigvals(A + np.vstack([B @ u, -K.B @ y]))
    return abs(poles).max() < 1 if G.dt else poles.real.max() < 0


def on_disk(radius, angles):
    changes = radius * np.exp(1j * np.asarray(angles))
    return (2 + changes) / (2 - changes)


@pytest.mark.parametrize(
    "L",
    [
        25 / (s**3 + 10 * s**2 + 10 * s + 10),
        2 / (s * (s + 1) * (s + 2)),
        3 * (s + 1) / ((s - 1) * s * (0.05 * s + 1)),
        0.3 / s * (1 + 0.02 * s**2 / (s**2 + 0.002 * s + 25)) / (0.1 * s + 1) ** 2,
        ct.ss(2 / (s + 1) ** 3).sample(0.2),
    ],
    ids=["lags", "integrator", "unstable", "resonance", "sampled"],
)
def test_one_loop_has_the_margins_of_python_control(L):
    margins = margins_of(L, 1)
    (loop,) = margins.inputs
    omega = np.geomspace(1e-3, np.pi / L.dt if L.dt else 1e3, 20001)
    disk, gain_db, phase_deg = ct.disk_margins(L, np.union1d(omega, [loop.frequency]))
    assert (loop.disk, loop.disk_gain_db, loop.disk_phase_deg) == pytest.approx((disk, gain_db, phase_deg), rel=1e-6)
    assert loop.disk <= disk
    gains, phases, _, _, crossovers, _ = ct.stability_margins(L, returnall=True, method="poly")
    assert loop.gain_db == pytest.approx(abs(20 * np.log10(gains[gains > 1e-9])).min(), rel=1e-5)
    assert loop.phase_deg == pytest.approx(abs(phases).min(), rel=1e-5)
    assert loop.delay == pytest.approx((np.radians(phases % 360) / crossovers).min(), rel=1e-5)
    for other in (margins.outputs[0], margins.all_inputs, margins.all_outputs):
        assert other.disk == pytest.approx(loop.disk)


def test_loops_with_no_crossover_or_no_roll_off():
    (weak,) = margins_of(0.5 / (s + 1), 1).inputs
    assert (weak.gain_db, weak.phase_deg, weak.delay) == (np.inf, np.inf, np.inf)
    assert weak.disk == pytest.approx(2)
    (integrator,) = margins_of(1 / s, 2).inputs
    assert (integrator.gain_db, integrator.phase_deg, integrator.delay) == pytest.approx((np.inf, 90, np.pi / 4))
    assert margins_of(2 * (s + 3) / (s + 1), 1).inputs[0].delay == 0
    (static,) = margins_of(ct.ss([], [], [], -0.25), 1).inputs
    assert (static.gain_db, static.disk) == pytest.approx((20 * np.log10(4), 1 / (4 / 3 - 0.5)))


@both_domains
@pytest.mark.parametrize(("seed", "shape"), list(enumerate([(2, 2), (1, 2), (3, 2), (2, 3)])))
def test_just_inside_a_margin_the_loop_is_stable_and_just_outside_it_is_not(seed, shape, discrete):
    design = random_design(seed, discrete, shape)
    G, K, margins = design.problem.G, design.controller, design.stability_margins
    for side in ("inputs", "outputs"):
        loops = getattr(margins, side)

        def is_stable(k, factor, side=side, count=len(loops)):  # noqa: B008
            return is_stable_with(G, K, side, np.where(np.arange(count) == k, factor, 1))

        angles = np.linspace(0, 2 * np.pi, 241)[:-1] + 0.001
        for k, loop in enumerate(loops):
            assert all(is_stable(k, factor) for factor in on_disk(0.999 * loop.disk, angles))
            assert not all(is_stable(k, factor) for factor in on_disk(1.02 * loop.disk, angles))
            for size, factor in ((loop.gain_db, lambda x: 10 ** (x / 20)), (loop.phase_deg, lambda x: 1j ** (x / 90))):
                reach = min(size, 179)
                assert all(is_stable(k, factor(x)) for x in 0.999 * reach * np.linspace(-1, 1, 41))
                assert size > reach or not all(is_stable(k, factor(sign * 1.001 * size)) for sign in (1, -1))

        together = getattr(margins, f"all_{side}")
        assert together.disk <= min(loop.disk for loop in loops)
        turns = list(itertools.product(np.linspace(0, 2 * np.pi, 15)[:-1] + 0.001, repeat=len(loops)))
        assert all(is_stable_with(G, K, side, on_disk(0.999 * together.disk, turn)) for turn in turns)
        assert not all(is_stable_with(G, K, side, on_disk(1.1 * together.disk, turn)) for turn in turns)


def test_the_delay_margin_of_a_sampled_loop_counts_in_time():
    L = ct.ss(0.3 / s).sample(0.5)
    steps = int(margins_of(L, 1).inputs[0].delay / 0.5)
    late = [ct.feedback(L * ct.tf(1, [1] + [0] * count, 0.5)) for count in (steps, steps + 1)]
    assert margin(late[0]) > 0 > margin(late[1])


def test_all_loops_at_once_are_those_of_python_control():
    margins = margins_of(SATELLITE, np.eye(2))
    disk = ct.disk_margins(SATELLITE, np.append(np.geomspace(1e-3, 1e3, 200), margins.all_inputs.frequency))[0]
    assert 0.999 * disk <= margins.all_inputs.disk <= disk
    assert [loop.disk for loop in margins.outputs] == pytest.approx([2, 2])
    assert margins.all_inputs.gain_db is None


def test_units_change_no_margin():
    design = random_design(2, False, (3, 2))
    inputs, outputs = np.diag([1e-4, 1e3]), np.diag([1e5, 1, 1e-3])
    G, K = design.problem.G, design.controller
    other = margins_of(outputs * G * inputs, np.linalg.inv(inputs) * K * np.linalg.inv(outputs))
    ours = design.stability_margins
    assert other.all_outputs.disk == pytest.approx(ours.all_outputs.disk, rel=1e-3)
    assert [loop.phase_deg for loop in other.inputs] == pytest.approx([loop.phase_deg for loop in ours.inputs])


def test_in_a_cascade_no_loop_costs_another_its_margin():
    margins = synthesize(Problem.disturbance_attenuation(*chain(6)), "h2").stability_margins
    assert margins.all_inputs.disk == min(loop.disk for loop in margins.inputs)


def test_links_that_take_time_are_in_the_loop():
    design = synthesize(Problem.disturbance_attenuation(line(3)[0], delays=hops(3)), "h2")
    disk = design.stability_margins.outputs[1].disk
    angles = np.linspace(0, 2 * np.pi, 90)
    for radius, expected in ((0.999 * disk, True), (1.05 * disk, False)):
        factors = ([1, factor, 1] for factor in on_disk(radius, angles))
        assert all(is_stable_with(design.problem.G, design.controller, "outputs", f) for f in factors) == expected


def test_each_figure_is_the_worst_over_several_plants():
    plants = [3 / (s + 1) ** 3, 0.4 / (s * (s + 0.2))]
    design = assess([Problem.mixed_sensitivity(G, w1=0.5) for G in plants], 1, "hinf")
    (worst,), (first,), (second,) = (each.stability_margins.inputs for each in (design, *design.models))
    assert worst.gain_db == first.gain_db < second.gain_db
    assert worst.phase_deg == second.phase_deg < first.phase_deg
    assert worst.disk == min(first.disk, second.disk)


def test_an_integrator_in_the_weight_is_part_of_the_controller():
    G = 1 / (s + 1) ** 2
    design = tune(Problem.mixed_sensitivity(G, w1=(s / 2 + 0.3) / s, w2=0.3), "hinf")
    expected = ct.stability_margins(G * ct.tf(design.controller))[1]
    assert design.stability_margins.inputs[0].phase_deg == pytest.approx(expected, rel=1e-5)


def test_the_table():
    G = ct.ss(SATELLITE, inputs=["left", "right"], outputs=["roll", "yaw"])
    design = assess(Problem.disturbance_attenuation(G), np.eye(2), "hinf")
    header, *rows = str(design.stability_margins).splitlines()
    assert header.split()[:2] == ["loop", "disk"]
    assert [row[:11].strip() for row in rows[::3]] == ["input left", "output roll"]
    assert float(rows[2].removeprefix("all inputs").split()[0]) == pytest.approx(0.09975, rel=1e-3)
    assert pickle.loads(pickle.dumps(design)).stability_margins == design.stability_margins


def test_the_message_warns_of_a_small_margin_and_names_the_remedy():
    def message(G, K):
        return assess(Problem.closed_loop(G), K, "hinf").message

    assert "margin" not in message(1 / (s + 1) ** 3, 2)
    assert "DiskMargin(phase_deg=30) asks" in message(1 / (s + 1) ** 3, 7)
    assert "about 5.7 degrees" in message(SATELLITE, np.eye(2))
    assert "together=True" in message(SATELLITE, np.eye(2))
