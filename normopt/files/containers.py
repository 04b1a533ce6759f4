"""Named arrays in .npz and .mat files: written atomically, and read without trusting the file."""

from __future__ import annotations

import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from normopt.errors import InvalidProblemError

_CHUNK = 1 << 20
_MAT_HEADER = 128
_MAT_COMPRESSED = 15
_RESAVE = "save('plant.mat', 'A', 'B1', 'B2', 'C1', 'C2', 'D11', 'D12', 'D21', 'D22', 'Ts', '-v7')"


@dataclass(frozen=True)
class Opaque:
    """Stands for a variable that is no plain array. It only matters if it is asked for."""

    complaint: str


_OBJECT = Opaque(
    "is a MATLAB object, such as an ss model, which only MATLAB can decode. There, run [A, B, C, D, Ts] = ssdata(P); "
    "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7'), and then pass nmeas= and ncon= here"
)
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
    start = stream.read(_MAT_HEADER)
    stream.seek(0)
    is_npz, is_mat = start.startswith(b"PK"), start.startswith(b"MATLAB") or start[126:] in (b"IM", b"MI")
    is_hdf5 = start.startswith((b"MATLAB 7.3", b"\x89HDF")) or (not is_npz and start[124:] in (b"\0\2IM", b"\2\0MI"))
    if is_hdf5 or start.startswith((b"# Created by Octave", b"Octave-1")):
        kind = "a v7.3 (HDF5) file" if is_hdf5 else "in a format of Octave's own"
        raise InvalidProblemError(f"{name} is {kind}, which cannot be read. Save it again with -v7: {_RESAVE}.")
    if not (is_npz or is_mat or 0 in start[:4]):  # a MATLAB 4 file has no header, but starts with a small number
        what = "is empty" if not start else "is neither a .npz nor a binary .mat file"
        raise InvalidProblemError(f"{name} {what}. Write it with numpy.savez, or in MATLAB with {_RESAVE}.")
    try:
        return _npz(stream, name, limit) if is_npz else _mat(stream, start if is_mat else b"", name, limit)
    except InvalidProblemError:
        raise
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        raise InvalidProblemError(
            f"{name} is truncated or damaged ({error or type(error).__name__}). Copy or save it again."
        ) from error


def require_room(size: float, what: str, limit: float) -> None:
    if size > limit:
        raise InvalidProblemError(
            f"{what} would take {size / 1e9:.3g} GB or more, above the limit of {limit / 1e9:.3g} GB. Save only what "
            "is needed to a new file, or raise memory_limit (in bytes)."
        )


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
                found[entry[:-4]] = _PICKLED if dtype.hasobject else _plain(npy.read_array(member, allow_pickle=False))
    return found


def _mat(stream: IO[bytes], header: bytes, name: str, limit: float) -> dict[str, Any]:
    from scipy.io.matlab import loadmat, varmats_from_mat

    end = stream.seek(0, os.SEEK_END)
    require_room(end, name, limit)
    if header:
        total = 0
        for size in _unpacked_sizes(stream, end, big_endian=header[126:] == b"MI"):
            require_room(total := total + size, name, limit)
    stream.seek(0)
    # One by one: SciPy gives all MATLAB objects the same name, and would warn of that.
    parts = [part for _, part in varmats_from_mat(stream)] if header else [stream]
    return {key: _plain(value) for part in parts for key, value in loadmat(part).items() if not key.startswith("__")}


def _unpacked_sizes(stream: IO[bytes], end: int, big_endian: bool) -> Iterator[int]:
    """The content of a MATLAB 5 to 7 file, measured piece by piece without keeping it. This also verifies it."""
    position = _MAT_HEADER
    while position != end:
        stream.seek(position)
        tag = stream.read(8)
        kind, size = (int.from_bytes(part, "big" if big_endian else "little") for part in (tag[:4], tag[4:]))
        if (position := position + 8 + size) > end:
            raise EOFError("it ends too early")
        if kind != _MAT_COMPRESSED:
            yield size
            continue
        inflater, packed = zlib.decompressobj(), stream.read(size)
        for offset in range(0, size, _CHUNK):
            rest = packed[offset : offset + _CHUNK]
            while rest and not inflater.eof:
                yield len(inflater.decompress(rest, _CHUNK))
                rest = inflater.unconsumed_tail


def _plain(value: Any) -> Any:
    if type(value).__name__ in ("MatlabOpaque", "MatlabObject"):
        return _OBJECT
    if isinstance(value, np.ndarray) and value.dtype.names:
        if value.size != 1:
            return Opaque("is an array of structs. Save the one element that is meant")
        return {field: _plain(value.flat[0][field]) for field in value.dtype.names}
    return value
