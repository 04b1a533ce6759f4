"""Specifications as conic programs in one basis: for the built-in solver, or as cvxpy models."""
