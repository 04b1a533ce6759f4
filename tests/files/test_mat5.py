"""The quirks of the programs that write .mat files, and content that would overflow a reader's stack."""

import struct

import numpy as np
import pytest
import scipy.sparse

from normopt import InvalidProblemError, load_design, load_plant, load_problem
from tests.files import packing
from tests.files.packing import element, field_names, head, matrix, numbers, record, written

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
either_way = pytest.mark.parametrize("compressed", [False, True])

LAG = {"A": -3, "B": 1, "C": 2}
VARIABLES = [numbers(name, value) for name, value in LAG.items()]
FIELDS = {name: numbers("", value) for name, value in LAG.items()}


def text(name, words, encoding):
    kind, width = {"utf-8": (16, 1), "utf-16-le": (17, 2)}[encoding]
    data = words.encode(encoding)
    return matrix(name, packing.CHAR, (1, len(data) // width), element(kind, data))


def unknown(name):
    return matrix(name, 99, (1, 1), element(2, b"?"))


@either_way
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_text_whose_length_is_in_code_units(tmp_path, encoding, compressed):
    words = "débit 👍"
    path = written(tmp_path, text("note", words, encoding), *VARIABLES, compressed=compressed)
    assert load_plant(path).A.item() == -3
    path = written(tmp_path, record("G", InputName=text("", words, encoding), **FIELDS), compressed=compressed)
    assert load_plant(path).input_labels == [words]


@either_way
def test_a_variable_that_cannot_be_decoded_matters_only_if_it_is_needed(tmp_path, compressed):
    too_short = matrix("log", packing.DOUBLE, (5, 5), element(9, bytes(8)))
    shapeless = matrix("log", packing.CHAR, (), element(16, b"text"))
    for spoiled in (unknown("log"), too_short, shapeless, record("log", x=unknown(""))):
        with pytest.warns(UserWarning, match="log .* cannot be decoded, and is left out"):
            G = load_plant(written(tmp_path, spoiled, *VARIABLES, numbers("Ts", 0.5), compressed=compressed))
        assert (G.A.item(), G.dt) == (-3, 0.5)
    for name in ("D", "E", "Ts"):
        with pytest.raises(InvalidProblemError, match=f"{name} of plant.mat is damaged or cannot be decoded"):
            load_plant(written(tmp_path, *VARIABLES, unknown(name), compressed=compressed))


def test_a_function_with_no_content(tmp_path):
    path = written(tmp_path, record("G", f=matrix("", packing.FUNCTION, (1, 1)), **FIELDS))
    assert load_plant(path).A.item() == -3


@either_way
@pytest.mark.parametrize("overstated", [8, 16, len(numbers("ncon", 1))])
def test_an_object_whose_length_octave_overstates(tmp_path, overstated, compressed):
    fields = {name.lower(): value for name, value in FIELDS.items()}
    G = record("G", "ss", overstated, **fields, lti=record("", "lti", overstated, inname=text("", "u", "utf-8")))
    assert load_plant(written(tmp_path, G, compressed=compressed)).A.item() == -3
    assert load_plant(written(tmp_path, G, numbers("Ts", 0.5), numbers("t", 1), compressed=compressed)).dt == 0.5


@either_way
@pytest.mark.parametrize("links", [[[1, 1], [1, 1]], [[1, 0], [1, 1]], [[0, 0], [1, 0]], [[0, 0], [0, 0]]])
def test_a_sparse_logical_matrix_that_octave_tags_as_dense(tmp_path, links, compressed):
    sparse = scipy.sparse.csc_array(np.array(links, dtype=float))
    indices = (element(5, part.astype("<i4").tobytes()) for part in (sparse.indices, sparse.indptr))
    parts = (packing.UINT8 | packing.LOGICAL, (2, 2), *indices, element(9, sparse.data.tobytes()))
    plant = {"A": -np.eye(2), "B1": np.eye(2), "B2": np.eye(2), "C1": np.eye(2), "C2": np.eye(2)}
    at_the_top = [matrix("pattern", *parts), *(numbers(name, value) for name, value in plant.items())]
    in_a_struct = [record("P", pattern=matrix("", *parts), **{key: numbers("", value) for key, value in plant.items()})]
    for variables in (at_the_top, in_a_struct):
        assert load_problem(written(tmp_path, *variables, compressed=compressed)).pattern.tolist() == links


LEVELS = {
    "cell": head("x", packing.CELL, (1, 1)),
    "struct": head("x", packing.STRUCT, (1, 1)) + field_names("x"),
    "old object": head("x", packing.OBJECT, (1, 1)) + element(1, b"node") + field_names("x"),
    "function": head("x", packing.FUNCTION, (1, 1)),
    "object": element(6, struct.pack("<II", 17, 0)) + b"".join(element(1, word) for word in (b"x", b"MCOS", b"node")),
}


def nested(level, depth):
    """Each level declares a length that says nothing of the next, since the readers pass over it."""
    return (struct.pack("<II", 14, len(level) + 8) + level) * depth + struct.pack("<II", 14, 0)


@either_way
@pytest.mark.parametrize("level", LEVELS)
def test_deep_nesting_is_refused(tmp_path, level, compressed):
    path = written(tmp_path, *VARIABLES, nested(LEVELS[level], 50_000), compressed=compressed)
    for load in (load_plant, load_problem, load_design):
        with pytest.raises(InvalidProblemError, match="limit of 100 levels"):
            load(path)
    assert load_plant(written(tmp_path, *VARIABLES, nested(LEVELS[level], 100), compressed=compressed)).A.item() == -3
