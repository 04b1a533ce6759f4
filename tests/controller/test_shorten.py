import control as ct
import pytest

import normopt
from tests.support import assert_sound, both_domains, both_norms, five


@both_domains
def test_thirteen_states_suffice_for_the_five_by_five_example(discrete):
    design = normopt.synthesize(five(discrete), "h2")
    small = design.reduce(tol=1e-4)
    assert_sound(small, "h2")
    assert small.order <= 13
    assert small.norm <= design.norm * (1 + 1e-4)


@both_norms
def test_reducing_to_an_order(norm):
    design = normopt.synthesize(five(True), norm)
    small = design.reduce(6)
    assert_sound(small, norm)
    assert small.order <= 6
    assert small.lower_bound == design.lower_bound
    assert design.reduce(0).status == "suboptimal"
    assert design.reduce(100) is design
    with pytest.raises(normopt.SolverError, match="more than tol"):
        design.reduce(0, tol=1e-9)


def test_an_order_that_cannot_stabilize_is_refused():
    design = normopt.synthesize(normopt.Problem.disturbance_attenuation(ct.tf(1, [1, 0, 0, 0])), "h2")
    with pytest.raises(normopt.SolverError, match="order 0"):
        design.reduce(0)
