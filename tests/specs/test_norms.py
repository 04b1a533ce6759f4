import subprocess
import sys
from itertools import pairwise

import control as ct
import numpy as np
import pytest

import normopt
from normopt import H2, L1, GainMask, Hinf, Laguerre, Problem, synthesize
from normopt.lti.system import System
from normopt.solvers import generic
from normopt.specs.cross_check import hinf_opinion
from problems.plants import chain
from tests.support import assert_admissible, both_domains, five, s, slycot_norm, z


def small(discrete):
    return Problem.disturbance_attenuation(*chain(2, discrete))


def loop_of(design):
    problem = design.problem
    assert_admissible(problem.G, design.controller, problem.pattern)
    return problem.P.lft(design.controller, problem.ncon, problem.nmeas)


def pulse_sums(loop):
    return abs(np.array(ct.impulse_response(loop, np.arange(3000), squeeze=False).outputs)).sum(axis=(1, 2))


def test_the_five_by_five_example_holds_its_hinf_bound():
    design = synthesize(five(True), H2(), constraints=[Hinf() <= 6.0])
    loop, (rule,) = loop_of(design), design.constraints
    assert 5.99 < slycot_norm(loop, "hinf") <= 6
    assert (rule.name, rule.value, rule.margin) == (
        "Hinf() <= 6",
        pytest.approx(slycot_norm(loop, "hinf")),
        6 - rule.value,
    )
    assert design.norm == pytest.approx(slycot_norm(loop, "h2"))
    assert 6.9 < design.lower_bound <= design.norm  # with no constraint the optimum is 6.7268
    assert design.status == "optimal"
    assert "larger basis" in design.message
    assert "Hinf() <= 6: 5.99" in str(design)


@both_domains
def test_a_tighter_bound_never_lowers_the_cost(discrete):
    problem = small(discrete)
    free, least = synthesize(problem, "h2"), synthesize(problem, "hinf").norm
    levels = least + (slycot_norm(loop_of(free), "hinf") - least) * np.array([1.1, 0.6, 0.3, 0.1])
    designs = [synthesize(problem, "h2", constraints=[Hinf() <= level]) for level in levels]
    assert designs[0].norm == pytest.approx(free.norm, rel=1e-6)
    for level, design in zip(levels, designs, strict=True):
        assert slycot_norm(loop_of(design), "hinf") <= level
    for looser, tighter in pairwise(designs):
        assert looser.norm < tighter.norm
    assert designs[-1].lower_bound > free.norm


def test_a_slack_constraint_needs_no_cvxpy_solve(monkeypatch):
    monkeypatch.delattr(generic, "run")
    design = synthesize(five(True), 2 * H2(), constraints=[Hinf() <= 20, H2(outputs="u") <= 9])
    assert design.norm == pytest.approx(2 * 6.726828, rel=1e-6)
    assert design.status == "optimal"
    assert min(rule.margin for rule in design.constraints) > 1


@both_domains
def test_a_sum_of_weighted_norms_on_channels(discrete):
    problem, weight = small(discrete), 0.5 / (z - 0.5) if discrete else 2 / (s + 1)
    design = synthesize(problem, H2() + 0.5 * Hinf(outputs=["u[1]", 0], inputs="d", weight=weight))

    def cost(loop):
        return slycot_norm(loop, "h2") + 0.5 * slycot_norm(ct.append(*[ct.ss(weight)] * 2) * loop[[3, 0], :2], "hinf")

    assert design.norm == pytest.approx(cost(loop_of(design)), rel=1e-6)
    assert design.norm < cost(loop_of(synthesize(problem, "h2")))
    assert design.norm >= design.lower_bound > synthesize(problem, "h2").norm


