"""A design as a tree of plain values and arrays, and back. This is the file format: its keys never change meaning.

The fields are spelled out, rather than read off the classes, so that the classes are free to change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from normopt.basis.families import FIR, Basis, Laguerre, Ritz
from normopt.basis.functions import Expansion
from normopt.controller.check import Case, Check, CheckedController
from normopt.controller.filters import Filter
from normopt.convert import Timebase
from normopt.design import Design, Step
from normopt.lti.internal_model.model import InternalModel
from normopt.lti.system import System
from normopt.paper.factorization import DCF
from normopt.paper.network import Network
from normopt.plants.dead_time import DelayedG
from normopt.plants.measured import MeasuredG
from normopt.plants.response import TrueG
from normopt.plants.unmodelled import read_blocks
from normopt.problem import Problem, assembled, frame_of, true_G, with_G, with_signals
from normopt.signals import NamedPlant, Names
from normopt.specs.channel import Channel, Probe
from normopt.specs.constraints.damping import DampingBound
from normopt.specs.constraints.disk import DiskBound
from normopt.specs.constraints.exempt import Exempt
from normopt.specs.constraints.norm_bound import NormBound
from normopt.specs.constraints.response_bound import ResponseBound
from normopt.specs.constraints.robust import RobustStability
from normopt.specs.constraints.rule import Rule
from normopt.specs.impulse_envelope import ImpulseBound
from normopt.specs.norms import TERMS
from normopt.specs.specification import Specification
from normopt.specs.terms.term import Term
from normopt.specs.terms.worst_gain import Delta, WorstGainTerm
from normopt.youla.factors import Factors

Tree = dict[str, Any]

# The norm is measured again on loading. Another machine's rounding may move it this far; the saved figure then stays.
_SAME_NORM = 1e-4
# The proof of a worst gain may need a step of slack more, or less.
_SAME_WORST_GAIN = 1e-2
# Below this share of the plant's own scale, a norm is rounding noise.
_NOISE = 1e-10


class FailedCheck(Exception):
    """A saved controller is not what its file says."""


def design_tree(design: Design) -> Tree:
    check, Q = design.measured.check, design.solved_Q
    return {
        **_case_tree(check.cases[0]),
        "others": [_case_tree(case) for case in check.cases[1:]],
        "ranges": [[name, *values] for name, values in design.ranges.items()],
        "max_speed": check.max_speed if np.isfinite(check.max_speed) else None,
        "decay": check.decay,
        "norm": design.norm,
        "lower_bound": design.lower_bound,
        "model_bounds": design.model_bounds,
        "tol": design.tol,
        "remarks": design.remarks,
        "history": [list(step) for step in design.history],
        "parameters": [[name, value] for name, value in design.parameters.items()],
        "basis": design.basis and basis_tree(design.basis),
        "Q": Q
        and (_system_tree(Q) if isinstance(Q, System) else {"coefficients": Q.coefficients, "poles": _pairs(Q.poles)}),
        "dcf": design.dcf and _dcf_tree(design.dcf),
        "stations": [
            {
                "controls": station.controls.tolist(),
                "measurements": station.measurements.tolist(),
                "upstream": station.upstream.tolist(),
                "delays": station.lags.tolist(),
                "shared": station.shared,
                "filter": _system_tree(station.system),
            }
            for station in design.measured.filters
        ],
    }


def migrated(tree: Tree, version: float) -> Tree:
    """The tree of an earlier format, in the present one."""
    if version < 2:
        added: Tree = {"others": [], "max_speed": None, "decay": 0.0, "model_bounds": [], "parameters": []}
        tree = tree | added | {"goal": tree["goal"] | {"binding": True}}
    if version < 3:
        for station in tree["stations"]:
            station |= {"delays": [0] * len(station["measurements"]), "shared": False}
    if version < 4:
        for case in (tree, *tree["others"]):
            for rule in case["goal"].get("constraints", ()):
                rule["written"] = rule["name"].startswith(("StepEnvelope", "SteadyState"))
    if version < 6:
        tree = tree | {"ranges": []}
    return tree


def loop_size(tree: Tree) -> tuple[int, int]:
    """The states of the largest loop that the check closes, with its weights; and its steps of delay."""
    cases = (tree, *tree["others"])
    states = max(_problem_order(case["problem"]) + _weight_order(case["goal"]) for case in cases)
    states += sum(len(station["filter"]["A"]) for station in tree["stations"])
    lines: dict[int, int] = {}  # the stations share one delay line for each measurement
    for station in tree["stations"]:
        for measurement, lag in zip(station["measurements"], station["delays"], strict=True):
            lines[measurement] = max(lines.get(measurement, 0), int(lag))
    return states, sum(lines.values())


def _problem_order(tree: Tree) -> int:
    G = tree.get("G", {})
    # The model of a true G may have a copy of its states, and a few more, for each entry.
    of_G = (
        (len(G["A"]) + 3) * int((G["dead_times"] > 0).sum()) if "A" in G else len(G.get("poles", ())) * len(tree["u"])
    )
    return len(tree["P"]["A"]) + of_G + (len(tree["model"]["A"]) if "model" in tree else 0)


def _weight_order(goal: Tree) -> int:
    channels = list(goal.get("objective", ()))
    for rule in goal.get("constraints", ()):
        channels += rule.get("terms", [rule])
    return max((len(channel["weight"]["A"]) for channel in channels if channel.get("weight")), default=0)


def design_from(tree: Tree) -> Design:
    """The design, with its controller checked again."""
    cases = tuple(_case(case) for case in (tree, *tree["others"]))
    dt = cases[0].problem.dt
    Q = tree["Q"]
    filters = []
    for station in tree["stations"]:
        keys = "controls", "measurements", "upstream", "delays"
        controls, reads, upstream, lags = (np.array(station[key], int) for key in keys)
        if lags.shape != reads.shape or (lags < 0).any() or (lags.any() and not dt):
            raise ValueError("a station's delays are malformed")
        filters.append(Filter(controls, reads, upstream, _system(station["filter"], dt), lags, bool(station["shared"])))
    check = Check(cases).with_max_speed(float(tree["max_speed"] or np.inf)).with_decay(float(tree["decay"]))
    measured = _checked(check, filters, float(tree["norm"]))
    if not 0 <= tree["lower_bound"] <= measured.value:
        raise FailedCheck("its lower bound is above its norm")
    if len(tree["model_bounds"]) != (len(cases) if check.has_several_plants else 0):
        raise ValueError("a plant has no bound")
    return Design(
        measured,
        float(tree["lower_bound"]),
        float(tree["tol"]),
        tuple(Step(*step) for step in tree["history"]),
        tree["remarks"],
        tree["dcf"] and _dcf(tree["dcf"], dt),
        tree["basis"] and _basis(tree["basis"]),
        Q and (_system(Q, dt) if "A" in Q else Expansion(Q["coefficients"], Q["poles"] @ [1, 1j], bool(dt))),
        dict(tree["parameters"]),
        tuple(map(float, tree["model_bounds"])),
        {name: (float(low), float(nominal), float(high)) for name, low, nominal, high in tree["ranges"]},
    )


def _checked(check: Check, filters: list[Filter], norm: float) -> CheckedController:
    def lenient(goal: Specification) -> Specification:  # a constraint that was just met must not fail for rounding
        return replace(goal, strict=False, tol=goal.tol * (1 + _SAME_NORM))

    # An earlier release did not count the poles of w1 against max_speed.
    max_speed = abs(check.problem.model.poles).max(initial=check.max_speed)
    again = check.with_goals(lenient)
    again = again.with_max_speed(max_speed * (1 + _SAME_NORM)).with_decay(check.decay * (1 - _SAME_NORM))
    if (measured := again.passed(again.measured(filters))) is None:
        raise FailedCheck("its controller fails the check of stability, pattern, delays and constraints")
    P = check.problem.plant.P11
    noise = _NOISE * (np.linalg.norm(P.D) + np.linalg.norm(np.abs(P.C) @ np.abs(P.B)))
    share = _SAME_NORM if check.goal.stability is None else _SAME_WORST_GAIN
    if not abs(measured.value - norm) <= share * norm + noise:
        raise FailedCheck(f"its controller gives the norm {measured.value:.6g}, not {norm:.6g}")
    values = tuple(norm if k == measured.worst else min(value, norm) for k, value in enumerate(measured.values))
    return replace(measured, check=check, values=values)


def saved_controllers(design: Design) -> Iterator[System]:
    """The realizations that a file may hold: today's, and the earlier one with a delay line for each wide signal."""
    yield design.measured.controller
    yield design.measured.K @ design.problem.model.from_errors


