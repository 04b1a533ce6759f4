"""Specifications on the built-in solver, against cvxpy; and the multipliers that are not rational."""

import subprocess
import sys

import numpy as np
import pytest

import normopt
from normopt import H2, GainMask, Hinf, Problem, SteadyState, StepEnvelope, synthesize
from normopt.basis.poles import following
from normopt.bounds.staircase import staircase
from normopt.solvers import newton
from problems.benchmarks.baselines import system_level
from problems.plants import chain, platoon
from tests.support import assert_sound, both_domains, slycot_norm

TIMES = np.arange(13.0)
SPECIFICATIONS = {
    "mixed": (H2(), [Hinf() <= 2.5], [Hinf() <= 1.75]),
    "sums": (H2("y") + 0.5 * H2("u") + 0.3 * Hinf("u"), [H2("u") + Hinf("y") <= 3.3], [H2("u") + Hinf("y") <= 3.1]),
    "under an H2 bound": (Hinf(), [H2() <= 2.2], [H2() <= 2.2]),
    "mask": (H2(), [GainMask((0, 0.5), 1.2, "y", "d")], [GainMask((0, 0.4), 0.9, "y", "d")]),
    "envelope": (H2(), [StepEnvelope(TIMES, -1.4, 1.4, "y", "d")], [StepEnvelope(TIMES, -0.9, 0.9, "y", "d")]),
    "steady": (Hinf(), [SteadyState(-2, "y[0]", "d[0]")], [SteadyState(-2, "y[0]", "d[0]")]),
}


def nodes(discrete, count=2):
    return Problem.disturbance_attenuation(*chain(count, discrete))


@both_domains
@pytest.mark.parametrize("name", SPECIFICATIONS)
def test_both_solvers_agree_in_a_fixed_basis(name, discrete):
    objective, rules = SPECIFICATIONS[name][0], SPECIFICATIONS[name][2 - discrete]
    basis = normopt.Laguerre(0.3 if discrete else -1.5, 5)
    own, theirs = (
        synthesize(nodes(discrete), objective, constraints=rules, basis=basis, solver=solver)
        for solver in (None, "CLARABEL")
    )
    assert own.history[-1].norm == pytest.approx(theirs.history[-1].norm, rel=5e-4)
    assert all(rule.margin >= -1e-3 * abs(rule.limit) for rule in own.constraints)


@both_domains
@pytest.mark.parametrize("name", ["mask", "envelope", "steady"])
def test_these_multipliers_raise_the_bound_and_no_richer_basis_beats_it(name, discrete):
    objective, rules = SPECIFICATIONS[name][0], SPECIFICATIONS[name][2 - discrete]
    design, free = synthesize(nodes(discrete), objective, constraints=rules), synthesize(nodes(discrete), objective)
    more = 1 - np.geomspace(1e-3, 1.5, 14) if discrete else -np.geomspace(1e-2, 300, 24)
    richer = synthesize(nodes(discrete), objective, constraints=rules, basis=normopt.Ritz([*design.basis.poles, *more]))
    assert free.norm + 0.75 * (design.norm - free.norm) < design.lower_bound <= richer.history[-1].norm


def test_a_conflict_is_proven_in_the_basis():
    rules = [Hinf("y") <= 1.55, Hinf("u") <= 1.3, H2() <= 10]
    for solver in (None, "CLARABEL"):
        with pytest.raises(normopt.InfeasibleError, match="least violation") as caught:
            synthesize(nodes(True), H2(), constraints=rules, basis=normopt.FIR(6), solver=solver)
        assert caught.value.constraints == tuple(map(repr, rules[:2]))


@pytest.mark.parametrize("rules", [[], [Hinf() <= 2.5]], ids=["H-infinity", "mixed"])
def test_without_the_schur_complement(rules, monkeypatch):
    problem, norm = nodes(True, 4), "h2" if rules else "hinf"
    direct = synthesize(problem, norm, constraints=rules)
    monkeypatch.setattr(newton, "DIRECT", 0)
    monkeypatch.setattr(newton, "_PATIENCE", 1e9)
    monkeypatch.setattr(newton, "Cholesky", None)
    design = synthesize(problem, norm, constraints=rules)
    assert_sound(design, norm)
    assert design.status == "optimal"
    assert design.norm == pytest.approx(direct.norm, rel=1e-3)


def test_the_mixed_optimum_is_that_of_system_level_synthesis():
    design = synthesize(nodes(True), "h2", constraints=[Hinf() <= 2.5])
    assert slycot_norm(design.closed_loop, "hinf") <= 2.5
    assert design.norm == pytest.approx(system_level(*chain(2), "h2", 2.5), rel=2e-3)


def test_a_platoon_is_proven_in_a_short_basis():
    design = synthesize(Problem.disturbance_attenuation(*platoon(6)), "hinf")
    assert_sound(design, "hinf")
    assert design.status == "optimal"
    assert design.history[-1].basis_size < 30


def test_poles_follow_the_mass():
    frequencies = np.tan(np.linspace(0.01, 1.56, 200))
    poles = following(frequencies * 3, np.ones(200), -np.array([0.3, 1, 3, 9, 27.0]), 4, False)
    np.testing.assert_allclose(poles, -3)  # that mass is this pole's own kernel


def test_the_rest_of_a_staircase():
    """m is 1 until t = 2, and the one function is sqrt(2) exp(-t)."""
    coefficients, rest = staircase(np.array([2.0]), np.ones((1, 1, 1)), -np.ones(1, complex))
    assert abs(coefficients.item()) == pytest.approx(2**0.5 * (1 - np.exp(-2)))
    assert rest**2 == pytest.approx(2 - coefficients.item() ** 2)


def test_cvxpy_is_not_needed():
    code = (
        "import sys, control as ct, normopt as n; p = n.Problem.disturbance_attenuation(ct.ss(1.1, 1, 1, 0, 1));"
        "n.synthesize(p, n.H2() + n.Hinf()); sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
