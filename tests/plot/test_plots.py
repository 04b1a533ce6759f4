import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import normopt
from normopt import H2, GainMask, Hinf, InvalidProblemError, Problem, StepEnvelope, plot
from problems.plants import line, platoon, tree
from tests.support import both_domains, five, scalar_design, scalar_optimum


@pytest.fixture(autouse=True)
def _no_show(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("a plot called show"))
    yield
    plt.close("all")


def pair(discrete, norm="h2", names=("level", "flow"), **options):
    G = ct.ss([[0.2, 0], [1, -1]], np.eye(2), np.eye(2), 0, outputs=names)
    G = G.sample(0.25) if discrete else G
    return normopt.synthesize(Problem.disturbance_attenuation(G, np.tri(2)), norm, **options)


@pytest.fixture(scope="module")
def table():
    return normopt.sweep(scalar_design, {"pole": [1, 2], "weight": [10.0, 0.1, np.inf, 1.0]})


def texts(figure):
    return [text.get_text() for text in figure.findobj(plt.Text) if text.get_visible()]


@both_domains
@pytest.mark.parametrize(("draw", "simulate"), [(plot.step, ct.step_response), (plot.impulse, ct.impulse_response)])
def test_responses_are_those_of_python_control(discrete, draw, simulate):
    design, times = pair(discrete), 0.25 * np.arange(40)
    figure = draw(design, times, outputs=["flow", "u[0]"], inputs="d", time_unit="min")
    expected = simulate(design.closed_loop, times).outputs[1:3, :2].reshape(4, -1)
    for ax, values in zip(figure.axes, expected, strict=True):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), values, atol=1e-9)
        assert ax.lines[0].get_drawstyle() == ("steps-post" if discrete else "default")
    assert (figure.axes[0].get_ylabel(), figure.axes[1].get_title()) == ("flow", "from d[1]")
    assert figure.axes[-1].get_xlabel() == "Time (min)"


@both_domains
def test_disturbance(discrete):
    design, times = pair(discrete), 0.25 * np.arange(40)
    signal = np.array([np.sin(times), times < 2])
    figure = plot.disturbance(design, times, signal, inputs="d", envelope=StepEnvelope.peak(times, 2, "flow"))
    expected = ct.forced_response(design.closed_loop[:, :2], times, signal).outputs
    np.testing.assert_allclose([ax.lines[0].get_ydata() for ax in figure.axes], expected, atol=1e-9)
    assert {line.get_ydata()[0] for line in figure.axes[1].lines[1:]} == {-2, 2}
    assert len(figure.axes[0].lines) == 1


@both_domains
def test_the_default_horizon_shows_the_response_settle(discrete):
    design = pair(discrete)
    times, values = plot.step(design, outputs=0, inputs=0).axes[0].lines[0].get_data()
    assert values[-1] == pytest.approx(ct.dcgain(design.closed_loop)[0, 0], rel=0.02)
    assert times[-1] < 4 * ct.step_info(design.closed_loop[0, 0], np.arange(0, 50, 0.25))["SettlingTime"]


def test_a_design_shows_its_own_envelope_and_mask():
    times = 0.25 * np.arange(20)
    design = pair(True, H2(), constraints=[StepEnvelope(times, None, 50, "flow", "d[0]"), GainMask((1, 2), 40)])
    axes = plot.step(design, inputs="d[0]").axes
    assert [len(ax.lines) for ax in axes] == [1, 2, 1, 1]
    np.testing.assert_allclose(axes[1].lines[1].get_data(), [times, np.full(20, 50)])
    assert len(plot.step(design, inputs="d[0]", envelope=()).axes[1].lines) == 1
    np.testing.assert_allclose(plot.singular_values(design).lines[-1].get_data(), [[1, 2], [40, 40]])


