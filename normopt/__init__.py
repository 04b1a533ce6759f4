"""Norm-optimal linear controllers whose wiring is restricted."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from normopt import decoupled, plot
from normopt.basis.families import FIR, Laguerre, Ritz
from normopt.design import Design, Station
from normopt.errors import (
    InfeasibleError,
    InvalidProblemError,
    NormoptError,
    NotQuadraticallyInvariantError,
    NotStabilizableError,
    SolverError,
)
from normopt.files.designs import load_design
from normopt.files.plants import load_plant
from normopt.files.problems import load_problem
from normopt.given.assess import assess
from normopt.paper.decoupled import decoupled_dcf
from normopt.paper.factorization import DCF, dcf, feedback_map
from normopt.paper.parametrization import SparseYoula, SparsityEquation, model_matching, sparse_youla
from normopt.paper.structure import (
    fixed_modes,
    is_quadratically_invariant,
    is_stabilizable,
    plant_delays,
    plant_pattern,
    qi_superset,
)
from normopt.plants.dead_time import DeadTime
from normopt.plants.measured import FrequencyData
from normopt.plants.unmodelled import Unmodelled
from normopt.problem import Problem
from normopt.routes import synthesize
from normopt.sparsity.patterns import block_pattern
from normopt.specs.constraints.damping import Damping
from normopt.specs.constraints.disk import DiskMargin
from normopt.specs.envelopes import SteadyState, StepEnvelope
from normopt.specs.impulse_envelope import ImpulseEnvelope
from normopt.specs.norms import H2, L1, GainMask, Hinf
from normopt.sweeps.run import sweep
from normopt.sweeps.table import Sweep
from normopt.tuning.run import tune
from normopt.tuning.stabilize import stabilize
from normopt.tuning.structures.forms import PID, FixedOrder, Tunable
from normopt.uncertain import Uncertain

if TYPE_CHECKING:
    from normopt.synthesis.program import Program

__version__ = "0.3.0"

__all__ = [
    "DCF",
    "FIR",
    "H2",
    "L1",
    "PID",
    "Damping",
    "DeadTime",
    "Design",
    "DiskMargin",
    "FixedOrder",
    "FrequencyData",
    "GainMask",
    "Hinf",
    "ImpulseEnvelope",
    "InfeasibleError",
    "InvalidProblemError",
    "Laguerre",
    "NormoptError",
    "NotQuadraticallyInvariantError",
    "NotStabilizableError",
    "Problem",
    "Program",
    "Ritz",
    "SolverError",
    "SparseYoula",
    "SparsityEquation",
    "Station",
    "SteadyState",
    "StepEnvelope",
    "Sweep",
    "Tunable",
    "Uncertain",
    "Unmodelled",
    "assess",
    "block_pattern",
    "dcf",
    "decoupled",
    "decoupled_dcf",
    "feedback_map",
    "fixed_modes",
    "is_quadratically_invariant",
    "is_stabilizable",
    "load_design",
    "load_plant",
    "load_problem",
    "model_matching",
    "plant_delays",
    "plant_pattern",
    "plot",
    "qi_superset",
    "sparse_youla",
    "stabilize",
    "sweep",
    "synthesize",
    "tune",
]


def __getattr__(name: str) -> Any:
    """What needs cvxpy is imported on first use."""
    if name == "Program":
        return import_module("normopt.synthesis.program").Program
    raise AttributeError(f"module 'normopt' has no attribute {name!r}")
