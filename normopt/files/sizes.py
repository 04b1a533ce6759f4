"""What a .mat file would take in memory, measured before a reader allocates what the file declares."""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from normopt.errors import InvalidProblemError

MAT_HEADER = 128
_CHUNK = 1 << 20
# Bytes of the Python object around one array.
_OVERHEAD = 128
# MATLAB 5 to 7: the types of an element, and the classes of a matrix.
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _OLD_OBJECT, _SPARSE, _UINT32, _OBJECT = 2, 3, 5, 13, 17
# Bytes of an entry, by class: cells, text and functions; and numbers, which a file may store in fewer.
_SLOTS = {1: 8, _STRUCT: 8, _OLD_OBJECT: 8, 4: 4, 16: 8}
_WIDTHS = {6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, _UINT32: 4, 14: 8, 15: 8}
# The first word of a reference to objects. The number of dimensions follows, and then at most 32 of them.
_REFERENCE, _REFERENCE_WORDS = 0xDD000000, 34
# Deflate, shuffle and checksum. For a filter that it lacks, HDF5 looks for a plug-in and runs it.
_BUILT_IN_FILTERS = {1, 2, 3}


def unpacked(stream: IO[bytes]) -> Iterator[int]:
    """The content of a MATLAB 5 to 7 file, measured piece by piece without keeping it. This also verifies it."""
    for _, kind, size in _variables(stream):
        if kind != _COMPRESSED:
            yield size
            continue
        inflater, packed = zlib.decompressobj(), stream.read(size)
        for offset in range(0, size, _CHUNK):
            rest = packed[offset : offset + _CHUNK]
            while rest and not inflater.eof:
                yield len(inflater.decompress(rest, _CHUNK))
                rest = inflater.unconsumed_tail


def declared(stream: IO[bytes], objects: bool) -> Iterator[int]:
    """The arrays that such a file declares, for SciPy or, with `objects`, for mat-io. Measure `unpacked` first."""
    order = _byte_order(stream)
    stream.seek(116)
    (store,) = struct.unpack(order + "Q", stream.read(8))
    store_is_pending = objects and store not in (0, int.from_bytes(b" " * 8))
    for position, kind, size in _variables(stream):
        if kind == _COMPRESSED:
            content = memoryview(zlib.decompressobj().decompress(stream.read(size)))
        else:
            stream.seek(position)
            content = memoryview(stream.read(8 + size))
        yield from _arrays(content, order, objects)
        if store_is_pending and position == store:
            # The properties of all objects lie in the bytes of one matrix, as a file of their own.
            _tag, _flags, _shape, _name, (_, inner) = _elements(content, order)
            yield from _arrays(inner[8:], ">" if bytes(inner[2:4]) == b"MI" else "<", objects)
            store_is_pending = False
    if store_is_pending:
        raise ValueError("its objects are not where its header says")


def _byte_order(stream: IO[bytes]) -> str:
    stream.seek(MAT_HEADER - 2)
    return ">" if stream.read(2) == b"MI" else "<"


