import itertools

import control as ct
import cvxpy as cp
import numpy as np
import pytest

import normopt
from normopt import H2, L1, Hinf, Problem, SteadyState, StepEnvelope, synthesize
from normopt.problem import link_delays
from problems.plants import chain, hops, line, random_network
from tests.support import assert_late_enough, assert_sound, both_norms, seeds, slycot_norm, z

TOL = {"h2": 2e-6, "hinf": 2e-3}
WILD = ct.ss([[1.5, 0.6, 0], [0.6, 1.5, 0.6], [0, 0.6, 1.5]], np.eye(3), np.eye(3), 0, True)


def late_line(nodes=3, extra=0):
    return Problem.disturbance_attenuation(line(nodes)[0], delays=hops(nodes) + extra)


def assert_agree(first, second, tol):
    assert first.norm == pytest.approx(second.norm, rel=tol)
    assert first.lower_bound <= second.norm
    assert second.lower_bound <= first.norm


@both_norms
def test_zero_delays_change_nothing(norm):
    problem = Problem.disturbance_attenuation(*chain(3))
    assert synthesize(problem.with_delays(np.zeros((3, 3))), norm).norm == synthesize(problem, norm).norm


@both_norms
@seeds(4)
def test_equal_delays_are_late_sensors(norm, seed):
    G, pattern = random_network(np.random.default_rng(seed), True, nodes=2, dense=seed > 1, feedthrough=seed == 1)
    problem = Problem.disturbance_attenuation(G, pattern, delays=2)
    P, m = problem.P, problem.nmeas
    lines = ct.append(ct.ss([], [], [], np.eye(P.noutputs - m), 0.1), *[ct.ss(ct.tf(1, [1, 0, 0], 0.1))] * m)
    design = synthesize(problem, norm)
    assert_sound(design, norm)
    assert design.status == "optimal"
    assert_agree(design, synthesize(Problem(lines * P, m, problem.ncon, pattern), norm), TOL[norm])


@both_norms
def test_a_longer_delay_never_lowers_the_optimum(norm):
    delays = [0 * hops(3), np.minimum(hops(3), 1), hops(3), hops(3) + 1, 0 * hops(3) + 3]
    designs = [synthesize(late_line().with_delays(own), norm) for own in delays]
    for shorter, longer in itertools.pairwise(designs):
        assert_sound(longer, norm)
        assert longer.status == "optimal"
        assert shorter.lower_bound <= longer.norm
        assert shorter.norm <= longer.norm * (1 + TOL[norm])
    assert designs[-1].lower_bound > 1.5 * designs[0].norm


def test_the_chain_of_lamperski_and_doyle():
    """Their H2 paper on delay patterns gives 34.9304."""
    A, eye, zero = 1.5 * np.eye(3) + np.eye(3, k=1) + np.eye(3, k=-1), np.eye(3), np.zeros((3, 3))
    D = np.block([[zero, zero, zero], [zero, zero, eye], [zero, eye, zero]])
    design = synthesize(
        Problem(ct.ss(A, np.c_[eye, zero, eye], np.r_[eye, zero, eye], D, 1), 3, 3, delays=hops(3) + 1), "h2"
    )
    assert_sound(design, "h2")
    assert design.norm == pytest.approx(34.9304, abs=1e-4)


@both_norms
def test_other_routes_agree(norm):
    G = ct.ss([[0.6, 0.3], [0.3, 1.1]], np.eye(2), np.eye(2), 0, True)
    problem = Problem.disturbance_attenuation(G, delays=[[1, 2], [2, 0]])
    design, dcf = synthesize(problem, norm), normopt.dcf(G)
    for options in (
        {"solver": "CLARABEL", "basis": normopt.FIR(8)},
        {"dcf": dcf},
        {"dcf": dcf, "basis": normopt.FIR(10)},
        {"dcf": dcf, "basis": normopt.FIR(10), "sparsity": "equality"},
        {"time_limit": 100},
    ):
        other = synthesize(problem, norm, **options)
        assert_sound(other, norm)
        assert_agree(design, other, 10 * TOL[norm])


@pytest.mark.parametrize(
    ("given", "size"), [(normopt.FIR(1), 3), (normopt.Laguerre(0.4, 2), 5), (normopt.Ritz([0.3, 0]), 4)]
)
def test_a_fixed_basis_gets_its_leading_zeros(given, size):
    design = synthesize(late_line(extra=1), "h2", basis=given)
    assert_sound(design, "h2")
    assert design.basis.size == size
    assert not design.basis.poles[:2].any()
    assert design.status == "optimal"


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_specifications(solver):
    problem = late_line(2, extra=1)
    free, least = synthesize(problem, "h2"), synthesize(problem, "hinf")
    level = (free.measure("hinf") + least.norm) / 2
    design = synthesize(problem, H2(), constraints=[Hinf() <= level], solver=solver)
    assert_sound(design, "h2")
    assert slycot_norm(design.closed_loop, "hinf") <= level
    assert free.norm < design.lower_bound
    assert design.gap < 1e-2
    with pytest.raises(normopt.InfeasibleError) as caught:
        synthesize(problem, H2(), constraints=[Hinf() <= 0.95 * least.norm], solver=solver)
    assert caught.value.proven


