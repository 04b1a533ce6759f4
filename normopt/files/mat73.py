"""The inspection of a v7.3 file, which is HDF5, before mat-io reads it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from normopt.errors import InvalidProblemError
from normopt.files import mat5, references, sizes
from normopt.files.nesting import require_shallow

# These filters are deflate, shuffle and checksum. For a filter that it lacks, HDF5 looks for a plug-in and runs it.
_BUILT_IN_FILTERS = {1, 2, 3}
_REFERRED_TO = "#refs#"
_OBJECTS = "#subsystem#"


def inspect(path: str, source: str, limit: float) -> list[str]:
    """Check that the file is safe to read, and return the names of its variables."""
    import h5py

    with h5py.File(path, "r") as file:
        inspection = _Inspection(file, source, limit)
        # A node in the group of references is counted wherever it is referred to.
        inspection.total(inspection.members(file, leaving_out=_REFERRED_TO), depth=0)
        if _OBJECTS in file and "MCOS" in file[_OBJECTS]:
            table = file[np.ravel(file[_OBJECTS]["MCOS"][()])[0]]
            references.check_objects(np.ravel(table[()]).tobytes(), _byte_order(path), source)
        return [name for name in file if name not in (_REFERRED_TO, _OBJECTS)]


def _byte_order(path: str) -> str:
    with open(path, "rb") as stream:
        return mat5.byte_order(stream.read(mat5.HEADER)[-2:])


@dataclass
class _Cost:
    """The cost of reading a node and everything in it. Each node counts as often as it is referred to."""

    size: int = 0
    reads: int = 0
    levels: int = 0


class _Inspection:
    """A walk through a file that adds up the cost of reading it, and refuses what MATLAB would never write."""

    def __init__(self, file: Any, source: str, limit: float) -> None:
        self._file = file
        self._source = source
        self._limit = limit
        self._costs: dict[Any, _Cost | None] = {}  # A node's cost is None while it is being measured.
        self._links = 0

    def members(self, group: Any, leaving_out: str | None = None) -> Iterator[Any]:
        import h5py

        for key in group:
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                raise self._refusal("has a link that may lead to another file")
            if key != leaving_out:
                yield group[key]

    def total(self, nodes: Iterator[Any], depth: int) -> _Cost:
        total = _Cost()
        for node in nodes:
            self._links += 1
            cost = self._cost(node, depth)
            total.size += cost.size
            total.reads += cost.reads
            total.levels = max(total.levels, cost.levels + 1)
            sizes.require_room(total.size, self._source, self._limit)
            references.require_few_repeats(total.reads - self._links, self._source)
        return total

    def _cost(self, node: Any, depth: int) -> _Cost:
        require_shallow(depth, self._source)
        if node.id not in self._costs:
            self._costs[node.id] = None
            size = sizes.OVERHEAD + self._array_size(node)
            inside = self.total(self._children(node), depth + 1)
            self._costs[node.id] = _Cost(size + inside.size, 1 + inside.reads, inside.levels)
        if (cost := self._costs[node.id]) is None:
            raise references.recursion_error(self._source)
        require_shallow(depth + cost.levels, self._source)
        return cost

    def _children(self, node: Any) -> Iterator[Any]:
        import h5py

        if isinstance(fields := node.attrs.get("MATLAB_fields"), h5py.Reference):
            yield self._file[fields]
        if isinstance(node, h5py.Group):
            yield from self.members(node)
        elif h5py.check_ref_dtype(node.dtype):
            yield from (self._file[target] for target in np.ravel(node[()]))

    def _array_size(self, node: Any) -> int:
        import h5py

        if isinstance(node, h5py.Group):
            return 0
        layout = node.id.get_create_plist()
        if node.is_virtual or node.external:
            raise self._refusal("keeps data in other files")
        if {layout.get_filter(i)[0] for i in range(layout.get_nfilters())} - _BUILT_IN_FILTERS:
            raise self._refusal("is compressed in a way that may need a plug-in")
        # A reader holds a chunk and a converted copy beside the array.
        size = (2 * node.size + math.prod(node.chunks or (0,))) * node.dtype.itemsize
        sizes.require_room(size, self._source, self._limit)
        if h5py.check_ref_dtype(node.dtype):
            return size
        if node.attrs.get("MATLAB_empty", 0):  # An empty array stores its shape as its data.
            return size + 8 * math.prod(abs(int(side)) for side in np.ravel(node[()])[:64])
        is_object = node.attrs.get("MATLAB_object_decode", 0) == 3
        if is_object or node.dtype == np.uint32:
            return size + sizes.referred_size(np.ravel(node[()]), is_object)
        return size

    def _refusal(self, what: str) -> InvalidProblemError:
        return InvalidProblemError(f"{self._source} {what}, which MATLAB never writes. Save it again from MATLAB.")
