import io
import struct
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import normopt
from normopt import InvalidProblemError, load_problem

PLANT = {
    "A": np.array([[1.0, 0, 0], [2, 3, 0], [0, 1, 200]]),
    "B1": np.array([[1.0], [2], [3]]),
    "B2": np.array([[1.0, 0], [0, 1], [0, 4]]),
    "C1": np.array([[1.0, 1, 1]]),
    "C2": np.array([[1.0, 0, 0], [0, 1, 1]]),
    "D12": np.array([[5.0, 6]]),
    "D21": np.array([[7.0], [8]]),
}
WHOLE = {
    "A": PLANT["A"],
    "B": np.c_[PLANT["B1"], PLANT["B2"]],
    "C": np.r_[PLANT["C1"], PLANT["C2"]],
    "D": np.array([[0.0, 5, 6], [7, 0, 0], [8, 0, 0]]),
}


@pytest.fixture(params=[".npz", ".mat", "compressed.mat"])
def written(request, tmp_path):
    def write(variables):
        path = tmp_path / f"plant{request.param}"
        if request.param == ".npz":
            np.savez(path, **variables)
        else:
            scipy.io.savemat(path, variables, do_compression=request.param != ".mat")
        return path

    return write


def mat(path, variables, **options):
    scipy.io.savemat(path / "plant.mat", variables, **options)
    return path / "plant.mat"


def without(*names):
    return {key: value for key, value in PLANT.items() if key not in names}


def assert_is_the_plant(problem):
    assert (problem.nmeas, problem.ncon) == (2, 2)
    for name, matrix in WHOLE.items():
        np.testing.assert_array_equal(getattr(problem.P, name), matrix)


@pytest.mark.parametrize(
    "variables",
    [
        PLANT,
        {key.lower(): value for key, value in PLANT.items()},
        {key: value.astype(np.uint8) for key, value in PLANT.items()},
        {key: value.astype(">f8") for key, value in PLANT.items()},
        {**without("B2", "C2"), "B": PLANT["B2"], "C": PLANT["C2"], "D": np.zeros((2, 2))},
        {**PLANT, "D11": 0, "D22": np.zeros((0, 0))},
        {**PLANT, "a": 3.0, "note": "flight 7", "poles": np.array([1j]), "E": np.ones((3, 2))},
        {**PLANT, **WHOLE},
        {**without("D12", "D21"), "D": WHOLE["D"]},
        {**WHOLE, "nmeas": 2, "NCON": 2.0},
    ],
)
def test_the_usual_ways_to_write_a_plant(written, variables):
    problem = load_problem(written(variables))
    assert_is_the_plant(problem)
    assert problem.dt == 0
    assert problem.pattern.all()


def test_vectors_in_npz(tmp_path):
    np.savez(tmp_path / "p.npz", **{key: value.squeeze() for key, value in PLANT.items()}, dt=True)
    assert_is_the_plant(problem := load_problem(tmp_path / "p.npz"))
    assert problem.dt is True


@pytest.mark.parametrize(("given", "dt"), [({"Ts": 0.1}, 0.1), ({"DT": 1}, 1.0), ({"ts": -1}, True), ({"Ts": []}, 0)])
def test_time_base(written, given, dt):
    found = load_problem(written(PLANT | given)).dt
    assert (found, found is True) == (dt, dt is True)


def test_keywords_supply_and_replace(written):
    path = written(without("B1", "D12") | {"Ts": 0.1, "Pattern": np.eye(2, dtype=bool)})
    problem = load_problem(path, b1=PLANT["B1"], D12=[[5, 6]], dt=0.2, pattern=np.tri(2))
    assert_is_the_plant(problem)
    assert (problem.dt, problem.pattern.tolist()) == (0.2, [[True, False], [True, True]])
    assert_is_the_plant(load_problem(written(WHOLE), nmeas=2, ncon=2))


def test_sparse_logical_and_version_4(tmp_path):
    variables = {key: scipy.sparse.csc_array(value) for key, value in PLANT.items()}
    problem = load_problem(mat(tmp_path, variables | {"pattern": scipy.sparse.csc_array(np.tri(2, dtype=bool))}))
    assert_is_the_plant(problem)
    assert problem.pattern.sum() == 3
    assert_is_the_plant(load_problem(mat(tmp_path, PLANT, format="4")))


def test_structs(tmp_path):
    problem = load_problem(mat(tmp_path, {"sys": PLANT, "options": {"tol": 1}, "Ts": 0.5, "a": 1}))
    assert_is_the_plant(problem)
    assert problem.dt == 0.5
    path = mat(tmp_path, {"nominal": PLANT, "worst": PLANT | {"A": np.eye(3)}})
    with pytest.raises(InvalidProblemError, match="several plants: nominal, worst"):
        load_problem(path)
    assert_is_the_plant(load_problem(path, struct="nominal"))


