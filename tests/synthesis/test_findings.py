from types import SimpleNamespace

import pytest

from normopt import SolverError
from normopt.bounds.bound import Bound
from normopt.budget import Budget, OutOfTime
from normopt.controller.check import Check
from normopt.specs.specification import Specification
from normopt.synthesis.findings import Solution, Solved, keep_best


def solution(value, standby=False):
    return Solution(SimpleNamespace(value=value), None, standby)


def interrupted(findings):
    yield from findings
    raise OutOfTime


CHECK = Check.of(None, Specification.of_norm("h2", (1, 1)))
FINDINGS = [Bound(1.0, "one"), Solved(3, 2.5), solution(2.0, standby=True), solution(2.1), Bound(1.5, "another")]


def test_the_answer_is_kept_with_the_best_bound_and_its_proof():
    kept = keep_best(iter(FINDINGS), CHECK, Budget())
    assert (kept.solution.measured.value, kept.remarks) == (2.1, "The bound rests on another.")
    assert kept.bound.value == pytest.approx(1.5)
    assert kept.history == ((3, 2.5, pytest.approx(1.0)),)


def test_a_standby_counts_only_when_time_runs_out():
    kept = keep_best(interrupted(FINDINGS), CHECK, Budget(5))
    assert kept.solution.measured.value == 2.0
    assert "time limit of 5 s" in kept.remarks
    with pytest.raises(SolverError, match="time_limit=5"):
        keep_best(interrupted(FINDINGS[:2]), CHECK, Budget(5))


def test_a_bound_above_the_norm_is_dropped_with_a_warning():
    with pytest.warns(RuntimeWarning, match=r"lower bound was dropped: 2\.2, from a slip"):
        kept = keep_best(iter([*FINDINGS, Bound(2.2, "a slip")]), CHECK, Budget())
    assert kept.bound.proof == "another"


def test_a_dropped_bound_fails_any_other_test():
    with pytest.raises(RuntimeWarning):
        keep_best(iter([*FINDINGS, Bound(float("nan"), "a slip")]), CHECK, Budget())
