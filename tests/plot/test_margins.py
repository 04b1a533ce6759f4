import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

from normopt import DiskMargin, InvalidProblemError, Problem, assess, plot, synthesize
from problems.plants import chain
from tests.support import both_domains, s


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@both_domains
def test_the_nyquist_curve_is_the_loop_gain_and_touches_its_disk(discrete):
    L = ct.ss(2 / (s + 1) ** 3)
    L = L.sample(0.2) if discrete else L
    design = assess(Problem.closed_loop(L), 1, "hinf", constraints=[DiskMargin(phase_deg=20)])
    nyquist, over_frequency = plot.margins(design).axes
    curve = nyquist.lines[0].get_xydata() @ [1, 1j]
    omega, phases = over_frequency.lines[0].get_xydata().T
    assert curve == pytest.approx(L(np.exp(0.2j * omega) if discrete else 1j * omega), abs=1e-9)
    (disk,) = nyquist.patches
    assert abs(curve - disk.center[0]).min() == pytest.approx(disk.radius, rel=1e-3)
    assert phases.min() == pytest.approx(design.stability_margins.inputs[0].disk_phase_deg, rel=1e-3)
    assert over_frequency.lines[1].get_ydata()[0] == pytest.approx(20)


def test_a_panel_for_each_loop_and_a_curve_for_each_plant():
    G = ct.ss([[-1, 1], [0, -2]], [[0], [1]], np.eye(2), 0, inputs=["$cost"], outputs=["a", "b"])
    design = assess([Problem.disturbance_attenuation(G, noise=k) for k in (1, 2)], [[1, 0.5]], "hinf")
    figure = plot.margins({"_mine": design})
    titles = [r"input \$cost", "at the inputs", "output a", "output b", "at the outputs"]
    assert [ax.get_title() for ax in figure.axes] == titles
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == ["_mine, plant 0", "_mine, plant 1"]
    figure.canvas.draw()


def test_into_the_users_axes():
    design = synthesize(Problem.disturbance_attenuation(*chain(2)), "h2")
    figure, axes = plt.subplots(1, 3)
    assert plot.margins([design], at="outputs", ax=axes) is figure
    assert all(ax.lines for ax in axes)
    with pytest.raises(InvalidProblemError, match="needs 6 matplotlib Axes"):
        plot.margins(design, ax=axes)


def test_what_cannot_be_drawn():
    small, large = (synthesize(Problem.disturbance_attenuation(*chain(nodes)), "h2") for nodes in (2, 13))
    for designs, options, words in (
        ([small, large], {}, "apart"),
        (large, {}, "too many"),
        (small, {"at": 1}, "at must"),
    ):
        with pytest.raises(InvalidProblemError, match=words):
            plot.margins(designs, **options)
