import json
import pickle
from pathlib import Path

import control as ct
import cvxpy as cp
import numpy as np
import pytest
import scipy.io

import normopt
from normopt import H2, L1, GainMask, Hinf, InvalidProblemError, Problem, SteadyState, StepEnvelope
from normopt.files import containers, designs
from tests.support import PAPER_G, PAPER_PATTERN, assert_late_enough, assert_sound, five, two_nodes

SAVED = Path(__file__).parent / "saved"
both_formats = pytest.mark.parametrize("suffix", [".npz", ".mat"])
SMALL = ct.ss(np.diag([1.2, 0.5]), np.eye(2), [[1, 0], [0.4, 1]], 0, 0.5, inputs=["débit", "=b"], outputs=["h", "k"])


def small(pattern=((1, 0), (1, 1))):
    return Problem.disturbance_attenuation(SMALL, pattern)


def specified():
    rules = [
        Hinf(outputs="h", weight=ct.tf([0.5], [1, -0.5], 0.5)) <= 9,
        GainMask((1, np.inf), 9),
        L1(outputs="k") <= 30,
        StepEnvelope(0.5 * np.arange(12), None, 1.6, "h", "d[0]"),
        SteadyState(0, "k", "d[1]"),
    ]
    return normopt.synthesize(small(), H2(), constraints=rules, basis=normopt.FIR(6))


def programmed():
    program = normopt.Program(small(), normopt.Laguerre(0.3, 4))
    response = program.forced_response([0, 0.5, 1], [1, 2, 0], "h", "d[0]")
    program.solve(cp.Problem(cp.Minimize(program.cost(H2()) + cp.norm1(response))))
    return program.design()


def several():
    problems = [Problem.disturbance_attenuation(SMALL * gain, np.tri(2)) for gain in (1, 0.8)]
    return normopt.tune(problems, "hinf", normopt.PID("PI"), decay=0.02, starts=2)


KINDS = {
    "continuous": lambda: normopt.synthesize(Problem.disturbance_attenuation(PAPER_G, PAPER_PATTERN), "h2"),
    "no period": lambda: normopt.synthesize(five(True), "hinf", tol=1e-2),
    "centralized": lambda: normopt.synthesize(small(None), "hinf"),
    "reduced": lambda: normopt.synthesize(small(), "h2").reduce(2),
    "own factors": lambda: normopt.synthesize(small(), "h2", dcf=normopt.dcf(SMALL), basis=normopt.Ritz([0.2 + 0.3j])),
    "no links": lambda: normopt.synthesize(Problem.closed_loop(ct.tf(1, [1, 1]), [[0]]), "hinf"),
    "static": lambda: normopt.synthesize(Problem.disturbance_attenuation(ct.ss([], [], [], [[2.0]])), "hinf"),
    "specified": specified,
    "programmed": programmed,
    "capped": lambda: normopt.synthesize(
        Problem.disturbance_attenuation(ct.tf(1, [1, 0, -1]), noise=0), "h2", max_speed=20
    ),
    "tuned": lambda: normopt.tune(two_nodes(), "h2"),
    "several": several,
    "own form": lambda: normopt.tune(
        small(None), "h2", normopt.Tunable(lambda k, m: k * m, k=1.0, m=np.eye(2)), starts=1
    ),
    "delayed": lambda: normopt.synthesize(small(None).with_delays([[0, np.inf], [2, 1]]), "h2"),
    "shared modes": lambda: normopt.synthesize(
        Problem.disturbance_attenuation(ct.ss([[1.5, 1], [1, 1.5]], np.eye(2), np.eye(2), 0, 1), delays=2 - np.eye(2)),
        "h2",
    ),
    "assessed": lambda: normopt.assess(small(), np.eye(2), "h2", constraints=[Hinf() <= 1]),
}


@pytest.fixture(scope="module")
def design():
    return normopt.synthesize(small(), "h2")


