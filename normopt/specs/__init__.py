"""Objectives and constraints on the closed loop: how each is written, measured, and stated in cvxpy."""
