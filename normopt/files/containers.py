"""Named arrays in .npz and .mat files. They are written atomically, and read without trusting the file."""

from __future__ import annotations

import io
import math
import os
import struct
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files import mat5, mat73, matlab, references, sizes
from normopt.files.matlab import Opaque

_RESAVE = "save('plant.mat', 'A', 'B1', 'B2', 'C1', 'C2', 'D11', 'D12', 'D21', 'D22', 'Ts', '-v7')"
_PICKLED = Opaque(
    "is a pickled Python object, which is never loaded because that can run code. Save plain arrays instead: "
    "np.savez(path, A=A, B1=B1, ...), with .toarray() for a sparse one"
)


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InvalidProblemError(f"A file name must be a string or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()


def require_folder(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Provide a stream whose content replaces `path` atomically, and only if the block ends normally."""
    require_folder(path)
    target = path.resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode & 0o777)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write(stream: IO[bytes], variables: Mapping[str, Any], suffix: str) -> None:
    if suffix == ".npz":
        np.savez_compressed(stream, **variables)
    else:
        from scipy.io import savemat

        savemat(stream, variables, do_compression=True, oned_as="column")


def read(stream: IO[bytes], name: str, limit: float) -> dict[str, Any]:
    """Read the variables of a .npz or .mat file, as told apart by its first bytes. A struct becomes a dict."""
    start = stream.read(mat5.HEADER)
    stream.seek(0)
    is_npz = start.startswith(b"PK")
    is_mat5 = start.startswith(b"MATLAB") or start[126:] in (b"IM", b"MI")
    is_mat4 = 0 in start[:4]  # A MATLAB 4 file has no header, but starts with a small number.
    is_mat73 = start.startswith(b"MATLAB 7.3") or (not is_npz and start[124:] in (b"\0\2IM", b"\2\0MI"))
    if is_mat73:
        return _read_mat73(stream, name, limit)
    if start.startswith((b"\x89HDF", b"# Created by Octave", b"Octave-1")):
        kind = "an HDF5 file that MATLAB did not write" if b"HDF" in start[:4] else "in a format of Octave's own"
        raise InvalidProblemError(f"{name} is {kind}, which cannot be read. Save it again with -v7: {_RESAVE}.")
    if not (is_npz or is_mat5 or is_mat4):
        what = "is empty" if not start else "is neither a .npz nor a binary .mat file"
        raise InvalidProblemError(f"{name} {what}. Write it with numpy.savez, or in MATLAB with {_RESAVE}.")
    with _reporting_damage(name):
        if is_npz:
            return _read_npz(stream, name, limit)
        if is_mat5:
            return _read_mat5(stream, name, limit)
        return _read_mat4(stream, name, limit)


def decoded(path: Path, variable: str, limit: float) -> Any:
    """Read one variable of a MATLAB 5 to 7 file again, this time with the objects in it that `read` left out."""
    load = _mat_io_loader(f"{variable} of {path.name} holds a MATLAB object", matlab.BY_HAND)
    with _reporting_damage(path.name, f"Copy it again, or {matlab.BY_HAND}"):
        with path.open("rb") as stream:
            _inspect_objects(stream, variable, path.name, limit)
        return load(str(path), [variable])[variable]


def _inspect_objects(stream: IO[bytes], wanted: str, name: str, limit: float) -> None:
    """Check the memory that mat-io would need for a file, and the references between its objects."""
    header, content = _header_and_content(stream, name, limit)
    order = mat5.byte_order(header[-2:])
    (store_position,) = struct.unpack_from(order + "Q", header, 116)
    store_is_pending = store_position not in (0, int.from_bytes(b" " * 8))
    array_bytes = sizes.Tally(name, limit)
    latest = mat5.Matrix(order, mat5.EMPTY)

    def measure(matrix: mat5.Matrix) -> None:
        nonlocal latest
        latest = matrix
        array_bytes.add(sizes.declared_size(matrix, objects=True))

    inflated_bytes = sizes.Tally(name, limit)
    for variable in mat5.variables(content, order, name, measure, inflated_bytes.add, as_declared=True):
        if variable.fault and (variable.name == wanted or variable.position == store_position):
            raise mat5.Damaged(variable.fault)
        if variable.position == store_position:
            _inspect_store(latest.content[0].data, name, measure)
            store_is_pending = False
    if store_is_pending:
        raise mat5.Damaged("its objects are not where its header says")


def _inspect_store(store: memoryview, name: str, measure: mat5.Visitor) -> None:
    """Walk the store, a matrix whose bytes hold the properties of all objects. Its first entry is a table of them."""
    table_is_next = False

    def visit(matrix: mat5.Matrix) -> None:
        nonlocal table_is_next
        measure(matrix)
        if table_is_next and matrix.content:
            references.check_objects(bytes(matrix.content[0].data), matrix.order, name)
            table_is_next = False
        table_is_next |= matrix.class_name == "FileWrapper__"

    if fault := mat5.Walk(store[8:], mat5.byte_order(store[2:4])).run(name, visit):
        raise mat5.Damaged(fault)


def _read_mat73(stream: IO[bytes], name: str, limit: float) -> dict[str, Any]:
    load = _mat_io_loader(f"{name} is a v7.3 file", "save it again with -v7")
    with _reporting_damage(f"The v7.3 file {name}", "Copy it again, or save it with -v7"):
        keys = mat73.inspect(stream.name, name, limit)
        try:
            return load(stream.name, None)
        except ValueError:  # mat-io raises this when it fails on any one variable.
            load(stream.name, ["#refs#"])  # This reads no variable, so it raises only if the whole file is at fault.
            return {key: _or_undecodable(partial(load, stream.name, [key])) for key in keys}


def _or_undecodable(load: Callable[[], dict[str, Any]]) -> Any:
    """Return the one variable that `load` reads. A failure gives a placeholder, which matters only if it is used."""
    try:
        (value,) = load().values()
    except Exception as error:  # The readers raise many kinds of error.
        return matlab.undecodable(error)
    return value


def _mat_io_loader(reason: str, otherwise: str) -> Callable[[str, list[str] | None], dict[str, Any]]:
    """Return a function that loads variables with mat-io. The arguments word the error if mat-io is not installed."""
    try:
        import pandas

        # Importing mat-io switches pandas 2 to its new strings for the whole process. Pandas 3 always uses them.
        with ExitStack() as stack:
            if pandas.__version__.startswith("2."):
                option = "future.infer_string"
                stack.enter_context(pandas.option_context(option, pandas.get_option(option)))
            from matio import load_from_mat
    except ImportError as error:
        raise InvalidProblemError(
            f'{reason}, which needs the package mat-io. Run pip install ".[matlab]" in the clone, or {otherwise}.'
        ) from error

    def load(path: str, names: list[str] | None) -> dict[str, Any]:
        # With raw data, mat-io builds no tables or enumerations from the file.
        return _plain_variables(load_from_mat(path, variable_names=names, raw_data=True, spmatrix=False))

    return load


@contextmanager
def _reporting_damage(name: str, remedy: str = "Copy or save it again") -> Iterator[None]:
    """Report any failure of a reader inside the block as a damaged file."""
    try:
        yield
    except InvalidProblemError:
        raise
    except Exception as error:  # The readers raise many kinds of error on a damaged file.
        raise InvalidProblemError(
            f"{name} is truncated or damaged ({str(error) or type(error).__name__}). {remedy}."
        ) from error


def _plain_variables(variables: dict[str, Any]) -> dict[str, Any]:
    return {key: matlab.plain(value) for key, value in variables.items() if not key.startswith("__")}


def _read_npz(stream: IO[bytes], name: str, limit: float) -> dict[str, Any]:
    variables = {}
    array_bytes = sizes.Tally(name, limit)
    with zipfile.ZipFile(stream) as archive:
        for entry in archive.namelist():
            if not entry.endswith(".npy"):
                continue
            key = entry.removesuffix(".npy")
            with archive.open(entry) as member:
                try:
                    variables[key] = _read_npy(member, array_bytes)
                except InvalidProblemError:
                    raise
                except ValueError as error:
                    variables[key] = matlab.undecodable(error)
    return variables


def _read_npy(member: IO[bytes], array_bytes: sizes.Tally) -> Any:
    """Read one array of a .npz file, after counting the size that its header declares."""
    npy = np.lib.format
    if npy.read_magic(member) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(member)
    else:
        shape, _, dtype = npy.read_array_header_2_0(member)
    array_bytes.add(abs(math.prod(shape)) * max(dtype.itemsize, 1))
    member.seek(0)
    return _PICKLED if dtype.hasobject else matlab.plain(npy.read_array(member, allow_pickle=False))


def _read_mat4(stream: IO[bytes], name: str, limit: float) -> dict[str, Any]:
    sizes.require_room(stream.seek(0, os.SEEK_END), name, limit)
    stream.seek(0)
    return _read_with_scipy(stream)


def _read_mat5(stream: IO[bytes], name: str, limit: float) -> dict[str, Any]:
    """Check and mend each variable, and give it to SciPy alone, so that a damaged one does not spoil the others."""
    header, content = _header_and_content(stream, name, limit)
    array_bytes = sizes.Tally(name, limit)

    def prepare(matrix: mat5.Matrix) -> None:
        array_bytes.add(sizes.declared_size(matrix, objects=False))
        mat5.mend(matrix)

    inflated_bytes = sizes.Tally(name, limit)
    variables = {}
    order = mat5.byte_order(header[-2:])
    for variable in mat5.variables(content, order, name, prepare, inflated_bytes.add, as_declared=False):
        if not variable.name or variable.name.startswith("__"):  # The store of objects has no name.
            continue
        if variable.fault:
            variables[variable.name] = matlab.undecodable(variable.fault)
        else:
            single = io.BytesIO(mat5.single_variable_file(variable, header))
            variables[variable.name] = _or_undecodable(partial(_read_with_scipy, single))
    return variables


def _header_and_content(stream: IO[bytes], name: str, limit: float) -> tuple[bytes, memoryview]:
    size = stream.seek(0, os.SEEK_END)
    sizes.require_room(size, name, limit)
    if size < mat5.HEADER:
        raise mat5.Damaged("it ends too early")
    stream.seek(0)
    return stream.read(mat5.HEADER), memoryview(bytearray(stream.read()))


def _read_with_scipy(stream: IO[bytes]) -> dict[str, Any]:
    from scipy.io import loadmat

    return _plain_variables(loadmat(stream))
