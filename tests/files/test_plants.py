import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

import normopt
from normopt import InvalidProblemError, load_plant, load_problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = {"A": np.array([[-1.0, 0], [2, -3]]), "B": np.eye(2), "C": np.array([[1.0, 1], [0, 1]]), "D": np.tri(2)}
LAG = {"A": -1.0, "B": 1.0, "C": 1.0}
E = np.array([[2.0, 1], [0, 5]])


def assert_is_the_model(G, E=None):
    A, B, C, D = MODEL.values()
    np.testing.assert_allclose(G(2j), C @ np.linalg.solve(2j * (np.eye(2) if E is None else E) - A, B) + D, atol=1e-14)


def cell(*entries):
    array = np.empty((len(entries), 1), dtype=object)
    for i, entry in enumerate(entries):
        array[i, 0] = entry
    return array


def old_object(kind, **fields):
    array = np.empty((1, 1), dtype=[(key, object) for key in fields])
    for key, value in fields.items():
        array[key][0, 0] = value
    return MatlabObject(array, kind)


def octave_ss(e=(), **parent):
    return old_object("ss", **{k.lower(): v for k, v in MODEL.items()}, e=np.array(e), lti=old_object("lti", **parent))


def test_matrices_and_names(tmp_path):
    np.savez(path := tmp_path / "G.npz", **MODEL, Ts=0.5, InputName=["pump", "valve"], statename=["h", ""])
    assert_is_the_model(G := load_plant(path))
    assert isinstance(G, ct.StateSpace)
    assert (G.dt, G.input_labels, G.state_labels) == (0.5, ["pump", "valve"], ["h", "x[1]"])
    G = load_plant(path, d=0, dt=0)
    assert (G.dt, G.D.any()) == (0, False)


def test_names_that_python_control_cannot_take(saved):
    G = load_plant(saved(MODEL | {"InputName": cell("F", "F"), "OutputName": cell("tank.level", "")}))
    assert (G.input_labels, G.output_labels) == (["F[0]", "F[1]"], ["tank_level", "y[1]"])
    with pytest.warns(UserWarning, match="does not name the 2 inputs"):
        assert load_plant(saved(MODEL | {"InputName": cell("F")})).input_labels == ["u[0]", "u[1]"]


def test_several_models(saved):
    path = saved({"rig": {"G": MODEL}, "K": LAG})
    with pytest.raises(InvalidProblemError, match=r"several plants: rig\.G, K\. Choose one with name="):
        load_plant(path)
    assert_is_the_model(load_plant(path, name="rig.G"))
    path = saved(LAG | {"sys": octave_ss(tsam=0.1)})
    with pytest.warns(UserWarning, match="read from sys, and not from the variables"):
        assert load_plant(path).nstates == 2
    assert (load_plant(path, name="").nstates, load_plant(path, name="sys").nstates) == (1, 2)


def test_what_is_no_plain_model(saved, tmp_path):
    with pytest.raises(InvalidProblemError, match="use load_problem"):
        load_plant(saved({"A": -1, "B1": 1, "B2": 1, "C1": 1, "C2": 1}))
    with pytest.raises(InvalidProblemError, match="no keyword pattern"):
        load_plant(saved(MODEL), pattern=None)
    with pytest.raises(InvalidProblemError, match="class pid"):
        load_plant(saved({"G": old_object("pid", Kp=1.0)}))
    normopt.synthesize(normopt.Problem.disturbance_attenuation(ct.tf(1, [1, -1])), "h2").save(tmp_path / "K.mat")
    with pytest.raises(InvalidProblemError, match="are the controller"):
        load_plant(tmp_path / "K.mat")


@pytest.mark.parametrize("matrix", [E, E[::-1], np.diag([1e-15, 1e3])])
def test_a_descriptor_matrix_is_applied(saved, matrix):
    assert_is_the_model(load_plant(saved(MODEL | {"E": matrix})), matrix)
    assert_is_the_model(load_plant(saved(MODEL | {"E": scipy.sparse.csc_array(matrix)})), matrix)
    assert_is_the_model(load_plant(saved(MODEL | {"E": np.ones((2, 2))}), E=matrix), matrix)
    assert_is_the_model(load_plant(saved({k.lower(): v for k, v in MODEL.items()} | {"e": matrix})), matrix)


