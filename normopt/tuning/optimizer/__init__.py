"""Improving one controller: on the parameters of a family, or at free order."""
