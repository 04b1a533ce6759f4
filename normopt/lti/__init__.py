"""State-space numerics on plain arrays.

python-control needs Slycot, which is under the GPL, for MIMO realization, minimal realization, Gramians and
truncation, and its norms are unreliable without it. This package holds those few routines.
"""