def test_one_state(saved):
    assert load_plant(saved(LAG | {"E": 5})).poles() == pytest.approx([-0.2])
    with pytest.warns(UserWarning, match="number e .* is ignored"):
        assert load_plant(saved(LAG | {"e": 2.718})).poles() == pytest.approx([-1])


def test_a_descriptor_matrix_adds_no_coupling(saved):
    rng = np.random.default_rng(0)
    E, A = (np.tril(rng.normal(size=(6, 6))) for _ in range(2))
    G = load_plant(saved({"E": E, "A": A, "B": np.eye(6), "C": np.eye(6)}))
    np.testing.assert_allclose(E @ G.A, A, atol=1e-10)
    assert not np.triu(G.A, 1).any()
    assert not np.triu(G.B, 1).any()


@pytest.mark.parametrize("singular", [np.zeros((2, 2)), np.diag([1.0, 0]), [[0.1, 0.3], [0.7, 2.1]]])
def test_a_singular_descriptor_matrix_is_refused(saved, singular):
    with pytest.raises(InvalidProblemError, match=r"singular.*E=None"):
        load_plant(path := saved(MODEL | {"E": singular}))
    assert_is_the_model(load_plant(path, E=None))


@pytest.mark.parametrize("other", [{"E": 2e11}, {"E": "steel"}, {"e": np.ones(9)}, {"E": []}, {"E": {"max": 1}}])
def test_an_unrelated_E(saved, other):
    assert_is_the_model(load_plant(saved(MODEL | other)))


@pytest.mark.parametrize(("other", "given"), [({"E": E, "t": 1}, {}), ({"e": E}, {}), ({"E": E}, {"A": MODEL["A"]})])
def test_a_doubtful_E_is_pointed_out(saved, other, given):
    with pytest.warns(UserWarning, match="is applied"):
        assert_is_the_model(load_plant(saved(MODEL | other), **given), E)


def test_an_E_that_must_fit(saved):
    with pytest.raises(InvalidProblemError, match="needs 2 rows"):
        load_plant(saved(MODEL), E=np.eye(3))
    with pytest.raises(InvalidProblemError, match="A has 2 states"):
        load_plant(saved({"G": octave_ss(np.eye(3), tsam=0)}))


def test_octave_objects(saved):
    path = saved({"lab": {"G": octave_ss(E, tsam=0.1, inname=cell("w", "u"))}, "Ts": 7, "dt": 3, "ncon": 1})
    assert_is_the_model(G := load_plant(path), E)
    assert (G.dt, G.input_labels) == (0.1, ["w", "u"])
    assert_is_the_model(P := load_problem(path, nmeas=1).P, E)
    assert (P.dt, P.input_labels) == (0.1, ["w", "u"])
    num, den = (cell(old_object("tfpoly", poly=np.array([each]))) for each in ([3.0], [1.0, 2]))
    G = load_plant(saved({"G": old_object("tf", num=num, den=den, lti=old_object("lti", tsam=0))}))
    assert G(1j) == pytest.approx(3 / (1j + 2))


def test_dead_time_in_a_parent_object(saved):
    G = load_plant(saved({"G": octave_ss(Ts=0, ioDelayMatrix=np.tri(2))}))
    assert G.dead_times.tolist() == [[1, 0], [1, 1]]


@pytest.mark.parametrize(
    "fields",
    [
        {"H": [[[1j, 2]]], "w": np.pi * np.array([2, 4])},
        {"ResponseData": [[[1j, 2]]], "Frequency": [1, 2], "Units": "Hz"},
    ],
    ids=["Octave", "early MATLAB"],
)
def test_a_measured_response_in_an_old_layout(saved, fields):
    fields = {key: np.array(value) for key, value in fields.items()}
    data = load_plant(saved({"G": old_object("frd", **fields, lti=old_object("lti", tsam=0))}))
    assert (data.frdata.tolist(), data.omega) == ([[[1j, 2]]], pytest.approx([2 * np.pi, 4 * np.pi]))
