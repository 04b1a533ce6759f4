import control as ct
import numpy as np
import pytest
from slycot import ab13md

from normopt.lti.analysis import mu, scalings
from normopt.lti.analysis.mu import mu_bounds, mu_peak
from normopt.lti.analysis.scalings import Structure, each_level
from tests.support import arrays, both_domains, random_stable, s


def slycot_mu(M):
    return ab13md(np.asfortranarray(M), np.ones(len(M), dtype=int), np.full(len(M), 2))[0]


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8])
def test_the_bound_is_that_of_slycot_in_any_units(count):
    rng = np.random.default_rng(count)
    stack = rng.standard_normal((20, count, count)) + 1j * rng.standard_normal((20, count, count))
    units = 10.0 ** rng.uniform(-5, 5, (20, count))
    assert mu_bounds(units[:, :, None] * stack / units[:, None, :]) == pytest.approx(
        [slycot_mu(M) for M in stack], rel=5e-4
    )


@pytest.mark.parametrize("count", [2, 3, 6])
def test_mu_of_a_triangular_matrix_is_its_largest_diagonal_entry(count):
    M = np.tril(np.random.default_rng(0).standard_normal((5, count, count))) + 0j
    assert mu_bounds(M) == pytest.approx(abs(np.einsum("fii->fi", M)).max(axis=1), rel=2e-3)
    assert not mu_bounds(0 * M).any()


@pytest.mark.parametrize("structure", [Structure.of_scalars(4), Structure(((1, 1), (2, 1)), (3, 2))])
@pytest.mark.parametrize("power", [8, 32])
def test_the_derivatives_are_the_limits_of_differences(power, structure):
    rng = np.random.default_rng(0)
    M = rng.standard_normal((1, len(structure.left), len(structure.right), 2)) @ [1, 1j]
    step = 1e-5 * rng.standard_normal((1, len(structure.blocks) + 1))
    up, down = (scalings.log_norms(M, structure, logs, power) for logs in (step, -step))
    up_slope, down_slope = (
        scalings._derivatives(structure.scaled(M, logs), structure, power)[0] for logs in (step, -step)
    )
    gradient, hessian = scalings._derivatives(M, structure, power)
    assert (up - down) / 2 == pytest.approx(gradient @ step[0], rel=1e-6)
    assert (up_slope - down_slope) / 2 == pytest.approx(hessian @ step[0], rel=1e-5, abs=1e-13)


def test_full_blocks_have_the_bound_of_slycot():
    rng = np.random.default_rng(0)
    stack = rng.standard_normal((10, 6, 6, 2)) @ [1, 1j]
    sizes = np.array([2, 1, 3])
    expected = [ab13md(np.asfortranarray(M), sizes, np.full(3, 2))[0] for M in stack]
    assert each_level(stack, Structure(((2, 2), (1, 1), (3, 3)))) == pytest.approx(expected, rel=5e-4)


def test_the_worst_gain_under_one_scalar_has_a_closed_form():
    """The gain of ``d + b c delta / (1 - a delta)`` runs over a disk."""
    a, b, c, d = np.random.default_rng(0).standard_normal((4, 30, 2)) @ [0.5, 0.5j]
    room = 1 - abs(a) ** 2
    expected = np.where(room > 0, abs(d + b * c * a.conj() / room) + abs(b * c) / room, np.inf)
    stack = np.moveaxis([[a, b], [c, d]], -1, 0)
    assert np.isinf(expected).any()
    assert each_level(stack, Structure(((1, 1),), (1, 1))) == pytest.approx(expected, rel=1e-3)


@both_domains
@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_peak_is_above_every_frequency_and_near_the_highest(count, discrete):
    system = arrays(random_stable(np.random.default_rng(count), 6, count, count, float(discrete)))
    peak = mu_peak(system)
    frequencies = np.concatenate([[0, np.inf, peak.frequency], np.geomspace(1e-2, 1e2, 150)])
    highest = max(map(slycot_mu, system.response(frequencies)))
    assert highest <= peak.gain <= 1.002 * highest


@pytest.mark.parametrize("most", [120, 4])
def test_a_peak_that_the_scan_misses_is_still_covered(most, monkeypatch):
    spike = 1e-3 * s / (s**2 + 2e-4 * s + 7.3**2)  # 5 at its peak
    system = arrays(ct.ss(ct.combine_tf([[1 / (s + 1), 100 * spike], [spike / 100, 0.5 / (s + 2)]])))
    monkeypatch.setattr(mu, "telling_frequencies", lambda *_: np.array([0, 0.1, 1, 10, np.inf]))
    monkeypatch.setattr(mu, "_INTERVALS", most)
    truth = slycot_mu(system.response(np.array([7.3]))[0])
    assert truth <= mu_peak(system).gain <= (1.002 * truth if most > 4 else np.inf)


@pytest.mark.parametrize("end", ["zero", "infinity"])
def test_a_system_that_is_triangular_at_an_end_of_the_axis(end):
    fading = s / (s + 1) if end == "zero" else 1 / (s + 1)
    rows = [
        [0.5 + 0 * s, 1.4 + 0 * s, 1 / (s + 2)],
        [0.3 * fading, 0.5 + fading, 2 + 0 * s],
        [fading, -fading, 0.5 + 0 * s],
    ]
    system = arrays(ct.ss(ct.combine_tf(rows)))
    highest = max(map(slycot_mu, system.response(np.geomspace(1e-3, 1e3, 200))))
    assert highest <= mu_peak(system).gain <= 1.002 * highest
