"""Problems that are feasible by construction. None may be refused with a proof, and no bound may be false.

A controller is drawn and measured without normopt. The problem then asks for a pattern, a form and tight constraints
that this witness meets. For separate loops, the bounds are also worked out around a poor controller.

python -m problems.benchmarks.feasible [count]
"""

import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import normopt
from normopt import H2, GainMask, Hinf, SteadyState, StepEnvelope
from normopt.bounds.blocks import BlockProblem, closed_form_bound
from normopt.bounds.h2_moments import h2_bounds
from normopt.bounds.hinf_moments import hinf_bounds
from normopt.budget import Budget, TooLargeError
from normopt.controller.check import Check
from normopt.sparsity.patterns import diagonal_blocks
from normopt.tuning.optimizer.descent import norm_under
from normopt.tuning.searches.proofs import has_block_bounds
from normopt.tuning.searches.starts import open_loop
from normopt.tuning.task import Task
from problems.benchmarks.judge import gramian_norm, half_plane_poles, peak_gain, response
from problems.benchmarks.witnesses import KINDS, drawn
from problems.report import markdown, save_text

FAULTS = ("FALSE REFUSAL", "FALSE BOUND", "RAW EXCEPTION")
TOL = 1e-2
SECONDS = 8
# The constraints leave the witness this much room, and its measured value is trusted to the second share.
ROOM = 1e-3
ACCURACY = 1e-5


class Measures:
    """The figures of the witness's closed loop."""

    def __init__(self, witness):
        self.loop, self.dt = witness.loop, witness.problem.dt
        self.discrete = bool(self.dt)

    def channel(self, output=None, input_=None):
        A, B, C, D = self.loop
        rows, columns = (slice(None) if index is None else [index] for index in (output, input_))
        return A, B[:, columns], C[rows], D[rows][:, columns]

    def has_h2(self, *signals):
        return self.discrete or abs(self.channel(*signals)[3]).max() < 1e-14

    def norm(self, name, *signals):
        return (gramian_norm if name == "h2" else peak_gain)(self.channel(*signals), self.discrete)

    def steady_state(self, *signals):
        gain = response(self.channel(*signals), np.zeros(1), self.discrete).real.item()
        return SteadyState(round(gain) if abs(gain - round(gain)) < 1e-12 else gain, *signals)

    def envelope(self, *signals):
        times = np.arange(12) * (self.dt or 0.5)
        values = ct.step_response(ct.ss(*self.channel(*signals), self.dt), times).outputs
        room = 10 * ROOM * abs(values).max() + 1e-9
        return StepEnvelope(times, values - room, values + room, *signals)

    def mask(self, *signals):
        """Its band lies below the slowest pole, where a sweep cannot miss a peak."""
        edge = min(abs(half_plane_poles(self.loop[0], self.discrete)).min(), 1) / 2
        gains = abs(response(self.channel(*signals), np.linspace(0, edge, 200), self.discrete))
        band = 0, 2 * np.arctan(edge) / float(self.dt) if self.discrete else edge
        return GainMask(band, gains.max() * (1 + ROOM) + 1e-9, *signals)


def constraints_met(witness, measures, rng):
    """Up to three, each on one input and one output."""
    outputs, inputs = measures.loop[3].shape
    rules = []
    for kind in rng.choice(["steady", "steady", "hinf", "h2", "envelope", "mask"], rng.integers(4)):
        signals = int(rng.integers(outputs)), int(rng.integers(inputs))
        if kind == "hinf" or (kind == "h2" and measures.has_h2(*signals)):
            level = measures.norm(kind, *signals) * (1 + ROOM) + 1e-9
            rules.append((H2 if kind == "h2" else Hinf)(*signals) <= level)
        elif witness.measured_on is not None:  # the leaky weight differs at low frequencies
            rules.append(SteadyState(0, "e"))
        elif kind != "h2":
            rules.append(
                {"steady": measures.steady_state, "envelope": measures.envelope, "mask": measures.mask}[kind](*signals)
            )
    return rules


