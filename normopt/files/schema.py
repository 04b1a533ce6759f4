"""A design as a tree of plain values and arrays, and back. This is the file format: its keys never change meaning.

The fields are spelled out, rather than read off the classes, so that the classes are free to change.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from normopt.basis.families import FIR, Basis, Laguerre, Ritz
from normopt.basis.functions import Expansion
from normopt.controller.check import Check, Measured
from normopt.controller.filters import Filter
from normopt.convert import Timebase
from normopt.design import Design, Step
from normopt.lti.internal import InternalModel
from normopt.lti.plant import Plant
from normopt.lti.system import System
from normopt.paper.factorization import DCF
from normopt.paper.network import Network
from normopt.problem import Names, Problem, assembled
from normopt.specs.channel import Channel, Probe
from normopt.specs.goal import Goal, Norm
from normopt.specs.specification import Cap, Limits, Specification, Term
from normopt.youla.factors import Factors

Tree = dict[str, Any]

# The norm is measured again on loading. Another machine's rounding may move it this far; the saved figure then stays.
_SAME_NORM = 1e-4
# Below this share of the plant's own scale, a norm is rounding noise.
_NOISE = 1e-10


class FailedCheck(Exception):
    """A saved controller is not what its file says."""


def design_tree(design: Design) -> Tree:
    check, Q = design.measured.check, design.solved_Q
    return {
        "problem": _whole_problem_tree(check.problem),
        "goal": _goal_tree(check.goal),
        "others": [
            {"problem": _whole_problem_tree(problem), "goal": _goal_tree(goal)} for problem, goal in check.others
        ],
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
                "controls": part.controls.tolist(),
                "measurements": part.measurements.tolist(),
                "upstream": part.upstream.tolist(),
                "delays": part.lags.tolist(),
                "shared": part.shared,
                "filter": _system_tree(part.system),
            }
            for part in design.measured.filters
        ],
    }


def migrated(tree: Tree, version: float) -> Tree:
    """The tree of an earlier format, in the present one."""
    if version < 2:
        added: Tree = {"others": [], "max_speed": None, "decay": 0.0, "model_bounds": [], "parameters": []}
        tree = tree | added | {"goal": tree["goal"] | {"binding": True}}
    if version < 3:
        for part in tree["stations"]:
            part |= {"delays": [0] * len(part["measurements"]), "shared": False}
    return tree


def design_from(tree: Tree) -> Design:
    """The design, with its controller checked again."""
    problems = [_problem(own["problem"]) for own in (tree, *tree["others"])]
    dt, Q, filters = problems[0].dt, tree["Q"], []
    first, *others = zip(problems, (_goal(own["goal"], dt) for own in (tree, *tree["others"])), strict=True)
    for part in tree["stations"]:
        keys = "controls", "measurements", "upstream", "delays"
        controls, reads, upstream, lags = (np.array(part[key], int) for key in keys)
        if lags.shape != reads.shape or (lags < 0).any() or (lags.any() and not dt):
            raise ValueError("a station's delays are malformed")
        filters.append(Filter(controls, reads, upstream, _system(part["filter"], dt), lags, bool(part["shared"])))
    check = Check(*first, float(tree["max_speed"] or np.inf), float(tree["decay"]), tuple(others))
    found = _checked(check, filters, float(tree["norm"]))
    if not 0 <= tree["lower_bound"] <= found.value:
        raise FailedCheck("its lower bound is above its norm")
    if len(tree["model_bounds"]) != len(found.models):
        raise ValueError("a plant has no bound")
    return Design(
        found,
        float(tree["lower_bound"]),
        float(tree["tol"]),
        tuple(Step(*step) for step in tree["history"]),
        tree["remarks"],
        tree["dcf"] and _dcf(tree["dcf"], dt),
        tree["basis"] and _basis(tree["basis"]),
        Q and (_system(Q, dt) if "A" in Q else Expansion(Q["coefficients"], Q["poles"] @ [1, 1j], bool(dt))),
        dict(tree["parameters"]),
        tuple(map(float, tree["model_bounds"])),
    )


def _checked(check: Check, filters: list[Filter], norm: float) -> Measured:
    def lenient(goal: Goal) -> Goal:  # a constraint that was just met must not fail for rounding
        return replace(goal, strict=False, tol=goal.tol * (1 + _SAME_NORM)) if isinstance(goal, Specification) else goal

    again = replace(
        check.with_goals(lenient), max_speed=check.max_speed * (1 + _SAME_NORM), decay=check.decay * (1 - _SAME_NORM)
    )
    if (found := again.passed(again.measured(filters))) is None:
        raise FailedCheck("its controller fails the check of stability, pattern, delays and constraints")
    P = check.problem.plant.P11
    noise = _NOISE * (np.linalg.norm(P.D) + np.linalg.norm(np.abs(P.C) @ np.abs(P.B)))
    if not abs(found.value - norm) <= _SAME_NORM * norm + noise:
        raise FailedCheck(f"its controller gives the norm {found.value:.6g}, not {norm:.6g}")
    models = tuple(replace(model, check=own) for model, own in zip(found.models, check.each, strict=False))
    return replace(found, check=check, value=norm, models=models)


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
    problem = problem.weighted
    names, model = problem.names, problem.model
    tree = {"P": _system_tree(problem.plant.system), "pattern": problem.allowed, "dt": problem.dt}
    tree |= {"w": names.w, "u": names.u, "z": names.z, "y": names.y}
    tree |= {"delays": problem.delays} if problem.delays.any() else {}
    return tree | ({} if model is None else {"model": _system_tree(model.Phi), "owners": model.owners.tolist()})


def _whole_problem_tree(problem: Problem) -> Tree:
    spare = problem.weighted.spare
    plain = {} if spare is None else {"plain": {"C": spare.C, "D": spare.D, "shown": bool(problem.names.plain)}}
    return problem_tree(problem) | plain


def _problem(tree: Tree) -> Problem:
    w, u, z, y = (tuple(tree[key]) for key in "wuzy")
    names, dt, plain = Names(w, u, z, y), tree["dt"], tree.get("plain")
    plant = Plant(_system(tree["P"], dt), len(names.y), len(names.u))
    model = InternalModel(_system(tree["model"], dt), np.array(tree["owners"], int)) if "model" in tree else None
    spare = plain and _system(tree["P"] | plain, dt)
    problem = assembled(plant, tree["pattern"], dt, names, tree.get("delays"), model, spare)
    return problem.shown if plain and plain["shown"] else problem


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


def _terms(trees: list[Tree], dt: Timebase) -> tuple[Term, ...]:
    return tuple(Term(tree["factor"], tree["norm"], _channel(tree, dt), tuple(tree["band"].tolist())) for tree in trees)


def _rule_tree(rule: Cap | Limits) -> Tree:
    if isinstance(rule, Cap):
        return {"name": rule.name, "terms": _terms_tree(rule.terms), "level": rule.level}
    probe = rule.probe
    response = {"response": probe.kind, "points": probe.points, "signal": probe.signal}
    return {
        "name": rule.name,
        **response,
        "lower": rule.lower,
        "upper": rule.upper,
        "held": rule.held,
        **_channel_tree(probe.channel),
    }


def _rule(tree: Tree, dt: Timebase) -> Cap | Limits:
    if "terms" in tree:
        return Cap(tree["name"], _terms(tree["terms"], dt), tree["level"])
    probe = Probe(tree["response"], _channel(tree, dt), tree["points"], tree["signal"])
    return Limits(tree["name"], probe, tree["lower"], tree["upper"], bool(tree.get("held")))


def _goal_tree(goal: Goal) -> Tree:
    if isinstance(goal, Norm):
        return {"norm": goal.name}
    assert isinstance(goal, Specification)
    return {
        "label": goal.label,
        "objective": _terms_tree(goal.objective),
        "constraints": [_rule_tree(rule) for rule in goal.constraints],
        "tol": goal.tol,
        "strict": goal.strict,
        "binding": goal.binding,
    }


def _goal(tree: Tree, dt: Timebase) -> Goal:
    if "norm" in tree:
        return Norm(tree["norm"])
    rules = tuple(_rule(rule, dt) for rule in tree["constraints"])
    return Specification(
        tree["label"], _terms(tree["objective"], dt), rules, tree["tol"], tree["strict"], tree["binding"]
    )
