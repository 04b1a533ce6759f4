"""Limits on the parts of a .mat file that refer to each other. mat-io follows some references anew each time."""

from __future__ import annotations

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files.nesting import MAX_DEPTH

# This many more references may be followed than a file stores. Each takes 0.1 to 1 ms, and MATLAB's files need none.
MAX_REPEATS = 10_000
_MALFORMED = "its table of objects is malformed"


def require_few_repeats(repeats: int, source: str) -> None:
    if repeats > MAX_REPEATS:
        raise InvalidProblemError(
            f"{source} has parts that refer to each other, and would be read again and again, above the limit of "
            f"{MAX_REPEATS} repeats. Save only what is needed to a new file."
        )


def recursion_error(source: str) -> InvalidProblemError:
    return InvalidProblemError(
        f"{source} has a variable that contains itself, or is nested above the limit of {MAX_DEPTH} levels. Save "
        "only what is needed to a new file."
    )


def check_objects(table: bytes, order: str, source: str) -> None:
    """Refuse a table of objects that mat-io would not get through.

    mat-io reads the object in an ordinary property only once, so such objects may refer to each other. It reads a
    dynamic property, which is an object too, wherever that is listed.
    """
    words = np.frombuffer(table, order + "i4", count=len(table) // 4)
    starts = (words[2:8] // 4).tolist()
    if len(starts) < 6 or starts != sorted(starts) or starts[0] < 0:
        raise ValueError(_MALFORMED)
    _, saved, objects, ordinary, dynamic = (words[starts[k] : starts[k + 1]].tolist() for k in range(5))
    if min(objects, default=0) < 0:
        raise ValueError(_MALFORMED)
    # These two calls only check that the records are well formed.
    _records(saved, 3, max(objects[3::6], default=0))
    _records(ordinary, 3, max(objects[4::6], default=0))
    listed = _records(dynamic, 1, max(objects[5::6], default=0))
    properties = [listed[record] if record < len(listed) else [] for record in objects[5::6]]

    # Go down one level at a time. `reads` counts how often each object is read as a dynamic property at that depth.
    stored = len(properties) + len(dynamic)
    followed = 0
    reads = dict.fromkeys(range(1, len(properties)), 1)
    for _ in range(MAX_DEPTH):
        deeper: dict[int, int] = {}
        for owner, count in reads.items():
            followed += count * len(properties[owner])
            require_few_repeats(followed - stored, source)
            for target in properties[owner]:
                if target < 0:
                    raise ValueError(_MALFORMED)
                if 0 < target < len(properties):
                    deeper[target] = deeper.get(target, 0) + count
        if not deeper:
            return
        reads = deeper
    raise recursion_error(source)


def _records(words: list[int], width: int, last: int) -> list[list[int]]:
    """Split the words into records, up to the record with the number `last`.

    A record is a count, and then that many entries of `width` words. It is padded to an even length.
    """
    records: list[list[int]] = []
    position = 0
    if width > 1 and words and words[0]:
        raise ValueError(_MALFORMED)
    while position < len(words) and len(records) <= last:
        if not 0 <= words[position] <= len(words):
            raise ValueError(_MALFORMED)
        end = position + 1 + width * words[position]
        records.append(words[position + 1 : end])
        position = end + end % 2
    return records