def _case_tree(case: Case) -> Tree:
    tree: Tree = {"problem": whole_problem_tree(case.problem), "goal": _goal_tree(case.goal)}
    if case.parameters:
        tree["at"] = [[name, value] for name, value in case.parameters.items()]
    return tree


def _case(tree: Tree) -> Case:
    problem = _problem(tree["problem"])
    parameters = {name: float(value) for name, value in tree.get("at", ())}
    return Case(problem, _goal(tree["goal"], problem), parameters)


def _dcf_tree(dcf: DCF) -> Tree:
    network = dcf.network
    return {
        "left": _system_tree(dcf.factors.left),
        "right": _system_tree(dcf.factors.right),
        "G": _system_tree(network.G),
        "dt": network.dt,
        "controls": network.controls,
        "measurements": network.measurements,
        "decay": dcf.decay,
    }


def _dcf(tree: Tree, dt: Timebase) -> DCF:
    network = Network(_system(tree["G"], dt), tree["dt"], tuple(tree["controls"]), tuple(tree["measurements"]))
    return DCF(
        Factors(_system(tree["left"], dt), _system(tree["right"], dt), len(network.controls)), network, tree["decay"]
    )


def _system_tree(system: System) -> Tree:
    return {"A": system.A, "B": system.B, "C": system.C, "D": system.D}