def test_a_nested_struct_takes_each_setting_from_the_nearest_level(tmp_path):
    path = mat(tmp_path, {"rig": {"plant": PLANT, "tsam": 0.2}, "Ts": 0.5, "pattern": np.tri(2), "gains": {"a": 1}})
    for problem in (load_problem(path), load_problem(path, struct="rig.plant")):
        assert_is_the_plant(problem)
        assert (problem.dt, problem.pattern.sum()) == (0.2, 3)
    with pytest.raises(InvalidProblemError, match=r"no struct 'rig\.G'.*rig\.plant"):
        load_problem(path, struct="rig.G")
    with pytest.warns(UserWarning, match=r"read from sys, and not from old\.sys"):
        assert_is_the_plant(load_problem(mat(tmp_path, {"sys": PLANT, "old": {"sys": PLANT | {"A": np.eye(3)}}})))


@pytest.mark.parametrize("name", ["dt", "ts", "DT"])
def test_a_period_among_unrelated_variables_is_named(written, name):
    path = written(PLANT | {name: 0.01, "t": np.arange(5.0)})
    with pytest.warns(UserWarning, match=rf"variable {name} = 0.01 .*\(t\)") as seen:
        assert load_problem(path).dt == 0.01
    assert seen[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("variables", "given", "dt"),
    [
        ({"dt": 0.1, "pattern": np.tri(2)}, {}, 0.1),
        ({"Ts": 0.1, "dt": 0.1, "t": 1}, {}, 0.1),
        ({"tsam": 0.1, "t": 1}, {}, 0.1),
        ({"dt": 0, "t": 1}, {}, 0),
        ({"dt": 0.1, "tsam": 0.3, "t": 1}, {"dt": 0}, 0),
    ],
)
def test_a_period_beyond_doubt(written, variables, given, dt):
    assert load_problem(written(PLANT | variables), **given).dt == dt


def test_tsam_gives_way(written):
    with pytest.warns(UserWarning, match="tsam that Ts overrules"):
        assert load_problem(written(PLANT | {"Ts": 0.1, "tsam": 0.2})).dt == 0.1


def test_the_descriptor_matrix_acts_on_both_inputs(written):
    E = np.array([[2.0, 0, 0], [0, 0, 4], [1, 8, 0]])
    path = written(PLANT | {"E": E} | (scaled := {key: E @ PLANT[key] for key in ("A", "B1", "B2")}))
    for problem in (load_problem(path), load_problem(path, E=E, **scaled)):
        np.testing.assert_allclose(np.c_[problem.P.A, problem.P.B], np.c_[WHOLE["A"], WHOLE["B"]], atol=1e-13)
    with pytest.warns(UserWarning, match="matrix E .* is ignored"):  # whoever solved for x' has applied it already
        assert_is_the_plant(load_problem(path, A=PLANT["A"], B1=PLANT["B1"], B2=PLANT["B2"]))


def element(kind, payload):
    return struct.pack(">II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def big_endian_file(path, *elements):
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + b"".join(elements))
    return path


def big_endian_matrix(name, matrix):
    parts = element(6, struct.pack(">II", 6, 0)), element(5, struct.pack(">ii", *matrix.shape)), element(1, name)
    return element(14, b"".join(parts) + element(9, matrix.astype(">f8").tobytes("F")))


def ss_object():
    """As MATLAB stores an object: its name and class, and a reference into a workspace that only MATLAB reads."""
    names = b"".join(element(1, text) for text in (b"P", b"MCOS", b"ss"))
    return element(14, element(6, struct.pack(">II", 17, 0)) + names + big_endian_matrix(b"", np.ones((6, 1))))


def test_a_big_endian_file_with_an_object_beside_the_matrices(tmp_path):
    matrices = (big_endian_matrix(key.encode(), value) for key, value in PLANT.items())
    assert_is_the_plant(load_problem(big_endian_file(tmp_path / "p.mat", ss_object(), *matrices)))


