"""The bounds for block diagonal patterns: their conditions one by one, and attempts to break them."""

import cvxpy as cp
import numpy as np
import pytest

import normopt
from normopt.basis.circle import Circle
from normopt.basis.functions import sample
from normopt.basis.grid import quadrature
from normopt.bounds import blocks
from normopt.bounds import forms as forms_module
from normopt.bounds.blocks import BlockProblem, closed_form_bound
from normopt.bounds.forms import Forms, least_values, linear_forms, ported
from normopt.bounds.h2_moments import largest_losses
from normopt.budget import Budget
from normopt.controller.check import Check
from normopt.lti.system import System
from normopt.sparsity.patterns import diagonal_blocks
from normopt.tuning.task import Task
from normopt.youla.centred import whole
from problems.benchmarks.break_bounds import attack, poor_controller
from problems.plants import line
from tests.support import both_domains, both_norms, loops, seeds, two_nodes

AT = np.array([0.2, 1.3, 7.0])


def around_a_poor_controller(problem):
    task = Task.of(Check.of_norm(problem, "h2"), 1e-3, Budget())
    design = normopt.tune(problem, "h2", tol=1e-2)
    controller = poor_controller(task, task.cut(design.measured.K), np.random.default_rng(1))
    return (
        BlockProblem.of(task.plant, controller, diagonal_blocks(problem.pattern)),
        whole(controller, task.plant),
        design,
    )


def coordinates(forms, Q):
    flat = forms.directions.reshape(*forms.directions.shape[:2], -1)
    matrices, wanted = np.concatenate([flat.real, flat.imag], axis=2), Q.reshape(len(Q), -1)
    x = np.linalg.solve(matrices.swapaxes(1, 2), np.hstack([wanted.real, wanted.imag])[:, :, None])[:, :, 0]
    return np.column_stack([x, np.ones(len(x))])


@both_domains
@pytest.mark.parametrize("stations", [2, 3])
def test_the_constraints_hold_for_block_diagonal_gains_and_for_no_others(stations, discrete):
    problem = around_a_poor_controller(loops(2, discrete, stations))[0]
    plant, rng, forms = problem.loop.plant, np.random.default_rng(0), Forms.of(problem, AT, np.ones(3))
    samples, G, eye = forms.sampled.values, plant.G.response(AT), np.eye(stations)
    for mask, admissible in ((eye, True), (np.tri(stations), False)):
        K = mask * (rng.standard_normal((3, stations, stations)) + 1j * rng.standard_normal((3, stations, stations)))
        H = K @ np.linalg.inv(eye + G @ K)
        closed = plant.P11.response(AT) + plant.P12.response(AT) @ H @ plant.P21.response(AT)
        Q = np.linalg.pinv(samples.T2) @ (closed - samples.T1) @ np.linalg.pinv(samples.T3)
        np.testing.assert_allclose(samples.closed_loop(Q), closed, atol=1e-9)
        x = coordinates(forms, Q)
        for stack in (forms.constraints, forms.penalty[:, None]):
            assert (abs(np.einsum("fa,fvab,fb->fv", x, stack, x)).max() < 1e-8) == admissible


@both_domains
@pytest.mark.parametrize("on_circle", [False, True])
def test_psi_is_orthogonal_to_every_stable_q_and_to_its_products(on_circle, discrete):
    problem, rng = around_a_poor_controller(two_nodes(discrete))[0], np.random.default_rng(0)
    own, poles = (np.array(values, complex) - 1 + discrete for values in ([0.5, -0.2], [0.3, 0.6 + 0.2j, 0.6 - 0.2j]))
    circle, proper = Circle.around(poles, discrete), discrete or on_circle
    grid = circle.grid(own, own, poles) if on_circle else quadrature(np.concatenate([own, own, poles, poles]), discrete)
    Q = System(np.diag(own.real), *rng.standard_normal((2, 2, 2)), proper * rng.standard_normal((2, 2)), discrete)
    forms = Forms.of(problem, grid.frequencies, np.ones(len(grid.weights)))
    functions = circle.functions(poles, grid.frequencies) if on_circle else sample(poles, grid.frequencies, discrete)
    ports, x = forms.antistable(functions[:, 1:], products=True), coordinates(forms, Q.response(grid.frequencies))
    values = np.einsum("fa,fab,fb->f", x, ported(ports @ rng.standard_normal(ports.shape[2]), forms.size), x)
    assert abs(grid.weights @ values) < 1e-10 * (grid.weights @ abs(values))


@both_domains
def test_the_gradient_differs_from_its_stable_part_by_an_antistable_function(discrete):
    problem = around_a_poor_controller(two_nodes(discrete))[0]
    grid = quadrature(np.tile(problem.poles, 4), discrete)
    samples, functions = problem.sampled(grid.frequencies).values, sample(problem.poles, grid.frequencies, discrete)
    rest = samples.pulled_back(samples.T1) - problem.loop.gradient.response(grid.frequencies)
    pairings = np.einsum("f,fk,fij->kij", grid.weights, functions[:, not discrete :].conj(), rest).real
    assert abs(pairings).max() < 1e-10 < 1e-3 < abs(rest).max()


