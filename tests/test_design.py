import pickle

import control as ct
import numpy as np
import pytest

import normopt
from problems.plants import platoon
from tests.support import assert_same_response, both_domains, both_norms, five, margin, slycot_norm


@pytest.fixture(scope="module")
def design():
    return normopt.synthesize(normopt.Problem.disturbance_attenuation(*platoon(3)), "h2")


def test_names_and_time_base_are_kept(design):
    assert design.controller.input_labels == ["gap1", "gap2", "gap3"]
    assert design.closed_loop.output_labels == ["gap1", "gap2", "gap3", "accel1", "accel2", "accel3"]
    assert design.closed_loop.input_labels[2:4] == ["d[2]", "n[0]"]
    for dt in (0.25, True):
        K = normopt.synthesize(normopt.Problem.closed_loop(ct.tf(1, [1, -2], dt)), "h2").controller
        assert K.dt is dt or K.dt == dt != 1


def test_the_stations_wired_by_name_are_the_controller(design):
    assert [(station.controls, station.measurements) for station in design.stations] == [
        ((0,), (0,)),
        ((1,), (0, 1)),
        ((2,), (0, 1, 2)),
    ]
    assert all(margin(station.filter) > 0 for station in design.stations)
    K = design.controller
    wired = ct.interconnect(
        [station.filter for station in design.stations], inputs=K.input_labels, outputs=K.output_labels
    )
    assert_same_response(wired, K)


@both_domains
@both_norms
@pytest.mark.parametrize("links", [3, 7])
def test_q_and_dcf_give_the_design_before_it_was_shortened(norm, discrete, links):
    design = normopt.synthesize(five(discrete, links), norm)
    loop = design.problem.P.lft(design.dcf.controller(design.Q), 5, 5)
    assert slycot_norm(loop, norm) == pytest.approx(design.norm, rel=design.tol)


def test_the_summary_is_short_and_tells_the_facts(design):
    text = str(design)
    assert f"H2 norm {design.norm:.6g}" in text
    assert "optimal" in text
    assert f"accel2: order {design.stations[1].order}, reads gap1, gap2, accel1" in text
    assert len(text.splitlines()) == 6


def test_designs_and_errors_survive_pickling(design):
    copy = pickle.loads(pickle.dumps((design, design.controller.nstates)))[0]
    assert str(copy) == str(design)
    assert np.array_equal(copy.controller.A, design.controller.A)
    error = pickle.loads(pickle.dumps(normopt.NotStabilizableError("why", [2.0])))
    assert (str(error), error.fixed_modes.tolist()) == ("why", [2.0])