def test_an_ss_object_alone(tmp_path):
    with pytest.raises(InvalidProblemError, match="ssdata"):
        load_problem(big_endian_file(tmp_path / "p.mat", ss_object()))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (PLANT | {"A": PLANT["A"] + 1j}, "A of .* has complex entries"),
        (PLANT | {"A": PLANT["A"] * np.nan}, "NaN"),
        (PLANT | {"A": "text"}, "real numbers"),
        (PLANT | {"A": np.ones((3, 3, 2))}, r"has shape \(3, 3, 2\)"),
        (PLANT | {"B2": PLANT["B2"].T}, "B2 of .* needs 3 rows. If it is transposed"),
        (PLANT | {"D": np.ones((4, 4))}, "needs 2 rows and 2 columns"),
        (PLANT | {"Ts": 0.1, "dt": 0.2}, "differ"),
        (PLANT | {"Ts": -2}, "Use 0 for continuous time"),
        (PLANT | {"ts": 1, "TS": 2}, "Keep only one"),
        (PLANT | {"nmeas": 1}, "make nmeas 2"),
        (without("A"), "has no A"),
        (WHOLE, "no B1.*nmeas= and ncon=.*load_plant"),
        (PLANT | {"InputDelay": [0, 0.5]}, "dead time: its InputDelay is 0, 0.5"),
    ],
)
def test_bad_content(written, variables, message):
    with pytest.raises(InvalidProblemError, match=message):
        load_problem(written(variables))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(384) + b"\x89HDF", "v7.3.*-v7"),
        (b"# Created by Octave 9.1\n# name: A\n", "Octave.*-v7"),
        (b"1,2\n3,4\n", "neither"),
        (b"", "is empty"),
    ],
)
def test_other_formats(content, message, tmp_path):
    (tmp_path / "plant.mat").write_bytes(content)
    with pytest.raises(InvalidProblemError, match=message):
        load_problem(tmp_path / "plant.mat")


def test_truncated(written):
    path = written(PLANT)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InvalidProblemError, match="truncated"):
        load_problem(path)


def test_oversized(written):
    path = written(PLANT | {"log": np.zeros(200_000)})
    with pytest.raises(InvalidProblemError, match="raise memory_limit"):
        load_problem(path, memory_limit=1e6)
    assert_is_the_plant(load_problem(path, memory_limit=2e6))


def test_sizes_are_refused_before_they_are_allocated(tmp_path):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(tmp_path / "plant.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    for path in (tmp_path / "plant.npz", mat(tmp_path, PLANT | {"A": scipy.sparse.eye_array(10**5)})):
        with pytest.raises(InvalidProblemError, match="above the limit"):
            load_problem(path)


@pytest.mark.parametrize(
    "change",
    [
        {"A": scipy.sparse.eye_array(20_000)},
        {"B1": scipy.sparse.csc_array((3, 4_000_000))},
        {"Ts": 1, "delays": 50_000},
        {"Ts": 1, "delays": [[0, 1e300], [np.inf, 0]]},
    ],
)
def test_a_huge_order_or_delay_is_refused(tmp_path, change, monkeypatch):
    path = mat(tmp_path, PLANT | change, do_compression=True)
    monkeypatch.setattr(scipy.sparse.csc_matrix, "toarray", lambda *_: pytest.fail("it was filled in"))
    with pytest.raises(InvalidProblemError, match="above the limit of 4 GB"):
        load_problem(path)


def test_a_delay_counts_against_the_given_limit(written):
    path = written(PLANT | {"Ts": 1, "delays": 500})
    with pytest.raises(InvalidProblemError, match=r"1000 steps of delay.*limit of 0\.01 GB"):
        load_problem(path, memory_limit=1e7)
    assert (load_problem(path).delays == 500).all()


def test_an_array_in_npz_that_cannot_be_decoded(tmp_path):
    np.savez(path := tmp_path / "plant.npz", **PLANT)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("log.npy", b"no array")
    with pytest.warns(UserWarning, match="log .* is left out"):
        assert_is_the_plant(load_problem(path))


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("the file ran code",)


def test_pickled_objects_are_never_loaded(tmp_path):
    np.savez(tmp_path / "plant.npz", **PLANT, extra=np.array(Tripwire()))
    assert_is_the_plant(load_problem(tmp_path / "plant.npz"))
    np.savez(tmp_path / "plant.npz", **PLANT | {"A": np.array(Tripwire())})
    with pytest.raises(InvalidProblemError, match="pickled"):
        load_problem(tmp_path / "plant.npz")


def test_a_wrong_keyword_is_pointed_out(written):
    with pytest.raises(InvalidProblemError, match="no keyword patern"):
        load_problem(written(PLANT), patern=None)


def test_delays_are_read(tmp_path):
    np.savez(
        path := tmp_path / "p.npz",
        A=np.eye(2),
        B1=np.eye(2),
        B=np.eye(2),
        C1=np.eye(2),
        C=np.eye(2),
        Ts=1,
        delays=[[0, np.inf], [2, 0]],
    )
    problem = normopt.load_problem(path)
    assert problem.delays[1, 0] == 2
    assert problem.pattern.sum() == 3
    assert (normopt.load_problem(path, delays=1).delays == 1).all()
