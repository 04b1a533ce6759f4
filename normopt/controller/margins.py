"""The stability margins of a checked controller. They are measured on G and K as the user has them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from normopt.controller.check import Case, CheckedController
from normopt.lti.analysis.crossovers import ClassicalMargins, classical_margins, sampled_margins
from normopt.lti.analysis.mu import mu_bounds, mu_peak
from normopt.lti.analysis.norms import Peak, telling_frequencies
from normopt.lti.analysis.scalings import Structure
from normopt.lti.arrays import Array, selectors, two_by_two
from normopt.lti.graphs import components
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.plants.response import TrueG
from normopt.plants.true_plant import TruePlant, around_first
from normopt.problem import true_G
from normopt.signals import Names
from normopt.specs.channel import Channel, in_radians
from normopt.specs.constraints.disk import disk_gain_db, disk_phase_deg
from normopt.specs.true_loops import TrueLoop

# A design's message speaks of a disk margin that holds less phase than this.
_SMALL_PHASE = 15.0
# It does not look at a loop with more controls or measurements, or with more states, than these.
_MOST_SIGNALS = 8
_MOST_STATES = 100
# A peak that is found on samples is raised by this share, which is more than its error.
_SAMPLED_PEAK = 1e-6


@dataclass(frozen=True)
class LoopMargins:
    """How much one loop may change, or all loops at once. No figure is larger than the true one.

    Attributes
    ----------
    name : str
        The signal at which the loop is broken.
    disk, frequency : float
        The symmetric disk margin ``1 / max mu(S - I/2)``, and where it is reached, in radians per unit of time.
    disk_gain_db, disk_phase_deg : float
        The change of gain, or of phase, that this disk holds in either direction.
    gain_db, phase_deg, delay : float or None
        For a single loop, the least change of its gain or of its phase, in either direction, that makes it unstable;
        and the least delay that does, in units of time. Infinite if there is none.
    """

    name: str
    disk: float
    frequency: float
    gain_db: float | None = None
    phase_deg: float | None = None
    delay: float | None = None

    @property
    def disk_gain_db(self) -> float:
        return disk_gain_db(self.disk)

    @property
    def disk_phase_deg(self) -> float:
        return disk_phase_deg(self.disk)


@dataclass(frozen=True, repr=False)
class StabilityMargins:
    """The margins of a design. With several plants, each figure is the worst on its own.

    Attributes
    ----------
    inputs, outputs : tuple of LoopMargins
        For each control and for each measurement, with that loop broken and all others closed.
    all_inputs, all_outputs : LoopMargins
        For independent changes in all controls, or in all measurements, at once.
    """

    inputs: tuple[LoopMargins, ...]
    outputs: tuple[LoopMargins, ...]
    all_inputs: LoopMargins
    all_outputs: LoopMargins

    def __repr__(self) -> str:
        header = ["loop", "disk", "disk dB", "disk deg", "frequency", "gain dB", "phase deg", "delay"]
        rows = [header]
        for side, loops, together in (
            ("input", self.inputs, self.all_inputs),
            ("output", self.outputs, self.all_outputs),
        ):
            rows += [_row(f"{side} {loop.name}", loop) for loop in loops]
            rows.append(_row(together.name, together))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
        return "\n".join("  ".join(cells).rstrip() for cells in lines)


def _row(label: str, loop: LoopMargins) -> list[str]:
    disk = loop.disk, loop.disk_gain_db, loop.disk_phase_deg, loop.frequency
    classical = loop.gain_db, loop.phase_deg, loop.delay
    return [label, *("" if figure is None else f"{figure:.4g}" for figure in (*disk, *classical))]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """S at the inputs or at the outputs of one plant."""

    system: System
    names: tuple[str, ...]

    @property
    def frequencies(self) -> Array:
        """Those at which a margin is likeliest to be small."""
        return telling_frequencies(self.system.poles, self.system.discrete)

    def response(self, frequencies: Array) -> Array:
        return self.system.response(frequencies)

    def mu_peak(self, loops: Sequence[int] | Array) -> Peak:
        """Of ``S - I/2`` for these loops."""
        S = self.system[list(loops), list(loops)].pruned()
        return mu_peak(System(S.A, S.B, S.C, S.D - np.eye(len(loops)) / 2, S.discrete))

    def classical(self, loop: int, period: float) -> ClassicalMargins:
        return classical_margins(self.system[[loop], [loop]].pruned(), period)

    @cached_property
    def groups(self) -> list[Array]:
        """The loops that act on each other both ways. Mu of all loops is the largest of these groups' own."""
        return components(self.system.wiring(), any_order=True)

    def sampled_mu(self, frequencies: Array) -> Array:
        """Of all loops at once."""
        M = self.response(frequencies) - np.eye(len(self.names)) / 2
        return np.max([mu_bounds(M[:, group][:, :, group]) for group in self.groups], axis=0)


@dataclass(frozen=True, eq=False)
class _TrueSensitivity(Sensitivity):
    """Under dead time or on data. Its `system` is that of the model, and shows only which loops act on which."""

    centred: TrueLoop  # S - I/2

    @property
    def frequencies(self) -> Array:
        return self.centred.feedback.frequencies

    def response(self, frequencies: Array) -> Array:
        return self.centred.response(frequencies) + np.eye(len(self.names)) / 2

    def mu_peak(self, loops: Sequence[int] | Array) -> Peak:
        part = self.centred.channel(Channel(tuple(loops), tuple(loops)))
        peak = part.peak() if len(loops) == 1 else part.mu_peak(Structure.of_scalars(len(loops)))
        return peak._replace(gain=peak.gain * (1 + _SAMPLED_PEAK))

    def classical(self, loop: int, period: float) -> ClassicalMargins:
        chosen = slice(loop, loop + 1)
        return sampled_margins(lambda at: self.response(at)[:, chosen, chosen], self.centred.frequencies, period)


