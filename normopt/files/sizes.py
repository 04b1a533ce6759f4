"""Estimate the memory that a file would take, before a reader allocates what the file declares."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files import mat5

# The Python object around one array takes about this many bytes.
OVERHEAD = 128
# Checking a closed loop with n states takes about this many bytes times n squared.
_LOOP_BYTES = 100
# These are the bytes of one entry of a cell, struct, text or function, by the class of the matrix.
_SLOTS = {mat5.CELL: 8, mat5.STRUCT: 8, mat5.OLD_OBJECT: 8, mat5.CHAR: 4, mat5.FUNCTION: 8}
# These are the bytes of one number, by the class of the matrix. A file may store it in fewer.
_WIDTHS = {6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, mat5.UINT32: 4, 14: 8, 15: 8}
# A reference to objects starts with this word. The number of dimensions follows, and then at most 32 of them.
_REFERENCE = 0xDD000000
_REFERENCE_WORDS = 34


def require_room(size: float, what: str, limit: float) -> None:
    if size > limit:
        raise InvalidProblemError(
            f"{what} would take {min(size, 1e300) / 1e9:.3g} GB or more, above the limit of {limit / 1e9:.3g} GB. "
            "Save only what is needed to a new file, or raise memory_limit (in bytes)."
        )


def require_room_for_loop(states: int, delayed: int, source: str, limit: float) -> None:
    """Refuse a closed loop that is too large to check. `delayed` counts the steps of delay, which are states too."""
    what = f"A closed loop of {states} states"
    if delayed:
        what += f" and {delayed} steps of delay"
    require_room(_LOOP_BYTES * (states + delayed) ** 2, f"{what}, as in {source},", limit)


class Tally:
    """A sum of sizes that must stay within the limit."""

    def __init__(self, what: str, limit: float) -> None:
        self._what = what
        self._limit = limit
        self._total = 0

    def add(self, size: int) -> None:
        self._total += size
        require_room(self._total, self._what, self._limit)


def declared_size(matrix: mat5.Matrix, objects: bool) -> int:
    """Return the bytes of the array that SciPy would make of a matrix. With `objects`, count for mat-io instead."""
    if matrix.kind == mat5.SPARSE:
        return OVERHEAD + sum(len(element.data) for element in matrix.content)
    number_width = _WIDTHS.get(matrix.kind, 0) if objects else 0
    width = _SLOTS.get(matrix.kind, number_width)
    size = OVERHEAD + max(width * math.prod(matrix.shape), 8 * matrix.children)
    is_reference = matrix.outer == mat5.OBJECT
    if objects and matrix.content and (is_reference or matrix.kind == mat5.UINT32):
        kind, data = matrix.content[0]
        if kind in mat5.NUMBERS:
            size += referred_size(np.frombuffer(data, matrix.order + mat5.NUMBERS[kind]), is_reference)
    return size


def referred_size(words: Any, certain: bool) -> int:
    """Return the bytes of the array of objects that these words refer to, or 0 if they are ordinary numbers.

    With `certain`, the words are known to be a reference.
    """
    words = words[:_REFERENCE_WORDS].tolist()
    if len(words) < 3 or not (certain or words[0] == _REFERENCE):
        return 0
    return 8 * math.prod(abs(int(side)) for side in words[2 : 2 + int(words[1])])
