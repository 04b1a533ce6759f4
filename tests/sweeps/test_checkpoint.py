import collections
import dataclasses
import functools
import math
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import control as ct
import numpy as np
import pytest

import normopt
from normopt import FIR, H2, GainMask, Hinf, InvalidProblemError, Laguerre, Ritz, SteadyState, StepEnvelope
from normopt.sweeps.keys import keys
from tests.support import assert_sound, scalar_design, scalar_optimum

ROOT = Path(__file__).parents[2]
POLES = {"pole": [1, 2, 3, 4]}
ERRORS = [
    normopt.NotStabilizableError("fixed", [1 + 2j, 1 - 2j]),
    normopt.NotQuadraticallyInvariantError("not QI", np.tri(2)),
    normopt.InfeasibleError("too tight", ["Hinf() <= 1"], True, 2.5),
    KeyError("name"),
    np.linalg.LinAlgError("singular"),
]
# The grid of the saved checkpoint: a value of every kind that has a key.
SAVED_GRID = [
    {"case": 0, "extra": [None, True, "text", 0.1, 1j, np.eye(2), {"a": Path("b")}, slice(2)]},
    {"case": 1, "extra": [FIR(3), Laguerre(0.5, 2), Ritz([-1 + 1j]), ct.tf(1, [1, 2]), ct.ss(-1, 1, 1, 0, 0.1)]},
    {"case": 2, "extra": [2 * H2("y") + Hinf(), Hinf() <= 3, GainMask((0, 1), 2), StepEnvelope([1], 0), SteadyState()]},
    {"case": 3, "extra": [normopt.Problem(ct.ss(-1, [[1, 1]], [[1], [1]], 0), 1, 1), scalar_design]},
]
RESONANCE = normopt.Problem.disturbance_attenuation(ct.tf(1, [1, 0.2, 1]))
AT_THE_ENDS = StepEnvelope([0, 20], -0.8, 0.8, "y", "d")
ALWAYS = StepEnvelope.peak([0, 20], 0.8, "y", "d")
# The grid of two saved checkpoints, of formats 1 and 2. Each lacks its last point.
ENVELOPES = {"rules": [[AT_THE_ENDS], [ALWAYS], []], "G": [ct.tf(1, [1, 0.2, 1], name="mass")]}


def under(rules, G=None):
    return normopt.synthesize(RESONANCE, "h2", constraints=rules)


def key(point):
    return keys(point).full_key


def fails_with(case, extra=None):
    if case:
        raise ERRORS[case - 1]
    return scalar_design(1)


def never(**_):
    pytest.fail("a finished point was run again")


