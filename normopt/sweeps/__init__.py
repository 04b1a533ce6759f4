"""Parameter sweeps: the grid, the processes that work through it, and the table of results."""
