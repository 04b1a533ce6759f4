"""Unmodelled dynamics: a stable Delta with a gain of at most 1, around G or around a generalized plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from normopt.convert import Timebase, WeightLike, is_listing, read_weight, whole_number
from normopt.errors import InvalidProblemError
from normopt.lti.plant import Plant
from normopt.lti.system import System, beside, diagonal

# The rows and the columns of each block of Delta.
Blocks: TypeAlias = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Unmodelled:
    """What the model G leaves out. Pass it as ``uncertainty=`` to a builder of `Problem`, alone or in a list.

    Delta is any stable system with a gain of at most 1. In a list, each entry applies to the plant that those before
    it have made.

    Parameters
    ----------
    weight : number, matrix or stable system
        The size of the error at each frequency. A scalar one applies to every channel.
    at : {"inputs", "outputs", "additive"}
        The plant is ``G (I + weight Delta)``, ``(I + weight Delta) G`` or ``G + weight Delta``.
    full : bool
        Whether Delta may couple the channels. By default it is diagonal, so each channel has an error of its own.
    """

    weight: WeightLike
    at: str = "inputs"
    full: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.at, str) or self.at not in ("inputs", "outputs", "additive"):
            raise InvalidProblemError(f'at must be "inputs", "outputs" or "additive"; got {self.at!r}.')
        if not isinstance(self.full, bool | np.bool_):
            raise InvalidProblemError(f"full must be True or False; got {self.full!r}.")


UnmodelledLike: TypeAlias = Unmodelled | Sequence[Unmodelled] | None


def read_unmodelled(uncertainty: Any) -> list[Unmodelled]:
    given = [] if uncertainty is None else list(uncertainty) if is_listing(uncertainty) else [uncertainty]
    for item in given:
        if not isinstance(item, Unmodelled):
            raise InvalidProblemError(
                f"uncertainty must be Unmodelled(weight) or a list of them; got {type(item).__name__}. For parameters "
                "that vary, use Uncertain in the place of the problem."
            )
    return given


def read_blocks(uncertainty: Any, loop_shape: tuple[int, int]) -> Blocks:
    """The blocks around a generalized plant whose closed loop has this shape."""
    if uncertainty is None:
        return ()
    pairs = list(uncertainty) if is_listing(uncertainty) else [uncertainty]
    if not all(is_listing(pair) and len(list(pair)) == 2 for pair in pairs):
        raise InvalidProblemError(
            "uncertainty must list the (rows, columns) of each block of Delta, such as [(2, 2)]; got "
            f"{uncertainty!r}. Unmodelled is for the builders, such as Problem.mixed_sensitivity."
        )
    what = "The size of a block of Delta"
    blocks = tuple((whole_number(rows, what), whole_number(columns, what)) for rows, columns in pairs)
    outputs, inputs = channel_counts(blocks)
    if outputs >= loop_shape[0] or inputs >= loop_shape[1]:
        raise InvalidProblemError(
            f"The blocks {list(blocks)} do not fit: they read {outputs} outputs of P and drive {inputs} inputs, and P "
            f"has {loop_shape[0]} and {loop_shape[1]} beside the measurements and the controls. At least one of each "
            "must be left for the performance."
        )
    return blocks


def channel_counts(blocks: Blocks) -> tuple[int, int]:
    """How many signals Delta reads, and how many it drives."""
    return sum(columns for _, columns in blocks), sum(rows for rows, _ in blocks)


def with_unmodelled(G: Plant, items: Sequence[Unmodelled], dt: Timebase) -> tuple[Plant, Blocks]:
    """G maps u to y. It gets further inputs w that Delta drives, and outputs z that Delta reads."""
    blocks: Blocks = ()
    for item in items:
        weight = read_weight(item.weight, "of Unmodelled", dt, G.ncon if item.at == "inputs" else G.nmeas, "outputs")
        rows, columns = weight.shape[1], G.nmeas if item.at == "outputs" else G.ncon
        if not item.full and rows != columns:
            raise InvalidProblemError(
                f"A diagonal Delta does not fit at={item.at!r}: it would read {columns} signals and drive {rows}. Use "
                f"full=True, or a weight with {columns} inputs."
            )
        blocks += ((rows, columns),) if item.full else ((1, 1),) * rows
        G = _wrapped(G, weight, item.at)
    return G, blocks


def _wrapped(G: Plant, weight: System, at: str) -> Plant:
    def identity(count: int) -> System:
        return System.static(np.eye(count), G.discrete)

    nz, nw, driven = G.nz, G.nw, weight.shape[1]
    if at == "inputs":
        P = G.system @ diagonal([identity(nw), beside([weight, identity(G.ncon)])])
        before = P
    else:
        # The last input passes G by, and is added to its output.
        before = diagonal([G.system, identity(driven)])[:, np.r_[:nw, -driven:0, nw : nw + G.ncon]]
        P = diagonal([identity(nz), beside([identity(G.nmeas), weight])]) @ before
    if at == "outputs":
        C = np.pad(before.C[nz : nz + G.nmeas], ((0, 0), (weight.order, 0)))
        D = before.D[nz : nz + G.nmeas]
    else:
        C = np.zeros((G.ncon, P.order))
        D = np.eye(G.ncon, P.shape[1], k=nw + driven)
    return replace(G, system=replace(P, C=np.insert(P.C, nz, C, axis=0), D=np.insert(P.D, nz, D, axis=0)))
