"""MATLAB's objects and v7.3 files, which go through mat-io."""

import struct
import sys
import zlib
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse

import normopt
from normopt import InvalidProblemError, load_plant, load_problem
from normopt.files import references

matio = pytest.importorskip("matio")
h5py = pytest.importorskip("h5py")
classes = pytest.importorskip("matio.utils.matclass")
MatlabOpaque = classes.MatlabOpaque

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = {"a": np.array([[-1.0, 0], [2, -3]]), "b": np.eye(2), "c": np.array([[1.0, 1], [0, 1]]), "d": np.tri(2)}
NONE = np.zeros((0, 0))


@pytest.fixture(params=["v7", "v7.3"])
def saved(request, tmp_path):
    return lambda **variables: save(tmp_path, variables, request.param)


def save(folder, variables, version="v7.3", **options):
    matio.save_to_mat(str(folder / "plant.mat"), variables, version=version, **options)
    return folder / "plant.mat"


def record(**fields):
    array = np.empty((1, 1), dtype=[(key, object) for key in fields])
    for key, value in fields.items():
        array[key][0, 0] = value
    return array


def cells(rows):
    array = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = np.array([rows[i][j]], dtype=str if isinstance(rows[i][j], str) else float)
    return array


def model(kind, data, Ts=0.0, **delays):
    """As MATLAB lays it out, with names as new releases keep them for the inputs, and as old ones for the outputs."""
    delays = {"Input": np.zeros((2, 1)), "Output": np.zeros((2, 1))} | delays
    data = MatlabOpaque(data | {"Delay": record(**delays), "Ts": np.array([[Ts]])}, f"ltipack.{kind}data")
    inputs = np.array([["gust"], ["δ"]], dtype=np.dtypes.StringDType())
    return MatlabOpaque({"Data_": data, "InputName_": inputs, "OutputName_": cells([["load"], ["pitch"]])}, kind)


def ss(Ts=0.0, e=NONE, **delays):
    return model("ss", MODEL | {"e": e}, Ts, **{"Internal": np.zeros((0, 1))} | delays)


def tf(num=(0, 1), **delays):
    data = {"num": cells([[num, [0]], [[2, 1], [4]]]), "den": cells([[[1, 0.5], [1]], [[1, 0.25], [1]]])}
    return model("tf", data, 0.1, **{"IO": np.zeros((2, 2))} | delays)


@pytest.mark.parametrize(("Ts", "dt"), [(0.0, 0), (0.1, 0.1), (-1.0, True)])
def test_ss(saved, Ts, dt):
    path = saved(G=ss(Ts, e=2 * np.eye(2)), dt=np.array([[7.0]]), pattern=np.ones((1, 1)))
    for G in (load_plant(path), load_problem(path, nmeas=1, ncon=1).P):
        np.testing.assert_array_equal(np.c_[2 * G.A, 2 * G.B, G.C, G.D], np.hstack(list(MODEL.values())))
        assert (G.dt, G.input_labels, G.output_labels) == (dt, ["gust", "δ"], ["load", "pitch"])
    with pytest.raises(InvalidProblemError, match="load_plant"):
        load_problem(path)


def test_tf(saved):
    path = saved(G=tf())
    for G in (load_plant(path), load_problem(path, nmeas=1, ncon=1).P):
        np.testing.assert_allclose(G(1j), [[1 / (1j + 0.5), 0], [(2j + 1) / (1j + 0.25), 4]], atol=1e-12)
        assert (G.dt, G.nstates, G.input_labels) == (0.1, 2, ["gust", "δ"])
    with pytest.raises(InvalidProblemError, match="improper"):
        load_plant(saved(G=tf(num=[1, 0, 0])))


def holding(*entries):
    array = np.empty((1, len(entries)), dtype=object)
    for k, entry in enumerate(entries):
        array[0, k] = entry
    return array


def zpk(**delays):
    zeros, poles = cells([[[], [0.5]], [[], []]]), cells([[[0.25], [0, 1]], [[], [1]]])
    poles[0, 0] = np.array([[0.5 + 0.5j], [0.5 - 0.5j]])
    data = {"z": zeros, "p": poles, "k": np.array([[2.0, 3], [4, 0]])}
    return model("zpk", data, 0.1, **{"IO": np.zeros((2, 2))} | delays)