@both_domains
def test_an_h2_bound_meets_the_weighted_riccati_design(discrete):
    """Minimizing |y|^2 + 4 |u|^2 gives a point on the front of the two norms."""
    G, pattern = chain(2, discrete)
    weighted = loop_of(synthesize(Problem.disturbance_attenuation(G, pattern, control_weight=2), "h2"))
    error, effort = slycot_norm(weighted[:2, :], "h2"), slycot_norm(weighted[2:, :], "h2") / 2
    design = synthesize(small(discrete), H2("y"), constraints=[H2("u") <= effort], tol=1e-4)
    assert slycot_norm(loop_of(design)[2:, :], "h2") <= effort
    assert design.lower_bound <= error <= design.norm <= error * (1 + 1e-3)


@both_domains
def test_hinf_under_an_h2_bound(discrete):
    problem = small(discrete)
    best = synthesize(problem, "h2")
    design = synthesize(problem, "hinf", constraints=[H2() <= 1.02 * best.norm])
    assert slycot_norm(loop_of(design), "h2") <= 1.02 * best.norm
    assert design.lower_bound <= design.norm < slycot_norm(loop_of(best), "hinf")


@pytest.mark.parametrize("pole", [1.5, -3.0])
def test_l1_matches_the_closed_form(pole):
    """S is 1 at infinity and 0 at the unstable pole p, so its least absolute sum is that of 1 - p / z."""
    design = synthesize(Problem.mixed_sensitivity(1 / (z - pole), w1=1), L1())
    assert design.norm == pytest.approx(pulse_sums(loop_of(design)).max(), rel=1e-7)
    assert design.lower_bound <= 1 + abs(pole) <= design.norm * (1 + 1e-9)
    assert design.status == "optimal"


def test_an_l1_bound_holds_for_every_row():
    free = pulse_sums(loop_of(synthesize(small(True), "h2"))).max()
    design = synthesize(small(True), H2(), constraints=[L1() <= 0.95 * free])
    assert 0.94 * free < pulse_sums(loop_of(design)).max() <= 0.95 * free
    assert design.gap < 0.01


@both_domains
def test_a_gain_mask_holds_in_its_band_only(discrete):
    omega = np.linspace(0, 0.2, 400)
    design = synthesize(small(discrete), H2(), constraints=[GainMask((0, 0.2), 0.4, "y", "d")])
    part = loop_of(design)[:2, :2]
    gains = np.linalg.norm(part(np.exp(1j * omega) if discrete else 1j * omega), 2, axis=(0, 1))
    assert 0.398 < gains.max() <= 0.4 < slycot_norm(part, "hinf")
    assert design.constraints[0].value == pytest.approx(gains.max(), rel=1e-5)


def test_a_reduced_design_keeps_its_constraints():
    free = synthesize(small(True), "h2")
    level = 1.002 * slycot_norm(loop_of(free), "hinf")
    assert slycot_norm(loop_of(free.reduce(tol=0.05)), "hinf") > level
    design = synthesize(small(True), H2(), constraints=[Hinf() <= level])
    reduced = design.reduce(tol=0.05)
    assert reduced.order < design.order
    assert slycot_norm(loop_of(reduced), "hinf") <= level


@both_domains
@pytest.mark.parametrize("kind", ["bounded peak", "sum", "bounded energy"])
def test_the_bound_from_a_poor_basis_holds_for_a_good_one(discrete, kind):
    problem = small(discrete)
    free = synthesize(problem, "h2")
    objective, rules = {
        "bounded peak": (H2(), [Hinf("u") <= 0.93 * free.measure(Hinf("u"))]),
        "sum": (H2() + 0.3 * Hinf(), []),
        "bounded energy": (Hinf(), [H2() <= 1.02 * free.norm]),
    }[kind]
    good = synthesize(problem, objective, constraints=rules)
    poor = synthesize(problem, objective, constraints=rules, basis=Laguerre(0.3 if discrete else -1.5, 2))
    assert 0.97 * good.norm < poor.lower_bound <= good.norm < poor.norm
    assert good.gap < 5e-3  # the solver's own multipliers, without the ascent, leave over 1e-2


