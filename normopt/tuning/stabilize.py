"""A first stabilizing controller, for any pattern."""

from __future__ import annotations

import itertools
from contextlib import suppress
from functools import partial

import control as ct
import numpy as np

from normopt.budget import Budget, one_thread
from normopt.controller.check import Check
from normopt.convert import PatternLike, SystemLike
from normopt.errors import SolverError, guarded
from normopt.lti.arrays import Array
from normopt.lti.system import System
from normopt.paper.network import Network
from normopt.problem import Problem
from normopt.sparsity.fixed import any_fixed_modes
from normopt.sparsity.stations import StationGraph
from normopt.tuning.searches.starts import Start, given, open_loop, random_starts, separate_lqg, stabilizing
from normopt.tuning.task import Task, worst_margin
from normopt.youla.factors import Factors
from normopt.youla.gains import stabilizing_gains

_STARTS = 12


def require_stabilizable(network: Network, pattern: Array, decay: float) -> StationGraph:
    """Raises if a fixed mode lacks the margin. Returns the graph of the pattern's QI superset."""
    graph = network.widest_graph(pattern)
    graph.core.refuse(any_fixed_modes(graph, pattern, decay), decay)
    return graph


def not_stabilized(margin: float, decay: float, discrete: bool, starts: int) -> SolverError:
    worst = f"of size {1 - margin:.4g}" if discrete else f"with the real part {-margin:.4g}"
    closest = f" The best left a pole {worst}." if np.isfinite(margin) else ""
    return SolverError(
        f"None of {starts} starts {f'reached a decay of {decay:g}' if decay else 'stabilized the plant'}.{closest} No "
        "fixed mode is in the way, so this proves nothing. Try more starts or states, an initial controller, or more "
        "links."
    )


@guarded
def stabilize(G: SystemLike, pattern: PatternLike = None, *, decay: float = 0.0) -> ct.StateSpace:
    """A controller with the pattern that stabilizes G in negative feedback. It needs no initial guess.

    Under a quadratically invariant pattern it comes from Riccati equations, and under any other from a search.

    Parameters
    ----------
    G : StateSpace or TransferFunction
    pattern : array_like, optional
    decay : float
        The closed-loop poles lie left of ``-decay``, or in discrete time within the radius ``1 - decay``.

    Raises
    ------
    NotStabilizableError
        If a fixed mode proves that there is none.
    SolverError
        If the search found none.
    """
    network = Network.read(G)
    pattern, decay, discrete = network.pattern(pattern), network.decay(decay), network.G.discrete
    graph = require_stabilizable(network, pattern, decay)
    factors = Factors.from_gains(network.G, *stabilizing_gains(graph, decay))
    if np.array_equal(graph.pattern, pattern):
        return network.sparse_controller(
            graph,
            factors,
            lambda station: System.static(np.zeros((len(station.controls), len(station.reads))), discrete),
            decay,
        )
    problem = Problem.closed_loop(network.as_plant(), pattern)
    task, best = Task.of(Check.of_norm(problem, "hinf").with_decay(decay), 1e-2, Budget()), -np.inf
    widest = factors.controller(System.static(np.zeros(pattern.shape), discrete))
    sensible: list[Start] = [open_loop, partial(given, widest), separate_lqg]
    starts = itertools.chain(sensible, random_starts(0))
    with one_thread():
        for k, start in enumerate(itertools.islice(starts, _STARTS)):
            with suppress(np.linalg.LinAlgError):  # a start may fail: there are others
                controller = start(task)
                controller = controller if task.stabilizes(controller) else stabilizing(task, controller, (k,))[0]
                if (design := task.checked(controller)) and network.loop(design.K).is_stable(decay):
                    return network.as_controller(design.K)
                best = max(best, worst_margin(task.plants, controller))
    raise not_stabilized(best, decay, discrete, _STARTS)
