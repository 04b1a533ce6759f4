"""Workspaces: which of their variables are the model."""

import numpy as np
import pytest

from normopt import InvalidProblemError, load_plant, load_problem
from tests.files.test_plants import LAG, MODEL, assert_is_the_model, cell, octave_ss, old_object
from tests.files.test_problems import PLANT, WHOLE, assert_is_the_plant

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SISO = {"A": np.array([[0.0, 1], [-2, -3]]), "B": np.array([[0.0], [1]]), "C": np.array([[1.0, 0]])}
NO_D = {key: MODEL[key] for key in "ABC"}
SS = octave_ss(tsam=0.1)
ZPK = old_object("zpk", z=cell(np.zeros(0)), p=cell(np.array([-4.0])), k=2.0, lti=old_object("lti", Ts=0))
PID = old_object("pid", Kp=1.0)


@pytest.mark.parametrize(
    ("variables", "reason"),
    [
        (SISO | {"d": 0.1, "m": 2.0}, r"among unrelated variables \(m\)"),
        ({"rig": SISO | {"d": 0.1, "m": 2.0}}, "among unrelated variables"),
        (NO_D | {"d": 0.1}, "shape of D"),
        (SISO | {"d": np.ones(50)}, "shape of D"),
        (SISO | {"d": "damping"}, "shape of D"),
        (SISO | {"d": {"wind": 1}}, "shape of D"),
    ],
)
def test_a_parameter_d_is_no_feedthrough(saved, variables, reason):
    with pytest.warns(UserWarning, match=f"variable d .*{reason}"):
        G = load_plant(path := saved(variables))
    assert not G.D.any()
    assert load_plant(path, D=np.ones(G.shape)).D.all()


@pytest.mark.parametrize(
    "variables",
    [
        SISO | {"d": 0.1},
        SISO | {"d": 0.1, "Ts": 1, "InputName": "u"},
        SISO | {"D": 0.1, "d": 7, "m": 2},
        {"rig": SISO | {"d": 0.1}, "m": 2},
        {key.lower(): value for key, value in SISO.items()} | {"d": 0.1, "m": 2},
        {"A": SISO["A"], "b": SISO["B"], "c": SISO["C"], "d": 0.1, "m": 2},
    ],
)
def test_a_d_that_is_the_feedthrough(saved, variables):
    assert load_plant(saved(variables)).D.item() == 0.1


def test_d_beside_a_generalized_plant(saved):
    for d in (0.3, np.ones((2, 2)), np.ones((3, 3))):
        with pytest.warns(UserWarning, match="variable d"):
            assert_is_the_plant(load_problem(saved(PLANT | {"d": d, "m": 2})))
    assert load_problem(saved(PLANT | {"d": np.ones((2, 2))})).P.D[1:, 1:].all()
    with pytest.warns(UserWarning, match="variable d"):
        assert not load_problem(saved({key: WHOLE[key] for key in "ABC"} | {"d": 1}), nmeas=2, ncon=2).P.D.any()


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        (LAG | {"G": SS, "H": SS}, r"the variables A, B, C \(name=''\), G, H"),
        (MODEL | {"G": SS, "H": SS}, "the variables.*, G, H"),
        (LAG | {"Z": ZPK}, "the variables.*, Z"),
        (LAG | {"rig": MODEL}, "the variables.*, rig"),
        ({"Z": ZPK, "K": PID}, "Z, K"),
        ({"G": SS, "rig": MODEL}, "G, rig"),
        ({"models": cell(SS, "note", ZPK)}, r"models\{1\}, models\{3\}"),
    ],
)
def test_several_models_are_listed(saved, variables, names):
    with pytest.raises(InvalidProblemError, match=f"several plants: {names}. Choose one with name="):
        load_plant(saved(variables))


@pytest.mark.parametrize(
    ("others", "names"),
    [
        (LAG, "the variables A, B, C"),
        ({"Z": ZPK, "K": PID}, "Z, K"),
        ({"old": cell(octave_ss(tsam=0), MODEL)}, r"old\{1\}, old\{2\}"),
    ],
)
def test_the_one_ss_object_is_read_and_the_others_are_named(saved, others, names):
    path = saved(others | {"G": SS})
    with pytest.warns(UserWarning, match=f"read from G, and not from {names}"):
        assert load_plant(path).dt == 0.1
    assert load_plant(path, name="G").dt == 0.1


def test_matrices_beside_one_object_or_beside_coefficients(saved):
    for other in (SS, {"a": 1, "b": 2, "c": 3}):
        with pytest.warns(UserWarning, match="read from the variables A, B, C, and not from sys"):
            G = load_plant(saved(MODEL | {"sys": other}))
        assert_is_the_model(G)
        assert G.dt == 0


def test_a_plain_model_is_no_rival_to_a_generalized_plant(saved):
    assert_is_the_plant(load_problem(saved(PLANT | {"G": SS, "H": SS})))
    assert_is_the_plant(load_problem(path := saved(LAG | {"P": PLANT, "G": SS})))
    assert load_problem(path, name="G", nmeas=1, ncon=1).dt == 0.1
    with pytest.raises(InvalidProblemError, match="only one"):
        load_problem(path, name="P", struct="P")


def test_elements_are_counted_as_in_matlab(saved):
    lags = np.array([[LAG | {"A": -10.0 * i - j} for j in (1, 2, 3)] for i in (1, 2)])
    runs = np.array([[(LAG | {"A": -1.0}, 0.5), (LAG | {"A": -2.0}, 0.25)]], dtype=[("G", object), ("Ts", object)])
    path = saved({"rig": {"lags": lags, "Ts": 2}, "runs": runs})
    expected = {"rig.lags{2}": (-21, 2), "rig.lags{1, 3}": (-13, 2), "rig.lags{6}": (-23, 2), "runs(2).G": (-2, 0.25)}
    for name, pole_and_period in expected.items():
        G = load_plant(path, name=name)
        assert (G.A.item(), G.dt) == pole_and_period
    for name in ("rig.lags", "rig.lags{0}", "rig.lags{7}", "rig.lags{3,1}", "rig.lags{-1}", "runs", "runs{1}", "{", 2):
        with pytest.raises(InvalidProblemError, match=r"Its models are rig.lags\{1,1\}, rig.lags\{2,1\}"):
            load_plant(path, name=name)
    assert load_plant(saved({"models": cell("note", ZPK)}))(1j) == pytest.approx(2 / (1j + 4))


def test_an_array_of_models_in_the_earliest_layout(saved):
    parts = {key.lower(): cell(value, 2 * value) for key, value in SISO.items()}
    path = saved({"G": old_object("ss", **parts, d=np.array([[[3.0, 4]]]), e=cell(), lti=old_object("lti", Ts=0.5))})
    G = load_plant(path, name="G(:,:,2)")
    assert (G.A.tolist(), G.D.item(), G.dt) == ((2 * SISO["A"]).tolist(), 4, 0.5)


def test_a_struct_that_was_made_of_an_object_keeps_its_period(saved):
    assert load_plant(saved({"S": {key: SS[key][0, 0] for key in SS.dtype.names}})).dt == 0.1


def test_the_earliest_name_for_an_input_delay(saved):
    assert load_plant(saved({"G": octave_ss(Ts=0, Td=[0, 2.0])})).dead_times.tolist() == [[0, 2], [0, 2]]
