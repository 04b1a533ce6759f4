"""Factorizations, the sparsity equation and the affine closed loop."""