def _system(tree: Tree, dt: Timebase) -> System:
    A, B, C, D = (tree[key] for key in "ABCD")
    if not np.isfinite(np.block([[A, B], [C, D]])).all() or A.shape != (len(A), len(A)):
        raise ValueError("a system is malformed")
    return System(A, B, C, D, bool(dt))


def problem_tree(problem: Problem) -> Tree:
    """A checkpoint knows a problem by this tree, so what a problem does not have gets no key."""
    if (G := true_G(problem)) is not None:
        return problem_tree(frame_of(problem)) | {"G": _true_tree(G)}
    problem = with_signals(problem, *problem.signals.uncertain_channel)
    names, model = problem.names, problem.model
    rows, columns = _delta_first(problem.signals, problem.plant.system.shape)
    tree = {"P": _system_tree(problem.plant.system[rows, columns]), "pattern": problem.allowed, "dt": problem.dt}
    tree |= {"w": [names.w[j] for j in columns[: len(names.w)]], "u": names.u}
    tree |= {"z": [names.z[i] for i in rows[: len(names.z)]], "y": names.y}
    if problem.uncertainty:
        tree["blocks"] = problem.uncertainty
    if problem.delays.any():
        tree["delays"] = problem.delays
    if model.order:
        tree |= {"model": _system_tree(model.Phi), "owners": model.owners.tolist()}
    return tree


def _delta_first(signals: NamedPlant, shape: tuple[int, int]) -> tuple[list[int], list[int]]:
    """The outputs and the inputs in the order in which users give a generalized plant."""
    rows, columns = (
        [*first, *(k for k in range(count) if k not in first)]
        for first, count in zip(signals.uncertain_channel, shape, strict=True)
    )
    return rows, columns