def test_a_killed_sweep_loses_no_finished_point(tmp_path):
    script = (
        "import os, sys, normopt; from tests.support import scalar_design as design;"
        f"normopt.sweep(lambda pole: os._exit(9) if pole == 3 else design(pole), {POLES}, checkpoint=sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "run.db"], cwd=ROOT).returncode == 9
    calls = []
    table = normopt.sweep(lambda pole: calls.append(pole) or scalar_design(pole), POLES, checkpoint=tmp_path / "run.db")
    assert calls == [3, 4]
    np.testing.assert_allclose(table["norm"], [scalar_optimum(pole) for pole in POLES["pole"]], rtol=1e-6)
    again = normopt.sweep(never, {"pole": np.arange(1.0, 5)}, checkpoint=tmp_path / "run.db", workers=2)
    assert again["seconds"].tolist() == table["seconds"].tolist()


def test_an_interrupt_ends_the_sweep_and_keeps_its_points(tmp_path):
    def interrupted(pole):
        if pole == 2:
            raise KeyboardInterrupt
        return scalar_design(pole)

    with pytest.raises(KeyboardInterrupt):
        normopt.sweep(interrupted, POLES, checkpoint=tmp_path / "run.db")
    table = normopt.sweep(lambda pole: 1 / 0, POLES, checkpoint=tmp_path / "run.db")
    assert table["status"].tolist() == ["optimal", "error", "error", "error"]


def test_errors_come_back_with_their_details_and_can_be_retried(tmp_path):
    grid, path = {"case": range(6)}, tmp_path / "run.db"
    first, second = (normopt.sweep(function, grid, checkpoint=path) for function in (fails_with, never))
    assert second["error"][:5].tolist() == first["error"][:5].tolist()
    assert second[1].error.fixed_modes.tolist() == [1 + 2j, 1 - 2j]
    assert (second[2].error.superset == np.tri(2)).all()
    assert vars(second[3].error) == {"constraints": ("Hinf() <= 1",), "proven": True, "lower_bound": 2.5}
    assert "LinAlgError: singular" in str(second[5].error)
    normopt.sweep(lambda case: scalar_design(case) if case else never(), grid, checkpoint=path, retry=True)
    assert not any(normopt.sweep(never, grid, checkpoint=path).errors)


@pytest.mark.parametrize("grid", [{"pole": [1, 2, 3]}, {"pole": [1, 2, 4, 3]}, {"weight": [1, 2, 3, 4]}])
def test_another_grid_is_refused(grid, tmp_path):
    normopt.sweep(scalar_design, POLES, checkpoint=(path := tmp_path / "run.db"))
    content = path.read_bytes()
    with pytest.raises(InvalidProblemError, match="another grid"):
        normopt.sweep(never, grid, checkpoint=path)
    assert path.read_bytes() == content


def test_keys_tell_values_apart():
    long = np.zeros(5000)
    weights = ct.tf(1, [1, 1]), ct.tf(1, [1, 2])
    values = [1, "1", True, None, "None", [1], long, long + (np.arange(5000) == 2500), *weights, FIR(2), FIR(3)]
    values += [H2(weight=weight) for weight in weights] + [Hinf() <= 1, Hinf() <= 1.0000001, 2**60, 2**60 + 1]
    assert len({key({"x": value}) for value in values}) == len(values)
    assert key({"x": ct.tf(1, [1, 1]), "y": 0.1 + 0.2}) == key({"y": 0.3, "x": weights[0]})
    with pytest.raises(InvalidProblemError, match="Put a name or a number"):
        key({"x": lambda: 1})


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 3", "Upgrade normopt"),
        ("UPDATE points SET design = NULL, error = printf('%.50000c', '[')", "limit of 100 levels"),
        ("PRAGMA application_id = 5", "another program's"),
        ("UPDATE points SET design = x'504b00'", "Point 0 of run.db is truncated"),
        ("UPDATE points SET design = NULL, error = '{'", "Point 0 of run.db is damaged"),
    ],
)
def test_a_changed_checkpoint_is_refused(statement, message, tmp_path):
    normopt.sweep(scalar_design, POLES, checkpoint=(path := tmp_path / "run.db"))
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)
    with pytest.raises(InvalidProblemError, match=message):
        normopt.sweep(never, POLES, checkpoint=path)


@pytest.mark.parametrize("content", ["x", "my notes\n" * 50])
def test_another_file_is_left_alone(content, tmp_path):
    (path := tmp_path / "notes.txt").write_text(content)
    with pytest.raises(InvalidProblemError, match="cannot serve as a checkpoint"):
        normopt.sweep(never, POLES, checkpoint=path)
    assert path.read_text() == content


def test_the_checkpoint_of_format_1_opens(tmp_path):
    path = shutil.copy(ROOT / "tests/files/saved/checkpoint_v1.db", tmp_path)
    table = normopt.sweep(never, SAVED_GRID, checkpoint=path)
    assert_sound(table[0].design, "h2")
    assert table[0].design.norm == pytest.approx(scalar_optimum(1))
    assert [type(error) for error in table.errors[1:]] == [type(error) for error in ERRORS[:3]]


def scaled(gain):
    @functools.wraps(scalar_design)
    def wrapper(pole):
        return scalar_design(gain * pole)

    return wrapper


def partly(weight):
    return functools.update_wrapper(functools.partial(scalar_design, weight=weight), scalar_design)


def in_module(module):
    namespace = {"__name__": module}
    exec("def plant(): pass", namespace)
    return namespace["plant"]


def case_from(module):
    kind = dataclasses.make_dataclass("Case", ["mass"])
    kind.__module__ = module
    return kind(1.0)