def test_zpk(saved):
    G, z = load_plant(saved(G=zpk())), 2j
    np.testing.assert_allclose(G(z), [[2 / (z**2 - z + 0.5), 3 * (z - 0.5) / (z**2 - z)], [4, 0]], atol=1e-12)
    assert (G.dt, G.nstates, G.input_labels) == (0.1, 4, ["gust", "δ"])


def test_an_element_of_a_cell(saved):
    path = saved(rig=record(models=holding(tf(), ss(0.5), zpk())))
    with pytest.raises(InvalidProblemError, match=r"rig.models\{1\}, rig.models\{2\}, rig.models\{3\}"):
        load_plant(path)
    assert load_plant(path, name="rig.models{2}").dt == 0.5
    assert load_problem(path, name="rig.models{2}", nmeas=1, ncon=1).dt == 0.5


def test_an_element_of_a_model_array(saved):
    data = np.empty((2, 3), dtype=object)
    for i, j in np.ndindex(data.shape):
        data[i, j] = ss(Input=np.full((2, 1), float(i == j == 0))).properties["Data_"]
        data[i, j].properties["a"] = -(10.0 * i + j + 11) * np.eye(2)
    models = ss()
    # mat-io writes an array of objects only as a variable. The property refers to those six, which are of class 1.
    models.properties["Data_"] = np.array([[0xDD000000, 2, 2, 3, 1, 2, 3, 4, 5, 6, 1]], np.uint32).T
    path = saved(data=classes.MatlabOpaqueArray(data, "ltipack.ssdata"), models=models)
    for name, pole in {"models(:,:,2)": -21, "models(:, :, 1, 3)": -13, "models(:,:,6)": -23}.items():
        G = load_plant(path, name=name)
        assert (G.A[0, 0], G.input_labels) == (pole, ["gust", "δ"])
    for name in (None, "models"):
        with pytest.raises(InvalidProblemError, match=r"models\(:,:,1,1\), models\(:,:,2,1\).*name="):
            load_plant(path, name=name)
    for name, message in {"models(:,:,7)": "holds 2 by 3", "models(:,:,0)": "from 1"}.items():
        with pytest.raises(InvalidProblemError, match=message):
            load_plant(path, name=name)
    assert isinstance(load_plant(path, name="models(:,:,1)"), normopt.DeadTime)


def test_the_layout_of_2010(saved):
    def old(**delays):
        parent = classes.MatlabObject(record(InputName=cells([["gust"], ["flap"]])), "dynamicsys")
        lti = classes.MatlabObject(record(Data=ss(0.5, **delays).properties["Data_"], dynamicsys=parent), "lti")
        return classes.MatlabObject(record(lti=lti), "ss")

    G = load_plant(saved(G=old()))
    assert (G.A.tolist(), G.dt, G.input_labels) == (MODEL["a"].tolist(), 0.5, ["gust", "flap"])
    assert load_plant(saved(G=old(Input=np.ones((2, 1)))))(2) == pytest.approx(G(2) / 2)


@pytest.mark.parametrize("kind", [ss, tf, zpk])
@pytest.mark.parametrize("dtype", [str, np.dtypes.StringDType()])
def test_a_unit_of_time_is_named(saved, kind, dtype):
    G = kind()
    G.properties["TimeUnit_"] = np.array(["seconds"], dtype=dtype)
    in_seconds = load_plant(saved(G=G))
    G.properties["TimeUnit_"] = np.array(["hours"], dtype=dtype)
    with pytest.warns(UserWarning, match="TimeUnit .* is hours"):
        np.testing.assert_array_equal(load_plant(saved(G=G)).A, in_seconds.A)


def test_a_static_gain(saved):
    G = load_plant(saved(G=model("ss", {"a": NONE, "b": np.zeros((0, 2)), "c": np.zeros((2, 0)), "d": np.tri(2)})))
    assert (G.nstates, G.D.tolist()) == (0, [[1, 0], [1, 1]])