def whole_problem_tree(problem: Problem) -> Tree:
    """With the plain outputs of a tracking loop, and with how many signals are in use if those say too little."""
    if (G := true_G(problem)) is not None:
        return whole_problem_tree(frame_of(problem)) | {"G": _true_tree(G)}
    tree = problem_tree(problem)
    signals = problem.signals
    plain = signals.plant.system[
        len(tree["z"]) : signals.plant.nz, _delta_first(signals, signals.plant.system.shape)[1]
    ]
    if len(plain.D):
        tree["plain"] = {"C": plain.C, "D": plain.D, "shown": problem.plant.nz > len(tree["z"])}
    if problem.plant.nz > signals.plant.nz or problem.plant.nw > signals.plant.nw:
        tree["loop_shape"] = list(problem.plant.loop_shape)
    return tree


def _problem(tree: Tree) -> Problem:
    dt = tree["dt"]
    w, u, z, y = (tuple(tree[key]) for key in "wuzy")
    system = _system(tree["P"], dt)
    if system.shape != (len(z) + len(y), len(w) + len(u)):
        raise ValueError("the names do not fit the plant")
    model = InternalModel(_system(tree["model"], dt), np.array(tree["owners"], int)) if "model" in tree else None
    signals = NamedPlant.of(system, Names(w, u, z, y), dt, model)
    nz, nw = signals.plant.loop_shape
    if plain := tree.get("plain"):
        rows = _system(tree["P"] | plain, dt)
        signals = signals.with_tracking_outputs(rows.C, rows.D)
        nz = signals.plant.nz if plain["shown"] else nz
    signals = signals.with_delta(read_blocks(tree.get("blocks"), (len(z), len(w))))
    nz, nw = tree.get("loop_shape", (nz, nw))
    problem = with_signals(assembled(signals, tree["pattern"], tree.get("delays")), [nz - 1], [nw - 1])
    return with_G(problem, _true_G(tree["G"], problem)) if "G" in tree else problem


def _true_tree(G: TrueG) -> Tree:
    """Its model is made again on loading."""
    if isinstance(G, DelayedG):
        return _system_tree(G.rational) | {"dead_times": G.times}
    assert isinstance(G, MeasuredG)
    return {"lines": G.lines, "real": G.values.real, "imaginary": G.values.imag, "poles": _pairs(G.declared)}


def _true_G(tree: Tree, frame: Problem) -> TrueG:
    shape = frame.nmeas, frame.ncon
    if "dead_times" in tree:
        rational, times = _system(tree, 0), tree["dead_times"]
        if not times.shape == rational.shape == shape or not 0 <= times.min() <= times.max() < np.inf or frame.dt:
            raise ValueError("its dead times are malformed")
        return DelayedG(rational, times)
    lines, values = tree["lines"], tree["real"] + 1j * tree["imaginary"]
    is_finite = np.isfinite(lines).all() and np.isfinite(values).all() and np.isfinite(tree["poles"]).all()
    if values.shape != (len(lines), *shape) or not (is_finite and (np.diff(lines, prepend=0) > 0).all()):
        raise ValueError("its measured data are malformed")
    measured = MeasuredG(lines, values, tree["poles"] @ [1, 1j], float(frame.dt or 0))
    measured.require_known_start()
    return measured


def _pairs(poles: Any) -> Any:
    return np.stack([poles.real, poles.imag], axis=1)


def basis_tree(basis: Basis) -> Tree:
    if isinstance(basis, FIR):
        return {"kind": "FIR", "taps": basis.taps}
    if isinstance(basis, Laguerre):
        return {"kind": "Laguerre", "pole": basis.pole, "terms": basis.terms}
    return {"kind": "Ritz", "poles": _pairs(basis.poles)}


def _basis(tree: Tree) -> Basis:
    if tree["kind"] == "FIR":
        return FIR(tree["taps"])
    return Laguerre(tree["pole"], tree["terms"]) if tree["kind"] == "Laguerre" else Ritz(tree["poles"] @ [1, 1j])


def _channel_tree(channel: Channel) -> Tree:
    weight = None if channel.weight is None else _system_tree(channel.weight)
    return {"outputs": channel.rows, "inputs": channel.columns, "weight": weight}


