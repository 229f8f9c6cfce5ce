"""State-space matrices for transfer functions and for discrete systems."""