@pytest.mark.parametrize("stations", [2, 9])
def test_the_curvature_is_that_of_the_whole_form(stations):
    """Nine stations take the route through the Gram matrix."""
    problem = around_a_poor_controller(normopt.Problem.disturbance_attenuation(*line(stations)))[0]
    white, g = problem.sampled(AT).whitening, problem.loop.gradient.response(AT)
    T4 = problem.loop.affine.P22.response(AT)
    Q, S = white.a[:, None] @ np.eye(stations**2).reshape(-1, stations, stations) @ white.b[:, None], 0
    for E in map(np.diag, np.eye(stations)):
        S = S + np.einsum(
            "fij,faik,fbkj->fab",
            (g @ E - E @ g).conj(),
            Q @ (T4 @ E - E @ T4)[:, None],
            Q,
            optimize=True,
        )
    right_norms = np.linalg.norm((S + S.swapaxes(1, 2)) / 2, 2, axis=(1, 2))
    np.testing.assert_allclose(blocks._curvature(problem, Budget(), AT), right_norms, rtol=1e-4)


def test_one_direction_that_is_not_convex_gives_minus_infinity():
    base = np.array([[[1.0, 0, 1], [0, 1, 0], [1, 0, 0]]] * 2)
    saddle = np.array([[np.diag([1.0, -1, 0])]] * 2)
    np.testing.assert_allclose(least_values(base, saddle, np.array([[0.5], [1.001]])), [-1 / 1.5, -np.inf])


def test_the_error_of_a_constraint_counts_against_its_multiplier():
    """The constraint reads 1e-9 = 0, which is rounding. A large multiplier must not make a bound of it."""
    base, noise = np.diag([1.0, 1, 0])[None], np.diag([0, 0, 1e-9])[None, None]
    assert least_values(base, noise, np.array([[1e8]]))[0] > 0.09
    assert least_values(base, noise, np.array([[1e8]]), np.array([[2e-9]]))[0] < 0


def test_forms_that_an_admissible_gain_breaks_are_refused(monkeypatch):
    problem, whitened = around_a_poor_controller(two_nodes())[0], forms_module._whitened_W

    def spoiled(sampled, member):
        W, error = whitened(sampled, member)
        return W + 1e-7, error

    monkeypatch.setattr(forms_module, "_whitened_W", spoiled)
    with pytest.raises(np.linalg.LinAlgError, match="rounding has spoiled"):
        Forms.of(problem, AT, np.ones(3))


def test_a_frequency_agrees_with_shors_relaxation_in_cvxpy():
    problem = around_a_poor_controller(two_nodes())[0]
    forms = Forms.of(problem, AT, np.ones(3))
    slope = linear_forms(forms.pairing(problem.loop.gradient.response(AT)))
    losses = largest_losses(forms, slope, np.zeros(forms.errors.shape), 1e-9, Budget())
    for loss, own, penalty, constraints in zip(losses, slope, forms.penalty, forms.constraints, strict=True):
        X = cp.Variable(own.shape, PSD=True)
        rules = [X[-1, -1] == 1, *(cp.trace(form @ X) == 0 for form in constraints)]
        least = cp.Problem(cp.Minimize(cp.trace(X) - 1 + cp.trace((own + penalty) @ X)), rules).solve(solver="CLARABEL")
        assert loss == pytest.approx(-least, rel=1e-3, abs=1e-6)


@both_domains
@seeds(3)
def test_the_closed_form_stays_valid_ever_closer_to_the_optimum(seed, discrete):
    """Paying for the leftover gradient with the curvature of T2 and T3 alone would not."""
    problem = loops(seed, discrete, coupling=0.5)
    best, task = normopt.tune(problem, "h2", tol=1e-3), Task.of(Check.of_norm(problem, "h2"), 1e-3, Budget())
    for off in (0.1, -0.03, 0.01, -0.003):
        if task.stabilizes(controller := task.cut(best.measured.K.scaled(np.array([1 + off, 1 - off])))):
            near = BlockProblem.of(task.plant, controller, diagonal_blocks(problem.pattern))
            assert closed_form_bound(near, Budget()).value <= best.norm


@both_norms
@both_domains
@pytest.mark.parametrize("coupling", [0, 0.4])
def test_no_bound_from_a_poor_controller_or_random_multipliers_is_false(coupling, discrete, norm):
    problem = loops(24, discrete, coupling=coupling)
    best, bounds = attack(problem, norm, 24, starts=1)
    exact = best if coupling else normopt.synthesize(problem, norm).norm
    assert 0.8 * best < max(bounds) <= min(best, exact)
