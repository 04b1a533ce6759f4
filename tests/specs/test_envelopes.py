import control as ct
import numpy as np
import pytest

import normopt
from normopt import H2, Hinf, Problem, SteadyState, StepEnvelope, synthesize
from tests.specs.test_norms import loop_of, small
from tests.support import both_domains, s, slycot_norm


def tracking(discrete):
    """The outputs are the error, the control and the plant's output, after a step in the reference."""
    G = 4 / (s**2 + 0.4 * s + 4)
    return Problem.mixed_sensitivity(ct.c2d(G, 0.1) if discrete else G, w1=1, w2=0.1, w3=1)


@both_domains
def test_overshoot_settling_effort_and_steady_state_hold_in_simulation(discrete):
    times, fine = np.arange(81) * 0.1, 1 if discrete else 200
    rules = [
        StepEnvelope.overshoot(times, 0.05, "z3"),
        StepEnvelope.settling(times, 2.0, "z3"),
        StepEnvelope.peak(times, 0.12, "z2"),
        SteadyState(1, "z3"),
    ]
    design = synthesize(tracking(discrete), Hinf("z1"), constraints=rules)
    loop = loop_of(design)
    _, effort, output = np.array(ct.step_response(loop, np.linspace(0, 8, 80 * fine + 1)).outputs)[:, 0]
    assert output.max() <= 1.05 * (1 + design.tol)
    assert abs(output[20 * fine :] - 1).max() <= 0.02 + design.tol
    assert abs(effort).max() <= 0.12 * (1 + design.tol)
    assert loop.dcgain()[2, 0] == pytest.approx(1, abs=1e-8)
    assert [rule.value for rule in design.constraints][::2] == pytest.approx([output.max(), abs(effort).max()])
    assert design.norm == pytest.approx(slycot_norm(loop[0, 0], "hinf"), rel=1e-6)


@both_domains
def test_a_zero_steady_state_gives_integral_action(discrete):
    design = synthesize(small(discrete), H2(), constraints=[SteadyState(0, "y", "d")])
    assert abs(loop_of(design).dcgain()[:2, :2]).max() < 1e-8
    assert (abs(design.controller.poles() - discrete) < 1e-6).sum() == 2
    assert design.norm == pytest.approx(slycot_norm(loop_of(design), "h2"))


def test_an_envelope_for_each_output_and_its_multipliers_close_the_gap():
    times = np.arange(25)
    upper = np.array([np.where(times < 4, np.inf, 0.6), np.full(25, 0.2)])
    design = synthesize(small(True), H2(), constraints=[StepEnvelope(times, -0.1, upper, outputs=[0, 1], inputs=[0])])
    response = ct.step_response(loop_of(design), times).outputs[:2, 0]
    assert (response <= upper + 1e-3).all()
    assert response.min() >= -0.1 - 1e-3
    assert design.status == "optimal"
    assert design.lower_bound > 1.01 * synthesize(small(True), "h2").norm


def test_uneven_times_in_continuous_time():
    times = np.geomspace(0.05, 12, 30)
    design = synthesize(small(False), H2(), constraints=[StepEnvelope(times, upper=0.5, outputs=0, inputs=0)])
    values = [ct.step_response(loop_of(design)[0, 0], [0, time]).outputs[-1] for time in times]
    assert max(values) == pytest.approx(0.5, rel=1e-3)


def test_a_steady_state_that_no_controller_gives_is_proven_so():
    with pytest.raises(normopt.InfeasibleError, match="zero frequency") as caught:
        synthesize(small(True), H2(), constraints=[SteadyState(1, "y[0]", "d[1]")])
    assert caught.value.proven


def test_a_response_before_the_controller_can_act_is_infeasible():
    rule = StepEnvelope([1], upper=0.5, outputs=0, inputs=0)
    with pytest.raises(normopt.InfeasibleError, match="StepEnvelope"):
        synthesize(small(True), H2(), constraints=[rule], basis=normopt.FIR(5))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: StepEnvelope([0, 1]), "needs a lower"),
        (lambda: StepEnvelope([1, 0], 0), "increasing"),
        (lambda: StepEnvelope([0, 1], np.nan), "NaN"),
        (lambda: StepEnvelope([0, 0.5], 0), "multiples of the period"),
        (lambda: StepEnvelope([0, 1], [0, 0, 0]), "does not fit"),
        (lambda: StepEnvelope([0, 1], [0, 2], 1), "lower above upper at time 1"),
        (lambda: StepEnvelope.settling([0, 1], 2), "Extend"),
        (lambda: SteadyState(np.eye(3)), "does not fit"),
    ],
)
def test_bad_envelopes_are_named(make, words):
    with pytest.raises(normopt.InvalidProblemError, match=words):
        synthesize(small(True), H2(), constraints=[make()])


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("period", [0, 0.25])
def test_the_helpers_hold_between_their_times(period, solver):
    G, times = ct.ss([[-1, 0.3], [0.6, -0.7]], np.eye(2), np.eye(2), 0), np.arange(0, 13, 3.0)
    G, w1 = (ct.c2d(part, period) if period else part for part in (G, ct.ss(ct.tf([0.5, 1], [1, 0.001]))))
    rules = [
        StepEnvelope.peak(times, 1.3, "u"),
        StepEnvelope.overshoot(times, 0.01, "y", final=np.eye(2)),
        StepEnvelope.settling(times, 4, "y", final=np.eye(2), band=0.03),
    ]
    problem = normopt.Problem.mixed_sensitivity(G, w1=w1, w2=0.1)
    basis = solver and normopt.Laguerre(0.7 if period else -1.5, 7)
    design = normopt.synthesize(problem, "hinf", constraints=rules, solver=solver, basis=basis, tol=3e-3)
    dense = np.arange(0, 12.001, period or 0.001)
    u = ct.step_response(ct.feedback(design.controller, G), dense).outputs
    y = ct.step_response(ct.feedback(G * design.controller, np.eye(2)), dense).outputs
    assert abs(u).max() == pytest.approx(1.3, rel=3e-3) == abs(design.constraints[0].value)
    assert y.max() <= 1.01 * 1.003
    assert abs(y[..., dense >= 4] - np.eye(2)[..., None]).max() <= 0.03 + 3.1e-3


def test_the_peak_of_a_resonance_is_found_exactly():
    problem = normopt.Problem(ct.ss([[0, 1], [-400, -2]], [[0, 0], [400, 1]], [[1, 0], [1, 0]], [[0, 0], [1, 0]]), 1, 1)
    design = normopt.assess(problem, 0, "hinf", constraints=[StepEnvelope.peak([0, 50], 1.5)])
    assert design.constraints[0].value == pytest.approx(1 + np.exp(-np.pi * 0.05 / np.sqrt(1 - 0.05**2)), rel=1e-6)
    loose = normopt.assess(problem, 0, "hinf", constraints=[StepEnvelope([0, 50], upper=1.5)])
    assert loose.constraints[0].margin > 0
    assert "the response reaches 1.85" in loose.message
    assert (
        "Between" not in normopt.assess(problem, 0, "hinf", constraints=[StepEnvelope([0, 50], upper=[2, 1.5])]).message
    )
