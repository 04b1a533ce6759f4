"""The Boolean algebra of patterns, and the pattern of a plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from normopt.convert import PatternLike, is_listing, real_array, whole_number
from normopt.errors import InvalidProblemError, NotQuadraticallyInvariantError, listed
from normopt.lti.arrays import Array
from normopt.lti.graphs import closure, product
from normopt.lti.models.realization import check_points, without_dust
from normopt.lti.models.scaling import balance_system
from normopt.lti.system import System
from normopt.sparsity.certain import certain_gains

# A gain is zero when changing the balanced matrices by this relative amount could account for it.
ZERO_GAIN = 1e-11
# Entries above this, relative to their balanced matrix, are trusted to be meant, however small their product.
SOLID_ENTRY = 1e-10
# Paths over such entries that cancel to this share are a zero: the entries left out could account for the rest.
CANCELLED_PATHS = 10 * SOLID_ENTRY


def read_binary(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if not ((array == 0) | (array == 1)).all():
        invalid = array[(array != 0) & (array != 1)].flat[0]
        raise InvalidProblemError(
            f"{name} must hold only 0 and 1, but holds {invalid:g}. For non-zeros, pass {name} != 0."
        )
    return array != 0


def read_pattern(pattern: PatternLike, ncon: int, nmeas: int) -> Array:
    """Read a pattern as a Boolean array with a row for each control and a column for each measurement."""
    if pattern is None:
        return np.ones((ncon, nmeas), dtype=bool)
    return in_controller_shape(read_binary(pattern, "pattern"), "The pattern", ncon, nmeas, "See also block_pattern.")


def in_controller_shape(array: Array, name: str, ncon: int, nmeas: int, hint: str) -> Array:
    """Return the array in the shape of a controller. If it does not fit, `hint` ends the error message."""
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
    rows = read_sizes(control_sizes, "control_sizes")
    columns = read_sizes(measurement_sizes, "measurement_sizes")
    return read_pattern(blocks, len(rows), len(columns)).repeat(rows, axis=0).repeat(columns, axis=1)


def nonzero_gains(G: System) -> Array:
    """Mark the entries of a balanced system that are not identically zero.

    An entry counts if it stands out from the rounding of whole matrices, or from the rounding of the entries on
    its own paths. The second test keeps the far end of a long chain, whose gain is tiny and real.
    """
    solid = without_dust(G, SOLID_ENTRY)
    wired = G.wiring()
    solid_wired = solid.wiring()
    nonzero = solid.D != 0
    if not G.order:
        return nonzero
    eye = np.eye(G.order)
    for point in check_points(G):
        if (nonzero == wired).all():
            break
        R = np.linalg.inv(point * eye - G.A)
        X = R @ G.B
        Y = G.C @ R
        noise = np.outer(np.linalg.norm(Y, axis=1), np.linalg.norm(X, axis=0)) * (abs(G.A).max() + abs(point))
        nonzero |= wired & (abs(G.C @ X) > ZERO_GAIN * noise)
        R = np.linalg.inv(point * eye - solid.A)
        X = R @ solid.B
        Y = solid.C @ R
        noise = abs(Y) @ (abs(solid.A) + abs(point) * eye) @ abs(X)
        nonzero |= solid_wired & ((abs(solid.C @ X) > CANCELLED_PATHS * noise) | (noise < 1e-250))
    return nonzero


def missing_links(links: Array, pattern: Array) -> Array:
    """Mark the entries of ``S G S`` outside the pattern S. It is quadratically invariant exactly if there are none."""
    return product(product(pattern, links), pattern) & ~pattern


def superset(links: Array, pattern: Array) -> Array:
    """Return the smallest quadratically invariant pattern that contains S: ``S + S G S + S G S G S + ...``."""
    return product(closure(product(pattern, links)), pattern)


def require_invariance(
    G: System, links: Array, pattern: Array, controls: Sequence[str], measurements: Sequence[str]
) -> None:
    """Refuse a pattern that is not quadratically invariant. `links` are the `nonzero_gains` of G.

    If the refusal rests only on links that rounding may account for, the message says that it proves nothing.
    """
    if not missing_links(links, pattern).any():
        return
    larger = superset(links, pattern)
    certain = links & certain_gains(G)
    if missing_links(certain, pattern).any():
        links = certain
        verdict = "is not"
        doubt = ""
    else:
        verdict = "may not be"
        doubt = (
            " That effect is so faint that rounding may account for it, so this proves nothing. If it is meant to be "
            "zero, give the plant in coordinates that show it."
        )
    missing = np.argwhere(missing_links(links, pattern))
    i, j = missing[0]
    a, b = np.argwhere(pattern[i][:, None] & links & pattern[:, j])[0]
    additions = (f"{controls[r]} <- {measurements[c]}" for r, c in np.argwhere(larger & ~pattern))
    raise NotQuadraticallyInvariantError(
        f"The pattern {verdict} quadratically invariant at {listed(f'pattern[{r}][{c}]' for r, c in missing)}. "
        f"For instance {measurements[j]} drives {controls[b]}, which affects {measurements[a]}, which {controls[i]} "
        f"reads; yet {controls[i]} may not read {measurements[j]}.{doubt} Allow the links {listed(additions)} "
        "(the error's .superset is that pattern), or remove a link on each such path. To keep the pattern as it is, "
        "call tune instead of synthesize.",
        larger,
    )


class Wiring(NamedTuple):
    """Some controls, and the measurements that they read."""

    controls: Array
    reads: Array


def station_wirings(pattern: Array) -> list[Wiring]:
    """Group the controls that read the same measurements. A control that reads none is in no group."""
    rows: dict[bytes, list[int]] = {}
    for control in np.flatnonzero(pattern.any(axis=1)):
        rows.setdefault(pattern[control].tobytes(), []).append(int(control))
    return [Wiring(np.array(controls), np.flatnonzero(pattern[controls[0]])) for controls in rows.values()]


def diagonal_blocks(pattern: Array) -> list[Wiring]:
    """Return the blocks of the smallest block diagonal pattern that contains this one."""
    return station_wirings(product(closure(product(pattern, pattern.T)), pattern))


def forbidden_links(K: System, pattern: Array) -> Array:
    """Return the index pairs of the controller's entries that the pattern forbids and that are not zero."""
    if not (K.wiring() & ~pattern).any():
        return np.zeros((0, 2), dtype=int)
    return np.argwhere(nonzero_gains(balance_system(K.pruned())[0]) & ~pattern)