def test_limits_in_time():
    rules = [SteadyState(0, "y[0]", "d[0]"), StepEnvelope.peak(range(20), 2.5, "u", "d[0]"), L1("u[1]", "n") <= 4]
    design = synthesize(late_line(2), H2(), constraints=rules)
    assert_sound(design, "h2")
    assert abs(design.closed_loop.dcgain()[0, 0]) < 1e-7


def test_a_program_cannot_break_the_delays():
    program = normopt.Program(problem := late_line(extra=1), normopt.FIR(2))
    value = program.solve(cp.Problem(cp.Minimize(program.cost(H2()))))
    assert_sound(program.design(), "h2")
    assert value == pytest.approx(synthesize(problem, "h2").norm, rel=1e-6)
    assert program.coefficients.shape == (3, 9)


def test_a_singular_problem():
    problem = Problem.disturbance_attenuation(1 / (z - 1.2), noise=0, control_weight=0, delays=2)
    design = synthesize(problem, "h2", time_limit=100)
    assert_sound(design, "h2")
    assert design.norm == pytest.approx(np.linalg.norm(1.2 ** np.arange(3)), rel=1e-4)  # nothing acts for three steps


def run_stations(design, y):
    """Each station on its own, fed with what has arrived."""
    u = np.zeros((design.problem.ncon, y.shape[1]))
    for station in design.stations:
        F, m = station.filter, len(station.measurements)
        assert abs(F.poles()).max(initial=0) < 1
        assert not station.upstream
        assert not F.D[:, m:].any()
        x = np.zeros(F.nstates)
        for k in range(y.shape[1]):
            late = [y[j, k - lag] * (k >= lag) for j, lag in zip(station.measurements, station.delays, strict=True)]
            u[station.controls, k] = F.C @ x + F.D[:, :m] @ late
            x = F.A @ x + F.B @ np.r_[late, u[station.controls, k]]
    return u


@pytest.mark.parametrize(
    ("G", "pattern", "delays", "stations"),
    [
        (line(3)[0], None, hops(3), 3),
        (WILD, None, hops(3) + 1, 1),
        (WILD, None, 2, 1),
        (ct.ss(np.tril(WILD.A), np.eye(3), np.eye(3), 0, True), np.tri(3), hops(3) + 1, 2),
        (ct.ss([[0.5, 0], [0.3, 1.8]], np.eye(2), np.eye(2), 0, True), np.tri(2), hops(2) + 2, 2),
        (line(3)[0] * 0.3, [[1, 0, 1], [0, 0, 0], [1, 0, 1]], hops(3), 1),
    ],
)
def test_the_stations_are_the_controller(G, pattern, delays, stations):
    design = synthesize(Problem.disturbance_attenuation(G, pattern, delays=delays), "h2")
    assert_sound(design, "h2")
    assert design.status == "optimal"
    assert len(design.stations) == stations
    sites = len(np.unique(link_delays(design.problem)[design.problem.pattern.any(axis=1)], axis=0))
    assert ("stay one station" in design.message) == (stations < sites)
    assert stations == sites or abs(design.controller.poles()).max() > 1
    y = np.random.default_rng(0).standard_normal((G.noutputs, 12))
    expected = ct.forced_response(design.controller, np.arange(12), y).outputs
    np.testing.assert_allclose(run_stations(design, y), expected, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("G", [line(3)[0], WILD], ids=["sites", "shared"])
def test_reduce_keeps_the_delays(G):
    design = synthesize(Problem.disturbance_attenuation(G, delays=hops(3) + 1), "hinf", tol=1e-2)
    shorter = design.reduce(tol=0.1)
    assert_sound(shorter, "hinf")
    assert shorter.order < design.order
    assert design.reduce(design.order - 1).order < design.order
    with pytest.raises(normopt.SolverError, match="delay lines"):
        design.reduce(3)


def test_the_check_sees_an_early_link():
    design = synthesize(late_line(), "h2").measured
    check = design.check.of(late_line(extra=1), design.check.goal)
    assert design.check.passed(design)
    assert check.passed(check.measured(design.filters)) is None
    with pytest.raises(AssertionError):
        assert_late_enough(design.K, check.problem.delays)