def test_several_designs_into_given_axes():
    designs = {"fast": pair(False), "sampled": pair(True)}
    figure, axes = plt.subplots(2, 2)
    assert plot.step(designs, 5, outputs=[0, 1], inputs=[0, 1], ax=axes) is figure
    assert [line.get_label() for line in axes[1, 1].lines] == ["fast", "sampled"]
    assert axes[0, 0].lines[0].get_xdata()[-1] == axes[0, 0].lines[1].get_xdata()[-1] == 5
    _, ax = plt.subplots()
    plot.step(designs["fast"], outputs=[0, 1], inputs=0, ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["level", "flow"]
    assert len(plt.get_fignums()) == 2


def test_the_labels_of_a_ten_by_ten_loop_do_not_overlap():
    figure = plot.step(normopt.synthesize(five(True), "h2"))
    figure.draw_without_rendering()
    labels = [label for ax in figure.axes for label in (ax.title, ax.xaxis.label, ax.yaxis.label) if label.get_text()]
    boxes = [label.get_window_extent() for label in labels]
    assert (len(figure.axes), len(boxes), labels[-1].get_text()) == (100, 30, "Time (samples)")
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@both_domains
def test_singular_values(discrete):
    design = pair(discrete, "hinf")
    ax = plot.singular_values(design)
    omega, largest = ax.lines[0].get_data()
    expected = ct.singular_values_response(design.closed_loop, omega[:-1]).magnitude[0].ravel()
    np.testing.assert_allclose(largest[:-1], expected, rtol=1e-7)
    assert largest.max() == pytest.approx(design.norm, rel=1e-3)
    assert [line.get_ydata()[0] for line in ax.lines[-2:]] == [design.norm, design.lower_bound]
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Frequency (rad/s)", "log")
    assert len(plot.singular_values(design, outputs=0).lines) == 1  # the norm is not that of this channel


def test_patterns_mark_the_links_that_break_qi():
    G, pattern = platoon(4)[0], np.eye(4) + np.eye(4, k=-1)
    plant, controller = (ax.images[0].get_array() for ax in plot.patterns(G, pattern).axes)
    np.testing.assert_array_equal(plant, pattern)
    np.testing.assert_array_equal(controller == 3, (pattern @ pattern @ pattern > 0) & (pattern == 0))
    assert "missing: breaks QI" in texts(plt.gcf())
    figure = plot.patterns([pair(True), pair(False)])
    assert [ax.images[0].get_array().tolist() for ax in figure.axes] == [[[1, 0], [1, 1]]] * 3


def test_the_station_graph_of_a_tree_is_that_tree():
    ax = plot.stations(normopt.synthesize(Problem.disturbance_attenuation(*tree(6)), "h2")).axes[0]
    boxes = {text.get_position(): int(text.get_text()[2]) for text in ax.texts if text.get_text()}
    arrows = {(boxes[text.xyann], boxes[text.xy]) for text in ax.texts if not text.get_text()}
    assert arrows == {((k - 1) // 2, k) for k in range(1, 6)}


def test_convergence():
    design = normopt.synthesize(five(True), "hinf")
    norm, bound = plot.convergence(design).lines
    np.testing.assert_array_equal(np.c_[*norm.get_data(), bound.get_ydata()], design.history)
    assert plot.convergence([design], gap=True).lines[0].get_ydata()[-1] < 1e-3


def test_sweep_curves(table):
    finite = normopt.Sweep(tuple(row for row in table if row.design))
    ax = plot.sweep(finite)
    curve = next(line for line in ax.lines if line.get_label() == "pole=2")
    np.testing.assert_allclose(
        curve.get_data(), [[0.1, 1, 10], [scalar_optimum(2, w) for w in (0.1, 1, 10)]], rtol=1e-6
    )
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale()) == ("weight", "H2 norm", "log")
    assert "failed" in texts(plot.sweep(table, "pole", Hinf()).figure)
    assert plot.sweep(finite.where(pole=1), y=lambda design: 7).lines[0].get_ydata().tolist() == [7] * 3


def test_heat_map(table):
    values = plot.heat_map(table).images[0].get_array()
    np.testing.assert_allclose(values.filled(np.nan), table["norm"].reshape(2, 4))
    assert plot.heat_map(table, x="pole", value="order").images[0].get_array().shape == (4, 2)


def test_the_front_leaves_out_beaten_designs(table):
    everything, front = plot.tradeoff(table, lambda design: -design.problem.G.A.item()).lines
    assert len(everything.get_xdata()) == 6
    np.testing.assert_allclose(
        front.get_data(), [[-2, -1], [scalar_optimum(2, 0.1), scalar_optimum(1, 0.1)]], rtol=1e-6
    )


def test_text_of_users_is_drawn_as_written():
    odd = [r"$\nosuch$", "_cost in $ or $^"]
    design = pair(True, names=odd)
    designs, table = dict.fromkeys(odd, design), normopt.sweep(lambda **_: design, dict.fromkeys(odd, odd))
    drawn = [draw(designs) for draw in (plot.singular_values, plot.convergence, plot.stations, plot.patterns)]
    drawn += [plot.step(designs, inputs=0, time_unit="$^$"), plot.tradeoff(designs, H2(odd[0])), plot.sweep(table)]
    for item in [*drawn, plot.heat_map(table)]:
        item.figure.draw_without_rendering()  # raises if any of it is read as mathematics
        assert any(odd[1] in text.replace(r"\$", "$") for text in texts(item.figure))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda design, _: plot.step(design.controller), "Expected a Design"),
        (lambda design, _: plot.step([]), "no design"),
        (lambda design, _: plot.step(design, outputs="z"), "not among the outputs"),
        (lambda design, _: plot.step(design, [0, 0.1]), "sampled every 0.25"),
        (lambda design, _: plot.step(design, ax=plt.subplots(3)[1]), "needs 16 matplotlib Axes"),
        (lambda design, _: plot.step(design, outputs=[0] * 100), "too many"),
        (lambda design, _: plot.step(design, envelope=Hinf() <= 1), "no limit over time"),
        (lambda design, _: plot.disturbance(design, [0, 1], np.ones((3, 2))), "signal has shape"),
        (lambda _, table: plot.sweep(table, "wieght"), "not a parameter"),
        (lambda _, table: plot.sweep(table, y="cost"), "Cannot draw"),
        (lambda _, table: plot.heat_map(table.where(pole=1)), "Too few parameters"),
    ],
)
def test_bad_arguments(draw, message, table):
    with pytest.raises(InvalidProblemError, match=message):
        draw(pair(True), table)


