"""Properties of a given system: its norms, responses and modes, and how far rounding can move them."""
