"""The Boolean algebra of patterns, and the pattern of a plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from normopt.convert import PatternLike, is_listing, real_array, whole_number
from normopt.errors import InvalidProblemError, NotQuadraticallyInvariantError, listed
from normopt.lti.arrays import Array
from normopt.lti.graphs import closure, product
from normopt.lti.realization import check_points, without_dust
from normopt.lti.scaling import balance_system
from normopt.lti.system import System

# A gain is zero when changing the balanced matrices by this relative amount could account for it.
ZERO_GAIN = 1e-11
# Entries above this, relative to their balanced matrix, are trusted to be meant, however small their product.
SOLID_ENTRY = 1e-10
# Paths over such entries that cancel to this share are a zero: the entries left out could account for the rest.
CANCELLED_PATHS = 10 * SOLID_ENTRY


def read_binary(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if not ((array == 0) | (array == 1)).all():
        odd = array[(array != 0) & (array != 1)].flat[0]
        raise InvalidProblemError(f"{name} must hold only 0 and 1, but holds {odd:g}. For non-zeros, pass {name} != 0.")
    return array != 0


def read_pattern(pattern: PatternLike, ncon: int, nmeas: int) -> Array:
    """A pattern as a Boolean array with a row for each control and a column for each measurement."""
    if pattern is None:
        return np.ones((ncon, nmeas), dtype=bool)
    return on_links(read_binary(pattern, "pattern"), "The pattern", ncon, nmeas, "See also block_pattern.")


def on_links(array: Array, name: str, ncon: int, nmeas: int, hint: str) -> Array:
    """The array in the shape of a controller."""
    if array.ndim < 2 and array.size == ncon * nmeas and 1 in (ncon, nmeas):
        return array.reshape(ncon, nmeas)
    if array.shape != (ncon, nmeas):
        hint = "It looks transposed: pass its transpose." if array.shape == (nmeas, ncon) else hint
        raise InvalidProblemError(
            f"{name} has shape {array.shape}, but needs ({ncon}, {nmeas}): a row for each control and a column "
            f"for each measurement. {hint}"
        )
    return array


def read_sizes(sizes: Any, name: str) -> list[int]:
    if not is_listing(sizes):
        raise InvalidProblemError(f"{name} must list the size of each block; got {sizes!r}.")
    return [whole_number(size, f"Each of {name}") for size in sizes]


def block_pattern(blocks: PatternLike, control_sizes: Sequence[int], measurement_sizes: Sequence[int]) -> Array:
    """Expand a pattern on groups of signals into one on single signals.

    Parameters
    ----------
    blocks : array_like of 0 and 1
        ``blocks[i][j]`` says whether control group i may use measurement group j.
    control_sizes, measurement_sizes : sequence of int
        How many signals each group holds.

    Returns
    -------
    ndarray of bool
    """
    rows, columns = read_sizes(control_sizes, "control_sizes"), read_sizes(measurement_sizes, "measurement_sizes")
    return read_pattern(blocks, len(rows), len(columns)).repeat(rows, axis=0).repeat(columns, axis=1)


def nonzero_gains(G: System) -> Array:
    """Which entries of a balanced system are not identically zero.

    An entry counts if it stands out from the rounding of whole matrices, or from the rounding of the entries on
    its own paths. The second test keeps the far end of a long chain, whose gain is tiny and real.
    """
    solid = without_dust(G, SOLID_ENTRY)
    wired, found = G.wiring(), solid.D != 0
    solid_wired, eye = solid.wiring(), np.eye(G.order)
    for point in check_points(G) if G.order else ():
        if (found == wired).all():
            break
        R = np.linalg.inv(point * eye - G.A)
        X, Y = R @ G.B, G.C @ R
        noise = np.outer(np.linalg.norm(Y, axis=1), np.linalg.norm(X, axis=0)) * (abs(G.A).max() + abs(point))
        found |= wired & (abs(G.C @ X) > ZERO_GAIN * noise)
        R = np.linalg.inv(point * eye - solid.A)
        X, Y = R @ solid.B, solid.C @ R
        noise = abs(Y) @ (abs(solid.A) + abs(point) * eye) @ abs(X)
        found |= solid_wired & ((abs(solid.C @ X) > CANCELLED_PATHS * noise) | (noise < 1e-250))
    return found


def missing_links(links: Array, pattern: Array) -> Array:
    """Where ``S G S`` leaves S. The pattern is quadratically invariant exactly when that is nowhere."""
    return product(product(pattern, links), pattern) & ~pattern


def superset(links: Array, pattern: Array) -> Array:
    """The smallest quadratically invariant pattern around S, which is ``S + S G S + S G S G S + ...``."""
    return product(closure(product(pattern, links)), pattern)


def require_invariance(links: Array, pattern: Array, controls: Sequence[str], measurements: Sequence[str]) -> None:
    missing = np.argwhere(missing_links(links, pattern))
    if not len(missing):
        return
    i, j = missing[0]
    a, b = np.argwhere(pattern[i][:, None] & links & pattern[:, j])[0]
    larger = superset(links, pattern)
    additions = (f"{controls[r]} <- {measurements[c]}" for r, c in np.argwhere(larger & ~pattern))
    raise NotQuadraticallyInvariantError(
        f"The pattern is not quadratically invariant at {listed(f'pattern[{r}][{c}]' for r, c in missing)}. "
        f"For instance {measurements[j]} drives {controls[b]}, which affects {measurements[a]}, which {controls[i]} "
        f"reads; yet {controls[i]} may not read {measurements[j]}. Allow the links {listed(additions)} "
        "(the error's .superset is that pattern), or remove a link on each such path. To keep the pattern as it is, "
        "call tune instead of synthesize.",
        larger,
    )


class Wiring(NamedTuple):
    """Some controls, and the measurements that they read."""

    controls: Array
    reads: Array


def station_wirings(pattern: Array) -> list[Wiring]:
    """The sets of controls that read the same measurements. One that reads none is in no set."""
    rows: dict[bytes, list[int]] = {}
    for control in np.flatnonzero(pattern.any(axis=1)):
        rows.setdefault(pattern[control].tobytes(), []).append(int(control))
    return [Wiring(np.array(controls), np.flatnonzero(pattern[controls[0]])) for controls in rows.values()]


def separate_parts(pattern: Array) -> list[Wiring]:
    """The blocks of the smallest block diagonal pattern around this one."""
    return station_wirings(product(closure(product(pattern, pattern.T)), pattern))


def forbidden_links(K: System, pattern: Array) -> Array:
    """The entries of a controller that are not zero although the pattern says so, as pairs of indices."""
    if not (K.wiring() & ~pattern).any():
        return np.zeros((0, 2), dtype=int)
    return np.argwhere(nonzero_gains(balance_system(K.pruned())[0]) & ~pattern)
