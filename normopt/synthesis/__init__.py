"""From a problem to a checked design: parametrize, solve, bound, realize, check."""
