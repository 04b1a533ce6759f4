"""Samples of T1, T2, T3 and a basis in; coefficients and duals out."""