def assert_same_system(first, second):
    assert (first.dt, first.dt is True) == (second.dt, second.dt is True)
    assert (first.input_labels, first.output_labels) == (second.input_labels, second.output_labels)
    for name in "ABCD":
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-12, atol=1e-13)


def assert_same_design(first, second):
    for name in ("norm", "lower_bound", "gap", "tol", "status", "message", "order", "history", "basis"):
        assert getattr(first, name) == getattr(second, name)
    assert (str(first), first.Q is None, first.dcf is None) == (str(second), second.Q is None, second.dcf is None)
    np.testing.assert_equal(first.parameters, second.parameters)
    for one, other in zip(first.models, second.models, strict=True):
        assert (one.norm, one.lower_bound) == pytest.approx((other.norm, other.lower_bound), rel=1e-9)
    assert len({(own.measured.check.max_speed, own.measured.check.decay) for own in (first, second)}) == 1
    for name in ("controller", "closed_loop", "Q")[: 3 if first.dcf else 2]:
        assert_same_system(getattr(first, name), getattr(second, name))
    for name in ("M", "N", "Mt", "Nt", "X", "Y", "Xt", "Yt", "G") if first.dcf else ():
        assert_same_system(getattr(first.dcf, name), getattr(second.dcf, name))
    assert_same_system(first.problem.P, second.problem.P)
    assert (first.problem.pattern == second.problem.pattern).all()
    assert (first.problem.delays == second.problem.delays).all()
    for one, other in zip(first.stations, second.stations, strict=True):
        assert (one.controls, one.measurements, one.upstream) == (other.controls, other.measurements, other.upstream)
        assert one.delays == other.delays
        assert_same_system(one.filter, other.filter)
    for one, other in zip(first.constraints, second.constraints, strict=True):
        assert (one.name, one.margin) == (other.name, pytest.approx(other.margin, abs=1e-9))


@pytest.mark.parametrize("kind", KINDS)
def test_a_design_comes_back_whole(kind, tmp_path):
    design = KINDS[kind]()
    for name in ("design.npz", "design.MAT"):
        design.save(tmp_path / name)
        loaded = normopt.load_design(str(tmp_path / name))
        assert_same_design(design, loaded)
    assert_same_design(design, pickle.loads(pickle.dumps(loaded)))
    assert loaded.reduce(tol=0.05).norm <= 1.05 * design.norm
    assert sorted(path.name for path in tmp_path.iterdir()) == ["design.MAT", "design.npz"]


@pytest.mark.parametrize(("kind", "Ts"), [("continuous", 0), ("no period", -1), ("centralized", 0.5)])
def test_matlab_finds_a_plain_controller(kind, Ts, tmp_path):
    design = KINDS[kind]()
    design.save(tmp_path / "design.mat")
    saved = scipy.io.loadmat(tmp_path / "design.mat")
    assert (saved["Ts"].item(), saved["format_version"].item()) == (Ts, 7)
    for name in "ABCD":
        assert saved[name].dtype == float
        np.testing.assert_array_equal(saved[name], getattr(design.controller, name))


@both_formats
def test_the_files_of_format_1_open(suffix):
    design = normopt.load_design(SAVED / f"design_v1{suffix}")
    assert_sound(design, "h2")
    assert design.norm == pytest.approx(2.383871885, rel=1e-9)
    assert (design.basis, design.controller.dt, design.controller.output_labels) == (
        normopt.FIR(6),
        0.5,
        ["débit", "=b"],
    )
    assert [rule.name.split("(")[0] for rule in design.constraints] == [
        "Hinf",
        "GainMask",
        "L1",
        "StepEnvelope",
        "SteadyState",
    ]
    assert ct.dcgain(design.closed_loop)[1, 1] == pytest.approx(0, abs=1e-7)
    whole = design.dcf.controller(design.Q)
    assert ct.linfnorm(design.problem.P.lft(whole, 2, 2))[0] == pytest.approx(design.measure("hinf"), rel=0.05)
    assert len(design.stations) == 2
    assert design.history


