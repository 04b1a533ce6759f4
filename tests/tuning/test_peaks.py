"""The search at free order for one peak gain."""

import control as ct
import numpy as np

import normopt
from normopt.budget import Budget
from normopt.controller.check import Check
from normopt.convert import read_system
from normopt.tuning.searches import peaks
from normopt.tuning.searches.attempts import Attempt
from normopt.tuning.searches.state import SearchState
from normopt.tuning.task import Task

s = ct.tf("s")


def state_with(G, K, **weights):
    problem = normopt.Problem.mixed_sensitivity(normopt.DeadTime(G, 0.5), **weights)
    task = Task.of(Check.of_norm(problem, "hinf"), 1e-2, Budget())
    controller = task.cut(read_system(K, "K", 0))
    design = task.checked(controller)
    return SearchState(task, best=Attempt(controller, 0.0, 0.0, design.value), design=design)


def test_a_resonance_that_does_nothing_is_removed():
    state = state_with(1 / (s + 1), 2 / (s + 2) + 1e-5 * s / (s**2 + 1e-3 * s + 9), w1=1 / (s + 0.5), w2=0.2)
    calm = peaks._without_ringing(state)
    assert state.design.K.order == 3
    assert calm.design.K.order == 1
    assert calm.value <= state.value * 1.005


def test_a_resonance_that_rejects_a_sinusoid_stays():
    narrow = s**2 + 1e-3 * s + 1
    state = state_with(1 / (s + 1), 0.5 + 0.1 * (s - 1) / narrow, w1=0.1 / narrow, w2=0.2)
    assert peaks._without_ringing(state) is state


def test_a_cut_that_is_unstable_gets_more_states():
    """No static gain stabilizes a double integrator."""
    state = state_with(1 / s**2, (0.4 * s + 0.06) / (0.2 * s + 1) / (0.02 * s + 1) ** 3, w1=0.1 / (s + 0.1), w2=0.2)
    attempt = peaks._cut_and_tuned(state.task, state.best, np.array([0]), 0.0, set())
    assert attempt.value <= state.value
    assert 0 < attempt.controller[0].K.order < 4