def test_a_bound_below_the_optimum_is_proven_infeasible():
    with pytest.raises(normopt.InfeasibleError, match=r"any order, can meet Hinf\(\) <= 5.*at least 5.78") as caught:
        synthesize(five(True), H2(), constraints=[H2("u") <= 50, Hinf() <= 5])
    assert (caught.value.proven, caught.value.constraints) == (True, ("Hinf() <= 5",))
    assert caught.value.lower_bound == pytest.approx(5.7843, rel=1e-3)


def test_constraints_in_conflict_are_named():
    rules = [H2("y") <= 1.8, Hinf() <= 100, H2("u") <= 1.0]
    with pytest.raises(normopt.InfeasibleError, match="largest basis tried") as caught:
        synthesize(small(True), H2(), constraints=rules, basis=normopt.FIR(10))
    assert (caught.value.proven, caught.value.constraints) == (False, (repr(rules[0]), repr(rules[2])))


def test_a_channel_can_have_a_finite_h2_norm_where_the_whole_loop_has_none():
    problem = Problem.closed_loop(1 / (s - 1))
    design = synthesize(problem, H2("y", "b"), constraints=[Hinf("u", "a") <= 5])
    assert design.norm == pytest.approx(slycot_norm(loop_of(design)[0, 1], "h2"))
    with pytest.raises(normopt.InfeasibleError, match="infinite"):
        synthesize(problem, Hinf(), constraints=[H2("y", "a") <= 5])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: -1 * H2(), "not convex"),
        (lambda: H2() - Hinf(), "not convex"),
        (lambda: Hinf() >= 1, "not convex"),
        (lambda: Hinf() <= -1, "positive"),
        (lambda: 1 <= Hinf() <= 2, "not convex"),
        (lambda: GainMask((2, 1), 1), "band"),
        (lambda: synthesize(small(False), L1()), "discrete-time"),
        (lambda: synthesize(small(True), 0 * H2()), "zero for every"),
        (lambda: synthesize(small(True), H2("speed")), r"'speed' is not among the outputs.*u\[1\]"),
        (lambda: synthesize(small(True), H2(inputs=4)), "index below 4"),
        (lambda: synthesize(small(True), H2(weight=1 / (s + 1))), "time bases"),
        (lambda: synthesize(small(False), H2(weight=1 / s)), "Move that pole"),
        (lambda: synthesize(small(True), H2(), constraints=[Hinf()]), "not a constraint"),
        (lambda: synthesize(small(True), H2(), constraints=[GainMask((1, 4), 1)]), "Nyquist"),
        (lambda: synthesize(small(True), H2("y"), sparsity="equality"), "eliminate"),
    ],
)
def test_bad_specifications_are_named(make, words):
    with pytest.raises(normopt.InvalidProblemError, match=words):
        make()


def test_a_plain_design_imports_neither_cvxpy_nor_needs_slycot():
    script = (
        "import sys; sys.modules['slycot'] = None; import control as ct, normopt;"
        "G = ct.tf([[[1], [1]]], [[[1, -1], [1, 2]]]);"
        "design = normopt.synthesize(normopt.Problem.disturbance_attenuation(G), normopt.Hinf());"
        "print(design.status, 'cvxpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["optimal", "False"]


def test_a_spike_of_rounding_in_the_second_opinion_is_no_peak():
    first, true = (System(-np.eye(1), np.eye(1), gain * np.eye(1), np.zeros((1, 1)), False) for gain in (1.0, 1.01))

    def second(frequencies):
        return true.response(frequencies) * np.where(frequencies == 0.1, 3, 1)[:, None, None]

    assert second(np.array([0.1])).real > 2.9
    assert hinf_opinion(first, second, (0.1, np.inf)) == pytest.approx(1.01 / np.hypot(1, 0.1), rel=1e-9)
