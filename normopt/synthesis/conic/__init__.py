"""Specifications as cvxpy models in one basis."""