def test_delays_are_shown():
    problem = normopt.Problem.disturbance_attenuation(line(2)[0], delays=[[0, 5], [1, 0]])
    plant, links = ([text.get_text() for text in ax.texts] for ax in plot.patterns(problem).axes)
    assert plant == ["1", "2", "2", "1"]
    assert links == ["0", "5 > 2", "1", "0"]
    boxes = plot.stations(normopt.synthesize(problem.with_delays([[0, 2], [1, 0]]), "h2")).axes[0].texts
    assert "2 late: y[1]" in boxes[0].get_text()
    assert "1 late: y[0]" in boxes[1].get_text()


def test_responses_are_paired_by_name():
    P = ct.ss(-1, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [1, 0]], outputs=["error", "effort", "sensor"])
    problems = [Problem(each, 1, 1) for each in (P, P[["effort", "error", "sensor"], :])]
    figure = plot.step(normopt.assess(problems, -2, "hinf"), [0, 1, 2])
    expected = ct.step_response(P.lft(ct.ss([], [], [], -2), 1, 1), [0, 1, 2]).outputs[:, 0]
    for ax, values in zip(figure.axes, expected, strict=True):
        np.testing.assert_allclose([curve.get_ydata() for curve in ax.lines[:2]], [values, values], atol=1e-9)

    renamed = Problem(ct.ss(P, outputs=["effort", "wear", "sensor"]), 1, 1)
    with pytest.raises(InvalidProblemError, match="effort in different places"):
        plot.step([normopt.assess(each, -2, "hinf") for each in (problems[0], renamed)])