def designed(witness, measures, norm, value, rng, seconds):
    rules = constraints_met(witness, measures, rng)
    if rules and rng.random() < 0.3:
        rules.append((H2 if norm == "h2" else Hinf)() <= value * (1 + ROOM) + 1e-9)
    options = {"constraints": rules, "tol": TOL, "time_limit": seconds}
    if witness.invariant and witness.form is None:
        return normopt.synthesize(witness.problem, norm, **options)
    if not measures.discrete and witness.measured_on is None and rng.random() < 0.2:
        options["decay"] = -0.9 * np.linalg.eigvals(measures.loop[0]).real.max()
    return normopt.tune(witness.problem, norm, witness.form, starts=1, **options)


def bounds_around_the_open_loop(problem, norm):
    """For separate loops on a stable plant. These bounds are not clamped by any controller's norm."""
    task = Task.of(Check.of_norm(problem, norm), TOL, Budget())
    if not has_block_bounds(problem) or not task.stabilizes(centre := open_loop(task)):
        return []
    value, bounds = norm_under(task.plant, norm, centre), []
    if np.isfinite(value):
        with suppress(TooLargeError, np.linalg.LinAlgError):  # a bound that cannot check itself is left out
            blocks = BlockProblem.of(task.plant, centre, diagonal_blocks(problem.pattern))
            stages = (h2_bounds if norm == "h2" else hinf_bounds)(blocks, value, TOL, task.budget)
            bounds += [closed_form_bound(blocks, task.budget).value] if norm == "h2" else []
            bounds.extend(bound.value for bound in stages)
    return bounds


def judged(seed, seconds=SECONDS):
    """How the problem of this seed ends, and its highest bound as a share of the witness's value."""
    rng = np.random.default_rng(seed)
    witness = drawn(KINDS[seed % len(KINDS)], rng)
    measures = Measures(witness)
    norm = "h2" if measures.has_h2() and rng.random() < 0.6 else "hinf"
    value = measures.norm(norm)
    bounds = [] if witness.invariant else bounds_around_the_open_loop(witness.problem, norm)
    try:
        design = designed(witness, measures, norm, value, rng, seconds)
        result, bounds = design.status, [*bounds, design.lower_bound]
    except normopt.InfeasibleError as error:
        result = "FALSE REFUSAL" if error.proven else "not found"
    except normopt.SolverError:
        result = "not found"
    except normopt.NormoptError:
        result = "FALSE REFUSAL"
    share = max(bounds, default=0) / (value + 1e-9)
    return "FALSE BOUND" if share > 1 + ACCURACY else result, share


def outcome(seed, seconds=SECONDS):
    kind, start = KINDS[seed % len(KINDS)].__name__.replace("_", " "), time.perf_counter()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped the modes")
        warnings.filterwarnings("error", "A lower bound was dropped")
        try:
            result, share = judged(seed, seconds)
        except Exception as error:
            result, share = "FALSE BOUND" if "bound was dropped" in str(error) else "RAW EXCEPTION", 0.0
    if result in FAULTS:
        print(f"Seed {seed}, {kind}: {result}", flush=True)
    return kind, result, share, time.perf_counter() - start


def row(name, outcomes, columns):
    _, results, shares, seconds = zip(*outcomes, strict=True)
    near = sum(share > 0.9 for share in shares)
    return [name, *(results.count(result) for result in columns), near, f"{max(seconds):.1f}"]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)))
    columns = list(
        dict.fromkeys(["optimal", "suboptimal", "not found", *FAULTS[:2], *Counter(each[1] for each in outcomes)])
    )
    kinds = dict.fromkeys(each[0] for each in outcomes)
    rows = [row(kind, [each for each in outcomes if each[0] == kind], columns) for kind in kinds]
    header = ["kind", *(name.lower() for name in columns), "bound within 10% of the witness", "slowest, s"]
    save_text("feasible.md", markdown(header, [*rows, row("all", outcomes, columns)]))
    sys.exit(any(each[1] in FAULTS for each in outcomes))
