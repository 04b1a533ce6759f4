"""Norm-optimal linear controllers whose wiring is restricted."""

from normopt.basis.families import FIR, Laguerre, Ritz
from normopt.decoupled import decoupled_dcf
from normopt.design import Design, Station
from normopt.errors import (
    InfeasibleError,
    InvalidProblemError,
    NormoptError,
    NotQuadraticallyInvariantError,
    NotStabilizableError,
    SolverError,
)
from normopt.factorization import DCF, dcf, feedback_map
from normopt.parametrization import SparseYoula, SparsityEquation, model_matching, sparse_youla
from normopt.problem import Problem
from normopt.sparsity.patterns import block_pattern
from normopt.structure import (
    fixed_modes,
    is_quadratically_invariant,
    is_stabilizable,
    plant_pattern,
    qi_superset,
    stabilize,
)
from normopt.synthesis.run import synthesize

__version__ = "0.1.0"

__all__ = [
    "DCF",
    "FIR",
    "Design",
    "InfeasibleError",
    "InvalidProblemError",
    "Laguerre",
    "NormoptError",
    "NotQuadraticallyInvariantError",
    "NotStabilizableError",
    "Problem",
    "Ritz",
    "SolverError",
    "SparseYoula",
    "SparsityEquation",
    "Station",
    "block_pattern",
    "dcf",
    "decoupled_dcf",
    "feedback_map",
    "fixed_modes",
    "is_quadratically_invariant",
    "is_stabilizable",
    "model_matching",
    "plant_pattern",
    "qi_superset",
    "sparse_youla",
    "stabilize",
    "synthesize",
]