def test_choosing_among_objects(saved):
    path = saved(rig=record(plant=ss(0.5)), K=tf(), Z=model("pid", {"Kp": np.eye(2)}))
    with pytest.raises(InvalidProblemError, match="several plants"):
        load_plant(path)
    assert (load_plant(path, name="rig.plant").dt, load_plant(path, name="K").dt) == (0.5, 0.1)
    assert load_problem(path, struct="rig.plant", nmeas=1, ncon=1).dt == 0.5
    with pytest.raises(InvalidProblemError, match=r"class pid.*ss\(P\)"):
        load_plant(path, name="Z")


def test_the_delays_of_a_continuous_model_add_up(saved):
    delays = {"Input": np.array([[0.0], [0.5]]), "Output": np.array([[2.0], [0]]), "IO": np.array([[0, 0], [3.0, 0]])}
    data = {"num": cells([[[1], [2]], [[3], [4]]]), "den": cells([[[1, 1], [1, 2]], [[1, 3], [1, 4]]])}
    path = saved(G=model("tf", data, **delays))
    G = load_plant(path)
    assert isinstance(G, normopt.DeadTime)
    assert (G.dead_times.tolist(), G.G.input_labels) == ([[2, 2.5], [3, 0.5]], ["gust", "δ"])
    assert G(1j)[1, 0] == pytest.approx(3 / (1j + 3) * np.exp(-3j))
    with pytest.raises(InvalidProblemError, match=r"dead time: its InputDelay.*load_plant"):
        load_problem(path, nmeas=1, ncon=1)


@pytest.mark.parametrize("kind", [tf, zpk])
def test_the_delays_of_a_sampled_model_become_states(saved, kind):
    late = load_plant(saved(G=kind(IO=np.array([[0, 0], [3.0, 0]]), Input=np.array([[0.0], [1]]))))
    z = np.exp(0.7j)
    assert late(z) == pytest.approx(load_plant(saved(G=kind()))(z) / z ** np.array([[0, 1], [3, 1]]))


@pytest.mark.parametrize(
    ("G", "words"),
    [
        (ss(Internal=np.array([[0.3]])), "its InternalDelay is 0.3"),
        (ss(Internal=np.array([[0.0]])), "its InternalDelay is 0"),
        (ss(Input=np.array([[-1.0], [0]])), "not negative"),
        (ss(Input=np.ones((3, 1))), "needs the shape"),
        (ss(0.1, Input=np.array([[0.5], [0]])), "whole numbers"),
        (ss(0.1, Input=np.array([[1e12], [0]])), "GB"),
    ],
)
def test_delays_that_cannot_be_read(saved, G, words):
    with pytest.raises(InvalidProblemError, match=words):
        load_plant(saved(G=G))


@pytest.mark.parametrize(
    ("unit", "time", "radians"),
    [
        ("rad/TimeUnit", "seconds", 1),
        ("Hz", "seconds", 2 * np.pi),
        ("Hz", "minutes", 120 * np.pi),
        ("rpm", "minutes", 2 * np.pi),
    ],
)
def test_a_measured_response(saved, unit, time, radians):
    values = np.arange(12.0).reshape(2, 2, 3) * (1 + 2j)
    G = model("frd", {"Response": values, "Frequency": np.array([[1.0], [2], [4]])}, Input=np.array([[0.0], [0.1]]))
    G.properties |= {"FrequencyUnit_": np.array([unit]), "TimeUnit_": np.array([time])}
    with nullcontext() if time == "seconds" else pytest.warns(UserWarning, match="is minutes"):
        data = load_plant(path := saved(G=G))
    assert (data.omega, data.input_labels) == (pytest.approx(radians * np.array([1, 2, 4])), ["gust", "δ"])
    assert data.frdata == pytest.approx(values * np.exp(-1j * np.outer([0, 0.1], data.omega)))
    with pytest.raises(InvalidProblemError, match=r"is an frd.*load_plant"):
        load_problem(path, nmeas=1, ncon=1)


def test_a_model_with_no_record_of_its_delays(saved):
    del (G := ss()).properties["Data_"].properties["Delay"]
    with pytest.raises(InvalidProblemError, match="layout that is not known"):
        load_plant(saved(G=G))


