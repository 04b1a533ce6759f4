"""`Design.tighten`: the same controller with a higher lower bound."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from normopt.bounds.bound import Bound
from normopt.budget import Budget
from normopt.design import Design
from normopt.synthesis.findings import BOUND_RESTS_ON, Search, Solution, keep_best
from normopt.tuning.results import as_design, state_of
from normopt.tuning.searches.bounding import MAY_TIGHTEN, Bounding, convex_bounds, dear_bounds
from normopt.tuning.searches.state import SearchState

# The sentence of a message that names the proof.
_PROOF_SENTENCE = re.compile(rf" ?{BOUND_RESTS_ON} [^.]*\.")


def tightened_design(design: Design, budget: Budget) -> Design:
    return with_more_bounds(design, _all_bounds, budget)


def _all_bounds(state: SearchState) -> Bounding:
    state, _ = yield from convex_bounds(state)
    return (yield from dear_bounds(state, thorough=True))


def with_more_bounds(design: Design, bounding: Callable[[SearchState], Bounding], budget: Budget) -> Design:
    """The design with the higher of its own bound and those of this stage. A closed gap is left as it is."""
    if design.gap <= design.tol:
        return design
    is_finished = False

    def search() -> Search:
        nonlocal is_finished
        yield Solution(design.measured)
        state = state_of(design.measured, design.tol, budget)
        yield from bounding(replace(state, bounds=(Bound(design.lower_bound, ""),)))
        is_finished = True

    bounded = as_design(keep_best(search(), design.measured.check, budget), design.tol)
    old_remarks = design.remarks.replace(f" {MAY_TIGHTEN}", "").replace(MAY_TIGHTEN, "")
    new_remarks = bounded.remarks if is_finished else f"{MAY_TIGHTEN} {bounded.remarks}"
    if bounded.lower_bound > design.lower_bound:
        old_remarks = _PROOF_SENTENCE.sub("", old_remarks)
    else:
        new_remarks = _PROOF_SENTENCE.sub("", new_remarks)
    return replace(
        design,
        lower_bound=max(design.lower_bound, bounded.lower_bound),
        model_bounds=tuple(map(max, design.model_bounds, bounded.model_bounds)),
        remarks=f"{old_remarks.strip()} {new_remarks.strip()}".strip(),
    )
