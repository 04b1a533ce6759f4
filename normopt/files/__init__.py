"""Files: designs, problems and sweep checkpoints. Loading one never runs code."""