def test_matrices_in_version_73(tmp_path):
    path = save(tmp_path, MODEL | {"b": np.array([[1.0], [2]]), "d": NONE, "e": scipy.sparse.csc_array(2 * np.eye(2))})
    assert load_plant(path).B.tolist() == [[0.5], [1]]


def test_without_the_extra(saved, tmp_path, monkeypatch):
    path = saved(G=ss())
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(InvalidProblemError, match=r'pip install "\.\[matlab\]"'):
        load_plant(path)
    assert load_plant(save(tmp_path, {"G": ss(), "K": record(**MODEL)}, "v7"), name="K").nstates == 2


def test_oversized(saved):
    path = saved(G=ss(), log=np.zeros((200_000, 1)))
    with pytest.raises(InvalidProblemError, match="raise memory_limit"):
        load_plant(path, memory_limit=1e6)
    assert load_plant(path, memory_limit=1e7).nstates == 2


def tagged(node, kind="double", **attributes):
    node.attrs.update({"MATLAB_class": np.bytes_(kind), **attributes})
    return node


def unwritten(file):
    tagged(file.create_dataset("x", (10**5, 10**5), float, chunks=(10, 10)))


def empty_cell(file):
    tagged(file.create_dataset("x", data=np.array([10**5, 10**5], np.uint64)), "cell", MATLAB_empty=1)


def many_objects(file):
    words = np.array([[0xDD000000, 2, 60_000, 60_000, 1, 1]], np.uint32)
    tagged(file.create_dataset("x", data=words), "ss", MATLAB_object_decode=3)


def repeated(file):
    node = file["a"]
    for i in range(12):
        node = tagged(file.create_dataset(f"x{i}", data=[[node.ref] * 10], dtype=h5py.ref_dtype), "cell")


def repeated_within_the_memory_limit(file):
    node = file["a"]
    for i in range(20):
        node = tagged(file.create_dataset(f"#refs#/x{i}", data=[[node.ref] * 2], dtype=h5py.ref_dtype), "cell")
    file["x"] = node


def deep_cells(file):
    node = file["a"]
    for i in range(600):
        node = tagged(file.create_dataset(f"#refs#/x{i}", data=[[node.ref]], dtype=h5py.ref_dtype), "cell")
    file["x"] = node


def deep_cells_from_the_inside(file):
    node = file["a"]
    for i in range(120):
        node = tagged(file.create_dataset(f"x{i:03}", data=[[node.ref]], dtype=h5py.ref_dtype), "cell")


def deep_structs(file):
    file.create_group("/x" * 600)


def circular(file):
    node = tagged(file.create_dataset("x", (1, 1), h5py.ref_dtype), "cell")
    node[0, 0] = node.ref


def linked(file):
    file["x"] = h5py.ExternalLink("other.h5", "/x")


def stored_outside(file):
    tagged(file.create_dataset("x", (1, 1), float, external=[("other.bin", 0, 8)]))


def unknown_filter(file):
    tagged(file.create_dataset("x", (2, 2), float, compression=32123, allow_unknown_filter=True))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        *((edit, "above the limit") for edit in (unwritten, empty_cell, many_objects, repeated)),
        (repeated_within_the_memory_limit, "limit of 10000 repeats"),
        *((edit, "limit of 100 levels") for edit in (deep_cells, deep_cells_from_the_inside, deep_structs)),
        (circular, "contains itself"),
        (linked, "another file"),
        (stored_outside, "other files"),
        (unknown_filter, "plug-in"),
    ],
)
def test_hdf5_is_inspected_before_it_is_read(tmp_path, monkeypatch, edit, message):
    with h5py.File(path := save(tmp_path, MODEL), "r+") as file:
        edit(file)
    monkeypatch.setattr(matio, "load_from_mat", lambda *_, **__: pytest.fail("the file was read"))
    with pytest.raises(InvalidProblemError, match=message):
        load_plant(path)


