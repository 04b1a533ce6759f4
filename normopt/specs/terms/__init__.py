"""The norms that an objective adds up and a constraint bounds. Each kind is one class in one file."""
