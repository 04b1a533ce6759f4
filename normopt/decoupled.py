"""This module is the public name of `normopt.paper.decoupled`."""

from normopt.paper.decoupled import column_factors, decoupled_dcf, decoupled_Q0, row_factors, shared_poles

__all__ = ["column_factors", "decoupled_Q0", "decoupled_dcf", "row_factors", "shared_poles"]