def _channel(tree: Tree, dt: Timebase) -> Channel:
    return Channel(tuple(tree["outputs"]), tuple(tree["inputs"]), tree["weight"] and _system(tree["weight"], dt))


def _terms_tree(terms: tuple[Term, ...]) -> list[Tree]:
    return [
        {"factor": term.factor, "norm": term.norm, "band": np.array(term.band), **_channel_tree(term.channel)}
        for term in terms
    ]


def _terms(trees: list[Tree], problem: Problem) -> tuple[Term, ...]:
    kinds: dict[str, Callable[..., Term]] = dict(TERMS)
    if delta := Delta.of(problem):
        kinds[WorstGainTerm.norm] = partial(WorstGainTerm, delta=delta)
    return tuple(
        kinds[tree["norm"]](tree["factor"], _channel(tree, problem.dt), tuple(tree["band"].tolist())) for tree in trees
    )


def _rule_tree(rule: Rule) -> Tree:
    if isinstance(rule, Exempt):
        return _rule_tree(rule.rule) | {"exempt": True}
    if isinstance(rule, DiskBound):
        sides = [_channel_tree(side) for side in rule.sides]
        return {"name": rule.name, "sides": sides, "disk": rule.disk, "together": rule.together}
    if isinstance(rule, DampingBound):
        poles = _pairs(rule.weight_poles)
        return {"name": rule.name, "damping": rule.ratio, "band": np.array(rule.band), "weight_poles": poles}
    if isinstance(rule, NormBound):
        return {"name": rule.name, "terms": _terms_tree(rule.terms), "level": rule.level}
    assert isinstance(rule, ResponseBound)
    probe = rule.probe
    response = {"response": probe.kind, "points": probe.points, "signal": probe.signal}
    return {
        "name": rule.name,
        **response,
        "lower": rule.lower,
        "upper": rule.upper,
        "held": rule.held,
        "written": rule.written,
        **_channel_tree(probe.channel),
    }


def _rule(tree: Tree, problem: Problem) -> Rule:
    dt = problem.dt
    if tree.get("exempt"):
        return Exempt(tree["name"], _rule(tree | {"exempt": False}, problem))
    if "disk" in tree:
        sides = tuple(_channel(side, dt) for side in tree["sides"])
        return DiskBound(tree["name"], sides, float(tree["disk"]), bool(tree["together"]))
    if "damping" in tree:
        low, high = tree["band"].tolist()
        poles = tree["weight_poles"] @ [1, 1j]
        return DampingBound(tree["name"], float(tree["damping"]), (low, high), float(dt or 0), poles)
    if "terms" in tree:
        return NormBound(tree["name"], _terms(tree["terms"], problem), tree["level"])
    probe = Probe(tree["response"], _channel(tree, dt), tree["points"], tree["signal"])
    kind = ImpulseBound if probe.kind == "impulse" else ResponseBound
    return kind(tree["name"], probe, tree["lower"], tree["upper"], bool(tree.get("held")), bool(tree["written"]))


def _goal_tree(goal: Specification) -> Tree:
    return {
        "label": goal.label,
        "objective": _terms_tree(goal.objective),
        "constraints": [_rule_tree(rule) for rule in goal.constraints],
        "tol": goal.tol,
        "strict": goal.strict,
        "binding": goal.binding,
    }


def _goal(tree: Tree, problem: Problem) -> Specification:
    shape = problem.plant.loop_shape
    if "norm" in tree:  # before format 4, a plain norm was saved by its name
        return Specification.of_norm(tree["norm"], shape)
    objective = _terms(tree["objective"], problem)
    rules = tuple(_rule(rule, problem) for rule in tree["constraints"])
    goal = Specification(tree["label"], objective, rules, shape, tree["tol"], tree["strict"], tree["binding"])
    delta = Delta.of(problem)
    return replace(goal, stability=None if delta is None else RobustStability(delta))
