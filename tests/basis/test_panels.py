"""Integrals of functions that are not rational, against closed forms."""

import numpy as np
import pytest
from scipy.special import ellipkm1

from normopt.basis.grid import Phase
from normopt.basis.panels import integrate

ONE = np.ones(1)


def resonance(damping):
    """Its poles, and the modulus of 1 / (s^2 + 2 damping s + 1)."""
    pole = complex(-damping, np.sqrt(1 - damping**2))
    return np.array([pole, pole.conjugate()]), lambda w: 1 / abs((1j * w - pole) * (1j * w - pole.conjugate()))


def mean_modulus(damping):
    """Its integral over the whole axis, over 2 pi, is a complete elliptic integral."""
    return ellipkm1(damping**2) / np.pi


def weighted(function):
    return lambda grid: (grid.weights * function(grid.frequencies))[:, None]


@pytest.mark.parametrize("damping", [0.5, 1e-2, 1e-4, 1e-6])
def test_panels_bound_the_modulus_of_a_resonance_closely(damping):
    poles, modulus = resonance(damping)
    phase = Phase.of(np.tile(poles, 4), False).bridged()
    upper = integrate(weighted(modulus), phase, ONE, lambda sums: 1e-3 * sums[0]).upper(ONE)
    assert mean_modulus(damping) * (1 - 1e-4) <= upper <= mean_modulus(damping) * 1.02


@pytest.mark.parametrize("damping", [1e-2, 1e-3, 1e-5, 1e-8])
def test_bridges_find_the_skirts_of_a_resonance(damping):
    poles, modulus = resonance(damping)
    phase = Phase.of(np.concatenate([poles, poles, np.full(12, -1.0)]), False)
    plain, bridged = phase.grid(), phase.bridged().grid()
    assert plain.weights @ modulus(plain.frequencies) != pytest.approx(mean_modulus(damping), rel=0.02)
    assert bridged.weights @ modulus(bridged.frequencies) == pytest.approx(mean_modulus(damping), rel=1e-4)
    assert bridged.weights @ modulus(bridged.frequencies) ** 2 == pytest.approx(1 / (4 * damping), rel=1e-6)


def test_the_weights_of_the_circle_integrate_to_one():
    phase = Phase.of(np.array([0.999 * np.exp(1j), 0.999 * np.exp(-1j), 0.3, 0, 0, 0, 0]), True)
    assert integrate(weighted(np.ones_like), phase, ONE, lambda _: 1e-4).upper(ONE) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("centre", [0.37, 0.9, 2.2])
def test_a_peak_that_the_poles_do_not_announce_is_found(centre):
    width, phase = 0.01, Phase.of(np.full(40, -1.0), False)
    bump = weighted(lambda w: sum(width / ((w - side) ** 2 + width**2) for side in (centre, -centre)))
    assert integrate(bump, phase, ONE, lambda _: 1e-3).upper(ONE) >= 1 - 1e-4


def test_a_grid_that_cannot_see_the_whole_axis_gives_no_integral():
    poles, modulus = resonance(1e-9)
    with pytest.raises(np.linalg.LinAlgError, match="too sharp"):
        integrate(weighted(modulus), Phase.of(np.tile(poles, 4), False), ONE, lambda _: 1.0)


def test_an_integrand_that_is_not_finite_gives_no_integral():
    with pytest.raises(np.linalg.LinAlgError, match="not finite"):
        integrate(weighted(lambda w: np.where(w > 1, np.inf, 0)), Phase.of(np.full(8, -1.0), False), ONE, lambda _: 1.0)