class Tighter(SteadyState):
    pass


def lookalikes():
    """Pairs of different values that hold the same numbers."""
    times, two = [0, 1, 2, 3], (-np.eye(2), np.eye(2), np.eye(2), 0)
    tracking = normopt.Problem.mixed_sensitivity(ct.tf(1, [1, 1]), w1=1)
    return [
        (AT_THE_ENDS, ALWAYS),
        ({"rules": [AT_THE_ENDS]}, {"rules": [ALWAYS]}),
        (StepEnvelope.overshoot(times, 0.5), StepEnvelope(times, upper=1.5)),
        (StepEnvelope.settling(times, 1.2), StepEnvelope.settling(times, 1.8)),
        (SteadyState(), Tighter()),
        (ct.ss(*two, inputs=["a", "b"]), ct.ss(*two, inputs=["b", "a"])),
        (ct.tf(1, [1, 1], outputs="level"), ct.tf(1, [1, 1], outputs="flow")),
        (ct.tf(1, [1, 1], name="plant"), ct.tf(1, [1, 1], name="sensor")),
        (tracking, normopt.Problem(tracking.P, 1, 1)),
        (in_module("tanks"), in_module("rotors")),
        (normopt.Tunable(in_module("tanks"), k=1), normopt.Tunable(in_module("rotors"), k=1)),
        (math.sqrt, np.emath.sqrt),
        (scaled(1), scaled(2)),
        (partly(1), partly(2)),
        ({"a": 1}.get, {"a": 2}.get),
        (case_from("tanks"), case_from("rotors")),
        (collections.namedtuple("Gains", "kp ki")(1, 2), collections.namedtuple("Gains", "ki kp")(1, 2)),
        (np.zeros((0, 2)), np.zeros((0, 3))),
        (np.zeros(1, [("kp", float)]), np.zeros(1, [("ki", float)])),
    ]


def test_keys_tell_lookalikes_apart_and_know_each_again():
    for pair, again in zip(lookalikes(), lookalikes(), strict=True):
        assert key({"x": pair[0]}) != key({"x": pair[1]}), pair
        assert [key({"x": value}) for value in pair] == [key({"x": value}) for value in again]


def test_a_value_that_contains_itself_has_no_key():
    loop = []
    loop.append(loop)
    with pytest.raises(InvalidProblemError, match="contains itself"):
        key({"x": loop})


def test_another_envelope_with_the_same_bounds_is_another_point(tmp_path):
    table = normopt.sweep(lambda rule: 1 / 0, {"rule": [AT_THE_ENDS]}, checkpoint=tmp_path / "run.db")
    assert (len(table.where(rule=AT_THE_ENDS)), len(table.where(rule=ALWAYS))) == (1, 0)
    with pytest.raises(InvalidProblemError, match="point 0 differs"):
        normopt.sweep(never, {"rule": [ALWAYS]}, checkpoint=tmp_path / "run.db")


@pytest.mark.parametrize("name", ["checkpoint_v1_envelopes.db", "checkpoint_v2.db"])
def test_a_saved_checkpoint_resumes_under_its_own_envelopes_only(name, tmp_path):
    path = shutil.copy(ROOT / "tests/files/saved" / name, tmp_path)
    for rules in ([[ALWAYS], [ALWAYS], []], [[AT_THE_ENDS], [AT_THE_ENDS], []]):
        with pytest.raises(InvalidProblemError, match="another grid"):
            normopt.sweep(never, ENVELOPES | {"rules": rules}, checkpoint=path)
    table = normopt.sweep(lambda rules, G: never() if rules else under(rules), ENVELOPES, checkpoint=path)
    peaks = [ct.step_response(row.design.closed_loop[0, 0], 20).outputs.max() for row in table]
    assert peaks[1] < 0.81 < peaks[0]
    assert normopt.sweep(never, ENVELOPES, checkpoint=path)["norm"].tolist() == table["norm"].tolist()
    with pytest.raises(InvalidProblemError, match="another grid"):
        normopt.sweep(never, ENVELOPES | {"G": [ct.tf(1, [1, 0.2, 1], name="spring")]}, checkpoint=path)
