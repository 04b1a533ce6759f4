"""MATLAB 5 files packed byte by byte, for what SciPy does not write."""

import struct
import zlib

import numpy as np

CELL, STRUCT, OBJECT, CHAR, DOUBLE, UINT8, FUNCTION, LOGICAL = 1, 2, 3, 4, 6, 9, 16, 1 << 9


def element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def head(name, flags, shape):
    sides = struct.pack(f"<{len(shape)}i", *shape)
    return element(6, struct.pack("<II", flags, 0)) + element(5, sides) + element(1, name.encode())


def matrix(name, flags, shape, *parts, overstated=0):
    body = head(name, flags, shape) + b"".join(parts)
    return struct.pack("<II", 14, len(body) + overstated) + body


def numbers(name, values):
    values = np.atleast_2d(np.asarray(values, dtype="<f8"))
    return matrix(name, DOUBLE, values.shape, element(9, values.tobytes("F")))


def field_names(*names):
    return element(5, struct.pack("<i", 32)) + element(1, b"".join(name.encode().ljust(32, b"\0") for name in names))


def record(name, class_name=None, overstated=0, **fields):
    """A struct, or an object in the earliest layout. Each field is a packed matrix."""
    start = (OBJECT, (1, 1), element(1, class_name.encode())) if class_name else (STRUCT, (1, 1))
    return matrix(name, *start, field_names(*fields), *fields.values(), overstated=overstated)


def written(folder, *variables, compressed=False):
    if compressed:
        variables = [struct.pack("<II", 15, len(body)) + body for body in map(zlib.compress, variables)]
    path = folder / "plant.mat"
    path.write_bytes(b"MATLAB 5.0".ljust(116) + bytes(8) + b"\0\1IM" + b"".join(variables))
    return path