def _variables(stream: IO[bytes]) -> Iterator[tuple[int, int, int]]:
    """The position, type and size of each, with the stream at its content."""
    order, position, end = _byte_order(stream), MAT_HEADER, stream.seek(0, os.SEEK_END)
    while position != end:
        stream.seek(position)
        kind, size = struct.unpack(order + "II", stream.read(8).ljust(8))
        if position + 8 + size > end:
            raise EOFError("it ends too early")
        yield position, kind, size
        position += 8 + size


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Types and data in the order in which the readers meet them: a matrix is followed by its parts."""
    position = 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, position)
        position += 8
        if kind >> 16:  # up to four bytes fit into the tag
            yield kind & 0xFFFF, content[position - 4 : position][: kind >> 16]
        elif kind == _COMPRESSED:
            raise ValueError("it has compressed data inside a variable")
        else:
            yield kind, content[position : position + size]
            position += 0 if kind == _MATRIX else size + -size % 8


def _arrays(content: memoryview, order: str, objects: bool) -> Iterator[int]:
    part = matrix_class = outer_class = entries = 0
    name_length = 1
    for kind, data in _elements(content, order):
        part = 0 if kind == _MATRIX else part + 1
        if part == 0:
            outer_class, matrix_class = matrix_class, 0
            yield _OVERHEAD
        elif part == 1:
            matrix_class = struct.unpack_from(order + "I", data)[0] & 0xFF
        elif matrix_class in (_SPARSE, _OBJECT):
            yield len(data)
        elif part == 2:
            entries = math.prod(abs(side) for side in np.frombuffer(data, order + "i4")[:32].tolist())
            yield entries * _SLOTS.get(matrix_class, _WIDTHS.get(matrix_class, 0) * objects)
        elif matrix_class in (_STRUCT, _OLD_OBJECT):
            if (own := part - (matrix_class == _OLD_OBJECT)) == 4:
                name_length = max(struct.unpack_from(order + "i", data)[0], 1)
            elif own == 5:
                yield 8 * entries * (len(data) // name_length)
        elif objects and part == 4 and kind in _NUMBERS and (matrix_class == _UINT32 or outer_class == _OBJECT):
            yield _referred(np.frombuffer(data, order + _NUMBERS[kind]), outer_class == _OBJECT)


def _referred(words: Any, certain: bool) -> int:
    """The array of objects for which these numbers stand, if they do."""
    words = words[:_REFERENCE_WORDS].tolist()
    if len(words) < 3 or not (certain or words[0] == _REFERENCE):
        return 0
    return 8 * math.prod(abs(int(side)) for side in words[2 : 2 + int(words[1])])


def hdf5(path: str, name: str, limit: float) -> int:
    """A v7.3 file, with each array counted as often as it is referred to. The count ends once it is past `limit`."""
    import h5py

    known: dict[Any, int | None] = {}

    def refuse(what: str) -> InvalidProblemError:
        return InvalidProblemError(f"{name} {what}, which MATLAB never writes. Save it again from MATLAB.")

    def children(group: Any) -> Iterator[Any]:
        for key in group:
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                raise refuse("has a link that may lead to another file")
            if group.name != "/" or key != "#refs#":  # these count where they are referred to
                yield group[key]

    def total(nodes: Iterator[Any], size: int = 0) -> int:
        while size <= limit and (node := next(nodes, None)) is not None:
            if node.id not in known:
                known[node.id] = None
                known[node.id] = _OVERHEAD + measured(node)
            if (own := known[node.id]) is None:
                raise refuse("has a variable that contains itself")
            size += own
        return size

    def measured(node: Any) -> int:
        fields = node.attrs.get("MATLAB_fields", ())
        size = total(iter([node.file[fields]])) if isinstance(fields, h5py.Reference) else 0
        if isinstance(node, h5py.Group):
            return total(children(node), size)
        layout = node.id.get_create_plist()
        if node.is_virtual or node.external:
            raise refuse("keeps data in other files")
        if {layout.get_filter(i)[0] for i in range(layout.get_nfilters())} - _BUILT_IN_FILTERS:
            raise refuse("is compressed in a way that may need a plug-in")
        # A reader holds a chunk and a converted copy beside the array.
        size += (2 * node.size + math.prod(node.chunks or (0,))) * node.dtype.itemsize
        if size > limit:
            return size
        if h5py.check_ref_dtype(node.dtype):
            return total((node.file[target] for target in np.ravel(node[()])), size)
        if node.attrs.get("MATLAB_empty", 0):  # it holds its shape
            return size + 8 * math.prod(abs(int(side)) for side in np.ravel(node[()])[:64])
        is_object = node.attrs.get("MATLAB_object_decode", 0) == 3
        return size + (_referred(np.ravel(node[()]), is_object) if is_object or node.dtype == np.uint32 else 0)

    with h5py.File(path, "r") as file:
        return total(children(file))