@pytest.mark.parametrize("place", ["variable", "property", "reference"])
def test_declared_sizes_are_refused_before_they_are_allocated(tmp_path, place):
    marked, G = cells([[[1]] * 7] * 3), ss()
    G.properties["UserData"] = marked if place == "property" else NONE
    path = save(tmp_path, {"G": G, "log": marked if place == "variable" else NONE}, "v7", do_compression=False)
    before, shape = ((0xDD000000, 2), (1, 1)) if place == "reference" else ((5, 8), (3, 7))
    old, new = (struct.pack("<4I", *before, *sides) for sides in (shape, (3000, 3000)))
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InvalidProblemError, match="above the limit"):
        load_plant(path, memory_limit=1e7)


def test_compressed_data_among_the_objects(tmp_path):
    content = bytearray((path := save(tmp_path, {"G": ss()}, "v7", do_compression=False)).read_bytes())
    start, packed = content.index(b"\0\1IM", 128) + 8, zlib.compress(bytes(10**5))
    content[start : start + 8 + len(packed)] = struct.pack("<II", 15, len(packed)) + packed
    path.write_bytes(content)
    with pytest.raises(InvalidProblemError, match="compressed data inside"):
        load_plant(path)


def test_a_sparse_index_out_of_range(tmp_path):
    with h5py.File(path := save(tmp_path, MODEL | {"a": scipy.sparse.csc_array(np.eye(2))}), "r+") as file:
        file["a/ir"][0] = 10**6
    with pytest.raises(InvalidProblemError, match="damaged"):
        load_plant(path)


def test_a_variable_of_version_73_that_cannot_be_decoded(tmp_path):
    with h5py.File(path := save(tmp_path, {"G": ss(0.5)}), "r+") as file:
        tagged(file.create_dataset("log", data=[[1.0]]), "unheard of")
    with pytest.warns(UserWarning, match="log .* is left out"):
        assert load_plant(path).dt == 0.5


def test_objects_may_refer_to_each_other_through_ordinary_properties(saved):
    G, owner = ss(), MatlabOpaque({}, "Rig")
    G.properties["UserData"], owner.properties["parts"] = owner, holding(G, owner)
    assert load_plant(saved(G=G)).nstates == 2


def table_of_objects(dynamic_properties):
    """Object k, counted from 1, has the objects in ``dynamic_properties[k - 1]`` as its dynamic properties."""
    objects = [word for k in range(len(dynamic_properties) + 1) for word in (0, 0, 0, 0, 0, k)]
    records = [0, 0]
    for listed in dynamic_properties:
        records += [len(listed), *listed] + [0] * (1 - len(listed) % 2)
    starts = 40 + 4 * np.cumsum([0, 0, 0, len(objects), 0, len(records), 0, 0])
    return np.array([4, 0, *starts, *objects, *records], "<i4").tobytes()


@pytest.mark.parametrize(
    ("dynamic_properties", "message"),
    [([[2], [1]], "contains itself.*limit of 100"), ([[k + 2, k + 2] for k in range(40)] + [[]], "10000 repeats")],
)
def test_dynamic_properties_that_refer_to_each_other(dynamic_properties, message):
    with pytest.raises(InvalidProblemError, match=message):
        references.check_objects(table_of_objects(dynamic_properties), "<", "plant.mat")
    references.check_objects(table_of_objects([list(range(2, 20_002))] + [[]] * 20_000), "<", "plant.mat")


def test_dynamic_properties_are_inspected_before_they_are_read(saved, monkeypatch):
    node = MatlabOpaque({}, "Node")
    for _ in range(40):
        node = MatlabOpaque({f"{classes.DYNAMIC_PROPERTY_PREFIX}{k}": node for k in (1, 2)}, "Node")
    G = ss()
    G.properties["UserData"] = node
    path = saved(G=G)
    monkeypatch.setattr(matio, "load_from_mat", lambda *_, **__: pytest.fail("the file was read"))
    with pytest.raises(InvalidProblemError, match="above the limit of"):
        load_plant(path)


def test_deep_cells_in_a_property(saved):
    G, inner = ss(), NONE
    for _ in range(110):
        inner = holding(inner)
    G.properties["UserData"] = inner
    with pytest.raises(InvalidProblemError, match="limit of 100 levels"):
        load_plant(saved(G=G))
