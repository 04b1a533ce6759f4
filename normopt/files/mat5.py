"""The layout of a MATLAB 5 to 7 file, walked without recursion before SciPy or mat-io reads it.

A file is a sequence of variables. Each is a matrix, which may be compressed. A cell, struct or object is followed by
the matrices in it. Like SciPy and mat-io, the walk counts these matrices. It does not rely on the length that a matrix
declares, which Octave gets wrong.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from normopt.files.nesting import require_shallow

HEADER = 128
# These are the types of an element.
_INT32 = 5
_MATRIX = 14
_COMPRESSED = 15
NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ENCODINGS = {16: "utf-8", 17: "utf-16", 18: "utf-32"}
# These are the classes of a matrix. The numeric classes lie between SPARSE and FUNCTION.
EMPTY = 0
CELL = 1
STRUCT = 2
OLD_OBJECT = 3
CHAR = 4
SPARSE = 5
UINT32 = 13
FUNCTION = 16
OBJECT = 17
# These are bits in the flags of a matrix.
_LOGICAL = 1 << 9
_COMPLEX = 1 << 11
_MAX_DIMENSIONS = 32
_CHUNK = 1 << 20
_NO_BYTES = memoryview(b"")


class Damaged(ValueError):
    """The bytes do not follow the layout."""


class Element(NamedTuple):
    kind: int
    data: memoryview


@dataclass(slots=True)
class Matrix:
    """One matrix, without the `children` in it. Its memory views point into the bytes of its variable."""

    order: str  # The byte order is "<" or ">".
    outer: int  # This is the class of the enclosing matrix.
    kind: int = EMPTY
    class_name: str = ""
    shape: tuple[int, ...] = ()
    children: int = 0
    content: list[Element] = field(default_factory=list)
    raw_flags: memoryview = field(default_factory=lambda: _NO_BYTES)
    raw_shape: memoryview = field(default_factory=lambda: _NO_BYTES)


class Variable(NamedTuple):
    """A variable of a file, with its `data` decompressed. If it could not be walked, `fault` says why."""

    position: int
    name: str
    data: memoryview
    fault: str | None


Visitor = Callable[[Matrix], None]


def byte_order(mark: bytes | memoryview) -> str:
    return ">" if bytes(mark) == b"MI" else "<"


def variables(
    content: memoryview, order: str, source: str, visit: Visitor, inflating: Callable[[int], None], as_declared: bool
) -> Iterator[Variable]:
    """Yield the variables that follow a file's header.

    `visit` is called with each matrix before the walk enters it, and `inflating` with the size of each piece that is
    decompressed. With `as_declared`, each variable is taken to be as long as it declares, which is what mat-io does.
    """
    position = 0
    while position < len(content):
        kind, size = _tag(content, position, order)
        start = position
        position += 8 + size
        if kind not in (_MATRIX, _COMPRESSED):
            raise Damaged("a variable has an unknown type")
        data = content[start:] if kind == _MATRIX else _inflated(content[start + 8 : position], inflating)
        walk = Walk(data, order)
        fault = walk.run(source, visit)
        if kind == _MATRIX and fault is None and not as_declared:
            walked = min(start + walk.position, len(content))
            position = _true_end(content, walked, position, order)
            if position < walked:
                fault = "it runs into the next variable"
        if position > len(content):
            raise Damaged("it ends too early")
        if walk.name is None:
            raise Damaged(fault or "a variable has no name")
        yield Variable(HEADER + start, walk.name, walk.data[: walk.position], fault)


def _true_end(content: memoryview, walked: int, declared: int, order: str) -> int:
    """Return where the next variable starts: at the end of the walk, or at the end that this variable declares."""
    for end in sorted([walked, declared]):
        if end == len(content) or _tag(content, end, order)[0] in (_MATRIX, _COMPRESSED):
            return end
    return declared


def _tag(content: memoryview, position: int, order: str) -> tuple[int, int]:
    if position + 8 > len(content):
        raise Damaged("it ends too early")
    return struct.unpack_from(order + "II", content, position)


def _inflated(packed: memoryview, inflating: Callable[[int], None]) -> memoryview:
    inflater = zlib.decompressobj()
    data = bytearray()
    for offset in range(0, len(packed), _CHUNK):
        rest = bytes(packed[offset : offset + _CHUNK])
        while not inflater.eof and (piece := inflater.decompress(rest, _CHUNK)):
            inflating(len(piece))
            data += piece
            rest = inflater.unconsumed_tail
    return memoryview(data)


class Walk:
    """A walk through one variable, from its first byte. `name` is None until it has been read."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data = data
        self.order = order
        self.position = 0
        self.name: str | None = None

    def run(self, source: str, visit: Visitor) -> str | None:
        """Visit every matrix. Return the fault that stopped the walk, or None if it reached the end."""
        # These stacks hold the class of each open matrix, and the number of matrices that are still to come in it.
        classes = [EMPTY]
        pending = [1]
        try:
            while pending:
                if not pending[-1]:
                    classes.pop()
                    pending.pop()
                    continue
                require_shallow(len(pending) - 1, source)
                pending[-1] -= 1
                matrix = self._matrix(classes[-1])
                visit(matrix)
                classes.append(matrix.kind)
                pending.append(matrix.children)
        except (Damaged, struct.error) as error:
            return str(error)
        return None

    def _matrix(self, outer: int) -> Matrix:
        kind, size = _tag(self.data, self.position, self.order)
        if kind != _MATRIX:
            raise Damaged("it has compressed data inside a variable" if kind == _COMPRESSED else "a matrix is missing")
        self.position += 8
        matrix = Matrix(self.order, outer)
        if not size:
            return matrix
        declared_end = self.position + size
        matrix.raw_flags = self.data[self.position + 8 : self.position + 12]
        (flags,) = struct.unpack(self.order + "I", matrix.raw_flags)
        self.position += 16
        matrix.kind = flags & 0xFF
        if matrix.kind != OBJECT:
            matrix.raw_shape = self._element().data[: 4 * _MAX_DIMENSIONS]
            matrix.shape = struct.unpack(f"{self.order}{len(matrix.raw_shape) // 4}I", matrix.raw_shape)
        name = self._text()
        if self.name is None:
            self.name = name
        if matrix.kind != OBJECT and not matrix.shape:  # SciPy would crash on this.
            raise Damaged("a matrix has no shape")
        self._read_content(matrix, flags, declared_end)
        return matrix

    def _read_content(self, matrix: Matrix, flags: int, declared_end: int) -> None:
        if matrix.kind == CELL:
            matrix.children = math.prod(matrix.shape)
        elif matrix.kind in (STRUCT, OLD_OBJECT):
            matrix.class_name = self._text() if matrix.kind == OLD_OBJECT else ""
            (name_length,) = struct.unpack(self.order + "I", self._element().data)
            fields = len(self._element().data) // max(name_length, 1)
            matrix.children = fields * math.prod(matrix.shape)
        elif matrix.kind == OBJECT:
            self._text()  # Skip the name of the type system.
            matrix.class_name = self._text()
            matrix.children = 1
        elif matrix.kind == FUNCTION:
            matrix.children = int(self.position < declared_end)
        elif CHAR <= matrix.kind < FUNCTION:
            first = self._element()
            # Octave tags a sparse logical matrix as dense. Its first element is then the row indices, and more follow.
            if flags & _LOGICAL and first.kind == _INT32 and self.position < declared_end:
                matrix.kind = SPARSE
            further_elements = 0
            if matrix.kind == SPARSE:
                further_elements += 2  # The column starts and the values follow the row indices.
            if flags & _COMPLEX and matrix.kind != CHAR:
                further_elements += 1  # The imaginary parts come last.
            matrix.content = [first, *(self._element() for _ in range(further_elements))]
            if any(element.kind not in NUMBERS and element.kind not in _ENCODINGS for element in matrix.content):
                raise Damaged("its entries are of an unknown type")
        else:
            raise Damaged(f"it is of the unknown class {matrix.kind}")

    def _element(self) -> Element:
        kind, size = _tag(self.data, self.position, self.order)
        self.position += 8
        if kind >> 16:  # An element of up to four bytes is stored in its tag.
            return Element(kind & 0xFFFF, self.data[self.position - 4 : self.position][: kind >> 16])
        data = self.data[self.position : self.position + size]
        if len(data) < size:
            raise Damaged("it ends too early")
        self.position += size + -size % 8
        return Element(kind, data)

    def _text(self) -> str:
        return bytes(self._element().data).decode("latin-1")


