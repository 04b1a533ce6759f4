"""Designs that start from a given controller: `assess`, `Design.reduce` and `Design.discretize`."""
