"""Named arrays in .npz and .mat files: written atomically, and read without trusting the file."""

from __future__ import annotations

import math
import os
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files import matlab, sizes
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
    """A stream whose content takes the place of `path` at one stroke, and only if the block ends normally."""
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
    """The variables of a file of either kind, which its first bytes tell apart. A struct becomes a dict."""
    start = stream.read(sizes.MAT_HEADER)
    stream.seek(0)
    is_npz, is_mat = start.startswith(b"PK"), start.startswith(b"MATLAB") or start[126:] in (b"IM", b"MI")
    if start.startswith(b"MATLAB 7.3") or (not is_npz and start[124:] in (b"\0\2IM", b"\2\0MI")):
        return _hdf5(stream, name, limit)
    if start.startswith((b"\x89HDF", b"# Created by Octave", b"Octave-1")):
        kind = "an HDF5 file that MATLAB did not write" if b"HDF" in start[:4] else "in a format of Octave's own"
        raise InvalidProblemError(f"{name} is {kind}, which cannot be read. Save it again with -v7: {_RESAVE}.")
    if not (is_npz or is_mat or 0 in start[:4]):  # a MATLAB 4 file has no header, but starts with a small number
        what = "is empty" if not start else "is neither a .npz nor a binary .mat file"
        raise InvalidProblemError(f"{name} {what}. Write it with numpy.savez, or in MATLAB with {_RESAVE}.")
    with _distrusted(name):
        return _npz(stream, name, limit) if is_npz else _mat(stream, is_mat, name, limit)


def decoded(path: Path, variable: str, limit: float) -> Any:
    """One variable of a MATLAB 5 to 7 file that `read` has taken, now with the objects in it."""
    load = _mat_io(f"{variable} of {path.name} holds a MATLAB object", matlab.BY_HAND)
    with _distrusted(path.name, f"Copy it again, or {matlab.BY_HAND}"), path.open("rb") as stream:
        _require_total(sizes.declared(stream, objects=True), path.name, limit)
        return load(str(path), [variable])[variable]


def _hdf5(stream: IO[bytes], name: str, limit: float) -> dict[str, Any]:
    load = _mat_io(f"{name} is a v7.3 file", "save it again with -v7")
    with _distrusted(f"The v7.3 file {name}", "Copy it again, or save it with -v7"):
        require_room(sizes.hdf5(stream.name, name, limit), name, limit)
        return load(stream.name, None)


def _mat_io(reason: str, otherwise: str) -> Callable[[str, list[str] | None], dict[str, Any]]:
    try:
        import pandas

        # Importing mat-io switches pandas to its new strings for the whole process. In pandas 3 they are the rule.
        option, is_old = "future.infer_string", pandas.__version__.startswith("2.")
        with pandas.option_context(option, pandas.get_option(option)) if is_old else nullcontext():
            from matio import load_from_mat
    except ImportError as error:
        raise InvalidProblemError(
            f'{reason}, which needs the package mat-io. Run pip install "normopt[matlab]", or {otherwise}.'
        ) from error

    def load(path: str, names: list[str] | None) -> dict[str, Any]:
        # Raw, so that it builds no tables or enumerations from the file.
        found = load_from_mat(path, variable_names=names, raw_data=True, spmatrix=False)
        return {key: matlab.plain(value) for key, value in found.items() if not key.startswith("__")}

    return load


@contextmanager
def _distrusted(name: str, remedy: str = "Copy or save it again") -> Iterator[None]:
    try:
        yield
    except InvalidProblemError:
        raise
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        raise InvalidProblemError(
            f"{name} is truncated or damaged ({str(error) or type(error).__name__}). {remedy}."
        ) from error


def require_room(size: float, what: str, limit: float) -> None:
    if size > limit:
        raise InvalidProblemError(
            f"{what} would take {min(size, 1e300) / 1e9:.3g} GB or more, above the limit of {limit / 1e9:.3g} GB. "
            "Save only what is needed to a new file, or raise memory_limit (in bytes)."
        )


def _require_total(parts: Iterable[int], name: str, limit: float) -> None:
    total = 0
    for size in parts:
        require_room(total := total + size, name, limit)


def _npz(stream: IO[bytes], name: str, limit: float) -> dict[str, Any]:
    found: dict[str, Any] = {}
    npy, total = np.lib.format, 0
    with zipfile.ZipFile(stream) as archive:
        for entry in (entry for entry in archive.namelist() if entry.endswith(".npy")):
            with archive.open(entry) as member:
                first = npy.read_magic(member) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(member)
                require_room(total := total + math.prod(shape) * dtype.itemsize, name, limit)
                member.seek(0)
                value = _PICKLED if dtype.hasobject else npy.read_array(member, allow_pickle=False)
                found[entry[:-4]] = matlab.plain(value)
    return found


def _mat(stream: IO[bytes], has_header: bool, name: str, limit: float) -> dict[str, Any]:
    from scipy.io.matlab import loadmat, varmats_from_mat

    require_room(stream.seek(0, os.SEEK_END), name, limit)
    if has_header:
        _require_total(sizes.unpacked(stream), name, limit)
        _require_total(sizes.declared(stream, objects=False), name, limit)
    stream.seek(0)
    # One by one: SciPy gives all MATLAB objects the same name, and would warn of that.
    parts = [part for _, part in varmats_from_mat(stream)] if has_header else [stream]
    found = (item for part in parts for item in loadmat(part).items())
    return dict(matlab.variable(key, value) for key, value in found if not key.startswith("__"))