def _true_sensitivities(G: TrueG, K: System, names: Names) -> tuple[Sensitivity, Sensitivity]:
    p, m = K.shape
    from_G, at_input, at_output, u = selectors(m, p, m, p)
    rows = [u + at_input, u + at_input / 2, at_output / 2 - from_G, at_output - from_G]
    frame = System.static(np.vstack(rows), K.discrete)
    model = Plant(around_first(frame, G.model), m, p).close(K)
    loop = TrueLoop.of(TruePlant(Plant(frame, m, p), G), K, model)
    inputs, outputs = (loop.channel(Channel(side, side)) for side in (tuple(range(p)), tuple(range(p, p + m))))
    return _TrueSensitivity(inputs.system, names.u, inputs), _TrueSensitivity(outputs.system, names.y, outputs)


def sensitivities(cases: Sequence[Case], K: System) -> Iterator[tuple[Sensitivity, Sensitivity]]:
    """At the inputs and at the outputs, for each plant. K is as the user gets it."""
    p, m = K.shape
    for case in cases:
        problem = case.problem
        if (truth := true_G(problem)) is not None:
            yield _true_sensitivities(truth, K, problem.names)
            continue
        G = problem.model.bare(problem.plant).pruned()
        # One input adds to each control and one to each measurement. The outputs are those sums, and the last again.
        D = two_by_two(np.eye(p), np.zeros((p, m)), -G.D, np.eye(m))
        opened = System(G.A, np.pad(G.B, ((0, 0), (0, m))), np.pad(-G.C, ((p, 0), (0, 0))), D, G.discrete)
        both = Plant(opened[np.r_[: p + m, p : p + m], np.r_[: p + m, :p]], m, p).close(K)
        if not both.is_stable():
            raise np.linalg.LinAlgError("the loop of G and K is stable only to rounding")
        yield Sensitivity(both[:p, :p], problem.names.u), Sensitivity(both[p:, p:], problem.names.y)


def stability_margins(cases: Sequence[Case], K: System) -> StabilityMargins:
    period = float(cases[0].problem.dt or 0)
    at_inputs, at_outputs = zip(*sensitivities(cases, K), strict=True)
    inputs, all_inputs = _of_one_side(at_inputs, "all inputs", period)
    outputs, all_outputs = _of_one_side(at_outputs, "all outputs", period)
    return StabilityMargins(inputs, outputs, all_inputs, all_outputs)


def margin_figures(K: System, case: Case, _: object) -> list[float]:
    """Every margin on one plant, with its sign turned, for the search of a worst case."""
    margins = stability_margins([case], K)
    loops = (*margins.inputs, *margins.outputs, margins.all_inputs, margins.all_outputs)
    figures = (figure for loop in loops for figure in (loop.disk, loop.gain_db, loop.phase_deg, loop.delay))
    return [-figure for figure in figures if figure is not None]


def _of_one_side(
    plants: Sequence[Sensitivity], title: str, period: float
) -> tuple[tuple[LoopMargins, ...], LoopMargins]:
    """The margins of each loop and of all at once, as the worst over these plants."""
    loops = []
    peaks = []
    for k, name in enumerate(plants[0].names):
        peaks.append(max(S.mu_peak([k]) for S in plants))
        classical = np.min([S.classical(k, period) for S in plants], axis=0)
        loops.append(LoopMargins(name, *_disk(peaks[-1], period), *map(float, classical)))
    peaks += [S.mu_peak(group) for S in plants for group in S.groups if len(group) > 1]
    return tuple(loops), LoopMargins(title, *_disk(max(peaks), period))


def _disk(peak: Peak, period: float) -> tuple[float, float]:
    """The disk margin and its frequency."""
    return 1 / peak.gain if peak.gain else math.inf, float(in_radians(np.array(peak.frequency), period))


def margin_warning(design: CheckedController) -> str:
    """A sentence if a glance at the likeliest frequencies shows a small margin. Large loops get no glance."""
    K = design.controller
    if max(K.shape) > _MOST_SIGNALS or design.loop.order > _MOST_STATES:
        return ""
    alone = together = (0.0, "")
    with suppress(np.linalg.LinAlgError):  # `stability_margins` reports that
        for sides in sensitivities(design.check.cases, K):
            for side, S in zip(("input", "output"), sides, strict=True):
                frequencies = S.frequencies
                peaks = abs(np.einsum("fii->fi", S.response(frequencies)) - 0.5).max(axis=0)
                if peaks.max() > alone[0] * (1 + 1e-6):  # A single loop has the same margin at both ends.
                    alone = peaks.max(), f"the loop at the {side} {S.names[peaks.argmax()]}"
                together = max(together, (S.sampled_mu(frequencies).max(), f"all {side}s at once"))
    remedies = "DiskMargin(phase_deg=30)", "DiskMargin(phase_deg=30, together=True) in tune"
    for (peak, place), remedy in zip((alone, together), remedies, strict=True):
        if peak and (phase := disk_phase_deg(1 / peak)) < _SMALL_PHASE:
            return (
                f"The disk margin of {place} is only about {phase:.2g} degrees: see stability_margins. A constraint "
                f"such as {remedy} asks for more."
            )
    return ""
