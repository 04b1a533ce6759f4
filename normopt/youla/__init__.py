"""Factorizations, the sparsity equation, the affine closed loop, and the stations' filters."""