def mend(matrix: Matrix) -> None:
    """Rewrite in place what SciPy would misread or fail on."""
    if matrix.kind == SPARSE:
        _set_class(matrix, SPARSE)
    elif matrix.kind == FUNCTION and not matrix.children:  # SciPy would take the next matrix for its content.
        _set_class(matrix, CELL)
        matrix.raw_shape[:] = bytes(len(matrix.raw_shape))
    elif matrix.kind == CHAR and len(matrix.shape) > 1:
        _count_characters(matrix)


def _set_class(matrix: Matrix, kind: int) -> None:
    matrix.raw_flags[0 if matrix.order == "<" else 3] = kind


def _count_characters(matrix: Matrix) -> None:
    """Restate the length of a text in characters, as SciPy counts. MATLAB and Octave count code units instead."""
    kind, data = matrix.content[0]
    if (encoding := _ENCODINGS.get(kind)) is None:
        return
    if encoding != "utf-8":
        encoding += "-le" if matrix.order == "<" else "-be"
    length = len(bytes(data).decode(encoding, "replace"))
    if 0 < length < math.prod(matrix.shape):
        row = [1, length] + [1] * (len(matrix.shape) - 2)
        struct.pack_into(f"{matrix.order}{len(row)}I", matrix.raw_shape, 0, *row)


def single_variable_file(variable: Variable, header: bytes) -> bytes:
    """Return the bytes of a file that holds only this variable."""
    tag = struct.pack(byte_order(header[-2:]) + "II", _MATRIX, len(variable.data) - 8)
    return b"".join([header, tag, variable.data[8:], bytes(-len(variable.data) % 8)])