@both_formats
def test_a_failed_write_leaves_the_old_file(design, suffix, tmp_path, monkeypatch):
    def fail(stream, *_):
        stream.write(b"half")
        raise OSError("disk full")

    path = tmp_path / f"design{suffix}"
    design.save(path)
    monkeypatch.setattr(containers, "write", fail)
    with pytest.raises(OSError, match="disk full"):
        design.save(path)
    assert normopt.load_design(path).norm == design.norm
    assert list(tmp_path.iterdir()) == [path]


@both_formats
def test_every_truncation_is_named(design, suffix, tmp_path):
    design.save(path := tmp_path / f"design{suffix}")
    content = path.read_bytes()
    for length in [*range(0, len(content), 37), 128, len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(InvalidProblemError, match=r"truncated|empty|incomplete|neither|not written by"):
            normopt.load_design(path)


def rewritten(design, path, edit=None, **changes):
    variables = designs.packed(design)
    tree = json.loads(variables["normopt_header"].tobytes())
    if edit:
        edit(tree)
    header = np.frombuffer(json.dumps(tree).encode(), np.uint8)
    np.savez(path / "design.npz", **{**variables, "normopt_header": header, **changes})
    return path / "design.npz"


@pytest.mark.parametrize(
    ("edit", "changes", "message"),
    [
        (None, {"format_version": 8}, "Upgrade normopt"),
        (None, {"format_version": 0}, "damaged"),
        (None, {"D": np.ones((2, 2))}, "its D is not that of the checked controller"),
        (None, {"normopt_data": np.zeros(3)}, "damaged"),
        (lambda tree: tree.update(norm=1.0, lower_bound=1.0), {}, "gives the norm"),
        (lambda tree: tree.update(lower_bound=1e3), {}, "lower bound is above"),
        (lambda tree: tree.update(stations=[]), {}, "fails the check"),
        (lambda tree: tree.pop("dcf"), {}, "incomplete"),
        (None, {"normopt_header": np.frombuffer(b'{"a":[' * 50_000, np.uint8)}, "limit of 100 levels"),
        (lambda tree: tree["stations"][0].update(delays=[8000] * len(tree["stations"][0]["delays"])), {}, "of 4 GB"),
    ],
)
def test_a_changed_file_is_refused(design, edit, changes, message, tmp_path):
    with pytest.raises(InvalidProblemError, match=message):
        normopt.load_design(rewritten(design, tmp_path, edit, **changes))


def test_brackets_in_a_text_are_no_nesting(design, tmp_path):
    remark = '\\"' + "[{" * 200
    path = rewritten(design, tmp_path, lambda tree: tree.update(remarks=remark))
    assert normopt.load_design(path).remarks == remark


def test_wrong_names_and_files(design, tmp_path):
    with pytest.raises(InvalidProblemError, match=r"End the name in \.npz"):
        design.save(tmp_path / "design.pkl")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        design.save(tmp_path / "nowhere" / "design.npz")
    np.savez(tmp_path / "plant.npz", A=np.eye(2))
    with pytest.raises(InvalidProblemError, match="use load_problem"):
        normopt.load_design(tmp_path / "plant.npz")


def test_the_problem_of_a_saved_design_is_its_plant_and_not_its_controller(design, tmp_path):
    design.save(tmp_path / "design.mat")
    assert_same_system(normopt.load_problem(tmp_path / "design.mat").P, design.problem.P)
    assert normopt.load_problem(tmp_path / "design.mat", pattern=None).pattern.all()
    with pytest.raises(InvalidProblemError, match="Upgrade normopt"):
        normopt.load_problem(rewritten(design, tmp_path, format_version=8))


@both_formats
def test_a_design_of_format_2_opens_whole(suffix):
    design = normopt.load_design(SAVED / f"design_v2{suffix}")
    for model in design.models:
        assert_sound(model, "hinf", rel=1e-4)
    assert [model.norm for model in design.models] == pytest.approx([2.3574154, 2.3548457])
    assert design.parameters["ki"][0, 0] == pytest.approx(0.031682293)
    assert (design.measured.check.decay, design.Q) == (0.02, None)


def test_the_files_of_format_3_open():
    late, held = (normopt.load_design(SAVED / f"design_v3{suffix}") for suffix in (".npz", ".mat"))
    assert (late.norm, held.norm) == pytest.approx((0.51041572, 0.63700398))
    assert_late_enough(late.controller, 1 - np.eye(2))
    assert (late.problem.delays == 1 - np.eye(2)).all()
    assert (abs(late.controller.poles() - 1) < 1e-12).sum() == 2
    effort = ct.step_response(ct.feedback(held.controller, held.problem.G), np.linspace(0, 10, 5001)).outputs
    assert held.constraints[0].value == pytest.approx(effort.max(), rel=1e-5)
    assert held.measure(Hinf("y")) == pytest.approx(ct.linfnorm(ct.feedback(held.problem.G * held.controller))[0])


def test_a_file_opens_whose_max_speed_ignored_the_poles_of_the_weight():
    design = normopt.load_design(SAVED / "design_v3_fast_weight.npz")
    assert design.norm == pytest.approx(0.593841, rel=1e-5)
    assert abs(design.controller.poles()).max() == pytest.approx(5)


def test_the_files_of_format_4_open():
    limited, servo = (normopt.load_design(SAVED / f"design_v4{suffix}") for suffix in (".npz", ".mat"))
    assert (limited.norm, servo.norm) == pytest.approx((1.5209705, 0.6714576))
    pulse = ct.impulse_response(limited.closed_loop[0, 0], 0.2 * np.arange(31)).outputs
    assert limited.constraints[0].value == pytest.approx(pulse.max())
    assert servo.parameters["ki"] == 0
    assert ct.feedback(servo.problem.G * servo.controller).dcgain() == pytest.approx(1)


def test_the_files_of_format_5_open():
    pi, sampled = (normopt.load_design(SAVED / f"design_v5{suffix}") for suffix in (".npz", ".mat"))
    assert (pi.norm, sampled.norm) == pytest.approx((1.1241128, 2.923715))
    assert [rule.name for rule in pi.models[1].constraints] == ["Damping(0.3, (0, 10))"]
    assert pi.constraints[0].value == pytest.approx(pi.models[0].stability_margins.inputs[0].disk)
    assert sampled.constraints[0].value == pytest.approx(sampled.stability_margins.all_inputs.disk, rel=1e-3)


def test_the_files_of_format_6_open():
    box, sampled = (normopt.load_design(SAVED / f"design_v6{suffix}") for suffix in (".npz", ".mat"))
    assert (box.norm, sampled.norm) == pytest.approx((2.55333, 0.241098), rel=1e-5)
    assert (box.robustness, sampled.robustness) == pytest.approx((5, 10 / 3), rel=1e-3)
    assert [model.worst_case["gain"] for model in box.models] == [1, 1.5, 0.5]
    assert box.ranges == {"gain": (0.5, 1, 1.5)}


def test_the_files_of_format_7_open():
    late, measured = (normopt.load_design(SAVED / f"design_v7{suffix}") for suffix in (".npz", ".mat"))
    assert (late.norm, measured.norm) == pytest.approx((4.009248, 0.8335547))
    assert (late.robustness, late.constraints[0].value) == pytest.approx((9.598, 0.968), rel=1e-3)
    omega = measured.problem.G.omega
    assert measured.problem.G.frdata.ravel() == pytest.approx(0.2 / (1j * omega + 1) ** 3 / (1j * omega))
