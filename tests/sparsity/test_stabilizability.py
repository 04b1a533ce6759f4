import control as ct
import numpy as np
import pytest

import normopt
from problems.plants import chain, five_by_five, platoon, random_network
from tests.support import PAPER_G, PAPER_PATTERN, assert_admissible, both_domains, seeds

LOWER = [[1, 0], [1, 1]]


def with_fixed_mode(pole, dt=0):
    """The middle state is driven from upstream and seen only downstream."""
    return ct.ss([[0.5, 0, 0], [1, pole, 0], [0, 0, 0.25]], np.eye(3)[:, [0, 2]], [[1, 0, 0], [0, 1, 1]], 0, dt)


def modes_that_stay_put(G, pattern, rng):
    modes = G.poles()
    for _ in range(4):
        moved = list(ct.feedback(G, rng.standard_normal(pattern.shape) * pattern).poles())
        modes = [mode for mode in modes if min(abs(mode - other) for other in moved) < 1e-8]
    return np.sort_complex(modes)


@both_domains
def test_fixed_modes_are_those_that_random_gains_leave(discrete):
    verdicts = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        G, pattern = random_network(rng, discrete, 4, blind=0.25, feedthrough=seed % 3 == 0, cycles=True)
        expected = modes_that_stay_put(G, pattern, rng)
        np.testing.assert_allclose(normopt.fixed_modes(G, pattern), expected, atol=1e-7)
        verdict = normopt.is_stabilizable(G, pattern)
        assert verdict == (abs(expected) < 1 if discrete else expected.real < 0).all()
        verdicts.add(verdict)
    assert verdicts == {True, False}


@both_domains
@seeds(12)
def test_stabilize_needs_no_initial_controller(seed, discrete):
    G, pattern = random_network(np.random.default_rng(seed), discrete, 4, feedthrough=seed % 2, cycles=True)
    decay = 0.3 * (seed % 3 == 0)
    assert_admissible(G, normopt.stabilize(G, pattern, decay=decay), pattern, decay)


@pytest.mark.parametrize(
    ("G", "pattern"), [(PAPER_G, PAPER_PATTERN), five_by_five(True, 1), platoon(4), chain(6, False)]
)
def test_stabilize_on_the_examples(G, pattern):
    K = normopt.stabilize(G, pattern)
    assert_admissible(G, K, pattern)
    assert (K.dt, K.input_labels, K.output_labels) == (G.dt, G.output_labels, G.input_labels)


@pytest.mark.parametrize(("pole", "dt"), [(2, 0), (0, 0), (0.5, 0), (1, True), (-1, 0.1)])
@pytest.mark.parametrize("dense", [False, True])
def test_an_unstable_fixed_mode_is_named(pole, dt, dense):
    G = with_fixed_mode(pole, dt)
    if dense:
        G = ct.similarity_transform(G, np.random.default_rng(0).standard_normal((3, 3)))
    assert normopt.is_stabilizable(G, None)
    with pytest.raises(normopt.NotStabilizableError, match=f"modes at {pole} are fixed") as caught:
        normopt.stabilize(G, LOWER)
    np.testing.assert_allclose(caught.value.fixed_modes, [pole], atol=1e-9)


def test_a_stable_fixed_mode_limits_the_decay():
    G = with_fixed_mode(-1)
    assert normopt.fixed_modes(G, LOWER).tolist() == [-1]
    assert not len(normopt.fixed_modes(G, LOWER, decay=0.9))
    assert_admissible(G, normopt.stabilize(G, LOWER, decay=0.9), LOWER, 0.9)
    assert not normopt.is_stabilizable(G, LOWER, decay=1.1)


@pytest.mark.parametrize("decay", [-0.1, 1, np.nan, "fast"])
def test_a_bad_decay_is_refused(decay):
    with pytest.raises(normopt.InvalidProblemError, match="decay"):
        normopt.stabilize(*five_by_five(True), decay=decay)
